"""The energised part of a case, numbered from zero, and its admittance matrices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE, PD, QD
from pypower.idx_dcline import c as DC
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG
from pypower.makeYbus import makeYbus
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ctrlrobust.errors import ModelError
from ctrlrobust.grid.case import Case, Converter, machine_data
from ctrlrobust.grid.wording import counted, named
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix, Vector
from ctrlrobust.runtime.storage import StoresFields

#: The reactance, in per unit, that stands for a connection without impedance.
JUMPER = 1e-6


@dataclass(frozen=True, eq=False)
class EnergisedNetwork(StoresFields):
    """The buses that a machine supplies, with the generators and branches in service there.

    The tables have MATPOWER's columns, with bus numbers replaced by positions in ``bus``.
    """

    name: str
    base_mva: float
    numbers: Indices  # the case's number of each bus
    island: Indices  # the island of each bus
    bus: Matrix
    gen: Matrix
    branch: Matrix
    gen_rows: Indices  # the case's row of each generator
    synchronous: Mask  # whether each generator has inertia
    converters: ComplexArray  # the power that DC lines and the like inject at each bus, in per unit
    notes: tuple[str, ...]
    regulation: Matrix | None = None  # see `converter_control`; None if they all keep their power
    voltage_dependence: ComplexArray | None = None  # as in the case

    @property
    def gen_bus(self) -> Indices:
        """The position of each generator's bus."""
        return self.gen[:, GEN_BUS].astype(np.intp)

    @property
    def ends(self) -> Indices:
        """The positions of the two buses of each branch."""
        return self.branch[:, [F_BUS, T_BUS]].astype(np.intp)

    @property
    def load(self) -> ComplexArray:
        """The load at each bus, in per unit."""
        return self.bus[:, [PD, QD]] @ np.array([1, 1j]) / self.base_mva

    @property
    def dependent_load(self) -> ComplexArray:
        """The loads of constant current and of constant impedance at each bus, in per unit."""
        if self.voltage_dependence is None:
            return np.zeros((len(self.bus), 2), complex)
        return self.voltage_dependence / self.base_mva

    @property
    def converter_control(self) -> Matrix:
        """For each bus, its converters' least and greatest Q, and their set point or zero."""
        if self.regulation is None:
            return np.outer(self.converters.imag, [1, 1, 0])
        return self.regulation

    @cached_property
    def admittance(self) -> sparse.csr_matrix:
        """The bus admittance matrix, with losses, charging, shunts, taps and phase shifts."""
        branch = self.branch.copy()
        branch[np.hypot(branch[:, BR_R], branch[:, BR_X]) < JUMPER, BR_X] = JUMPER
        return makeYbus(self.base_mva, self.bus, branch)[0].tocsr()

    @property
    def laplacian(self) -> sparse.csr_matrix:
        """The susceptance matrix of the DC power flow: series reactances and taps alone."""
        return (self._incidence.T @ sparse.diags(self._susceptance) @ self._incidence).tocsr()

    @property
    def shifted_power(self) -> Vector:
        """The injections that stand for the phase shifters in the DC power flow."""
        return self._incidence.T @ (self._susceptance * np.radians(self.branch[:, SHIFT]))

    @property
    def _susceptance(self) -> Vector:
        reactance, tap = self.branch[:, BR_X], self.branch[:, TAP]
        return 1 / (np.where(abs(reactance) < JUMPER, JUMPER, reactance) * np.where(tap, tap, 1))

    @property
    def _incidence(self) -> sparse.csr_matrix:
        identity = sparse.identity(len(self.bus), format="csr")
        return identity[self.ends[:, 0]] - identity[self.ends[:, 1]]

    def under(self, loading: float, outage: int | None) -> "EnergisedNetwork":
        """Return the network with load and generation scaled, and perhaps one branch open."""
        bus, gen = self.bus.copy(), self.gen.copy()
        bus[:, [PD, QD]] *= loading
        gen[:, PG] *= loading
        branch = self.branch if outage is None else np.delete(self.branch, outage, axis=0)
        dependence = None if self.voltage_dependence is None else loading * self.voltage_dependence
        return replace(self, bus=bus, gen=gen, branch=branch, voltage_dependence=dependence)

    def total(self, per_generator: NDArray) -> NDArray:
        """Add up a quantity of the generators at each bus."""
        total = np.zeros(len(self.bus), per_generator.dtype)
        np.add.at(total, self.gen_bus, per_generator)
        return total


