"""Load a case from any source that is supported."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from ctrlrobust.checks import as_number
from ctrlrobust.errors import CaseFileError, ModelError
from ctrlrobust.grid.case import Case, MachineData
from ctrlrobust.grid.readers.bundled import BENCHMARKS, PYPOWER_CASES, pypower_tables
from ctrlrobust.grid.readers.extensions import extended_case
from ctrlrobust.grid.readers.matpower import read_saved, read_script
from ctrlrobust.grid.readers.pandapower.network import is_network, read_network
from ctrlrobust.grid.readers.pandapower.saved import read_json
from ctrlrobust.grid.readers.psse.network import read_raw
from ctrlrobust.grid.readers.tables import TableSource, with_coordinates, with_machines
from ctrlrobust.grid.readers.validation import ASSUMED_FREQUENCY, TableError, checked_case

type CaseSource = str | PathLike[str] | Mapping[str, Any] | Case

BUNDLED = (*BENCHMARKS, *PYPOWER_CASES)
_PSSE = (".raw", ".rawx")


def load_case(
    source: CaseSource,
    *,
    dynamics: str | PathLike[str] | None = None,
    machines: TableSource | MachineData | None = None,
    coordinates: TableSource | None = None,
    frequency: float | None = None,
) -> Case:
    """Load a power grid.

    Parameters
    ----------
    source : str, path, dict, pandapower network or Case
        ``"new_england"`` or ``"two_area"``, which have their published machine data; the name of
        a case that PYPOWER ships (``"case9"`` to ``"case300"``); a MATPOWER ``.m``
        or ``.mat`` file, a PSS/E ``.raw`` or ``.rawx`` file or a pandapower ``.json`` file; a
        PYPOWER dictionary; a pandapower network; or a `Case`, to add data to it.
    dynamics : path, optional
        The ``.dyr`` file that goes with a ``.raw`` file.
    machines : path or mapping, optional
        A CSV or .xlsx file, or a mapping of columns, with ``bus`` and any of ``H``, ``D``, ``xd'``
        (or ``xd``), ``ra`` and ``rating``. A mapping without ``bus`` gives a value for each row of
        ``gen``, or one for all that are not infinite buses or without inertia. These values
        replace those of ``dynamics``.
    coordinates : path, mapping or array_like, optional
        A CSV or .xlsx file, or a mapping of columns, with ``bus`` and either ``latitude`` and
        ``longitude`` or ``x`` and ``y``. Without ``bus``, or as an array of rows ``(x, y)``, it
        follows the rows of the bus table.
    frequency : float, optional
        The nominal frequency in Hz. By default the file's, or 60 if it states none.

    Returns
    -------
    Case
        The grid's tables, with notes on what was assumed or left out.

    Raises
    ------
    CaseFileError
        If a file cannot be read, or holds something that is not understood.
    ModelError
        If another argument is not valid.
    MissingExtraError
        If the format needs the ``pandapower`` extra.

    Examples
    --------
    >>> load_case("case39", machines={"bus": [39], "H": [50]}, frequency=50)
    Case('case39', 39 buses, 10 generators, 46 branches, 50 Hz)
    """
    is_raw = isinstance(source, str | PathLike) and Path(source).suffix.lower() in _PSSE
    if dynamics is not None and not (is_raw and isinstance(dynamics, str | PathLike)):
        raise ModelError(
            "dynamics is the path of a .dyr file, and goes with a PSS/E .raw file only. "
            "For other cases, pass machines=."
        )
    try:
        case = _read(source, dynamics)
    except TableError as error:
        if isinstance(source, str | PathLike):
            raise CaseFileError(str(error), source) from error
        raise ModelError(str(error)) from error

    if frequency is not None:
        notes = tuple(note for note in case.notes if note != ASSUMED_FREQUENCY)
        case = replace(case, frequency=as_number(frequency, "frequency", above=0), notes=notes)
    if machines is not None:
        case = with_machines(case, machines)
    if coordinates is not None:
        case = with_coordinates(case, coordinates)
    return case


def _read(source: Any, dynamics: str | PathLike[str] | None) -> Case:
    if isinstance(source, Case):
        return _checked_again(source)
    if isinstance(source, str | PathLike) and (name := os.fspath(source)) in BUNDLED:
        if name in BENCHMARKS:
            return BENCHMARKS[name]()
        return _at_sixty_hertz(checked_case(name, pypower_tables(name)))
    if isinstance(source, str | PathLike):
        return _read_file(Path(source), dynamics)
    if is_network(source):
        return read_network(source)
    if isinstance(source, Mapping):
        return _at_sixty_hertz(extended_case("case", source))
    raise ModelError(
        "A case must be a bundled name, a path, a PYPOWER dictionary, a pandapower network or a "
        f"Case, not {type(source).__name__}."
    )


def _read_file(path: Path, dynamics: str | PathLike[str] | None) -> Case:
    suffix = path.suffix.lower()
    if suffix == ".m":
        return _at_sixty_hertz(read_script(path))
    if suffix == ".mat":
        return _at_sixty_hertz(read_saved(path))
    if suffix == ".json":
        return read_json(path)
    if suffix in _PSSE:
        return read_raw(path, None if dynamics is None else Path(dynamics))
    if suffix == ".dyr":
        raise CaseFileError("Load the .raw file, and pass this one as its dynamics.", path)
    formats = "a .m, .mat, .raw, .rawx or pandapower .json file"
    if suffix or len(path.parts) > 1:
        raise CaseFileError(f"A case must be {formats}.", path)
    if os.path.isfile(f"{path}.m"):
        raise CaseFileError(f"Unknown case {path.name!r}. Did you mean the file {path.name}.m?")
    close = difflib.get_close_matches(path.name.lower(), BUNDLED, n=1, cutoff=0.8)
    raise CaseFileError(
        f"Unknown case {path.name!r}.{f' Did you mean {close[0]}?' if close else ''} Give the path "
        f"of {formats}, or one of {', '.join(BUNDLED)}."
    )


def _checked_again(case: Case) -> Case:
    """Check a case whose tables the user may have edited, and copy them."""
    tables = {name: getattr(case, name) for name in ("bus", "gen", "branch", "dcline")}
    checked = checked_case(case.name, {"baseMVA": case.base_mva, **tables})
    if case.machines is not None and len(case.machines.H) != len(checked.gen):
        raise TableError("The machine data must have one entry for each row of gen.")
    if case.coordinates is not None and len(case.coordinates) != len(checked.bus):
        raise TableError("The coordinates must have one row for each row of bus.")
    if case.voltage_dependence is not None and len(case.voltage_dependence) != len(checked.bus):
        raise TableError("voltage_dependence must be None, or have one row for each row of bus.")
    return replace(case, **{name: getattr(checked, name) for name in tables})


def _at_sixty_hertz(case: Case) -> Case:
    return replace(case, notes=(*case.notes, ASSUMED_FREQUENCY))
