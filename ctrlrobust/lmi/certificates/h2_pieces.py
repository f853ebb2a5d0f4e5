"""The H2 bound on a box of constant parameters, by a Lyapunov matrix that depends on them.

Each corner of the box has its own matrix P. Between the corners, P is their weighted average. A
parameter δ enters the inequalities only by the term ``2 (x, w)' F (w - δ z)``, which vanishes along
trajectories (Finsler's lemma). With one slack matrix F for all corners, the inequality at any
point is then the same average of those at the corners.

The other blocks have S-procedure multipliers. Stability is proved elsewhere, so the storage tends
to zero, and need not be positive.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.types import Mask, Matrix, is_hermitian
from ctrlrobust.linalg.verified import VerifiedMatrix, all_positive
from ctrlrobust.lmi.certificates.cover import Ranges
from ctrlrobust.lmi.certificates.dissipation import (
    Multiplier,
    first_step,
    growth,
    multiplier_form,
    packed,
)
from ctrlrobust.lmi.lft.plant import PartitionedPlant, SignalMaps
from ctrlrobust.models.regions import LMIRegion


class H2Terms[Form: VerifiedMatrix](NamedTuple):
    """The slack matrix, and the multiplier of the other blocks, in one inequality."""

    slack: Form
    multiplier: Sequence[Form]


@dataclass(frozen=True, eq=False, repr=False)
class H2Piece:
    """A bound on the H2 norm for the blocks within ``ranges``, which are in units of the level.

    Attributes
    ----------
    parameters
        Which blocks P depends on: real scalars. The others keep their whole range.
    P
        The Lyapunov matrix at each corner, the last parameter changing fastest.
    slacks, multipliers
        Those of the output's energy, and then those of the impulses.
    """

    ranges: Ranges
    bound: float
    parameters: Mask
    P: tuple[Matrix, ...]
    slacks: tuple[Matrix, Matrix]
    multipliers: tuple[Multiplier, Multiplier]

    def __repr__(self) -> str:
        return f"<H2Piece: at most {self.bound:.4g} from {self.ranges.low} to {self.ranges.high}>"

    def holds(
        self, plant: PartitionedPlant, *, exact: bool = False, exact_fallback: bool = True
    ) -> bool:
        """Check the bound, for a plant that is known to be stable within the ranges."""
        return all_positive(
            lambda lift: list(self._forms(plant, type(lift(np.eye(1))))),
            exact=exact,
            exact_fallback=exact_fallback,
        )

    def _forms[Form: VerifiedMatrix](
        self, plant: PartitionedPlant, kind: type[Form]
    ) -> Iterator[Form]:
        """Yield the matrices that must be positive definite."""
        inequalities = H2Inequalities(plant, self.ranges, self.parameters, kind)
        is_real = not any(map(np.iscomplexobj, [*self.P, *self.slacks]))
        if not (is_real and all(is_hermitian(P, plant.states) for P in self.P)):
            raise ValueError("The matrices must be real, and P symmetric.")
        energy, impulse = (
            H2Terms(kind.of(slack), multiplier.lifted(inequalities.others, kind))
            for slack, multiplier in zip(self.slacks, self.multipliers, strict=True)
        )
        yield from (energy.multiplier[1], impulse.multiplier[1])
        square = kind.of(np.array([[self.bound]])) * abs(self.bound)
        lyapunov = [kind.of(P) for P in self.P]
        yield from (-form for form in inequalities.forms(lyapunov, energy, impulse, square))


class H2Inequalities[Form: VerifiedMatrix]:
    """The inequalities of a box, written once for the solver and for the check.

    Attributes
    ----------
    corners
        For each corner, the matrix that gives the parameters' w from z.
    w
        The entries of w that belong to the parameters.
    other_w, other_z, others
        The entries that belong to the other blocks, and those blocks' places among them.
    struck
        The entries of w that an impulse reaches at once.
    """

    def __init__(
        self, plant: PartitionedPlant, ranges: Ranges, parameters: Mask, kind: type[Form]
    ) -> None:
        blocks = list(zip(plant.channels, parameters, *ranges, strict=True))
        if not all(c.scalar if is_one else -low == high == 1 for c, is_one, low, high in blocks):
            raise ValueError("Only the range of a real parameter can be split.")
        self.plant, self.kind = plant, kind
        ends = [(low, high) if is_one else (0,) for _, is_one, low, high in blocks]
        self.w = packed([channel for channel, is_one, *_ in blocks if is_one])[0]
        self.corners = [
            plant.block_diagonal(np.array(corner))[self.w] for corner in itertools.product(*ends)
        ]
        self._center = plant.block_diagonal(ranges.center)
        others = [channel for channel, is_one, *_ in blocks if not is_one]
        self.other_w, self.other_z, self.others = packed(others)
        self.struck = np.flatnonzero(plant.reached_at_once())

    def forms(
        self, lyapunov: Sequence[Form], energy: H2Terms[Form], impulse: H2Terms[Form], square: Form
    ) -> Iterator[Form]:
        """Yield two matrices for each corner, which must be negative definite.

        The first says that the storage pays for the output. The second says that the impulses,
        one at each input, store less than ``square`` in all.
        """
        plant, of = self.plant, self.kind.of
        stability = LMIRegion.of_decay(0, plant.discrete)
        free = plant.without_inputs().signals(self.kind)
        variables = self._stack([free.x, self._offset(free)])
        paid = free.y.T @ free.y + self._multiplier_form(free, energy)

        one, impulses = self._impulses()
        amplitudes = self._stack([one, *(self._offset(each)[self.struck] for each in impulses)])
        given = -(one.T @ square @ one)
        for each in impulses:
            given = given + self._multiplier_form(each, impulse)
            if plant.discrete:
                given = given + first_step(plant, each, self._on_all_blocks(energy.multiplier))

        for P, corner in zip(lyapunov, map(of, self.corners), strict=True):
            mismatch = free.w[self.w] - corner @ free.z
            yield growth(free, stability, P) + paid + variables.T @ (energy.slack @ mismatch)
            mismatch = self._stack([each.w[self.w] - corner @ each.z for each in impulses])
            form = given + amplitudes.T @ (impulse.slack @ mismatch)
            for each in impulses:
                form = form + each.change.T @ (P @ each.change)
            yield form

    def _impulses(self) -> tuple[Form, list[SignalMaps[Form]]]:
        """Return the impulses' common size and their signals, from that size and each one's w."""
        signals = self.plant.signals(self.kind).from_rest()
        _, w, u = self.plant.columns
        inputs = np.eye(u.stop - u.start)
        placed = np.eye(w.stop - w.start)[:, self.struck]
        sizes = [1] + [len(self.struck)] * len(inputs)
        one, *struck = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        values = (
            self.kind.of(np.vstack([placed @ entries, direction[:, None] * one]))
            for entries, direction in zip(struck, inputs, strict=True)
        )
        return self.kind.of(one), [signals.at(value) for value in values]

    def _offset(self, signals: SignalMaps[Form]) -> Form:
        """Return w less its value at the centre. In a small box, F is well scaled only on this."""
        return signals.w - self.kind.of(self._center) @ signals.z

    def _multiplier_form(self, signals: SignalMaps[Form], terms: H2Terms[Form]) -> Form:
        return multiplier_form(signals.z[self.other_z], signals.w[self.other_w], terms.multiplier)

    def _on_all_blocks(self, multiplier: Sequence[Form]) -> list[Form]:
        """Pad the multiplier of the other blocks with zeros for the parameters."""
        rows, columns = self._center.shape
        w = self.kind.of(np.eye(rows)[self.other_w])
        z = self.kind.of(np.eye(columns)[self.other_z])
        on_z, on_w, cross = multiplier
        return [z.T @ on_z @ z, w.T @ on_w @ w, z.T @ cross @ w]

    def _stack(self, parts: Sequence[Form]) -> Form:
        return self.kind.block([[part] for part in parts])