def energised_network(case: Case) -> EnergisedNetwork:
    """Drop what is out of service, and every island that no machine supplies."""
    in_service = case.bus[:, BUS_TYPE] != NONE
    ends = case.rows(case.branch[:, [F_BUS, T_BUS]])
    closed = (case.branch[:, BR_STATUS] > 0) & in_service[ends].all(axis=1)
    gen_bus = case.rows(case.gen[:, GEN_BUS])
    running = (case.gen[:, GEN_STATUS] > 0) & in_service[gen_bus]
    synchronous = machine_data(case).H != 0
    if not (running & synchronous).any():
        raise ModelError(f"{case.name} has no machine in service, so it has no swing dynamics.")

    island = islands(len(case.bus), ends[closed])
    live = np.isin(island, island[gen_bus[running & synchronous]])
    position = np.cumsum(live) - 1
    running &= live[gen_bus]
    closed &= live[ends[:, 0]]

    bus, gen, branch = case.bus[live], case.gen[running], case.branch[closed]
    bus[:, BUS_I] = position[live]
    gen[:, GEN_BUS] = position[gen_bus[running]]
    branch[:, [F_BUS, T_BUS]] = position[ends[closed]]
    branch[:, BR_STATUS] = 1

    notes = []
    if (dead := case.bus[in_service & ~live, BUS_I]).size:
        notes.append(f"Left out, because no machine supplies them: {named('bus', dead)}.")
    if jumpers := int(np.sum(np.hypot(branch[:, BR_R], branch[:, BR_X]) < JUMPER)):
        notes.append(
            f"A reactance of {JUMPER:g} pu stands in for {counted(jumpers, 'branch')} "
            "without impedance."
        )
    power, regulation = _converters_by_bus(case, in_service)
    return EnergisedNetwork(
        name=case.name,
        base_mva=case.base_mva,
        numbers=case.bus[live, BUS_I].astype(np.intp),
        island=np.unique(island[live], return_inverse=True)[1],
        bus=bus,
        gen=gen,
        branch=branch,
        gen_rows=np.flatnonzero(running),
        synchronous=synchronous[running],
        converters=power[live],
        notes=tuple(notes),
        regulation=regulation[live],
        voltage_dependence=None
        if case.voltage_dependence is None
        else case.voltage_dependence[live],
    )


def islands(buses: int, ends: Indices) -> Indices:
    """Label each bus with the island that the given branches put it in."""
    graph = sparse.coo_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(buses, buses))
    return connected_components(graph, directed=False)[1]


def _converters_by_bus(case: Case, in_service: Mask) -> tuple[ComplexArray, Matrix]:
    """Add up the converters at each bus, as a network's ``converters`` and ``regulation``."""
    power, regulation = np.zeros(len(case.bus), complex), np.zeros((len(case.bus), 3))
    converters = [*case.converters, *_dc_line_ends(case, in_service)]
    for row, each in zip(case.rows([each.bus for each in converters]), converters, strict=True):
        power[row] += complex(each.P, each.Q) / case.base_mva
        regulation[row, :2] += np.divide(each.limits or each.Q, case.base_mva)
        regulation[row, 2] = each.voltage or regulation[row, 2]
    return power, regulation


def _dc_line_ends(case: Case, in_service: Mask) -> Iterator[Converter]:
    """Yield both ends of each DC line in service.

    An end keeps the reactive power that the table states. Where that is zero and its limits leave
    room, it holds its voltage, as in MATPOWER.
    """
    ends = case.rows(case.dcline[:, [DC["F_BUS"], DC["T_BUS"]]])
    for line in case.dcline[(case.dcline[:, DC["BR_STATUS"]] > 0) & in_service[ends].all(axis=1)]:
        sent = line[DC["PF"]]
        received = sent - line[DC["LOSS0"]] - line[DC["LOSS1"]] * sent
        for end, P in {"F": -sent, "T": received}.items():
            names = (f"{end}_BUS", f"Q{end}", f"V{end}", f"QMIN{end}", f"QMAX{end}")
            bus, Q, voltage, low, high = (line[DC[name]] for name in names)
            if low < high:
                yield Converter(int(bus), P, Q, (low, high), voltage if Q == 0 < voltage else 0.0)
            else:
                yield Converter(int(bus), P, Q)


# The name under which releases pickled this class.
Network = EnergisedNetwork
