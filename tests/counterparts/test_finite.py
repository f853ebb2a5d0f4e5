"""Finite-horizon designs, against simulation at every vertex and independent formulations."""

import pickle

import control
import numpy as np
import picos
import pytest
from scipy import stats
from scipy.optimize import linprog

from ctrlrobust import counterparts as cp
from ctrlrobust.errors import CtrlRobustWarning, InconclusiveError, InfeasibleError, ModelError
from tests.counterparts.helpers import corners, inventory

A, B = np.array([[1, 0.5], [-0.2, 0.9]]), np.array([[0.1, 0.3], [0.5, 0.2]])
PLANT = control.ss(A, B, [[1, 0], [0, 1]], [[0, 0.1], [0, 0]], dt=0.5, inputs=["u", "d"])
STORE = control.ss(1, [[1, -1]], 1, 0, dt=1)
T, X0, BOX = 5, [1, -0.5], cp.Box(-0.5, 1)
VERTICES = corners([-0.5] * T, [1] * T)[..., None]


def design(disturbance=BOX, sys=PLANT, **options):
    defaults = {"controls": 0, "measurements": 0, "x0": X0, "state_bounds": (-1.4, 1.4)}
    return cp.purified_control(sys, T, disturbance, **defaults | options)


def run(systems, law, d, x=X0):
    """Close the loop by hand, with the first output measured."""
    seen, states, inputs = [], [], []
    for t, sys in enumerate(systems):
        seen.append(sys.C[:1] @ x + sys.D[:1, 1:] @ d[t])
        inputs.append(law.offsets[t] + sum(law.gains[t, s] @ y for s, y in enumerate(seen)))
        x = sys.A @ x + sys.B @ np.r_[inputs[-1], d[t]]
        states.append(x)
    return np.array(states), np.array(inputs)


def least_peak_input(sequences, bound):
    """The textbook program: a gain on each purified output, and a constraint at each sequence."""
    rows, sides, entries = [], [], np.tril_indices(T, 1, T + 1)
    for d in sequences:
        free, error, seen = np.array(X0), np.zeros((2, len(entries[0]))), np.zeros(T + 1)
        seen[0] = 1
        for t in range(T):
            seen[t + 1] = free[0] + 0.1 * d[t, 0]
            u = (entries[0] == t) * seen[entries[1]]
            free, error = A @ free + B[:, 1] * d[t, 0], A @ error + np.outer(B[:, 0], u)
            for sign in (1, -1):
                rows += [np.r_[sign * u, -1], *np.c_[sign * error, [0, 0]]]
                sides += [0, *(bound - sign * free)]
    return linprog(np.eye(len(rows[0]))[-1], rows, sides, bounds=(None, None))


def test_optimum_equals_the_program_over_all_vertices():
    found = design()
    assert found.cost == pytest.approx(least_peak_input(VERTICES, 1.4).fun)
    runs = found.simulate(VERTICES)
    assert runs.violation.max() == pytest.approx(0, abs=1e-8)
    assert runs.cost.max() == pytest.approx(found.cost) == found.worst_case().cost
    assert found.worst_case("limits").violation == pytest.approx(0, abs=1e-8)
    assert np.array(found.envelope()) == pytest.approx(
        np.array([runs.states.min(0), runs.states.max(0)])
    )


@pytest.mark.parametrize("K", [None, 0.7])
def test_output_feedback_and_stepping_give_the_simulated_loop_of_a_time_varying_plant(K):
    systems = [control.ss(A * (1 - 0.05 * t), B, PLANT.C, PLANT.D, 0.5) for t in range(T)]
    found = design(sys=systems, K=K)
    assert found.cost == pytest.approx(design(sys=systems).cost)
    controller = found.controller()
    for d in VERTICES[::5]:
        states, inputs = run(systems, found.output_feedback(), d)
        simulated = found.simulate(d)
        assert simulated.states[1:] == pytest.approx(states)
        assert np.abs(states).max() <= 1.4 + 1e-8
        controller.reset()
        assert np.array([controller.step(y) for y in simulated.outputs[:, 0]]) == pytest.approx(
            inputs
        )
    with pytest.raises(ModelError, match="reset"):
        controller.step(0)


