"""What `scenario_feedback` and `validate` return."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context
from typing import TYPE_CHECKING, Any

import control
import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import ComplexArray, Mask, Matrix, Vector
from ctrlrobust.models.systems import SystemLike, Timebase, state_space
from ctrlrobust.models.uncertain import PolytopicSystem, UncertainSystem, as_uncertain, closed_like
from ctrlrobust.risk.estimate import RiskEstimate
from ctrlrobust.risk.guarantee import Guarantee
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.scenario.feedback import plot
from ctrlrobust.scenario.feedback.batch import Shape
from ctrlrobust.scenario.feedback.evaluation import Verdicts
from ctrlrobust.scenario.feedback.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class _Assessed:
    """A gain, a cost bound, and how some plants fared against them."""

    K: Matrix
    cost: float
    scenarios: Sequence[control.StateSpace]
    costs: Vector
    violated: Mask
    poles: ComplexArray
    _goal: Specification

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the share of the scenarios that exceed each cost, and mark the bound.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plot.cost_distribution(ax, self.costs, self.cost, self._risk_limit())

    def plot_poles(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the scenarios' closed-loop poles, and the limits that they must keep.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plot.pole_cloud(ax, self.poles, self.violated[: len(self.poles)], self._goal.poles)

    def _risk_limit(self) -> float:
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class ScenarioDesign(_Assessed, Result):
    """A gain for an uncertain plant, with what is promised of it.

    Attributes
    ----------
    K : ndarray
        The gain of ``u = -K x``, or of ``u = -K y`` for output feedback.
    cost : float
        The bound on a new plant's cost that the guarantee promises.
    guarantee : Guarantee
        The promise. Print it for a sentence.
    method : str
        ``"direct"`` or ``"lmi"``.
    scenarios : sequence of StateSpace
        The plants on which `K` was last assessed: the held-out ones, or else those of the convex
        program. A sampler's plants are not kept, but drawn again from their seeds.
    held_out : sequence of StateSpace
        `scenarios` if they played no part in the design, and otherwise empty.
    costs : ndarray
        The cost of each of `scenarios`; infinite for an unstable loop.
    violated : ndarray of bool
        Which of `scenarios` break the promise. Only discarded ones do.
    poles : ndarray
        The closed-loop poles of the first 2000 of `scenarios`, one row for each.
    lyapunov : ndarray or None
        For ``method="lmi"``, the Lyapunov matrix that the kept scenarios share: ``x' lyapunov x``
        decreases along each of their closed loops.
    suboptimality : float or None
        For ``fast=True``, how far the second step raised `cost` above the program's optimum.
    converged : bool
        False if the direct search ran out of ``time_limit`` or of evaluations, so that a gain of
        lower cost may lie nearby. The guarantee holds all the same.
    """

    guarantee: Guarantee
    method: str
    held_out: Sequence[control.StateSpace]
    lyapunov: Matrix | None = None
    suboptimality: float | None = None
    converged: bool = True
    _model: UncertainSystem | PolytopicSystem | None = None

    def closed_loop(self, sys: SystemLike | None = None) -> Any:
        """Close the loop around a plant: ``u = r - K x``, or ``u = r - K y`` for output feedback.

        Parameters
        ----------
        sys : system, UncertainSystem or PolytopicSystem, optional
            The plant. By default it is the uncertain model that the gain was designed for.

        Returns
        -------
        control.StateSpace, UncertainSystem or PolytopicSystem
            The loop from r to y, of the kind of ``sys`` and with its signal names. Its ``dt`` is
            what python-control gives for ``sys`` under a controller with the design's ``dt``.
        """
        if sys is None and self._model is None:
            raise ModelError(
                "The gain was designed from samples and not from a model, so closed_loop needs "
                "the plant: pass a system, such as one of scenarios."
            )
        sys = self._model if sys is None else sys
        plant = as_uncertain(sys).nominal
        designed = self._goal.shape
        if self._goal.output_feedback:
            fits = plant.noutputs == designed.outputs
        else:  # a sample of a model with unmodelled dynamics has their states last
            extra = plant.nstates - designed.modeled
            fits = extra == 0 or (extra > 0 and designed.hidden > 0)
        dt = designed.timebase_with(plant.dt)
        if not fits or plant.ninputs != designed.inputs or dt is None:
            raise ModelError(
                f"sys has {Shape.of(plant)}, but the gain is for plants with {designed}."
            )
        if self._goal.output_feedback:
            return closed_like(sys, _static(self.K, dt))
        loop = closed_like(sys, np.pad(self.K, ((0, 0), (0, extra))))
        if plant.dt is None or plant.dt is True:  # a matrix has no dt to hand on, but a system has
            loop = closed_like(loop, _static(np.zeros(plant.D.T.shape), dt))
        return loop

    def _risk_limit(self) -> float:
        return self.guarantee.epsilon

    def __repr__(self) -> str:
        return (
            f"ScenarioDesign(method={self.method!r}, K: {self.K.shape[0]}x{self.K.shape[1]}, "
            f"cost={self.cost:.6g}, {self.guarantee!r})"
        )

    def _table(self) -> Table:
        rows = [
            ("method", self.method),
            ("K, in u = -K y" if self._goal.output_feedback else "K, in u = -K x", self.K),
            ("cost bound", _shown(self.cost)),
            ("suboptimality", self.suboptimality),
            ("converged", self.converged),
            *self.guarantee._rows(),
        ]
        return Table("Scenario design", rows)


@dataclass(frozen=True, eq=False, repr=False)
class Validation(_Assessed, RiskEstimate):
    """A `RiskEstimate` for a gain, on fresh plants.

    A plant violates if it is unstable, misses a pole limit or costs more than `cost`.

    Attributes
    ----------
    unstable : int
        How many of the violations are unstable loops.
    K : ndarray
        The gain.
    cost : float
        The bound that the costs were held to; infinite if there was none.
    scenarios : sequence of StateSpace
        The plants. A sampler's are not kept, but drawn again from their seeds.
    costs : ndarray
        The cost of each; infinite for an unstable loop.
    violated : ndarray of bool
        Which of them violate.
    poles : ndarray
        The closed-loop poles of the first 2000, one row for each.
    """

    unstable: int

    def _risk_limit(self) -> float:
        return self.upper

    def _table(self) -> Table:
        return Table("Validation", [("unstable loops", self.unstable), *self._rows()])


def _static(gain: Matrix, dt: Timebase) -> control.StateSpace:
    rows, columns = gain.shape
    return state_space(np.zeros((0, 0)), np.zeros((0, columns)), np.zeros((rows, 0)), gain, dt)


def _shown(cost: float) -> str:
    """Show a bound to six digits, never as less than it is."""
    return f"{float(Context(6, ROUND_CEILING).create_decimal(cost)):g}"


def promise(spec: Specification, cost: float) -> str:
    """Say in words what a plant that does not violate does. The cost is rounded up."""
    limit = f", with cost at most {_shown(cost)}" if cost < np.inf else ""
    return f"a new plant's closed loop is {spec.poles}{limit}"


def make_design(
    method: str,
    K: Matrix,
    cost: float,
    guarantee: Guarantee,
    spec: Specification,
    scenarios: Sequence[control.StateSpace],
    verdicts: Verdicts,
    *,
    held_out: bool,
) -> ScenarioDesign:
    """Build the result of a design, and put its promise into words."""
    assert verdicts.poles is not None
    return ScenarioDesign(
        K,
        cost,
        scenarios,
        verdicts.scores.table[0],
        np.asarray(verdicts.levels > cost),
        verdicts.poles,
        spec,
        replace(guarantee, claim=promise(spec, cost)),
        method,
        scenarios if held_out else scenarios[:0],
    )
