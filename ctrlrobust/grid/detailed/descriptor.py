"""The sparse linearised equations of a detailed model, and their reduction to a state space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import SuperLU, splu

from ctrlrobust.grid.classical.rotors import unit_labels
from ctrlrobust.grid.detailed.assembly import (
    NotInitialised,
    addresses,
    assemble,
    initialise,
    silence,
)
from ctrlrobust.grid.detailed.devices import WiredGrid, device_name
from ctrlrobust.grid.detailed.unit import FREQUENCY_FILTER
from ctrlrobust.grid.linear import LinearGrid
from ctrlrobust.grid.machines import Machines
from ctrlrobust.grid.network import EnergisedNetwork
from ctrlrobust.linalg.types import Indices, Mask, Matrix, Vector

_BATCH = 64  # right-hand sides solved at once, which bounds the memory


@dataclass(frozen=True, eq=False)
class Descriptor:
    """``diag(E) z' = J z + injections``, in which a variable with ``E = 0`` is algebraic.

    Power injected at a bus enters the equation of its angle with the factor -1.
    """

    J: sparse.csr_matrix
    E: Vector
    names: np.ndarray  # of the variables; empty for the algebraic ones
    buses: Indices  # the variable of each bus's angle, in the network's order
    angles: Indices  # of each swinging machine's rotor angle
    speeds: Indices  # and of its speed

    @classmethod
    def of(cls, wiring: WiredGrid, machines: Machines) -> Descriptor:
        """Linearise a grid's block diagrams, given the machines that swing."""
        name = wiring.state.network.name
        with silence():
            system = assemble(wiring.state, wiring.diagrams)
            initialise(system, name)
        dae = system.dae
        J = sparse.bmat([[_sparse(dae.fx), _sparse(dae.fy)], [_sparse(dae.gx), _sparse(dae.gy)]])
        J = J.tocsr()
        J.eliminate_zeros()
        if not np.isfinite(J.data).all():
            raise NotInitialised(f"ANDES's Jacobian of {name} is not finite.")

        names = np.full(dae.n + dae.m, "", dtype=object)
        for d in wiring.diagrams:
            for x in (each.variable for each in d.equations if each.T):
                names[addresses(system, [d.name], x.name)] = f"{d.model}_{x.name}_{d.label}"
        rotors = [device_name("machine", row) for row in machines.row]
        angles, speeds = (addresses(system, rotors, kind) for kind in ("angle", "speed"))
        for kind, states in ("angle", angles), ("speed", speeds):
            names[states] = [f"{kind}_{label}" for label in unit_labels(machines.bus)]
        buses = dae.n + system.Bus.a.a
        whole = cls(J, np.r_[dae.Tf, np.zeros(dae.m)], names, buses, angles, speeds)
        # What the grid cannot move stays at rest, as an integrator does behind a dead band.
        return whole._keep(_reached(J.T, np.r_[buses, dae.n + system.Bus.v.a, angles, speeds]))

    @property
    def states(self) -> Indices:
        """The variables that have a derivative."""
        return np.flatnonzero(self.E)

    def observable(self) -> "Descriptor":
        """Drop the variables on which neither the network nor a rotor depends."""
        return self._keep(_reached(self.J, np.r_[self.buses, self.angles, self.speeds]))

    def linear(
        self, network: EnergisedNetwork, terminals: Indices, islands: Indices, references: Indices
    ) -> LinearGrid:
        """Eliminate the algebraic variables and the free rotation.

        ``terminals`` are positions in the network. ``islands`` holds each machine's, and
        ``references``, for each island, the machine whose rotor angle is its reference, or -1 if it
        has an infinite bus.
        """
        A, B, C, D = self._eliminated(network, terminals)
        states = self.states
        free = np.flatnonzero(references >= 0)
        dropped = np.searchsorted(states, self.angles[references[free]])
        kept = np.setdiff1d(np.arange(len(states)), dropped)
        rotation = np.zeros((len(references), len(kept)))
        rotation[free] = A[np.ix_(dropped, kept)]
        A = A[np.ix_(kept, kept)]
        for island in free:
            turning = self._rotation(network.island == island, islands == island)[states[kept]]
            rows = np.flatnonzero(turning)
            A[rows] -= np.outer(turning[rows], rotation[island])
        return LinearGrid(
            A,
            B[kept],
            C[:, kept],
            D,
            rotation,
            network.numbers[terminals],
            network.island[terminals],
            np.searchsorted(states[kept], self.speeds),
            tuple(self.names[states[kept]]),
            network.base_mva,
        )

    def direct(self, network: EnergisedNetwork, terminals: Indices) -> Matrix:
        """Return the step in the terminals' angles for a unit of power injected at each."""
        algebraic = np.flatnonzero(self.E == 0)
        rows = np.searchsorted(algebraic, self.buses[terminals])
        unit = sparse.identity(len(algebraic), format="csc")[:, rows]
        return _solved(self._algebraic_factors(network), unit, unit.T)

    def _eliminated(
        self, network: EnergisedNetwork, terminals: Indices
    ) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        states, algebraic = self.states, np.flatnonzero(self.E == 0)
        order = len(states)
        rows = np.searchsorted(algebraic, self.buses[terminals])
        unit = sparse.identity(len(algebraic), format="csc")[:, rows]
        driving = sparse.hstack([-self.J[algebraic][:, states], unit])
        driven = sparse.vstack([self.J[states][:, algebraic], unit.T])
        whole = _solved(self._algebraic_factors(network), driving, driven)
        own = self.J[states][:, states].tocoo()
        whole[own.row, own.col] += own.data
        whole[:order] /= self.E[states, None]
        top, bottom = whole[:order], whole[order:]
        return top[:, :order], top[:, order:], bottom[:, :order], bottom[:, order:].copy()

    def _algebraic_factors(self, network: EnergisedNetwork) -> SuperLU:
        algebraic = np.flatnonzero(self.E == 0)
        try:
            return splu(self.J[algebraic][:, algebraic].tocsc())
        except RuntimeError as error:
            raise NotInitialised(
                f"The algebraic equations of {network.name} are singular at this operating point. "
                "Check the .dyr file for time constants and gains that are zero."
            ) from error

    def _rotation(self, bus_turns: Mask, rotor_turns: Mask) -> Vector:
        """Return how far each variable moves when an island turns by one radian.

        The rotor angles all turn with it, and so do the filters that follow a bus angle.
        """
        motion = np.zeros(len(self.E))
        motion[self.buses], motion[self.angles] = bus_turns, rotor_turns
        if (filters := np.flatnonzero([FREQUENCY_FILTER in name for name in self.names])).size:
            rows = self.J[filters]
            motion[filters] = splu(rows[:, filters].tocsc()).solve(-rows @ motion)
        return motion

    def _keep(self, kept: Mask) -> "Descriptor":
        position = np.cumsum(kept) - 1
        return Descriptor(
            self.J[kept][:, kept],
            self.E[kept],
            self.names[kept],
            position[self.buses],
            position[self.angles],
            position[self.speeds],
        )


