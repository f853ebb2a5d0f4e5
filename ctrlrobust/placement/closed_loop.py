"""Selection by closed-loop cost: enumeration, or a local search with a lower bound.

The cost is convex in the candidates' shares, so each gradient gives a plane that lies below it.
The least of such planes over the constraints is the linear program of the trace. Its vertex is the
next Frank-Wolfe step, and its value is the bound.

References
----------
Joshi and Boyd, *Sensor selection via convex optimization*.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from ctrlrobust.errors import InconclusiveError
from ctrlrobust.linalg.types import Indices, Matrix, Vector, square_root
from ctrlrobust.placement.additive import RatedSelection
from ctrlrobust.placement.constraints import RemainingChoice
from ctrlrobust.placement.family import Member
from ctrlrobust.placement.regulator import Regulator
from ctrlrobust.placement.relaxation import TIE, highest, largest
from ctrlrobust.placement.rules import NOTHING, Rules
from ctrlrobust.placement.search import SetValue, best_feasible, best_of, exchange, greedy
from ctrlrobust.runtime.limits import Deadline, OutOfTime

# Work is counted in the `Regulator.seconds` of each equation, and never read from a clock.
_ENUMERATION_SECONDS = 0.6  # for each plant: up to here, trying everything costs little more
_MOST_PLANTS_PAID = 16  # a mean over more plants gets no more time than that over these
# Further starts get this share of the time of an enumeration, up to this limit.
_SEARCH_SHARE, _SEARCH_SECONDS = 0.2, 4.0
_SWEEP_SECONDS = 20.0  # for the exchanges from one start, though each gets two sweeps
_MOST_STARTS = 24
_STEP_SECONDS, _FEWEST_TRIED, _MOST_TRIED = 3e-3, 2, 24  # the estimate's first is mostly the best
_ESTIMATE = 5  # equations that take as long as the estimates of one step
_MOST_ESTIMATED = 1000  # candidates, taken by their slopes: more cost more than the equations
_STEPS = 16  # of Frank-Wolfe: each gives a true bound, and later ones add under a percent
_MOST_LISTED = 400_000  # candidates in all the selections that are held as one array
_FAINT = 1e-4  # of an even share: lets a selection that cannot stabilise be ranked
_ROUNDING = 1e-9  # by which a plane is lowered, relative to its terms


class ClosedLoopCost:
    """The mean or the worst of some plants' costs, as a `SetObjective` on the free candidates."""

    def __init__(self, plants: list[Regulator], choice: RemainingChoice, worst: bool) -> None:
        self.plants, self.choice, self.worst = plants, choice, worst
        self.seconds = sum(plant.seconds for plant in plants)
        # A group's estimate is the sum of its inputs', which is rougher.
        fewest = _FEWEST_TRIED * (3 if plants[0].candidates.groups else 1)
        self.shortlist = int(np.clip(_STEP_SECONDS / self.seconds, fewest, _MOST_TRIED))
        self.spent = 0.0
        self._seen: set[bytes] = set()
        self._promises: dict[bytes, Vector] = {}

    def combine(self, values: Sequence[Vector] | Vector) -> Vector:
        """Combine one row for each plant."""
        return np.asarray(np.max(values, axis=0) if self.worst else np.mean(values, axis=0))

    def shares(self, point: Vector) -> Vector:
        """Return every candidate's share, given those of the free ones."""
        shares = np.zeros(len(self.plants[0].candidates))
        shares[self.choice.required], shares[self.choice.free] = 1, point
        return shares

    @cached_property
    def even(self) -> Vector:
        """The free candidates' shares if the count is spread evenly."""
        rules = self.choice.rules
        return np.full(rules.size, rules.count / max(rules.size, 1))

    def costs(self, selections: Sequence[Indices]) -> Vector:
        """Return the cost of each selection."""
        whole = [self.choice.selection(chosen) for chosen in selections]
        new = {chosen.tobytes() for chosen in whole} - self._seen
        self._seen |= new
        self.spent += len(new) * self.seconds
        return self.combine([plant.costs(whole) for plant in self.plants])

    def merit(self, chosen: Indices) -> SetValue:
        """Return the value of one selection."""
        return self._value(chosen, float(self.costs([chosen])[0]))

    def merits(self, chosen: Indices, added: Indices) -> list[SetValue]:
        """Return the value of ``chosen`` with each of ``added`` in turn."""
        selections = [np.append(chosen, candidate) for candidate in added]
        return list(map(self._value, selections, self.costs(selections).tolist(), strict=True))

    def _value(self, chosen: Indices, cost: float) -> SetValue:
        if cost < math.inf:
            return SetValue(-cost, error=TIE * cost)
        self.spent += self.seconds
        helped = self.combine([p.cost_of(self._helped(p, chosen)[1]) for p in self.plants])
        return SetValue(-math.inf, -float(helped))

    def _helped(self, plant: Regulator, chosen: Indices) -> tuple[Matrix, Matrix]:
        """Return G and P for a selection with a faint share of every other candidate."""
        point = _FAINT * self.even
        point[chosen] = 1
        G = plant.shared_authority(self.shares(point))
        return G, plant.solve(G[None])[0]

    def promise(self, chosen: Indices, added: Indices) -> Vector:
        """Estimate the cost of ``chosen`` with each of ``added``, negated."""
        key = np.sort(chosen).tobytes() + added.tobytes()
        if key not in self._promises:
            self.spent += _ESTIMATE * self.seconds
            estimates = [self._estimate(plant, chosen, added) for plant in self.plants]
            self._promises[key] = -self.combine(estimates)
        return self._promises[key]

    def _estimate(self, plant: Regulator, chosen: Indices, added: Indices) -> Vector:
        G = plant.authority([self.choice.selection(chosen)])[0]
        P = plant.solve(G[None])[0]
        if np.isnan(P).any():
            G, P = self._helped(plant, chosen)
        if np.isnan(P).any():
            return np.zeros(len(added))
        cost, added = float(plant.cost_of(P)), self.choice.free[added]
        kept: Indices = np.arange(len(added))
        if len(added) > _MOST_ESTIMATED:
            kept = largest(plant.slopes(G, P)[added], _MOST_ESTIMATED)
        saved = plant.savings(G, P, added[kept])
        if saved is None:  # the slopes, levelled off so that none saves more than all
            slopes = plant.slopes(G, P)[added[kept]]
            saved = slopes * cost / (cost + slopes + np.finfo(float).tiny)
        estimates = np.full(len(added), cost)
        estimates[kept] -= saved
        return estimates

    def planes(self, point: Vector) -> tuple[Vector, Matrix]:
        """Return heights and slopes with ``cost(z) >= height - slopes @ z``, tight at ``point``."""
        self.spent += 2 * self.seconds
        heights, slopes = np.zeros(len(self.plants)), np.zeros((len(self.plants), len(point)))
        for k, plant in enumerate(self.plants):
            G = plant.shared_authority(self.shares(point))
            P = plant.solve(G[None])[0]
            if not np.isnan(P).any():  # else the plane at zero, below which no cost lies
                slopes[k] = plant.slopes(G, P)[self.choice.free]
                heights[k] = (plant.cost_of(P) + slopes[k] @ point) * (1 - _ROUNDING)
        if self.worst:
            return heights, slopes
        return heights.mean(keepdims=True), slopes.mean(axis=0, keepdims=True)

    @cached_property
    def scores(self) -> Matrix:
        """Each plant's slopes at even shares. Raises if those cannot stabilise one."""
        rows = []
        for plant in self.plants:
            G = plant.shared_authority(self.shares(self.even))
            P = plant.solve(G[None])[0]
            if np.isnan(P).any():
                raise plant.failure(
                    square_root(G).T, "Even the set of all allowed candidates", True
                )
            rows.append(plant.slopes(G, P))
        return np.array(rows)

    def affords(self, selections: float) -> bool:
        """Tell whether it takes little time to try so many selections."""
        paid = len(self.plants) if self.worst else min(len(self.plants), _MOST_PLANTS_PAID)
        return selections <= 1 or selections * self.seconds <= _ENUMERATION_SECONDS * paid


