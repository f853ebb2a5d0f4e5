"""The signals of a block diagram: formulas that also know their value in the steady state."""

import math
from typing import Literal

type Operand = Signal | float


class Signal:
    """A formula in ANDES's model language, with a ``{}`` in its ``form`` for each operand.

    An operand is a signal or a number. An int is written into the formula. A float becomes a
    parameter, so that devices which differ only in their data share one ANDES model.
    """

    __slots__ = ("form", "operands", "value")
    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to this class

    def __init__(self, value: float, form: str, *operands: Operand) -> None:
        self.value, self.form, self.operands = value, form, operands

    @property
    def change(self) -> Signal:
        """The deviation from the steady state."""
        return self - self.value

    def __add__(self, other: Operand) -> Signal:
        return Signal(self.value + steady(other), "({} + {})", self, other)

    def __sub__(self, other: Operand) -> Signal:
        return Signal(self.value - steady(other), "({} - {})", self, other)

    def __rsub__(self, other: float) -> Signal:
        return Signal(other - self.value, "({} - {})", other, self)

    def __mul__(self, other: Operand) -> Signal:
        return Signal(self.value * steady(other), "({} * {})", self, other)

    def __truediv__(self, other: Operand) -> Signal:
        return Signal(self.value / steady(other), "({} / {})", self, other)

    def __rtruediv__(self, other: float) -> Signal:
        return Signal(other / self.value, "({} / {})", other, self)

    def __pow__(self, exponent: float) -> Signal:
        return Signal(math.pow(self.value, exponent), "({} ** {})", self, exponent)

    def __neg__(self) -> Signal:
        return Signal(-self.value, "(-{})", self)

    __radd__, __rmul__ = __add__, __mul__


class Variable(Signal):
    """A signal that ANDES solves for, which belongs to a device or to a bus, given by number.

    A switch is 0 or 1. It is constant between its jumps, so it has no part in the Jacobian.
    """

    __slots__ = ("kind", "name", "owner")

    def __init__(
        self,
        owner: str | int,
        name: str,
        kind: Literal["state", "algebraic", "switch"],
        value: float,
    ) -> None:
        super().__init__(float(value), "")
        self.owner, self.name, self.kind = owner, name, kind


def steady(operand: Operand) -> float:
    """Return the value of a signal or a number in the steady state."""
    return operand.value if isinstance(operand, Signal) else operand


def constant(value: float) -> Signal:
    """Return a number as a signal."""
    return Signal(value, "{}", float(value))


def sin(angle: Signal) -> Signal:
    """Return the sine."""
    return Signal(math.sin(angle.value), "sin({})", angle)


def cos(angle: Signal) -> Signal:
    """Return the cosine."""
    return Signal(math.cos(angle.value), "cos({})", angle)


def sqrt(signal: Signal) -> Signal:
    """Return the square root."""
    return Signal(math.sqrt(signal.value), "sqrt({})", signal)


def hypot(real: Signal, imaginary: Signal) -> Signal:
    """Return the magnitude of a phasor."""
    return sqrt(real**2 + imaginary**2)
