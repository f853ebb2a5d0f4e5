"""What a placement returns."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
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
_COSTS = "lqr", "kalman", "lqg"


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
        ``trace(weight @ W_i)`` for every candidate; the mean over the plants. For a closed-loop
        cost: how fast each candidate lowers it, when the count is shared evenly among all.
    objective : float
        The metric of the selection: the mean or the worst of ``plant_objectives``.
    bound : float
        No selection that meets the constraints has a larger Gramian metric, or a lower cost. For a
        sampled mean it is widened by three standard errors.
    optimal : bool
        Whether ``objective`` is proved to be the best possible. That needs ``evidence="proved"``.
    metric : str
        ``"trace"``, ``"logdet"``, ``"min_eig"``, ``"lqr"``, ``"kalman"`` or ``"lqg"``.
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
    across : str
        ``"mean"`` or ``"worst"``.
    evidence : str
        What ``objective`` rests on. ``"proved"``: every plant was evaluated. ``"sampled"``: plants
        drawn at random. ``"found"``: the worst plant that a search met; there may be a worse one.
    plant_objectives : ndarray
        The metric of the selection in each plant that was considered, in the order of `systems`.
    perturbations : list or None
        For an uncertain model, the argument of its ``at`` that gives each of those plants: a
        dictionary if the parameters have names. None if the plants came from a sampler.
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
    _: KW_ONLY
    across: str | None = None  # these defaults serve results stored by earlier versions
    evidence: str = "proved"
    plant_objectives: Vector | None = None
    perturbations: list[Any] | None = None
    _source: Any = None

    @cached_property
    def systems(self) -> tuple[AnySystem, ...]:
        """Each plant that was considered, with only the chosen inputs; for sensors, outputs."""
        return tuple(
            sys.to_dense() if isinstance(sys, SparseSystem) and sys.can_be_dense else sys
            for sys in self._systems
        )

    @property
    def system(self) -> Any:
        """The plant with only the chosen inputs; for sensors, outputs.

        An uncertain system, a polytope or a sampler stays one. Otherwise it is a StateSpace: of a
        list, the first. Only a plant that is too large to be dense comes back as an object with
        the sparse matrices ``A``, ``B``, ``C``, ``D`` and ``mass``.
        """
        return self.systems[0] if self._source is None else self._source

    @property
    def worst_plant(self) -> int:
        """The position in `systems` of the plant in which the selection does worst."""
        values = self.plant_objectives
        if values is None:
            values = self.plant_scores[:, self.selected].sum(axis=1)
        return int(values.argmax() if self.metric in _COSTS else values.argmin())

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

    def _standing(self) -> list[str]:
        """Say what the objective is, over which plants, and how far it is proved."""
        plants = {
            "proved": f" ({self.across} of {len(self._systems)} plants)",
            "sampled": f" ({self.across} of {len(self._systems)} sampled plants)",
            "found": " (worst plant found)",
        }[self.evidence]
        is_single = self.evidence == "proved" and (len(self._systems) == 1 or not self.across)
        proof = f"optimal by {self.solved_by}" if self.optimal else f"bound={self.bound:.6g}"
        return [f"{self.metric}={self.objective:.6g}{'' if is_single else plants}", proof]

    def __repr__(self) -> str:
        parts = self._standing()
        if (
            self.score_error
            and not self.optimal
            and self.margin <= self.score_error * len(self.selected)
        ):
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


@dataclass(frozen=True, eq=False, repr=False)
class JointPlacement(StoresFields, Result):
    """Actuators and sensors that were chosen together.

    Attributes
    ----------
    actuators, sensors : Placement
        The two selections. Each has the joint cost as its ``objective``, and says which plants
        were considered.
    objective : float
        The LQG cost.
    bound : float
        No pair of selections that meets the constraints costs less.
    optimal : bool
        Whether ``objective`` is proved to be the least possible.
    system : control.StateSpace, UncertainSystem, PolytopicSystem or callable
        The plant with only the chosen inputs and outputs, as in `Placement.system`.
    """

    actuators: Placement
    sensors: Placement
    objective: float
    bound: float
    optimal: bool
    system: Any

    @property
    def evidence(self) -> str:
        """``"proved"``, ``"sampled"`` or ``"found"``, as in `Placement`."""
        return self.actuators.evidence

    def _table(self) -> Table:
        rows = [("actuators", self.actuators.labels), ("sensors", self.sensors.labels)]
        return Table(repr(self), [(kind, ", ".join(labels)) for kind, labels in rows])

    def __repr__(self) -> str:
        first, second = (abridged(each.labels, _SHOWN) for each in (self.actuators, self.sensors))
        return f"JointPlacement([{first}] and [{second}], {', '.join(self.actuators._standing())})"
