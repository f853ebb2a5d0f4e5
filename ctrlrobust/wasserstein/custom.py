"""The user's own convex-concave cost."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ctrlrobust.checks import as_count, as_reals
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector, symmetric
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.wasserstein.costs import Cost
from ctrlrobust.wasserstein.distribution import WassersteinBall, WorstCase
from ctrlrobust.wasserstein.frank_wolfe import Concave, maximise

type Batched = Callable[[Vector, Matrix], Any]


class ConvexConcaveCost(Cost):
    """Any cost that is convex in the decision and concave in the sample, given with its gradients.

    Each function takes a decision and a matrix with a sample in each row. The certificate is true
    only if the cost is concave in the sample everywhere. That cannot be proved from evaluations,
    but each certificate checks it, and the gradient, at the samples and at points near them.

    Parameters
    ----------
    value : callable
        ``value(x, samples)`` has shape (count,). It may be infinite or NaN for decisions outside
        its domain.
    decision_gradient : callable
        Gradients or subgradients in x, of shape (count, decisions).
    sample_gradient : callable
        Gradients in the sample, of shape (count, dimension). Where the cost has a kink in the
        sample, the certificate stays true but may be loose.
    decisions, dimension : int
        The lengths of a decision and of a sample.

    Examples
    --------
    >>> cost = ConvexConcaveCost(
    ...     lambda x, xi: (x * xi - np.cosh(xi)).sum(axis=1) + x @ x,
    ...     lambda x, xi: xi + 2 * x,
    ...     lambda x, xi: x - np.sinh(xi),
    ...     decisions=2,
    ...     dimension=2,
    ... )
    >>> cost([1, 2], [0, 0])
    array([3.])
    """

    def __init__(
        self,
        value: Batched,
        decision_gradient: Batched,
        sample_gradient: Batched,
        *,
        decisions: int,
        dimension: int,
    ) -> None:
        self.decisions = as_count(decisions, "decisions", 1)
        self.dimension = as_count(dimension, "dimension", 1)
        self._value = _checked(value, "value")
        self._in_decision = _checked(decision_gradient, "decision_gradient", self.decisions)
        self._in_sample = _checked(sample_gradient, "sample_gradient", self.dimension)

    def _values(self, x: Vector, points: Matrix) -> Vector:
        return self._value(x, points)

    def _subgradients(self, x: Vector, points: Matrix) -> Matrix:
        return self._in_decision(x, points)

    def _worst_case(
        self, x: Vector, ball: WassersteinBall, shift: Matrix, tolerance: float, deadline: Deadline
    ) -> WorstCase:
        gradients = partial(self._in_sample, x)
        typical = abs(ball.center.points).mean(axis=0)
        spacing = 1e-6 * np.where(typical > 0, typical, ball.radius)
        f = Concave(partial(self._value, x), gradients, partial(_curvature, gradients, spacing))
        worst = maximise(f, ball, shift, tolerance, deadline)
        points, moved = ball.center.points, worst.distribution.points
        # At a stationary point of a convex cost nothing moves, so look along each axis as well.
        probes = points[-1] + ball.radius * np.kron(np.eye(self.dimension), [[1], [-1]])
        starts = np.vstack([points, moved, np.broadcast_to(points[-1], probes.shape)])
        _require_concave(f, starts, np.vstack([moved, np.roll(points, 1, 0), probes]))
        return worst


def _checked(function: Batched, name: str, *width: int) -> Callable[[Vector, Matrix], Matrix]:
    if not callable(function):
        raise ModelError(f"{name} must be a function of (x, samples), not {function!r}.")

    def checked(x: Vector, points: Matrix) -> Matrix:
        answer = as_reals(function(x.copy(), points.copy()), f"The answer of {name}")
        shape = (len(points), *width)
        if answer.shape != shape:
            raise ModelError(
                f"{name} must return shape {shape}, an entry for each sample, but it returned "
                f"shape {answer.shape}."
            )
        return answer

    return checked


def _curvature(gradients: Callable[[Matrix], Matrix], spacing: Vector, points: Matrix) -> Matrix:
    """Estimate minus the Hessian at each point. It only steers the search, so may be rough."""
    g = gradients(points)
    columns = [(g - gradients(points + step)) / step.sum() for step in np.diag(spacing)]
    estimate = np.nan_to_num(np.stack(columns, axis=-1), posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(symmetric(estimate))
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT


def _require_concave(f: Concave, first: Matrix, second: Matrix) -> None:
    """Check that the tangent at each point lies above the cost at its partner, both ways."""
    here, there = np.vstack([first, second]), np.vstack([second, first])
    values = f.values(here)
    rise = f.gradients(here) * (there - here)
    excess = np.roll(values, len(first)) - values - rise.sum(axis=1)
    inside = np.isfinite(excess)  # of the cost's domain
    worst = np.argmax(np.where(inside, excess, -np.inf))
    size = abs(values[inside]).max(initial=0) + abs(rise[inside]).max(initial=0)
    if inside[worst] and excess[worst] > 1e-8 * size:
        raise ModelError(
            "The cost is not concave in the sample, or sample_gradient is not its gradient: at "
            f"{there[worst]} it is {excess[worst]:.3g} above its tangent from {here[worst]}."
        )
