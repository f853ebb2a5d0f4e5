"""What every measure provides: its score, gradient, worst case, proof and plot."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measures import plot
from ctrlrobust.design.measures.channel import Channel
from ctrlrobust.design.openings import Opening
from ctrlrobust.design.plants import Ports
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix, Vector
from ctrlrobust.risk.guarantee import rounded
from ctrlrobust.runtime.limits import Deadline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Perturbation = list[Any]
"""A value for each block of a model, as its ``at`` takes them."""


class Slopes(NamedTuple):
    """Smooth functions whose largest is a measure's score, as in `optimize.sqp.Pieces`.

    The gradients are by the flattened gain, and then by the measure's own variables.
    """

    scores: Vector
    gradients: Matrix
    families: Indices
    places: ComplexArray | Vector


class Reading(ABC):
    """A measure on a stack of stable loops. ``scores`` has one entry for each."""

    scores: Vector

    @abstractmethod
    def slopes(self, floor: float) -> Slopes:
        """Return the pieces that score above ``floor``, or may after one step."""

    def exact(self) -> Vector:
        """Return the scores without the approximations that the search works with."""
        return self.scores

    def sensitivities(self) -> tuple[ComplexArray, ComplexArray] | None:
        """Return L and R at some frequencies, where ``L dK R`` is the first loop's relative change.

        They tell the search which steps are small. None if the figure has no such response.
        """
        return None

    def sharpen(self) -> None:  # noqa: B027
        """Teach the measure what these approximations have missed."""


class Proof(NamedTuple):
    """A bound for all the plants of a model, which is infinite without a certificate.

    ``perturbation`` is the worst plant seen, or None, and ``reason`` says why there is no bound.
    """

    bound: float
    certificate: Any
    perturbation: Perturbation | None
    reason: str


class Analyses(Protocol):
    """The robustness analyses of an uncertain plant under one controller.

    ``scalings`` are the logarithms of a diagonal similarity around a channel, or empty.
    """

    def bound_norm(
        self, channel: Channel, scalings: Vector, norm: Literal["h2", "hinf"], deadline: Deadline
    ) -> Proof:
        """Bound a norm of a channel."""

    def bound_poles(self, least: float, is_damping: bool, deadline: Deadline) -> Proof:
        """Prove a least decay rate or damping ratio. The perturbation is a plant that has less."""

    def highest_peak(
        self, channel: Channel, scalings: Vector, deadline: Deadline
    ) -> tuple[Perturbation, float]:
        """Search all the blocks, dynamics too, for a channel's largest gain and its frequency."""

    def highest_score(
        self, measure: "Measure", variables: Vector, deadline: Deadline
    ) -> Perturbation:
        """Search constant real values of the blocks for the largest score."""


@dataclass(eq=False, kw_only=True)
class Measure(ABC):
    """One figure of a closed loop. Its score is lower the better, and zero at the ``limit``.

    ``name`` says what the figure is, and ``variables`` counts scalings that the search chooses.
    Only `read` must be written. The defaults suit a figure that has no proof.
    """

    name: str
    limit: float | None
    variables: int = 0
    larger_is_better: bool = False
    needs_stability: bool = True
    opening: Opening | None = None

    norm: ClassVar[Literal["h2", "hinf"] | None] = None  # the synthesis that gives good starts
    has_dynamics: ClassVar[bool] = False  # whether it allows for all unmodelled dynamics
    depends_on_plant: ClassVar[bool] = True
    needs_model: ClassVar[bool] = True  # whether a frequency response is not enough

    @abstractmethod
    def read(self, loops: Loops, variables: Vector) -> Reading:
        """Measure the loops."""

    def seen(self, loops: Loops) -> Loops:
        """Return the loops that it is to be given: these, or these with its signals cut."""
        return loops if self.opening is None else self.opening.loops(loops)

    def value(self, scores: Vector) -> Vector:
        """Turn scores into the figure itself."""
        return np.exp(scores) * (self.limit or 1.0)

    def score(self, norms: Vector) -> Vector:
        """Turn norms into scores. The tiny term keeps that of a zero norm finite."""
        return np.log(norms + 1e-150) - math.log(self.limit or 1.0)

    def claim(self, value: float) -> str:
        """Say that the figure is no worse than a value."""
        side = "least" if self.larger_is_better else "most"
        return f"the {self.name} is at {side} {self.shown(value)}"

    def shown(self, value: float) -> str:
        """Write a value of the figure, never as better than it is."""
        towards = ROUND_FLOOR if self.larger_is_better else ROUND_CEILING
        return rounded(value, 4, towards) if abs(value) < 1e300 else f"{value}"

    def remark(self, value: float) -> str:
        """Say what a value of the figure means in more usual terms, or why it is infinite."""
        return ""

    def obstacle(self, value: float) -> str:
        """Say what is known to keep the figure at a value that misses the limit, if anything."""
        return "" if math.isfinite(value) else self.remark(value)

    def plot(self, ax: "Axes", loops: list[Loops], variables: Vector) -> None:
        """Draw the figure against its limit, for some single loops. The first is the worst."""
        plot.poles(ax, [loop.poles[0] for loop in loops])

    # What the problem and the starts are set up from.

    def as_objective(self) -> "Measure":
        """Return the measure with the score that is best lowered, and not only kept below zero."""
        return self

    def frequencies(self) -> list[float]:
        """Return frequencies that matter to it, near which a search may start."""
        return []

    @property
    def channels(self) -> list[Channel]:
        """The parts of the loop that it wants small."""
        return []

    @property
    def path(self) -> tuple[Indices, Indices]:
        """The rows and the columns of the loop that it reads."""
        return self.channels[0].rows, self.channels[0].columns

    @property
    def integrators(self) -> int:
        """How many integrators the loop may need in each path for the figure to be finite."""
        return 0

    def can_be_finite(self, loops: Loops) -> bool:
        """Tell whether these loops, stable or not, have the structure that the figure needs."""
        return True

    def prepare(self, loops: list[Loops]) -> None:  # noqa: B027
        """Learn what holds for every controller of the form, from a plant under random ones."""

    def unprepared(self) -> "Measure":
        """Return it without what `prepare` has learnt, if that may hide how near a miss is."""
        return self

    def feedthrough(self, open_loops: Loops) -> Mask | None:
        """Mark the entries of the controller's D that must be zero for a finite figure."""
        return None

    # Robust tuning.

    def with_dynamics(self, ports: Ports, shapes: list[tuple[int, int]]) -> "Measure":
        """Return the measure for plants that have ports for complex blocks of these shapes."""
        return self

    def require_meaning_with_dynamics(self) -> None:  # noqa: B027
        """Refuse a figure that no controller can keep for all unmodelled dynamics."""

    def worst_case(self, loop: Analyses, variables: Vector, deadline: Deadline) -> Perturbation:
        """Return a plant that is locally the worst."""
        return loop.highest_score(self, variables, deadline)

    def prove(
        self, loop: Analyses, variables: Vector, attained: float, deadline: Deadline
    ) -> Proof | None:
        """Bound the score, of which ``attained`` is the worst so far. None if no method exists."""
        return None
