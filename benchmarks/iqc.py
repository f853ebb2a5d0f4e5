"""A Zames-Falb proof against the same semidefinite program, and against a Schur decomposition."""

import warnings
from collections.abc import Iterator

import control
import cvxpy as cp
import numpy as np
import scipy.linalg

import ctrlrobust as cr
from benchmarks.harness import Row, solver_alone, speedup, timed, within

SLOPE = 1.0  # Popov's criterion proves 0.38


def structure(states: int) -> control.StateSpace:
    """A plant on which Popov's criterion is weak, and modes to 50 rad/s, in dense coordinates."""
    rng = np.random.default_rng(0)
    turns = np.geomspace(0.5, 50, states // 2 - 2)
    decays = turns * rng.uniform(0.03, 0.3, len(turns))
    A = scipy.linalg.block_diag(*([[-a, w], [-w, -a]] for a, w in zip(decays, turns, strict=True)))
    B, C = 0.1 * rng.standard_normal((2, len(A))) * np.sqrt(np.repeat(decays, 2))
    G = control.ss(A, B, C, 0) + control.ss(control.tf([1, 0, 0], [1, 0.2, 6, 0.1, 1]))
    T = np.linalg.qr(rng.standard_normal((states, states)))[0]
    return control.ss(T @ G.A @ T.T, T @ G.B, G.C @ T.T, 0)


def lure(G: control.StateSpace, slope: float) -> cr.UncertainSystem:
    return cr.feedback(G, cr.Nonlinearity("phi", slope=(0, slope)))


def textbook_lmi(G: control.StateSpace, slope: float, poles: np.ndarray) -> tuple[bool, float]:
    """Solve the KYP inequality for first-order kernels at these poles, and Popov's term."""
    n, k = G.nstates, len(poles)
    x, late_p, late_q, w = np.split(np.eye(n + 2 * k + 1), [n, n + k, n + 2 * k])
    motion = G.A @ x + G.B @ w
    p, q = -slope * G.C @ x - w, w
    change = np.vstack([motion, poles[:, None] * (p - late_p), poles[:, None] * (q - late_q)])
    P = cp.Variable((n + 2 * k,) * 2, symmetric=True)
    masses, popov, margin = cp.Variable((2, k), nonneg=True), cp.Variable(), cp.Variable()
    form = p.T @ q + popov * (w.T @ G.C @ motion) + np.vstack([x, late_p, late_q]).T @ P @ change
    form -= q.T @ masses[:1] @ late_p + p.T @ masses[1:] @ late_q
    lmi = form + form.T + margin * (w.T @ w) << 0
    problem = cp.Problem(cp.Maximize(margin), [lmi, cp.sum(masses) <= 1])
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver="CLARABEL")
    return bool(margin.value > 0), problem.solver_stats.solve_time


def run() -> Iterator[Row]:
    G = structure(60)
    loop = lure(G, SLOPE)
    ours, verdict = timed(lambda: cr.robust_stability(loop), repeats=3)
    poles = verdict.certificate.poles
    theirs, (feasible, alone) = timed(lambda: textbook_lmi(G, SLOPE, poles))
    answers = (
        f"slopes to {SLOPE:g}, {len(poles)} poles; the program is {'in' * (not feasible)}feasible"
    )
    agree = feasible and verdict.certificate.verify()
    task = "Zames-Falb proof, 60 states"
    row = speedup(task, ours, "the same program in CVXPY with Clarabel", theirs, 30, agree, answers)
    yield solver_alone(row, ours, "Clarabel", alone)

    G = structure(200)
    loop = lure(G, SLOPE)
    schur, _ = timed(lambda: scipy.linalg.schur(G.A), repeats=5)
    ours, verdict = timed(lambda: cr.robust_stability(loop), repeats=2)
    answers = f"slopes to {SLOPE:g}, {len(verdict.certificate.poles)} poles; the proof verifies"
    task = "Zames-Falb proof, 200 states"
    yield within(
        task, ours, "one Schur decomposition", schur, 200, verdict.certificate.verify(), answers
    )
