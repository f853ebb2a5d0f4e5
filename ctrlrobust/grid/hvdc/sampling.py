"""Assess sampled grids on the full model, without and with the links."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from ctrlrobust.grid.conditions import OperatingCondition
from ctrlrobust.grid.hvdc.criterion import new_unstable
from ctrlrobust.grid.hvdc.gramian import impulse_cost
from ctrlrobust.grid.hvdc.links import LinkPlants
from ctrlrobust.linalg.types import ComplexArray, Matrix
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.runtime.parallel import map_chunks, spans

type Seeds = Sequence[np.random.SeedSequence]

# A task holds about this many states cubed, which take 20 ms: ten times what sending it takes.
_TASK_WORK, _LARGEST_TASK = 3e6, 32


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
    """How one sampled grid fares with the links. The cost is infinite if it is unstable."""

    cost: float
    poles: ComplexArray
    failed: tuple[OperatingCondition, ...]  # drawn before it, and without an operating point

    @property
    def stable(self) -> bool:
        """Whether the grid is stable."""
        return self.cost < math.inf


@dataclass(frozen=True, eq=False)
class Assessment:
    """A function from a seed to the outcome of the grid that it draws.

    ``gain`` closes the plants, and a link's squared power costs ``effort``. With ``drifts``, the
    real unstable poles that a grid has without links are left out.
    """

    plants: LinkPlants
    gain: Matrix
    effort: float
    drifts: bool

    def __call__(self, seed: np.random.SeedSequence) -> SampleOutcome:
        sample, delays = self.plants.sampler.draw(np.random.default_rng(seed))
        weights, K = self.plants.weights_of(sample), self.gain
        plant = self.plants.of(sample.grid, delays)
        power = np.linalg.solve(np.eye(len(K)) + K @ plant.D, K @ plant.C)
        cost, poles = impulse_cost(
            plant.A - plant.B @ power,
            weights.state(plant.nstates) + self.effort * power.T @ power,
            weights.impulses(plant.nstates),
            split=self.drifts,
        )
        if self.drifts and new_unstable(poles, np.linalg.eigvals(sample.grid.A) + 0j).size:
            cost = math.inf
        return SampleOutcome(cost, poles, sample.failed)

    def without_links(self, seed: np.random.SeedSequence) -> float:
        """Return the cost of the same grid without the links."""
        sample, _ = self.plants.sampler.draw(np.random.default_rng(seed))
        weights = self.plants.weights_of(sample)
        Q, E = weights.state(), weights.impulses()
        return impulse_cost(sample.grid.A, Q, E, split=self.drifts)[0]
