"""Pictures of a goal against its limit."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlrobust.design.assessment import Judge
from ctrlrobust.design.loops import Loops, boundary
from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.measures.energy import Energy
from ctrlrobust.design.measures.peak import DiskMargin, PeakGain
from ctrlrobust.design.measures.poles import ControllerDecay, LeastOfModes
from ctrlrobust.design.plants import Plants, continuous
from ctrlrobust.linalg.types import Vector
from ctrlrobust.models.regions import PoleRegion
from ctrlrobust.runtime.imports import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WORST = {"color": "C0", "zorder": 3}
_OTHERS = {"color": "0.75", "linewidth": 0.8}
_LIMIT: dict[str, Any] = {"color": "C3", "linestyle": "--", "zorder": 4}
_POINTS = 400  # smooth at any size of figure


def panels(count: int) -> "list[Axes]":
    """Return the axes of a new figure, at most three in a row."""
    from matplotlib import pyplot

    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(4.4 * columns, 3.4 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def goal(ax: "Axes | None", judge: Judge, row: int, plants: Plants, title: str) -> "Axes":
    """Draw one measure of a controller on some plants, of which the first is the worst."""
    ax = axes(ax)
    measure = judge.measures[row]
    loops = [Loops(plants[[i]].stacks[0][1], judge.K) for i in range(len(plants))]
    if isinstance(measure, PeakGain | Energy):
        _against_frequency(ax, measure, judge.variables[row], loops)
    else:
        _poles(ax, measure, loops)
    ax.set_title(title, fontsize="medium")
    ax.legend(fontsize="small")
    return ax


def _style(number: int, count: int) -> dict[str, Any]:
    if number == 0:
        return {**_WORST, "label": "worst plant" if count > 1 else "closed loop"}
    return {**_OTHERS, "label": "other plants" if number == 1 else None}


def _against_frequency(
    ax: "Axes", measure: PeakGain | Energy, variables: Vector, loops: list[Loops]
) -> None:
    """A scalar weight is taken off the curves and shown in the limit, as in a textbook's plot."""
    channel, frequencies = measure.channel, _frequencies(measure, loops[0])
    weight = np.ones(len(frequencies))
    if isinstance(measure, PeakGain) and channel.weight.D.size == 1:
        weight *= np.abs(channel.weight.response(boundary(frequencies, measure.dt)))[..., 0, 0]
    is_margin = isinstance(measure, DiskMargin)
    units = np.exp(np.append(0, variables))
    for number, loop in enumerate(loops):
        G = channel.response(loop, np.zeros(1, dtype=int), frequencies[None])[0]
        norm = 2 if isinstance(measure, PeakGain) else None
        gains = np.linalg.norm(G * (units[:, None] / units), norm, axis=(1, 2)) / weight
        ax.loglog(frequencies, 1 / gains if is_margin else gains, **_style(number, len(loops)))
    if isinstance(measure, PeakGain) and (measure.limit or np.ptp(weight)):
        low, high = channel.band
        inside = (low <= frequencies) & (frequencies <= high)
        label = ("limit" if measure.limit else "1") + " / |weight|" * bool((weight != 1).any())
        limits = (measure.limit or 1) / weight[inside]
        ax.loglog(frequencies[inside], limits, **_LIMIT, label=label)
    if channel.band != (0, math.inf):
        ax.axvspan(*np.clip(channel.band, *frequencies[[0, -1]]), color="C2", alpha=0.08)
    ax.set(xlabel="Frequency (rad/s)", ylabel="Disk margin" if is_margin else "Gain")


def _frequencies(measure: PeakGain | Energy, loop: Loops) -> Vector:
    """Span the poles and the goal's corners, and pass through every resonance."""
    poles = loop.poles[0]
    corners = np.array([*np.abs(poles), *measure.frequencies()] or [1.0])
    typical = np.median(corners)
    corners = corners[(corners > 1e-4 * typical) & (corners < 1e4 * typical)]
    high = math.pi / loop.dt if loop.dt else 10 * corners.max(initial=typical)
    low = min(corners.min(initial=typical), high) / 10
    marks = np.array([*poles.imag, *measure.channel.band])
    return np.union1d(np.geomspace(low, high, _POINTS), marks[(marks > low) & (marks < high)])


def _poles(ax: "Axes", measure: Measure, loops: list[Loops]) -> None:
    """Draw the poles in the s-plane, near the slow ones that decide the figure."""
    clouds = [loop.poles[0] for loop in loops]
    if isinstance(measure, ControllerDecay):
        own = np.array(measure.states) - loops[0].ports.order
        clouds = [continuous(np.linalg.eigvals(loops[0].K[np.ix_(own, own)]), loops[0].dt)]
    for number, poles in enumerate(clouds):
        ax.plot(poles.real, poles.imag, "x", **_style(number, len(clouds)))
    poles = clouds[0]
    extent = 1.3 * max(float(np.median(np.abs(poles))), np.abs(poles.imag).max(), 1e-12)
    region = PoleRegion()
    if isinstance(measure, LeastOfModes):
        region = PoleRegion(**{"damping" if measure.is_damping else "decay": measure.limit or 0})
        if measure.band is not None:
            ax.axhspan(*np.minimum(measure.band, extent), color="C2", alpha=0.08)
    outline = region.outline(extent)
    ax.plot(outline.real, outline.imag, **_LIMIT, label="limit")
    ax.set(
        xlim=(-1.5 * extent, max(0.1 * extent, 1.1 * poles.real.max())),
        ylim=(-extent, extent),
        xlabel="Real part (1/s)",
        ylabel="Imaginary part (rad/s)",
    )
