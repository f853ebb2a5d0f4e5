"""Workers get shared data once, and none outlives its study."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor
from functools import partial

import numpy as np
import pytest

from ctrlrobust import ModelError
from ctrlrobust.runtime.parallel import map_chunks, run_together, worker_pool
from tests.conftest import ROOT


class Metered(Executor):
    """Counts the bytes that go to another executor."""

    def __init__(self, executor):
        self.executor, self.sent = executor, 0

    def submit(self, function, argument):
        self.sent += len(pickle.dumps(argument))
        return self.executor.submit(function, argument)


def row_sum(table, factor, row):
    time.sleep(0.002)
    return factor * table[row].sum()


def slow_row_sum(marker, main, table, row):
    if row == 20 and os.getpid() != main and not marker.exists():
        marker.touch()
        os._exit(1)
    return row_sum(table, 1, row)


@pytest.fixture
def table():
    return np.random.default_rng(0).random((100, 5000))


def test_large_arrays_go_to_each_worker_about_once_over_several_calls(table):
    with worker_pool(2) as pool:
        metered = Metered(pool)
        for factor in (1, 2, 3):
            found = list(map_chunks(partial(row_sum, table, factor), range(100), metered))
            np.testing.assert_allclose(found, factor * table.sum(axis=1))
    # The executor chooses the worker, so a copy may reach one that has it already.
    assert metered.sent < 10 * table.nbytes


def test_a_cluster_that_loses_a_worker_supplies_its_successor(table, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    work = partial(slow_row_sum, tmp_path / "lost", os.getpid(), table)
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        worker_pool(scheduler=cluster.scheduler_address) as executor,
    ):
        np.testing.assert_allclose(list(map_chunks(work, range(100), executor)), table.sum(axis=1))
    assert (tmp_path / "lost").exists()


def test_a_closure_runs_on_workers_and_a_lock_is_refused():
    lock, offset = threading.Lock(), 3
    with worker_pool(2) as pool:
        assert list(map_chunks(lambda k: k + offset, range(3), pool)) == [3, 4, 5]
        with pytest.raises(ModelError, match="cannot send the work"):
            list(map_chunks(lambda k: lock.locked(), range(3), pool))


def test_groups_of_tasks_return_their_own_results():
    groups = [[partial(pow, 2, 3), partial(pow, 3, 2)], [], [partial(abs, -1)]]
    with worker_pool(jobs=2) as pool:
        assert run_together(groups, pool) == run_together(groups, None) == [[8, 9], [], [1]]


def test_one_job_needs_no_pool_and_bad_options_are_named():
    with worker_pool(1) as pool:
        assert pool is None
    for options, cause in [({"jobs": 0}, "at least 1"), ({"jobs": 2, "scheduler": "x"}, "both")]:
        with pytest.raises(ModelError, match=cause), worker_pool(**options):
            pass


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_ctrl_c_ends_the_workers_at_once():
    script = """
import os, time
from ctrlrobust.runtime.parallel import map_chunks, worker_pool
def work(_):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(600)
try:
    with worker_pool(2) as pool:
        list(map_chunks(work, range(10), pool))
except KeyboardInterrupt:
    raise SystemExit(130)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", script],
        cwd=ROOT,
        start_new_session=True,
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
        **pipes,
    ) as run:
        workers = [int(run.stdout.readline()) for _ in range(2)]
        os.killpg(run.pid, signal.SIGINT)  # as a terminal does
        _, errors = run.communicate(timeout=120)
    assert (run.returncode, errors) == (130, b"")
    for worker in workers:
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)


@pytest.mark.parametrize("method", sorted({*multiprocessing.get_all_start_methods()} - {"fork"}))
def test_a_script_without_a_main_guard_is_told_about_it(method, tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import concurrent.futures, multiprocessing\n"
        "from ctrlrobust.runtime.parallel import map_chunks\n"
        f"context = multiprocessing.get_context({method!r})\n"
        "with concurrent.futures.ProcessPoolExecutor(1, context) as executor:\n"
        "    print(list(map_chunks(abs, [1, 2], executor)))\n"
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert run.returncode
    assert 'if __name__ == "__main__":' in run.stderr.strip().splitlines()[-1]
