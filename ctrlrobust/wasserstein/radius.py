"""How large the Wasserstein ball is, and what confidence that size justifies.

References
----------
Fournier and Guillin, *On the rate of convergence in Wasserstein distance of the empirical measure*.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ctrlrobust.checks import as_array, as_count, as_number, as_probability, as_vector
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Vector
from ctrlrobust.wasserstein.bundle import BundleResult
from ctrlrobust.wasserstein.costs import Cost, as_samples
from ctrlrobust.wasserstein.covering import Covering


class RadiusChoice(NamedTuple):
    """A radius around the samples, and what it justifies."""

    radius: float
    confidence: float | None
    basis: str


class RadiusRule(ABC):
    """A way to choose the radius anew at each update."""

    @abstractmethod
    def _choose(
        self, cost: Cost, data: Covering, solve: Callable[[float], BundleResult]
    ) -> RadiusChoice:
        """Choose a radius. ``solve`` gives the best decision for one, and remembers it."""


class FixedRadius(RadiusRule):
    """The same radius for any number of samples."""

    def __init__(self, radius: float) -> None:
        self._radius = as_number(radius, "radius", at_least=0)

    def _choose(
        self, cost: Cost, data: Covering, solve: Callable[[float], BundleResult]
    ) -> RadiusChoice:
        basis = "none: nothing says that the true distribution lies within a fixed radius"
        return RadiusChoice(self._radius, None, basis)


class ConcentrationRadius(RadiusRule):
    """The radius of Li and Martínez, which shrinks as samples arrive.

    For n samples of length m, with ``t = log(c1 / beta) / (c2 n)``, it is ``t ** (1 / max(2, m))``
    if ``t <= 1`` and ``t ** (1 / a)`` if not. The constants depend on the unknown distribution.
    Unless you supply all three, the rule uses ``c1=2, c2=1, a=2`` and claims no confidence.

    Parameters
    ----------
    beta : float or callable
        One minus the confidence of each update, or a function that gives it from n. The chance
        that any update fails is at most the sum over the updates.
    c1, c2 : float, optional
        The constants of the concentration inequality.
    a : float, optional
        An exponent above 1 for which ``exp(|ξ| ** a)`` has a finite mean.

    Examples
    --------
    >>> round(ConcentrationRadius(0.05).at(1000, dimension=3), 4)
    0.1545
    """

    def __init__(
        self,
        beta: float | Callable[[int], float] = 0.05,
        *,
        c1: float | None = None,
        c2: float | None = None,
        a: float | None = None,
    ) -> None:
        self._beta = beta if callable(beta) else as_probability(beta, "beta")
        self._supplied = None not in (c1, c2, a)
        self._c1 = as_number(2 if c1 is None else c1, "c1", at_least=1)
        self._c2 = as_number(1 if c2 is None else c2, "c2", above=0)
        self._a = as_number(2 if a is None else a, "a", above=1)

    def at(self, samples: int, *, dimension: int) -> float:
        """Return the radius for this many samples of this length.

        Parameters
        ----------
        samples : int
            The number of samples.
        dimension : int
            The length of each.

        Returns
        -------
        float
            A mean distance in the 1-norm, in the units of the samples.
        """
        count = as_count(samples, "samples", 1)
        t = (math.log(self._c1) - math.log(self._risk(count))) / (self._c2 * count)
        return t ** (1 / (max(2, as_count(dimension, "dimension", 1)) if t <= 1 else self._a))

    def _risk(self, count: int) -> float:
        beta = self._beta(count) if callable(self._beta) else self._beta
        return as_probability(beta, f"beta at {count} samples")

    def _choose(
        self, cost: Cost, data: Covering, solve: Callable[[float], BundleResult]
    ) -> RadiusChoice:
        radius = self.at(data.count, dimension=cost.dimension)
        if not self._supplied:
            return RadiusChoice(
                radius, None, "none: the constants c1, c2 and a were not all supplied"
            )
        if cost.dimension == 2:
            return RadiusChoice(
                radius, None, "none: the inequality is not stated for two dimensions"
            )
        basis = "holds for independent samples, if c1, c2 and a are right for their distribution"
        return RadiusChoice(radius, 1 - self._risk(data.count), basis)


class HeldOutRadius(RadiusRule):
    """A small radius whose certificate held-out samples confirm.

    Each update bisects on 32 radii, spaced by √2 around the spread of the streamed data, for one
    whose certificate is above a confidence limit on its decision's mean held-out cost. The radii
    share ``beta``. An update takes about five times as long as with any other rule.

    Parameters
    ----------
    samples : array_like
        Independent samples from the same source, which are never streamed.
    beta : float
        One minus the confidence of each update.
    cost_range : (float, float), optional
        Limits that the cost never leaves, for any allowed decision and possible sample. With them
        Hoeffding's inequality proves the confidence. Without them the limit comes from Student's
        t, which is only approximate, and no confidence is claimed.
    """

    _RADII = 2.0 ** (np.arange(-24, 8) / 2)

    def __init__(self, samples: Any, beta: float = 0.05, *, cost_range: Any = None) -> None:
        self._samples = as_array(samples, "samples")
        self._beta = as_probability(beta, "beta")
        self._range = None if cost_range is None else as_vector(cost_range, "cost_range", 2)
        if self._range is not None and not self._range[0] < self._range[1]:
            raise ModelError(f"cost_range must be (low, high) with low < high, not {cost_range}.")

    def _choose(
        self, cost: Cost, data: Covering, solve: Callable[[float], BundleResult]
    ) -> RadiusChoice:
        held_out = as_samples(self._samples, "The held-out data", cost.dimension)
        if len(held_out) < 2:
            raise ModelError("The held-out data must have at least two samples.")
        radii = self._RADII * _spread(data)

        def confirmed(radius: float) -> bool:
            trial = solve(radius).trial
            return self._limit(cost._values(trial.x, held_out)) <= trial.worst.upper

        first = bisect_left(radii, True, key=confirmed)
        if first == len(radii):
            return RadiusChoice(
                radii[-1], None, "none: the held-out samples confirm no certificate"
            )
        if not solve(radii[first]).converged:
            # It still depends on where it started, which earlier held-out tests have influenced.
            return RadiusChoice(radii[first], None, "none: the decision has not converged")
        if self._range is None:
            basis = f"about {1 - self._beta:g} by Student's t; a proof needs cost_range"
            return RadiusChoice(radii[first], None, basis)
        basis = f"Hoeffding's inequality on {len(held_out)} independent held-out samples"
        return RadiusChoice(radii[first], 1 - self._beta, basis)

    def _limit(self, costs: Vector) -> float:
        """Return an upper confidence limit on the expected cost."""
        count = len(costs)
        beta = self._beta / len(self._RADII)
        if self._range is None:
            return costs.mean() - stdtrit(count - 1, beta) * costs.std(ddof=1) / math.sqrt(count)
        low, high = self._range
        for value in costs[~((low <= costs) & (costs <= high))]:
            raise ModelError(f"A held-out sample costs {value:g}, which is outside cost_range.")
        return min(costs.mean() + (high - low) * math.sqrt(-math.log(beta) / (2 * count)), high)


def _spread(data: Covering) -> float:
    """Return the mean distance from the mean; if that is zero, any size that the data suggests."""
    weights = data.counts / data.count
    spread = weights @ abs(data.centers - weights @ data.centers).sum(axis=1)
    return float(spread + data.moved / data.count or abs(data.centers[0]).sum() or 1)
