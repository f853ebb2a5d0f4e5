"""Design the links, and earn a guarantee from grids that played no part in that."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ctrlrobust.errors import InconclusiveError
from ctrlrobust.grid.conditions import ConditionSampler
from ctrlrobust.grid.hvdc.criterion import DampingCriterion, Stability
from ctrlrobust.grid.hvdc.links import ControlledLinks, LinkPlants, SeededPlants
from ctrlrobust.grid.hvdc.results import HVDCPlacement
from ctrlrobust.grid.hvdc.sampling import (
    Assessment,
    SampleOutcome,
    Seeds,
    compared_grids,
    each_grid,
    grid_tasks,
    spawn,
)
from ctrlrobust.grid.links.plants import PlantSampler
from ctrlrobust.linalg.types import Vector
from ctrlrobust.risk.guarantee import Guarantee
from ctrlrobust.risk.holdout import THEOREM, Holdout
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.runtime.notices import progress_bar
from ctrlrobust.scenario import ScenarioDesign
from ctrlrobust.scenario.feedback.results import promise
from ctrlrobust.scenario.feedback.scenarios import Shape
from ctrlrobust.scenario.feedback.specification import as_specification

_DIAGNOSED = 30  # grids that are drawn to explain a failed design
_KEPT_POLES = 2000  # a design keeps the poles of this many grids
_RETRIES = 3  # each learns from the grids that failed, and those mostly fail alike
_LESSONS = 8  # the worst grids of a failed try, which join the search
_TRY_SHARE = 0.7  # of the time for the search that is left
# Without discards, a test of the damping promises about the quantile epsilon / 14. With six times
# the grids it promises about epsilon / 2, and more would gain little. The work is in states cubed,
# and takes a few seconds.
_TEST_FACTOR, _TEST_WORK = 6, 2e8


def holdout(epsilon: float, beta: float, order: int, *, discards: bool) -> Holdout:
    """Fix the terms of the test, for closed loops with so many states."""
    fewest = Holdout.of(epsilon, beta, retries=_RETRIES)
    affordable = int(min(_TEST_FACTOR * fewest.sizes[0], _TEST_WORK / order**3))
    return Holdout.within(epsilon, beta, affordable, retries=_RETRIES) if discards else fewest


class Attempt(NamedTuple):
    """Links to be tested. If ``is_final``, their search can do no better with more grids."""

    links: ControlledLinks
    is_final: bool
    expects_to_meet: bool


class LinkSearch(Protocol):
    """A search for links and controllers that can go on with more grids."""

    converged: bool

    def design(self, deadline: Deadline) -> Attempt:
        """Return the best for the grids so far."""

    def learn(self, seeds: Seeds) -> None:
        """Add grids on which the last attempt failed."""

    def placement(self) -> HVDCPlacement:
        """Describe the links of the last attempt, and how they were chosen."""


@dataclass(frozen=True, eq=False)
class LinkDesign:
    """The links, and what the held-out grids, drawn from ``seeds``, say of them."""

    assess: Assessment
    seeds: Seeds
    outcomes: Sequence[SampleOutcome]
    guarantee: Guarantee
    allowed_misses: int

    @property
    def dampings(self) -> Vector:
        """Each grid's least damping in the band, which is minus infinity if it is unstable."""
        return np.array([each.damping for each in self.outcomes])

    def level(self, dampings: Vector) -> float:
        """Return the damping that is promised: the least but for the discarded."""
        return float(np.sort(dampings)[min(self.guarantee.discarded, len(dampings) - 1)])

    def comparisons(self, *, of_all: bool) -> list[Callable[[], list[tuple[float, float]]]]:
        """Return tasks that find the costs and the dampings of such grids without links."""
        order, count = self.assess.grids.models[0].order, len(self.seeds)
        costliest = np.argsort([-each.cost for each in self.outcomes], kind="stable")
        compared = costliest[: count if of_all else compared_grids(order, count)]
        return grid_tasks(self.assess.without_links, [self.seeds[k] for k in compared], order)

    def scenario_design(self, converged: bool) -> ScenarioDesign:
        """Describe it as a diagonal gain in per unit, on plants that hold all else."""
        grids, links = self.assess.grids, self.assess.links
        filters = tuple(replace(each, gain=1.0) for each in links.controllers)
        plants = LinkPlants(PlantSampler(grids, links.model, links.pairs), filters)
        held_out = SeededPlants(plants, self.seeds)
        costs = np.array([outcome.cost for outcome in self.outcomes])
        unstable = np.isinf(costs)
        cost = math.inf if unstable.all() else float(costs[~unstable].max())

        states = len(plants.matrices(grids.models[0].linear, links.model.delay[1]).A)
        shape, weights = Shape(states, len(filters), len(filters), 0), grids.weights[0]
        Q, E = weights.state(states), weights.impulses(states)
        specification = as_specification(shape, Q, self.assess.effort, E, True, 0, 0)
        drifts = self.assess.stability.drift is not None
        claim = promise(specification, cost) + ", but for slow real poles" * drifts
        # Operating points may differ in their number of poles, so short rows repeat their last.
        rows = [outcome.poles for outcome in self.outcomes[:_KEPT_POLES]]
        longest = max(map(len, rows))
        return ScenarioDesign(
            K=np.diag([each.gain for each in links.controllers]) / plants.gain_unit,
            cost=cost,
            scenarios=held_out,
            costs=costs,
            violated=unstable,
            poles=np.array([np.r_[row, np.full(longest - len(row), row[-1])] for row in rows]),
            _goal=specification,
            guarantee=replace(self.guarantee, claim=claim),
            method="direct",
            held_out=held_out,
            converged=converged,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkDesigner:
    """The terms of the guarantee. ``effort`` is the cost of a link's squared power in per unit."""

    grids: ConditionSampler
    criterion: DampingCriterion
    stability: Stability
    effort: float
    test: Holdout
    rng: np.random.Generator
    executor: Executor | None
    progress: bool | None

    def design(self, search: LinkSearch, seconds: float) -> LinkDesign:
        """Search for so many seconds at most, and test the result on the full model.

        A try ends at its first unstable grid, or when too many grids miss a criterion that the
        search expected to meet. Those grids then join the search. The last try is reported as it
        turns out, with a higher risk if need be.
        """
        for number, size in enumerate(self.test.sizes):
            budget = Deadline(seconds)
            try:
                attempt = search.design(budget.share(_TRY_SHARE))
            except InconclusiveError as error:
                if not number:
                    raise self._failure(str(error)) from error
                attempt = attempt._replace(is_final=True)  # nothing serves the new grids too
            seconds = budget.remaining
            if number == len(self.test.sizes) - 1:
                attempt = attempt._replace(is_final=True)
            band, seeds = self.criterion.band, spawn(self.rng, size)
            assess = Assessment(self.grids, attempt.links, self.effort, band, self.stability)
            outcomes, is_refuted = self._test(assess, seeds, attempt)
            if not is_refuted:
                break
            dampings = np.array([each.damping for each in outcomes])
            failing = dampings < (self.criterion.least if attempt.expects_to_meet else -1)
            worst = np.argsort(dampings, kind="stable")[: min(failing.sum(), _LESSONS)]
            search.learn([seeds[k] for k in worst])

        unstable = sum(not each.stable for each in outcomes)
        if unstable == size:
            guarantee = Guarantee(1.0, self.test.beta, size, THEOREM, discarded=size)
        else:
            guarantee = self.test.guarantee(number, unstable)
        return LinkDesign(assess, seeds, outcomes, guarantee, self.test.discard)

    def _test(
        self, assess: Assessment, seeds: Seeds, attempt: Attempt
    ) -> tuple[list[SampleOutcome], bool]:
        """Return the outcomes, and whether the try ended early."""
        outcomes, misses = [], 0
        with progress_bar(self.progress, "Checking", total=len(seeds), unit="grid") as bar:
            for outcome in each_grid(assess, seeds, self.grids.models[0].order, self.executor):
                outcomes.append(outcome)
                bar.update(1)
                misses += attempt.expects_to_meet and outcome.damping < self.criterion.least
                if not attempt.is_final and (misses > self.test.discard or not outcome.stable):
                    return outcomes, True
        return outcomes, False

    def _failure(self, finding: str) -> InconclusiveError:
        """Explain a failed design by what the grid does without links."""
        grids, rng = self.grids, np.random.default_rng(0)
        samples = [grids(rng) for _ in range(_DIAGNOSED)]
        unstable = [each for each in samples if np.linalg.eigvals(each.grid.A).real.max() >= 0]
        sentences = [f"The links' gains could not be designed. {finding}"]
        if unstable:
            sample = unstable[0]
            model = grids.models[sample.condition.model]
            is_whole = len(sample.inertia) == len(model.machines)
            first = model.instability(sample.grid.A) if is_whole else None
            sentences.append(
                f"Without links, {len(unstable)} of {_DIAGNOSED} sampled grids are not stable."
                + (f" In the first: {first}" if first else "")
            )
        sentences.append("More links, less uncertainty or a longer time_limit may help.")
        return InconclusiveError(" ".join(sentences))
