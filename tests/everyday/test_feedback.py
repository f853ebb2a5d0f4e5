"""Robust state feedback on every everyday plant, with its cost recomputed by python-control."""

import control
import numpy as np
import pytest

import ctrlrobust as cr
from tests.everyday.plants import PLANTS


def figures(model, values, K):
    """Return the cost and the poles in the s-plane."""
    sys = model.at(values)
    F = sys.A - sys.B @ K
    P = (control.dlyap if sys.dt else control.lyap)(
        F.T, np.eye(len(F)) + (K.T @ K + (K.T @ K).T) / 2
    )
    poles = np.linalg.eigvals(F) + 1e-30j
    return np.trace(P), np.log(poles) / sys.dt if sys.dt else poles


@pytest.mark.parametrize("plant", PLANTS, ids=str)
def test_the_cost_holds_and_constant_parameters_cost_no_more(plant):
    model = plant.uncertain
    varying, constant = (cr.robust_feedback(model, 1, 1, time_varying=v) for v in (True, False))
    for design in (varying, constant):
        costs, poles = zip(
            *(figures(model, values, design.K) for values in plant.corners()), strict=True
        )
        assert np.real(poles).max() < 0
        assert max(costs) <= design.attained * (1 + 1e-6)
        assert design.attained <= design.cost
        assert design.certificate.verify()
    assert constant.cost <= varying.cost
    assert str(plant) == "dead-time" or constant.cost <= 1.02 * constant.attained


@pytest.mark.parametrize("plant", [p for p in PLANTS if str(p) != "dead-time"], ids=str)
def test_limits_on_the_poles_hold(plant):
    model, decay = plant.uncertain, plant.crossover
    design = cr.robust_feedback(model, 1, 1, time_varying=False, decay=decay, damping=0.5)
    for values in plant.corners():
        cost, poles = figures(model, values, design.K)
        assert cost <= design.cost
        assert (-poles.real > np.maximum(decay, 0.5 * abs(poles))).all()
