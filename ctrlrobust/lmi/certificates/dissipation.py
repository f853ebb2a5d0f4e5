"""The one inequality behind every guarantee, written once for proofs and for solvers.

With the storage ``V = x' P x``, it says that for every ``(x, w, d)`` other than zero::

    (growth of V, as a region measures it) + (the multiplier's form in z and w) < supply

The multiplier's form is not negative when ``w = Δ z``, so the same holds without it for every Δ.

References
----------
Boyd, El Ghaoui, Feron and Balakrishnan, *Linear Matrix Inequalities in System and Control Theory*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.types import Indices, Matrix, symmetric
from ctrlrobust.linalg.verified import VerifiedMatrix
from ctrlrobust.lmi.lft.plant import PartitionedPlant, SignalMaps
from ctrlrobust.models.regions import LMIRegion
from ctrlrobust.models.structure import BlockChannels


class Multiplier(NamedTuple):
    """The form ``z' on_z z - w' on_w w + 2 z' cross w``.

    On a full block, on_z and on_w are the same positive multiple of the identity. On a repeated
    number they are the same positive definite matrix, and cross is skew.
    """

    on_z: Matrix
    on_w: Matrix
    cross: Matrix

    @classmethod
    def of_blocks(
        cls, channels: Sequence[BlockChannels], parts: Sequence[tuple[Matrix, Matrix]]
    ) -> "Multiplier":
        """Assemble each block's symmetric and skew matrix; a full block reads one entry."""
        p, q = sum(len(c.w) for c in channels), sum(len(c.z) for c in channels)
        on_z, on_w, cross = np.zeros((q, q)), np.zeros((p, p)), np.zeros((q, p))
        for (w, z, scalar), (S, G) in zip(channels, parts, strict=True):
            if scalar and len(w) > 1:
                on_z[np.ix_(z, z)] = on_w[np.ix_(w, w)] = symmetric(S)
                cross[np.ix_(z, w)] = (G - G.T) / 2
            else:
                on_z[z, z] = on_w[w, w] = S[0, 0]
        return cls(on_z, on_w, cross)

    def structured(self, channels: Sequence[BlockChannels]) -> "Multiplier":
        """Return this multiplier with its structure made exact."""
        parts = [(self.on_w[np.ix_(w, w)], self.cross[np.ix_(z, w)]) for w, z, _ in channels]
        return Multiplier.of_blocks(channels, parts)

    def lifted[Form: VerifiedMatrix](
        self, channels: Sequence[BlockChannels], kind: type[Form]
    ) -> list[Form]:
        """Lift a real multiplier that fits its blocks exactly. Its on_w must still be positive."""
        is_structured = all(map(np.array_equal, self, self.structured(channels), strict=True))
        if not is_structured or any(map(np.iscomplexobj, self)):
            raise ValueError("The multiplier does not fit the blocks.")
        return [kind.of(part) for part in self]

    def times(self, factor: float) -> "Multiplier":
        """Scale the form."""
        return Multiplier(*(factor * part for part in self))

    def dual(self, channels: Sequence[BlockChannels]) -> "Multiplier":
        """Turn a multiplier of the transposed plant into one of the plant: invert the form."""
        form = np.block([[self.on_z, self.cross], [self.cross.T, -self.on_w]])
        d = 1 / np.sqrt(np.abs(np.diag(form)))
        p = len(self.on_z)
        inverse = d[:, None] * np.linalg.inv(d[:, None] * form * d) * d
        return Multiplier(-inverse[p:, p:], inverse[:p, :p], inverse[p:, :p]).structured(channels)


def packed(channels: Sequence[BlockChannels]) -> tuple[Indices, Indices, list[BlockChannels]]:
    """Return the entries of w and of z that some blocks have, and the blocks' places among them."""
    all_w = np.concatenate([np.zeros(0, int), *(channel.w for channel in channels)])
    all_z = np.concatenate([np.zeros(0, int), *(channel.z for channel in channels)])
    places = [
        BlockChannels(all_w.searchsorted(w), all_z.searchsorted(z), s) for w, z, s in channels
    ]
    return all_w, all_z, places


def multiplier_form[Form: VerifiedMatrix](z: Form, w: Form, multiplier: Sequence[Form]) -> Form:
    """Return the matrix of a multiplier's form. Like every matrix here it need not be symmetric."""
    on_z, on_w, cross = multiplier
    return z.T @ (on_z @ z + cross @ w * 2) - w.T @ (on_w @ w)


def dissipation[Form: VerifiedMatrix](
    plant: PartitionedPlant,
    region: LMIRegion,
    P: Form,
    multiplier: Sequence[Form],
    weight: Matrix | None = None,
    allowance: Form | None = None,
) -> Form:
    """Return the matrix that must be negative, for the supply ``d' allowance d - y' weight y``."""
    kind = type(P)
    if region.is_complex:
        zero = kind.of(np.zeros((plant.states, plant.states)))
        plant = plant.doubled()
        P = kind.block([[P, zero], [zero, P]])
    signals = plant.signals(kind)
    return _less_supply(growth(signals, region, P), signals, multiplier, weight, allowance)


def growth[Form: VerifiedMatrix](signals: SignalMaps[Form], region: LMIRegion, P: Form) -> Form:
    """Return the matrix of the growth of ``x' P x``, as a region measures it."""
    x, change = signals.x, signals.change
    turn = type(P).of(region.turn(signals.states))
    form = x.T @ (P @ (x * region.constant + turn @ change * 2))
    if region.quadratic:
        form = form + change.T @ (P @ change) * region.quadratic
    return form


def impulse_energy[Form: VerifiedMatrix](
    plant: PartitionedPlant,
    P: Form,
    multiplier: Sequence[Form],
    energy: Sequence[Form],
    allowance: Form,
) -> Form:
    """Return the matrix that is negative if an impulse d gives less than ``d' allowance d``.

    That is the storage just after the impulse, plus what `first_step` adds in discrete time.
    """
    signals = plant.signals(type(P)).from_rest()
    stored = signals.change.T @ (P @ signals.change)
    if plant.discrete:
        stored = stored + first_step(plant, signals, energy)
    return _less_supply(stored, signals, multiplier, None, allowance)


def first_step[Form: VerifiedMatrix](
    plant: PartitionedPlant, signals: SignalMaps[Form], energy: Sequence[Form]
) -> Form:
    """Return the output's square at the sample of an impulse, and what dynamic blocks take in.

    A dynamic block can give back later what it reads now. The sum of its form in the multiplier
    ``energy``, which serves all later samples, is positive only if this sample is counted too.
    """
    form = signals.y.T @ signals.y
    on_z, on_w, _ = energy
    for k in plant.dynamic:
        w, z, _ = plant.channels[k]
        read, written = signals.z[z], signals.w[w]
        form = form + read.T @ (on_z[z][:, z] @ read) - written.T @ (on_w[w][:, w] @ written)
    return form


def _less_supply[Form: VerifiedMatrix](
    form: Form,
    signals: SignalMaps[Form],
    multiplier: Sequence[Form],
    weight: Matrix | None,
    allowance: Form | None,
) -> Form:
    form = form + multiplier_form(signals.z, signals.w, multiplier)
    if weight is not None:
        form = form + signals.y.T @ (type(form).of(weight) @ signals.y)
    if allowance is not None:
        form = form - signals.d.T @ (allowance @ signals.d)
    return form
