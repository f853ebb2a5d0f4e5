"""What a scenario program returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ctrlrobust.checks import as_probability
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Indices, Vector
from ctrlrobust.risk.guarantee import Guarantee, rounded_up
from ctrlrobust.runtime.imports import axes
from ctrlrobust.runtime.results import Result, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioSolution(Result):
    """The optimum of a scenario program, checked against every scenario that was kept.

    Attributes
    ----------
    x : ndarray
        The solution; of several optimal ones, that of least Euclidean norm.
    cost : float
        ``c @ x``.
    support : ndarray of int
        The kept scenarios of which removing any one would change the optimum, in ascending order.
        With ``bound="posterior"`` it includes any of which the solver's accuracy leaves a doubt.
    discarded : ndarray of int
        The scenarios that were given up, in ascending order. The cascade may give up some that
        ``x`` satisfies all the same. For ``"minmax"`` they are exactly those that ``x`` violates.
        The support set is then among them, which the guarantee does not charge for.
    degenerate : bool
        Whether the support scenarios alone give another optimum, here or at an earlier stage.
    guarantee : Guarantee
        The risk that a new scenario violates ``x``.
    """

    x: Vector
    cost: float
    support: Indices
    discarded: Indices
    degenerate: bool
    guarantee: Guarantee

    def __repr__(self) -> str:
        degenerate = "degenerate, " if self.degenerate else ""
        return (
            f"ScenarioSolution(cost={self.cost:.6g}, {len(self.support)} of support, "
            f"{len(self.discarded)} discarded, {degenerate}{self.guarantee!r})"
        )

    def _table(self) -> Table:
        rows = [
            ("x", self.x),
            ("cost", self.cost),
            ("support scenarios", len(self.support)),
            ("degenerate", self.degenerate),
            *self.guarantee._rows(),
        ]
        return Table("Scenario solution", rows)


@dataclass(frozen=True, eq=False, repr=False)
class FastSolution(Result):
    """A solution by FAST: an optimum over few scenarios, detuned until it satisfies all.

    Attributes
    ----------
    x : ndarray
        The solution, ``(1 - detuning) * first_x + detuning * anchor``.
    cost : float
        ``c @ x``.
    first_x : ndarray
        The optimum over the first step's scenarios.
    detuning : float
        How far, from 0 to 1, the solution moved towards the anchor.
    suboptimality : float
        ``c @ (x - first_x)``. Neither the optimum over all the samples nor that over every possible
        scenario is cheaper than ``x`` by more than this.
    guarantee : Guarantee
        The risk that a new scenario violates ``x``.
    """

    x: Vector
    cost: float
    first_x: Vector
    detuning: float
    suboptimality: float
    guarantee: Guarantee

    def __repr__(self) -> str:
        return (
            f"FastSolution(cost={self.cost:.6g}, detuning={self.detuning:.3g}, "
            f"suboptimality={self.suboptimality:.3g}, {self.guarantee!r})"
        )

    def _table(self) -> Table:
        rows = [
            ("x", self.x),
            ("cost", self.cost),
            ("detuning", self.detuning),
            ("suboptimality", self.suboptimality),
            *self.guarantee._rows(),
        ]
        return Table("FAST solution", rows)


@dataclass(frozen=True, eq=False, repr=False)
class Tradeoff(Result):
    """Cost against risk, as more and more scenarios are discarded.

    Attributes
    ----------
    solutions : tuple of ScenarioSolution
        One for each number of discards, from none upwards.
    beta : float
        The guarantees of all solutions hold together with confidence ``1 - beta``, so any one may
        be picked after looking at the curve.
    """

    solutions: tuple[ScenarioSolution, ...]
    beta: float

    @property
    def cost(self) -> Vector:
        """The cost of each solution."""
        return np.array([solution.cost for solution in self.solutions])

    @property
    def epsilon(self) -> Vector:
        """The guaranteed risk of each solution."""
        return np.array([solution.guarantee.epsilon for solution in self.solutions])

    def at(self, epsilon: float) -> ScenarioSolution:
        """Return the cheapest solution with a guaranteed risk of at most ``epsilon``.

        Parameters
        ----------
        epsilon : float
            The highest risk that is acceptable.

        Returns
        -------
        ScenarioSolution
            One of `solutions`.
        """
        allowed = self.epsilon <= as_probability(epsilon, "epsilon")
        if not allowed.any():
            raise ModelError(
                f"No solution has a risk as low as epsilon={epsilon:g}: the least is "
                f"{rounded_up(self.epsilon.min())}. Draw more scenarios."
            )
        return self.solutions[int(np.where(allowed, self.cost, np.inf).argmin())]

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the cost against the guaranteed risk.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        label : str, optional
            The curve's entry in a legend.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from matplotlib.ticker import PercentFormatter

        ax = axes(ax)
        ax.step(self.epsilon, self.cost, "o-", where="post", markersize=3, label=label)
        ax.set_xlabel(f"guaranteed risk, with confidence 1 − {self.beta:g}")
        ax.set_ylabel("cost")
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        ax.grid(True, alpha=0.3)
        if label is not None:
            ax.legend()
        return ax

    def __repr__(self) -> str:
        return (
            f"Tradeoff({len(self.solutions)} solutions, cost {self.cost[0]:.6g} to "
            f"{self.cost[-1]:.6g}, epsilon {rounded_up(self.epsilon[0])} to "
            f"{rounded_up(self.epsilon[-1])}, beta={self.beta:g})"
        )

    def _table(self) -> Table:
        rows = (
            (len(solution.discarded), solution.cost, rounded_up(solution.guarantee.epsilon))
            for solution in self.solutions
        )
        title = f"Cost against risk, with confidence 1 - {self.beta:g}"
        return Table(title, rows, header=("discarded", "cost", "risk, at most"))
