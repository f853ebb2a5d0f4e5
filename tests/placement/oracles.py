"""Textbook formulations and random problems for the placement tests."""

from collections import Counter

import control
import numpy as np
import scipy.linalg

from ctrlrobust.placement import Budget, Forbid, Quota, Require, TerminalLimit


def random_plant(rng, states, inputs, outputs=2, dt=0):
    A = rng.standard_normal((states, states)) / np.sqrt(states)
    poles = np.linalg.eigvals(A)
    A = A / (1.1 * abs(poles).max()) if dt else A - (poles.real.max() + 0.2) * np.eye(states)
    B, C = rng.standard_normal((states, inputs)), rng.standard_normal((outputs, states))
    return control.ss(A, B, C, rng.standard_normal((outputs, inputs)), dt)


def gramian(sys, columns):
    B = sys.B[:, list(columns)]
    if sys.dt:
        return scipy.linalg.solve_discrete_lyapunov(sys.A, B @ B.T)
    return scipy.linalg.solve_continuous_lyapunov(sys.A, -B @ B.T)


def in_units(sys, d):
    """The same system in the states z with ``x = d * z``."""
    return control.ss(sys.A * d / d[:, None], sys.B / d[:, None], sys.C * d, sys.D, sys.dt)


def meets(chosen, constraints, pairs=None):
    return all(_meets(set(chosen), constraint, pairs) for constraint in constraints)


def _meets(chosen, constraint, pairs):
    if isinstance(constraint, Budget):
        return sum(constraint.costs[i] for i in chosen) <= constraint.at_most
    if isinstance(constraint, TerminalLimit):
        limits = np.broadcast_to(constraint.at_most, pairs.max() + 1)
        used = Counter(end for i in chosen for end in pairs[i])
        return all(count <= limits[end] for end, count in used.items())
    inside = len(chosen & set(constraint.members))
    if isinstance(constraint, Quota):
        at_most = np.inf if constraint.at_most is None else constraint.at_most
        return (constraint.at_least or 0) <= inside <= at_most
    return inside == (len(constraint.members) if isinstance(constraint, Require) else 0)


def random_constraints(rng, size, count, links=False):
    def some(number):
        return rng.choice(size, number, replace=False).tolist()

    costs = rng.random(size) * 10.0 ** rng.integers(-9, 10)
    menu = [
        Quota(some(5), at_most=int(rng.integers(0, 3))),
        Quota(some(4), at_most=1),
        Quota(some(3), at_least=int(rng.integers(1, 3))),
        Quota(some(5), at_least=1, at_most=2),
        Budget(costs, at_most=0.9 * count * costs.mean()),
        Budget(costs[::-1], at_most=1.1 * count * costs.mean()),
        Require(some(1)),
        Forbid(some(2)),
    ]
    limit = [TerminalLimit(1 if count < 3 else 2)] if links else []
    return [constraint for constraint in menu if rng.random() < 0.4] + limit


def beam(places):
    """A pinned beam of six modes, with a force and a velocity sensor at each place."""
    order = np.arange(1, 7)
    A = scipy.linalg.block_diag(*([[0, w], [-w, -0.01 * w]] for w in 10.0 * order**2))
    B = np.zeros((12, len(places)))
    B[1::2] = np.sqrt(2) * np.sin(np.pi * np.outer(order, places))
    return control.ss(A, B, B.T, 0)


def building(ss=control.ss, factors=(1, 1, 1, 1), floors=20):
    """A shear building with a force on each floor, and a factor on each group of its springs."""
    masses, springs = np.linspace(1.2, 0.8, floors), np.linspace(400, 200, floors)
    drift = np.eye(floors) - np.eye(floors, k=-1)
    parts = [
        drift[group].T @ np.diag(springs[group]) @ drift[group] / masses[:, None]
        for group in np.array_split(np.arange(floors), len(factors))
    ]
    rest = np.kron([[0, 1], [0, -0.05]], np.eye(floors)) - np.kron([[0, 0], [0, 0.001]], sum(parts))
    A = rest - sum(k * np.kron([[0, 0], [1, 0]], K) for k, K in zip(factors, parts, strict=True))
    B = np.vstack([np.zeros((floors, floors)), np.diag(1 / masses)])
    return ss(A, B, np.eye(floors, 2 * floors), 0)


def riccati(A, B, Q, R, dt):
    """SciPy's stabilising solution and its gain; None if there is none."""
    try:
        solve = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
        P = solve(A, B, Q, R)
    except np.linalg.LinAlgError, ValueError:
        return None
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) if dt else np.linalg.solve(R, B.T @ P)
    poles = np.linalg.eigvals(A - B @ K)
    return (P, K) if (abs(poles).max() < 1 if dt else poles.real.max() < 0) else None


def lqr_cost(sys, columns, Q=None, efforts=1.0, E=None):
    columns, identity = list(columns), np.eye(sys.nstates)
    R = np.diag(np.broadcast_to(efforts, sys.ninputs)[columns])
    found = riccati(sys.A, sys.B[:, columns], identity if Q is None else Q, R, sys.dt)
    E = identity if E is None else E
    return np.inf if found is None else np.trace(E.T @ found[0] @ E)


def lqg_cost(sys, inputs, outputs, Q, effort, noise, E):
    """The squared H2 norm of the loop that the LQG controller closes, from its own Gramian."""
    A, B, C = sys.A, sys.B[:, list(inputs)], sys.C[list(outputs)]
    regulator = riccati(A, B, Q, effort * np.eye(len(inputs)), sys.dt)
    estimator = riccati(A.T, C.T, E @ E.T, noise * np.eye(len(outputs)), sys.dt)
    if regulator is None or estimator is None:
        return np.inf
    K, L = regulator[1], estimator[1].T
    loop = np.block([[A, -B @ K], [L @ C, A - B @ K - L @ C]])
    entries = scipy.linalg.block_diag(E, np.sqrt(noise) * L)
    covariance = gramian(control.ss(loop, entries, entries.T, 0, sys.dt), range(entries.shape[1]))
    return np.vdot(scipy.linalg.block_diag(Q, effort * K.T @ K), covariance)
