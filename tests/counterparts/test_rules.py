"""Rules that multiply uncertain data, and quadratic and piecewise linear ones."""

import math

import numpy as np
import picos
import pytest

from ctrlrobust import ModelError
from ctrlrobust import counterparts as cp
from ctrlrobust.lmi import solve_lmi
from tests.counterparts.helpers import corners, least


def one_norm(zone, **options):
    """Bound the largest ``‖ζ - center‖₁`` by a rule that lies above each absolute value."""
    rule = cp.DecisionRule("y", zone.dimension, zone, **options)
    y, deviation = rule.expression, zone.parameter - zone.center
    found = []

    def constraints(t):
        found.append(cp.for_all(y >= deviation, y >= -deviation, picos.sum(y) <= t))
        return found[0]

    return least(constraints), rule, found[0].tightness


def on_sphere(rng, count, dimension):
    points = rng.normal(size=(count, dimension))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def peak_on_ball(b, A):
    """Return the maximum of ``b @ x + x @ A @ x`` on the unit ball, by projected ascents."""
    x, step = on_sphere(np.random.default_rng(0), 50, len(b)), 0.5 / np.linalg.norm(A, 2)
    for _ in range(2000):
        x += step * (b + x @ (A + A.T))
        x /= np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1)
    return (x @ b + (x @ A * x).sum(axis=1)).max()


@pytest.mark.parametrize(
    ("options", "bound"), [({}, 4), ({"degree": 2}, 2), ({"degree": 2, "separable": True}, 2)]
)
@pytest.mark.parametrize(("center", "radius"), [(0, 1), (1000, 20), (0.01, 0.002)])
def test_the_one_norm_on_a_ball(options, bound, center, radius):
    value, rule, tightness = one_norm(cp.NormBall(4, radius=radius, center=center), **options)
    assert value == pytest.approx(bound * radius, rel=1e-5)
    assert tightness == 1
    rng = np.random.default_rng(0)
    steps = radius * on_sphere(rng, 2000, 4) * rng.uniform(size=(2000, 1)) ** 0.25
    decisions = rule(center + steps)
    assert (decisions >= np.abs(steps) - 1e-5 * radius).all()
    assert decisions.sum(axis=1).max() <= value + 1e-5 * radius


@pytest.mark.parametrize(
    ("zone", "bound"),
    [
        (cp.NormBall(4, radius=3, center=10), 6),
        (cp.Budget(4, 1.5, center=[1, 2, 3, 4]), 1.5),
        (cp.NormBall(4, 1), 1),
        (cp.Ellipsoid([3, 4, 0]), 5),
        (cp.Box(0, [1, 2, 3, 4]), 5),
        (cp.Box(dimension=4) & cp.NormBall(4, 1, radius=2.5), 2.5),
    ],
)
def test_a_piecewise_linear_rule_finds_the_largest_one_norm(zone, bound):
    value, rule, tightness = one_norm(zone, separable=True)
    assert (value, tightness) == (pytest.approx(bound, rel=1e-6), 1)
    rng = np.random.default_rng(0)
    points = zone.maximizer(rng.normal(size=(20, zone.dimension)))
    points = np.vstack([points, rng.dirichlet([0.2] * 20, 500) @ points])
    assert (rule(points) >= np.abs(points - zone.center) - 1e-5).all()
    assert rule(points).sum(axis=1).max() <= value + 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_on_a_one_norm_ball_it_is_as_good_as_a_free_decision_at_each_vertex(seed):
    rng = np.random.default_rng(seed)
    W, H = picos.Constant(rng.normal(size=(8, 2))), picos.Constant(rng.normal(size=(8, 3)))
    zone = cp.NormBall(3, 1)

    def limits(y, zeta, t):
        return [W * y - H * zeta <= t, y <= 1, y >= -1]

    y = cp.DecisionRule("y", 2, zone, separable=True).expression
    vertices = [
        (picos.RealVariable(f"y{k}", 2), v) for k, v in enumerate([*np.eye(3), *-np.eye(3)])
    ]
    best = least(lambda t: [each for free, v in vertices for each in limits(free, v, t)])
    assert least(lambda t: cp.for_all(limits(y, zone.parameter, t))) == pytest.approx(
        best, abs=1e-6
    )


