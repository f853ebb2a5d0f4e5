"""The one inequality behind every guarantee, written once for proofs and for solvers.

With the storage ``V = x' P x``, it says that for every ``(x, w, d)`` other than zero::

    (growth of V, as a region measures it) + (the multiplier's form in z and w) < supply

The multiplier's form is not negative when ``w = Δ z``, so the same holds without it for every Δ.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.types import EPS, Matrix, symmetric
from ctrlrobust.lmi.dissipation.plant import Channel, Form, Plant, Signals


class Region(NamedTuple):
    """The poles s with ``constant + 2 Re(linear s) + quadratic |s|² < 0``, and their conjugates.

    In discrete time s stands for ``z - 1``. The coefficients are rounded so that the region lies
    inside the one that was asked for.
    """

    constant: float
    linear: complex
    quadratic: float

    @classmethod
    def of_decay(cls, rate: float, step: float) -> "Region":
        """Poles that decay at ``rate`` or faster; ``step`` is 0 in continuous time."""
        if not step:
            return cls(2 * rate, 1, 0)
        exponent = 2 * rate * step
        growth = math.exp(exponent) * (1 + 4 * EPS * (1 + abs(exponent))) if rate else 1.0
        return cls(growth - 1, growth, growth)

    @classmethod
    def of_damping(cls, ratio: float, step: float) -> "Region":
        """Poles with at least this damping ratio.

        In continuous time that is a sector. In discrete time it is bounded by two spirals and is
        not convex, so this is the lens between the two circles that touch them at ``z = 1`` and
        meet them again on the negative axis.
        """
        slope = ratio / math.sqrt((1 - ratio) * (1 + ratio)) * (1 + 16 * EPS)
        if not step:
            return cls(0, complex(1, slope), 0)
        half_chord = (1 + math.exp(-math.pi * slope)) / 2 * (1 - 16 * EPS)
        return cls(0, half_chord * complex(1, slope), 1)

    @property
    def is_complex(self) -> bool:
        """Whether the inequality needs complex signals, and so a doubled plant."""
        return bool(self.linear.imag)

    def turn(self, states: int) -> Matrix:
        """Return multiplication by ``linear`` as a real matrix, for a plant doubled if need be."""
        a, b = self.linear.real, self.linear.imag
        return np.kron([[a, -b], [b, a]], np.eye(states // 2)) if b else a * np.eye(states)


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
        cls, channels: Sequence[Channel], parts: Sequence[tuple[Matrix, Matrix]]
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

    def structured(self, channels: Sequence[Channel]) -> "Multiplier":
        """Return this multiplier with its structure made exact."""
        parts = [(self.on_w[np.ix_(w, w)], self.cross[np.ix_(z, w)]) for w, z, _ in channels]
        return Multiplier.of_blocks(channels, parts)

    def times(self, factor: float) -> "Multiplier":
        """Scale the form."""
        return Multiplier(*(factor * part for part in self))

    def dual(self, channels: Sequence[Channel]) -> "Multiplier":
        """Turn a multiplier of the transposed plant into one of the plant: invert the form."""
        form = np.block([[self.on_z, self.cross], [self.cross.T, -self.on_w]])
        d, p = 1 / np.sqrt(np.abs(np.diag(form))), len(self.on_z)
        inverse = d[:, None] * np.linalg.inv(d[:, None] * form * d) * d
        return Multiplier(-inverse[p:, p:], inverse[:p, :p], inverse[p:, :p]).structured(channels)


def multiplier_form(z: Form, w: Form, multiplier: Sequence[Form]) -> Form:
    """Return the matrix of a multiplier's form. Like every matrix here it need not be symmetric."""
    on_z, on_w, cross = multiplier
    return z.T @ (on_z @ z + cross @ w * 2) - w.T @ (on_w @ w)


def dissipation(
    plant: Plant,
    region: Region,
    P: Form,
    multiplier: Sequence[Form],
    weight: Matrix | None = None,
    allowance: Form | None = None,
) -> Form:
    """Return the matrix that must be negative, for the supply ``d' allowance d - y' weight y``."""
    kind = type(P)
    if region.is_complex:
        zero = kind.of(np.zeros((plant.states, plant.states)))
        plant, P = plant.doubled(), kind.block([[P, zero], [zero, P]])
    signals = plant.signals(kind)
    x, change = signals.x, signals.change
    rate = x * region.constant + kind.of(region.turn(plant.states)) @ change * 2
    form = x.T @ (P @ rate)
    if region.quadratic:
        form = form + change.T @ (P @ change) * region.quadratic
    return _less_supply(form, signals, multiplier, weight, allowance)


def impulse_energy(plant: Plant, P: Form, multiplier: Sequence[Form], allowance: Form) -> Form:
    """Return the matrix that is negative if an impulse d gives less than ``d' allowance d``.

    That is the storage just after the impulse, plus in discrete time the output that it causes
    at once.
    """
    signals = Signals(*(signal[:, plant.states :] for signal in plant.signals(type(P))))
    outputs = plant.rows[2].stop - plant.rows[2].start
    weight = np.eye(outputs) if plant.discrete else None
    stored = signals.change.T @ (P @ signals.change)
    return _less_supply(stored, signals, multiplier, weight, allowance)


def _less_supply(
    form: Form,
    signals: Signals[Form],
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
