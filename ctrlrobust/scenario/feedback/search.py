"""Minimise the worst cost over many design scenarios, by working on the few that decide it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ctrlrobust.linalg.types import Indices, Mask, Matrix, Vector
from ctrlrobust.scenario.feedback.goal import Goal
from ctrlrobust.scenario.feedback.minimax import Curvature, minimise
from ctrlrobust.scenario.feedback.objective import Candidate, Effort, Objective
from ctrlrobust.scenario.feedback.outcomes import Outcomes
from ctrlrobust.scenario.feedback.plants import Plants
from ctrlrobust.scenario.feedback.stabilise import stabilise

_ROUNDS = 60
_ADDED = 3  # scenarios that join a small working set in one round; a large one grows by half
_ROUGH = 1e-3  # relative accuracy in cost while the working set still changes
_PENALTIES = (10.0, 100.0, 1000.0, 10000.0)


@dataclass(frozen=True, eq=False)
class Standing:
    """How one gain does on all the design scenarios, ranked from the worst down."""

    x: Vector
    outcomes: Outcomes
    scores: Vector
    dropped: Indices
    kept: Indices

    @property
    def value(self) -> float:
        return float(self.scores[self.kept[0]])

    @property
    def shortfall(self) -> float:
        return float(self.outcomes.shortfalls[self.kept].max())

    @property
    def meets_goal(self) -> bool:
        return not self.outcomes.failed[self.kept].any()

    def rank(self) -> tuple[float, float]:
        """Order gains by their value, and unstable ones by how unstable they are."""
        return self.value, float(self.outcomes.growths[self.kept[0]])


@dataclass(eq=False)
class Search:
    """A local search for the gain whose worst scenario, but for ``discard`` of them, is best.

    Attributes
    ----------
    assess
        Gives the outcomes of a stack of plants under a gain, perhaps on other machines.
    cautious
        The goal with definite weights, which guides the way to a stabilising gain.
    """

    plants: Plants
    structure: Mask
    cautious: Goal
    discard: int
    effort: Effort
    tolerance: float
    assess: Callable[[Plants, Matrix, Goal], Outcomes]

    def run(
        self, goal: Goal, starts: Iterable[Vector], margin: float, earlier: Standing | None = None
    ) -> Standing:
        """Search from one start after another, until a gain meets the goal on the kept plants."""
        results = [earlier] if earlier else []
        for x in starts:
            if results and self.effort.exhausted():
                break
            results.append(self._meet_limits(goal, x, margin))
            if results[-1].meets_goal:
                return results[-1]
        return min(results, key=lambda result: result.outcomes.failed.sum())

    def _meet_limits(self, goal: Goal, x: Vector, margin: float) -> Standing:
        """Raise the penalty on the poles until they lie inside their limits, if possible by far."""
        if not goal.limits_poles:
            return self._descend(Objective(goal, self.structure), x)
        for penalty in _PENALTIES:
            best = self._descend(Objective(goal, self.structure, penalty, margin), x)
            enough = -margin / 2 if penalty == _PENALTIES[0] else 0.0
            if np.isinf(best.value) or best.shortfall <= enough or self.effort.exhausted():
                break
            x = best.x
        return best

    def _descend(self, objective: Objective, x: Vector) -> Standing:
        """Alternate between optimising on the working set and adding the worst of the rest."""
        best = latest = self._stand(objective, x)
        working, tolerance, curvature = (
            latest.kept[:_ADDED],
            max(_ROUGH, self.tolerance),
            Curvature(),
        )
        for _ in range(_ROUNDS):
            plants = self.plants[working]
            evaluate = partial(Candidate, objective, plants, self.effort)
            start = min(latest, best, key=lambda standing: standing.scores[working].max())
            x, stable = start.x, bool(np.isfinite(start.scores[working]).all())
            if not stable:
                x, stable = stabilise(
                    Objective(self.cautious, self.structure), plants, self.effort, x
                )
                curvature = Curvature()
            if stable and np.isfinite((point := evaluate(x)).value):
                x = minimise(
                    evaluate, point, tolerance=tolerance, iterations=100 + min(2 * len(x), 200),
                    exhausted=self.effort.exhausted, curvature=curvature,
                ).x  # fmt: skip
            latest = self._stand(objective, x)
            best = min(best, latest, key=Standing.rank)
            retained = working[~np.isin(working, latest.dropped)]
            if self.effort.exhausted() or (not stable and len(retained) == len(working)):
                break
            level = latest.scores[retained].max(initial=-np.inf)
            worse = latest.kept[latest.scores[latest.kept] > level + tolerance]
            if not worse.size and len(retained) == len(working):
                if tolerance == self.tolerance:
                    break
                tolerance = self.tolerance
            working = np.concatenate([retained, worse[: max(_ADDED, len(retained) // 2)]])
        return best

    def _stand(self, objective: Objective, x: Vector) -> Standing:
        self.effort.spend(len(self.plants))
        outcomes = self.assess(self.plants, objective.gain(x), objective.goal)
        scores = objective.scores(outcomes.costs, outcomes.shortfalls)
        order = np.lexsort((-outcomes.growths, -scores))
        return Standing(x, outcomes, scores, order[: self.discard], order[self.discard :])
