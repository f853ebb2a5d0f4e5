"""The engine of every design by search: plants, measures, and the least of their worst value.

Nothing here is public. `ctrlrobust.tuning` and `ctrlrobust.scenario` are its faces.
"""
