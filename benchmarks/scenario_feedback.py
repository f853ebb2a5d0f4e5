"""Convex scenario feedback against the whole program in CVXPY with Clarabel."""

from collections.abc import Iterator
from dataclasses import replace

import control
import cvxpy as cp
import numpy as np

import ctrlrobust as cr
from benchmarks.harness import Row, solver_alone, speedup, timed

PLANTS = 1000
OVER_SOLVER = 15  # the target against Clarabel's own time, without CVXPY's modelling


def two_masses(rng: np.random.Generator) -> control.StateSpace:
    """Draw two masses, a spring and a damper, each within 20% of its nominal value."""
    m1, m2, k, c = rng.uniform(0.8, 1.2, 4)
    pull = np.array([-k, -0.2 * c, k, 0.2 * c])
    A = [[0, 1, 0, 0], pull / m1, [0, 0, 0, 1], -pull / m2]
    return control.ss(A, [[0], [1 / m1], [0], [0]], np.eye(4), 0)


def whole_program(plants: list[control.StateSpace]) -> cp.Problem:
    """Solve the same program, with Q, R and the disturbance the identity, on all plants at once."""
    Y, L, Z = cp.Variable((4, 4), symmetric=True), cp.Variable((1, 4)), cp.Variable((1, 1))
    constraints = [cp.bmat([[Y, L.T], [L, Z]]) >> 0]
    for sys in plants:
        M = sys.A @ Y - sys.B @ L
        constraints.append(M + M.T + np.eye(4) << 0)
    problem = cp.Problem(cp.Minimize(cp.trace(Y) + cp.trace(Z)), constraints)
    problem.solve(solver="CLARABEL")
    return problem


def run() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    plants = [two_masses(rng) for _ in range(PLANTS)]
    ours = theirs = alone = np.inf
    for _ in range(3):  # in turns, so that both meet the machine in the same states
        seconds, design = timed(lambda: cr.scenario_feedback(plants, 1, 1, method="lmi"), repeats=5)
        ours = min(ours, seconds)
        seconds, problem = timed(lambda: whole_program(plants))
        theirs, alone = min(theirs, seconds), min(alone, problem.solver_stats.solve_time)
    difference = abs(design.cost / problem.value - 1)
    row = speedup(
        f'`scenario_feedback(method="lmi")`, 4 states, {PLANTS} plants',
        ours,
        "CVXPY with Clarabel",
        theirs,
        at_least=20,
        agree=difference <= 1e-5,
        answers=f"optima differ by {difference:.1e}, relative",
    )
    yield replace(
        solver_alone(row, ours, "Clarabel", alone),
        target=f"{row.target}, and ≥ {OVER_SOLVER}× the solver alone",
        met=row.met and alone >= OVER_SOLVER * ours,
    )
