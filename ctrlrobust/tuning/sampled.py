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
# Shares of a time limit: for a test with discards, and for each pass over the design plants.
_TEST_SHARE, _DESIGN_SHARE = 0.25, 0.04
_FEW = 4  # plants, to be timed, and to tune on however short the time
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
    if isinstance(source, Recorded):
        source.shuffle(search_rng)
    # Only against a time limit does the clock have a say in how many plants are taken.
    seconds = _seconds_each(task, sampling) if deadline.remaining < math.inf else 0.0
    in_time = deadline.remaining / seconds if seconds else math.inf
    if risk.discard is None:
        sampling = replace(sampling, discard=_usual_discard(sampling, _TEST_SHARE * in_time))
    plan = sampling.usual_plan()
    drawn = sampling.draw(int(min(plan.design, max(_DESIGN_SHARE * in_time, _FEW))))
    search = task.search(task.formulate(form, drawn), drawn, search_rng)
    designer = _Designer(sampling, plan.test, search, seconds)
    try:
        passed = sampling.examine(plan, designer, deadline)
    except OutOfTime:
        raise designer.unguaranteed(
            "time_limit ran out before the held-out plants were tested, which alone takes about "
            f"{seconds * plan.test.sizes[0]:.2g} s. Raise it, or epsilon."
        ) from None
    except UnmetGoalsError:
        raise
    except InconclusiveError as error:
        if designer.best is None:
            raise
        raise designer.unguaranteed(str(error)) from None
    sampling.warn_of_repeats()
    return designer.guaranteed(passed)


def _seconds_each(task: TuningTask, sampling: Sampling) -> float:
    """Time the drawing and the test of a plant, under a rough controller for the first few."""
    start, first = (
        time.monotonic(),
        sampling.source.peek(min(sampling.design_samples or _FEW, _FEW)),
    )
    plants = first.load(sampling.workers.ports)
    seconds = time.monotonic() - start
    rough = replace(task, effort=replace(task.effort, starts=1, iterations=1), executor=None)
    problem = rough.formulate(rough.fit(first[0])[0], plants)
    search = rough.search(problem, plants, np.random.default_rng(0))
    judge = problem.judge(search.solve(sampling.deadline.share(_DESIGN_SHARE)).x)
    start = time.monotonic()
    verdicts_of(judge, plants)
    return (seconds + time.monotonic() - start) / len(plants)


def _usual_discard(sampling: Sampling, in_time: float) -> int:
    """Return as many discards as the plants' size, their number and the time allow."""
    source, epsilon = sampling.source, sampling.epsilon
    if epsilon is None:  # the least risk is asked for
        return 0
    designed = sampling.design_samples or source.remaining / 5
    affordable = min(sampling.affordable, source.remaining - min(designed, sampling.affordable))
    affordable = min(affordable, in_time)
    return min(Holdout.within(epsilon, sampling.beta, int(affordable)).discard, _USUAL_DISCARD)


class _Designer:
    """The search on the design plants, and its best controller."""

    def __init__(self, sampling: Sampling, terms: Holdout, search: Search, seconds: float) -> None:
        self._sampling, self._search = sampling, search
        self._sampled = SampledSearch(search, terms)
        # The held-out plants may take much of the time.
        self._reserves = iter(1.5 * seconds * np.array(terms.sizes))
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
