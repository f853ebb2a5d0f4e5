"""Work through scenarios in chunks, here or on an executor, with the same result either way."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import suppress
from functools import partial
from itertools import islice
from pickle import PicklingError
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from ctrlrobust.errors import CtrlRobustError, InconclusiveError, ModelError
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.runtime.pools import worker_pool
from ctrlrobust.runtime.shipping import Missing, Shipment, Task, run_task

__all__ = ["as_executor", "map_chunks", "run_together", "seeded_spans", "spans", "worker_pool"]


# Enough to keep a hundred workers busy, and few enough that queued chunks take little memory.
_IN_FLIGHT = 128
_POLL_SECONDS = 0.5  # on Windows, Ctrl-C does not interrupt a wait that has no timeout


def as_executor(executor: Executor | None) -> Executor | None:
    """Return ``executor`` if it is None or takes work through ``submit``."""
    if executor is None or (
        callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
    ):
        return executor
    raise ModelError(
        f"executor must be a concurrent.futures.Executor or None, not {executor!r}. "
        "Pass, say, ProcessPoolExecutor() or a Dask client's get_executor()."
    )


def spans(count: int, size: int) -> list[range]:
    """Split ``range(count)`` into consecutive ranges of at most ``size``."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def seeded_spans(
    count: int, size: int, rng: np.random.Generator
) -> list[tuple[range, np.random.SeedSequence]]:
    """Pair each of `spans` with a seed of its own, and advance ``rng`` by a fixed amount.

    A chunk's draws then depend on neither where nor how often it runs. ``size`` is part of the
    random stream, so it must not depend on the executor.
    """
    parts = spans(count, size)
    seeds = np.random.SeedSequence(rng.integers(2**63, size=4).tolist()).spawn(len(parts))
    return list(zip(parts, seeds, strict=True))


def map_chunks[Chunk, Result](
    function: Callable[[Chunk], Result], chunks: Iterable[Chunk], executor: Executor | None
) -> Iterator[Result]:
    """Yield ``function(chunk)`` in order, with a bounded number of chunks under way.

    Large arrays inside ``function`` go to each worker once, also over several calls, so bind shared
    data into it and keep the chunks small. What it raises is raised here. Leaving early cancels
    the chunks that are waiting.
    """
    if executor is None:
        yield from map(function, chunks)
        return
    dispatcher = _Dispatcher(function, executor)
    try:
        for chunk in chunks:
            dispatcher.add(chunk)
            if dispatcher.unclaimed == _IN_FLIGHT:
                yield dispatcher.next_result()
        while dispatcher.unclaimed:
            yield dispatcher.next_result()
    except CtrlRobustError:
        raise
    except Exception as error:
        _explain(error, isinstance(executor, ProcessPoolExecutor) and not dispatcher.has_answered)
        raise
    finally:
        dispatcher.cancel()


def run_together(
    groups: Sequence[Sequence[Callable[[], Any]]], executor: Executor | None
) -> list[list[Any]]:
    """Return the results of each group of tasks, each run on one BLAS thread.

    They start in the order given, so short ones at the end fill the wait for a long one.
    """
    tasks = [task for group in groups for task in group]
    results = iter(list(map_chunks(partial(_run, tasks), range(len(tasks)), executor)))
    return [list(islice(results, len(group))) for group in groups]


def _run(tasks: Sequence[Callable[[], Any]], index: int) -> Any:
    with blas_threads():
        return tasks[index]()


class _Dispatcher:
    """Submits numbered chunks, supplies the workers that lack the function, and restores order."""

    def __init__(self, function: Callable[[Any], Any], executor: Executor) -> None:
        self._function = function
        self._executor = executor
        self._shipment = None if isinstance(executor, ThreadPoolExecutor) else Shipment(function)
        self._added = self._claimed = 0
        self.has_answered = False  # whether any worker has run a task to its end
        self._tasks: dict[int, Task] = {}
        self._futures: dict[int, Future[Any]] = {}
        self._finished: SimpleQueue[int] = SimpleQueue()
        self._ready: set[int] = set()
        self._supplying: dict[int, tuple[str, int]] = {}  # the worker that a task's pieces are for
        self._held: list[int] = []  # tasks that wait until those pieces have arrived

    @property
    def unclaimed(self) -> int:
        """How many chunks have been added whose results have not been taken."""
        return self._added - self._claimed

    def add(self, chunk: Any) -> None:
        """Start on a chunk."""
        number = self._added
        self._added += 1
        if self._shipment is None:
            self._submit(number, self._function, chunk)
        else:
            self._tasks[number] = self._shipment.task(chunk)
            self._submit(number, run_task, self._tasks[number])

    def next_result(self) -> Any:
        """Wait for the earliest chunk. Errors come in order too, whichever chunk fails first."""
        number = self._claimed
        while number not in self._ready:
            with suppress(Empty):
                self._receive(self._finished.get(timeout=_POLL_SECONDS))
        self._claimed += 1
        self._ready.remove(number)
        self._tasks.pop(number, None)
        return self._futures.pop(number).result()

    def cancel(self) -> None:
        """Withdraw whatever has not started."""
        for future in self._futures.values():
            future.cancel()

    def _submit(self, number: int, function: Callable[[Any], Any], argument: Any) -> None:
        self._futures[number] = self._executor.submit(function, argument)
        self._futures[number].add_done_callback(lambda _: self._finished.put(number))

    def _resend(self, number: int, digests: tuple[bytes, ...] = ()) -> None:
        assert self._shipment is not None
        self._tasks[number] = self._shipment.again(self._tasks[number])
        self._submit(number, run_task, self._shipment.again(self._tasks[number], digests))

    def _receive(self, number: int) -> None:
        future = self._futures[number]
        answer = None if future.cancelled() or future.exception() else future.result()
        self.has_answered |= answer is not None
        was_supplying = self._supplying.pop(number, None) is not None
        if not isinstance(answer, Missing):
            self._ready.add(number)
        elif was_supplying:  # it reached another worker, which lacks other pieces
            self._supplying[number] = answer.worker
            self._resend(number, self._tasks[number].digests)
        elif answer.worker in self._supplying.values():
            self._held.append(number)
        else:
            self._supplying[number] = answer.worker
            self._resend(number, answer.digests)
        if was_supplying and number in self._ready:
            while self._held:
                self._resend(self._held.pop(0))


def _explain(error: Exception, is_starting: bool) -> None:
    """Raise a clearer error if this one is the executor's own.

    ``is_starting`` says that it is a pool of processes, of which none has answered yet.
    """
    # A fork server that dies of the script's second run leaves only a closed connection.
    is_closed = is_starting and isinstance(error, ConnectionError | EOFError)
    is_lost = isinstance(error, BrokenExecutor | CancelledError)
    if is_closed or is_lost or type(error).__name__ == "KilledWorker":
        advice = (
            "Each new process imports the script, so a script must keep its work under the main "
            'guard, if __name__ == "__main__":. If it does, repeat'
            if is_starting
            else "Repeat"
        )
        raise InconclusiveError(
            f"The executor lost a chunk of scenarios and did not run it again ({error!r}). "
            f"{advice} the call on a new executor: the same rng gives the same result."
        ) from error
    if isinstance(error, PicklingError) or "pickle" in str(error):
        raise ModelError(
            f"The executor's workers cannot send their results back ({error}). Return arrays."
        ) from error
