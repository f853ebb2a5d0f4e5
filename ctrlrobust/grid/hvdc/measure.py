"""What the tuning asks of each pole of a closed loop.

It raises the least damping in the band, while every other pole keeps a floor. Both are one
maximum over the poles: a pole in the band scores minus its damping ratio, and one with a floor
scores a large multiple of its shortfall.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measures.poles import PoleMeasure
from ctrlrobust.grid.hvdc.criterion import AMPLE, ENOUGH, NOTICEABLE, DampingCriterion, drifting
from ctrlrobust.grid.linear import NEGLIGIBLE, oscillating
from ctrlrobust.grid.links.plants import least_damping
from ctrlrobust.linalg.modes import Eigensystem
from ctrlrobust.linalg.spectrum import damping_ratios
from ctrlrobust.linalg.types import ComplexArray, Mask, Matrix, Vector

#: Modes up to this damping ratio are followed as they move. Reduced models keep them exactly.
FOLLOWED = 0.15
#: In a sampled grid, a pole that is 1% outside the band counts as if it had so many percentage
#: points more damping. It stands for the similar grids in which that pole is inside.
SAMPLE_EDGE = 1.0
#: Likewise in a listed condition, which stands only for itself: this merely avoids a jump.
CONDITION_EDGE = 5.0
_SCORE_UNIT = 0.05  # the damping ratio that changes a score by one
# With this weight, a mode that is `NOTICEABLE` above its floor counts as amply damped, so one
# that no link reaches does not hold up the rest.
_FLOOR_WEIGHT = AMPLE / NOTICEABLE
_SAMPLE_FLOOR = 0.5  # the guarantee needs only stability outside the band, but with room
_BEYOND_MODES = 1.2  # a pole this much faster than any weak mode of the grid is a link's own


@dataclass(frozen=True, eq=False)
class PoleGoal(ABC):
    """The goal for one plant, which has ``drifts`` real poles that do not decay without links."""

    criterion: DampingCriterion
    drifts: int

    @abstractmethod
    def terms(self, loop: Eigensystem) -> tuple[Vector, Vector, Vector]:
        """Return three things for each pole.

        They are what is added to its damping before that is raised, which is infinite if it is not
        raised; the derivative of that by its frequency in rad/s; and its floor.
        """

    def rate(self, loop: Eigensystem) -> tuple[Vector, ComplexArray]:
        """Return each pole's score, and the g for which a move changes it by ``Re(g move)``."""
        poles = loop.values
        ratios, size = damping_ratios(poles), np.maximum(abs(poles), NEGLIGIBLE)
        credit, by_frequency, floors = self.terms(loop)
        of_band, of_floor = -ratios - credit, _FLOOR_WEIGHT * (floors - ratios)
        scores = np.where(oscillating(poles), np.maximum(of_band, of_floor), -np.inf)
        slopes = (1 + ratios * poles.conj() / size) / size
        slopes = np.where(of_band >= of_floor, slopes + 1j * by_frequency, _FLOOR_WEIGHT * slopes)

        # A real pole counts only if it is newly unstable, by its rate in 1/s.
        real = np.flatnonzero(drifting(poles))
        new = real[np.argsort(-poles[real].real)][self.drifts :]
        scores[new], slopes[new] = _FLOOR_WEIGHT * (poles[new].real + NEGLIGIBLE), _FLOOR_WEIGHT
        # One pole that counts for nothing else holds the score at which the tuning may stop.
        spare = np.where(poles.imag >= 0, scores, np.inf).argmin()
        scores[spare], slopes[spare] = -self.criterion.least - ENOUGH, 0
        return scores / _SCORE_UNIT, slopes / _SCORE_UNIT

    def merit(self, loop: Eigensystem) -> float:
        """Return the figure that is raised: the least damping, or less where a floor binds."""
        return -_SCORE_UNIT * float(self.rate(loop)[0].max())


