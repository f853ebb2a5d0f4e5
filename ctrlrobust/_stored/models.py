"""The former homes of the classes of `models`."""

MOVED: list[tuple[str, str, str]] = []
