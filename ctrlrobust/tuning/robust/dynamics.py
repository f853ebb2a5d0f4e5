"""Restate a tuning problem so that its peak gains allow for all unmodelled dynamics."""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.measures.channel import Channel, Realization
from ctrlrobust.design.measures.peak import DiskMargin, PeakGain
from ctrlrobust.design.measures.structured import StructuredPeak
from ctrlrobust.design.plants import Ports
from ctrlrobust.design.problem import Problem

# Where no peak gain keeps the loop from the brink of instability, μ of the dynamics is held to
# this. At 1 the worst H2 norm, say, would be unbounded.
_STABILITY_MU = 0.8


def with_dynamics(problem: Problem, shapes: list[tuple[int, int]]) -> Problem:
    """Return the problem for plants that have ports for complex blocks of these shapes.

    It has the same variables and the same rows of scores, and perhaps one more limit after them.
    """
    if not shapes:
        return problem
    inputs, outputs = np.array(shapes).T
    ports = replace(problem.ports, open_inputs=int(inputs.sum()), open_outputs=int(outputs.sum()))
    measures = [
        _structured(measure, ports, shapes) if isinstance(measure, PeakGain) else measure
        for measure in problem.measures
    ]
    if not any(isinstance(m, PeakGain) and m.channel.is_whole_axis for m in problem.measures):
        weight = Realization.static(np.eye(1) / _STABILITY_MU)
        stability = StructuredPeak(
            name="μ of the unmodelled dynamics",
            limit=1.0,
            channel=Channel(ports.to_dynamics, ports.from_dynamics, weight),
            dt=ports.wiring.dt,
            row_blocks=np.repeat(np.arange(len(shapes)), outputs),
            column_blocks=np.repeat(np.arange(len(shapes)), inputs),
            goal_shape=(0, 0),
        )
        measures.append(stability)
    return replace(problem, ports=ports, measures=measures)


def _structured(measure: PeakGain, ports: Ports, shapes: list[tuple[int, int]]) -> Measure:
    """Put the ports of the dynamics before the goal's own signals."""
    channel, weight = measure.channel, measure.channel.full_weight
    offset, nothing = channel.offset, np.zeros((ports.open_outputs, ports.open_inputs))
    goal_shape = len(weight.D), len(channel.columns)
    inputs, outputs = np.array([*shapes, goal_shape[::-1]]).T
    return StructuredPeak(
        name=measure.name,
        limit=measure.limit,
        variables=measure.variables,
        channel=Channel(
            np.concatenate([ports.to_dynamics, channel.rows]),
            np.concatenate([ports.from_dynamics, channel.columns]),
            _beside(Realization.static(np.eye(ports.open_outputs)), weight),
            None if offset is None else _beside(Realization.static(nothing), offset),
            channel.band,
        ),
        dt=measure.dt,
        row_blocks=np.repeat(np.arange(len(outputs)), outputs),
        column_blocks=np.repeat(np.arange(len(inputs)), inputs),
        goal_shape=goal_shape,
        scale=math.pow(measure.limit or 1, -1 if isinstance(measure, DiskMargin) else 1),
    )


def _beside(first: Realization, second: Realization) -> Realization:
    return Realization(*map(scipy.linalg.block_diag, first, second, strict=True))
