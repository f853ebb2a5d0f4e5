"""Split a .raw file into sections of records that know their lines."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from ctrlrobust.errors import CaseFileError
from ctrlrobust.grid.readers.files import read_text

_FIELD = re.compile(r"""\s*+('[^']*+'|"[^"]*+"|[^\s,/'"]*+)\s*+(,?)""")
_ORDER_33 = (
    *("bus", "load", "fixed shunt", "generator", "branch", "transformer", "area"),
    *("two-terminal DC", "VSC DC", "impedance correction", "multi-terminal DC"),
    *("multi-section line", "zone", "transfer", "owner", "FACTS", "switched shunt", "GNE"),
    "induction machine",
)
_ORDER_34 = ("system-wide", *_ORDER_33[:5], "switching device", *_ORDER_33[5:])
_ORDERS = {32: _ORDER_33, 33: _ORDER_33, 34: _ORDER_34}


@dataclass(frozen=True)
class Record:
    """The fields of one line, or of one entry of a .dyr file."""

    fields: list[str]
    path: Path
    line: int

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
            if math.isfinite(value := float(text.upper().replace("D", "E"))):
                return value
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

    def transformers(self) -> list[list[Record]]:
        """Return the records of each transformer: four for two windings, five for three."""
        records, groups, at = self.sections["transformer"], [], 0
        while at < len(records):
            count = 5 if records[at].number(2) else 4
            if at + count > len(records):
                raise records[at].error(f"This transformer needs {count} lines.")
            groups.append(records[at : at + count])
            at += count
        return groups


def split_fields(line: str) -> tuple[list[str], bool]:
    """Return the fields that commas or spaces separate, and whether a slash ends them."""
    fields, at = [], 0
    while (match := _FIELD.match(line, at)) and (match[1] or match[2]):
        fields.append(match[1])
        at = match.end()
    return fields, line[at:].lstrip().startswith("/")


def read_raw_file(path: Path) -> RawFile:
    """Read the records of a file of version 32, 33 or 34."""
    lines = enumerate(read_text(path).split("\n"), 1)
    numbered = [(number, line) for number, line in lines if not line.lstrip().startswith("@!")]
    heading = Record(split_fields(numbered[0][1])[0], path, numbered[0][0]) if numbered else None
    if heading is None or (version := int(heading.number(2, 0))) not in _ORDERS:
        stated = f"of version {heading.text(2)}" if heading and heading.text(2) else "of no version"
        raise CaseFileError(
            f"The file is {stated}. Save it as PSS/E version 32, 33 or 34.", path, 1
        )

    sections: dict[str, list[Record]] = {name: [] for name in _ORDERS[version]}
    remaining = list(sections)
    for number, line in numbered[3:]:
        fields = split_fields(line)[0]
        if fields == ["Q"] or not remaining:
            break
        if fields == ["0"]:
            remaining.pop(0)
        elif fields:
            sections[remaining[0]].append(Record(fields, path, number))
    else:
        if "transformer" in remaining:
            raise CaseFileError(
                f"The file ends within the {remaining[0]} data.", path, len(numbered)
            )
    return RawFile(heading, version, sections)
