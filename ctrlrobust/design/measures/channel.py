"""A weighted part of the closed loop: ``weight · (G[rows, columns] + offset)``."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ctrlrobust.design.loops import Loops, boundary
from ctrlrobust.design.measured import MeasuredLoop
from ctrlrobust.design.measures.unbounded import Term, cancels
from ctrlrobust.design.plants import continuous
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix, Vector
from ctrlrobust.runtime.storage import StoresFields

# Closer to a weight's unbounded pole than this share of the loop's nearest one, the plain product
# of the two responses is rounding. At this distance it is within about 1e-6 of its limit.
_CLEARANCE = 1e-3
_ROUNDING = 1e-13  # of a measured loop's largest gain: a response below this is a zero


class Realization(NamedTuple):
    """The matrices of a system, or of a stack of systems."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix

    @classmethod
    def static(cls, D: Matrix) -> "Realization":
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    @classmethod
    def of_packed(cls, K: Matrix, shape: tuple[int, ...]) -> "Realization":
        """Undo `packed`, for a D of this shape."""
        m, p = shape
        return cls(K[m:, p:], K[m:, :p], K[:m, p:], K[:m, :p])

    def packed(self) -> Matrix:
        """Return ``[[D, C], [B, A]]``, the form in which a controller is a static gain."""
        return np.block([[self.D, self.C], [self.B, self.A]])

    def repeated(self, count: int) -> "Realization":
        """Return ``count`` copies side by side."""
        return Realization(*(np.kron(np.eye(count), matrix) for matrix in self))

    def plus(self, A: Matrix, B: Matrix, C: Matrix) -> "Realization":
        """Return the sum with a system that has no feedthrough."""
        return Realization(
            scipy.linalg.block_diag(self.A, A),
            np.vstack([self.B, B]),
            np.hstack([self.C, C]),
            self.D,
        )

    def response(self, points: ComplexArray) -> ComplexArray | Matrix:
        """Return one system's response at an array of points; for a static one, just D."""
        if not self.A.size:
            return self.D
        shifted = points[..., None, None] * np.eye(len(self.A)) - self.A
        if len(self.A) == 1:
            return self.C @ self.B / shifted + self.D
        return self.C @ np.linalg.solve(shifted, self.B + 0j) + self.D


class _Cancelled(NamedTuple):
    """The product of a weight's unbounded terms with the loops, and with the offset."""

    loops: Loops
    offset: Realization | None
    is_finite: Mask


