"""Split a .raw file into its sections, and find its version where it states none."""

import re
from collections import defaultdict
from itertools import takewhile
from pathlib import Path

from ctrlrobust.errors import CaseFileError
from ctrlrobust.grid.readers.files import read_text
from ctrlrobust.grid.readers.psse.layouts import VERSIONS, layout, section_order
from ctrlrobust.grid.readers.psse.records import (
    DECIMAL_COMMAS,
    RawFile,
    Record,
    split_fields,
    split_names_and_fields,
)
from ctrlrobust.grid.wording import named

Line = tuple[int, str]

# A zero ends a section. Some programs write the comment after it without a slash.
_END = re.compile(r"\s*+0\s*+(?:,\s*+)?(?:/|$|END\b)", re.IGNORECASE)
_BUS_RECORD = re.compile(
    r"""\s*+(\d++)[\s,]++(?:['"].{0,80}['"][\s,]++[\d.]++[\s,]++)?-?[1-4]\s*+[\s,]"""
)
_HEADING = re.compile(r"\s*+[01]\s*+[\s,]\s*+\d[\d.]*+\s*+(?:[,/]|\s\d|$)")
# Lines that programs and people add, although PSS/E itself knows only the first kind.
_COMMENT = re.compile(r"\s*+(?:@!|[#!%])")
# Sections that programs other than PSS/E leave out. The comment before one then names the next.
_OPTIONAL = {
    "fixed shunt": "GENERATOR",
    "voltage droop": "GENERATOR",
    "switching device rating": "BRANCH",
    "switching device": "TRANSFORMER",
    "VSC DC": "SWITCHED SHUNT",
}
# Sections that are not read, so that a stray quote there does no harm.
_UNREAD = ("system-wide", "area", "multi-section line", "zone", "transfer", "owner", "GNE")


def read_raw_file(path: Path) -> RawFile:
    """Read the records of a file of any version from 23 to 36."""
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = [(number, line) for number, line in numbered if not line.lstrip().startswith("@!")]
    above = _lines_above_heading(lines)
    passed_over = [number for number, line in lines[:above] if line.strip()]
    lines = lines[above:]
    if len(lines) < 4:
        raise CaseFileError("The file holds no bus data.", path)
    heading = Record(split_fields(lines[0][1])[0], path, lines[0][0], layout("heading", 33))
    if _BUS_RECORD.match(lines[0][1]) and heading["IC"]:
        raise heading.error(
            "This looks like a bus record. A .raw file starts with a line such as "
            "'0, 100.0, 33, 0, 1, 60.0' and two title lines."
        )
    passed_over += [number for number, line in lines[3:] if _COMMENT.match(line)]
    body = [each for each in lines[3:] if each[1].strip() and not _COMMENT.match(each[1])]
    _check_decimal_points(body, path)
    version, notes = _version(heading, body)
    if passed_over:
        notes += (f"Passed over in {path.name}, as comments: {named('line', passed_over)}.",)
    sections = _sections(body, version, path)
    _check_titles(lines[1:3], sections["bus"], path)
    if not sections["bus"]:
        raise CaseFileError("The file holds no bus data.", path)
    return RawFile(heading, version, sections, notes)


def _lines_above_heading(lines: list[Line]) -> int:
    """Count the blank lines and titles that stand before the first line of data."""
    for k, (_, line) in enumerate(lines):
        if _HEADING.match(line):
            return k
        if _BUS_RECORD.match(line) or _END.match(line):
            break
    return 0


def _check_decimal_points(body: list[Line], path: Path) -> None:
    """Refuse fractions such as 1,03 in a file without decimal points, or 0,000 in such a line."""
    numbers = [(number, re.sub(r"'[^']*+'|/.*", "", line)) for number, line in body]
    pointless = [(number, line) for number, line in numbers if "." not in line]
    digits = 1 if len(pointless) == len(numbers) else 2
    fraction = re.compile(rf"(?<!\d)(?:0|[1-9]\d*+),0\d{{{digits},}}")
    for number, line in pointless:
        if found := fraction.search(line):
            raise CaseFileError(DECIMAL_COMMAS.format(found[0]), path, number)


