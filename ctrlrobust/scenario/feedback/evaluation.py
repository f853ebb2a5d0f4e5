"""Draw plants and assess them under a gain, chunk by chunk, here or on an executor."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ctrlrobust.linalg.spectrum import growth
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix, Vector
from ctrlrobust.runtime.limits import blas_threads, require_memory
from ctrlrobust.runtime.notices import progress_bar
from ctrlrobust.runtime.parallel import map_chunks
from ctrlrobust.scenario.feedback.batch import PlantBatch, Shape
from ctrlrobust.scenario.feedback.closed_loops import ClosedLoops
from ctrlrobust.scenario.feedback.scenarios import Drawn, PackedSampler, Sampler, Scenarios, Stored
from ctrlrobust.scenario.feedback.sources import require_room
from ctrlrobust.scenario.feedback.specification import Specification

_PLOTTED_PLANTS = 2000  # more would fill the memory and add nothing to a plot
_BYTES_EACH = 100.0  # for one plant's outcome, with the copies that sorting makes


@dataclass(frozen=True, eq=False)
class Outcomes:
    """How each plant fared. `poles` covers only the first few thousand, which fill any plot."""

    costs: Vector
    growths: Vector
    violations: Vector
    fingerprints: Indices
    poles: ComplexArray

    @classmethod
    def join(cls, parts: Sequence["Outcomes"]) -> "Outcomes":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def failed(self) -> Mask:
        """Which loops are unstable or have a pole outside the limits."""
        return np.isinf(self.costs) | (self.violations > 0)

    @property
    def levels(self) -> Vector:
        """The least cost bound that each plant meets: infinite for one that has failed."""
        return np.where(self.failed, np.inf, self.costs)

    def level(self, discard: int) -> float:
        """Return the cost that all but ``discard`` plants meet; infinite if more of them fail."""
        return float(np.sort(self.levels)[-1 - discard])

    def worst_first(self) -> Indices:
        """Order the plants by level, and those that fail by how badly."""
        return np.lexsort((-self.growths, -self.violations, -self.levels))


@dataclass(frozen=True)
class Workers:
    """Who does the work on the scenarios, and whether it shows."""

    shape: Shape
    executor: Executor | None
    progress: bool | None

    def stack(self, scenarios: Scenarios) -> PlantBatch:
        """Draw the plants and keep them."""
        require_room(self.shape, len(scenarios), "Design on fewer: see design_samples and fast.")
        if isinstance(scenarios, Stored):
            return scenarios.stack()
        return PlantBatch.join(list(self.map(_stack, _stack, scenarios, "Sampling")))

    def assess(self, scenarios: Scenarios | PlantBatch, K: Matrix, spec: Specification) -> Outcomes:
        """Close each plant's loop, and keep only the outcome."""
        require_room_for_outcomes(len(scenarios))
        parts, seen = [], 0
        for part in self.map(partial(_assess, K, spec), _stack, scenarios, "Checking"):
            poles = part.poles[: max(_PLOTTED_PLANTS - seen, 0)].copy()
            parts.append(Outcomes(**{**vars(part), "poles": poles}))
            seen += len(part.costs)
        return Outcomes.join(parts)

    def map[Result, Arrays](
        self,
        function: Callable[[Arrays], Result],
        pack: Callable[[Any], Arrays],
        scenarios: Scenarios | PlantBatch,
        description: str,
    ) -> Iterator[Result]:
        """Yield ``function(pack(chunk))`` for each chunk. Only seeds or packed plants are sent."""
        parts = self.shape.chunks(len(scenarios), stacked=isinstance(scenarios, PlantBatch))
        executor = self.executor
        results: Iterator[Result]
        if isinstance(scenarios, Drawn) and self._can_send(scenarios.sampler):
            # The sampler may be large, so it is part of the function, which a worker gets once.
            seeds = scenarios.sampler, scenarios.entropy, scenarios.shape
            labels = (scenarios.labels[part] for part in parts)
            results = map_chunks(partial(_on_drawn, function, pack, *seeds), labels, executor)
        else:
            results = map_chunks(function, (pack(scenarios[part]) for part in parts), executor)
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


def _on_drawn[Arrays, Result](
    function: Callable[[Arrays], Result],
    pack: Callable[[Drawn], Arrays],
    sampler: Sampler,
    entropy: tuple[int, ...],
    shape: Shape,
    labels: range | Indices,
) -> Result:
    return function(pack(Drawn(labels, sampler, entropy, shape)))


def _stack(chunk: Scenarios | PlantBatch) -> PlantBatch:
    return chunk if isinstance(chunk, PlantBatch) else chunk.stack()


def _assess(K: Matrix, spec: Specification, plants: PlantBatch) -> Outcomes:
    with blas_threads(spec.shape.states):
        loops = ClosedLoops(plants, K, spec)
    return Outcomes(
        loops.costs,
        growth(loops.poles, spec.discrete).max(axis=1),
        spec.poles.violations(loops.poles).max(axis=(1, 2)),
        plants.fingerprints(),
        loops.poles,
    )
