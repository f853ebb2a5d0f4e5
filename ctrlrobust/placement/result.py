"""What a placement returns."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import control

from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector
from ctrlrobust.placement import plot

if TYPE_CHECKING:
    import networkx
    from matplotlib.axes import Axes

    from ctrlrobust.multiagent import History

_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Placement:
    """The chosen candidates, and how good the choice is proved to be.

    Attributes
    ----------
    selected : ndarray of int
        The chosen candidates, ascending.
    labels : list of str
        Their names.
    scores : ndarray
        ``trace(weight @ W_i)`` for every candidate, whatever the metric; the mean over the plants.
    objective : float
        The metric of the selection.
    bound : float
        No selection that meets the constraints has a larger metric.
    optimal : bool
        Whether ``objective`` is proved to be the best possible.
    system : StateSpace
        The plant, or the first one, with only the chosen inputs; for sensors, the chosen outputs.
    metric : str
        ``"trace"``, ``"logdet"`` or ``"min_eig"``.
    solved_by : str
        ``"lp"`` if the linear program's vertex was integral, and ``"milp"`` if the integer program
        was needed; ``"dual"`` or ``"distributed"`` for those methods; ``"greedy"`` or
        ``"enumeration"`` for the other metrics.
    margin : float
        How much the second-best feasible selection loses. Without constraints, this is the lowest
        chosen score minus the highest one left out. It is infinite if there is no other selection,
        and NaN if it is not known, as for metrics other than the trace.
    runner_up : int or None
        The first candidate left out: the one that enters in the second-best selection.
    ties : ndarray of int
        Candidates left out that could replace a chosen one at no loss, to ten digits. Trace only.
    missed_modes : ndarray of complex
        The eigenvalues that the selection leaves uncontrollable, or for sensors unobservable.
    weakest_mode : complex
        The eigenvalue whose mode the selection reaches least.
    candidate_labels : sequence of str
        The name of every candidate.
    plant_scores : ndarray
        The scores, in one row for each plant.
    systems : tuple of StateSpace
        ``system`` for each plant.
    history : ctrlrobust.multiagent.History or None
        The price iteration of the methods ``"dual"`` and ``"distributed"``.
    """

    selected: Indices
    labels: list[str]
    scores: Vector
    objective: float
    bound: float
    optimal: bool
    system: control.StateSpace
    metric: str
    solved_by: str
    margin: float
    runner_up: int | None
    ties: Indices
    missed_modes: ComplexArray
    weakest_mode: complex
    candidate_labels: Sequence[str]
    plant_scores: Matrix
    systems: tuple[control.StateSpace, ...]
    history: History | None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the candidates' scores in ranked order, with the selection marked."""
        return plot.ranking(self.scores, self.selected, self.candidate_labels.__getitem__, ax)

    def plot_graph(
        self,
        graph: networkx.Graph,
        ax: Axes | None = None,
        *,
        nodes: Sequence[Hashable] | None = None,
        pos: Mapping[Hashable, Any] | None = None,
    ) -> Axes:
        """Draw a network with the selection marked on it.

        Parameters
        ----------
        graph : networkx.Graph
        ax : matplotlib.axes.Axes, optional
        nodes : sequence, optional
            The node of each candidate, or for links of each terminal. By default nodes are matched
            by name, and failing that by order.
        pos : dict, optional
            Each node's coordinates. By default its ``"pos"`` attribute, or else a spring layout.
        """
        return plot.nodes_on_graph(
            graph, self.candidate_labels, self.scores, self.selected, nodes, pos, ax
        )

    def __repr__(self) -> str:
        names = ", ".join(self.labels[:_SHOWN]) + ", ..." * (len(self.labels) > _SHOWN)
        parts = [f"{self.metric}={self.objective:.6g}"]
        parts.append("optimal" if self.optimal else f"bound={self.bound:.6g}")
        parts[-1] += f" by {self.solved_by}" * self.optimal
        if len(self.ties):
            parts.append(f"{len(self.ties)} tied")
        elif math.isfinite(self.margin):
            parts.append(f"margin={self.margin:.3g}")
        if len(self.missed_modes):
            more = ", ..." * int((self.missed_modes.imag >= 0).sum() > 1)
            parts.append(f"misses {name_eigenvalue(self.missed_modes[0])}{more}")
        return f"{type(self).__name__}([{names}] of {len(self.scores)}, {', '.join(parts)})"


@dataclass(frozen=True, eq=False, repr=False)
class LinkPlacement(Placement):
    """A `Placement` of links. Each input of ``system`` injects at i and draws at j.

    Attributes
    ----------
    pairs : ndarray of int, shape (count, 2)
        The terminals (i, j) of each chosen link, in the order of ``selected``.
    candidate_pairs : ndarray of int, shape (candidates, 2)
        The terminals of every candidate, in the order of ``scores``.
    terminal_labels : list of str
        The name of each terminal.
    """

    pairs: Indices
    candidate_pairs: Indices
    terminal_labels: list[str]

    def plot_graph(
        self,
        graph: networkx.Graph,
        ax: Axes | None = None,
        *,
        nodes: Sequence[Hashable] | None = None,
        pos: Mapping[Hashable, Any] | None = None,
    ) -> Axes:
        """Draw a network with the chosen links on it. See `Placement.plot_graph`."""
        return plot.links_on_graph(graph, self.terminal_labels, self.pairs, nodes, pos, ax)
