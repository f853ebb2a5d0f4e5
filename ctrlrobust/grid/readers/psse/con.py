"""PSS/E's contingency description files (.con): the commands that take elements out of service."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from ctrlrobust.errors import CaseFileError

type Bus = int | str  # a number, or a name with or without its kV

_WORD = re.compile(r"""'[^']*'|"[^"]*"|[^\s,'"/]+|[/'"]""")
_COMMENT = re.compile(r"\s*(?:COM\b|/|#|!|@!|\*)", re.IGNORECASE)
_PLAIN = str.maketrans({"‘": "'", "’": "'", "“": '"', "”": '"', "\xa0": " "})
_OPENING = {"OPEN", "TRIP", "DISCONNECT", "REMOVE", "DROP"}
_BRANCH, _UNIT = {"BRANCH", "LINE", "TRANSFORMER"}, {"MACHINE", "UNIT", "GENERATOR"}
_CIRCUIT = {"CIRCUIT", "CKT"}
_GROUPS = {"AREA", "ZONE", "KV", "SUBSYSTEM", "SYSTEM"}
_UNDERSTOOD = (
    "These are read: OPEN BRANCH FROM BUS i TO BUS j [TO BUS k] [CIRCUIT c], REMOVE MACHINE id "
    "FROM BUS i, and DISCONNECT BUS i."
)


@dataclass(frozen=True)
class Element:
    """A branch, one winding of a three-winding transformer, a generator, or a bus.

    ``label`` is the identifier of the circuit or the unit, if one is given.
    """

    kind: Literal["branch", "winding", "generator", "bus"]
    buses: tuple[Bus, ...]
    label: str | None = None
    line: int | None = None


@dataclass(frozen=True)
class Listed:
    """Elements that are lost together. Without a name, the one element names it."""

    name: str | None
    elements: list[Element] = field(default_factory=list)


@dataclass(frozen=True)
class Singles:
    """Each branch, tie or generator of a part of the grid, alone. ``group`` is such as "AREA"."""

    kind: Literal["branch", "tie", "generator"]
    group: str
    number: float
    line: int
    skipped: tuple[Element, ...] = ()


def is_con(text: str) -> bool:
    """Tell a .con file from a table, by its commands."""
    command = (
        r"^\s*(?:END\s*$|SINGLE\s+\w+\s+(?:IN|FROM)\s|(?:OPEN|TRIP|DISCONNECT)\s+\w+\s+FROM\s)"
    )
    return bool(re.search(command, text, re.IGNORECASE | re.MULTILINE))


def parse_con(text: str, path: Path) -> list[Listed | Singles]:
    """Return a file's contingencies in their order. Any other command is an error."""
    found: list[Listed | Singles] = []
    skipped: list[Element] = []
    block: list[Element] | None = None  # that of the CONTINGENCY or the SKIP that is open
    opened = 0
    for words in _commands(text, path):
        if words.take("END"):
            if block is not None and block is not skipped and not block:
                raise CaseFileError("This contingency takes nothing out of service.", path, opened)
            block = None
        elif block is not None and words.next in ("CONTINGENCY", "SINGLE", "SKIP"):
            raise words.error(f"The block that starts on line {opened} has no END.")
        elif block is skipped:
            block.append(_branch(words, "branch"))
        elif block is not None:
            block.append(_element(words))
        elif words.take("CONTINGENCY"):
            block, opened = [], words.line
            found.append(Listed(words.rest() or f"line {opened}", block))
        elif words.take("SKIP"):
            block, opened = skipped, words.line
        elif words.take("SINGLE"):
            found.append(_singles(words))
        elif words.next in _OPENING:
            raise words.error("This command must stand between CONTINGENCY and END.")
        else:
            raise words.error(
                f"{words.text!r} is not understood. CONTINGENCY ... END, SINGLE BRANCH IN ..., "
                "SINGLE UNIT IN ..., SINGLE TIE FROM ... and SKIP ... END are. Start a comment "
                "with COM or /."
            )
        words.finish()
    if block is not None:
        raise CaseFileError("This block has no END. Is the file cut short?", path, opened)
    return [replace(k, skipped=tuple(skipped)) if isinstance(k, Singles) else k for k in found]


