"""Stability for constant blocks, by scalings that depend on the frequency and on the ranges."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.types import ComplexArray
from ctrlrobust.lmi.certificates.bands import BandCertificate, BandProof
from ctrlrobust.lmi.certificates.lyapunov import LyapunovCertificate
from ctrlrobust.lmi.certificates.pieces import PiecewiseCertificate, StabilityProof
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.mu.analysis import MuAnalysis
from ctrlrobust.lmi.mu.branch_and_bound import (
    FEW_PARAMETERS,
    Attack,
    PiecewiseProof,
    PoleClaim,
    prove_by_pieces,
)
from ctrlrobust.lmi.mu.dg_scalings import DGScalings, ScalingParameters
from ctrlrobust.lmi.mu.kyp import prove_nominal
from ctrlrobust.lmi.mu.peaks import ResponseCache
from ctrlrobust.lmi.mu.upper_bound import NORM_ORDERS, ScalingSearch
from ctrlrobust.runtime.limits import Deadline, OutOfTime

# The share by which the level stays below a perturbation, from so many cells on. All but the last
# are within the 1% that counts as converged.
_GAPS = {0: 0.002, 30: 0.005, 100: 0.008, 300: 0.018}
_GAPS_IF_LARGE = {0: 0.002, 2: 0.007, 100: 0.018}  # each of their cells takes a second
_UNSPLIT = 0.012  # with the gap, within the 2% that is promised for a few parameters
_SMALL = 80  # states and channels, beyond which each of a hundred pieces takes a second
_MOST_UNKNOWNS = 150  # larger loops meet time limits, and then the descent's lower level counts
_MANY_SCALARS = 10  # channels, from which a uniform skew term costs less than a fit
_PROBES = 5  # frequencies that choose it
_RUNG = 2.0  # the factor between two proofs, under a time limit
_NEAR = 0.005  # one band that comes this near to a perturbation is not worth another proof
_MOST_CELLS = 800  # ten seconds on a small loop


class ConstantProof(NamedTuple):
    """A proof, and the frequency at which it last had to give way, if any."""

    certificate: StabilityProof
    hardest: float | None


def prove_constant(
    analysis: MuAnalysis, start: LyapunovCertificate, enough: float = math.inf
) -> ConstantProof | None:
    """Improve on a quadratic proof: as near as possible to a perturbation, or to ``enough``.

    Smaller perturbations that turn up on the way are kept in the analysis.
    """
    loop, perturbations, deadline = analysis.loop, analysis.perturbations, analysis.deadline
    unknowns = ScalingParameters(loop.structure, constant=True).size
    if unknowns == 1 or not analysis.search.scanned:
        return None  # for one full block, nothing depends on the frequency

    def attack(frequency: float, Delta: ComplexArray) -> float:
        perturbations.from_direction(frequency, Delta, deadline)
        return perturbations.level

    may_split = sum(loop.structure.scalar) <= FEW_PARAMETERS and sum(loop.B.shape) <= _SMALL
    highest = analysis.search.curve.highest()
    probes = np.union1d(highest[:: 1 + len(highest) // _PROBES], analysis.search.peak)
    claim = PoleClaim(
        # Beyond half of 1 / floor, the scalings grow without end.
        failing=min(perturbations.level, 1 / analysis.search.floor / 2),
        least=start.level,
        enough=enough,
        most_cells=_MOST_CELLS,
        gaps=_GAPS if unknowns <= _MOST_UNKNOWNS else _GAPS_IF_LARGE,
        unsplit=_UNSPLIT if may_split and perturbations.best else 1.0,
        most_unknowns=_MOST_UNKNOWNS,
        probes=probes if loop.structure.scalar_channels.sum() >= _MANY_SCALARS else None,
    )
    if math.isfinite(deadline.remaining) and unknowns > _MOST_UNKNOWNS // 2:
        proof = _climb(loop, claim, attack, deadline)
    else:
        proof = prove_by_pieces(loop, claim, attack, deadline)
    if proof is None:
        return None
    if all(np.ptp([-piece.ranges.low, piece.ranges.high]) == 0 for piece in proof.pieces):
        bands = []
        for piece in sorted(proof.pieces, key=lambda piece: piece.band):
            (N, inner), level = loop.restore(piece.N), float(piece.ranges.high[0])
            bands.append(BandProof(*piece.band, level, piece.S, piece.G, N, inner, piece._factored))
        banded = BandCertificate(start.P, proof.level, tuple(bands), loop, _inner=start._inner)
        return ConstantProof(banded, proof.hardest)
    if loop.system is None or (nominal := prove_nominal(loop, 0.0)) is None:
        return None
    pieces = PiecewiseCertificate(loop.system, proof.level, None, proof.pieces, nominal)
    return ConstantProof(pieces, proof.hardest) if pieces._is_covered() else None


def _climb(
    loop: MDelta, claim: PoleClaim, attack: Attack, deadline: Deadline
) -> PiecewiseProof | None:
    """Prove what one band allows, and then ever more, so that a deadline leaves a good proof.

    A large loop may not have time for the level that it aims at, and the bands of that level are
    too many to finish at a lower one.
    """
    best = prove_by_pieces(loop, claim._replace(is_quick=True), attack, deadline)
    goal = min(claim.enough, claim.failing * (1 - _NEAR))
    while (level := claim.least if best is None else best.level) < goal and not deadline.expired:
        enough = min(claim.enough, _RUNG * level if best and _RUNG * level < goal else math.inf)
        found = prove_by_pieces(loop, claim._replace(least=level, enough=enough), attack, deadline)
        best = found or best
        if found is None or found.level < enough:
            break
    return best


def limiting_search(analysis: MuAnalysis, proof: ConstantProof) -> ScalingSearch:
    """Return the best scalings of the frequency that limits a proof, for the whole ranges."""
    loop, best, frequency = analysis.loop, analysis.perturbations.best, proof.hardest
    if frequency is None:
        frequency = loop.on_axis(loop.frequency_of(best.pole)) if best else analysis.search.peak
    start = analysis.search.multipliers
    for band in getattr(proof.certificate, "bands", ()):
        if band.low <= frequency <= band.high:
            start = DGScalings.from_unscaled(band.S, band.G, band.level)
    parameters = ScalingParameters(loop.structure, constant=True)
    if not loop.structure.repeated and start.T.ndim == 2:
        start = DGScalings(np.diag(start.T).real, np.diag(start.G))
    search = ScalingSearch(
        ResponseCache(loop, needs_skew=True), parameters, start, (frequency, frequency)
    )
    search.floor = min(analysis.search.floor, 0.4 / analysis.perturbations.level or math.inf)
    search.scan(Deadline())
    with suppress(OutOfTime):
        for p in NORM_ORDERS:
            search.improve(
                p,
                analysis.deadline,
                1 / min(analysis.perturbations.level, 1.01 * proof.certificate.level),
            )
    return search
