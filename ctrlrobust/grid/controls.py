"""The AC power-flow equations, solved by Newton's method, with their set points and limits."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pypower.idx_bus import BUS_TYPE, GS, PQ, PV, REF, VA, VM
from pypower.idx_gen import PG, PMAX, QG, QMAX, QMIN, VG
from scipy import sparse
from scipy.sparse.linalg import MatrixRankWarning, splu, spsolve

from ctrlrobust.grid.network import EnergisedNetwork
from ctrlrobust.linalg.types import EPS, ComplexArray, Indices, Mask, Matrix, Vector

# A bus may leave its limit in the first rounds only, so that the switching cannot cycle.
_ROUNDS_WITH_RELEASE, _ROUNDS = 12, 40
# A limit or a set point counts as passed beyond this, in per unit: far above rounding.
_SLACK = 1e-7
_ITERATIONS = 20
# Newton's method can also converge to the collapsed branch of the nose curve.
_COLLAPSED_VOLTAGE = 0.3


@dataclass(frozen=True, eq=False)
class FlowEquations:
    """``V conj(Y V) = power - current |V| - impedance |V|²`` at each bus, in per unit.

    A PV bus gives up the imaginary part of its equation and holds its set point. A REF bus gives
    up both parts, and holds its angle as well.
    """

    Y: sparse.csr_matrix
    kind: Indices
    set_point: Vector
    power: ComplexArray
    current: ComplexArray
    impedance: ComplexArray

    def surplus(self, voltage: ComplexArray) -> ComplexArray:
        """Return what each bus must supply beyond its schedule."""
        size = abs(voltage)
        dependent_load = self.current * size + self.impedance * size**2
        return voltage * np.conj(self.Y @ voltage) + dependent_load - self.power

    def solve(self, start: ComplexArray) -> ComplexArray | None:
        """Return the voltages, or None if Newton's method finds none from this start."""
        angles, sizes = np.flatnonzero(self.kind != REF), np.flatnonzero(self.kind == PQ)
        angle, size = np.angle(start), np.where(self.kind == PQ, abs(start), self.set_point)
        tolerance = max(1e-10, 100 * EPS * abs(self.Y.data).max(initial=0))
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", MatrixRankWarning)
            for _ in range(_ITERATIONS + 1):
                voltage = size * np.exp(1j * angle)
                surplus = self.surplus(voltage)
                residual = np.r_[surplus.real[angles], surplus.imag[sizes]]
                if not np.isfinite(residual).all():
                    return None
                if abs(residual).max(initial=0) < tolerance:
                    return voltage if abs(voltage).min() > _COLLAPSED_VOLTAGE else None
                step = spsolve(self._jacobian(voltage, angles, sizes), residual)
                angle, size = np.angle(voltage), abs(voltage)
                angle[angles] -= step[: len(angles)]
                size[sizes] -= step[len(angles) :]
        return None

    def _jacobian(self, V: ComplexArray, angles: Indices, sizes: Indices) -> sparse.csc_matrix:
        """Differentiate the residual by the unknown angles, then by the unknown magnitudes."""
        buses, size = np.arange(len(V)), abs(V)
        i, j = np.repeat(buses, np.diff(self.Y.indptr)), self.Y.indices
        term, total = V[i] * np.conj(self.Y.data * V[j]), V * np.conj(self.Y @ V)
        by_angle = 1j * np.r_[-term, total]
        by_size = np.r_[term / size[j], total / size + self.current + 2 * self.impedance * size]
        i, j = np.r_[i, buses], np.r_[j, buses]

        order = len(angles) + len(sizes)
        first, second = np.full((2, len(V)), -1)  # each bus's places among the unknowns
        first[angles], second[sizes] = np.arange(len(angles)), np.arange(len(angles), order)
        rows = np.r_[first[i], first[i], second[i], second[i]]
        columns = np.r_[first[j], second[j], first[j], second[j]]
        entries = np.r_[by_angle.real, by_size.real, by_angle.imag, by_size.imag]
        used = (rows >= 0) & (columns >= 0)
        return sparse.csc_matrix((entries[used], (rows[used], columns[used])), (order, order))


def schedule(network: EnergisedNetwork) -> ComplexArray:
    """Return each generator's scheduled output, in per unit."""
    return network.gen[:, [PG, QG]] @ np.array([1, 1j]) / network.base_mva


def bus_kinds(network: EnergisedNetwork) -> Indices:
    """Return REF, PV or PQ for each bus. An island without a slack uses its largest machine."""
    kind = np.full(len(network.bus), PQ)
    kind[network.gen_bus] = network.bus[network.gen_bus, BUS_TYPE]
    for island in np.setdiff1d(network.island, network.island[kind == REF]):
        there = np.flatnonzero((network.island[network.gen_bus] == island) & network.synchronous)
        largest = there[np.lexsort((network.gen[there, PG], network.gen[there, PMAX]))[-1]]
        kind[network.gen_bus[largest]] = REF
    return kind


def flow_equations(network: EnergisedNetwork) -> FlowEquations:
    """Return the equations in which generators, and converters that have one, hold a set point."""
    kind, set_point = bus_kinds(network), np.ones(len(network.bus))
    set_point[network.gen_bus] = network.gen[:, VG]
    by_converter = (kind == PQ) & (network.converter_control[:, 2] > 0)
    kind[by_converter], set_point[by_converter] = PV, network.converter_control[by_converter, 2]

    current, impedance = network.dependent_load.T
    stored = network.bus[:, VM]
    constant_load = network.load - current * stored - impedance * stored**2
    power = network.total(schedule(network)) + network.converters - constant_load
    return FlowEquations(network.admittance, kind, set_point, power, current, impedance)


