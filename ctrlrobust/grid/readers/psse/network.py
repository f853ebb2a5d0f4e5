"""The network of a .raw file, converted by ANDES and completed with what ANDES passes over."""

import io
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, TAP
from pypower.idx_bus import BS, BUS_TYPE, GS, PD, QD, VM
from pypower.idx_gen import GEN_BUS, VG

from ctrlrobust.errors import CaseFileError
from ctrlrobust.grid.case import Case
from ctrlrobust.grid.readers.psse.dclines import dc_lines
from ctrlrobust.grid.readers.psse.dynamics import with_dynamics
from ctrlrobust.grid.readers.psse.records import RawFile, Record, read_raw_file
from ctrlrobust.grid.readers.quiet import quiet
from ctrlrobust.grid.readers.validation import checked_case
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.runtime.imports import require_extra

# The fields that ANDES needs of each kind of record: b is a bus, n a number and t text.
_FIELDS = {
    "bus": "ntnnnnnnn",
    "load": "btnnnnnnnnnn",
    "fixed shunt": "btnnn",
    "generator": "btnnnnnnnnnnnnnnnn",
    "branch": "bbtnnnnnnnnnnn",
    "switched shunt": "bnnnnnnntn",
}
_BRANCH_34 = "bbtnnnt" + "n" * 17
_TWO_WINDINGS = ("bbntnnnnnntn", "nnn", "nnnnnn", "nn")
_THREE_WINDINGS = ("bbbtnnnnnntn", "n" * 11, "nnn", "nnn", "nnn")
_IGNORED = ("impedance correction", "FACTS", "GNE", "induction machine")
# ANDES's branch equations add this to r and x. Doing the same gives ANDES's eigenvalues exactly.
_SERIES_OFFSET = 1e-8


def read_raw(path: Path, dynamics: Path | None) -> Case:
    """Read a PSS/E case, with the machines of its .dyr file if there is one."""
    andes = require_extra("andes", "andes", "Reading a PSS/E file")
    psse = require_extra("andes.io.psse", "andes", "Reading a PSS/E file")
    raw = read_raw_file(path)
    text = "\n".join(_plain_lines(raw))
    try:
        with quiet("andes"):
            # Without generated code, ANDES starts at once and writes no files.
            system = andes.System(default_config=True, no_output=True, no_undill=True)
            psse.read(system, io.StringIO(text))
            tables = _tables(system)
    except Exception as error:  # ANDES has no error class of its own for bad data
        raise CaseFileError(f"ANDES cannot read the file: {error!r}.", path) from error

    tables["gen"] = [_generator(record) for record in raw.sections["generator"]]
    tables["branch"] = np.vstack([tables["branch"], *_switches(raw)])
    tables["dcline"], notes = dc_lines(raw)
    case = checked_case(path.stem, tables)
    _add_loads_and_shunts(case, system, raw)
    _correct_transformers(case, raw)
    case.bus[: len(raw.sections["bus"]), BUS_TYPE] = [abs(r.number(3)) for r in raw.sections["bus"]]

    if ignored := [name for name in _IGNORED if raw.sections[name]]:
        notes.append(f"The file's {' and '.join(ignored)} data is left out.")
    if any(r.number(7) not in (0, r.number(0)) for r in raw.sections["generator"]):
        notes.append("Generators that regulate a remote bus hold their own bus's voltage instead.")
        _hold_stored_voltages(case, raw)
    if (frequency := raw.heading.number(5, 0)) <= 0:
        frequency = 60.0
    case = replace(case, frequency=frequency, notes=tuple(notes))
    return case if dynamics is None else with_dynamics(case, raw, dynamics)


def _plain_lines(raw: RawFile) -> Iterator[str]:
    """Write the records again in the one layout that ANDES reads, checking each at its line."""
    buses: set[float] = set()
    for record in raw.sections["bus"]:
        if record.number(0) in buses:
            raise record.error(f"Bus {record.text(0)} is defined twice.")
        buses.add(record.number(0))
    layouts = _FIELDS | ({"branch": _BRANCH_34} if raw.version == 34 else {})
    yield f"0, {raw.heading.number(1, 100)}, {raw.version}, 0, 1, 60\n\n"
    for name, records in raw.sections.items():
        if name in layouts:
            yield from (_plain(record, layouts[name], buses) for record in records)
        for group in raw.transformers() if name == "transformer" else ():
            kinds = _TWO_WINDINGS if len(group) == 4 else _THREE_WINDINGS
            yield from (_plain(*each, buses) for each in zip(group, kinds, strict=True))
        yield "0 /"
    yield "Q"


def _plain(record: Record, layout: str, buses: set[float]) -> str:
    fields = []
    for position, kind in enumerate(layout):
        value = 1.0 if kind == "t" else record.number(position)
        if kind == "b" and (value := abs(value)) not in buses:  # a minus marks the metered end
            raise record.error(f"Bus {value:.15g} is not in the bus data.")
        fields.append(f"{value:.17g}")
    return ",".join(fields)


