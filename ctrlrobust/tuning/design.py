"""`tune`: check the arguments, and choose how the plants are covered."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, Literal

import control
import numpy as np

from ctrlrobust.checks import Seed, as_count, as_flag, as_number, as_probability, as_rng
from ctrlrobust.design.plants import Plants, as_plant
from ctrlrobust.design.search import SearchEffort
from ctrlrobust.errors import ModelError
from ctrlrobust.models.interconnection import Signals
from ctrlrobust.models.systems import SystemLike, as_system, is_system
from ctrlrobust.models.uncertain import PolytopicSystem, UncertainSystem
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.notices import counted_deadline
from ctrlrobust.runtime.parallel import as_executor
from ctrlrobust.scenario.feedback.sources import PlantsLike
from ctrlrobust.tuning.controllers.base import Controller
from ctrlrobust.tuning.goals import Goal
from ctrlrobust.tuning.outcome import Outcome
from ctrlrobust.tuning.results import TunedController
from ctrlrobust.tuning.robust.method import tune_robustly
from ctrlrobust.tuning.sampled import Risk, tune_on_samples
from ctrlrobust.tuning.task import TuningTask, as_goals


def tune(
    plants: SystemLike | PlantsLike,
    controller: Controller,
    minimize: Goal | Iterable[Goal] | None,
    *,
    subject_to: Goal | Iterable[Goal] = (),
    controls: Signals = None,
    measurements: Signals = None,
    unstable_poles: int = 0,
    epsilon: float | Literal["auto"] | None = None,
    beta: float = 1e-6,
    robust: bool = False,
    discard: int = 0,
    use_risk: bool = True,
    design_samples: int | None = None,
    starts: int | None = None,
    iterations: int | None = None,
    tolerance: float = 1e-5,
    rng: Seed = None,
    time_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> TunedController:
    """Tune the parameters of a controller ``u = -K y``, for one plant or for many.

    The loop is always made stable. The search is local, from several starts that it picks itself.

    Parameters
    ----------
    plants : system, sequence of systems, callable, UncertainSystem or PolytopicSystem
        One plant, or a list of operating points that must all meet the goals. With ``epsilon``,
        a list holds independent records of a random plant. A function from a
        `numpy.random.Generator` to a system is sampled, and so is an uncertain model, unless
        ``robust`` is set. The plants need the same inputs, outputs and ``dt``, but may differ in
        their states. A plant may also be a measured response, from `control.frd`.
    controller : PI, PID, LeadLag, FixedOrder, Diagonal or Custom
        The structure, with any bounds, fixed values and starting values.
    minimize : goal, list of goals or None
        The objective. Of several, the worst is improved, each relative to its own limit if it has
        one. Such a limit is only a scale here. None keeps as far inside ``subject_to`` as it can.
    subject_to : goal or list of goals
        Hard limits.
    controls, measurements : name, index or list of them, optional
        The plant's inputs that the controller drives, and the outputs that it reads. By default
        all. A name such as ``"u"`` also stands for ``"u[0]"``, ``"u[1]"`` and so on.
    unstable_poles : int
        How many poles each measured plant has in the open right half-plane, or outside the unit
        circle. Integrators do not count: they are read from the slope of the data.
    epsilon : float or "auto", optional
        The risk of the guarantee: the probability that a new plant is unstable, misses a limit or
        does worse than ``value``. It is 0.05 by default for a sampler. "auto" takes the least that
        recorded plants support.
    beta : float
        One minus the confidence of the guarantee.
    robust : bool
        Tune against the worst plants of an `UncertainSystem`, or of a list of them, and prove the
        goals for all its plants. The parameters are taken to be constant in time.
    discard : int
        How many of the held-out plants to give up for a better ``value``. The same ``epsilon``
        then takes more plants. With 0, ``use_risk`` decides.
    use_risk : bool
        Whether to discard up to 10 plants, as far as their size and number allow, so that the
        controller runs more of the risk that ``epsilon`` permits. If false, every held-out plant
        must pass, which takes the fewest plants and gives a more conservative controller.
    design_samples : int, optional
        How many random plants to tune on. It affects ``value`` and the time taken, but not the
        truth of the guarantee.
    starts : int, optional
        How many starting points to search from. By default more for small problems than for large.
    iterations : int, optional
        The most steps of one local search.
    tolerance : float
        The search ends when a step promises less than this relative gain.
    rng : int or numpy.random.Generator, optional
        Seeds the sampler and the starting points. Without it, only a sampler's result varies.
    time_limit : float, optional
        Seconds for the whole call. The search stops early enough to test or prove its best
        controller so far.
    executor : concurrent.futures.Executor, optional
        Draws and checks many plants in chunks. It has no effect on the result.
    progress : bool, optional
        Whether to show progress. By default only long work at a terminal or in a notebook does.

    Returns
    -------
    TunedController
        The ``controller``, its ``parameters``, the value of each goal, and any ``guarantee`` or
        ``certificate``.

    Raises
    ------
    UnmetGoalsError
        If no controller was found that is stabilising and meets ``subject_to``. It says what is
        missed and by how much, and its ``design`` is the best one found. Likewise if that
        controller could not be given its guarantee or its certificate.
    InfeasibleError
        If a plant has an unstable mode that no controller can move.

    References
    ----------
    Apkarian and Noll, *Optimization-based control design techniques and tools*.

    Examples
    --------
    The PI controller that rejects slow disturbances best, with a peak sensitivity of 1.4:

    >>> from ctrlrobust.tuning import PI, Sensitivity
    >>> s = control.tf("s")
    >>> design = tune(
    ...     1 / (s + 1) ** 3, PI(), Sensitivity(weight=1 / s, band=(0, 0.01)),
    ...     subject_to=Sensitivity(at_most=1.4),
    ... )
    >>> {name: round(value, 2) for name, value in design.parameters.items()}
    {'kp': 0.63, 'ki': 0.33}
    """
    limits = as_goals(subject_to, "subject_to")
    objectives = as_goals(minimize, "minimize") or limits
    if not objectives:
        raise ModelError("There is no goal. Give one as minimize, such as Sensitivity().")
    effort = SearchEffort(
        None if starts is None else as_count(starts, "starts", 1),
        None if iterations is None else as_count(iterations, "iterations", 1),
        as_number(tolerance, "tolerance", above=0, below=1),
    )
    risk = Risk(
        None if epsilon is None or epsilon == "auto" else as_probability(epsilon, "epsilon"),
        as_probability(beta, "beta"),
        as_count(discard, "discard") or (None if as_flag(use_risk, "use_risk") else 0),
        None if design_samples is None else as_count(design_samples, "design_samples", 1),
    )
    robust = as_flag(robust, "robust")
    is_random = not robust and _is_random(plants, epsilon is not None)
    if not is_random and (epsilon is not None or discard or design_samples):
        raise ModelError(
            "epsilon, discard and design_samples are for random plants: a sampler, a list of "
            "recorded plants with epsilon, or an UncertainSystem without robust=True."
        )
    progress = None if progress is None else as_flag(progress, "progress")
    executor, unstable_poles = as_executor(executor), as_count(unstable_poles, "unstable_poles")
    task = TuningTask(
        controller,
        objectives,
        limits,
        controls,
        measurements,
        unstable_poles,
        effort,
        executor,
        progress,
    )
    with (
        counted_deadline(time_limit, progress, "Tuning") as deadline,
        blas_threads(),
        np.errstate(all="ignore"),
    ):
        if is_random:
            return tune_on_samples(task, plants, risk, rng, deadline)
        generator = as_rng(0 if rng is None else rng)
        if robust:
            return tune_robustly(task, _as_models(plants), generator, deadline)
        return _for_all(task, [_as_known(*named) for named in _named(plants)], generator, deadline)


def _for_all(
    task: TuningTask,
    systems: list[control.StateSpace],
    rng: np.random.Generator,
    deadline: Deadline,
) -> TunedController:
    """Tune for given plants, all of which must meet the goals."""
    form, ports = task.fit(systems[0])
    plants = Plants.of(systems, ports)
    search = task.search(task.formulate(form, plants), plants, rng)
    outcome = Outcome.of(search, search.solve(deadline))
    outcome.require_met(deadline.expired)
    return outcome.design()


def _is_one(plants: Any) -> bool:
    """Tell one plant, which may be a tuple of matrices, from several."""
    if isinstance(plants, tuple | list) and plants:
        first = plants[0]
        return not (is_system(first) or isinstance(first, tuple) or hasattr(first, "nominal"))
    return (
        isinstance(plants, str | Mapping) or is_system(plants) or not isinstance(plants, Iterable)
    )


def _is_random(plants: Any, has_epsilon: bool) -> bool:
    if isinstance(plants, UncertainSystem):
        return bool(plants.blocks)
    is_sampler = callable(plants) and not is_system(plants)
    return (
        is_sampler or isinstance(plants, PolytopicSystem) or (has_epsilon and not _is_one(plants))
    )


def _named(plants: Any) -> list[tuple[Any, str]]:
    """Return each plant with its name in an error message."""
    if _is_one(plants):
        return [(plants, "plants")]
    named = [(sys, f"plant {label}") for label, sys in enumerate(plants)]
    if not named:
        raise ModelError("plants is empty. Pass at least one system, or a sampler.")
    return named


def _as_known(sys: Any, name: str) -> control.StateSpace:
    if not isinstance(sys, UncertainSystem):
        return as_plant(sys, name)
    if sys.blocks:
        raise ModelError(f"{name} is uncertain. A list of uncertain systems needs robust=True.")
    return sys.nominal


def _as_models(plants: Any) -> list[UncertainSystem]:
    if isinstance(plants, UncertainSystem):
        return [plants]
    if isinstance(plants, control.FrequencyResponseData):
        raise ModelError(
            "robust=True needs an UncertainSystem, and a measured response has no model to prove "
            "anything about. Pass a list of responses to cover them all, and ask for Margins."
        )
    if isinstance(plants, PolytopicSystem) or (callable(plants) and not is_system(plants)):
        raise ModelError(
            "robust=True needs an UncertainSystem, such as ctrlrobust.tf builds from Parameters. "
            "A sampler or a polytope gets a probabilistic guarantee, without robust=True."
        )
    return [
        sys if isinstance(sys, UncertainSystem) else UncertainSystem(as_system(sys, name), [])
        for sys, name in _named(plants)
    ]