@dataclass(frozen=True, eq=False)
class NominalGoal(PoleGoal):
    """The whole criterion: each of the grid's weak ``modes`` is followed to the pole it becomes.

    Those of the band are raised if ``held`` is None, and otherwise keep that damping ratio.
    """

    modes: Eigensystem
    held: float | None = None

    @classmethod
    def of(cls, criterion: DampingCriterion, A: Matrix) -> "NominalGoal":
        """Return the goal for a grid with this state matrix."""
        modes = Eigensystem.of(A)
        weak = oscillating(modes.values) & (damping_ratios(modes.values) < FOLLOWED)
        return cls(criterion, int(drifting(modes.values).sum()), modes.only(weak))

    def terms(self, loop: Eigensystem) -> tuple[Vector, Vector, Vector]:
        counted, floors = self._origins(loop)
        if self.held is not None:
            floors[counted] = np.maximum(floors[counted], self.held)
        raised = counted & (self.held is None)
        return np.where(raised, 0, np.inf), np.zeros(len(floors)), floors

    def least(self, loop: Eigensystem) -> float:
        """Return the least damping ratio of the poles that are in the band or come from it."""
        return float(damping_ratios(loop.values)[self._origins(loop)[0]].min(initial=1))

    def _origins(self, loop: Eigensystem) -> tuple[Mask, Vector]:
        """Mark the poles that count as the band's, and give the others their floors.

        An unstable mode counts as the band's, wherever it is.
        """
        criterion, poles = self.criterion, loop.values
        rows, followed = self.modes.pair(loop, (poles.imag >= 0) & ~drifting(poles))
        before = damping_ratios(self.modes.values[rows])
        from_band = oscillating(self.modes.values[rows], criterion.band) | (before <= 0)

        counted = oscillating(poles, criterion.band)
        floors = np.where(counted, -np.inf, criterion.least)
        counted[followed[from_band]] = True
        own = np.minimum(criterion.least, before - NOTICEABLE)
        floors[followed] = np.where(from_band, -np.inf, own)
        return counted, floors


@dataclass(frozen=True, eq=False)
class SampleGoal(PoleGoal):
    """What the guarantee asks: damping in the band, and stability. It needs no eigenvectors.

    The band's edges are ramps of the slope ``edge``, so that the score has no jump. Poles up to
    ``fastest`` rad/s keep the damping ratio ``floor``, and faster ones a part of the criterion's.
    """

    edge: float
    floor: float
    fastest: float

    @classmethod
    def of(cls, criterion: DampingCriterion, unlinked: ComplexArray, edge: float) -> "SampleGoal":
        """Return the goal for a grid with these poles."""
        floor = _SAMPLE_FLOOR * min(criterion.least, max(least_damping(unlinked) - NOTICEABLE, 0))
        fastest = unlinked.imag[damping_ratios(unlinked) < FOLLOWED].max(initial=0)
        return cls(criterion, int(drifting(unlinked).sum()), edge, floor, _BEYOND_MODES * fastest)

    def terms(self, loop: Eigensystem) -> tuple[Vector, Vector, Vector]:
        speed = loop.values.imag
        low, high = (math.tau * end for end in self.criterion.band)
        above = np.maximum(speed / high - 1, 0)
        below = np.maximum(1 - speed / low, 0) if low else 0 * speed
        slopes = (above > 0) / high - (below > 0) / (low or 1)
        floors = np.where(speed > self.fastest, _SAMPLE_FLOOR * self.criterion.least, self.floor)
        return self.edge * (above + below), self.edge * slopes, floors


@dataclass(frozen=True, eq=False)
class StabilityGoal(PoleGoal):
    """Stability alone."""

    def terms(self, loop: Eigensystem) -> tuple[Vector, Vector, Vector]:
        zeros = np.zeros(len(loop.values))
        return zeros + np.inf, zeros, zeros


def poles_only(A: Matrix | ComplexArray) -> Eigensystem:
    """Return the poles of a loop in the form that a `SampleGoal` takes."""
    return Eigensystem(
        np.linalg.eigvals(A) + 0j, np.zeros((0, 0), complex), np.zeros((0, 0), complex)
    )


@dataclass(eq=False, kw_only=True)
class WeakestModes(PoleMeasure):
    """The worst score of any pole, under the goal of each numbered plant."""

    goals: Sequence[PoleGoal]
    name: str = "damping of the weakest mode"
    limit: float | None = None
    needs_stability: bool = False

    def rate(self, loops: Loops) -> tuple[Matrix, ComplexArray, bool]:
        labels = enumerate(loops.stack.labels.tolist())
        rated = (self.goals[label].rate(loops.eigensystem(i)) for i, label in labels)
        scores, slopes = zip(*rated, strict=True)
        return np.array(scores), np.array(slopes), True

    def value(self, scores: Vector) -> Vector:
        return scores
