"""Pictures of a gain's scenarios: the cost distribution and the pole cloud."""

from typing import TYPE_CHECKING

import numpy as np

from ctrlrobust.linalg.types import ComplexArray, Mask, Vector
from ctrlrobust.runtime.imports import axes
from ctrlrobust.scenario.feedback.goal import Goal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cost_distribution(ax: "Axes | None", costs: Vector, bound: float, risk: float) -> "Axes":
    """Draw the share of the scenarios above each cost. An unstable one is above every cost."""
    ax = axes(ax)
    finite = np.sort(costs[np.isfinite(costs)])
    unstable = len(costs) - len(finite)
    label = f"{len(costs)} scenarios" + (f", {unstable} unstable" if unstable else "")
    ax.step(finite, 1 - np.arange(len(finite)) / len(costs), where="pre", label=label)
    if np.isfinite(bound):
        ax.axvline(bound, color="black", linestyle="--", linewidth=1, label="cost bound")
    ax.axhline(risk, color="C3", linestyle=":", label=f"risk limit {risk:.2g}")
    if finite.size and 0 < 30 * finite[0] < finite[-1]:
        ax.set_xscale("log")
    ax.set(xlabel="Cost", ylabel="Share of scenarios with at least this cost", yscale="log")
    ax.legend()
    return ax


def pole_cloud(ax: "Axes | None", poles: ComplexArray, violated: Mask, goal: Goal) -> "Axes":
    """Draw every scenario's poles, those of violating scenarios in red."""
    ax = axes(ax)
    for chosen, colour, name in ((~violated, "C0", "meet the goal"), (violated, "C3", "violate")):
        if chosen.any():
            points, label = poles[chosen].ravel(), f"{chosen.sum()} that {name}"
            ax.scatter(
                points.real, points.imag, s=6, c=colour, alpha=0.5, linewidths=0, label=label
            )
    if goal.discrete:
        _discrete_limits(ax, goal)
    else:
        _continuous_limits(ax, goal)
    ax.set(xlabel="Real part", ylabel="Imaginary part")
    ax.legend(markerscale=2)
    return ax


def _continuous_limits(ax: "Axes", goal: Goal) -> None:
    ax.axvline(0, color="black", linewidth=1)
    if goal.decay:
        ax.axvline(-goal.decay, color="C1", linestyle="--", label=f"decay rate {goal.decay:g}")
    if goal.damping:
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # the rays must not widen the view
        reach = np.hypot(ax.get_xlim()[0], ax.get_ylim()[1])
        tip = reach * np.exp(1j * np.arccos(-goal.damping))
        _damping_curve(ax, np.array([tip, 0, tip.conjugate()]), goal)


def _discrete_limits(ax: "Axes", goal: Goal) -> None:
    angles = np.linspace(-np.pi, np.pi, 721)
    ax.plot(np.cos(angles), np.sin(angles), color="black", linewidth=1)
    if goal.decay:
        circle = np.exp(1j * angles - goal.decay * goal.shape.dt)
        ax.plot(circle.real, circle.imag, "C1--", label=f"decay rate {goal.decay:g}")
    if goal.damping:
        slope = goal.damping / np.sqrt(1 - goal.damping**2)
        _damping_curve(ax, np.exp(1j * angles - slope * np.abs(angles)), goal)
    ax.set_aspect("equal", adjustable="datalim")


def _damping_curve(ax: "Axes", points: ComplexArray, goal: Goal) -> None:
    ax.plot(points.real, points.imag, "C2-.", label=f"damping ratio {goal.damping:g}")
