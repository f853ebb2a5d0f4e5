"""The operators that parameters and uncertain systems share."""

import functools
from collections.abc import Callable
from typing import Any

import control

ALGEBRA: dict[str, Callable[..., Any]] = {}
"""The functions of `algebra` behind operators and methods.

They build the very classes that call them, so that package enters them here as it loads.
"""


class Operators:
    """Gives a class ``+ - * / **`` with numbers, arrays, parameters and systems on either side."""

    def __add__(self, other: Any) -> Any:
        return self._combined("+", self, other)

    def __radd__(self, other: Any) -> Any:
        return self._combined("+", other, self)

    def __sub__(self, other: Any) -> Any:
        return self._combined("-", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._combined("-", other, self)

    def __mul__(self, other: Any) -> Any:
        return self._combined("*", self, other)

    def __rmul__(self, other: Any) -> Any:
        return self._combined("*", other, self)

    def __truediv__(self, other: Any) -> Any:
        return self._combined("/", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._combined("/", other, self)

    def __pow__(self, exponent: Any) -> Any:
        return self._combined("**", self, exponent)

    def __neg__(self) -> Any:
        return self._combined("*", -1.0, self)

    def __pos__(self) -> Any:
        return self

    @staticmethod
    def _combined(symbol: str, left: Any, right: Any) -> Any:
        return ALGEBRA["combine"](symbol, left, right)


def _let_transfer_functions_defer() -> None:
    """Make ``transfer_function / uncertain`` reach `Operators.__rtruediv__`.

    python-control's other operators return NotImplemented for a type that they do not know, but
    this one raises TypeError, and Python then asks the divisor no more. The wrapper changes nothing
    for any other divisor.
    """
    divide = control.TransferFunction.__truediv__

    @functools.wraps(divide)
    def deferring(self: control.TransferFunction, other: Any) -> Any:
        return NotImplemented if isinstance(other, Operators) else divide(self, other)

    control.TransferFunction.__truediv__ = deferring


_let_transfer_functions_defer()
