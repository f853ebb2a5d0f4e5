"""Studies for the damping criterion, whose controllers are closed around separate models."""

import json
import pickle
import pickletools
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

from ctrlrobust import CtrlRobustWarning, ModelError
from ctrlrobust.cli import main
from ctrlrobust.grid import detailed_model, hvdc_placement, load_case, swing_model
from ctrlrobust.grid.links.plants import uncertain_inertia
from tests.grid.hvdc.studies import QUICK, at_worst_delay, hvdc_study, words
from tests.grid.planning import andes_case, andes_file, detailed
from tests.grid.textbook_links import distance, least_damping, recorded_poles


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
    assert not study.damping.met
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


@pytest.fixture(scope="module")
def new_england_for_damping():
    """The links that suit the nominal grid miss 5% where buses 31 and 32 are heavy."""
    return hvdc_study("new_england", 3, min_damping=0.05, margins=False, rng=0)


def test_new_england_meets_the_criterion_on_fresh_grids(new_england_for_damping):
    study, rng, dampings = new_england_for_damping, np.random.default_rng(1), []
    record, nominal = study.to_dict(), study.model.machines
    for _ in range(100):
        H, D = [nominal.H, nominal.D] * rng.uniform(0.7, 1.3, (2, 10))
        model = swing_model(load_case("new_england", machines={"H": H, "D": D}))
        poles = recorded_poles(record, model.linear.system(), rng.uniform(0, 0.1, 3))
        assert poles.real.max() < 0
        dampings.append(least_damping(poles))
    assert study.damping.met
    assert study.for_samples
    assert np.mean(np.array(dampings) < 0.05) <= 0.05


def test_the_risk_that_was_asked_for_is_used(new_england_for_damping):
    study = new_england_for_damping
    guarantee, verdict = study.design.guarantee, study.damping
    assert binom.cdf(guarantee.discarded, guarantee.samples, 0.05) <= 1e-6
    assert guarantee.discarded > 0.02 * guarantee.samples
    dampings = np.sort([least_damping(poles) for poles in study.design.poles])
    assert verdict.guaranteed == min(dampings[guarantee.discarded], verdict.closed_loop)
    assert verdict.missed_samples == np.sum(dampings < 0.05)
    assert f"Of {guarantee.samples} tested grids" in words(study)


def test_the_verdict_the_table_and_the_figure_agree(new_england_for_damping):
    study = new_england_for_damping
    text, ax = str(study), study.plot_modes()
    drawn = {line.get_label(): line.get_xydata() for line in ax.lines}["nominal, with links"]
    table = text.split("Damping after")[1].split("Controllers")[0]
    row = r"^ +(\S+) +\S+ +(\d\.\d\d) +([\d.]+)%"
    rows = re.findall(row, table, re.MULTILINE)
    assert f"{100 * study.damping.closed_loop:.1f}" in [damping for *_, damping in rows]
    of_modes = [(hertz, damping) for before, hertz, damping in rows if before != "-"]
    assert len(of_modes) >= 3
    assert set(of_modes) <= {(f"{hertz:.2f}", f"{damping:.1f}") for hertz, damping in drawn}
    assert "cost is" not in text
    assert study.ranking[0][0] == tuple((link.from_bus, link.to_bus) for link in study.links)


def test_a_stored_study_names_none_of_the_classes_that_made_it(kundur):
    stored = pickle.dumps(kundur)
    strings = {
        argument for _, argument, _ in pickletools.genops(stored) if isinstance(argument, str)
    }
    assert not strings & {"ConditionSampler", "PlantSampler", "LinkPlants", "Compensator", "Outage"}
    design = pickle.loads(stored).design
    for k in range(4):
        assert np.isclose(
            least_damping(design.closed_loop(design.held_out[k]).poles()),
            least_damping(design.poles[k]),
        )


