"""The textbook convex programs in PICOS, and the exact Wasserstein distance: the oracles."""

from dataclasses import dataclass

import numpy as np
import picos
from scipy import optimize
from scipy.spatial.distance import cdist

from ctrlrobust.conic import solve_picos
from ctrlrobust.wasserstein import ConvexConcaveCost, PiecewiseAffineCost, QuadraticCost


def solved(direction, objective, constraints):
    problem = picos.Problem()
    problem.set_objective(direction, objective)
    problem.add_list_of_constraints(constraints)
    solution = solve_picos(problem)
    assert solution.found
    return solution.value


@dataclass
class Quadratic:
    """The cost ``|F'x|² + x' B ξ - |L'ξ|² + a @ x + b @ ξ``."""

    F: np.ndarray
    B: np.ndarray
    L: np.ndarray
    a: np.ndarray
    b: np.ndarray

    @classmethod
    def random(cls, rng, decisions=3, dimension=4, kind="definite"):
        F, L = rng.normal(size=(decisions, decisions)), rng.normal(size=(dimension, dimension))
        if kind == "singular":
            F[:, 1:] = L[:, 1:] = 0
        elif kind == "bilinear":
            F[:] = L[:] = 0
        elif kind == "ill-conditioned":
            L *= np.logspace(0, -4, dimension)
        B = rng.normal(size=(decisions, dimension))
        return cls(F, B, L, rng.normal(size=decisions), rng.normal(size=dimension))

    def cost(self):
        return QuadraticCost(self.F @ self.F.T, self.B, -self.L @ self.L.T, a=self.a, b=self.b)

    def as_functions(self):
        F, B, L, a, b = self.F, self.B, self.L, self.a, self.b
        return ConvexConcaveCost(
            lambda x, xi: sum((x @ F) ** 2) + a @ x + xi @ (x @ B + b) - ((xi @ L) ** 2).sum(1),
            lambda x, xi: 2 * F @ (x @ F) + a + xi @ B.T,
            lambda x, xi: x @ B + b - 2 * xi @ L @ L.T,
            decisions=len(a),
            dimension=len(b),
        )

    def worst_case(self, x, points, weights, radius):
        """Move each point, within the transport budget."""
        y = picos.RealVariable("y", points.shape)
        moved, W = picos.Constant(points) + y, picos.Constant(np.diag(weights))
        linear = picos.sum(W * moved * picos.Constant(x @ self.B + self.b))
        bend = picos.Constant(np.diag(np.sqrt(weights))) * moved * picos.Constant(self.L)
        square = picos.RealVariable("square", lower=0)
        constraints = [picos.Norm((W * y).vec, 1) <= radius, abs(bend.vec) ** 2 <= square]
        value = solved("max", linear - square, constraints)
        return value + np.sum((x @ self.F) ** 2) + self.a @ x

    def optimum(self, samples, radius, limit):
        """Minimise the dual of the worst case over the decision too."""
        count, (F, B, L, a, b) = len(samples), map(picos.Constant, vars(self).values())
        x, price = picos.RealVariable("x", len(self.a), -limit, limit), picos.RealVariable("price")
        u = picos.RealVariable("u", samples.shape)
        slopes = picos.Constant(np.ones(count)) * (B.T * x + b).T - 2 * u * L.T
        squares = abs((F.T * x) // (u.vec / np.sqrt(count))) ** 2
        linear = (a | x) + radius * price + (slopes | picos.Constant(samples)) / count
        return solved("min", squares + linear, [slopes <= price, slopes >= -price])


class Pieces:
    """The cost ``max_j a_j @ x + (b_j + B_j' x) @ ξ + c_j``."""

    def __init__(self, rng, decisions=3, dimension=2, pieces=4):
        self.a, self.b = rng.normal(size=(pieces, decisions)), rng.normal(size=(pieces, dimension))
        self.c, self.B = rng.normal(size=pieces), rng.normal(size=(pieces, decisions, dimension))

    def cost(self):
        return PiecewiseAffineCost(self.a, self.b, self.c, B=self.B)

    def optimum(self, samples, radius, limit):
        x = picos.RealVariable("x", self.a.shape[1], -limit, limit)
        price, s = picos.RealVariable("price"), picos.RealVariable("s", len(samples))
        constraints = []
        for a, b, c, B in zip(self.a, self.b, self.c, self.B, strict=True):
            slope = picos.Constant(B.T) * x + b
            constraints += [picos.Constant(samples) * slope + (x | a) + c <= s]
            constraints += [slope <= price, slope >= -price]
        return solved("min", radius * price + picos.sum(s) / len(samples), constraints)


def distance(points, weights, other):
    """Solve the transport problem between two distributions, in the 1-norm."""
    rows, columns = len(points), len(other.points)
    marginals = np.r_[np.repeat(np.eye(rows), columns, axis=1), np.tile(np.eye(columns), rows)]
    prices = cdist(points, other.points, "cityblock").ravel()
    return optimize.linprog(prices, A_eq=marginals, b_eq=np.r_[weights, other.weights]).fun
