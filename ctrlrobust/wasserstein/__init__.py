"""Distributionally robust decisions from streaming data."""

from ctrlrobust.wasserstein.costs import PiecewiseAffineCost, QuadraticCost
from ctrlrobust.wasserstein.custom import ConvexConcaveCost
from ctrlrobust.wasserstein.decision import Decision
from ctrlrobust.wasserstein.distribution import Distribution
from ctrlrobust.wasserstein.onda import OnDA
from ctrlrobust.wasserstein.radius import ConcentrationRadius, HeldOutRadius

__all__ = [
    "ConcentrationRadius",
    "ConvexConcaveCost",
    "Decision",
    "Distribution",
    "HeldOutRadius",
    "OnDA",
    "PiecewiseAffineCost",
    "QuadraticCost",
]
