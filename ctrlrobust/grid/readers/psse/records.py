"""The records of PSS/E's files, which know their fields' names and their place in the file."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from ctrlrobust.errors import CaseFileError
from ctrlrobust.grid.readers.psse.layouts import layout
from ctrlrobust.grid.readers.validation import HUGE

DECIMAL_COMMAS = (
    "{} has a decimal comma, but commas separate the fields of this format. Write the numbers "
    "with decimal points."
)

_FIELD = re.compile(r"""\s*+('[^']*+'|"[^"]*+"|[^\s,/'"]*+)\s*+(,?)""")
# For names with an apostrophe: a quote closes a name only before what can follow a field.
_FIELD_WITH_APOSTROPHE = re.compile(
    r"""\s*+('.{0,80}?'(?=\s*+(?:[,/]|$))|"[^"]*+"|[^\s,/'"]*+)\s*+(,?)"""
)
_SPACED_FIELD_WITH_APOSTROPHE = re.compile(
    r"""\s*+('.{0,80}?'(?=\s++[-+.\d'"]|\s*+(?:[,/]|$))|"[^"]*+"|[^\s,/'"]*+)\s*+(,?)"""
)
_RUNS_ON = re.compile(r"""[^\s,/]""")


@dataclass(frozen=True)
class Record:
    """The fields of one line, or of one entry of a .dyr file."""

    fields: list[str]
    path: Path
    line: int | None
    layout: Mapping[str, tuple[int, float | None]] = field(default_factory=dict)
    place: str = ""  # the table and the row, in a file without lines

    def __getitem__(self, name: str) -> float:
        """Return the number in a field of the layout, or its default."""
        return self.number(*self.layout[name])

    def get(self, name: str, absent: float = 0.0) -> float:
        """Return the number in a field that only some versions have."""
        return self[name] if name in self.layout else absent

    def error(self, message: str) -> CaseFileError:
        """Return an error at this record's line."""
        return CaseFileError(f"{self.place}{message}", self.path, self.line)

    def text(self, position: int) -> str:
        """Return a field without its quotes, or an empty string if it is left out."""
        return self.fields[position].strip("'\" ") if position < len(self.fields) else ""

    def label(self, name: str, default: str = "") -> str:
        """Return a name or an identifier in a field of the layout."""
        return self.text(self.layout[name][0]) or default

    def number(self, position: int, default: float | None = None) -> float:
        """Return a field that must be a finite number."""
        text = self.text(position)
        if not text and default is not None:
            return default
        try:
            # Within these sizes, no conversion of units can overflow or divide by zero.
            if abs(value := float(text.upper().replace("D", "E"))) <= HUGE:
                return value if abs(value) >= 1 / HUGE else 0.0
        except ValueError:
            pass
        found = repr(text[:40]) if text else "missing"
        names = {at: name for name, (at, _) in self.layout.items() if self.place}
        raise self.error(
            f"Field {names.get(position, position + 1)} must be a number, but is {found}."
        )


@dataclass(frozen=True)
class RawFile:
    """A .raw or .rawx file: its first line, and its sections. One that it lacks is empty."""

    heading: Record
    version: int
    sections: defaultdict[str, list[Record]]
    notes: tuple[str, ...] = ()

    @cached_property
    def base_mva(self) -> float:
        """The system's base power."""
        if (base := self.heading["SBASE"]) <= 0:
            raise self.heading.error(f"The base power is {base:g} MVA, but must be positive.")
        return base

    @cached_property
    def buses(self) -> dict[float, Record]:
        """The record of each bus, by its number."""
        buses: dict[float, Record] = {}
        for record in self.sections["bus"]:
            if buses.setdefault(abs(record["I"]), record) is not record:
                raise record.error(f"Bus {record.text(0)} is defined twice.")
        return buses

    def bus_of(self, record: Record, name: str) -> Record:
        """Return the bus that a field names. A minus there only marks the metered end."""
        if (number := abs(record[name])) not in self.buses:
            raise record.error(f"Bus {number:.15g} is not in the bus data.")
        return self.buses[number]

    def number_of(self, record: Record, name: str) -> int:
        """Return the number of the bus that a field names."""
        return int(abs(self.bus_of(record, name)["I"]))

    def read_as(self, record: Record, kind: str) -> Record:
        """Return a further line of an entry, with the layout of its own kind."""
        return replace(record, layout=layout(kind, self.version))


def split_fields(line: str) -> tuple[list[str], bool]:
    """Return the fields that commas or spaces separate, and whether a slash ends them."""
    fields, rest, _ = _split(line, _FIELD)
    return fields, rest.startswith("/")


def split_names_and_fields(line: str) -> list[str] | None:
    """Split a line whose names may hold apostrophes. Return None if a quote is not closed.

    >>> split_names_and_fields("5, 'KING'S LYNN', 220 / Norfolk's")
    ['5', "'KING'S LYNN'", '220']
    """
    fields, rest, runs_on = _split(line, _FIELD)
    closed = rest[:1] in "/"
    if closed and not runs_on:
        return fields
    spaced = "," not in line.partition("'")[0]
    retried, rest, _ = _split(
        line, _SPACED_FIELD_WITH_APOSTROPHE if spaced else _FIELD_WITH_APOSTROPHE
    )
    if rest[:1] in "/":
        return retried
    return fields if closed else None


def _split(line: str, pattern: re.Pattern[str]) -> tuple[list[str], str, bool]:
    """Return the fields, the rest of the line, and whether text follows a closing quote at once."""
    fields, at, runs_on = [], 0, False
    while (match := pattern.match(line, at)) and (match[1] or match[2]):
        fields.append(match[1])
        if match[1].endswith("'") and _RUNS_ON.match(line, match.end(1)):
            runs_on = True
        at = match.end()
    return fields, line[at:].lstrip(), runs_on
