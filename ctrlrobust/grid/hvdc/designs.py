"""Design the links' controllers, and earn a guarantee from grids that played no part in that.

The least damping and the largest cost over N held-out grids are each exceeded with a probability
above epsilon only with probability ``(1 - epsilon)**N``.

References
----------
Tempo, Calafiore and Dabbene, *Randomized Algorithms for Analysis and Control of Uncertain Systems*.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ctrlrobust.errors import InconclusiveError
from ctrlrobust.grid.conditions import OperatingCondition
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.hvdc.criterion import drifting
from ctrlrobust.grid.hvdc.links import LinkPlants, SeededPlants
from ctrlrobust.grid.hvdc.sampling import (
    Assessment,
    SampleOutcome,
    Seeds,
    each_grid,
    grid_tasks,
    spawn,
)
from ctrlrobust.grid.links.plants import least_damping
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.runtime.notices import progress_bar
from ctrlrobust.scenario import Guarantee, ScenarioDesign, sample_size, violation_level
from ctrlrobust.scenario.feedback.batch import Shape
from ctrlrobust.scenario.feedback.holdout import THEOREM
from ctrlrobust.scenario.feedback.results import promise
from ctrlrobust.scenario.feedback.specification import as_specification

_DIAGNOSED = 30  # grids that are drawn to explain a failed design
_KEPT_POLES = 2000  # a design keeps the poles of this many grids
_RESERVE = 1e-3  # the least share of beta that the first try leaves to the others
_RETRIES = 3  # each learns from one unstable grid, and those mostly fail alike
_TRY_SHARE = 0.7  # of the time for the search that is left
# The cost without links is only a comparison, and would double the work of the test. So above this
# many states it is found for a few grids, those that cost most with links: on case1354pegase the
# two costs have a correlation of 0.95.
_ALL_COMPARED, _FEW_COMPARED = 200, 16


def compared_grids(order: int, held_out: int) -> int:
    """Return for how many of the held-out grids the cost without links is found."""
    return held_out if order <= _ALL_COMPARED else min(held_out, _FEW_COMPARED)


class Search(Protocol):
    """A search for controllers that can go on with more grids."""

    converged: bool

    def usual_samples(self, rng: np.random.Generator) -> Seeds:
        """Return the seeds of the grids that a first design is made for."""

    def tuned(self, seeds: Seeds, deadline: Deadline) -> tuple[Compensator, ...]:
        """Add these grids to the design, and return the controllers for all of them."""


@dataclass(frozen=True, eq=False)
class LinkDesign:
    """The links' controllers, and what the held-out grids say of them.

    ``comparisons`` are tasks that return such grids' costs without links. Nothing waits for those.
    """

    controllers: tuple[Compensator, ...]
    scenario_design: ScenarioDesign
    comparisons: Sequence[Callable[[], list[float]]]
    guaranteed_damping: float
    failed: tuple[OperatingCondition, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkDesigner:
    """The terms of the guarantee. ``effort`` is the cost of a link's squared power in per unit."""

    plants: LinkPlants
    band: tuple[float, float]
    effort: float
    epsilon: float
    beta: float
    rng: np.random.Generator
    executor: Executor | None
    progress: bool | None

    def design(self, search: Search, seconds: float) -> LinkDesign:
        """Search for so many seconds at most, and test the result on the full model.

        A try ends at its first unstable grid, which joins the search. The last try is reported as
        it turns out, with a higher risk if need be. The tries share ``beta``.
        """
        size = sample_size(self.epsilon, self.beta * (1 - _RESERVE), 1)
        share = (self.beta - (1 - self.epsilon) ** size) / (_RETRIES + 1)
        learnt = search.usual_samples(self.rng)
        for retry in range(_RETRIES + 1):
            budget, is_last = Deadline(seconds), retry == _RETRIES
            try:
                controllers = search.tuned(learnt, budget.share(_TRY_SHARE))
            except InconclusiveError as error:
                if not retry:
                    raise self._failure(str(error)) from error
                is_last = True  # no gains serve that grid too, so the ones before are reported
            seconds = budget.remaining
            filters = tuple(replace(each, gain=1.0) for each in controllers)
            held_out = SeededPlants(replace(self.plants, filters=filters), spawn(self.rng, size))
            gain = self._per_unit(controllers)
            assess = Assessment(held_out.plants, gain, self.effort, self._drifts)
            outcomes = self._test(assess, held_out.seeds, to_the_end=is_last)
            if outcomes[-1].stable or is_last:
                break
            learnt = [held_out.seeds[len(outcomes) - 1]]
            size = sample_size(self.epsilon, share, 1)

        epsilon, stable = self.epsilon, [each for each in outcomes if each.stable]
        if not stable:
            raise self._failure("No controllers were found that keep a sampled grid stable.")
        if failures := size - len(stable):
            # Each count that could have come up has its own part of the last share of beta.
            epsilon = violation_level(size, share / size, 1, discarded=failures)
        return LinkDesign(
            controllers,
            self._scenario_design(controllers, held_out, outcomes, epsilon, search.converged),
            comparisons=self._comparisons(assess, held_out.seeds, outcomes),
            guaranteed_damping=min(least_damping(each.poles, self.band) for each in stable),
            failed=tuple(condition for each in outcomes for condition in each.failed),
        )

    def _test(self, assess: Assessment, seeds: Seeds, *, to_the_end: bool) -> list[SampleOutcome]:
        outcomes = []
        with progress_bar(self.progress, "Checking", total=len(seeds), unit="grid") as bar:
            for outcome in each_grid(assess, seeds, self.plants.order, self.executor):
                outcomes.append(outcome)
                bar.update(1)
                if not (outcome.stable or to_the_end):
                    break
        return outcomes

    def _comparisons(
        self, assess: Assessment, seeds: Seeds, outcomes: Sequence[SampleOutcome]
    ) -> list[Callable[[], list[float]]]:
        order = self.plants.order
        costliest = np.argsort([-each.cost for each in outcomes], kind="stable")
        compared = [seeds[k] for k in costliest[: compared_grids(order, len(seeds))]]
        return grid_tasks(assess.without_links, compared, order)

    @cached_property
    def _drifts(self) -> bool:
        """Whether the nominal grid's own controls have a real pole that does not decay."""
        model = self.plants.sampler.grids.models[0]
        if model.kind != "detailed":
            return False
        return bool(drifting(np.linalg.eigvals(model.linear.A) + 0j).any())

    def _scenario_design(
        self,
        controllers: Sequence[Compensator],
        held_out: SeededPlants,
        outcomes: Sequence[SampleOutcome],
        epsilon: float,
        converged: bool,
    ) -> ScenarioDesign:
        costs = np.array([outcome.cost for outcome in outcomes])
        unstable = np.isinf(costs)
        cost = float(costs[~unstable].max())
        model, weights = self.plants.sampler.grids.models[0], self.plants.weights[0]
        states = held_out.plants.of(model.linear, self.plants.sampler.link.delay[1]).nstates
        shape = Shape(states, len(controllers), len(controllers), 0)
        Q, E = weights.state(states), weights.impulses(states)
        specification = as_specification(shape, Q, self.effort, E, True, 0, 0)
        claim = promise(specification, cost) + ", but for slow real poles" * self._drifts
        # Operating points may differ in their number of poles, so short rows repeat their last.
        rows = [outcome.poles for outcome in outcomes[:_KEPT_POLES]]
        longest = max(map(len, rows))
        return ScenarioDesign(
            K=self._per_unit(controllers),
            cost=cost,
            scenarios=held_out,
            costs=costs,
            violated=unstable,
            poles=np.array([np.pad(row, (0, longest - len(row)), "edge") for row in rows]),
            _goal=specification,
            guarantee=Guarantee(
                epsilon, self.beta, len(costs), THEOREM, claim=claim, discarded=int(unstable.sum())
            ),
            method="direct",
            held_out=held_out,
            converged=converged,
        )

    def _per_unit(self, controllers: Sequence[Compensator]) -> Matrix:
        return np.diag([each.gain for each in controllers]) / self.plants.gain_unit

    def _failure(self, finding: str) -> InconclusiveError:
        """Explain a failed design by what the grid does without links."""
        grids, rng = self.plants.sampler.grids, np.random.default_rng(0)
        samples = [grids(rng) for _ in range(_DIAGNOSED)]
        unstable = [each for each in samples if np.linalg.eigvals(each.grid.A).real.max() >= 0]
        sentences = [f"The links' gains could not be designed. {finding}"]
        if unstable:
            first = grids.models[unstable[0].condition.model].instability(unstable[0].grid.A)
            sentences.append(
                f"Without links, {len(unstable)} of {_DIAGNOSED} sampled grids are not stable."
                + (f" In the first: {first}" if first else "")
            )
        sentences.append("More links, less uncertainty or a longer time_limit may help.")
        return InconclusiveError(" ".join(sentences))
