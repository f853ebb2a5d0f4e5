"""Write a matrix of rational functions as a linear fractional transformation with few repetitions.

The Kalman decomposition finds the least realisation of a function whose variables do not commute.
Parameters do commute, so ``k / m`` may be built as ``(1 / m) k`` or as ``k (1 / m)``, and only the
first lets a row of forces share one division by the mass. So the order of the factors is searched.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from numbers import Real
from statistics import mean
from typing import Any

import numpy as np

from ctrlrobust.checks import as_array
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.types import EPS, Matrix
from ctrlrobust.models.lft.reduction import minimal_factors, reduced
from ctrlrobust.models.lft.transformation import LFT, product, side_by_side, total
from ctrlrobust.models.lft.unknowns import Unknown, by_name
from ctrlrobust.models.rational import terms
from ctrlrobust.models.rational.expressions import Expression, as_expression
from ctrlrobust.runtime.notices import warn

# Each order tried costs about as much as there are channels before reduction. This budget keeps
# the search near a quarter of a second, and is ample for a model of six parameters.
_SEARCH_CHANNELS = 2000
# The relative errors of an entry, at the low end of its range, from which to warn and to refuse.
_NOTICED, REFUSED_ERROR = 1e-6, 1e-3
_NEAR_ZERO = 0.05  # of a range; lower powers than the tenth then pass


def as_entries(value: Any, name: str) -> Any:
    """Return an array of any shape: of floats, or of objects if it holds parameters."""
    try:
        entries = np.array(value) if not np.ma.isMaskedArray(value) else None
    except ValueError:
        entries = None
    if entries is None or not any(isinstance(entry, Expression) for entry in _objects(entries)):
        return as_array(value, name)
    for index, entry in np.ndenumerate(entries):
        if not isinstance(entry, Expression | Real):
            raise ModelError(
                f"{name} must hold numbers and parameters, but {name}{list(index)} is {entry!r}."
            )
        as_expression(entry, f"{name}{list(index)}")
    return entries


def realize(entries: Any) -> LFT:
    """Return the LFT of a matrix from `as_entries`, its parameters in alphabetical order."""
    if entries.dtype != object:
        return LFT.constant(entries)
    matrix = _MonomialSum(entries)
    order = matrix.first_order()
    best = matrix.realized(order)
    tried = {matrix.arrangement(order)}
    trials = _SEARCH_CHANNELS // max(matrix.channels, 1)
    candidates = _neighbours(order, best)
    while len(tried) <= trials and (candidate := next(candidates, None)) is not None:
        if (arrangement := matrix.arrangement(candidate)) not in tried:
            tried.add(arrangement)
            lft = matrix.realized(candidate)
            if len(lft.diagonal) < len(best.diagonal):
                best, candidates = lft, _neighbours(candidate, lft)
    places = sorted(range(len(best.diagonal)), key=lambda k: str(best.diagonal[k].name))  # type: ignore[union-attr]
    return _evened(best.restricted(places))


class _MonomialSum:
    """A matrix as ``constant + Σ monomial * left @ right``."""

    def __init__(self, entries: Any) -> None:
        coefficients: dict[terms.Monomial, Matrix] = {(): np.zeros(entries.shape)}
        unknowns: list[Unknown] = []
        for index, entry in np.ndenumerate(entries):
            if not isinstance(entry, Expression):
                coefficients[()][index] = entry
                continue
            _require_resolved(entry)
            unknowns.extend(entry._unknowns.values())
            for monomial, number in entry._terms:
                if monomial not in coefficients:
                    coefficients[monomial] = np.zeros(entries.shape)
                coefficients[monomial][index] = number
        self.unknowns = by_name(unknowns)
        self.constant = coefficients.pop(())
        self.coefficients = coefficients
        self.factors = {
            monomial: minimal_factors(matrix, 8 * EPS * np.abs(matrix), max(matrix.shape))
            for monomial, matrix in coefficients.items()
        }
        self.channels = sum(
            len(right) * _occurrences(monomial) for monomial, (_, right) in self.factors.items()
        )

    def first_order(self) -> list[str]:
        """Put a parameter that fills a row on the left, and one of a column on the right."""
        patterns = {name: np.zeros(self.constant.shape, dtype=bool) for name in self.unknowns}
        divisors = set()
        for monomial, matrix in self.coefficients.items():
            for factor, exponent in monomial:
                for name in terms.names(factor):
                    patterns[name] |= matrix != 0
                    if exponent < 0:
                        divisors.add(name)

        def rank(name: str) -> tuple[int, bool, str]:
            rows, columns = (patterns[name].any(axis=axis).sum() for axis in (1, 0))
            return int(rows - columns), name not in divisors, name

        return sorted(self.unknowns, key=rank)

    def arrangement(self, order: Sequence[str]) -> terms.Terms:
        """Return the monomials with their factors in this order, from left to right."""
        position = {name: k for k, name in enumerate(order)}
        return _arranged(tuple((monomial, 1.0) for monomial in self.factors), position)

    def realized(self, order: Sequence[str]) -> LFT:
        """Return the least LFT for one order of the parameters."""
        if not self.factors:
            return LFT.constant(self.constant)
        lefts, rights = zip(*self.factors.values(), strict=True)
        parts = side_by_side(
            [
                _monomial(monomial, self.unknowns).repeated(len(right))
                for (monomial, _), right in zip(self.arrangement(order), rights, strict=True)
            ]
        )
        lft = parts.between(np.hstack(lefts), np.vstack(rights))
        return reduced(replace(lft, D=lft.D + self.constant))


def _require_resolved(entry: Expression) -> None:
    """Check that a product of parameters keeps its digits over all their ranges.

    A model holds its nominal value and the change from it. Where the product is far smaller than
    its nominal value, those two cancel, and the nominal value's rounding is what remains.
    """
    if all(_occurrences(monomial) <= 1 for monomial, _ in entry._terms):
        return
    # No model is accurate next to a zero, so a range that ends at zero counts from near there.
    box = {
        name: (low or _NEAR_ZERO * high, high or _NEAR_ZERO * low)
        for name, (low, high, _) in entry._ranges.items()
    }
    center = {name: np.float64(values.nominal) for name, values in entry._ranges.items()}
    ends = [terms.enclosure((term,), box) for term in entry._terms]
    least = sum(max(low, -high, 0.0) for low, high in ends)
    nominal = sum(abs(terms.evaluate((term,), center)) for term in entry._terms)
    if least and (error := EPS * nominal / least) > _NOTICED:
        fault = (
            f"{terms.text(entry._terms)} falls from {nominal:.3g} at the nominal values to "
            f"{least:.3g} within the ranges, where rounding leaves it with a relative error of "
            f"about {error:.0e}. Narrow the ranges, or split them and analyse each part."
        )
        if error > REFUSED_ERROR and all(r.low and r.high for r in entry._ranges.values()):
            raise ModelError(fault)
        warn(fault)


def _neighbours(order: list[str], lft: LFT) -> Iterator[list[str]]:
    """Yield the orders that differ by a move of one repeated parameter, the far moves first."""
    repeated = [str(unknown.name) for unknown, places in lft.copies.items() if len(places) > 1]
    if repeated:
        yield order[::-1]
    for place in (0, len(order) - 1, *range(1, len(order) - 1)):
        for name in repeated:
            others = [other for other in order if other != name]
            yield [*others[:place], name, *others[place:]]


def _arranged(function: terms.Terms, position: Mapping[str, int]) -> terms.Terms:
    def arranged(monomial: terms.Monomial) -> terms.Monomial:
        ordered = sorted(
            monomial, key=lambda item: mean(map(position.__getitem__, terms.names(item[0])))
        )
        return tuple(
            (factor if isinstance(factor, str) else _arranged(factor, position), exponent)
            for factor, exponent in ordered
        )

    return tuple((arranged(monomial), number) for monomial, number in function)


def _monomial(monomial: terms.Monomial, unknowns: Mapping[str, Unknown]) -> LFT:
    chain = []
    for factor, exponent in monomial:
        if isinstance(factor, str):
            base = LFT.of_unknown(unknowns[factor])
        else:
            base = total([_monomial(inner, unknowns).scaled(number) for inner, number in factor])
        if exponent < 0:
            base = base.inverse("The model is ill posed: it divides by zero at the nominal values.")
        chain.extend([base] * abs(exponent))
    return reduce(product, chain) if chain else LFT.constant(1.0)


def _occurrences(monomial: terms.Monomial) -> int:
    return sum(
        abs(exponent) * (1 if isinstance(factor, str) else sum(_occurrences(m) for m, _ in factor))
        for factor, exponent in monomial
    )


def _evened(lft: LFT) -> LFT:
    """Scale each channel by a power of two, so that it is as large going in as coming out."""
    into = np.abs(lft.B).max(axis=1, initial=0)
    out_of = np.abs(lft.C).max(axis=0, initial=0)
    links = np.abs(lft.A - np.diag(np.diag(lft.A)))
    d = np.ones(len(links))
    for _ in range(3):  # a chain of factors settles in a few sweeps, and roughly is enough
        for k in range(len(d)):
            row, column = (
                max(into[k], (links[k] * d).max()),
                max(out_of[k], (links[:, k] / d).max()),
            )
            d[k] = power_of_two(np.sqrt(row / column)) if column else 1.0
    return replace(lft, A=lft.A * d / d[:, None], B=lft.B / d[:, None], C=lft.C * d)


def _objects(entries: Any) -> Any:
    return entries.flat if entries.dtype == object else ()
