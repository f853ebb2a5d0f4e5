"""Families of step and Bode responses."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_array
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Vector
from ctrlrobust.models.systems import sampling_time

_POINTS = 500  # smooth on a page
_SAMPLE = {"color": "C0", "alpha": 0.35, "linewidth": 0.9}
_NOMINAL = {"color": "k", "linewidth": 1.5}


def plot_steps(plants: Sequence[control.StateSpace], time: ArrayLike | None, ax: Any) -> Any:
    """Draw the step responses of some plants, and that of the last one on top of them."""
    nominal = plants[-1]
    times = as_array(control.step_response(nominal).time[-1] if time is None else time, "time")
    if times.ndim > 1 or not times.max(initial=0) > 0:
        raise ModelError("time must be a positive final time, or a flat list of times.")
    if not times.ndim:
        step = sampling_time(nominal) or float(times) / _POINTS
        times = step * np.arange(max(round(float(times) / step), 1) + 1)
    grid = _grid(ax, nominal.noutputs, nominal.ninputs)
    drawstyle = "steps-post" if nominal.dt else "default"
    for plant, style in _styled(plants):
        outputs = control.step_response(plant, times, squeeze=False).outputs
        for (i, j), each in np.ndenumerate(grid):
            each.plot(times, outputs[i, j], drawstyle=drawstyle, **style)
    _label(grid, nominal.output_labels, nominal.input_labels, "time")
    return grid.item() if grid.size == 1 else grid


def plot_bodes(plants: Sequence[control.StateSpace], omega: ArrayLike | None, ax: Any) -> Any:
    """Draw the gains and phases of some plants, and those of the last one on top of them."""
    nominal, step = plants[-1], sampling_time(plants[-1])
    frequencies = _frequencies(nominal) if omega is None else as_array(omega, "omega")
    if frequencies.ndim != 1 or len(frequencies) < 2 or not (frequencies > 0).all():
        raise ModelError("omega must be a flat list of positive frequencies.")
    points = np.exp(1j * frequencies * step) if step else 1j * frequencies
    grid = _grid(ax, 2 * nominal.noutputs, nominal.ninputs)
    start = np.angle(nominal(points[:1], squeeze=False), deg=True)
    start = np.where(start > 100, start - 360, start)  # two integrators lag; they do not lead
    for plant, style in _styled(plants):
        response = plant(points, squeeze=False)
        phase = np.unwrap(np.angle(response, deg=True), period=360)
        phase -= 360 * np.round((phase[..., :1] - start) / 360)
        with np.errstate(divide="ignore"):
            curves = 20 * np.log10(np.abs(response)), phase
        for (row, j), each in np.ndenumerate(grid):
            each.semilogx(frequencies, curves[row % 2][row // 2, j], **style)
    rows = [f"{y}: {what}" for y in nominal.output_labels for what in ("gain (dB)", "phase (°)")]
    _label(grid, rows, nominal.input_labels, "frequency (rad per unit of time)")
    return grid[:, 0] if grid.size == 2 else grid


def _frequencies(sys: control.StateSpace) -> Vector:
    """Span the poles by a decade or two, and pass through each, so that no resonance is missed."""
    step, poles = sampling_time(sys), sys.poles().astype(complex)
    speeds = np.abs(np.log(poles[poles != 0]) / step if step else poles)
    speeds = speeds[speeds > 1e-7 * max(speeds.max(initial=0), 1 / step if step else 0)]
    low, high = (speeds.min(), speeds.max()) if speeds.size else (0.1 / step if step else 1.0,) * 2
    top = np.pi / step * (1 - 1e-4) if step else 30 * high
    return np.union1d(
        np.geomspace(min(low, top) / 30, top, _POINTS), speeds[speeds < top] * (1 + 1e-9)
    )


def _styled(
    plants: Sequence[control.StateSpace],
) -> list[tuple[control.StateSpace, dict[str, Any]]]:
    styles: list[dict[str, Any]] = [*[_SAMPLE] * (len(plants) - 1), _NOMINAL | {"label": "nominal"}]
    if len(plants) > 1:
        styles[0] = _SAMPLE | {"label": "samples"}
    return list(zip(plants, styles, strict=True))


def _grid(ax: Any, rows: int, columns: int) -> Any:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(rows, columns, sharex=True, squeeze=False, layout="constrained")[1]
    if np.size(ax) != rows * columns:
        raise ModelError(f"ax must hold {rows}×{columns} axes, but it holds {np.size(ax)}.")
    return np.reshape(ax, (rows, columns))


def _label(grid: Any, rows: Sequence[str], inputs: Sequence[str], across: str) -> None:
    for each, name in zip(grid[:, 0], rows, strict=True):
        each.set_ylabel(name, parse_math=False)
    for top, bottom, name in zip(grid[0], grid[-1], inputs, strict=True):
        top.set_title(f"from {name}", parse_math=False)
        bottom.set_xlabel(across)
    grid[0, 0].legend()
