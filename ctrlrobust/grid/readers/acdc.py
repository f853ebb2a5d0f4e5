"""DC grids: their load flow, and those that MatACDC and PowerModelsACDC add to a MATPOWER case."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ctrlrobust.grid.case import Case, Converter
from ctrlrobust.grid.network import islands
from ctrlrobust.grid.readers.validation import TableError, refuse_rows
from ctrlrobust.linalg.types import Indices, Mask, Vector

Columns = Mapping[str, Vector]

_SLACK, _DROOP = 2, 3  # of type_dc; 1 is constant power
_HOLDS_VOLTAGE = 2  # of type_ac
# A converter's loss changes by a few per cent of a change in its power, so few passes suffice.
_PASSES = 5
# Each sweep gains about as many digits as the voltage drop is small: two on a real line.
_SWEEPS = 30
# A line without resistance gets this one, relative to the largest.
_SHORTED = 1e-9


def dc_grid_converters(
    case: Case, buses: Columns, converters: Columns, lines: Columns, poles: float
) -> list[Converter]:
    """Return the converters in service. Those that hold the DC voltage balance their grid."""
    node = _nodes(buses, converters["busdc_i"], "convdc")
    ac_bus = converters["busac_i"] if "busac_i" in converters else buses["busac_i"][node]
    refuse_rows(
        ~np.isin(ac_bus, case.bus[:, 0]), "convdc", ac_bus, "bus {} is not in the bus table"
    )
    running = converters["status"] > 0
    converters = {name: column[running] for name, column in converters.items()}
    P = _balanced_power(case.base_mva, buses, converters, node[running], lines, poles)

    unlimited = np.full(len(P), np.inf)
    low, high = converters.get("Qacmin", -unlimited), converters.get("Qacmax", unlimited)
    found = []
    for k, bus in enumerate(ac_bus[running].astype(int).tolist()):
        Q, voltage = float(converters["Q_g"][k]), float(converters["Vtar"][k])
        if converters["type_ac"][k] == _HOLDS_VOLTAGE and low[k] < high[k] and voltage > 0:
            found.append(Converter(bus, float(P[k]), Q, (float(low[k]), float(high[k])), voltage))
        else:
            found.append(Converter(bus, float(P[k]), Q))
    return found


def _nodes(buses: Columns, numbers: Vector, table: str) -> Indices:
    """Return the rows of ``busdc`` that a column names."""
    rows = {number: row for row, number in enumerate(buses["busdc_i"])}
    unknown = ~np.isin(numbers, buses["busdc_i"])
    refuse_rows(unknown, table, numbers, "DC bus {} is not in the busdc table")
    return np.array([rows[number] for number in numbers], np.intp)


def _balanced_power(
    base_mva: float,
    buses: Columns,
    converters: Columns,
    node: Indices,
    lines: Columns,
    poles: float,
) -> Vector:
    """Return the MW that each converter feeds into the AC grid."""
    count = len(buses["busdc_i"])
    closed = lines["status"] > 0
    ends = np.column_stack([_nodes(buses, lines[end], "branchdc") for end in ("fbusdc", "tbusdc")])
    ends, resistance = ends[closed], abs(lines["r"][closed]) / poles
    # Converters under droop keep their schedule, unless their grid has no slack.
    grid, slack = islands(count, ends)[node], converters["type_dc"] == _SLACK
    balancing = slack | ((converters["type_dc"] == _DROOP) & ~np.isin(grid, grid[slack]))
    sharing = np.bincount(node, balancing, count)
    voltage = np.where(buses["Vdc"] > 0, buses["Vdc"], 1)

    P = converters["P_g"].copy()
    for _ in range(_PASSES):
        drawn = buses["Pdc"] + np.bincount(node, P + _losses(converters, P, base_mva), count)
        try:
            extra = balancing_power(ends, resistance, -drawn / base_mva, voltage, sharing > 0)
        except ValueError as error:
            raise TableError(str(error), "branchdc") from error
        P[balancing] -= base_mva * extra[node[balancing]] / sharing[node[balancing]]
        refuse_rows(~(abs(P) < 1e15), "convdc", P, "the losses exceed any power")
    return P


def _losses(converters: Columns, P: Vector, base_mva: float) -> Vector:
    """Return the MW lost in each converter, its transformer and its reactor, at 1 pu."""
    apparent = np.hypot(P, converters["Q_g"])
    kilovolts = np.where(converters["basekVac"] > 0, converters["basekVac"], np.inf)
    kiloamperes = apparent / (np.sqrt(3) * kilovolts)
    ohms = np.where(P < 0, converters["LossCrec"], converters["LossCinv"])
    valves = converters["LossA"] + converters["LossB"] * kiloamperes + ohms * kiloamperes**2
    resistance = converters["rtf"] * converters.get("transformer", 1)
    resistance = resistance + converters["rc"] * converters.get("reactor", 1)
    return valves + resistance * apparent**2 / base_mva


def balancing_power(
    ends: Indices, resistance: Vector, power: Vector, voltage: Vector, balancing: Mask
) -> Vector:
    """Return what each node must feed in beyond ``power``, so that its grid balances.

    The first balancing node of each grid holds its ``voltage``, and all of them share the
    difference equally. A grid without one is left as it is. Any consistent units will do, such as
    MW, kV and ohms.

    Raises
    ------
    ValueError
        If the lines cannot carry the power.
    """
    grid = islands(len(power), ends)
    sharing = np.bincount(grid, balancing)
    held = np.flatnonzero(balancing)[np.unique(grid[balancing], return_index=True)[1]]
    free = sharing[grid] > 0
    free[held] = False
    level = np.ones(len(sharing))
    level[grid[held]] = voltage[held]

    identity = sparse.identity(len(power), format="csr")
    incidence = identity[ends[:, 0]] - identity[ends[:, 1]]
    conductance = 1 / np.maximum(resistance, _SHORTED * (resistance.max(initial=0) or 1))
    G = (incidence.T @ sparse.diags(conductance) @ incidence).tocsr()
    factors = splu(G[free][:, free].tocsc())
    rise = np.zeros(len(power))  # of each node's voltage above its grid's level
    for _ in range(_SWEEPS):
        losses = np.bincount(grid[ends[:, 0]], conductance * (incidence @ rise) ** 2, len(sharing))
        extra = balancing * ((losses - np.bincount(grid, power)) / np.maximum(sharing, 1))[grid]
        rise[free] = factors.solve(((power + extra) / (level[grid] + rise))[free])
        if not (abs(rise) < level[grid] / 2).all():
            raise ValueError("The DC lines cannot carry the converters' scheduled power.")
    return extra
