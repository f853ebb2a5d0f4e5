"""Tune on a few plants and look for a worse one in turn, as Apkarian, Dao and Noll do."""

import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ctrlrobust.design.measures.base import Perturbation
from ctrlrobust.design.measures.channel import Channel, Realization
from ctrlrobust.design.measures.peak import StructuredPeak
from ctrlrobust.design.plants import Plants
from ctrlrobust.design.problem import Problem
from ctrlrobust.design.search import Standing
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Vector
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.tuning.outcome import Outcome
from ctrlrobust.tuning.robust.analyses import UncertainLoop
from ctrlrobust.tuning.robust.worst_cases import WorstCases
from ctrlrobust.tuning.task import TuningTask

SLACK = 0.012
"""How far inside its limit a score is aimed: the usual gap between a proof and the worst plant."""

_ROUNDS = 30  # a safeguard: a few are usual
_WORSE = 2e-3  # a plant joins if it scores this much above the others: half of the least gap
_AIM = -0.005  # log μ of an objective: at 0, some frequency might be on the brink of instability
_USUAL_SHARE = 0.5  # of the goal in μ, where uncertainty and performance weigh alike
_LONGEST_MOVE = 3.0  # of the level in one round, so that a loop that is not robust has a level too
_MOST_RISE = 25.0  # of the level: a gain of 7e10, beyond which the loop is just not robustly stable
_NEW_PROBLEM = 1.0  # a level that has moved this far may favour another start
_NEW_SCORE = 0.05  # unless the score moves less than this, as when the dynamics hardly matter
# Where no peak gain keeps the loop from the brink of instability, μ of the dynamics is held to
# this. At 1 the worst H2 norm, say, would be unbounded.
_STABILITY_MU = 0.8


class ModelPlant(NamedTuple):
    """One plant of one of the models."""

    model: WorstCases
    perturbation: Perturbation


