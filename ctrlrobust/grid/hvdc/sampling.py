"""Assess sampled grids on the full model, without and with the links."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from ctrlrobust.grid.conditions import ConditionSampler, GridSample, OperatingCondition
from ctrlrobust.grid.hvdc.criterion import Stability
from ctrlrobust.grid.hvdc.gramian import impulse_cost
from ctrlrobust.grid.hvdc.links import ControlledLinks
from ctrlrobust.grid.linear import NEGLIGIBLE
from ctrlrobust.grid.links.plants import PlantSampler, least_damping
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.runtime.parallel import map_chunks, spans

type Seeds = Sequence[np.random.SeedSequence]

# A task holds about this many states cubed, which take 20 ms: ten times what sending it takes.
_TASK_WORK, _LARGEST_TASK = 3e6, 32
# The cost without links is only a comparison, and would double the work of the test. So above this
# many states it is found for a few grids, those that cost most with links: on case1354pegase the
# two costs have a correlation of 0.95.
_ALL_COMPARED, _FEW_COMPARED = 200, 16


def compared_grids(order: int, held_out: int) -> int:
    """Return for how many of the held-out grids the cost without links is found, at least."""
    return held_out if order <= _ALL_COMPARED else min(held_out, _FEW_COMPARED)


def spawn(rng: np.random.Generator, count: int) -> Seeds:
    """Return a seed for each of some new grids."""
    return np.random.SeedSequence(rng.integers(2**63, size=4).tolist()).spawn(count)


def each_grid[Item, Result](
    function: Callable[[Item], Result],
    items: Sequence[Item],
    order: int,
    executor: Executor | None,
) -> Iterator[Result]:
    """Yield ``function(item)`` in order, for work on grids with about ``order`` states."""
    for results in map_chunks(partial(_apply, function), _chunks(items, order), executor):
        yield from results


def map_grids[Item, Result](
    function: Callable[[Item], Result],
    items: Sequence[Item],
    order: int,
    executor: Executor | None,
) -> list[Result]:
    """Return all that `each_grid` yields."""
    return list(each_grid(function, items, order, executor))


def grid_tasks[Item, Result](
    function: Callable[[Item], Result], items: Sequence[Item], order: int
) -> list[Callable[[], list[Result]]]:
    """Return the same work as tasks, to be run later."""
    return [partial(_apply, function, chunk) for chunk in _chunks(items, order)]


def _chunks[Item](items: Sequence[Item], order: int) -> list[Sequence[Item]]:
    size = int(np.clip(_TASK_WORK / order**3, 1, _LARGEST_TASK))
    return [items[span.start : span.stop] for span in spans(len(items), size)]


def _apply[Item, Result](function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    with blas_threads():
        return [function(item) for item in items]


@dataclass(frozen=True, eq=False)
class SampleOutcome:
    """How one sampled grid fares. If it is unstable, both its figures are infinite."""

    cost: float
    damping: float  # the least in the band
    poles: ComplexArray
    failed: tuple[OperatingCondition, ...]  # drawn before it, and without an operating point

    @property
    def stable(self) -> bool:
        """Whether the grid is stable."""
        return self.cost < math.inf


@dataclass(frozen=True, eq=False)
class Assessment:
    """A function from a seed to the outcome of the grid that it draws.

    A link's squared power, in per unit, costs ``effort``.
    """

    grids: ConditionSampler
    links: ControlledLinks
    effort: float
    band: tuple[float, float]
    stability: Stability

    def draw(self, seed: np.random.SeedSequence) -> tuple[GridSample, Vector]:
        """Return the grid of a seed, and the delay of each link."""
        sampler = PlantSampler(self.grids, self.links.model, self.links.pairs)
        return sampler.draw(np.random.default_rng(seed))

    def __call__(self, seed: np.random.SeedSequence) -> SampleOutcome:
        sample, delays = self.draw(seed)
        A, megawatts = self.links.closed(sample.grid, delays)
        return self._outcome(sample, A, megawatts / sample.grid.base_mva)

    def without_links(self, seed: np.random.SeedSequence) -> tuple[float, float]:
        """Return the cost and the damping of the same grid without the links."""
        sample, _ = self.draw(seed)
        outcome = self._outcome(sample, sample.grid.A, np.zeros((0, len(sample.grid.A))))
        return outcome.cost, outcome.damping

    def _outcome(self, sample: GridSample, A: Matrix, power: Matrix) -> SampleOutcome:
        weights, drifts = sample.weights, self.stability.drift is not None
        Q = weights.state(len(A)) + self.effort * power.T @ power
        cost, poles = impulse_cost(A, Q, weights.impulses(len(A)), split=drifts)
        if cost < math.inf and poles.real.max() > NEGLIGIBLE:  # a real pole, which may be excused
            unlinked = np.linalg.eigvals(sample.grid.A) + 0j if len(power) else poles
            cost = cost if self.stability.holds(poles, unlinked) else math.inf
        damping = least_damping(poles, self.band) if cost < math.inf else -math.inf
        return SampleOutcome(cost, damping, poles, sample.failed)
