"""What a release could pickle opens, whole, and still works."""

import inspect
import json
import pickle
import subprocess
import sys

import control
import numpy as np
import pytest

import ctrlrobust as cr
from tests.conftest import ROOT
from tests.stored import objects, readings

STORED = {version: readings.pickles(version) for version in ("0.1.0", "0.2.0")}
READINGS = {version: readings.recorded(version) for version in STORED}
EVERY = [(version, name) for version, names in STORED.items() for name in names]
WITHOUT_SYSTEM = [("0.1.0", "h2"), ("0.1.0", "hinf")]  # and that release did not plot them
PROOFS = "radius", "stability", "decay", "h2", "hinf", "feedback", "tuned", "performance"
PROVED = [(version, name) for version, name in EVERY if name.endswith(PROOFS)]


def opened(version, name):
    return pickle.loads(STORED[version][name])


@pytest.fixture(params=STORED)
def stored(request):
    return lambda name: opened(request.param, name)


@pytest.fixture(params=list(STORED)[1:])
def stored_since_tuning(request):
    return lambda name: opened(request.param, name)


@pytest.mark.parametrize(("version", "name"), EVERY)
def test_an_object_reads_as_in_its_release_also_when_stored_again(version, name):
    value = opened(version, name)
    again = pickle.loads(pickle.dumps(value))
    assert " object at 0x" in repr(value) or repr(again) == repr(value)
    for path, expected in READINGS[version][name]:
        for each in (value, again):
            found = readings.numbers(readings.follow(each, path))
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=str(path))


@pytest.mark.parametrize(
    ("version", "name"), [each for each in EVERY if each not in WITHOUT_SYSTEM]
)
def test_an_object_draws_and_exports_itself(version, name):
    value = opened(version, name)
    for key, method in inspect.getmembers(type(value), inspect.isfunction):
        arguments = inspect.signature(method).parameters.values()
        if key.startswith("plot") and sum(each.default is each.empty for each in arguments) == 1:
            assert method(value) is not None
    if hasattr(value, "to_dict"):
        assert json.dumps(value.to_dict(), allow_nan=False)
        assert "<table" in value._repr_html_()


@pytest.mark.parametrize("version", STORED)
def test_they_open_in_a_process_that_has_not_imported_the_package(version):
    release = ROOT / "tests" / "stored" / f"{version}.pickle.gz"
    script = (
        "import gzip, pickle, sys\n"
        "stored = pickle.load(gzip.open(sys.argv[1]))\n"
        "assert pickle.loads(stored['constant radius']).certificate.verify()\n"
        "assert all(pickle.loads(value) is not None for value in stored.values())"
    )
    run = subprocess.run([sys.executable, "-c", script, release], cwd=ROOT, capture_output=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(("version", "name"), PROVED)
def test_a_certificate_still_verifies(version, name):
    assert opened(version, name).certificate.verify(exact=version == "0.1.0")


def test_models_are_the_same(stored):
    fresh = objects.spring()
    np.testing.assert_allclose(stored("uncertain").at([1, -1]).A, fresh.at([1, -1]).A)
    assert stored("uncertain").parameter_values([1, -1]) == {"k": 3, "c": 0.8}
    np.testing.assert_allclose(stored("polytope").nominal.A, fresh.nominal.A)


def test_a_design_draws_its_plants_again_and_closes_them(stored):
    design = stored("design")
    poles = design.closed_loop(design.held_out[0]).poles()
    np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(design.poles[0]))
    assert cr.scenario.validate(design, list(design.held_out)).violations == 0


def test_a_grid_design_draws_the_grids_that_it_was_tested_on(stored):
    design = stored("study design")
    poles = design.closed_loop(design.held_out[0]).poles()
    np.testing.assert_allclose(np.sort_complex(poles), np.sort_complex(design.poles[0]))


def test_a_case_and_its_sampler_give_the_same_models(stored):
    model = cr.grid.swing_model(stored("case"))
    frequencies = [mode.frequency for mode in model.modes()]
    assert frequencies == pytest.approx([mode.frequency for mode in stored("modes")])
    np.testing.assert_allclose(stored("sampler")(1).A, model.sampler(loading=0.1)(1).A, atol=1e-6)


def test_a_stream_goes_on_where_it_stopped(stored):
    fresh, _ = objects.stream()
    expected = fresh.update([1.0, 2.0]).certificate
    assert stored("onda").update([1.0, 2.0]).certificate == pytest.approx(expected)


def test_a_program_solves_again(stored):
    assert stored("program").solve(np.array([0.2, 0.7, 0.4])).x == pytest.approx([0.7])


def test_a_model_is_analysed_as_a_fresh_one_is(stored):
    fresh = cr.stability_radius(objects.spring())
    assert cr.stability_radius(stored("uncertain")).lower == pytest.approx(fresh.lower, rel=1e-3)


def test_a_state_feedback_keeps_its_cost_at_a_corner(stored):
    design = stored("feedback")
    loop = design.closed_loop().at([1, -1])
    weight = np.eye(2) + design.K.T @ design.K
    assert np.trace(control.lyap(loop.A.T, weight)) <= design.cost
    assert loop.poles().real.max() <= -0.2


def test_a_law_keeps_its_peak_and_sets_their_support(stored):
    law = stored("law")
    assert np.abs(law.worst_case().states).max() == pytest.approx(law.cost, rel=1e-6)
    supports = [each.support([3, -4]) for each in stored("sets")]
    assert supports == pytest.approx([7, 4, 5, 7])


def test_a_tuned_controller_meets_its_goals_and_is_validated(stored_since_tuning):
    design, s = stored_since_tuning("tuned"), control.tf("s")
    plant = 1 / (s**2 / 2 + 2 * s + 1)
    assert control.stability_margins(plant * design.controller)[1] >= 40
    loop = design.closed_loop(stored_since_tuning("dynamic model"))
    assert loop.at({"k": 2}).dcgain() == pytest.approx(0, abs=1e-9)
    lag = cr.tf([1], [stored_since_tuning("expression"), 2, 1])
    assert design.validate(lag, samples=20, rng=0).violations == 0
    assert stored_since_tuning("tuned on samples").validate(lag, samples=20, rng=0).unstable == 0


def test_stored_goals_tune_to_the_stored_kind_of_value(stored_since_tuning):
    objective, margins = stored_since_tuning("goals")
    plant = control.tf([1], [1, 2, 1])
    design = cr.tune(plant, cr.tuning.PI(), objective, subject_to=margins)
    assert control.stability_margins(plant * design.controller)[1] >= 40 - 1e-3
    assert design.goals[0].value <= stored_since_tuning("tuned").goals[0].value * 1.5


@pytest.mark.parametrize("name", ["study", "damping study"])
def test_a_study_writes_its_report_and_closes_its_loop(stored_since_tuning, name, tmp_path):
    study = stored_since_tuning(name)
    study.write_report(tmp_path / "report.html")
    link = study.to_dict()["links"][0]
    assert str(link["from_bus"]) in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert study.closed_loop.poles().real.max() < 1e-6


def test_a_placement_gives_the_system_with_its_choice(stored_since_tuning):
    placement = stored_since_tuning("placement")
    assert np.trace(
        control.lyap(placement.system.A, placement.system.B @ placement.system.B.T)
    ) == (pytest.approx(placement.objective))


def test_a_result_pickles_its_fields_and_not_its_caches():
    radius = cr.stability_radius(objects.spring(), time_varying=False)
    before = pickle.dumps(radius)
    radius.plot()
    assert pickle.dumps(radius) == before
    assert b"linalg" not in before
