"""Stability and an H2 bound on a box of real parameters, by a polynomial Lyapunov matrix.

Let t run from -1 to 1 across each range. P(t) is the Taylor polynomial, about the box's centre, of
the solution of the Lyapunov equation whose weight is ``C' C + margin``. So, but for the remainder::

    (growth of x' P(t) x) + y' y  =  -x' margin x  <  0

The check forms that polynomial matrix with no error unaccounted for, and finds all of its
Bernstein coefficients definite. Then no pole meets the stability boundary within the box, and
P(0) > 0 tells on which side they lie. The squared norm is at most the trace of ``B' P(t) B``.

Where the parameters enter rationally, w stays a free variable, and the term ``2 F(t) (w - δ z)`` is
added, which vanishes along trajectories (Finsler's lemma). F(t) is a Taylor polynomial too.

P and F are computed again for each check, since hundreds of boxes would need gigabytes to store
them. That takes one Schur form, and nothing rests on its accuracy.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.polynomials import PolynomialMatrix
from ctrlrobust.linalg.types import Matrix, symmetric
from ctrlrobust.linalg.verified import Enclosure, Exact, VerifiedMatrix
from ctrlrobust.lmi.certificates.cover import Ranges
from ctrlrobust.lmi.lft.plant import PartitionedPlant


class RemainderMargins(NamedTuple):
    """What outweighs the remainder of one inequality: weights on x or d, and on ``w - δ z``."""

    source: Matrix
    mismatch: Matrix

    def times(self, factor: float) -> "RemainderMargins":
        """Scale both."""
        return RemainderMargins(factor * self.source, factor * self.mismatch)


@dataclass(frozen=True, eq=False, repr=False)
class PolynomialPiece:
    """A proof of stability, and of a bound on the H2 norm, for the parameters within ``ranges``.

    Attributes
    ----------
    ranges
        In units of the level.
    degree
        The total degree of P.
    energy, impulse
        The margins of the Lyapunov inequality, and of the one that bounds what an impulse stores.
    """

    ranges: Ranges
    bound: float
    degree: int
    energy: RemainderMargins
    impulse: RemainderMargins

    def __repr__(self) -> str:
        low, high = self.ranges
        return f"<PolynomialPiece: at most {self.bound:.4g} from {low} to {high}>"

    def holds(self, plant: "ParametricPlant", *, exact: bool = False) -> bool:
        """Check the proof."""
        if not (self.ranges.low <= self.ranges.high).all():
            return False
        box = BoxExpansion(plant, self.ranges, self.degree)
        return self.holds_on(box, Exact if exact else Enclosure)

    def holds_on(self, box: "BoxExpansion", kind: type[VerifiedMatrix] = Enclosure) -> bool:
        """Check the proof, given the expansion of its own ranges and degree."""
        return all(form.is_positive() for form in self._forms(box, kind))

    def _forms(self, box: "BoxExpansion", kind: type[VerifiedMatrix]) -> Iterator[Any]:
        """Yield the matrices that must be positive definite."""
        free, struck = box.enclosed if kind is Enclosure else box.plant.signals(self.ranges, kind)
        found = box.lyapunov(self.energy.source)  # exactly symmetric
        P = found.map(kind.of)
        yield P.at_center
        yield box.energy_form(found, self.energy.mismatch, free, kind.of) * -1
        if struck.mismatch is None:
            stored = struck.stored(P)
        else:
            allowed = box.allowance(found) + found.constant(self.impulse.source)
            stored = allowed.map(kind.of)
            yield box.impulse_form(found, allowed, self.impulse.mismatch, struck, kind.of) * -1
        square = kind.of(np.array([[self.bound]])) * abs(self.bound)
        yield P.constant(square) - stored.map(kind.trace)


class BoxSignals(NamedTuple):
    """The signals on a box, as maps from a source, which is x or an impulse d, and any free w.

    ``mismatch`` is ``w - δ z``. It is None if there is no algebraic loop, and w is substituted.
    """

    source: PolynomialMatrix
    change: PolynomialMatrix
    y: PolynomialMatrix
    mismatch: PolynomialMatrix | None
    discrete: bool

    def growth(self, P: PolynomialMatrix, degree: float = np.inf) -> PolynomialMatrix:
        """Return the growth of ``x' P x``, up to a degree."""
        midpoint = self.source * 2 + self.change if self.discrete else self.source * 2
        return midpoint.T.times(P, degree).times(self.change, degree)

    def stored(
        self, P: PolynomialMatrix, degree: float = np.inf, *, with_output: bool = True
    ) -> PolynomialMatrix:
        """Return the storage just after an impulse, and the output's square at its own sample."""
        stored = self.change.T.times(P, degree).times(self.change, degree)
        return stored + self.y.T.times(self.y, degree) if self.discrete and with_output else stored

    def edited(self, edit: Callable[[PolynomialMatrix], PolynomialMatrix]) -> "BoxSignals":
        """Change every signal alike."""
        mismatch = self.mismatch and edit(self.mismatch)
        return BoxSignals(
            edit(self.source), edit(self.change), edit(self.y), mismatch, self.discrete
        )

    def substituted(self, degree: int) -> "BoxSignals":
        """Return the Taylor polynomials of the maps from the source alone, for arrays."""
        if self.mismatch is None:
            return self
        size = len(self.source.at_center)
        w = self.mismatch[:, size:].solve(self.mismatch[:, :size] * -1, degree)
        found = self.edited(lambda signal: signal[:, :size] + signal[:, size:].times(w, degree))
        return found._replace(source=self.source[:, :size], mismatch=None)

    def slack(self, form: PolynomialMatrix, margin: Matrix, degree: int) -> PolynomialMatrix:
        """Return the F for which ``form + F' mismatch`` depends on w only through the margin."""
        assert self.mismatch is not None
        size, form = len(self.source.at_center), form + form.T
        on_source, on_w = self.mismatch[:, :size], self.mismatch[:, size:]
        of_w = on_w.T.solve(form[size:, size:] * -0.5, degree)
        of_source = on_w.T.solve((form[size:, :size] + of_w.T @ on_source) * -1, degree)
        columns = np.eye(size + len(margin))
        F = of_source.map(lambda term: term @ columns[:size])
        F = F + of_w.map(lambda term: term @ columns[size:])
        return F - self.mismatch.map(lambda term: margin @ term)


