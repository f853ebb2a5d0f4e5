"""Greedy selection with exchange, for any objective on sets of candidates.

References
----------
Summers, Cortesi and Lygeros, *On submodularity and controllability in complex dynamical networks*.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.linalg.types import Indices, Mask, Vector
from ctrlrobust.placement.exact import maximize
from ctrlrobust.placement.relaxation import largest, merge_ties
from ctrlrobust.placement.rules import NOTHING, Rules
from ctrlrobust.runtime.limits import Deadline


class SetValue(NamedTuple):
    """How good a selection is: larger is better. The errors are what rounding may hide.

    ``fallback`` ranks selections whose values are equal, as those of singular Gramians are.
    """

    value: float
    fallback: float = 0.0
    error: float = 0.0
    fallback_error: float = 0.0

    def beats(self, other: "SetValue") -> bool:
        """Tell whether this is better by more than rounding."""
        if self.value != other.value:
            return self.value > other.value + min(self.error, other.error)
        return self.fallback > other.fallback + min(self.fallback_error, other.fallback_error)


class SetObjective(Protocol):
    """A selection's value, and a cheap ranking of the candidates that could join it."""

    @property
    def shortlist(self) -> int:
        """How many of the most promising candidates are worth evaluating at each step."""

    def promise(self, chosen: Indices, added: Indices) -> Vector:
        """Estimate what each of ``added`` would do for ``chosen``. Only the order counts."""

    def merits(self, chosen: Indices, added: Indices) -> list[SetValue]:
        """Return the merit of ``chosen`` with each of ``added`` in turn."""


class Limits(Protocol):
    """Which selections are allowed. `Rules` is the general case."""

    @property
    def count(self) -> int:
        """The number to choose."""

    def fit(self, chosen: Indices) -> Mask:
        """Tell which other candidates can join ``chosen``."""

    def complete(self, chosen: Indices) -> Mask:
        """Tell which candidates make a feasible selection of ``chosen``, which is one short."""


def fill(
    objective: SetObjective,
    limits: Limits,
    chosen: Indices,
    deadline: Deadline,
    leads_on: Callable[[Indices], bool] = lambda _: True,
) -> Indices:
    """Add the best candidate in turn. The result is short if none fits, or time runs out.

    A candidate is passed over for good if ``leads_on`` refuses the selection with it.
    """
    refused: list[int] = []
    while len(chosen) < limits.count and _goes_on(deadline):
        allowed = np.setdiff1d(np.flatnonzero(limits.fit(chosen)), refused)
        if not allowed.size:
            break
        added, merits = _try(objective, chosen, allowed, NOTHING)
        while added:
            best = first_best(merits)
            if leads_on(np.append(chosen, added[best])):
                chosen = np.append(chosen, added[best])
                break
            refused.append(added.pop(best))
            del merits[best]
    return chosen


def exchange(
    objective: SetObjective,
    limits: Limits,
    chosen: Indices,
    deadline: Deadline,
    sweeps: float = math.inf,
) -> Indices:
    """Replace each chosen candidate in turn by the best other, until a whole sweep fails.

    The selection is feasible at every moment, so the search can stop at any.
    """
    record = SetValue(-math.inf, -math.inf)
    steps = failures = 0
    while failures < len(chosen) and steps < sweeps * len(chosen) and _goes_on(deadline):
        leaving, rest = chosen[0], chosen[1:]
        added, merits = _try(objective, rest, np.flatnonzero(limits.complete(rest)), chosen[:1])
        record = max(record, merits[added.index(leaving)])
        best = first_best(merits)
        # Either the record rises or an index falls, so rounding cannot make the exchanges cycle.
        if merits[best].beats(record) or (added[best] < leaving and not record.beats(merits[best])):
            leaving, failures = added[best], 0
        chosen = np.append(rest, leaving)
        steps, failures = steps + 1, failures + 1
    return chosen


def greedy(objective: SetObjective, rules: Rules, feasible: Indices, deadline: Deadline) -> Indices:
    """`fill` from nothing, with only those candidates that leave a way to meet the constraints."""

    def can_complete(chosen: Indices) -> bool:
        nonlocal feasible
        if np.isin(chosen, feasible).all():
            return True
        free = np.flatnonzero(rules.fit(chosen))
        with suppress(InfeasibleError, InconclusiveError):
            known = np.isin(free, feasible).astype(float)
            rest = best_feasible(known, rules.restrict(free, chosen), deadline)
            feasible = np.append(chosen, free[rest])
            return True
        return False

    fill(objective, rules, NOTHING, deadline, can_complete)
    return feasible


def best_feasible(scores: Vector, rules: Rules, deadline: Deadline) -> Indices:
    """Return the feasible selection with the largest total."""
    return maximize(merge_ties(scores)[None], np.zeros(1), rules, deadline).chosen


def first_best(merits: Sequence[SetValue]) -> int:
    """Return the position of the first merit that is the best but for rounding."""
    best = max(merits)
    return next(position for position, merit in enumerate(merits) if not best.beats(merit))


def best_of(
    selections: Sequence[Indices], merit: Callable[[Indices], SetValue]
) -> tuple[Indices, Indices]:
    """Return the best selection, the first of equals, and the others' members that tie with it."""
    ordered = sorted({tuple(sorted(chosen.tolist())) for chosen in selections})
    merits = [merit(np.array(chosen, dtype=np.intp)) for chosen in ordered]
    top = max(merits)
    first, *others = (s for s, own in zip(ordered, merits, strict=True) if not top.beats(own))
    ties = sorted(set().union(*others).difference(first))
    return np.array(first, dtype=np.intp), np.array(ties, dtype=np.intp)


def _try(
    objective: SetObjective, chosen: Indices, allowed: Indices, also: Indices
) -> tuple[list[int], list[SetValue]]:
    """Evaluate the most promising of the allowed additions, in ascending order."""
    if len(allowed) > objective.shortlist:
        promise = merge_ties(objective.promise(chosen, allowed))
        allowed = allowed[largest(promise, objective.shortlist)]
    added = np.union1d(allowed, also)
    return added.tolist(), objective.merits(chosen, added)


def _goes_on(deadline: Deadline) -> bool:
    deadline.tick()
    return not deadline.expired
