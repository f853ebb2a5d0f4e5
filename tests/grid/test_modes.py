"""Modes, and the explanations of models that are not stable."""

import numpy as np
import pytest

from ctrlrobust.errors import ModelError
from ctrlrobust.grid import detailed_model, load_case, swing_model
from tests.grid.grids import matpower_folder, tables


def two_areas(tie):
    """Two pairs of equal machines, joined by one line."""
    return {
        "baseMVA": 100,
        "bus": [[k, 2 + (k == 1), 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for k in (1, 2, 3, 4)],
        "gen": [[k, 0, 0, 100, -100, 1, 100, 1, 100, 0] for k in (1, 2, 3, 4)],
        "branch": [
            [*ends, 0, reactance, 0, 0, 0, 0, 0, 0, 1]
            for ends, reactance in [((1, 2), 0.02), ((3, 4), 0.2), ((2, 3), tie)]
        ],
    }


def test_modes_are_the_poles_of_python_control():
    model = swing_model("case39")
    poles = sorted((pole for pole in model.system.poles() if pole.imag > 0), key=np.imag)
    for mode, pole in zip(model.modes(), poles, strict=True):
        assert mode.eigenvalue == pytest.approx(pole)
        assert mode.frequency == pytest.approx(pole.imag / (2 * np.pi))
        assert mode.damping == pytest.approx(-np.cos(np.angle(pole)))
    assert [mode.inter_area for mode in model.modes()[:3]] == [True, True, False]


def test_the_areas_swing_against_each_other_in_the_slowest_mode():
    slow, second, first = swing_model(two_areas(1.0)).modes()
    assert {frozenset(side) for side in slow.groups} == {frozenset({1, 2}), frozenset({3, 4})}
    assert (set(first.buses), set(second.buses)) == ({1, 2}, {3, 4})
    assert [slow.inter_area, second.inter_area, first.inter_area] == [True, False, False]
    assert "inter-area: buses" in repr(slow)


def test_a_slow_local_mode_is_not_inter_area():
    modes = swing_model(load_case(two_areas(1.0), machines={"H": 30})).modes()
    assert max(mode.frequency for mode in modes) < 1
    assert [mode.inter_area for mode in modes] == [True, False, False]


def test_participation_is_the_sensitivity_of_the_eigenvalue():
    model = swing_model("case9")
    mode, moved = model.modes()[0], []
    for speed in model.speeds:
        A = model.system.A.copy()
        A[speed, speed] += 1e-6
        moved.append(abs(model.modes(A)[0].eigenvalue - mode.eigenvalue))
    expected = [moved[bus - 1] / sum(moved) for bus in mode.buses]
    assert mode.participation == pytest.approx(expected, rel=1e-4)


def test_a_link_damps_the_inter_area_mode():
    model = swing_model(two_areas(1.0))
    system, link = model.system, np.array([[1], [0], [0], [-1]])
    closed = system.feedback(10 * link @ link.T)
    pole = min((pole for pole in closed.poles() if pole.imag > 0), key=np.imag)
    assert model.modes(closed)[0].eigenvalue == pytest.approx(pole)
    assert model.modes(closed)[0].damping > model.modes()[0].damping
    with pytest.raises(ModelError, match=r"A must have shape \(7, 7\)"):
        model.modes(np.eye(3))


def test_an_undamped_grid_is_explained():
    model = swing_model(load_case("case39", machines={"D": 0}))
    assert "Every machine has D = 0" in model.instability()


def test_a_machine_beyond_its_limit_is_named():
    model = swing_model(load_case("case39", machines={38: {"rating": 100}}))
    assert model.system.poles().real.max() > 0
    assert "at bus 38 drift out of step" in model.instability()
    assert 'network="lossless"' in model.instability()


def test_an_overcompensated_line_is_named():
    case = tables("case9")
    case["branch"][0, 3] = -0.5
    assert "negative reactance" in swing_model(case, network="lossless").instability()


def test_a_growing_oscillation_is_named():
    model = swing_model(two_areas(1.0))
    A = model.system.A.copy()
    A[model.speeds[:2], model.speeds[:2]] = 0.1
    assert "An oscillation at" in model.instability(A)
    assert "buses 1 and 2" in model.instability(A) or "buses 2 and 1" in model.instability(A)


def test_every_swing_has_two_sides_although_the_centre_moves():
    assert all(all(mode.groups) for mode in swing_model(matpower_folder() / "case59.m").modes())


def test_a_swing_between_machines_that_stand_for_areas_is_inter_area(data):
    """In the 68-bus benchmark, machines 14, 15 and 16 each stand for a whole area."""
    pytest.importorskip("andes")
    stem = data / "planning" / "NETS-NYPS 68 Bus System"
    modes = detailed_model(load_case(f"{stem}.raw", dynamics=f"{stem}.dyr")).modes()
    inter_area = [mode for mode in modes if mode.inter_area]
    assert len([mode for mode in inter_area if mode.damping < 0.15]) == 3
    assert min(modes, key=lambda mode: mode.damping) in inter_area
    assert max(mode.damping for mode in inter_area) < 0.7
