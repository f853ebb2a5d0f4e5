"""Decisions without a centre: agents that hold their own data and talk to their neighbours."""

from ctrlrobust.multiagent.averaging import Consensus, subgradient_averaging
from ctrlrobust.multiagent.coupled import CoupledProblem
from ctrlrobust.multiagent.history import History
from ctrlrobust.multiagent.network import Network
from ctrlrobust.multiagent.pricing import Allocation, dual_ascent, primal_dual
from ctrlrobust.multiagent.sets import Ball, Box

__all__ = [
    "Allocation",
    "Ball",
    "Box",
    "Consensus",
    "CoupledProblem",
    "History",
    "Network",
    "dual_ascent",
    "primal_dual",
    "subgradient_averaging",
]
