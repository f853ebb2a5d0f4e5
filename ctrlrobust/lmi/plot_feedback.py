"""The picture of a robust state feedback."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ctrlrobust.linalg.types import ComplexArray
from ctrlrobust.lmi.dissipation.certificates import FeedbackCertificate
from ctrlrobust.models import PolytopicSystem
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.runtime.imports import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_poles(
    proof: FeedbackCertificate, samples: int, rng: np.random.Generator, ax: "Axes | None"
) -> "Axes":
    """Draw the nominal and sampled closed-loop poles inside the guaranteed region."""
    ax, loop = axes(ax), proof.system.closed_loop(proof.K)
    A, step = loop.nominal.A, sampling_time(loop.nominal)
    if isinstance(loop, PolytopicSystem):
        drawn = [A + proof.level * (loop.sample(rng).A - A) for _ in range(samples)]
    else:
        drawn = [loop.sample(rng, level=proof.level).A for _ in range(samples)]
    poles = np.linalg.eigvals(np.array([A, *drawn]))
    ax.plot(poles[1:].real.ravel(), poles[1:].imag.ravel(), ".", ms=3, label="sampled plants")
    ax.plot(poles[0].real, poles[0].imag, "kx", label="nominal plant")
    wanted = proof.specification
    extent = 1.15 * float(np.abs(poles).max())
    edge = _upper_edge(wanted.decay, wanted.damping or 0, step, extent)
    edge = np.concatenate([edge, edge[::-1].conj()])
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


def _upper_edge(decay: float, damping: float, step: float, extent: float) -> ComplexArray:
    """Trace the region's edge above the real axis, as far as ``extent`` in continuous time."""
    frequency = np.linspace(0, math.pi / step if step else 2 * extent, 300)
    edge = 1j * frequency - np.maximum(decay, frequency * damping / math.sqrt(1 - damping**2))
    return np.exp(edge * step) if step else np.append(edge, edge[-1] - extent)
