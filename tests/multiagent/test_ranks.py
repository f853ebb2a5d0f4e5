"""The same algorithms on MPI ranks, started on this machine."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ctrlrobust.errors import MissingExtraError
from tests.multiagent import on_ranks


@pytest.fixture
def launch(tmp_path):
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        pytest.skip("mpiexec is not installed")

    def run(ranks, scene):
        command = [mpiexec, "-n", str(ranks), sys.executable, on_ranks.__file__, scene, tmp_path]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                errors = process.communicate(timeout=120)[1]
            finally:
                process.terminate()  # unlike a kill, this lets mpiexec end its ranks
        return process.returncode, errors

    return run


def test_ranks_get_the_same_iterates_and_talk_only_to_neighbours(launch, tmp_path):
    code, errors = launch(3, "compare")
    assert code == 0, errors
    saved = [pickle.loads((tmp_path / f"{rank}.pickle").read_bytes()) for rank in range(3)]
    assert [partners for _, partners in saved] == [{1}, {0, 2}, {1}]
    for n, network in enumerate([on_ranks.NETWORK, on_ranks.ONE_WAY]):
        for name, expected in on_ranks.solve(network).items():
            parts = [results[n][name] for results, _ in saved]
            for found in [np.concatenate(parts)] if name.startswith("own") else parts:
                rounding = 0 if "exact" in name else 1e-12
                np.testing.assert_allclose(found, expected, rtol=0, atol=rounding, err_msg=name)


@pytest.mark.parametrize(
    ("scene", "message"), [("fail", "the sensor is offline"), ("fall_silent", "did not answer")]
)
def test_trouble_on_one_rank_ends_the_run(launch, scene, message):
    code, errors = launch(2, scene)
    assert code != 0
    assert message in errors


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    with pytest.raises(MissingExtraError, match=r"ctrlrobust\[mpi\]"), on_ranks.NETWORK.on_ranks():
        pass
