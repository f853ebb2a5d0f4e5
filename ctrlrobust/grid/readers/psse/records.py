"""Split a .raw file into sections of records that know their lines."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from ctrlrobust.errors import CaseFileError
from ctrlrobust.grid.readers.files import read_text
from ctrlrobust.grid.readers.psse.layouts import VERSIONS, layout, section_order
from ctrlrobust.grid.readers.validation import HUGE

_FIELD = re.compile(r"""\s*+('[^']*+'|"[^"]*+"|[^\s,/'"]*+)\s*+(,?)""")


@dataclass(frozen=True)
class Record:
    """The fields of one line, or of one entry of a .dyr file."""

    fields: list[str]
    path: Path
    line: int
    layout: Mapping[str, tuple[int, float | None]] = field(default_factory=dict)

    def __getitem__(self, name: str) -> float:
        """Return the number in a field of the layout, or its default."""
        return self.number(*self.layout[name])

    def error(self, message: str) -> CaseFileError:
        """Return an error at this record's line."""
        return CaseFileError(message, self.path, self.line)

    def text(self, position: int) -> str:
        """Return a field without its quotes, or an empty string if it is left out."""
        return self.fields[position].strip("'\" ") if position < len(self.fields) else ""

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
        raise self.error(f"Field {position + 1} must be a number, but is {found}.")


@dataclass(frozen=True)
class RawFile:
    """A .raw file: its first line, and its sections in their order."""

    heading: Record
    version: int
    sections: dict[str, list[Record]]

    @cached_property
    def base_mva(self) -> float:
        """The system's base power."""
        if (base := self.heading.number(1, 100)) <= 0:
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

    def read_as(self, record: Record, kind: str) -> Record:
        """Return a further line of an entry, with the layout of its own kind."""
        return replace(record, layout=layout(kind, self.version))


def split_fields(line: str) -> tuple[list[str], bool]:
    """Return the fields that commas or spaces separate, and whether a slash ends them."""
    fields, at = [], 0
    while (match := _FIELD.match(line, at)) and (match[1] or match[2]):
        fields.append(match[1])
        at = match.end()
    return fields, line[at:].lstrip().startswith("/")


def read_raw_file(path: Path) -> RawFile:
    """Read the records of a file of version 32 to 35."""
    lines = enumerate(read_text(path).split("\n"), 1)
    numbered = [(number, line) for number, line in lines if not line.lstrip().startswith("@!")]
    heading = Record(split_fields(numbered[0][1])[0], path, numbered[0][0]) if numbered else None
    if heading is None or (version := int(heading.number(2, 0))) not in VERSIONS:
        stated = f"of version {heading.text(2)}" if heading and heading.text(2) else "of no version"
        raise CaseFileError(f"The file is {stated}. Save it as PSS/E version 32 to 35.", path, 1)

    sections: dict[str, list[Record]] = {name: [] for name in section_order(version)}
    remaining = list(sections)
    for number, line in numbered[3:]:
        fields = split_fields(line)[0]
        if fields == ["Q"] or not remaining:
            break
        if fields == ["0"]:
            remaining.pop(0)
        elif fields:
            section = remaining[0]
            sections[section].append(Record(fields, path, number, layout(section, version)))
    else:
        if "transformer" in remaining:
            raise CaseFileError(
                f"The file ends within the {remaining[0]} data.", path, len(numbered)
            )
    if not sections["bus"]:
        raise CaseFileError("The file holds no bus data.", path)
    return RawFile(heading, version, sections)
