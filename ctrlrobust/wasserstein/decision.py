"""A decision, with what is known about its cost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Vector
from ctrlrobust.runtime.imports import axes
from ctrlrobust.runtime.results import Result
from ctrlrobust.wasserstein.distribution import Distribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Decision(Result):
    """A decision and its certificate. Its arrays are read-only.

    Attributes
    ----------
    x : ndarray
        The decision, within its bounds.
    certificate : float
        No distribution within ``radius`` of ``nominal`` gives ``x`` a higher expected cost.
        Infinite before the first sample.
    gap : float
        The certificate less the expected cost under ``worst_case``: the most that it can be loose.
    worst_case : Distribution
        A distribution in that ball.
    nominal : Distribution
        The samples, or with covering a point for each group of them.
    radius : float
        The radius of the rule. With covering and a piecewise-affine cost, it includes the mean
        distance by which the samples were moved.
    samples : int
        How many samples the certificate rests on.
    confidence : float or None
        The probability, over the data, that the certificate also bounds the true expected cost.
        None if nothing justifies a figure.
    basis : str
        What that confidence rests on, or why there is none.
    converged : bool
        Whether the gap is closed and the search for a better decision has ended, both to the
        tolerance. The certificate is true either way.
    """

    x: Vector
    certificate: float
    gap: float
    worst_case: Distribution
    nominal: Distribution
    radius: float
    samples: int
    confidence: float | None
    basis: str
    converged: bool

    def __post_init__(self) -> None:
        self.x.flags.writeable = False

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the data and its worst case, in the two components that differ most.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        if not self.samples:
            raise ModelError("There is no worst case to plot before the first sample.")
        ax = axes(ax)
        both = {"data": self.nominal, "worst case": self.worst_case}
        before, after = (each.weights @ each.points for each in both.values())
        shown = np.sort(np.argsort(-abs(after - before), kind="stable")[:2])
        typical = 1 / len(self.nominal.weights)
        for (label, each), marker in zip(both.items(), "o+", strict=True):
            visible = each.weights > 1e-3 * self.nominal.weights.min()
            points, weights = each.points[visible][:, shown], each.weights[visible]
            if len(shown) == 1:
                ax.ecdf(points[:, 0], weights, label=label)
            else:
                across, up = points.T
                ax.scatter(
                    across, up, s=30 * weights / typical, marker=marker, alpha=0.6, label=label
                )
        vertical = f"component {shown[1]}" if len(shown) == 2 else "cumulative probability"
        ax.set(xlabel=f"component {shown[0]}", ylabel=vertical)
        ax.legend()
        return ax

    def __repr__(self) -> str:
        x = np.array2string(self.x, precision=4, threshold=6)
        return (
            f"Decision(x={x}, certificate={self.certificate:.6g}, samples={self.samples}, "
            f"confidence={self.confidence and float(f'{self.confidence:.10g}')}"
            f"{'' if self.converged else ', not converged'})"
        )
