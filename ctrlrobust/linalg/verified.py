"""Arithmetic in which a matrix inequality can be proved.

Write the inequality once, on lifted matrices, and check it in either arithmetic:

>>> import numpy as np
>>> for exact in (False, True):
...     lift = arithmetic(exact)
...     A, P = lift(np.array([[-1.0, 1e8], [-1e-8, -1.0]])), lift(np.diag([1.0, 1e16]))
...     print(P.is_positive(), (A.T @ P + P @ A).is_negative())
True True
True True

Lifted matrices have ``+``, ``-``, ``@``, ``.T``, slices, and ``*`` by a number. Do all arithmetic
after lifting: write ``level * (level * X)``, because ``level**2`` is already rounded.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ctrlrobust.linalg import integers
from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.types import EPS, Matrix, Vector

_UNDERFLOW = 1e-300  # far above what a product can lose to gradual underflow
_STACK = 32  # matrices that are factored together: they stay in the cache, and a failure ends early
_LARGEST_EXACT_FALLBACK = 400  # the order up to which integers settle what rounding leaves open


class VerifiedMatrix(ABC):
    """A matrix whose arithmetic loses nothing silently."""

    __array_ufunc__ = None  # a NumPy number on the left must defer to __rmul__

    @classmethod
    @abstractmethod
    def of(cls, matrix: Matrix) -> Self:
        """Lift a finite matrix."""

    @classmethod
    @abstractmethod
    def block(cls, rows: Sequence[Sequence[Self]]) -> Self:
        """Assemble a matrix, as `numpy.block` does."""

    @property
    @abstractmethod
    def T(self) -> Self:
        """The transpose."""

    @abstractmethod
    def __getitem__(self, index: Any) -> Self: ...

    @abstractmethod
    def __add__(self, other: Self) -> Self: ...

    @abstractmethod
    def __matmul__(self, other: Self) -> Self: ...

    @abstractmethod
    def __mul__(self, number: float) -> Self: ...

    @abstractmethod
    def is_positive(self) -> bool:
        """Tell whether ``x' M x > 0`` is proved for every nonzero x, whatever the units of x."""

    @classmethod
    @abstractmethod
    def combinations_are_positive(cls, terms: Sequence[Self], weights: Matrix) -> bool:
        """Tell whether each row of some integer weights makes the terms' sum positive definite.

        The first weight of each row must be positive, and the largest in size.
        """

    @abstractmethod
    def trace(self) -> Self:
        """Return the trace, as a 1×1 matrix."""

    def is_negative(self) -> bool:
        """Tell whether ``x' M x < 0`` is proved for every nonzero x."""
        return (-self).is_positive()

    def __rmul__(self, number: float) -> Self:
        return self * number

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: Self) -> Self:
        return self + -other


