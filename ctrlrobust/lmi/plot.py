"""Pictures of the stability analyses."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ctrlrobust.linalg.types import Vector
from ctrlrobust.lmi.analysis.bands import BandCertificate, BandProof
from ctrlrobust.lmi.analysis.certificate import LyapunovCertificate
from ctrlrobust.lmi.analysis.multipliers import Multipliers, Samples
from ctrlrobust.lmi.analysis.results import StabilityRadius
from ctrlrobust.runtime.imports import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 300


def plot_radius(radius: StabilityRadius, ax: "Axes | None" = None) -> "Axes":
    """Draw both bounds, and the level that the proof allows at each frequency."""
    ax, certificate = axes(ax), radius.certificate
    kind = "time-varying" if radius.time_varying else "constant"
    ax.set(title=f"Stability radius, {kind}: {radius.lower:.4g} to {radius.upper:.4g}")
    if not 0 < radius.lower < math.inf:
        ax.set_axis_off()
        return ax
    top = 2 * (radius.upper if math.isfinite(radius.upper) else 3 * radius.lower)
    scale, bottom = ("log", radius.lower / 4) if top > 20 * radius.lower else ("linear", 0.0)
    ax.set(ylabel="level of uncertainty", yscale=scale)
    ax.axhspan(bottom, radius.lower, color="C2", alpha=0.25, label="proved stable")
    if math.isfinite(radius.upper):
        ax.axhline(radius.upper, color="C3", linestyle="--", label="destabilising blocks found")
    if isinstance(certificate, LyapunovCertificate | BandCertificate) and certificate.P.size:
        frequencies, levels = _allowed_levels(certificate)
        ax.plot(frequencies, np.minimum(levels, 10 * top), label="allowed by the multipliers")
        ax.set(xscale="log", xlim=frequencies[[0, -1]], xlabel="frequency (rad per unit of time)")
        if radius.frequency:
            ax.plot(radius.frequency, radius.upper, "o", color="C3")
    else:
        ax.set_xticks([])
    ax.set_ylim(bottom, top)
    ax.legend(loc="upper left")
    return ax


def _allowed_levels(certificate: LyapunovCertificate | BandCertificate) -> tuple[Vector, Vector]:
    loop = certificate._loop
    sizes = np.abs(loop.response.poles)
    grid = np.geomspace(sizes.min() / 20, sizes.max() * 20, _POINTS)
    grid = np.union1d(grid, loop.response.resonances()[1:-1])
    levels = np.zeros(len(grid))
    for band in getattr(certificate, "bands", [certificate]):
        low, high = (band.low, band.high) if isinstance(band, BandProof) else (0, math.inf)
        multipliers = Multipliers.from_unscaled(band.S, band.G, band.level)
        for k in np.flatnonzero((grid >= low) & (grid <= high)):
            squared = Samples(loop.response(grid[k])[None]).squared_gains(multipliers)[0]
            levels[k] = squared**-0.5 if squared > 0 else math.inf
    return 2 * np.arctan(grid) / loop.dt if loop.discrete else grid, levels
