"""`tune`: check the arguments, and choose how the plants are covered."""

from collections.abc import Iterable
from concurrent.futures import Executor
from copy import copy
from dataclasses import replace
from typing import Any, Literal

import control
import numpy as np

from ctrlrobust.checks import Seed, as_count, as_flag, as_number, as_probability, as_rng
from ctrlrobust.design.plants import Plants, Wiring
from ctrlrobust.design.search import SearchEffort
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Vector
from ctrlrobust.models import Parameter
from ctrlrobust.models.interconnection import Signals
from ctrlrobust.models.systems import SystemLike, as_system
from ctrlrobust.models.uncertain import PolytopicSystem, UncertainSystem
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.notices import counted_deadline
from ctrlrobust.runtime.parallel import as_executor
from ctrlrobust.scenario.feedback.sources import PlantsLike
from ctrlrobust.tuning import arguments
from ctrlrobust.tuning.controllers.base import ControllerStructure
from ctrlrobust.tuning.controllers.diagonal import Diagonal
from ctrlrobust.tuning.diagram import Diagram
from ctrlrobust.tuning.goals import Goal
from ctrlrobust.tuning.outcome import Outcome
from ctrlrobust.tuning.results import TunedController, UnmetGoalsError
from ctrlrobust.tuning.robust.method import tune_robustly
from ctrlrobust.tuning.sampled import Risk, tune_on_samples
from ctrlrobust.tuning.task import TuningTask, as_goals, require_controller


def tune(
    plants: SystemLike | PlantsLike | Diagram,
    controller: ControllerStructure | None = None,
    minimize: Goal | Iterable[Goal] | None = None,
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
    controller : PI, PID, LeadLag, FixedOrder, Diagonal, Custom or Scheduled
        The structure, with any bounds, fixed values and starting values. Leave it out if the
        plants are diagrams from `ctrlrobust.interconnect`, which hold their own tunable blocks.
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
    plants = arguments.listed(plants)
    if minimize is None and isinstance(controller, Goal | list | tuple):  # tune(diagram, goal)
        controller, minimize = None, controller
    controller, wiring = _drawn(plants, controller, controls, measurements)
    on, values = _schedule(controller)
    if wiring is not None or on is not None:
        plants = arguments.as_systems(plants, wiring, on, values)
        arguments.require_same_parameter(plants, on)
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
    is_random = not robust and arguments.is_random(plants, epsilon is not None)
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
        wiring,
        on,
    )
    with (
        counted_deadline(time_limit, progress, "Tuning") as deadline,
        blas_threads(),
        np.errstate(all="ignore"),
    ):
        seed = 0 if rng is None else rng
        try:
            if is_random:
                drawn = arguments.with_values(plants, on)
                design = tune_on_samples(task, drawn, risk, rng, deadline)
            elif robust:
                models = arguments.uncertain_plants(plants)
                design = tune_robustly(task, models, as_rng(seed), deadline)
            else:
                design = _for_all(task, arguments.known_plants(plants), as_rng(seed), deadline)
        except UnmetGoalsError as error:
            error.design = _remembering(error.design, plants)
            raise
    return _remembering(design, plants)


def _remembering(design: TunedController, plants: Any) -> TunedController:
    """Keep a single plant or model with the design, as the default of its closed loop."""
    if isinstance(plants, UncertainSystem | PolytopicSystem):
        return replace(design, _plant=plants)
    is_model = not (
        arguments.is_sampler(plants) or isinstance(plants, control.FrequencyResponseData)
    )
    if is_model and arguments.is_one(plants):
        return replace(design, _plant=copy(as_system(plants)))
    return design


def _drawn(
    plants: Any, controller: Any, controls: Signals, measurements: Signals
) -> tuple[ControllerStructure, Wiring | None]:
    """Return the controller, which is a diagram's blocks side by side, and a diagram's wiring."""
    is_unseen = controller is not None and arguments.is_sampler(plants)  # spare it a draw
    if is_unseen or (diagram := arguments.first_diagram(plants)) is None:
        require_controller(controller)
        return controller, None
    if not (controller is None and controls is None and measurements is None):
        raise ModelError(
            "A diagram holds its own tunable blocks, so leave out controller, controls and "
            "measurements: tune(diagram, minimize=...)."
        )
    blocks, drawing, plant = list(diagram.blocks.values()), diagram._drawing, diagram._plant
    shapes = [(len(outputs), len(inputs)) for _, inputs, outputs in drawing.blocks]
    sent, heard = np.sum(shapes, axis=0)
    wiring = Wiring.of(plant.nominal, range(-sent, 0), range(-heard, 0))
    controller = Diagonal._of(blocks, shapes) if blocks[1:] else blocks[0]
    return controller, replace(wiring, drawing=drawing)


def _schedule(controller: ControllerStructure) -> tuple[Parameter | None, Vector | None]:
    """Return the parameter on which the controller is scheduled, and any values for the plants."""
    if not (schedules := controller._schedules()):
        return None, None
    if len({(each._on.name, each._on.low, each._on.high) for each in schedules}) > 1:
        raise ModelError("All the Scheduled controllers of a design need the same parameter.")
    return schedules[0]._on, schedules[0]._values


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
