"""Outages of a case's elements: how they are named, and which branches may open."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pypower.idx_brch import F_BUS, T_BUS
from pypower.idx_gen import GEN_BUS

from ctrlrobust.checks import as_array, as_count, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.case import Case
from ctrlrobust.grid.network import EnergisedNetwork, islands
from ctrlrobust.linalg.types import Indices


class Outage(NamedTuple):
    """Elements that are lost together, as rows of one case's ``branch``, ``gen`` and ``bus``.

    ``phrase`` follows the name of the case, as in "wecc with branch 4-16 open".
    """

    name: str
    phrase: str
    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()
    buses: tuple[int, ...] = ()


def circuits(case: Case) -> list[str]:
    """Return each branch's circuit identifier. Without any, parallel branches count from 1."""
    if len(case.circuits) == len(case.branch):
        return list(case.circuits)
    return _counted(map(frozenset, case.branch[:, [F_BUS, T_BUS]].tolist()))


def unit_ids(case: Case) -> list[str]:
    """Return each generator's identifier. Without any, the units of a bus count from 1."""
    if len(case.unit_ids) == len(case.gen):
        return list(case.unit_ids)
    return _counted(case.gen[:, GEN_BUS].tolist())


def _counted(places: Iterable[Hashable]) -> list[str]:
    seen, labels = Counter[Hashable](), []
    for place in places:
        seen[place] += 1
        labels.append(str(seen[place]))
    return labels


def branch_name(buses: Iterable[object], circuit: str | None) -> str:
    """Name a branch. As in PSS/E, circuit 1 is meant where none is named."""
    name = "branch " + "-".join(map(str, buses))
    return name if circuit in (None, "1") else f"{name} circuit {circuit}"


def branch_outages(case: Case, rows: Iterable[int]) -> tuple[Outage, ...]:
    """Return the outage of each of these branches alone."""
    ids, ends = circuits(case), case.branch[:, [F_BUS, T_BUS]].astype(int)
    names = {int(row): branch_name(ends[row], ids[row]) for row in rows}
    return tuple(Outage(name, f"with {name} open", (row,)) for row, name in names.items())


def as_condition(
    network: EnergisedNetwork, loading: float, outage: int | None
) -> tuple[float, int | None]:
    """Check a factor on the loading, and the row of a branch that is to open."""
    loading = as_number(loading, "loading", above=0)
    if outage is None:
        return loading, None
    outage = as_count(outage, "outage")
    if outage >= len(network.branch):
        raise ModelError(
            f"outage must be a row of energised.branch, which has {len(network.branch)}, not "
            f"{outage}."
        )
    if islands(len(network.bus), np.delete(network.ends, outage, 0)).max() > network.island.max():
        start, end = network.numbers[network.ends[outage]]
        raise ModelError(f"Opening branch {start}-{end} would split the grid.")
    return loading, outage


def outage_candidates(network: EnergisedNetwork, lines: ArrayLike | None) -> Indices:
    """Return the branches that may open: those between the listed buses, or all but bridges."""
    import networkx as nx

    ends = [frozenset(pair) for pair in network.numbers[network.ends].tolist()]
    graph = nx.MultiGraph(network.numbers[network.ends].tolist())
    bridges = {frozenset(pair) for pair in nx.bridges(graph)}
    allowed = set(ends) - bridges
    if lines is not None:
        pairs = as_array(lines, "lines")
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ModelError("lines must be pairs of bus numbers, such as [(16, 17), (3, 4)].")
        for start, end in pairs.tolist():
            if (pair := frozenset((start, end))) not in allowed:
                fault = "would split the grid" if pair in bridges else "is no branch in service"
                raise ModelError(f"lines holds ({start:.15g}, {end:.15g}), which {fault}.")
        allowed = {frozenset(pair) for pair in pairs.tolist()}
    if not allowed:
        raise ModelError(f"No branch of {network.name} can open without splitting the grid.")
    return np.flatnonzero([pair in allowed for pair in ends])
