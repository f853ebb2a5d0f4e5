"""Small tools shared by the tests of counterparts."""

import itertools

import control
import numpy as np
import picos


def least(constraints_of, solver="cvxopt"):
    """Return the least t that the constraints ``constraints_of(t)`` allow."""
    t, problem = picos.RealVariable("t"), picos.Problem()
    problem.minimize = t
    problem.add_list_of_constraints(constraints_of(t))
    return problem.solve(solver=solver).value


def corners(low, high):
    return np.array(list(itertools.product(*zip(low, high, strict=True))), float)


def inventory():
    """Three stores in series with two steps of delay. The inputs are three orders and a demand."""
    A = np.kron(np.eye(3), [[1, 1, 0], [0, 0, 1], [0, 0, 0]])
    B = np.zeros((9, 4))
    B[[2, 5, 8], [0, 1, 2]], B[[3, 6, 0], [0, 1, 3]] = 1, -1
    return control.ss(A, B, np.eye(9), 0, dt=1, inputs=["u1", "u2", "u3", "demand"])
