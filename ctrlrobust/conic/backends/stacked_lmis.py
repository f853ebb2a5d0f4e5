"""Many small LMIs, by an interior-point method that works on all of them at once.

A general solver visits the LMIs one by one, and with matrices of a few rows that overhead is nearly
all its time. Here they form one stack, so an iteration is a fixed number of array operations. The
method is the usual infeasible primal-dual one: the HKM direction (Helmberg, Rendl, Vanderbei and
Wolkowicz; Kojima, Shindoh and Hara; Monteiro) with Mehrotra's predictor and corrector.

It proves neither infeasibility nor unboundedness. It gives up early instead, and leaves such
programs, and badly conditioned ones, to CVXOPT.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ctrlrobust.conic.solution import Solution
from ctrlrobust.linalg.types import Matrix, Vector

_MOST_ITERATIONS = 30  # a well-scaled program takes 10 to 20
_RIDGE = 1e-13  # a few hundred roundings
_DIVERGED = 1e6  # growth of the duality gap; iterates run away when there is no optimum
# The share of the way to the boundary that a step goes. Short steps signal poor centring, and
# stop further from it.
_CAUTIOUS_STEP, _BOLD_STEP = 0.9, 0.99


def solve_stacked_lmis(
    c: Vector, lmis: Sequence[tuple[Matrix, Matrix]], *, tolerance: float = 1e-8
) -> Solution:
    """Minimise ``c @ x`` subject to ``F0 + Σ x[j] F[j] ⪯ 0`` for each ``(F0, F)`` of ``lmis``.

    The data and the solution should be of order one. The status is "optimal" or "unknown".
    """
    for iteration, point in enumerate(central_path(c, lmis)):
        value = float(c @ point.x)
        if max(point.gap / max(abs(value), 1), point.infeasibility) <= tolerance:
            return Solution(
                "optimal",
                point.x,
                value=value,
                bound=point.bound,
                semidefinite_duals=tuple(
                    Z[: len(F0), : len(F0)] for Z, (F0, _) in zip(point.duals, lmis, strict=True)
                ),
                reason=f"converged in {iteration} iterations",
            )
    return Solution("unknown", reason="the iteration on the stacked LMIs did not converge")


class PathPoint(NamedTuple):
    """A point on the way, with the dual's value and the larger of the two infeasibilities."""

    x: Vector
    duals: Matrix
    bound: float
    gap: float
    infeasibility: float


def central_path(c: Vector, lmis: Sequence[tuple[Matrix, Matrix]]) -> Iterator[PathPoint]:
    """Yield the iterates of `solve_stacked_lmis`, for a caller that knows when it has enough."""
    program = _Stack.of(c, lmis)
    count, order, _ = program.H.shape
    identities = np.tile(np.eye(order), (count, 1, 1))
    point = _Point(np.zeros(len(c)), identities, identities)
    first_gap = point.gap
    for _ in range(_MOST_ITERATIONS):
        bound = -float(np.vdot(program.H, point.Z))
        yield PathPoint(point.x, point.Z, bound, point.gap, program.infeasibility(point))
        try:
            point = _predict_and_correct(program, point)
        except np.linalg.LinAlgError:
            return
        if not point.gap < _DIVERGED * first_gap:
            return


class _Point(NamedTuple):
    """The variables x, the stack of slacks S and that of multipliers Z; or a step in them."""

    x: Vector
    S: Matrix
    Z: Matrix

    @property
    def gap(self) -> float:
        return float(np.vdot(self.S, self.Z))

    def moved(self, step: "_Point", primal: float, dual: float) -> "_Point":
        return _Point(self.x + primal * step.x, self.S + primal * step.S, self.Z + dual * step.Z)


