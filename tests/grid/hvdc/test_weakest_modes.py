"""Studies for the damping criterion, whose controllers are closed around separate models."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from ctrlrobust import ModelError
from ctrlrobust.cli import main
from ctrlrobust.grid import detailed_model, hvdc_placement, hvdc_study, load_case, swing_model
from tests.grid.planning import andes_case, andes_file, detailed
from tests.grid.textbook_links import least_damping, recorded_poles

QUICK = {"epsilon": 0.3, "beta": 1e-3, "margins": False, "rng": 0}


def at_worst_delay(record, system):
    poles = [recorded_poles(record, system, delay) for delay in np.linspace(0, 0.1, 5)]
    assert max(each.real.max() for each in poles) < 0
    return min(map(least_damping, poles))


@pytest.fixture(scope="module")
def kundur():
    return hvdc_study(andes_case("kundur"), 1, outage_list=[(7, 8)], **QUICK)


def test_the_recorded_controllers_have_the_recorded_damping(kundur):
    record = json.loads(json.dumps(kundur.to_dict(), allow_nan=False))
    damping, system = record["damping"], detailed("kundur").system
    assert (record["model"], damping["band"], damping["met"]) == ("detailed", [0.1, 1.1], True)
    assert record["link_model"] == {"pll": 0.05, "converter_lag": 0.03, "delay": [0, 0.1]}
    assert len(record["links"][0]["controller"]["den"]) == 4
    assert damping["open_loop"] == pytest.approx(least_damping(system.poles()), abs=1e-6)
    assert damping["closed_loop"] == pytest.approx(at_worst_delay(record, system), abs=1e-4)
    assert 0.05 < damping["guaranteed"] <= damping["closed_loop"]


def test_each_listed_outage_is_judged(kundur):
    case = andes_case("kundur")
    case.branch[np.flatnonzero((np.sort(case.branch[:, :2]) == [7, 8]).all(axis=1))[0], 10] = 0
    intact, opened, *_ = kundur.damping.conditions
    assert (intact.name, opened.name) == ("kundur", "kundur with branch 7-8 open")
    expected = at_worst_delay(kundur.to_dict(), detailed_model(case).system)
    assert opened.closed_loop == pytest.approx(expected, abs=3e-3)


def test_the_summary_opens_with_the_verdict_and_pickles(kundur):
    text = str(pickle.loads(pickle.dumps(kundur)))
    assert text == str(kundur)
    assert text.index("is met") < text.index("Weakest modes") < text.index("Controllers")
    assert kundur.uncertainty["inertia"] == 0.1


def test_without_andes_the_summary_opens_with_what_was_dropped(monkeypatch):
    case = andes_case("kundur", machines={"D": 2})
    monkeypatch.setattr("ctrlrobust.grid.hvdc.modelling.andes_installed", lambda: False)
    text = " ".join(str(hvdc_study(case, 1, **QUICK)).split())
    assert text.index("EXDC2") < text.index("ctrlrobust[andes]") < text.index("the criterion")


def test_wecc_gets_other_links_than_the_trace_would_choose():
    placement = hvdc_placement(andes_case("wecc"), 3)
    assert placement.weak_modes[0].damping == pytest.approx(0.022, abs=5e-4)
    assert placement.expected_damping > 0.05
    ends = {bus for link in placement.links for bus in (link.from_bus, link.to_bus)}
    assert ends != {bus for link in placement.trace_links for bus in link}


def test_a_classical_model_meets_the_criterion_on_request():
    study = hvdc_study("two_area", 1, min_damping=0.08, **QUICK)
    assert study.damping.open_loop < 0.08 < study.damping.closed_loop
    expected = at_worst_delay(study.to_dict(), study.model.linear.system())
    assert study.damping.closed_loop == pytest.approx(expected, abs=1e-4)


def test_every_operating_point_is_judged():
    light = load_case("two_area")
    light.gen[:, 1] *= 0.6
    light.bus[:, 2:4] *= 0.6
    light = replace(light, name="light")
    study = hvdc_study(["two_area", light], 1, min_damping=0.05, **QUICK)
    assert [each.name for each in study.damping.conditions] == ["two_area", "light"]
    expected = at_worst_delay(study.to_dict(), swing_model(light).linear.system())
    assert study.damping.conditions[1].closed_loop == pytest.approx(expected, abs=3e-3)


def test_a_condition_without_an_operating_point_is_reported():
    study = hvdc_study("two_area", 1, outage_list=[(7, 8)], loading=0.45, **QUICK)
    assert study.damping.failed_conditions
    assert "could not be initialised" in " ".join(str(study).split())


def test_an_existing_line_is_tuned_within_what_it_can_spare(data):
    case = load_case(data / "matpower" / "case_RTS_GMLC.m")
    (link,) = hvdc_study(case, existing=True, **QUICK).links
    assert {link.from_bus, link.to_bus} == {113, 316}
    assert 0 < link.rating <= 100
    with pytest.raises(ModelError, match="DC line"):
        hvdc_study("case9", existing=True)


def test_terminals_keep_to_a_voltage_level():
    (link,) = hvdc_placement("two_area", 1, min_kv=200, min_damping=0.05).links
    assert min(link.from_bus, link.to_bus) >= 5  # the machines' own buses are at 20 kV


def test_the_command_reads_the_files_and_takes_the_detailed_model(capsys):
    files = andes_file("kundur/kundur.raw"), "--dynamics", andes_file("kundur/kundur_full.dyr")
    flags = "--min-damping 10% --band 0.2 1 --delay 0.02 0.05 --pll 0 --jobs 1 --json"
    assert main(["place", *files, *flags.split()]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["model"], record["placement"]["goal"]) == ("detailed", "damping")
    assert record["placement"]["expected_damping"] > 0.1


def test_a_simulation_needs_the_detailed_model():
    with pytest.raises(ModelError, match="detailed"):
        hvdc_study("case9", 1, simulate=True)
