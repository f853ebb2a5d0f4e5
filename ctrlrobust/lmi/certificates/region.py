"""The proof that a saturated loop returns to rest from every state in an ellipsoid.

References
----------
Gomes da Silva and Tarbouriech, *Anti-windup design with guaranteed regions of stability for
    discrete-time linear systems*.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Indices, Matrix, Vector, is_hermitian
from ctrlrobust.linalg.verified import VerifiedMatrix, all_positive
from ctrlrobust.lmi.certificates.base import Certificate
from ctrlrobust.lmi.certificates.dissipation import Multiplier, growth, multiplier_form, packed
from ctrlrobust.lmi.lft.plant import PartitionedPlant
from ctrlrobust.lmi.lft.related import whole_matrix
from ctrlrobust.models.regions import LMIRegion
from ctrlrobust.models.structure import BlockChannels
from ctrlrobust.models.systems import is_discrete
from ctrlrobust.models.uncertain import UncertainSystem


class SaturatedLoop(NamedTuple):
    """A loop without its inputs, and its channels sorted by what is known of them.

    Attributes
    ----------
    w, z, low, high
        The channels in which w is z times a gain between ``low`` and ``high``.
    limits
        For each of those, how far a dead zone reaches on its shorter side. NaN if it is none.
    bounded
        The other blocks, whose norm is at most one.
    """

    plant: PartitionedPlant
    w: Indices
    z: Indices
    low: Vector
    high: Vector
    limits: Vector
    bounded: list[BlockChannels]

    @classmethod
    def of(cls, system: UncertainSystem) -> "SaturatedLoop":
        """Sort the blocks of a system. A parameter's rate is not used."""
        channels, sectors, bounded = system._layout.channels, [], []
        for unknown, channel in zip(system._unknowns, channels, strict=True):
            if bounds := unknown.bounds:
                limit = min(-bounds.limits[0], bounds.limits[1]) if bounds.limits else np.nan
                gains = bounds.low - bounds.nominal, bounds.high - bounds.nominal
                sectors += [(*ends, *gains, limit) for ends in zip(*channel[:2], strict=True)]
            elif unknown.delay and unknown.needs_multipliers:
                raise ModelError(f"A region of attraction cannot be proved with {unknown.title}.")
            else:
                bounded.append(channel)
        n, discrete = system.nstates, is_discrete(system.nominal)
        plant = PartitionedPlant(whole_matrix(system), n, channels, discrete, np.zeros((0, n)))
        w, z, low, high, limits = np.reshape(sectors, (-1, 5)).T
        return cls(plant.without_inputs(), w.astype(int), z.astype(int), low, high, limits, bounded)

    @property
    def is_dead_zone(self) -> np.ndarray:
        """Which of the sectors are dead zones."""
        return ~np.isnan(self.limits)


@dataclass(frozen=True, eq=False, repr=False)
class RegionCertificate(Certificate):
    """A proof that every trajectory that starts in ``x' P x <= 1`` stays there and tends to zero.

    The inputs are zero. Where ``|H_i x|`` is within the limits of a dead zone ``w_i`` of ``z_i``,
    the product ``w_i (z_i - H_i x - w_i)`` is not negative: the generalised sector condition. The
    check confirms that the ellipsoid lies in that slab, and that for all x and w::

        (growth of x' P x) + 2 Σ weights_i w_i (z_i - H_i x - w_i) + (the other blocks' forms) < 0

    Any other nonlinearity is known by its sector, and any other block by its norm. They may vary in
    time, and unknown dynamics start at rest.

    Attributes
    ----------
    system : UncertainSystem
        The loop.
    P : numpy.ndarray
        The matrix of the ellipsoid, in the loop's states.
    H : numpy.ndarray
        A row for each channel of a nonlinearity. If all are zero, the proof is global.
    weights : numpy.ndarray
        The multiplier of each of those channels.
    multiplier : tuple
        The S-procedure multiplier of the other blocks.
    """

    system: UncertainSystem
    P: Matrix
    H: Matrix
    weights: Vector
    multiplier: Multiplier

    def __repr__(self) -> str:
        return f"<RegionCertificate: {len(self.P)} states, {len(self.H)} nonlinear channels>"

    def _check(self, exact: bool, exact_fallback: bool) -> bool:
        loop, n = SaturatedLoop.of(self.system), self.system.nstates
        return (
            not any(map(np.iscomplexobj, (self.P, self.H, self.weights)))
            and is_hermitian(self.P, n)
            and (self.H.shape, self.weights.shape) == ((len(loop.w), n), loop.w.shape)
            and not self.H[~(loop.limits > 0)].any()
            and all_positive(
                lambda lift: self._forms(loop, lift), exact=exact, exact_fallback=exact_fallback
            )
        )

    def _forms(
        self, loop: SaturatedLoop, lift: Callable[[Matrix], VerifiedMatrix]
    ) -> list[VerifiedMatrix]:
        """Return the matrices that must be positive definite."""
        P, H, weights = lift(self.P), lift(self.H), lift(np.diag(self.weights))
        signals = loop.plant.signals(type(P))
        w, z = signals.w[loop.w], signals.z[loop.z]
        above, below = w - lift(np.diag(loop.low)) @ z, lift(np.diag(loop.high)) @ z - w
        form = growth(signals, LMIRegion.of_decay(0, loop.plant.discrete), P)
        form = form + above.T @ (weights @ (below - H @ signals.x)) * 2
        other_w, other_z, blocks = packed(loop.bounded)
        multiplier = self.multiplier.lifted(blocks, type(P))
        form = form + multiplier_form(signals.z[other_z], signals.w[other_w], multiplier)
        slabs = [
            P * limit * limit - H[[i]].T @ H[[i]]
            for i, limit in enumerate(loop.limits)
            if limit > 0
        ]
        return [P, weights, multiplier[1], -form, *slabs]