def test_a_miss_names_its_mode_its_grids_and_a_remedy():
    """The swing inside each area lies just above the band, and enters it if both are heavy."""
    design = hvdc_study("two_area", 1, min_damping=0.05, inertia=0, **QUICK)
    top = 0.97 * min(shift.frequency for shift in design.modes if shift.frequency > 1)
    options = QUICK | {"epsilon": 0.1}
    study = hvdc_study("two_area", design=design, inertia=0.3, band_hz=(0.1, top), **options)
    assert study.damping.met_nominally
    assert not study.damping.met
    cause, *_, remedy = study.damping.explanation
    poles = study.design.poles.ravel()
    poles = poles[(poles.imag > 0.2 * np.pi) & (poles.imag < 2 * np.pi * top)]
    blamed = poles[np.argmax(poles.real / abs(poles))].imag / (2 * np.pi)
    assert f"mode at {blamed:.2f} Hz" in cause
    assert re.search(r"the inertia at bus(es)? [\d, and]+ is \d+% high", cause)
    assert "one more link" in remedy
    assert cause in words(study).split("Weakest modes")[0]


def test_a_weak_mode_outside_the_band_stands_beside_the_verdict():
    study = hvdc_study("two_area", 1, min_damping=0.05, inertia=0.02, **QUICK)
    weakest = min(study.modes, key=lambda shift: shift.least_damping)
    assert study.damping.met
    assert weakest.least_frequency > 1.1
    named = f"{weakest.least_damping:.1%} at {weakest.least_frequency:.2f} Hz"
    assert named in words(study).split("Weakest modes")[0]


def test_a_grid_that_needs_no_link_says_so_first():
    """What the nominal grid only just meets, many of the sampled ones miss."""
    least = min(mode.damping for mode in swing_model("two_area").modes(band_hz=(0.1, 0.8)))
    study = partial(hvdc_study, "two_area", 1, band_hz=(0.1, 0.8), **QUICK)
    ample, scant = study(min_damping=0.5 * least), study(min_damping=0.99 * least)
    assert ample.damping.met_without_links
    assert "is met without links" in words(ample)[:140]
    assert scant.damping.met
    assert not scant.damping.met_without_links


def test_a_plant_that_is_off_in_one_case_is_no_terminal():
    light = load_case("case39")
    light.bus[:, 2:4] *= 0.9
    light.gen[:, 1] *= 0.9
    ((start, _),) = [(link.from_bus, link.to_bus) for link in hvdc_placement("case39", 1).links]
    light.bus[light.rows(start), 1] = 4
    study = hvdc_study(["case39", light], 1, **QUICK)
    assert start not in (study.links[0].from_bus, study.links[0].to_bus)
    assert [each.name for each in study.damping.conditions] == ["case39 (1)", "case39 (2)"]
    with pytest.raises(ModelError, match=rf"case39 \(2\) has no supply at bus {start}"):
        hvdc_placement(["case39", light], 1, candidates=[(start, 39)])


def test_a_free_common_speed_is_no_instability(tmp_path):
    records = Path(andes_file("kundur/kundur_full.dyr")).read_text().split("/")
    exciters = "".join(f"\n{bus} 'SEXS' 1 0.2 8 60 0.05 -5 5 /" for bus in range(1, 5))
    (dyr := tmp_path / "plain.dyr").write_text(
        "".join(f"{r}/" for r in records if "GENROU" in r) + exciters
    )
    study = hvdc_study(load_case(andes_file("kundur/kundur.raw"), dynamics=dyr), 1, **QUICK)
    assert study.damping.unstable_poles == (0,)
    system = uncertain_inertia(study.model, study.closed_loop)
    deltas, rows = np.array([0.3, -0.2, 0.1, -0.4]), np.ones((study.closed_loop.nstates, 1))
    rows[study.model.speeds, 0] += deltas
    expected = np.linalg.eigvals(study.closed_loop.A / rows)
    assert system.nominal.nstates == len(expected) - 1
    assert distance(expected[abs(expected) > 1e-5], system.at(deltas).poles()) < 1e-5


def test_operating_points_take_the_frequency_of_the_first():
    cases = [load_case("case9", frequency=hertz) for hertz in (50, 60)]
    with pytest.warns(CtrlRobustWarning, match="take the 50 Hz"):
        study = hvdc_study(cases, 1, **QUICK)
    first, second = study.damping.conditions
    assert first.closed_loop == second.closed_loop
    assert "case9 (2) 60 Hz" in words(study).split("Weakest modes")[0]


def test_modes_that_enter_the_band_only_in_samples_steer_the_design():
    study = hvdc_study("case9", 1, goal="damping", **QUICK)
    assert study.damping.open_loop == 1
    assert study.for_samples
    assert study.ranking[0][1] == max(merit for _, merit in study.ranking)
