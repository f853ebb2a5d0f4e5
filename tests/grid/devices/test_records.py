"""What becomes of the records of a .dyr file: none is lost, and each loss has its reason."""

import numpy as np
import pytest

from ctrlrobust import CaseFileError
from ctrlrobust.grid import detailed_model, load_case
from tests.grid.devices.bench import bench_case
from tests.grid.devices.samples import (
    CONTROL,
    CONVERTER,
    EXCITED,
    MACHINE,
    PLANT,
    REECA,
    SIMPLE,
    STAB1,
    STEAM,
    plain,
)
from tests.grid.raw_files import GENROU, SECTIONS, load_raw, raw_text

SEXS = "2 'SEXS' G1 0.1 10\n 100 0.05 -5 5 /\n"
REST = "1 'GENCLS' 1 4 1 /\n"


def modelled(*records, text="", megawatts=400, **options):
    pytest.importorskip("andes")
    return detailed_model(bench_case([records, EXCITED], text=text, megawatts=megawatts), **options)


def response(*records, **options):
    return modelled(*records, terminals=[1], **options).system(2j)


@pytest.mark.parametrize(
    "between",
    [
        "# exciters\n",
        "// exciters\n",
        "! it's 1/2 done\n",
        "Exciters of 2024\n",
        "2024 summer peak\n",
        "The operator's data, rev. 3/4\n",
        "# 2 'SEXS' G1 1 1\n 1 1 -1 1 /\n",
        "/ 2 'SEXS' G1 1 1 1 1 -1 1 /\n",
    ],
)
def test_text_between_records_loses_none(tmp_path, between):
    clean = load_raw(tmp_path, GENROU + SEXS + REST).dynamics
    assert load_raw(tmp_path, between + GENROU + between + SEXS + between + REST).dynamics == clean


def test_comments_within_a_record_and_bare_names_are_read(tmp_path):
    clean = load_raw(tmp_path, GENROU + SEXS + REST).dynamics
    for written in SEXS.replace("\n", " # TA/TB, TB\n# K\n", 1), SEXS.replace("'", ""):
        assert load_raw(tmp_path, GENROU + written + REST).dynamics == clean


def test_what_is_passed_over_is_listed(tmp_path):
    notes = " ".join(load_raw(tmp_path, "Title\n" + GENROU + REST[:-1] + SEXS).notes)
    assert "no part of a record: lines 1 and 5" in notes
    assert "behind another's slash" in notes


@pytest.mark.parametrize("gap", ["\n", " "])
@pytest.mark.parametrize("first", [SEXS, "2 'USRMDL' G1 'OWN' 4 0 0 1 0 0 1.5 /\n"])
def test_a_missing_slash_is_an_error_at_its_record(tmp_path, first, gap):
    governor = "2 'TGOV1' G1 0.05 0.5 1 0 2 7 0 /\n"
    with pytest.raises(CaseFileError, match=r"line 3.*slash"):
        load_raw(tmp_path, GENROU + first.replace("/\n", gap) + governor + REST)


@pytest.mark.parametrize(
    "values", ["0,1 10 100 0,5 -5 5", "0.1 10 100 0,05 -5 5", "0,1; 10; 100; 0,5; -5; 5"]
)
def test_decimal_commas_are_named(tmp_path, values):
    with pytest.raises(CaseFileError, match="decimal comma"):
        load_raw(tmp_path, f"{GENROU}2 'SEXS' G1 {values} /\n{REST}")


@pytest.mark.parametrize("values", ["1,10,100,0,-5,5", "1, 10, 100, 0, -5, 5", "1,10 100. 0 -5 5"])
def test_commas_between_fields_are_not_taken_for_decimal_ones(tmp_path, values):
    case = load_raw(tmp_path, f"{GENROU}2 'SEXS' G1 {values} /\n{REST}")
    assert case.dynamics[1].values == (1, 10, 100, 0, -5, 5)


@pytest.mark.parametrize("above", ["\n", "Summer peak\n", "2024 peak\n\n# by the planners\n"])
def test_lines_above_a_raw_file_are_passed_over(tmp_path, above):
    (tmp_path / "b.raw").write_text(above + raw_text().replace("\n0\n", "\n0\n# next\n", 2))
    case, clean = load_case(tmp_path / "b.raw"), load_raw(tmp_path)
    np.testing.assert_array_equal(case.bus, clean.bus)
    assert case.frequency == 50
    assert any("Passed over" in note for note in case.notes)


