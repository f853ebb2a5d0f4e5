"""The search for a static gain under a linear-quadratic cost.

It is `Search`, with what this cost offers: the LQR as a start, a Gauss-Newton model of the Hessian,
so that thousands of gains take few steps, and a shift of the poles as the way to stability.

References
----------
Toivonen, *A globally convergent algorithm for the optimal constant output feedback problem*.
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg

from ctrlrobust.design.assessment import Scores
from ctrlrobust.design.forms import FullForm, Slot
from ctrlrobust.design.lq_cost import CostLoops, LQCost, RegionLimit, StateFeedbackPeak
from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.merit import Merit, Point
from ctrlrobust.design.plants import Plants, Stack
from ctrlrobust.design.problem import Problem
from ctrlrobust.design.search import Descent, Search, SearchEffort, Standing
from ctrlrobust.linalg.balancing import balance, power_of_two, rescale
from ctrlrobust.linalg.gramians import Gramians
from ctrlrobust.linalg.riccati import solve_riccati
from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.linalg.types import ComplexArray, Mask, Matrix, Vector, symmetric, unit_diagonal
from ctrlrobust.models.fixed_modes import fixed_mode
from ctrlrobust.models.regions import PoleRegion
from ctrlrobust.optimize.curvature import Curvature, LimitedBfgs
from ctrlrobust.optimize.sqp import minimize_max
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.runtime.parallel import map_chunks

_RIDGE = 1e-9  # on a unit diagonal, so that measurements may be linearly dependent
_SHIFTS = 40  # a safeguard: the way to stability ends when the shift stops shrinking
_BACK_OFFS = (0.5, 0.25)  # factors on the gain that are tried first: it may be the cause
_RANDOM_STARTS = 8  # four to a decade of gain
_GUIDING, _GUARDING = 1e-3, 1e-8  # the weight on every state, to stabilise and under pole limits
_SHARED_OUT = 100  # from this many states on, even the few plants of a step go to the executor


class GainSearch(Search):
    """Finds the gain of ``u = -K y`` with the least worst cost, and the poles in a ``region``.

    ``structure`` marks the free entries of K, and ``bounds`` holds the least and the largest K.
    ``hinf`` is ``(E, C, D, γ)`` for a limit on the norm from E to ``C x + D u``. With ``starts=1``
    the search stays with ``start``; otherwise it tries others for as long as the limits are missed.
    """

    _restarts = _RANDOM_STARTS + 2

    def __init__(
        self,
        plants: Plants,
        cost: LQCost,
        *,
        structure: Mask | None = None,
        bounds: tuple[Matrix, Matrix] | None = None,
        start: Matrix | None = None,
        region: PoleRegion | None = None,
        hinf: tuple[Matrix, Matrix, Matrix, float] | None = None,
        discard: int = 0,
        executor: Executor | None = None,
        rng: np.random.Generator | None = None,
        **effort: Any,
    ) -> None:
        first, dt = plants[[0]].stacked(), plants.ports.wiring.dt
        shape = len(cost.R), first.states if cost.state_feedback else first.C.shape[1]
        self.cost, self.region, self._first = cost, region or PoleRegion(dt=dt), first
        self.structure = np.ones(shape, dtype=bool) if structure is None else structure
        measures: list[Measure] = [cost]
        if self.region.decay or self.region.damping:
            measures.append(RegionLimit(region=self.region))
        if hinf is not None:
            E, C, D, limit = hinf
            measures.append(StateFeedbackPeak(E=E, C=C, D=D, dt=dt, limit=limit))
        self._is_exact = hinf is None
        problem = Problem(self._form(bounds), plants.ports, measures, 1, (1.0, 1.0))
        rng = rng or np.random.default_rng(0)
        super().__init__(problem, plants, SearchEffort(speed_price=0.0, **effort), rng, executor)
        self.discard, self._guesses = discard, self._starts(start, rng)
        self._tactics = self._tactics._replace(patience=0)
        self._working = np.arange(len(plants) * (len(plants) == 1))
        self.regularize(_GUARDING * (len(measures) > 1))

    @property
    def converged(self) -> bool:
        return not self.exhausted()

    def gain(self, standing: Standing) -> Matrix:
        return self.problem.gain(standing.x).copy()

    def costs(self, standing: Standing) -> Vector:
        """Return each plant's cost, which is infinite if it is unstable."""
        return np.exp(standing.measured.table[0])

    def bound(self, low: Matrix, high: Matrix) -> None:
        """Change the bounds on the gain. The next `solve` goes on from the nearest within them."""
        earlier, self.problem = self.problem, replace(self.problem, form=self._form((low, high)))
        if self._descent is not None:
            self.resume(self.problem.variables(earlier.values(self._descent.x)))

    def regularize(self, share: float) -> None:
        """Search on a cost that weighs and excites every state by this share, at least."""
        measures = [self._regularized(share), *self.problem.measures[1:]]
        self.problem = replace(self.problem, measures=measures)

    def fixed_modes(self, standing: Standing) -> Iterator[str]:
        """Describe the failing plants that have a bad pole which no gain can move."""
        failed = np.flatnonzero(standing.measured.failed(1))[: 4 * self.discard + 200]
        return fixed_modes(self.plants[failed], self.cost, self.region, self.structure)

    def _form(self, bounds: tuple[Matrix, Matrix] | None) -> FullForm:
        low, high = (np.where(self.structure, end, 0.0) for end in bounds or (-math.inf, math.inf))
        slots = [Slot("K", *ends) for ends in zip(low.flat, high.flat, strict=True)]
        return FullForm(slots, self.structure.shape, 0, self.region.dt, False)

    def _regularized(self, share: float) -> LQCost:
        Q, E = self.cost.Q, self.cost.E
        if callable(Q) or callable(E) or not share:  # plants of their own have no common units
            return self.cost
        Q, E = regularized(Q, E, self._units, share)
        return replace(self.cost, Q=Q, E=E)

    @cached_property
    def _units(self) -> Vector:
        return state_units(self._first, self.cost)

    def _starts(self, start: Matrix | None, rng: np.random.Generator) -> Iterator[Vector]:
        """Yield gains to search from, the most promising first."""
        if start is not None:
            yield start
        zero, cost = 0.0 * self.structure, self._regularized(_GUIDING)
        is_restricted = not (self.structure.all() and cost.state_feedback)
        zero_first = is_restricted and CostLoops(self._first, zero, cost).costs[0] < math.inf
        if zero_first:
            yield zero
        if fitted := _fit_regulator(self._first, cost, self.structure, self._units):
            yield fitted[0]
        if not zero_first:
            yield zero
        for spread in np.geomspace(0.3, 30, _RANDOM_STARTS) if fitted else ():
            assert fitted is not None
            yield spread * fitted[1] * rng.standard_normal(zero.shape)

    def _multistart(self, entered: list[Vector]) -> Descent | None:
        """Take the next start: the cost seldom has another minimum worth a second descent."""
        K = next(self._guesses, None)
        return None if K is None else self._start_at(self.problem.variables(K.ravel()))

    def _point(self, merit: Merit, plants: Plants, x: Vector) -> Point:
        is_shared_out = self._first.states >= _SHARED_OUT and len(merit.measures) == 1
        return _GainPoint(merit, plants, x, self._executor if is_shared_out else None)

    def _scores(self, x: Vector, exact: bool) -> Scores:
        score = partial(_scores, self.problem.gain(x), self.problem.measures)
        return Scores(*self.plants.gathered(score, self._executor))

    def _sharpen(self, x: Vector, plants: Plants) -> None:
        for measure in self.problem.measures:
            for _, stack in plants.stacks if isinstance(measure, StateFeedbackPeak) else ():
                assert isinstance(measure, StateFeedbackPeak)
                measure.of(stack, self.problem.gain(x)).sharpen()

    def _curvature(self) -> Curvature:
        return LimitedBfgs()

    def _steps(self) -> int:
        # BFGS needs a step or two for each variable.
        return self._effort.iterations or 100 + min(2 * len(self.problem.free), 200)

    def _is_hopeless(self, standing: Standing) -> bool:
        return any(count >= self.discard for count, _ in enumerate(self.fixed_modes(standing)))

    def _stabilize(self, point: Point, plants: Plants) -> Vector:
        """Return the most stable gain that is found.

        An unstable loop has no cost and so no gradient. Shifting its poles left of the boundary
        gives it both; lowering that cost pushes them away from it, so the shift can shrink.
        """
        cost, dt = self._regularized(_GUIDING), self.region.dt

        def evaluate(shift: float, x: Vector) -> Point:
            problem = replace(self.problem, measures=[replace(cost, shift=shift)])
            return self._evaluate(replace(point.merit, problem=problem), plants, x)

        for factor in _BACK_OFFS if point.x.any() and self.problem.bounds is not None else ():
            lower = self.problem.variables(factor * self.problem.values(point.x))
            if evaluate(0.0, lower).value < math.inf:
                return lower
        poles = np.concatenate([loops.eigenvalues.ravel() for loops in point.loops])
        gap = first_gap = max(point.growth, 0.05 * typical_rate(poles, dt > 0) / (dt or 1))
        best = latest = point
        for _ in range(_SHIFTS):
            shift = max(latest.growth, 0) + gap
            if self.exhausted() or gap < 1e-7 * first_gap:
                break
            if (start := evaluate(shift, latest.x)).value == math.inf:
                break
            found, _ = minimize_max(
                partial(evaluate, shift),
                start,
                tolerance=1e-3,
                iterations=20,
                exhausted=self.exhausted,
                curvature=LimitedBfgs(),
                bounds=self.problem.bounds,
            )
            if (latest := evaluate(0.0, found.x)).value < math.inf:
                return latest.x
            gap, best = 0.25 * (shift - latest.growth), min(best, latest, key=lambda p: p.growth)
        return best.x


