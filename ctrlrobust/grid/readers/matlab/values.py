"""MATLAB's values and what operators, brackets and subscripts do to them.

A value is a two-dimensional array of floats or booleans, a string, a structure (a dict) or a cell
array, of which only the strings are kept.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctrlrobust.grid.readers.matlab.limits import ScriptError, check_entries

type Array = NDArray[Any]
type Value = Any

COLON = slice(None)

_ELEMENTWISE: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}


@dataclass(frozen=True)
class Cells:
    """A cell array, as a matrix of codes for its strings. Code 0 stands for any other content."""

    codes: Array

    @property
    def size(self) -> int:
        """The number of cells."""
        return self.codes.size


def scalar(number: float) -> Array:
    """Return a number as a 1-by-1 matrix."""
    return np.array(number, float, ndmin=2)


def matrix(value: Value) -> Array:
    """Return the value if it is numeric or logical."""
    if not isinstance(value, np.ndarray):
        raise ScriptError("A number or a matrix is needed here, not text, cells or a structure.")
    return value


def numbers(value: Value) -> Array:
    """Return a numeric or logical value as floats."""
    return matrix(value).astype(float, copy=False)


def number(value: Value) -> float:
    """Return the one entry of a 1-by-1 matrix."""
    if matrix(value).size != 1:
        raise ScriptError(f"One number is needed here, not a {size(value)} matrix.")
    return float(value.item())


def size(value: Array) -> str:
    """Word a matrix's size."""
    return "-by-".join(map(str, value.shape))


def is_true(value: Value) -> bool:
    """Decide a condition."""
    if np.isnan(numbers(value)).any():
        raise ScriptError("The condition is NaN.")
    return bool(value.size and value.all())


def operate(symbol: str, left: Value, right: Value) -> Array:
    """Apply a binary operator."""
    a, b = numbers(left), numbers(right)
    if symbol == "*" and a.size != 1 and b.size != 1:
        if a.shape[1] != b.shape[0]:
            raise ScriptError(f"A {size(a)} matrix cannot multiply a {size(b)} matrix.")
        check_entries(a.shape[0] * b.shape[1])
        check_entries(a.size * b.shape[1] / 10)
        return a @ b
    if (symbol == "/" and b.size != 1) or (symbol == "^" and a.size * b.size != 1):
        raise ScriptError(f"{symbol} between matrices is not understood. Is .{symbol} meant?")
    result = elementwise(_ELEMENTWISE[symbol], a, b)
    if symbol.endswith("^") and (np.isnan(result) & ~np.isnan(a) & ~np.isnan(b)).any():
        raise ScriptError("This power is a complex number.")
    return result


