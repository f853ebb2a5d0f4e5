"""Real parameters, and rational functions of them."""

import math
import operator
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ctrlrobust.checks import as_array, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import EPS, Matrix
from ctrlrobust.models.blocks import ScalarBlock
from ctrlrobust.models.lft.unknowns import Range, Unknown, as_name, by_name
from ctrlrobust.models.operators import Operators
from ctrlrobust.models.rational import terms

ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}

# These many points hold every corner of a box of six parameters but for a chance of 1 in 50.
_PROBES = 512

_NOT_RATIONAL = {"sqrt", "exp", "log", "log10", "sin", "cos", "tan", "arctan", "tanh"}


class Expression(Operators):
    """A rational function of parameters, which arithmetic on a `Parameter` returns."""

    def __init__(self, function: terms.Terms, unknowns: Mapping[str, Unknown]) -> None:
        self._terms = function
        self._unknowns = unknowns

    @property
    def nominal(self) -> float:
        """The value where every parameter has its nominal value."""
        values = {name: np.float64(values.nominal) for name, values in self._ranges.items()}
        return float(terms.evaluate(self._terms, values))

    def __repr__(self) -> str:
        return f"<Expression {terms.text(self._terms)}>"

    def __float__(self) -> NoReturn:
        raise TypeError(
            f"{terms.text(self._terms)} is uncertain, so it is not one number. Use ctrlrobust's ss "
            f"and tf in place of python-control's, and only + - * / and whole powers."
        )

    def __getattr__(self, name: str) -> Callable[[], NoReturn]:
        """NumPy applies a function to an object by calling its method of that name."""
        if name not in _NOT_RATIONAL:
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

        def refuse() -> NoReturn:
            text = f"{name}({terms.text(self._terms)})"
            raise TypeError(f"{text} is not rational. Make {text} itself the Parameter.")

        return refuse

    @property
    def _ranges(self) -> dict[str, Range]:
        return {name: unknown.range for name, unknown in self._unknowns.items() if unknown.range}

    @staticmethod
    def _combined(symbol: str, left: Any, right: Any) -> Any:
        if symbol == "**":
            return left._power(as_exponent(right))
        if isinstance(left, np.ndarray | list | tuple) or isinstance(
            right, np.ndarray | list | tuple
        ):
            return ARITHMETIC[symbol](np.array(left, dtype=object), np.array(right, dtype=object))
        if not (isinstance(left, Expression | Real) and isinstance(right, Expression | Real)):
            return Operators._combined(symbol, left, right)
        first, second = as_expression(left), as_expression(right)
        if symbol == "-":
            second = -second
        elif symbol == "/":
            second = second._power(-1)
        function = terms.add if symbol in "+-" else terms.multiply
        unknowns = by_name([*first._unknowns.values(), *second._unknowns.values()])
        return Expression(function(first._terms, second._terms), unknowns)

    def _power(self, exponent: int) -> "Expression":
        if exponent < 0:
            self._require_nonzero()
        return Expression(terms.power(self._terms, exponent), self._unknowns)

    def _require_nonzero(self) -> None:
        """Look for a zero in the ranges. The analyses prove that there is none, or find it."""
        if not self._terms:
            raise ModelError("The model is ill posed: it divides by zero.")
        for factor in terms.factors(self._terms):
            ranges = {name: self._ranges[name] for name in terms.names(factor)}
            low, high = terms.enclosure(factor, {name: r[:2] for name, r in ranges.items()})
            if min(low, -high, key=abs) and low * high > 16 * EPS * max(low**2, high**2):
                continue
            shares = (1 + probes(len(ranges))) / 2
            points = {
                name: np.append(r.low * (1 - share) + r.high * share, r.nominal)
                for (name, r), share in zip(ranges.items(), shares.T, strict=True)
            }
            values = terms.evaluate(factor, points)
            rounding = 4 * EPS * sum(abs(terms.evaluate((term,), points)) for term in factor)
            if not ((values > rounding).all() or (values < -rounding).all()):
                where = ", ".join(f"{name!r} in {r}" for name, r in ranges.items())
                raise ModelError(
                    f"The model is ill posed: it divides by {terms.text(factor)}, which reaches "
                    f"zero for {where}. Narrow the range so that it keeps one sign."
                )


