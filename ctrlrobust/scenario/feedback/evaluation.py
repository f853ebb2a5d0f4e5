"""Draw plants and test a controller on them, chunk by chunk, here or on an executor."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ctrlrobust.design.assessment import Scores
from ctrlrobust.design.plants import Plants, Ports, Wiring
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Vector
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.runtime.notices import progress_bar
from ctrlrobust.runtime.parallel import map_chunks
from ctrlrobust.scenario.feedback.scenarios import (
    Drawn,
    PackedSampler,
    Sampler,
    Scenarios,
    Shape,
    Stored,
)
from ctrlrobust.scenario.feedback.sources import require_room

_PLOTTED_PLANTS = 2000  # more would fill the memory and add nothing to a plot
_BYTES_EACH = 100.0  # for one plant's outcome, with the copies that sorting makes


@dataclass(frozen=True, eq=False)
class Verdicts:
    """How some plants fared under one controller. The first rows of the scores are ``objectives``.

    ``poles`` has a row for each of the first few thousand plants, if the test gives them.
    """

    scores: Scores
    objectives: int
    fingerprints: Indices
    poles: ComplexArray | None = None

    @classmethod
    def join(cls, parts: Sequence["Verdicts"]) -> "Verdicts":
        digests = np.concatenate([part.fingerprints for part in parts])
        rows = [part.poles for part in parts if part.poles is not None]
        poles = np.concatenate(rows)[:_PLOTTED_PLANTS] if rows else None
        return cls(
            Scores.join([part.scores for part in parts]), parts[0].objectives, digests, poles
        )

    @property
    def failed(self) -> Mask:
        """Which plants are unstable or miss a limit."""
        return self.scores.failed(self.objectives)

    @property
    def levels(self) -> Vector:
        """Each plant's worst objective: infinite for one that has failed."""
        return np.where(self.failed, np.inf, self.scores.table[: self.objectives].max(axis=0))

    def level(self, discard: int) -> float:
        """Return the level that all but ``discard`` plants keep; infinite if more of them fail."""
        return float(np.sort(self.levels)[-1 - discard])

    def worst_first(self) -> Indices:
        """Order the plants by level, and those that fail by how badly."""
        excess = self.scores.table[self.objectives :].max(axis=0, initial=0)
        return np.lexsort((-self.scores.growths, -excess, -self.levels))


type Test = Callable[[Plants], Verdicts]
"""Closes some plants' loops with one controller."""


@dataclass(frozen=True)
class Workers:
    """Who does the work on the scenarios, and whether it shows."""

    shape: Shape
    ports: Ports
    executor: Executor | None
    progress: bool | None

    @classmethod
    def for_gain(cls, shape: Shape, executor: Executor | None, progress: bool | None) -> "Workers":
        """Return the workers for a static gain that may use every signal."""
        wiring = Wiring.unnamed(shape.inputs, shape.outputs, shape.dt)
        return cls(shape, Ports(wiring, 0), executor, progress)

    def load(self, scenarios: Scenarios) -> Plants:
        """Draw the plants and keep them."""
        require_room(self.shape, len(scenarios), "Design on fewer: see design_samples.")
        if isinstance(scenarios, Stored):
            return scenarios.load(self.ports)
        return Plants.join(list(self._map(_unchanged, scenarios, "Sampling")))

    def examine(self, test: Test, scenarios: Scenarios) -> Verdicts:
        """Close each plant's loop, and keep only the outcome."""
        require_room_for_outcomes(len(scenarios))
        parts, seen = [], 0
        for part in self._map(test, scenarios, "Checking"):
            parts.append(part if seen < _PLOTTED_PLANTS else replace(part, poles=None))
            seen += len(part.fingerprints)
        return Verdicts.join(parts)

    def _map[Result](
        self, function: Callable[[Plants], Result], scenarios: Scenarios, description: str
    ) -> Iterator[Result]:
        """Yield the function of each chunk of plants. Only seeds or matrices are sent."""
        parts = self.shape.chunks(len(scenarios))
        results: Iterator[Result]
        if isinstance(scenarios, Drawn) and self._can_send(scenarios.sampler):
            # The sampler may be large, so it is part of the function, which a worker gets once.
            seeds = scenarios.sampler, scenarios.entropy, scenarios.shape
            task = partial(_on_drawn, function, self.ports, *seeds)
            results = map_chunks(task, (scenarios.labels[part] for part in parts), self.executor)
        else:
            chunks = (scenarios[part].load(self.ports) for part in parts)
            results = map_chunks(function, chunks, self.executor)
        with progress_bar(self.progress, description, total=len(scenarios), unit="plant") as bar:
            for part, result in zip(parts, results, strict=True):
                bar.update(min(part.stop, len(scenarios)) - part.start)
                yield result

    def _can_send(self, sampler: Sampler) -> bool:
        """Tell whether the workers can draw the plants. If not, they are drawn here and sent."""
        if self.executor is None or isinstance(self.executor, ThreadPoolExecutor):
            return True
        return PackedSampler.of(sampler) is not None


def require_room_for_outcomes(count: int) -> None:
    """Refuse to check more plants than there is memory for their outcomes."""
    require_memory(
        _BYTES_EACH * count,
        f"Checking {count:,} plants",
        "Ask for fewer samples, or a larger epsilon.",
    )


def _on_drawn[Result](
    function: Callable[[Plants], Result],
    ports: Ports,
    sampler: Sampler,
    entropy: tuple[int, ...],
    shape: Shape,
    labels: range | Indices,
) -> Result:
    return function(Drawn(labels, sampler, entropy, shape).load(ports))


def _unchanged(plants: Plants) -> Plants:
    return plants