@pytest.mark.parametrize("options", [{}, {"degree": 2}, {"separable": True}])
def test_a_balance_holds_for_every_load(options):
    """The cheap unit is full at the largest load: 6 * 1 + (9 - 6) * 3."""
    zone = cp.Box([8, 1], [10, 3])
    load, wind = zone.parameter[0], zone.parameter[1]
    rule = cp.DecisionRule("power", 2, zone, **options)
    power = rule.expression
    balance = picos.sum(power) + wind == load
    value = least(lambda t: cp.for_all(balance, power >= 0, power <= 6, (power | [1, 3]) <= t))
    assert value == pytest.approx(15, rel=1e-6)
    points = np.random.default_rng(0).uniform(zone.low, zone.high, (50, 2))
    assert rule(points).sum(axis=1) == pytest.approx(points @ [1, -1], abs=1e-6)


@pytest.mark.parametrize(
    "zone",
    [
        cp.ScenarioSet(np.eye(3)),
        cp.Polytope(np.vstack([-np.eye(3), [1] * 3, [-1] * 3]), [0, 0, 0, 1, -1]),
        cp.Ellipsoid([[1, 1], [-1, 0], [0, -1]], center=1 / 3),
    ],
)
def test_an_equation_need_hold_only_on_a_flat_set_itself(zone):
    assert least(lambda t: cp.for_all(t == picos.sum(zone.parameter))) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(4))
