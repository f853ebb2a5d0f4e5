"""The optimum, its tie-break and its support set, against whole programs and brute force."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ctrlrobust import CtrlRobustWarning, InconclusiveError, InfeasibleError, ModelError
from ctrlrobust.scenario import (
    Equality,
    Linear,
    ScenarioProgram,
    SecondOrderCone,
    Semidefinite,
    posterior_violation_level,
    violation_level,
)
from tests.scenario.problems import BAND, MAXIMUM, allocation, usage, whole_allocation


def ball(points):
    """``‖centre - point‖ <= radius`` in the plane."""
    return SecondOrderCone(np.eye(2, 3), -points, [0, 0, 1], 0)


def ball_as_lmi(points):
    F0 = np.zeros((len(points), 3, 3))
    F0[:, 2, :2] = F0[:, :2, 2] = points
    F = np.zeros((3, 3, 3))
    F[0, 0, 2] = F[0, 2, 0] = F[1, 1, 2] = F[1, 2, 1] = -1
    F[2] = -np.eye(3)
    return Semidefinite(F0, F)


class Mixed:
    """Random constraints of every kind that zero satisfies. A sample is a scenario's number."""

    def __init__(self, seed, count, d=4, k=3):
        rng = np.random.default_rng(seed)
        self.c = rng.normal(size=d)
        self.A, self.Q = rng.normal(size=(2, count, k, d))
        self.q = 0.3 * rng.normal(size=(count, d))
        F = rng.normal(size=(count, d, k, k))
        self.F = (F + F.mT) / 2

    def program(self, units=1.0, rows=1.0):
        rows = np.broadcast_to(rows, self.A.shape[1])
        congruence = np.outer(rows, rows)
        return ScenarioProgram(
            self.c * units,
            lambda i: [
                Linear(self.A[i] * units * rows[:, None], rows),
                SecondOrderCone(self.Q[i] * units, 0, self.q[i] * units, 1.3),
                Semidefinite(-np.diag(rows**2), (self.F[i].T * units[:, None]).T * congruence),
            ],
        )


@pytest.mark.parametrize(("count", "d"), [(1, 1), (40, 3), (5000, 10), (2000, 40)])
def test_linear_optimum_and_support(count, d):
    A = np.abs(usage(np.random.default_rng(count), count, d))
    solution, whole = allocation(d).solve(A, beta=1e-3), whole_allocation(A)
    assert_allclose(solution.x, whole.x, atol=1e-8)
    priced = whole.ineqlin.marginals.reshape(count, 2).any(axis=1)
    assert_array_equal(solution.support, np.flatnonzero(priced))
    assert not solution.degenerate
    assert solution.guarantee.epsilon == violation_level(count, 1e-3, d)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_cones_against_clarabel(k):
    cp = pytest.importorskip("cvxpy")
    data, x = Mixed(k, 40, k=k), cp.Variable(4)
    constraints = [data.A.reshape(-1, 4) @ x <= 1]
    for Q, q, F in zip(data.Q, data.q, data.F, strict=True):
        constraints.append(cp.SOC(q @ x + 1.3, Q @ x))
        constraints.append(cp.reshape(F.reshape(4, -1).T @ x, (k, k), order="C") << np.eye(k))
    expected = cp.Problem(cp.Minimize(data.c @ x), constraints).solve(solver="CLARABEL")
    assert data.program(np.ones(4)).solve(np.arange(40)).cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_conic_support_against_removing_each_scenario(seed):
    program, samples = Mixed(seed, 8).program(np.ones(4)), np.arange(8)
    solution = program.solve(samples)
    gains = [solution.cost - program.solve(np.delete(samples, i)).cost for i in samples]
    assert_array_equal(solution.support, np.flatnonzero(np.array(gains) > 1e-6))


def test_units_of_variables_and_rows_change_nothing():
    data, samples = Mixed(5, 300), np.arange(300)
    units = np.array([1e-8, 1, 3e7, 1e3])
    plain = data.program(np.ones(4)).solve(samples)
    scaled = data.program(units, np.array([1e-5, 1, 1e6])).solve(samples)
    assert scaled.cost == pytest.approx(plain.cost, rel=1e-6)
    assert_allclose(scaled.x * units, plain.x, atol=1e-4)
    assert_array_equal(scaled.support, plain.support)


@pytest.mark.parametrize("constraints", [ball, ball_as_lmi])
def test_smallest_ball_around_a_triangle(constraints):
    points = np.random.default_rng(0).uniform(-0.7, 0.7, (6000, 2))
    angles = np.array([0.3, 2.2, 4.4])
    points[[5, 3000, 5999]] = np.column_stack([np.cos(angles), np.sin(angles)])
    solution = ScenarioProgram([0, 0, 1], constraints).solve(points + np.array([3, -2]))
    assert_allclose(solution.x, [3, -2, 1], atol=1e-6)
    assert solution.support.tolist() == [5, 3000, 5999]