def test_decimal_commas_in_a_raw_file_are_named(tmp_path):
    (tmp_path / "b.raw").write_text(raw_text().replace(".", ","))
    with pytest.raises(CaseFileError, match="decimal comma"):
        load_case(tmp_path / "b.raw")


@pytest.mark.parametrize(
    ("records", "text", "words"),
    [
        (
            [MACHINE, plain("SEXS", SIMPLE + " K=0.")],
            "",
            "its K is 0, but must be positive: 1 unit",
        ),
        ([MACHINE, plain("SEXS", SIMPLE + " TE=-1.")], "", "a time constant of -1 s"),
        ([MACHINE, ("SEXS", [1, 2])], "", "it has 2 values, and needs 6"),
        ([MACHINE, plain("SEXS", SIMPLE + " more=1.")], "", "SEXS has more than its 6 values"),
        ([MACHINE, plain("STAB1", STAB1)], "", "no model of its exciter: 1 unit with 400 MW"),
        ([*EXCITED, EXCITED[1]], "", "has a model of its exciter already"),
        (
            EXCITED,
            "7 'SEXS' 1 1 1 1 1 -1 1 /",
            "no generator has its bus and ID: 1 record, at bus 7",
        ),
        (EXCITED, "1 'LDSHBL' 1 59 0.1 0.2 /", "models of loads: 1 record, at bus 1."),
        (EXCITED, "2 'IEELBL' 1 1 0 0 /", "needs 14: 1 record for 200 MW of load"),
    ],
)
def test_a_change_is_given_its_reason_and_size(records, text, words):
    (sentence,) = modelled(*records, text=text).substitutions
    assert words in sentence


def test_a_compensator_that_is_left_out_is_sized_by_its_rating():
    first = modelled(("CSVGN5", [1]), megawatts=0).substitutions[0]
    assert first.endswith("supported models: 1 unit rated 500 MVA, at bus 1.")


def test_a_limit_below_the_operating_point_moves_and_leaves_the_control_free():
    capped = MACHINE, plain("SEXS", SIMPLE + " EMAX=1.")
    assert any("exceeds a limit of SEXS" in each for each in modelled(*capped).assumptions)
    assert response(*capped) == pytest.approx(response(*EXCITED), rel=1e-12)


def test_empty_current_tables_set_no_limit():
    empty = ("REECA1", [*plain("", REECA)[1][:-16], *[0] * 16])
    assert not any("exceeds" in each for each in modelled(CONVERTER, empty).assumptions)
    assert response(CONVERTER, empty) == pytest.approx(response(CONVERTER, CONTROL), rel=1e-12)


def test_a_plant_control_is_stable_whichever_way_its_branch_is_named():
    for ends in " FROM=own TO=next", " FROM=next TO=own":
        model = modelled(CONVERTER, CONTROL, plain("REPCA1", PLANT + ends))
        assert np.linalg.eigvals(model.linear.A).real.max() < 0


def ieel(scope, number, active, reactive, name="*"):
    return f"{number} 'IEEL{scope}' {name} 1 0 0 1 0 0 0 0 {active} 0 0 {reactive} 0 0 /\n"


@pytest.mark.parametrize(
    ("text", "chosen", "expected"),
    [
        (ieel("AL", 0, 1, 2), "file", ("current", "impedance")),
        (ieel("AL", 0, 1, 2), "power", "power"),
        (ieel("AL", 0, 1, 1), ("file", "power"), ("current", "power")),
        (ieel("AR", 1, 0, 1) + ieel("AL", 0, 2, 2), "file", ("power", "current")),
        (ieel("ZN", 1, 0, 0) + ieel("BL", 2, 1, 1, "'1 '"), "file", "current"),
        (ieel("AR", 2, 0, 0), "file", "impedance"),
    ],
)
def test_a_load_follows_the_narrowest_record_unless_told_otherwise(text, chosen, expected):
    found = response(*EXCITED, text=text, loads=chosen)
    assert found == pytest.approx(response(*EXCITED, loads=expected), rel=1e-9)


def test_load_records_hold_under_another_loading():
    stated, current = (
        modelled(*EXCITED, text=ieel("AL", 0, 1, 1)),
        modelled(*EXCITED, loads="current"),
    )
    np.testing.assert_allclose(stated.linearize(0.8).A, current.linearize(0.8).A, atol=1e-7)


def test_a_load_of_constant_current_in_the_raw_file_stays_so(tmp_path):
    pytest.importorskip("andes")
    case = load_raw(tmp_path, GENROU + SEXS + REST, load="3,'1',1,1,1,0,0,100,25,0,0,1")
    stated, current = (detailed_model(case, loads=kind).system(2j) for kind in ("file", "current"))
    np.testing.assert_allclose(stated, current, rtol=1e-7)


