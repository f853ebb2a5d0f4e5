"""Solve a program with very many scenarios by solving it on few.

There are three tiers. The *working set* goes to the solver. It grows by the most violated
scenarios of the *pool*, a bounded number whose constraints are held in memory. When the whole pool
is satisfied, one pass over *all* scenarios refills it with those nearest to being violated. A
point that is optimal for the working set and survives a pass is optimal for the whole program.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctrlrobust.conic.checked.cones import Cone, LinearCone, Matrices, margins
from ctrlrobust.conic.checked.precision import DISCERNIBLE, GAP, INTERIOR_POINT, SIMPLEX, size
from ctrlrobust.conic.checked.program import FiniteProgram, unconfirmed
from ctrlrobust.conic.checked.tiebreak import least_optimum
from ctrlrobust.conic.farkas import REACH
from ctrlrobust.errors import InconclusiveError, InfeasibleError, ModelError
from ctrlrobust.linalg.types import EPS, Indices, Mask, Vector
from ctrlrobust.runtime.notices import warn
from ctrlrobust.scenario.programs.samples import SampledConstraints, lowest

# The pool is checked after every solve, so that must cost less than a solve does.
_POOL_BYTES = 16e6
_POOL_SIZE = 2048
_POOL_PER_VARIABLE = 4  # at the least: room for a support set, and for its next few successors
# The first passes stop early: the optimum of a sixteenth finds the near-active of the whole.
_GROWTH = 16
# Boxes that stand in for scenarios still to come. The last leaves seven digits of a double.
_RADII = (1e3, 1e6, 1e9)
_WORTH_GUESSING = 8  # batches of scenarios: a guess takes four, and with fewer leaves few out
_MOST_ROUNDS = 1000  # stops a cycle; programs take tens of rounds at most
_ROUNDING = 1e-12  # of a margin, which sums hundreds of terms of order one
_RESOLVED = 100  # a difference is trusted once it is this many times its error
_POINTS = 3  # the slacks at so many random points stand in for the data, and keep their distances


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point in scaled variables, and the working set that determines it.

    Violations up to ``noise`` are the solver's. A point that is ``far`` stands in for a program
    without an optimum.
    """

    x: Vector
    working: Indices
    noise: float
    far: bool


