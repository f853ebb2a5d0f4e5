"""Subgradient averaging: agents agree on one decision, each knowing its own cost and set.

References
----------
Romao, Margellos, Notarstefano and Papachristodoulou, *Subgradient averaging for multi-agent
    optimisation with different constraint sets*.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlrobust.checks import as_array, as_number
from ctrlrobust.errors import InfeasibleError, ModelError
from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.multiagent.agents import Agents
from ctrlrobust.multiagent.history import History, Snapshot, checkpoints, history_of
from ctrlrobust.multiagent.network import NetworkLike, as_agents
from ctrlrobust.multiagent.oracles import Oracle, as_oracle
from ctrlrobust.multiagent.sets import Ball, Box, lengths
from ctrlrobust.multiagent.steps import Rule, decay, default_steps, turning_point
from ctrlrobust.runtime.notices import progress_bar
from ctrlrobust.runtime.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROJECTIONS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Consensus(Result):
    """Where `subgradient_averaging` stands after its last iteration.

    The method converges only in the limit, and nothing here certifies optimality.

    Attributes
    ----------
    x : ndarray
        The mean of the agents' answers, moved into all the sets by successive projections. An
        agent's answer is its running average under ``rule="sqrt"`` and its last estimate under
        ``rule="harmonic"``: those are the sequences proved to converge.
    objective : float
        The total cost at ``x``; NaN if no cost was given.
    disagreement : float
        The largest difference between two agents' answers in any component.
    violation : float
        The distance from ``x`` to the farthest of the agents' sets.
    estimates, averages : ndarray
        The last estimate and the running average of each agent held, a row each.
    steps : ndarray
        The step size at each iteration.
    history : History
    """

    x: Vector
    objective: float
    disagreement: float
    violation: float
    estimates: Matrix
    averages: Matrix
    steps: Vector
    history: History

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the convergence history.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        return self.history.plot(ax)

    def __repr__(self) -> str:
        x = np.array2string(self.x, precision=4, threshold=6)
        return (
            f"Consensus(x={x}, disagreement={self.disagreement:.2g}, "
            f"violation={self.violation:.2g})"
        )


def subgradient_averaging(
    subgradient: Oracle,
    x0: Any,
    *,
    network: NetworkLike | None = None,
    sets: Oracle | None = None,
    cost: Oracle | None = None,
    iterations: int = 2000,
    step: float | None = None,
    rule: Rule = "harmonic",
    progress: bool | None = None,
) -> Consensus:
    """Minimise a sum of convex costs ``f_i(x)`` over the intersection of convex sets ``X_i``.

    Agent i knows only ``f_i`` and ``X_i``. At iteration k it averages its neighbours' estimates
    into ``z_i``, averages their subgradients there into ``d_i``, and projects ``z_i - c(k) d_i``
    onto its own set (Romao, *Scalable and data-driven approaches to convex programming*).

    Each function below either takes a matrix with a row for each agent and answers for all of
    them, which is fast, or is a list with a function of one vector for each agent.

    Parameters
    ----------
    subgradient : callable or list of callable
        A subgradient of each ``f_i`` at that agent's point.
    x0 : array_like, shape (agents, n)
        Each agent's first estimate. It is projected onto the agent's set.
    network : networkx.Graph, list of graphs or Network, optional
        `Network.exponential` by default. See `Network.on_ranks` for MPI.
    sets : Box, Ball, callable or list of these, optional
        The projection onto each ``X_i``. Convergence is proved for compact sets whose
        intersection has an interior.
    cost : callable or list of callable, optional
        The value of each ``f_i``. Used for reporting only.
    iterations : int
    step : float, optional
        The constant of the rule. By default a coarse line search sets it, and caps the first few
        steps, so that the units of the cost do not matter.
    rule : {"harmonic", "sqrt"}
        ``c(k) = step / (k + 1)``, under which the estimates converge, or ``step / sqrt(k + 1)``,
        under which the cost of the running average converges as ``log(k) / sqrt(k)``.
    progress : bool, optional

    Returns
    -------
    Consensus
        The agents' common estimate, how far they disagree, and the history.

    Raises
    ------
    InfeasibleError
        If ``sets`` is a `Box` and the agents' boxes have no point in common.

    Examples
    --------
    Two agents pull towards 0 and 4, and the second allows nothing below 3.

    >>> targets = np.array([[0.0], [4.0]])
    >>> sets = Box([[-10], [3]], 10)
    >>> subgradient_averaging(lambda x: x - targets, targets, sets=sets).x
    array([3.])
    """
    x = as_array(x0, "x0")
    if x.ndim != 2 or not x.size:
        raise ModelError(f"x0 must have a row for each agent, but its shape is {x.shape}.")
    agents = as_agents(network, len(x), "x0")
    slope = as_oracle(subgradient, "subgradient", x.shape)
    project = _as_projection(sets, agents, x)
    value = None if cost is None else as_oracle(cost, "cost", x.shape[:1])
    x = project(x)
    if step is None:
        steps = default_steps(rule, iterations, *_line_search(agents, slope, project, x))
    else:
        steps = decay(rule, iterations) * as_number(step, "step", above=0)

    def snapshot(iteration: int, point: Vector, disagreement: float) -> Snapshot:
        agreed = np.broadcast_to(point, x.shape)
        violation = float(agents.highest(lengths(project(agreed) - agreed)))
        objective = np.nan if value is None else float(agents.total(value(agreed)))
        return Snapshot(iteration, point, disagreement, violation, objective)

    marks = checkpoints(len(steps))
    snapshots = []
    weighted = np.zeros_like(x)
    weight = np.cumsum(steps)
    with progress_bar(progress, "Averaging subgradients", total=len(steps)) as bar:
        for k, c in enumerate(steps):
            z = agents.mix(x, k)
            x = project(z - c * agents.mix(slope(z), k))
            weighted += c * x
            if k + 1 in marks:
                answers = weighted / weight[k] if rule == "sqrt" else x
                snapshots.append(snapshot(k + 1, agents.mean(answers), agents.spread(answers)))
                bar.update(k + 1 - bar.n)
    feasible = _into_all_sets(agents, project, snapshots[-1].consensus)
    final = snapshot(len(steps), feasible, snapshots[-1].disagreement)
    return Consensus(
        x=feasible,
        objective=final.objective,
        disagreement=final.disagreement,
        violation=final.violation,
        estimates=x,
        averages=weighted / weight[-1],
        steps=steps,
        history=history_of(snapshots),
    )


def _as_projection(sets: Oracle | None, agents: Agents, x: Matrix) -> Callable[[Matrix], Matrix]:
    if sets is None:
        return lambda points: points
    checked = as_oracle(sets, "sets", x.shape)
    if not isinstance(sets, Box | Ball):
        return checked
    checked(x)  # Once is enough for these.
    if isinstance(sets, Box):
        low = agents.highest(np.broadcast_to(sets.low, x.shape))
        high = agents.lowest(np.broadcast_to(sets.high, x.shape))
        for j in np.flatnonzero(low > high):
            raise InfeasibleError(
                f"The agents' boxes have no point in common: one needs x[{j}] >= {low[j]:g} "
                f"and another x[{j}] <= {high[j]:g}."
            )
    return sets


def _line_search(
    agents: Agents,
    slope: Callable[[Matrix], Matrix],
    project: Callable[[Matrix], Matrix],
    x: Matrix,
) -> tuple[float, float]:
    """Return roughly the step at which the total cost stops falling, and the longest stable one."""
    mean = np.broadcast_to(agents.mean(x), x.shape)
    descent = -agents.mean(slope(mean))
    if not descent.any():  # The mean is optimal without the sets, so they decide the step.
        mean = np.broadcast_to(agents.highest(x), x.shape)
        descent = -agents.mean(slope(mean))

    def still_falling(step: float) -> bool:
        trial, farther = project(mean + step * descent), project(mean + 2 * step * descent)
        moving = lengths(farther - trial) > 0.01 * step * lengths(descent)
        at = np.broadcast_to(agents.mean(trial), x.shape)
        return bool(agents.highest(moving) and agents.total(slope(at)) @ descent < 0)

    step = turning_point(still_falling) or 1.0
    trial = project(mean + step * descent)
    moved = agents.highest(lengths(trial - mean))
    bend = agents.highest(lengths(slope(trial) - slope(mean)))
    stable = float(power_of_two(moved / bend)) if moved and bend else step
    return step, min(step, stable)


def _into_all_sets(agents: Agents, project: Callable[[Matrix], Matrix], point: Vector) -> Vector:
    """Let the agent whose set is farthest project the point, until it lies in every set.

    A projection brings the point no farther from any point that is in all the sets.
    """
    for _ in range(_PROJECTIONS):
        nearest = project(np.tile(point, (len(agents.held), 1)))
        distance = lengths(nearest - point)
        farthest = agents.highest(distance)
        if not farthest > 0:
            break
        point = agents.publish(nearest, distance == farthest)[0]
    return point