@pytest.mark.parametrize("constraints", [ball, ball_as_lmi])
def test_four_points_on_a_circle_are_active_but_none_supports(constraints):
    square = np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [0.1, 0.2]])
    solution = ScenarioProgram([0, 0, 1], constraints).solve(square)
    assert solution.cost == pytest.approx(1)
    assert (solution.support.tolist(), solution.degenerate) == ([], True)


def test_an_active_scenario_need_not_support_nor_make_the_program_degenerate():
    rows = np.array([[1, 0], [0, 1], [1, -1], [0.5, 0.2]])
    program = ScenarioProgram([-1, -1], lambda a: Linear(a, (a[:, 1] >= 0) * 1.0))
    solution = program.solve(rows[[0, 1, 3]])
    assert solution.support.tolist() == [0, 1]
    solution = program.solve(rows)  # x <= y makes x <= 1 redundant, and the other way round
    assert (solution.support.tolist(), solution.degenerate) == ([1], True)
    through_the_optimum = ScenarioProgram([0, -1], lambda a: Linear(a, 1), bounds=([1, 0], [1, 9]))
    solution = through_the_optimum.solve([[1, 0], [0, 1]])
    assert (solution.support.tolist(), solution.degenerate) == ([1], False)


@pytest.mark.parametrize("count", [10, 9000])
def test_repeated_scenarios_do_not_support(count):
    y = np.full(count, 2.0)
    y[7] = -1
    solution = BAND.solve(y)
    assert_allclose(solution.x, [0.5, 1.5])
    assert (solution.support.tolist(), solution.degenerate) == ([7], True)
    y[-1] = -1
    assert BAND.solve(y).support.tolist() == []


def test_a_runner_up_a_hair_away_does_not_hide_the_support():
    solution = MAXIMUM.solve([0.2, 0.9 - 1e-8, 0.9, 0.5])
    assert (solution.support.tolist(), solution.degenerate) == ([2], False)


def test_posterior_bound_counts_the_support():
    solution = allocation(30).solve(usage(np.random.default_rng(0), 500, 30), bound="posterior")
    assert len(solution.support) < 30
    assert solution.guarantee.epsilon == posterior_violation_level(500, 1e-6, len(solution.support))
    assert "wait-and-judge" in str(solution.guarantee)


def test_posterior_bound_is_withheld_from_a_degenerate_program():
    with pytest.warns(CtrlRobustWarning, match="degenerate"):
        solution = BAND.solve(np.tile([0, 1, 0.5], 100), bound="posterior")
    assert solution.guarantee.epsilon == violation_level(300, 1e-6, 2)


@pytest.mark.parametrize("bounds", [None, (-1e9, 1e9)])
@pytest.mark.parametrize("conic", [False, True])
def test_ties_go_to_the_least_norm_whatever_the_order(bounds, conic):
    """The cost fixes x[0] alone. A second scenario keeps the rest from zero, and so supports."""

    def constraints(s):
        rows = Linear([[-1, 0, 0], [0, -1, -2]], -s)
        return [rows, SecondOrderCone(np.eye(3), 0, 0, 50)] if conic else rows

    program = ScenarioProgram([1, 0, 0], constraints, bounds=bounds)
    samples = np.random.default_rng(0).random((200, 2))
    first, second = samples.max(axis=0)
    for order in (samples, samples[::-1]):
        solution = program.solve(order)
        assert_allclose(solution.x, [first, second / 5, 2 * second / 5], atol=1e-7)
        assert solution.support.tolist() == sorted(order.argmax(axis=0))


def test_without_a_cost_the_nearest_feasible_point_is_taken():
    program = ScenarioProgram([0, 0], lambda r: SecondOrderCone(np.eye(2), [-3, -4], 0, r))
    solution = program.solve([2.0, 1.0, 3.0])
    assert_allclose(solution.x, [2.4, 3.2], atol=1e-5)
    assert solution.support.tolist() == [1]


def test_rank_deficient_data():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(3, 7))
    program = ScenarioProgram(
        mixing[2], lambda p: SecondOrderCone(mixing[:2], -p, mixing[2], 0)
    )  # the smallest ball, in seven variables of which three matter
    points = rng.normal(size=(100, 2))
    expected = ScenarioProgram([0, 0, 1], ball).solve(points)
    solution = program.solve(points)
    assert_allclose(solution.x, np.linalg.pinv(mixing) @ expected.x, atol=1e-4)
    assert_array_equal(solution.support, expected.support)


@pytest.mark.parametrize("conic", [False, True])
def test_only_the_last_scenario_bounds_the_cost(conic):
    def constraints(a):
        return SecondOrderCone([[0, 1]], 0, -a, 1) if conic else Linear(a, 1)

    samples = np.column_stack([-np.linspace(1, 2, 40_000), np.zeros(40_000)])
    program = ScenarioProgram([-1, 0], constraints)
    with pytest.raises(ModelError, match="unbounded"):
        program.solve(samples)
    samples[-1, 0] = 1e-5
    solution = program.solve(samples)
    assert solution.cost == pytest.approx(-1e5, rel=1e-6)
    assert solution.support.tolist() == [39_999]


