"""Tune on random plants, and earn a guarantee from others that are held out."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from ctrlrobust.checks import Seed
from ctrlrobust.design.assessment import Judge, Scores
from ctrlrobust.design.plants import Plants, Ports
from ctrlrobust.design.search import INSIDE, Search, Standing
from ctrlrobust.errors import InconclusiveError
from ctrlrobust.linalg.types import Vector
from ctrlrobust.runtime.limits import Deadline, OutOfTime
from ctrlrobust.scenario.feedback import holdout
from ctrlrobust.scenario.feedback.batch import fingerprints
from ctrlrobust.scenario.feedback.evaluation import Workers
from ctrlrobust.scenario.feedback.sampled import USUAL_RISK, SampledProblem
from ctrlrobust.scenario.feedback.scenarios import Scenarios
from ctrlrobust.scenario.feedback.sources import (
    DESIGN,
    PlantsLike,
    Recorded,
    as_source,
    require_room,
)
from ctrlrobust.tuning import validation
from ctrlrobust.tuning.outcome import Outcome
from ctrlrobust.tuning.results import PLOTTED, TunedController, UnmetGoalsError
from ctrlrobust.tuning.task import Task
from ctrlrobust.tuning.validation import Verdicts

_DRAWING_SHARE = 0.15  # of the time, for drawing the plants to tune on
_SEARCH_SHARE = 0.5  # of the time that the test leaves: a failed try needs the rest
_FIRST_BATCH = 4  # plants; against a deadline, each batch is twice the last
# The chance that a try may fail. Caution costs performance, so it is for the last try.
_FAILURE, _LAST_FAILURE = 0.2, 0.01
_TAIL = 0.05  # the share of the plants that shows how fast the scores thin out towards the worst


class Risk(NamedTuple):
    """The guarantee to earn. ``epsilon`` is None for the default."""

    epsilon: float | None
    beta: float
    discard: int
    design_samples: int | None


@dataclass(frozen=True, eq=False)
class _TuningProblem(SampledProblem[Judge, Plants, Verdicts]):
    ports: Ports = field(kw_only=True)

    @property
    def requirement(self) -> str:
        return "stable and within the limits"

    def load(self, scenarios: Scenarios) -> Plants:
        pack = partial(validation.load, self.ports)
        return reduce(add, self.workers.map(_unchanged, pack, scenarios, "Sampling"))

    def assess(self, scenarios: Scenarios, controller: Judge) -> Verdicts:
        examine = partial(validation.examine, controller, workers=self.workers)
        verdicts = Verdicts.join(list(_in_batches(examine, scenarios, self.deadline)))
        if len(verdicts.failed) < len(scenarios):
            raise OutOfTime
        return verdicts


def _unchanged(plants: Plants) -> Plants:
    return plants


def _in_batches[Part](
    work: Callable[[Scenarios], Part], scenarios: Scenarios, deadline: Deadline
) -> Iterator[Part]:
    """Work through the scenarios, or as many as the time allows, but at least a few."""
    done, start = 0, time.monotonic()
    size = _FIRST_BATCH if deadline.remaining < math.inf else len(scenarios)
    while size and done < len(scenarios):
        yield work(scenarios[done : done + size])
        done += size
        each = (time.monotonic() - start) / done + 1e-9
        size = int(min(2 * size, deadline.remaining / each))


def tune_on_samples(
    task: Task, plants: PlantsLike, risk: Risk, rng: Seed, deadline: Deadline
) -> TunedController:
    """Search on some of the plants, and take the bound from the held-out ones that pass."""
    source, search_rng = as_source(plants, rng, DESIGN, any_order=True)
    form, ports = task.fit(source.peek()[0])
    epsilon = risk.epsilon or (USUAL_RISK if math.isinf(source.remaining) else None)
    workers = Workers(source.shape, task.executor, task.progress)
    problem = _TuningProblem(
        source,
        epsilon,
        risk.beta,
        risk.discard,
        risk.design_samples,
        workers,
        deadline,
        ports=ports,
    )
    plan = holdout.usual_plan(problem)
    if isinstance(source, Recorded):
        source.shuffle(search_rng)
    require_room(source.shape, plan.design, "Tune on fewer: see design_samples.")
    start = time.monotonic()
    batches = _in_batches(problem.load, source.take(plan.design), deadline.share(_DRAWING_SHARE))
    drawn = reduce(add, batches)
    search = task.search(task.formulate(form, drawn), drawn, search_rng)
    designer = _Designer(problem, plan, search, (time.monotonic() - start) / len(search.plants))
    try:
        passed = holdout.examine(problem, plan, designer)
    except OutOfTime:
        raise designer.unguaranteed(
            "time_limit ran out before the held-out plants were tested. Raise it, or epsilon."
        ) from None
    except UnmetGoalsError:
        raise
    except InconclusiveError as error:
        if designer.best is None:
            raise
        raise designer.unguaranteed(str(error)) from None
    problem.warn_of_repeats()
    return designer.guaranteed(passed)


class _Designer:
    """The search on the design plants, which keeps inside the limits so that new plants pass."""

    def __init__(
        self, problem: _TuningProblem, plan: holdout.Plan, search: Search, drawing_time: float
    ) -> None:
        self._problem, self._search, self._drawing_time = problem, search, drawing_time
        self._tries = list(plan.tries)
        self._drawn = len(search.plants)
        self.best: Standing | None = None
        problem.note(fingerprints(search.plants.matrices), search.plants.labels)
        # A discarded plant may miss a limit, so leave half of the allowance to chance.
        share = problem.discard / plan.tries[0] / (2 if len(search.margins) else 1)
        search.discard = min(math.ceil(share * self._drawn), self._drawn - 1)

    def optimize(self) -> Judge:
        search, held_out = self._search, self._tries.pop(0)
        if self.best is not None:
            self._problem.deadline.check()
        # Drawing the held-out plants may take much of the time.
        deadline = self._problem.deadline.share(_SEARCH_SHARE, 1.5 * held_out * self._drawing_time)
        self.best = search.solve(deadline)
        Outcome.of(search, self.best).require_met(deadline.expired, may_discard=search.discard > 0)
        if len(search.margins) and not deadline.expired:
            margins = self._margins(self.best, held_out)
            reached = self.best.measured.table[search.problem.objectives :, self.best.kept]
            search.margins = np.maximum(search.margins, margins)
            if (reached.max(axis=1) > INSIDE - margins).any():
                safer = search.solve(deadline)
                self.best = safer if search.is_met(safer) else self.best
        return search.problem.judge(self.best.x)

    def _margins(self, standing: Standing, held_out: int) -> Vector:
        """Return how far inside each limit the design plants must stay for the try to pass.

        Beyond the worst design plant, the scores are taken to thin out exponentially, at the rate
        of the last few. The number of held-out plants that miss a limit is then Poisson.
        """
        search = self._search
        limits = standing.measured.table[search.problem.objectives :, standing.kept]
        count = min(max(int(_TAIL * self._drawn), 5), limits.shape[1])
        tail = np.sort(np.maximum(limits, -1e3), axis=1)[:, -count:]
        scales = (tail - tail[:, :1]).sum(axis=1) / max(count - 1, 1)
        # Each limit may be decided by another plant.
        expected = held_out * (search.discard + len(limits)) / (self._drawn + 1)
        failure = _FAILURE if self._tries else _LAST_FAILURE
        allowed = gammaincinv(self._problem.discard + 1, failure)
        return np.asarray(scales * max(math.log(expected / allowed), 0))

    def learn(self, plants: Plants) -> None:
        self._search.add(plants)
        self._search.discard += self._problem.discard // 2
        self._search.margins = 1.5 * self._search.margins

    def unguaranteed(self, reason: str) -> UnmetGoalsError:
        """Return the error for a controller that suits the design plants and has no guarantee."""
        assert self.best is not None
        return UnmetGoalsError(reason, Outcome.of(self._search, self.best).design())

    def guaranteed(self, passed: holdout.HoldoutResult[Judge, Verdicts]) -> TunedController:
        """Describe the controller that passed by the held-out plants that are kept."""
        best, search, verdicts = self.best, self._search, passed.outcomes
        assert best is not None
        objectives, level = verdicts.objectives, passed.cost
        kept = verdicts.worst_first()[passed.discarded :]
        # Only the worst plants of each goal, and a few for its plot, are drawn again.
        shown = np.union1d(
            kept[verdicts.scores.table[:, kept].argmax(axis=1)], np.sort(kept)[:PLOTTED]
        )
        plants = self._problem.load(passed.held_out.at(shown))
        scores = verdicts.scores[shown]
        if isinstance(self._problem.source, Recorded):
            # The value covers the design plants too, if that takes no more discards.
            designed = Verdicts(best.measured, objectives, search.plants.labels)
            together = np.sort(np.append(designed.levels, verdicts.levels))[-1 - passed.discarded]
            level = max(level, together if together < math.inf else designed.level(search.discard))
            covered = np.flatnonzero(designed.levels <= level)
            plants, scores = (
                plants + search.plants[covered],
                Scores.join([scores, best.measured[covered]]),
            )
        bounds = scores.table.max(axis=1)
        bounds[:objectives] = level
        design = Outcome(search.problem, best.x, plants, scores, search.converged).design(bounds)
        guarantee = replace(passed.guarantee(self._problem.beta), claim=passed.K.claim(level))
        return replace(design, guarantee=guarantee)
