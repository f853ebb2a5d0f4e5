"""Distributions on finitely many points, and the worst one in a Wasserstein ball."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.runtime.results import Result


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Result):
    """A probability distribution on finitely many points. Its arrays are read-only.

    Attributes
    ----------
    points : ndarray, shape (k, dimension)
    weights : ndarray, shape (k,)
        The probability of each point.
    """

    points: Matrix
    weights: Vector

    def __post_init__(self) -> None:
        self.points.flags.writeable = self.weights.flags.writeable = False

    def __repr__(self) -> str:
        return "Distribution({} points in {} dimensions)".format(*self.points.shape)


class WassersteinBall(NamedTuple):
    """The distributions within ``radius`` of ``center``, with transport priced by the 1-norm."""

    center: Distribution
    radius: float

    def transport(self, shift: Matrix) -> float:
        """Return the price of moving each point of the centre by its row of ``shift``."""
        return float(self.center.weights @ abs(shift).sum(axis=1))

    def fit(self, shift: Matrix) -> Matrix:
        """Return ``shift`` with zero rows for any new points, shrunk until the ball allows it."""
        fitted = np.zeros_like(self.center.points)
        fitted[: len(shift)] = shift
        price = self.transport(fitted)
        return fitted * (self.radius / price) if price > self.radius else fitted


class WorstCase(NamedTuple):
    """The worst expected cost of one decision over a ball lies from ``lower`` to ``upper``."""

    lower: float  # the expected cost under `distribution`
    upper: float
    distribution: Distribution
    shift: Matrix  # of the centre's points: where the next search starts
    scale: float  # the size of the costs involved, to which tolerances are relative
    converged: bool
