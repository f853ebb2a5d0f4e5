"""The classical machines of a network: the data that was given, and defaults for the rest."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pypower.idx_gen import GEN_BUS, GEN_STATUS, MBASE, PG, PMAX, PMIN, QG, QMAX, QMIN

from ctrlrobust.grid.case import Case, MachineData, machine_data
from ctrlrobust.grid.network import EnergisedNetwork
from ctrlrobust.grid.wording import counted, named
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Vector

DEFAULTS = {"H": 5.0, "D": 2.0, "xd": 0.3}
_SHOWN = {"H": "H = {} s", "D": "D = {} pu", "xd": "xd' = {} pu"}

# What case files write for "no limit".
_PLACEHOLDERS = (999, 9900, 9990, 9999, 99999, 999999)
_LARGEST_RATING = 1e6
# A machine base this far below the machine's output is not its rating.
_OVERLOAD = 1.25


@dataclass(frozen=True, eq=False, repr=False)
class Machines:
    """The machines of a swing model, one entry for each, in the order of the case's generators.

    Attributes
    ----------
    bus : ndarray of int
        The bus number.
    row : ndarray of int
        The row in the case's ``gen`` table, counted from 0.
    island : ndarray of int
        The synchronous island, counted from 0.
    rating : ndarray
        The rating in MVA, which is the base of the values below.
    H : ndarray
        The inertia constant in seconds.
    D : ndarray
        The damping, in per-unit power for each per unit of speed.
    xd, ra : ndarray
        The transient reactance and the armature resistance, in per unit.
    """

    bus: Indices
    row: Indices
    island: Indices
    rating: Vector
    H: Vector
    D: Vector
    xd: Vector
    ra: Vector

    def __len__(self) -> int:
        return len(self.bus)

    def __getitem__(self, which: NDArray) -> "Machines":
        return Machines(*(getattr(self, each.name)[which] for each in fields(self)))

    def __repr__(self) -> str:
        return f"Machines({len(self)}, rated {self.rating.sum():.0f} MVA in all)"


def nameplate(network: EnergisedNetwork, given: MachineData) -> Vector:
    """Return each generator's size in MVA as far as the case states it, and never zero."""
    gen = network.gen
    limits = _stated(gen[:, [PMAX, PMIN]]).max(axis=1)
    condenser = _stated(gen[:, [QMAX, QMIN]]).max(axis=1)
    size = _first_positive(
        given.rating[network.gen_rows],
        _machine_base(network),
        np.where(limits > 0, limits, np.maximum(abs(gen[:, PG]), condenser * (gen[:, PG] == 0))),
    )
    return np.where(size > 0, size, network.base_mva)


def complete_machines(
    network: EnergisedNetwork, given: MachineData, output: ComplexArray | None
) -> Machines:
    """Return data for every generator of the network.

    A rating that was not given is raised to cover the machine's apparent power: ``output``
    in per unit, or the stored one where there is no power flow.
    """
    rows, gen = network.gen_rows, network.gen
    power = np.hypot(gen[:, PG], gen[:, QG]) if output is None else abs(output) * network.base_mva
    size = nameplate(network, given)
    trusted = ~np.isnan(given.rating[rows]) | (_machine_base(network) * _OVERLOAD >= power)
    values = {
        name: np.where(np.isnan(known := getattr(given, name)[rows]), default, known)
        for name, default in (DEFAULTS | {"ra": 0.0}).items()
    }
    return Machines(
        bus=network.numbers[network.gen_bus],
        row=rows,
        island=network.island[network.gen_bus],
        rating=np.where(trusted, size, np.maximum(size, power)),
        **values,
    )


def machine_assumptions(machines: Machines, given: MachineData) -> list[str]:
    """Say which of the machines' data was assumed, and which was given."""
    finite = machines[(machines.H > 0) & np.isfinite(machines.H)]
    assumed: dict[str, list[str]] = {}
    for name, default in DEFAULTS.items():
        if whom := _those_without(getattr(given, name), finite):
            assumed.setdefault(whom, []).append(_SHOWN[name].format(f"{default:g}"))
    sentences = [
        f"Assumed for {whom}, on the machine's own rating: {', '.join(values)}."
        for whom, values in assumed.items()
    ]
    if stated := _stated_ranges(given, finite):
        sentences.append(f"From the given data: {stated}.")
    if whom := _those_without(given.rating, finite):
        sentences.append(
            f"The rating of {whom} is estimated: the machine base where the case gives a real "
            "one, otherwise the larger of its power limit and its apparent power."
        )
    if (infinite := machines.bus[np.isinf(machines.H)]).size:
        sentences.append(f"Infinite inertia holds the frequency at {named('bus', infinite)}.")
    if (netted := machines.bus[machines.H == 0]).size:
        sentences.append(
            f"Generation without inertia, at {named('bus', netted)}, is netted against the load."
        )
    return sentences


def without_inertia(case: Case, which: Mask, reason: str) -> Case:
    """Return the case with H = 0 for those of the generators that have no H yet, and a note."""
    data = machine_data(case)
    which = which & np.isnan(data.H)
    if not which.any():
        return case
    case = replace(case, machines=replace(data, H=np.where(which, 0, data.H)))
    if not len(running := case.gen[which & (case.gen[:, GEN_STATUS] > 0)]):
        return case
    note = (
        f"Unless H is given, there is no inertia in {counted(len(running), 'generator')} with "
        f"{running[:, PG].sum():.0f} MW (at {named('bus', running[:, GEN_BUS])}): {reason}."
    )
    return replace(case, notes=(*case.notes, note))


def assumed_terminals(case: Case, buses: ArrayLike) -> list[int]:
    """Return those of the buses at which a machine in service has an assumed inertia."""
    assumed = np.isnan(machine_data(case).H) & (case.gen[:, GEN_STATUS] > 0)
    return [int(bus) for bus in np.ravel(buses) if bus in case.gen[assumed, GEN_BUS]]


def _stated_ranges(given: MachineData, machines: Machines) -> str:
    ranges = []
    for name, shown in _SHOWN.items():
        values = getattr(given, name)[machines.row]
        if (values := values[~np.isnan(values)]).size:
            ends = dict.fromkeys(f"{end:.3g}" for end in (values.min(), values.max()))
            ranges.append(shown.format(" to ".join(ends)))
    return ", ".join(ranges)


def _those_without(known: Vector, machines: Machines) -> str:
    missing = machines.bus[np.isnan(known[machines.row])]
    if not missing.size:
        return ""
    if len(missing) == len(machines):
        return "every machine"
    return f"{counted(len(missing), 'machine')} (at {named('bus', missing)})"


def _machine_base(network: EnergisedNetwork) -> Vector:
    """Return the machine base, or zero where it only repeats the system's base or 100 MVA."""
    base = _stated(network.gen[:, MBASE])
    default = np.isin(base, [network.base_mva, 100])
    # Among machines that have bases of their own, one of 100 MVA is as real as the others.
    return np.where(default & (default.mean() > 0.5), 0, base)


def _stated(limits: NDArray) -> NDArray:
    """Return the size of each limit, and zero for those that only say "no limit"."""
    size = abs(limits)
    return np.where((size < _LARGEST_RATING) & ~np.isin(size, _PLACEHOLDERS), size, 0)


def _first_positive(*choices: Vector) -> Vector:
    return np.select([choice > 0 for choice in choices], choices)
