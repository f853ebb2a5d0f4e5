"""Weights that are unbounded on the axis, against polynomials from which the factor is divided."""

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.tuning import (
    PI,
    PID,
    Complementary,
    Custom,
    Diagonal,
    Effort,
    FixedOrder,
    Hinf,
    Sensitivity,
    Tracking,
    UnmetGoalsError,
)
from tests.tuning.oracles import OMEGA, is_stable, peak, s, sensitivity

LAGS = 1 / (s + 1) ** 3
Z = control.tf([1, 0], 1, 0.05)
# Plants with 0, 1 and 2 integrators, each under a PID that stabilises it.
LOOPS = [(LAGS, (1, 0.4, 0.5)), (1 / (s * (s + 1)), (2, 0.5, 0.8)), (1 / s**2, (2, 1, 1.1))]


def divided(plant, gains, order):
    """Return S / s**order, without the factor that cancels."""
    K = gains[0] + gains[1] / s + gains[2] * s / (0.01 * s + 1)
    S = control.feedback(1, plant * K)
    assert not S.num[0][0][-order:].any()
    return control.tf(S.num[0][0][:-order], S.den[0][0])


def in_other_states(system, spread):
    """Mix the states, and give them units that differ by ``spread``."""
    system = control.ss(system)
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal(system.A.shape))[0]
    return control.similarity_transform(system, np.geomspace(1, spread, len(turn))[:, None] * turn)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("integrators", [0, 1, 2])
@pytest.mark.parametrize(("time", "spread"), [(1, 1), (1e-5, 1e6), (1e4, 1e-6)])
def test_integrators_are_cancelled_or_the_norm_is_infinite(order, integrators, time, spread):
    plant, (kp, ki, kd) = LOOPS[integrators]
    A, B, C, D = control.ssdata(in_other_states(plant, spread))
    weight = 1 / (time * s) ** order
    goals = [Sensitivity(weight=weight), Tracking(1, weight=weight, norm="h2")]
    call = control.ss(A / time, B / time, C, D), PID(kp, ki / time, kd * time, 0.01 * time), goals
    if order > integrators + 1:
        with pytest.raises(UnmetGoalsError, match="too few integrators") as caught:
            cr.tune(*call)
        assert [goal.value for goal in caught.value.design.goals] == [np.inf, np.inf]
        return
    rest = divided(plant, (kp, ki, kd), order)
    expected = peak(rest), control.norm(rest, 2) / np.sqrt(time)
    assert [goal.value for goal in cr.tune(*call).goals] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("form", ["continuous", "tustin", "zoh", "state space"])
def test_the_sampled_forms_of_an_integrator_are_cancelled(order, form):
    plant, gains = LOOPS[2]
    weight = (1 / s**order).sample(0.05, "zoh" if form == "zoh" else "tustin")
    given = {"continuous": 1 / s**order, "state space": in_other_states(weight, 10)}.get(
        form, weight
    )
    design = cr.tune(plant.sample(0.05), PID(*gains, 0.01), Sensitivity(weight=given))
    z = np.exp(0.05j * np.geomspace(0.02, 60, 8000))
    true = abs(weight(z) / (1 + plant.sample(0.05)(z) * design.controller(z))).max()
    assert design.value == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize("speed", [1, 1e6])
def test_a_slow_loop_around_a_fast_plant_has_its_true_value(speed):
    design = cr.tune(1 / (s / speed + 1) ** 2, PI(0, (0, 0.1)), Sensitivity(weight=1 / s))
    assert design.value == pytest.approx(10, rel=1e-6)


def test_a_leaky_integrator_or_a_huge_gain_cancels_nothing():
    for controller in (1e9, 0.5 + 0.2 / (s + 1e-9)):
        with pytest.raises(UnmetGoalsError, match="too few integrators"):
            cr.tune(1 / (s + 1), Custom(lambda K=controller: K, {}), Sensitivity(weight=1 / s))


def test_a_plant_without_the_integrator_violates():
    design = cr.tune(1 / (s * (s + 1)), PI(1, 0), Sensitivity(weight=1 / s))
    check = design.validate([2 / (s * (s + 2)), 1 / ((s + 1e-3) * (s + 1))])
    assert check.violated.tolist() == [False, True]
    assert check.values[0, 1] == np.inf


@pytest.mark.parametrize("order", [1, 3])
def test_an_integrator_outside_the_band_needs_no_cancelling(order):
    design = cr.tune(LAGS, PI(1, 0), Sensitivity(weight=1 / s**order, band=(0.1, 2)))
    true = peak(control.feedback(1, LAGS) / s**order, np.geomspace(0.1, 2, 2000))
    assert design.value == pytest.approx(true, rel=1e-5)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_free_controller_is_given_the_integrator(dt):
    plant = LAGS.sample(dt) if dt else LAGS
    limits = [Sensitivity(at_most=1.5), Effort(at_most=5)]
    pid = cr.tune(plant, PID(), Sensitivity(weight=1 / s), subject_to=limits)
    free = cr.tune(plant, FixedOrder(2), Sensitivity(weight=1 / s), subject_to=limits, starts=4)
    assert bool(dt) in free.controller.poles()
    assert free.value <= 1.01 * pid.value


