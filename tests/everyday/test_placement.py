"""Every placement on every everyday plant, with the figures recomputed by python-control."""

import control
import numpy as np
import pytest

import ctrlrobust as cr
from tests.everyday.plants import PLANTS

pytestmark = pytest.mark.parametrize("plant", PLANTS, ids=str)


def doubled(model):
    """Offer each input and output twice: the second copies are twice as strong."""
    outputs, inputs = (np.vstack([np.eye(size), 2 * np.eye(size)]) for size in model.shape)
    return outputs * model * inputs.T


def regulator(sys):
    return (control.dlqr if sys.dt else control.lqr)(
        sys.A, sys.B, np.eye(sys.nstates), np.eye(sys.ninputs)
    )


def estimator(sys):
    identity = np.eye(sys.nstates)
    return (control.dlqe if sys.dt else control.lqe)(
        sys.A, identity, sys.C, identity, np.eye(sys.noutputs)
    )


@pytest.mark.parametrize("metric", ["lqr", "kalman"])
def test_the_worst_cost_is_attained_and_no_corner_is_worse(plant, metric):
    place, solve = (
        (cr.place_actuators, regulator) if metric == "lqr" else (cr.place_sensors, estimator)
    )
    found = place(doubled(plant.uncertain), 1, metric=metric, across="worst")
    assert found.selected[0] >= len(found.scores) // 2
    worst = found.system.at(found.perturbations[found.worst_plant])
    assert found.objective == pytest.approx(np.trace(solve(worst)[1]), 1e-5)
    corners = [np.trace(solve(found.system.at(values))[1]) for values in plant.corners()]
    assert max(corners) <= found.objective * (1 + 1e-5)


def test_the_joint_cost_is_the_regulators_and_the_price_of_estimating(plant):
    both = cr.placement.place_actuators_and_sensors(doubled(plant.nominal), 1, 1)
    sys = both.system
    (K, P, _), covariance = regulator(sys), estimator(sys)[1]
    effort = 1 + sys.B.T @ P @ sys.B * bool(sys.dt)
    assert both.objective == pytest.approx(
        np.trace(P) + np.trace(K.T @ effort @ K @ covariance), 1e-5
    )


def test_the_mean_trace_is_the_energy_of_the_impulse_responses(plant):
    horizon = 20 if plant.dt else 2 / plant.crossover
    found = cr.place_actuators(doubled(plant.uncertain), 1, horizon=horizon, samples=4)
    energies = []
    for sys in found.systems:
        times = plant.dt * np.arange(20) if plant.dt else np.linspace(0, horizon, 400)
        own = control.initial_response(sys, times, sys.B[:, 0]).states[: plant.uncertain.nstates]
        squares = (own**2).sum(axis=0)
        energies.append(squares.sum() if plant.dt else np.trapezoid(squares, times))
    assert found.objective == pytest.approx(np.mean(energies), 0.02)