class CostCriterion:
    """The `Criterion` of ``metric="lqr"`` and ``"kalman"``."""

    sign = 1

    def __init__(
        self, build: Callable[[Member], Regulator], choice: RemainingChoice, worst: bool
    ) -> None:
        self._build, self.choice, self.worst = build, choice, worst
        self._plants: WeakKeyDictionary[Member, Regulator] = WeakKeyDictionary()

    def plant(self, member: Member) -> Regulator:
        """Return a plant's regulator problem, which remembers the costs that it has found."""
        if member not in self._plants:
            self._plants[member] = self._build(member)
        return self._plants[member]

    def objective(self, members: list[Member]) -> ClosedLoopCost:
        """Return the cost over some plants."""
        return ClosedLoopCost(list(map(self.plant, members)), self.choice, self.worst)

    def value(self, member: Member, selected: Indices) -> float:
        """Return a selection's cost in one plant."""
        return float(self.plant(member).costs([selected])[0])

    def select(
        self, members: list[Member], earlier: list[Indices], deadline: Deadline
    ) -> RatedSelection:
        """Choose for these plants, no worse than any of the ``earlier`` selections."""
        objective = self.objective(members)
        found = select(objective, earlier, deadline)
        costs = np.array([p.confirm(found.selected, found.optimal) for p in objective.plants])
        cost = float(objective.combine(costs))
        return replace(
            found, objective=cost, bound=cost if found.optimal else min(found.bound, cost)
        )


