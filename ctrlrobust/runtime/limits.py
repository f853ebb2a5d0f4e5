"""Limits on time, memory and threads."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from numbers import Real

from threadpoolctl import ThreadpoolController

from ctrlrobust.errors import ModelError

# Below this matrix order, waking BLAS threads costs more than they save.
_THREADED_ORDER = 600
_ASSUMED_MEMORY = 8e9


class Deadline:
    """The moment at which a ``time_limit`` in seconds runs out; never, for None."""

    def __init__(self, time_limit: float | None = None) -> None:
        if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
            raise ModelError(f"time_limit must be a number of seconds or None, not {time_limit!r}.")
        self._end = math.inf if time_limit is None else time.monotonic() + time_limit

    @property
    def remaining(self) -> float:
        """Seconds left: zero once expired, infinite without a limit."""
        return max(self._end - time.monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        """Whether the time is up."""
        return self.remaining == 0


def physical_memory() -> float:
    """Return the machine's memory in bytes, or a modest guess where the system does not say."""
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return _ASSUMED_MEMORY


def require_memory(size: float, work: str, advice: str) -> None:
    """Refuse ``work`` that needs ``size`` bytes if that is over half the machine's memory."""
    allowed = physical_memory() / 2
    if size > allowed:
        raise ModelError(
            f"{work} would need about {size / 1e9:,.1f} GB of memory, and at most "
            f"{allowed / 1e9:,.1f} GB can be spared on this machine. {advice}"
        )


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)

    return ThreadpoolController()


@contextmanager
def blas_threads(order: int = 0) -> Iterator[None]:
    """Use one BLAS thread within the block, unless matrices of this order gain from more."""
    if order >= _THREADED_ORDER:
        yield
        return
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
