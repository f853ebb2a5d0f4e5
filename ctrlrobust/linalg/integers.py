"""Products and definiteness of matrices of unbounded integers, exactly."""

import math

import numpy as np
from numpy.typing import NDArray

from ctrlrobust.linalg.types import EPS, Matrix

type Integers = NDArray[np.object_]

_DIGIT = 16  # bits: sums of up to 2**21 products of two digits are exact in floating point
_CHANGES_OF_BASIS = 3
_LARGEST_ELIMINATION = 60


def product(left: Integers, right: Integers) -> Integers:
    """Multiply. Large dense factors are cut into digits, so that BLAS does the work."""
    nonzero = np.count_nonzero(left)
    if nonzero * right.shape[1] > np.count_nonzero(right) * len(left):
        return product(right.T, left.T).T
    if nonzero > 30 * len(left):
        return _product_by_digits(left, right)
    result = np.zeros((len(left), right.shape[1]), dtype=object)
    for target, row in zip(result, left, strict=True):
        if (used := np.flatnonzero(row)).size:
            target[:] = row[used] @ right[used]
    return result


def is_positive(form: Integers) -> bool:
    """Tell whether a symmetric matrix is proved positive definite.

    Floating point only suggests bases in which the diagonal dominates. A matrix that resists them
    is singular to about 40 digits: if small it is decided by elimination, and if large rejected.
    """
    original = form
    for _ in range(_CHANGES_OF_BASIS):
        if not (form.diagonal() > 0).all():
            return False
        halves = np.array([entry.bit_length() // 2 for entry in form.diagonal()], dtype=object)
        top = max(halves, default=0)
        form, unit = form << (2 * top - halves[:, None] - halves), 1 << 2 * top
        if (np.abs(form) > 2 * unit).any():  # larger than both of its diagonal entries
            return False
        values, vectors = np.linalg.eigh((form / unit).astype(float))
        vectors = vectors / np.sqrt(np.maximum(np.abs(values), EPS))
        basis = np.rint(vectors * 2.0**62 / np.abs(vectors).max(initial=1))
        basis = basis.astype(np.int64).astype(object)
        form = product(basis.T, product(form, basis))
        if (2 * form.diagonal() > np.abs(form).sum(axis=1)).all():
            return True
    return len(form) <= _LARGEST_ELIMINATION and _minors_are_positive(original)


def _minors_are_positive(form: Integers) -> bool:
    """Apply Sylvester's criterion by Bareiss's elimination, whose pivots are the leading minors."""
    previous = 1
    form = form // math.gcd(*form.flat)
    while form.size:
        pivot, column = form[0, 0], form[1:, 0]
        if pivot <= 0:
            return False
        form = (pivot * form[1:, 1:] - np.outer(column, column)) // previous
        previous = pivot
    return True


def _product_by_digits(left: Integers, right: Integers) -> Integers:
    lefts, rights = _digits(left), _digits(right)
    sums = np.zeros((len(lefts) + len(rights) + 2, len(left), right.shape[1]), dtype=np.int64)
    for place, digit in enumerate(lefts):
        sums[place : place + len(rights)] += (digit @ rights).astype(np.int64)
    for place in range(len(sums) - 1):
        sums[place + 1] += sums[place] >> _DIGIT
    data = np.moveaxis(sums, 0, -1).astype("<u2").tobytes()
    size = 2 * len(sums)
    entries = (data[start : start + size] for start in range(0, len(data), size))
    values = [int.from_bytes(entry, "little", signed=True) for entry in entries]
    return np.array(values, dtype=object).reshape(sums.shape[1:])


def _digits(matrix: Integers) -> Matrix:
    """Return a stack of signed digits, the least significant first."""
    entries: list[int] = matrix.ravel().tolist()
    count = max(entry.bit_length() for entry in entries) // _DIGIT + 1
    data = b"".join(entry.to_bytes(2 * count, "little", signed=True) for entry in entries)
    digits = np.frombuffer(data, "<u2").reshape(*matrix.shape, count)
    stack = np.ascontiguousarray(np.moveaxis(digits, -1, 0), dtype=float)
    stack[-1] = digits[..., -1].astype(np.int16)
    return stack
