"""The search: several starts race on a few plants, and the winner is refined on all of them."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ctrlrobust.design.assessment import Scores
from ctrlrobust.design.forms import FullForm
from ctrlrobust.design.measures.poles import Growth
from ctrlrobust.design.merit import Merit, Point
from ctrlrobust.design.plants import Plants
from ctrlrobust.design.problem import Problem
from ctrlrobust.design.riccati_starts import riccati_starts
from ctrlrobust.design.starts import given_start, guesses
from ctrlrobust.linalg.types import Indices, Vector
from ctrlrobust.optimize.curvature import DenseBfgs
from ctrlrobust.optimize.sqp import minimize_max
from ctrlrobust.optimize.working_set import Ranking, generate_constraints, worst_first
from ctrlrobust.runtime.limits import Deadline

INSIDE = 1e-4
"""How far inside its limit the search aims a score, so that the exact figure meets the limit."""

_PENALTIES = (4.0, 40.0, 400.0, 4000.0)  # the least that is exact conditions the search best
_STABILIZING_STEPS = 60
_CHEAP_STATES = 40  # a larger plant gets fewer starts, as each costs more
_FEW = 4  # plants that all join the race


class _Tactics(NamedTuple):
    """How the starts race, and how long the winner goes on."""

    starts: int
    screened: int  # guesses for each start that is taken
    first_heat: int  # steps for every start; each later heat has half the starts, twice the steps
    patience: int  # as in `minimize_max`


_FOR_NAMED_PARAMETERS = _Tactics(starts=8, screened=4, first_heat=8, patience=0)
# A matrix of free entries has more local minima and narrower valleys, and the guesses that look
# best at first lead to the same minimum. These figures were chosen on the COMPleib plants.
_FOR_FREE_MATRICES = _Tactics(starts=12, screened=1, first_heat=16, patience=10)
# Few starts are affordable there, so each must be a good one.
_FOR_LARGE_PLANTS = _Tactics(starts=8, screened=12, first_heat=8, patience=5)


@dataclass(frozen=True)
class SearchEffort:
    """How hard to search. None leaves the choice to the size of the problem. See also `Merit`."""

    starts: int | None = None
    iterations: int | None = None
    tolerance: float = 1e-5
    speed_price: float = 2e-4  # the value ends about this far above an infimum at infinite speed


@dataclass(eq=False)
class Descent:
    """One local search, which can be taken up again, also on other plants."""

    merit: Merit
    x: Vector
    curvature: DenseBfgs = field(default_factory=DenseBfgs)
    point: Point | None = None
    converged: bool = False

    def rank(self) -> tuple[float, float]:
        """Order by merit under a stiff penalty, and the unstable by how unstable they are."""
        point = self.point
        assert point is not None
        return point.objective + point.price + _PENALTIES[1] * point.excess, point.growth

    def advance(
        self, plants: Plants, steps: int, tolerance: float, deadline: Deadline, patience: int = 0
    ) -> None:
        """Stabilise the plants if need be, and descend. The penalty rises until the limits hold."""
        point = Point(self.merit, plants, self.x)
        if point.value == math.inf and point.growth < math.inf:
            point = Point(self.merit, plants, self._stabilize(point, plants, deadline))
            self.curvature.forget()
        self.converged = True
        while point.value < math.inf and len(point.x):
            point, self.converged = minimize_max(
                partial(self._evaluate, self.merit, plants, deadline),
                point,
                tolerance=tolerance,
                iterations=steps,
                exhausted=lambda: deadline.expired,
                curvature=self.curvature,
                bounds=self.merit.problem.bounds,
                patience=patience,
            )
            is_met = point.excess <= max(INSIDE / 2, tolerance)
            if is_met or not self.converged or self.merit.penalty >= _PENALTIES[-1]:
                break
            self.merit = replace(self.merit, penalty=10 * self.merit.penalty)
            point = Point(self.merit, plants, point.x)
        self.point, self.x = point, point.x

    @staticmethod
    def _evaluate(merit: Merit, plants: Plants, deadline: Deadline, x: Vector) -> Point:
        deadline.tick()
        return Point(merit, plants, x)

    def _stabilize(self, point: Point, plants: Plants, deadline: Deadline) -> Vector:
        """Lower the largest real part of the poles until it is negative."""
        problem = self.merit.problem
        if point.growth < 0 or not len(point.x):
            return point.x
        scale = max(point.growth, 0.01 * problem.span[0])
        growth = Growth(name="growth", limit=0.0, scale=scale)
        merit = replace(self.merit, speed_price=0.0, stabilizing=growth)
        return minimize_max(
            partial(self._evaluate, merit, plants, deadline),
            Point(merit, plants, point.x),
            tolerance=1e-6,
            iterations=_STABILIZING_STEPS,
            exhausted=lambda: deadline.expired,
            curvature=DenseBfgs(),
            bounds=problem.bounds,
            good_enough=-1e-3,
        )[0].x


@dataclass(frozen=True, eq=False)
class Standing(Ranking):
    """A ranking of all the plants, with the scores behind it."""

    measured: Scores


class Search:
    """Finds the controller whose worst plant, but for ``discard`` of them, is best.

    It keeps its controller and its working set, so plants may be added between calls of `solve`.
    """

    def __init__(
        self,
        problem: Problem,
        plants: Plants,
        effort: SearchEffort,
        rng: np.random.Generator,
        executor: Executor | None,
    ) -> None:
        self.problem, self.plants, self.discard = problem, plants, 0
        limits = len(problem.measures) - problem.objectives
        self.margins: Vector = np.full(limits, max(INSIDE, 2 * effort.tolerance))
        self._effort, self._executor = effort, executor
        self._guesses = guesses(problem, plants, rng)
        is_matrix = isinstance(problem.form, FullForm)
        self._tactics = _FOR_FREE_MATRICES if is_matrix else _FOR_NAMED_PARAMETERS
        if is_matrix and plants.states.max() > _CHEAP_STATES:
            self._tactics = _FOR_LARGE_PLANTS
        self._deadline = Deadline()
        self._descent: Descent | None = None
        self._working: Indices = np.arange(len(plants) if len(plants) <= _FEW else 1)

    @property
    def converged(self) -> bool:
        return self._descent is not None and self._descent.converged

    def add(self, plants: Plants) -> None:
        """Add plants, which the next `solve` serves too."""
        self.plants = self.plants + plants

    def restart(self, deadline: Deadline) -> None:
        """Race fresh starts against the controller so far, because the problem has changed."""
        assert self._descent is not None
        self._deadline = deadline
        if self._effort.starts != 1:
            self._descent = self._race([self._descent.x])

    def solve(self, deadline: Deadline) -> Standing:
        """Return the best controller found, with its exact scores."""
        self._deadline = deadline
        if self._descent is None:
            self._descent = self._race([])
        best = self._refine()
        for _ in range(2):
            # The plants that joined may favour another start, and a failure deserves a second try.
            if self.is_met(best) or deadline.expired or self._effort.starts == 1:
                break
            previous, self._descent = self._descent, self._race([])
            other = self._refine()
            if self._order(other) < self._order(best):
                best = other
            else:
                self._descent = previous
        return best

    def is_met(self, standing: Standing) -> bool:
        """Tell whether all the plants that are kept are stable and meet the limits."""
        return not standing.measured.failed(self.problem.objectives)[standing.kept].any()

    def _order(self, standing: Standing) -> tuple[float, float, float]:
        table = standing.measured.table[:, standing.kept]
        return table[self.problem.objectives :].max(initial=0), *standing.rank()

    def _race(self, entered: list[Vector]) -> Descent:
        """Run the most promising guesses side by side, and drop the worse half after each heat."""
        plants = self.plants[self._working]
        merit = Merit(self.problem, _PENALTIES[0], self.margins, self._effort.speed_price)
        count = self._effort.starts or self._usual_starts(plants)
        given = given_start(self.problem, next(self._guesses))
        if given is not None and self._descent is None:
            entered = [given, *entered]
        field, wanted = [], max(count - len(entered), 0)
        designed = riccati_starts(self.problem, plants) if wanted and not self._descent else ()
        # The guesses come first because they cost nothing, and the time may run out.
        for x in chain(islice(self._guesses, self._tactics.screened * wanted), designed):
            field.append(Descent(merit, x, point=Point(merit, plants, x)))
            if self._deadline.expired:
                break
        field = [Descent(merit, x) for x in entered] + sorted(field, key=Descent.rank)
        field, steps = field[:count], self._tactics.first_heat
        while len(field) > 1:
            for descent in field:
                if not descent.converged:
                    descent.advance(plants, steps, 1e-4, self._deadline)
            field, steps = sorted(field, key=Descent.rank)[: len(field) // 2], 2 * steps
        return field[0]

    def _usual_starts(self, plants: Plants) -> int:
        most = self._tactics.starts
        return int(np.clip(most * (_CHEAP_STATES / (plants.states.max() + 1)) ** 2, 1, most))

    def _refine(self) -> Standing:
        """Generate constraints, and go on if the exact norms show a peak that the search missed."""
        assert self._descent is not None
        descent, tolerance = self._descent, self._effort.tolerance
        descent.merit = replace(descent.merit, margins=self.margins)
        for _ in range(3):
            if len(self._working) == len(self.plants) and not self.discard:
                steps, patience = self._steps(), min(self._tactics.patience, len(descent.x))
                descent.advance(self.plants, steps, tolerance, self._deadline, patience)
                assert descent.point is not None
                estimate = descent.point.value - descent.point.price
            else:
                penalty = descent.merit.penalty
                found, self._working = generate_constraints(
                    self, descent.x, tolerance, lambda: self._deadline.expired, self._working
                )
                if descent.merit.penalty != penalty:  # the rankings cannot be compared
                    found = self.assess(descent.x)
                descent.x, estimate = found.x, found.value
            exact = self.assess(descent.x, exact=True)
            if not math.inf > exact.value > estimate + INSIDE / 2 or self._deadline.expired:
                break
            self.problem.judge(descent.x).sharpen(self.plants[exact.kept[:_FEW]])
        return exact

    def _steps(self) -> int:
        return self._effort.iterations or 200 + 10 * min(len(self.problem.free), 30)

    def assess(self, x: Vector, exact: bool = False) -> Standing:
        """Rank all the plants."""
        assert self._descent is not None
        merit = self._descent.merit
        measured = self.problem.judge(x).assess(self.plants, self._executor, exact=exact)
        objective, excess = merit.split(measured.table)
        terms = np.array([np.maximum(objective, -1e3), merit.penalty * excess])
        order = worst_first(terms, measured.growths, self.discard)
        return Standing(x, terms, measured.growths, *order, measured)

    def optimize(self, working: Indices, start: Standing, tolerance: float) -> tuple[Vector, bool]:
        """Return the best variables for some plants, and whether these are all stable."""
        descent = self._descent
        assert descent is not None
        descent.x = start.x
        descent.advance(self.plants[working], self._steps(), tolerance, self._deadline)
        return descent.x, descent.rank()[0] < math.inf
