"""Tables with named columns, from a CSV file, a workbook or Python."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctrlrobust.errors import CaseFileError, ModelError
from ctrlrobust.grid.readers.files import read_bytes, read_text
from ctrlrobust.grid.readers.workbook import Row, is_workbook, sheets
from ctrlrobust.linalg.types import Mask, Vector

_DELIMITERS = ",;\t| "
_TITLE_LINES, _TITLE_CHARACTERS = 100, 50_000
_UNIT = re.compile(r"(.+?)\s*(?:[(\[]([^()\[\]]*)[)\]]|(?:/| in )(.+))")
# A comment, but not a spreadsheet's #N/A or #REF!.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")
_BLANK = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_INFINITE = {"inf", "+inf", "infinity", "infinite", "∞"}


@dataclass(frozen=True)
class Column:
    """How a column may be headed, and the factor for each unit that its heading may state."""

    names: tuple[str, ...]  # the best first, as `_plain` spells them
    units: Mapping[str, float] = field(default_factory=dict)
    thousands: bool = False  # whether 1,234 can mean a thousand and more
    text: bool = False  # whether a file's cells are kept as words


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table."""

    argument: str
    columns: Mapping[str, Column]
    example: str
    headless: tuple[str, ...] = ()  # the columns of a file that has no header


@dataclass(frozen=True, eq=False)
class UserTable:
    """Columns of equal length, NaN where a cell is blank, and where each row came from."""

    columns: dict[str, Vector]
    argument: str
    path: Path | None = None
    lines: tuple[int, ...] = ()
    headings: Mapping[str, str] = field(default_factory=dict)
    uniform: bool = False  # whether every column was given as a single number
    words: dict[str, list[str]] = field(default_factory=dict)  # the columns of text

    def __len__(self) -> int:
        return max(map(len, self.columns.values()), default=0)

    def error(self, message: str, row: int | None = None) -> Exception:
        """Return the error that points at a row, in the file or in the argument."""
        if self.path is not None:
            return CaseFileError(message, self.path, None if row is None else self.lines[row])
        return ModelError(f"{self.argument}{'' if row is None else f', entry {row}'}: {message}")

    def refuse(self, wrong: Mask, name: str, message: str) -> None:
        """Raise at the first wrong row, with its value of column ``name`` in the message."""
        if wrong.any():
            row = int(wrong.argmax())
            value = self.columns[name][row]
            raise self.error(message.format("blank" if np.isnan(value) else f"{value:.15g}"), row)


def table_from_columns(columns: Mapping[Any, Any], layout: Layout) -> UserTable:
    """Read a mapping or a data frame. A single number stands for a whole column."""
    keys = list(columns.keys())
    try:
        found = _match([str(key) for key in keys], layout)
        unknown = [key for k, key in enumerate(keys) if k not in {at for at, _ in found.values()}]
        if not found or (unknown and isinstance(columns, Mapping)):
            known = ", ".join(layout.columns)
            raise ValueError(f"its columns may be {known}, but it has {unknown or 'none'}")
        arrays = [np.asarray(columns[keys[at]], float) * factor for at, factor in found.values()]
        if len({array.shape for array in arrays} - {()}) > 1 or max(map(np.ndim, arrays)) > 1:
            raise ValueError("its columns must be single numbers, or vectors of one length")
    except (TypeError, ValueError) as error:
        raise ModelError(f"{layout.argument} cannot be read: {error}.") from error
    filled = zip(found, np.broadcast_arrays(*map(np.atleast_1d, arrays)), strict=True)
    return UserTable(dict(filled), layout.argument, uniform=not any(map(np.ndim, arrays)))


def table_from_file(path: Path, layout: Layout) -> UserTable:
    """Read an .xlsx workbook, or a CSV file whatever its encoding, delimiter and decimal mark."""
    if is_workbook(content := read_bytes(path)):
        header, rows = _find_sheet(sheets(content, path), path, layout)
        return _table(header, rows, path, layout, delimiter=None)
    text = read_text(path)
    try:
        delimiter, header = _find_header(text, path, layout)
        rows = list(_rows(text, delimiter))
    except csv.Error as error:
        raise CaseFileError(f"This is not a CSV file: {error}.", path) from error
    return _table(header, rows, path, layout, delimiter)


