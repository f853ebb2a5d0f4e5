"""Estimate the risk of any gain on fresh plants."""

from concurrent.futures import Executor
from typing import Protocol, runtime_checkable

from numpy.typing import ArrayLike

from ctrlrobust.checks import (
    Seed,
)
from ctrlrobust.errors import ModelError
from ctrlrobust.scenario.feedback.results import ScenarioDesign, Validation, count_violations
from ctrlrobust.scenario.feedback.sources import (
    PlantsLike,
)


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
    K : array_like, ScenarioDesign, RobustFeedback or TunedController
        Any gain, for ``u = -K x``. A design also supplies every weight, limit and ``cost`` that
        is not given here. Any other design is held to its own goals.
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
    given = {
        "Q": Q,
        "R": R,
        "disturbance": disturbance,
        "output_feedback": output_feedback,
        "decay": decay,
        "damping": damping,
    }
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(K, _Tuned) and not isinstance(K, ScenarioDesign):
        if given or cost is not None:
            raise ModelError(
                f"{next(iter(given), 'cost')} is for a static gain. This design is held to "
                "the goals that it was made for."
            )
        return K.validate(
            plants, samples=samples, beta=beta, rng=rng, executor=executor, progress=progress
        )
    return count_violations(K, plants, given, cost, samples, beta, rng, executor, progress)