def select(objective: ClosedLoopCost, earlier: list[Indices], deadline: Deadline) -> RatedSelection:
    """Return the best selection found, with a cost that no selection undercuts."""
    choice, rules = objective.choice, objective.choice.rules
    feasible = best_feasible(objective.scores.mean(axis=0)[choice.free], rules, deadline)
    listed = all_selections(rules)
    if listed is not None and objective.affords(len(listed)):
        with suppress(OutOfTime):
            return _rated(objective, _leaders(objective, listed, deadline), math.inf, "enumeration")

    starts = [np.flatnonzero(np.isin(choice.free, selected)) for selected in earlier]
    total = min(math.comb(rules.size, rules.count), 10**12) * objective.seconds
    total = max(total, _ENUMERATION_SECONDS)
    allowance = min(_SEARCH_SHARE * total, _SEARCH_SECONDS * min(len(objective.plants), 4))
    point, heights, slopes = _relax(objective, deadline)
    found = _search(objective, [feasible, *starts], point, allowance, deadline)
    best = min(found, key=lambda chosen: objective.costs([chosen])[0])
    own = objective.planes(np.isin(np.arange(rules.size), best).astype(float))
    bound = 0.0
    with suppress(InconclusiveError):  # the last plane may be far steeper than the others
        bound = max(bound, -highest(slopes, -heights, rules)[0])
        heights, slopes = np.append(heights, own[0]), np.vstack([slopes, own[1]])
        bound = max(bound, -highest(slopes, -heights, rules)[0])
    if listed is not None:  # only selections that no plane rules out remain to be tried
        floors = (heights - _incidence(listed, rules.size) @ slopes.T).max(axis=1)
        bound = max(bound, float(floors.min()))
        hopeful = listed[floors <= objective.costs([best])[0]]
        if len(hopeful) * objective.seconds <= allowance:
            with suppress(OutOfTime):
                found, bound = found + _leaders(objective, hopeful, deadline), math.inf
    return _rated(objective, found, bound, "greedy")


