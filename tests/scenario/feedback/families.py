"""Random plants, and textbook formulas to judge a gain by."""

from decimal import Decimal, localcontext

import control
import numpy as np
import scipy.linalg


def two_masses(rng, dt=0, units=(1, 1, 1, 1), spread=0.2):
    """Two masses and a spring, pushed at the first, whose position and speed are measured."""
    m1, m2, k, c = rng.uniform(1 - spread, 1 + spread, 4)
    pull = np.array([-k, -0.2 * c, k, 0.2 * c])
    A = np.array([[0, 1, 0, 0], pull / m1, [0, 0, 0, 1], -pull / m2])
    B = np.array([[0], [1 / m1], [0], [0]])
    if dt:
        A, B = np.split(scipy.linalg.expm(np.block([[A, B], [np.zeros((1, 5))]]) * dt)[:4], [4], 1)
    T = np.array(units, dtype=float)
    return control.ss(A * T[:, None] / T, B * T[:, None], np.eye(4)[:2] / T, 0, dt)


def pendulum(rng, dt=0):
    """An inverted pendulum of uncertain length and mass, by Euler's rule in discrete time."""
    length, mass = rng.uniform(0.8, 1.2, 2)
    A, B = np.array([[0, 1], [9.81 / length, 0]]), np.array([[0], [1 / (mass * length**2)]])
    return (
        control.ss(np.eye(2) + dt * A, dt * B, np.eye(2), 0, dt)
        if dt
        else control.ss(A, B, np.eye(2), 0)
    )


def first_order(rng):
    """``x' = a x + u`` with a uniform on (0, 1). Under a gain k it costs (1 + k²) / 2 (k - a)."""
    return control.ss(rng.uniform(), 1, 1, 0)


def first_order_risk(k, cost):
    """Return the exact probability that `first_order` is unstable or costs more than ``cost``."""
    return float(np.clip(1 - k + (1 + k**2) / (2 * cost), 0, 1))


def record(sampler, count, seed=0):
    rng = np.random.default_rng(seed)
    return [sampler(rng) for _ in range(count)]


def state_gain(sys, K, output_feedback):
    return np.linalg.solve(np.eye(len(K)) + K @ sys.D, K @ sys.C) if output_feedback else K


def true_cost(sys, K, Q, R, E=None, output_feedback=False):
    F = state_gain(sys, K, output_feedback)
    A, weight = sys.A - sys.B @ F, Q + F.T @ R @ F
    poles = np.linalg.eigvals(A)
    if (np.abs(poles).max() >= 1) if sys.dt else (poles.real.max() >= 0):
        return np.inf
    if sys.dt:
        P = scipy.linalg.solve_discrete_lyapunov(A.T, weight)
    else:
        P = scipy.linalg.solve_continuous_lyapunov(A.T, -weight)
    return np.trace(P if E is None else E.T @ P @ E)


def precise_cost(sys, K):
    """Return the cost for unit weights by 60-digit elimination, for loops that defeat doubles."""
    with localcontext(prec=60):
        A, B, K, I = map(np.vectorize(Decimal), (sys.A, sys.B, K, np.eye(sys.nstates)))
        F = (A - B @ K).T
        M = np.kron(I, I) - np.kron(F, F) if sys.dt else -np.kron(F, I) - np.kron(I, F)
        M = np.column_stack([M, (I + K.T @ K).ravel()])
        for j in range(len(M)):
            pivot = j + np.argmax(np.abs(M[j:, j]))
            M[[j, pivot]] = M[[pivot, j]]
            row = M[j] / M[j, j]
            M -= np.outer(M[:, j], row)
            M[j] = row
        return float(np.trace(M[:, -1].reshape(I.shape)))


def decay_and_damping(sys, K):
    poles = np.linalg.eigvals(sys.A - sys.B @ K).astype(complex)
    s = np.log(poles) / sys.dt if sys.dt else poles
    return -s.real.max(), (-s.real / np.abs(s)).min()