def elementwise(function: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """Apply a function of two arguments, expanding rows and columns of length one."""
    try:
        check_entries(math.prod(np.broadcast_shapes(a.shape, b.shape)))
    except ValueError:
        raise ScriptError(f"The sizes {size(a)} and {size(b)} do not agree.") from None
    return function(a, b)


def span(start: float, step: float, stop: float) -> Array:
    """Return ``start:step:stop``."""
    steps = (stop - start) / step if step else -1.0
    check_entries(steps)
    count = math.floor(max(steps * (1 + 1e-15), -1)) + 1
    return start + step * np.arange(count, dtype=float)[None]


def join(parts: list[Value], axis: int) -> Value:
    """Concatenate values side by side (axis 1) or one below the other (axis 0)."""
    if len(parts) == 1:
        return parts[0]
    if parts and all(isinstance(part, str) for part in parts):
        check_entries(sum(map(len, parts)))
        return "".join(parts) if axis else Cells(np.zeros((len(parts), 1)))
    if any(isinstance(part, Cells) for part in parts):
        filled = [part for part in parts if not isinstance(part, np.ndarray) or part.size]
        return Cells(join([getattr(part, "codes", scalar(0)) for part in filled], axis))
    filled = [part for part in parts if matrix(part).size]
    if len({part.shape[1 - axis] for part in filled}) > 1:
        raise ScriptError("The parts of this matrix do not fit together.")
    check_entries(sum(part.size for part in filled))
    return np.concatenate(filled, axis) if filled else np.zeros((0, 0))


def extent(value: Value, position: int, subscripts: int) -> int:
    """Return what ``end`` means at a position among the subscripts."""
    return matrix(value).size if subscripts == 1 else (*value.shape, 1)[min(position, 2)]


def select(value: Value, subscripts: list[Value]) -> Array:
    """Return ``value(subscripts)``."""
    source = matrix(value)
    places = _places(source, subscripts, grow=False)
    check_entries(math.prod(map(len, places)))
    if len(places) == 2:
        return source[np.ix_(*places)]
    picked, index = source.T.flat[places[0]], subscripts[0]
    if index is COLON:
        return picked[:, None]
    if source.size != 1 and 1 in source.shape and 1 in index.shape:
        return picked[None] if len(source) == 1 else picked[:, None]
    if index.dtype == bool:
        return picked[None] if len(index) == 1 else picked[:, None]
    return picked.reshape(index.shape, order="F")


def store(target: Value, subscripts: list[Value], value: Value) -> Array:
    """Carry out ``target(subscripts) = value``, in place unless the matrix has to grow."""
    new = matrix(value)
    target = target if matrix(target).dtype == new.dtype == bool else numbers(target)
    if target.shape == (0, 0) and len(subscripts) == 2 and new.size:
        # A colon takes its length from the value that first fills a matrix.
        colons = [index is COLON for index in subscripts]
        lengths = new.shape if all(colons) else [new.size * colon for colon in colons]
        target = np.zeros(lengths)
    places = _places(target, subscripts, grow=True)
    shape = tuple(map(len, places))
    check_entries(math.prod(shape))
    fits = [n for n in shape if n != 1] == [n for n in new.shape if n != 1]
    if new.size != 1 and not (fits or shape == (new.size,)):
        wanted = "-by-".join(map(str, shape))
        raise ScriptError(f"A {size(new)} matrix cannot be assigned to {wanted} entries.")
    target = _grown(target, [int(place.max(initial=-1)) + 1 for place in places])
    where = np.ix_(*places) if len(places) == 2 else np.divmod(places[0], len(target) or 1)[::-1]
    target[where] = new.item() if new.size == 1 else new.reshape(shape, order="F")
    return target


def remove(target: Value, subscripts: list[Value]) -> Array:
    """Return the matrix after ``target(subscripts) = []``."""
    places = _places(matrix(target), subscripts, grow=False)
    if len(places) == 1 and 1 in target.shape:
        return np.delete(target, places[0], axis=int(len(target) == 1))
    for axis in (0, 1):
        if len(places) == 2 and subscripts[1 - axis] is COLON:
            return np.delete(target, places[axis], axis)
    raise ScriptError("Only whole rows or whole columns can be deleted.")


def _places(source: Array, subscripts: list[Value], grow: bool) -> list[Array]:
    """Return each subscript as positions counted from 0."""
    if len(subscripts) not in (1, 2):
        raise ScriptError("A matrix takes one subscript or two.")
    places = []
    for position, index in enumerate(subscripts):
        length = extent(source, position, len(subscripts))
        if index is COLON:
            places.append(np.arange(length))
            continue
        flat = matrix(index).ravel("F")
        counted = np.flatnonzero(flat) + 1 if flat.dtype == bool else flat
        if not ((counted >= 1) & (counted == np.floor(counted))).all():
            raise ScriptError("A subscript must be a whole number from 1 up.")
        if (largest := counted.max(initial=0)) > length and not grow:
            raise ScriptError(f"Subscript {largest:g} is outside this {size(source)} matrix.")
        check_entries(largest)
        places.append(counted.astype(np.intp) - 1)
    return places


def _grown(target: Array, needed: list[int]) -> Array:
    if len(needed) == 1:
        if needed[0] <= target.size:
            return target
        if min(target.shape) > 1:
            raise ScriptError(f"Subscript {needed[0]} is outside this {size(target)} matrix.")
        needed = [needed[0], 1] if len(target) > 1 else [1, needed[0]]
    rows, columns = map(max, target.shape, needed, strict=True)
    if (rows, columns) == target.shape:
        return target
    check_entries(rows * columns)
    grown = np.zeros((rows, columns), target.dtype)
    grown[: len(target), : target.shape[1]] = target
    return grown