@pytest.mark.parametrize(
    "disturbance",
    [
        cp.NormBall(T),
        cp.Budget(T, 2),
        cp.NormBall(T, 3, radius=0.7),
        cp.Polytope([[1], [-1]], [1, 0.5]),
        cp.ScenarioSet(np.random.default_rng(0).uniform(-1, 1, (6, T))),
        cp.Box(-0.5, 1, dimension=T) & cp.NormBall(T, radius=1.3),
        cp.Box(dimension=T) & cp.Polytope(np.diff(np.eye(T), axis=0), 0.3) & cp.Budget(T, 3),
    ],
)
def test_every_kind_of_set_is_met_and_its_cost_attained_at_the_worst_disturbance(disturbance):
    found = design(disturbance)
    reach = np.abs(found.envelope())[:, 1:].max()
    assert found.worst_case("limits").violation == pytest.approx(reach - 1.4, abs=1e-5)
    assert reach < 1.4 + 1e-6
    assert found.worst_case("cost").cost == pytest.approx(found.cost, abs=1e-5)
    directions = np.random.default_rng(1).normal(
        size=(40 * T // disturbance.dimension, disturbance.dimension)
    )
    runs = found.simulate(disturbance.maximizer(directions).reshape(40, T, 1))
    assert runs.violation.max() < 1e-5
    assert runs.cost.max() < found.cost + 1e-5


def test_an_ellipsoid_gives_the_optimum_of_a_picos_model():
    gains = picos.RealVariable("gains", (T, T))
    t, problem = picos.RealVariable("t"), picos.Problem()
    U, total = gains ^ np.tri(T, k=-1), picos.Constant(np.tri(T))
    problem.minimize = t
    problem += [abs(U[k, :]) <= t for k in range(T)] + [abs(gains) <= 100]
    problem += [abs((total * U - total)[k, :]) <= 1.2 for k in range(T)]
    found = cp.purified_control(STORE, T, cp.NormBall(T), controls=0, state_bounds=(-1.2, 1.2))
    assert found.cost == pytest.approx(problem.solve(solver="cvxopt").value, abs=1e-6)


def test_expected_quadratic_cost_without_limits_is_the_riccati_optimum():
    P, noise = 3 * np.eye(2), 0.0
    for _ in range(T):
        noise += 0.3 * B[:, 1] @ P @ B[:, 1]
        K = np.linalg.solve(2 + B[:, :1].T @ P @ B[:, :1], B[:, :1].T @ P @ A)
        P = np.eye(2) + A.T @ P @ (A - B[:, :1] @ K)
    found = cp.purified_control(
        control.ss(A, B, np.eye(2), 0, 1), T, cp.Gaussian(0.3), controls=0,
        x0=cp.Gaussian(0.5, mean=X0), cost=cp.QuadraticCost(1, 2, terminal=3),
    )  # fmt: skip
    assert found.cost == pytest.approx(X0 @ P @ X0 + 0.5 * np.trace(P) + noise)
    assert found.output_feedback().gains[0, 0] == pytest.approx(-K, abs=1e-4)


def test_expected_cost_under_robust_limits_is_the_mean_over_the_vertices():
    found = design(cost=cp.QuadraticCost(1, 1), objective="expected", covariance=0.75**2)
    runs = found.simulate(VERTICES)
    assert runs.cost.mean() == pytest.approx(found.cost)
    assert runs.violation.max() < 1e-6


@pytest.mark.parametrize(
    ("disturbance", "slack"),
    [
        (cp.NormBall(T), 1e-4),
        (cp.ScenarioSet(VERTICES[..., 0]), 1e-6),
        (BOX, 0.1),
        (cp.Budget(T, 4, radius=0.5), 0.3),
    ],
)
def test_worst_quadratic_cost_is_an_upper_bound_and_exact_where_it_can_be(disturbance, slack):
    found = design(disturbance, cost=cp.QuadraticCost(1, 1))
    assert found.cost * (1 - slack) <= found.worst_case().cost <= found.cost * (1 + 1e-9)


def test_linear_cost_trajectory_limits_output_bounds_and_an_uncertain_start():
    ceiling = np.full((T, 2), np.inf)
    ceiling[-1, 0] = 0.9
    found = design(
        x0=cp.Box([0.8, -0.5], [1, -0.5]), state_bounds=(None, ceiling), input_bounds=(-3, 3),
        output_bounds=(-2, None), constraints=[cp.Limit(inputs=1, at_least=-2.5)],
        cost=cp.LinearCost(states=[1, 0], inputs=0.5),
    )  # fmt: skip
    runs = [found.simulate(VERTICES, x0=[start, -0.5]) for start in (0.8, 1)]
    x, u, y = (
        np.vstack([getattr(r, kind) for r in runs]) for kind in ("states", "inputs", "outputs")
    )
    assert x[:, -1, 0].max() <= 0.9 + 1e-8
    assert np.abs(u).max() <= 3 + 1e-8
    assert y.min() >= -2 - 1e-8
    assert u.sum(axis=(1, 2)).min() == pytest.approx(-2.5)
    assert (x[:, 1:, 0] + 0.5 * u[..., 0]).sum(axis=1).max() == pytest.approx(found.cost)


def test_less_memory_costs_more_and_uses_no_older_output():
    options = {"controls": 0, "cost": cp.PeakCost(states=1)}
    designs = [cp.purified_control(STORE, T, cp.Box(), memory=k, **options) for k in (0, 1, 2, T)]
    assert (np.diff([found.cost for found in designs]) <= 1e-9).all()
    assert [designs[k].cost for k in (0, 2, 3)] == pytest.approx([T, 1, 1])
    assert not np.tril(designs[2].gains[..., 0, 0], -2).any()
    assert not np.triu(designs[2].gains[..., 0, 0], 1).any()


@pytest.mark.parametrize("cost", [None, cp.QuadraticCost(0, 1)])
def test_no_unit_changes_the_design(cost):
    x, u, d, y = np.array([1e-7, 1e6]), 1e5, 1e-6, np.array([[1e8], [1e-8]])
    sys = control.ss(
        A * x[:, None] / x, B * x[:, None] / [u, d], y * PLANT.C / x, y * PLANT.D / d, 1
    )
    options = {"measurements": None, "cost": cost}
    found = design(cp.Box(-0.5 * d, d), sys, x0=X0 * x, state_bounds=(-1.4 * x, 1.4 * x), **options)
    assert found.cost / u ** (2 if cost else 1) == pytest.approx(design(**options).cost, rel=1e-5)


def test_a_stabilising_gain_makes_a_long_unstable_horizon_solvable():
    sys = control.ss(3, [[1, 1]], 1, 0, dt=1)
    found = cp.purified_control(sys, 40, cp.Box(), controls=0, state_bounds=(-1, 1), K=2.9)
    assert found.cost == pytest.approx(3)
    assert found.worst_case("limits").violation < 1e-8


def test_a_plant_without_states_or_uncertainty():
    sys = control.ss([], [], [], [[1, 1], [0, 1]], dt=1)
    options = {"controls": 0, "measurements": 1, "output_bounds": (None, [0.25, np.inf])}
    assert cp.purified_control(sys, 2, cp.Box(), **options).cost == pytest.approx(0.75)
    assert cp.purified_control(sys, 2, cp.Box(2, 2), **options).cost == pytest.approx(1.75)


def test_inventory_keeps_its_limits_at_the_worst_demand():
    levels = np.tile([3.5, np.inf, np.inf], 3)
    found = cp.purified_control(
        inventory(), 10, cp.Box(), controls=[0, 1, 2], state_bounds=(-levels, levels)
    )
    runs = found.simulate(corners([-1] * 10, [1] * 10)[..., None])
    assert np.abs(runs.states[..., ::3]).max() == pytest.approx(3.5)
    assert np.abs(runs.inputs).max() == pytest.approx(found.cost)


@pytest.mark.parametrize(
    "shape", [lambda r: cp.Box(0.25 - r, 0.25 + r), lambda r: cp.NormBall(T, radius=r)]
)
def test_infeasible_limits_say_how_far_the_set_must_shrink(shape):
    with pytest.raises(InfeasibleError, match=r"shrink to \d+\.?\d*%") as caught:
        design(shape(5), input_bounds=(-1, 1))
    radius = 5 * pickle.loads(pickle.dumps(caught.value)).scale
    assert design(shape(0.999 * radius), input_bounds=(-1, 1)).cost <= 1 + 1e-6
    with pytest.raises(InfeasibleError):
        design(shape(1.001 * radius), input_bounds=(-1, 1))


def test_limits_that_the_nominal_plant_cannot_meet():
    with pytest.raises(cp.SpecificationError, match="however far") as caught:
        design(x0=[10, 0], input_bounds=(-1, 1))
    assert caught.value.scale == 0


@pytest.mark.parametrize("method", ["box", "ball", "ballbox", "budgeted", "entropy", "lagrangian"])
def test_safe_approximations_keep_the_risk_for_coins(method):
    if method == "entropy":
        pytest.importorskip("qics")
    steps, ceiling = (8 if method == "entropy" else 12), np.full(12, np.inf)
    ceiling[steps - 1] = 2
    options = {"controls": 0, "state_bounds": (None, ceiling[:steps]), "memory": 0}
    robust = cp.purified_control(STORE, steps, cp.Box(), **options)
    found = cp.purified_control(STORE, steps, cp.Box(), epsilon=0.1, method=method, **options)
    coins = corners([-1] * steps, [1] * steps)[..., None]
    assert np.mean(found.simulate(coins).violation > 1e-6) <= 0.1
    assert (found.cost < robust.cost - 1e-3) == (method not in ("box", "lagrangian"))


def test_gaussian_limits_fail_as_often_as_allowed():
    draws = np.random.default_rng(0).normal(0.2, 0.5, (50_000, T, 1))
    options = {"epsilon": 0.1, "cost": cp.QuadraticCost(0, 1), "state_bounds": (-0.85, 1.1)}
    single = design(cp.Gaussian(0.25, mean=0.2), joint=False, **options).simulate(draws)
    rates = np.mean([single.states[:, 1:] > 1.1, single.states[:, 1:] < -0.85], axis=1)
    assert rates.max() == pytest.approx(0.1, abs=0.005)
    found = design(cp.Gaussian(0.25, mean=0.2), **options)
    runs = found.simulate(draws)
    assert np.mean(runs.violation > 0) <= 0.1
    assert runs.cost.mean() == pytest.approx(found.cost, rel=0.02)


def skewed(rng, *count):
    return 0.25 * rng.gamma(2, 1, (*count, T, 1)) - 0.4


def test_scenario_design_solves_the_whole_scenario_program():
    given = skewed(np.random.default_rng(0), 300)
    found = design(given, beta=0.01)
    assert found.cost == pytest.approx(least_peak_input(given[30:], 1.4).fun, abs=1e-4)
    assert found.guarantee.samples == 270
    variables = T + T * (T + 1) // 2 + 1
    assert stats.binom.cdf(variables - 1, 270, found.epsilon) == pytest.approx(0.01)


@pytest.mark.parametrize("objective", ["worst", "expected"])
def test_scenario_guarantee_holds_on_fresh_scenarios(objective):
    options = {"epsilon": 0.1, "cost": cp.QuadraticCost(1, 1), "objective": objective, "rng": 1}
    found = design(skewed, state_bounds=([-2, -0.75], 2), **options)
    runs = found.simulate(skewed(np.random.default_rng(2), 20_000))
    costlier = runs.cost > found.cost if objective == "worst" else False
    assert 0 < np.mean((runs.violation > 0) | costlier) <= found.guarantee.epsilon == 0.1
    assert objective == "worst" or runs.cost.mean() == pytest.approx(found.cost, rel=0.05)


def test_infeasible_scenarios_say_how_far_to_shrink():
    given = 8 * skewed(np.random.default_rng(0), 100)
    with pytest.raises(cp.SpecificationError) as caught:
        design(given, beta=0.1)
    center = given[:10].mean(axis=0)
    shrunk = [center + f * caught.value.scale * (given[10:] - center) for f in (0.999, 1.001)]
    assert [least_peak_input(each, 1.4).success for each in shrunk] == [True, False]


def test_plots_show_each_signal():
    found = design()
    ax = found.plot()
    assert (len(ax.lines), len(ax.collections)) == (2, 2)
    assert found.worst_case().plot(signals="inputs").get_legend().texts[0].get_text() == "u"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sys": control.ss(A, B, np.eye(2), 0)}, "discrete time"),
        ({"sys": [PLANT] * 3}, "lists 3 systems"),
        ({"sys": control.ss(A, B, np.eye(2), np.eye(2), 1)}, "straight through"),
        ({"controls": "v"}, "no index or name"),
        ({"controls": [0, 1]}, "not all"),
        ({"disturbance": cp.Box(dimension=3)}, "dimension 1"),
        ({"disturbance": cp.Polytope([[1]], [1])}, "unbounded"),
        ({"disturbance": (-1, 1)}, "must be a set"),
        ({"disturbance": np.zeros((20, T, 1))}, r"needs \d+ scenarios"),
        ({"disturbance": cp.Gaussian(1), "cost": cp.QuadraticCost(1, 1)}, "Pass epsilon"),
        ({"disturbance": cp.Gaussian(1), "objective": "worst"}, "no worst case"),
        ({"disturbance": cp.NormBall(T), "epsilon": 0.1}, "must be a Box"),
        ({"state_bounds": (1, -1)}, r"x\[0\] at step 1"),
        ({"input_bounds": ([1, 2], 3)}, "input_bounds"),
        ({"objective": "expected", "cost": cp.QuadraticCost(1, 1)}, "covariance"),
        ({"method": "ball"}, "needs epsilon"),
        ({"cost": cp.LinearCost(inputs=1), "state_bounds": None}, "no lower bound"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ModelError, match=message):
        design(**options)


@pytest.mark.parametrize("disturbance", [cp.Box(-1, 1), cp.NormBall(12)])
def test_growth_beyond_rounding_is_not_called_infeasible(disturbance):
    """The law u = -8 x keeps the state within ±1."""
    task = control.ss(8, [[1, 1]], 1, 0, dt=1), 12, disturbance
    limits = {"controls": 0, "state_bounds": (-1.5, 1.5)}
    with pytest.raises(InconclusiveError, match="stabilising K"):
        cp.purified_control(*task, **limits)
    assert cp.purified_control(*task, K=8, **limits).worst_case("limits").violation < 1e-5


def test_a_law_that_rounding_has_restricted_says_so():
    with pytest.warns(CtrlRobustWarning, match="far from the best"):
        cp.purified_control(control.ss(8, [[1, 1]], 1, 0, dt=1), 12, BOX, controls=0)


def test_a_faint_measurement_is_not_called_infeasible():
    """The two outputs differ by 1e-9 of the disturbance, which a gain of 1e9 would cancel."""
    sys = control.ss(0, [[1, 1, 0]], [[0], [0]], [[0, 0, 1], [0, 1e-9, 1]], dt=True)
    with pytest.raises(InconclusiveError, match="too faintly"):
        cp.purified_control(sys, 2, cp.Box(dimension=2), controls=0, state_bounds=(-0.5, 0.5))


def test_an_expected_cost_is_by_default_the_energy_of_the_controls():
    noise = cp.Gaussian(0.01)
    energy = design(noise, epsilon=0.1, x0=[1.2, 1], cost=cp.QuadraticCost(0, 1))
    assert design(noise, epsilon=0.1, x0=[1.2, 1]).cost == pytest.approx(energy.cost)
    assert energy.cost > 0.01


def test_time_limit_ends_a_design():
    with pytest.raises(InconclusiveError, match="time_limit"):
        design(time_limit=0)
    with pytest.raises(InconclusiveError, match="time_limit"):
        cp.purified_hinf(PLANT, 2, controls=0, K=[[0, 0.5]], time_limit=0)
