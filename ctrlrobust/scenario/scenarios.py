"""The sampled constraints, built a chunk at a time so that they never all lie in memory."""

from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ctrlrobust.errors import CtrlRobustError, InconclusiveError, ModelError
from ctrlrobust.linalg.types import Indices, Vector
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.scenario.chunks import map_chunks, spans
from ctrlrobust.scenario.cones import Cone
from ctrlrobust.scenario.constraints import scenario_cones

Score: TypeAlias = Callable[[Sequence[Cone]], Vector]
"""Maps the constraints of some scenarios to a number for each."""

_CHUNK_BYTES = 4e6
_LARGEST_CHUNK = 16384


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
    constraints: Callable[..., Any], dimension: int, numbers: Sequence[int], samples: np.ndarray
) -> list[Cone]:
    """Return the checked constraints of ``samples``, which are the scenarios ``numbers``."""
    try:
        stated = constraints(samples.copy())
    except (CtrlRobustError, MemoryError):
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


def _normalised(
    constraints: Callable[..., Any], scale: Vector, numbers: Any, samples: np.ndarray
) -> list[Cone]:
    return [cone.normalised(scale) for cone in build(constraints, len(scale), numbers, samples)]


def _score_chunk(
    constraints: Callable[..., Any], scale: Vector, score: Score, chunk: tuple[range, np.ndarray]
) -> Vector:
    return score(_normalised(constraints, scale, *chunk))


def _negated(score: Score, cones: Sequence[Cone]) -> Vector:
    return -score(cones)


@dataclass(frozen=True, eq=False)
class Scenarios:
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
        return _normalised(self.constraints, self.scale, numbers, self.samples[numbers])

    def scores(self, score: Score, stop: int | None = None) -> Iterator[tuple[int, Vector]]:
        """Yield the number of each chunk's first scenario and its scores, up to ``stop``."""
        length = int(np.clip(_CHUNK_BYTES // self.bytes_each, 1, _LARGEST_CHUNK))
        parts = spans(len(self) if stop is None else stop, length)
        chunks = ((part, self.samples[part.start : part.stop]) for part in parts)
        work = partial(_score_chunk, self.constraints, self.scale, score)
        for part, values in zip(parts, map_chunks(work, chunks, self.executor), strict=True):
            self.tick(len(part))
            yield part.start, values

    def lowest(
        self, score: Score, count: int, without: Collection[int] = (), stop: int | None = None
    ) -> tuple[Indices, Vector]:
        """Return the ``count`` scenarios of lowest score and their scores, in ascending order."""
        numbers, values = np.zeros(0, int), np.zeros(0)
        for start, scores in self.scores(score, stop):
            fresh = np.flatnonzero(scores < (values[-1] if len(values) == count else np.inf))
            fresh = fresh[~np.isin(start + fresh, list(without))]
            numbers, values = np.append(numbers, start + fresh), np.append(values, scores[fresh])
            best = np.argsort(values, kind="stable")[:count]
            numbers, values = numbers[best], values[best]
        return numbers, values

    def highest(
        self, score: Score, count: int, without: Collection[int] = ()
    ) -> tuple[Indices, Vector]:
        """Return the ``count`` scenarios of highest score and their scores, in descending order."""
        numbers, values = self.lowest(partial(_negated, score), count, without)
        return numbers, -values

    def tick(self, checked: int) -> None:
        """Report progress, and stop if the time is up."""
        self.bar.update(checked)
        if self.deadline.expired:
            raise InconclusiveError(
                "time_limit ran out before every scenario had been checked against the optimum, "
                "and no guarantee holds until then. Allow more time."
            )