class ParametricPlant:
    """A plant all of whose blocks are real scalars, which gives its signals on any box."""

    def __init__(self, plant: PartitionedPlant) -> None:
        if not all(channel.scalar for channel in plant.channels):
            raise ValueError("Every block must be a real scalar.")
        self.plant = plant
        self._maps: dict[type, Any] = {}
        x, w, u = plant.columns
        feedthrough = plant.matrix[plant.rows[1], w]
        # A channel that a source cannot reach is zero, and needs no variable. One that neither
        # reaches stays with x, so that its algebraic loop is proved well posed too.
        from_x, from_u = plant.reached_from(x), plant.reached_from(u)
        reached = np.flatnonzero(from_x | ~from_u), np.flatnonzero(from_u)
        self._sources = [
            (np.r_[columns], channels, feedthrough[np.ix_(channels, channels)].any())
            for columns, channels in zip((x, u), reached, strict=True)
        ]

    def signals(self, ranges: Ranges, kind: type[VerifiedMatrix]) -> tuple[BoxSignals, BoxSignals]:
        """Return the signals of the free motion, and those of an impulse."""
        plant = self.plant
        if kind not in self._maps:
            self._maps[kind] = plant.signals(kind)
        maps = self._maps[kind]
        low, high = (kind.of(plant.block_diagonal(end)) * 0.5 for end in ranges)
        radius = high - low
        slopes = [kind.of(plant.block_diagonal(unit)) @ radius for unit in np.eye(len(ranges.low))]
        Delta = PolynomialMatrix.affine(low + high, slopes)

        def of(source: Any, columns: Any, channels: Any, is_looped: Any) -> BoxSignals:
            own = plant.states + channels
            fed_back = Delta[np.ix_(channels, channels)]
            if is_looped:
                free = np.concatenate([columns, own])
                source, change, y, w, z = (
                    Delta.constant(signal[:, free])
                    for signal in (source, maps.change, maps.y, maps.w[channels], maps.z[channels])
                )
                return BoxSignals(source, change, y, w - fed_back @ z, plant.discrete)
            w = fed_back @ Delta.constant(maps.z[channels][:, columns])
            change, y = (
                Delta.constant(signal[:, columns]) + Delta.constant(signal[:, own]) @ w
                if _is_nonzero(signal[:, own])
                else Delta.constant(signal[:, columns])
                for signal in (maps.change, maps.y)
            )
            return BoxSignals(Delta.constant(source[:, columns]), change, y, None, plant.discrete)

        return of(maps.x, *self._sources[0]), of(maps.d, *self._sources[1])


