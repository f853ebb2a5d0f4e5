"""What every design from sampled plants has: its supply of plants, and the promise to earn."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from ctrlrobust.linalg.types import Indices, Mask
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.scenario.feedback.evaluation import Workers
from ctrlrobust.scenario.feedback.scenarios import Scenarios
from ctrlrobust.scenario.feedback.sources import PlantSource, warn_of_repeats

USUAL_RISK = 0.05  # takes 270 held-out plants at the default beta


class Verdicts(Protocol):
    """How some plants fared under one controller."""

    @property
    def fingerprints(self) -> Indices:
        """A digest of each plant."""

    @property
    def failed(self) -> Mask:
        """The plants that are unstable or miss a limit."""

    def level(self, discard: int) -> float:
        """Return the bound on the objective that all but ``discard`` plants meet."""

    def worst_first(self) -> Indices:
        """Order the plants from the worst down."""


@dataclass(frozen=True, eq=False)
class SampledProblem[Controller, Plants, Results: Verdicts](ABC):
    """Which plants to design from. ``epsilon`` is None for the best that they support."""

    source: PlantSource
    epsilon: float | None
    beta: float
    discard: int
    design_samples: int | None
    workers: Workers
    deadline: Deadline
    _seen: list[tuple[Indices, Indices]] = field(default_factory=list)

    remedy: ClassVar[str] = "discard"
    """The options that allow rare failures, for an error's advice."""

    @property
    @abstractmethod
    def requirement(self) -> str:
        """What a plant's loop is if it does not fail, such as "stable"."""

    @abstractmethod
    def load(self, scenarios: Scenarios) -> Plants:
        """Return a few plants in the form that the design works on."""

    @abstractmethod
    def assess(self, scenarios: Scenarios, controller: Controller) -> Results:
        """Close each plant's loop, and keep only the outcome."""

    def note(self, fingerprints: Indices, labels: Sequence[int] | Indices) -> None:
        """Remember plants that were used, for `warn_of_repeats`."""
        self._seen.append((fingerprints, np.asarray(labels, dtype=int)))

    def warn_of_repeats(self) -> None:
        """Warn once if any two of the plants used so far are the same."""
        if self._seen:
            warn_of_repeats(*map(np.concatenate, zip(*self._seen, strict=True)))
