"""The former homes of the classes of `placement`."""

MOVED: list[tuple[str, str, str]] = []