class BoxExpansion:
    """The Taylor polynomials of one box, in floating point.

    Attributes
    ----------
    free, struck
        The signals of the free motion, and of an impulse.
    enclosed
        The same, with bounds on their rounding errors.
    impulse
        The latter with w substituted.
    schur
        Of the centre's plant, after a Cayley transform in discrete time.
    """

    def __init__(self, plant: ParametricPlant, ranges: Ranges, degree: int) -> None:
        self.plant, self.ranges, self.degree = plant, ranges, degree
        self.enclosed = plant.signals(ranges, Enclosure)
        self.free, self.struck = (
            signals.edited(lambda signal: signal.map(lambda term: term.value))
            for signals in self.enclosed
        )
        self._motion, self.impulse = self.free.substituted(degree), self.struck.substituted(degree)
        x, change = self._motion.source.at_center, self._motion.change.at_center
        self._from_midpoint = np.linalg.inv(x + change / 2 if self.free.discrete else x)
        self.schur = Lyapunov(change @ self._from_midpoint)

    def lyapunov(self, margin: Matrix, *, with_output: bool = True) -> PolynomialMatrix:
        """Return P(t). The terms of each degree solve equations that the lower ones leave."""
        y = self._motion.y
        residual = y.constant(margin)
        if with_output:
            residual = residual + y.T.times(y, self.degree)
        terms: dict[Any, Matrix] = {}
        for degree in range(self.degree + 1):
            found = {
                powers: self.solve(term)
                for powers, term in residual.terms.items()
                if sum(powers) == degree
            }
            terms |= found
            if degree < self.degree:
                residual = residual + self._motion.growth(PolynomialMatrix(found), self.degree)
        return PolynomialMatrix(terms)

    def solve(self, weight: Matrix) -> Matrix:
        """Solve the Lyapunov equation of the centre."""
        V = self._from_midpoint
        return self.schur.observability(symmetric(V.T @ weight @ V))

    def allowance(self, P: PolynomialMatrix, *, with_output: bool = True) -> PolynomialMatrix:
        """Return W(t), such that an impulse d stores about ``d' W d``."""
        degree = np.inf if self.struck.mismatch is None else self.degree
        return self.impulse.stored(P, degree, with_output=with_output)

    def energy_form(
        self,
        P: PolynomialMatrix,
        margin: Matrix,
        signals: BoxSignals | None = None,
        lift: Callable[[Matrix], Any] = np.asarray,
    ) -> PolynomialMatrix:
        """Return the Lyapunov inequality's matrix, in the arithmetic of some signals."""

        def form(on: BoxSignals, P: PolynomialMatrix) -> PolynomialMatrix:
            return on.growth(P) + on.y.T @ on.y

        signals = signals or self.free
        if signals.mismatch is None:
            return form(signals, P.map(lift))
        F = self.free.slack(form(self.free, P), margin, self.degree)
        return form(signals, P.map(lift)) + F.map(lift).T @ signals.mismatch

    def impulse_form(
        self,
        P: PolynomialMatrix,
        W: PolynomialMatrix,
        margin: Matrix,
        signals: BoxSignals | None = None,
        lift: Callable[[Matrix], Any] = np.asarray,
    ) -> PolynomialMatrix:
        """Return the matrix that is negative if an impulse d stores less than ``d' W d``."""
        signals = signals or self.struck
        assert signals.mismatch is not None
        F = self.struck.slack(self.struck.stored(P), margin, self.degree)
        allowed = signals.source.T @ W.map(lift) @ signals.source
        return signals.stored(P.map(lift)) - allowed + F.map(lift).T @ signals.mismatch


def _is_nonzero(matrix: VerifiedMatrix) -> bool:
    if isinstance(matrix, Exact):
        return bool(matrix.integers.any())
    assert isinstance(matrix, Enclosure)
    return bool(matrix.value.any() or matrix.error.any())