def _reached(graph: sparse.spmatrix, starts: Indices) -> Mask:
    """Mark what can be reached from some rows, by steps from a row to its nonzero columns."""
    size = graph.shape[0]
    root = sparse.csr_matrix((np.ones(len(starts)), (0 * starts, starts)), shape=(1, size))
    rooted = sparse.hstack([sparse.vstack([graph, root]), sparse.csr_matrix((size + 1, 1))])
    reached = breadth_first_order(rooted.tocsr(), size, return_predecessors=False)
    return np.isin(np.arange(size), reached)


def _sparse(matrix: Any) -> sparse.coo_matrix:
    """Convert a KVXOPT matrix."""
    values, rows, columns = (np.array(part).ravel() for part in (matrix.V, matrix.I, matrix.J))
    return sparse.coo_matrix((values, (rows.astype(int), columns.astype(int))), shape=matrix.size)


def _solved(factors: SuperLU, right: sparse.spmatrix, left: sparse.spmatrix) -> Matrix:
    """Return ``left @ inv(factors) @ right``."""
    right, left = right.tocsc(), left.tocsr()
    product = np.empty((left.shape[0], right.shape[1]))
    for first in range(0, right.shape[1], _BATCH):
        batch = slice(first, first + _BATCH)
        product[:, batch] = left @ factors.solve(right[:, batch].toarray())
    return product
