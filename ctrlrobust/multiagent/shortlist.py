"""Exact selection under any linear constraints: prices rule most candidates out."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ctrlrobust.conic import solve_integer_program, solve_linear_program
from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.types import Indices, Mask, Matrix, Vector
from ctrlrobust.multiagent.agents import Agents
from ctrlrobust.multiagent.coupled import CouplingLimits
from ctrlrobust.multiagent.threshold import best

type Settle = Callable[[Vector, int, Matrix, Vector, Vector], Any]
"""Maps ``(scores, count, rows, lower, upper)`` to the indices of the best selection."""


def best_of_shortlist(
    agents: Agents,
    scores: Vector,
    free: Mask,
    usage: Matrix,
    limits: CouplingLimits,
    prices: Vector,
    settle: Settle,
) -> tuple[Mask, int]:
    """Return the best selection, and how many agents had to publish their data to find it.

    The last column of ``usage`` is the count. At any prices, a selection that includes a candidate
    of negative ``surplus`` scores at most the dual bound plus that surplus. So the agents settle
    the problem among the best by surplus, take new prices from its relaxation, and admit more
    until everyone else is ruled out.
    """
    count = int(limits.upper[-1])
    index = np.array(agents.held)
    listed = np.zeros_like(free)
    waiting = free
    surplus: Vector = scores - usage @ prices
    room = 3 * count
    while True:
        listed = listed | best(agents, surplus, waiting, min(room, agents.total(waiting)))
        waiting = waiting & ~listed
        values = agents.publish(scores, listed)
        rows = agents.publish(usage[:, :-1], listed).T
        shortlist = (values, count, rows, limits.lower[:-1], limits.upper[:-1])
        room = len(values)
        try:
            picked = np.asarray(settle(*shortlist))
        except InfeasibleError:
            if not agents.total(waiting):
                raise
            continue
        for trial in [prices, *_relaxed_prices(*shortlist)]:
            surplus = scores - usage @ trial
            bound = agents.total(np.maximum(surplus, 0) * free) + limits.worth(trial)
            rounding = 1e-12 * agents.total((abs(scores) + abs(usage) @ abs(trial)) * free)
            waiting = waiting & (bound + surplus >= values[picked].sum() - rounding)
        if not agents.total(waiting):
            return np.isin(index, agents.publish(index, listed)[picked]), len(values)


def integer_program(
    scores: Vector, count: int, rows: Matrix, lower: Vector, upper: Vector
) -> Indices:
    """Settle a shortlist with HiGHS, to 1e-12 of the range of its scores."""
    signs, h = _one_sided(rows, lower, upper)
    # HiGHS's tolerances are absolute, so large numbers make them small.
    solution = solve_integer_program(
        1e6 * (scores.max() - scores) / (np.ptp(scores) or 1),
        linear=(1e4 * signs @ rows, 1e4 * h),
        equality=(np.ones((1, len(scores))), np.array([count], float)),
    )
    if solution.status == "infeasible":
        raise InfeasibleError("No selection meets the count and all the constraints together.")
    if solution.status != "optimal":
        raise InconclusiveError(f"The shortlist could not be settled: {solution.reason}")
    return np.flatnonzero(solution.x > 0.5)


def _relaxed_prices(
    scores: Vector, count: int, rows: Matrix, lower: Vector, upper: Vector
) -> Iterator[Vector]:
    """Yield the prices of the rows and the count in the linear program, if it can be solved."""
    signs, h = _one_sided(rows, lower, upper)
    unit = np.ptp(scores) or 1
    solution = solve_linear_program(
        (scores.max() - scores) / unit,
        linear=(signs @ rows, h),
        equality=(np.ones((1, len(scores))), np.array([count], float)),
        bounds=(0, 1),
    )
    if solution.status == "optimal":
        of_rows = unit * np.maximum(solution.linear_duals, 0) @ signs
        yield np.r_[of_rows, scores.max() + unit * solution.equality_duals]


def _one_sided(rows: Matrix, lower: Vector, upper: Vector) -> tuple[Matrix, Vector]:
    """Write the constraints as ``signs @ rows @ z <= h``, with entries of order one."""
    scale = 1 / power_of_two(abs(rows).max(axis=1))
    signs = np.vstack([np.diag(scale), -np.diag(scale)])
    h = np.r_[upper * scale, -lower * scale]
    return signs[np.isfinite(h)], h[np.isfinite(h)]
