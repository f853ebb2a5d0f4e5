"""Tune on random plants, and earn a guarantee from others that are held out."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ctrlrobust.checks import Seed
from ctrlrobust.design.assessment import Scores
from ctrlrobust.design.plants import Plants
from ctrlrobust.design.search import Search, Standing
from ctrlrobust.errors import InconclusiveError
from ctrlrobust.risk.holdout import Holdout
from ctrlrobust.runtime.limits import Deadline, OutOfTime
from ctrlrobust.scenario.feedback.evaluation import Test, Verdicts, Workers
from ctrlrobust.scenario.feedback.holdout import USUAL_RISK, Passed, SampledSearch, Sampling
from ctrlrobust.scenario.feedback.sources import DESIGN, PlantsLike, Recorded, as_source
from ctrlrobust.tuning.outcome import Outcome
from ctrlrobust.tuning.results import PLOTTED, TunedController, UnmetGoalsError
from ctrlrobust.tuning.task import TuningTask
from ctrlrobust.tuning.validation import verdicts_of

# Without discards, a test passes only a controller whose risk is about epsilon / 20. These many let
# it run a risk of epsilon / 3, for 2.5 times the plants. More gain little.
_USUAL_DISCARD = 10
_DRAWING_SHARE = 0.15  # of the time, for drawing the plants to tune on
_SEARCH_SHARE = 0.5  # of the time that the test leaves: a failed try needs the rest


class Risk(NamedTuple):
    """The guarantee to earn. None stands for a default."""

    epsilon: float | None
    beta: float
    discard: int | None
    design_samples: int | None


def tune_on_samples(
    task: TuningTask, plants: PlantsLike, risk: Risk, rng: Seed, deadline: Deadline
) -> TunedController:
    """Search on some of the plants, and take the bound from the held-out ones that pass."""
    source, search_rng = as_source(plants, rng, DESIGN, any_order=True)
    form, ports = task.fit(source.peek()[0])
    sampling = Sampling(
        source,
        risk.epsilon or (USUAL_RISK if math.isinf(source.remaining) else None),
        risk.beta,
        risk.discard or 0,
        risk.design_samples,
        Workers(source.shape, ports, task.executor, task.progress),
        deadline,
        "stable and within the limits",
    )
    if risk.discard is None:
        sampling = replace(sampling, discard=_usual_discard(sampling))
    plan = sampling.usual_plan()
    if isinstance(source, Recorded):
        source.shuffle(search_rng)
    start = time.monotonic()
    drawn = sampling.draw(plan.design, deadline.share(_DRAWING_SHARE))
    drawing_time = (time.monotonic() - start) / len(drawn)
    search = task.search(task.formulate(form, drawn), drawn, search_rng)
    designer = _Designer(sampling, plan.test, search, drawing_time)
    try:
        passed = sampling.examine(plan, designer, deadline)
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
    sampling.warn_of_repeats()
    return designer.guaranteed(passed)


def _usual_discard(sampling: Sampling) -> int:
    """Return as many discards as the plants' size, their number and any time limit allow."""
    source, epsilon = sampling.source, sampling.epsilon
    if epsilon is None:  # the least risk is asked for
        return 0
    designed = sampling.design_samples or source.remaining / 5
    affordable = min(sampling.affordable, source.remaining - min(designed, sampling.affordable))
    if sampling.deadline.remaining < math.inf:
        start, count = time.monotonic(), len(source.peek(4).load(sampling.workers.ports))
        each = (time.monotonic() - start) / count + 1e-3  # a test takes a millisecond at least
        affordable = min(affordable, _DRAWING_SHARE * sampling.deadline.remaining / each)
    return min(Holdout.within(epsilon, sampling.beta, int(affordable)).discard, _USUAL_DISCARD)


class _Designer:
    """The search on the design plants, and its best controller."""

    def __init__(
        self, sampling: Sampling, terms: Holdout, search: Search, drawing_time: float
    ) -> None:
        self._sampling, self._search = sampling, search
        self._sampled = SampledSearch(search, terms)
        # Drawing the held-out plants may take much of the time.
        self._reserves = iter(1.5 * drawing_time * np.array(terms.sizes))
        self.best: Standing | None = None

    def optimize(self) -> Test:
        search = self._search
        if self.best is not None:
            self._sampling.deadline.check()
        deadline = self._sampling.deadline.share(_SEARCH_SHARE, next(self._reserves))
        self.best = self._sampled.solve(deadline)
        Outcome.of(search, self.best).require_met(deadline.expired, may_discard=search.discard > 0)
        return partial(verdicts_of, search.problem.judge(self.best.x))

    def learn(self, plants: Plants) -> None:
        self._sampled.learn(plants)

    def unguaranteed(self, reason: str) -> UnmetGoalsError:
        """Return the error for a controller that suits the design plants and has no guarantee."""
        assert self.best is not None
        return UnmetGoalsError(reason, Outcome.of(self._search, self.best).design())

    def guaranteed(self, passed: Passed) -> TunedController:
        """Describe the controller that passed by the held-out plants that are kept."""
        best, search, verdicts = self.best, self._search, passed.verdicts
        assert best is not None
        objectives, level = verdicts.objectives, passed.level()
        kept = verdicts.worst_first()[passed.guarantee.discarded :]
        # Only the worst plants of each goal, and a few for its plot, are drawn again.
        shown = np.union1d(
            kept[verdicts.scores.table[:, kept].argmax(axis=1)], np.sort(kept)[:PLOTTED]
        )
        plants = self._sampling.workers.load(passed.held_out.at(shown))
        scores = verdicts.scores[shown]
        if isinstance(self._sampling.source, Recorded):
            designed = Verdicts(best.measured, objectives, search.plants.labels)
            level = passed.level(designed, search.discard)
            covered = np.flatnonzero(designed.levels <= level)
            plants += search.plants[covered]
            scores = Scores.join([scores, best.measured[covered]])
        bounds = scores.table.max(axis=1)
        bounds[:objectives] = level
        design = Outcome(search.problem, best.x, plants, scores, search.converged).design(bounds)
        claim = search.problem.judge(best.x).claim(level)
        return replace(design, guarantee=replace(passed.guarantee, claim=claim))
