"""Score one controller on many plants, stack by stack, here or on an executor."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ctrlrobust.design.measured import closed_loops
from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.measures.channel import Realization
from ctrlrobust.design.plants import Plants, Ports, Stack, Wiring
from ctrlrobust.linalg.types import Indices, Mask, Matrix, Vector
from ctrlrobust.models import Parameter, ss
from ctrlrobust.models.systems import state_space
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.runtime.parallel import map_chunks


@dataclass(frozen=True, eq=False)
class Scores:
    """A row for each measure and a column for each plant, which is infinite if that is unstable."""

    table: Matrix
    growths: Vector

    @classmethod
    def join(cls, parts: Sequence["Scores"]) -> "Scores":
        growths = np.concatenate([part.growths for part in parts])
        return cls(np.hstack([part.table for part in parts]), growths)

    def __getitem__(self, which: Indices) -> "Scores":
        return Scores(self.table[:, which], self.growths[which])

    def failed(self, objectives: int) -> Mask:
        """Mark the plants that are unstable or miss a limit."""
        return (self.table == np.inf).any(axis=0) | (self.table[objectives:] > 0).any(axis=0)


@dataclass(frozen=True, eq=False)
class Judge:
    """A controller's packed matrices, and the measures with the values of their own variables.

    The first ``objectives`` of the measures are minimised, and the others are limits. ``slopes``
    are the higher `Form.coefficients` of a scheduled controller, and ``source`` is `Problem`'s.
    """

    K: Matrix
    ports: Ports
    measures: list[Measure]
    variables: list[Vector]
    objectives: int
    slopes: tuple[Matrix, ...] = ()
    source: dict[str, Any] | None = None

    def gain(self, stack: Stack) -> Matrix:
        """Return the packed controller for some plants."""
        return _scheduled([self.K, *self.slopes], self.ports.wiring.schedule, stack.point)

    @property
    def controller(self) -> Any:
        """The controller as a system from the measurements to the controls."""
        wiring = self.ports.wiring
        return as_controller(
            [self.K, *self.slopes],
            wiring,
            inputs=[wiring.outputs[i] for i in wiring.measurements],
            outputs=[wiring.inputs[i] for i in wiring.controls],
        )

    def only(self, measure: Measure, variables: Vector) -> "Judge":
        """Return the judge of one measure."""
        return replace(self, measures=[measure], variables=[variables], objectives=1)

    def claim(self, level: float) -> str:
        """Say that a plant meets the limits, and that its objectives score at most ``level``."""
        scores = [level] * self.objectives + [0.0] * (len(self.measures) - self.objectives)
        claims = [
            m.claim(float(m.value(np.array(s)))) for m, s in zip(self.measures, scores, strict=True)
        ]
        *others, last = dict.fromkeys(["a new plant's closed loop is stable", *claims])
        return f"{', '.join(others)} and {last}"

    def assess(self, plants: Plants, executor: Executor | None, *, exact: bool) -> Scores:
        """Score every plant. Only ``exact`` scores may be reported."""
        table = np.empty((len(self.measures), len(plants)))
        growths = np.empty(len(plants))
        stacks = [stack for _, stack in plants.stacks]
        results = map_chunks(partial(self._score, exact), stacks, executor if stacks[1:] else None)
        for (places, _), scores in zip(plants.stacks, results, strict=True):
            table[:, places], growths[places] = scores.table, scores.growths
        return Scores(table, growths)

    def sharpen(self, plants: Plants) -> None:
        """Teach the measures what their quick readings miss on some stable plants."""
        for _, stack in plants.stacks:
            loops = closed_loops(stack, self.gain(stack))
            for measure, variables in zip(self.measures, self.variables, strict=True):
                measure.read(measure.seen(loops), variables).sharpen()

    def _score(self, exact: bool, stack: Stack) -> Scores:
        table = np.full((len(self.measures), len(stack)), np.inf)
        with blas_threads(stack.states), np.errstate(all="ignore"):
            try:
                loops = closed_loops(stack, self.gain(stack))
                opened = [measure.seen(loops).growths for measure in self.measures]
            except np.linalg.LinAlgError:  # some loop is not well posed
                if len(stack) == 1:
                    return Scores(table, np.full(1, np.inf))
                return Scores.join([self._score(exact, stack[[i]]) for i in range(len(stack))])
            growths = np.abs(loops.growths) if exact and loops.doubt() else loops.growths
            growths = np.max([growths, *opened], axis=0)
            usable = np.arange(len(stack))
            if any(measure.needs_stability for measure in self.measures) and growths.max() >= 0:
                usable = np.flatnonzero(growths < 0)
                if not usable.size:
                    return Scores(table, growths)
                loops = closed_loops(stack[usable], loops.K)
            for row, measure, variables in zip(table, self.measures, self.variables, strict=True):
                reading = measure.read(measure.seen(loops), variables)
                row[usable] = reading.exact() if exact else reading.scores
        return Scores(np.where(np.isnan(table), np.inf, table), growths)


def as_controller(coefficients: Sequence[Matrix], wiring: Wiring, **names: Any) -> Any:
    """Return packed matrices as a system, which is an uncertain one if it is scheduled."""
    shape = len(names["outputs"]), len(names["inputs"])
    if len(coefficients) == 1:
        parts = Realization.of_packed(coefficients[0].copy(), shape)
        return state_space(*parts, wiring.timebase, **names)
    K = _scheduled(coefficients, wiring.schedule, np.array(wiring.schedule, dtype=object))
    return ss(*Realization.of_packed(K, shape), dt=wiring.timebase, **names)


def _scheduled(coefficients: Sequence[Matrix], schedule: Parameter | None, point: Any) -> Matrix:
    """Evaluate a form's coefficients at a value of the parameter, or at the parameter itself."""
    K = coefficients[-1]
    if schedule is not None:
        scaled = (2 * point - schedule.high - schedule.low) / (schedule.high - schedule.low)
        for coefficient in coefficients[-2::-1]:
            K = K * np.asarray(scaled) + coefficient
    return K
