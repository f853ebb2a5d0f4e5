"""MATPOWER case files: scripts (.m) and saved structures (.mat)."""

import io
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

from ctrlrobust.errors import CaseFileError
from ctrlrobust.grid.case import Case
from ctrlrobust.grid.readers.files import MAX_BYTES, read_bytes, read_text
from ctrlrobust.grid.readers.matlab.limits import ScriptError
from ctrlrobust.grid.readers.matlab.script import run_script
from ctrlrobust.grid.readers.validation import TableError, checked_case

_MAT_HEADER = 128
_COMPRESSED = 15


def read_script(path: Path) -> Case:
    """Read a .m file, in version 2 of the case format (one structure) or version 1 (variables)."""
    try:
        workspace = run_script(read_text(path))
    except ScriptError as error:
        raise CaseFileError(str(error), path, error.line) from None
    name = workspace.outputs[0] if len(workspace.outputs) == 1 else "mpc"
    structure = workspace.variables.get(name)
    prefix, fields = (
        ((name,), structure) if isinstance(structure, dict) else ((), workspace.variables)
    )
    try:
        return checked_case(path.stem, fields)
    except TableError as error:
        lines = workspace.lines.get((*prefix, error.table or ""), [0])
        # Rows that were added or deleted afterwards no longer follow the lines.
        exact = error.row is not None and len(lines) == len(fields[error.table or ""])
        raise CaseFileError(
            str(error), path, lines[error.row or 0 if exact else 0] or None
        ) from None


def read_saved(path: Path) -> Case:
    """Read a .mat file that holds a case's structure, or its tables as variables."""
    from scipy.io import loadmat

    content = read_bytes(path)
    if content.startswith((b"MATLAB 7.3", b"# Created by Octave")):
        raise CaseFileError("This kind of .mat file is not supported. Save it with -v7.", path)
    try:
        _check_unpacked_size(content, path)
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(content), simplify_cells=True)
    except CaseFileError:
        raise
    except Exception as error:  # SciPy reports a damaged file in many ways
        raise CaseFileError(f"This is not a valid .mat file ({error}).", path) from error
    return checked_case(path.stem, _the_case(variables, path))


def _the_case(variables: dict[str, Any], path: Path) -> dict[str, Any]:
    names = [
        name for name, value in variables.items() if isinstance(value, dict) and "bus" in value
    ]
    if "mpc" in names:
        return variables["mpc"]
    if len(names) > 1:
        message = f"The file holds several cases: {', '.join(names)}. Save one, or name it mpc."
        raise CaseFileError(message, path)
    return variables[names[0]] if names else variables


def _check_unpacked_size(content: bytes, path: Path) -> None:
    """Apply the limit on file size to what the compressed variables unpack to."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_MAT_HEADER - 2 : _MAT_HEADER])
    position, room = _MAT_HEADER, MAX_BYTES
    while order and position + 8 <= len(content):
        kind, length = struct.unpack_from(f"{order}II", content, position)
        position += 8 + length
        if kind == _COMPRESSED:
            packed = content[position - length : position]
            room -= len(zlib.decompressobj().decompress(packed, room + 1))
        if room < 0:
            message = f"The file unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB."
            raise CaseFileError(message, path)