class Parameter(Expression):
    """A real number that is known only to lie in a range.

    Combine parameters with ``+ - * /`` and whole powers, and put the results into `ss`, `tf` and
    `delay`, or multiply systems by them. A parameter that appears twice has the same value in
    both places.

    Parameters
    ----------
    name : str
        What results call it. Parameters with the same name and range are the same parameter.
    low, high : float
        The ends of the range, which ``level=1`` covers.
    nominal : float, optional
        The value at ``level=0``, strictly between the ends. The middle by default.
    rate : float, optional
        How fast it can change, in its own units for each unit of time: 0 if it is constant, and
        infinity for any speed. A level does not scale it. By default, an analysis's
        ``time_varying`` chooses between those two.

    Attributes
    ----------
    name : str
    low, high, nominal : float
    rate : float or None

    Examples
    --------
    >>> m, k = Parameter("m", 2, 6), Parameter("k", 1, 4, nominal=2)
    >>> k / m, (k / m).nominal
    (<Expression k / m>, 0.5)
    """

    def __init__(
        self,
        name: str,
        low: float,
        high: float,
        nominal: float | None = None,
        *,
        rate: float | None = None,
    ) -> None:
        name = as_name(name)
        low, high = as_number(low, f"low of {name!r}"), as_number(high, f"high of {name!r}")
        if low > high:
            raise ModelError(f"The range of {name!r} must be (low, high), not ({low:g}, {high:g}).")
        values = Range.centered(low, high)
        if nominal is not None:
            nominal = as_number(nominal, f"nominal of {name!r}")
            if not (low < nominal < high or low == nominal == high):
                raise ModelError(
                    f"The nominal value of {name!r} must lie strictly inside its range {values}, "
                    f"but it is {nominal:g}. Leave it out to take the middle."
                )
            if abs(nominal - values.nominal) > 2 * EPS * abs(nominal):
                values = Range(low, high, nominal)
        unknown = Unknown(ScalarBlock, name, range=values, rate=as_rate(rate, f"rate of {name!r}"))
        super().__init__(terms.variable(name), {name: unknown})

    @property
    def name(self) -> str:
        """What results call it."""
        return next(iter(self._unknowns))

    @property
    def low(self) -> float:
        """The lower end of the range."""
        return self._ranges[self.name].low

    @property
    def high(self) -> float:
        """The upper end of the range."""
        return self._ranges[self.name].high

    @property
    def rate(self) -> float | None:
        """How fast it can change, if that was stated."""
        return self._unknowns[self.name].rate

    def __repr__(self) -> str:
        rate = "" if self.rate is None else f", rate {self.rate:g}"
        return f"<Parameter {self.name!r} in {self._ranges[self.name]}{rate}>"


def as_rate(rate: Any, name: str) -> float | None:
    """Return a bound on a rate of change, which may be infinite or not stated."""
    if rate is None or (isinstance(rate, Real) and rate == math.inf):
        return None if rate is None else math.inf
    return as_number(rate, name, at_least=0)


def as_expression(value: Any, name: str = "A number in the model") -> Expression:
    """Return a number or a function of parameters as the latter."""
    if isinstance(value, Expression):
        return value
    number = as_array(value, name)
    if number.ndim:
        raise ModelError(f"{name} must be a number or a Parameter, not {value!r}.")
    return Expression(terms.constant(float(number)), {})


def as_exponent(value: Any) -> int:
    """Return the exponent of a power, which must be whole for the model to stay rational."""
    if not (isinstance(value, Real) and float(value).is_integer()):
        raise ModelError(
            f"An uncertain quantity has only whole powers, not {value!r}. For a root, make the "
            f"root the Parameter and square it."
        )
    return int(float(value))


def probes(count: int) -> Matrix:
    """Return fixed points of the box ``[-1, 1] ** count``: corners, and points inside."""
    inside = np.random.default_rng(0).uniform(-1, 1, (_PROBES, count))
    return np.vstack([np.ones(count), -np.ones(count), np.sign(inside), inside])
