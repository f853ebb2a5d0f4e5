"""The linear-quadratic cost of a static gain, and the limits that go with it.

A stack of loops takes one Schur form each, or one batched solve if the plants are small. That gives
the poles, the costs and their gradients, without the eigenvectors that `Loops` always computes.

References
----------
Levine and Athans, *On the determination of the optimal constant output feedback gains for linear
multivariable systems*.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.linalg

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measures.base import Measure, Reading, Slopes
from ctrlrobust.design.measures.channel import Channel, Realization
from ctrlrobust.design.measures.peak import HinfNorm
from ctrlrobust.design.plants import Ports, Stack, Wiring, continuous
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.gramians import cost_matrix
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.spectrum import growth, rounding_margins
from ctrlrobust.linalg.types import EPS, ComplexArray, Indices, Mask, Matrix, Vector, symmetric
from ctrlrobust.models.regions import PoleRegion

# Up to this order, one batched solve in Kronecker form beats a Schur form for each plant.
_KRONECKER_ORDER = 7
_NEGLIGIBLE_COST = 1e-280  # keeps the logarithm of a zero cost finite
_WATCHED_POLES = 8  # of each plant: the worst few pairs are all that one step can move

type Weight = Matrix | Callable[[int], Matrix]
"""One matrix for all the plants, or a function of a plant's label."""


@dataclass(eq=False, kw_only=True)
class LQCost(Measure):
    """``trace(E' P E)``, where P solves the loop's Lyapunov equation with ``Q + F' R F``.

    ``u = -F x`` is the control law, and with ``state_feedback`` F is the gain itself. The poles are
    first moved left by ``shift``, which gives an unstable loop a cost. If the plants are
    ``well_scaled``, or the costs only guide a search, no second Schur form checks the first.
    """

    Q: Weight
    R: Matrix
    E: Weight
    state_feedback: bool = False
    well_scaled: bool = False
    shift: float = 0.0
    name: str = "LQ cost"
    limit: float | None = None

    def weights(self, labels: Indices) -> tuple[Matrix, Matrix]:
        """Return Q and ``E E'`` of some plants: stacked, or once if they share them."""
        Q = np.array([self.Q(i) for i in labels.tolist()]) if callable(self.Q) else self.Q
        if not callable(self.E):
            return Q, self._shared_covariance
        return Q, np.array([E @ E.T for E in map(self.E, labels.tolist())])

    @cached_property
    def _shared_covariance(self) -> Matrix:
        assert not callable(self.E)
        return self.E @ self.E.T

    def score(self, norms: Vector) -> Vector:
        return np.log(norms + _NEGLIGIBLE_COST)

    def read(self, loops: Any, variables: Vector) -> Reading:
        return _CostReading(self, loops)


class _CostReading(Reading):
    def __init__(self, measure: LQCost, loops: "CostLoops") -> None:
        self._loops, self.scores = loops, measure.score(loops.costs)

    def slopes(self, floor: float) -> Slopes:
        gradients = self._loops.derivatives[0].reshape(len(self.scores), -1)
        return Slopes(self.scores, gradients, np.arange(len(gradients)), 0 * self.scores)


@dataclass(eq=False, kw_only=True)
class RegionLimit(Measure):
    """The largest share by which a pole misses the region's decay rate or damping ratio."""

    region: PoleRegion
    name: str = "excess of the poles"
    limit: float | None = 0.0

    def value(self, scores: Vector) -> Vector:
        return scores

    def read(self, loops: Any, variables: Vector) -> Reading:
        return _RegionReading(self.region, loops)


class _RegionReading(Reading):
    def __init__(self, region: PoleRegion, loops: "CostLoops") -> None:
        self._region, self._loops = region, loops
        self.scores = region.violations(loops.eigenvalues).max(axis=(1, 2))

    def slopes(self, floor: float) -> Slopes:
        parts = map(self._of_loop, range(len(self.scores)))
        return Slopes(*map(np.concatenate, zip(*parts, strict=True)))

    def _of_loop(self, i: int) -> Slopes:
        every = self._loops.pole_sensitivities(i)
        poles, driven, measured = (part[every[0].imag >= 0] for part in every)  # one of each pair
        violations = self._region.violations(poles)
        worst = np.argsort(-violations, axis=None, kind="stable")[:_WATCHED_POLES]
        pole, limit = np.unravel_index(worst, violations.shape)
        moves = (driven[pole, :, None] * measured[pole, None, :]).reshape(len(pole), -1)
        slopes = self._region.violation_slopes(poles)[pole, limit, None]
        return Slopes(violations[pole, limit], (slopes * moves).real, 2 * i + limit, poles[pole])


