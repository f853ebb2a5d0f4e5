"""Pictures of a goal against its limit."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ctrlrobust.design.assessment import Judge
from ctrlrobust.design.measured import closed_loops
from ctrlrobust.design.plants import Plants
from ctrlrobust.runtime.imports import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def panels(count: int) -> "list[Axes]":
    """Return the axes of a new figure, at most three in a row."""
    from matplotlib import pyplot

    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(4.4 * columns, 3.4 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def goal(ax: "Axes | None", judge: Judge, row: int, plants: Plants, title: str) -> "Axes":
    """Draw one measure of a controller on some plants, of which the first is the worst."""
    ax = axes(ax)
    stacks = [plants[[i]].stacks[0][1] for i in range(len(plants))]
    loops = [judge.measures[row].seen(closed_loops(each, judge.gain(each))) for each in stacks]
    with np.errstate(all="ignore"):
        judge.measures[row].plot(ax, loops, judge.variables[row])
    ax.set_title(title, fontsize="medium", parse_math=False)  # it holds the user's names
    ax.legend(fontsize="small")
    return ax