@dataclass(frozen=True, eq=False)
class _Stack:
    """Minimise ``c @ x`` with each ``H[i] - Σ x[j] G[j, i]`` positive semidefinite."""

    c: Vector
    H: Matrix
    G: Matrix

    @classmethod
    def of(cls, c: Vector, lmis: Sequence[tuple[Matrix, Matrix]]) -> "_Stack":
        """Bring the LMIs to one order, by an identity that does not depend on x."""
        order = max(len(F0) for F0, _ in lmis)
        H = np.tile(np.eye(order), (len(lmis), 1, 1))
        G = np.zeros((len(c), *H.shape))
        for i, (F0, F) in enumerate(lmis):
            own = slice(len(F0))
            H[i, own, own] = -F0
            G[:, i, own, own] = F
        return cls(c, (H + H.mT) / 2, (G + G.mT) / 2)

    def apply(self, x: Vector) -> Matrix:
        return (x @ self.G.reshape(len(x), -1)).reshape(self.H.shape)

    def adjoint(self, Z: Matrix) -> Vector:
        return self.G.reshape(len(self.c), -1) @ Z.ravel()

    def between(self, left: Matrix, right: Matrix) -> Matrix:
        """Return for each variable j a row with the entries of all ``left[i] G[j, i] right[i]``."""
        count, order, _ = left.shape
        products = (left @ self._side_by_side).reshape(count, -1, order) @ right
        return products.reshape(count * order, -1, order).swapaxes(0, 1).reshape(len(self.c), -1)

    @cached_property
    def _side_by_side(self) -> Matrix:
        """Each LMI's matrices in one row, since a few wide products cost less than many small."""
        return self.G.transpose(1, 2, 0, 3).reshape(*self.H.shape[:2], -1)

    def residual(self, point: _Point) -> Matrix:
        return self.H - self.apply(point.x) - point.S

    def infeasibility(self, point: _Point) -> float:
        dual = np.abs(self.adjoint(point.Z) + self.c).max()
        return float(max(dual, np.abs(self.residual(point)).max()))


class _NewtonSystem:
    """The optimality conditions, linearised at a point, with the steps in S and Z eliminated."""

    def __init__(self, program: _Stack, point: _Point) -> None:
        self._program = program
        self._Z = point.Z
        self._residual = program.residual(point)
        count = len(point.S)
        roots = np.linalg.cholesky(np.concatenate([point.S, point.Z]))
        self._inverse_roots = np.linalg.inv(roots)
        whitening = self._inverse_roots[:count]
        self._transposed = self._inverse_roots.mT.copy()  # contiguous stacks multiply faster
        self._inverse_S = self._transposed[:count] @ whitening
        # The Schur complement, tr(G[i] Z G[j] S⁻¹), as a Gram matrix so that it stays definite.
        scaled = program.between(whitening, roots[count:])
        schur = scaled @ scaled.T
        try:
            self._schur = np.linalg.cholesky(schur).T
        except np.linalg.LinAlgError:  # near an optimum that is not unique
            self._schur = np.linalg.cholesky(schur + _RIDGE * np.diag(np.diag(schur))).T

    def step(self, target: Matrix | float) -> _Point:
        """Return the step that removes both infeasibilities, and brings ``Z S`` to ``target``."""
        program = self._program
        pull = program.adjoint((target - self._Z @ self._residual) @ self._inverse_S)
        dx = -lapack.dpotrs(self._schur, program.c + pull)[0]
        dS = self._residual - program.apply(dx)
        next_Z = (target - self._Z @ dS) @ self._inverse_S
        return _Point(dx, dS, (next_Z + next_Z.mT) / 2 - self._Z)

    def lengths(self, step: _Point, share: float) -> tuple[float, float]:
        """Return the primal and dual lengths, up to 1, that go ``share`` of the way to the edge."""
        relative = self._inverse_roots @ np.concatenate([step.S, step.Z]) @ self._transposed
        shrinkage = -np.linalg.eigvalsh(relative).reshape(2, -1).min(axis=1)
        primal, dual = share / np.maximum(shrinkage, share)
        return primal, dual


def _predict_and_correct(program: _Stack, point: _Point) -> _Point:
    count, order, _ = point.S.shape
    system = _NewtonSystem(program, point)
    predictor = system.step(0.0)
    lengths = system.lengths(predictor, 1.0)
    centring = min(point.moved(predictor, *lengths).gap / point.gap, 1) ** 3  # Mehrotra's rule
    barrier = centring * point.gap / (count * order)
    corrector = system.step(barrier * np.eye(order) - predictor.Z @ predictor.S)
    share = _CAUTIOUS_STEP + (_BOLD_STEP - _CAUTIOUS_STEP) * min(lengths)
    return point.moved(corrector, *system.lengths(corrector, share))
