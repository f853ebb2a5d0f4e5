"""Uncertain linear systems: norm-bounded blocks and polytopes of plants."""

from ctrlrobust.models.blocks import FullBlock, ScalarBlock
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.uncertain import UncertainSystem

__all__ = ["FullBlock", "PolytopicSystem", "ScalarBlock", "UncertainSystem"]