@dataclass(eq=False, kw_only=True)
class StateFeedbackPeak(Measure):
    """The H∞ norm from w, which enters through E, to ``C x + D u``, under state feedback."""

    E: Matrix
    C: Matrix
    D: Matrix
    dt: float
    name: str = "H∞ norm"

    @cached_property
    def _general(self) -> tuple[Ports, HinfNorm]:
        """The plants' ports if their inputs are u and w and their outputs x and z, and the norm."""
        (n, disturbances), (errors, m) = self.E.shape, self.D.shape
        wiring = Wiring.unnamed(m + disturbances, n + errors, self.dt)
        ports = Ports(replace(wiring, controls=[*range(m)], measurements=[*range(n)]), 0)
        rows, columns = (
            ports.outputs(range(n, n + errors)),
            ports.inputs(range(m, m + disturbances)),
        )
        channel = Channel(rows, columns, Realization.static(np.eye(1)))
        return ports, HinfNorm(name=self.name, limit=self.limit, channel=channel, dt=self.dt)

    def read(self, loops: Any, variables: Vector) -> Reading:
        return self.of(loops.stack, loops.K)

    def of(self, stack: Stack, K: Matrix) -> Reading:
        """Measure some plants that a gain makes stable."""
        ports, peak = self._general
        n, m = stack.B.shape[1:]
        M = np.zeros((len(stack), 2 * n + len(self.C), n + m + self.E.shape[1]))
        M[:, :n, : n + m], M[:, :n, n + m :] = stack.systems[:, :n], self.E
        M[:, n : 2 * n, :n], M[:, 2 * n :, : n + m] = np.eye(n), np.hstack([self.C, self.D])
        return peak.read(Loops(Stack(M, n, stack.labels, ports), K), np.zeros(0))