def all_selections(rules: Rules) -> Indices | None:
    """Return every feasible selection as a row, in dictionary order; None if they are too many."""
    number = math.comb(rules.size, rules.count)
    if number * rules.count > _MOST_LISTED:
        return None
    members = itertools.chain.from_iterable(itertools.combinations(range(rules.size), rules.count))
    listed = np.fromiter(members, np.intp).reshape(number, rules.count)
    usage = (_incidence(listed, rules.size) @ rules.matrix.T).tocsr()
    rows = np.repeat(np.arange(number), np.diff(usage.indptr))
    low, high = rules.low[usage.indices], rules.high[usage.indices]
    exceeded = np.bincount(rows, usage.data > high, number)
    met = np.bincount(rows, (low > 0) & (usage.data >= low), number)
    return np.asarray(listed[(exceeded == 0) & (met == np.count_nonzero(rules.low > 0))])


def _incidence(selections: Indices, size: int) -> scipy.sparse.csr_array:
    starts = selections.shape[1] * np.arange(len(selections) + 1)
    entries = np.ones(selections.size), selections.ravel(), starts
    return scipy.sparse.csr_array(entries, shape=(len(selections), size))


def _leaders(objective: ClosedLoopCost, listed: Indices, deadline: Deadline) -> list[Indices]:
    """Try all of some selections, and return those that are the best but for rounding."""
    costs: list[Vector] = [np.zeros(0)]
    for batch in objective.plants[0].batches(list(listed)):
        if len(listed) > 1:
            deadline.check()
        deadline.tick()
        costs.append(objective.costs(batch))
    joined = np.concatenate(costs)
    least = joined.min(initial=math.inf)
    return list(listed[joined <= least * (1 + TIE)][: None if least < math.inf else 1])


def _rated(
    objective: ClosedLoopCost, found: list[Indices], bound: float, solved_by: str
) -> RatedSelection:
    best, ties = best_of(found, objective.merit)
    cost = float(objective.costs([best])[0])
    optimal = bound >= cost * (1 - 10 * _ROUNDING)
    ties = objective.choice.free[ties] if cost < math.inf else NOTHING
    selected = objective.choice.selection(best)
    return RatedSelection(selected, cost, min(bound, cost), optimal, solved_by, ties=ties)


def _relax(objective: ClosedLoopCost, deadline: Deadline) -> tuple[Vector, Vector, Matrix]:
    """Take Frank-Wolfe steps from even shares. Return the last shares, and all the planes.

    Each step aims at the vertex of all the planes so far, which also serves the worst of several
    plants. No share reaches zero, so the cost stays finite.
    """
    point = objective.even
    heights, slopes = objective.planes(point)
    with suppress(InconclusiveError):
        for step in range(_STEPS):
            deadline.tick()
            if deadline.expired:
                break
            vertex = highest(slopes, -heights, objective.choice.rules)[1].point
            point = point + (vertex - point) * 2 / (step + 8)
            latest = objective.planes(point)
            heights, slopes = np.append(heights, latest[0]), np.vstack([slopes, latest[1]])
    return point, heights, slopes


def _search(
    objective: ClosedLoopCost,
    known: list[Indices],
    point: Vector,
    allowance: float,
    deadline: Deadline,
) -> list[Indices]:
    """Exchange from the greedy selection, and then from roundings of the relaxation's shares."""
    rules, rng = objective.choice.rules, np.random.default_rng(0)
    sweeps = max(
        _SWEEP_SECONDS / (rules.count * (objective.shortlist + _ESTIMATE) * objective.seconds), 2
    )
    nearest = best_feasible(point.round(4), rules, deadline)  # further digits are noise
    first = [*known, greedy(objective, rules, known[0], deadline), nearest]
    start, _ = best_of(first, objective.merit)
    found = [exchange(objective, rules, start, deadline, sweeps)]
    for attempt in range(_MOST_STARTS):
        if objective.spent > allowance or deadline.expired:
            break
        if attempt < 2:
            start = first[-1 - attempt]
        else:  # the largest of these keys are a draw without replacement, by the shares
            keys = np.log(point + objective.even) + rng.gumbel(size=rules.size)
            start = best_feasible(keys - keys.min(), rules, deadline)
        if not any(np.isin(start, chosen).all() for chosen in found):
            found.append(exchange(objective, rules, start, deadline, sweeps))
    return found
