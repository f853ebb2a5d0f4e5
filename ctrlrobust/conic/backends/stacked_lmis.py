"""Many small LMIs, by an interior-point method that works on all of them at once.

A general solver visits the LMIs one by one, and with matrices of a few rows that overhead is nearly
all its time. Here they form one stack, so an iteration is a fixed number of array operations. The
method is the usual infeasible primal-dual one: the HKM direction (Helmberg, Rendl, Vanderbei and
Wolkowicz; Kojima, Shindoh and Hara; Monteiro) with Mehrotra's predictor and corrector.

It proves neither infeasibility nor unboundedness. It gives up early instead, and leaves such
programs, and badly conditioned ones, to CVXOPT.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ctrlrobust.conic.solution import Solution
from ctrlrobust.linalg.types import Matrix, Vector

type Stack = NDArray[Any]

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
    for iteration, point in enumerate(central_path(c, [stacked(lmis)])):
        value = float(c @ point.x)
        if max(point.gap / max(abs(value), 1), point.infeasibility) <= tolerance:
            return Solution(
                "optimal",
                point.x,
                value=value,
                bound=point.bound,
                semidefinite_duals=tuple(
                    Z[: len(F0), : len(F0)] for Z, (F0, _) in zip(point.duals[0], lmis, strict=True)
                ),
                reason=f"converged in {iteration} iterations",
            )
    return Solution("unknown", reason="the iteration on the stacked LMIs did not converge")


class LMIStack:
    """LMIs of one order, real or complex: each ``H[i] - Σ x[j] G[j, i]`` is to be semidefinite."""

    def __init__(self, H: Stack, G: Stack) -> None:
        self.H, self.G = (H + _adjoint(H)) / 2, np.ascontiguousarray(G + _adjoint(G)) / 2
        self._rows = _real(self.G.reshape(len(G), -1))
        # Each LMI's matrices in one row, since a few wide products cost less than many small.
        self._side_by_side = self.G.transpose(1, 2, 0, 3).reshape(*H.shape[:2], -1)

    def apply(self, x: Vector) -> Stack:
        """Return ``Σ x[j] G[j]``."""
        return (x @ self._rows).view(self.G.dtype).reshape(self.H.shape)

    def adjoint(self, Z: Stack) -> Vector:
        """Return the inner product of each ``G[j]`` with Z."""
        return np.asarray(self._rows @ _real(Z.ravel()))

    def between(self, left: Stack, right: Stack) -> Matrix:
        """Return for each variable j a row with the entries of all ``left[i] G[j, i] right[i]``."""
        count, order, _ = left.shape
        if order == 1:
            return _real(self.G[..., 0, 0] * (left * right).ravel())
        products = (left @ self._side_by_side).reshape(count, -1, order) @ right
        return _real(
            products.reshape(count * order, -1, order).swapaxes(0, 1).reshape(len(self.G), -1)
        )


def stacked(lmis: Sequence[tuple[Matrix, Matrix]]) -> LMIStack:
    """Bring real LMIs to one order, by an identity that does not depend on x."""
    order = max(len(F0) for F0, _ in lmis)
    H = np.tile(np.eye(order), (len(lmis), 1, 1))
    G = np.zeros((len(lmis[0][1]), *H.shape))
    for i, (F0, F) in enumerate(lmis):
        own = slice(len(F0))
        H[i, own, own] = -F0
        G[:, i, own, own] = F
    return LMIStack(H, G)


class PathPoint(NamedTuple):
    """A point on the way, with the dual's value and the larger of the two infeasibilities."""

    x: Vector
    duals: list[Stack]
    bound: float
    gap: float
    infeasibility: float


def central_path(c: Vector, stacks: Sequence[LMIStack]) -> Iterator[PathPoint]:
    """Yield the iterates that minimise ``c @ x``, for a caller that knows when it has enough."""
    identities = [np.broadcast_to(np.eye(s.H.shape[1], dtype=s.G.dtype), s.H.shape) for s in stacks]
    point = _Point(np.zeros(len(c)), identities, identities)
    first_gap = point.gap
    for _ in range(_MOST_ITERATIONS):
        parts = [*zip(stacks, point.S, point.Z, strict=True)]
        residuals = [stack.H - stack.apply(point.x) - S for stack, S, _ in parts]
        dual = c + sum(stack.adjoint(Z) for stack, _, Z in parts)
        bound = -sum(float(np.vdot(stack.H, Z).real) for stack, _, Z in parts)
        infeasibility = max(float(np.abs(each).max()) for each in (dual, *residuals))
        yield PathPoint(point.x, point.Z, bound, point.gap, infeasibility)
        try:
            point = _predict_and_correct(_NewtonSystem(c, stacks, point, residuals), point)
        except np.linalg.LinAlgError:
            return
        if not point.gap < _DIVERGED * first_gap:
            return


