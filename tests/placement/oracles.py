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
