"""Contingencies and stored designs, checked on cases that are edited by hand."""

import json
from dataclasses import replace

import numpy as np
import pytest

from ctrlrobust import CaseFileError, ModelError
from ctrlrobust.cli import main
from ctrlrobust.grid import detailed_model, hvdc_placement, load_case, swing_model
from tests.grid.hvdc.studies import QUICK, at_worst_delay, hvdc_study, words
from tests.grid.planning import andes_case, andes_file

LINKS = [(38, 30), (33, 32), (39, 35)]
DESIGN = {
    "links": [
        {"from_bus": start, "to_bus": end, "gain": gain, "washout": 5, "stages": [[0.25, 0.08]]}
        for (start, end), gain in zip(LINKS, (210, 260, 330), strict=True)
    ]
}
CERTAIN = QUICK | {"inertia": 0.02, "damping": 0.02}
LISTED = {
    "one line": [(21, 22)],
    "two lines": [(3, 4), (17, 16)],
    "unit": [(37, "1")],
    "step-up": [(2, 30)],
    "collapse": [(1, 2), (8, 9), (3, 4), (14, 15)],
}


def edited(case, branches=(), generators=(), buses=()):
    case = load_case(case)
    for ends in branches:
        case.branch[(np.sort(case.branch[:, :2]) == sorted(ends)).all(axis=1), 10] = 0
    case.gen[np.isin(case.gen[:, 0], generators), 7] = 0
    case.bus[np.isin(case.bus[:, 0], buses), 1] = 4
    return case


@pytest.fixture(scope="module")
def judged():
    return hvdc_study("new_england", design=DESIGN, contingencies=LISTED, **CERTAIN)


@pytest.mark.parametrize(
    ("name", "edits", "links"),
    [
        ("one line", {"branches": [(21, 22)]}, slice(3)),
        ("two lines", {"branches": [(3, 4), (16, 17)]}, slice(3)),
        ("unit", {"generators": [37]}, slice(3)),
        ("step-up", {"buses": [30]}, slice(1, 3)),
    ],
)
def test_each_row_is_that_of_the_edited_case(judged, name, edits, links):
    record = json.loads(json.dumps(judged.to_dict(), allow_nan=False))
    row = next(row for row in record["contingencies"] if row["name"] == name)
    record["links"] = record["links"][links]
    model = swing_model(edited("new_england", **edits), terminals=np.ravel(LINKS[links]))
    expected = at_worst_delay(record, model.linear.system())
    assert row["damping"] == pytest.approx(expected, abs=2e-3)
    assert row["status"] == ("met" if expected >= 0.05 else "not met")
    assert 0.1 < row["frequency"] < 1.1
    assert ("link is out of service" in row["note"]) == (name == "step-up")


def test_the_rows_stand_worst_first_in_the_text_too(judged):
    rows = judged.damping.contingencies
    solved = [row.damping for row in rows if row.status in ("met", "not met")]
    assert solved == sorted(solved)
    table = str(judged).split("Contingencies")[1]
    assert sorted(LISTED, key=table.index) == [row.name for row in rows]


def test_an_outage_without_an_operating_point_blocks_the_verdict():
    weak = load_case("two_area")
    weak.branch[(np.sort(weak.branch[:, :2]) == [7, 8]).all(axis=1), 3] *= [1, 30]
    study = hvdc_study(weak, 1, min_damping=0.02, contingencies=[(7, 8, 1)], **CERTAIN)
    (row,) = study.to_dict()["contingencies"]
    assert (row["status"], row["damping"], row["frequency"]) == ("no operating point", None, None)
    assert study.damping.met_nominally
    assert not study.damping.met


@pytest.mark.parametrize("loading", [0, 0.01])
def test_a_rare_outage_is_judged_whatever_else_is_uncertain(loading):
    """The samples never hold it, and the intact grid has 5.8%."""
    options = CERTAIN | {"min_damping": 0.055, "outages": 1e-6, "loading": loading}
    study = hvdc_study("new_england", design=DESIGN, outage_list=[(21, 22), (2, 30)], **options)
    assert study.damping.guaranteed > 0.055
    assert study.damping.met_nominally
    assert not study.damping.met
    assert "branch 2-30 open" in study.damping.explanation[0]


def test_the_links_are_designed_for_the_contingencies():
    """The contingency cuts off a terminal of the link that suits the intact grid."""
    case = load_case("two_area")
    case.bus[:, 2:4] *= 0.5
    case.gen[:, 1] *= 0.5
    nominal = hvdc_study(case, 1, min_damping=0.05, **CERTAIN)
    terminal = nominal.links[0].from_bus
    listed = {"step-up": case.branch[(case.branch[:, :2] == terminal).any(axis=1), :2]}
    assert not hvdc_study(case, design=nominal, contingencies=listed, **QUICK).damping.met
    study = hvdc_study(case, 1, min_damping=0.05, contingencies=listed, **CERTAIN)
    assert study.damping.met
    assert terminal not in (study.links[0].from_bus, study.links[0].to_bus)


def test_a_generator_trips_on_the_detailed_model():
    case = andes_case("kundur")
    case.bus[:, 2:4] *= 0.6
    case.gen[:, 1] *= 0.6
    design = {"links": [{"from_bus": 7, "to_bus": 9, "gain": 300, "washout": 5}]}
    study = hvdc_study(case, design=design, contingencies={"G2": [(2, "1")]}, **QUICK)
    system = detailed_model(edited(case, generators=[2]), terminals=[7, 9]).system
    expected = at_worst_delay(study.to_dict(), system)
    assert study.damping.contingencies[0].damping == pytest.approx(expected, abs=1e-3)


