"""Estimate the risk of any gain on fresh plants."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import (
    Seed,
    as_count,
    as_flag,
    as_matrix,
    as_number,
    as_probability,
)
from ctrlrobust.errors import ModelError
from ctrlrobust.risk.estimate import estimate_risk
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.runtime.parallel import as_executor
from ctrlrobust.scenario.feedback.batch import Shape
from ctrlrobust.scenario.feedback.evaluation import Workers
from ctrlrobust.scenario.feedback.results import ScenarioDesign, Validation, promise
from ctrlrobust.scenario.feedback.sources import (
    VALIDATION,
    PlantsLike,
    as_source,
    take_for_validation,
    warn_of_repeats,
)
from ctrlrobust.scenario.feedback.specification import Specification, as_specification


@runtime_checkable
class _Tuned[Estimate](Protocol):
    """A result of `ctrlrobust.tune`, which knows its own goals."""

    def validate(
        self,
        plants: PlantsLike,
        *,
        samples: int | None,
        beta: float,
        rng: Seed,
        executor: Executor | None,
        progress: bool | None,
    ) -> Estimate: ...


def validate[Estimate](
    K: ArrayLike | ScenarioDesign | _Tuned[Estimate],
    plants: PlantsLike,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    *,
    cost: float | None = None,
    samples: int | None = None,
    beta: float = 1e-6,
    disturbance: ArrayLike | None = None,
    output_feedback: bool | None = None,
    decay: float | None = None,
    damping: float | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Validation | Estimate:
    """Estimate how often a gain fails on fresh plants, with exact confidence limits.

    A plant violates if its loop is unstable, misses ``decay`` or ``damping``, or costs more than
    ``cost``. The limits hold only if the plants played no part in choosing the gain. A sampler's
    plants never did, even with the ``rng`` that `scenario_feedback` was given.

    Parameters
    ----------
    K : array_like, ScenarioDesign or TunedController
        Any gain, for ``u = -K x``. A design also supplies every weight, limit and ``cost`` that
        is not given here. A result of `ctrlrobust.tune` is held to its own goals.
    plants : sequence of systems, callable, UncertainSystem or PolytopicSystem
        As for `scenario_feedback`.
    Q, R : array_like, optional
        The weights of the cost. The default is the identity.
    cost : float, optional
        The most that a plant may cost. By default there is no limit.
    samples : int, optional
        How many plants to try: by default all the recorded ones, or 2000 from a sampler.
    beta : float
        One minus the confidence of the limits.
    disturbance, output_feedback, decay, damping, rng, executor, progress
        As for `scenario_feedback`.

    Returns
    -------
    Validation
        The number of violations, exact limits on the risk, and each plant's cost. For a tuned
        controller, a `ctrlrobust.tuning.TuningValidation`.

    Examples
    --------
    A pole that is uniform between 0 and 2 escapes the gain 1.5 a quarter of the time.

    >>> import control
    >>> def sampler(rng):
    ...     return control.ss(rng.uniform(0, 2), 1, 1, 0)
    >>> result = validate([[1.5]], sampler, samples=500, rng=0)
    >>> result.lower < 0.25 < result.upper
    True
    """
    beta = as_probability(beta, "beta")
    executor = as_executor(executor)
    progress = None if progress is None else as_flag(progress, "progress")
    samples = None if samples is None else as_count(samples, "samples", 1)
    given = {
        "Q": Q,
        "R": R,
        "disturbance": disturbance,
        "output_feedback": output_feedback,
        "decay": decay,
        "damping": damping,
    }
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(K, _Tuned):
        if given or cost is not None:
            raise ModelError(
                f"{next(iter(given), 'cost')} is for a static gain. A tuned controller is held to "
                "the goals that it was tuned for."
            )
        return K.validate(
            plants, samples=samples, beta=beta, rng=rng, executor=executor, progress=progress
        )
    source, _ = as_source(plants, rng, VALIDATION)
    if isinstance(K, ScenarioDesign):
        spec = _like_design(source.shape, given, K._goal)
        cost = K.cost if cost is None else cost
        K = K.K
    else:
        spec = _with_defaults(source.shape, given)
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


def _with_defaults(shape: Shape, given: dict[str, Any]) -> Specification:
    defaults = {
        "Q": 1.0,
        "R": 1.0,
        "disturbance": None,
        "output_feedback": False,
        "decay": 0,
        "damping": 0,
    }
    return as_specification(shape, **defaults | given)


def _like_design(shape: Shape, given: dict[str, Any], designed: Specification) -> Specification:
    """Fill in what is not given from the specification of a design."""
    n = designed.shape.modeled
    if designed.shape.hidden and not shape.hidden:  # such as recorded samples of the same model
        shape = replace(shape, hidden=max(shape.states - n, 0))
    dt = designed.shape.timebase_with(shape.dt)
    if dt is None or (shape.modeled, shape.inputs) != (n, designed.shape.inputs):
        raise ModelError(f"The plants have {shape}, but the design is for {designed.shape}.")
    known = {
        "Q": designed.Q[:n, :n],
        "R": designed.R,
        "disturbance": designed.disturbance[:n],
        "output_feedback": designed.output_feedback,
        # With dt=True, the design's rate was per sample.
        "decay": designed.decay / dt if designed.shape.dt is True else designed.decay,
        "damping": designed.damping,
    }
    return as_specification(replace(shape, dt=dt), **known | given)