class _GainPoint(Point):
    """The merit of a gain, from loops that have only their Schur forms."""

    _has_walls = False  # the cost rises without bound towards the boundary

    def __init__(self, merit: Merit, plants: Plants, x: Vector, executor: Executor | None) -> None:
        self._executor = executor
        super().__init__(merit, plants, x)

    def _close(self, plants: Plants, gains: dict[float | None, Matrix]) -> list[Any]:
        K = gains[None]
        stacks, cost = [stack for _, stack in plants.stacks], self.merit.measures[0]
        assert isinstance(cost, LQCost)
        if self._executor is None or not stacks[1:]:
            return [CostLoops(stack, K, cost) for stack in stacks]
        return list(map_chunks(partial(_differentiated, K, cost), stacks, self._executor))

    def precondition(self, rows: Matrix) -> Matrix:
        """Apply the inverse Gauss-Newton Hessian. For one plant, that is Kleinman's iteration."""
        slopes, left, right = self._metric
        problem = self.merit.problem
        if len(problem.free) == slopes.size and not len(problem.logarithmic):
            steps = np.linalg.solve(left, rows.reshape(len(rows), *slopes.shape))
            return _solve(right, steps.reshape(-1, len(right))).reshape(rows.shape)
        i, j = np.unravel_index(problem.free, slopes.shape)
        hessian = left[np.ix_(i, i)] * right[np.ix_(j, j)]
        if len(set(i)) == len(i):
            # A mode that one gain damps costs 1 / (a + b k), whose log curves as its slope squared.
            hessian += np.diag(slopes[i, j])
        units = np.ones(len(i))
        units[problem.logarithmic] = np.exp(self.x[problem.logarithmic])
        return _solve(hessian * np.outer(units, units), rows)

    @cached_property
    def _metric(self) -> tuple[Matrix, Matrix, Matrix]:
        parts = zip(*(loops.derivatives for loops in self.loops), strict=True)
        gradients, left, right = map(np.concatenate, parts)
        return (gradients**2).mean(axis=0), left.mean(axis=0), right.mean(axis=0)


