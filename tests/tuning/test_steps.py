"""Step goals report what a fine simulation shows, and keep their limits."""

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.tuning import (
    PI,
    PID,
    Diagonal,
    Effort,
    Sensitivity,
    Step,
    StepPeak,
    UnmetGoalsError,
)
from tests.tuning.oracles import s, step_figures

PLANT = 10 * (s + 5) / ((s + 1) * (s + 2) * (s + 10))
LAGS = 1 / (s + 1) ** 3


def figures_of(plant, controller, *, within=0.02):
    """Return the library's figures for a fixed controller, in the order of `step_figures`."""
    goals = [Step(overshoot=0.9, settling=1, rise=1, within=within), StepPeak()]
    design = cr.tune(plant, controller, goals)
    return [goal.value for goal in design.goals], control.ss(plant) * design.controller


@pytest.mark.parametrize(("time", "gain"), [(1, 1), (1e-4, 1e3), (3600, 1e-3)])
def test_the_load_peak_under_step_limits_is_the_best_known_in_any_units(time, gain):
    A, B, C, D = control.ssdata(PLANT)
    plant = control.ss(A / time, gain * B / time, C, D)
    limits = [Step(overshoot=0.05, settling=0.6 * time), Effort(at_most=100 / gain)]
    design = cr.tune(plant, PID(tf=0.01 * time), StepPeak(0, 0), subject_to=limits)
    overshoot, settling, _, _ = step_figures(control.feedback(plant * design.controller), 8 * time)
    load = control.step_response(design.closed_loop(plant), np.linspace(0, 3 * time, 3001))
    assert design.value == pytest.approx(abs(load.outputs).max(), rel=1e-5)
    assert design.value < 0.0984 * gain
    assert overshoot <= 0.05
    assert settling <= 0.6 * time


@pytest.mark.parametrize(
    ("plant", "controller", "end"),
    [
        pytest.param(LAGS, PI(1.5, 0.6), 100, id="oscillating"),
        pytest.param(-LAGS, PI(-0.2, -0.1), 150, id="monotone"),
        pytest.param((1 - s) / (s + 1) ** 2, PI(0.5, 0.3), 60, id="undershoot"),
        pytest.param(1 / (s + 1) ** 2, PI(0.01, 0), 20, id="no-integrator"),
        pytest.param((s + 3) / (s + 1), PI(0.5, 1), 20, id="feedthrough"),
        pytest.param(1 / ((s + 1) * (s + 2)), PI(1, 1), 30, id="triple-pole"),
        pytest.param(1 / (s + 1) + 20 / (s**2 + 0.6 * s + 400), PI(0.1, 0.5), 80, id="ripple"),
        pytest.param(LAGS.sample(0.4), PI(0.8, 0.4), 100, id="sampled"),
        pytest.param(LAGS.sample(0.004), PI(0.8, 0.4), 60, id="sampled-fast"),
        pytest.param(control.tf(1, [1, 0, 0], 1), PI(0.1, 0.4), 100, id="pure-delay"),
        pytest.param(control.tf(1, [1, -1], 1), PI(1, 0), 10, id="deadbeat"),
    ],
)
def test_the_figures_are_those_of_a_fine_simulation(plant, controller, end):
    found, loop = figures_of(plant, controller)
    assert found == pytest.approx(step_figures(control.feedback(loop), end), rel=2e-4, abs=2e-6)


def test_a_barely_damped_loop_has_the_settling_time_of_its_envelope():
    found, _ = figures_of(1 / (s * (s + 2e-4)), PI(1, 0), within=0.05)
    assert found[0] == pytest.approx(np.exp(-1e-4 * np.pi), rel=1e-6)
    assert found[1] == pytest.approx(np.log(20) / 1e-4, abs=np.pi)


def test_the_least_settling_time_beats_every_controller_on_a_grid():
    design = cr.tune(LAGS, PI(), Step())
    time = np.linspace(0, 40, 401)
    for kp in np.linspace(0.4, 1.1, 8):
        for ki in np.linspace(0.25, 0.45, 6):
            error = control.step_response(control.feedback(LAGS * (kp + ki / s)), time).outputs - 1
            assert time[abs(error) > 0.02].max() + 0.1 >= design.value


def test_no_overshoot_can_be_asked_for():
    design = cr.tune(LAGS, PI(), Sensitivity(weight=1 / s), subject_to=Step(overshoot=0), starts=2)
    assert step_figures(control.feedback(LAGS * design.controller), 80)[0] <= 1e-6
    assert design.goals[1].value == 0
    assert design.parameters["ki"] > 0.3


