"""Turn the end of a search into a result, or into an error that says what is missed."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlrobust.design.assessment import Scores, as_controller
from ctrlrobust.design.measured import closed_loops
from ctrlrobust.design.merit import STIFFEST
from ctrlrobust.design.plants import Plants
from ctrlrobust.design.problem import Problem
from ctrlrobust.design.search import Search, Standing
from ctrlrobust.errors import InfeasibleError, ModelError
from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.models.fixed_modes import fixed_mode
from ctrlrobust.models.regions import PoleRegion
from ctrlrobust.tuning.results import PLOTTED, GoalResult, TunedController, UnmetGoalsError

_EXAMINED = 5  # unstable plants that are searched for a mode that no controller can move


@dataclass(frozen=True, eq=False)
class Outcome:
    """A controller's variables, and its exact scores on the plants that it is judged by."""

    problem: Problem
    x: Vector
    plants: Plants
    scores: Scores
    converged: bool

    @classmethod
    def of(cls, search: Search, standing: Standing) -> "Outcome":
        """Return the end of a search, without the plants that it has discarded."""
        plants, scores = search.plants[standing.kept], standing.measured[standing.kept]
        return cls(search.problem, standing.x, plants, scores, search.converged)

    def design(self, bounds: Vector | None = None) -> TunedController:
        """Describe the controller. ``bounds`` are promised scores, if not the worst ones seen."""
        problem, judge, table = self.problem, self.problem.judge(self.x), self.scores.table
        attained = table.max(axis=1)
        bounds = attained if bounds is None else bounds
        goals = []
        for row, measure in enumerate(problem.measures):
            order = np.lexsort((-self.scores.growths, -table[row]))
            shown = order[np.unique(np.linspace(0, len(order) - 1, PLOTTED).astype(int))]
            result = GoalResult(
                name=measure.name,
                value=float(measure.value(bounds[row])),
                attained=float(measure.value(attained[row])),
                limit=measure.limit,
                met=bool(bounds[row] < math.inf if measure.limit is None else bounds[row] <= 0),
                is_objective=row < problem.objectives,
                plant=int(self.plants.labels[order[0]]),
                _judge=judge,
                _row=row,
                _plants=self.plants[shown],
            )
            goals.append(result)
        return TunedController(
            controller=judge.controller,
            **self._described(),
            value=goals[int(bounds[: problem.objectives].argmax())].value,
            goals=tuple(goals),
            converged=self.converged,
            _judge=judge,
            _level=float(bounds[: problem.objectives].max()),
            _is_unbounded=self._is_unbounded(),
        )

    def _described(self) -> dict[str, Any]:
        """Return the parameters and the formula, and for a diagram each of its blocks."""
        form, wiring = self.problem.form, self.problem.ports.wiring
        values = self.problem.values(self.x)
        if wiring.drawing is None:
            return {"parameters": form.parameters(values), "formula": form.formula(values)}
        parameters: dict[str, Any] = {}
        drawn, lines, blocks = wiring.drawing.blocks, [], {}
        parts = form.parts(values) if drawn[1:] else [(form, values)]
        for (name, inputs, outputs), (part, own) in zip(drawn, parts, strict=True):
            parameters |= {f"{name}.{key}": value for key, value in part.parameters(own).items()}
            lines.append(f"{name} = {part.formula(own)}")
            coefficients = list(part.coefficients(own, wiring.schedule))
            blocks[name] = as_controller(
                coefficients, wiring, inputs=inputs, outputs=outputs, name=name
            )
        return {"parameters": parameters, "formula": "\n".join(lines), "blocks": blocks}

    def _is_unbounded(self) -> bool:
        """Tell whether only the price of very fast poles has stopped the search."""
        stack = self.plants[[0]].stacks[0][1]
        with suppress(np.linalg.LinAlgError):
            poles = closed_loops(stack, self.problem.gain(self.x, stack.point)).poles
            return bool(np.abs(poles).max(initial=0) > STIFFEST * self.problem.span[1])
        return False

    def require_met(
        self, out_of_time: bool, name: Callable[[int], str] | None = None, may_discard: bool = False
    ) -> None:
        """Raise unless every plant is stable and meets the limits. ``name`` takes its label."""
        if not self.scores.failed(self.problem.objectives).any():
            return
        plants, growths, design = self.plants, self.scores.growths, self.design()
        name = name or ("plant {}".format if len(plants) > 1 else lambda _: "the plant")
        unstable = np.argsort(-growths, kind="stable")[: np.count_nonzero(growths >= 0)]
        if unstable.size and self.problem.needs_stability:
            worst = plants[unstable[:_EXAMINED]]
            _refuse_scant_data(
                worst[np.flatnonzero(worst.measured)], self.problem.gain(self.x), name
            )
            if not may_discard:
                _refuse_fixed_modes(worst[np.flatnonzero(~worst.measured)], name)
            left = f"a pole of real part {growths[unstable[0]]:.3g}"
            if worst.measured[0]:
                left = f"{growths[unstable[0]]:.0f} of the poles unstable, by Nyquist's count,"
            cut = {f" or with {m.opening.names} open" for m in self.problem.measures if m.opening}
            finding = (
                "No stabilising controller was found. The best leaves "
                f"{left} on {name(plants.labels[unstable[0]])}"
                + (f", with all loops closed{''.join(sorted(cut))}" if cut else "")
            )
            remedy = "Try a controller of higher order, wider bounds"
        else:
            missed = [
                shortfall(goal) + f", on {name(goal.plant)}" * (len(plants) > 1)
                for goal in design.goals
                if not (goal.met or (goal.is_objective and goal.value < math.inf))
            ]
            finding = "The goals were not met together. With the best controller found, "
            finding += "; ".join(missed)
            remedy = "Relax a limit, or try a richer controller"
        advice = f"The search is local. {remedy}, a start of your own or more starts."
        if out_of_time:
            advice = "time_limit ran out first: raise it."
        raise UnmetGoalsError(f"{finding}. {advice}", design)


