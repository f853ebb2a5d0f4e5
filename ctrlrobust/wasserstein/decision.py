"""A decision, with what is known about its cost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ctrlrobust.linalg.types import Vector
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
        from ctrlrobust.wasserstein.plot import plot_worst_case

        return plot_worst_case(self, ax)

    def __repr__(self) -> str:
        x = np.array2string(self.x, precision=4, threshold=6)
        return (
            f"Decision(x={x}, certificate={self.certificate:.6g}, samples={self.samples}, "
            f"confidence={self.confidence and float(f'{self.confidence:.10g}')}"
            f"{'' if self.converged else ', not converged'})"
        )
