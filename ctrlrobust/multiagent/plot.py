"""Pictures of convergence."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ctrlrobust.runtime.imports import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ctrlrobust.multiagent.history import History


def plot_history(history: History, ax: Axes | None, optimum: float | None) -> Axes:
    """Draw each residual that is ever positive. Exact zeros leave gaps in the lines."""
    ax = axes(ax)
    curves = {
        "disagreement": history.disagreement,
        "constraint violation": history.violation,
        "|objective − bound|": abs(history.objective - history.bound),
    }
    if optimum is not None:
        curves["|objective − optimum|"] = abs(history.objective - optimum)
    drawn = {label: curve for label, curve in curves.items() if (curve > 0).any()}
    for label, curve in drawn.items():
        ax.plot(history.iteration, np.where(curve > 0, curve, np.nan), ".-", ms=3, label=label)
    if drawn:
        ax.set(xscale="log", yscale="log")
        ax.legend()
    else:
        ax.text(0.5, 0.5, "All residuals are zero", ha="center", transform=ax.transAxes)
    ax.set(xlabel="iteration", ylabel="residual")
    ax.grid(alpha=0.3)
    return ax