def test_a_stored_design_keeps_its_links_and_its_settings(tmp_path, capsys):
    flags = "--min-damping 8% --delay 0.02 0.06 --pll 0.03 --rating 120 --inertia-spread 0.05"
    quick = ["--epsilon", "0.3", "--beta", "1e-3", "--no-margins", "--jobs", "1", "--json"]
    assert main(["hvdc", "two_area", *flags.split(), *quick]) == 0
    (path := tmp_path / "study.json").write_text(capsys.readouterr().out, encoding="utf-16")
    first = json.loads(path.read_text(encoding="utf-16"))
    assert main(["hvdc", "two_area", "--design", str(path), *quick]) == 0
    again = json.loads(capsys.readouterr().out)
    for key in ("links", "link_model", "uncertainty", "modes"):
        assert again[key] == first[key]
    assert again["damping"]["required"] == 0.08
    assert [each["role"] for each in again["provenance"]["inputs"]] == ["case", "design"]

    weaker = load_case("two_area")
    weaker.branch[:, 3] *= 1.05
    study = hvdc_study(replace(weaker, name="later"), design=path, delay=(0, 0.1), **QUICK)
    expected = at_worst_delay(study.to_dict(), swing_model(weaker).linear.system())
    assert study.damping.closed_loop == pytest.approx(expected, abs=1e-4)
    assert study.links[0].gain == first["links"][0]["gain"]


def test_a_design_that_is_always_unstable_gets_a_verdict():
    design = {"format_version": 1, "links": [{"from_bus": 1, "to_bus": 3, "gain": -500}]}
    study = hvdc_study("two_area", design=design, **QUICK)
    assert not study.damping.met
    assert study.damping.unstable_samples == study.design.guarantee.samples
    assert "Nothing is guaranteed" in words(study)
    assert "It states no PLL" in words(study)
    json.dumps(study.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"gain": None}, "A placement alone"),
        ({"gain": "high"}, "must be a number"),
        ({"stages": [[0.1, 0]]}, "must be positive"),
        ({"controller": {"num": [1], "den": [1]}}, "is not the one"),
        ({"to_bus": 38}, "two buses"),
    ],
)
def test_a_damaged_design_is_refused_with_its_cause(change, cause, tmp_path):
    (path := tmp_path / "study.json").write_text(
        json.dumps({"links": [DESIGN["links"][0] | change]})
    )
    with pytest.raises(CaseFileError, match=cause):
        hvdc_study("new_england", design=path)


def test_a_design_leaves_no_choice_of_links():
    with pytest.raises(ModelError, match="fixes its 3 links, so links has no effect"):
        hvdc_study("new_england", 2, design=DESIGN)


def test_each_case_has_its_own_dynamics(tmp_path, capsys):
    raw, dyr = andes_file("kundur/kundur.raw"), andes_file("kundur/kundur_full.dyr")
    with open(dyr) as file:
        (other := tmp_path / "other.dyr").write_text(file.read() + "\n1 'NOSUCH' 1 0.5 /\n")
    assert main(["place", raw, raw, "--dynamics", dyr, str(other), "--jobs", "1", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    (unknown,) = [each for each in record["substitutions"] if "NOSUCH" in each["change"]]
    assert unknown["cases"] == ["kundur (2)"]
    assert len({each["change"] for each in record["substitutions"]}) == len(record["caveats"])
    assert record["links"][0]["from_kv"] == 20
    assert main(["place", raw, "--dynamics", dyr, dyr]) == 1
    assert "2 files for 1 case" in capsys.readouterr().err
    assert hvdc_placement(andes_case("kundur"), 1, loads=("current", "impedance")).model.loads == (
        "current",
        "impedance",
    )


def test_validation_counts_the_misses_of_fresh_grids():
    """The nominal damping is about the median of the samples'."""
    options = QUICK | {"design": {"links": [{"from_bus": 1, "to_bus": 3, "gain": 40}]}, "delay": 0}
    options |= {"band_hz": (0.1, 0.8)}
    median = hvdc_study("two_area", **options).damping.closed_loop
    study = hvdc_study("two_area", min_damping=median, **options)
    estimate = study.validate(samples=200, beta=1e-3, rng=0)
    tested = study.damping.missed_samples / study.design.guarantee.samples
    assert 0.25 < estimate.lower < tested < estimate.upper < 0.75


def test_a_trip_that_the_slack_cannot_make_up_is_not_dispatched_anew():
    case = andes_case("kundur", machines={"D": 2})
    by_hand = swing_model(edited(case, generators=[2]))
    assert "generation is scaled" in " ".join(by_hand.assumptions)
    design = {"links": [{"from_bus": 1, "to_bus": 3, "gain": 50}]}
    options = QUICK | {"model": "classical", "loading": 0.02, "min_damping": 0.001}
    study = hvdc_study(case, design=design, contingencies=[(2, "1")], **options)
    assert study.damping.contingencies[0].status == "no operating point"
    assert len(study.damping.failed_conditions) == 3
    assert not study.damping.met


def test_links_that_cause_an_instability_are_blamed_for_it():
    design = {"links": [{"from_bus": 1, "to_bus": 3, "gain": 20_000, "stages": [[0.5, 0.02]]}]}
    study = hvdc_study("two_area", design=design, contingencies=[(7, 8, 1)], **QUICK)
    (row,) = study.damping.contingencies
    explanation = " ".join(study.damping.explanation)
    assert row.status == "unstable"
    assert "the links cause the instability. What may help: lower gains" in explanation
