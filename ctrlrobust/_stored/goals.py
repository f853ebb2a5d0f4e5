"""The former homes of the goals of `tune`, and of their measures."""

MOVED: list[tuple[str, str, str]] = []
