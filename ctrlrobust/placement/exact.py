"""The best selection for additive scores: the LP's vertex if integral, else the integer program.

References
----------
Bertsimas and Weismantel, *Optimization over Integers*.
Romao, *Scalable and data-driven approaches to convex programming*.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse

from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.placement.integer import Incumbent, price_and_branch, value
from ctrlrobust.placement.relaxation import RESOLUTION, largest, relax
from ctrlrobust.placement.rules import NOTHING, Rules
from ctrlrobust.runtime.limits import Deadline

# Scores this close to a chosen one, relative to their range, are compared again alone.
_CLOSE = 1e-7


def maximize(scores: Matrix, offsets: Vector, rules: Rules, deadline: Deadline) -> Incumbent:
    """Maximise the least of ``offsets + scores @ z``, which has one row for each plant."""
    if rules.count > rules.size:
        raise rules.conflict()
    best = largest(scores[0], rules.count)
    forced = rules.count in (0, rules.size)
    if (forced or len(scores) == 1) and rules.admit(best):
        return Incumbent(best, 0, "lp")  # sorting finds this vertex
    if forced:
        raise rules.conflict()

    # A common shift and scale change nothing but what the solver's tolerances can see.
    floor = scores.min(axis=1)
    scores, offsets = scores - floor[:, None], offsets + rules.count * floor
    offsets = offsets - offsets.min()
    ceiling = float((offsets + rules.count * scores.max(axis=1)).min())
    if len(scores) > 1:
        scores, offsets = np.minimum(scores, ceiling), np.minimum(offsets, ceiling)
    scale = float(scores.max()) or 1.0
    outcome = _solve(scores / scale, offsets / scale, rules, deadline)
    outcome = replace(outcome, gap=outcome.gap * scale)
    if outcome.gap == 0:
        with suppress(InconclusiveError):
            chosen = _look_closer(scores, offsets, rules, outcome.chosen, deadline)
            if value(scores, offsets, chosen) > value(scores, offsets, outcome.chosen):
                return replace(outcome, chosen=chosen)
    return outcome


def _look_closer(
    scores: Matrix, offsets: Vector, rules: Rules, chosen: Indices, deadline: Deadline
) -> Indices:
    """Solve again on a finer scale, where large scores may have hidden small differences."""
    scale = scores.max()
    cap = 2 * value(scores, offsets, chosen) + 1e-8 * scale
    if scale > 2 * cap and scores[scores < cap].any():
        return maximize(np.minimum(scores, cap), np.minimum(offsets, cap), rules, deadline).chosen
    if len(scores) > 1:
        return chosen
    return _best_in_cells(scores[0], rules, chosen, _CLOSE * scale, deadline)


def _best_in_cells(
    scores: Vector, rules: Rules, chosen: Indices, width: float, deadline: Deadline
) -> Indices:
    """Group scores within ``width`` of a chosen one, and choose as many from each group anew."""
    levels = np.sort(scores[chosen])
    starts = np.append(True, np.diff(levels) > 2 * width)
    low, high = levels[starts] - width, levels[np.roll(starts, -1)] + width
    cell = np.searchsorted(low, scores, side="right") - 1
    free = np.flatnonzero((cell >= 0) & (scores <= high[cell]))
    cell = cell[free]
    floors = np.full(len(low), np.inf)
    np.minimum.at(floors, cell, scores[free])
    excess = scores[free] - floors[cell]
    if len(free) == len(chosen) or not excess.any():
        return chosen
    counts = np.bincount(np.cumsum(starts) - 1)
    members = scipy.sparse.csc_array((np.ones(len(free)), (cell, np.arange(len(free)))))
    finer = rules.restrict(free).extended(members, counts, counts)
    return free[maximize(excess[None], np.zeros(1), finer, deadline).chosen]


def _solve(scores: Matrix, offsets: Vector, rules: Rules, deadline: Deadline) -> Incumbent:
    relaxation = relax(scores, offsets, rules, deadline)
    vertex = np.flatnonzero(relaxation.point > 0.5)
    integral = np.abs(relaxation.point - np.round(relaxation.point)).max() < 1e-9
    if not (integral and rules.admit(vertex)):
        return price_and_branch(scores, offsets, rules, relaxation, NOTHING, deadline)
    if relaxation.bound - value(scores, offsets, vertex) <= RESOLUTION * rules.count:
        return Incumbent(vertex, 0, "lp")
    return price_and_branch(scores, offsets, rules, relaxation, vertex, deadline)


def second_best(
    scores: Matrix, offsets: Vector, rules: Rules, best: Indices, deadline: Deadline
) -> Incumbent | None:
    """Return the best selection other than ``best``, or None if there is no other."""
    if rules.count in (0, rules.size):
        return None
    if len(scores) == 1:
        others = np.delete(np.arange(rules.size), best)
        leaving = scores[0, best].argmin()
        entering = others[scores[0, others].argmax()]
        swapped = np.union1d(np.delete(best, leaving), [entering])
        if scores[0, entering] <= scores[0, best[leaving]] and rules.admit(swapped):
            return Incumbent(swapped, 0, "lp")
    try:
        return maximize(scores, offsets, rules.excluding(best), deadline)
    except InfeasibleError:
        return None
