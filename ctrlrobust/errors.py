"""The errors and the warning that ctrlrobust raises."""

from os import PathLike


class CtrlRobustError(Exception):
    """Base class of every error that ctrlrobust raises."""


class ModelError(CtrlRobustError, ValueError):
    """An argument is not valid. The message says which, what was found and what to do."""


class CaseFileError(CtrlRobustError, ValueError):
    """A grid data file cannot be read.

    Attributes
    ----------
    path : str or None
        The file.
    line : int or None
        The line, counted from 1, where the fault has one.
    """

    def __init__(
        self, message: str, path: str | PathLike[str] | None = None, line: int | None = None
    ) -> None:
        self.path = None if path is None else str(path)
        self.line = line
        place = ", ".join(filter(None, [self.path, f"line {line}" if line else None]))
        super().__init__(f"{place}: {message}" if place else message)


class InfeasibleError(CtrlRobustError):
    """The method provably has no solution."""


class InconclusiveError(CtrlRobustError):
    """The numerics gave no answer that could be checked."""


class MissingExtraError(CtrlRobustError, ImportError):
    """An optional dependency is not installed. The message gives the install command."""


class CtrlRobustWarning(UserWarning):
    """A result stands, but something about it needs an engineer's attention."""
