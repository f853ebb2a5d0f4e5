"""Uncertain inequalities written with the expressions of `picos.uncertain`.

PICOS supplies the algebra, and this package the counterpart. That of PICOS 2.6 takes one row at a
time, and mixes up the coefficients of a matrix of variables times a perturbation.

PICOS knows only expressions that are affine in ζ. So a lifting of ζ, such as its products, is a
further perturbation of the same set, in which a quadratic expression is affine.
"""

import operator
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse as sp
from picos import Constant
from picos.constraints import Constraint
from picos.constraints.uncertain import ConicallyUncertainAffineConstraint
from picos.expressions import AffineExpression
from picos.expressions.uncertain import Perturbation, UncertainAffineExpression
from picos.uncertain import ConicPerturbationSet

from ctrlrobust.conic.backends.cvxopt_sparse import to_cvxopt
from ctrlrobust.counterparts.lifting import Lifting, Products
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.errors import ModelError


class LiftedExpression(UncertainAffineExpression):
    """An expression that is affine in the variables, and in the ζ of one set and its liftings."""

    @classmethod
    def _get_basetype(cls) -> type:
        return LiftedExpression

    @classmethod
    def _common_basetype(cls, other: Any, reverse: bool = False) -> type:
        if issubclass(other._get_basetype(), AffineExpression):
            return LiftedExpression
        return super()._common_basetype(other, reverse)

    @cached_property
    def perturbation(self) -> Any:
        """The set's parameter, or None for a certain expression."""
        universes = {each.universe for each in self.parameters}
        if len(universes) > 1:
            raise ModelError(
                "An expression may hold the parameter of one set only. Describe all its uncertain "
                "data by one set, and take slices of that set's parameter."
            )
        return universes.pop().parameter if universes else None

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, LiftedExpression) and self.uncertain and other.uncertain:
            return _product(self, other)
        if self.variables and getattr(other, "variables", None):
            _refuse_product(self, other, "is not linear in the variables")
        return super().__mul__(other)

    @classmethod
    def _predict(cls, subtype: Any, relation: Any, other: Any) -> Any:
        # PICOS asks this before it hands ``certain == uncertain`` over to `__eq__`.
        return super()._predict(
            subtype, operator.le if relation is operator.eq else relation, other
        )

    def __eq__(self, other: Any) -> Any:
        difference = (self - other).refined
        return UncertainEquation(difference) if difference.uncertain else difference == 0

    __hash__ = UncertainAffineExpression.__hash__

    def __pow__(self, exponent: Any) -> Any:
        if self.scalar and np.isscalar(exponent) and exponent == 2:
            return self * self
        return super().__pow__(exponent)


class UncertainEquation(ConicallyUncertainAffineConstraint):
    """An expression that must be zero for every ζ."""

    def _str(self) -> str:
        return f"{self.le0.string} = 0"


class LiftedPerturbation(Perturbation, LiftedExpression):
    """ζ itself, or the values of a lifting of it."""

    def __init__(self, universe: Any, name: str, size: int, lifting: Lifting | None = None) -> None:
        super().__init__(universe, name, size)
        self.lifting = lifting


class Placeholder(ConicPerturbationSet):
    """Gives an `UncertaintySet` a PICOS perturbation, which PICOS itself refuses to optimise."""

    def __init__(self, uncertainty: UncertaintySet) -> None:
        super().__init__("ζ", uncertainty.dimension)
        self._parameter = LiftedPerturbation(self, "ζ", uncertainty.dimension)
        self._lifted: dict[Lifting, LiftedPerturbation] = {}
        self.bound(self.element >= 0)
        self.compile()
        self.uncertainty = uncertainty

    def lifted(self, lifting: Lifting) -> LiftedPerturbation:
        """Return the perturbation that stands for a lifting."""
        if lifting not in self._lifted:
            name, size = f"{type(lifting).__name__.lower()}(ζ)", lifting.arguments.shape[1]
            self._lifted[lifting] = LiftedPerturbation(self, name, size, lifting)
        return self._lifted[lifting]

    def _refuse(self, *_: Any) -> NoReturn:
        raise ModelError(
            "Pass an inequality in a set's parameter through for_all(...) before adding it to a "
            "problem. Write abs(e) <= t as e <= t and -e <= t, and a squared norm of data as "
            "e | e. For other norms use robust_least_squares, and bound a cost by a variable."
        )

    A = unit_ball_form = property(_refuse)
    worst_case = _refuse

    def __str__(self) -> str:
        return repr(self.uncertainty)


class Body(NamedTuple):
    """The vector ``offsets + slopes @ ζ + Σ weights @ lifting(ζ)``, at most zero, or zero."""

    offsets: Any
    slopes: Any
    lifted: dict[Lifting, Any]
    uncertainty: Any
    is_equation: bool


