"""The proof for constant blocks, on pieces of their ranges and of the frequency axis.

References
----------
Romao, de Oliveira, Peres and Oliveira, *State-feedback and filtering problems using the generalized
    KYP lemma*.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlrobust.linalg.types import ComplexArray, Matrix
from ctrlrobust.lmi.certificates.band_inequality import BandInequality, Factored
from ctrlrobust.lmi.certificates.bands import BandCertificate
from ctrlrobust.lmi.certificates.base import Certificate
from ctrlrobust.lmi.certificates.cover import Ranges, covers
from ctrlrobust.lmi.certificates.lyapunov import LyapunovCertificate
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.lft.related import with_performance_block
from ctrlrobust.models.uncertain import UncertainSystem


@dataclass(frozen=True, eq=False, repr=False)
class BandPiece:
    """One piece of a `PiecewiseCertificate`, which explains the fields."""

    ranges: Ranges
    band: tuple[float, float]
    S: ComplexArray
    G: ComplexArray
    N: ComplexArray
    _factored: Factored | None = None

    def __repr__(self) -> str:
        low, high = self.band
        return f"<BandPiece: {self.ranges.low} to {self.ranges.high}, from {low:.4g} to {high:.4g}>"

    @property
    def extent(self) -> Ranges:
        """The ranges of the blocks, followed by that of the frequency."""
        return Ranges(*map(np.append, self.ranges, self.band, strict=True))

    def holds(self, loop: MDelta, *, exact: bool = False, exact_fallback: bool = False) -> bool:
        """Check that no blocks within the ranges put a pole in the band."""
        low, high = self.ranges
        # Only a real scalar lies in an interval. Any other block lies in a ball around zero.
        is_range = (low <= high) & (np.array(loop.structure.scalar, dtype=bool) | (low == -high))
        low, high = low[loop.structure.owner], high[loop.structure.owner]
        inequality = BandInequality(
            loop, self.band, low, high, self.S, self.G, self.N, self._factored
        )
        return bool(is_range.all()) and inequality.holds(exact, exact_fallback)


@dataclass(frozen=True, eq=False, repr=False)
class PiecewiseCertificate(Certificate):
    """A proof of stability, and of a bound on the H-infinity norm, for time-invariant blocks.

    The norm is below ``bound`` if the system stays stable when one more block, complex and of norm
    ``1 / bound``, feeds the outputs back to the inputs. The nominal system is stable, and the
    pieces show that no pole can reach the stability boundary.

    Each piece has a ``band`` of frequencies, and ``ranges`` with an interval from l to h for each
    block. Its inequality is that of a `BandCertificate`, with ``Re (w - l z)* S (h z - w)`` in
    place of ``level² z* S z - w* S w``. The check confirms that the pieces leave no gap.

    Attributes
    ----------
    system : UncertainSystem
        The plants.
    level : float
        The size of the uncertainty.
    bound : float or None
        The bound on the norm. None if only stability is proved.
    pieces : tuple
        Each has the fields ``ranges``, ``band``, ``S``, ``G`` and ``N``. If the system's own states
        are ill conditioned, N is in better ones, which the certificate carries.
    nominal : LyapunovCertificate
        The proof that the nominal system is stable.
    band : (float, float)
        The frequencies at which the gain is below ``bound``, in radians per unit of time.
    stability : PiecewiseCertificate, BandCertificate, LyapunovCertificate or None
        If ``band`` is not the whole axis, the proof that every plant is stable.
    """

    system: UncertainSystem
    level: float
    bound: float | None
    pieces: tuple[BandPiece, ...]
    nominal: LyapunovCertificate
    band: tuple[float, float] = (0.0, math.inf)
    stability: "StabilityProof | None" = None

    @property
    def P(self) -> Matrix:
        """A Lyapunov matrix of the nominal system. It is not one for every plant."""
        return self.nominal.P

    def __repr__(self) -> str:
        bound = "" if self.bound is None else f", norm below {self.bound:.5g}"
        return f"<PiecewiseCertificate: {len(self.pieces)} pieces, level {self.level:.5g}{bound}>"

    def _check(self, exact: bool, exact_fallback: bool) -> bool:
        return self._holds_in_band(self.system, exact, exact_fallback) and (
            self.band == (0, math.inf)
            or proves_stability(self.stability, self.system, self.level, exact, exact_fallback)
        )

    def _holds_in_band(self, system: UncertainSystem, exact: bool, exact_fallback: bool) -> bool:
        """Check that the pieces are about a system, and keep its poles out of the band."""
        loop = self.nominal._loop
        return (
            loop.describes(system if self.bound is None else with_performance_block(system))
            and len(system.blocks) == len(self.system.blocks)
            and self._is_covered()
            and self.nominal._check(exact, exact_fallback)
            and all(p.holds(loop, exact=exact, exact_fallback=exact_fallback) for p in self.pieces)
        )

    def _is_covered(self) -> bool:
        """Tell whether the pieces cover all blocks up to the level, throughout the band."""
        radii = [self.level] * len(self.system.blocks)
        if self.bound is not None:
            radii.append(math.nextafter(1 / self.bound, math.inf) if self.bound > 0 else math.nan)
        band = self.nominal._loop.band_on_axis(self.band)
        whole = Ranges(*map(np.append, Ranges.within(np.array(radii)), band, strict=True))
        is_finite = all(0 <= radius < math.inf for radius in [self.level, *radii])
        return (
            is_finite
            and 0 <= band[0] < band[1]
            and covers([piece.extent for piece in self.pieces], whole)
        )


StabilityProof = LyapunovCertificate | BandCertificate | PiecewiseCertificate


def proves_stability(
    proof: Any, system: UncertainSystem, level: float, exact: bool, exact_fallback: bool
) -> bool:
    """Check a proof that is part of another: it must be about this system, and reach the level."""
    return (
        isinstance(proof, StabilityProof)
        and proof.system is not None
        and MDelta.of(proof.system).describes(system)
        and proof.level >= level
        and proof._check(exact, exact_fallback)
    )