def test_unbounded_along_a_parabola():
    parabola = Semidefinite([[-1, 0], [0, 0]], [[[0, 1], [1, 0]], [[0, 0], [0, -1]]])
    with pytest.raises(ModelError, match="unbounded"):
        ScenarioProgram([1, 0], lambda _: parabola).solve(np.zeros(3))


@pytest.mark.parametrize("seed", [0, 3])
def test_a_fit_in_a_nearly_dependent_basis(seed):
    t, noise = np.random.default_rng(seed).random((2, 400))
    y = np.sin(5 * t) + noise / 100

    def errors(basis):
        def constraints(i):
            V, one = basis(t[i]), np.ones((len(i), 1))
            return Linear(np.stack([np.c_[V, -one], np.c_[-V, -one]], 1), np.c_[y[i], -y[i]])

        return ScenarioProgram(np.eye(14)[-1], constraints).solve(np.arange(400))

    monomials = errors(lambda t: np.vander(t, 13))
    chebyshev = errors(lambda t: np.polynomial.chebyshev.chebvander(2 * t - 1, 12))
    assert monomials.cost == pytest.approx(chebyshev.cost, rel=1e-6)
    assert_array_equal(monomials.support, chebyshev.support)


def test_data_far_from_the_origin():
    program = ScenarioProgram([0, 0, 1], ball)
    points = np.random.default_rng(0).normal(size=(500, 2))
    near, far = program.solve(points), program.solve(points + 1000)
    assert far.cost == pytest.approx(near.cost, rel=1e-5)
    assert_array_equal(far.support, near.support)
    with pytest.warns(CtrlRobustWarning, match="Subtract a nominal value"):
        program.solve(points + 1e7)


def test_a_stated_scale_changes_no_answer():
    points = np.random.default_rng(0).normal(size=(50, 2))
    stated = ScenarioProgram([0, 0, 1], ball, scale=[3, 0.1, 7]).solve(points)
    assert stated.cost == pytest.approx(ScenarioProgram([0, 0, 1], ball).solve(points).cost)


def test_fixed_constraints():
    returns = np.array([[1.0, 3.0, 0.0], [2.0, 1.0, 0.0]])

    def at_least(r):
        return Linear(np.column_stack([-r, np.ones(len(r))]), 0)

    budget = Equality([[1, 1, 1, 0], [2, 2, 2, 0]], [1, 2])
    program = ScenarioProgram([0, 0, 0, -1], at_least, bounds=(0, None), fixed=budget)
    assert_allclose(program.solve(returns).x, [2 / 3, 1 / 3, 0, 5 / 3], atol=1e-12)
    for cap in (
        Linear([0, 1, 0, 0], 0.25),
        SecondOrderCone([[0, 1, 0, 0]], 0, 0, 0.25),
        Semidefinite(-np.eye(3) / 4, np.multiply.outer([0, 1, 0, 0], np.eye(3))),
    ):
        program = ScenarioProgram([0, 0, 0, -1], at_least, bounds=(0, None), fixed=[budget, cap])
        solution = program.solve(returns)
        assert_allclose(solution.x, [0.75, 0.25, 0, 1.5], atol=1e-7)
        assert solution.support.tolist() == [0]


def test_infeasible_programs():
    with pytest.raises(InfeasibleError, match="scenarios 0, 1"):
        MAXIMUM.solve([0.5, 1.001])
    with pytest.raises(InfeasibleError, match="scenarios"):
        ScenarioProgram([1, 0, 0], ball, bounds=(None, 0.99)).solve([[1, 0], [-1, 0]])
    with pytest.raises(InfeasibleError, match="fixed constraints conflict"):
        ScenarioProgram([0, 0, 1], ball, bounds=(0, 1), fixed=Linear([1, 0, 0], -1)).solve([[1, 0]])
    with pytest.raises(InfeasibleError, match="equations"):
        ScenarioProgram([0, 0, 1], ball, fixed=Equality(np.ones((2, 3)), [0, 1])).solve([[1, 0]])


def test_memory_does_not_grow_to_a_million_scenarios():
    y = np.random.default_rng(0).normal(size=10**6)
    peaks = []
    for count in (10**5, 10**6):
        tracemalloc.start()
        solution = BAND.solve(y[:count])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert solution.support.tolist() == sorted([y[:count].argmin(), y[:count].argmax()])
        assert solution.cost == pytest.approx(np.ptp(y[:count]) / 2, rel=1e-12)
    assert peaks[1] < 1.2 * peaks[0]


def test_data_too_far_from_the_origin_earns_no_false_guarantee():
    program = ScenarioProgram([0, 0, 1], ball)
    points = np.random.default_rng(0).normal(size=(500, 2))
    with pytest.raises(InconclusiveError, match="Subtract a nominal value"):
        program.solve(points + 1e10)
    outside = (np.linalg.norm(points, axis=1) > 1).mean()
    assert program.validate([1e10, 1e10, 1], points + 1e10).risk == pytest.approx(outside, abs=0.03)
