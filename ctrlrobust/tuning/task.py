"""A checked call of `tune`, apart from its plants."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import control
import numpy as np

from ctrlrobust.design.forms import Form
from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measured import closed_loops
from ctrlrobust.design.plants import Plants, Ports, Wiring, continuous
from ctrlrobust.design.problem import Problem
from ctrlrobust.design.search import Search, SearchEffort
from ctrlrobust.design.starts import guesses
from ctrlrobust.errors import ModelError
from ctrlrobust.models import Parameter
from ctrlrobust.models.interconnection import Signals
from ctrlrobust.tuning.controllers.base import ControllerStructure
from ctrlrobust.tuning.goals import Goal, controller_decay, measures_of

_TYPICAL = 3  # guesses: one alone may lie on a bound, where it has less structure


@dataclass(frozen=True, eq=False)
class TuningTask:
    """What to tune, for which goals, and how hard to search."""

    controller: ControllerStructure
    objectives: list[Goal]
    limits: list[Goal]
    controls: Signals
    measurements: Signals
    unstable_poles: int
    effort: SearchEffort
    executor: Executor | None
    progress: bool | None
    diagram: Wiring | None = None
    schedule: Parameter | None = None

    def fit(self, sys: control.StateSpace) -> tuple[Form, Ports]:
        """Fit the controller to a plant, which gives the names of the signals."""
        wiring = self.diagram or Wiring.of(sys, self.controls, self.measurements)
        wiring = replace(wiring, unstable_poles=self.unstable_poles, schedule=self.schedule)
        form = fit(self.controller, wiring)
        return form, Ports(wiring, form.order)

    def formulate(self, form: Form, plants: Plants) -> Problem:
        return formulate(form, plants, self.objectives, self.limits)

    def search(self, problem: Problem, plants: Plants, rng: np.random.Generator) -> Search:
        """Set up a search on some plants."""
        return Search(problem, plants, self.effort, rng, self.executor)


def as_goals(goals: Goal | Iterable[Goal] | None, name: str) -> list[Goal]:
    """Return one goal, or several, as a list."""
    listed = [] if goals is None else list(goals) if isinstance(goals, Iterable) else [goals]
    for goal in listed:
        if not isinstance(goal, Goal):
            is_class = isinstance(goal, type) and issubclass(goal, Goal)
            hint = f" Did you mean {goal.__name__}()?" if is_class else ""
            raise ModelError(
                f"{name} must be a goal of ctrlrobust.tuning, such as Hinf() or Sensitivity(), or "
                f"a list of goals, not {goals!r}.{hint}"
            )
    return listed


def require_controller(controller: object) -> None:
    """Refuse anything but the structure of a controller."""
    if not isinstance(controller, ControllerStructure):
        hint = f" Did you mean {controller.__name__}()?" if isinstance(controller, type) else ""
        raise ModelError(
            "controller must be a PI, PID, LeadLag, FixedOrder, Diagonal, Custom or Scheduled of "
            f"ctrlrobust.tuning, not {type(controller).__name__}.{hint}"
        )


def fit(controller: ControllerStructure, wiring: Wiring) -> Form:
    """Fit a controller to the loop's signals."""
    shape = len(wiring.controls), len(wiring.measurements)
    own = controller._shape() or shape
    if own != shape:
        raise ModelError(
            f"{controller!r} has {own[0]} controls and {own[1]} measurements, but the loop has "
            f"{shape[0]} and {shape[1]}. Choose them with controls= and measurements=, or give "
            "each loop a controller with Diagonal."
        )
    return controller._form(shape, wiring.dt)


def formulate(
    form: Form, plants: Plants, objectives: Sequence[Goal], limits: Sequence[Goal]
) -> Problem:
    """State the problem. The first plant sets the scale of time."""
    ports = plants.ports
    corners = _corners(plants)
    rate = min(corners, default=1.0)
    measures, count = measures_of(objectives, limits, ports, rate)
    for measure in measures if plants.measured.any() else ():
        if measure.needs_model or measure.opening:
            raise ModelError(
                f"The {measure.name} needs a model: a measured response shows neither poles nor "
                "transients. Use Sensitivity, Tracking, Margins or another goal on frequencies."
            )
    corners += [w for measure in measures for w in measure.frequencies() if w > 1e-7 * rate]
    span = min(corners, default=1.0), max(corners, default=1.0)
    if ports.wiring.dt:
        span = min(span[0], 1 / ports.wiring.dt), min(span[1], math.pi / ports.wiring.dt)
    _make_finite(Problem(form, ports, measures, count, span), plants)
    measures += controller_decay(form.stable_states, rate)
    source = {"goals": (objectives, limits), "rate": rate, "stable_states": form.stable_states}
    return Problem(form, ports, measures, count, span, source)


def _corners(plants: Plants) -> list[float]:
    """Return the frequencies of the first plant's poles, but for its integrators."""
    if plants.measured[0]:  # the data were taken around its dynamics
        return sorted((plants.matrices[0][[0, -1], 0].real * [3, 1 / 3]).tolist())
    states, dt = plants.states[0], plants.ports.wiring.dt
    A = plants.matrices[0][:states, :states]
    sizes = np.abs(continuous(np.linalg.eigvals(A), dt))
    # Rounding moves a chain of integrators this far from the origin.
    noise = 1e-7 * (1 / dt if dt else sizes.max(initial=0))
    return sizes[sizes > noise].tolist()


def _make_finite(problem: Problem, plants: Plants) -> None:
    """Give a free controller the zeros in D and the integrators that the norms need."""
    form, ports, measures = problem.form, problem.ports, problem.measures
    if openings := [measure.opening for measure in measures if measure.opening]:
        x = next(guesses(problem, plants, np.random.default_rng(0)))
        slopes = form.jacobian(problem.values(x))[problem.free]
        for opening in openings:
            opening.pattern = (problem.gain(x) != 0) | slopes.any(axis=0)
    for _, stack in plants.stacks:
        open_loops = closed_loops(stack, np.zeros((ports.driven, ports.sensed)))
        for measure in measures:
            if (entries := measure.feedthrough(measure.seen(open_loops))) is not None:
                form.close_feedthrough(entries, measure.name)
    for count in [*range(max(measure.integrators for measure in measures) + 1), 0]:
        form.integrate(count)
        loops = _typical_loops(replace(problem), plants)
        if any(all(m.can_be_finite(m.seen(each)) for m in measures) for each in loops):
            break
    for measure in measures:
        measure.prepare(list(map(measure.seen, loops)))


def _typical_loops(problem: Problem, plants: Plants) -> list[Loops]:
    """Close the first plant's loop with a few guesses, which show what any controller does."""
    loops, stack = [], plants[[0]].stacks[0][1]
    for x in islice(guesses(problem, plants, np.random.default_rng(0)), _TYPICAL):
        with suppress(np.linalg.LinAlgError):
            loop = closed_loops(stack, problem.gain(x))
            if (np.abs(loop.poles) > loop.rounding).all():  # else a gain was clipped to zero
                loops.append(loop)
    return loops
