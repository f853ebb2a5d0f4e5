"""Search an uncertain system for the plants on which a controller does worst.

This proves nothing: it only supplies the plants to tune on.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from ctrlrobust.design.assessment import Judge
from ctrlrobust.design.measures.peak import PeakGain
from ctrlrobust.design.measures.poles import ControllerDecay
from ctrlrobust.design.plants import Plants, packed
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.lmi.performance.worst_plant import find_worst_plant
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.tuning.robust.closed_loop import UncertainLoop

type Perturbation = list[Any]
"""A value for each block of a model, as its ``at`` takes them."""

_MOST_CORNERS = 32  # all those of five parameters
_INNER_POINTS = 32  # random ones, for worst cases that lie inside the ranges
_SCREENING_WORK = 2e7  # in states cubed: large plants get fewer of either
_STEPS = (0.5, 0.25, 0.25, 0.1, 0.1, 0.04, 0.015)  # of a compass search, in half ranges


class WorstCases:
    """The plants of one uncertain system that may be the worst.

    Attributes
    ----------
    dynamics
        The rows and the columns of each copy of a complex block.
    """

    def __init__(self, model: UncertainSystem, rng: np.random.Generator) -> None:
        self.model, structure = model, model._structure
        self._scalars = np.flatnonzero(structure.scalar)
        self._points = _spread(len(self._scalars), model.nstates, rng)
        self._zeros = structure.split(np.zeros(structure.shape))
        self.dynamics: list[tuple[int, int]] = []
        w, z = np.zeros(structure.shape[0], dtype=bool), np.zeros(structure.shape[1], dtype=bool)
        for k in np.flatnonzero(structure.is_complex):
            rows, columns = structure.places[k]
            w[rows] = z[columns] = True
            copies = structure.repeats[k]
            shape = (rows.stop - rows.start) // copies, (columns.stop - columns.start) // copies
            self.dynamics += [shape] * copies
        self._w, self._z = w, z

    def screened(self) -> list[Perturbation]:
        """Return the nominal plant, and others spread over the ranges of the real parameters."""
        return list(map(self._at, self._points))

    def against(self, judge: Judge, deadline: Deadline) -> list[Perturbation]:
        """Return a locally worst plant for each measure."""
        found = []
        loop = UncertainLoop(self.model, judge)
        for row, measure in enumerate(judge.measures):
            if deadline.expired or not self.model.blocks or isinstance(measure, ControllerDecay):
                continue
            if isinstance(measure, PeakGain) and measure.channel.is_whole_axis:
                channel, _ = loop.channel(measure.channel, judge.variables[row])
                worst = find_worst_plant(channel, deadline=deadline)
                found.append(self.completed(channel, worst.perturbation))
            elif len(self._scalars):
                found.append(self._climb(judge.only(row), deadline))
        return found

    def completed(self, part: UncertainSystem, perturbation: Sequence[Any]) -> Perturbation:
        """Extend a perturbation of a part of the loop, which may lack some of the blocks."""
        values = dict(zip(part._unknowns, perturbation, strict=True))
        return list(map(values.get, self.model._unknowns, self._zeros, strict=True))

    def plant(self, perturbation: Perturbation) -> control.StateSpace:
        """Return one of the plants."""
        try:
            return self.model.at(perturbation)
        except ModelError as error:
            raise ModelError(
                "The plant is ill posed for some values within its ranges, such as a mass of zero, "
                "so no controller serves them all. Narrow the ranges."
            ) from error

    def opened(self, perturbation: Perturbation) -> Matrix:
        """Return a plant's packed matrices, with ports in place of its complex blocks."""
        model, is_complex = self.model, self.model._structure.is_complex
        real = [
            zero if c else v
            for v, zero, c in zip(perturbation, self._zeros, is_complex, strict=True)
        ]
        plant = packed(self.plant(real))
        if not self.dynamics:
            return plant
        Delta, F = model._block_matrix(real), model.feedthrough
        after = np.linalg.inv(np.eye(len(F)) - F @ Delta)[self._z]
        before = np.linalg.inv(np.eye(len(Delta)) - Delta @ F)[:, self._w]
        left = np.vstack([model.left, model.left_output]) @ before
        right = after @ np.hstack([model.right, model.right_input])
        return np.block([[plant, left], [right, after @ F[:, self._w]]])

    def describe(self, perturbation: Perturbation) -> str:
        """Name a plant by its parameters."""
        model = self.model
        values = model.parameter_values(perturbation) if model.ranges else {}
        words = [f"{name} = {values[name]:.4g}" for name in model.ranges if name in values]
        if not words:
            return "one of the plants"
        is_bare = all(
            value is zero
            for value, zero, c in zip(
                perturbation, self._zeros, model._structure.is_complex, strict=True
            )
            if c
        )
        return f"the plant with {', '.join(words)}" + " and some unmodelled dynamics" * (
            not is_bare
        )

    def _climb(self, judge: Judge, deadline: Deadline) -> Perturbation:
        """Move the real parameters by a compass search, from the worst of the screened points."""

        def worst_of(points: Matrix) -> Vector:
            plants = Plants.of(map(self.plant, map(self._at, points)), judge.ports)
            scores = judge.assess(plants, None, exact=False)
            return np.asarray(points[np.lexsort((scores.growths, scores.table[0]))[-1]])

        point, axes = worst_of(self._points), np.eye(len(self._scalars))
        for step in _STEPS:
            if deadline.expired:
                break
            around = np.clip(np.vstack([point, point + step * axes, point - step * axes]), -1, 1)
            point = worst_of(np.unique(around, axis=0))
        return self._at(point)

    def _at(self, point: Vector) -> Perturbation:
        """Give the real parameters these values, and leave the other blocks at zero."""
        perturbation = list(self._zeros)
        for block, value in zip(self._scalars, point, strict=True):
            perturbation[block] = value * np.eye(len(perturbation[block]))
        return perturbation


def _spread(count: int, states: int, rng: np.random.Generator) -> Matrix:
    """Return the centre of a box in so many dimensions, its corners, and points inside."""
    if not count:
        return np.zeros((1, 0))
    affordable = max(int(_SCREENING_WORK / (states + 1) ** 3), 4)
    most = min(_MOST_CORNERS, affordable)
    if 2**count <= most:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
    else:
        corners = rng.choice((-1.0, 1.0), (most, count))
    inner = rng.uniform(-1, 1, (min(_INNER_POINTS, 8 * count, affordable), count))
    return np.vstack([np.zeros(count), corners, inner])
