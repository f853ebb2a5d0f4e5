"""Lists of contingencies, as PSS/E and spreadsheets write them."""

from dataclasses import replace

import numpy as np
import pytest

from ctrlrobust import CaseFileError, CtrlRobustWarning, ModelError
from ctrlrobust.grid import load_case
from ctrlrobust.grid.readers.contingencies import load_contingencies

CASE = load_case("two_area")
CASE = replace(CASE, bus_names=tuple(f"BUS {bus:.0f}X" for bus in CASE.bus[:, 0]))


def rows(start, end):
    return np.flatnonzero((np.sort(CASE.branch[:, :2]) == [start, end]).all(axis=1)).tolist()


(A, B), (C, _), (D,) = rows(7, 8), rows(8, 9), rows(5, 6)
EXPECTED = [("tie 2", (B,), ()), ("tower", (A, C), ()), ("G3", (), (2,)), ("both", (D,), (1,))]
CON = """\
COM  written by hand, with the planner's comments
/PSS(R)E 35
CONTINGENCY 'tie 2'   / the second circuit
  OPEN BRANCH FROM BUS 8 TO BUS 7 CKT '2 '
END
contingency tower
  trip line from bus 7 to bus 8
  DISCONNECT BRANCH FROM BUS 'BUS 8X   230.00' TO BUS -9 CIRCUIT 1
end

CONTINGENCY "G3"
\tREMOVE MACHINE 1 FROM BUS 3
END
CONTINGENCY both
  REMOVE UNIT '1' FROM BUS 2
  OPEN LINE FROM BUS 5 TO BUS 6
END
END
"""


def read(tmp_path, text, suffix=".con", encoding="utf-8", cases=(CASE,)):
    (path := tmp_path / f"list{suffix}").write_text(text, encoding=encoding)
    return load_contingencies({"contingencies": path}, cases)


def summary(outages):
    return [(each.name, each.branches, each.generators) for each in outages]


@pytest.mark.parametrize("suffix", [".con", ".CON", ".txt"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_con_file(tmp_path, suffix, encoding):
    assert summary(read(tmp_path, CON.replace("\n", "\r\n"), suffix, encoding)[0]) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "name,from_bus,to_bus,circuit,generator_bus,unit\ntie 2,8,7,2\ntower,7,8,1\nG3,,,,3,1\n"
        "tower,8,9,1\nboth,5,6,,2,1\n",
        "N-1 list\n\nContingency;Type;From Bus;To Bus;ID;Remark\ntie 2;Line;8;7;2,0;new\n"
        "tower;Line;7;8;'1 '\ntower;Line;8;9;01\nG3;Generator;3;;1\nboth;gen;2\nboth;line;5;6\n",
        "ID\tFrom\tTo\tCKT\tGenerator\ntie 2\t8\t7\t2\ntower\t7\t8\ntower\t8\t9\nG3\t\t\t\t3\n"
        "both\t5\t6\t\t2\n",
    ],
)
def test_a_table(tmp_path, text):
    assert summary(read(tmp_path, text, ".csv")[0]) == EXPECTED


def test_python_data():
    named = {"tie 2": (8, 7, 2), "tower": [(7, 8), (8, 9, "1")], "G3": [(3, "1")]}
    assert summary(load_contingencies({"x": named}, [CASE])[0]) == EXPECTED[:3]
    columns = {"from_bus": [5, 8], "to_bus": [6, 7]}
    for source in (columns, np.array([[5.0, 6], [7, 8], [6, 5]])):
        (outages,) = load_contingencies({"x": source}, [CASE])
        assert [each.branches for each in outages] == [(D,), (A,), (B,)]
    with pytest.raises(ModelError, match="x must be the path"):
        load_contingencies({"x": [7, 8]}, [CASE])


def test_parallel_circuits_are_different_outages(tmp_path):
    (both,) = read(tmp_path, "from_bus,to_bus\n7,8\n", ".csv")
    assert [each.name for each in both] == ["branch 7-8", "branch 7-8 circuit 2"]
    assert summary(read(tmp_path, "7,8,2\n", ".csv")[0]) == [("branch 7-8 circuit 2", (B,), ())]


def test_all_single_outages_but_those_skipped(tmp_path):
    text = "SKIP\n 7 TO 8 CKT 2\nEND\nSINGLE BRANCH IN SUBSYSTEM 'ALL'\nSINGLE UNIT IN KV 20\nEND\n"
    with pytest.warns(CtrlRobustWarning, match="whole case"):
        (outages,) = read(tmp_path, text)
    assert [row for each in outages for row in each.branches] == [
        k for k in range(len(CASE.branch)) if k != B
    ]
    assert [each.generators for each in outages[-4:]] == [(0,), (1,), (2,), (3,)]