class CostLoops:
    """A stack of plants under ``u = -K y``, or ``u = -K x``.

    Attributes
    ----------
    eigenvalues
        A row for each loop, with the cost's shift taken off.
    costs
        Infinite for a loop that is unstable or not well posed.
    growths
        The largest real part of each loop's poles in the s-plane: negative just if it has a cost.
    """

    def __init__(self, stack: Stack, K: Matrix, cost: LQCost) -> None:
        self.stack, self.K, self.dt, self._R = stack, K, stack.ports.wiring.dt, cost.R
        identity: Matrix = np.eye(stack.states)
        # u = -F x, and a change dK of the gain changes F by `factor @ dK @ measured`.
        self._factor: Matrix = np.eye(len(K))[None]
        self._F: Matrix = K[None]
        self._measured: Matrix = identity[None]
        well_posed = np.ones(len(stack), dtype=bool)
        if not cost.state_feedback:
            self._factor, well_posed = _input_factor(K, stack.D)
            self._F = self._factor @ K @ stack.C
            self._measured = stack.C - stack.D @ self._F
        self._A: Matrix = stack.A - stack.B @ self._F
        self._B = stack.B
        if cost.shift and self.dt:
            decay = math.exp(-cost.shift * self.dt)
            self._A, self._B = decay * self._A, decay * self._B
        elif cost.shift:
            self._A -= cost.shift * identity
        Q, self._W = cost.weights(stack.labels)
        weight = np.broadcast_to(Q + self._F.mT @ cost.R @ self._F, self._A.shape)
        self._equations = (
            _KroneckerEquations(self._A, weight, self.dt > 0)
            if stack.states <= _KRONECKER_ORDER
            else _SchurEquations(self._A, weight, self.dt > 0, cost.well_scaled)
        )
        self.eigenvalues: ComplexArray = self._equations.poles
        terms = self._equations.P * self._W
        costs = terms.sum(axis=(1, 2))
        # Beyond rounding, a negative cost means that the equation was too ill-conditioned to solve.
        usable = well_posed & (costs >= -np.sqrt(EPS) * np.abs(terms).sum(axis=(1, 2)))
        self.costs: Vector = np.where(usable, np.maximum(costs, 0.0), np.inf)
        growths = continuous(self.eigenvalues, self.dt).real.max(axis=1)
        self.growths: Vector = np.where(usable, growths, np.maximum(growths, 0.0))

    @cached_property
    def derivatives(self) -> tuple[Matrix, Matrix, Matrix]:
        """Each log cost's gradient in K, and its Gauss-Newton Hessian ``dK -> left @ dK @ right``.

        For state feedback the cost's gradient is ``2 (R K - B' P) X``, with X the covariance.
        """
        costs = self.costs[:, None, None] + _NEGLIGIBLE_COST
        spread = self._equations.covariances(self._W) @ self._measured.mT / costs
        pull = self._B.mT @ self._equations.P
        residual = self._R @ self._F - (pull @ self._A if self.dt else pull)
        effort = self._R + (pull @ self._B if self.dt else 0)
        left = 2 * self._factor.mT @ effort @ self._factor
        left = np.broadcast_to(left, (len(costs), *left.shape[1:]))
        return 2 * self._factor.mT @ residual @ spread, left, self._measured @ spread

    def __getstate__(self) -> dict[str, Any]:
        """Send back from a worker only what a step of the search needs."""
        kept = ["K", "dt", "eigenvalues", "costs", "growths"] + ["derivatives"] * bool(
            self.growths.max() < 0
        )
        return {name: getattr(self, name) for name in kept}

    def pole_sensitivities(self, i: int) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """Return loop i's poles, and a and b such that dK moves pole j by ``a[j] @ dK @ b[j]``."""
        scaling = balance(self._A[i])
        poles, left, right = scipy.linalg.eig(rescale(self._A[i], scaling), left=True)
        overlap = (left.conj() * right).sum(axis=0)
        overlap[np.abs(overlap) < EPS] = EPS  # a defective pole has no derivative
        shared = min(i, len(self._factor) - 1)  # state feedback has one factor for all
        driven = self._B[i] @ self._factor[shared] / scaling[:, None]
        return (
            poles,
            -(left.conj() / overlap).T @ driven,
            (self._measured[shared] * scaling @ right).T,
        )


def _input_factor(K: Matrix, D: Matrix) -> tuple[Matrix, Mask]:
    """Return ``(I + K D)⁻¹`` for each D, which resolves ``u = -K y``, and whether it exists."""
    identity = np.eye(len(K))
    direct = K @ D
    if not direct.any():
        return identity + direct, np.ones(len(D), dtype=bool)
    well_posed = np.abs(1 + np.linalg.eigvals(direct)).min(axis=1) > np.sqrt(EPS)
    return np.linalg.inv(identity + direct * well_posed[:, None, None]), well_posed


def _plain_cost_matrix(A: Matrix, Q: Matrix, discrete: bool) -> tuple[Matrix | None, Lyapunov]:
    form = Lyapunov(A, discrete)
    return form.observability(Q) if form.unstable_eigenvalue is None else None, form


class _SchurEquations:
    """The poles of a stack of matrices, and P for each weight Q. Unstable ones get NaN."""

    def __init__(self, A: Matrix, Q: Matrix, discrete: bool, well_scaled: bool = False) -> None:
        solve = _plain_cost_matrix if well_scaled else cost_matrix
        self._solved = [solve(*pair, discrete) for pair in zip(A, Q, strict=True)]
        self._missing = np.full(A.shape[1:], np.nan)
        self.poles = np.array([form.eigenvalues for _, form in self._solved])
        self.P = np.array([self._missing if P is None else P for P, _ in self._solved])

    def covariances(self, W: Matrix) -> Matrix:
        each = zip(self._solved, np.broadcast_to(W, self.P.shape), strict=True)
        return np.array(
            [self._missing if P is None else form.controllability(W) for (P, form), W in each]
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