def test_a_quadratic_inequality_is_exact_on_an_ellipsoid(seed):
    rng = np.random.default_rng(seed)
    shape, center = rng.normal(size=(3, 2 + seed)), 5 * rng.normal(size=3)
    A, b = rng.normal(size=(3, 3)), rng.normal(size=3)
    zeta = cp.Ellipsoid(shape, center=center).parameter
    body = zeta.T * (picos.Constant(A) * zeta + b)
    slope = shape.T @ (b + (A + A.T) @ center)
    peak = center @ (A @ center + b) + peak_on_ball(slope, shape.T @ A @ shape)
    assert least(lambda t: cp.for_all(body <= t)) == pytest.approx(peak, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_on_a_box_it_is_safe_and_as_tight_as_stated(seed):
    """With a zero diagonal the function is linear in each entry, so it peaks at a corner."""
    rng = np.random.default_rng(seed)
    A, b = np.triu(rng.normal(size=(5, 5)), 1), rng.normal(size=5)
    zeta, t = cp.Box(dimension=5).parameter, picos.RealVariable("t")
    body = zeta | (picos.Constant(A) * zeta + b)
    factor, points = cp.for_all(body <= t).tightness, corners([-1] * 5, [1] * 5)
    true, enlarged = ((z @ b + (z @ A * z).sum(axis=1)).max() for z in (points, factor * points))
    assert true - 1e-6 <= least(lambda t: cp.for_all(body <= t)) <= enlarged
    assert factor == pytest.approx(math.sqrt(2 * math.log(30)))


def test_a_separable_quadratic_is_exact_on_a_box():
    zeta, t = cp.Box([0, 1], [2, 5]).parameter, picos.RealVariable("t")
    body = 2 * zeta[0] - zeta[0] ** 2 + zeta[1] * (zeta[1] - 4)  # peaks of 1 at 1, and 5 at 5
    assert cp.for_all(body <= t).tightness == 1
    assert least(lambda t: cp.for_all(body <= t)) == pytest.approx(6, abs=1e-6)


PRODUCTS = {
    "row by column": (lambda z, y: z.T * y, lambda z, y: [z @ y]),
    "column by row": (lambda z, y: (y * z.T).vec, lambda z, y: np.outer(z, y).ravel()),
    "inner": (lambda z, y: y | (2 + z), lambda z, y: [y @ (2 + z)]),
    "entrywise": (lambda z, y: (1 - z) ^ y, lambda z, y: (1 - z) * y),
    "scalar": (lambda z, y: y * z[1], lambda z, y: y * z[1]),
    "matrix": (lambda z, y: (z & z[::-1]).T * y, lambda z, y: [z @ y, z[::-1] @ y]),
}


@pytest.mark.parametrize("product", PRODUCTS)
def test_every_kind_of_product_has_the_peak_that_a_sweep_finds(product):
    rng = np.random.default_rng(0)
    zone = cp.Ellipsoid([[2, 1], [0, 0.5]], center=[3, -1])
    rule = cp.DecisionRule("y", 2, zone)
    constant, gain = rng.normal(size=2), rng.normal(size=(2, 2))
    written, computed = PRODUCTS[product]
    body = written(zone.parameter, rule.expression)
    value = least(lambda t: cp.for_all(body <= t, rule.constant == constant, rule.gain == gain))
    disc = np.outer(np.linspace(0, 1, 8), np.exp(2j * np.pi * np.linspace(0, 1, 400))).ravel()
    points = [3, -1] + np.column_stack([disc.real, disc.imag]) @ [[2, 0], [1, 0.5]]
    swept = max(np.max(computed(z, constant + gain @ z)) for z in points)
    assert swept - 1e-6 <= value <= swept + 1e-3 * abs(swept)


def test_an_affine_rule_makes_up_for_an_uncertain_yield():
    """Deliver at least 1 with a yield between 1 and 3, and waste little.

    ``ζ (a - b ζ)`` is 1 at both ends for a = 4/3 and b = 1/3, and peaks at 4/3.
    """
    zone = cp.Box(1, 3)
    rule = cp.DecisionRule("feed", 1, zone)
    delivered = zone.parameter * rule.expression
    assert least(lambda t: cp.for_all(delivered >= 1, delivered <= t)) == pytest.approx(4 / 3)
    assert rule([[1], [3]]).ravel() == pytest.approx([1, 1 / 3], abs=1e-5)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
def test_solve_lmi_takes_such_a_model_in_any_unit(unit):
    zone, t = cp.Box(unit, 3 * unit), picos.RealVariable("t")
    delivered = zone.parameter * cp.DecisionRule("feed", 1, zone).expression
    problem = picos.Problem()
    problem.minimize = t
    problem += cp.for_all(delivered >= unit**2, delivered <= t)
    assert solve_lmi(problem) == pytest.approx(4 / 3 * unit**2, rel=1e-4)


@pytest.mark.parametrize("options", [{"degree": 2}, {"separable": True}])
def test_a_rule_does_not_see_what_its_pattern_hides(options):
    zone = cp.Box(1, 3, dimension=3)
    rule = cp.DecisionRule("order", 3, zone, pattern=np.tri(3, k=-1), **options)
    stock = picos.Constant(np.tri(3)) * (rule.expression - zone.parameter)
    assert least(lambda t: cp.for_all(stock >= 0, stock <= t)) == pytest.approx(2, abs=1e-5)
    assert rule([2, 1, 1])[:2] == pytest.approx(rule([2, 3, 3])[:2])


@pytest.mark.parametrize(
    "zone", [cp.Budget(2, 1), cp.ScenarioSet([[0, 1], [1, 0]]), cp.Box(0, [1, 1]) & cp.NormBall(2)]
)
def test_a_set_without_a_quadratic_counterpart_is_told_which_have_one(zone):
    with pytest.raises(ModelError, match=r"Use an Ellipsoid, .* a Box"):
        cp.DecisionRule("y", 2, zone, degree=2)
    with pytest.raises(ModelError, match=r"Use an Ellipsoid, .* a Box"):
        zone.parameter.T * cp.DecisionRule("y", 2, zone).expression


def test_what_has_no_counterpart_is_refused_by_name():
    zone, x = cp.Box(dimension=2), picos.RealVariable("x")
    affine, quadratic, kinked = (
        cp.DecisionRule("y", 2, zone, **options).expression
        for options in ({}, {"degree": 2}, {"separable": True})
    )
    refusals = {
        "only an affine rule": lambda: zone.parameter.T * quadratic,
        "not linear in the variables": lambda: affine.T * affine,
        "is not linear in the": lambda: affine * x,
        "two sets": lambda: cp.NormBall(2).parameter.T * affine,
        "one set only": lambda: cp.NormBall(2).parameter + affine <= 1,
        "do not mix": lambda: cp.for_all(quadratic <= kinked),
        "1 or 2": lambda: cp.DecisionRule("y", 2, zone, degree=3),
        "Use a Budget": lambda: cp.DecisionRule("y", 2, cp.ScenarioSet(np.eye(2)), separable=True),
        "Write abs": lambda: cp.for_all(abs(affine[0]) <= x),
    }
    for message, call in refusals.items():
        with pytest.raises(ModelError, match=message):
            call()