def test_a_cross_compound_turbine_drives_its_second_machine():
    """The two machines are in different islands, so that only the shaft connects them."""
    turbine = "1 'IEEEG1' 1 11 '1' 20 0 0 0.1 1 -1 2 0 0 0.6 0.4 0 0 0 0 0 0 0 0 0 /"
    coupled, apart = (modelled(*EXCITED, text=text).system(2j) for text in (turbine, ""))
    assert abs(apart[2, 0]) < 1e-12
    assert abs(coupled[2, 0]) > 1e-4


@pytest.mark.parametrize(
    "written",
    [
        "2 ‘TGOV1’ G1 0.05 0.5 /",
        "2;'TGOV1';G1;1;2 /",
        "'C 230' 'TGOV1' G1 1 2 /",
        "-2 'TGOV1' G1 1 2 /",
    ],
)
def test_a_miswritten_record_is_not_taken_for_a_title(tmp_path, written):
    with pytest.raises(CaseFileError, match=r"line 3.*positive bus number"):
        load_raw(tmp_path, f"{GENROU}{written}\n{REST}")


def test_decimal_commas_in_one_line_of_a_raw_file_are_named(tmp_path):
    with pytest.raises(CaseFileError, match="0,000 has a decimal comma"):
        load_raw(tmp_path, load="3,'1',1,1,1,  150,500,  40,200,  0,000,  0,000")


@pytest.mark.parametrize(
    "held",
    [plain("TGOV1", STEAM + " VMAX=.8 VMIN=.8 Dt=0."), plain("STAB1", STAB1 + " HLIM=0.")],
)
def test_equal_limits_hold_a_control_still(held):
    (sentence,) = modelled(*EXCITED, held).substitutions
    assert "held still" in sentence
    assert response(*EXCITED, held) == pytest.approx(response(*EXCITED), rel=1e-10)


def test_a_step_up_transformer_in_the_record_acts_as_one_in_the_network(tmp_path):
    """The second case has the machine on a bus of its own, in the state that it has there."""
    pytest.importorskip("andes")
    slack = "1,'1 ',60,0,99,-99,1.0,0,250,0,0.22"
    unit = "{},'G1',{},0,999,-999,{},0,120,0.002,0.21,{}\n" + slack
    within = detailed_model(
        load_raw(
            tmp_path, GENROU + SEXS + REST, generator=unit.format(2, 40, 1.01, "0.004,0.12,1.05")
        )
    )
    assert not within.substitutions
    Z, inner = 0.004 + 0.12j, 1.01 / 1.05
    current = np.conj(within._wiring.state.output[0]) * 500 / 120 / inner
    V = inner + Z * current
    apart = load_raw(
        tmp_path,
        "5" + GENROU[1:] + "5" + SEXS[1:] + REST,
        bus=SECTIONS["bus"].replace("230 2 1", "230 1 1") + "\n5,'',20,2,1,1,1,1,0",
        generator=unit.format(5, 120 * (V * np.conj(current)).real, abs(V), "0,0,1"),
        transformer=SECTIONS["transformer"]
        + "\n2,5,0,'1',1,2,1,0,0,2,'',1\n0.004,0.12,120\n1.05,0,0\n1,0",
    )
    expected = detailed_model(apart, terminals=[1, 2]).system(5j)
    np.testing.assert_allclose(within.system(5j), expected, rtol=1e-5)


@pytest.mark.parametrize("dense_order", [1500, 0])
def test_an_unstable_inverter_is_not_blamed_on_a_machine(monkeypatch, dense_order):
    monkeypatch.setattr("ctrlrobust.grid.detailed.model._DENSE_ORDER", dense_order)
    model = modelled(CONVERTER, CONTROL, plain("REPCA1", PLANT + " Ki=-3. Fflag=0"))
    assert "REPCA1 at bus 1" in model.instability()
    assert modelled(CONVERTER, CONTROL, plain("REPCA1", PLANT)).instability() is None


def test_load_records_hold_for_a_case_whose_loads_were_edited():
    pytest.importorskip("andes")
    case = bench_case([EXCITED], text=ieel("AL", 0, 1, 1))
    case.bus[:, 2:4] *= 0.5
    stated, current = (detailed_model(case, loads=kind).system(2j) for kind in ("file", "current"))
    np.testing.assert_allclose(stated, current, rtol=1e-9)
