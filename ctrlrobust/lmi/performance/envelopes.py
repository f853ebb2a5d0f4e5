"""Bode and step envelopes of a model's plants, with the worst one marked."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import control
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_number, as_vector
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.hinf import Response
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.spectrum import growth
from ctrlrobust.linalg.types import ComplexArray, Vector
from ctrlrobust.lmi.lft.conditioning import ConditionedSystem
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.lmi.performance.worst_plant import peak_of
from ctrlrobust.models import PolytopicSystem
from ctrlrobust.models.interconnection import Signals, find_signals
from ctrlrobust.models.systems import is_discrete, sampling_time
from ctrlrobust.runtime.imports import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Plants = Sequence[control.StateSpace]

_FREQUENCIES = 300  # smooth on a page; the resonances are added to these
_TIMES = 1000  # enough for a few dozen oscillations
_SETTLED = 0.02  # of its largest distance from the final value: the usual band of a settling time
_DECADES_SHOWN = 4  # below the highest gain; a steep roll-off would squeeze the peaks


class DrawnPlants(NamedTuple):
    """The plants to draw. Without a worst one, ``worst`` is None."""

    nominal: control.StateSpace
    worst: control.StateSpace | None
    samples: list[control.StateSpace]

    @classmethod
    def of(
        cls, model: Model, level: float, perturbation: Any, count: int, rng: np.random.Generator
    ) -> "DrawnPlants":
        """Draw plants within a level, in states in which they can be simulated."""
        if isinstance(model, PolytopicSystem):
            weights = rng.dirichlet(np.ones(len(model.vertices)), count)
            samples = [model.at(level * w + (1 - level) / len(w)) for w in weights]
        elif any(unknown.needs_multipliers for unknown in model._unknowns):
            linear = model.frozen()
            samples = [linear.sample(rng, level=min(level, 1.0)) for _ in range(count)]
            perturbation = None if isinstance(perturbation, dict) else perturbation
        else:
            model = ConditionedSystem.of(model).rounded
            samples = [model.sample(rng, level=level) for _ in range(count)]
        try:
            worst = None if perturbation is None else model.at(perturbation)
        except ModelError:  # the worst plant is ill posed, so it has no response
            worst = None
        return cls(model.nominal, worst, samples)

    @property
    def marked(self) -> list[control.StateSpace]:
        """The nominal plant, and the worst."""
        return [self.nominal] if self.worst is None else [self.nominal, self.worst]


def plot_gains(
    family: DrawnPlants,
    bound: float,
    band: tuple[float, float],
    omega: ArrayLike | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw each plant's largest singular value against frequency, and the proved bound."""
    grid = (
        frequency_grid(family.marked, family.samples)
        if omega is None
        else np.sort(as_vector(omega, "omega"))
    )
    if not (grid.size and grid[0] > 0):
        raise ModelError("omega must hold positive frequencies.")
    grid = np.union1d(grid, [end for end in band if grid[0] < end < grid[-1]])
    ax = axes(ax)
    curves = [gains_at(sys, grid) for sys in [*family.marked, *family.samples]]
    _draw(ax, family, grid, curves)
    if family.worst is not None:
        gains = np.where((grid >= band[0]) & (grid <= band[1]), curves[1], 0)
        ax.plot(grid[gains.argmax()], gains.max(), "o", color="C3")
    if math.isfinite(bound):
        ends = np.clip(band, grid[0], grid[-1])
        ax.plot(ends, [bound, bound], "--", color="C2", label=f"proved bound, {bound:.4g}")
    if top := np.max(curves):
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], top / 10**_DECADES_SHOWN))
    ax.set(xscale="log", xlabel="frequency (rad per unit of time)", ylabel="gain")
    ax.legend()
    return ax


def plot_steps(
    family: DrawnPlants, source: Signals, target: Signals, duration: float | None, ax: "Axes | None"
) -> "Axes":
    """Draw each plant's response at one output to a unit step at one input."""
    nominal = family.nominal
    columns = find_signals(source, nominal.input_labels, "input")
    rows = find_signals(target, nominal.output_labels, "output")
    if len(columns) != 1 or len(rows) != 1:
        raise ModelError("A step response needs exactly one input and one output.")
    channel = int(rows[0]), int(columns[0])
    if duration is None:
        duration = max(_settling_time(sys, channel) for sys in family.marked)
    duration = as_number(duration, "duration", above=0)
    ax = axes(ax)
    responses = [_step(sys, channel, duration) for sys in [*family.marked, *family.samples]]
    _draw(ax, family, responses[0][0], [values for _, values in responses])
    title = f"Step at {nominal.input_labels[channel[1]]}"
    ax.set(xlabel="time")
    ax.set_title(title, parse_math=False)
    ax.set_ylabel(nominal.output_labels[channel[0]], parse_math=False)
    ax.legend()
    return ax