@dataclass(frozen=True, eq=False)
class Channel(StoresFields):
    """Some inputs and outputs of the loops.

    The weight is the stable ``weight`` plus the ``terms``, which the loop has to cancel. One of
    size 1×1 applies to every output.
    """

    rows: Indices
    columns: Indices
    weight: Realization
    offset: Realization | None = None
    band: tuple[float, float] = (0.0, math.inf)
    terms: tuple[Term, ...] = ()

    @property
    def is_whole_axis(self) -> bool:
        return self.band == (0, math.inf)

    @property
    def full_weight(self) -> Realization:
        """The weight's stable part, with an input for each row."""
        return self.weight.repeated(len(self.rows)) if self.weight.D.size == 1 else self.weight

    @cached_property
    def full_terms(self) -> list[Term]:
        """The weight's other terms, with an input for each row."""
        count = len(self.rows) if self.weight.D.size == 1 else 1
        return [term.repeated(count) for term in self.terms]

    def integrators(self, dt: float) -> int:
        """Return the order of the weight's pole at s = 0, or at z = 1."""
        return sum(term.order for term in self.terms if term.pole == (dt > 0))

    def proper_weight(self, dt: float, leak: float = 0.0) -> Realization:
        """Return the weight without its powers of s. Its other poles decay at the rate ``leak``."""
        weight = self.weight
        for term in self.terms:
            if not term.is_polynomial:
                weight = weight.plus(*term.realize(leak, dt))
        return weight

    def with_stable_weight(self, dt: float, leak: float) -> "Channel":
        """Return a channel like this one, for a synthesis that takes only stable weights."""
        return replace(self, weight=self.proper_weight(dt, leak), terms=())

    def own_poles(self, dt: float) -> ComplexArray:
        """Return the poles of the weight and the offset, in the s-plane."""
        return continuous(self._eigenvalues, dt)

    @cached_property
    def _eigenvalues(self) -> ComplexArray:
        parts = [self.weight.A] + ([] if self.offset is None else [self.offset.A])
        return np.concatenate([np.linalg.eigvals(A) for A in parts]).astype(complex)

    def is_finite(self, loops: Loops) -> Mask:
        """Mark the loops that cancel the weight's unbounded terms."""
        if not self.terms:
            return np.ones(len(loops), dtype=bool)
        if not isinstance(loops, MeasuredLoop):
            return self._cancelled(loops).is_finite
        # A gain that an integrator is left in rises tenfold in a decade, far below the data.
        lower, upper = np.linalg.norm(self.far_below(loops), axis=(1, 2))
        return np.array([lower <= 5 * upper])

    def far_below(self, loop: MeasuredLoop) -> ComplexArray:
        """Return the response at a thousandth and a hundredth of the lowest measured frequency."""
        frequencies, G = loop.far_below(self.rows, self.columns)
        points = boundary(frequencies, loop.dt)
        G = G if self.offset is None else G + self.offset.response(points)
        noise = _ROUNDING * np.abs(self.sweep(loop, weighted=False)[1]).max()
        return self._weighted(np.where(np.abs(G) > noise, G, 0), points)

    def sweep(self, loop: MeasuredLoop, weighted: bool = True) -> tuple[Vector, ComplexArray]:
        """Return the measured frequencies that lie in the band, and the response there."""
        if (self, weighted) not in loop.derived:
            inside = (self.band[0] <= loop.frequencies) & (loop.frequencies <= self.band[1])
            if not inside.any():
                raise ModelError(
                    f"The band from {self.band[0]:.4g} to {self.band[1]:.4g} rad/s holds none of "
                    f"the measured frequencies, which run from {loop.frequencies[0]:.4g} to "
                    f"{loop.frequencies[-1]:.4g} rad/s."
                )
            frequencies, G = loop.frequencies[inside], loop.sweep(self.rows, self.columns)[inside]
            points = boundary(frequencies, loop.dt)
            if self not in loop.stack.derived:
                offset = 0 if self.offset is None else self.offset.response(points)
                loop.stack.derived[self] = self.weight_response(points), offset
            W, offset = loop.stack.derived[self]
            loop.derived[self, False] = frequencies, G + offset
            loop.derived[self, True] = frequencies, self._apply(W, G + offset)
        found: tuple[Vector, ComplexArray] = loop.derived[self, weighted]
        return found

    def response(self, loops: Loops, which: Indices, frequencies: Matrix) -> ComplexArray:
        """Return the response of loop ``which[i]`` at each of ``frequencies[i]``.

        It is right at every frequency for a loop that `is_finite`, and at none for another.
        """
        points = boundary(frequencies, loops.dt)
        if not self.terms:
            return self._weighted(self._unweighted(loops, which, frequencies), points)
        extended, offset, _ = self._cancelled(loops)
        count = len(self.rows)
        both = extended.response(which, frequencies, np.arange(extended.C.shape[1]), self.columns)
        G, product = both[..., :count, :], both[..., count:, :]
        if self.offset is not None and offset is not None:
            G, product = G + self.offset.response(points), product + offset.response(points)
        return self._apply(self.weight.response(points), G) + product

    def plain_response(self, loops: Loops, which: Indices, frequencies: Matrix) -> ComplexArray:
        """Return the weight's response times the loop's, for any loop, but not at the poles."""
        frequencies = self.clear_of_poles(loops, which, frequencies)
        G = self._unweighted(loops, which, frequencies)
        return self._weighted(G, boundary(frequencies, loops.dt))

    def factors(
        self, loops: Loops, which: Indices, frequencies: Vector
    ) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """Return G, left and right at a frequency of each loop, where ``dG = left dK right``.

        G is the `plain_response`. The change dK must keep any cancellation.
        """
        driven, sensed = loops.K.shape
        rows = np.concatenate([np.arange(sensed), self.rows])
        columns = np.concatenate([np.arange(driven), self.columns])
        clear = self.clear_of_poles(loops, which, frequencies[:, None])
        full = loops.response(which, clear, rows, columns)[:, 0]
        points = boundary(clear[:, 0], loops.dt)
        if self.offset is not None:
            full[:, sensed:, driven:] += self.offset.response(points)
        lower = self._weighted(full[:, sensed:], points)
        return lower[:, :, driven:], lower[:, :, :driven], full[:, :sensed, driven:]

    def weight_response(self, points: ComplexArray) -> ComplexArray | Matrix:
        """Return the whole weight at an array of points; for a static one, just its matrix."""
        W = self.weight.response(points)
        for term in self.terms:
            W = W + term.response(points)
        return W

    def clear_of_poles(self, loops: Loops, which: Indices, frequencies: Matrix) -> Matrix:
        """Move the frequencies of loop ``which[i]`` away from those of the unbounded terms."""
        for term in () if loops.stack.is_measured else self.terms:
            share = _CLEARANCE ** (2 / max(term.order, 2))
            poles = loops.poles[which]
            if term.is_polynomial:
                top = np.abs(poles).max(axis=1, keepdims=True, initial=1e-100) / share
                frequencies = np.minimum(frequencies, top)
                continue
            centre = continuous(np.array(term.pole), loops.dt).imag
            nearest = np.abs(poles - 1j * centre).min(
                axis=1, keepdims=True, initial=1.0 / (loops.dt or 1e-100)
            )
            away, least = frequencies - centre, share * nearest
            frequencies = np.where(
                np.abs(away) < least, centre + np.copysign(least, away), frequencies
            )
        return frequencies

    def _unweighted(self, loops: Loops, which: Indices, frequencies: Matrix) -> ComplexArray:
        G = loops.response(which, frequencies, self.rows, self.columns)
        if self.offset is None:
            return G
        return G + self.offset.response(boundary(frequencies, loops.dt))

    def _weighted(self, G: ComplexArray, points: ComplexArray) -> ComplexArray:
        return self._apply(self.weight_response(points), G)

    def _apply(self, W: ComplexArray | Matrix, G: ComplexArray) -> ComplexArray:
        return W * G if self.weight.D.size == 1 else W @ G

    def _cancelled(self, loops: Loops) -> _Cancelled:
        """Return the loops with two groups of outputs: the rows, and the terms times those."""
        if (known := loops.derived.get(self)) is not None:
            return known  # type: ignore[no-any-return]
        C, D = loops.C[:, self.rows], loops.D[:, self.rows]
        products = [term.times(loops.A, loops.B, C, D) for term in self.full_terms]
        groups = [
            [
                each._replace(
                    leftovers=each.leftovers[..., self.columns], noise=each.noise[..., self.columns]
                )
            ]
            for each in products
        ]
        offset = self.offset
        if offset is not None:
            for group, term in zip(groups, self.full_terms, strict=True):
                group.append(term.times(*(matrix[None] for matrix in offset)))
            offset = offset._replace(
                C=np.sum([own.C[0] for _, own in groups], axis=0),
                D=np.sum([own.D[0] for _, own in groups], axis=0),
            )
        extended = loops.with_outputs(
            np.concatenate([C, np.sum([each.C for each in products], axis=0)], axis=1),
            np.concatenate([D, np.sum([each.D for each in products], axis=0)], axis=1),
        )
        found = _Cancelled(extended, offset, np.all([cancels(group) for group in groups], axis=0))
        loops.derived[self] = found
        return found

    def realize(self, loops: Loops, which: Indices) -> Realization:
        """Return the channel of some loops in state space, with the gain's ports around it.

        The inputs begin with the driven ones, and the outputs with the sensed ones. The response
        to the driven ones lacks the poles of the weight's unbounded terms.
        """
        driven, sensed = loops.K.shape
        rows = np.concatenate([np.arange(sensed), self.rows])
        columns = np.concatenate([np.arange(driven), self.columns])
        weight = self.full_weight
        offset = self.offset or Realization.static(np.zeros((len(self.rows), len(self.columns))))
        n = loops.A.shape[1]
        unweighted = n + len(offset.A)
        total = unweighted + len(weight.A)
        A = np.tile(
            scipy.linalg.block_diag(np.zeros((n, n)), offset.A, weight.A), (len(which), 1, 1)
        )
        B = np.zeros((len(which), total, len(columns)))
        C = np.zeros((len(which), len(rows), total))
        D = loops.D[np.ix_(which, rows, columns)]
        A[:, :n, :n] = loops.A[which]
        B[:, :n], C[:, :, :n] = loops.B[which][:, :, columns], loops.C[which][:, rows]
        B[:, n:unweighted, driven:], C[:, sensed:, n:unweighted] = offset.B, offset.C
        D[:, sensed:, driven:] += offset.D
        A[:, unweighted:] += weight.B @ C[:, sensed:]
        B[:, unweighted:] = weight.B @ D[:, sensed:]
        weighted = weight.D @ C[:, sensed:]
        weighted[:, :, unweighted:] = weight.C
        C = np.concatenate([C[:, :sensed], weighted], axis=1)
        D = np.concatenate([D[:, :sensed], weight.D @ D[:, sensed:]], axis=1)
        if self.terms:
            extended, product, _ = self._cancelled(loops)
            C[:, sensed:, :n] += extended.C[which, len(self.rows) :]
            D[:, sensed:] += extended.D[which, len(self.rows) :][:, :, columns]
            if product is not None:
                C[:, sensed:, n:unweighted] += product.C
                D[:, sensed:, driven:] += product.D
        return Realization(A, B, C, D)

    def frequencies(self, dt: float) -> list[float]:
        """Return the band's edges, and the corners of the weight and the offset."""
        corners = np.abs(self.own_poles(dt)).tolist()
        A, B, C, D = self.proper_weight(dt)
        corners += np.abs(continuous(np.array([term.pole for term in self.terms]), dt)).tolist()
        if A.size and D.size == 1 and D.any():
            corners += np.abs(continuous(np.linalg.eigvals(A - B @ C / D), dt)).tolist()
        # A corner far below the band is that of an integrator, which was moved for being outside.
        return [w for w in (*self.band, *corners) if 1e-4 * self.band[0] < w < math.inf]