def _differentiated(K: Matrix, cost: LQCost, stack: Stack) -> CostLoops:
    with blas_threads():
        loops = CostLoops(stack, K, cost)
        _ = loops.growths.max() < 0 and loops.derivatives
    return loops


def _scores(K: Matrix, measures: list[Any], stack: Stack) -> tuple[Matrix, Vector]:
    """Return the exact scores, where the first measure is the cost, and the growths."""
    table = np.full((len(measures), len(stack)), np.inf)
    with blas_threads(stack.states):
        loops = CostLoops(stack, K, measures[0])
        stable = np.flatnonzero(loops.growths < 0)
        for row, measure in zip(table, measures if stable.size else (), strict=False):
            if isinstance(measure, StateFeedbackPeak):
                row[stable] = measure.of(stack[stable], K).exact()
            else:
                row[stable] = measure.read(loops, np.zeros(0)).scores[stable]
    return table, loops.growths


def _solve(matrix: Matrix, rows: Matrix) -> Matrix:
    """Return ``rows @ inv(matrix)`` for a semidefinite matrix, with a ridge that has no units."""
    scaled, size = unit_diagonal(symmetric(matrix))
    try:
        factor = scipy.linalg.cho_factor(scaled + _RIDGE * np.eye(len(size)), check_finite=False)
    except scipy.linalg.LinAlgError:  # rounding has spoilt the covariance
        return rows / size**2
    return np.asarray(scipy.linalg.cho_solve(factor, (rows / size).T, check_finite=False).T / size)


