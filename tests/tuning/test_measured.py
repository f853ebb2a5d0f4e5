"""Designs on measured responses are judged on the models that the data were taken from."""

import pickle

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.design.measured import closed_loops
from ctrlrobust.design.plants import Plants, Ports, Wiring
from ctrlrobust.tuning import (
    H2,
    PI,
    PID,
    Complementary,
    Custom,
    Diagonal,
    Effort,
    FixedOrder,
    Margins,
    Poles,
    Sensitivity,
    Step,
    UnmetGoalsError,
)
from tests.everyday.plants import PLANTS
from tests.tuning.oracles import is_stable, peak, s, sensitivity

LAGS = 1 / (s + 1) ** 3
OMEGA = np.geomspace(1e-2, 1e2, 200)
REJECTION = Sensitivity(weight=1 / s)
# The flexible transmission of Landau and others, with no load, half load and full load.
TRANSMISSIONS = [
    control.tf([0.28261, 0.50666], [1, -1.41833, 1.58939, -1.31608, 0.88642], 0.05),
    control.tf([0.1027, 0.18123], [1, -1.99185, 2.20265, -1.84083, 0.89413], 0.05),
    control.tf([0.06408, 0.10407], [1, -2.09679, 2.31962, -1.93353, 0.87129], 0.05),
]


def measured(system, omega=OMEGA):
    points = np.exp(1j * omega * system.dt) if system.dt else 1j * omega
    return control.frd(system(points, squeeze=False), omega, dt=system.dt)


def quartic(r0, r1, r2, r3, r4):
    A, D = np.eye(4, k=-1) + np.diag([1.0, 0, 0, 0]), r0
    return control.ss(A, np.eye(4, 1), [[r0 + r1, r2, r3, r4]], D, 0.05)


def test_the_transmission_is_tuned_from_its_responses_as_well_as_from_its_models():
    omega = np.arange(1, 501) * np.pi / (500 * 0.05)
    controller = Custom(quartic, {"r0": 0.01, "r1": 0, "r2": 0, "r3": 0, "r4": 0})
    data = [measured(plant, omega) for plant in TRANSMISSIONS]
    design = cr.tune(data, controller, REJECTION, subject_to=Sensitivity(at_most=2), starts=1)
    assert design.value < 0.6
    assert "at the measured frequencies" in str(design)
    loops = [sensitivity(plant, design.controller) for plant in TRANSMISSIONS]
    assert all(map(is_stable, loops))
    assert design.goals[1].value == pytest.approx(max(peak(S, omega) for S in loops), rel=1e-9)


@pytest.mark.parametrize("plant", PLANTS, ids=str)
def test_the_count_of_unstable_poles_is_that_of_the_model(plant):
    omega = np.geomspace(1e-2 * plant.crossover, plant.frequencies()[-1], 1500)
    data, (A, B, C, D) = measured(plant.nominal, omega), control.ssdata(plant.controller)
    wiring = Wiring.of(data, None, None)
    wiring = Wiring(**vars(wiring) | {"unstable_poles": int(plant.name == "unstable")})
    stack = Plants.of([data], Ports(wiring, len(A))).stacks[0][1]
    for gain in (-1, -1e-2, 1e-2, 0.1, 1, 8):
        loop = closed_loops(stack, np.block([[gain * D, gain * C], [B, A]]))
        poles = control.feedback(plant.nominal, gain * plant.controller).poles()
        unstable = np.count_nonzero(abs(poles) > 1 if plant.dt else poles.real > 0)
        assert not (loop.doubt() and gain == 1)
        assert loop.doubt() or max(loop.growths[0], 0) == unstable, gain


@pytest.mark.parametrize(
    ("plant", "controller", "unstable"),
    [
        (LAGS, PID(tf=0.1), 0),
        (LAGS.sample(0.02), PI(), 0),
        (1 / (s * (s + 1)), PID(tf=0.1), 0),
        (1 / ((s - 1) * (0.1 * s + 1)), PI(), 1),
        (LAGS, FixedOrder(2), 0),
    ],
)
def test_data_give_the_design_that_the_model_gives(plant, controller, unstable):
    limits = [Margins(phase=35), Effort(at_most=10)]
    from_model = cr.tune(plant, controller, REJECTION, subject_to=limits, starts=4)
    design = cr.tune(
        measured(plant), controller, REJECTION, subject_to=limits, unstable_poles=unstable, starts=4
    )
    assert is_stable(sensitivity(plant, design.controller))
    assert design.value == pytest.approx(from_model.value, rel=0.02)


