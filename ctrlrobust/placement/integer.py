"""The selection's integer program, on those candidates that the LP's prices cannot rule out."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ctrlrobust.conic.backends.highs import solve_integer_program
from ctrlrobust.errors import InconclusiveError
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.placement.relaxation import RESOLUTION, Relaxation, largest, program, relax
from ctrlrobust.placement.rules import NOTHING, Rules
from ctrlrobust.runtime.limits import Deadline

# HiGHS stops at an absolute gap of 1e-6, so it sees scores of this size.
_MAGNIFIED = 2.0**20
# With several plants the scores stand in rows, which HiGHS meets less exactly.
_MAGNIFIED_ROWS = 2.0**13
# HiGHS solves the first size at once, and beyond the second takes minutes and gigabytes.
_FIRST_COLUMNS, _MOST_COLUMNS = 500, 128_000
# Safeguards: cuts only tighten the relaxation, and branching finishes what they leave.
_MOST_CUTS, _ROUNDS_OF_ODD_SETS = 100, 20
# However little time is left, an integer program gets this many seconds to find a selection.
_GRACE = 1.0


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A feasible selection, how far below the optimum it may be, and what found it."""

    chosen: Indices
    gap: float
    solved_by: str


def value(scores: Matrix, offsets: Vector, chosen: Indices) -> float:
    """Return the least of the plants' totals."""
    return min(
        math.fsum([*row[chosen], offset]) for row, offset in zip(scores, offsets, strict=True)
    )


def price_and_branch(
    scores: Matrix,
    offsets: Vector,
    rules: Rules,
    relaxation: Relaxation,
    best: Indices,
    deadline: Deadline,
) -> Incumbent:
    """Solve the integer program on ever more candidates, until the prices prove the rest out."""
    for _ in range(_ROUNDS_OF_ODD_SETS if rules.size > _FIRST_COLUMNS else 0):
        tighter = None if deadline.expired else _with_odd_sets(rules, relaxation.point)
        if tighter is None:
            break
        rules = tighter
        relaxation = relax(scores, offsets, tighter, deadline)
    reduced, rounding = relaxation.reduced, RESOLUTION * rules.count
    columns = len(np.flatnonzero(relaxation.point)) + _FIRST_COLUMNS
    lower = value(scores, offsets, best) if best.size else -math.inf
    upper = relaxation.bound
    while True:
        hopeful = np.flatnonzero(relaxation.bound + reduced >= lower - rounding)
        working = hopeful[largest((reduced + relaxation.point)[hopeful], columns)]
        chosen, inside = _branch(scores[:, working], offsets, rules.restrict(working), deadline)
        if chosen.size and value(scores, offsets, working[chosen]) > lower:
            best = working[chosen]
            lower = value(scores, offsets, working[chosen])
        outside = relaxation.bound + np.delete(reduced, working).max(initial=-math.inf)
        upper = min(upper, max(inside, outside))
        if upper == -math.inf and not best.size:
            raise rules.conflict()
        if upper <= lower + rounding:
            return Incumbent(best, 0, "milp")
        if deadline.expired or columns >= min(_MOST_COLUMNS, len(hopeful)):
            break
        columns *= 4
    if not best.size:
        raise InconclusiveError(
            "The integer program stopped before it found a feasible selection or proved that "
            "there is none. Raise time_limit, or pass fewer candidates."
        )
    return Incumbent(best, upper - lower, "milp")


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
            **arguments,
            integer=np.isfinite(arguments["bounds"][1]),
            time_limit=max(deadline.remaining, _GRACE),
        )
        if solution.status == "infeasible":
            return best, lower
        if not solution.found:
            break
        chosen = np.flatnonzero(solution.x[: rules.size] > 0.5)
        upper = -solution.bound / size
        if rules.admit(chosen) and value(scores, offsets, chosen) > lower:
            best = chosen
            lower = value(scores, offsets, chosen)
        if upper <= lower + 2e-6 / size:
            return best, lower
        if solution.status != "optimal" or (best.size and deadline.expired):
            break
        rules = rules.excluding(chosen)
    return best, max(upper, lower)


def _with_odd_sets(rules: Rules, point: Vector) -> Rules | None:
    """Add the odd-set inequalities that ``point`` breaks; return None if none is found.

    Terminals whose limits add up to b hold at most ``b // 2`` links among them, while the LP can
    put half a link on each side of a triangle. The sets tried are those that fractional links join.
    """
    terminals = slice(rules.terminals.start, rules.terminals.stop)
    ends = rules.matrix[:, np.flatnonzero((point > 1e-6) & (point < 1 - 1e-6))][terminals]
    if not ends.nnz:
        return None
    _, labels = connected_components(ends @ ends.T, directed=False)
    incidence, cuts, limits = rules.matrix[terminals], [], []
    for label in np.flatnonzero(np.bincount(labels) > 2):
        members = (labels == label).astype(float)
        inside, room = members @ incidence == 2, members @ rules.high[terminals]
        # A link with one end inside may be counted too, if the room is raised by one for it.
        leaving = (members @ incidence == 1) & (point >= 1 - 1e-6)
        cut, limit = inside | leaving, (room + leaving.sum()) // 2
        if cut @ point > limit + 1e-6:
            cuts.append(scipy.sparse.csr_array(cut[None], dtype=float))
            limits.append(limit)
    if not cuts:
        return None
    return rules.extended(scipy.sparse.vstack(cuts, format="csc"), np.zeros(len(cuts)), limits)
