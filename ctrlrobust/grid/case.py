"""A grid as its files describe it: MATPOWER's tables, machine data and bus coordinates."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from pypower.idx_bus import BUS_I

from ctrlrobust.errors import ModelError
from ctrlrobust.grid.wording import counted, named
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector

EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True, eq=False, repr=False)
class MachineData:
    """The dynamic data given for a case: one entry for each row of ``gen``, NaN where unknown.

    Attributes
    ----------
    rating : ndarray
        The rating in MVA, which is the base of the other values.
    H : ndarray
        The inertia constant in seconds. Infinity marks an infinite bus. Zero marks a source
        without inertia, which is netted against the load at its bus.
    D : ndarray
        The damping, in per-unit power for each per unit of speed.
    xd, ra : ndarray
        The transient reactance and the armature resistance, in per unit.
    """

    rating: Vector
    H: Vector
    D: Vector
    xd: Vector
    ra: Vector

    def __repr__(self) -> str:
        return f"MachineData(H given for {np.sum(~np.isnan(self.H))} of {len(self.H)} generators)"


@dataclass(frozen=True)
class DynamicRecord:
    """One record of a .dyr file.

    Attributes
    ----------
    model : str
        The model's name in upper case. For a ``USRMDL`` record, the user model's own name.
    bus : int
        The bus number.
    row : int or None
        The row of the case's ``gen`` that the bus and the identifier name, if they name one.
    values : tuple of float or str
        The fields after the identifier. For a user model, its integer and real parameters,
        without the six numbers that state its kind and its sizes.
    user : bool
        Whether it is a ``USRMDL`` or ``USRBUS`` record.
    loads : tuple of (int, float, float)
        For a record of the IEEL family, each bus with the shares of its active and reactive load
        that follow the record.
    """

    model: str
    bus: int
    row: int | None
    values: tuple[float | str, ...]
    user: bool = False
    loads: tuple[tuple[int, float, float], ...] = ()


@dataclass(frozen=True)
class Converter:
    """A device that feeds a fixed power into a bus: a DC terminal, a store or a compensator.

    Attributes
    ----------
    bus : int
        The bus number.
    P, Q : float
        The scheduled injection, in MW and Mvar.
    limits : (float, float) or None
        The range of Q, if Q is not fixed. A stored state that balances then decides it.
    voltage : float
        The set point in per unit, which Q holds within its limits. Zero if there is none.
    """

    bus: int
    P: float
    Q: float = 0.0
    limits: tuple[float, float] | None = None
    voltage: float = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A power grid, as `load_case` returns it.

    Attributes
    ----------
    name : str
        The bundled name, or the file's name without its suffix.
    base_mva : float
        The system's base power.
    bus, gen, branch : ndarray
        MATPOWER's tables, with the rows and columns that the source defines.
    dcline : ndarray
        MATPOWER's table of DC lines; it has no rows where there are none.
    frequency : float
        The nominal frequency in Hz.
    machines : MachineData or None
        The dynamic data that was given.
    coordinates : ndarray or None
        One row ``(x, y)`` for each row of ``bus``, NaN where unknown.
    geographic : bool
        Whether the coordinates are longitude and latitude in degrees.
    notes : tuple of str
        What was assumed or simplified in reading the case, in plain sentences.
    classical_notes : tuple of str
        Those of the notes that hold only where the machines are reduced to classical ones.
    dynamics : tuple of DynamicRecord
        The records of the .dyr file, in its order.
    source_impedance : ndarray or None
        PSS/E's ``ZR + j ZX`` for each row of ``gen``, in per unit of the machine base.
    step_ups : ndarray or None
        For each row of ``gen``, the impedance and the ratio of a transformer in its own record.
    voltage_dependence : ndarray or None
        For each row of ``bus``, the load of constant current and the load of constant impedance,
        as complex MVA at 1 pu. ``PD`` and ``QD`` include both, at the stored voltage.
    converters : tuple of Converter
        The terminals of DC grids, storage and compensators. Those of ``dcline`` are not repeated.
    bus_names, circuits, unit_ids : tuple of str
        The name of each row of ``bus``, the circuit identifier of each row of ``branch``, and the
        identifier of each row of ``gen``. Each is empty if the source has none.
    """

    name: str
    base_mva: float
    bus: Matrix
    gen: Matrix
    branch: Matrix
    dcline: Matrix = field(default_factory=lambda: np.zeros((0, 17)))
    frequency: float = 60.0
    machines: MachineData | None = None
    coordinates: Matrix | None = None
    geographic: bool = False
    notes: tuple[str, ...] = ()
    classical_notes: tuple[str, ...] = ()
    dynamics: tuple[DynamicRecord, ...] = ()
    source_impedance: ComplexArray | None = None
    voltage_dependence: ComplexArray | None = None
    converters: tuple[Converter, ...] = ()
    bus_names: tuple[str, ...] = ()
    circuits: tuple[str, ...] = ()
    unit_ids: tuple[str, ...] = ()
    step_ups: ComplexArray | None = None

    def rows(self, buses: ArrayLike) -> Indices:
        """Find buses in the bus table.

        Parameters
        ----------
        buses : array_like of int
            Bus numbers.

        Returns
        -------
        ndarray of int
            The row of ``bus`` that holds each, in the same shape.
        """
        numbers = self.bus[:, BUS_I]
        wanted = np.asarray(buses)
        order = np.argsort(numbers)
        rows = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(order) - 1)]
        if (missing := numbers[rows] != wanted).any():
            raise ModelError(f"{self.name} has no {named('bus', wanted[missing])}.")
        return rows

    def distance(self, from_bus: ArrayLike, to_bus: ArrayLike) -> Vector:
        """Measure the distances between buses.

        Parameters
        ----------
        from_bus, to_bus : array_like of int
            Bus numbers, which broadcast.

        Returns
        -------
        ndarray
            Kilometres along the great circle for geographic coordinates, and a straight line in
            their own unit for plane ones. NaN where a bus has no coordinates.
        """
        if self.coordinates is None:
            raise ModelError(f"{self.name} has no bus coordinates. Pass coordinates= to load_case.")
        start, end = self.coordinates[self.rows(from_bus)], self.coordinates[self.rows(to_bus)]
        if not self.geographic:
            return np.linalg.norm(end - start, axis=-1)
        start, end = np.radians(start), np.radians(end)
        half = np.sin((end - start) / 2) ** 2
        haversine = half[..., 1] + np.cos(start[..., 1]) * np.cos(end[..., 1]) * half[..., 0]
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1)))

    def __repr__(self) -> str:
        tables = {"bus": self.bus, "generator": self.gen, "branch": self.branch}
        sizes = ", ".join(counted(len(table), noun) for noun, table in tables.items())
        return f"Case({self.name!r}, {sizes}, {self.frequency:g} Hz)"


def no_machine_data(generators: int) -> MachineData:
    """Return the data of generators about which nothing is known."""
    return MachineData(*np.full((5, generators), np.nan))


def machine_data(case: Case) -> MachineData:
    """Return what is known about a case's generators, which may be nothing."""
    return case.machines or no_machine_data(len(case.gen))
