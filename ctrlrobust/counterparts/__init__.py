"""Robust and chance constraints for PICOS models, and purified-output control."""

from ctrlrobust.counterparts.algebra import Intersection
from ctrlrobust.counterparts.chance import chance_constraint
from ctrlrobust.counterparts.conic_set import ConicSet
from ctrlrobust.counterparts.estimator import LinearEstimator, robust_estimator
from ctrlrobust.counterparts.least_squares import (
    globalized_least_squares,
    norm_bounded_least_squares,
    robust_least_squares,
)
from ctrlrobust.counterparts.linear import for_all, globalized_constraint, robust_constraint
from ctrlrobust.counterparts.picos_model import Counterpart
from ctrlrobust.counterparts.purified.controller import (
    Controller,
    OutputFeedback,
    PurifiedControl,
    Trajectory,
)
from ctrlrobust.counterparts.purified.disturbances import Gaussian
from ctrlrobust.counterparts.purified.finite import purified_control
from ctrlrobust.counterparts.purified.gains import PeakGain
from ctrlrobust.counterparts.purified.infeasible import SpecificationError
from ctrlrobust.counterparts.purified.infinite import PurifiedHinf, purified_hinf
from ctrlrobust.counterparts.purified.specification import (
    Limit,
    LinearCost,
    PeakCost,
    QuadraticCost,
)
from ctrlrobust.counterparts.rules import DecisionRule
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.counterparts.shapes import (
    Box,
    Budget,
    Ellipsoid,
    EllipsoidIntersection,
    NormBall,
    Polytope,
    ScenarioSet,
)

__all__ = [
    "Box",
    "Budget",
    "ConicSet",
    "Controller",
    "Counterpart",
    "DecisionRule",
    "Ellipsoid",
    "EllipsoidIntersection",
    "Gaussian",
    "Intersection",
    "Limit",
    "LinearCost",
    "LinearEstimator",
    "NormBall",
    "OutputFeedback",
    "PeakCost",
    "PeakGain",
    "Polytope",
    "PurifiedControl",
    "PurifiedHinf",
    "QuadraticCost",
    "ScenarioSet",
    "SpecificationError",
    "Trajectory",
    "UncertaintySet",
    "chance_constraint",
    "for_all",
    "globalized_constraint",
    "globalized_least_squares",
    "norm_bounded_least_squares",
    "purified_control",
    "purified_hinf",
    "robust_constraint",
    "robust_estimator",
    "robust_least_squares",
]
