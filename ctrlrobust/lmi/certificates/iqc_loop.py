"""A model at one level: a known system, closed through operators of which something is known.

Each operator is linear or static, and its class holds zero and every smaller multiple of a member.
So the loop can be reached from its open form without leaving the classes, as the theorem asks.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self, cast

import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.parts import coupled_parts
from ctrlrobust.linalg.types import Indices, Matrix
from ctrlrobust.models.algebra.delays import (
    approximant,
    delay_line,
    extent,
    length_of,
    samples_within,
)
from ctrlrobust.models.blocks import DelayBlock
from ctrlrobust.models.lft.transformation import LFT, product, total
from ctrlrobust.models.lft.unknowns import Delay, Range, Unknown
from ctrlrobust.models.rational.expressions import as_expression
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.models.uncertain import UncertainSystem

OUTWARDS = 1 + 1e-12
"""Widens a bound by far more than the rounding of the few operations that gave it."""

_NO_DELAY = 0.001  # a least delay below this share of the longest is not worth its fast states


class Operator(NamedTuple):
    """``w[k] = Δ z[k]`` for each copy k. The rows of ``w`` and ``z`` list each copy's channels.

    Attributes
    ----------
    kind
        A real "number" or any "gain" of norm at most ``high``; a function whose "slope" or whose
        "sector" lies in ``[low, high]``; or a "delay" of 0 to ``high``, less the identity. In
        discrete time that counts samples.
    rate
        A bound on how fast it changes: 0 if it is time-invariant. For a number in discrete time,
        it is the change in one sample.
    """

    kind: Literal["number", "gain", "slope", "sector", "delay"]
    w: Indices
    z: Indices
    low: float
    high: float
    rate: float
    odd: bool = False


@dataclass(frozen=True, eq=False)
class OperatorLoop:
    """``matrix`` maps (x, w, d) to (x', z, y). Without performance there is no d and no y."""

    matrix: Matrix
    states: int
    operators: tuple[Operator, ...]
    discrete: bool

    @classmethod
    def of(
        cls,
        system: UncertainSystem,
        level: float,
        time_varying: bool,
        *,
        performance: bool,
        from_zero: bool,
    ) -> Self:
        """Extract the loop. Raise ModelError if the model has none at this level.

        ``from_zero`` lets each uncertain delay fall to zero, which saves an approximant.
        """
        lft, lengths = _with_varying_delays(system, level, from_zero)
        affine = {u: _affine(u, level) for u in lft.unknowns if _is_skewed_and_slow(u) and level}
        lft = lft.substituted(affine)
        if not performance:
            lft = lft.between(np.zeros((0, lft.shape[0])), np.zeros((lft.shape[1], 0)))
        static, n, dt = lft.system_matrix(), len(lft.states), sampling_time(system.nominal)
        matrix = np.block(
            [
                [static.D[:n, :n], static.C[:n], static.D[:n, n:]],
                [static.B[:, :n], static.A, static.B[:, n:]],
                [static.D[n:, :n], static.C[n:], static.D[n:, n:]],
            ]
        )
        operators = []
        for unknown, places in static.copies.items():
            w, z = (side.reshape(len(places), -1) for side in static.channels(places))
            rate = rate_of(unknown, system, time_varying)
            if unknown in lengths:
                operators.append(Operator("delay", w, z, 0.0, lengths[unknown], rate))
            elif bounds := unknown.bounds:
                low, high = (OUTWARDS * end for end in bounds.at_level(level))
                kind: Literal["slope", "sector"] = "slope" if bounds.is_slope else "sector"
                operators.append(Operator(kind, w, z, low, high, rate, bounds.odd))
            elif unknown.shape == (1, 1) and not unknown.is_complex:
                if values := unknown.range:
                    rate *= OUTWARDS / values.slope
                size = OUTWARDS if any(unknown in new.copies for new in affine.values()) else level
                operators.append(Operator("number", w, z, -size, size, rate * (dt or 1)))
            else:
                size = _size_of(unknown, level)
                operators.append(Operator("gain", w, z, -size, size, rate))
        return cls(matrix, n, tuple(operators), bool(dt))

    @property
    def channels(self) -> tuple[int, int]:
        """The sizes of w and of z."""
        return sum(op.w.size for op in self.operators), sum(op.z.size for op in self.operators)

    @property
    def A(self) -> Matrix:
        """The state matrix of the open loop."""
        return self.matrix[: self.states, : self.states]

    def is_smooth(self, channel: int) -> bool:
        """Tell whether an entry of z has a derivative, because it reads only states."""
        return not (self.discrete or self.matrix[self.states + channel, self.states :].any())

    def algebraic_part(self) -> "OperatorLoop | None":
        """Return the algebraic loops, each apart from the others. None if there are none.

        They must be solvable at each instant, so every operator in them counts as varying.
        """
        n, (rows, columns) = self.states, self.channels
        direct = self.matrix[n : n + columns, n : n + rows]
        copies = [(w, z) for op in self.operators for w, z in zip(op.w, op.z, strict=True)]
        links = np.array([[direct[z][:, w].any() for w, _ in copies] for _, z in copies], float)
        kept = np.zeros(direct.shape)
        for part in coupled_parts(links) if copies else ():
            w, z = (np.concatenate([copies[k][side] for k in part]) for side in (0, 1))
            kept[np.ix_(z, w)] = direct[np.ix_(z, w)]
        if not kept.any():
            return None
        return OperatorLoop(kept, 0, tuple(self._instant(op, kept) for op in self.operators), False)

    def _instant(self, op: Operator, direct: Matrix) -> Operator:
        if op.kind == "delay" and (self.discrete or not direct[op.z].any()):
            return op._replace(kind="sector", low=-1.0, high=0.0, rate=math.inf)
        if op.kind == "delay":  # the past is known, but a neutral loop must also be contractive
            return op
        return op._replace(kind="sector" if op.kind == "slope" else op.kind, rate=math.inf)


def rate_of(unknown: Unknown, system: UncertainSystem, time_varying: bool) -> float:
    """Return how fast an unknown of a model may change, in its own units."""
    if unknown.delay:
        return unknown.delay.rate or 0.0
    if unknown.covers_delay:
        return 0.0
    if unknown.rate is not None:
        return unknown.rate
    if unknown.bounds and unknown.bounds.is_slope:
        return 0.0
    exact = system._exact
    is_length = exact is not None and any(
        unknown in other.delay.parameters for other in exact._unknowns if other.delay
    )
    if is_length and exact is not None and unknown not in exact._unknowns:
        return 0.0  # it stands only in approximants, which are of constant delays
    return math.inf if time_varying else 0.0


def exact_form(system: UncertainSystem) -> UncertainSystem:
    """Return the model with true delays, as far as it knows them. It must know those that vary."""
    exact = system._exact or system
    if any(u.covers_delay and u.needs_multipliers for u in exact._unknowns):
        raise ModelError(
            "The model no longer knows where its varying delay is, since the states of the "
            "delay's approximant were fed back. Feed back outputs instead."
        )
    return exact


def _is_skewed_and_slow(unknown: Unknown) -> bool:
    return bool(unknown.range and unknown.range.skew and 0 < (unknown.rate or 0) < math.inf)


def _affine(unknown: Unknown, level: float) -> LFT:
    """Return a parameter's δ in terms of one that is affine in its value, and spans the level.

    A rate is physical. With a nominal value off the middle, it bounds only the new δ evenly.
    """
    values = cast(Range, unknown.range)
    if level * abs(values.skew) >= 1:
        raise ModelError(f"At this level {unknown.name!r} has no bound.")
    centered = Range.centered(values.value(-level), values.value(level))
    change = centered.nominal - values.nominal
    below = values.slope + values.skew * change
    pole, slope = -values.skew * centered.slope / below, values.slope * centered.slope / below**2
    A, B, C, D = np.reshape([pole, 1, slope, change / below], (4, 1, 1))
    return LFT(A, B, C, D, (replace(unknown, range=centered),))


def _size_of(unknown: Unknown, level: float) -> float:
    """Return the norm of a block. Covers hold the true plant only from level 1 on."""
    if unknown.covers_delay:
        return 1.0 if unknown.delay and not unknown.delay.parameters else max(level, 1.0)
    return level


def _with_varying_delays(
    system: UncertainSystem, level: float, from_zero: bool
) -> tuple[LFT, dict[Unknown, float]]:
    """Approximate the constant delays, and the least part of the others. Return what may vary.

    A delay between a and b is one between 0 and b - a, followed by the constant a.
    """
    lft, dt = exact_form(system)._lft(), sampling_time(system.nominal)
    lengths, values = {}, {}
    for unknown in lft.unknowns:
        if unknown.kind is DelayBlock and (law := unknown.delay):
            if law.rate or dt or (from_zero and law.parameters):
                constant, lengths[unknown] = _least_and_rest(law, level, dt, from_zero)
                varying = [LFT.constant(1.0), *[LFT.of_unknown(unknown)] * (lengths[unknown] > 0)]
                whole = product(constant, total(varying))
            else:
                whole = approximant(length_of(law), law.order, True, None)
            values[unknown] = total([whole, LFT.constant(-1.0)])
    return lft.substituted(values), lengths


def _least_and_rest(law: Delay, level: float, dt: float, from_zero: bool) -> tuple[LFT, float]:
    theta = length_of(law)
    low, high = extent(theta, level)
    if not math.isfinite(high):
        raise ModelError("At this level a delay has no bound.")
    if dt:
        samples = samples_within(theta, level, dt) or range(round(low / dt), round(low / dt) + 1)
        return delay_line(samples[0], dt), float(len(samples) - 1)
    if from_zero or low <= _NO_DELAY * high:
        return LFT.constant(1.0), OUTWARDS * high
    return approximant(as_expression(low), law.order, True, None), OUTWARDS * (high - low)
