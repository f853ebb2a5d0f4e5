"""Uncertain inequalities written with the expressions of `picos.uncertain`.

PICOS supplies the algebra, and this package the counterpart. That of PICOS 2.6 takes one row at a
time, and mixes up the coefficients of a matrix of variables times a perturbation.
"""

from typing import Any, NoReturn

from picos.constraints import Constraint
from picos.constraints.uncertain import ConicallyUncertainAffineConstraint
from picos.uncertain import ConicPerturbationSet

from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.errors import ModelError


class Placeholder(ConicPerturbationSet):
    """Gives an `UncertaintySet` a PICOS perturbation, which PICOS itself refuses to optimise."""

    def __init__(self, uncertainty: UncertaintySet) -> None:
        super().__init__("ζ", uncertainty.dimension)
        self.bound(self.element >= 0)
        self.compile()
        self.uncertainty = uncertainty

    def _refuse(self, *_: Any) -> NoReturn:
        raise ModelError(
            "Pass an inequality in a set's parameter through for_all(...) before adding it to a "
            "problem. For a norm use robust_least_squares, and for a cost bound it by a variable."
        )

    A = unit_ball_form = property(_refuse)
    worst_case = _refuse

    def __str__(self) -> str:
        return repr(self.uncertainty)


def uncertain_body(inequality: Any) -> tuple[Any, Any, Any] | None:
    """Return (w0, w, set) for the inequality ``w0 + ζ @ w <= 0``, or None if it is certain."""
    if isinstance(inequality, ConicallyUncertainAffineConstraint):
        body = inequality.le0
        slopes, offsets = body.vec.factor_out(body.perturbation)
        return offsets, slopes.T, getattr(body.universe, "uncertainty", body.universe)
    if isinstance(inequality, Constraint) and not any(e.uncertain for e in inequality.expressions):
        return None
    raise ModelError(f"for_all takes linear PICOS inequalities, not {inequality!r}.")
