"""Machine data, bus coordinates and candidate links, from CSV files, workbooks or from Python."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pypower.idx_bus import BUS_I
from pypower.idx_gen import GEN_BUS, GEN_STATUS

from ctrlrobust.errors import ModelError
from ctrlrobust.grid.case import Case, MachineData, machine_data
from ctrlrobust.grid.readers.spreadsheet import (
    Column,
    Layout,
    UserTable,
    table_from_columns,
    table_from_file,
)
from ctrlrobust.grid.readers.validation import plausible
from ctrlrobust.grid.wording import counted
from ctrlrobust.linalg.types import Indices, Vector

type TableSource = str | PathLike[str] | Mapping[Any, Any] | ArrayLike

_BUS = Column(
    ("busnumber", "busno", "busnr", "busnum", "busi", "busid", "genbus", "bus", "node"),
    thousands=True,
)
_PER_UNIT = {"pu": 1.0, "perunit": 1.0, "%": 0.01}
_DEGREES = {"deg": 1.0, "degrees": 1.0, "n": 1.0, "e": 1.0}
_TRANSIENT = ("xd'", "x'd", "xdp", "xpd", "xd1", "x1d", "xdprime", "transientreactance", "xd")

_MACHINES = Layout(
    "machines",
    {
        "bus": _BUS,
        "unit": Column(("unit",)),
        "rating": Column(
            ("rating", "mbase", "sn", "mva"), {"mva": 1.0, "kva": 1e-3, "gva": 1e3}, thousands=True
        ),
        "H": Column(("h", "inertiaconstant", "inertia"), {"s": 1.0, "sec": 1.0, "mwsmva": 1.0}),
        "D": Column(("d", "damping"), {"pu": 1.0, "perunit": 1.0}),
        "xd": Column(_TRANSIENT, _PER_UNIT),
        "ra": Column(("ra",), _PER_UNIT),
    },
    example="bus,H,D,xd',rating",
)
_COORDINATES = Layout(
    "coordinates",
    {
        "bus": _BUS,
        "longitude": Column(("longitude", "lon", "long", "lng"), _DEGREES),
        "latitude": Column(("latitude", "lat"), _DEGREES),
        "x": Column(("x", "easting"), thousands=True),
        "y": Column(("y", "northing"), thousands=True),
    },
    example="bus,latitude,longitude",
)
_LINKS = Layout(
    "links",
    {
        "from_bus": Column(("frombus", "busfrom", "fbus", "bus1", "busa", "from"), thousands=True),
        "to_bus": Column(("tobus", "busto", "tbus", "bus2", "busb", "to"), thousands=True),
    },
    example="from_bus,to_bus",
    headless=("from_bus", "to_bus"),
)


def with_machines(case: Case, source: TableSource | MachineData) -> Case:
    """Return the case with the given machine data in place of its own, cell by cell."""
    table = _read(asdict(source) if isinstance(source, MachineData) else source, _MACHINES)
    _check_machine_values(table)
    data = asdict(machine_data(case))
    if not (given := data.keys() & table.columns.keys()):
        raise table.error("There is no column H, D, xd' or rating.")
    for row, generators in enumerate(_generators(case, table)):
        for name in given:
            if not np.isnan(value := table.columns[name][row]):
                data[name][generators] = value
    return replace(case, machines=MachineData(**data))


def with_coordinates(case: Case, source: TableSource) -> Case:
    """Return the case with the given bus coordinates."""
    table = _read(source, _COORDINATES, positional=("x", "y"))
    geographic = {"longitude", "latitude"} <= table.columns.keys()
    limits = {"longitude": 360, "latitude": 90} if geographic else {"x": 1e15, "y": 1e15}
    if not limits.keys() <= table.columns.keys():
        raise table.error("The columns must be latitude and longitude, or x and y.")
    for name, limit in limits.items():
        beyond = abs(table.columns[name]) > limit
        table.refuse(beyond, name, f"{name} is {{}}, which is beyond ±{limit:g}.")
    points = np.column_stack([table.columns[name] for name in limits])
    points[np.isnan(points).any(axis=1)] = np.nan
    if np.isnan(points).all():
        raise table.error(f"No bus has both {' and '.join(limits)}.")

    if "bus" in table.columns or table.path:
        rows = case.rows(_buses(table, "bus", case))
    elif len(table) == len(case.bus):
        rows = np.arange(len(case.bus))
    else:
        raise table.error(f"There are {len(table)} points for {counted(len(case.bus), 'bus')}.")
    coordinates = np.full((len(case.bus), 2), np.nan)
    coordinates[rows] = points
    if "bus" in table.columns:
        moved = ~np.isclose(coordinates[rows], points, rtol=0, atol=0, equal_nan=True).all(axis=1)
        table.refuse(moved, "bus", "Bus {} is listed again further on, at another place.")
    return replace(case, coordinates=coordinates, geographic=geographic)


def load_links(source: TableSource, case: Case | None = None) -> Indices:
    """Read candidate links, as pairs of bus numbers.

    Parameters
    ----------
    source : path, sequence of pairs or mapping
        A CSV or .xlsx file with the columns ``from_bus`` and ``to_bus``, or the same from Python.
    case : Case, optional
        If given, a bus that the case lacks is reported with its line.

    Returns
    -------
    ndarray of int, shape (links, 2)
        The links in their order. One that is listed again, either way round, counts once.

    Examples
    --------
    >>> load_links([(30, 39), (31, 38), (39, 30)]).tolist()
    [[30, 39], [31, 38]]
    """
    table = _read(source, _LINKS, positional=_LINKS.headless)
    links = np.column_stack([_buses(table, name, case) for name in _LINKS.headless])
    table.refuse(links[:, 0] == links[:, 1], "to_bus", "This link joins bus {} to itself.")
    return links[np.sort(np.unique(np.sort(links), axis=0, return_index=True)[1])]


def _read(source: Any, layout: Layout, positional: tuple[str, ...] = ()) -> UserTable:
    """Read a file, named columns, a mapping from bus to its values, or rows without names."""
    if isinstance(source, str | PathLike):
        return table_from_file(Path(source), layout)
    if isinstance(source, Mapping) and source and all(isinstance(key, Real) for key in source):
        rows = list(source.values())
        if all(isinstance(row, Mapping) for row in rows):
            names = {name for row in rows for name in row}
            columns = {name: [row.get(name, np.nan) for row in rows] for name in names}
        else:
            columns = _named(rows, layout, positional)
        return table_from_columns({"bus": list(source), **columns}, layout)
    columns = source if hasattr(source, "keys") else _named(source, layout, positional)
    return table_from_columns(columns, layout)


def _named(rows: Any, layout: Layout, positional: tuple[str, ...]) -> dict[str, Any]:
    try:
        columns = np.array(list(rows), float).T
        if columns.ndim != 2:
            raise ValueError
        return dict(zip(positional, columns, strict=True))
    except (TypeError, ValueError) as error:
        pairs = f", or rows ({', '.join(positional)})" if positional else ""
        raise ModelError(
            f"{layout.argument} must be the path of a CSV or .xlsx file, a mapping with columns "
            f"such as {layout.example}{pairs}."
        ) from error


def _buses(table: UserTable, name: str, case: Case | None) -> Indices:
    if name not in table.columns:
        raise table.error(f"There is no column {name}.")
    buses = table.columns[name]
    whole = (buses >= 0) & (buses < 1e15) & (buses == np.round(buses))
    table.refuse(~whole, name, f"{name} is {{}}, which is no bus number.")
    if case is not None:
        table.refuse(~np.isin(buses, case.bus[:, BUS_I]), name, "The case has no bus {}.")
    return buses.astype(np.intp)


def _check_machine_values(table: UserTable) -> None:
    for name, values in table.columns.items():
        if name in ("rating", "xd"):
            table.refuse(values <= 0, name, f"{name} is {{}}, but must be positive.")
        table.refuse(values < 0, name, f"{name} is {{}}, but must not be negative.")
        infinite_bus = np.isinf(values) & (name == "H")
        wrong = ~plausible(values) & ~infinite_bus
        table.refuse(wrong, name, f"{name} is {{}}, which is too small or too large to be real.")
    if table.headings.get("xd") == "xd":
        reactance = table.columns["xd"]
        if 2 * np.sum(reactance >= 1) > np.sum(reactance > 0):
            raise table.error(
                "Most values under xd are 1 or more, like a synchronous reactance. If they are "
                "transient reactances, head the column xd'."
            )


def _generators(case: Case, table: UserTable) -> list[Indices]:
    """Return the rows of ``gen`` that each row of the table describes."""
    everyone = np.arange(len(case.gen))
    if "bus" not in table.columns and not table.path:
        if table.uniform:  # Infinite buses and sources without inertia stay what they are.
            H = machine_data(case).H
            return [everyone[(H != 0) & ~np.isinf(H)]]
        if len(table) != len(everyone):
            raise table.error(
                f"The case has {counted(len(everyone), 'generator')}, not {len(table)}. Give "
                "a value for each row of gen, or add a column bus."
            )
        return list(everyone[:, None])

    buses = _buses(table, "bus", case)
    table.refuse(~np.isin(buses, case.gen[:, GEN_BUS]), "bus", "There is no generator at bus {}.")
    units = table.columns.get("unit", np.full(len(table), np.nan))
    described: dict[int, Indices] = {}
    for bus in np.unique(buses):
        rows = np.flatnonzero(buses == bus)
        there = everyone[case.gen[:, GEN_BUS] == bus]
        if np.isnan(units[rows]).all():
            described.update(zip(rows, _in_order(case, table, rows, there), strict=True))
        else:
            described.update(zip(rows, _by_unit(table, rows, units[rows], there), strict=True))
    return [described[row] for row in range(len(table))]


def _in_order(case: Case, table: UserTable, rows: Indices, there: Indices) -> list[Indices]:
    """Pair a bus's rows with its generators; one row without a rating describes them all."""
    for generators in (there, there[case.gen[there, GEN_STATUS] > 0]):
        if len(rows) == len(generators):
            return list(generators[:, None])
    rated = "rating" in table.columns and not np.isnan(table.columns["rating"][rows[0]])
    if len(rows) == 1 and not rated:
        return [there]
    doubt = ", and its rating may be that of one or of all" if len(rows) == 1 else ""
    raise table.error(
        f"Bus {case.gen[there[0], GEN_BUS]:.15g} has {counted(len(there), 'generator')} but "
        f"{counted(len(rows), 'row')}{doubt}. Give one row for each, or number them from 1 in a "
        "column unit.",
        rows[-1],
    )


def _by_unit(table: UserTable, rows: Indices, units: Vector, there: Indices) -> list[Indices]:
    for k, (row, unit) in enumerate(zip(rows, units, strict=True)):
        if unit not in range(1, len(there) + 1):
            raise table.error(
                f"unit must count this bus's generators from 1 to {len(there)}, in the case's "
                "order.",
                row,
            )
        if unit in units[:k]:
            raise table.error(f"Unit {unit:g} of this bus is listed twice.", row)
    return list(there[units.astype(int) - 1, None])
