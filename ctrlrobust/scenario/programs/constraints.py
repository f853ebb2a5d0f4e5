"""The constraints of a scenario program as the user states them, and their checking."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_array
from ctrlrobust.conic.checked.cones import Cone, LinearCone, Lorentz, Matrices
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Indices, Matrix

_ASYMMETRY = 1e-8  # relative: more than products such as A' P + P A leave, so it is a mistake


@dataclass(frozen=True, eq=False)
class Linear:
    """The inequalities ``A x <= b``.

    In this and the other constraints, the first axis counts the ``N`` scenarios. Leave it out of
    an array that all scenarios share, and out of a fixed constraint.

    Parameters
    ----------
    A : array_like, shape (N, p, d)
        With one inequality a scenario, (N, d) will do if ``b`` is a number or has shape (N,).
    b : array_like, shape (N, p)
        A number stands for all entries.
    """

    A: ArrayLike
    b: ArrayLike


@dataclass(frozen=True, eq=False)
class SecondOrderCone:
    """The inequality ``‖A x + b‖ <= c @ x + d`` in the Euclidean norm.

    Parameters
    ----------
    A : array_like, shape (N, p, variables)
    b : array_like, shape (N, p)
    c : array_like, shape (N, variables)
    d : array_like, shape (N,)
        For ``b``, ``c`` and ``d``, a number stands for all entries.
    """

    A: ArrayLike
    b: ArrayLike
    c: ArrayLike
    d: ArrayLike


@dataclass(frozen=True, eq=False)
class Semidefinite:
    """The matrix inequality ``F0 + Σ x[j] F[j] ⪯ 0``, of symmetric matrices.

    Parameters
    ----------
    F0 : array_like, shape (N, k, k)
    F : array_like, shape (N, d, k, k)
    """

    F0: ArrayLike
    F: ArrayLike


@dataclass(frozen=True, eq=False)
class Equality:
    """The equations ``A x = b``, as a fixed constraint.

    Parameters
    ----------
    A : array_like, shape (p, d)
    b : array_like, shape (p,)
    """

    A: ArrayLike
    b: ArrayLike


type Constraint = Linear | SecondOrderCone | Semidefinite


def as_list(constraints: Any, name: str, kinds: tuple[type, ...]) -> list[Any]:
    """Return one constraint or a sequence of them as a list, if each is of an allowed kind."""
    listed = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for constraint in listed:
        if not isinstance(constraint, kinds):
            advice = " An Equality belongs in fixed=." if isinstance(constraint, Equality) else ""
            raise ModelError(
                f"{name} must be {', '.join(kind.__name__ for kind in kinds)} or a list of such, "
                f"not {type(constraint).__name__}.{advice}"
            )
    return listed


def scenario_cones(constraints: Any, scenarios: range | Indices, dimension: int) -> list[Cone]:
    """Check what the user's function returned for the numbered ``scenarios``."""
    kinds = (Linear, SecondOrderCone, Semidefinite)
    cones = []
    for constraint in as_list(constraints, "What constraints returns", kinds):
        if isinstance(constraint, Linear):
            constraint = _with_row_axis(constraint, len(scenarios))
        cones.append(_cone(constraint, len(scenarios), dimension))
        if fault := _fault(cones[-1]):
            raise ModelError(
                f"The {type(constraint).__name__} constraint of scenario {scenarios[fault[0]]} "
                f"{fault[1]}. Check that sample, and the constraints function."
            )
    if not any(cone.offset.size for cone in cones):
        raise ModelError("constraints returned no constraint. It must return at least one.")
    return cones


def fixed_cone(constraint: Constraint | Equality, dimension: int) -> Cone:
    """Check a fixed constraint, and return a copy of it as a single scenario."""
    stated: Constraint
    if isinstance(constraint, Linear | Equality):
        stated = Linear(np.atleast_2d(_numbers(constraint.A, "A")), constraint.b)
    else:
        stated = constraint
    cone = _cone(stated, 1, dimension)
    if fault := _fault(cone):
        raise ModelError(f"The fixed {type(constraint).__name__} constraint {fault[1]}.")
    return type(cone)(cone.offset.copy(), cone.slope.copy())