def _table(
    heading: Row, rows: list[Row], path: Path, layout: Layout, delimiter: str | None
) -> UserTable:
    """Read the rows below the header. A workbook has no delimiter."""
    first, header = heading
    rows = [
        (line, cells)
        for line, cells in rows
        if line > first and cells != header and not _COMMENT.match(cells[0])
    ]
    if delimiter is None:  # notes may stand beside the table
        rows = [(line, cells[: len(header)]) for line, cells in rows if any(cells[: len(header)])]
    if rows and not re.search(r"\d", "".join(rows[0][1])):
        header = _with_units(header, rows.pop(0)[1])
    try:
        found = _match(header, layout)
    except ValueError as error:
        raise CaseFileError(f"In the header, {error}.", path, first) from error
    if not rows:
        raise CaseFileError("There is no data below the header.", path, first)
    if delimiter is not None:
        _check_widths(rows, header, path)

    cells = {
        name: [row[at] if at < len(row) else "" for _, row in rows]
        for name, (at, _) in found.items()
    }
    words = {name: cells.pop(name) for name in found if layout.columns[name].text}
    marks = decimal_marks(cell.removesuffix("%") for each in cells.values() for cell in each)
    lines = tuple(line for line, _ in rows)
    headings = {name: _plain(header[at]) for name, (at, _) in found.items()}
    table = UserTable({}, layout.argument, path, lines, headings, words=words)
    for name in cells:
        at, factor = found[name]
        values = np.empty(len(rows))
        column = layout.columns[name]
        for row, cell in enumerate(cells[name]):
            # Between commas a point is a decimal mark, unless the file shows otherwise.
            known = marks or ({"."} if delimiter == "," and "." in cell else set())
            own_unit = cell.endswith("%") and "%" in column.units
            try:
                number = parse_number(
                    cell[:-1] if own_unit else cell, known, thousands=column.thousands
                )
                values[row] = number * (column.units["%"] if own_unit else factor)
            except ValueError as error:
                raise table.error(f"{cell[:40]!r} under {header[at]!r} {error}.", row) from error
        table.columns[name] = values
    return table


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not blank, without their trailing blank cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells
        line = reader.line_num + 1


def _find_header(text: str, path: Path, layout: Layout) -> tuple[str, Row]:
    """Return the delimiter and the row that name the most columns; a title names fewer."""
    head = "\n".join(text[:_TITLE_CHARACTERS].split("\n", _TITLE_LINES)[:_TITLE_LINES])
    # Any sentence splits at its spaces, so they count only if no other delimiter fits.
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1]):
        choices = [(mark, row) for mark in delimiters for row in _rows(head, mark)]
        known = [_known_columns(cells, layout) for _, (_, cells) in choices]
        if max(known, default=0) >= 2:
            return choices[known.index(max(known))]
    for mark in _DELIMITERS if layout.headless else "":
        if _starts_with_data(_rows(head, mark), layout):
            return mark, (0, list(layout.headless))
    raise _no_header(path, layout)


def _find_sheet(found: dict[str, list[Row]], path: Path, layout: Layout) -> tuple[Row, list[Row]]:
    """Return the header and the rows of the one sheet that holds such a table."""
    headers = {}
    for name, rows in found.items():
        known = [_known_columns(cells, layout) for _, cells in rows[:_TITLE_LINES]]
        if max(known, default=0) >= 2:
            headers[name] = rows[known.index(max(known))]
    if not headers and layout.headless:
        plain = (name for name, rows in found.items() if _starts_with_data(rows, layout))
        headers = dict.fromkeys(plain, (0, list(layout.headless)))
    names = [name for name in headers if _plain(name) == layout.argument] or list(headers)
    if not names:
        raise _no_header(path, layout)
    if len(names) > 1:
        raise CaseFileError(
            f"The sheets {' and '.join(map(repr, names))} each hold such a table. Name the one "
            f"that you mean {layout.argument!r}.",
            path,
        )
    return headers[names[0]], found[names[0]]


def _known_columns(cells: list[str], layout: Layout) -> int:
    return len({match[0] for cell in cells if (match := _column(cell, layout))})


def _starts_with_data(rows: Iterable[Row], layout: Layout) -> bool:
    first = next((cells for _, cells in rows if not _COMMENT.match(cells[0])), [])
    return len(first) == len(layout.headless) and all(map(str.isdecimal, first))


