"""The sampled constraints, built a chunk at a time so that they never all lie in memory."""

from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ctrlrobust.conic.checked.cones import Cone, entries, margins
from ctrlrobust.errors import CtrlRobustError, InconclusiveError, ModelError
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.runtime.parallel import map_chunks, spans
from ctrlrobust.scenario.programs.constraints import scenario_cones

_CHUNK_BYTES = 4e6  # fits a processor's cache, and dwarfs the overhead of a call
_LARGEST_CHUNK = 16384  # so that a million small scenarios still make tasks for many workers


def as_samples(samples: Any) -> np.ndarray:
    """Return an array with a scenario along its first axis, without copying one."""
    if callable(samples):
        raise ModelError("samples must be an array, not a function. Draw them with draw_samples.")
    try:
        array = np.asarray(samples)
    except ValueError as error:
        raise ModelError(f"samples must all have the same shape: {error}") from error
    if array.ndim == 0 or len(array) == 0:
        raise ModelError(
            "samples must be an array with at least one scenario along its first axis, but it is "
            f"a {type(samples).__name__} of shape {array.shape}."
        )
    return array


def build(
    constraints: Callable[..., Any], dimension: int, numbers: range | Indices, samples: np.ndarray
) -> list[Cone]:
    """Return the checked constraints of ``samples``, which are the scenarios ``numbers``."""
    try:
        stated = constraints(samples.copy())
    except CtrlRobustError, MemoryError:
        raise
    except Exception as error:
        if len(samples) > 1:  # halve the chunk until one scenario is to blame
            half = len(samples) // 2
            for part in (slice(half), slice(half, None)):
                build(constraints, dimension, numbers[part], samples[part])
        culprit = f"scenario {numbers[0]}" if len(samples) == 1 else f"{len(samples)} scenarios"
        raise ModelError(
            f"constraints raised {error!r} on {culprit}. It is given an array of several "
            f"scenarios, here of shape {samples.shape}."
        ) from error
    return scenario_cones(stated, numbers, dimension)


def _inspect_chunk[Found](
    constraints: Callable[..., Any],
    dimension: int,
    function: Callable[[list[Cone]], Found],
    chunk: tuple[range, np.ndarray],
) -> Found:
    return function(build(constraints, dimension, *chunk))


def _score(score: Callable[..., Vector], scale: Vector, span: Matrix, cones: list[Cone]) -> Vector:
    """Return ``score(cones, *span)``, having reduced the constraints to those points first."""
    return score([cone.normalized(scale, span) for cone in cones], *np.eye(len(span)))


@dataclass(frozen=True, eq=False)
class SampledConstraints:
    """The constraints of ``samples`` on ``x / scale``; each scenario's take ``bytes_each``."""

    constraints: Callable[..., Any]
    samples: np.ndarray
    scale: Vector
    bytes_each: int
    executor: Executor | None
    deadline: Deadline
    bar: Any

    def __len__(self) -> int:
        return len(self.samples)

    def cones(self, numbers: Indices) -> list[Cone]:
        """Return the constraints of a few scenarios."""
        cones = build(self.constraints, len(self.scale), numbers, self.samples[numbers])
        return [cone.normalized(self.scale) for cone in cones]

    def margins(self, x: Vector, stop: int | None = None) -> Iterator[Vector]:
        """Yield the scenarios' margins at ``x``, a chunk at a time, up to scenario ``stop``."""
        return self._scores(margins, x[None], len(self) if stop is None else stop)

    def entries(self, start: Vector, end: Vector, tolerance: float) -> Iterator[Vector]:
        """Yield how far each scenario needs ``start`` to move towards ``end``, from 0 to 1."""
        return self._scores(
            partial(entries, tolerance=tolerance), np.array([start, end]), len(self)
        )

    def inspect[Found](
        self, function: Callable[[list[Cone]], Found], stop: int | None = None
    ) -> Iterator[tuple[range, Found]]:
        """Yield each chunk's scenario numbers, and ``function`` of its unscaled constraints."""
        length = int(np.clip(_CHUNK_BYTES // self.bytes_each, 1, _LARGEST_CHUNK))
        parts = spans(len(self) if stop is None else stop, length)
        chunks = ((part, self.samples[part.start : part.stop]) for part in parts)
        work = partial(_inspect_chunk, self.constraints, len(self.scale), function)
        for part, found in zip(parts, map_chunks(work, chunks, self.executor), strict=True):
            self.tick(len(part))
            yield part, found

    def _scores(self, score: Callable[..., Vector], span: Matrix, stop: int) -> Iterator[Vector]:
        for _, values in self.inspect(partial(_score, score, self.scale, span), stop):
            yield values

    def tick(self, checked: int) -> None:
        """Report progress, and stop if the time is up."""
        self.bar.update(checked)
        if self.deadline.expired:
            raise InconclusiveError(
                "time_limit ran out before every scenario had been checked against the optimum, "
                "and no guarantee holds until then. Allow more time."
            )


def lowest(
    chunks: Iterable[Vector], count: int, without: Collection[int] = ()
) -> tuple[Indices, Vector]:
    """Return the places and values of the ``count`` lowest in a stream, in ascending order."""
    numbers = np.zeros(0, int)
    values = np.zeros(0)
    start = 0
    for chunk in chunks:
        fresh = np.flatnonzero(chunk < (values[-1] if len(values) == count else np.inf))
        fresh = fresh[~np.isin(start + fresh, list(without))]
        numbers, values = np.append(numbers, start + fresh), np.append(values, chunk[fresh])
        best = np.argsort(values, kind="stable")[:count]
        numbers = numbers[best]
        values = values[best]
        start = start + len(chunk)
    return numbers, values