def _with_row_axis(linear: Linear, count: int) -> Linear:
    """Spell out the short forms for one inequality a scenario."""
    A, b = _numbers(linear.A, "A"), _numbers(linear.b, "b")
    if A.ndim == 2 and b.ndim < 2 and len(A) > 1:
        if len(A) != count:  # sharing these rows would be misread whenever N happened to equal p
            raise ModelError(
                f"Linear has A of shape {A.shape} and b of shape {b.shape}, which means one "
                f"inequality a scenario, but there are {count} scenarios. Take N from the argument "
                "of the constraints function, and put what does not depend on it in fixed=."
            )
        A = A[:, None]
    if A.ndim == 1:
        A = A[None]
    one_row = A.shape[-2:-1] == (1,) and b.shape == (count,)
    return Linear(A, b[:, None] if one_row else b)


def _cone(constraint: Constraint, count: int, dimension: int) -> Cone:
    def spread(field: str, *shape: int | str) -> Matrix:
        name = f"{field} of {type(constraint).__name__}"
        return _spread(_numbers(getattr(constraint, field), name), name, count, shape)

    if isinstance(constraint, Semidefinite):
        F = spread("F", dimension, "k", "k")
        k = F.shape[-1]
        F0 = spread("F0", k, k)
        return Matrices(-F0.reshape(count, k * k), F.reshape(count, dimension, k * k).mT)
    A = spread("A", "p", dimension)
    b = spread("b", A.shape[1])
    if isinstance(constraint, Linear):
        return LinearCone(b, A)
    c, d = spread("c", dimension), spread("d")
    return Lorentz(np.column_stack([d, b]), -np.concatenate([c[:, None], A], axis=1))


def _numbers(value: Any, name: str) -> Matrix:
    """Return real numbers without a copy. `_fault` finds NaN, as it can name the scenario."""
    if not scipy.sparse.issparse(value):
        try:
            if (array := np.asarray(value)).dtype.kind in "biuf":
                return array.astype(float, copy=False)
        except ValueError:
            pass
    return as_array(value, name, infinite=True)


def _spread(array: Matrix, name: str, count: int, shape: tuple[int | str, ...]) -> Matrix:
    """Give ``array`` the shape ``(count, *shape)``, in which a letter stands for any one length."""
    last = dict(zip(reversed(shape), reversed(array.shape), strict=False))
    wanted = tuple(last.get(length, -1) if isinstance(length, str) else length for length in shape)
    constant = array.ndim == 0 and -1 not in wanted and (len(shape) < 2 or array == 0)
    if not (constant or array.shape in (wanted, (count, *wanted))):
        lengths = ", ".join(map(str, shape))
        raise ModelError(
            f"{name} must have shape (N, {lengths}) for N = {count} scenarios, or ({lengths}) if "
            f"it is shared or fixed, but its shape is {array.shape}. The constraints function is "
            "given parts of the samples, so it must take N from its argument."
        )
    return np.broadcast_to(array, (count, *wanted))


def _fault(cone: Cone) -> tuple[int, str] | None:
    """Find the first scenario with bad data, which shows in the slack at a generic point."""
    with np.errstate(invalid="ignore", over="ignore"):
        slack = cone.slack(np.cos(np.arange(1.0, cone.slope.shape[-1] + 1)))
    if not np.isfinite(slack).all():
        return int(np.isfinite(slack).all(axis=1).argmin()), "holds NaN or an infinite value"
    if isinstance(cone, Matrices) and slack.size:
        square = cone.folded(slack)
        asymmetry = np.abs(square - square.mT).max(axis=(1, 2))
        suspects = np.flatnonzero(asymmetry > _ASYMMETRY * np.abs(slack).max(axis=1))
        for i in suspects:  # the slack may be small only by cancellation
            if asymmetry[i] > _ASYMMETRY * np.abs(cone.slope[i]).max():
                return int(i), "is not symmetric"
    return None
