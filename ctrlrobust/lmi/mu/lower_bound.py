"""Blocks that destabilise: the smallest that a local search can find.

The search follows one pole. It scales Δ until the pole lies on the stability boundary, turns Δ
towards the direction that pushes the pole out fastest, and scales again. Complex values then become
real systems, and it is the loop with those that is checked.
"""

import math
from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.types import ComplexArray, Matrix
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.mu.dg_scalings import Array
from ctrlrobust.lmi.mu.fixed_frequency import (
    TURNS,
    Singular,
    descend,
    smallest_real_singular,
    smallest_singular,
)
from ctrlrobust.lmi.mu.poles import SMALL, ClosedLoopPoles, Eigentriple, failure_is_no_result
from ctrlrobust.lmi.mu.realization import realizable_frequency, with_dynamics
from ctrlrobust.runtime.limits import Deadline

_BETTER = 1 - 1e-6  # a smaller gain is rounding, and would trade a real Δ for a dynamic one
_STATIC_STARTS = 24  # random ones at frequency 0 and infinity, each a few small eigenproblems
_BEYOND_PROOF = (1.02, 1.1, 1.4, 2.0)  # factors on a proved level, at which to look for instability
_FEW_CHANNELS = 12  # beyond this a random direction is far from any good one


class Perturbation(NamedTuple):
    """Blocks ``level * direction`` of norm ``level``, and the pole that they make unstable.

    A complex direction stands for the systems that take its values at ``frequency``.
    """

    level: float
    direction: Array
    pole: complex
    frequency: float = 0.0


