"""What a run looked like along the way."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.runtime.imports import axes
from ctrlrobust.runtime.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Snapshot(NamedTuple):
    """One entry of a `History`."""

    iteration: int
    consensus: Vector
    disagreement: float
    violation: float
    objective: float
    bound: float = np.nan


@dataclass(frozen=True, eq=False, repr=False)
class History(Result):
    """The state of a run at up to 80 of its iterations, the first and the last among them.

    Attributes
    ----------
    iteration : ndarray
        The number of iterations done at each entry.
    consensus : ndarray
        The mean over the agents of what they must agree on, a decision or the prices: a row each.
    disagreement : ndarray
        The largest difference between two agents in any component of it.
    violation : ndarray
        The most by which the answer so far breaks a constraint.
    objective : ndarray
        The objective of the answer so far; NaN if no cost function was given.
    bound : ndarray
        The dual bound on the optimal objective at those prices; NaN where there is none.
    """

    iteration: np.ndarray
    consensus: Matrix
    disagreement: Vector
    violation: Vector
    objective: Vector
    bound: Vector

    def plot(self, ax: Axes | None = None, *, optimum: float | None = None) -> Axes:
        """Plot the residuals against the iteration, on logarithmic axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        optimum : float, optional
            If given, the distance of the objective from it is drawn too.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        ax = axes(ax)
        curves = {
            "disagreement": self.disagreement,
            "constraint violation": self.violation,
            "|objective − bound|": abs(self.objective - self.bound),
        }
        if optimum is not None:
            curves["|objective − optimum|"] = abs(self.objective - optimum)
        drawn = {label: curve for label, curve in curves.items() if (curve > 0).any()}
        # Exact zeros leave gaps in the lines.
        for label, curve in drawn.items():
            ax.plot(self.iteration, np.where(curve > 0, curve, np.nan), ".-", ms=3, label=label)
        if drawn:
            ax.set(xscale="log", yscale="log")
            ax.legend()
        else:
            ax.text(0.5, 0.5, "All residuals are zero", ha="center", transform=ax.transAxes)
        ax.set(xlabel="iteration", ylabel="residual")
        ax.grid(alpha=0.3)
        return ax

    def __repr__(self) -> str:
        return f"History({len(self.iteration)} entries over {self.iteration[-1]} iterations)"


def checkpoints(iterations: int) -> set[int]:
    """Return the iterations to record: dense at the start, and evenly spread later."""
    marks = np.r_[np.geomspace(1, iterations, 50), np.linspace(1, iterations, 30)]
    return set(np.rint(marks).astype(int).tolist())


def history_of(snapshots: list[Snapshot]) -> History:
    """Stack snapshots into a history."""
    return History(*map(np.array, zip(*snapshots, strict=True)))