def test_a_matrix_weight_needs_integrators_only_where_it_has_them():
    plant = control.ss(-np.diag([1, 2]), [[1, 0.6], [-0.5, 1]], np.eye(2), 0)
    weight = control.append(control.ss(1 / s), control.ss([], [], [], 2))
    design = cr.tune(plant, Diagonal([PI(1, 1), PI(1, 0)]), Sensitivity(weight=weight))
    assert design.value == pytest.approx(peak(weight * sensitivity(plant, design.controller)), 1e-5)
    with pytest.raises(UnmetGoalsError, match="too few integrators"):
        cr.tune(plant, Diagonal([PI(1, 0), PI(1, 1)]), Sensitivity(weight=weight))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_an_undamped_weight_is_cancelled_by_a_resonant_controller(dt):
    plant, weight = (1 / (s + 1)).sample(dt) if dt else 1 / (s + 1), 1 / (s**2 + 4)
    resonant = Custom(lambda kp, kr: kp + kr * s / (s**2 + 4), {"kp": 1, "kr": 1})
    design = cr.tune(plant, resonant, Sensitivity(weight=weight), subject_to=Effort(at_most=5))
    weight = weight.sample(dt, "tustin") if dt else weight
    true = peak(control.ss(weight) * sensitivity(plant, design.controller))
    assert design.value == pytest.approx(true, rel=1e-4)
    with pytest.raises(UnmetGoalsError, match="undamped"):
        cr.tune(plant, PI(1, 1), Sensitivity(weight=weight))


@pytest.mark.parametrize("weight", [s / 2 + 1, (s + 1) ** 3, (s + 1) ** 3 / (s + 5)], ids="123")
def test_a_weight_may_be_improper_if_its_product_is_proper(weight):
    limit = Complementary(weight=weight, at_most=2.5)
    design = cr.tune(LAGS, PI(), Sensitivity(weight=1 / s), subject_to=limit)
    kp, ki = design.parameters.values()
    true = peak(weight * control.feedback(LAGS * (kp + ki / s)), np.append(OMEGA, 1e7))
    assert design.goals[1].value == pytest.approx(true, rel=1e-5)
    assert true <= 2.5
    with pytest.raises(UnmetGoalsError, match="improper"):
        cr.tune(LAGS, PI(1, 0.3), Sensitivity(weight=weight))


@pytest.mark.parametrize("weight", [s / 2 + 1, 11 * Z - 10], ids=["continuous", "sampled"])
def test_on_a_sampled_loop_a_power_of_s_is_a_backward_difference(weight):
    design = cr.tune(LAGS.sample(0.05), PI(1, 0.3), Complementary(weight=weight))
    T = 1 - sensitivity(LAGS.sample(0.05), design.controller)
    assert design.value == pytest.approx(peak(T * (1 + (Z - 1) / (0.1 * Z))), rel=1e-5)


@pytest.mark.parametrize(
    ("plant", "controller", "limit"),
    [
        (10 * (s + 5) / ((s + 1) * (s + 2) * (s + 10)), PID(tf=0.01), Complementary(at_most=1)),
        (LAGS.sample(0.2), PI(), Complementary(at_most=1)),
        (1 / (s + 1), PI(), Sensitivity(at_most=1)),
    ],
)
def test_a_limit_that_holds_with_equality_is_met(plant, controller, limit):
    rejection, effort = Sensitivity(weight=1 / s), Effort(at_most=20)
    design = cr.tune(plant, controller, rejection, subject_to=[limit, effort], starts=2)
    S = sensitivity(plant, design.controller)
    assert is_stable(S)
    assert peak(S if isinstance(limit, Sensitivity) else 1 - S) <= 1 + 1e-9
    assert design.goals[1].value == 1
    looser = cr.tune(
        plant, controller, rejection, subject_to=[type(limit)(at_most=1.0003), effort], starts=2
    )
    assert design.value <= 1.05 * looser.value


def test_two_integrators_miss_a_peak_of_t_of_one_only_slightly_and_say_why():
    plant, limit = 1 / (s * (s + 1)), Complementary(at_most=1)
    with pytest.raises(UnmetGoalsError, match="two integrators") as caught:
        cr.tune(plant, PI(ki=(1e-4, 1)), Sensitivity(weight=1 / s), subject_to=limit, starts=2)
    # No controller has less than about 1 + ki / kp², which the search weighs by its root.
    assert peak(1 - sensitivity(plant, caught.value.design.controller)) < 1 + np.sqrt(1e-4 / 0.5**2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sensitivity(weight=1 / (s - 1)), "must be stable"),
        (lambda: Tracking(1 / s), "stable and proper"),
        (lambda: Tracking(s + 1), "stable and proper"),
        (lambda: Hinf(0, 0, weight=1 / (Z - 1)), "dt=0.05"),
    ],
)
def test_a_bad_weight_is_explained(make, message):
    with pytest.raises(cr.ModelError, match=message):
        cr.tune(LAGS, PI(), make())