class PerturbationSearch:
    """Keeps the smallest destabilising perturbation that its searches have found and checked."""

    def __init__(self, loop: MDelta) -> None:
        self.loop, self.structure = loop, loop.structure
        self.poles = ClosedLoopPoles(*loop.balanced, loop.discrete)
        self.is_complex = any(loop.structure.is_complex)
        self.best: Perturbation | None = None

    @property
    def level(self) -> float:
        """The norm of the best perturbation so far."""
        return math.inf if self.best is None else self.best.level

    def from_signals(
        self, frequency: float, w: ComplexArray, z: ComplexArray, deadline: Deadline
    ) -> None:
        """Start from the Δ that comes nearest to closing the loop ``w = Δ z``."""
        self.from_direction(frequency, self.structure.steepest(np.outer(w, z.conj())), deadline)

    def from_direction(self, frequency: float, Delta: Array, deadline: Deadline) -> None:
        """Start from a Δ of which some multiple nearly closes the loop at a frequency."""
        direction = Delta / (self.structure.norm(Delta) or 1.0)
        is_static = frequency in (0, math.inf)
        if is_static and (size := self.structure.norm(direction.real)):
            self._at_real_point(frequency, direction.real / size, deadline)
        if self.is_complex:
            self._at_frequency(realizable_frequency(self.loop, frequency), direction, deadline)
        if is_static or all(self.structure.is_complex) or not self.loop.A.size:
            return
        outputs, inputs = self._factors(frequency)
        gains, vectors = np.linalg.eig(inputs @ direction @ outputs)
        k = np.argmax(np.abs(gains.real))
        if gains[k]:
            w = direction @ outputs @ vectors[:, k]
            x, y = self.poles.B @ w, self.poles.C.T @ (direction.conj().T @ w)
            guess = Eigentriple(self.loop.response.point(frequency), x, y)
            self.follow((1 / gains[k]).real, direction, guess, deadline)

    def from_proved_level(
        self, proved: float, w: ComplexArray, z: ComplexArray, deadline: Deadline
    ) -> None:
        """Push the least stable pole outwards, with real blocks a little beyond a sharp proof.

        The start is fitted to the signals that limit the proof. Unlike in `from_signals`, single
        scalars may start inside their range, where the worst of many lightly damped modes has them.
        """
        Delta = proved * self.structure.steepest(np.outer(w, z.conj()).real)
        if not self.structure.repeated:
            k = np.flatnonzero(self.structure.scalar_channels & (z != 0))
            Delta[k, k] = np.clip((w[k] / z[k]).real, -proved, proved)
        for factor in _BEYOND_PROOF:
            if factor * proved >= self.level or deadline.expired:
                return
            found = self.slowest(factor * proved, factor * Delta, deadline, real=True)
            if found and self.poles.excess(found[1]) > 0:
                size = self.structure.norm(found[0])
                with failure_is_no_result():
                    self._bisect(proved, size, found[0] / size, deadline)

    def from_vertices(self, lowest: float, deadline: Deadline) -> None:
        """Try extreme blocks just below the best level, or at growing levels if there is none."""
        rng = np.random.default_rng(0)
        n, m = self.loop.B.shape
        tries = min(int(2e5 / (n + m / 4) ** 2.5) + 2, 4 * 2 ** min(m, 4))
        for k in range(tries):
            if deadline.expired:
                return
            direction = self.structure.steepest(rng.standard_normal((m, m)))
            level = 0.98 * self.level if self.best else lowest * 1e4 ** ((k + 1) / tries)
            with failure_is_no_result():
                mode = self.poles.least_stable(level * direction)
                if self.poles.excess(mode.pole) > 0:
                    self._bisect(lowest, level, direction, deadline)

    def from_interior(self, frequency: float, deadline: Deadline) -> None:
        """Try random real blocks at frequency 0 or infinity.

        With a repeated scalar, a real pole may cross there only away from every vertex.
        """
        if len(self.loop.D) > _FEW_CHANNELS or not self.structure.repeated:
            return
        rng = np.random.default_rng(0)
        for _ in range(_STATIC_STARTS):
            if not deadline.expired:
                Delta = self.structure.sample(rng)
                self._at_real_point(frequency, Delta / self.structure.norm(Delta), deadline)

    def follow(self, level: float, direction: Array, mode: Eigentriple, deadline: Deadline) -> None:
        """Bring a mode to the boundary, and then shrink the blocks that hold it there."""

        def rescaled(point: Singular) -> Singular | None:
            found = self.poles.to_boundary(point.level, point.direction, point.mode, deadline)
            with failure_is_no_result():
                if found is not None:
                    factor, mode = found
                    slope = self.poles.slope(factor * point.direction, mode)
                    return Singular(abs(factor), np.sign(factor) * point.direction, slope, mode)
            return None

        if start := rescaled(Singular(level, direction, direction, mode)):
            end = descend(self.structure, start, rescaled, deadline, self.level)
            self._offer(end.level, end.direction, end.mode)

    def try_exactly(self, level: float) -> None:
        """Shrink blocks that just exceed a level to it, if their pole stays on the boundary."""
        best = self.best
        if best is not None and level < best.level <= level * (1 + 1e-6):
            poles, direction = self._in_real_terms(best.direction, best.frequency)
            with failure_is_no_result():
                pole = poles.least_stable(level * direction).pole
                if poles.excess(pole) >= 0:
                    self.best = best._replace(level=level, pole=pole)

    def slowest(
        self, level: float, Delta: Array, deadline: Deadline, *, real: bool = False
    ) -> tuple[Array, complex] | None:
        """Move blocks within a level so that the least stable pole goes outwards; return both."""
        found, poles = None, self.poles
        with failure_is_no_result():
            mode = poles.least_stable(Delta)
            step = 1.0
            for _ in range(TURNS if len(poles.A) <= SMALL else 4):
                found = Delta, mode.pole
                if step < 1e-2 or not Delta.size or deadline.expired:
                    break
                slope = poles.slope(Delta, mode)
                turn = level * self.structure.steepest(slope.real if real else slope) - Delta
                if np.abs(turn).max() <= 1e-6 * level:
                    break
                trial = poles.least_stable(Delta + step * turn)
                if poles.excess(trial.pole) > poles.excess(mode.pole):
                    Delta, mode = Delta + step * turn, trial
                else:
                    step /= 3
        return found

    def _at_real_point(self, frequency: float, direction: Matrix, deadline: Deadline) -> None:
        factors = self._factors(frequency)
        if found := smallest_real_singular(factors, self.structure, direction, deadline):
            before = self.best
            self._offer(found.level, found.direction, None)
            if self.best and self.best is not before and frequency and not self.loop.discrete:
                self.best = self.best._replace(pole=complex(0, math.inf))

    def _at_frequency(self, frequency: float, direction: Array, deadline: Deadline) -> None:
        """Close the loop at one frequency by the phase of the complex blocks, and then free it."""
        response = self.loop.response
        found = smallest_singular(response(frequency), self.structure, direction, deadline)
        if found is not None:
            if self.loop.A.size:
                mode = self.poles.guess(response.point(frequency))
                self.follow(found.level, found.direction, mode, deadline)
            self._offer_at(frequency, found.level, found.direction)

    def _factors(self, frequency: float) -> tuple[Array, Array]:
        """Return two factors of M, whose inner size is the lesser of the states and channels."""
        response = self.loop.response
        n, m = self.loop.B.shape
        if self.poles.has_direct_term or n >= m:
            return response(frequency), np.eye(m)
        return response.C, response.resolve(frequency, response.B)

    def _bisect(
        self, stable: float, unstable: float, direction: Matrix, deadline: Deadline
    ) -> None:
        while unstable > 1.02 * stable > 0 and not deadline.expired:
            middle = math.sqrt(stable * unstable)
            poles = np.linalg.eigvals(self.poles.closed(middle * direction)[0])
            if self.poles.excess(*poles) > 0:
                unstable = middle
            else:
                stable = middle
        mode = self.poles.least_stable(unstable * direction)
        self._offer(unstable, direction, mode)
        self.follow(unstable, direction, mode, deadline)

    def _offer(self, level: float, direction: Array, mode: Eigentriple | None) -> None:
        """Keep the perturbation if it is the smallest yet and its growth is beyond doubt."""
        if mode is not None and direction.imag.any():
            frequency = self.loop.response.frequency(mode.pole)
            direction = direction.conj() if frequency < 0 else direction
            self._offer_at(realizable_frequency(self.loop, abs(frequency)), level, direction)
        elif found := self.poles.beyond_boundary(level, direction.real, mode, _BETTER * self.level):
            self.best = Perturbation(found[0], direction.real, found[1])

    def _offer_at(self, frequency: float, level: float, direction: Array) -> None:
        """Do the same for the real systems that take the values of a complex Δ at a frequency."""
        if not level < _BETTER * self.level:
            return
        poles, unit = self._in_real_terms(direction, frequency)
        mode = poles.guess(self.loop.response.point(frequency))
        boundary = poles.to_boundary(level, unit, mode, Deadline())
        if boundary is None or boundary[0] <= 0:
            return
        if found := poles.beyond_boundary(boundary[0], unit, boundary[1], _BETTER * self.level):
            self.best = Perturbation(found[0], direction, found[1], frequency)

    def _in_real_terms(self, direction: Array, frequency: float) -> tuple[ClosedLoopPoles, Matrix]:
        """Return a real loop, and the real direction in it that stands for this one."""
        if not direction.imag.any():
            return self.poles, direction.real
        in_series = with_dynamics(self.loop, direction, frequency)
        return ClosedLoopPoles(*in_series, self.loop.discrete), np.eye(len(direction))
