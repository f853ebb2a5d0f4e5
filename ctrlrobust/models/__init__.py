"""Uncertain linear systems: parameters, unmodelled dynamics, delays, blocks and polytopes."""

from ctrlrobust.models.algebra import simulation  # noqa: F401  (it serves a method)
from ctrlrobust.models.algebra.connections import append, feedback, interconnect
from ctrlrobust.models.algebra.constructors import Dynamics, ss, tf
from ctrlrobust.models.algebra.delays import delay
from ctrlrobust.models.algebra.nonlinear import Nonlinearity, deadzone, saturation
from ctrlrobust.models.blocks import ComplexBlock, FullBlock, ScalarBlock
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.rational.expressions import Parameter
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.models.weights.covering import fit_weight

__all__ = [
    "ComplexBlock",
    "Dynamics",
    "FullBlock",
    "Nonlinearity",
    "Parameter",
    "PolytopicSystem",
    "ScalarBlock",
    "UncertainSystem",
    "append",
    "deadzone",
    "delay",
    "feedback",
    "fit_weight",
    "interconnect",
    "saturation",
    "ss",
    "tf",
]
