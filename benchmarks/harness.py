"""Timing and reporting shared by the benchmarks.

A benchmark module has a function ``run()`` that yields one `Row` for each target. Run some or all
with ``python -m benchmarks [module ...]``.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("CTRLROBUST_DATA", ROOT.parent / "shared" / "data"))
"""The folder of public data. Yield no row that needs it where it is absent."""


@dataclass(frozen=True)
class Row:
    """One target. It is met only if the figure is on the right side and the answers agree."""

    task: str
    measured: str
    target: str
    met: bool
    answers: str
    peer: str = ""


def timed[T](work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """Return the least CPU time of some runs, in seconds, and the last result.

    Everything runs on one thread, so this is the wall time on an otherwise idle machine.
    """
    best = float("inf")
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        best = min(best, time.process_time() - start)
    return best, result


def peak_memory(code: str) -> float:
    """Run Python code in a fresh process and return its peak resident memory in bytes (Linux)."""
    probe = "print(next(l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l))"
    run = subprocess.run(
        [sys.executable, "-c", f"{code}\n{probe}"],
        capture_output=True, text=True, check=True, cwd=ROOT,
    )  # fmt: skip
    return 1024 * float(run.stdout.split()[-1])


def seconds(duration: float) -> str:
    """Write a duration to three digits."""
    return f"{1000 * duration:.3g} ms" if duration < 0.9995 else f"{duration:.3g} s"


def times(ratio: float) -> str:
    """Write a ratio to at least three digits."""
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def _beside(ours: float, peer: str, theirs: float) -> str:
    """Write the peer's time, and how it compares, by a ratio of at least one."""
    ratio = f"{times(theirs / ours)} slower" if theirs >= ours else f"{times(ours / theirs)} faster"
    return f"{peer}: {seconds(theirs)} ({ratio})"


def speedup(
    task: str, ours: float, peer: str, theirs: float, at_least: float, agree: bool, answers: str
) -> Row:
    """A target of being ``at_least`` times faster than a peer."""
    met = agree and theirs / ours >= at_least
    return Row(task, seconds(ours), f"≥ {at_least:g}×", met, answers, _beside(ours, peer, theirs))


def solver_alone(row: Row, ours: float, solver: str, theirs: float) -> Row:
    """Add the solver's own time to a comparison with a modelling layer, which spends much more."""
    return replace(row, peer=f"{row.peer}; {_beside(ours, f'{solver} alone', theirs)}")


def within(
    task: str, ours: float, unit: str, theirs: float, at_most: float, agree: bool, answers: str
) -> Row:
    """A target of taking ``at_most`` times as long as some unit of work."""
    met = agree and ours / theirs <= at_most
    return Row(task, seconds(ours), f"≤ {at_most:g}×", met, answers, _beside(ours, unit, theirs))


def memory(task: str, size: float, at_most: float) -> Row:
    """A target on peak memory, in bytes."""
    return Row(task, f"{size / 1e9:.2f} GB at peak", f"≤ {at_most / 1e9:g} GB", size <= at_most, "")