def test_an_element_need_not_be_in_every_case(tmp_path):
    fewer = replace(CASE, branch=np.delete(CASE.branch, B, axis=0))
    whole, other = read(tmp_path, CON, cases=(CASE, fewer))
    assert (whole[0].branches, other[0].branches) == ((B,), ())


def test_identifiers_and_three_windings_come_from_the_raw_file(tmp_path):
    (raw := tmp_path / "grid.raw").write_text(
        "0, 100, 33, 0, 1, 60\n\n\n1,'NORTH',20,3\n2,'SOUTH',230,1\n3,'TERT',11,1\n0\n0\n0\n"
        "1,'G7',10,0,9,-9,1.0\n1,'G1',10,0,9,-9,1.0\n0\n1,2,'B2',0,0.1\n1,2,'A',0,0.1\n0\n"
        "1,2,3,'T1'\n0,0.1,100,0,0.1,100,0,0.1,100\n1\n1\n1\n0\nQ\n"
    )
    commands = (
        "OPEN BRANCH FROM BUS NORTH TO BUS 2 CKT a",
        "REMOVE MACHINE G1 FROM BUS 1",
        "OPEN BRANCH FROM BUS 3 TO BUS 1 TO BUS 2 CKT T1",
        "DISCONNECT THREEWINDING AT BUS 3 TO BUS 1 TO BUS 2",
        "DISCONNECT BUS 3",
    )
    text = "".join(f"CONTINGENCY c\n{command}\nEND\n" for command in commands)
    (outages,) = read(tmp_path, text, cases=[load_case(raw)])
    expected = [((1,), (), ()), ((), (1,), ()), ((2, 3, 4), (), ()), ((4,), (), ()), ((), (), (2,))]
    assert [each[2:] for each in outages] == expected
    assert len({each.name for each in outages}) == 5


@pytest.mark.parametrize(
    ("text", "suffix", "line", "cause"),
    [
        ("CONTINGENCY a\nSET BUS 7 LOAD TO 0 MW\nEND", ".con", 2, "not understood"),
        ("CONTINGENCY a\nREMOVE UNIT 1 FROM BUS 2 DISPATCH\nEND", ".con", 2, "'DISPATCH'"),
        ("CONTINGENCY a\nOPEN LINE FROM BUS 7 TO BUS 8 CKT 3\nEND", ".con", 2, "are 1, 2"),
        ("CONTINGENCY a\nOPEN LINE FROM BUS 7 TO BUS 99\nEND", ".con", 2, "no bus 99"),
        ("CONTINGENCY a\nREMOVE UNIT 1 FROM BUS 7\nEND", ".con", 2, "no generator at bus 7"),
        ("CONTINGENCY a\nOPEN LINE FROM BUS 7 TO BUS 8", ".con", 1, "no END"),
        ("CONTINGENCY a\nDISCONNECT BUS 7\nCONTINGENCY b", ".con", 3, "no END"),
        ("CONTINGENCY a\nEND", ".con", 1, "takes nothing"),
        ("CONTINGENCY 'a\n", ".con", 1, "quotation mark"),
        ("DOUBLE BRANCH IN AREA 1", ".con", 1, "not understood"),
        ("COM nothing\nEND", ".con", None, "no contingency"),
        ("name,from_bus,to_bus\na,7,8\n,8,9", ".csv", 3, "no name"),
        ("from_bus,to_bus\n7,8\n7,", ".csv", 3, "needs from_bus and to_bus"),
        ("from_bus,to_bus,from_bus_2,to_bus_2\n7,8,8,9", ".csv", None, "a row of its own"),
        ("from_bus,to_bus,type\n7,8,load", ".csv", 2, "'load'"),
        ("COM " + "x" * 5_000_000, ".con", None, "limit of 5 MB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_not_understood_is_refused_at_its_line(tmp_path, text, suffix, line, cause):
    with pytest.raises(CaseFileError, match=cause) as caught:
        read(tmp_path, text, suffix)
    assert caught.value.line == line


def test_quoted_digits_are_a_name_if_a_bus_has_it(tmp_path):
    case = replace(CASE, bus_names=("A", "B", "C", "D", "E", "F", "3", *CASE.bus_names[7:]))
    text = "".join(f"CONTINGENCY x\nDISCONNECT BUS {bus}\nEND\n" for bus in ("'3'", "3", "'5'"))
    assert [each.buses for each in read(tmp_path, text, cases=[case])[0]] == [(6,), (2,), (4,)]
