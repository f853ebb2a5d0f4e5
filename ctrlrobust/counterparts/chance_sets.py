"""The sets behind the entropy, Lagrangian and CVaR approximations of a chance constraint.

References
----------
Nemirovski and Shapiro, *Convex approximations of chance constrained programs*.
"""

import math

import numpy as np

from ctrlrobust.conic.model import ConeModel
from ctrlrobust.conic.sparse_affine import SparseAffine, concatenate, stack
from ctrlrobust.conic.to_picos import require_qics
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.counterparts.shapes import Box
from ctrlrobust.linalg.types import Matrix, Vector


class EntropySet(UncertaintySet):
    """The means of coins on ±1 within ``ln(1 / risk)``, in relative entropy, of the true means.

    Its support function is Bernstein's bound ``min α (Σ ln E exp(ζ_i w_i / α) + ln(1 / risk))``
    over α > 0, in which a coin is the worst distribution on [-1, 1] of a given mean.
    """

    def __init__(self, means: Box, risk: float) -> None:
        require_qics()
        self.dimension, self.center = means.dimension, means.center
        self._means = means
        self._budget = -math.log(risk)

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        means = self._means._points(program, count)
        points = program.variables(count, self.dimension)
        entropy = program.variables(count, self.dimension, 2)
        tilted, true = (0.5 * stack([1 + mean, 1 - mean]) for mean in (points, means))
        program.require("exponential", stack([true, tilted, -entropy]))
        program.at_most(entropy.sum().sum(), self._budget)
        return points

    def _bounds(self, program: ConeModel, directions: SparseAffine) -> SparseAffine:
        alpha = program.variables(len(directions), 1)
        cumulants = program.variables(*directions.shape)
        up = program.variables(*directions.shape)
        # QICS's time grows with the square of the variables, and zero means fix a third of them.
        fair = not (self._means.low.any() or self._means.high.any())
        down = 2 * alpha - up if fair else program.variables(*directions.shape)
        program.require("exponential", stack([up, alpha, directions - cumulants]))
        program.require("exponential", stack([down, alpha, -directions - cumulants]))
        for mean in np.unique([self._means.low, self._means.high], axis=0):
            program.at_most(up * (1 + mean) + down * (1 - mean), 2 * alpha)
        return cumulants.sum() + self._budget * alpha[:, 0]


class MomentSet(UncertaintySet):
    """The means that ζ in [-1, 1] can have on an event of probability ``risk``, given moments.

    The moment matrix of (ζ, 1) splits into its parts on and off the event. Each part must be
    positive semidefinite with ``E ζ_i² <= 1``; the dual of that is the Lagrangian relaxation.
    If ``lifted``, a point also holds the mean of ``ζ ζ'`` on the event.
    """

    def __init__(
        self, means: Box, covariance: Matrix | None, uncorrelated: bool, risk: float, lifted: bool
    ) -> None:
        self.dimension = means.dimension + lifted * means.dimension**2
        self._means, self._covariance, self._uncorrelated = means, covariance, uncorrelated
        self._risk = risk

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        n = self._means.dimension
        corner = np.diag(np.arange(n + 1) == n).astype(float)
        moments = self._moments(program, count)
        event = program.symmetric(count, n + 1, n + 1) * (1 - corner) + corner
        for part in (event, (moments - self._risk * event) * (1 / (1 - self._risk))):
            program.require("semidefinite", part)
            program.at_most(part[:, range(n), range(n)], 1)
        points = concatenate([event[:, n, :n], event[:, :n, :n].reshape(count, -1)], axis=1)
        return points[:, : self.dimension]

    def _moments(self, program: ConeModel, count: int) -> SparseAffine:
        """Return the moment matrices of (ζ, 1), with variables for what is not known."""
        n, mean = self._means.dimension, np.append(self._means.center, 1)
        known = SparseAffine(np.outer(mean, mean))
        if self._covariance is not None:
            return known + np.pad(self._covariance, (0, 1))
        if self._uncorrelated:
            variances = np.broadcast_to(np.diag(np.arange(n + 1) < n), (count, n + 1, n + 1))
            return known + program.variables(*variances.shape, where=variances)
        means = self._means._points(program, count).reshape(count, 1, n)
        top = concatenate([program.symmetric(count, n, n), means.T], axis=2)
        return concatenate([top, concatenate([means, np.ones((count, 1, 1))], axis=2)], axis=1)


class TailMeans(UncertaintySet):
    """The averages of points with capped weights. Its support function is the CVaR."""

    def __init__(self, points: Matrix, caps: Vector) -> None:
        self.dimension, self._samples, self._caps = points.shape[1], points, caps

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        weights = program.variables(count, len(self._samples))
        program.at_most(0, weights)
        program.at_most(weights, self._caps)
        program.require("zero", weights.sum() - 1)
        return weights @ self._samples

    def _bounds(self, program: ConeModel, directions: SparseAffine) -> SparseAffine:
        threshold = program.variables(len(directions), 1)
        excess = program.variables(len(directions), len(self._samples))
        program.at_most(0, excess)
        program.at_most(directions @ self._samples.T - threshold, excess)
        return threshold[:, 0] + excess @ self._caps
