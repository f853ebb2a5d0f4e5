"""Diagrams, schedules and reduced starts, against transfer functions written out by hand."""

import pickle
import pickletools

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.tuning import (
    PI,
    PID,
    Complementary,
    Custom,
    FixedOrder,
    Hinf,
    Margins,
    Scheduled,
    Sensitivity,
    Step,
    Tracking,
)
from tests.tuning.oracles import s

JW = 1j * np.geomspace(1e-4, 1e3, 4000)
SUMS = [control.summing_junction(["r", "-y1"], "e1"), control.summing_junction(["r2", "-y2"], "e2")]
REJECTION = Sensitivity(at="y1", weight=1 / s)
LIMITS = [
    Sensitivity(at="y1", at_most=1.4),
    Hinf("r", "r2", at_most=2),
    Complementary(at="y2", open="y1", weight=s / 2 + 1, at_most=1.2),
    Sensitivity(at="y2", open="y1", weight=1 + 2 / s, at_most=1.2),
]


def cascade(gain=3, outer=10 / (s + 1) ** 3):
    parts = [
        cr.tf([gain], [1, 2], inputs="u", outputs="y2"),
        cr.ss(outer, inputs="y2", outputs="y1"),
        PID(tf=0.05, inputs="e1", outputs="r2", name="outer"),
        PI(inputs="e2", outputs="u", name="inner"),
    ]
    return cr.interconnect(parts + SUMS, inputs="r", outputs="y1")


def by_hand(design, gain=3):
    """Return the peaks of REJECTION and LIMITS."""
    inner = design.blocks["inner"](JW) * gain / (JW + 2)
    T2, C1 = inner / (1 + inner), design.blocks["outer"](JW)
    S1 = 1 / (1 + C1 * T2 * 10 / (JW + 1) ** 3)
    return np.abs([S1 / JW, S1, C1 * S1, (JW / 2 + 1) * T2, (1 + 2 / JW) * (1 - T2)]).max(axis=1)


@pytest.fixture(scope="module")
def tuned():
    return cr.tune(cascade(), minimize=REJECTION, subject_to=LIMITS)


def test_the_cascade_reaches_the_best_known_value(tuned):
    assert tuned.value < 1.96
    np.testing.assert_allclose([goal.value for goal in tuned.goals], by_hand(tuned), rtol=2e-3)
    assert tuned.parameters["inner.kp"] == pytest.approx(0.788, rel=0.05)
    assert tuned.blocks["inner"].input_labels == ["e2"]
    loop = tuned.closed_loop()
    assert (loop.input_labels, loop.output_labels) == (["r"], ["y1"])
    assert loop.dcgain() == pytest.approx(1)


def test_a_pickle_names_only_public_classes_and_still_works(tuned):
    stored = pickle.dumps(tuned)
    words = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    assert not [word for word in words if word.startswith("ctrlrobust.design")]
    check = pickle.loads(stored).validate([cascade(), cascade(4)])
    np.testing.assert_allclose(check.values[:, 1], by_hand(tuned, 4), rtol=2e-3)


def test_an_uncertain_cascade_is_proved_with_its_outer_loop_open():
    diagram = cascade(cr.Parameter("gain", 2.7, 3.3))
    limits = [*LIMITS[:2], Complementary(at="y2", open="y1", weight=s / 2 + 1, at_most=1.2)]
    design = cr.tune(diagram, REJECTION, subject_to=limits, robust=True, starts=2)
    assert design.certificate.verify()
    worst = np.max([by_hand(design, gain) for gain in (2.7, 3, 3.3)], axis=0)[:4]
    proved = np.array([goal.value for goal in design.goals])
    assert (worst <= proved).all()
    assert (proved <= 1.03 * worst).all()


def test_an_unstable_part_beyond_an_open_loop_is_no_part_of_the_goal():
    limits = [Margins(6, 45, at="y2", open="y1"), Hinf("r", "u", at_most=60)]
    design = cr.tune(
        cascade(outer=1 / (s - 0.2)), Sensitivity(at="y1"), subject_to=limits, starts=2
    )
    inner = design.blocks["inner"](JW) * 3 / (JW + 2)
    margin = 1 / np.abs(1 / (1 + inner) - 0.5).max()
    assert design.goals[1].value == pytest.approx(margin, rel=1e-2)


def test_a_goal_without_a_place_is_refused():
    for goal in Sensitivity(), Margins(6):
        with pytest.raises(cr.ModelError, match=r"ambiguous.*y2"):
            cr.tune(cascade(), minimize=goal)
    with pytest.raises(cr.ModelError, match="y3"):
        cr.tune(cascade(), minimize=Sensitivity(at="y3"))


@pytest.mark.parametrize("dt", [0, 0.2])
def test_one_block_gives_what_the_plain_call_gives(dt):
    G = control.ss(1 / (s + 1) ** 3, inputs="u", outputs="y")
    G = G.sample(dt) if dt else G
    parts = [G, PI(inputs="e", outputs="u"), control.summing_junction(["r", "-y"], "e")]
    goals = Tracking(1 / (3 * s + 1), weight=1 / s), [Step(overshoot=0.02), Margins(6)]
    drawn = cr.tune(
        cr.interconnect(parts, inputs="r", outputs="y"), None, goals[0], subject_to=goals[1]
    )
    plain = cr.tune(G, PI(), goals[0], subject_to=goals[1])
    assert drawn.value == pytest.approx(plain.value, rel=1e-3)
    assert drawn.parameters["u.ki"] == pytest.approx(plain.parameters["ki"], rel=1e-2)


