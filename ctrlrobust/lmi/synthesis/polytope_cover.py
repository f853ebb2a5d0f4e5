"""One full block that covers a polytope whose vertices differ by matrices of low rank.

Write each vertex's ``[A B]`` as the centre's plus ``L Θ R``. If ``[[Z, (Θ - C)'], [Θ - C, V]]``
is positive semidefinite for each, then ``Θ = C + √V Δ √Z`` with ``‖Δ‖ <= 1``. To first order,
the cost that this block adds to a loop is linear in C, Z and V, so the best cover solves a
semidefinite program of the size of Θ.
"""

from dataclasses import dataclass
from typing import Self

import control
import numpy as np

from ctrlrobust.conic.backends.cvxopt_dense import solve_cone_program
from ctrlrobust.linalg.balancing import balance
from ctrlrobust.linalg.types import Matrix, symmetric
from ctrlrobust.models.blocks import FullBlock
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.systems import with_matrices
from ctrlrobust.models.uncertain import UncertainSystem

LARGEST_RANK = 20
"""Of L and of R. The program then takes a few seconds, and grows with the sixth power of it."""

_ROUNDING = 1e-11  # singular values below this share are those of rounding in the vertices
_FAINT = 1e-6  # of the largest variance: keeps the cover bounded where the loop does not move
_TOLERANCE = 1e-4  # of the program: whatever it returns is scaled until it covers


@dataclass(frozen=True, eq=False)
class PolytopeCover:
    """The factors of a polytope's vertices, with one Θ for each in ``cores``."""

    center: control.StateSpace
    left: Matrix
    cores: Matrix
    right: Matrix

    @classmethod
    def if_of_low_rank(cls, polytope: PolytopicSystem, level: float) -> Self | None:
        """Factor the polytope at a level, in balanced units; None if the rank is too high."""
        center, rng = polytope.nominal, np.random.default_rng(0)
        whole = np.hstack([center.A, center.B])
        changes = level * np.array([np.hstack([v.A, v.B]) - whole for v in polytope.vertices])
        rows = balance(center.A)[:, None]
        sizes = np.abs(changes / rows).max(axis=(0, 1))
        columns = 1 / rows[:, 0]
        largest = (sizes[: len(rows)] / columns).max() or 1.0
        columns = np.append(columns, np.where(sizes > 0, sizes / largest, 1)[len(rows) :])
        changes = changes / rows / columns

        def span(stack: Matrix) -> Matrix:
            mixed = (stack @ rng.standard_normal((*stack.shape[::2], LARGEST_RANK + 4))).sum(axis=0)
            basis, values, _ = np.linalg.svd(mixed, full_matrices=False)
            return basis[:, : max(np.count_nonzero(values > _ROUNDING * values[0]), 1)]

        left, right = span(changes), span(changes.mT)
        if max(left.shape[1], right.shape[1]) > LARGEST_RANK:
            return None
        return cls(center, rows * left, left.T @ changes @ right, right.T * columns)

    def fitted(self, P: Matrix, K: Matrix, gramian: Matrix) -> UncertainSystem:
        """Return the cover that costs least in the loop with this cost matrix, gain and Gramian."""
        center, n = self.center, len(P)
        read = self.right[:, :n] - self.right[:, n:] @ K
        pull = self.left.T @ P @ (center.A - center.B @ K) if center.dt else self.left.T @ P
        # In units in which both signals are white, the cost is the trace of Z and V, and C's term.
        on_read, on_pull = (_root(signal @ gramian @ signal.T) for signal in (read, pull))
        cores = on_pull.T @ self.cores @ on_read
        size = np.abs(cores).max() or 1.0
        correlation = np.linalg.solve(on_pull, pull @ gramian @ np.linalg.solve(on_read, read).T)
        C, V, Z = _least_cover(cores / size, correlation)
        left = self.left @ np.linalg.inv(on_pull.T)
        right = size * np.linalg.solve(on_read, self.right)
        V, Z = _root(V), _root(Z)
        blocks = np.linalg.solve(V, cores / size - C) @ np.linalg.inv(Z.T)
        radius = np.linalg.norm(blocks, 2, axis=(1, 2)).max()
        shift, reads = left @ C @ right, Z.T @ right
        moved = with_matrices(center, A=center.A + shift[:, :n], B=center.B + shift[:, n:])
        block = FullBlock(radius * left @ V, reads[:, :n], right_input=reads[:, n:])
        return UncertainSystem(moved, [block])


def _root(covariance: Matrix) -> Matrix:
    """Return an invertible F with ``F F'`` near a semidefinite matrix."""
    values, vectors = np.linalg.eigh(symmetric(covariance))
    return np.asarray(
        vectors * np.sqrt(np.maximum(values, _FAINT * values[-1] if values[-1] > 0 else 1))
    )


def _least_cover(cores: Matrix, correlation: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Minimise ``trace(V) + trace(Z) + 2 <correlation, C>`` over the covers of some matrices."""
    p, q = correlation.shape
    i, j = np.triu_indices(p + q)
    basis = np.zeros((len(i), p + q, p + q))  # of the matrices [[V, -C], [-C', Z]]
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = 1

    def bordered(core: Matrix) -> Matrix:
        return np.block([[np.zeros((p, p)), core], [core.T, np.zeros((q, q))]])

    solution = solve_cone_program(
        np.tensordot(basis, np.eye(p + q) - bordered(correlation)),
        semidefinite=[(-bordered(core), -basis) for core in cores],
        tolerance=_TOLERANCE,
    )
    M = np.tensordot(solution.x, basis, 1) if solution.found else np.eye(p + q)
    return -M[:p, p:], M[:p, :p], M[p:, p:]
