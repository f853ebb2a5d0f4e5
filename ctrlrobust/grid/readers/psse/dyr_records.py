"""Split a .dyr file into its records, such that none is lost without a word."""

import re
from itertools import pairwise
from pathlib import Path

from ctrlrobust.errors import CaseFileError
from ctrlrobust.grid.readers.files import read_text
from ctrlrobust.grid.readers.psse.records import DECIMAL_COMMAS, Record, split_fields
from ctrlrobust.grid.wording import named

_NAME = r"[A-Za-z]\w{3,15}+"
# A bus and a model's name. Without quotes, an identifier and a number tell it from a title.
_START = re.compile(
    rf"""\s*+\d++[\s,]*+(?:['"]\s*+{_NAME}\s*+['"]"""
    rf"""|{_NAME}[\s,]++(?:'[^']*+'|[^\s,]{{1,2}}+)(?:[\s,]++[-+.\d'"]|[\s,]*+$))"""
)
_QUOTED_START = re.compile(rf"""(?<![\w.])\d++[\s,]*+['"]{_NAME}\s*+['"]""")
_MISWRITTEN = re.compile(
    r"""\s*+(?:[-+]?\d[\d.]*+|'[^']*+')[\s,;]*+['"‘’“”`´;][A-Z][A-Z\d]{3,15}+\s*+['"‘’“”`´;]"""
    r"""[\s,;]*+[^\s,;]++['\s,;]++[-.\d]"""
)
_COMMENT = re.compile(r"""^((?:[^'"#!%@]++|'[^']*+'|"[^"]*+")*+)(?:[#!%]|@!).*""")
_FRACTION = re.compile(r"[-+]?\d++,(\d++)(?:[EeDd][-+]?\d++)?")
# Records of user models and of relays may hold the quoted name of a bus, a line or another model.
_WITH_NAMES = re.compile(r"""\s*+\d++[\s,'"]*+(?:USR|VTG|FRQ|DIST|TIOC)""", re.IGNORECASE)
_SURELY_A_MODEL = re.compile(
    r"""\s*+\d++[\s,'"]*+(?:GEN[A-Z]{3}|USR[A-Z]{3}|IEE[EST]|E[SX][ADPS]|RE[GEP]C|SEXS|SCRX|PSS2"""
    r"|ST2CUT|STAB|[TGH]GOV|HYGOV|GAST|WT[A-Z]{2}A|VTG|FRQ)",
    re.IGNORECASE,
)


def read_dyr_records(path: Path) -> tuple[list[Record], tuple[str, ...]]:
    """Return the records, each of which runs over any number of lines up to a slash, and notes.

    Text between records is passed over, and a note gives its lines.
    """
    records: list[Record] = []
    lines: list[str] = []  # of the record that is open
    start, stray, behind_slash = 0, [], []
    for number, whole in enumerate(read_text(path).split("\n"), 1):
        line = _COMMENT.sub(r"\1", whole)
        _check_start(line, path, number, within=bool(lines))
        if lines and _START.match(line) and not _holds_names(lines[0], line):
            message = f"This record runs into that on line {number}: a slash must end it."
            raise CaseFileError(message, path, start)
        fields, ended = split_fields(line)
        if not lines and not _START.match(line):
            stray += [number] if fields else []
            continue
        start = start if lines else number
        lines.append(line)
        if ended:
            records.append(_record(lines, path, start))
            behind_slash += [number] if _QUOTED_START.search(line.partition("/")[2]) else []
            lines = []
    if lines:
        raise CaseFileError("This record is not ended by a slash.", path, start)
    notes = {
        "Passed over in {}, as no part of a record: {}.": stray,
        "A record behind another's slash is a comment, and is passed over in {}: {}.": behind_slash,
    }
    return records, tuple(n.format(path.name, named("line", at)) for n, at in notes.items() if at)


def _check_start(line: str, path: Path, number: int, within: bool) -> None:
    """Refuse a line that was meant to start a record, but cannot be read as that."""
    data = line.partition("/")[0]
    meant = _MISWRITTEN.match(data) or (not within and _QUOTED_START.search(data))
    if meant and not _START.match(line):
        fraction = ";" in data and _FRACTION.search(data)
        message = (
            "A record starts its line with a positive bus number and the model's name in straight "
            "quotes, and has commas or spaces between its fields."
        )
        raise CaseFileError(
            DECIMAL_COMMAS.format(fraction[0]) if fraction else message, path, number
        )


def _holds_names(record: str, text: str) -> bool:
    """Return whether a text that starts with a number and a name may be data of a record."""
    return bool(_WITH_NAMES.match(record)) and not _SURELY_A_MODEL.match(text)


def _record(lines: list[str], path: Path, start: int) -> Record:
    record = Record([field for line in lines for field in split_fields(line)[0]], path, start)
    for bus, name in pairwise(record.fields[4 if _WITH_NAMES.match(lines[0]) else 3 :]):
        if _QUOTED_START.match(rest := f"{bus} {name}") and not _holds_names(lines[0], rest):
            raise record.error(f"This record runs into one of {name}: a slash must end it.")
    if fraction := _decimal_comma(" ".join(line.partition("/")[0] for line in lines)):
        raise record.error(DECIMAL_COMMAS.format(fraction))
    return record


def _decimal_comma(text: str) -> str | None:
    """Return a number with a decimal comma, where the text cannot mean two fields by it."""
    words = re.sub(r"""^.*?[A-Za-z]\w*+\s*+['"]?|'[^']*+'""", " ", text).replace(";", " ").split()
    fractions = [found for word in words if (found := _FRACTION.fullmatch(word))]
    only_there = sum(word.count(",") for word in words) == len(fractions)
    if only_there and len(words) > 2 and fractions and "." not in text:
        return fractions[0][0]
    found = re.search(r"(?<![\w.])[-+]?\d++,0\d++(?![\d.])", " ".join(words[1:] or words))
    return found and found[0]