class _Point(NamedTuple):
    """The variables x, the stacks of slacks S and those of multipliers Z; or a step in them."""

    x: Vector
    S: list[Stack]
    Z: list[Stack]

    @property
    def gap(self) -> float:
        return sum(float(np.vdot(S, Z).real) for S, Z in zip(self.S, self.Z, strict=True))

    def moved(self, step: "_Point", primal: float, dual: float) -> "_Point":
        return _Point(
            self.x + primal * step.x,
            [S + primal * dS for S, dS in zip(self.S, step.S, strict=True)],
            [Z + dual * dZ for Z, dZ in zip(self.Z, step.Z, strict=True)],
        )


class _NewtonSystem:
    """The optimality conditions, linearised at a point, with the steps in S and Z eliminated."""

    def __init__(
        self, c: Vector, stacks: Sequence[LMIStack], point: _Point, residuals: list[Stack]
    ) -> None:
        self._c = c
        self._parts, self._inverse_roots = [], []
        schur = np.zeros((len(c), len(c)))
        for stack, S, Z, residual in zip(stacks, point.S, point.Z, residuals, strict=True):
            roots = np.linalg.cholesky(np.concatenate([S, Z]))
            inverse = np.linalg.inv(roots)
            adjoint = _adjoint(inverse).copy()  # contiguous stacks multiply faster
            self._inverse_roots.append((inverse, adjoint))
            self._parts.append((stack, Z, residual, adjoint[: len(S)] @ inverse[: len(S)]))
            # The Schur complement, tr(G[i] Z G[j] S⁻¹), as a Gram matrix so that it stays definite.
            scaled = stack.between(inverse[: len(S)], roots[len(S) :])
            schur += scaled @ scaled.T
        try:
            self._schur = np.linalg.cholesky(schur).T
        except np.linalg.LinAlgError:  # near an optimum that is not unique
            self._schur = np.linalg.cholesky(schur + _RIDGE * np.diag(np.diag(schur))).T

    def step(self, targets: Sequence[Stack | float]) -> _Point:
        """Return the step that removes both infeasibilities, and brings ``Z S`` to ``targets``."""
        parts = [*zip(self._parts, targets, strict=True)]
        pull = sum(
            stack.adjoint((target - Z @ residual) @ inverse_S)
            for (stack, Z, residual, inverse_S), target in parts
        )
        step = _Point(-lapack.dpotrs(self._schur, self._c + pull)[0], [], [])
        for (stack, Z, residual, inverse_S), target in parts:
            step.S.append(residual - stack.apply(step.x))
            next_Z = (target - Z @ step.S[-1]) @ inverse_S
            step.Z.append((next_Z + _adjoint(next_Z)) / 2 - Z)
        return step

    def lengths(self, step: _Point, share: float) -> tuple[float, float]:
        """Return the primal and dual lengths, up to 1, that go ``share`` of the way to the edge."""
        shrinkage = np.full(2, share)
        for (inverse, adjoint), dS, dZ in zip(self._inverse_roots, step.S, step.Z, strict=True):
            relative = np.linalg.eigvalsh(inverse @ np.concatenate([dS, dZ]) @ adjoint)
            shrinkage = np.maximum(shrinkage, -relative.reshape(2, -1).min(axis=1))
        primal, dual = share / shrinkage
        return primal, dual


def _predict_and_correct(system: _NewtonSystem, point: _Point) -> _Point:
    predictor = system.step([0.0] * len(point.S))
    lengths = system.lengths(predictor, 1.0)
    centring = min(point.moved(predictor, *lengths).gap / point.gap, 1) ** 3  # Mehrotra's rule
    barrier = centring * point.gap / sum(S.shape[0] * S.shape[1] for S in point.S)
    changes = zip(predictor.S, predictor.Z, strict=True)
    corrector = system.step([barrier * np.eye(dS.shape[1]) - dZ @ dS for dS, dZ in changes])
    share = _CAUTIOUS_STEP + (_BOLD_STEP - _CAUTIOUS_STEP) * min(lengths)
    return point.moved(corrector, *system.lengths(corrector, share))


def _adjoint(stack: Stack) -> Stack:
    return stack.conj().mT if np.iscomplexobj(stack) else stack.mT


def _real(array: Stack) -> Matrix:
    """Return the real and imaginary parts side by side, along the last axis."""
    return np.ascontiguousarray(array).view(float)
