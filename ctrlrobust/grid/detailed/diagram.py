"""The block diagram of one device: lags, limiters and integrators, each starting at rest.

A diagram is drawn for one record at one operating point. So a flag of the record is a plain
``if``, and each block takes its initial value from the steady value of its input.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from ctrlrobust.grid.detailed.signals import Operand, Signal, Variable, constant, steady

type Limits = tuple[Operand | None, Operand | None]

FREE: Limits = (None, None)
#: A time constant, in seconds, that does nothing at the frequencies of swings.
SHORT = 1e-3
# A state closes in on its limit with this time constant, in seconds. Stopping it dead would make
# its equation jump, on which Newton's method cycles.
_APPROACH = 0.01
# A limit is kept this far from the steady state, so that rounding cannot engage it.
_CLEARANCE = 1e-6
# Within this of a dead band's edge, the slope is the mean of those on either side.
_EDGE = 1e-10
_AT_REST = 1e-7  # the largest residual of an equation in the steady state


class Unusable(Exception):
    """A record cannot be modelled. The message completes "... is left out, because"."""


class Equation(NamedTuple):
    """``T x' = right`` for a state, ``0 = right`` if algebraic, and ``x = right`` for a switch."""

    variable: Variable
    right: Signal
    T: float = 0.0


class BlockDiagram:
    """The equations of one device.

    Attributes
    ----------
    name, model : str
        Its name, which no other device has, and that of its model, such as ``"HYGOV"``.
    label : str
        What tells its states from those of other devices of the model: the bus, as a rule.
    equations : list of Equation
        One for each of its own variables.
    terms : list of Equation
        What it adds to the equations of buses and of other devices.
    differences : list of str
        How it differs from its record; each completes a sentence that starts with the model.
    limit_moved : bool
        Whether the operating point lay beyond a limit, which was then moved to it.
    """

    def __init__(self, name: str, model: str, label: str = "") -> None:
        self.name, self.model, self.label = name, model, label
        self.equations: list[Equation] = []
        self.terms: list[Equation] = []
        self.differences: list[str] = []
        self.limit_moved = False
        self._uses: dict[str, int] = {}

    # Variables and their equations

    def state(self, name: str, start: float) -> Variable:
        """Declare a state, whose equation `integrate` gives."""
        return self._variable(name, "state", start)

    def unknown(self, name: str, start: float) -> Variable:
        """Declare a signal that is fed back, or implicit. `equate` gives its equation."""
        return self._variable(name, "algebraic", start)

    def equate(self, variable: Variable, left: Signal, right: Operand | None = None) -> None:
        """Determine an unknown by ``left = right``. By default, it equals ``left`` itself."""
        self._add(Equation(variable, left - (variable if right is None else right)))

    def signal(self, name: str, formula: Signal) -> Variable:
        """Give a formula a variable of its own, which keeps the equations that use it short."""
        variable = self.unknown(name, formula.value)
        self.equate(variable, formula)
        return variable

    def integrate(
        self, state: Variable, rate: Signal, T: float = 1.0, limits: Limits = FREE
    ) -> None:
        """State ``T x' = rate``, with non-windup limits. With T = 0 the equation is algebraic."""
        if T < 0:
            raise Unusable(f"it has a time constant of {T:g} s")
        if self._shut(state.name, limits):
            rate = state.value - state
        elif any(side is not None for side in limits):
            pull = T / _APPROACH or 1.0
            low, high = (
                None if side is None else pull * (side - state)
                for side in self._around(state.value, limits)
            )
            rate = self._clipped(rate, low, high)
        self._add(Equation(state, rate, T))

    def port(self, name: str, start: float) -> Variable:
        """Declare an input, which keeps its steady value unless another device drives it."""
        port = self.unknown(name, start)
        self._add(Equation(port, port.value - port))
        return port

    def drive(self, port: Variable, signal: Signal) -> None:
        """Connect a signal to another device's input."""
        self.terms.append(self._at_rest(Equation(port, signal - port.value)))

    def inject(self, balance: Variable, power: Signal) -> None:
        """Feed active power to a bus's angle, or reactive power to its voltage, in per unit."""
        self.terms.append(Equation(balance, -power))

    # Linear blocks

    def lag(self, name: str, u: Signal, T: float, limits: Limits = FREE) -> Variable:
        """``1 / (1 + T s)``, with non-windup limits."""
        x = self.state(name, u.value)
        self.integrate(x, u - x, T, limits)
        return x

    def lead_lag(self, name: str, u: Signal, lead: float, lag: float) -> Signal:
        """``(1 + lead s) / (1 + lag s)``."""
        lag = self._proper(lag, lead)
        x = self.lag(name, u, lag)
        return self.signal(f"{name}_out", x + (lag and lead / lag) * (u - x))

    def derivative(self, name: str, u: Signal, K: float, T: float) -> Signal:
        """``K s / (1 + T s)``: a washout, or rate feedback."""
        T = self._proper(T, K)
        x = self.lag(name, u, T)
        return self.signal(f"{name}_out", (T and K / T) * (u - x))

    def transfer(
        self, name: str, u: Signal, numerator: Sequence[float], denominator: Sequence[float]
    ) -> Signal:
        """A ratio of polynomials in s, whose coefficients rise in order from a 1."""
        top, bottom = (np.trim_zeros(np.array(p, float), "b") for p in (numerator, denominator))
        while len(bottom) < len(top):
            bottom = np.convolve(bottom, [1, self._proper(0.0, 1.0)])
        if not (order := len(bottom) - 1):
            return u
        # The controllable canonical form, in a unit of time that makes the states alike in size.
        T = abs(bottom[-1]) ** (1 / order)
        a, b = (p / T ** np.arange(len(p)) for p in (bottom, top))
        chain = [self.state(name, 0.0 if k else u.value) for k in range(order)]
        highest = (u - sum(c * x for c, x in zip(a, chain, strict=False))) / a[-1]
        signals = [*chain, highest]
        for x, rate in zip(chain, signals[1:], strict=True):
            self.integrate(x, rate, T)
        terms = [c * x for c, x in zip(b, signals, strict=False)]
        return self.signal(f"{name}_out", sum(terms[1:], terms[0]))

    def pi(
        self, name: str, u: Signal, Kp: float, Ki: float, start: float, limits: Limits = FREE
    ) -> Signal:
        """``Kp + Ki / s``, whose output is ``start`` at rest. It does not wind up at a limit."""
        offset = start - Kp * u.value
        if not Ki:
            return self.limit(f"{name}_out", Kp * u + offset, limits)
        x = self.state(name, offset)
        self.integrate(x, Ki * u, 1.0, limits)
        return self.limit(f"{name}_out", Kp * u + x, limits)

    # Nonlinear blocks

    def above(self, first: Operand, second: Operand) -> Variable:
        """Return a switch that is 1 while the first exceeds the second."""
        on = Signal(float(steady(first) > steady(second)), "Indicator({} > {})", first, second)
        switch = self._variable("switch", "switch", on.value)
        self.equations.append(Equation(switch, on))
        return switch

    def excess(self, u: Signal, threshold: Operand) -> Signal:
        """``max(u - threshold, 0)``."""
        return self.above(u, threshold) * (u - threshold)

    def clip(self, name: str, u: Signal, limits: Limits) -> Signal:
        """A limiter that may be engaged in normal operation."""
        return self.signal(name, self._clipped(u, *limits))

    def limit(self, name: str, u: Signal, limits: Limits) -> Signal:
        """A limiter that must be free in the steady state, and is widened if it is not."""
        if self._shut(name, limits):
            return self.signal(name, constant(u.value))
        return self.clip(name, u, self._around(u.value, limits))

    def slew(self, rate: Signal, low: float, high: float) -> Signal:
        """Limit a rate of change. A limit of zero, or of the wrong sign, is none."""
        return self._clipped(rate, low if low < 0 else None, high if high > 0 else None)

    def beyond(self, u: Signal, low: float, high: float) -> tuple[Signal, Signal]:
        """Return how far a signal is below and above a dead band; the first is negative.

        On an edge the slope is one half, which is the gain that a small oscillation sees.
        """
        below = (self.above(low - _EDGE, u) + self.above(low + _EDGE, u)) / 2
        over = (self.above(u, high - _EDGE) + self.above(u, high + _EDGE)) / 2
        return below * (u - low), over * (u - high)

    def dead_band(self, name: str, u: Signal, low: float, high: float) -> Signal:
        """A dead band from ``-|low|`` to ``|high|``, without a step at its edges."""
        if not (low or high):
            return u
        below, over = self.beyond(u, -abs(low), abs(high))
        return self.signal(name, below + over)

    def curve(self, name: str, u: Signal, points: Sequence[tuple[float, float]]) -> Signal:
        """Interpolate linearly between two or more points, and hold the values at both ends."""
        slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(points)]
        bends = np.diff([0, *slopes, 0])
        ramps = [bend * self.excess(u, x) for bend, (x, _) in zip(bends, points, strict=True)]
        return self.signal(name, sum(ramps[1:], ramps[0] + points[0][1]))

    def _clipped(self, u: Signal, low: Operand | None, high: Operand | None) -> Signal:
        # Written as a selection, so that a free limiter has a slope of exactly 1, and an engaged
        # one of exactly 0.
        sides = [(self.above(low, u), low)] if low is not None else []
        sides += [(self.above(u, high), high)] if high is not None else []
        for switch, side in sides:
            u = (1 - switch) * u + switch * side
        return u

    def _shut(self, name: str, limits: Limits) -> bool:
        """Return whether two limits leave no room, which is how a file switches a path off."""
        if shut := limits[0] is not None and limits[0] == limits[1]:
            name = name.removesuffix("_out").replace("_", " ")
            self.differences.append(f"is held still at its {name}, whose limits leave no room")
        return shut

    def _around(self, value: float, limits: Limits) -> Limits:
        """Move each limit that a steady value reaches to just beyond that value."""
        low, high = limits
        if low is not None:
            self.limit_moved |= steady(low) > value + _CLEARANCE
            low = low - max(steady(low) - value + _CLEARANCE, 0.0)
        if high is not None:
            self.limit_moved |= steady(high) < value - _CLEARANCE
            high = high + max(value - steady(high) + _CLEARANCE, 0.0)
        return low, high

    def _proper(self, lag: float, lead: float) -> float:
        if lag or not lead:
            return lag
        self.differences.append(f"has a lead without a lag, and is given one of {SHORT:g} s")
        return SHORT

    def _variable(
        self, name: str, kind: Literal["state", "algebraic", "switch"], start: float
    ) -> Variable:
        uses = self._uses[name] = self._uses.get(name, 0) + 1
        return Variable(self.name, name if uses == 1 else f"{name}{uses}", kind, start)

    def _add(self, equation: Equation) -> None:
        self.equations.append(self._at_rest(equation))

    def _at_rest(self, equation: Equation) -> Equation:
        if not math.isclose(equation.right.value, 0, abs_tol=_AT_REST):
            raise Unusable(f"its {equation.variable.name} has no steady state")
        return equation


def steady_error(output: float, Kp: float, Ki: float) -> float:
    """Return the input that holds a PI controller's output at rest."""
    return output / Kp if Kp and not Ki else 0.0