class _Words:
    """The words of one command, which are taken from the left."""

    def __init__(self, words: list[str], path: Path, line: int) -> None:
        self._words, self._path, self.line = words, path, line
        self.text = " ".join(words)[:80]

    @property
    def next(self) -> str:
        return self._words[0].upper() if self._words else ""

    def take(self, *keywords: str) -> str | None:
        """Take the next word if it is one of these."""
        return self._words.pop(0).upper() if self.next in keywords else None

    def value(self, what: str) -> str:
        """Take a word, without its quotes."""
        if not self._words:
            raise self.error(f"{self.text!r} ends before its {what}.")
        return self._words.pop(0).strip("'\"").strip()

    def bus(self) -> Bus:
        """Take "BUS 5", "5" or "BUS 'NAME 230'". A minus only marks the metered end."""
        self.take("BUS")
        is_number = re.fullmatch(r"-?\d{1,15}", self.next)
        word = self.value("bus")
        return abs(int(word)) if is_number else word

    def rest(self) -> str:
        """Take a name: one that is quoted, or all the remaining words."""
        is_quoted = self.next[:1] in ("'", '"')
        name = self.value("name") if is_quoted else " ".join(self._words)
        self._words.clear()
        return name

    def finish(self) -> None:
        if self._words:
            raise self.error(f"In {self.text!r}, {self._words[0][:40]!r} is not understood.")

    def error(self, message: str) -> CaseFileError:
        return CaseFileError(message, self._path, self.line)


def _commands(text: str, path: Path) -> Iterator[_Words]:
    for number, line in enumerate(text.translate(_PLAIN).split("\n"), 1):
        words = [] if _COMMENT.match(line) else _WORD.findall(line)
        if "/" in words:
            words = words[: words.index("/")]
        if "'" in words or '"' in words:
            raise CaseFileError("A quotation mark in this line is not closed.", path, number)
        if words:
            yield _Words(words, path, number)


def _element(words: _Words) -> Element:
    if words.take(*_OPENING):
        if words.take(*_BRANCH):
            return _branch(words, "branch")
        if words.take("THREEWINDING"):
            return _branch(words, "winding")
        if words.take(*_UNIT):
            label = None if words.next in ("FROM", "AT") else words.value("identifier")
            words.take("FROM", "AT")
            return Element("generator", (words.bus(),), label, words.line)
        if words.next == "BUS":
            return Element("bus", (words.bus(),), None, words.line)
    raise words.error(f"{words.text!r} is not understood. {_UNDERSTOOD}")


def _branch(words: _Words, kind: Literal["branch", "winding"]) -> Element:
    words.take("FROM", "AT")
    buses = [words.bus()]
    while words.take("TO"):
        buses.append(words.bus())
    if len(buses) not in ((2, 3) if kind == "branch" else (3,)):
        raise words.error(f"{words.text!r} is not understood. {_UNDERSTOOD}")
    label = words.value("circuit") if words.take(*_CIRCUIT) else None
    return Element(kind, tuple(buses), label or None, words.line)


def _singles(words: _Words) -> Singles:
    what, _, group = (
        words.take(*_BRANCH, *_UNIT, "TIE"),
        words.take("IN", "FROM"),
        words.take(*_GROUPS),
    )
    if what is None or group is None or what == "TRANSFORMER":
        raise words.error(
            f"{words.text!r} is not understood. Write SINGLE BRANCH, UNIT or TIE, then IN or FROM, "
            "then AREA, ZONE, KV or SUBSYSTEM."
        )
    name = words.value(group.lower())
    kind: Literal["branch", "tie", "generator"]
    kind = "tie" if what == "TIE" else "branch" if what in _BRANCH else "generator"
    if group in ("SUBSYSTEM", "SYSTEM"):
        if kind == "tie":
            raise words.error(
                "A subsystem is the whole case here, so it has no ties. Name an AREA."
            )
        return Singles(kind, "SUBSYSTEM", 0, words.line)
    if not re.fullmatch(r"\d{1,15}(\.\d*)?", name):
        raise words.error(f"{group} must be followed by a number, not {name[:40]!r}.")
    return Singles(kind, group, float(name), words.line)
