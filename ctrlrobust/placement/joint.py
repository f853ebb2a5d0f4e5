"""Actuators and sensors together, by the cost of the LQG controller.

The cost is the regulator's, ``trace(P W)``, plus ``trace(K' R K Σ)`` for acting on an estimate
whose error has the covariance Σ. P depends only on the actuators and Σ only on the sensors, so each
Riccati solution serves many pairs. With one side fixed, the other's choice is a regulator problem.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ctrlrobust.linalg.types import Indices, Matrix, symmetric
from ctrlrobust.placement.additive import RatedSelection
from ctrlrobust.placement.closed_loop import ClosedLoopCost, CostCriterion, all_selections, select
from ctrlrobust.placement.family import Member
from ctrlrobust.placement.regulator import Regulator
from ctrlrobust.placement.relaxation import TIE
from ctrlrobust.placement.search import best_feasible
from ctrlrobust.runtime.limits import Deadline, OutOfTime

_MORE_TIME = 8  # than one side's enumeration gets, since alternating is a weaker search
_MOST_PAIRS = 1e7  # whose costs are held as one array
_ALTERNATIONS = 6  # a safeguard: the second seldom changes anything


class JointCriterion:
    """The `Criterion` of the LQG cost. A selection numbers its sensors after all the actuators."""

    sign = 1

    def __init__(self, actuators: CostCriterion, sensors: CostCriterion, first_sensor: int) -> None:
        self.sides, self._first_sensor = (actuators, sensors), first_sensor

    def split(self, selected: Indices) -> list[Indices]:
        """Return the actuators and the sensors of a selection."""
        is_sensor = selected >= self._first_sensor
        return [selected[~is_sensor], selected[is_sensor] - self._first_sensor]

    def _joined(self, pair: list[Indices]) -> Indices:
        return np.append(pair[0], pair[1] + self._first_sensor)

    def value(self, member: Member, selected: Indices) -> float:
        """Return the LQG cost in one plant."""
        actuators, sensors = self.split(selected)
        regulator, estimator = (side.plant(member) for side in self.sides)
        fixed = _given(regulator, estimator, estimator.authority([sensors])[0])
        return math.inf if fixed is None else float(fixed.costs([actuators])[0])

    def select(
        self, members: list[Member], earlier: list[Indices], deadline: Deadline
    ) -> RatedSelection:
        """Try every pair if that is cheap, and else choose each side for the other in turn."""
        alone = [side.objective(members) for side in self.sides]
        for each in alone:  # these raise if no selection stabilises, or meets the constraints
            best_feasible(each.scores[0, each.choice.free], each.choice.rules, deadline)
        found = None
        with suppress(OutOfTime):
            found = self._enumerate(alone, deadline)
        found = found or self._alternate(alone, members, earlier, deadline)
        for each, chosen in zip(alone, self.split(found.selected), strict=True):
            for plant in each.plants:
                plant.confirm(chosen, found.optimal)
        return found

    def _enumerate(self, alone: list[ClosedLoopCost], deadline: Deadline) -> RatedSelection | None:
        first, second = (all_selections(each.choice.rules) for each in alone)
        if first is None or second is None or len(first) * len(second) > _MOST_PAIRS:
            return None
        if not alone[0].affords((len(first) + len(second)) / _MORE_TIME):
            return None
        actuators, sensors = (
            [each.choice.selection(chosen) for chosen in listed]
            for each, listed in zip(alone, (first, second), strict=True)
        )
        total = np.zeros((len(actuators), len(sensors)))
        for regulator, estimator in zip(alone[0].plants, alone[1].plants, strict=True):
            _, errors = _solutions(estimator, sensors, deadline)
            G, P = _solutions(regulator, actuators, deadline)
            excess = (
                _relief(regulator, G, P).reshape(len(P), -1) @ errors.reshape(len(errors), -1).T
            )
            costs = np.nan_to_num(regulator.cost_of(P)[:, None] + excess, nan=np.inf, posinf=np.inf)
            total = (
                np.maximum(total, costs) if alone[0].worst else total + costs / len(alone[0].plants)
            )
        least = float(total.min())
        tied = np.argwhere(total <= least + TIE * abs(least))[: len(actuators) + len(sensors)]
        best, *others = (self._joined([actuators[i], sensors[j]]) for i, j in tied)
        ties = np.setdiff1d(np.concatenate([best, *others]), best)
        return RatedSelection(best, least, least, True, "enumeration", ties=ties)

    def _alternate(
        self,
        alone: list[ClosedLoopCost],
        members: list[Member],
        earlier: list[Indices],
        deadline: Deadline,
    ) -> RatedSelection:
        """Start from each side's best choice when the other has all its candidates.

        No pair does better than that, so it gives the bound too.
        """

        def respond(side: int, shares: Matrix, known: list[Indices]) -> RatedSelection:
            own, other = alone[side], alone[1 - side]
            pairs = zip(own.plants, other.plants, strict=True)
            fixed = [_given(a, b, b.shared_authority(shares)) or a for a, b in pairs]
            return select(ClosedLoopCost(fixed, own.choice, own.worst), known, deadline)

        def cost(selected: Indices) -> float:
            return float(alone[0].combine(np.array([self.value(m, selected) for m in members])))

        found, bound = list(earlier), 0.0
        for side in (0, 1):
            other = alone[1 - side]
            start = respond(side, other.shares(np.ones(len(other.choice.free))), [])
            bound = max(bound, start.bound)
            pair = {side: start.selected}
            for step in range(1, _ALTERNATIONS):
                moving = (side + step) % 2
                everyone = np.arange(len(alone[1 - moving].plants[0].candidates))
                shares = np.isin(everyone, pair[1 - moving]).astype(float)
                pair[moving] = respond(moving, shares, [pair[moving]] if step > 1 else []).selected
                latest = self._joined([pair[0], pair[1]])
                if step > 1 and np.array_equal(latest, found[-1]):
                    break
                found.append(latest)
        best = min(sorted(found, key=tuple), key=cost)
        reached = cost(best)
        return RatedSelection(
            best, reached, min(bound, reached), bound >= reached * (1 - TIE), "greedy"
        )


def _solutions(
    plant: Regulator, selections: list[Indices], deadline: Deadline
) -> tuple[Matrix, Matrix]:
    """Return G and P for each selection."""
    G, P = plant.authority(selections), []
    for batch in plant.batches(range(len(G))):
        deadline.check()
        deadline.tick()
        P.append(plant.solve(G[batch]))
    return G, np.concatenate(P)


def _relief(plant: Regulator, G: Matrix, P: Matrix) -> Matrix:
    """Return ``K' R K``, with ``B' P B`` added to R in discrete time; for a filter, its dual."""
    if not plant.discrete:
        return symmetric(P @ G @ P)
    moved = P @ plant.A
    closed = np.linalg.solve(np.eye(len(plant.A)) + G @ np.nan_to_num(P), plant.A)
    return symmetric(moved.mT @ G @ P @ closed)


def _given(own: Regulator, other: Regulator, G: Matrix) -> Regulator | None:
    """Return one side's problem when the other has the authority G; None if G does not serve."""
    P = other.solve(G[None])[0]
    if np.isnan(P).any():
        return None
    return replace(own, W=_relief(other, G, P), offset=float(other.cost_of(P)))
