"""A contingency in one operating point, and the grid that it leaves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pypower.idx_brch import BR_STATUS, F_BUS, T_BUS
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE, PD
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG

from ctrlrobust.errors import ModelError
from ctrlrobust.grid.case import Case, machine_data
from ctrlrobust.grid.classical.swing import swing_model
from ctrlrobust.grid.detailed.model import DetailedModel, detailed_model
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.network import EnergisedNetwork, energised_network, islands
from ctrlrobust.grid.outages import Outage
from ctrlrobust.grid.powerflow import NoOperatingPoint
from ctrlrobust.grid.wording import named
from ctrlrobust.linalg.types import Indices, Mask


@dataclass(frozen=True, eq=False)
class Aftermath:
    """The model in which an outage is studied, and what else the outage does, in a sentence.

    If ``branch`` is not None, the model is the intact one, and that row of its
    ``energised.branch`` is still to be opened.
    """

    model: GridModel
    branch: int | None = None
    note: str = ""


def aftermath(model: GridModel, outage: Outage, buses: Indices) -> Aftermath:
    """Take the elements out, with terminals at those of the buses that stay energised.

    Raises
    ------
    NoOperatingPoint
        If what is left has no steady state.
    """
    case, network = model.case, model.energised
    opened = np.flatnonzero(np.isin(closed_branches(case, network), outage.branches))
    tripped = np.isin(network.gen_rows, outage.generators)
    isolated = np.isin(network.numbers, case.bus[list(outage.buses), BUS_I])
    if not (tripped.any() or isolated.any()):
        if not len(opened):
            return Aftermath(model, note="Its elements are out of service already.")
        remaining = np.delete(network.ends, opened, axis=0)
        if len(opened) == 1 and islands(len(network.bus), remaining).max() == network.island.max():
            return Aftermath(model, int(opened[0]))
    try:
        return _remodelled(model, outage, buses, isolated)
    except NoOperatingPoint:
        raise
    except ModelError as error:  # no machine is left, or the network's equations are singular
        raise NoOperatingPoint(str(error)) from error


def closed_branches(case: Case, network: EnergisedNetwork) -> Indices:
    """Return the case's row of each branch of its energised network."""
    is_live = np.isin(case.branch[:, [F_BUS, T_BUS]], network.numbers).all(axis=1)
    return np.flatnonzero(is_live & (case.branch[:, BR_STATUS] > 0))


def _remodelled(model: GridModel, outage: Outage, buses: Indices, isolated: Mask) -> Aftermath:
    case, before = _without(model, outage), model.energised
    after = energised_network(case)
    lost = np.setdiff1d(before.numbers[~isolated], after.numbers)
    notes = [f"It disconnects {named('bus', lost)}."] if lost.size else []
    if after.island.max() > before.island.max():
        notes.append("It splits the grid, and each part is balanced on its own.")

    live = buses[np.isin(buses, after.numbers)]
    terminals = live if live.size else after.numbers[:1]
    left: GridModel
    if isinstance(model, DetailedModel):
        turbines: Any = model.turbines
        left = detailed_model(case, loads=model.loads, turbines=turbines, terminals=terminals)
        # A control that is dropped only here would make the figure that of another grid.
        known = {change for change, _ in map(split_substitution, model.substitutions)}
        if new := [each for each in left.substitutions if split_substitution(each)[0] not in known]:
            raise NoOperatingPoint(new[0])
    else:
        left = swing_model(case, network=getattr(model, "network", "ac"), terminals=terminals)
    # A case of its own is dispatched anew if its power flow diverges. A contingency is not.
    if not np.allclose(left.energised.gen[:, PG], after.gen[:, PG]):
        raise NoOperatingPoint("The power flow diverges.")
    own = (each for each in left.assumptions if each not in model.assumptions)
    notes += [each for each in own if each.startswith("The power flow")]
    return Aftermath(left, None, " ".join(notes))


def split_substitution(sentence: str) -> tuple[str, str]:
    """Split one of a model's ``substitutions`` into the change and the units that it concerns."""
    change, colon, extent = sentence.removesuffix(".").rpartition(": ")
    return (change, extent) if colon else (extent, "")


def _without(model: GridModel, outage: Outage) -> Case:
    """Switch the elements off, and with them any plant that is left without load."""
    case = model.case
    bus, gen, branch = case.bus.copy(), case.gen.copy(), case.branch.copy()
    branch[list(outage.branches), BR_STATUS] = 0
    gen[model.energised.gen_rows, PG] = model.energised.gen[:, PG]
    gen[list(outage.generators), GEN_STATUS] = 0
    bus[list(outage.buses), BUS_TYPE] = NONE
    # A rating that was assumed from the output must not grow with the slack's new output.
    data = machine_data(case)
    rating = data.rating.copy()
    rating[model.machines.row] = model.machines.rating
    case = replace(case, bus=bus, gen=gen, branch=branch, machines=replace(data, rating=rating))

    before, after = model.energised, energised_network(case)
    origin = before.island[np.isin(before.numbers, after.numbers)]
    load = after.bus[:, PD].copy()
    load[after.gen_bus] = 0  # a plant's own auxiliaries do not keep it running
    for part in np.unique(after.island):
        inside = after.island == part
        is_remnant = inside.sum() < np.bincount(after.island[origin == origin[inside][0]]).max()
        if is_remnant and not load[inside].any():
            rows = case.rows(after.numbers[inside])
            bus[rows, BUS_TYPE] = NONE
            gen[np.isin(gen[:, GEN_BUS], after.numbers[inside]), GEN_STATUS] = 0
    return case
