"""Minimise the worst of many scenarios, by working on the few that decide it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ctrlrobust.linalg.types import Indices, Matrix, Vector

_ADDED = 3  # scenarios that join a small working set in one round; a large one grows by half
_ROUGH = 1e-3  # the accuracy while the working set still changes


@dataclass(frozen=True, eq=False)
class Ranking:
    """How the variables ``x`` do on all the scenarios, ranked from the worst down.

    ``terms`` has a column for each scenario, and the value is the sum of each row's largest entry,
    such as an objective and a penalty. It is infinite for an unstable scenario, and ``growths``
    orders those. The worst few may be ``dropped``, and the rest are ``kept``.
    """

    x: Vector
    terms: Matrix
    growths: Vector
    dropped: Indices
    kept: Indices

    @property
    def value(self) -> float:
        return self.value_on(self.kept)

    def value_on(self, scenarios: Indices) -> float:
        return float(self.terms[:, scenarios].max(axis=1).sum())

    def rank(self) -> tuple[float, float]:
        """Order by value, and the unstable by how unstable they are."""
        return self.value, float(self.growths[self.kept[0]])


def worst_first(terms: Matrix, growths: Vector) -> Indices:
    """Order the scenarios by the sum of their terms, and the unstable by how unstable they are."""
    return np.lexsort((-growths, -terms.sum(axis=0)))


class Subproblems[Ranked: Ranking](Protocol):
    """What the search needs of a problem."""

    def assess(self, x: Vector) -> Ranked:
        """Rank all the scenarios."""

    def optimize(self, working: Indices, start: Ranked, tolerance: float) -> tuple[Vector, bool]:
        """Return the best variables for some scenarios, and whether these are all stable."""


def generate_constraints[Ranked: Ranking](
    problem: Subproblems[Ranked],
    x: Vector,
    tolerance: float,
    exhausted: Callable[[], bool],
    working: Indices,
    rounds: int,
) -> tuple[Ranked, Indices]:
    """Optimise on a working set, add the worst of the rest, and repeat.

    Return the best ranking and the last working set.
    """
    best = latest = problem.assess(x)
    accuracy = max(_ROUGH, tolerance)
    working = _next_working_set(working, latest, accuracy)
    for _ in range(rounds):
        start = best if best.value_on(working) < latest.value_on(working) else latest
        x, stable = problem.optimize(working, start, accuracy)
        latest = problem.assess(x)
        best = min(best, latest, key=Ranking.rank)
        is_stuck = not stable and not np.isin(working, latest.dropped).any()
        if is_stuck or exhausted():
            break
        updated = _next_working_set(working, latest, accuracy)
        if np.array_equal(updated, working):
            if accuracy == tolerance:
                break
            accuracy = tolerance
        working = updated
    return best, working


def _next_working_set(working: Indices, latest: Ranking, tolerance: float) -> Indices:
    """Drop the scenarios that are now discarded, and add the worst of those that do worse."""
    retained = working[~np.isin(working, latest.dropped)]
    if not retained.size:
        return latest.kept[:_ADDED]
    count = max(_ADDED, len(retained) // 2)
    joining: list[int] = []
    for row in latest.terms:
        order = latest.kept[np.argsort(-row[latest.kept], kind="stable")]
        joining += order[row[order] > row[retained].max() + tolerance][:count].tolist()
    return np.concatenate([retained, np.array(list(dict.fromkeys(joining)), dtype=int)])
