"""Each structure is the transfer function that its parameters say, on awkward plants too."""

import pickle

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.tuning import (
    PI,
    PID,
    Custom,
    Diagonal,
    Effort,
    FixedOrder,
    LeadLag,
    Poles,
    Sensitivity,
)
from tests.tuning.oracles import is_stable, peak, s, sensitivity, sweep

LAGS = 1 / (s + 1) ** 3
REJECTION, ROBUST = Sensitivity(weight=1 / s), Sensitivity(at_most=1.6)


def assert_same(first, second):
    np.testing.assert_allclose(sweep(first)[::100], sweep(second)[::100], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_pid_keeps_its_bounds_and_fixed_values(dt):
    plant = LAGS.sample(dt) if dt else LAGS
    design = cr.tune(plant, PID(kp=(0, 1.5), tf=0.2), REJECTION, subject_to=ROBUST)
    p = design.parameters
    assert (p["kp"], p["tf"]) == (pytest.approx(1.5), 0.2)
    K = p["kp"] + p["ki"] / s + p["kd"] * s / (0.2 * s + 1)
    np.testing.assert_allclose(
        sweep(design.controller)[2000::100],
        sweep(K.sample(dt, "tustin") if dt else K)[2000::100],
        rtol=1e-6,
    )
    assert str(design).startswith("K = 1.5 + ")


def test_lead_lag_stages_with_a_washout():
    plant = s / ((s**2 + 0.1 * s + 9) * (0.3 * s + 1))
    controller = LeadLag(2, gain=(0, 2), lag=(0.05, 1), lead=(0.05, 1), washout=10)
    design = cr.tune(plant, controller, Poles(damping=0.3))
    p = design.parameters
    stages = [(p[f"lead{k}"] * s + 1) / (p[f"lag{k}"] * s + 1) for k in (1, 2)]
    assert_same(design.controller, p["gain"] * 10 * s / (10 * s + 1) * stages[0] * stages[1])
    assert min(control.damp(design.closed_loop(plant), doprint=False)[1]) > 0.3


def test_a_decentralised_controller_has_one_block_for_each_loop():
    plant = control.combine_tf([[LAGS, 0.2 * LAGS], [0.1 * LAGS, -2 / (s + 1) ** 2]])
    design = cr.tune(plant, Diagonal([PI(), PI()]), REJECTION, subject_to=ROBUST)
    p = design.parameters
    blocks = [control.ss(p[f"kp[{k}]"] + p[f"ki[{k}]"] / s) for k in (0, 1)]
    assert_same(design.controller, control.append(*blocks))
    assert p["ki[0]"] > 0 > p["ki[1]"]


def test_a_function_of_other_parameters_reaches_the_same_optimum():
    def standard_form(gain, reset):
        return gain * (1 + 1 / (reset * s))

    own = Custom(standard_form, {"gain": 5, "reset": 0.1}, {"reset": (0.01, 100)})
    first, second = (cr.tune(LAGS, each, REJECTION, subject_to=ROBUST) for each in (own, PI()))
    assert first.value == pytest.approx(second.value, rel=1e-3)
    assert_same(first.controller, standard_form(**first.parameters))


def test_a_stable_controller_is_stable_where_the_best_is_not():
    plant = (s - 1) * (s - 3) / ((s - 0.2) * (s**2 + s + 4))
    goal = [Sensitivity(), Effort(weight=0.1)]
    design = cr.tune(plant, FixedOrder(2, stable=True), goal)
    assert is_stable(design.controller)
    assert is_stable(sensitivity(plant, design.controller))


@pytest.mark.parametrize(
    "plant",
    [
        1 / (s - 1) * control.tf(*control.pade(0.1, 3)),
        -3 * control.tf(*control.pade(4, 5)) / (10 * s + 1),
        (s + 2) / (s + 1) * control.tf(*control.pade(1, 2)),
        1 / (s * (s + 1)),
        2e5 / ((1e-3 * s + 1) * (2e-5 * s + 1) ** 2),
        1e-7 / ((3600 * s + 1) * (600 * s + 1) ** 2),
    ],
    ids=["unstable", "dead time", "feedthrough", "integrator", "fast", "slow"],
)
def test_no_starting_point_is_needed(plant):
    design = cr.tune(plant, PI(), REJECTION, subject_to=ROBUST)
    S = sensitivity(plant, design.controller)
    assert is_stable(S)
    assert peak(S, np.geomspace(1e-6, 1e7, 9000)) == pytest.approx(design.goals[1].value, rel=1e-3)
    assert design.goals[1].value <= 1.6


def test_units_do_not_change_the_design():
    scaled = 1e6 / (1e-3 * s + 1) ** 3
    first, second = (cr.tune(G, PID(), REJECTION, subject_to=ROBUST) for G in (LAGS, scaled))
    assert second.value == pytest.approx(1e-3 * first.value, rel=0.02)


def test_a_design_pickles():
    design = cr.tune(LAGS, PI(), REJECTION, subject_to=ROBUST)
    assert str(pickle.loads(pickle.dumps(design))) == str(design)


def test_a_search_that_runs_out_of_time_among_its_riccati_starts_has_a_stable_loop(monkeypatch):
    def slow_starts(*_):
        monkeypatch.setattr(Deadline, "expired", True)
        yield np.full(9, 100.0)

    monkeypatch.setattr("ctrlrobust.design.search.riccati_starts", slow_starts)
    design = cr.tune(LAGS, FixedOrder(2), Sensitivity(), time_limit=60)
    assert is_stable(design.closed_loop(LAGS))


@pytest.mark.parametrize("lag", [1, 1e-4])
def test_an_objective_that_nothing_limits_ends_with_a_remark(lag):
    design = cr.tune(2 / (lag * s + 1), PI(), REJECTION, subject_to=ROBUST, starts=2)
    assert design.value < 1e-4 * lag
    assert "Nothing limits" in str(design)


def test_a_limit_that_only_a_zero_gain_meets_is_missed_narrowly():
    limit = cr.tuning.Complementary(at_most=1)  # two integrators always lift T above 1
    try:
        design = cr.tune(1 / (s**2 + s), PI(), REJECTION, subject_to=limit, starts=2)
    except cr.tuning.UnmetGoalsError as error:
        design = error.design
    assert design.goals[1].value < 1.001
    assert design.value < 2.2


@pytest.mark.parametrize("dt", [0, 0.05])
def test_the_entries_of_a_transfer_matrix_share_their_integrators(dt):
    integral = control.tf([dt], [1, -1], dt) if dt else 1 / s
    plant = control.ss([[-3, 0], [1, -1]], [[2], [0]], [[0, 1], [1, 0]], 0)
    plant = plant.sample(dt) if dt else plant

    def row(kp1, ki1, kp2, ki2):
        inner = kp2 + ki2 * integral
        return control.combine_tf([[inner * (kp1 + ki1 * integral), inner]])

    start = {"kp1": 1, "ki1": 0.5, "kp2": 2, "ki2": 5}
    controller = cr.tuning.Custom(row, start, dict.fromkeys(start, (0.1, 10)))
    design = cr.tune(plant, controller, cr.tuning.Poles(), starts=1, iterations=2)
    point = np.exp(1j * dt) if dt else 1j
    assert design.controller.nstates == 2
    np.testing.assert_allclose(design.controller(point), row(**design.parameters)(point))


def test_a_transfer_matrix_with_a_spare_integrator_is_explained():
    def shared(k):
        return control.combine_tf([[k / s, k / s], [k / s, k / s]])

    plant = control.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
    with pytest.raises(cr.ModelError, match="state-space"):
        cr.tune(plant, cr.tuning.Custom(shared, {"k": 1}), Sensitivity())


def test_another_rng_gives_other_starts():
    first, again, other = (
        cr.tune(
            LAGS, FixedOrder(2), Sensitivity(weight=1 / (s + 0.1)), starts=1, iterations=1, rng=k
        )
        for k in (0, 0, 1)
    )
    assert first.value == again.value != other.value
