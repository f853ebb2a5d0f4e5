"""Limits on time, memory and threads."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from numbers import Real
from typing import Any

from threadpoolctl import ThreadpoolController

from ctrlrobust.errors import ModelError

# Below this matrix order, waking BLAS threads costs more than they save.
_THREADED_ORDER = 600
_ASSUMED_MEMORY = 8e9  # a modest laptop's


class OutOfTime(Exception):
    """Leaves a search whose deadline has passed. Its caller catches it, so no user sees it."""


def as_time_limit(time_limit: float | None) -> float:
    """Return a ``time_limit`` in seconds; infinity for None."""
    if time_limit is None:
        return math.inf
    if not (isinstance(time_limit, Real) and time_limit >= 0):
        raise ModelError(f"time_limit must be a number of seconds or None, not {time_limit!r}.")
    return float(time_limit)


class Deadline:
    """The moment at which a ``time_limit`` in seconds runs out; never, for None.

    A search that can stop between steps asks whether it has `expired`. One that must leave from
    deep inside calls `check`. ``on_step`` is called by `tick`, to advance a progress bar.
    """

    def __init__(
        self, time_limit: float | None = None, on_step: Callable[[], object] | None = None
    ) -> None:
        self._end = time.monotonic() + as_time_limit(time_limit)
        self._on_step = on_step

    @property
    def remaining(self) -> float:
        """Seconds left: zero once expired, infinite without a limit."""
        return max(self._end - time.monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        """Whether the time is up."""
        return self.remaining == 0

    def check(self) -> None:
        """Raise `OutOfTime` if the time is up."""
        if self.expired:
            raise OutOfTime

    def share(self, fraction: float, reserve: float = 0.0) -> "Deadline":
        """Return the deadline of a step that may use a fraction of what is left after a reserve."""
        return Deadline(fraction * max(self.remaining - reserve, 0.0), self._on_step)

    def tick(self) -> None:
        """Count one step of a search whose length is not known."""
        if self._on_step is not None:
            self._on_step()


def physical_memory() -> float:
    """Return the machine's memory in bytes, or a modest guess where the system does not say."""
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except AttributeError, OSError, ValueError:
        return _ASSUMED_MEMORY


def fits_in_memory(size: float) -> bool:
    """Tell whether ``size`` bytes are at most half the machine's memory."""
    return size <= physical_memory() / 2


def require_memory(size: float, work: str, advice: str) -> None:
    """Refuse ``work`` that needs ``size`` bytes unless that fits in memory."""
    if not fits_in_memory(size):
        allowed = physical_memory() / 2
        raise ModelError(
            f"{work} would need about {size / 1e9:,.1f} GB of memory, and at most "
            f"{allowed / 1e9:,.1f} GB can be spared on this machine. {advice}"
        )


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)

    return ThreadpoolController()


class _OneBlasThread:
    """Counts the calls that want one thread. The limit is global, and their threads may overlap."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = 0
        self._limiter: Any = None

    def acquire(self) -> None:
        with self._lock:
            if not self._calls:
                self._limiter = _thread_pools().limit(limits=1, user_api="blas")
            self._calls += 1

    def release(self) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._limiter.restore_original_limits()


_ONE_THREAD = _OneBlasThread()


def limit_blas_for_good() -> None:
    """Use one BLAS thread for the rest of this process, which must be the library's own."""
    _ONE_THREAD.acquire()


@contextmanager
def blas_threads(order: int = 0) -> Iterator[None]:
    """Use one BLAS thread within the block, unless matrices of this order gain from more."""
    if order >= _THREADED_ORDER:
        yield
        return
    _ONE_THREAD.acquire()
    try:
        yield
    finally:
        _ONE_THREAD.release()
