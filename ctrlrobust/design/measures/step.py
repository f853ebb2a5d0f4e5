"""Figures of a step response: its peak, overshoot, settling time and rise time.

Overshoot, settling and rise are relative to the final value, as in `control.step_info`.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measures import plot
from ctrlrobust.design.measures.base import Measure, Reading, Slopes
from ctrlrobust.design.step_response import StepResponse
from ctrlrobust.linalg.types import Indices, Matrix, Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_FINAL_VALUE = 1e-9  # as a share of the response's size: it returns to zero
_NO_OVERSHOOT = 1e-6  # a response that tends to its final value cannot stay further below it
_USUAL_OVERSHOOT = 0.01  # the scale of the score where no limit gives one
_RISE = 0.1, 0.9  # of the final value
# A swing that nears the band fades in, so that a search for the least settling time sees no jump:
# at 2% inside the band, it counts as if it came e times sooner.
_FADE = 50.0


class _Pieces(NamedTuple):
    """Scores, each of which changes by ``weights · dy(times)``, summed along its row."""

    scores: Vector
    times: Matrix
    weights: Matrix


@dataclass(eq=False, kw_only=True)
class StepFigure(Measure):
    """A figure of the response of ``row`` to a step of the size ``sign`` in ``column``."""

    row: int
    column: int
    sign: float = 1.0

    def read(self, loops: Loops, variables: Vector) -> Reading:
        return _StepReading(self, loops)

    @property
    def path(self) -> tuple[Indices, Indices]:
        return np.array([self.row]), np.array([self.column])

    @abstractmethod
    def pieces(self, response: StepResponse) -> _Pieces:
        """Return the functions whose largest the search lowers."""

    def exact(self, response: StepResponse) -> float:
        """Return the score of the figure itself, which has the same sign."""
        return float(self.pieces(response).scores.max())

    def has_figure(self, response: StepResponse) -> bool:
        """Tell whether there is a final value that the figure can be relative to."""
        return abs(response.final) > _NO_FINAL_VALUE * response.size

    def remark(self, value: float) -> str:
        if value < math.inf:
            return ""
        return "a response that returns to zero has no such figure: limit it with StepPeak"

    def response(self, loops: Loops, i: int, exact: bool) -> StepResponse:
        """Return the response of one loop, which the figures of a goal share."""
        key = i, self.row, self.column, exact
        if key not in loops.derived:
            loops.derived[key] = StepResponse(loops, *key)
        response: StepResponse = loops.derived[key]
        return response

    def plot(self, ax: "Axes", loops: list[Loops], variables: Vector) -> None:
        stable = [self.response(loop, 0, False) for loop in loops if loop.growths[0] < 0]
        ax.set(xlabel="Time (s)", ylabel="Step response")
        if not stable:
            ax.plot([], [], label="unstable loop")
            return
        worst = stable[0]
        times, values = worst.grid
        errors = np.abs(values - worst.final)
        end = max(1.5 * times[errors >= 0.02 * errors.max()].max(), 1.5 * self._longest(), worst.dt)
        times = np.union1d(np.linspace(0, end or 1, plot.POINTS), times[times < end])
        times = np.unique(np.round(times / worst.dt)) * worst.dt if worst.dt else times
        for number, response in enumerate(stable):
            style = plot.style(number, len(stable))
            ax.plot(
                times,
                self.sign * response.at(times),
                ds="steps-post" if worst.dt else "default",
                **style,
            )
        if self.limit is not None:
            ax.plot(*self._outline(worst, times[-1]), **plot.LIMIT, label="limit")

    def _longest(self) -> float:
        """Return a time that the plot must show."""
        return 0.0

    @abstractmethod
    def _outline(self, response: StepResponse, end: float) -> tuple[list[float], list[float]]:
        """Return the limit as a line over time, with NaN where it is broken."""


class _StepReading(Reading):
    def __init__(self, measure: StepFigure, loops: Loops) -> None:
        self._measure, self._loops = measure, loops
        self._pieces: dict[int, _Pieces] = {}
        self.scores = np.full(len(loops), math.inf)
        for i in range(len(loops)):
            if measure.has_figure(response := measure.response(loops, i, False)):
                self._pieces[i] = measure.pieces(response)
                self.scores[i] = self._pieces[i].scores.max()

    def slopes(self, floor: float) -> Slopes:
        parts = []
        for i, pieces in self._pieces.items():
            scores, times, weights = (each[pieces.scores > floor] for each in pieces)
            moves = self._measure.response(self._loops, i, False).gradients(times.ravel())
            moves = moves.reshape(*times.shape, self._loops.K.size)
            gradients = np.einsum("pt,ptk->pk", weights, moves)
            parts.append((scores, gradients, 2 * i + (weights[:, 0] > 0), times[:, 0]))
        return Slopes(*map(np.concatenate, zip(*parts, strict=True)))

    def exact(self) -> Vector:
        scores = self.scores.copy()
        for i in self._pieces:
            scores[i] = self._measure.exact(self._measure.response(self._loops, i, True))
        return scores


def _relative(response: StepResponse, scores: Vector, times: Matrix, slopes: Matrix) -> _Pieces:
    """Return pieces that change by ``slopes · d(y(times) / final)``."""
    of_final = -(slopes * response.at(times)).sum(axis=1) / response.final
    return _Pieces(
        scores,
        np.column_stack([times, np.full(len(times), response.end)]),
        np.column_stack([slopes, of_final]) / response.final,
    )


class _Crossing(NamedTuple):
    """When ``y / final`` passes a level, and how that time changes with it at two ``times``.

    In a sampled loop the time is interpolated, and the second of those is the first sample beyond.
    """

    time: float
    times: Vector
    slopes: Vector

    @classmethod
    def at_start(cls) -> Self:
        return cls(0.0, np.zeros(2), np.zeros(2))

    @classmethod
    def between(cls, response: StepResponse, level: float, low: float, high: float) -> Self:
        low, high, share = response.crossing(level * response.final, low, high)
        times = np.array([low, high])
        rise = float(np.diff(response.at(times))[0]) / response.final
        slopes = -np.array([1 - share, share]) * (high - low) / (rise or math.inf)
        return cls(low + share * (high - low), times, slopes)


@dataclass(eq=False, kw_only=True)
class LargestValue(StepFigure):
    """The largest magnitude, at any time."""

    def has_figure(self, response: StepResponse) -> bool:
        return True

    def remark(self, value: float) -> str:
        return ""

    def pieces(self, response: StepResponse) -> _Pieces:
        times, values = response.extrema(lambda _, values: np.abs(values))
        slopes = 1 / np.where(values == 0, math.inf, values)
        return _Pieces(self.score(np.abs(values)), times[:, None], slopes[:, None])

    def _outline(self, response: StepResponse, end: float) -> tuple[list[float], list[float]]:
        limit = self.limit or 0.0
        return [0, end, math.nan, 0, end], [limit, limit, math.nan, -limit, -limit]


@dataclass(eq=False, kw_only=True)
class Overshoot(StepFigure):
    """The most by which the response passes its final value, as a share of that."""

    @property
    def _scale(self) -> float:
        return _USUAL_OVERSHOOT if self.limit is None else max(self.limit, _NO_OVERSHOOT)

    def score(self, norms: Vector) -> Vector:
        return np.arcsinh(norms / self._scale) - math.asinh(1)

    def value(self, scores: Vector) -> Vector:
        overshoots = self._scale * np.sinh(scores + math.asinh(1))
        return np.where(overshoots > _NO_OVERSHOOT * (1 + 1e-9), overshoots, 0.0)

    def remark(self, value: float) -> str:
        return super().remark(value) or f"{100 * value:.3g}%"

    def pieces(self, response: StepResponse) -> _Pieces:
        times, values = response.extrema(lambda _, values: values / response.final)
        excess = values / response.final - 1
        slopes = 1 / np.hypot(self._scale, excess)
        return _relative(response, self.score(excess), times[:, None], slopes[:, None])

    def _outline(self, response: StepResponse, end: float) -> tuple[list[float], list[float]]:
        return [0, end], [self.sign * response.final * (1 + (self.limit or 0))] * 2


@dataclass(eq=False, kw_only=True)
class _Duration(StepFigure):
    """A time. In a sampled loop it is a whole number of samples."""

    def frequencies(self) -> list[float]:
        return [3 / self.limit] if self.limit else []

    def _longest(self) -> float:
        return self.limit or 0.0

    def _allowed(self, dt: float) -> float:
        """Return the longest duration that keeps the limit."""
        limit = self.limit or 1.0
        return math.floor(limit / dt + 1e-9) * dt if dt and self.limit else limit

    def _exact_score(self, duration: float) -> float:
        score = float(self.score(np.array(duration)))
        return 0.0 if abs(score) < 1e-9 else score  # six times 0.1 is more than 0.6


@dataclass(eq=False, kw_only=True)
class SettlingTime(_Duration):
    """The time after which the response stays ``within`` a share of its final value.

    That time jumps when a swing leaves the band. So a limit on it is met by lowering the largest
    error after the limit, and only as an objective is the time itself lowered.
    """

    within: float
    is_objective: bool = False

    def as_objective(self) -> "SettlingTime":
        return replace(self, is_objective=True)

    def pieces(self, response: StepResponse) -> _Pieces:
        if self.is_objective:
            return self._delays(response)
        start = self._allowed(response.dt)
        times, values = response.extrema(lambda _, y: np.abs(y - response.final), start)
        errors = values / response.final - 1
        scores = np.log(np.abs(errors) / self.within + 1e-150)
        slopes = 1 / np.where(errors == 0, math.inf, errors)
        return _relative(response, scores, times[:, None], slopes[:, None])

    def exact(self, response: StepResponse) -> float:
        entry, _, _ = self._entry(response)
        return self._exact_score(entry.times[1] if response.dt else entry.time)

    def _entry(self, response: StepResponse) -> tuple[_Crossing, Vector, Vector]:
        """Return the last entry into the band, and the times and errors of the later swings."""
        times, values = response.grid
        outside = times[np.abs(values / response.final - 1) > self.within]
        # A crest may pass the band between two points of the grid.
        crests, heights = response.extrema(
            lambda _, y: np.abs(y - response.final), float(outside.max(initial=0))
        )
        errors = heights / response.final - 1
        beyond = np.flatnonzero(np.abs(errors) > self.within)
        entry = _Crossing.at_start()
        if beyond.size:
            last = beyond[crests[beyond].argmax()]
            level = 1 + math.copysign(self.within, errors[last])
            entry = _Crossing.between(response, level, crests[last], times[times > crests[last]][0])
        later = (crests > entry.time) & (errors != 0)
        return entry, crests[later], errors[later]

    def _delays(self, response: StepResponse) -> _Pieces:
        entry, crests, errors = self._entry(response)
        faded = self.score(crests) + _FADE * np.log(np.abs(errors) / self.within)
        return _relative(
            response,
            np.append(self.score(np.array(entry.time)), faded),
            np.vstack([entry.times, np.column_stack([crests, crests])]),
            np.vstack(
                [entry.slopes / (entry.time or 1), np.column_stack([_FADE / errors, 0 * errors])]
            ),
        )

    def _outline(self, response: StepResponse, end: float) -> tuple[list[float], list[float]]:
        low, high = (self.sign * response.final * (1 + side * self.within) for side in (-1, 1))
        start = self.limit or 0.0
        return [end, start, start, end], [low, low, high, high]


@dataclass(eq=False, kw_only=True)
class RiseTime(_Duration):
    """The time from first reaching 10% of the final value to first reaching 90%."""

    def pieces(self, response: StepResponse) -> _Pieces:
        first, last = (self._reached(response, level) for level in _RISE)
        duration = last.time - first.time + 1e-150
        return _relative(
            response,
            np.array([math.log(duration / (self._allowed(response.dt) or response.dt))]),
            np.append(last.times, first.times)[None],
            np.append(last.slopes, -first.slopes)[None] / duration,
        )

    def exact(self, response: StepResponse) -> float:
        first, last = (self._reached(response, level) for level in _RISE)
        return self._exact_score(
            last.times[1] - first.times[1] if response.dt else last.time - first.time
        )

    def _reached(self, response: StepResponse, level: float) -> _Crossing:
        times, values = response.grid
        k = int(np.argmax(values / response.final >= level))
        if not k:
            return _Crossing.at_start()
        low, high = times[k - 1], times[k]
        if (np.diff(values[: k + 1]) * response.final < 0).any():
            # An earlier crest may reach the level between two points of the grid.
            crests, heights = response.extrema(
                lambda t, y: np.where(t < high, y / response.final, -np.inf)
            )
            high = crests[heights / response.final >= level].min(initial=high)
            low = times[times < high][-1]
        return _Crossing.between(response, level, low, high)

    def _outline(self, response: StepResponse, end: float) -> tuple[list[float], list[float]]:
        start = self._reached(response, _RISE[0]).time
        low, high = (self.sign * response.final * level for level in _RISE)
        return [start, start + self._longest(), start + self._longest()], [low, low, high]