def test_the_control_effort_is_limited_by_the_controls_name():
    plant = control.ss(LAGS, inputs="valve", outputs="level")
    design = cr.tune(plant, PI(), Step(rise=1), subject_to=StepPeak("level", "valve", at_most=1.3))
    effort = control.step_response(
        control.feedback(design.controller, plant), np.arange(0, 30, 0.01)
    )
    assert effort.outputs.max() == pytest.approx(1.3, rel=1e-3)
    assert effort.outputs.max() <= 1.3


def test_several_loops_have_a_figure_each_and_an_ambiguous_step_is_refused():
    plant = control.ss(-np.diag([1, 2]), [[1, 0.3], [-0.2, 1]], np.eye(2), 0) * (1 / (s + 1))
    controller = Diagonal([PI(1, 1), PI(2, 2)])
    design = cr.tune(plant, controller, Step(within=0.05))
    T = control.feedback(plant * design.controller, np.eye(2))
    expected = [step_figures(T[k, k], 30, within=0.05)[1] for k in (0, 1)]
    assert [goal.value for goal in design.goals] == pytest.approx(expected, rel=1e-3)
    with pytest.raises(cr.ModelError, match="ambiguous"):
        cr.tune(plant, controller, Step("y[0]"))


def test_a_response_that_returns_to_zero_has_no_overshoot_to_limit():
    with pytest.raises(UnmetGoalsError, match="StepPeak"):
        cr.tune(LAGS, PI(), Sensitivity(), subject_to=Step(0, 0, overshoot=0.1))


def test_a_guarantee_covers_the_step_limits():
    def draw(rng):
        return control.ss([[-1, 1], [0, -1]], [[0], [rng.uniform(0.8, 1.2)]], [[1, 0]], 0)

    limits = [Step(overshoot=0.1, settling=6), Effort(at_most=5)]
    design = cr.tune(
        draw,
        PI(),
        StepPeak(0, 0),
        subject_to=limits,
        epsilon=0.2,
        beta=0.01,
        starts=2,
        design_samples=30,
        discard=0,
        rng=0,
    )
    for gain in (0.85, 1.15):
        overshoot, settling, *_ = step_figures(
            control.feedback(gain / (s + 1) ** 2 * design.controller), 40
        )
        assert overshoot <= 0.1
        assert settling <= 6


@pytest.mark.parametrize("with_peak", [True, False])
def test_a_step_is_checked_on_the_worst_plants_and_never_called_proved(with_peak):
    plant = cr.Parameter("k", 0.7, 1.3) / (s + 1) ** 2
    limits = [Step(overshoot=0.1), *[Effort(at_most=5)] * with_peak]
    design = cr.tune(plant, PI(kp=(0, 2)), StepPeak(0, 0), subject_to=limits, robust=True)
    assert [goal.proved for goal in design.goals] == [False, False, *[True] * with_peak]
    assert "checked on the worst plants found" in str(design)
    assert design.certificate.verify()
    assert "overshoot" not in str(design.certificate)
    loops = [control.feedback(k / (s + 1) ** 2 * design.controller) for k in (0.7, 1, 1.3)]
    worst = max(step_figures(loop, 200)[0] for loop in loops)
    assert design.goals[1].value == pytest.approx(worst, abs=1e-4)


def test_each_figure_plots_the_response_with_its_limit():
    limits = [Step(overshoot=0.2, settling=20, rise=6), StepPeak(0, 0, at_most=1)]
    design = cr.tune(LAGS, PI(0.6, 0.3), None, subject_to=limits)
    T = control.feedback(LAGS * design.controller)
    for ax in design.plot()[:3]:
        (curve, limit) = ax.lines
        time = np.linspace(0, curve.get_xdata()[-1], 50)
        expected = control.step_response(T, time).outputs
        assert np.interp(time, *curve.get_data()) == pytest.approx(expected, abs=1e-3)
        assert limit.get_label() == "limit"


@pytest.mark.parametrize(
    ("options", "message"),
    [({"overshoot": 5}, "fraction"), ({"settling": 0}, "settling"), ({"within": 2}, "fraction")],
)
def test_a_bad_limit_is_explained(options, message):
    with pytest.raises(cr.ModelError, match=message):
        Step(**options)
