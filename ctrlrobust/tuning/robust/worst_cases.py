"""The plants of an uncertain system that a robust design is tuned on."""

import itertools

import control
import numpy as np

from ctrlrobust.design.measures.base import Perturbation
from ctrlrobust.design.plants import packed
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.models.uncertain import UncertainSystem

_MOST_CORNERS = 32  # all those of five parameters
_INNER_POINTS = 32  # random ones, for worst cases that lie inside the ranges
_SCREENING_WORK = 2e7  # in states cubed: large plants get fewer of either


class WorstCases:
    """The plants of one uncertain system that may be the worst.

    Attributes
    ----------
    dynamics
        The rows and the columns of each copy of a complex block.
    """

    def __init__(
        self, model: UncertainSystem, rng: np.random.Generator, is_scheduled: bool = False
    ) -> None:
        self._is_scheduled = is_scheduled
        self.model, structure = model, model._structure
        self._scalars = np.flatnonzero(structure.scalar)
        self._points = _spread(len(self._scalars), model.nstates, rng)
        self.zeros = structure.split(np.zeros(structure.shape))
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

    def has_dynamics(self, perturbation: Perturbation) -> bool:
        """Tell whether a plant has some unmodelled dynamics."""
        values = itertools.compress(perturbation, self.model._structure.is_complex)
        return any(not isinstance(value, np.ndarray) or value.any() for value in values)

    def plant(self, perturbation: Perturbation) -> control.StateSpace:
        """Return one of the plants. For a schedule, it knows its parameters."""
        try:
            if self._is_scheduled:
                return self.model.at(self.model.parameter_values(perturbation))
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
            for v, zero, c in zip(perturbation, self.zeros, is_complex, strict=True)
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

    def closed(self, perturbation: Perturbation) -> Matrix:
        """Return a plant with its dynamics in place, and idle ports where `opened` has theirs."""
        return np.pad(packed(self.plant(perturbation)), [(0, self._z.sum()), (0, self._w.sum())])

    def describe(self, perturbation: Perturbation) -> str:
        """Name a plant by its parameters."""
        model = self.model
        values = model.parameter_values(perturbation) if model.ranges else {}
        words = [f"{name} = {values[name]:.4g}" for name in model.ranges if name in values]
        if not words:
            return "one of the plants"
        dynamics = " and some unmodelled dynamics" * self.has_dynamics(perturbation)
        return f"the plant with {', '.join(words)}{dynamics}"

    def _at(self, point: Vector) -> Perturbation:
        """Give the real parameters these values, and leave the other blocks at zero."""
        perturbation = list(self.zeros)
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