def test_a_peak_of_t_of_one_is_met_on_data_that_start_far_below_the_crossover():
    limit, omega = Complementary(at_most=1), np.geomspace(1e-4, 1e2, 200)
    design = cr.tune(measured(LAGS, omega), PI(), REJECTION, subject_to=limit, starts=2)
    assert peak(1 - sensitivity(LAGS, design.controller), omega) <= 1 + 1e-12
    assert design.value <= 1.01 * cr.tune(LAGS, PI(), REJECTION, subject_to=limit, starts=2).value


def test_two_loops_and_an_h2_norm_are_read_from_data():
    plant = control.ss(-np.diag([1, 2]), [[1, 0.6], [-0.5, 1]], np.eye(2), 0) * (1 / (s + 1))
    design = cr.tune(measured(plant), Diagonal([PI(1, 1), PI(2, 1)]), H2([0, 1], [0, 1]))
    closed = design.closed_loop(plant)
    assert design.value == pytest.approx(control.norm(closed, 2), rel=1e-3)
    assert design.closed_loop(measured(plant)).frdata == pytest.approx(closed(1j * OMEGA))


def test_noise_and_a_true_dead_time_do_no_harm():
    noise = 1 + 0.02 * np.random.default_rng(0).standard_normal((2, len(OMEGA))).T @ [1, 1j]
    data = control.frd(noise * np.exp(-1j * OMEGA) / (3j * OMEGA + 1), OMEGA)
    design = cr.tune(data, PI(), REJECTION, subject_to=Sensitivity(at_most=1.6))
    plant = control.tf(*control.pade(1, 8)) / (3 * s + 1)
    assert is_stable(S := sensitivity(plant, design.controller))
    assert 1.5 < peak(S) < 1.65
    assert "measured" in str(pickle.loads(pickle.dumps(design)))
    assert len(design.plot()[0].lines[0].get_xdata()) == len(OMEGA)


def test_records_of_responses_earn_a_guarantee():
    rng, omega = np.random.default_rng(0), OMEGA[::4]
    records = [control.frd(k * LAGS(1j * omega), omega) for k in rng.uniform(0.8, 1.2, 90)]
    design = cr.tune(
        records, PI(), REJECTION, subject_to=Sensitivity(at_most=1.6), epsilon=0.2, beta=0.01
    )
    assert design.guarantee.epsilon <= 0.2
    assert peak(sensitivity(1.1 * LAGS, design.controller), omega) <= 1.6
    check = design.validate([measured(k * LAGS, omega) for k in (1, 20)])
    assert (check.violated.tolist(), check.unstable) == ([False, True], 1)


@pytest.mark.parametrize(
    ("plant", "omega", "message"),
    [
        (LAGS, np.geomspace(0.01, 0.3, 50), r"end at 0\.3 rad/s"),
        ((2 - s) / (2 + s) / (s + 1), np.geomspace(0.6, 100, 99), r"start at 0\.6 rad/s"),
        (
            1 / (s + 1) * 25 / (s**2 + 0.01 * s + 25),
            np.geomspace(0.01, 100, 20),
            r"too coarse between 3\.36 and 5\.456 rad/s",
        ),
    ],
)
def test_data_that_cannot_show_stability_are_refused_with_the_place(plant, omega, message):
    with pytest.raises(cr.ModelError, match=message):
        cr.tune(
            measured(plant, omega), PI(), REJECTION, subject_to=Sensitivity(at_most=2), starts=2
        )


def test_an_unstable_plant_that_is_not_declared_is_pointed_out():
    with pytest.raises(cr.ModelError, match="unstable_poles"):
        cr.tune(measured(1 / (s - 1)), PI(4, 2), Sensitivity())


def test_too_few_integrators_give_an_infinite_norm_on_data_too():
    with pytest.raises(UnmetGoalsError, match="too few integrators"):
        cr.tune(measured(LAGS), PI(0.5, 0.2), Sensitivity(weight=1 / s**2))


@pytest.mark.parametrize(
    ("data", "goal", "options", "message"),
    [
        (measured(LAGS), Step(), {}, "needs a model"),
        (measured(LAGS), Poles(), {}, "needs a model"),
        (measured(LAGS), REJECTION, {"robust": True}, "no model to prove"),
        ([measured(LAGS)] * 2, REJECTION, {"robust": True}, "no model to prove"),
        (measured(LAGS), Sensitivity(band=(1e3, 1e4)), {}, "none of the measured"),
        (measured(LAGS, OMEGA[:3]), REJECTION, {}, "too few"),
        (measured(LAGS.sample(0.1)), REJECTION, {}, "Nyquist"),
        (control.frd(np.nan * OMEGA, OMEGA), REJECTION, {}, "finite"),
    ],
)
def test_a_bad_call_with_data_is_explained(data, goal, options, message):
    with pytest.raises(cr.ModelError, match=message):
        cr.tune(data, PI(), goal, **options)