def _version(heading: Record, body: list[Line]) -> tuple[int, tuple[str, ...]]:
    if not heading["REV"]:
        version = _version_by_layout([line for _, line in body])
        return version, (f"The file states no version. Its layout is that of PSS/E {version}.",)
    if int(heading["REV"]) not in VERSIONS:
        raise heading.error(
            f"The file is of version {heading.text(2)}. Save it as PSS/E version {VERSIONS[0]} "
            f"to {VERSIONS[-1]}."
        )
    return int(heading["REV"]), ()


def _version_by_layout(lines: list[str]) -> int:
    """Tell the version by the shape of the first record of some sections."""
    first: defaultdict[int, list[str]] = defaultdict(list)
    section = 0
    for line in lines:
        if _END.match(line):
            section += 1
        elif not first[section]:
            first[section] = split_names_and_fields(line) or []
    if not first[0] or not first[0][0].isdecimal():  # system-wide data comes before the buses
        if any("VOLTAGE DROOP" in line.upper() for line in lines if _END.match(line)):
            return 36
        # Version 35 put a node's number, which is whole, before the machine base.
        return 35 if len(first[4]) > 10 and first[4][8].isdecimal() and "." in first[4][9] else 34
    if _first_name(first[0]) != 1 and len(first[0]) > 4:
        return 23
    if len(first[0]) not in (10, 11):
        # Version 32 gave switched shunts two more fields before their name.
        return 31 if _first_name(first[16]) == 6 else 33
    if len(first[3]) > 15 and first[3][13] not in ("0", "1"):
        return 26  # a branch has a ratio and an angle, so its status comes two fields later
    return 29 if _first_name(first[8]) == 5 else 30


def _first_name(fields: list[str]) -> int | None:
    """Return the position of the first field that is text."""
    return next((k for k, field in enumerate(fields) if re.match("""['"A-Za-z]""", field)), None)


def _sections(body: list[Line], version: int, path: Path) -> defaultdict[str, list[Record]]:
    sections: defaultdict[str, list[Record]] = defaultdict(list)
    remaining = section_order(version)
    if remaining[0] == "system-wide" and body and _BUS_RECORD.match(body[0][1]):
        remaining.pop(0)
    for number, line in takewhile(lambda _: remaining, body):
        if _END.match(line):
            remaining.pop(0)
            following = _OPTIONAL.get(remaining[0]) if remaining else None
            if following and f"BEGIN {following}" in line.upper():
                remaining.pop(0)
            continue
        section = remaining[0]
        fields = split_names_and_fields(line)
        if fields in (["Q"], ["q"]):
            return sections
        if fields is None and section not in _UNREAD:
            raise CaseFileError("A quotation mark in this line is not closed.", path, number)
        if fields:
            sections[section].append(Record(fields, path, number, layout(section, version)))
    if {"branch", "transformer"} & set(remaining):
        last = body[-1][0] if body else None
        raise CaseFileError(f"The file ends within the {remaining[0]} data.", path, last)
    return sections


def _check_titles(titles: list[Line], buses: list[Record], path: Path) -> None:
    """Refuse a file whose title lines are missing, which would lose its first buses."""
    known = {bus.text(0) for bus in buses}
    for number, line in titles:
        match = _BUS_RECORD.match(line)
        if match and match[1] not in known and len(split_fields(line)[0]) >= 4:
            raise CaseFileError(
                f"Lines {titles[0][0]} and {titles[1][0]} were taken as titles, but this one looks "
                f"like the record of bus {match[1]}. A .raw file has two title lines after its "
                "first line: add them. They may be blank.",
                path,
                number,
            )
