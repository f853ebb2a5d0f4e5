"""Robust and globalised counterparts of linear inequalities.

References
----------
Ben-Tal, El Ghaoui and Nemirovski, *Robust Optimization*.
"""

from itertools import chain
from typing import Any

from ctrlrobust.checks import as_matrix
from ctrlrobust.conic.sparse_affine import SparseAffine
from ctrlrobust.counterparts.conic_set import as_set
from ctrlrobust.counterparts.lifting import require_orthogonal
from ctrlrobust.counterparts.picos_model import Counterpart, PicosModel
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.counterparts.shapes import NormBall, Polytope
from ctrlrobust.errors import ModelError


def robust_constraint(w0: Any, w: Any, uncertainty: Any) -> Counterpart:
    """Return PICOS constraints equivalent to ``w0 + ζ @ w <= 0`` for every ζ in a set.

    Parameters
    ----------
    w0 : PICOS expression or array_like
        A scalar, or a vector for several inequalities. Affine in the variables.
    w : PICOS expression, array_like or list of expressions
        One row for each entry of ζ, and one column for each inequality. Affine in the variables.
    uncertainty : UncertaintySet or picos.uncertain.ConicPerturbationSet

    Returns
    -------
    Counterpart
        A list of constraints, whose number does not grow with the inequalities if the set is
        polyhedral.

    Examples
    --------
    The largest x with ``(2 + ζ) x <= 6`` for every ζ in [-1, 1]:

    >>> import picos
    >>> from ctrlrobust.counterparts import Box
    >>> x, problem = picos.RealVariable("x"), picos.Problem()
    >>> problem.maximize = x
    >>> problem += robust_constraint(2 * x - 6, x, Box(-1, 1))
    >>> round(problem.solve(solver="cvxopt").value, 5)
    2.0
    """
    uncertainty = as_set(uncertainty, "uncertainty")
    model = PicosModel()
    require_robust(model, *model.take_body(w0, w, uncertainty.dimension), uncertainty)
    return model.constraints(1.0)


def for_all(*inequalities: Any) -> Counterpart:
    """Return the robust counterparts of inequalities that are written in a set's ``parameter``.

    Parameters
    ----------
    *inequalities : PICOS constraints, or lists of them
        Linear in the variables, and each in the parameter of one `UncertaintySet` or one
        ``ConicPerturbationSet``. A constraint with no uncertainty passes through. An inequality
        may hold any `DecisionRule`. Over ellipsoids and boxes it may be quadratic in the
        parameter, as when uncertain data multiplies an affine rule. An equation, such as a balance,
        is made to hold for every ζ too.

    Returns
    -------
    Counterpart
        A list of PICOS constraints, to add to the problem. Its ``tightness`` is that of the least
        tight inequality.

    Examples
    --------
    >>> import picos
    >>> from ctrlrobust.counterparts import Box
    >>> x, problem = picos.RealVariable("x"), picos.Problem()
    >>> problem.maximize = x
    >>> problem += for_all(Box(1, 3).parameter * x <= 6)
    >>> round(problem.solve(solver="cvxopt").value, 5)
    2.0
    """
    parts = [
        for_all(*each) if isinstance(each, list | tuple) else _counterpart(each)
        for each in inequalities
    ]
    tightness = max((part.tightness or 1.0 for part in parts), default=1.0)
    return Counterpart(chain(*parts), tightness)


def _counterpart(inequality: Any) -> Counterpart:
    from ctrlrobust.counterparts.perturbation import uncertain_body

    if (body := uncertain_body(inequality)) is None:
        return Counterpart([inequality], 1.0)
    uncertainty, model = as_set(body.uncertainty, "uncertainty"), PicosModel()
    offsets, slopes = model.take_vector(body.offsets, "w0"), model.take(body.slopes, "w")
    if len(body.lifted) > 1:
        raise ModelError(
            "A constraint cannot be both quadratic and piecewise linear in ζ. Give its separable "
            "rules degree=2, and do not mix them."
        )
    lifted = [(lifting, model.take(weights, "w")) for lifting, weights in body.lifted.items()]
    if body.is_equation:
        model.require("zero", offsets + slopes @ uncertainty.center)
        require_orthogonal(model, slopes, uncertainty._axes)
        for lifting, weights in lifted:
            lifting.require_zero(model, weights)
    elif lifted:
        [(lifting, weights)] = lifted
        return model.constraints(lifting.require_nonpositive(model, offsets, slopes, weights))
    else:
        require_robust(model, offsets, slopes, uncertainty)
    return model.constraints(1.0)


def globalized_constraint(
    w0: Any, w: Any, normal_range: Any, sensitivity: Any, *, norm: float = 2, cone: Any = None
) -> Counterpart:
    """Return constraints equivalent to ``w0 + ζ @ w <= sensitivity * distance(ζ, normal_range)``.

    The inequality holds exactly in the normal range, and fails at a bounded rate outside it.

    Parameters
    ----------
    w0, w, normal_range
        As in `robust_constraint`.
    sensitivity : float, array_like or PICOS expression
        The rate, for all inequalities or for each. It may be a variable.
    norm : float, optional
        The p of the norm that measures the distance.
    cone : array_like, optional
        A matrix: ζ can leave the normal range only by steps s with ``cone @ s >= 0``, and the
        distance is the shortest such step. By default in any direction.

    Returns
    -------
    Counterpart
        A list of PICOS constraints, to add to the problem.

    Examples
    --------
    Cover a demand of 90 to 110, and fall short by at most one unit for each unit beyond that:

    >>> import picos
    >>> from ctrlrobust.counterparts import Box
    >>> stock, problem = picos.RealVariable("stock"), picos.Problem()
    >>> problem.minimize = stock
    >>> problem += globalized_constraint(-stock, [1], Box(90, 110), 1)
    >>> round(problem.solve(solver="cvxopt").value, 3)
    110.0
    """
    normal_range = as_set(normal_range, "normal_range")
    model = PicosModel()
    offsets, slopes = model.take_body(w0, w, normal_range.dimension)
    steps: UncertaintySet = NormBall(normal_range.dimension, norm)
    if cone is not None:
        steps &= Polytope(-as_matrix(cone, "cone", columns=steps.dimension), 0)
    require_robust(model, offsets, slopes, normal_range)
    require_robust(
        model, -model.take_vector(sensitivity, "sensitivity", len(slopes)), slopes, steps
    )
    return model.constraints(1.0)


def require_robust(
    model: PicosModel, offsets: SparseAffine, slopes: SparseAffine, uncertainty: UncertaintySet
) -> None:
    model.at_most(offsets + uncertainty._bounds(model, slopes), 0)
