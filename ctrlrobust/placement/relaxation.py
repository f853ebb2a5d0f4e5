"""The selection's linear program, solved on a few candidates while the others are priced in.

The objective is the least of ``offsets + scores @ z`` over the plants, of which there is usually
one. Its bound comes from the prices by weak duality, and so does not rest on HiGHS's word.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ctrlrobust.conic.backends.highs import solve_linear_program
from ctrlrobust.errors import InconclusiveError
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.placement.rules import Rules
from ctrlrobust.runtime.limits import Deadline

RESOLUTION = 1e-13
"""Differences below this, in scores scaled to at most one, are rounding."""

TIE = 1e-10
"""Scores that agree to this relative difference are tied."""

# HiGHS's tolerances are absolute, so it sees scores of this size.
_MAGNIFIED = 2.0**17
# In rows it drops entries below 1e-9, and becomes unreliable with large ones.
_ROW_SIZE = 32.0
_BATCH = 200  # columns priced in at a time: HiGHS solves that many in milliseconds


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A vertex of the LP, with the bound and the reduced scores that its prices give.

    Taking a candidate with a negative reduced score, or leaving out one with a positive score,
    lowers the bound by that much.
    """

    point: Vector
    bound: float
    reduced: Vector


def largest(values: Vector, count: int) -> Indices:
    """Return the positions of the ``count`` largest values, ascending; the first win ties."""
    if not 0 < count < len(values):
        return np.arange(min(count, len(values)))
    threshold = np.partition(values, -count)[-count]
    taken = values > threshold
    taken[np.flatnonzero(values == threshold)[: count - np.count_nonzero(taken)]] = True
    return np.flatnonzero(taken)


def merge_ties(values: Matrix) -> Matrix:
    """Make values that differ only by rounding exactly equal, so that the first of them wins."""
    ordered = np.sort(values, axis=None)
    with np.errstate(invalid="ignore"):
        gaps = np.diff(ordered)
        close = gaps <= TIE * np.abs(ordered[1:])
    if not gaps[close].any():
        return values
    low, high = ordered[np.append(True, ~close)], ordered[np.append(~close, True)]
    is_tie = (low < high) & (high - low <= TIE * np.abs(high))  # and no chain of small steps
    if not is_tie.any():
        return values
    low, high = low[is_tie], high[is_tie]
    run = np.searchsorted(low, values, side="right") - 1
    return np.where((run >= 0) & (values <= high[run]), high[run], values)


def program(
    scores: Matrix, offsets: Vector, rules: Rules, size: float
) -> tuple[dict[str, Any], Any]:
    """Write the selection for HiGHS, in z and for several plants also their least value.

    The objective is magnified by ``size``. The second result maps multipliers to row prices.
    """
    G, h, signs = rules.inequalities()
    c = -size * scores[0]
    count = np.ones((1, rules.size))
    top = np.ones(rules.size)
    if len(scores) > 1:
        level = [-_ROW_SIZE * scores, np.full((len(scores), 1), _ROW_SIZE / size)]
        G = scipy.sparse.block_array([[G, None], level])
        h = np.append(h, _ROW_SIZE * offsets)
        c = np.append(0 * c, -1)
        count = np.append(count, 0)[None]
        top = np.append(top, np.inf)
    linear = (G, h) if len(h) else None
    return {"c": c, "linear": linear, "equality": (count, rules.low[:1]), "bounds": (0, top)}, signs


def relax(scores: Matrix, offsets: Vector, rules: Rules, deadline: Deadline) -> Relaxation:
    """Solve the LP for scores between zero and one. Raise `InfeasibleError` if it has no point.

    Out of time, pricing stops early. The point is still feasible and the bound still true.
    """
    working = largest(scores.sum(axis=0), 2 * rules.count + _BATCH)
    checked, size = False, _MAGNIFIED
    while True:
        arguments, signs = program(scores[:, working], offsets, rules.restrict(working), size)
        solution = solve_linear_program(**arguments, method="highs-ds", tolerance=1e-8)
        if not solution.found:
            if checked and size == 1:
                raise InconclusiveError(f"The selection LP was not solved: {solution.reason}")
            if checked:
                size = 1.0  # coarser prices still give a true bound
            working = _feasible_set(rules, working)
            checked = True
            continue
        duals, mixture = np.split(np.maximum(solution.linear_duals, 0), [signs.shape[0]])
        mixture = mixture / mixture.sum() if mixture.any() else np.eye(len(scores))[0]
        prices = signs.T @ duals / size
        prices[0] = solution.equality_duals[0] / size
        reduced, bound = _dual(mixture @ scores, prices, rules)
        entering = _entering(reduced, working, rules, RESOLUTION / 10)
        if not entering.size or deadline.expired:
            point = np.zeros(rules.size)
            point[working] = solution.x[: len(working)]
            return Relaxation(point, bound + float(mixture @ offsets), reduced)
        working = np.union1d(working, entering)


def highest(slopes: Matrix, heights: Vector, rules: Rules) -> tuple[float, Relaxation]:
    """Bound the least of the planes ``heights + slopes @ z``, whose slopes are not negative."""
    scale = float(slopes.max()) or 1.0
    offsets = np.minimum((heights - heights.min()) / scale, rules.count)
    vertex = relax(slopes / scale, offsets, rules, Deadline())
    return float(heights.min() + scale * vertex.bound), vertex


def _dual(scores: Vector, prices: Vector, rules: Rules) -> tuple[Vector, float]:
    """Return the reduced scores, and the upper bound that any prices give."""
    reduced = scores - rules.matrix.T @ prices
    limits = np.where(prices > 0, rules.high, rules.low)
    return reduced, float(prices @ limits + reduced[reduced > 0].sum())


def _entering(reduced: Vector, working: Indices, rules: Rules, threshold: float) -> Indices:
    """Return candidates worth adding: the best ones, and a sample of the others that would gain.

    The best tend to crowd into one row, whose price then rises. The sample prices all rows at once.
    """
    gain = reduced > threshold
    gain[working] = False
    outside = np.flatnonzero(gain)
    batch = _BATCH + 4 * min(rules.count, len(rules.low))
    if len(outside) <= 2 * batch:
        return outside
    sample = np.random.default_rng(0).choice(outside, batch, replace=False)
    return np.union1d(outside[largest(reduced[outside], batch)], sample)


def _feasible_set(rules: Rules, working: Indices) -> Indices:
    """Price candidates in until the LP has a point, or name the rows that prove it has none."""
    while True:
        G, h, signs = rules.restrict(working).inequalities()
        # The count may fall short, and each row may be exceeded, at a unit cost.
        G = scipy.sparse.vstack([G, -np.ones((1, len(working))), np.ones((1, len(working)))])
        h = np.append(h, [-rules.count, rules.count])
        is_excess = np.repeat([0.0, 1.0], [len(working), len(h)])
        solution = solve_linear_program(
            is_excess,
            linear=(scipy.sparse.hstack([G, -scipy.sparse.eye_array(len(h))]), h),
            bounds=(0, np.where(is_excess, np.inf, 1)),
        )
        if not solution.found:
            raise InconclusiveError(f"The selection LP was not solved: {solution.reason}")
        prices = signs.T @ solution.linear_duals[:-2]
        prices[0] = solution.linear_duals[-1] - solution.linear_duals[-2]
        reduced, bound = _dual(np.zeros(rules.size), prices, rules)
        if bound < -1e-10:
            raise rules.conflict(np.abs(prices) > 1e-12)
        entering = _entering(reduced, working, rules, 1e-12)
        if solution.value <= 0 or not entering.size:
            return working
        working = np.union1d(working, entering)
