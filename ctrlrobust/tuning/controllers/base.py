"""What every form of controller provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import control
import numpy as np

from ctrlrobust.checks import as_number, as_vector
from ctrlrobust.design.forms import Form, Slot
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.models.interconnection import Labels
from ctrlrobust.tuning.diagram import Diagram, drawn

type Setting = float | tuple[float | None, float | None] | None
"""A parameter is free (None), fixed (a number) or bounded (low, high)."""


def as_slot(name: str, setting: Setting, *, is_time: bool = False) -> Slot:
    """Check how the user has set a parameter."""
    if setting is None:
        return Slot(name, 0.0 if is_time else -math.inf, is_time=is_time)
    if not isinstance(setting, tuple | list) and np.ndim(setting) == 0:
        fixed = as_number(setting, name, above=0 if is_time else None)
        return Slot(name, fixed, fixed, is_time=is_time)
    pair: Any = setting
    if len(pair) != 2:
        raise ModelError(f"{name} must be a number, None or (low, high), not {setting!r}.")
    low, high = pair
    ends = [
        (0 if is_time else -math.inf) if low is None else low,
        math.inf if high is None else high,
    ]
    low, high = as_vector(ends, f"The bounds of {name}", 2, infinite=True).tolist()
    if (
        not low <= high
        or low == math.inf
        or high == -math.inf
        or (is_time and (low < 0 or not high))
    ):
        order = "0 <= low <= high" if is_time else "low <= high"
        raise ModelError(f"The bounds of {name} must be (low, high) with {order}, not {setting}.")
    return Slot(name, low, high, is_time=is_time)


def with_starts(slots: list[Slot], start: Mapping[str, float] | None) -> list[Slot]:
    """Check the starting values, and enter them."""
    if start is not None and not isinstance(start, Mapping):
        raise ModelError(f"start must map the parameters' names to numbers, not {start!r}.")
    by_name = {slot.name: slot for slot in slots}
    for name, given in (start or {}).items():
        if name not in by_name:
            raise ModelError(f"start names {name!r}, but the parameters are {', '.join(by_name)}.")
        slot = by_name[name]
        value = as_number(given, f"The start of {name}", above=0 if slot.is_time else None)
        if not slot.low <= value <= slot.high:
            raise ModelError(
                f"The start of {name}, {value:g}, lies outside ({slot.low:g}, {slot.high:g})."
            )
        by_name[name] = replace(slot, start=value)
    return list(by_name.values())


class ControllerStructure(ABC):
    """The structure of a controller, whose parameters `tune` chooses."""

    _inputs: Labels = None
    _outputs: Labels = None
    _name: str | None = None

    def _draw(self, inputs: Labels, outputs: Labels, name: str | None) -> None:
        """Keep the names that it has as a block of a diagram."""
        if not isinstance(name, str | None):
            raise ModelError(f"name must be a string, not {name!r}.")
        self._inputs, self._outputs, self._name = inputs, outputs, name

    def _interconnect(self, *arguments: Any, **options: Any) -> Diagram:
        """Take over `ctrlrobust.interconnect`, which lies below this package."""
        return drawn(*arguments, **options)

    def _stand_in(self) -> control.StateSpace:
        """Return a gain of zero with the block's name and signals."""
        if self._inputs is None or self._outputs is None:
            raise ModelError(
                f'{self!r} needs the names of its signals to be connected, as in PI(inputs="e", '
                'outputs="u", name="inner").'
            )
        given = [[s] if isinstance(s, str) else list(s) for s in (self._outputs, self._inputs)]
        shape = self._shape() or (len(given[0]), len(given[1]))
        outputs, inputs = (
            [f"{labels[0]}[{i}]" for i in range(size)] if len(labels) == 1 < size else labels
            for labels, size in zip(given, shape, strict=True)
        )
        if (len(outputs), len(inputs)) != shape:
            raise ModelError(
                f"{self!r} has {shape[1]} inputs and {shape[0]} outputs, but they are named "
                f"{inputs} and {outputs}."
            )
        names = {"inputs": inputs, "outputs": outputs, "name": self._name or given[0][0]}
        try:
            return control.ss([], [], [], np.zeros(shape), None, **names)
        except (TypeError, ValueError) as error:
            raise ModelError(f"The names of {self!r} are not valid: {error}") from error

    def _schedules(self) -> list[Any]:
        """Return its parts that are `Scheduled`."""
        return []

    def _shape(self) -> tuple[int, int] | None:
        """Return how many controls and measurements it has, or None if it takes any."""
        return 1, 1

    @abstractmethod
    def _form(self, shape: tuple[int, int], dt: float) -> Form:
        """Fit it to a loop."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def complex_step(function: Callable[[Any], Any], values: Vector) -> Matrix:
    """Differentiate an analytic function that takes a stack of arguments, without cancellation."""
    steps = 1e-20 * np.where(values == 0, 1.0, np.abs(values))
    return np.asarray(function(values + 1j * np.diag(steps)).imag / steps[:, None, None])
