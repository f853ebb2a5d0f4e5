"""A link's controller, in the form that simulators take."""

from dataclasses import dataclass, replace

import control
import numpy as np

from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.models.systems import state_space


@dataclass(frozen=True)
class Compensator:
    """``gain * s Tw / (1 + s Tw) * (1 + s T1) / (1 + s T2) * ...``, in MW/Hz.

    ``washout`` is Tw, or None for no washout, and each of ``stages`` is a pair ``(T1, T2)``.
    """

    gain: float
    washout: float | None = None
    stages: tuple[tuple[float, float], ...] = ()

    def polynomials(self) -> tuple[Vector, Vector]:
        """Return the numerator and the denominator, highest power first."""
        numerator, denominator = np.array([self.gain]), np.ones(1)
        for lead, constant, lag in self._sections():
            numerator = np.convolve(numerator, [lead, constant])
            denominator = np.convolve(denominator, [lag, 1])
        return numerator, denominator

    def matrices(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """Realise it as first-order sections in series, with one state for each."""
        sections = self._sections()
        order = len(sections)
        # Each signal is a row: a map of the states and the input.
        units = np.eye(order + 1)
        rates, signal = np.zeros((order, order + 1)), units[-1]
        for k, (lead, constant, lag) in enumerate(sections):
            state = units[k]
            rates[k] = (signal - state) / lag
            signal = lead * rates[k] + constant * state
        output = self.gain * signal[None]
        return rates[:, :-1], rates[:, -1:], output[:, :-1], output[:, -1:]

    def system(self) -> control.StateSpace:
        """Return `matrices` as a system."""
        return state_space(*self.matrices())

    def scaled(self, factor: float) -> "Compensator":
        """Return it with its gain multiplied by a factor."""
        return replace(self, gain=self.gain * factor)

    def rounded(self, digits: int) -> "Compensator":
        """Return it with every setting rounded to so many significant digits."""

        def short(number: float) -> float:
            return float(f"{number:.{digits}g}")

        stages = tuple((short(lead), short(lag)) for lead, lag in self.stages)
        return Compensator(short(self.gain), self.washout and short(self.washout), stages)

    def _sections(self) -> list[tuple[float, float, float]]:
        """Return ``(a, b, T)`` for each factor ``(a s + b) / (T s + 1)``."""
        washout = [] if self.washout is None else [(self.washout, 0.0, self.washout)]
        return [*washout, *((lead, 1.0, lag) for lead, lag in self.stages)]