class WorkingSetSolver:
    """Solves the ``fixed`` program with all ``scenarios`` but some, again and again."""

    def __init__(self, fixed: FiniteProgram, scenarios: SampledConstraints) -> None:
        self.fixed = fixed
        self.scenarios = scenarios
        self.dimension = len(fixed.c)
        affordable = min(_POOL_SIZE, int(_POOL_BYTES // scenarios.bytes_each))
        self._capacity = max(affordable, _POOL_PER_VARIABLE * self.dimension)
        self._seen = min(self._capacity, len(scenarios))
        self._size = 1.0
        self._fill(np.arange(self._seen))
        linear = not fixed.cones and all(isinstance(cone, LinearCone) for cone in self._cones)
        self.precision = SIMPLEX if linear else INTERIOR_POINT
        self._batch = _batch_size(self.dimension, self._cones, linear)

    @property
    def holds_all(self) -> bool:
        """Whether every scenario is in the pool."""
        return len(self.pool) == len(self.scenarios)

    def cones(self, numbers: Indices | int) -> list[Cone]:
        """Return the constraints of scenarios in the pool."""
        return [cone[np.searchsorted(self.pool, numbers)] for cone in self._cones]

    def margins(self, x: Vector) -> Vector:
        """Return the margin of each scenario in the pool."""
        return margins(self._cones, x)

    def require_resolved(self, optimum: Optimum) -> None:
        """The theorems speak of the exact optimum, so the solver must tell the scenarios apart."""
        spread = max(np.ptp(cone.slack(optimum.x), axis=0).max(initial=0) for cone in self._cones)
        if not _RESOLVED * EPS < spread < _RESOLVED * self.precision.violation:
            return
        cause = f"The scenarios differ by only {spread:.0e} of the size of their terms"
        advice = "Subtract a nominal value from the variables and the data."
        if optimum.noise > DISCERNIBLE * spread:
            raise InconclusiveError(
                f"{cause}, which the solver cannot resolve, so no guarantee would hold. {advice}"
            )
        warn(
            f"{cause}, which is close to what the solver resolves, so the solution and its "
            f"support set may be inaccurate. {advice}"
        )

    def optimum(self, without: Collection[int] = (), start: Optimum | None = None) -> Optimum:
        """Return the optimum over all scenarios but those ``without``, beginning near ``start``."""
        for radius in _RADII:
            try:
                start = self.search(without, start, radius)
            except InconclusiveError:
                if start is None or not start.far or self.scenarios.deadline.expired:
                    raise
                break
            if not start.far:
                return start
        raise ModelError(
            "The program is unbounded, as far as floating point can tell: the cost keeps falling "
            f"as x grows, despite the {len(self.scenarios) - len(without)} scenarios in force. "
            "Pass bounds=(low, high), add fixed constraints, or draw more scenarios."
        )

    def search(
        self, without: Collection[int], start: Optimum | None, radius: float | None = None
    ) -> Optimum:
        """Return the optimum over all scenarios but those ``without``, or a far point."""
        for _ in range(_MOST_ROUNDS):
            start = self.among(np.setdiff1d(self.pool, list(without)), start, radius)
            if self.holds_all or self.survives_a_pass(start, without):
                return start
        raise InconclusiveError(f"The optimum did not settle in {_MOST_ROUNDS} passes.")

    def among(
        self, allowed: Indices, start: Optimum | None, radius: float | None = None
    ) -> Optimum:
        """Return the optimum over the ``allowed`` scenarios of the pool, or a far point."""
        radius = radius or _RADII[0] * (1 if start is None else size(start.x))
        permitted = np.isin(self.pool, allowed)
        working = self._first_working_set(permitted, start)
        highest = -np.inf
        for _ in range(_MOST_ROUNDS):
            self.scenarios.tick(len(self.pool))
            optimum, margin = self._solve(working, permitted, radius)
            violated = permitted & ~working & (margin < -optimum.noise)
            if not violated.any():
                return optimum
            cost = float(self.fixed.c @ optimum.x)
            if cost > highest + GAP * size(cost):
                highest = cost  # the cost has risen for good, so letting go cannot cycle
                working = self._pruned(working, margin, optimum)
            working |= _mark_lowest(margin, violated, self._batch)
        raise InconclusiveError(f"The working set did not settle in {_MOST_ROUNDS} rounds.")

    def on(self, numbers: Indices) -> Optimum:
        """Return the optimum with just these scenarios of the pool as the working set."""
        working = np.isin(self.pool, numbers)
        return self._solve(working, working, _RADII[0] * self._size)[0]

    def _first_working_set(self, permitted: Mask, start: Optimum | None) -> Mask:
        if start is None:
            if (guess := self._guess(permitted)) is not None:
                return guess
            return _mark_lowest(self.pool.astype(float), permitted, self._batch)
        margin = self.margins(start.x)
        working = self._pruned(permitted & np.isin(self.pool, start.working), margin, start)
        return working | _mark_lowest(margin, permitted & ~working, self._batch)

    def _guess(self, permitted: Mask) -> Mask | None:
        """Return the tightest scenarios at a rough optimum of the outermost, if that is cheap."""
        if permitted.sum() <= _WORTH_GUESSING * self._batch:
            return None
        if not all(isinstance(cone, Matrices) for cone in self._cones):
            return None
        outer = np.zeros_like(permitted)
        outer[outermost(self._cones, 2 * self._batch)] = True
        outer &= permitted
        x = self.fixed.adding(cone[outer] for cone in self._cones).rough_optimum()
        if x is None:
            return None
        margin = self.margins(x)
        others = _mark_lowest(margin, permitted & ~outer, 3 * self._batch)
        return others | _mark_lowest(margin, outer, self._batch)

    def _pruned(self, working: Mask, margin: Vector, optimum: Optimum) -> Mask:
        """Keep the scenarios that hold the optimum in place, and a few that nearly do."""
        tight = optimum.far | (margin < self.precision.tight(optimum.x))
        return working & (tight | _mark_lowest(margin, working & ~tight, self._batch))

    def _solve(self, working: Mask, permitted: Mask, radius: float) -> tuple[Optimum, Vector]:
        """Solve on the working set. Ties are broken only once that is all there is left to do."""
        program = replace(self.fixed, expected_size=self._size)
        program = program.adding(cone[working] for cone in self._cones)
        try:
            point = program.minimize(radius)
        except InfeasibleError:
            raise InfeasibleError(self._conflict(self.pool[working], radius)) from None
        self._size = 1.0 if point.far else size(point.x)

        def assess(x: Vector) -> tuple[Optimum, Vector]:
            noise = max(
                2 * program.violation(x), min(_ROUNDING * size(x), self.precision.violation)
            )
            return Optimum(x, self.pool[working], noise, point.far), self.margins(x)

        optimum, margin = assess(point.x)
        if point.far or (margin[permitted] < -optimum.noise).any():
            return optimum, margin
        if not point.confirmed:
            raise unconfirmed()
        least = least_optimum(program, point, self.scenarios.scale)
        return (optimum, margin) if least is point.x else assess(least)

    def _conflict(self, numbers: Indices, radius: float) -> str:
        try:
            self.fixed.minimize(radius)
        except InfeasibleError:
            return "The program is infeasible: its bounds and fixed constraints conflict."
        except InconclusiveError:
            pass
        shown = ", ".join(map(str, numbers[:12])) + (", ..." if len(numbers) > 12 else "")
        reach = ""
        if self.precision is INTERIOR_POINT:
            reach = (
                f" The proof covers entries of x up to {REACH:.0e} times their scale; if they may "
                "be larger, pass scale=."
            )
        return (
            f"The program is infeasible: no x satisfies the {len(numbers)} scenarios {shown} "
            "together with the bounds and fixed constraints. Discarding starts from a solution, so "
            "it cannot help. Loosen the constraints, say by a variable that the cost prices."
            + reach
        )

    def survives_a_pass(self, optimum: Optimum, without: Collection[int]) -> bool:
        """Check all scenarios, and refill the pool with those of least margin."""
        total = len(self.scenarios)
        while True:
            stop = total
            while stop > _GROWTH * self._seen:
                stop = -(-stop // _GROWTH)
            self._seen = stop
            nearest, _ = lowest(self.scenarios.margins(optimum.x, stop), self._capacity, without)
            # The pool's own margins decide, since the next solve will go by those.
            self._fill(np.union1d(nearest, optimum.working))
            margin = self.margins(optimum.x)[np.isin(self.pool, nearest)]
            if margin.min(initial=0) < -optimum.noise:
                return False
            if stop == total:
                return True

    def _fill(self, numbers: Indices) -> None:
        self.pool, self._cones = numbers, self.scenarios.cones(numbers)


def _batch_size(dimension: int, cones: list[Cone], linear: bool) -> int:
    """Return how many scenarios join the working set in one round."""
    if linear:
        # Up to about this many rows, a call of the simplex method costs little but its overhead.
        cheap_rows = 2 * dimension + 100
        return max(cheap_rows // sum(cone.offset.shape[1] for cone in cones), 4)
    # An interior-point method pays for each cone, and a few cones can pin many variables.
    return max(8, dimension // 5)


def _mark_lowest(values: Vector, eligible: Mask, count: int) -> Mask:
    """Mark the ``count`` eligible entries of lowest value."""
    positions = np.flatnonzero(eligible)
    chosen = np.zeros_like(eligible)
    chosen[positions[np.argsort(values[positions], kind="stable")[:count]]] = True
    return chosen


def outermost(cones: Sequence[Cone], count: int) -> Indices:
    """Return up to ``count`` scenarios whose data lie far from the mean and from each other.

    A constraint holds wherever those that it is a mixture of do, so only the vertices of the data's
    convex hull can decide the optimum. Each next scenario is the farthest from all before it.
    """
    points = np.random.default_rng(0).standard_normal((_POINTS, cones[0].slope.shape[-1]))
    data = np.hstack([cone.slack(x) for cone in cones for x in points])
    data -= data.mean(axis=0)
    squares = np.einsum("ij,ij->i", data, data)
    chosen = [int(np.argmax(squares))]
    distances = np.full(len(data), np.inf)
    for _ in range(count - 1):
        last = chosen[-1]
        distances = np.minimum(distances, squares + squares[last] - 2 * (data @ data[last]))
        chosen.append(int(np.argmax(distances)))
    return np.unique(chosen)
