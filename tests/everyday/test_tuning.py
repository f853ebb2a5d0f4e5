"""Every goal of `tune` on every everyday plant, with the figures recomputed by python-control."""

import io

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg

import ctrlrobust as cr
from ctrlrobust.tuning import (
    H2,
    PI,
    PID,
    Complementary,
    Custom,
    Diagonal,
    Effort,
    Hinf,
    Margins,
    Poles,
    Sensitivity,
    Step,
    StepPeak,
    Tracking,
    UnmetGoalsError,
)
from tests.everyday.plants import BY_NAME, CONTINUOUS, PLANTS, SAMPLED, s
from tests.tuning.oracles import is_stable, step_figures, sweep

# Of the plant and its own controller together.
INTEGRATORS = {"double-integrator": 2, "light-mode": 0}


def fixed(controller):
    return Custom(lambda: controller, {})


def h2_norm(system):
    """Balance first: without Slycot, control.norm fails on a loop in SI units."""
    A, T = scipy.linalg.matrix_balance(system.A)
    B, C, D = np.linalg.solve(T, system.B), system.C @ T, system.D
    if system.dt:
        return np.sqrt(
            np.trace(C @ scipy.linalg.solve_discrete_lyapunov(A, B @ B.T) @ C.T + D @ D.T)
        )
    return np.sqrt(np.trace(C @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T) @ C.T))


def frequency_goals(plant, system, K):
    """Return goals, each with its figure from a sweep of the loop around ``system``."""
    w, size = plant.crossover, system.noutputs
    omega = np.union1d(plant.frequencies(2500), [w / 4, w, 1e5 * w][: 2 if plant.dt else 3])
    lag = w / (s + w)
    G, C, F = (
        sweep(each, omega)
        for each in (system, K, lag.sample(plant.dt, "tustin") if plant.dt else lag)
    )
    S = np.linalg.inv(np.eye(size) + G @ C)
    T, band = np.eye(size) - S, (w / 4 <= omega) & (omega <= w)

    def peak(M):
        return np.linalg.norm(M, 2, axis=(1, 2)).max()

    squares = (abs(S @ G)[band] ** 2).sum(axis=(1, 2))
    signals = list(range(size))
    goals = [
        (Sensitivity(), peak(S)),
        (Sensitivity(band=(w / 4, w)), peak(S[band])),
        (Complementary(), peak(T)),
        (Effort(weight=lag), peak(F * C @ S)),
        (Hinf(signals, signals), peak(S @ G)),
        (Tracking(lag), peak(T - F * np.eye(size))),
        (
            H2(signals, signals, band=(w / 4, w)),
            np.sqrt(np.trapezoid(squares, omega[band]) * (plant.dt or 1) / np.pi),
        ),
    ]
    margins = [1 / abs(S[:, k, k] - 0.5).max() for k in signals]
    return [*zip(*goals, strict=True)], margins


@pytest.mark.parametrize("plant", PLANTS, ids=str)
def test_every_figure_is_the_one_that_python_control_finds(plant):
    G, K, signals = plant.nominal, plant.controller, list(range(plant.nominal.ninputs))
    (goals, expected), margins = frequency_goals(plant, G, K)
    T, load = control.feedback(G * K, np.eye(G.noutputs)), control.feedback(G, K)
    poles = np.log(T.poles() + 0j) / plant.dt if plant.dt else T.poles()
    decay, damping = -poles.real.max(), (-poles.real / abs(poles)).min()
    steps = [step_figures(T[k, k], 12 / decay) for k in signals]
    others = [
        (Margins(at="output", one_at_a_time=True), margins),
        (H2(signals, signals), [h2_norm(load)]),
        (Poles(decay=decay, damping=0.01), [decay, damping]),
        (Step(overshoot=0.5, settling=1 / decay, rise=1 / decay), np.ravel([f[:3] for f in steps])),
        (StepPeak(G.output_labels[0], 0), [steps[0][3]]),
    ]
    design = cr.tune(G, fixed(K), [*goals, *(goal for goal, _ in others)])
    expected = np.concatenate([expected, *(values for _, values in others)])
    assert [goal.value for goal in design.goals] == pytest.approx(expected, rel=2e-3, abs=1e-5)


@pytest.mark.parametrize("plant", PLANTS, ids=str)
def test_each_integrator_of_a_weight_is_cancelled_or_gives_infinity(plant):
    G, K, omega = plant.nominal, plant.controller, plant.frequencies(600)[60:]
    S = np.linalg.inv(np.eye(G.noutputs) + sweep(G, omega) @ sweep(K, omega))
    size = 2 / plant.dt * np.tan(omega * plant.dt / 2) if plant.dt else omega
    for order in (1, 2, 3):
        goal = Sensitivity(weight=1 / s**order)
        if order > INTEGRATORS.get(plant.name, 1):
            with pytest.raises(UnmetGoalsError, match="too few integrators"):
                cr.tune(G, fixed(K), goal)
        else:
            true = (np.linalg.norm(S, 2, axis=(1, 2)) / size**order).max()
            assert cr.tune(G, fixed(K), goal).value == pytest.approx(true, rel=2e-3)


