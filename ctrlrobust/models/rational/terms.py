"""Rational functions of named parameters, as nested tuples.

A function is a sum of terms. A term is a number times a monomial, which is a product of whole
powers of factors. A factor is a parameter's name, or another sum. Products of sums are not
expanded, because a factored form repeats its parameters less often.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ctrlrobust.linalg.types import EPS

type Factor = str | Terms
type Monomial = tuple[tuple[Factor, int], ...]
type Terms = tuple[tuple[Monomial, float], ...]


def constant(number: float) -> Terms:
    """Return a number. Zero has no terms."""
    return (((), number),) if number else ()


def variable(name: str) -> Terms:
    """Return a parameter."""
    return ((((name, 1),), 1.0),)


def add(first: Terms, second: Terms) -> Terms:
    """Return the sum."""
    total = dict(first)
    for monomial, number in second:
        value = total.get(monomial, 0.0) + number
        total[monomial] = value if abs(value) > 4 * EPS * abs(number) else 0.0
    return tuple(sorted((term for term in total.items() if term[1]), key=lambda t: str(t[0])))


def multiply(first: Terms, second: Terms) -> Terms:
    """Return the product."""
    if not (first and second):
        return ()
    (left, a), (right, b) = _as_term(first), _as_term(second)
    return _term([*left, *right], a * b)


def power(terms: Terms, exponent: int) -> Terms:
    """Return a whole power. The base of a negative one must not be zero."""
    if not terms:
        return constant(0.0**exponent)
    monomial, number = _as_term(terms)
    return _term([(factor, k * exponent) for factor, k in monomial], number**exponent)


def factors(terms: Terms) -> list[Terms]:
    """Return the functions of which one must vanish for this one to vanish."""
    return [of_factor(factor) for factor, exponent in _as_term(terms)[0] if exponent > 0]


def of_factor(factor: Factor) -> Terms:
    """Return a factor as a function."""
    return variable(factor) if isinstance(factor, str) else factor


def names(factor: Factor) -> list[str]:
    """Return the parameters that appear, in alphabetical order."""
    if isinstance(factor, str):
        return [factor]
    inner = (part for monomial, _ in factor for part, _ in monomial)
    return sorted({name for part in inner for name in names(part)})


def evaluate(factor: Factor, values: Mapping[str, Any]) -> Any:
    """Return the value for numbers, or for arrays of them."""
    if isinstance(factor, str):
        return values[factor]
    return sum(
        number * math.prod(evaluate(part, values) ** exponent for part, exponent in monomial)
        for monomial, number in factor
    )


def enclosure(factor: Factor, box: Mapping[str, tuple[float, float]]) -> tuple[float, float]:
    """Return an interval that holds every value on a box. It is tight if no parameter repeats."""
    if isinstance(factor, str):
        return box[factor]
    low = high = 0.0
    for monomial, number in factor:
        ends = np.array([number])
        for part, exponent in monomial:
            a, b = enclosure(part, box)
            if not math.isfinite(b - a) or (a <= 0 <= b and exponent < 0):
                return -math.inf, math.inf
            extremes = np.array([a, b, 0.0] if a < 0 < b else [a, b]) ** exponent
            ends = np.outer([ends.min(), ends.max()], extremes)
        low, high = low + float(ends.min()), high + float(ends.max())
    return low, high


def text(terms: Terms) -> str:
    """Write a function as Python would read it.

    >>> text(multiply(add(variable("k"), constant(-2)), power(variable("m"), -1)))
    '(k - 2) / m'
    """
    written = " + ".join(_term_text(*term) for term in terms)
    return written.replace("+ -", "- ") or "0"


def _term_text(monomial: Monomial, number: float) -> str:
    def written(factor: Factor, exponent: int) -> str:
        base = factor if isinstance(factor, str) else f"({text(factor)})"
        return base if exponent == 1 else f"{base}**{exponent}"

    above = [written(factor, exponent) for factor, exponent in monomial if exponent > 0]
    below = [written(factor, -exponent) for factor, exponent in monomial if exponent < 0]
    if abs(number) != 1 or not above:
        above.insert(0, f"{abs(number):g}")
    return ("-" if number < 0 else "") + " / ".join([" * ".join(above), *below])


def _as_term(terms: Terms) -> tuple[Monomial, float]:
    return terms[0] if len(terms) == 1 else (((terms, 1),), 1.0)


def _term(powers: Iterable[tuple[Factor, int]], number: float) -> Terms:
    exponents: dict[Factor, int] = defaultdict(int)
    for factor, exponent in powers:
        exponents[factor] += exponent
    monomial = tuple(sorted((item for item in exponents.items() if item[1]), key=str))
    if len(monomial) == 1 and monomial[0][1] == 1 and not isinstance(monomial[0][0], str):
        return tuple((inner, number * weight) for inner, weight in monomial[0][0])
    return ((monomial, number),) if number else ()
