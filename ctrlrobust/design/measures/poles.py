"""Measures of where the poles lie."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measures import plot
from ctrlrobust.design.measures.base import Analyses, Measure, Proof, Reading, Slopes
from ctrlrobust.design.plants import Stack, continuous
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.modes import Eigensystem
from ctrlrobust.linalg.spectrum import damping_ratios
from ctrlrobust.linalg.types import ComplexArray, Mask, Matrix, Vector
from ctrlrobust.models.regions import PoleRegion
from ctrlrobust.runtime.limits import Deadline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A pole that nears a band fades in, so that the search sees no jump: its score is lower by this
# for each unit of relative distance. At 2% from the band, it counts as e² times better.
_FADE = 100.0
_WATCHED = 24  # poles of each loop, beside two for each control: all that one step can move
# The shares by which a proved decay rate or damping ratio may fall short of the attained one.
_SHORTFALLS = (0.01, 0.03, 0.1, 0.3, 0.7)


@dataclass(eq=False, kw_only=True)
class PoleMeasure(Measure):
    """The largest of a score for each pole."""

    @abstractmethod
    def rate(self, loops: Loops) -> tuple[Matrix, ComplexArray, Mask | bool]:
        """Return each pole's score, its slope, and whether it counts in the exact figure.

        A move ds of a pole changes its score by ``Re(slope * ds)``.
        """

    def read(self, loops: Loops, variables: Vector) -> Reading:
        return _PoleReading(loops, *self.rate(loops))


class _PoleReading(Reading):
    def __init__(
        self, loops: Loops, scores: Matrix, slopes: ComplexArray, counted: Mask | bool
    ) -> None:
        scores = np.where(loops.eigenvalues.imag >= 0, scores, -np.inf)  # one of each pair
        self._loops, self._each, self._slopes, self._counted = loops, scores, slopes, counted
        # The search needs a finite score even where no pole counts.
        self.scores = scores.max(axis=1, initial=-1e3)

    def exact(self) -> Vector:
        return np.where(self._counted, self._each, -np.inf).max(axis=1, initial=-np.inf)

    def slopes(self, floor: float) -> Slopes:
        loops, scores = self._loops, self._each
        worst = np.argsort(-scores, axis=1)[:, : _WATCHED + 2 * len(loops.K)]
        which, rank = np.nonzero(np.isfinite(np.take_along_axis(scores, worst, axis=1)))
        pole = worst[which, rank]
        gradients = (self._slopes[which, pole, None] * loops.pole_gradients(which, pole)).real
        return Slopes(scores[which, pole], gradients, which, loops.poles[which, pole])


@dataclass(eq=False, kw_only=True)
class Growth(PoleMeasure):
    """The largest real part, in units of ``scale``: negative for a stable loop."""

    scale: float
    needs_stability: bool = False

    def rate(self, loops: Loops) -> tuple[Matrix, ComplexArray, bool]:
        growth = (loops.poles.real + loops.rounding[:, None]) / self.scale
        return np.arcsinh(growth), 1 / (self.scale * np.hypot(1, growth)) + 0j, True


@dataclass(eq=False, kw_only=True)
class UserPoles(PoleMeasure):
    """The scores and slopes that a function gives for the poles of each numbered plant."""

    function: Callable[[ComplexArray, int], tuple[Vector, ComplexArray]]
    needs_stability: bool = False

    def rate(self, loops: Loops) -> tuple[Matrix, ComplexArray, bool]:
        rated = map(self.function, loops.poles, loops.stack.labels.tolist(), strict=True)
        scores, slopes = zip(*rated, strict=True)
        return np.array(scores, dtype=float), np.array(slopes, dtype=complex), True

    def value(self, scores: Vector) -> Vector:
        return scores


@dataclass(eq=False, kw_only=True)
class LeastOfModes(PoleMeasure):
    """The least decay rate or damping ratio of the modes in a band.

    A mode of the plant that starts in the band counts wherever it ends. With ``max_loss``, a mode
    is credited with whatever its own floor lies below the limit. Scores are differences of
    ``asinh(figure / scale)``, which grows like the logarithms that score the norms.
    """

    is_damping: bool
    scale: float
    band: tuple[float, float] | None = None
    max_loss: float | None = None
    larger_is_better: bool = True

    def value(self, scores: Vector) -> Vector:
        figure = self.scale * np.sinh(self._offset - scores)
        return np.minimum(figure, 1.0) if self.is_damping else figure

    def score(self, norms: Vector) -> Vector:
        return self._offset - np.arcsinh(norms / self.scale)

    def frequencies(self) -> list[float]:
        edges = [edge for edge in self.band or () if 0 < edge < math.inf]
        return edges if self.is_damping or not self.limit else [*edges, self.limit]

    def plot(self, ax: "Axes", loops: list[Loops], variables: Vector) -> None:
        region = PoleRegion(**{"damping" if self.is_damping else "decay": self.limit or 0})
        plot.poles(ax, [loop.poles[0] for loop in loops], region, self.band)

    def require_meaning_with_dynamics(self) -> None:
        raise ModelError(
            f"No {self.name} holds for all unmodelled dynamics, whose own poles may lie anywhere. "
            "Leave robust=True out for a probabilistic guarantee, limit a norm or Margins instead, "
            "or give a delay cover=False."
        )

    def prove(
        self, loop: Analyses, variables: Vector, attained: float, deadline: Deadline
    ) -> Proof | None:
        """Try figures ever further below the attained one, and the limit on the way."""
        if self.band is not None or self.max_loss is not None:
            return None  # no convex region holds just the poles that count
        reached = float(self.value(np.array(attained)))
        figures = {reached * (1 - shortfall) for shortfall in _SHORTFALLS}
        if self.limit and self.limit < reached:
            figures.add(self.limit)
        for figure in sorted(figures, reverse=True):
            proof = loop.bound_poles(figure, self.is_damping, deadline.share(0.5))
            if proof.certificate is not None:
                return proof._replace(bound=float(self.score(np.array(figure))))
            if proof.perturbation is not None or deadline.expired:
                break
        return proof

    @property
    def _offset(self) -> float:
        return math.asinh((self.limit or 0) / self.scale)

    def _figures(self, poles: ComplexArray) -> Matrix:
        return damping_ratios(poles) if self.is_damping else -poles.real

    def rate(self, loops: Loops) -> tuple[Matrix, ComplexArray, Mask | bool]:
        poles = loops.poles
        figures = self._figures(poles)
        slopes = np.full(poles.shape, -1 + 0j)
        if self.is_damping:
            slopes = -1j * poles.imag * poles.conj() / np.maximum(np.abs(poles), 1e-90) ** 3
        origins = _origins(loops) if self.band or self.max_loss is not None else poles
        if self.max_loss is not None:
            floors = self._figures(np.nan_to_num(origins, nan=-1e100)) - self.max_loss
            figures = figures + np.maximum((self.limit or 0) - floors, 0) * ~np.isnan(origins)
        scores = self.score(figures)
        slopes = -slopes / np.hypot(self.scale, figures)
        if self.band is None:
            return scores, slopes, True
        low, high = self.band
        frequency = np.abs(poles.imag)
        began_outside = ~((low <= origins.imag) & (origins.imag <= high))
        below, above = began_outside & (frequency < low), began_outside & (frequency > high)
        distance = below * (1 - frequency / (low or 1)) + above * (frequency / high - 1)
        turn = -1j * np.sign(poles.imag) * (above / high - below / (low or 1))
        counted = ~(below | above)
        return scores - _FADE * distance, slopes - _FADE * turn, counted


def open_loop_modes(stack: Stack) -> list[Eigensystem]:
    """Return the modes of each plant of a stack, which every step of a search asks for."""
    if Eigensystem not in stack.derived:
        stack.derived[Eigensystem] = [Eigensystem.of(A) for A in stack.A]
    return list(stack.derived[Eigensystem])


def _origins(loops: Loops) -> ComplexArray:
    """Return the oscillatory mode of the plant that each pole comes from, or NaN."""
    origins = np.full(loops.poles.shape, complex(math.nan, math.nan))
    for i, plant in enumerate(open_loop_modes(loops.stack)):
        oscillating = plant.only(continuous(plant.values, loops.dt).imag > 0)
        mode, pole = oscillating.pair(loops.eigensystem(i), loops.eigenvalues[i].imag >= 0)
        origins[i, pole] = continuous(oscillating.values[mode], loops.dt)
    return origins


@dataclass(eq=False, kw_only=True)
class ControllerDecay(Measure):
    """The least decay rate of the poles that some of the controller's own states have."""

    states: list[int]
    scale: float
    larger_is_better: bool = True

    depends_on_plant = needs_model = False

    def value(self, scores: Vector) -> Vector:
        return -self.scale * np.sinh(scores)

    def read(self, loops: Loops, variables: Vector) -> Reading:
        return _ControllerReading(self, loops)

    def plot(self, ax: "Axes", loops: list[Loops], variables: Vector) -> None:
        plot.poles(ax, [_ControllerReading(self, loops[0]).poles])


class _ControllerReading(Reading):
    def __init__(self, measure: ControllerDecay, loops: Loops) -> None:
        self._loops, self._scale = loops, measure.scale
        own = np.array(measure.states) - loops.ports.order  # they come last in the gain
        self._block = np.ix_(own, own)
        self._eigenvalues, self._right = np.linalg.eig(loops.K[self._block])
        self.poles = continuous(self._eigenvalues, loops.dt)
        self._each = np.arcsinh(self.poles.real / self._scale)
        self.scores = np.full(len(loops), self._each.max())

    def slopes(self, floor: float) -> Slopes:
        loops, count = self._loops, len(self.poles)
        moves = np.linalg.pinv(self._right)[:, :, None] * self._right.T[:, None, :] + 0j
        if loops.dt:
            moves /= loops.dt * np.exp(loops.dt * self.poles)[:, None, None]
        gradients = np.zeros((count, *loops.K.shape))
        gradients[:, self._block[0], self._block[1]] = moves.real
        gradients = gradients.reshape(count, -1) / np.hypot(self._scale, self.poles.real)[:, None]
        return Slopes(self._each, gradients, np.zeros(count, dtype=int), self.poles)
