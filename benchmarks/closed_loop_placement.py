"""Placement by the regulator's cost, and the chain that ends in a proof, against SciPy.

Greedy selection at 400 states would take SciPy hours. So its time is that of a few of its equations
times their number, and its selection is recorded; ``greedy(building(200), 10)`` computes it again.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import control
import numpy as np
import scipy.linalg

import ctrlrobust as cr
from benchmarks.harness import Row, seconds, speedup, timed, within
from ctrlrobust.linalg.riccati_doubling import solve_by_doubling

EFFORT = 0.01
GREEDY = [103, 152, 0, 153, 64, 199, 63, 104, 34, 127]


def building(floors: int, factors: Any = (1, 1, 1, 1), ss: Any = control.ss) -> Any:
    """A shear building with a force on each floor, and a factor on each quarter of its springs."""
    masses, springs = np.linspace(1.2, 0.8, floors), np.linspace(400, 200, floors)
    zero, one = np.zeros((floors, floors)), np.eye(floors)
    drift = one - np.eye(floors, k=-1)
    parts = [
        drift[storeys].T @ np.diag(springs[storeys]) @ drift[storeys] / masses[:, None]
        for storeys in np.array_split(np.arange(floors), len(factors))
    ]
    K = sum(factor * part for factor, part in zip(factors, parts, strict=True))
    A = np.block([[zero, one], [-K, -0.05 * one - 0.001 * sum(parts)]])
    return ss(A, np.vstack([zero, one / masses]), np.eye(floors, 2 * floors), 0)


def cost(sys: control.StateSpace, chosen: Any) -> float:
    B, Q = sys.B[:, list(chosen)], np.eye(sys.nstates)
    return float(
        scipy.linalg.solve_continuous_are(sys.A, B, Q, EFFORT * np.eye(len(chosen))).trace()
    )


def greedy(sys: control.StateSpace, count: int) -> list[int]:
    chosen: list[int] = []
    for _ in range(count):
        others = (i for i in range(sys.ninputs) if i not in chosen)
        chosen.append(min(others, key=lambda i: cost(sys, [*chosen, i])))
    return chosen


def the_building() -> Iterator[Row]:
    sys = building(20)
    ours, found = timed(lambda: cr.place_actuators(sys, 3, metric="lqr", effort=EFFORT), repeats=3)
    theirs, best = timed(lambda: min(combinations(range(20), 3), key=lambda c: cost(sys, c)))
    peer, agree = "SciPy on all 1140", tuple(found.selected) == best
    task = "Choose 3 of 20 floors by the LQR cost, 40 states"
    yield speedup(task, ours, peer, theirs, 10, agree, "same selection")

    model = building(20, [cr.Parameter(f"k{i}", 0.8, 1.2) for i in range(4)], cr.ss)

    def chain() -> tuple[Any, Any]:
        placed = cr.place_actuators(model, 3, metric="lqr", effort=EFFORT, across="worst")
        return placed, cr.robust_feedback(placed.system, 1, EFFORT, time_varying=False)

    ours, (placed, design) = timed(chain)
    corner = cost(building(20, [1.2] * 4), best)
    agree = tuple(placed.selected) == best and corner <= design.cost <= 1.1 * corner
    task = "Place, design and prove with 4 uncertain stiffnesses, 40 states"
    answers = f"proved {design.cost:.0f}; the worst corner's own LQR costs {corner:.0f}"
    yield within(task, ours, "SciPy on all 1140, nominal only", theirs, 5, agree, answers)


def hard_problem(seed: int) -> tuple[control.StateSpace, int, float]:
    """Return a building, a rod or a random plant with thousands of selections, and an effort."""
    rng = np.random.default_rng(seed)
    n, m, count = [(24, 24, 3), (20, 18, 4), (16, 16, 5)][seed // 4 % 3]
    if seed % 4 == 0:
        sys = building(n // 2, rng.uniform(0.5, 1.5, 4))
        A, B = (
            sys.A,
            sys.B @ np.hstack([np.eye(n // 2), np.eye(n // 2) - np.eye(n // 2, k=1)])[:, :m],
        )
    elif seed % 4 == 1:
        A = np.eye(n, k=1) + np.eye(n, k=-1) + np.diag(rng.uniform(-2.2, -1.7, n))
        B = np.eye(n, m) * rng.uniform(0.7, 1.3, m)
    else:
        A = rng.standard_normal((n, n)) / np.sqrt(n) - rng.uniform(0.6, 1.2) * np.eye(n)
        B = rng.standard_normal((n, m))
    sys = control.ss(A, B, np.eye(n), 0)
    return sys.sample(0.2) if seed % 5 == 0 else sys, count, 10 ** rng.uniform(-2, 1)


def fifty_problems() -> Iterator[Row]:
    """Each is too large for the search to enumerate. Here that is done by doubling."""
    gaps, shares, total = [], [], 0.0
    for seed in range(50):
        sys, count, effort = hard_problem(seed)
        ours, found = timed(lambda: cr.place_actuators(sys, count, metric="lqr", effort=effort))  # noqa: B023
        listed, best = np.array(list(combinations(range(sys.ninputs), count))), np.inf
        for batch in np.array_split(listed, len(listed) // 100):
            B = sys.B.T[batch]
            P = solve_by_doubling(sys.A, B.mT @ B / effort, np.eye(sys.nstates), bool(sys.dt))
            best = np.fmin.reduce(np.trace(P, axis1=1, axis2=2), initial=best)
        gaps.append(found.objective / best - 1)
        shares.append(found.bound / best)
        total += ours
    close, holds = sum(gap <= 0.005 for gap in gaps), max(shares) <= 1 + 1e-8
    yield Row(
        "Choose 3 to 5 of 16 to 24 inputs by the LQR cost, 50 seeded plants",
        seconds(total),
        "≥ 48 within 0.5%",
        bool(close >= 48 and holds),
        f"{close} within 0.5% of the best, the worst {max(gaps):.1%} above; bounds at "
        f"{min(shares):.0%} to {max(shares):.0%} of it",
        "enumeration",
    )


def against_greedy() -> Iterator[Row]:
    sys = building(200)
    ours, found = timed(lambda: cr.place_actuators(sys, 10, metric="lqr", effort=EFFORT))
    both, (own, theirs) = timed(lambda: (cost(sys, found.selected), cost(sys, GREEDY)))
    equations = sum(range(191, 201))
    agree = own <= theirs and abs(found.objective / own - 1) < 1e-6
    task = "Choose 10 of 200 floors by the LQR cost, 400 states"
    peer, answers = (
        f"greedy, as {equations} SciPy equations",
        f"costs {own:.0f}, greedy {theirs:.0f}",
    )
    yield speedup(task, ours, peer, equations * both / 2, 20, agree, answers)


def run() -> Iterator[Row]:
    yield from the_building()
    yield from fifty_problems()
    yield from against_greedy()
