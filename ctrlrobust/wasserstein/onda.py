"""Online data assimilation: a certified decision that follows a stream of samples.

References
----------
Li and Martínez, *Data assimilation and online optimization with performance guarantees*.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ctrlrobust.checks import as_count, as_number, as_vector
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.runtime.imports import axes
from ctrlrobust.runtime.limits import Deadline, as_time_limit, require_memory
from ctrlrobust.wasserstein.bundle import BundleResult, Memory, Space, Trial, descend
from ctrlrobust.wasserstein.costs import Cost, as_samples
from ctrlrobust.wasserstein.covering import Covering
from ctrlrobust.wasserstein.decision import Decision
from ctrlrobust.wasserstein.distribution import Distribution, WassersteinBall
from ctrlrobust.wasserstein.radius import FixedRadius, RadiusChoice, RadiusRule

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Solved(NamedTuple):
    """The outcome of the work on one ball."""

    ball: WassersteinBall
    descent: BundleResult
    in_time: bool  # whether the first certificate was finished before the deadline


class OnDA:
    """Minimise the worst expected cost over a Wasserstein ball around streaming samples.

    The object always holds a `Decision`. Each update starts from the last worst case and the last
    decision (Li and Martínez, *Data assimilation and online optimization with performance
    guarantees*). Transport is priced by the 1-norm, and samples may be moved anywhere.

    Parameters
    ----------
    cost : QuadraticCost, PiecewiseAffineCost or ConvexConcaveCost
    radius : float, ConcentrationRadius or HeldOutRadius
        In the units of the samples.
    bounds : (low, high), optional
        Limits on the decision: numbers or vectors, which may be infinite.
    x0 : array_like, optional
        The decision until the first sample, clipped to the bounds. By default the middle of the
        bounds where both are finite, and otherwise zero.
    cover : float, optional
        Merge each sample into a centre within this distance in the 1-norm. The certificate still
        bounds the one on all the samples. By default all are kept, and the work grows with them.
    max_centers : int
        With ``cover``, once there are this many centres every sample goes to the nearest.
    time_limit : float, optional
        Seconds for each update. It is checked between iterations, so may be overrun by one.
    tolerance : float
        Relative to the size of the costs.

    Examples
    --------
    >>> from ctrlrobust.wasserstein import QuadraticCost
    >>> stream = OnDA(QuadraticCost(1, [[-2]], 0), radius=0.5)  # x² - 2 x ξ
    >>> stream.update([2.0, 4.0])
    Decision(x=[2.5], certificate=-6.25, samples=2, confidence=None)
    >>> stream.update(6.0).x.round(3)
    array([3.5])
    """

    def __init__(
        self,
        cost: Cost,
        *,
        radius: float | RadiusRule,
        bounds: tuple[Any, Any] | None = None,
        x0: Any = None,
        cover: float | None = None,
        max_centers: int = 500,
        time_limit: float | None = None,
        tolerance: float = 1e-9,
    ) -> None:
        if not isinstance(cost, Cost):
            raise ModelError(
                "cost must be a QuadraticCost, a PiecewiseAffineCost or a ConvexConcaveCost, not "
                f"{type(cost).__name__}."
            )
        self._cost = cost
        self._rule = radius if isinstance(radius, RadiusRule) else FixedRadius(radius)
        self._space = Space(*_as_bounds(bounds, cost.decisions), cost._least_curvature())
        self._tolerance = as_number(tolerance, "tolerance", at_least=1e-13, below=1)
        self._time_limit = time_limit
        as_time_limit(time_limit)
        reach = None if cover is None else as_number(cover, "cover", at_least=0)
        self._shift: Matrix = np.zeros((0, cost.dimension))
        capacity = as_count(max_centers, "max_centers", 1)
        self._data = Covering(self._shift, np.zeros(0), self._shift, reach, capacity)
        self._memory = Memory(None, np.zeros(cost.decisions))
        self._history: list[tuple[int, float]] = []
        x = _as_start(x0, self._space)
        empty = Distribution(self._shift, np.zeros(0))
        self._decision = Decision(
            x, np.inf, np.inf, empty, empty, np.inf, 0, None, "none: there are no samples", False
        )

    @property
    def decision(self) -> Decision:
        """The current decision, with its certificate and worst-case distribution."""
        return self._decision

    @property
    def pending(self) -> int:
        """How many samples were accepted, but came too late for the current certificate."""
        return self._data.count - self._decision.samples

    def update(self, samples: Any) -> Decision:
        """Take in one sample, or a batch with a sample in each row, and return the new decision.

        If time runs out while the decision is improving, it is the best so far. If time runs out
        even before the new data is certified, it is the last one, and the samples stay `pending`.

        Parameters
        ----------
        samples : array_like

        Returns
        -------
        Decision
            With its certificate. It is also kept as `decision`.

        Raises
        ------
        ModelError
            If a sample is misshapen or not finite. After any error the state is as it was.
        """
        deadline = Deadline(self._time_limit)
        batch = as_samples(samples, "samples", self._cost.dimension)
        with np.errstate(all="ignore"):
            data = self._data.extended(batch)
        return self._assimilate(data, deadline)

    def refine(self, *, time_limit: float | None = None) -> Decision:
        """Go on with the work that an update's time limit cut short, by default to its end.

        Parameters
        ----------
        time_limit : float, optional
            In seconds.

        Returns
        -------
        Decision
            The best so far.
        """
        return self._assimilate(self._data, Deadline(time_limit))

    def certify(self, x: Any) -> Decision:
        """Return the certificate of a decision of your own over the current ball, changing nothing.

        It claims no confidence, and ``converged`` refers to the gap alone.

        Parameters
        ----------
        x : array_like
            The decision.

        Returns
        -------
        Decision
            With the bound on its expected cost, and the worst distribution.
        """
        x = as_vector(x, "x", self._cost.decisions)
        now = self._decision
        if not now.samples:
            raise ModelError("There are no samples to certify against yet. Call update first.")
        shift = self._shift[: len(now.nominal.points)]
        with np.errstate(all="ignore"):
            worst = self._first_trial(
                WassersteinBall(now.nominal, now.radius), Deadline(), x, shift
            ).worst
        return replace(
            now,
            x=x,
            certificate=worst.upper,
            gap=worst.upper - worst.lower,
            worst_case=worst.distribution,
            confidence=None,
            basis="none: the decision was not chosen by the stream",
            converged=worst.converged,
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the certificate against the number of samples.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        latest = [(self._decision.samples, self._decision.certificate)] if self._history else []
        certificates = dict(self._history + latest)
        ax = axes(ax)
        ax.plot(list(certificates), list(certificates.values()), ".-", ms=3, label="certificate")
        ax.set(xscale="log", xlabel="samples", ylabel="expected cost")
        ax.grid(alpha=0.3)
        return ax

    def __repr__(self) -> str:
        return f"OnDA({self._cost!r}, {self._decision!r})"

    def _assimilate(self, data: Covering, deadline: Deadline) -> Decision:
        """Do all that can fail first, and only then change the state."""
        if not data.count:
            return self._decision
        count, dimension = data.centers.shape
        size = 8.0 * count * (2 * dimension**2 + 20 * dimension + 2 * self._cost.decisions)
        require_memory(size, f"An update on {count:,} samples", "Pass cover= to merge samples.")
        solve = cache(partial(self._solve, data, deadline))
        with np.errstate(all="ignore"):
            choice = self._rule._choose(self._cost, data, lambda radius: solve(radius).descent)
            solved = solve(choice.radius)
        self._data = data
        self._shift, self._memory = solved.descent.trial.worst.shift, solved.descent.memory
        if solved.in_time or not self._decision.samples:
            self._decision = _decision(solved, choice, data.count)
            if not self._history or data.count > 1.02 * self._history[-1][0]:
                self._history.append((data.count, self._decision.certificate))
        return self._decision

    def _solve(self, data: Covering, deadline: Deadline, radius: float) -> _Solved:
        ball = data.ball(radius, self._cost._concave)
        first = self._first_trial(ball, deadline, self._decision.x, self._shift)
        evaluate = partial(self._trial, ball, deadline)
        in_time = first.worst.converged or not deadline.expired
        descent = descend(evaluate, first, self._space, self._memory, self._tolerance, deadline)
        return _Solved(ball, descent, in_time)

    def _first_trial(
        self, ball: WassersteinBall, deadline: Deadline, x: Vector, shift: Matrix
    ) -> Trial:
        trial = self._trial(ball, deadline, x, shift)
        if not trial.finite:
            raise ModelError(
                f"The cost or its gradient is not finite at the decision {x}. Check the size of "
                "the samples, and that x0 lies in the domain of the cost."
            )
        return trial

    def _trial(self, ball: WassersteinBall, deadline: Deadline, x: Vector, shift: Matrix) -> Trial:
        worst = self._cost._worst_case(x, ball, shift, self._tolerance / 10, deadline)
        slopes = self._cost._subgradients(x, worst.distribution.points)
        weights = worst.distribution.weights
        return Trial(x, worst, weights @ slopes, weights @ abs(slopes))


def _decision(solved: _Solved, choice: RadiusChoice, samples: int) -> Decision:
    x, worst = solved.descent.trial.x, solved.descent.trial.worst
    return Decision(
        x=x,
        certificate=worst.upper,
        gap=worst.upper - worst.lower,
        worst_case=worst.distribution,
        nominal=solved.ball.center,
        radius=solved.ball.radius,
        samples=samples,
        confidence=choice.confidence,
        basis=choice.basis,
        converged=solved.descent.converged,
    )


def _as_bounds(bounds: Any, size: int) -> tuple[Vector, Vector]:
    try:
        low, high = (None, None) if bounds is None else bounds
    except TypeError, ValueError:
        raise ModelError(f"bounds must be a pair (low, high), not {bounds!r}.") from None
    low = as_vector(-np.inf if low is None else low, "The lower bound", size, infinite=True)
    high = as_vector(np.inf if high is None else high, "The upper bound", size, infinite=True)
    for j in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        raise ModelError(f"bounds allow no x[{j}]: they run from {low[j]:g} to {high[j]:g}.")
    return low, high


def _as_start(x0: Any, space: Space) -> Vector:
    if x0 is None:
        closed = np.isfinite(space.low) & np.isfinite(space.high)
        x0 = np.where(closed, space.low, 0) / 2 + np.where(closed, space.high, 0) / 2
    return np.clip(as_vector(x0, "x0", len(space.low)), space.low, space.high)
