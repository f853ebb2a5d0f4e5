"""The former homes of the classes of `tuning`."""

MOVED: list[tuple[str, str, str]] = [
    ("tuning.plants", "design.plants", "Plants Ports Wiring"),
]