def uncertain_body(inequality: Any) -> Body | None:
    """Return the body of an uncertain inequality, or None if it is certain."""
    if isinstance(inequality, ConicallyUncertainAffineConstraint):
        body = inequality.le0.vec
        zeta = body.perturbation
        others = sorted(body.parameters - {zeta}, key=lambda each: each.id)
        lifted = {each.lifting: _slopes(body, each) for each in others}
        uncertainty = getattr(body.universe, "uncertainty", body.universe)
        is_equation = isinstance(inequality, UncertainEquation)
        return Body(_certain_part(body), _slopes(body, zeta), lifted, uncertainty, is_equation)
    if isinstance(inequality, Constraint) and not any(e.uncertain for e in inequality.expressions):
        return None
    raise ModelError(f"for_all takes linear PICOS inequalities, not {inequality!r}.")


def _product(left: LiftedExpression, right: LiftedExpression) -> Any:
    """Multiply two expressions that are affine in ζ, of which one holds no variables.

    About the set's center, ``(a + Σ ξ_i a_i)(b + Σ ξ_j b_j)`` has the terms ``ξ_i ξ_j a_i b_j``.
    """
    zeta = left.perturbation
    if left.variables and right.variables:
        _refuse_product(left, right, "is not linear in the variables")
    if right.perturbation is not zeta:
        _refuse_product(left, right, "holds the parameters of two sets")
    if left.parameters | right.parameters != {zeta}:
        _refuse_product(
            left, right, "has no counterpart: uncertain data may multiply only an affine rule"
        )
    uncertainty = zeta.universe.uncertainty
    products, radii = Products(uncertainty), uncertainty._units
    lifted = zeta.universe.lifted(products)
    data, rule = (right, left) if left.variables else (left, right)

    def multiply(of_data: Any, of_rule: Any) -> Any:
        return of_rule * of_data if data is right and rule is not data else of_data * of_rule

    data_slopes, rule_slopes = _slopes(data, zeta), _slopes(rule, zeta)
    center = Constant(uncertainty.center)
    central_data = _certain_part(data) + (data_slopes * center).reshaped(data.shape)
    central_rule = _certain_part(rule) + (rule_slopes * center).reshaped(rule.shape)
    total = multiply(central_data, rule) + multiply(data - central_data, central_rule)
    n = zeta.dim
    for i in np.flatnonzero(data_slopes.np2d.any(axis=0)).tolist():
        sizes = radii[i] * radii
        picked = sp.coo_array((sizes, (np.arange(n), products.positions[i])), (n, lifted.dim))
        term = times(rule_slopes * Constant(to_cvxopt(picked)), lifted).reshaped(rule.shape)
        total += multiply(data_slopes[:, i].reshaped(data.shape), term)
    return total.renamed(f"({left.string})·({right.string})")


def _refuse_product(left: Any, right: Any, reason: str) -> NoReturn:
    raise ModelError(f"The product of {left.string} and {right.string} {reason}.")


def times(matrix: Any, zeta: Any) -> Any:
    """Return ``matrix * zeta``. PICOS's own product needs memory for the square of the entries."""
    rows = matrix.shape[0]
    terms = {}
    for variables, coefficient in matrix._coefs.items():
        entries = _entries(coefficient)
        column, row = np.divmod(entries.row, rows)  # PICOS stacks columns
        width = entries.shape[1]
        places = row, column * width + entries.col
        term = sp.coo_array((entries.data, places), (rows, width * zeta.dim))
        terms[*variables, zeta] = to_cvxopt(term)
    return zeta._basetype(f"{matrix.string}·{zeta.string}", (rows, 1), terms)


def _slopes(expression: Any, zeta: Any) -> Any:
    """Return the matrix that multiplies ``zeta`` in the stacked columns of an expression."""
    rows = len(expression)
    terms = {}
    for factors, coefficient in expression._coefs.items():
        if not any(each is zeta for each in factors):
            continue
        entries = _entries(coefficient)
        width = entries.shape[1] // zeta.dim
        if factors[0] is zeta:  # a product of two factors runs over the first one fastest
            variable, column = np.divmod(entries.col, zeta.dim)
        else:
            column, variable = np.divmod(entries.col, width)
        places = column * rows + entries.row, variable
        term = sp.coo_array((entries.data, places), (rows * zeta.dim, width))
        terms[tuple(each for each in factors if each is not zeta)] = to_cvxopt(term)
    return AffineExpression("slopes", (rows, zeta.dim), terms)


def _certain_part(expression: Any) -> Any:
    terms = expression._coefs.items()
    certain = {
        factors: term for factors, term in terms if expression.parameters.isdisjoint(factors)
    }
    return AffineExpression("offsets", expression.shape, certain)


def _entries(coefficient: Any) -> sp.coo_array:
    from cvxopt import sparse

    entries = sparse(coefficient)
    places = np.array(entries.I, np.int64).ravel(), np.array(entries.J, np.int64).ravel()
    return sp.coo_array((np.ravel(entries.V), places), entries.size, float)
