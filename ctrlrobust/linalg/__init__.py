"""Matrix equations and norms: arrays in, arrays out. Internal."""