def _no_header(path: Path, layout: Layout) -> CaseFileError:
    return CaseFileError(
        f"No header such as {layout.example!r} was found in the first {_TITLE_LINES} lines.", path
    )


def _with_units(header: list[str], units: list[str]) -> list[str]:
    """Join a row of units to the header above it."""
    units = [unit.strip("()[]") for unit in units] + [""] * len(header)
    return [f"{name} ({unit})" if unit else name for name, unit in zip(header, units, strict=False)]


def _check_widths(rows: list[Row], header: list[str], path: Path) -> None:
    for line, cells in rows:
        if len(cells) > len(header):
            raise CaseFileError(
                f"This row has {len(cells)} cells, but the header has {len(header)}. If commas "
                "are decimal marks, separate the cells with semicolons.",
                path,
                line,
            )
        if any("\n" in cell for cell in cells[-1:]) and len(cells) < len(header):
            raise CaseFileError("A quotation mark in this row is not closed.", path, line)


def _match(header: list[str], layout: Layout) -> dict[str, tuple[int, float]]:
    """Return the position and the unit's factor of each column that the header names."""
    claims: dict[str, list[tuple[int, int, str]]] = {}
    for at, heading in enumerate(header):
        if match := _column(heading, layout):
            name, rank, unit = match
            claims.setdefault(name, []).append((rank, at, unit))
    found = {}
    for name, claimants in claims.items():
        (rank, at, unit), *others = sorted(claimants)
        units = {"": 1.0, **layout.columns[name].units}
        if others and others[0][0] == rank:
            raise ValueError(f"{header[at]!r} and {header[others[0][1]]!r} both give {name}")
        if unit not in units and layout.columns[name].units:
            known = " or ".join(layout.columns[name].units)
            raise ValueError(f"the unit of {header[at]!r} is not known; use {known}")
        found[name] = at, units.get(unit, 1.0)
    return found


def _column(heading: str, layout: Layout) -> tuple[str, int, str] | None:
    """Return the column that a heading names, the rank of that name, and the stated unit."""
    heading = heading[:200]
    spellings = [(_plain(heading), "")]
    if split := _UNIT.fullmatch(heading):
        spellings.append((_plain(split[1]), _plain(split[2] or split[3] or "")))
    for name, column in layout.columns.items():
        suffixed = [(spellings[0][0].removesuffix(unit), unit) for unit in column.units]
        for word, unit in spellings + suffixed:
            if word in column.names:
                return name, column.names.index(word), unit
    return None


def _plain(heading: str) -> str:
    """Reduce a heading to lower-case letters, digits, primes and per-cent signs."""
    text = unicodedata.normalize("NFKC", re.sub("[’‘´`]", "'", heading)).casefold()
    return re.sub(r"[^\w'%]|_", "", text.replace("′", "'").replace('"', "''").replace("”", "''"))


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell can only be read with."""
    readings = (_readings(_tidy(cell)) for cell in cells if "." in cell or "," in cell)
    return {mark for each in readings if len(each) == 1 for mark in each}


def parse_number(cell: str, marks: set[str], *, thousands: bool) -> float:
    """Read a cell; a blank one is NaN.

    ``marks`` are the decimal marks that the file is known to use. They decide a cell such as
    ``1,234`` if the quantity can be in the ``thousands``.

    Raises
    ------
    ValueError
        With the rest of a sentence that starts with the cell.
    """
    if cell.isdecimal():
        return float(cell)
    text = _tidy(cell)
    if text in _BLANK:
        return math.nan
    if text in _INFINITE:
        return math.inf
    readings = _readings(text)
    if not readings:
        raise ValueError("is not a number")
    small = min(readings.values(), key=abs)
    large = max(readings.values(), key=abs)
    fitting = {readings[mark] for mark in marks or readings if mark in readings}
    if small == large or (small in fitting and not thousands):
        return small
    if len(fitting) == 1 and thousands:
        return fitting.pop()
    raise ValueError(
        f"is ambiguous: it may mean {small:g} or {large:g}. Write it without a thousands "
        "separator, or with another number of decimals"
    )


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).strip().lower()
    return text.replace("−", "-").replace("–", "-").replace("’", "'")


def _readings(text: str) -> dict[str, float]:
    """Return the value under each decimal mark that fits."""
    return {
        mark: float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }
