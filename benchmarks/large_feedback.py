"""Robust state feedback on tall buildings, in Schur decompositions of the state matrix."""

import itertools
from collections.abc import Iterator
from typing import Any

import control
import numpy as np
import scipy.linalg

import ctrlrobust as cr
from benchmarks.harness import Row, timed, within
from ctrlrobust.linalg.hinf import hinf_norm

EFFORT = 0.01


def tower(states: int, blocks: int = 4, spread: float = 0.05) -> cr.UncertainSystem:
    """A shear building in energy coordinates, with four forces and some uncertain storeys."""
    floors, identity = states // 2, np.eye(states)
    masses, springs = np.linspace(1.2, 0.8, floors), np.linspace(400, 200, floors)
    S = np.sqrt(springs)[:, None] * (np.eye(floors) - np.eye(floors, k=-1)) / np.sqrt(masses)
    A = np.block([[0 * S, S], [-S.T, -0.05 * np.eye(floors) - 0.001 * S.T @ S]])
    B = identity[:, floors + np.linspace(0, floors - 1, 4).astype(int)]
    storeys = np.linspace(0, floors - 1, blocks + 2).astype(int)[1:-1]
    unknowns = [cr.FullBlock(np.r_[0 * masses, -spread * S[j]], identity[j]) for j in storeys]
    return cr.UncertainSystem(control.ss(A, B, identity[:1], 0), unknowns)


def peak(loop: control.StateSpace) -> float:
    return hinf_norm(loop.A, loop.B, loop.C, loop.D, discrete=False)[0]


def requests(states: int) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield each option, set so that the plain design does not meet it."""
    model = tower(states)
    yield "no option", model, {}
    plain = cr.robust_feedback(model, 1, EFFORT)
    loop, x0, P = plain.cost_loop().nominal, np.eye(states)[states // 4], plain.certificate.P
    C = np.eye(states)[[0, states // 4]]
    yield "hinf", model, {"hinf": 0.9 * peak(control.ss(loop.A, loop.B, C, 0)), "regulated": (C, 0)}
    poles = np.linalg.eigvals(loop.A)
    # A mild request. 10% more takes over 200 decompositions at 200 states, and fails at 500.
    yield "2% more damping", model, {"damping": 1.02 * (-poles.real / abs(poles)).min()}
    largest = np.sqrt(x0 @ P @ x0 * (plain.K * np.linalg.solve(P, plain.K.T).T).sum(axis=1)).max()
    yield "input_limit", model, {"input_limit": 0.7 * largest, "x0": x0}
    yield "a polytope of 8 vertices", tower(states, blocks=3).to_polytope(), {}


def worst_corner(model: Any, design: Any) -> float:
    """Return SciPy's cost of the worst of three corners."""
    if isinstance(model, cr.PolytopicSystem):
        corners = model.vertices[::3]
    else:
        corners = map(model.at, list(itertools.product((-1, 1), repeat=len(model.blocks)))[::7])
    K = design.K
    weight = np.eye(K.shape[1]) + EFFORT * K.T @ K
    solve = scipy.linalg.solve_continuous_lyapunov
    return max(float(solve((sys.A - sys.B @ K).T, -weight).trace()) for sys in corners)


def run(sizes: tuple[int, ...] = (100, 200, 500)) -> Iterator[Row]:
    cr.robust_feedback(tower(4, blocks=0), 1, EFFORT)  # loads the package
    for states in sizes:
        for name, model, options in requests(states):
            schur, _ = timed(lambda: scipy.linalg.schur(model.nominal.A), repeats=3)  # noqa: B023
            ours, design = timed(lambda: cr.robust_feedback(model, 1, EFFORT, **options))  # noqa: B023
            attained = worst_corner(model, design)
            task = f"Robust feedback with {name}, {states} states"
            answers = f"proved cost {design.cost / attained - 1:.1%} above a corner's"
            at_most = 200 if options or isinstance(model, cr.PolytopicSystem) else 30
            yield within(
                task, ours, "scipy.linalg.schur", schur, at_most, attained <= design.cost, answers
            )
