"""The error of a case script, and the limits that keep a hostile one short."""

#: Brackets, operators, blocks or fields within one another. Real cases stay below 5.
MAX_NESTING = 50
#: Tokens in a file, where a line of plain numbers counts as one. 9241 buses take 30,000.
MAX_TOKENS = 2_000_000
#: Entries of one matrix. The largest table of 9241 buses has 210,000.
MAX_ENTRIES = 20_000_000
#: Entries computed by the whole script.
MAX_WORK = 200_000_000


class ScriptError(Exception):
    """A statement is not valid, or not understood. The interpreter adds a missing line."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


def check_nesting(depth: int, line: int | None = None) -> None:
    """Refuse nesting beyond the limit."""
    if depth > MAX_NESTING:
        raise ScriptError(f"The nesting is deeper than the limit of {MAX_NESTING} levels.", line)


def check_entries(entries: float) -> None:
    """Refuse a matrix beyond the limit, before it is built."""
    if not entries <= MAX_ENTRIES:
        raise ScriptError(f"A matrix would exceed the limit of {MAX_ENTRIES:,} entries.")