V, FLOWS = cr.Parameter("V", 0.5, 3), np.linspace(0.5, 3, 9)
TANKS = cr.tf([1], [2, V]) * cr.tf([V], [0.5, V]) ** 3
GOALS = {"minimize": Sensitivity(weight=1 / s), "subject_to": Sensitivity(at_most=1.4)}


def frozen_peaks(design, flows):
    v = np.asarray(flows)[:, None]
    kp, ki = (np.polyval(design.parameters[name], v) for name in ("kp", "ki"))
    S = abs(1 / (1 + (kp + ki / JW) / (2 * JW + v) * (v / (0.5 * JW + v)) ** 3))
    return (S / abs(JW)).max(axis=1), S.max(axis=1)


def test_a_schedule_on_nine_flows():
    plants = [TANKS.at({"V": flow}) for flow in FLOWS]
    design = cr.tune(plants, Scheduled(PI(), on=V, degree=2), **GOALS)
    objectives, peaks = frozen_peaks(design, FLOWS)
    assert objectives.max() == pytest.approx(design.value, rel=1e-3)
    assert design.value < 6.6
    assert peaks.max() <= 1.4
    kp, ki = (np.polyval(design.parameters[name], 2) for name in ("kp", "ki"))
    assert design.controller.at({"V": 2})(1j) == pytest.approx(kp + ki / 1j)
    assert "frozen V" in str(pickle.loads(pickle.dumps(design)))
    with pytest.raises(cr.ModelError, match="value of V"):
        cr.tune([1 / (s + 1), 1 / (s + 2)], Scheduled(PI(), on=V), **GOALS)


def test_a_schedule_is_proved_between_its_points():
    plant = cr.tf([V], [1, 2, 1])
    design = cr.tune(plant, Scheduled(PI(), on=V, degree=2), robust=True, starts=2, **GOALS)
    v = np.linspace(0.5, 3, 60)[:, None]
    kp, ki = (np.polyval(design.parameters[name], v) for name in ("kp", "ki"))
    S = abs(1 / (1 + (kp + ki / JW) * v / (JW + 1) ** 2))
    assert design.certificate.verify()
    assert 0.97 * design.value < (S / abs(JW)).max() <= design.value < 1.4
    assert S.max() <= 1.4


def test_a_schedule_earns_a_guarantee():
    options = {"epsilon": 0.3, "beta": 0.01, "rng": 0, "starts": 2, "use_risk": False}
    design = cr.tune(TANKS, Scheduled(PI(), on=V, degree=2), **options, **GOALS)
    objectives, peaks = frozen_peaks(design, np.linspace(0.5, 3, 60))
    assert np.mean((objectives > design.value) | (peaks > 1.4)) <= 0.3
    assert design.value < 8


def test_a_time_constant_of_a_custom_controller_is_not_scheduled():
    lag = Custom(lambda k, t: k / (t * s + 1), {"k": 1, "t": 1}, {"t": (0.1, 10)})
    with pytest.raises(cr.ModelError, match="gains="):
        cr.tune([1 / (s + 1)] * 2, Scheduled(lag, on={"V": [1, 2]}), Sensitivity())


@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_larger_start_is_reduced(dt):
    plant = control.ss((s - 1) / ((s - 2) * (s + 5)))  # only an unstable controller stabilises it
    plant = plant.sample(dt, "tustin") if dt else plant
    small = cr.tune(plant, FixedOrder(1), Sensitivity(), starts=3)
    idle = control.ss((s + 3.1) * (s + 40) / ((s + 3) * (s + 41)))
    start = small.controller * (idle.sample(dt, "tustin") if dt else idle)
    design = cr.tune(plant, FixedOrder(1, start=start), Sensitivity(), starts=1, iterations=1)
    assert design.controller.nstates == 1
    assert design.value < 1.1 * small.value


def test_a_sampled_design_gives_the_loop_that_proves_its_objective():
    plant = cr.tf([cr.Parameter("gain", 1, 2)], [1, 2, 1])
    design = cr.tune(plant, PI(), epsilon=0.3, beta=0.01, rng=0, starts=2, **GOALS)
    bound = cr.lmi.worst_case_hinf(design.cost_loop(), time_varying=False).upper
    S = 1 / (1 + design.controller(JW) / (JW + 1) ** 2)
    assert design.value <= np.abs(S / JW).max() <= bound <= 1.03 * np.abs(S / JW).max()


def test_a_start_with_a_very_fast_pole_keeps_its_slow_one():
    plant, weight = 200 / (10 * s + 1) / (0.05 * s + 1) ** 2, (s / 1.5 + 10) / (s + 1e-3)
    shaped = 9 * (s + 0.1) * (s + 20) ** 2 / ((s + 1e-3) * (s**2 + 102 * s + 4700))
    start = shaped / (s / 4e8 + 1)  # as an H∞ controller at its optimum has
    goals = [Sensitivity(weight=weight), cr.tuning.Effort(weight=0.1)]
    assert cr.tune(plant, FixedOrder(2, start=start), goals, starts=1).value < 1.04
