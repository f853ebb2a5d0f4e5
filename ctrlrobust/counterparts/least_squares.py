"""Robust least-squares inequalities, each with its tightness factor.

References
----------
Ben-Tal, El Ghaoui and Nemirovski, *Robust Optimization*.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ctrlrobust.conic.model import ConeModel
from ctrlrobust.conic.sparse_affine import SparseAffine, block, concatenate
from ctrlrobust.counterparts.conic_set import as_set
from ctrlrobust.counterparts.picos_model import Counterpart, PicosModel, as_column, as_expression
from ctrlrobust.counterparts.sets import Sections, UncertaintySet
from ctrlrobust.counterparts.shapes import NormBall
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.lmi.counterpart import robust_lmi


def robust_least_squares(w0: Any, w: Any, bound: Any, uncertainty: Any) -> Counterpart:
    """Return PICOS constraints that imply ``norm(w0 + ζ @ w) <= bound`` for every ζ in a set.

    Parameters
    ----------
    w0 : PICOS expression or array_like
        The nominal residual, a vector.
    w : PICOS expression, array_like or list of expressions
        The residual's change with each entry of ζ, in rows.
    bound : float or PICOS expression
    uncertainty : UncertaintySet
        An ellipsoid, a 1-norm ball or a `ScenarioSet`, which are exact; a box, tight within π/2;
        or J ellipsoids and boxes with one center intersected, tight within ``O(sqrt(ln J))``.

    Returns
    -------
    Counterpart
        A list of constraints, with the factor in ``.tightness``.

    Examples
    --------
    >>> import picos
    >>> from ctrlrobust.counterparts import NormBall
    >>> t, problem = picos.RealVariable("t"), picos.Problem()
    >>> problem.minimize = t
    >>> constraints = robust_least_squares([3, 4], [[1, 0], [0, 1]], t, NormBall(2))
    >>> problem += constraints
    >>> round(problem.solve(solver="cvxopt").value, 5), constraints.tightness
    (6.0, 1.0)
    """
    uncertainty = as_set(uncertainty, "uncertainty")
    model = PicosModel()
    offsets, slopes = model.take_body(w0, w, uncertainty.dimension)
    limit = model.take_vector(bound, "bound", 1)
    return model.constraints(_require_norm(model, offsets, slopes, limit, uncertainty))


def globalized_least_squares(
    w0: Any, w: Any, bound: Any, normal_range: Any, sensitivity: Any, *, norm: float = 2
) -> Counterpart:
    """Return constraints for ``norm(w0 + ζ @ w) <= bound + sensitivity * distance(ζ, range)``.

    Parameters
    ----------
    w0, w, bound
        As in `robust_least_squares`.
    normal_range, sensitivity
        As in `globalized_constraint`.
    norm : {1, 2, inf}
        The norm that measures the distance.

    Returns
    -------
    Counterpart
        A list of PICOS constraints, whose ``tightness`` covers the range and the sensitivity.
    """
    normal_range = as_set(normal_range, "normal_range")
    model = PicosModel()
    steps = NormBall(normal_range.dimension, norm)
    if norm not in (1, 2, math.inf):
        raise ModelError(f"norm must be 1, 2 or math.inf for least squares, not {norm!r}.")
    offsets, slopes = model.take_body(w0, w, normal_range.dimension)
    limit = model.take_vector(bound, "bound", 1)
    rate = model.take_vector(sensitivity, "sensitivity", 1)
    inside = _require_norm(model, offsets, slopes, limit, normal_range)
    outside = _require_norm(model, 0 * offsets, slopes, rate, steps)
    return model.constraints(max(inside, outside))


def norm_bounded_least_squares(
    residual: Any, blocks: Iterable[tuple[Any, Any]], bound: Any, *, level: float = 1.0
) -> Counterpart:
    """Return constraints that imply ``norm(residual + Σ left @ Δ @ right) <= bound``.

    It then holds for all real matrices Δ, one to a block, of spectral norm at most ``level``.

    Parameters
    ----------
    residual : PICOS expression or array_like
        A vector, such as ``A * x - b``.
    blocks : sequence of (left, right)
        A matrix and a vector. In each pair one may be affine in the variables, and the other is
        constant. An error Δ in A is the block ``(identity, x)``.
    bound : float or PICOS expression
    level : float, optional

    Returns
    -------
    Counterpart
        Exact for one block (unstructured), and tight within π/2 for several.
    """
    import picos

    nominal, limit = as_column(residual, "residual"), as_column(bound, "bound")
    if len(limit) != 1:
        raise ModelError(f"bound must be a scalar, but its shape is {limit.shape}.")
    if not isinstance(blocks, Iterable):
        raise ModelError(f"blocks must be a list of pairs (left, right), not {blocks!r}.")
    k = len(nominal)
    arrow = picos.block([[limit, nominal.T], [nominal, limit * picos.I(k)]])
    full = [_in_arrow(pair, k, f"blocks[{index}]") for index, pair in enumerate(blocks)]
    return Counterpart(robust_lmi(arrow, full=full, level=level), math.pi / 2 if full[1:] else 1.0)


def _in_arrow(pair: Any, k: int, name: str) -> tuple[Any, Any]:
    """Return a block's factors as they enter the first column of the arrow matrix."""
    import picos

    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ModelError(f"{name} must be a pair (left, right).")
    left = as_expression(pair[0], f"The left of {name}")
    right = as_column(pair[1], f"The right of {name}")
    if left.shape[0] != k:
        raise ModelError(f"The left of {name} must have {k} rows, but its shape is {left.shape}.")
    if not (left.constant or right.constant):
        raise ModelError(f"Both sides of {name} depend on variables. One must be constant.")
    return picos.O(1, left.shape[1]) // left, right & picos.O(len(right), k)


