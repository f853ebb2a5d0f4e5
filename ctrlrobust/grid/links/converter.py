"""A link as a block diagram, for nonlinear simulation."""

import math

import control
import numpy as np

from ctrlrobust.grid.detailed.diagram import BlockDiagram
from ctrlrobust.grid.detailed.signals import Signal, constant
from ctrlrobust.grid.detailed.unit import Buses
from ctrlrobust.grid.links.dynamics import LinkModel, pade_order
from ctrlrobust.linalg.pade import pade
from ctrlrobust.linalg.types import Vector
from ctrlrobust.models.systems import state_space

# The time constant, in seconds, of a PLL or a converter that has none: a simulator can neither
# differentiate an angle nor step a power. It turns the phase at 1 Hz by 0.04 degrees.
_SHORTEST_LAG = 1e-4


def link_diagram(
    buses: Buses,
    name: str,
    link: LinkModel,
    pair: tuple[int, int],
    controller: control.StateSpace,
    delay: float,
    rating: float,
) -> BlockDiagram:
    """Draw a link of a rating in MW. Its variables ``order`` and ``P`` are in per unit."""
    d, base = BlockDiagram(name, "Link"), buses.network.base_mva
    chain = _chain(link, controller, delay)
    ends = [buses[number].angle for number in pair]
    states = [d.state("x", 0.0) for _ in range(chain.nstates)]
    signals = [*states, *(angle.change for angle in ends)]

    def weighted(row: Vector) -> Signal:
        return sum((row[k] * signals[k] for k in np.flatnonzero(row)), constant(0.0))

    for x, row in zip(states, np.hstack([chain.A, chain.B]), strict=True):
        d.integrate(x, weighted(row))
    order = d.signal("order", weighted(np.r_[chain.C[0], chain.D[0]] / base))
    limited = d.clip("limited", order, (-rating / base, rating / base))
    power = d.lag("P", limited, link.converter_lag or _SHORTEST_LAG)
    d.inject(ends[0], -power)
    d.inject(ends[1], power)
    return d


def _chain(link: LinkModel, controller: control.StateSpace, delay: float) -> control.StateSpace:
    """Return the system from the two bus angles to the power order in MW."""
    rate = np.eye(2) / (link.pll or _SHORTEST_LAG)
    frequencies = state_space(-rate, rate, -rate / math.tau, rate / math.tau)
    A, B, C, D = pade(delay, pade_order(delay, link.pade_hz))
    difference = state_space(A, np.hstack([0 * B, B]), -C, np.hstack([[[1]], -D]))
    return control.series(frequencies, difference, controller)
