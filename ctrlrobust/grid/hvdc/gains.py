"""Constant gains that minimise the worst cost over sampled grids.

A sample's cost and its gradient take one Schur form, and the samples are shared out. The search
works on the costliest few, and then looks at the others again. Where only few samples can be
afforded, a limit on each gain stands in for the grids that were not seen.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ctrlrobust.errors import InconclusiveError
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.hvdc.links import LinkPlants, WeightedPlant
from ctrlrobust.grid.hvdc.sampling import Seeds, map_grids, spawn
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.optimize.curvature import LimitedBfgs
from ctrlrobust.optimize.sqp import Pieces, minimize_max
from ctrlrobust.runtime.limits import Deadline

# The design takes as many samples as this many operations allow, within these limits. The best
# gains differ little from one sample to the next.
_WORK, _SAMPLES = 2e8, (12, 100)
# Fewer samples than this miss the grids, about one in 300, in which a fast mode gathers at a link's
# terminal and the delay turns the link against it. A link may then take only this share of any
# sampled mode's damping, to first order, which is a gain margin of 6 dB.
_FEW_SAMPLES, _DAMPING_AT_RISK = 30, 0.5
_WORKING, _ROUNDS = 4, 4  # samples that join the working set in a round, and the most rounds
_TOLERANCE = 1e-3  # relative, in the cost: held-out samples move its bound by more
_ITERATIONS = 30  # a safeguard: ten gains take about six
# While a sample is unstable, all poles are moved left by this multiple of its growth rate, and
# the search gives up once a round lowers that rate by less than `_PROGRESS`.
_SHIFT, _PROGRESS, _SHIFTS = 1.2, 0.05, 12
_BACK_OFFS = (0.5, 0.25, 0.0)  # factors on the gains, tried first: the links may be the cause


class _Cost(NamedTuple):
    """One sample's log cost, with its gradient and about its curvature in each gain."""

    value: float
    growth: float
    gradient: Vector | None = None
    curvature: Vector | None = None


@dataclass(frozen=True, eq=False)
class _WorstCost:
    """The costs of some samples at the gains ``x``, as `minimize_max` takes them."""

    x: Vector
    costs: Sequence[_Cost]

    @property
    def value(self) -> float:
        return max(cost.value for cost in self.costs)

    @property
    def growth(self) -> float:
        return max(cost.growth for cost in self.costs)

    def pieces(self) -> Pieces:
        values, _, gradients, _ = zip(*self.costs, strict=True)
        return Pieces.of_objectives(np.array(values), np.array(gradients))

    def precondition(self, rows: Matrix) -> Matrix:
        curvature = np.array([cost.curvature for cost in self.costs]).mean(axis=0)
        return np.asarray(rows / np.maximum(curvature, np.finfo(float).tiny))


