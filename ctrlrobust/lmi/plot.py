"""Pictures of a stability radius and of a robust feedback."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ctrlrobust.linalg.types import Vector
from ctrlrobust.lmi.certificates.bands import BandCertificate, BandProof
from ctrlrobust.lmi.certificates.constant_feedback import ConstantFeedbackCertificate
from ctrlrobust.lmi.certificates.lyapunov import LyapunovCertificate
from ctrlrobust.lmi.certificates.performance import FeedbackCertificate
from ctrlrobust.lmi.mu.dg_scalings import DGScalings, ResponseStack
from ctrlrobust.models import PolytopicSystem
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.runtime.imports import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 300  # smooth on a page; the resonances are added to these


class RadiusBounds(NamedTuple):
    """The fields of a `StabilityRadius` that its picture shows."""

    lower: float
    upper: float
    frequency: float | None
    time_varying: bool
    certificate: Any


def plot_radius(radius: RadiusBounds, ax: "Axes | None" = None) -> "Axes":
    """Draw both bounds, and the level that the proof allows at each frequency."""
    ax = axes(ax)
    certificate = radius.certificate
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
        multipliers = DGScalings.from_unscaled(band.S, band.G, band.level)
        for k in np.flatnonzero((grid >= low) & (grid <= high)):
            squared = ResponseStack(loop.response(grid[k])[None]).squared_gains(multipliers)[0]
            levels[k] = squared**-0.5 if squared > 0 else math.inf
    return loop.from_axis(grid), levels


def plot_poles(
    proof: FeedbackCertificate | ConstantFeedbackCertificate,
    samples: int,
    rng: np.random.Generator,
    ax: "Axes | None",
) -> "Axes":
    """Draw the nominal and sampled closed-loop poles inside the guaranteed region."""
    ax = axes(ax)
    loop = proof.system.closed_loop(proof.K)
    A = loop.nominal.A
    step = sampling_time(loop.nominal)
    if isinstance(loop, PolytopicSystem):
        drawn = [A + proof.level * (loop.sample(rng).A - A) for _ in range(samples)]
    else:
        drawn = [loop.sample(rng, level=proof.level).A for _ in range(samples)]
    poles = np.linalg.eigvals(np.array([A, *drawn]))
    ax.plot(poles[1:].real.ravel(), poles[1:].imag.ravel(), ".", ms=3, label="sampled plants")
    ax.plot(poles[0].real, poles[0].imag, "kx", label="nominal plant")
    wanted = proof.specification
    extent = 1.15 * float(np.abs(poles).max())
    edge = wanted.region(step).outline(extent)
    ax.fill(edge.real, edge.imag, color="tab:green", alpha=0.15, label="guaranteed region")
    if step:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        ax.plot(circle.real, circle.imag, color="grey", lw=0.8)
        ax.set_aspect("equal")
    else:
        ax.axvline(0, color="grey", lw=0.8)
        height = max(1.5 * np.abs(poles.imag).max(), extent / 4)
        ax.set(xlim=(-extent, extent / 20), ylim=(-height, height))
    ax.set(xlabel="real part", ylabel="imaginary part", title="Closed-loop poles")
    ax.legend()
    return ax