class Exchange:
    """A search whose plants grow by the worst cases that are found.

    The search sees the real blocks as plants and the complex ones as μ. Its controller is judged
    by ``problem``, on real plants with their dynamics in place.
    """

    def __init__(
        self, task: TuningTask, models: list[UncertainSystem], rng: np.random.Generator
    ) -> None:
        form, ports = task.fit(models[0].nominal)
        self.models = [WorstCases(model, rng, task.schedule is not None) for model in models]
        for label, each in enumerate(self.models):
            ports.wiring.require(each.model.nominal, f"Plant {label}")
            if each.dynamics != self.models[0].dynamics:
                raise ModelError(
                    f"Plants 0 and {label} differ in the number or the shapes of their unmodelled "
                    "dynamics. Give them the same blocks; the weights may differ."
                )
        self._cases = [
            ModelPlant(model, each) for model in self.models for each in model.screened()
        ]
        self._plants = Plants.of((model.plant(each) for model, each in self._cases), ports)
        self.problem = task.formulate(form, self._plants)
        searched = _with_dynamics(self.problem, self.models[0].dynamics)
        opened = [model.opened(each) for model, each in self._cases]
        self._search = task.search(
            searched, Plants(opened, self._plants.labels, searched.ports, self._plants.points), rng
        )
        self._search.margins = np.maximum(self._search.margins, SLACK)
        objectives = searched.measures[: searched.objectives]
        self._structured = [cast(StructuredPeak, m) for m in objectives if m.has_dynamics]
        self._raced_level = 0.0

    def tune(self, deadline: Deadline) -> Outcome:
        """Tune until no worse plant is found. Raise if the plants so far cannot meet the goals."""
        for _ in range(_ROUNDS):
            self._best = self._solve(deadline)
            has_worse = self.add(self._worst_cases(deadline))
            if not (has_worse and self._search.is_met(self._best)) or deadline.expired:
                break
        outcome = self.outcome()
        # The search for the worst dynamics may put their poles on the boundary, where they pass
        # for modes that no control reaches. Such a plant does not prove the goals infeasible.
        unstable = (self._cases[i] for i in np.flatnonzero(outcome.scores.growths >= 0))
        is_doubtful = any(model.has_dynamics(each) for model, each in unstable)
        outcome.require_met(deadline.expired, self._name, may_discard=is_doubtful)
        return outcome

    def _worst_cases(self, deadline: Deadline) -> list[ModelPlant]:
        """Return a locally worst plant of each model for each measure."""
        judge, found = self.problem.judge(self._best.x), []
        for model in self.models:
            loop = UncertainLoop(model, judge)
            for measure, variables in zip(judge.measures, judge.variables, strict=True):
                if measure.depends_on_plant and model.model.blocks and not deadline.expired:
                    worst = measure.worst_case(loop.seen_by(measure), variables, deadline)
                    found.append(ModelPlant(model, worst))
        return found

    def outcome(self) -> Outcome:
        """Judge the latest controller on all the plants that have been found."""
        x = self._best.x
        scores = self.problem.judge(x).assess(self._plants, None, exact=True)
        return Outcome(self.problem, x, self._plants, scores, self._search.converged)

    def add(self, cases: list[ModelPlant]) -> bool:
        """Keep some plants. Tell whether any does worse than the search knew, and so joins it."""
        search, objectives = self._search, self.problem.objectives
        systems = (model.plant(each) for model, each in cases)
        self._plants += Plants.of(systems, self.problem.ports, first=len(self._cases))
        opened = [model.opened(each) for model, each in cases]
        labels = list(range(len(self._cases), len(self._cases) + len(cases)))
        if not all(m.has_dynamics or not m.depends_on_plant for m in search.problem.measures):
            # A measure that has no μ sees the dynamics only where they are part of the plant.
            for label, (model, each) in enumerate(cases, len(self._cases)):
                if model.has_dynamics(each):
                    opened.append(model.closed(each))
                    labels.append(label)
        points = None if self._plants.points is None else self._plants.points[labels]
        plants = Plants(opened, labels, search.problem.ports, points)
        self._cases += cases
        scores = search.problem.judge(self._best.x).assess(plants, None, exact=True)
        levels = self._best.measured.table.max(axis=1)
        levels[:objectives] = levels[:objectives].max()
        levels[objectives:] = np.maximum(levels[objectives:], -search.margins)
        worse = np.flatnonzero((scores.table > levels[:, None] + _WORSE).any(axis=0))
        search.add(plants[worse])
        return bool(worse.size)

    def tighten(self, excesses: Vector) -> bool:
        """Aim further inside the limits that a proof has exceeded, and tell if there were any."""
        search = self._search
        rows = np.flatnonzero((excesses > 0) & (excesses < math.inf))
        reached = self._best.measured.table[self.problem.objectives + rows].max(axis=1)
        search.margins = search.margins.copy()
        search.margins[rows] = np.maximum(
            search.margins[rows], 1.2 * excesses[rows] - reached + _WORSE
        )
        return bool(rows.size)

    def _solve(self, deadline: Deadline) -> Standing:
        """Search, and move the objectives' level until μ is 1 there, by the secant method."""
        search = self._search
        best, last, share = search.solve(deadline), None, _USUAL_SHARE
        for _ in range(_ROUNDS if self._structured else 0):
            level = self._structured[0].level
            miss = best.measured.table[: self.problem.objectives].max() - level - _AIM
            if not -_AIM / 2 < abs(miss) < math.inf or level > _MOST_RISE or deadline.expired:
                break
            # log μ falls more slowly than the level rises, by the goal's share in it.
            if last is not None:
                share = min(max((last[1] - miss) / (level - last[0]), share / 2), 1)
            last = level, miss
            level += np.clip(miss / share, -_LONGEST_MOVE, _LONGEST_MOVE)
            for measure in self._structured:
                measure.level = level
            if abs(level - self._raced_level) > _NEW_PROBLEM:
                self._raced_level = level
                if abs(search.assess(best.x).value - best.value) > _NEW_SCORE:
                    search.restart(deadline)
            best = search.solve(deadline)
        return best

    def _name(self, label: int) -> str:
        model, perturbation = self._cases[label]
        which = f" of model {self.models.index(model)}" * (len(self.models) > 1)
        return model.describe(perturbation) + which


def _with_dynamics(problem: Problem, shapes: list[tuple[int, int]]) -> Problem:
    """Return the problem for plants that have ports for complex blocks of these shapes.

    It has the same variables and the same rows of scores, and perhaps one more limit after them.
    """
    if not shapes:
        return problem
    inputs, outputs = np.array(shapes).T
    ports = replace(problem.ports, open_inputs=int(inputs.sum()), open_outputs=int(outputs.sum()))
    for measure in problem.measures:
        measure.require_meaning_with_dynamics()
    measures = [measure.with_dynamics(ports, shapes) for measure in problem.measures]
    for row, measure in enumerate(problem.measures):
        if (opening := measure.opening) is not None:
            measures[row] = replace(measures[row], opening=replace(opening, dynamics=tuple(shapes)))
    if not any(m.has_dynamics and m.channels[0].is_whole_axis and not m.opening for m in measures):
        weight = Realization.static(np.eye(1) / _STABILITY_MU)
        stability = StructuredPeak(
            name="μ of the unmodelled dynamics",
            limit=1.0,
            channel=Channel(ports.to_dynamics, ports.from_dynamics, weight),
            dt=ports.wiring.dt,
            row_blocks=np.repeat(np.arange(len(shapes)), outputs),
            column_blocks=np.repeat(np.arange(len(shapes)), inputs),
            goal_shape=(0, 0),
        )
        measures.append(stability)
    return replace(problem, ports=ports, measures=measures)
