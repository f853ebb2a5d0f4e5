"""The costs, poles and gradients of a stack of plants under one gain."""

from functools import cache, cached_property

import numpy as np
import scipy.linalg

from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.gramians import cost_matrix
from ctrlrobust.linalg.spectrum import growth, rounding_margins
from ctrlrobust.linalg.types import EPS, ComplexArray, Indices, Mask, Matrix, Vector, symmetric
from ctrlrobust.scenario.feedback.batch import PlantBatch
from ctrlrobust.scenario.feedback.specification import Specification

# Up to this order, one batched solve in Kronecker form beats a Schur form for each plant.
_KRONECKER_ORDER = 7


class _SchurEquations:
    """The poles of a stack of matrices, and P for each weight Q. Unstable ones get NaN."""

    def __init__(self, A: Matrix, Q: Matrix, discrete: bool) -> None:
        self._solved = [cost_matrix(*pair, discrete) for pair in zip(A, Q, strict=True)]
        self._missing = np.full(A.shape[1:], np.nan)
        self.poles = np.array([form.eigenvalues for _, form in self._solved])
        self.P = np.array([self._missing if P is None else P for P, _ in self._solved])

    def covariances(self, W: Matrix) -> Matrix:
        return np.array(
            [self._missing if P is None else form.controllability(W) for P, form in self._solved]
        )


class _KroneckerEquations:
    """The same for small matrices, as one batch of linear systems in the entries of P."""

    def __init__(self, A: Matrix, Q: Matrix, discrete: bool) -> None:
        self._A, self._Q, self._discrete = A, Q, discrete
        scaling = balance(np.abs(A).mean(axis=0))
        self._units = np.outer(scaling, scaling)
        balanced = rescale(A, scaling)
        self.poles = np.linalg.eigvals(balanced).astype(complex)
        margins = rounding_margins(balanced, discrete)
        self._stable = growth(self.poles, discrete).max(axis=1) < -margins
        self._balanced = balanced[self._stable]
        try:
            self.P = self._solve(self._balanced.mT, Q, self._units)
        except np.linalg.LinAlgError:
            self.P = _SchurEquations(A, Q, discrete).P

    def covariances(self, W: Matrix) -> Matrix:
        try:
            return self._solve(self._balanced, np.broadcast_to(W, self._A.shape), 1 / self._units)
        except np.linalg.LinAlgError:
            return _SchurEquations(self._A, self._Q, self._discrete).covariances(W)

    def _solve(self, S: Matrix, Q: Matrix, units: Matrix) -> Matrix:
        """Solve ``S X + X S' + Q = 0``, or ``S X S' - X + Q = 0``, for the upper triangle of X."""
        rows, columns, places, sums = _upper_triangle(len(units))
        if self._discrete:
            operator = np.eye(len(rows)) - _paired(S, S, rows, columns)
        else:
            operator = -(S.reshape(-1, units.size) @ sums).reshape(-1, len(rows), len(rows))
        known = symmetric(Q[self._stable] * units)[:, rows, columns, None]
        solution = np.full(Q.shape, np.nan)
        solution[self._stable] = np.linalg.solve(operator, known)[:, places, 0] / units
        return solution