@dataclass(eq=False)
class GainSearch:
    """The samples so far, and the best gains for them in per unit."""

    plants: LinkPlants
    effort: float
    executor: Executor | None
    converged: bool = True
    _samples: list[WeightedPlant] = field(default_factory=list)
    _gains: Vector | None = None
    _critical: list[Matrix | None] = field(default_factory=list)

    def usual_samples(self, rng: np.random.Generator) -> Seeds:
        """Return the seeds of the grids that a first design is made for."""
        return spawn(rng, int(np.clip(_WORK / self.plants.order**3, *_SAMPLES)))

    def tuned(self, seeds: Seeds, deadline: Deadline) -> tuple[Compensator, ...]:
        """Add these grids to the design, and return the controllers for all of them."""
        plants = self.plants
        self._samples += map_grids(plants.weighted, seeds, plants.order, self.executor)
        if len(self._samples) < _FEW_SAMPLES:
            self._critical += map_grids(plants.critical_gains, seeds, plants.order, self.executor)
        start = np.zeros(len(plants.sampler.pairs)) if self._gains is None else self._gains
        start = np.clip(start, *self._limits)
        self._gains = self._minimized(self._stabilized(start, deadline), 0.0, deadline).x
        self.converged = not deadline.expired
        return tuple(map(Compensator, (self._gains * self.plants.gain_unit).tolist()))

    @property
    def _limits(self) -> tuple[Vector, Vector]:
        """The range of the gains. It has no ends if the links must first make a sample stable."""
        known = [gains for gains in self._critical if gains is not None]
        if not known or len(known) < len(self._critical):
            endless = np.full(len(self.plants.sampler.pairs), math.inf)
            return -endless, endless
        limits = _DAMPING_AT_RISK * np.array(known)
        return limits[:, 0].max(axis=0), limits[:, 1].min(axis=0)

    def _stabilized(self, gains: Vector, deadline: Deadline) -> _WorstCost:
        """Return gains under which every sample is stable.

        Lower ones are tried first, and then a descent with ever smaller shifts of the poles.
        """
        point = self._evaluate(self._samples, 0.0, gains)
        for factor in _BACK_OFFS if gains.any() and math.isinf(point.value) else ():
            if math.isfinite((lower := self._evaluate(self._samples, 0.0, factor * gains)).value):
                return lower
        for _ in range(_SHIFTS):
            if math.isfinite(point.value) or deadline.expired:
                break
            growth, shift = point.growth, _SHIFT * abs(point.growth)
            shifted = self._evaluate(self._samples, shift, point.x)
            if not math.isfinite(shifted.value):
                break
            point = self._evaluate(self._samples, 0.0, self._minimized(shifted, shift, deadline).x)
            if point.growth > (1 - _PROGRESS) * growth:
                break
        if unstable := sum(not math.isfinite(cost.value) for cost in point.costs):
            within = " within the time limit" if deadline.expired else ""
            raise InconclusiveError(
                f"No gains were found{within} that keep every sampled grid stable: the best leave "
                f"{unstable} of {len(point.costs)} unstable."
            )
        return point

    def _minimized(self, point: _WorstCost, shift: float, deadline: Deadline) -> _WorstCost:
        """Descend from a finite point of all samples, and return the best such point."""
        best, latest, curvature = point, point, LimitedBfgs()
        working: list[int] = []
        for _ in range(_ROUNDS):
            level = max((latest.costs[k].value for k in working), default=-math.inf)
            ranked = sorted(range(len(latest.costs)), key=lambda k: -latest.costs[k].value)
            worse = [k for k in ranked[:_WORKING] if latest.costs[k].value > level + _TOLERANCE]
            if not worse or deadline.expired:
                break
            working += worse
            found, _ = minimize_max(
                partial(self._evaluate, [self._samples[k] for k in working], shift),
                _WorstCost(best.x, [best.costs[k] for k in working]),
                tolerance=_TOLERANCE,
                iterations=_ITERATIONS,
                exhausted=lambda: deadline.expired,
                curvature=curvature,
                bounds=self._limits,
            )
            latest = self._evaluate(self._samples, shift, found.x)
            best = min(best, latest, key=lambda each: each.value)
        return best

    def _evaluate(self, samples: Sequence[WeightedPlant], shift: float, x: Vector) -> _WorstCost:
        cost = partial(_cost, samples, np.diag(x), self.effort, shift)
        return _WorstCost(x, map_grids(cost, range(len(samples)), self.plants.order, self.executor))


def _cost(
    samples: Sequence[WeightedPlant], K: Matrix, effort: float, shift: float, index: int
) -> _Cost:
    """For ``u = -F x``, the cost's gradient in F is ``2 (R F - B' P) X``."""
    plant = samples[index]
    factor = np.linalg.inv(np.eye(len(K)) + K @ plant.D)
    F = factor @ K @ plant.C
    form = Lyapunov(plant.A - plant.B @ F - shift * np.eye(len(plant.A)))
    growth = float(form.eigenvalues.real.max()) + shift
    if form.unstable_eigenvalue is not None:
        return _Cost(math.inf, growth)
    P = form.observability(plant.weights.state(len(plant.A)) + effort * F.T @ F)
    E = plant.weights.impulses(len(plant.A))
    cost = float(np.sum(E * (P @ E)))
    measured = plant.C - plant.D @ F
    spread = measured @ form.controllability(E @ E.T)
    gradient = 2 * np.sum(factor.T @ (effort * F - plant.B.T @ P) * spread, axis=1)
    curvature = 2 * effort * np.sum(factor**2, axis=0) * np.sum(spread * measured, axis=1)
    # A mode that the gain damps costs 1 / (a + b k), whose logarithm curves as its slope squared.
    slope = gradient / cost
    return _Cost(math.log(cost), growth, slope, curvature / cost + slope**2)