@dataclass(frozen=True, eq=False)
class Enclosure(VerifiedMatrix):
    """A floating-point matrix, with a bound on the rounding error of each entry."""

    value: Matrix
    error: Matrix

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        value = np.asarray(matrix, dtype=float)
        return cls(value, np.zeros(value.shape))

    @classmethod
    def block(cls, rows: Sequence[Sequence[Self]]) -> Self:
        return cls(
            np.block([[part.value for part in row] for row in rows]),
            np.block([[part.error for part in row] for row in rows]),
        )

    @property
    def T(self) -> Self:
        return type(self)(self.value.T, self.error.T)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.value[index], self.error[index])

    @np.errstate(all="ignore")
    def __add__(self, other: Self) -> Self:
        value = self.value + other.value
        return type(self)(value, (self.error + other.error + EPS * np.abs(value)) * (1 + 2 * EPS))

    @np.errstate(all="ignore")
    def __mul__(self, number: float) -> Self:
        value = self.value * number
        if abs(number) == 1:
            return type(self)(value, self.error)
        error = (self.error * abs(number) + EPS * np.abs(value)) * (1 + 2 * EPS)
        return type(self)(value, error + _UNDERFLOW * self._support())

    @np.errstate(all="ignore")
    def __matmul__(self, other: Self) -> Self:
        # Products with a zero factor are exact, so only the others count towards the error.
        left = self._support()
        right = other._support()
        terms = np.minimum.outer(left.sum(axis=1), right.sum(axis=0))
        size = np.abs(self.value) @ np.abs(other.value)
        error = (terms + 1) * (EPS / 2) * size + _UNDERFLOW * terms
        if other.error.any():
            error += np.abs(self.value) @ other.error
        if self.error.any():
            error += self.error @ (np.abs(other.value) + other.error)
        return type(self)(self.value @ other.value, error * (1 + 4 * (terms + 2) * EPS))

    @classmethod
    def majorant(cls, terms: Sequence[Self]) -> Self:
        """Return bounds on the sum of the sizes of some matrices, and on that of their errors."""
        upwards = 1 + 2 * len(terms) * EPS
        size = np.sum([np.abs(term.value) for term in terms], axis=0)
        return cls(size * upwards, np.sum([term.error for term in terms], axis=0) * upwards)

    def _support(self) -> NDArray[np.bool_]:
        return np.asarray((self.value != 0) | (self.error != 0))

    def is_positive(self) -> bool:
        """Factor the matrix, less every error that could have been made in it or in the factor."""
        value, error_bound = self._equilibrated()
        allowance = 0.0
        for _ in range(3):
            needed = _cholesky_error(value - np.diag(error_bound + allowance))
            if needed <= allowance or math.isinf(needed):
                return needed <= allowance
            allowance = 1.5 * needed
        return False

    @classmethod
    @np.errstate(all="ignore")
    def combinations_are_positive(cls, terms: Sequence[Self], weights: Matrix) -> bool:
        """Factor them in stacks, less one bound on the errors of all the sums and factors."""
        values = np.array([term.value for term in terms])
        size, n = np.abs(values).sum(axis=0), len(values[0])
        error = sum(term.error for term in terms) + (len(terms) + 4) * EPS * size + _UNDERFLOW
        d = 1 / power_of_two(np.sqrt(np.abs(np.diag(values[0]))))
        units = np.outer(d, d)
        values = (values + values.transpose(0, 2, 1)) * units
        # The norm of |L| |L'| is at most the trace. The factor of 2 covers the second order.
        in_factor = (n + 2) * EPS * 2 * np.trace(size * units)
        values[0] -= np.diag(2 * ((error + error.T) * units).sum(axis=1) + in_factor)
        if not np.isfinite(values).all():
            return False
        try:
            for rows in np.array_split(weights / weights[:, :1], 1 + len(weights) // _STACK):
                np.linalg.cholesky(np.tensordot(rows, values, 1))
        except np.linalg.LinAlgError:
            return False
        return True

    def trace(self) -> Self:
        diagonal = type(self)(np.diag(self.value)[None], np.diag(self.error)[None])
        return diagonal @ self.of(np.ones((len(self.value), 1)))

    def may_be_positive(self) -> bool:
        """Tell whether rounding leaves it possible that the matrix is positive definite."""
        value, error_bound = self._equilibrated()
        return math.isfinite(
            _cholesky_error(value + np.diag(error_bound + 2 * len(value) ** 2 * EPS))
        )

    @np.errstate(all="ignore")
    def _equilibrated(self) -> tuple[Matrix, Vector]:
        """Return the form with a diagonal near one, and a diagonal that outweighs its errors."""
        form = self + self.T
        d = 1 / power_of_two(np.sqrt(np.abs(np.diag(form.value))))
        value, error = form.value * d[:, None] * d, form.error * d[:, None] * d
        return value, error.sum(axis=1) * (1 + len(d) * EPS) + 8 * EPS


def _cholesky_error(matrix: Matrix) -> float:
    """Bound the distance to the matrix whose exact factor was computed; infinite if none was.

    The error is at most ``(n + 1) EPS / 2`` times ``|L| |L'|`` to first order. Twice that is taken.
    """
    if not np.isfinite(matrix).all():
        return math.inf
    try:
        L = np.abs(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        return math.inf
    return (len(L) + 1) * EPS * float((L @ L.sum(axis=0)).max(initial=0))


@dataclass(frozen=True, eq=False)
class Exact(VerifiedMatrix):
    """The matrix ``integers * 2**exponent``, held in Python's unbounded integers."""

    integers: NDArray[np.object_]
    exponent: int

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        value = np.asarray(matrix, dtype=float)
        if not np.isfinite(value).all():
            raise ValueError("Only finite numbers have an exact value.")
        fractions, exponents = np.frexp(value)
        lowest = int(exponents.min(initial=0, where=value != 0))
        shifts = np.where(value != 0, exponents - lowest, 0).astype(object)
        return cls(np.ldexp(fractions, 53).astype(np.int64).astype(object) << shifts, lowest - 53)

    @classmethod
    def block(cls, rows: Sequence[Sequence[Self]]) -> Self:
        lowest = min(part.exponent for row in rows for part in row)
        return cls(np.block([[part._in_units(lowest) for part in row] for row in rows]), lowest)

    @property
    def T(self) -> Self:
        return type(self)(self.integers.T, self.exponent)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.integers[index], self.exponent)

    def __add__(self, other: Self) -> Self:
        lowest = min(self.exponent, other.exponent)
        return type(self)(self._in_units(lowest) + other._in_units(lowest), lowest)

    def __mul__(self, number: float) -> Self:
        numerator, denominator = float(number).as_integer_ratio()
        return type(self)(self.integers * numerator, self.exponent + 1 - denominator.bit_length())

    def __matmul__(self, other: Self) -> Self:
        return type(self)(
            integers.product(self.integers, other.integers), self.exponent + other.exponent
        )

    def rounded(self) -> Enclosure:
        """Return the nearest floating-point numbers, with their errors."""
        numerators = self._in_units(min(self.exponent, 0))
        value = (numerators / (1 << max(-self.exponent, 0))).astype(float)
        with np.errstate(under="ignore"):
            return Enclosure(value, EPS * np.abs(value) + _UNDERFLOW * (self.integers != 0))

    def lifted(self, lift: Callable[[Matrix], VerifiedMatrix]) -> VerifiedMatrix:
        """Return this matrix in the arithmetic of ``lift``."""
        return self if isinstance(lift(np.zeros((0, 0))), Exact) else self.rounded()

    def _in_units(self, exponent: int) -> NDArray[np.object_]:
        return np.asarray(self.integers << (self.exponent - exponent))

    def is_positive(self) -> bool:
        return integers.is_positive(self.integers + self.integers.T)

    @classmethod
    def combinations_are_positive(cls, terms: Sequence[Self], weights: Matrix) -> bool:
        stack = cls.block([[term + term.T] for term in terms]).integers
        shape = terms[0].integers.shape
        sums = integers.product(weights.astype(int).astype(object), stack.reshape(len(terms), -1))
        return all(integers.is_positive(form.reshape(shape)) for form in sums)

    def trace(self) -> Self:
        return type(self)(np.array([[self.integers.trace()]], dtype=object), self.exponent)


def arithmetic(exact: bool) -> Callable[[Matrix], VerifiedMatrix]:
    """Return the function that lifts a matrix into exact or into enclosing arithmetic."""
    return Exact.of if exact else Enclosure.of


def all_positive(
    forms: Callable[[Any], Sequence[Any]], *, exact: bool, exact_fallback: bool = True
) -> bool:
    """Tell whether the matrices that ``forms(lift)`` builds are all proved positive definite.

    With ``exact_fallback``, a question that rounding errors leave open goes to exact arithmetic.
    """
    if not exact:
        undecided = [form for form in forms(Enclosure.of) if not form.is_positive()]
        if not undecided or not exact_fallback:
            return not undecided
        if not all(
            len(f.value) <= _LARGEST_EXACT_FALLBACK and f.may_be_positive() for f in undecided
        ):
            return False
    return all(form.is_positive() for form in forms(Exact.of))


def block(rows: Sequence[Sequence[VerifiedMatrix]]) -> VerifiedMatrix:
    """Assemble lifted matrices of one kind, as `numpy.block` does."""
    return type(rows[0][0]).block(rows)