def starting_voltages(
    network: EnergisedNetwork, equations: FlowEquations
) -> Iterator[ComplexArray]:
    """Yield the stored voltages, the DC power flow's, then flat ones."""
    angle = np.radians(network.bus[:, VA])
    yield np.where(network.bus[:, VM] > 0, network.bus[:, VM], 1) * np.exp(1j * angle)

    free, B = equations.kind != REF, network.laplacian
    power = (equations.power - equations.current - equations.impedance).real
    try:
        driving = power + network.shifted_power - B[:, ~free] @ angle[~free]
        angle[free] = splu(B[free][:, free].tocsc()).solve(driving[free])
        yield np.exp(1j * angle)
    except RuntimeError:  # reactances that cancel leave the DC power flow without a solution
        pass
    slack_angle = np.zeros(network.island.max() + 1)
    slack_angle[network.island[~free]] = angle[~free]
    yield np.exp(1j * np.where(free, slack_angle[network.island], angle))


def generator_limits(network: EnergisedNetwork) -> Matrix:
    """Return each generator's least and greatest reactive power, in per unit."""
    limits = network.gen[:, [QMIN, QMAX]] / network.base_mva
    if not limits.any():  # a case that leaves them all at zero states none
        limits[:] = np.nan
    limits[limits[:, 0] > limits[:, 1]] = np.nan
    return np.where(abs(limits) < np.inf, limits, [-np.inf, np.inf])


def within_limits(
    network: EnergisedNetwork, equations: FlowEquations, voltage: ComplexArray
) -> tuple[ComplexArray, Indices] | None:
    """Go from a solution without reactive limits to one with them, if there is one.

    A bus that passes a limit is fixed there, and takes up its set point again once its voltage is
    on the wrong side of it. The slack has no limit. Returns the voltages, and for each bus 1 at
    the upper limit, -1 at the lower one and 0 otherwise.
    """
    low, high = _reactive_room(network)
    side = np.zeros(len(voltage), int)
    for round_ in range(_ROUNDS):
        surplus, holding = equations.surplus(voltage).imag, (equations.kind == PV) & (side == 0)
        new = side.copy()
        new[holding & (surplus > high + _SLACK)] = 1
        new[holding & (surplus < low - _SLACK)] = -1
        if round_ < _ROUNDS_WITH_RELEASE:
            new[(side * (abs(voltage) - equations.set_point) > _SLACK) & (low < high)] = 0
        if (new == side).all():
            return voltage, side
        # Buses that fight each other pass opposite limits, and fixing both kinds at once can
        # leave no solution. Those that absorb too much are then fixed first.
        for attempt in (new, np.where(new > 0, side, new)):
            fixed = np.select([attempt > 0, attempt < 0], [high, low])
            kind = np.where(attempt == 0, equations.kind, PQ)
            solved = replace(equations, kind=kind, power=equations.power + 1j * fixed).solve(
                voltage
            )
            if solved is not None:
                break
        if solved is None or (attempt == side).all():
            return None
        voltage, side = solved, attempt
    return None


def _reactive_room(network: EnergisedNetwork) -> tuple[Vector, Vector]:
    """Return how far each bus's reactive power may fall below and rise above its schedule."""
    own = generator_limits(network) - schedule(network).imag[:, None]
    by_generator = bus_kinds(network) != PQ
    converters = network.converter_control[:, :2] - network.converters.imag[:, None]
    low, high = (np.where(by_generator, network.total(own[:, k]), converters[:, k]) for k in (0, 1))
    return low, high


def net_load(network: EnergisedNetwork) -> Vector:
    """Return the MW that the generators of each island must supply, without the lines' losses."""
    load = (network.load - network.converters).real * network.base_mva + network.bus[:, GS]
    return np.bincount(network.island, load).astype(float)


def dispatched(network: EnergisedNetwork, demand: Vector) -> EnergisedNetwork:
    """Return the network with each island's generation scaled to its demand, in MW.

    Generators rise in proportion to their schedule until they reach their limit. If those with a
    schedule cannot meet the demand, all run at one fraction of their capacity.
    """
    gen = network.gen.copy()
    for island, needed in enumerate(demand):
        there: Mask = network.island[network.gen_bus] == island
        sources = there & (gen[:, PG] >= 0) & ~(gen[:, PMAX] <= 0)
        needed = needed - gen[there & ~sources, PG].sum()
        if sources.any() and needed > 0:
            gen[sources, PG] = _shares(
                gen[sources, PG], np.fmin(gen[sources, PMAX], needed), needed
            )
    return replace(network, gen=gen)


def _shares(scheduled: Vector, capacity: Vector, demand: float) -> Vector:
    if capacity[scheduled > 0].sum() <= demand:
        return capacity * demand / capacity.sum()
    full = np.zeros(len(scheduled), bool)
    while True:
        factor = (demand - capacity[full].sum()) / scheduled[~full].sum()
        beyond = ~full & (factor * scheduled > capacity * (1 + _SLACK))
        if not beyond.any():
            return np.where(full, capacity, factor * scheduled)
        full |= beyond
