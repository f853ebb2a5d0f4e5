"""The H2 norm as an integral over frequency, bounded by the largest gain in each of some bands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctrlrobust.linalg.types import EPS, Matrix, Vector
from ctrlrobust.linalg.verified import Exact
from ctrlrobust.lmi.certificates.base import Certificate
from ctrlrobust.lmi.certificates.pieces import (
    PiecewiseCertificate,
    StabilityProof,
    proves_stability,
)
from ctrlrobust.lmi.lft.plant import plants_of
from ctrlrobust.lmi.lft.related import from_matrix
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.models.uncertain import UncertainSystem

_ROUNDING = 1e-12  # far more than a sum of arctangents can lose, on any machine


@dataclass(frozen=True, eq=False, repr=False)
class BandH2Certificate(Certificate):
    """A proof of stability, and of a bound on the H2 norm, for any time-invariant blocks.

    In each band of frequencies, the gain of ``(s + corner) G`` is proved to be below some γ. So the
    squared norm of G is at most the integral of ``r γ² / (ω² + corner²) / π``, where r is the
    smaller of the numbers of inputs and outputs. In discrete time the gain is that of G itself.

    Attributes
    ----------
    system : UncertainSystem
        The plants.
    level : float
        The size of the uncertainty.
    bound : float
        The bound on the norm.
    corner : float
        In radians per unit of time.
    bands : tuple of PiecewiseCertificate
        Each has its ``band``, and its γ in ``bound``. The check builds ``(s + corner) G`` again,
        with the floating-point numbers that are nearest to the exact entries.
    stability : LyapunovCertificate, BandCertificate or PiecewiseCertificate
        The proof that every plant is stable.
    """

    system: UncertainSystem
    level: float
    bound: float
    corner: float
    bands: tuple[PiecewiseCertificate, ...]
    stability: StabilityProof

    def __repr__(self) -> str:
        claim = f"level {self.level:.5g}, norm below {self.bound:.5g}"
        return f"<BandH2Certificate: {len(self.bands)} bands, {claim}>"

    def _check(self, exact: bool, exact_fallback: bool) -> bool:
        led = with_lead(self.system, self.corner)
        lows, highs = zip(*(proof.band for proof in self.bands), strict=True)
        return (
            [0, *highs] == [*lows, math.inf]
            and self.bound >= h2_bound(self.system, self.corner, self.bands) * (1 - _ROUNDING)
            and proves_stability(self.stability, self.system, self.level, exact, exact_fallback)
            and all(
                0 <= self.level <= proof.level and proof._holds_in_band(led, exact, exact_fallback)
                for proof in self.bands
            )
        )


def h2_bound(
    system: UncertainSystem, corner: float, bands: Sequence[PiecewiseCertificate]
) -> float:
    """Return the bound that some adjoining bands give, with room for rounding."""
    areas = band_areas(system, corner, [0, *(proof.band[1] for proof in bands)])
    gains = np.array([math.nan if proof.bound is None else proof.bound for proof in bands])
    rank = min(system.nominal.D.shape)
    return math.sqrt(rank * gains**2 @ (areas + 8 * EPS * areas.sum())) * (1 + 2 * _ROUNDING)


def band_areas(system: UncertainSystem, corner: float, edges: Sequence[float]) -> Vector:
    """Return what a gain of one between each two edges adds to the squared norm."""
    if step := sampling_time(system.nominal):
        return np.diff(np.minimum(np.multiply(edges, step), math.pi)) / math.pi
    return np.diff(np.arctan2(edges, corner)) / (corner * math.pi)


def with_lead(system: UncertainSystem, corner: float) -> UncertainSystem:
    """Return ``(s + corner) G``, for a G with no direct term. In discrete time, return G.

    Blocks that reach the output at once commute with the lead. They read ``(s + corner) z``
    instead, and their former w become states q, behind the lag ``1 / (s + corner)``.
    """
    (plant,) = plants_of(system, 1.0)
    if plant.discrete:
        return system
    if plant.has_direct_term() or not 0 < corner < math.inf:
        raise ValueError("The product must be proper, and the lag stable.")
    n, (_, z, y), (_, w, _) = plant.states, plant.rows, plant.columns
    led_z = plant.transposed().reached_at_once()
    led_w = np.zeros(w.stop - n, dtype=bool)
    for channel in plant.channels:
        led_w[channel.w] = led_z[channel.z] if channel.scalar else led_z[channel.z].any()
    moved = n + np.flatnonzero(led_w)
    led = np.r_[z.start + np.flatnonzero(led_z), y]
    # The columns become (x, q, w, u): first with q in the place of the moved w.
    count = len(moved)
    matrix: Matrix = np.insert(plant.matrix, [n] * count, plant.matrix[:, moved], axis=1)
    matrix[:, moved + count] = 0
    lags = np.zeros((count, matrix.shape[1]))
    lags[range(count), n + np.arange(count)], lags[range(count), moved + count] = -corner, 1
    shifted = Exact.of(matrix[:n]) + Exact.of(np.eye(n, matrix.shape[1])) * corner
    direct = np.zeros((len(led), matrix.shape[1]))
    direct[:, moved + count] = plant.matrix[np.ix_(led, moved)]
    matrix[led] = (Exact.of(matrix[led, :n]) @ shifted + Exact.of(direct)).rounded().value
    return from_matrix(system, np.vstack([matrix[:n], lags, matrix[n:]]), n + count)