@pytest.mark.parametrize("plant", PLANTS, ids=str)
def test_a_pid_for_all_the_corners_keeps_its_limits(plant):
    corners = [plant.exact(**values) for values in plant.corners()]
    omega, size = plant.frequencies(1000), plant.nominal.ninputs
    effort = (
        2
        * np.linalg.norm(
            sweep(plant.controller, omega[omega > plant.crossover]), 2, axis=(1, 2)
        ).max()
    )
    pid = PID(tf=0.1 / plant.crossover)
    limits = [Sensitivity(at_most=2), Effort(at_most=effort)]
    design = cr.tune(
        corners, Diagonal([pid] * size), Sensitivity(weight=1 / s), subject_to=limits, starts=1
    )
    K = design.controller
    assert all(is_stable(control.feedback(G, K)) for G in corners)
    S = np.linalg.inv(np.eye(size) + np.array([sweep(G, omega) for G in corners]) @ sweep(K, omega))
    gains = np.linalg.norm(S, 2, axis=(2, 3)).max(axis=0)
    weight = plant.dt / 2 / np.tan(omega * plant.dt / 2) if plant.dt else 1 / omega
    assert gains.max() <= 2
    assert np.linalg.norm(sweep(K, omega) @ S, 2, axis=(2, 3)).max() <= effort
    assert design.value == pytest.approx((gains * weight).max(), rel=5e-3)


@pytest.mark.parametrize("plant", CONTINUOUS + SAMPLED[1::3], ids=str)
def test_what_is_proved_covers_the_corners_and_is_near_them(plant):
    goals = [Sensitivity(weight=1 / s ** INTEGRATORS.get(plant.name, 1)), Complementary()]
    design = cr.tune(plant.uncertain, fixed(plant.controller), goals, robust=True)
    omega, worst = plant.frequencies(2000)[200:], np.zeros(2)
    size = 2 / plant.dt * np.tan(omega * plant.dt / 2) if plant.dt else omega
    for values in plant.corners():
        L = plant.response(omega, **values) @ sweep(plant.controller, omega)
        S = np.linalg.inv(np.eye(L.shape[1]) + L)
        weighted = S / size[:, None, None] ** INTEGRATORS.get(plant.name, 1)
        worst = np.maximum(worst, np.linalg.norm([weighted, L @ S], 2, axis=(2, 3)).max(axis=1))
    proved = np.array([goal.value for goal in design.goals])
    assert (worst <= proved).all()
    assert (proved <= 1.05 * worst).all()
    assert design.certificate.verify()


def rejection(system, time=1.0, gain=1.0, **options):
    """Return the best rejection of a PI controller, in the units of the plant at hand."""
    limits = [Sensitivity(at_most=1.6), Effort(at_most=10 / gain)]
    return cr.tune(
        system, PI(), Sensitivity(weight=1 / (time * s)), subject_to=limits, starts=2, **options
    ).value


@pytest.mark.parametrize("name", ["integrator-lag", "right-half-plane-zero"])
def test_units_the_form_of_the_model_and_an_unused_output_change_nothing(name):
    G = BY_NAME[name].nominal
    A, B, C, D = control.ssdata(G)
    units = np.geomspace(1e-4, 1e5, len(A))
    values = [
        rejection(control.tf(G)),
        rejection(control.ss(A / 1e-4, B / 1e-4, C, D), time=1e-4),
        rejection(control.ss(A, B * 1e3, C * 1e2, D), gain=1e5),
        rejection(control.similarity_transform(G, np.diag(units))),
        rejection(control.ss(A, B, np.vstack([C, 1 + C]), 0), measurements=0),
    ]
    assert values == pytest.approx([rejection(G)] * len(values), rel=2e-3)


@pytest.mark.parametrize("plant", [BY_NAME["dead-time"]], ids=str)
def test_a_richer_controller_or_a_looser_limit_never_does_worse(plant):
    def value(controller, overshoot):
        limits = [Step(overshoot=overshoot), Sensitivity(at_most=1.8)]
        return cr.tune(
            plant.nominal, controller, Sensitivity(weight=1 / s), subject_to=limits, starts=2
        ).value

    assert value(PID(tf=0.2), 0.1) <= value(PI(), 0.1) <= value(PI(), 0.02)


def test_a_signals_name_stays_text_in_a_figure():
    plant = control.ss(-1, [[1, 1]], [[1], [1]], 0, inputs=["$x_$", "u"], outputs=["z", "y"])
    design = cr.tune(plant, PI(1, 1), [Hinf(), StepPeak("$x_$")], controls="u", measurements="y")
    assert all("$x_$" in ax.get_title() for ax in design.plot())
    plt.gcf().savefig(io.BytesIO(), format="png")
