"""What a placement returns."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector
from ctrlrobust.placement import plot
from ctrlrobust.placement.candidates import abridged
from ctrlrobust.placement.modes import Coverage, check_modes
from ctrlrobust.placement.plants import DensePlant, GramianOptions
from ctrlrobust.placement.systems import AnySystem, SparseSystem
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.runtime.storage import StoresFields

if TYPE_CHECKING:
    import networkx
    from matplotlib.axes import Axes

    from ctrlrobust.multiagent import History

_SHOWN = 8  # labels that fit on one line


@dataclass(frozen=True, eq=False, repr=False)
class Placement(StoresFields, Result):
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
        Candidates left out that could replace a chosen one at no loss, to ten digits. With the
        other metrics than the trace: the members of equally good selections that were found.
    candidate_labels : sequence of str
        The name of every candidate.
    plant_scores : ndarray
        The scores, in one row for each plant.
    history : ctrlrobust.multiagent.History or None
        The price iteration of the methods ``"dual"`` and ``"distributed"``.
    residual : float
        For a plant that stayed sparse, the relative residual of its Lyapunov equation; else 0.
    score_error : float
        For such a plant, an estimate of the most that any score lacks; else 0. If that could change
        the selection, ``optimal`` is false and ``runner_up`` is among the ``ties``.
    """

    selected: Indices
    labels: list[str]
    scores: Vector
    objective: float
    bound: float
    optimal: bool
    metric: str
    solved_by: str
    margin: float
    runner_up: int | None
    ties: Indices
    candidate_labels: Sequence[str]
    plant_scores: Matrix
    history: History | None
    residual: float
    score_error: float
    _systems: tuple[AnySystem, ...]
    _dual: bool
    _coverage: Coverage | None

    @cached_property
    def systems(self) -> tuple[AnySystem, ...]:
        """`system` for each plant."""
        return tuple(
            sys.to_dense() if isinstance(sys, SparseSystem) and sys.can_be_dense else sys
            for sys in self._systems
        )

    @property
    def system(self) -> AnySystem:
        """The plant, or the first one, with only the chosen inputs; for sensors, outputs.

        It is a StateSpace. Only a plant that is too large to be dense comes back as an object with
        the sparse matrices ``A``, ``B``, ``C``, ``D`` and ``mass``.
        """
        return self.systems[0]

    @property
    def missed_modes(self) -> ComplexArray:
        """The eigenvalues that the selection leaves uncontrollable, or for sensors unobservable.

        For a plant that stayed sparse they are found on first use, by a dense decomposition. If the
        plant is too large for that they are not known, and this is one NaN.
        """
        return self._modes.missed

    @property
    def weakest_mode(self) -> complex:
        """The eigenvalue whose mode the selection reaches least; found with `missed_modes`."""
        return self._modes.weakest

    @cached_property
    def _modes(self) -> Coverage:
        if self._coverage is not None:
            return self._coverage
        if any(isinstance(sys, SparseSystem) for sys in self.systems):
            return Coverage(np.array([complex(math.nan)]), complex(math.nan))
        energy = GramianOptions(None, None, None, None, self._dual)
        return check_modes([DensePlant(sys, "sys", energy) for sys in self.systems])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the candidates' scores in ranked order, with the selection marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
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
            The network.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        nodes : sequence, optional
            The node of each candidate, or for links of each terminal. By default nodes are matched
            by name, and failing that by order.
        pos : dict, optional
            Each node's coordinates. By default its ``"pos"`` attribute, or else a spring layout.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plot.nodes_on_graph(
            graph, self.candidate_labels, self.scores, self.selected, nodes, pos, ax
        )

    def _table(self) -> Table:
        rows = zip(self.labels, self.scores[self.selected], strict=True)
        return Table(repr(self), rows, ("chosen", "score"))

    def __repr__(self) -> str:
        parts = [f"{self.metric}={self.objective:.6g}"]
        parts.append(f"optimal by {self.solved_by}" if self.optimal else f"bound={self.bound:.6g}")
        if not self.optimal and self.margin <= self.score_error * len(self.selected):
            parts.append("closer than the scores' error")
        elif len(self.ties):
            parts.append(f"{len(self.ties)} tied")
        elif math.isfinite(self.margin):
            parts.append(f"margin={self.margin:.3g}")
        if self._coverage and self._coverage.missed.size:
            missed = self.missed_modes[self.missed_modes.imag >= 0]
            parts.append(f"misses {abridged(list(map(name_eigenvalue, missed[:2])), 1)}")
        names = abridged(self.labels, _SHOWN)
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
        """Draw a network with the chosen links on it.

        Parameters
        ----------
        graph, ax, nodes, pos
            As in `Placement.plot_graph`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plot.links_on_graph(graph, self.terminal_labels, self.pairs, nodes, pos, ax)
