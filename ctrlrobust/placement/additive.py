"""Selection by the trace, which adds up over candidates: the optimum, its margin and its ties."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.placement.constraints import RemainingChoice
from ctrlrobust.placement.exact import maximize, second_best
from ctrlrobust.placement.integer import Incumbent, value
from ctrlrobust.placement.relaxation import TIE, largest
from ctrlrobust.placement.rules import NOTHING, Rules
from ctrlrobust.runtime.limits import Deadline

_FEW = 500  # candidates that one linear program takes at once, so a shortlist gains nothing
# Beyond this many candidates times the count, putting ties in order is not worth its time.
_ORDERED = 30_000


@dataclass(frozen=True, eq=False)
class RatedSelection:
    """A selection and what is known about it. The fields are those of `Placement`."""

    selected: Indices
    objective: float
    bound: float
    optimal: bool
    solved_by: str
    margin: float = math.nan
    runner_up: int | None = None
    ties: Indices = field(default_factory=NOTHING.copy)
    history: Any = None


def decide(scores: Matrix, choice: RemainingChoice, deadline: Deadline) -> RatedSelection:
    """Return the selection whose least total over the rows of ``scores`` is largest."""
    free, offsets = _split(scores, choice)
    kept = _contenders(free, choice.rules)
    best = maximize(free[:, kept], offsets, choice.rules.restrict(kept), deadline)
    return describe(scores, choice, replace(best, chosen=kept[best.chosen]), deadline, kept)


def describe(
    scores: Matrix,
    choice: RemainingChoice,
    best: Incumbent,
    deadline: Deadline,
    kept: Indices | None = None,
) -> RatedSelection:
    """Add the margin and the ties to a selection. The second best is sought among ``kept``."""
    kept = np.arange(choice.rules.size) if kept is None else kept
    free, offsets = _split(scores, choice)
    chosen, margin, entering = best.chosen, math.nan, NOTHING
    if not best.gap:
        start = np.searchsorted(kept, chosen)
        rules = choice.rules.restrict(kept)
        inside, margin, entering = _challenge(free[:, kept], offsets, rules, start, deadline)
        chosen, entering = kept[inside], choice.free[kept[entering]]
    selected = choice.selection(chosen)
    objective = value(scores, np.zeros(len(scores)), selected)
    ties = _tied_candidates(scores, choice, selected)
    if entering.size and margin <= TIE * scores[:, entering].sum(axis=1).min():
        ties = np.union1d(ties, entering)
    runner_up = int(entering[scores[:, entering].sum(axis=0).argmax()]) if entering.size else None
    bound = objective + best.gap
    return RatedSelection(
        selected, objective, bound, not best.gap, best.solved_by, margin, runner_up, ties
    )


def _split(scores: Matrix, choice: RemainingChoice) -> tuple[Matrix, Vector]:
    """Return the free candidates' scores, and each plant's lead from the required ones."""
    offsets = scores[:, choice.required].sum(axis=1)
    return scores[:, choice.free], offsets - offsets.min()


def _contenders(scores: Matrix, rules: Rules) -> Indices:
    if rules.links is None or len(scores) > 1 or rules.size <= _FEW:
        return np.arange(rules.size)
    return _shortlist(scores[0], rules.links, rules.count)


def _challenge(
    scores: Matrix, offsets: Vector, rules: Rules, best: Indices, deadline: Deadline
) -> tuple[Indices, float, Indices]:
    """Return the best selection, its lead over the second best, and who enters in that one."""
    try:
        second = second_best(scores, offsets, rules, best, deadline)
    except InconclusiveError:
        return best, math.nan, NOTHING
    if second is None or second.gap:
        return best, math.inf if second is None else math.nan, NOTHING
    other = second.chosen
    if _lead(scores, offsets, best, other) < 0:  # only by rounding
        best, other = other, best
    margin = _lead(scores, offsets, best, other)
    if margin == 0:
        first = _first_of_equals(scores, offsets, rules, best, deadline)
        best, other = first, other if np.array_equal(first, best) else best
    return best, margin, np.setdiff1d(other, best)


def _shortlist(scores: Vector, links: Indices, count: int) -> Indices:
    """Return links among which the two best selections lie, whatever the terminal limits.

    The other chosen links touch at most ``2 (count - 1)`` terminals. If a link has two more better
    ones than that at one of its own terminals, two of them could take its place. Among the rest,
    the same terminals block only so many links, which limits how far down the ranking one can be.
    """
    depth = 2 * max(count, 1)
    length = (depth - 2) * depth + 2
    considered = 16 * length
    while True:
        ranking = largest(scores, considered)
        ranking = ranking[np.argsort(-scores[ranking], kind="stable")]
        ends = links[ranking].ravel()
        by_terminal = np.argsort(ends.astype(np.min_scalar_type(ends.max())), kind="stable")
        degrees = np.bincount(ends)
        rank = np.empty(len(ends), dtype=np.intp)
        rank[by_terminal] = np.arange(len(ends)) - np.repeat(np.cumsum(degrees) - degrees, degrees)
        kept = ranking[(rank[::2] < depth) & (rank[1::2] < depth)]
        if len(kept) >= length or considered >= len(scores):
            return np.sort(kept[:length])
        considered *= 8


def _lead(scores: Matrix, offsets: Vector, ours: Indices, theirs: Indices) -> float:
    """Return by how much one selection beats another. What both share would drown that."""
    shared = offsets + scores[:, np.intersect1d(ours, theirs)].sum(axis=1)
    shared -= shared.min()
    gained, lost = np.setdiff1d(ours, theirs), np.setdiff1d(theirs, ours)
    return value(scores, shared, gained) - value(scores, shared, lost)


def _first_of_equals(
    scores: Matrix, offsets: Vector, rules: Rules, best: Indices, deadline: Deadline
) -> Indices:
    """Return the selection as good as ``best`` that comes first in dictionary order."""
    if len(scores) == 1 and rules.admit(top := largest(scores[0], rules.count)):
        return top
    for place in range(rules.count if rules.count * rules.size <= _ORDERED else 0):
        low, high = best[place - 1] + 1 if place else 0, best[place]
        while low < best[place] and not deadline.expired:
            other = _entering_early(scores, offsets, rules, best[:place], low, high, deadline)
            if other.size and _lead(scores, offsets, other, best) >= 0:
                best = other
            else:
                low = high
            high = (low + best[place] + 1) // 2
    return best


def _entering_early(
    scores: Matrix,
    offsets: Vector,
    rules: Rules,
    head: Indices,
    low: int,
    high: int,
    deadline: Deadline,
) -> Indices:
    """Return the best selection that follows ``head`` with a candidate in ``range(low, high)``."""
    free = np.arange(low, rules.size)
    early = scipy.sparse.csc_array((free < high)[None], dtype=float)
    rest = rules.restrict(free, head).extended(early, 1, rules.count)
    with suppress(InfeasibleError, InconclusiveError):
        ahead = offsets + scores[:, head].sum(axis=1)
        return np.append(head, free[maximize(scores[:, free], ahead, rest, deadline).chosen])
    return NOTHING


def _tied_candidates(scores: Matrix, choice: RemainingChoice, selected: Indices) -> Indices:
    """Return the candidates left out that can replace a chosen one at no loss."""
    chosen = np.flatnonzero(np.isin(choice.free, selected))
    totals = scores[:, selected].sum(axis=1)
    scores = scores[:, choice.free]
    slack = totals - totals.min()
    least = scores[:, chosen].min(axis=1, initial=math.inf) * (1 - TIE) - slack
    hopeful = (scores >= least[:, None]).all(axis=0)
    hopeful[chosen] = False
    others = np.flatnonzero(hopeful)
    ties = [NOTHING]
    for leaving in chosen:
        own = scores[:, [leaving]]
        change = (slack[:, None] + scores[:, others] - own).min(axis=0)
        equal = others[np.abs(change) <= TIE * own[slack.argmin()]]
        if equal.size:
            last = choice.rules.restrict(equal, chosen[chosen != leaving])
            ties.append(equal[last.complete(NOTHING)])
            others = np.setdiff1d(others, ties[-1], assume_unique=True)
    return choice.free[np.sort(np.concatenate(ties))]
