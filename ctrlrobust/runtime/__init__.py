"""Time, memory, threads, progress, warnings and optional dependencies. Internal."""
