"""The best selection for additive scores: the LP's vertex if integral, else the integer program."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ctrlrobust.conic.highs import solve_integer_program
from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.placement.relaxation import RESOLUTION, Relaxation, largest, program, relax
from ctrlrobust.placement.rules import NOTHING, Rules
from ctrlrobust.runtime.limits import Deadline

# HiGHS stops at an absolute gap of 1e-6, so it sees scores of this size.
_MAGNIFIED = 2.0**20
# With several plants the scores stand in rows, which HiGHS meets less exactly.
_MAGNIFIED_ROWS = 2.0**13
_FIRST_COLUMNS, _MOST_COLUMNS = 500, 128_000
_MOST_CUTS = 100
# Scores this close to a chosen one, relative to their range, are compared again alone.
_CLOSE = 1e-7


@dataclass(frozen=True, eq=False)
class Outcome:
    """A feasible selection, how far below the optimum it may be, and what found it."""

    chosen: Indices
    gap: float
    solved_by: str


def value(scores: Matrix, offsets: Vector, chosen: Indices) -> float:
    """Return the least of the plants' totals."""
    return min(
        math.fsum([*row[chosen], offset]) for row, offset in zip(scores, offsets, strict=True)
    )


def maximise(scores: Matrix, offsets: Vector, rules: Rules, deadline: Deadline) -> Outcome:
    """Maximise the least of ``offsets + scores @ z``, which has one row for each plant."""
    if rules.count > rules.size:
        raise rules.conflict()
    best = largest(scores[0], rules.count)
    forced = rules.count in (0, rules.size)
    if (forced or len(scores) == 1) and rules.admit(best):
        return Outcome(best, 0, "lp")  # sorting finds this vertex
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
    if scale > 100 * cap and scores[scores < cap].any():
        return maximise(np.minimum(scores, cap), np.minimum(offsets, cap), rules, deadline).chosen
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
    cell, floors = cell[free], np.full(len(low), np.inf)
    np.minimum.at(floors, cell, scores[free])
    excess = scores[free] - floors[cell]
    if len(free) == len(chosen) or not excess.any():
        return chosen
    counts = np.bincount(np.cumsum(starts) - 1)
    members = scipy.sparse.csc_array((np.ones(len(free)), (cell, np.arange(len(free)))))
    finer = rules.restrict(free).extended(members, counts, counts)
    return free[maximise(excess[None], np.zeros(1), finer, deadline).chosen]


def _solve(scores: Matrix, offsets: Vector, rules: Rules, deadline: Deadline) -> Outcome:
    relaxation = relax(scores, offsets, rules)
    vertex = np.flatnonzero(relaxation.point > 0.5)
    integral = np.abs(relaxation.point - np.round(relaxation.point)).max() < 1e-9
    if integral and rules.admit(vertex):
        gap = relaxation.bound - value(scores, offsets, vertex)
        if gap <= RESOLUTION * rules.count:
            return Outcome(vertex, 0, "lp")
    return _price_and_branch(scores, offsets, rules, relaxation, deadline)


def _price_and_branch(
    scores: Matrix, offsets: Vector, rules: Rules, relaxation: Relaxation, deadline: Deadline
) -> Outcome:
    """Solve the integer program on ever more candidates, until the prices prove the rest out."""
    reduced, rounding = relaxation.reduced, RESOLUTION * rules.count
    columns = len(np.flatnonzero(relaxation.point)) + _FIRST_COLUMNS
    best, lower, upper = NOTHING, -math.inf, relaxation.bound
    while True:
        hopeful = np.flatnonzero(relaxation.bound + reduced >= lower - rounding)
        working = hopeful[largest((reduced + relaxation.point)[hopeful], columns)]
        chosen, inside = _branch(scores[:, working], offsets, rules.restrict(working), deadline)
        if chosen.size and value(scores, offsets, working[chosen]) > lower:
            best, lower = working[chosen], value(scores, offsets, working[chosen])
        outside = relaxation.bound + np.delete(reduced, working).max(initial=-math.inf)
        upper = min(upper, max(inside, outside))
        if upper == -math.inf and not best.size:
            raise rules.conflict()
        if upper <= lower + rounding:
            return Outcome(best, 0, "milp")
        if deadline.expired or columns >= min(_MOST_COLUMNS, len(hopeful)):
            break
        columns *= 4
    if not best.size:
        raise InconclusiveError(
            "The integer program stopped before it found a feasible selection or proved that "
            "there is none. Raise time_limit, or pass fewer candidates."
        )
    return Outcome(best, upper - lower, "milp")


def _branch(
    scores: Matrix, offsets: Vector, rules: Rules, deadline: Deadline
) -> tuple[Indices, float]:
    """Return HiGHS's best selection, if any, and a bound on the optimum.

    A selection that leans on the solver's tolerances, for its feasibility or for its value, is
    cut off and the program solved again.
    """
    size = _MAGNIFIED if len(scores) == 1 else _MAGNIFIED_ROWS
    best, lower, upper = NOTHING, -math.inf, math.inf
    for _ in range(_MOST_CUTS):
        arguments, _ = program(scores, offsets, rules, size)
        solution = solve_integer_program(
            **arguments, integer=np.isfinite(arguments["bounds"][1]), time_limit=deadline.remaining
        )
        if solution.status == "infeasible":
            return best, lower
        if not solution.found:
            break
        chosen, upper = np.flatnonzero(solution.x[: rules.size] > 0.5), -solution.bound / size
        if rules.admit(chosen) and value(scores, offsets, chosen) > lower:
            best, lower = chosen, value(scores, offsets, chosen)
        if upper <= lower + 2e-6 / size:
            return best, lower
        if solution.status != "optimal":
            break
        rules = rules.excluding(chosen)
    return best, max(upper, lower)


def second_best(
    scores: Matrix, offsets: Vector, rules: Rules, best: Indices, deadline: Deadline
) -> Outcome | None:
    """Return the best selection other than ``best``, or None if there is no other."""
    if rules.count in (0, rules.size):
        return None
    if len(scores) == 1:
        others = np.delete(np.arange(rules.size), best)
        leaving, entering = scores[0, best].argmin(), others[scores[0, others].argmax()]
        swapped = np.union1d(np.delete(best, leaving), [entering])
        if scores[0, entering] <= scores[0, best[leaving]] and rules.admit(swapped):
            return Outcome(swapped, 0, "lp")
    try:
        return maximise(scores, offsets, rules.excluding(best), deadline)
    except InfeasibleError:
        return None