def _tables(system: Any) -> dict[str, Any]:
    """Return the buses and branches of an ANDES system in MATPOWER's columns and bases."""

    def columns(model: Any, names: str) -> Matrix:
        return np.array([getattr(model, name).v for name in names.split()], float)

    number, area, vm, va, kv, zone = columns(system.Bus, "idx area v0 a0 Vn zone")
    zero = np.zeros_like(number)
    bus = [
        number,
        zero + 1,
        *[zero] * 4,
        area,
        vm,
        np.degrees(va),
        kv,
        zone,
        zero + 1.1,
        zero + 0.9,
    ]

    start, end, r, x, b, rating, own_kv = columns(system.Line, "bus1 bus2 r x b Sn Vn1")
    *limits, tap, shift, status = columns(system.Line, "rate_a rate_b rate_c tap phi u")
    bus_kv = dict(zip(number, kv, strict=True))
    # ANDES gives a line the rating 100 MVA, whatever the base that the file's values are on.
    rating = np.where(columns(system.Line, "trans")[0], rating, system.config.mva)
    base = (own_kv / [bus_kv[each] for each in start]) ** 2 * system.config.mva / rating
    angle = np.full(len(start), 360)
    r, x = r * base + _SERIES_OFFSET, x * base + _SERIES_OFFSET
    branch = [start, end, r, x, b / base, *limits, tap, np.degrees(shift), status]
    return {
        "baseMVA": system.config.mva,
        "bus": np.column_stack(bus),
        "branch": np.column_stack([*branch, -angle, angle]),
    }


def _generator(record: Record) -> list[float]:
    """Return a row of ``gen``. ANDES would move the slack generators to the front."""
    return [abs(record.number(0)), *map(record.number, (2, 3, 4, 5, 6, 8, 14, 16, 17))]


def _switches(raw: RawFile) -> list[list[float]]:
    """Return the breakers and switches of version 34 as branches."""
    return [
        [abs(r.number(0)), abs(r.number(1)), 0, r.number(3), *[0] * 6, r.number(16, 1), -360, 360]
        for r in raw.sections.get("switching device", [])
    ]


def _add_loads_and_shunts(case: Case, system: Any, raw: RawFile) -> None:
    """Add up ANDES's loads and shunts at each bus, and the line-end shunts that it drops."""

    def add(columns: list[int], buses: Any, status: Any, *parts: Any) -> None:
        amounts = case.base_mva * np.transpose(parts) * (np.array(status) != 0)[:, None]
        for column, amount in zip(columns, amounts.T, strict=True):
            np.add.at(case.bus[:, column], case.rows(np.abs(buses)), amount)

    load, shunt, line = system.PQ, system.Shunt, system.Line
    add([PD, QD], load.bus.v, load.u.v, load.p0.v, load.q0.v)
    add([GS, BS], shunt.bus.v, shunt.u.v, shunt.g.v, shunt.b.v)
    add([GS, BS], line.bus1.v, line.u.v, line.g1.v, line.b1.v)
    first = 19 if raw.version == 34 else 9
    fields = [
        [r.number(k) for k in (0, 1, *range(first, first + 5))] for r in raw.sections["branch"]
    ]
    start, end, g_start, b_start, g_end, b_end, status = np.reshape(fields, (-1, 7)).T
    add([GS, BS], start, status, g_start, b_start)
    add([GS, BS], end, status, g_end, b_end)


def _correct_transformers(case: Case, raw: RawFile) -> None:
    """Honour the second winding's ratio, and the ratios and status of three windings."""
    kv = {record.number(0): record.number(2) for record in raw.sections["bus"]}
    row = len(raw.sections["branch"])
    for head, _, *windings in raw.transformers():
        ratios = [_ratio(head, each, kv[abs(head.number(k))]) for k, each in enumerate(windings)]
        if len(windings) == 2:
            case.branch[row, TAP] = ratios[0] / ratios[1]
            case.branch[row, [BR_R, BR_X]] *= ratios[1] ** 2
        else:
            case.branch[row : row + 3, TAP] = ratios
            # Status 4, 2 and 3 open the first, the second and the third winding alone.
            case.branch[row : row + 3, BR_STATUS] = [
                head.number(11) not in (0, k) for k in (4, 2, 3)
            ]
        row += 1 if len(windings) == 2 else 3


def _ratio(head: Record, winding: Record, bus_kv: float) -> float:
    """Return a winding's ratio in per unit of its bus's base voltage."""
    code, ratio, nominal_kv = head.number(4), winding.number(0), winding.number(1)
    if not ratio or code == 1 or (code == 3 and not nominal_kv):
        return ratio or 1.0
    if bus_kv <= 0:
        raise winding.error("This winding is given in kV, but its bus has no base voltage.")
    return ratio / bus_kv * (nominal_kv if code == 3 else 1)


def _hold_stored_voltages(case: Case, raw: RawFile) -> None:
    """Replace the set point for a remote bus by the voltage stored for the generator's own."""
    for generator, record in zip(case.gen, raw.sections["generator"], strict=True):
        if record.number(7) not in (0, record.number(0)):
            generator[VG] = case.bus[case.rows(generator[GEN_BUS]), VM]