def _arrow(bound: SparseAffine, vector: SparseAffine) -> SparseAffine:
    """Return the matrix that is positive semidefinite just when ``norm(vector) <= bound``."""
    row = vector[None]
    return block([[bound[None], row], [row.T, bound * np.eye(len(vector))]])


def _require_norm(
    program: ConeModel,
    offsets: SparseAffine,
    slopes: SparseAffine,
    bound: SparseAffine,
    uncertainty: UncertaintySet,
) -> float:
    if (vertices := uncertainty._vertices()) is not None:
        program.at_most(program.norms(vertices @ slopes.T + offsets, 2), bound)
        return 1.0
    if (region := uncertainty._sections()) is None:
        raise ModelError(
            f"A least-squares inequality has no tight counterpart over {uncertainty!r}. Use a box, "
            "an ellipsoid, an intersection of those with one center, or a ScenarioSet."
        )
    require_norm_over(program, offsets, slopes, bound, region)
    return tightness(region)


def require_norm_over(
    program: ConeModel,
    offsets: SparseAffine,
    slopes: SparseAffine,
    bound: SparseAffine,
    region: Sections,
) -> SparseAffine:
    """Require ``norm(offsets + slopes @ ζ) <= bound`` by the S-procedure. Return multipliers."""
    multipliers = program.variables(len(region.sections))
    program.at_most(0, multipliers)
    k = len(offsets)
    q = region.shape.shape[1]
    forms = np.array([S.T @ S for S in region.sections]).reshape(len(multipliers), q * q)
    first = np.diag(np.arange(k + 1) == 0)
    core = _arrow(bound, offsets + slopes @ region.center) - multipliers.sum() * first
    border = concatenate([np.zeros((1, q)), slopes @ region.shape])
    corner = (multipliers @ forms).reshape(q, q)
    program.require("semidefinite", block([[core, border], [border.T, corner]]))
    return multipliers


def certified_norm(
    offsets: Vector, slopes: Matrix, bound: float, multipliers: Vector, region: Sections
) -> float:
    """Return the bound on the norm that these multipliers prove, whatever a solver claimed."""
    weights = np.maximum([bound - multipliers.sum(), *multipliers], 1e-9 * max(bound, 1e-9))
    form = np.zeros((region.shape.shape[1],) * 2)
    for weight, S in zip(weights[1:], region.sections, strict=True):
        form += weight * S.T @ S
    spread = np.linalg.solve(np.linalg.cholesky(form), (slopes @ region.shape).T)
    nominal = (offsets + slopes @ region.center) / math.sqrt(weights[0])
    return math.sqrt(weights.sum()) * float(np.linalg.norm(np.vstack([nominal, spread]), 2))


def tightness(region: Sections) -> float:
    """Return how far the set must grow, at most, for a norm to reach the S-procedure's bound.

    Independent sections are structured norm-bounded uncertainty, with the factor π/2.
    """
    is_independent = sum(len(S) for S in region.sections) == region.shape.shape[1]
    return min(math.pi / 2, region.rounding_factor) if is_independent else region.rounding_factor
