"""Dual ascent and the distributed primal-dual method: share resources by pricing them.

References
----------
Falsone, Margellos, Garatti and Prandini, *Dual decomposition for multi-agent distributed
    optimization with coupling constraints*.
Romao, *Scalable and data-driven approaches to convex programming*.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ctrlrobust.checks import as_number
from ctrlrobust.errors import InfeasibleError, ModelError
from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.multiagent.agents import Agents
from ctrlrobust.multiagent.coupled import CoupledProblem
from ctrlrobust.multiagent.history import History, Snapshot, checkpoints, history_of
from ctrlrobust.multiagent.network import NetworkLike, as_agents
from ctrlrobust.multiagent.steps import Rule, decay, default_steps, turning_point
from ctrlrobust.runtime.notices import progress_bar
from ctrlrobust.runtime.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Result):
    """Where `dual_ascent` or `primal_dual` stands after its last iteration.

    Attributes
    ----------
    x : ndarray
        The decisions of the agents held: the step-weighted average since the restart. It meets
        the agents' own constraints, and the coupling constraints only in the limit.
    objective : float
        The total cost of ``x``; NaN if the problem has no cost function.
    bound : float
        No feasible allocation costs less. NaN if the problem has no cost function.
    violation : float
        The most by which ``x`` breaks a coupling constraint.
    prices : ndarray
        The mean of the agents' prices: positive at an upper limit, negative at a lower one.
    steps : ndarray
        The step size at each iteration. Default steps apply to constraints that are scaled so
        that their largest coefficients are about one.
    history : History
    """

    x: Matrix
    objective: float
    bound: float
    violation: float
    prices: Vector
    steps: Vector
    history: History

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the convergence history.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        return self.history.plot(ax)

    def __repr__(self) -> str:
        return (
            f"Allocation(objective={self.objective:.6g}, bound={self.bound:.6g}, "
            f"violation={self.violation:.2g})"
        )


def primal_dual(
    problem: CoupledProblem,
    *,
    network: NetworkLike | None = None,
    iterations: int = 2000,
    step: float | None = None,
    rule: Rule = "harmonic",
    restart: float = 0.5,
    progress: bool | None = None,
) -> Allocation:
    """Solve a coupled problem with no coordinator.

    Each agent averages its neighbours' prices, decides at those prices, and moves them by its own
    use less an equal share of the limits (Romao, *Scalable and data-driven approaches to convex
    programming*, Algorithm 2).

    With equal shares the agents' prices differ by the step over the network's spectral gap, which
    leaves no correct digit on a star or a line. So unless ``step`` is given, or the weights are
    not symmetric, neighbours also trade their shares until their prices agree.

    Parameters
    ----------
    problem : CoupledProblem
    network : networkx.Graph, list of graphs or Network, optional
        `Network.exponential` by default. See `Network.on_ranks` for MPI.
    iterations : int
    step : float, optional
        The constant of the rule, for the algorithm as printed, from zero prices. By default the
        agents first find the prices' order of magnitude by doubling, and take their start and
        their steps from it, so that the units of the costs and of each constraint do not matter.
    rule : {"harmonic", "sqrt"}
        The step falls as ``1 / (k + 1)`` or as ``1 / sqrt(k + 1)``.
    restart : float
        The fraction of the iterations after which the average forgets its early decisions.
    progress : bool, optional
        Whether to show a bar. By default only for long work at a terminal.

    Returns
    -------
    Allocation
        The decisions, the prices, and how far they are from feasible and optimal.

    Raises
    ------
    InfeasibleError
        If the search for the prices shows that no price brings the use within the limits. Other
        infeasible problems show as a violation that does not fall.

    Examples
    --------
    Three generators with costs ``a x² / 2`` share a demand of 7.

    >>> a = np.array([1.0, 2.0, 4.0])
    >>> respond = lambda charge: np.clip(-charge / a, 0, 10)
    >>> dispatch = CoupledProblem(respond, np.ones((3, 1)), lower=7, upper=7)
    >>> primal_dual(dispatch).x.round(2)
    array([4., 2., 1.])
    """
    return _price(problem, network, iterations, step, rule, restart, progress, local=True)


def dual_ascent(
    problem: CoupledProblem,
    *,
    network: NetworkLike | None = None,
    iterations: int = 2000,
    step: float | None = None,
    rule: Rule = "sqrt",
    restart: float = 0.5,
    progress: bool | None = None,
) -> Allocation:
    """Solve a coupled problem with one set of prices, moved by the total use at each iteration.

    The agents' data stays private, but every iteration needs a sum over the whole network.

    Parameters
    ----------
    problem, network, iterations, step, rule, restart, progress
        As in `primal_dual`. The step multiplies the mean use.

    Returns
    -------
    Allocation
        The decisions, the prices, and how far they are from feasible and optimal.

    Raises
    ------
    InfeasibleError
        As in `primal_dual`.

    Examples
    --------
    >>> a = np.array([1.0, 2.0, 4.0])
    >>> respond = lambda charge: np.clip(-charge / a, 0, 10)
    >>> dual_ascent(CoupledProblem(respond, np.ones((3, 1)), lower=7, upper=7)).prices.round(6)
    array([-4.])
    """
    return _price(problem, network, iterations, step, rule, restart, progress, local=False)


def _price(
    problem: CoupledProblem,
    network: NetworkLike | None,
    iterations: int,
    step: float | None,
    rule: Rule,
    restart: float,
    progress: bool | None,
    local: bool,
) -> Allocation:
    """Iterate with ``local`` prices that neighbours average, or with one row of prices for all."""
    if not isinstance(problem, CoupledProblem):
        raise ModelError(f"problem must be a CoupledProblem, not {type(problem).__name__}.")
    held, constraints = problem._usage.shape[:2]
    agents = as_agents(network, held, "usage")
    restart = as_number(restart, "restart", at_least=0, below=1)
    given = problem
    unit: Vector = np.ones(constraints)
    if step is None:
        # One step must suit all prices, so the constraints are brought to one size.
        largest = abs(problem._usage).reshape(held, constraints, -1).max(axis=2)
        unit = power_of_two(agents.highest(largest))
        problem = given._in_units(unit)
        start, secant = _opening(problem, agents)
        steps = default_steps(rule, iterations, 2 * secant, secant)
    else:
        start = np.zeros(constraints)
        steps = decay(rule, iterations) * as_number(step, "step", above=0)

    fresh = int(restart * len(steps))
    prices: Matrix = np.tile(start, (held if local else 1, 1))
    trading = local and step is None and agents.symmetric
    traded = np.zeros_like(prices)  # use that each agent has passed to others; the sum stays zero
    marks = checkpoints(len(steps))
    snapshots = []
    with progress_bar(progress, "Pricing", total=len(steps)) as bar:
        for k, alpha in enumerate(steps):
            if k in (0, fresh):
                weighted = np.zeros(problem._shape)
                weight = 0.0
            heard = agents.mix(prices, k) if local else prices
            if trading:
                # Going half way keeps the weights' eigenvalues positive, and so the trade stable.
                # Graphs that take turns act as a delay, which the slower trade allows for.
                heard = (heard + prices) / 2
                traded += (prices - heard) / (alpha * agents.period**2)
            x = problem._decide(heard)
            used = problem._use(x) - traded if local else agents.mean(problem._use(x))
            prices = problem._limits.excess(heard + alpha * used, alpha / agents.size)
            weighted += alpha * x
            weight += alpha
            if k + 1 in marks:
                snapshots.append(_snapshot(given, agents, k + 1, weighted / weight, prices / unit))
                bar.update(k + 1 - bar.n)
    last = snapshots[-1]
    history = history_of(snapshots)
    return Allocation(
        x=weighted / weight,
        objective=last.objective,
        bound=float(history.bound.max()),
        violation=last.violation,
        prices=last.consensus,
        steps=steps,
        history=history,
    )


def _snapshot(
    problem: CoupledProblem, agents: Agents, iteration: int, average: Matrix, prices: Matrix
) -> Snapshot:
    mean = agents.total(prices) / agents.total(np.ones(len(prices)))
    best = problem._decide(mean)
    lagrangian = agents.total(problem._cost(best) + problem._use(best) @ mean)
    excess = problem._limits.excess(agents.total(problem._use(average)))
    return Snapshot(
        iteration,
        consensus=mean,
        disagreement=agents.spread(prices),
        violation=float(abs(excess).max()),
        objective=float(agents.total(problem._cost(average))),
        bound=float(lagrangian - problem._limits.worth(mean)),
    )


def _opening(problem: CoupledProblem, agents: Agents) -> tuple[Vector, float]:
    """Return first prices and the secant step, from a coarse line search on the dual function."""
    limits = problem._limits

    def use(prices: Vector) -> Vector:
        return agents.total(problem._use(problem._decide(prices)))

    free = use(np.zeros_like(limits.lower))
    ascent = limits.excess(free)
    if not ascent.any():
        return ascent, 1.0
    # Coarse rounding makes the direction the same, whatever order the sums were taken in.
    ascent = np.round(256 * ascent / abs(ascent).max()) / 256
    allowed = limits.worth(ascent)

    def slope(t: float) -> float:
        return float(ascent @ use(t * ascent) - allowed)

    rounding = 1e-9 * abs(allowed) + 1e-12 * abs(ascent) @ abs(free)
    t = turning_point(lambda t: slope(t) > rounding)
    if t is None and slope(1.0) > rounding:
        raise InfeasibleError("The constraints cannot all hold: no price meets their limits.")
    if t is None:
        return 0 * ascent, 1.0
    curvature = (slope(t / 2) - slope(t)) / (t / 2 * ascent @ ascent)
    return 0.75 * t * ascent, float(power_of_two(np.array(agents.size / curvature)))
