"""The worst H-infinity norm, and the margin of robust performance, for time-invariant blocks."""

import math
from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.types import EPS, ComplexArray
from ctrlrobust.lmi.certificates.pieces import PiecewiseCertificate, StabilityProof
from ctrlrobust.lmi.lft.conditioning import ConditionedSystem
from ctrlrobust.lmi.mu.branch_and_bound import PiecewiseProof, PoleClaim, prove_by_pieces
from ctrlrobust.lmi.mu.kyp import prove_nominal
from ctrlrobust.lmi.mu.peaks import WHOLE_AXIS, Band
from ctrlrobust.lmi.performance.worst_plant import WorstPlant, WorstPlantSearch
from ctrlrobust.runtime.limits import Deadline

_SEARCH_SHARE = 0.25  # of the time: the proof matters more than the perturbation
_NO_GAIN = 1e-12  # stands in for a gain of zero, which no strict inequality can prove


class ConstantBounds(NamedTuple):
    """The worst plant found, and the checked proof of a bound on all."""

    plant: WorstPlant
    certificate: PiecewiseCertificate | None


def bound_hinf(
    model: ConditionedSystem,
    level: float,
    deadline: Deadline,
    band: Band = WHOLE_AXIS,
    stability: StabilityProof | None = None,
) -> ConstantBounds:
    """Find the worst plant within a level, and prove a norm a little above its own.

    A bound over a part of the axis proves no stability, so ``stability`` must do that.
    """
    search = WorstPlantSearch(model, band)
    worst = search.explore(level, deadline.share(_SEARCH_SHARE))

    def attack(frequency: float, Delta: ComplexArray) -> float:
        nonlocal worst
        worst = max(worst, search.climb(level, frequency, Delta / level), key=lambda p: p.gain)
        return 1 / (worst.gain or _NO_GAIN)

    proof = None
    if math.isfinite(worst.gain):
        fixed = np.append(np.full(len(model.system.blocks), level), math.nan)
        claim = PoleClaim(1 / (worst.gain or _NO_GAIN), fixed, model.loop.band_on_axis(band))
        proof = prove_by_pieces(model.loop, claim, attack, deadline)
    if proof is None:
        return ConstantBounds(worst, None)
    bound = above_reciprocal(proof.level)
    return ConstantBounds(worst, pieces_certificate(model, proof, level, bound, band, stability))


def pieces_certificate(
    model: ConditionedSystem,
    proof: PiecewiseProof,
    level: float,
    bound: float,
    band: Band = WHOLE_AXIS,
    stability: StabilityProof | None = None,
) -> PiecewiseCertificate | None:
    """Add the proof of nominal stability to pieces that are checked, and check that they fit."""
    nominal = prove_nominal(model.loop, 0.0)
    if nominal is None:
        return None
    certificate = PiecewiseCertificate(
        model.system, level, bound, proof.pieces, nominal, band, stability
    )
    return certificate if certificate._is_covered() else None


def above_reciprocal(number: float) -> float:
    """Return a number that is surely above ``1 / number``, even after one more rounding."""
    return (1 + 4 * EPS) / number
