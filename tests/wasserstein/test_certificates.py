"""Certificates, decisions and worst cases against the full convex programs."""

import numpy as np
import pytest
from scipy import optimize

from ctrlrobust.errors import ModelError
from ctrlrobust.wasserstein import (
    ConvexConcaveCost,
    OnDA,
    PiecewiseAffineCost,
    QuadraticCost,
    frank_wolfe,
)
from tests.wasserstein.programs import Pieces, Quadratic, distance

KINDS = ["definite", "singular", "bilinear", "ill-conditioned"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("radius", [0.01, 1, 30])
def test_the_certificate_of_any_decision_matches_picos(kind, radius):
    rng = np.random.default_rng(0)
    problem, samples = Quadratic.random(rng, kind=kind), rng.normal(size=(12, 4))
    x, weights = rng.normal(size=3), np.full(12, 1 / 12)
    expected = problem.worst_case(x, samples, weights, radius)
    for cost in problem.cost(), problem.as_functions():
        stream = OnDA(cost, radius=radius, bounds=(-1, 1))
        stream.update(samples)
        found = stream.certify(x)
        assert found.certificate == pytest.approx(expected, abs=1e-5)
        worst = found.worst_case
        assert worst.weights @ cost(x, worst.points) == pytest.approx(expected, abs=1e-5)
        assert distance(samples, weights, worst) <= radius * (1 + 1e-9)


@pytest.mark.parametrize("kind", [*KINDS, "piecewise"])
@pytest.mark.parametrize(("radius", "limit"), [(0, 5), (0.3, 0.2), (0.3, 50), (3, 5)])
def test_the_streamed_optimum_matches_picos(kind, radius, limit):
    rng = np.random.default_rng(1)
    problem = Pieces(rng, dimension=4) if kind == "piecewise" else Quadratic.random(rng, kind=kind)
    samples = rng.normal(1, 2, size=(10, 4))
    single, batch = (OnDA(problem.cost(), radius=radius, bounds=(-limit, limit)) for _ in range(2))
    for sample in samples:
        assert single.update(sample).converged
    expected = problem.optimum(samples, radius, limit)
    for decision in single.decision, batch.update(samples):
        assert decision.certificate == pytest.approx(expected, abs=1e-5)
        assert abs(decision.x).max() <= limit


@pytest.mark.parametrize("seed", range(6))
def test_warm_starts_survive_many_kinks(seed):
    rng, radius = np.random.default_rng(seed), 3 * (seed % 2)
    problem, samples = Pieces(rng, decisions=10, dimension=5), rng.normal(1, 2, size=(40, 5))
    stream = OnDA(problem.cost(), radius=radius, bounds=(-10, 10))
    for batch in np.split(samples, [38, 39]):
        assert stream.update(batch).converged
    expected = problem.optimum(samples, radius, 10)
    assert stream.decision.certificate == pytest.approx(expected, abs=1e-5)


def test_vertex_and_away_steps_converge_without_the_corrective_step(monkeypatch):
    monkeypatch.setattr(frank_wolfe, "face_maximum", lambda ball, y, *_: y)
    problem = Quadratic(np.eye(1), np.zeros((1, 2)), np.eye(2), np.zeros(1), np.zeros(2))
    samples = np.array([[3.0, 0.5], [-2.0, 0.2], [0.1, 2.5], [9.0, 0.0]])
    stream = OnDA(problem.cost(), radius=1)
    stream.update(samples[:3])
    # The last sample takes the whole budget: the three vertices of the warm start must be dropped.
    decision = stream.update(samples[3])
    np.testing.assert_allclose(decision.worst_case.points, [*samples[:3], [5, 0]], atol=1e-12)


def test_a_loose_tolerance_still_gives_an_upper_bound():
    rng = np.random.default_rng(2)
    problem, samples = Quadratic.random(rng), rng.normal(size=(20, 4))
    decision = OnDA(problem.cost(), radius=3, tolerance=0.9).update(samples)
    exact = problem.worst_case(decision.x, samples, np.full(20, 0.05), 3)
    assert decision.gap > 1e-3
    assert decision.certificate - decision.gap - 1e-6 <= exact < decision.certificate


def test_a_piecewise_worst_case_that_is_only_approached():
    # No sample lies on the steep piece, so a little mass must go very far.
    cost = PiecewiseAffineCost([[0], [0]], [[0], [4]], [0, -40])
    decision = OnDA(cost, radius=0.5).update([1.0, 2.0])
    worst = decision.worst_case
    assert decision.certificate == pytest.approx(2)
    assert worst.weights @ cost(0, worst.points) == pytest.approx(2)
    assert worst.weights.sum() == pytest.approx(1, abs=1e-15)
    assert worst.weights[-1] * (worst.points[-1] - 2) == pytest.approx(0.5)


@pytest.mark.parametrize("kind", ["definite", "bilinear", "piecewise"])
@pytest.mark.parametrize("money", [1e-9, 1e9])
@pytest.mark.parametrize("length", [1e-6, 1e6])
def test_units_do_not_matter(kind, money, length):
    rng, units = np.random.default_rng(3), np.array([1e-6, 1, 1e6])
    samples = rng.normal(size=(15, 4))
    if kind == "piecewise":
        p = Pieces(rng, dimension=4)
        scaled = PiecewiseAffineCost(
            money * p.a / units,
            money * p.b / length,
            money * p.c,
            B=money * p.B / units[:, None] / length,
        )
    else:
        p, root = Quadratic.random(rng, kind=kind), np.sqrt(money)
        scaled = Quadratic(
            root * p.F / units[:, None],
            money * p.B / units[:, None] / length,
            root * p.L / length,
            money * p.a / units,
            money * p.b / length,
        ).cost()
    expected = OnDA(p.cost(), radius=0.3, bounds=(-9, 9)).update(samples)
    found = OnDA(scaled, radius=0.3 * length, bounds=(-9 * units, 9 * units)).update(
        length * samples
    )
    assert found.converged
    assert found.certificate / money == pytest.approx(expected.certificate, rel=1e-6)


@pytest.mark.parametrize(("offset", "unit"), [(0, 1e-9), (0, 1e9), (1e6, 1)])
def test_an_unbounded_newsvendor_finds_the_quantile(offset, unit):
    stream = OnDA(PiecewiseAffineCost([[1], [-3]], [[-1], [3]]), radius=0.1 * unit)
    demand = offset + unit * np.random.default_rng(4).normal(size=41)
    for sample in demand:
        decision = stream.update(sample)
    assert decision.converged
    assert decision.x[0] == pytest.approx(np.sort(demand)[30], abs=1e-5 * unit)


def test_a_large_constant_does_not_blur_the_decision():
    decision = OnDA(QuadraticCost(1, [[-2]], 0, c=1e8), radius=0.5).update([2, 4])
    assert decision.x[0] == pytest.approx(2.5, abs=0.01)


def test_a_cost_with_barriers_and_no_quadratic_form():
    # Li and Martínez's portfolio, with cosh in place of the square.
    cost = ConvexConcaveCost(
        lambda x, xi: -xi @ [x[0], 1 - x[0]] - np.cosh(xi).sum(1) - 0.1 * np.log(x - x**2),
        lambda x, xi: xi[:, 1:] - xi[:, :1] - 0.1 * (1 / x - 1 / (1 - x)),
        lambda x, xi: -np.r_[x, 1 - x] - np.sinh(xi),
        decisions=1,
        dimension=2,
    )
    samples = np.random.default_rng(5).normal([2, 0], size=(5, 2))
    decision = OnDA(cost, radius=0.5, x0=0.5).update(samples)

    def worst(x):
        return -optimize.minimize(
            lambda v: -cost(x, samples + (v[:10] - v[10:]).reshape(5, 2)).mean(),
            np.zeros(20),
            bounds=[(0, None)] * 20,
            constraints=optimize.LinearConstraint(np.ones(20) / 5, ub=0.5),
            tol=1e-12,
        ).fun

    expected = optimize.minimize_scalar(worst, bounds=(0.01, 0.999))
    assert decision.converged
    assert decision.certificate == pytest.approx(expected.fun, abs=1e-6)
    assert decision.x[0] == pytest.approx(expected.x, abs=1e-3)


def test_a_kink_in_the_sample_leaves_the_certificate_true():
    cost = ConvexConcaveCost(
        lambda x, xi: x @ x - abs(xi[:, 0]),
        lambda x, xi: 2 * x + 0 * xi,
        lambda x, xi: np.where(xi < 0, 1.0, -1.0),
        decisions=1,
        dimension=1,
    )
    for radius, exact in [(0.5, -1.5), (5, 0)]:
        decision = OnDA(cost, radius=radius).update([1.0, -2.0, 3.0])
        assert decision.certificate - decision.gap - 1e-12 <= exact <= decision.certificate
        assert decision.converged == (decision.gap < 1e-8)


@pytest.mark.parametrize(
    ("value", "in_decision", "in_sample", "message"),
    [
        (lambda x, s: s**2, lambda x, s: 0 * s, lambda x, s: 2 * s, "not concave"),
        (lambda x, s: -(s**2), lambda x, s: 0 * s, lambda x, s: -s, "not its gradient"),
        (lambda x, s: s - x**2, lambda x, s: 0 * s - 2 * x, lambda x, s: 0 * s + 1, "not convex"),
        (lambda x, s: s, lambda x, s: x, lambda x, s: 0 * s + 1, r"shape \(2, 1\)"),
        (lambda x, s: s * np.log(-x), lambda x, s: s, lambda x, s: s, "not finite"),
    ],
)
def test_a_faulty_cost_is_caught(value, in_decision, in_sample, message):
    cost = ConvexConcaveCost(
        lambda x, s: value(x, s)[:, 0], in_decision, in_sample, decisions=1, dimension=1
    )
    with pytest.raises(ModelError, match=message):
        OnDA(cost, radius=0.5, x0=1, bounds=(-5, 5)).update([1.0, 3.0])


def test_a_squared_error_gets_no_certificate_at_its_minimum():
    cost = ConvexConcaveCost(
        lambda x, s: ((x - s) ** 2)[:, 0],
        lambda x, s: 2 * (x - s),
        lambda x, s: 2 * (s - x),
        decisions=1,
        dimension=1,
    )
    with pytest.raises(ModelError, match="not concave"):
        OnDA(cost, radius=1).update(0)


def test_a_masked_reading_is_no_sample():
    with pytest.raises(ModelError, match="masked"):
        OnDA(QuadraticCost(1, 1, -1), radius=1).update(np.ma.masked_equal([1, -999], -999))


@pytest.mark.parametrize(
    ("A", "C"), [(-1, -1), (1, 1e-12), ([[1, 2], [2, 1]], -1), (1, [[0, 1], [1, 0]])]
)
def test_a_quadratic_that_is_not_convex_concave_is_refused(A, C):
    with pytest.raises(ModelError, match="convex in the decision and concave in the sample"):
        QuadraticCost(A, np.ones((2, 2)), C)


@pytest.mark.parametrize(
    "cost", [QuadraticCost([[1, 0], [0, 0]], [[1], [1]], -1), PiecewiseAffineCost([[1]], [[1]])]
)
def test_a_cost_that_falls_for_ever_asks_for_bounds(cost):
    with pytest.raises(ModelError, match="bounds"):
        OnDA(cost, radius=0.1).update([1.0, 2.0])
