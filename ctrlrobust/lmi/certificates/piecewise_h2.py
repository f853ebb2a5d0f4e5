"""The proof of a bound on the H2 norm for constant blocks."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ctrlrobust.linalg.coordinates import Coordinates
from ctrlrobust.lmi.certificates.base import Certificate
from ctrlrobust.lmi.certificates.cover import Ranges, covers
from ctrlrobust.lmi.certificates.h2_pieces import H2Piece
from ctrlrobust.lmi.certificates.pieces import StabilityProof, proves_stability
from ctrlrobust.lmi.certificates.polynomial_h2 import ParametricPlant, PolynomialPiece
from ctrlrobust.lmi.lft.plant import PartitionedPlant, plants_of
from ctrlrobust.models.uncertain import UncertainSystem


@dataclass(frozen=True, eq=False, repr=False)
class PiecewiseH2Certificate(Certificate):
    """A proof of stability, and of a bound on the H2 norm, for constant parameters.

    The parameters' ranges are cut into boxes. On each box a Lyapunov matrix that depends on the
    parameters bounds the energy of the impulse responses. The check confirms that the boxes leave
    no gap.

    Attributes
    ----------
    system : UncertainSystem
        The plants.
    level : float
        The size of the uncertainty.
    bound : float
        The bound on the norm.
    pieces : tuple
        Each has its ``ranges``, in units of the level, and its own ``bound``. If every block is a
        parameter, the Lyapunov matrix is a Taylor polynomial of some ``degree``. Otherwise ``P``
        has a matrix for each corner. If the system's own states are ill conditioned, the proofs
        are in better ones, which the certificate carries.
    stability : LyapunovCertificate, BandCertificate, PiecewiseCertificate or None
        The proof that every plant is stable. None for Taylor polynomials, which prove that too.
    """

    system: UncertainSystem
    level: float
    bound: float
    pieces: tuple[H2Piece | PolynomialPiece, ...]
    stability: StabilityProof | None
    _coordinates: Coordinates | None = None

    def __repr__(self) -> str:
        claim = f"level {self.level:.5g}, norm below {self.bound:.5g}"
        return f"<PiecewiseH2Certificate: {len(self.pieces)} pieces, {claim}>"

    def _check(self, exact: bool, exact_fallback: bool) -> bool:
        (plant,) = plants_of(self.system, self.level)
        plant = replace(plant, coordinates=self._coordinates)
        whole = Ranges.within(np.ones(len(plant.channels)))
        return (
            0 < self.level < math.inf
            and not (plant.has_direct_term() or plant.impulse_enters_dynamics())
            and all(piece.bound <= self.bound for piece in self.pieces)
            and covers([piece.ranges for piece in self.pieces], whole)
            and self._pieces_hold(plant, exact, exact_fallback)
        )

    def _pieces_hold(self, plant: PartitionedPlant, exact: bool, exact_fallback: bool) -> bool:
        if self.stability is None:
            parametric = ParametricPlant(plant)
            return all(
                isinstance(piece, PolynomialPiece) and piece.holds(parametric, exact=exact)
                for piece in self.pieces
            )
        return proves_stability(
            self.stability, self.system, self.level, exact, exact_fallback
        ) and all(
            isinstance(piece, H2Piece)
            and piece.holds(plant, exact=exact, exact_fallback=exact_fallback)
            for piece in self.pieces
        )
