"""The kinds of picture that the measures draw. The first curve or cloud is the worst plant's."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlrobust.design.loops import Loops
from ctrlrobust.linalg.types import ComplexArray, Vector
from ctrlrobust.models.regions import PoleRegion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LIMIT: dict[str, Any] = {"color": "C3", "linestyle": "--", "zorder": 4}
BAND: dict[str, Any] = {"color": "C2", "alpha": 0.08}
POINTS = 400  # smooth at any size of figure


def style(number: int, count: int) -> dict[str, Any]:
    """Return how to draw one of so many plants."""
    if number == 0:
        return {"color": "C0", "zorder": 3, "label": "worst plant" if count > 1 else "closed loop"}
    return {"color": "0.75", "linewidth": 0.8, "label": "other plants" if number == 1 else None}


def frequencies(loop: Loops, corners: list[float], band: tuple[float, float]) -> Vector:
    """Span the poles and the goal's corners, and pass through every resonance."""
    poles = loop.poles[0]
    sizes = np.array([*np.abs(poles), *corners] or [1.0])
    typical = np.median(sizes)
    sizes = sizes[(sizes > 1e-4 * typical) & (sizes < 1e4 * typical)]
    high = math.pi / loop.dt if loop.dt else 10 * sizes.max(initial=typical)
    low = min(sizes.min(initial=typical), high) / 10
    marks = np.array([*poles.imag, *band])
    return np.union1d(np.geomspace(low, high, POINTS), marks[(marks > low) & (marks < high)])


def poles(
    ax: "Axes",
    clouds: list[ComplexArray],
    region: PoleRegion | None = None,
    band: tuple[float, float] | None = None,
) -> None:
    """Draw poles in the s-plane, near the slow ones that decide the figure."""
    for number, cloud in enumerate(clouds):
        ax.plot(cloud.real, cloud.imag, "x", **style(number, len(clouds)))
    worst = clouds[0] if clouds[0].size else np.zeros(1, complex)
    extent = 1.3 * max(float(np.median(np.abs(worst))), np.abs(worst.imag).max(), 1e-12)
    if band is not None:
        ax.axhspan(*np.minimum(band, extent), **BAND)
    outline = (region or PoleRegion()).outline(extent)
    ax.plot(outline.real, outline.imag, **LIMIT, label="limit")
    ax.set(
        xlim=(-1.5 * extent, max(0.1 * extent, 1.1 * worst.real.max())),
        ylim=(-extent, extent),
        xlabel="Real part (1/s)",
        ylabel="Imaginary part (rad/s)",
    )
