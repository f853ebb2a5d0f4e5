"""Least-squares counterparts and decision rules, against closed forms and enumeration."""

import math

import numpy as np
import picos
import pytest
from scipy.optimize import minimize
from scipy.spatial import HalfspaceIntersection

from ctrlrobust import counterparts as cp
from ctrlrobust.errors import ModelError
from tests.counterparts.helpers import corners, least

rng = np.random.default_rng(0)
W0, W = rng.normal(size=4), rng.normal(size=(3, 4))
SLABS = rng.normal(size=(6, 3))
SPHERE = rng.normal(size=(200_000, 3))
SPHERE /= np.linalg.norm(SPHERE, axis=1, keepdims=True)
CUBE = corners([-1] * 3, [1] * 3)
SLAB_VERTICES = HalfspaceIntersection(np.c_[np.r_[SLABS, -SLABS], -np.ones(12)], np.zeros(3))


def largest(points):
    return np.linalg.norm(W0 + points @ W, axis=1).max()


@pytest.mark.parametrize(
    ("uncertainty", "points", "factor"),
    [
        (cp.Ellipsoid([1, 2, 3], center=1), 1 + SPHERE * [1, 2, 3], 1),
        (cp.ScenarioSet(SLABS), SLABS, 1),
        (cp.NormBall(3, 1), np.r_[np.eye(3), -np.eye(3)], 1),
        (cp.Box(dimension=3), CUBE, math.pi / 2),
        (
            cp.EllipsoidIntersection([np.outer(a, a) for a in SLABS]),
            SLAB_VERTICES.intersections,
            math.sqrt(2 * math.log(36)),
        ),
        (
            cp.Box(dimension=3) & cp.NormBall(3, radius=1.2),
            SPHERE * np.minimum(1.2, 1 / np.abs(SPHERE).max(axis=1, keepdims=True)),
            math.sqrt(2 * math.log(36)),
        ),
    ],
)
def test_bound_lies_between_the_worst_case_and_that_of_the_enlarged_set(
    uncertainty, points, factor
):
    assert cp.robust_least_squares(W0, W, 1, uncertainty).tightness == pytest.approx(factor)
    bound = least(lambda t: cp.robust_least_squares(W0, W, t, uncertainty))
    assert largest(points) - 1e-6 <= bound <= largest(factor * points) * (1 + 1e-4)


def test_unstructured_error_in_the_matrix_has_its_closed_form():
    A, b, x = W.T, W0, picos.RealVariable("x", 3)
    residual = picos.Constant(A) * x - b
    assert cp.norm_bounded_least_squares(residual, [(np.eye(4), x)], 1).tightness == 1
    found = least(lambda t: cp.norm_bounded_least_squares(residual, [(np.eye(4), x)], t, level=0.2))
    direct = minimize(lambda x: np.linalg.norm(A @ x - b) + 0.2 * np.linalg.norm(x), np.ones(3))
    assert found == pytest.approx(direct.fun, abs=1e-6)


def test_structured_bound_is_within_pi_over_two_whichever_side_varies():
    one = picos.RealVariable("one")
    blocks = [(picos.Constant(W[0]) * one, 1), (W[1], one), (W[2] / 2, [2])]
    assert cp.norm_bounded_least_squares(W0, blocks, 1).tightness == math.pi / 2
    bound = least(lambda t: [one == 1, *cp.norm_bounded_least_squares(W0, blocks, t)])
    assert largest(CUBE) - 1e-6 <= bound <= largest(CUBE * math.pi / 2)
    assert bound == pytest.approx(
        least(lambda t: cp.robust_least_squares(W0, W, t, cp.Box(dimension=3)))
    )


def test_globalized_least_squares_bounds_the_residual_far_outside():
    ball = cp.NormBall(3, radius=0.5)
    inside = largest(0.5 * SPHERE) * 1.001
    rate = least(lambda t: cp.globalized_least_squares(W0, W, inside, ball, t))
    assert rate == pytest.approx(np.linalg.norm(W, 2))
    assert all(largest(r * SPHERE) <= inside + rate * (r - 0.5) for r in (1, 10, 100))


def test_what_has_no_counterpart_is_refused():
    x = picos.RealVariable("x", 4)
    with pytest.raises(ModelError, match="One must be constant"):
        cp.norm_bounded_least_squares(W0, [(x, x)], 1)
    with pytest.raises(ModelError, match="no tight counterpart"):
        cp.robust_least_squares(W0, W, 1, cp.Budget(3, 2))


def order_problem(pattern, through_picos):
    """Keep the stock of three periods in [0, t], for demands between 1 and 3."""
    demand = cp.Box(1, 3, dimension=3)
    order, total = cp.DecisionRule("order", 3, demand, pattern=pattern), picos.Constant(np.tri(3))

    def constraints(t):
        if through_picos:
            stock = total * (order.expression - demand.parameter)
            return cp.for_all(stock >= 0, stock <= t, t <= 100)
        w0, w = total * order.constant, (total * order.gain - total).T
        return cp.robust_constraint(-w0, -w, demand) + cp.robust_constraint(w0 - t, w, demand)

    return order, least(constraints)


@pytest.mark.parametrize("through_picos", [False, True])
@pytest.mark.parametrize(("delay", "room"), [(0, 0), (1, 2), (2, 4), (3, 6)])
def test_a_rule_needs_room_for_just_the_demands_that_it_cannot_see(delay, room, through_picos):
    pattern = np.tri(3, k=-delay)
    order, found = order_problem(pattern, through_picos)
    assert found == pytest.approx(room, abs=1e-6)
    demands = corners([1] * 3, [3] * 3)
    stock = np.cumsum(order(demands) - demands, axis=1)
    assert (stock.min(), stock.max()) == pytest.approx((0, room), abs=1e-6)
    assert not order.gain.np2d[pattern == 0].any()