@cache
def _upper_triangle(n: int) -> tuple[Indices, Indices, Indices, Matrix]:
    """Return its rows, its columns, each entry's place in it, and a map from S to an operator.

    That operator takes X to ``S X + X S'``.
    """
    rows, columns = np.triu_indices(n)
    places = np.zeros((n, n), dtype=int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    basis, identity = np.eye(n * n).reshape(-1, n, n), np.eye(n)[None]
    sums = _paired(basis, identity, rows, columns) + _paired(identity, basis, rows, columns)
    return rows, columns, places, sums.reshape(n * n, -1)


def _paired(left: Matrix, right: Matrix, rows: Indices, columns: Indices) -> Matrix:
    """Return the maps from the upper triangle of a symmetric X to that of ``left X right'``."""
    left, right = left[:, rows], right[:, columns]
    mirrored = left[..., columns] * right[..., rows] * (rows != columns)
    return np.asarray(left[..., rows] * right[..., columns] + mirrored)


def input_factor(K: Matrix, D: Matrix) -> tuple[Matrix, Mask]:
    """Return ``(I + K D)⁻¹`` for each D, which resolves ``u = -K y``, and whether it exists."""
    identity = np.eye(len(K))
    direct = K @ D
    if not direct.any():
        return identity + direct, np.ones(len(D), dtype=bool)
    well_posed = np.abs(1 + np.linalg.eigvals(direct)).min(axis=1) > np.sqrt(EPS)
    return np.linalg.inv(identity + direct * well_posed[:, None, None]), well_posed


class ClosedLoops:
    """The closed loops of some plants. A ``shift`` is how far their poles may be unstable.

    Attributes
    ----------
    poles
        One row for each plant, with the shift taken off.
    costs
        ``trace(P W)``; infinite for a loop that is unstable or not well posed.
    """

    def __init__(
        self, plants: PlantBatch, K: Matrix, spec: Specification, shift: float = 0.0
    ) -> None:
        self._goal = spec
        identity: Matrix = np.eye(spec.shape.states)
        # u = -F x, and a change dK of the gain changes F by `factor @ dK @ measured`.
        factor: Matrix
        self._F: Matrix
        self._measured: Matrix
        if spec.output_feedback:
            factor, well_posed = input_factor(K, plants.D)
            self._F = factor @ K @ plants.C
            self._measured = plants.C - plants.D @ self._F
        else:
            factor = np.eye(len(K))[None]
            well_posed = np.ones(len(plants), dtype=bool)
            self._F, self._measured = K[None], identity[None]
        self._factor, self._A, self._B = factor, plants.A - plants.B @ self._F, plants.B
        if shift and spec.discrete:
            self._A, self._B = self._A / (1 + shift), self._B / (1 + shift)
        elif shift:
            self._A -= shift * identity
        small = spec.shape.states <= _KRONECKER_ORDER
        weight = np.broadcast_to(spec.Q + self._F.mT @ spec.R @ self._F, self._A.shape)
        self._equations = (_KroneckerEquations if small else _SchurEquations)(
            self._A, weight, spec.discrete
        )
        self.poles: ComplexArray = self._equations.poles
        self._P: Matrix = self._equations.P
        costs = (self._P * spec.W).sum(axis=(1, 2))
        # Beyond rounding, a negative cost means that the equation was too ill-conditioned to solve.
        sound = costs >= -np.sqrt(EPS) * np.abs(self._P * spec.W).sum(axis=(1, 2))
        usable = well_posed & sound
        self.costs: Vector = np.where(usable, np.maximum(costs, 0.0), np.inf)

    @cached_property
    def _covariance(self) -> Matrix:
        return self._equations.covariances(self._goal.W)

    def gradients(self) -> Matrix:
        """Return each cost's gradient in K. For state feedback it is ``2 (R K - B' P) X``."""
        pull = self._B.mT @ self._P
        residual = self._goal.R @ self._F - (pull @ self._A if self._goal.discrete else pull)
        return 2 * self._factor.mT @ residual @ self._covariance @ self._measured.mT

    def curvature(self) -> tuple[Matrix, Matrix]:
        """Return the factors of each cost's Gauss-Newton Hessian, ``dK -> left @ dK @ right``."""
        effort = self._goal.R + (self._B.mT @ self._P @ self._B if self._goal.discrete else 0)
        right = self._measured @ self._covariance @ self._measured.mT
        left = 2 * self._factor.mT @ effort @ self._factor
        return np.broadcast_to(left, (len(right), *left.shape[1:])), right

    def pole_sensitivities(self, i: int) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """Return plant i's poles, and a and b such that dK moves pole j by ``a[j] @ dK @ b[j]``."""
        scaling = balance(self._A[i])
        poles, left, right = scipy.linalg.eig(rescale(self._A[i], scaling), left=True)
        overlap = (left.conj() * right).sum(axis=0)
        overlap[np.abs(overlap) < EPS] = EPS  # a defective pole has no derivative
        driven = (self._B @ self._factor)[i] / scaling[:, None]
        measured = self._measured[i if self._goal.output_feedback else 0] * scaling
        return poles, -(left.conj() / overlap).T @ driven, (measured @ right).T
