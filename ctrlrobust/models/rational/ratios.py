"""Transfer functions with uncertain coefficients, which may be improper, as an ideal PID is."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import zip_longest
from operator import add
from typing import Any, Self

import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.models.lft.reduction import reduced
from ctrlrobust.models.lft.transformation import LFT, product, side_by_side
from ctrlrobust.models.lft.unknowns import Unknown
from ctrlrobust.models.operators import Operators
from ctrlrobust.models.rational import terms
from ctrlrobust.models.rational.expressions import Expression, as_expression
from ctrlrobust.models.rational.realization import realize
from ctrlrobust.models.systems import Timebase, common_timebase

Polynomial = tuple[Expression, ...]
"""Coefficients from the highest power down, the first of them not zero."""

_ZERO, _ONE = as_expression(0), as_expression(1)
_EXPANDED_FACTORS = 3  # the expansion of more uncertain factors is too long to be worth trying


@dataclass(frozen=True, eq=False, repr=False)
class Ratio(Operators):
    """A ratio of polynomials in s or z.

    Users meet one only halfway through a formula such as ``1 / (m * s**2 + k)``: as soon as a
    result is proper, it is an `UncertainSystem`. As in python-control, nothing is cancelled.

    ``factors`` holds those of ``num`` and of ``den``, if they were written as products. ``crossed``
    holds the parameters that changed places with dynamics on the way, as only constant ones may.
    """

    num: Polynomial
    den: Polynomial
    dt: Timebase = None
    factors: tuple[tuple[Polynomial, ...], tuple[Polynomial, ...]] | None = None
    crossed: frozenset[Unknown] = frozenset()

    __array_ufunc__ = None  # so that NumPy leaves ``array * self`` to this class

    @classmethod
    def of(cls, num: Iterable[Any], den: Iterable[Any], dt: Timebase = None) -> Self:
        """Return the ratio of two lists of numbers and parameters."""
        ratio = cls(_polynomial(num), _polynomial(den), dt)
        if not ratio.den:
            raise ModelError("The model is ill posed: a denominator is zero.")
        return ratio

    def __repr__(self) -> str:
        num, den = (", ".join(terms.text(c._terms) for c in p) for p in (self.num, self.den))
        return f"<improper transfer function [{num}] / [{den}]>"

    @property
    def excess(self) -> int:
        """By how much the degree of the numerator exceeds that of the denominator."""
        return len(self.num) - len(self.den)

    @property
    def unknowns(self) -> frozenset[Unknown]:
        """The parameters in its coefficients."""
        return _unknowns((*self.num, *self.den))

    @property
    def as_products(self) -> tuple[tuple[Polynomial, ...], tuple[Polynomial, ...]]:
        """The factors of ``num`` and of ``den``."""
        return self.factors or ((self.num,), (self.den,))

    def plus(self, other: "Ratio") -> "Ratio":
        """Return the sum."""
        num = _polynomial(_sum(_product(self.num, other.den), _product(other.num, self.den)))
        return Ratio(
            num,
            _product(self.den, other.den),
            common_timebase(self.dt, other.dt),
            ((num,), self.as_products[1] + other.as_products[1]),
            self.crossed | other.crossed,
        )

    def times(self, other: "Ratio") -> "Ratio":
        """Return the product, in which ``other`` acts first."""
        crossed = self.crossed | other.crossed
        if max(len(self.num), len(self.den)) > 1:
            crossed |= other.unknowns
        if len(self.den) > 1 and max(len(other.num), len(other.den)) > 1:
            crossed |= self.unknowns
        (nums, dens), (other_nums, other_dens) = self.as_products, other.as_products
        return Ratio(
            _product(self.num, other.num),
            _product(self.den, other.den),
            common_timebase(self.dt, other.dt),
            (nums + other_nums, dens + other_dens),
            crossed,
        )

    def inverse(self) -> "Ratio":
        """Return the reciprocal."""
        nums, dens = self.as_products
        crossed = self.crossed if len(self.den) > 1 else frozenset()  # as in `over`
        return replace(Ratio.of(self.den, self.num, self.dt), factors=(dens, nums), crossed=crossed)

    def over(self, other: "Ratio") -> "Ratio":
        """Return the quotient. One of polynomials only lists coefficients, in no order."""
        quotient = self.times(other.inverse())
        if len(other.den) == 1 < len(other.num):
            return replace(quotient, crossed=self.crossed if len(self.den) > 1 else frozenset())
        return quotient

    def divided(self) -> tuple[list[Expression], "Ratio"]:
        """Return the coefficients of s, s², ... in the quotient, and the proper rest."""
        rest, quotient = list(self.num), []
        for _ in range(self.excess):
            quotient.append(rest.pop(0) / self.den[0])
            for k, coefficient in enumerate(self.den[1:]):
                rest[k] = rest[k] - quotient[-1] * coefficient
        return quotient[::-1], Ratio.of(rest, self.den, self.dt)

    def improper(self) -> ModelError:
        """Return the error for a use that needs a state-space form."""
        return ModelError(
            f"The transfer function is improper: its numerator has degree {len(self.num) - 1} and "
            f"its denominator {len(self.den) - 1}, so it has no state-space form. Add a fast pole."
        )


def realize_ratios(entries: Sequence[Sequence[Ratio]], dt: Timebase) -> LFT:
    """Return a state-space form of a matrix of proper ratios.

    Entries of one column, or else of one row, share their states where they have the same
    denominator. The form with fewer states is taken, and then the one with fewer repetitions.
    """
    for row in entries:
        for ratio in row:
            if ratio.excess > 0:
                raise ratio.improper()
    forms = []
    if len(entries) == len(entries[0]) == 1 and len(sections := _sections(entries[0][0])) > 1:
        series = reduced(reduce(product, (realize_ratios([[part]], dt) for part in sections)))
        uncertain = sum(bool(part.unknowns) for part in sections if len(part.den) > 1)
        if uncertain > _EXPANDED_FACTORS or (uncertain > 1 and not _has_repeats(series)):
            return series
        forms.append(series)
    by_columns = _controller_form(list(zip(*entries, strict=True)), dt)
    if by_columns.shape == (1, 1) and not _has_repeats(by_columns):
        return by_columns
    by_rows = _controller_form(entries, dt).transposed()
    return min(by_columns, by_rows, *forms, key=lambda lft: (len(lft.states), len(lft.diagonal)))


def _has_repeats(lft: LFT) -> bool:
    return any(len(places) > 1 for places in lft.copies.values())


def _sections(ratio: Ratio) -> list[Ratio]:
    """Return proper factors of a ratio, which keep apart the factors that were written apart.

    Expanded, a product of k lags repeats its time constants ``2**k - 1`` times in all.
    """
    nums, dens = ratio.as_products
    if not (ratio.num and ratio.unknowns) or sum(len(den) > 1 for den in dens) < 2:
        return [ratio]
    nums = tuple(part for num in nums for part in _known_factors(num))
    sections = [Ratio((_ONE,), den) for den in dens if len(den) > 1]
    for num in sorted((num for num in nums if len(num) > 1), key=len, reverse=True):
        sections.sort(key=lambda section: section.excess)  # those with most room come first
        while sections[0].excess + len(num) > 1:
            sections[:2] = [sections[0].times(sections[1])]
        sections[0] = sections[0].times(Ratio(num, (_ONE,)))
    above, below = (
        math.prod((factor[0] for factor in side if len(factor) == 1), start=_ONE)
        for side in (nums, dens)
    )
    return [Ratio.of([above], [below]), *(Ratio(part.num, part.den) for part in sections)]


def _known_factors(polynomial: Polynomial) -> list[Polynomial]:
    """Split a polynomial without parameters into its gain and factors of first and second order."""
    if len(polynomial) <= 2 or _unknowns(polynomial):
        return [polynomial]
    roots = np.roots([coefficient.nominal for coefficient in polynomial])
    factors = [
        [1, -2 * root.real, abs(root) ** 2] if root.imag else [1, -root.real]
        for root in roots[roots.imag >= 0]
    ]
    return [polynomial[:1], *map(_polynomial, factors)]


def _unknowns(coefficients: Iterable[Expression]) -> frozenset[Unknown]:
    return frozenset(unknown for c in coefficients for unknown in c._unknowns.values())


def _controller_form(columns: Sequence[Sequence[Ratio]], dt: Timebase) -> LFT:
    outputs, inputs = np.eye(len(columns[0])), np.eye(len(columns))
    parts, targets, sources = [], [], []
    for j, column in enumerate(columns):
        groups: dict[tuple[terms.Terms, ...], list[int]] = {}
        for i, ratio in enumerate(column):
            groups.setdefault(tuple(c._terms for c in ratio.den), []).append(i)
        for rows in groups.values():
            parts.append(_one_input([column[i].num for i in rows], column[rows[0]].den, dt))
            targets.append(outputs[:, rows])
            sources.append(inputs[j])
    return reduced(side_by_side(parts).between(np.hstack(targets), np.array(sources)))


def _one_input(nums: Sequence[Polynomial], den: Polynomial, dt: Timebase) -> LFT:
    """Realise ``den(s) v = u`` and ``y = num(s) v``, with the derivatives of v as states.

    The highest derivative is computed once and then read by the outputs, so that each coefficient
    appears once. An uncertain gain goes to the input, where it can share factors with ``den``.
    """
    n, p = len(den) - 1, len(nums)
    gain: Expression | float = 1.0
    if p == 1 and len(nums[0]) == 1 and nums[0][0]._unknowns:
        gain, nums = nums[0][0], [(as_expression(1),)]
    # The rows are the highest derivative and y. The columns are that derivative, x and u.
    matrix = np.zeros((1 + p, n + 2), dtype=object)
    matrix[0, 1:] = [*(-coefficient / den[0] for coefficient in den[1:]), gain / den[0]]
    for row, num in zip(matrix[1:], nums, strict=True):
        row[n + 1 - len(num) : n + 1] = num
    wiring = np.zeros((n + 2, 1 + p))
    wiring[0, 0] = 1
    static = realize(matrix).closed(wiring).between(np.eye(1 + p), np.eye(n + 2)[:, 1:])
    rows = np.zeros((n + p, 1 + p))
    rows[: min(n, 1), 0] = 1
    rows[n:, 1:] = np.eye(p)
    lft = static.between(rows, np.eye(n + 1))
    chain = np.zeros(lft.shape)
    chain[:n, :n] = np.eye(n, k=-1)
    return LFT(lft.A, lft.B, lft.C, lft.D + chain, lft.diagonal).with_states([None] * n, dt)


def _polynomial(coefficients: Iterable[Any]) -> Polynomial:
    polynomial = [as_expression(coefficient, "A coefficient") for coefficient in coefficients]
    while polynomial and not polynomial[0]._terms:
        polynomial.pop(0)
    return tuple(polynomial)


def _sum(first: Polynomial, second: Polynomial) -> Polynomial:
    pairs = zip_longest(first[::-1], second[::-1], fillvalue=_ZERO)
    return tuple(a + b for a, b in pairs)[::-1]


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    if not (first and second):
        return ()
    return tuple(
        reduce(add, (a * second[k - i] for i, a in enumerate(first) if 0 <= k - i < len(second)))
        for k in range(len(first) + len(second) - 1)
    )


def filtered(
    entries: Sequence[Sequence[Ratio]], system: LFT, dt: Timebase
) -> tuple[LFT, frozenset[Unknown]]:
    """Return ``entries @ system``, with no states but those of the two.

    Also return the unknowns that a derivative acts on, which had to be taken for constant.
    """
    p = system.shape[0]
    order = max(ratio.excess for row in entries for ratio in row)
    slopes = np.zeros((len(entries), order * p), dtype=object)
    proper = []
    for i, row in enumerate(entries):
        quotients, rests = zip(*(ratio.divided() for ratio in row), strict=True)
        proper.append(rests)
        for j, quotient in enumerate(quotients):
            slopes[i, j : len(quotient) * p : p] = quotient
    crossed = frozenset(unknown for row in entries for ratio in row for unknown in ratio.crossed)
    for _ in range(order):
        system, gains = _with_derivatives(system, p)
        crossed |= frozenset(gains)
    both = side_by_side([realize_ratios(proper, dt), realize(slopes)])
    both = both.between(np.tile(np.eye(len(entries)), 2), np.eye((order + 1) * p))
    return product(both, system), crossed


def _with_derivatives(system: LFT, count: int) -> tuple[LFT, tuple[Unknown, ...]]:
    """Append the derivatives of the last outputs: ``y = C(Δ) x`` gives ``y' = C(Δ) x'``.

    That holds if the unknowns in C are linear and constant, so they are returned too.
    """
    n, (p, m) = len(system.states), system.shape
    matrix = system.system_matrix()
    last = np.eye(n + p)[n + p - count :]
    direct = reduced(matrix.between(last, np.eye(n + m)[:, n:]))
    if direct.D.any() or direct.diagonal:
        raise ModelError(
            "The product is improper: one factor has more zeros than poles, and the other does not "
            "roll off enough to make up for it. Add a fast pole to the improper one."
        )
    C = reduced(matrix.between(last, np.eye(n + m)[:, :n]))
    extension = side_by_side([LFT.constant(np.eye(n + p)), C])
    extension = extension.between(
        np.eye(n + p + count), np.vstack([np.eye(n + p), np.eye(n, n + p)])
    )
    return reduced(product(extension, matrix)).with_states(system.labels, system.dt), C.unknowns
