"""Robust and chance constraints for PICOS models, and purified-output control."""

from ctrlrobust.counterparts.algebra import Intersection
from ctrlrobust.counterparts.chance import chance_constraint
from ctrlrobust.counterparts.conic_set import ConicSet
from ctrlrobust.counterparts.linear import globalised_constraint, robust_constraint
from ctrlrobust.counterparts.picos_model import Counterpart
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.counterparts.shapes import Box, Budget, Ellipsoid, NormBall, Polytope, ScenarioSet

__all__ = [
    "Box",
    "Budget",
    "ConicSet",
    "Counterpart",
    "Ellipsoid",
    "Intersection",
    "NormBall",
    "Polytope",
    "ScenarioSet",
    "UncertaintySet",
    "chance_constraint",
    "globalised_constraint",
    "robust_constraint",
]
