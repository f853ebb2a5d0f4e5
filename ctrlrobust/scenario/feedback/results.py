"""What `scenario_feedback` and `validate` return."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context
from functools import partial
from typing import TYPE_CHECKING, Any

import control
import numpy as np

from ctrlrobust.checks import Seed, as_count, as_flag, as_matrix, as_number, as_probability
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import ComplexArray, Mask, Matrix, Vector
from ctrlrobust.models.cost_loop import cost_loop, output_cost_loop
from ctrlrobust.models.systems import SystemLike, Timebase, state_space
from ctrlrobust.models.uncertain import PolytopicSystem, UncertainSystem, as_uncertain, closed_like
from ctrlrobust.risk.estimate import RiskEstimate, estimate_risk
from ctrlrobust.risk.guarantee import Guarantee
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.runtime.parallel import as_executor
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.scenario.feedback import plot
from ctrlrobust.scenario.feedback.evaluation import Verdicts, Workers
from ctrlrobust.scenario.feedback.scenarios import Shape, restored_scenarios, stored_scenarios
from ctrlrobust.scenario.feedback.sources import (
    VALIDATION,
    PlantsLike,
    as_source,
    take_for_validation,
    warn_of_repeats,
)
from ctrlrobust.scenario.feedback.specification import Specification, like_design, with_defaults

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

    def __getstate__(self) -> dict[str, Any]:
        """Store plain data in place of the internal objects."""
        goal = self._goal.__getstate__() | {"shape": vars(self._goal.shape)}
        return {name: stored_scenarios(each) for name, each in vars(self).items()} | {"_goal": goal}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: restored_scenarios(each) for name, each in state.items()})
        if isinstance(goal := state["_goal"], dict):  # releases up to 0.2 stored the object itself
            goal["shape"] = Shape(**goal["shape"])
            vars(self)["_goal"] = Specification(**goal)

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

    @property
    def controller(self) -> control.StateSpace:
        """K as a static system from the states, or the outputs, to the inputs: ``u = -K y``."""
        system = _static(self.K, self._goal.shape.dt)
        if self._model is not None:
            plant = self._model.nominal
            read = plant.output_labels if self._goal.output_feedback else plant.state_labels
            system.update_names(inputs=read, outputs=plant.input_labels)
        return system

    def cost_loop(self, sys: SystemLike | None = None) -> Any:
        """Return the closed loop from the disturbance to z, where ``z' z = x' Q x + u' R u``.

        Its squared H2 norm is the cost. So one more call bounds the cost of every plant of a model:
        ``worst_case_h2(design.cost_loop(), time_varying=False).upper ** 2``.

        Parameters
        ----------
        sys : system, UncertainSystem or PolytopicSystem, optional
            As for `closed_loop`.

        Returns
        -------
        control.StateSpace, UncertainSystem or PolytopicSystem
            Of the kind of ``sys``.
        """
        goal, n = self._goal, self._goal.shape.modeled
        close = output_cost_loop if goal.output_feedback else cost_loop
        return close(self._fitting(sys)[0], self.K, goal.Q[:n, :n], goal.R, goal.disturbance[:n])

    def validate(
        self,
        plants: PlantsLike | None = None,
        *,
        samples: int | None = None,
        beta: float = 1e-6,
        rng: Seed = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> "Validation":
        """Estimate how often the gain breaks its promise on fresh plants, with exact limits.

        Parameters
        ----------
        plants : sequence of systems, callable, UncertainSystem or PolytopicSystem, optional
            By default the uncertain model that the gain was designed for.
        samples, beta, rng, executor, progress
            As in `ctrlrobust.scenario.validate`.

        Returns
        -------
        ctrlrobust.scenario.Validation
            The number of violations, exact limits on the risk, and each plant's cost.
        """
        if (plants := self._model if plants is None else plants) is None:
            raise ModelError("validate needs plants, as the design was not for an uncertain model.")
        return count_violations(self, plants, {}, None, samples, beta, rng, executor, progress)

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
        sys, dt = self._fitting(sys)
        plant = as_uncertain(sys).nominal
        if self._goal.output_feedback:
            return closed_like(sys, _static(self.K, dt))
        loop = closed_like(sys, np.pad(self.K, ((0, 0), (0, plant.nstates - self.K.shape[1]))))
        if plant.dt is None or plant.dt is True:  # a matrix has no dt to hand on, but a system has
            loop = closed_like(loop, _static(np.zeros(plant.D.T.shape), dt))
        return loop

    def _fitting(self, sys: Any) -> tuple[Any, Timebase]:
        """Return the plant to close a loop around, and the loop's ``dt``."""
        if sys is None and self._model is None:
            raise ModelError(
                "The gain was designed from samples and not from a model, so it needs "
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
        return sys, dt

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


def count_violations(
    K: Any,
    plants: PlantsLike,
    given: dict[str, Any],
    cost: float | None,
    samples: int | None,
    beta: float,
    rng: Seed,
    executor: Executor | None,
    progress: bool | None,
) -> Validation:
    """Test a gain or a design on fresh plants, with any weights and limits that are ``given``."""
    beta = as_probability(beta, "beta")
    executor = as_executor(executor)
    progress = None if progress is None else as_flag(progress, "progress")
    samples = None if samples is None else as_count(samples, "samples", 1)
    source, _ = as_source(plants, rng, VALIDATION)
    if isinstance(K, ScenarioDesign):
        spec = like_design(source.shape, given, K._goal)
        cost = K.cost if cost is None else cost
        K = K.K
    else:
        spec = with_defaults(source.shape, given)
    gain = as_matrix(K, "K", *spec.stated_gain_shape)
    unlimited = cost is None or (isinstance(cost, float) and cost == math.inf)
    bound = math.inf if unlimited else as_number(cost, "cost", at_least=0)
    scenarios = take_for_validation(source, samples)
    workers = Workers.for_gain(source.shape, executor, progress)
    with blas_threads(spec.shape.states):
        verdicts = workers.examine(partial(spec.judge, spec.padded(gain)), scenarios)
    warn_of_repeats(verdicts.fingerprints, np.asarray(scenarios.labels))
    assert verdicts.poles is not None
    costs = verdicts.scores.table[0]
    violated = verdicts.failed | (costs > bound)
    estimate = estimate_risk(
        int(violated.sum()), len(scenarios), beta, "gain", promise(spec, bound)
    )
    return Validation(
        **vars(estimate),
        K=gain,
        cost=bound,
        scenarios=scenarios,
        costs=costs,
        violated=violated,
        poles=verdicts.poles,
        _goal=spec,
        unstable=int(np.isinf(costs).sum()),
    )
