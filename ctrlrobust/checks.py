"""Check an argument once, at the public function. Each returns a clean copy or a `ModelError`."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import scipy.sparse

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import EPS, Matrix, Vector, symmetric, unit_diagonal

type Seed = int | np.random.Generator | np.random.SeedSequence | None

# Asymmetry and negative curvature below this, relative to the diagonal, count as rounding.
_ROUNDING = 1e-10


def as_reals(value: Any, name: str) -> Matrix:
    """Return a new array of floats, which may be NaN or infinite."""
    try:
        if np.ma.is_masked(value):
            raise TypeError("it has masked entries")
        array = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
        if array.dtype.kind in "US":
            raise TypeError("it holds text")
        if np.iscomplexobj(array) and array.imag.any():
            raise TypeError("it has complex entries")
        return np.array(array.real, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a rectangular array of real numbers: {error}") from error


def as_array(value: Any, name: str, *, infinite: bool = False) -> Matrix:
    """Return a new array of real numbers, of any shape. NaN is refused, and Inf unless allowed."""
    if value is None:
        raise ModelError(f"{name} must be an array of real numbers, not None.")
    array = as_reals(value, name)
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        index = np.argwhere(np.atleast_1d(bad))[0].tolist()
        found = "NaN" if np.isnan(array[bad][0]) else "an infinite value (Inf)"
        raise ModelError(f"{name} holds {found} at {index}. Every entry must be finite.")
    return array


def as_matrix(value: Any, name: str, rows: int | None = None, columns: int | None = None) -> Matrix:
    """Return a finite matrix. A flat list is a column if it has ``rows`` entries, else a row."""
    matrix = as_array(value, name)
    if matrix.ndim == 1 and len(matrix) == rows and columns in (None, 1):
        matrix = matrix[:, None]
    matrix = np.atleast_2d(matrix)
    if matrix.ndim != 2 or rows not in (None, len(matrix)) or columns not in (None, len(matrix.T)):
        wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise ModelError(f"{name} must have shape ({wanted}), but its shape is {matrix.shape}.")
    return matrix


def as_vector(value: Any, name: str, size: int | None = None, *, infinite: bool = False) -> Vector:
    """Return a vector. A row or column is flattened, and a number is repeated ``size`` times."""
    array = as_array(value, name, infinite=infinite)
    if array.ndim == 0 and size is not None:
        return np.full(size, array)
    if sum(length != 1 for length in array.shape) > 1 or size not in (None, array.size):
        wanted = "a vector" if size is None else f"a vector of length {size}"
        raise ModelError(f"{name} must be {wanted}, but its shape is {array.shape}.")
    return array.ravel()


def as_band(
    value: Any, name: str = "band", *, unit: str = "rad/s", step: float = 0.0
) -> tuple[float, float]:
    """Return a band of frequencies, whose upper end may be infinite.

    With a sampling time ``step``, a band in rad/s must start below the Nyquist frequency.
    """
    ends = as_array(value, name, infinite=True).squeeze()
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise ModelError(
            f"{name} must be (low, high) in {unit} with 0 <= low < high, not {value!r}."
        )
    low, high = ends.tolist()
    if low * step >= math.pi:
        raise ModelError(
            f"{name} starts at {low:g} {unit}, which is not below the Nyquist frequency of "
            f"{math.pi / step:g} {unit}."
        )
    return low, high


def as_symmetric(
    value: Any,
    name: str,
    size: int,
    positive: Literal["definite", "semidefinite"] | None = None,
) -> Matrix:
    """Return a symmetric matrix; a number stands for that multiple of the identity.

    Symmetry and definiteness are judged on a unit diagonal, so the variables' units play no part.
    """
    array = as_array(value, name)
    matrix = array * np.eye(size) if array.ndim == 0 else as_matrix(array, name, size, size)
    scaled, _ = unit_diagonal(matrix)
    asymmetry = np.abs(scaled - scaled.T) > _ROUNDING * np.maximum(np.abs(scaled), 1)
    if asymmetry.any():
        i, j = np.argwhere(asymmetry)[0]
        raise ModelError(
            f"{name} must be symmetric, but {name}[{i}, {j}] = {matrix[i, j]:g} "
            f"and {name}[{j}, {i}] = {matrix[j, i]:g}."
        )
    matrix = symmetric(matrix)
    if positive and size and not _is_positive(matrix, strictly=positive == "definite"):
        smallest = np.linalg.eigvalsh(matrix)[0]
        singular = _is_positive(matrix, strictly=False)
        found = "it is singular" if singular else f"it has the negative eigenvalue {smallest:.3g}"
        raise ModelError(f"{name} must be positive {positive}, but {found}.")
    return matrix


def as_covariance(value: Any, name: str, size: int) -> Matrix:
    """Return a covariance matrix. A number is every entry's variance, and a vector holds each's."""
    array = as_array(value, name)
    matrix = np.diag(as_vector(array, name, size)) if array.ndim < 2 else array
    return as_symmetric(matrix, name, size, "semidefinite")


def _is_positive(matrix: Matrix, strictly: bool) -> bool:
    diagonal = np.diag(matrix)
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return bool((diagonal > 0).all() if strictly else (diagonal >= 0).all())
    if not strictly:  # a computed projector has rows that are zero only up to rounding
        rows = np.abs(matrix).max(axis=1)
        real = rows > 8 * EPS * rows.max()
        matrix = matrix[np.ix_(real, real)]
    floor = 8 * len(matrix) * EPS if strictly else -_ROUNDING
    try:
        np.linalg.cholesky(unit_diagonal(matrix)[0] - floor * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def as_number(
    value: Any,
    name: str,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
) -> float:
    """Return a finite real number within the given limits."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{name} must be a finite real number, not {value!r}.")
    number = float(value)
    limits = [
        ("at least", at_least, number.__ge__),
        ("above", above, number.__gt__),
        ("at most", at_most, number.__le__),
        ("below", below, number.__lt__),
    ]
    if not all(limit is None or holds(limit) for _, limit, holds in limits):
        wanted = " and ".join(f"{word} {limit:g}" for word, limit, _ in limits if limit is not None)
        raise ModelError(f"{name} must be {wanted}, not {number:g}.")
    return number


def as_probability(value: Any, name: str) -> float:
    """Return a number strictly between 0 and 1."""
    return as_number(value, name, above=0, below=1)


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """Return a whole number of at least ``minimum``. A float such as ``1e6`` is accepted."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole or value < minimum:
        raise ModelError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def as_choice[Choice](value: Any, name: str, choices: Collection[Choice]) -> Choice:
    """Return ``value`` if it is one of ``choices``."""
    for choice in choices:
        if isinstance(value, type(choice)) and value == choice:
            return choice
    raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def as_flag(value: Any, name: str) -> bool:
    """Return a Boolean, which may be given as NumPy's or as 0 or 1."""
    if not isinstance(value, Real | np.bool_) or value not in (True, False):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def as_rng(rng: Seed) -> np.random.Generator:
    """Return a generator from a seed, a generator or None. NumPy's global state is never used."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"rng must be a non-negative integer, a numpy.random.Generator or None, not {rng!r}."
        ) from error
