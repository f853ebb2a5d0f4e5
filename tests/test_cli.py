import hashlib
import json
import os
import signal
import subprocess
import sys

import pytest

import ctrlrobust as cr
from ctrlrobust.cli import main

COMMAND = [sys.executable, "-m", "ctrlrobust"]


def findings(record):
    return {key: value for key, value in record.items() if key != "provenance"}


def test_the_command_runs_anywhere_and_in_any_encoding(tmp_path):
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    arguments = [*COMMAND, "hvdc", "case9", "--time-limit", "inf", "--report", "study.html"]
    run = subprocess.run(arguments, capture_output=True, text=True, cwd=tmp_path, env=environment)
    assert (run.returncode, run.stderr) == (0, "")
    for words in ("Gain (MW/Hz)", "Damping after", "With confidence", "stable within", "H = 5 s"):
        assert words in " ".join(run.stdout.split())
    assert os.listdir(tmp_path) == ["study.html"]


def test_json_holds_the_study(capsys):
    command = "hvdc case14 --links 2 --seed 7 --epsilon 0.3 --time-limit inf --json"
    assert main([*command.split(), "--jobs", "1"]) == 0
    record = json.loads(capsys.readouterr().out)
    study = cr.grid.hvdc_study("case14", 2, rng=7, epsilon=0.3, time_limit=None)
    assert record == study.to_dict() | {
        "provenance": study.provenance | {"command": f"ctrlrobust {command}"}
    }
    assert (study.provenance["version"], study.provenance["seed"]) == (cr.__version__, 7)
    assert record["format_version"] == 1
    assert record["links"][0].keys() >= {"from_bus", "to_bus", "score", "gain"}
    assert record["cost"] == {"open_loop": study.open_loop_cost, "closed_loop": study.design.cost}
    assert record["guarantee"].keys() >= {"epsilon", "beta", "samples"}
    assert record["radius"]["lower"] == study.radius.lower


def test_the_result_does_not_depend_on_the_workers(capsys):
    distributed = pytest.importorskip("distributed")

    def record(*flags):
        command = "hvdc two_area --min-damping 5% --epsilon 0.3 --beta 0.01 --time-limit inf --json"
        assert main([*command.split(), "--no-margins", "--outages", "0.1", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        on_cluster = record("--scheduler", cluster.scheduler_address)
    assert record("--jobs", "1") == record("--jobs", "2") == on_cluster


def test_place_passes_on_every_option(tmp_path, capsys):
    machines, places = tmp_path / "machines.csv", tmp_path / "places.csv"
    machines.write_text("bus,H\n39,50\n")
    places.write_text("bus,x,y\n" + "".join(f"{bus},{bus},0\n" for bus in range(1, 40)))
    flags = "--links 2 --frequency 50 --network lossless --terminal-limit 2 --min-rating 600"
    flags += " --min-length 2 --max-length 7 --band 0.2 0.9 --json"
    files = ["--machines", str(machines), "--coordinates", str(places)]
    assert main(["place", "case39", *flags.split(), *files]) == 0
    case = cr.grid.load_case("case39", machines=machines, coordinates=places, frequency=50)
    expected = cr.grid.hvdc_placement(
        case, 2, network="lossless", terminal_limit=2, min_rating=600, min_length=2, max_length=7,
        band_hz=(0.2, 0.9),
    )  # fmt: skip
    record = json.loads(capsys.readouterr().out)
    assert findings(record) == findings(expected.to_dict())
    digest = hashlib.sha256(machines.read_bytes()).hexdigest()
    assert {"role": "machines", "path": str(machines), "sha256": digest} in record["provenance"][
        "inputs"
    ]


def test_values_for_all_machines_yield_to_the_file(tmp_path, capsys):
    (machines := tmp_path / "machines.csv").write_text("bus,H\n3,2\n")
    flags = ["--H", "4", "--D", "1", "--xd", "1.1", "--machines", str(machines), "--json"]
    assert main(["place", "case9", *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    case = cr.grid.load_case("case9", machines={"H": [4, 4, 2], "D": 1, "xd'": 1.1})
    assert findings(record) == findings(cr.grid.hvdc_placement(case, 1).to_dict())
    assert "From the given data: H = 2 to 4 s, D = 1 pu, xd' = 1.1 pu." in record["assumptions"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("hvdc case38", "case39"),
        ("hvdc missing.m", "missing.m"),
        ("hvdc case9 --links 2", "raise --terminal-limit"),
        ("hvdc case9 --links 0", "at least 1"),
        ("hvdc case9 --epsilon 2", "epsilon must be"),
        ("hvdc case9 --inertia nan", "--inertia must be"),
        ("place case9 --H -1", "--H is -1"),
        ("place case9 --D 0", "as in --D 2"),
        ("hvdc case9 --seed -1", "--seed must be"),
        ("hvdc case9 --time-limit -1", "--time-limit must be"),
        ("place case9 --max-length 100", "Pass --coordinates"),
        ("place case9 --band 2 1", "--band must be"),
        ("place --dynamics a.dyr missing.raw", "missing.raw"),
        ("place --loads current power case9", "need the detailed model"),
        ("hvdc --contingencies missing.con case9", "missing.con"),
    ],
)
def test_bad_input_ends_in_one_line_with_the_cause(arguments, cause, capsys):
    assert main(arguments.split()) == 1
    out, err = capsys.readouterr()
    assert not out
    assert err.startswith("ctrlrobust: error: ")
    assert err.count("\n") == 1
    assert cause in err


@pytest.mark.parametrize(
    ("report", "cause"),
    [("absent/a.html", "does not exist"), (".", "is a folder"), ("machines.csv", "overwrite")],
)
def test_a_bad_report_path_is_refused_before_the_case_is_read(
    report, cause, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "machines.csv").write_text("bus,H\n1,4\n")
    assert main(["hvdc", "no_such_case", "--machines", "machines.csv", "--report", report]) == 1
    assert cause in capsys.readouterr().err
    assert os.listdir() == ["machines.csv"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_with_workers_running_exits_cleanly_and_leaves_none(tmp_path):
    arguments = [*COMMAND, "hvdc", "case118", "--jobs", "2", "--progress", "--report", "study.html"]
    with subprocess.Popen(
        arguments,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.stderr.read(1) not in (b"\r", b""):
            pass
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        said = process.stderr.read().decode()  # this ends only when every worker has gone
    assert process.returncode == 130
    assert said.endswith("ctrlrobust: interrupted.\n")
    assert "Traceback" not in said
    assert not os.listdir(tmp_path)
