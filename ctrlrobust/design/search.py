"""The one search of every design: minimise the worst of many plants, under limits.

Several starts descend on a few plants, and the worse half is dropped at each stage (successive
halving). The best is refined on a working set, which the worst of the other plants join. Each
descent first stabilises its plants, and then raises an exact penalty until the limits hold.

References
----------
Apkarian and Noll, *Optimization-based control design techniques and tools*.
"""

import math
import operator
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ctrlrobust.design.assessment import Scores
from ctrlrobust.design.forms import FullForm
from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.measures.poles import Growth
from ctrlrobust.design.merit import Merit, Point
from ctrlrobust.design.plants import Plants
from ctrlrobust.design.problem import Problem
from ctrlrobust.design.starts import given_start, guesses, reduced_starts, riccati_starts
from ctrlrobust.linalg.types import Indices, Vector
from ctrlrobust.optimize.curvature import Curvature, DenseBfgs
from ctrlrobust.optimize.sqp import minimize_max
from ctrlrobust.optimize.working_set import Ranking, generate_constraints, worst_first
from ctrlrobust.runtime.limits import Deadline

INSIDE = 1e-4
"""How far inside its limit the search aims a score, so that the exact figure meets the limit."""

_PENALTIES = (4.0, 40.0, 400.0, 4000.0)  # the least that is exact conditions the search best
_STABILIZING_STEPS = 60
_BLIND = 100  # guesses for a measured plant: one in fifty may stabilise an unstable one
_CHEAP_STATES = 40  # a larger plant gets fewer starts, as each costs more
_ALIKE = 1e-3  # in merit: two reductions of one controller often are, and end in one minimum
_FEW = 4  # plants that all take part in the multistart


class _Tactics(NamedTuple):
    """How the starts are compared, and how long the best goes on."""

    starts: int
    screened: int  # guesses for each start that is taken
    first_steps: int  # for every start; each later stage has half the starts, and twice the steps
    patience: int  # as in `minimize_max`


_FOR_NAMED_PARAMETERS = _Tactics(starts=8, screened=4, first_steps=8, patience=0)
# A matrix of free entries has more local minima and narrower valleys, and the guesses that look
# best at first lead to the same minimum. These figures were chosen on the COMPleib plants.
_FOR_FREE_MATRICES = _Tactics(starts=12, screened=1, first_steps=16, patience=10)
# Few starts are affordable there, so each must be a good one.
_FOR_LARGE_PLANTS = _Tactics(starts=8, screened=12, first_steps=8, patience=5)


@dataclass(frozen=True)
class SearchEffort:
    """How hard to search. None leaves the choice to the size of the problem. See also `Merit`."""

    starts: int | None = None
    iterations: int | None = None
    tolerance: float = 1e-5
    speed_price: float = 2e-4  # the value ends about this far above an infimum at infinite speed
    rounds: int = 60  # of the working set, which grows geometrically


@dataclass(eq=False)
class Descent:
    """The state of one local search, which can be taken up again, also on other plants."""

    merit: Merit
    x: Vector
    curvature: Curvature
    point: Point | None = None
    converged: bool = False

    def rank(self) -> tuple[float, float]:
        """Order by merit under a stiff penalty, and the unstable by how unstable they are."""
        point = self.point
        assert point is not None
        return point.objective + point.price + _PENALTIES[1] * point.excess, point.growth


@dataclass(frozen=True, eq=False)
class Standing(Ranking):
    """A ranking of all the plants, with the scores behind it."""

    measured: Scores


def _distinct_first(field: list[Descent]) -> list[Descent]:
    """Order starts by merit, but put last each that is much like the one before it."""
    field = sorted(field, key=Descent.rank)
    merits = np.array([-math.inf] + [descent.rank()[0] for descent in field])
    is_alike = np.isclose(merits[1:], merits[:-1], rtol=0, atol=_ALIKE) & np.isfinite(merits[1:])
    return [field[i] for i in np.argsort(is_alike, kind="stable")]


