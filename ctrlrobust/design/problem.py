"""A tuning problem: the variables, and the measures that they are judged by."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ctrlrobust.design.assessment import Judge
from ctrlrobust.design.forms import Form, FullForm
from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.plants import Ports
from ctrlrobust.linalg.types import Indices, Matrix, Vector

# An unbounded time constant stays within this factor of the plant's and the goals' own. Further
# out it changes nothing, and only makes the loop stiff.
_TIME_RANGE = 1e4
_LARGEST_SCALING = 30.0  # in logarithms: a triangular loop has its best scaling at infinity


@dataclass(frozen=True, eq=False)
class Problem:
    """The first ``objectives`` of the measures are minimised, and the others are limits.

    The variables are the free parameters, some as logarithms, and then the measures' own.
    ``span`` holds the least and the largest frequency at which the plant or a goal has dynamics.
    ``source`` says what the measures were made from, for a stored result to make them again.
    """

    form: Form
    ports: Ports
    measures: list[Measure]
    objectives: int
    span: tuple[float, float]
    source: dict[str, Any] | None = None

    @cached_property
    def needs_stability(self) -> bool:
        return any(measure.needs_stability for measure in self.measures)

    @cached_property
    def _limits(self) -> Matrix:
        """The lower and upper bounds of all the parameters."""
        shortest, longest = 1 / (_TIME_RANGE * self.span[1]), _TIME_RANGE / self.span[0]
        bounds = []
        for slot in self.form.slots:
            low, high = slot.low, slot.high
            if slot.is_time:
                low = low or float(np.nanmin([shortest, high / 10, slot.start]))
                high = (
                    high if high < math.inf else float(np.nanmax([longest, 10 * low, slot.start]))
                )
            bounds.append((low, high))
        return np.array(bounds, dtype=float).reshape(-1, 2).T

    @cached_property
    def free(self) -> Indices:
        return np.flatnonzero(self._limits[0] < self._limits[1])

    @cached_property
    def logarithmic(self) -> Indices:
        """The variables that are logarithms of parameters."""
        return np.flatnonzero(self._limits[0, self.free] > 0)

    @cached_property
    def own(self) -> list[slice]:
        """The variables of each measure."""
        ends = len(self.free) + np.cumsum([measure.variables for measure in self.measures])
        return [slice(end - m.variables, end) for m, end in zip(self.measures, ends, strict=True)]

    @cached_property
    def bounds(self) -> tuple[Vector, Vector] | None:
        low, high = (self.variables(limit) for limit in self._limits)
        low[len(self.free) :], high[len(self.free) :] = -_LARGEST_SCALING, _LARGEST_SCALING
        return (low, high) if np.isfinite([low, high]).any() else None

    def variables(self, values: Vector) -> Vector:
        """Return the variables for some values of the parameters, moved within their bounds."""
        x = np.zeros(self.own[-1].stop)
        x[: len(self.free)] = np.clip(values, *self._limits)[self.free]
        x[self.logarithmic] = np.log(x[self.logarithmic])
        return x

    def values(self, x: Vector) -> Vector:
        """Return all the parameters."""
        values = self._limits[0].copy()
        values[self.free] = x[: len(self.free)]
        if len(self.logarithmic):
            values[self.free[self.logarithmic]] = np.exp(np.minimum(x[self.logarithmic], 300))
            values = np.clip(values, *self._limits)
        return values

    def gain(self, x: Vector, point: float | None = None) -> Matrix:
        """Return the packed controller, for a plant at this point of any schedule."""
        return self._frozen(point).matrices(self.values(x))

    def judge(self, x: Vector) -> Judge:
        own = [x[part] for part in self.own]
        K, *slopes = self.form.coefficients(self.values(x), self.ports.wiring.schedule)
        return Judge(K, self.ports, self.measures, own, self.objectives, tuple(slopes), self.source)

    def _frozen(self, point: float | None) -> Form:
        return self.form if point is None else self.form.frozen(point)

    def jacobian(self, x: Vector, point: float | None = None) -> Matrix | None:
        """Return the flattened gain's derivatives as columns; None if they only select entries."""
        if isinstance(self.form, FullForm) and not len(self.logarithmic):
            return None
        values = self.values(x)
        J = self._frozen(point).jacobian(values).reshape(len(values), -1)[self.free]
        J[self.logarithmic] *= values[self.free[self.logarithmic], None]
        return J.T
