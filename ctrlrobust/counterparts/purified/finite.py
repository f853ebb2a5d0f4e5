"""Finite-horizon synthesis of affine purified-output laws.

References
----------
Ben-Tal, El Ghaoui and Nemirovski, *Robust Optimization*.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ctrlrobust.checks import Seed, as_choice, as_count, as_flag, as_probability, as_rng
from ctrlrobust.counterparts.purified import disturbances
from ctrlrobust.counterparts.purified.controller import PurifiedControl
from ctrlrobust.counterparts.purified.cuts import ScenarioSynthesis, VertexSynthesis
from ctrlrobust.counterparts.purified.disturbances import Cause, Gaussian, SampledDisturbances
from ctrlrobust.counterparts.purified.plant import Plant
from ctrlrobust.counterparts.purified.problem import LawProblem
from ctrlrobust.counterparts.purified.specification import (
    Limit,
    Objective,
    PeakCost,
    QuadraticCost,
    TrajectoryLimits,
)
from ctrlrobust.counterparts.purified.synthesis import Synthesis
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.models.systems import SystemLike
from ctrlrobust.risk.guarantee import Guarantee
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.notices import counted_deadline, warn

_TOLERANCE = 1e-6  # of a limit's size
_TWO_SIGMA = 0.025  # the risk of the band that shows a Gaussian design without limits


def purified_control(
    sys: SystemLike,
    horizon: int,
    disturbance: Any,
    *,
    controls: Any,
    measurements: Any = None,
    x0: Any = None,
    state_bounds: tuple[Any, Any] | None = None,
    input_bounds: tuple[Any, Any] | None = None,
    output_bounds: tuple[Any, Any] | None = None,
    constraints: Iterable[Limit] = (),
    cost: Any = None,
    objective: str | None = None,
    covariance: Any = None,
    epsilon: float | None = None,
    beta: float = 1e-6,
    method: str | None = None,
    joint: bool = True,
    memory: int | None = None,
    K: Any = None,
    rng: Seed = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> PurifiedControl:
    """Design the best affine output feedback over a finite horizon, under limits.

    The closed loop is affine in a law of the purified outputs, and those laws give exactly the
    closed loops of affine output feedback, so the design is one convex program.

    Parameters
    ----------
    sys : system or list of systems
        In discrete time; a list has one for each step.
    horizon : int
        The number of steps T.
    disturbance : UncertaintySet, Gaussian, array_like or callable
        A set holds each step's disturbances, or the whole sequence if that is its dimension.
        Scenarios are an array of shape (N, T, disturbances), or a function of a random generator
        that returns one of them.
    controls : indices or names
        The inputs that the law sets. The other inputs are the disturbances.
    measurements : indices or names, optional
        The outputs that it sees; by default all. ``u[t]`` may depend on ``y[0] ... y[t]``.
    x0 : array_like, UncertaintySet or Gaussian, optional
        The initial state; by default zero. An expected cost counts only a set's center.
    state_bounds, input_bounds, output_bounds : (low, high), optional
        Bounds on ``x[1] ... x[T]``, and on the controls and outputs at the steps 0 to T - 1. Each
        side is None, a number, one for each signal, or a row of them for each step, and may hold
        infinities.
    constraints : sequence of Limit, optional
        Bounds on sums over the trajectory.
    cost : QuadraticCost, LinearCost or PeakCost, optional
        By default the peak of the controls; or their energy, if the objective is expected.
    objective : {"worst", "expected"}, optional
        By default ``"worst"``, except for a Gaussian.
    covariance : float or array_like, optional
        Of disturbances in a set, for one step or for all; their mean is its center. An expected
        quadratic cost needs it, and ``method="lagrangian"`` uses it.
    epsilon : float, optional
        The probability with which the limits may fail. The entries of a `Box` are then taken as
        independent, with their means at its center. For a function of scenarios the default is
        0.05, and for an array the best level that it supports.
    beta : float, optional
        One minus the confidence of a design by scenarios.
    method : str, optional
        For a `Box` with ``epsilon``: as in `chance_constraint`, by default ``"ballbox"``.
        ``"budgeted"`` keeps the program linear.
    joint : bool, optional
        Whether ``epsilon`` covers all limits together, or each inequality on its own. Scenarios
        always cover all together.
    memory : int, optional
        How many of the latest purified outputs the law may use; by default all.
    K : array_like, optional
        A gain on the measurements that the law corrects. For an unstable plant a stabilising one
        keeps the numbers small. With full memory it does not change the optimum.
    rng : int or Generator, optional
        For a function of scenarios.
    time_limit : float, optional
        Seconds after which to give up, with an `InconclusiveError`.
    progress : bool, optional
        Whether to count the steps on a bar. By default only for long work at a terminal.

    Returns
    -------
    PurifiedControl
        Its limits and cost have been recomputed from its gains.

    Raises
    ------
    SpecificationError
        An `InfeasibleError` that says how far the disturbance set must shrink. With ``epsilon``
        it speaks of the safe approximation or of the scenarios.
    InconclusiveError
        If the solver's law does not pass that check, or rounding may hide a law, as for an
        unstable plant over a long horizon without K.

    Examples
    --------
    Keep a stock within ±3 under a demand within ±1, with the smallest peak order:

    >>> import control
    >>> from ctrlrobust.counterparts import Box
    >>> store = control.ss(1, [[1, -1]], 1, 0, dt=1, inputs=["order", "demand"])
    >>> design = purified_control(store, 10, Box(-1, 1), controls="order", state_bounds=(-3, 3))
    >>> round(design.cost, 4)
    0.7778
    >>> bool(design.worst_case("limits").violation < 1e-9)
    True
    """
    plant = Plant.of(sys, horizon, controls, measurements, K)
    bounds = {"states": state_bounds, "inputs": input_bounds, "outputs": output_bounds}
    limits = TrajectoryLimits.of(plant, bounds, constraints)
    default = "expected" if isinstance(disturbance, Gaussian) else "worst"
    worst = as_choice(objective or default, "objective", ("worst", "expected")) == "worst"
    effort = PeakCost(inputs=1) if worst else QuadraticCost(0, 1)
    goal = Objective.of(effort if cost is None else cost, plant)
    epsilon = None if epsilon is None else as_probability(epsilon, "epsilon")
    beta = as_probability(beta, "beta")
    joint = as_flag(joint, "joint")
    memory = None if memory is None else as_count(memory, "memory")
    start = disturbances.initial_state(x0, plant.size("states"))
    _check_model(disturbance, start, covariance, epsilon, method)

    with blas_threads(), counted_deadline(time_limit, progress, "Law") as deadline:
        if disturbances.is_sampled(disturbance):
            scenarios = SampledDisturbances(disturbance, plant, as_rng(rng))
            problem = LawProblem(plant, start.joined(scenarios.cause), limits, goal, memory)
            _check_cost(problem, worst, bounded=True)
            samples, guarantee = scenarios.draw(problem.laws.dimension + worst, epsilon, beta)
            claim = "the limits and the cost hold" if worst else "the limits hold"
            guarantee = replace(guarantee, claim=f"{claim} for a new disturbance")
            return _checked(
                ScenarioSynthesis(problem, samples, worst, deadline), guarantee.epsilon, guarantee
            )

        steps = plant.size("disturbances"), plant.horizon
        noise = disturbances.sequence(disturbance, *steps, covariance, "disturbance")
        problem = LawProblem(plant, start.joined(noise), limits, goal, memory)
        _check_cost(problem, worst, bounded=not isinstance(disturbance, Gaussian))
        region = support = problem.cause.region
        if epsilon or region is None:
            if not epsilon and limits.count:
                raise ModelError("No limit holds for every Gaussian disturbance. Pass epsilon.")
            risk = epsilon / (max(limits.count, 1) if joint else 1) if epsilon else _TWO_SIGMA
            region = disturbances.safe_region(start, noise, disturbance, method, risk)
        synthesis = _synthesis(problem, region, support if worst else None, deadline)
        return _checked(synthesis, epsilon or 0.0)


def _synthesis(
    problem: LawProblem,
    region: UncertaintySet,
    cost_region: UncertaintySet | None,
    deadline: Deadline,
) -> Synthesis:
    """A quadratic cost is worst at a vertex, so it is exact where the vertices can be listed."""
    if cost_region and problem.objective.kind == "quadratic":
        vertices = cost_region._vertices()
        if vertices is not None:
            return VertexSynthesis(problem, region, vertices, deadline)
    return Synthesis(problem, region, cost_region, deadline)


def _check_model(
    disturbance: Any, start: Cause, covariance: Any, epsilon: Any, method: Any
) -> None:
    sampled = disturbances.is_sampled(disturbance)
    gaussian = isinstance(disturbance, Gaussian)
    if sampled and start.size:
        raise ModelError("With scenarios, x0 must be a known vector.")
    if start.size and start.region is None and not gaussian:
        raise ModelError("x0 can be Gaussian only if disturbance is.")
    if covariance is not None and (sampled or gaussian):
        raise ModelError("covariance is for a set. Scenarios and a Gaussian bring their own.")
    if method is not None and (sampled or epsilon is None):
        raise ModelError("method chooses a safe approximation: it needs epsilon, and no scenarios.")


def _check_cost(problem: LawProblem, worst: bool, bounded: bool) -> None:
    kind = problem.objective.kind
    if worst and not bounded:
        raise ModelError("A Gaussian disturbance has no worst case. Use objective='expected'.")
    if not worst and kind == "peak":
        raise ModelError("An expected cost must be given as a QuadraticCost or a LinearCost.")
    if not worst and kind == "quadratic" and problem.cause.root is None:
        raise ModelError("An expected quadratic cost needs the disturbance's covariance.")


def _checked(
    synthesis: Synthesis, epsilon: float, guarantee: Guarantee | None = None
) -> PurifiedControl:
    """Solve, turn the choice into gains, and recompute from those all that is promised."""
    problem = synthesis.problem
    region = synthesis.region
    choice = synthesis.solve()
    T, m, p = problem.plant.horizon, *problem.plant.K.shape
    H = problem.laws.gains(problem.units[:, None] * choice.response)
    offsets = (problem.units * choice.nominal - H @ problem.purified.free).reshape(T, m)
    gains = H.reshape(T, m, T, p).swapaxes(1, 2)
    design = PurifiedControl(
        np.nan, offsets, gains, epsilon, guarantee, _problem=problem, _region=region
    )
    nominal, slopes = design._closed(problem.limited)
    for sign, side in ((1, problem.high), (-1, problem.low)):
        rows = np.flatnonzero(np.isfinite(side))
        excess = sign * (nominal - side)[rows] + region.support(sign * slopes[rows])
        for k in np.flatnonzero(~(excess <= _TOLERANCE * np.maximum(np.abs(side[rows]), 1)))[:1]:
            raise InconclusiveError(
                f"The solver's law exceeds the limit on {problem.limits.names[rows[k]]} by "
                f"{excess[k] * problem.sizes[rows[k]]:.3g}. If the plant is unstable, pass a "
                "stabilising K."
            )
    if problem.laws.lossy and problem.outgrows_rounding:
        warn(f"The law keeps its limits, but may be far from the best. {problem.doubt}")
    power = 2 if problem.objective.kind == "quadratic" else 1
    cost = choice.cost(*design._closed(problem.costed)) * problem.cost_size**power
    return replace(design, cost=float(cost))
