"""Matrices that are polynomials in a few variables, each of which lies between -1 and 1.

The coefficients are all arrays, for a search, or all lifted matrices, for a proof.

>>> t = PolynomialMatrix.affine(np.zeros((1, 1)), [np.eye(1)])
>>> (t @ t + t * 2).bernstein().ravel()
array([-1.,  3., -1.])
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from operator import add
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyfromroots

from ctrlrobust.linalg.types import EPS, Matrix
from ctrlrobust.linalg.verified import Enclosure

type Exponents = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class PolynomialMatrix:
    """The sum of ``terms[α] t^α``. The constant term comes first, and is never left out."""

    terms: dict[Exponents, Any]

    @classmethod
    def affine(cls, constant: Any, slopes: Sequence[Any]) -> "PolynomialMatrix":
        """Return ``constant + Σ t_i slopes[i]``."""
        units = map(tuple, np.eye(len(slopes), dtype=int).tolist())
        return cls({(0,) * len(slopes): constant, **dict(zip(units, slopes, strict=True))})

    @property
    def at_center(self) -> Any:
        """The value at t = 0."""
        return next(iter(self.terms.values()))

    @property
    def T(self) -> "PolynomialMatrix":
        """The transpose."""
        return self.map(lambda term: term.T)

    def constant(self, matrix: Any) -> "PolynomialMatrix":
        """Return a matrix as a polynomial in the same variables."""
        return PolynomialMatrix({next(iter(self.terms)): matrix})

    def map(self, linear: Callable[[Any], Any]) -> "PolynomialMatrix":
        """Apply a linear map."""
        return PolynomialMatrix({powers: linear(term) for powers, term in self.terms.items()})

    def __getitem__(self, index: Any) -> "PolynomialMatrix":
        return self.map(lambda term: term[index])

    def __mul__(self, number: float) -> "PolynomialMatrix":
        return self.map(lambda term: term * number)

    def __add__(self, other: "PolynomialMatrix") -> "PolynomialMatrix":
        return _collected([*self.terms.items(), *other.terms.items()])

    def __sub__(self, other: "PolynomialMatrix") -> "PolynomialMatrix":
        return self + other * -1

    def __matmul__(self, other: "PolynomialMatrix") -> "PolynomialMatrix":
        return self.times(other)

    def times(self, other: "PolynomialMatrix", degree: float = math.inf) -> "PolynomialMatrix":
        """Return the terms of the product up to a total degree. An enclosure keeps them all."""
        if isinstance(self.at_center, Enclosure):
            return self._enclosed_product(other)
        return _collected(
            (tuple(map(add, a, b, strict=True)), left @ right)
            for (a, left), (b, right) in itertools.product(self.terms.items(), other.terms.items())
            if sum(a) + sum(b) <= degree
        )

    def _enclosed_product(self, other: "PolynomialMatrix") -> "PolynomialMatrix":
        """Multiply with one bound on all errors, which the constant term carries.

        No power of t exceeds one in size, so that term then encloses what is missing at each t.
        """
        sizes = [Enclosure.majorant([*factor.terms.values()]) for factor in (self, other)]
        bound, count = sizes[0] @ sizes[1], min(len(self.terms), len(other.terms))
        values = self.map(lambda term: term.value) @ other.map(lambda term: term.value)
        error = (bound.error + count * EPS * bound.value) * (1 + 4 * (count + 1) * EPS)
        product = values.map(Enclosure.of)
        product.terms[next(iter(product.terms))] = Enclosure(values.at_center, error)
        return product

    def solve(self, other: "PolynomialMatrix", degree: int) -> "PolynomialMatrix":
        """Return the Taylor polynomial of ``inverse(self) @ other``, for arrays."""
        inverse = self.constant(np.linalg.inv(self.at_center))
        ratio = self.constant(np.eye(len(self.at_center))) - inverse @ self
        solution = first = inverse.times(other, degree)
        for reached in range(1, degree + 1):
            solution = first + ratio.times(solution, reached)
        return solution

    def at_corners(self) -> Matrix:
        """Return the stack of the values at the corners of the box, for arrays."""
        weights, divisors = _bernstein_weights(tuple(self.terms))
        return np.tensordot(weights[divisors == 1], np.array([*self.terms.values()]), 1)

    def bernstein(self) -> Matrix:
        """Return a stack of arrays whose convex hull holds every value on the box."""
        weights, divisors = _bernstein_weights(tuple(self.terms))
        return np.tensordot(weights / divisors[:, None], np.array([*self.terms.values()]), 1)

    def is_positive(self) -> bool:
        """Tell whether a lifted matrix is proved positive definite on the whole box."""
        weights, _ = _bernstein_weights(tuple(self.terms))
        return bool(type(self.at_center).combinations_are_positive([*self.terms.values()], weights))


def _collected(terms: Iterable[tuple[Exponents, Any]]) -> PolynomialMatrix:
    sums: dict[Exponents, Any] = {}
    for powers, term in terms:
        sums[powers] = sums[powers] + term if powers in sums else term
    return PolynomialMatrix(sums)


@cache
def _bernstein_weights(exponents: tuple[Exponents, ...]) -> tuple[Matrix, Matrix]:
    """Return the map from these monomials to the Bernstein basis, as integers and row divisors.

    With ``t = v - u`` and ``u + v = 1``, a monomial of a polynomial of degree d in t is
    ``(v - u)^j (v + u)^(d - j)``. On the box no product of u and v is negative. The rows for the
    corners come first, since those are the likeliest to fail a test.
    """
    powers = np.array(exponents).T
    tables = [
        np.array([polyfromroots([1] * j + [-1] * (row.max() - j)) for j in row]).T for row in powers
    ]
    weights = reduce(
        lambda a, b: (a[:, None] * b).reshape(-1, len(exponents)),
        tables,
        np.ones((1, len(exponents))),
    )
    weights = weights[np.argsort(weights[:, 0], kind="stable")]
    return weights, weights[:, 0]
