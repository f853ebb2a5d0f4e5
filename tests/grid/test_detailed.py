"""Detailed models, against values from ANDES's own reader and unreduced equations."""

import json
import pickle

import numpy as np
import pytest

from ctrlrobust import ModelError
from ctrlrobust.grid import LinkModel, detailed_model, load_case, swing_model
from tests.grid.planning import andes_case, andes_file, detailed
from tests.grid.textbook_links import distance, least_damping

# Those whose devices ANDES has right. Its WECC case has a base and a sensor wrong.
GRIDS = ["kundur", "npcc"]


def reference(data, name):
    return json.loads((data / "detailed" / f"{name}.json").read_text())


def swings(pairs):
    """Keep the poles that are simple, so that rounding does not scatter them."""
    poles = np.array(pairs) @ [1, 1j]
    return poles[(poles.imag > 0.1) & (poles.real > -5)]


@pytest.mark.parametrize("name", GRIDS)
def test_the_eigenvalues_are_those_of_the_reference(data, name):
    expected, poles = reference(data, name)["eigenvalues"], detailed(name).system.poles()
    assert len(poles) == len(expected)
    assert distance(swings(expected), poles) < 1e-4
    assert poles.real.max() == pytest.approx(np.array(expected)[:, 0].max(), abs=1e-4)


@pytest.mark.parametrize("name", GRIDS)
def test_the_frequency_response_is_that_of_the_reference(data, name):
    expected = reference(data, name)
    system = detailed(name, tuple(expected["buses"])).system
    responses = np.array(expected["response_re"]) + 1j * np.array(expected["response_im"])
    for hertz, response in zip(expected["frequencies_hz"], responses, strict=True):
        assert abs(system(2j * np.pi * hertz) - response).max() < 1e-4 * abs(response).max()
    np.testing.assert_allclose(system.D, expected["feedthrough"], atol=1e-4 * abs(system.D).max())


@pytest.mark.parametrize("name", GRIDS)
def test_the_closed_loops_are_those_of_the_reference(data, name):
    for loop in reference(data, name)["closed_loop"]:
        pairs = np.array(loop["links"])[:, :: 1 if loop["delayed"] == "to" else -1]
        link = LinkModel(loop["pll"], loop["lag"], loop["delay"])
        closed = link.closed_loop(detailed(name).linear, pairs, loop["gains_mw_per_hz"])
        expected = swings(loop["eigenvalues"])
        assert distance(expected[expected.imag < 15], closed.poles()) < 1e-4


def test_kundur_has_its_weak_inter_area_mode():
    weakest = min(detailed("kundur").modes(), key=lambda mode: mode.damping)
    assert (round(weakest.frequency, 2), round(weakest.damping, 3)) == (0.65, 0.034)
    assert sorted(map(sorted, weakest.groups)) == [[1, 2], [3, 4]]


def test_classical_records_give_the_classical_model():
    raw, dyr = andes_file("kundur/kundur.raw"), andes_file("kundur/kundur_gencls.dyr")
    case = load_case(raw, dynamics=dyr, machines={"D": 2})
    poles = np.linalg.eigvals(detailed_model(case).linear.A)
    assert distance(swing_model(case).system.poles(), poles) < 1e-6


def test_loads_of_constant_active_power_weaken_wecc():
    stiff = detailed_model(andes_case("wecc"), loads=("power", "impedance"))
    assert least_damping(detailed("wecc").system.poles()) == pytest.approx(0.022, abs=5e-4)
    assert least_damping(stiff.system.poles()) == pytest.approx(0.0105, abs=5e-4)


def test_scaled_speed_rows_are_the_model_with_other_inertias():
    model, factors = detailed("kundur"), np.array([0.8, 1.1, 1.3, 0.9])
    heavier = detailed_model(andes_case("kundur", machines={"H": model.machines.H * factors}))
    scaled = np.linalg.eigvals(model.linear.with_inertia(factors).A)
    assert distance(scaled[scaled.imag > 0.1], heavier.system.poles()) < 1e-7


def test_an_outage_is_the_model_of_the_case_without_that_branch():
    model, case = detailed("kundur"), andes_case("kundur")
    row = np.flatnonzero((np.sort(case.branch[:, :2]) == [7, 8]).all(axis=1))[0]
    case.branch[row, 10] = 0
    opened = np.linalg.eigvals(model.linearize(outage=int(row)).A)
    assert distance(opened[opened.imag > 0.1], detailed_model(case).system.poles()) < 1e-5
    assert distance(opened[opened.imag > 0.1], model.system.poles()) > 1e-2


def test_the_sparse_search_finds_the_weak_modes_of_the_dense_one(monkeypatch):
    dense = detailed("npcc").residues((0.1, 1.5))
    monkeypatch.setattr("ctrlrobust.grid.detailed.model._DENSE_ORDER", 0)
    sparse = detailed("npcc").residues((0.1, 1.5))
    weak = dense[dense.damping < 0.1]
    count = len(weak.eigenvalues)
    assert sparse.eigenvalues[:count] == pytest.approx(weak.eigenvalues, rel=1e-7)
    residues = [each.observability * each.controllability for each in (weak, sparse[:count])]
    np.testing.assert_allclose(*residues, atol=1e-5 * abs(residues[0]).max())


def test_an_unknown_exciter_costs_that_unit_alone_and_is_named(tmp_path):
    with open(andes_file("kundur/kundur_full.dyr")) as file:
        (tmp_path / "odd.dyr").write_text(file.read().replace("'EXDC2 '", "'EXODD '", 1))
    model = detailed_model(
        load_case(andes_file("kundur/kundur.raw"), dynamics=tmp_path / "odd.dyr")
    )
    (sentence,) = model.substitutions
    assert all(words in sentence for words in ("EXODD", "bus 1", "MW"))
    assert "3 EXDC2" in model.assumptions[0]


@pytest.mark.parametrize(
    ("raw", "dyr", "machines"),
    [
        ("planning/NETS-NYPS 68 Bus System.raw", "planning/NETS-NYPS 68 Bus System.dyr", 16),
        ("planning/AU14GenModel.RAW", "planning/AU14GenModel.dyr", 14),
        ("psse/N44_BC.raw", "psse/N44_BC.dyr", 18),
    ],
)
def test_files_that_andes_refuses_whole_are_modelled(data, raw, dyr, machines):
    pytest.importorskip("andes")
    model = detailed_model(load_case(data / raw, dynamics=data / dyr))
    assert len(set(model.machines.bus)) == machines
    assert model.order > 6 * machines
    assert all("MW" in sentence for sentence in model.substitutions if "replaced" in sentence)
    assert any(mode.inter_area for mode in model.modes(band=(0.1, 1.1)))


def test_no_limit_is_said_to_move_that_is_not_exceeded():
    assert not any("limit" in sentence for sentence in detailed("wecc").assumptions)


def test_a_model_pickles():
    model = detailed("kundur")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).system.A, model.system.A)


def test_a_case_without_dynamics_is_refused():
    with pytest.raises(ModelError, match="no dynamic models"):
        detailed_model("case9")