def _matrices(plant: Stack, cost: LQCost) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Return A, B, Q and ``E E'`` of a stack of one plant."""
    A = plant.A[0]
    Q, W = (M.reshape(A.shape) for M in cost.weights(plant.labels))
    return A, plant.B[0], Q, W


def _fit_regulator(
    plant: Stack, cost: LQCost, structure: Mask, units: Vector
) -> tuple[Matrix, Matrix] | None:
    """Return the gain whose inputs are nearest to the LQR's in mean square, and its scales."""
    (A, B, Q, W), d = _matrices(plant, cost), power_of_two(units)
    discrete = plant.ports.wiring.dt > 0
    regulator = solve_riccati(
        rescale(A, d), B / d[:, None], Q * np.outer(d, d), cost.R, discrete=discrete
    )
    if regulator is None:
        return None
    F = regulator.K
    X = regulator.closed_loop.controllability(W / np.outer(d, d))
    C = np.diag(d) if cost.state_feedback else plant.C[0] * d - plant.D[0] @ F
    sizes = np.sqrt(np.abs(np.diag(C @ X @ C.T)))
    sizes[sizes == 0] = np.inf
    C = C / sizes[:, None]
    K = np.zeros(structure.shape)
    for row, free in enumerate(structure):
        K[row, free] = np.linalg.lstsq(C[free] @ X @ C[free].T, C[free] @ X @ F[row])[0]
    return K / sizes, np.outer(np.sqrt(np.abs(np.diag(F @ X @ F.T))), 1 / sizes)


def fixed_modes(plants: Plants, cost: LQCost, region: PoleRegion, structure: Mask) -> Iterator[str]:
    """Describe each plant that has a pole outside the region which no such gain can move."""
    for place, label in enumerate(plants.labels):
        plant = plants[[place]].stacked()
        A, B, Q, W = _matrices(plant, cost)
        C = np.eye(len(A)) if cost.state_feedback else plant.C[0]
        if mode := fixed_mode(A, B[:, structure.any(axis=1)], Q, region):
            yield f"{label} has an uncontrollable mode at {name_eigenvalue(mode.eigenvalue)}"
        elif mode := fixed_mode(A.T, C[structure.any(axis=0)].T, W, region):
            yield f"{label} has an unobservable mode at {name_eigenvalue(mode.eigenvalue)}"


def regularized(Q: Matrix, E: Matrix, units: Vector, share: float) -> tuple[Matrix, Matrix]:
    """Weigh and excite every state a little, so that no mode can turn unstable at no cost."""
    variance = units**2
    excitation = np.mean(np.sum(E**2, axis=1) / variance) or 1.0
    weight = np.mean(np.diag(Q) * variance) or 1.0
    added = np.diag(np.sqrt(share * excitation) * units)
    return Q + np.diag(share * weight / variance), np.hstack([E, added])


def typical_rate(poles: ComplexArray, discrete: bool) -> float:
    """Return the speed of a middling mode: per second, or per step in discrete time."""
    speeds = np.abs(poles - discrete).ravel()
    moving = speeds[speeds > 1e-6 * speeds.max()]
    return float(np.median(moving)) if moving.size else 1.0


def state_units(plant: Stack, cost: LQCost) -> Vector:
    """Return how far the disturbance and the inputs move each state, once A is made stable.

    These sizes change with the states' units exactly as the states do.
    """
    (A, B, _, W), discrete = _matrices(plant, cost), plant.ports.wiring.dt > 0
    poles = np.linalg.eigvals(A).astype(complex)
    rate = typical_rate(poles, discrete)
    if discrete:
        calmed = A / (max(np.abs(poles).max(), 1.0) + rate)
    else:
        calmed = A - (max(poles.real.max(), 0.0) + rate) * np.eye(len(A))
    equation = Gramians(calmed, discrete)
    disturbed = np.diag(equation.controllability(W)).clip(0)
    driven = np.diag(equation.controllability(B @ np.linalg.solve(cost.R, B.T))).clip(0)
    both = (disturbed > 0) & (driven > 0)
    ratio = (disturbed[both] / driven[both]).min() if both.any() else 1.0
    units = np.sqrt(disturbed + ratio * driven)
    # A state that nothing reaches takes its unit from the couplings in A.
    fallback = balance(A)
    reached = units > 1e-12 * fallback * (units / fallback).max()
    reached |= np.diag(W) > 0
    typical = power_of_two(np.median(units[reached] / fallback[reached]))
    return np.where(reached, units, typical * fallback)