def shortfall(goal: GoalResult) -> str:
    """Say by how much a goal misses its limit."""
    obstacle = goal._measure.obstacle(goal.value)
    why = f" ({obstacle})" * bool(obstacle)
    if goal.limit is None or not math.isfinite(goal.value):
        return f"the {goal.name} is {goal.value:.4g}{why}"
    gap = abs(goal.value - goal.limit)
    amount = f"{100 * gap / goal.limit:.3g}%" if goal.limit else f"{gap:.3g}"
    side = "above" if goal.value > goal.limit else "below"
    missed = f"{amount} {side} its limit of {goal.limit:.4g}"
    return f"the {goal.name} is {goal.value:.4g}, {missed}{why}"


def _refuse_scant_data(plants: Plants, K: Matrix, name: Callable[[int], str]) -> None:
    """Raise if a measured response cannot show whether its loop is stable."""
    for _, stack in plants.stacks:
        with suppress(np.linalg.LinAlgError):
            if doubt := closed_loops(stack, K).doubt():
                raise ModelError(
                    "Stability cannot be judged for the best controller found. The data of "
                    f"{name(stack.labels[0])} {doubt}."
                )


def _refuse_fixed_modes(plants: Plants, name: Callable[[int], str]) -> None:
    """Raise `InfeasibleError` if a plant has an unstable mode that no controller can move."""
    wiring = plants.ports.wiring
    region = PoleRegion(dt=wiring.dt)
    for M, n, label in zip(plants.matrices, plants.states, plants.labels, strict=True):
        A, B, C = M[:n, :n], M[:n, n:][:, wiring.controls], M[n:, :n][wiring.measurements]
        for pair, fault in (((A, B), "no control reaches"), ((A.T, C.T), "no measurement shows")):
            if n and (mode := fixed_mode(*pair, np.eye(n), region)):
                raise InfeasibleError(
                    f"No controller can stabilise {name(label)}: it has a mode at "
                    f"{name_eigenvalue(mode.eigenvalue)} that {fault}. "
                    "If that is a weight's integrator, give the weight to the goal."
                )