def _draw(ax: "Axes", family: DrawnPlants, grid: Vector, curves: list[Vector]) -> None:
    """Draw curves in the order of a family: the nominal, the worst if any, and the samples."""
    ax.fill_between(
        grid, np.min(curves, axis=0), np.max(curves, axis=0), color="C0", alpha=0.15, linewidth=0
    )
    for k, curve in enumerate(curves[len(family.marked) :]):
        ax.plot(grid, curve, color="C0", alpha=0.3, lw=0.6, label=None if k else "sampled plants")
    ax.plot(grid, curves[0], color="black", label="nominal plant")
    if family.worst is not None:
        ax.plot(grid, curves[1], color="C3", label="worst case")
    ax.set_xmargin(0)


def pole_rates(sys: control.StateSpace) -> ComplexArray:
    """Return the poles in the s-plane, without those of a pure delay or an integrator."""
    poles = np.linalg.eigvals(sys.A) + 0j
    if is_discrete(sys):
        poles = np.log(poles[poles != 0]) / sampling_time(sys)
    return poles[poles != 0]


def frequency_grid(marked: Plants, others: Plants = ()) -> Vector:
    """Return frequencies around the first plant's poles, with every resonance and marked peak."""
    step = sampling_time(marked[0])
    nyquist = math.pi / step if step else math.inf
    sizes = np.abs(pole_rates(marked[0]))
    sizes = np.minimum(sizes if sizes.size else np.ones(1), nyquist)
    low, high = sizes.min() / 30, min(sizes.max() * 30, nyquist)
    peaks = [peak_of(sys).frequency for sys in marked]
    extra = np.concatenate([peaks, *(pole_rates(sys).imag for sys in [*marked, *others])])
    return np.union1d(np.geomspace(low, high, _FREQUENCIES), extra[(extra > low) & (extra < high)])


def gains_at(sys: control.StateSpace, frequencies: Vector) -> Vector:
    """Return the largest singular value at each frequency."""
    response = Response(Lyapunov(sys.A, is_discrete(sys)), sys.B, sys.C, sys.D)
    if step := sampling_time(sys):
        frequencies = np.tan(frequencies * step / 2)
    return np.asarray(np.linalg.norm([*map(response, frequencies)], 2, axis=(1, 2)))


def _step(
    sys: control.StateSpace, channel: tuple[int, int], duration: float
) -> tuple[Vector, Vector]:
    """Return times and the exact response at them. A sampled plant may skip samples."""
    (row, column), n, dt = channel, sys.nstates, sampling_time(sys)
    held = np.block(
        [[sys.A, sys.B[:, [column]]], [np.zeros((1, n)), np.full((1, 1), float(dt > 0))]]
    )
    if dt:
        skipped = math.ceil(duration / dt / _TIMES)
        interval, advance = skipped * dt, np.linalg.matrix_power(held, skipped)
    else:
        interval = duration / _TIMES
        advance = scipy.linalg.expm(held * interval)
    states = [np.eye(n + 1)[n]]
    with np.errstate(over="ignore", invalid="ignore"):  # an unstable plant leaves the picture
        for _ in range(math.ceil(duration / interval)):
            states.append(advance @ states[-1])
        return interval * np.arange(len(states)), states @ np.append(sys.C[row], sys.D[row, column])


def _settling_time(sys: control.StateSpace, channel: tuple[int, int]) -> float:
    """Return a little more than the settling time, or a few time constants of an unstable pole."""
    rates, least = pole_rates(sys), 10 * sampling_time(sys)
    if not rates.size:
        return least * (1 + sys.nstates / 10) or 1.0
    if growth(np.linalg.eigvals(sys.A), is_discrete(sys)).max() >= 0:
        pole = rates[rates.real.argmax()]
        return max(3 / max(pole.real, abs(pole) / 20), least)
    duration = -8 / rates.real.max()
    times, values = _step(sys, channel, duration)
    final = values[-1]
    for _ in range(2):  # a slow pole may hardly show, and then the first look is too coarse
        distance = np.abs(values - final)
        late = np.flatnonzero(distance > _SETTLED * distance.max())
        duration = 1.5 * times[min(late[-1] + 1, len(times) - 1)] if late.size else duration
        times, values = _step(sys, channel, duration)
    return float(max(duration, least))
