"""Stability analysis of systems with norm-bounded blocks. Internal; `ctrlrobust.lmi` exports it."""
