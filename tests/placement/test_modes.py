"""Modes that a selection misses."""

import control
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import ctrlrobust as cr
from ctrlrobust.linalg.gramians_modal import left_eigenvectors
from ctrlrobust.linalg.lyapunov import Lyapunov
from tests.placement.oracles import beam, in_units, random_plant


def plant(A, B):
    return control.ss(A, B, np.eye(len(A)), 0)


def rotated(sys, seed=0):
    Q = np.linalg.qr(np.random.default_rng(seed).standard_normal(sys.A.shape))[0]
    return plant(Q @ sys.A @ Q.T, Q @ sys.B)


def ring(n):
    return np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0) - 3 * np.eye(n)


def with_hidden_pair(n):
    rng = np.random.default_rng(n)
    seen = random_plant(rng, n, 2)
    A = scipy.linalg.block_diag(seen.A, [[-0.1, 2], [-2, -0.1]])
    A[:n, n:] = rng.standard_normal((n, 2))
    return plant(A, np.vstack([seen.B, np.zeros((2, 2))]))


CASES = {
    "untouched state": (plant(np.diag([-1, -2, -3]), [[1], [0], [1]]), [-2]),
    "hidden pair": (with_hidden_pair(6), [-0.1 + 2j, -0.1 - 2j]),
    "hidden pair, large": (with_hidden_pair(150), [-0.1 + 2j, -0.1 - 2j]),
    "twins": (plant(-np.eye(3), np.eye(3)[:, :2] + 1), [-1]),
    "twin oscillators": (
        plant(np.kron(np.eye(2), [[-1, 2], [-2, -1]]), np.ones((4, 1))),
        [-1 + 2j, -1 - 2j],
    ),
    "ring, one input": (plant(ring(6), np.eye(6)[:, :1]), [-2, -4]),
    "ring, two inputs": (plant(ring(120), np.eye(120)[:, :2]), []),
    "chain from its head": (plant(np.eye(5, k=-1) - np.eye(5), np.eye(5)[:, :1]), []),
    "chain from its second": (plant(np.eye(3, k=-1) - np.eye(3), np.eye(3)[:, 1:2]), [-1]),
    "paths that cancel": (plant([[-1, 0, 0], [1, -2, 0], [1, -1, -3]], [[1], [0], [0]]), []),
    "cancelled pole": (plant([[-1, 0], [1, -2]], [[1], [1]]), [-2]),
    "distinct lags": (plant(-np.diag(np.arange(1, 31)), np.ones((30, 1))), []),
    "no input at all": (
        plant([[-1, 1], [1, -2]], np.zeros((2, 1))),
        np.linalg.eigvalsh([[-1, 1], [1, -2]]),
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("basis", ["given", "rotated", "rescaled"])
def test_missed_modes_in_any_basis(name, basis, recwarn):
    sys, expected = CASES[name]
    d = 10 ** np.random.default_rng(1).uniform(-6, 6, sys.nstates)
    sys = {"given": sys, "rotated": rotated(sys), "rescaled": in_units(sys, d)}[basis]
    missed = cr.place_actuators(sys, sys.ninputs).missed_modes
    assert len(missed) == len(expected)
    assert_allclose(np.sort_complex(missed), np.sort_complex(expected), atol=1e-4)
    assert len(recwarn) == bool(len(expected))


def test_the_warning_names_the_mode_and_points_at_the_caller():
    A = scipy.linalg.block_diag([[-0.01]], [[-0.5, 2], [-2, -0.5]])
    sys = control.ss(A, np.eye(3), np.eye(3), 0)
    with pytest.warns(cr.CtrlRobustWarning, match="mode at -0.5 ± 2j uncontrollable") as caught:
        found = cr.place_actuators(sys, 1)
    assert caught[0].filename == __file__
    assert found.weakest_mode == pytest.approx(-0.5 + 2j)
    assert "misses -0.5 ± 2j" in repr(found)
    with pytest.warns(cr.CtrlRobustWarning, match=r"sensors .* unobservable in sys\[1\]"):
        cr.place_sensors([control.ss(A - np.ones((3, 3)) / 9, sys.B, sys.C, 0), sys], 1)


def test_a_cascade_with_faint_feedback_is_controllable():
    A = np.eye(7, k=-1) - np.diag(np.linspace(1, 3, 7)) + 1e-9 * np.eye(7, k=1)
    assert cr.place_actuators(plant(A, np.eye(7)[:, :1]), 1).missed_modes.size == 0


def test_the_weakest_mode_is_the_one_reached_least():
    sys = rotated(plant(np.diag([-1, -2, -3]), [[1], [1e-4], [1]]))
    assert cr.place_actuators(sys, 1).weakest_mode == pytest.approx(-2)


@pytest.mark.parametrize("n", [1, 2, 7, 200])
@pytest.mark.parametrize("defective", [False, True])
def test_left_eigenvectors_have_small_residuals(n, defective):
    A = (
        np.eye(n, k=1) - np.eye(n)
        if defective
        else np.random.default_rng(n).standard_normal((n, n))
    )
    form = Lyapunov(A)
    poles, vectors = left_eigenvectors(form.T, form.eigenvalues)
    assert len(poles) + (poles.imag > 0).sum() == n
    assert_allclose(np.linalg.norm(vectors, axis=1), 1)
    assert_allclose(vectors @ form.T, poles[:, None] * vectors, atol=1e-12)


@pytest.mark.parametrize("places", [np.arange(1, 20) / 20, [0.5], [0.25, 0.5]])
@pytest.mark.parametrize("units", [1, 1e4])
def test_an_actuator_on_a_node_is_reported(places, units):
    sys = in_units(beam(places), units ** np.linspace(-1, 1, 12))
    middle = cr.placement.Require([list(places).index(0.5)])
    with pytest.warns(cr.CtrlRobustWarning, match="uncontrollable"):
        missed = cr.place_actuators(sys, 1, constraints=middle).missed_modes
    assert_allclose(np.sort(missed.imag[missed.imag > 0]), [40, 160, 360], rtol=1e-3)


def test_a_link_between_equal_deflections_misses_that_mode():
    with pytest.warns(cr.CtrlRobustWarning, match="uncontrollable"):
        missed = cr.placement.place_links(beam([0.15, 0.85]), 1).missed_modes
    assert_allclose(np.sort(missed.imag[missed.imag > 0]), [10, 90, 250], rtol=1e-3)


def test_a_state_in_extreme_units_is_no_node():
    sys = in_units(plant(np.diag([-1.0, -2]), [[1, 2], [1, 3]]), np.array([1e-9, 1e9]))
    assert cr.place_actuators(sys, 1).missed_modes.size == 0


@pytest.mark.filterwarnings("ignore::ctrlrobust.CtrlRobustWarning")
@pytest.mark.parametrize("metric", ["trace", "logdet", "min_eig"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_mirror_images_tie_and_the_first_wins(metric, count):
    sys = beam(np.arange(1, 13) / 13)
    found = cr.place_actuators(sys, count, metric=metric)
    chosen, mirrored = found.selected.tolist(), sorted(11 - found.selected)
    assert chosen == cr.place_sensors(sys, count, metric=metric).selected.tolist()
    assert chosen <= mirrored
    assert set(mirrored) - set(chosen) <= set(found.ties)