class Search:
    """Finds the controller whose worst plant, but for a few that are discarded, is best.

    It keeps its controller and its working set, so plants may be added between calls of `solve`.
    A subclass may supply its own starts, closed loops, curvature and way to stability.

    Attributes
    ----------
    discard, exempt
        How many plants are discarded: first ``exempt`` for their limits, and then the worst.
    margins
        How far inside each limit to aim.
    evaluations
        How many closed loops may still be evaluated.
    """

    _restarts = 2  # while the limits are missed

    def __init__(
        self,
        problem: Problem,
        plants: Plants,
        effort: SearchEffort,
        rng: np.random.Generator,
        executor: Executor | None,
    ) -> None:
        self.problem, self.plants = problem, plants
        self.discard, self.exempt, self.evaluations = 0, 0, math.inf
        limits = len(problem.measures) - problem.objectives
        self.margins: Vector = np.full(limits, max(INSIDE, 2 * effort.tolerance))
        if not len(problem.free):  # a fixed controller is only judged
            effort = replace(effort, starts=1)
        self._effort, self._executor, self._rng = effort, executor, rng
        self._guesses: Iterator[Vector] = guesses(problem, plants, rng)
        is_matrix = isinstance(problem.form, FullForm)
        self._tactics = _FOR_FREE_MATRICES if is_matrix else _FOR_NAMED_PARAMETERS
        if is_matrix and plants.states.max() > _CHEAP_STATES:
            self._tactics = _FOR_LARGE_PLANTS
        self._deadline = Deadline()
        self._descent: Descent | None = None
        self._working: Indices = np.arange(len(plants) if len(plants) <= _FEW else 1)
        if plants.points is not None and len(plants) > _FEW:  # enough to pin a schedule down
            places = np.linspace(0, len(plants) - 1, problem.form.degree + 2).astype(int)
            self._working = np.argsort(plants.points, kind="stable")[np.unique(places)]

    @property
    def converged(self) -> bool:
        return self._descent is not None and self._descent.converged

    def exhausted(self) -> bool:
        """Tell whether the evaluations or the time are used up."""
        return self.evaluations <= 0 or self._deadline.expired

    def add(self, plants: Plants) -> None:
        """Add plants, which the next `solve` serves too."""
        self.plants = self.plants + plants

    def resume(self, x: Vector) -> None:
        """Make the next `solve` go on from other variables."""
        self._descent = self._start_at(x)

    def restart(self, deadline: Deadline) -> None:
        """Compare fresh starts with the controller so far, because the problem has changed."""
        assert self._descent is not None
        self._deadline = deadline
        if self._effort.starts != 1:
            self._descent = self._multistart([self._descent.x])

    def solve(self, deadline: Deadline) -> Standing:
        """Return the best controller found, with its exact scores."""
        self._deadline = deadline
        self._descent = self._descent or self._multistart([])
        best = self.descend(deadline)
        for _ in range(self._restarts * (self._effort.starts != 1)):
            # The plants that joined may favour another start, and a failure deserves a second try.
            if self.is_met(best) or self.exhausted() or self._is_hopeless(best):
                break
            previous = self._descent
            if (other := self._descend_afresh()) is None:
                break
            if self._order(other) < self._order(best):
                best = other
            else:
                self._descent = previous
        return best

    def _descend_afresh(self) -> Standing | None:
        """Search from new starts, on figures that show how far from its limit each one is."""
        problem, margins = self.problem, self.margins
        measures = [measure.unprepared() for measure in problem.measures]
        is_same = np.array(list(map(operator.is_, measures, problem.measures, strict=True)))
        # Such a figure may equal its limit whatever the controller, and then has no margin.
        self.problem = replace(problem, measures=measures)
        self.margins = margins * is_same[problem.objectives :]
        found = None
        if (descent := self._multistart([])) is not None:
            self._descent = descent
            found = self.descend(self._deadline)
        self.problem, self.margins = problem, margins
        return found if found is None or is_same.all() else self.assess(found.x, exact=True)

    def is_met(self, standing: Standing) -> bool:
        """Tell whether all the plants that are kept are stable and meet the limits."""
        return not standing.measured.failed(self.problem.objectives)[standing.kept].any()

    def _order(self, standing: Standing) -> tuple[float, float, float]:
        table = standing.measured.table[:, standing.kept]
        return table[self.problem.objectives :].max(initial=0), *standing.rank()

    def _start_at(self, x: Vector) -> Descent:
        merit = Merit(self.problem, _PENALTIES[0], self.margins, self._effort.speed_price)
        return Descent(merit, x, self._curvature())

    def _evaluated_start(self, x: Vector, plants: Plants) -> Descent:
        descent = self._start_at(x)
        descent.point = self._evaluate(descent.merit, plants, x)
        return descent

    def _multistart(self, entered: list[Vector]) -> Descent | None:
        """Descend from the most promising guesses, and drop the worse half at each stage."""
        plants = self.plants[self._working]
        count = self._effort.starts or self._usual_starts(plants)
        given = given_start(self.problem, next(self._guesses))
        if given is not None and self._descent is None:
            own = [given, *reduced_starts(self.problem, plants)]
            entered, count = own + entered, max(count, len(own))  # each reduction gets a trial
        field, wanted = [], max(count - len(entered), 0)
        designed = riccati_starts(self.problem, plants, self._rng) if wanted else ()
        # The guesses come first because they cost nothing, and the time may run out.
        for x in chain(islice(self._guesses, self._tactics.screened * wanted), designed):
            field.append(self._evaluated_start(x, plants))
            if self.exhausted():
                break
        field = [*map(self._start_at, entered), *_distinct_first(field)]
        field, steps = field[:count], self._tactics.first_steps
        while len(field) > 1:
            for descent in field:
                if not descent.converged:
                    self._advance(descent, plants, steps, 1e-4)
            field, steps = sorted(field, key=Descent.rank)[: len(field) // 2], 2 * steps
        return field[0]

    def _usual_starts(self, plants: Plants) -> int:
        most = self._tactics.starts
        return int(np.clip(most * (_CHEAP_STATES / (plants.states.max() + 1)) ** 2, 1, most))

    def descend(self, deadline: Deadline) -> Standing:
        """Refine the controller so far, and go on if the exact norms show a peak that it missed."""
        assert self._descent is not None
        self._deadline = deadline
        descent, tolerance = self._descent, self._effort.tolerance
        descent.merit = replace(descent.merit, problem=self.problem, margins=self.margins)
        for _ in range(3):
            found = None
            if len(self._working) == len(self.plants) and not self.discard:
                patience = min(self._tactics.patience, len(descent.x))
                self._advance(descent, self.plants, self._steps(), tolerance, patience)
                assert descent.point is not None
                estimate = descent.point.value - descent.point.price
            else:
                penalty = descent.merit.penalty
                found, self._working = generate_constraints(
                    self, descent.x, tolerance, self.exhausted, self._working, self._effort.rounds
                )
                if descent.merit.penalty != penalty:  # the rankings cannot be compared
                    found = self.assess(descent.x)
                descent.x, estimate = found.x, found.value
            exact = found if found and self._is_exact else self.assess(descent.x, exact=True)
            if not math.inf > exact.value > estimate + INSIDE / 2 or self.exhausted():
                break
            self._sharpen(descent.x, self.plants[exact.kept[:_FEW]])
        return exact

    def assess(self, x: Vector, exact: bool = False) -> Standing:
        """Rank all the plants."""
        assert self._descent is not None
        self.evaluations -= len(self.plants)
        merit, measured = self._descent.merit, self._scores(x, exact)
        objective, excess = merit.split(measured.table)
        terms = np.array([np.maximum(objective, -1e3), merit.penalty * excess])
        order = worst_first(terms, measured.growths)
        if self.exempt:
            limits = measured.table[self.problem.objectives :] + merit.margins[:, None]
            exempt = worst_first(limits.max(axis=0)[None], measured.growths)[: self.exempt]
            order = np.concatenate([exempt, order[~np.isin(order, exempt)]])
        dropped, kept = np.split(order, [self.discard])
        return Standing(x, terms, measured.growths, dropped, kept, measured)

    def optimize(self, working: Indices, start: Standing, tolerance: float) -> tuple[Vector, bool]:
        """Return the best variables for some plants, and whether these are all stable."""
        descent = self._descent
        assert descent is not None
        descent.x = start.x
        self._advance(descent, self.plants[working], self._steps(), tolerance)
        return descent.x, descent.rank()[0] < math.inf

    def _advance(
        self, descent: Descent, plants: Plants, steps: int, tolerance: float, patience: int = 0
    ) -> None:
        """Stabilise the plants if need be, and descend. The penalty rises until the limits hold."""
        point = self._evaluate(descent.merit, plants, descent.x)
        if point.value == math.inf and 0 <= point.growth < math.inf and len(point.x):
            point = self._evaluate(descent.merit, plants, self._stabilize(point, plants))
            descent.curvature.forget()
        descent.converged = True
        while point.value < math.inf and len(point.x):
            point, descent.converged = minimize_max(
                partial(self._evaluate, descent.merit, plants),
                point,
                tolerance=tolerance,
                iterations=steps,
                exhausted=self.exhausted,
                curvature=descent.curvature,
                bounds=self.problem.bounds,
                patience=patience,
            )
            is_met = point.excess <= max(INSIDE / 2, tolerance)
            is_cut_short = not descent.converged and (steps < self._steps() or self.exhausted())
            if is_met or is_cut_short or descent.merit.penalty >= _PENALTIES[-1]:
                break
            descent.merit = replace(descent.merit, penalty=10 * descent.merit.penalty)
            point = self._evaluate(descent.merit, plants, point.x)
        descent.point, descent.x = point, point.x

    def _evaluate(self, merit: Merit, plants: Plants, x: Vector) -> Point:
        self._deadline.tick()
        self.evaluations -= len(plants)
        return self._point(merit, plants, x)

    # What a subclass may replace.

    _is_exact = False  # whether the search's own scores may be reported

    def _point(self, merit: Merit, plants: Plants, x: Vector) -> Point:
        return Point(merit, plants, x)

    def _scores(self, x: Vector, exact: bool) -> Scores:
        return self.problem.judge(x).assess(self.plants, self._executor, exact=exact)

    def _sharpen(self, x: Vector, plants: Plants) -> None:
        self.problem.judge(x).sharpen(plants)

    def _curvature(self) -> Curvature:
        return DenseBfgs()

    def _steps(self) -> int:
        return self._effort.iterations or 200 + 10 * min(len(self.problem.free), 30)

    def _is_hopeless(self, standing: Standing) -> bool:
        """Tell whether the plants that fail show that no other start can succeed."""
        return False

    def _stabilize(self, point: Point, plants: Plants) -> Vector:
        """Lower the largest real part of the poles until it is negative."""
        if plants.measured.any():  # data show no poles to move, so try other starts
            tried = (self._evaluate(point.merit, plants, x) for x in islice(self._guesses, _BLIND))
            return next((each.x for each in tried if each.growth < 0), point.x)
        scale = max(point.growth, 0.01 * self.problem.span[0])
        openings = dict.fromkeys([None, *(measure.opening for measure in self.problem.measures)])
        growth: list[Measure] = [
            Growth(name="growth", limit=0.0, scale=scale, opening=each) for each in openings
        ]
        evaluate = partial(
            self._evaluate, replace(point.merit, speed_price=0.0, stabilizing=growth), plants
        )
        return minimize_max(
            evaluate,
            evaluate(point.x),
            tolerance=1e-6,
            iterations=_STABILIZING_STEPS,
            exhausted=self.exhausted,
            curvature=DenseBfgs(),
            bounds=self.problem.bounds,
            good_enough=-1e-3,
        )[0].x
