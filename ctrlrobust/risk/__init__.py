"""The probability bounds of the scenario approach. No solver and no plant."""
