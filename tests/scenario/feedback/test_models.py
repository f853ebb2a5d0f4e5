"""Designs for models written with Parameter, Dynamics and delay, and the loops that they close."""

import pickle

import control
import numpy as np
import pytest
import scipy.linalg

import ctrlrobust as cr
from ctrlrobust.scenario import validate
from tests.scenario.feedback.families import true_cost

QUICK = {"epsilon": 0.2, "beta": 1e-3, "design_samples": 20, "rng": 0}


def oscillator():
    m, k = cr.Parameter("m", 1.8, 4.2, nominal=2.5), cr.Parameter("k", 1, 3)
    return cr.ss([[0, 1], [-k / m, -0.1 / m]], [[0], [1 / m]], [[1, 0]], 0, inputs="force")


def with_dynamics():
    return oscillator() * (1 + 0.2 * cr.Dynamics("actuator"))


def state_feedback_cost(plant, K):
    """The cost from and of the first states alone, which are those that K reads."""
    modeled = np.eye(K.shape[1], plant.nstates)
    gain = K @ modeled
    weight = modeled.T @ modeled + gain.T @ gain
    P = scipy.linalg.solve_continuous_lyapunov((plant.A - plant.B @ gain).T, -weight)
    return np.trace(modeled @ P @ modeled.T)


@pytest.fixture(scope="module")
def design():
    return cr.scenario_feedback(with_dynamics(), np.eye(2), 1, **QUICK)


def test_the_states_of_unmodelled_dynamics_are_neither_read_nor_weighed(design):
    assert design.K.shape == (1, 2)
    assert design.held_out[0].nstates > 2
    costs = [state_feedback_cost(plant, design.K) for plant in design.held_out]
    assert design.costs == pytest.approx(costs)
    assert design.cost == pytest.approx(max(costs))


def test_such_a_design_closes_its_model_its_samples_and_its_nominal_plant(design):
    model = with_dynamics()
    assert design.closed_loop().nominal.A == pytest.approx(design.closed_loop(model.nominal).A)
    assert cr.stability_radius(design.closed_loop(), time_varying=False).lower > 1
    poles = design.closed_loop(design.held_out[3]).poles()
    assert np.sort_complex(poles) == pytest.approx(np.sort_complex(design.poles[3]))


def test_validate_takes_the_model_its_samples_and_a_plain_gain(design):
    model = with_dynamics()
    check = validate(design, model, samples=20, rng=1)
    assert check.costs == pytest.approx([state_feedback_cost(p, design.K) for p in check.scenarios])
    assert validate(design, list(check.scenarios)).costs == pytest.approx(check.costs)
    assert validate(design.K, model.sample, samples=20, rng=1).costs == pytest.approx(check.costs)
    assert validate(design, oscillator(), samples=20, rng=1).unstable == 0


def test_output_feedback_through_an_uncertain_delay():
    plant = cr.tf([1], [cr.Parameter("tau", 0.5, 2), 1]) * cr.delay(cr.Parameter("theta", 0, 0.3))
    design = cr.scenario_feedback(plant, 1, 1e-3, output_feedback=True, **QUICK)
    # The slowest delay on the fastest lag has its phase crossover at 6.26 rad/s, and gain 1 / 3.29.
    assert -1 < design.K[0, 0] < 3.29
    assert validate(design, plant, samples=30, rng=1).unstable == 0


def test_the_lmi_method_takes_rational_parameters_but_no_hidden_states():
    design = cr.scenario_feedback(oscillator(), 1, 1, method="lmi", epsilon=0.3, beta=0.1, rng=0)
    loop = design.closed_loop()
    assert loop.input_labels == ["force"]
    assert cr.stability_radius(loop).lower > 1
    with pytest.raises(cr.ModelError, match="unmodelled dynamics"):
        cr.scenario_feedback(with_dynamics(), 1, 1, method="lmi")


def test_an_output_gain_is_not_taken_for_a_state_gain():
    k = cr.Parameter("k", 0.8, 1.2)
    plant = cr.ss([[0, 1], [k, -0.2]], [[0], [1]], [[0, 1], [-1, 0]], 0)
    design = cr.scenario_feedback(plant, 1, 1, output_feedback=True, **QUICK)
    for loop in design.closed_loop(), design.closed_loop(plant.to_polytope()):
        assert loop.nominal.A == pytest.approx(control.feedback(plant.nominal, design.K).A)


def sampled(dt):
    return [control.ss(a, 1, 1, 0, dt) for a in np.linspace(0.9, 1.1, 40)]


@pytest.mark.parametrize("output_feedback", [False, True])
@pytest.mark.parametrize(
    ("designed", "plant"), [(0.01, True), (True, 0.01), (True, True), (0.01, None)]
)
def test_dt_follows_python_controls_rules(designed, plant, output_feedback):
    design = cr.scenario_feedback(sampled(designed), 1, 1, output_feedback=output_feedback)
    sys = control.ss(1, 1, 1, 0, plant)
    expected = control.common_timebase(designed, plant)
    for loop in design.closed_loop(sys), design.closed_loop(cr.UncertainSystem(sys, [])).nominal:
        assert (loop.dt, type(loop.dt)) == (expected, type(expected))
    with pytest.raises(cr.ModelError, match="dt=0"):
        design.closed_loop(control.ss(1, 1, 1, 0))
    with pytest.raises(cr.ModelError, match="needs the plant"):
        design.closed_loop()


def test_a_rate_keeps_its_meaning_where_some_plants_state_no_sampling_time():
    stated, unstated = sampled(0.01), sampled(True)
    per_second = cr.scenario_feedback(stated, 1, 100, decay=50, design_samples=30)
    mixed = cr.scenario_feedback(unstated[:20] + stated[20:], 1, 100, decay=50, design_samples=30)
    assert mixed.K == pytest.approx(per_second.K)
    too_slow = [abs(sys.A[0, 0] - per_second.K[0, 0]) > np.exp(-80 * 0.01) for sys in stated]
    assert validate(per_second, unstated, decay=80, cost=np.inf).violated.tolist() == too_slow
    per_sample = cr.scenario_feedback(unstated, 1, 100, decay=0.5, design_samples=30)
    assert "rate 50 " in validate(per_sample, stated).guarantee.claim


@pytest.mark.parametrize("output_feedback", [False, True])
def test_a_design_gives_the_loop_that_proves_its_cost(output_feedback):
    k, c = cr.Parameter("k", 1, 2), cr.Parameter("c", 0.8, 1.2)
    plant = cr.ss([[0, 1], [-k, -0.1]], [[0], [1]], [[0, c]], [[0.1]])
    options = {"output_feedback": output_feedback, "epsilon": 0.2, "beta": 0.01, "rng": 0}
    design = pickle.loads(pickle.dumps(cr.scenario_feedback(plant, np.diag([2, 1]), 3, **options)))
    corners = [plant.at({"k": k, "c": c}) for k in (1, 2) for c in (0.8, 1.2)]
    weights = np.diag([2, 1]), 3 * np.eye(1), None, output_feedback
    costs = [true_cost(sys, design.controller.D, *weights) for sys in corners]
    bound = cr.lmi.worst_case_h2(design.cost_loop(), time_varying=False).upper ** 2
    assert max(costs) <= bound <= 1.1 * max(costs)
    assert control.norm(design.cost_loop(corners[0])) ** 2 == pytest.approx(costs[0])
    assert design.validate(samples=50, rng=0).risk <= 0.2
    assert b"feedback.specification" not in pickle.dumps(design)
