"""Validation against exact risks, and the plots."""

from functools import partial

import control
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

import ctrlrobust as cr
from ctrlrobust.scenario import validate

from .families import first_order, first_order_risk, record, true_cost, two_masses


def test_the_limits_are_clopper_pearson_and_hold_the_true_risk():
    result = validate(0.9, first_order, cost=4, samples=1000, beta=0.01, rng=0)
    poles = np.array([sys.A[0, 0] for sys in result.scenarios])
    assert result.unstable == (poles >= 0.9).sum()
    assert result.violations == (poles > 0.9 - 1.81 / 8).sum() == 1000 * result.risk
    exact = scipy.stats.binomtest(result.violations, 1000).proportion_ci(0.99)
    assert (result.lower, result.upper) == pytest.approx(exact)
    assert result.lower < first_order_risk(0.9, 4) < result.upper
    assert f"{result.violations} of 1000" in repr(result)


def test_pole_limits_count_as_violations():
    plants = record(first_order, 50)
    result = validate(1.5, plants, decay=1)
    assert result.violated.tolist() == [sys.A[0, 0] > 0.5 for sys in plants]
    assert result.unstable == 0


def test_a_design_brings_its_goal_and_never_meets_its_own_plants():
    Q, E = np.diag([1.0, 0, 2, 0]), np.eye(4)[:, 1::2]
    options = {"output_feedback": True, "disturbance": E}
    design = cr.scenario_feedback(two_masses, Q, 3, epsilon=0.3, beta=0.1, rng=0, **options)
    result = validate(design, two_masses, samples=150, rng=0)
    expected = [true_cost(sys, design.K, Q, 3 * np.eye(1), E, True) for sys in result.scenarios]
    np.testing.assert_allclose(result.costs, expected)
    assert result.violations == (result.costs > design.cost).sum()
    assert not np.isin(design.costs.round(9), result.costs.round(9)).any()
    replay = validate(design.K, design.held_out, Q, 3, **options)
    np.testing.assert_allclose(replay.costs, design.costs)


def test_an_algebraic_loop_with_no_solution_is_a_violation():
    plants = [control.ss(-1, 1, 1, D) for D in (-0.5, 0.5)]
    assert validate(2, plants, output_feedback=True).violated.tolist() == [True, False]


def test_bad_arguments_are_named():
    plants = record(first_order, 5)
    with pytest.raises(cr.ModelError, match="K must have shape"):
        validate([[1, 2]], plants)
    with pytest.raises(cr.ModelError, match="At least 6 plants"):
        validate(1, plants, samples=6)
    with pytest.raises(cr.ModelError, match="design is for 1 states"):
        validate(cr.scenario_feedback(plants, 1, 1), two_masses)


@pytest.mark.parametrize("dt", [0, 0.2])
def test_plots_show_every_cost_and_pole(dt):
    sampler = partial(two_masses, dt=dt)
    result = validate([[1, 2, 0, 1]], sampler, cost=70, decay=0.2, damping=0.2, samples=30, rng=0)
    left, right = Figure().subplots(1, 2)
    assert result.plot(left) is left
    assert result.plot_poles(right) is right
    np.testing.assert_array_equal(left.lines[0].get_xdata(), np.sort(result.costs))
    drawn = np.vstack([points.get_offsets() for points in right.collections]) @ [1, 1j]
    poles = [np.linalg.eigvals(sys.A - sys.B @ result.K) for sys in result.scenarios]
    np.testing.assert_allclose(np.sort_complex(drawn), np.sort_complex(np.ravel(poles)))


def test_plots_cope_with_no_stable_loop():
    ax = validate(-1, first_order, samples=5, rng=0).plot(Figure().subplots())
    assert "5 unstable" in ax.get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("drift", [6, -6])
def test_a_drift_of_units_along_a_chain_changes_no_cost(dt, drift):
    n = 40
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    A, B, K = np.eye(n) + dt * A if dt else A, np.eye(n, 1), np.zeros((1, n))
    rod = control.ss(A, B, B.T, 0, dt)
    d = np.logspace(-drift, drift, n)
    rescaled = control.ss(A * d / d[:, None], B / d[:, None], B.T * d, 0, dt)
    result = validate(K, [rescaled], np.diag(d**2), 1, disturbance=np.diag(1 / d))
    assert result.costs[0] == pytest.approx(true_cost(rod, K, np.eye(n), np.eye(1)), rel=1e-9)


def test_a_validation_is_a_risk_estimate_with_a_guarantee():
    result = validate([[2]], first_order, cost=2, samples=100, rng=0)
    assert isinstance(result, cr.scenario.RiskEstimate)
    assert result.guarantee.epsilon == result.upper > first_order_risk(2, 2)
    assert "stable, with cost at most 2" in str(result.guarantee)
