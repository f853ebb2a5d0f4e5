"""Decentralised control: one controller for each loop."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np

from ctrlrobust.design.forms import Form, Hint
from ctrlrobust.design.loops import boundary
from ctrlrobust.design.measures.channel import Realization
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Mask, Matrix, Vector
from ctrlrobust.models.interconnection import Labels
from ctrlrobust.tuning.controllers.base import ControllerStructure

_NO_PATH = 1e-13  # a response this small beside the largest is rounding


class Diagonal(ControllerStructure):
    """Controllers side by side, each with its own measurements and controls, in their order.

    The parameters of controller number i are named like ``"kp[i]"``, counting from 0.

    Parameters
    ----------
    *controllers : controller
        As separate arguments, or as one list. A `FixedOrder` without a ``shape`` takes one loop.
    inputs, outputs, name
        As for `PID`.

    Examples
    --------
    >>> from ctrlrobust.tuning import PI, PID
    >>> Diagonal(PI(), PID(tf=0.1))
    Diagonal(PI(), PID(tf=0.1))
    """

    def __init__(
        self,
        *controllers: ControllerStructure | Iterable[ControllerStructure],
        inputs: Labels = None,
        outputs: Labels = None,
        name: str | None = None,
    ) -> None:
        self._draw(inputs, outputs, name)
        parts: Any = controllers
        if len(parts) == 1 and isinstance(parts[0], Iterable):
            parts = tuple(parts[0])
        if not parts or not all(isinstance(part, ControllerStructure) for part in parts):
            raise ModelError(
                f"Diagonal takes controllers, as in Diagonal(PI(), PID()), not {controllers!r}."
            )
        self._parts: tuple[ControllerStructure, ...] = parts
        self._shapes = [part._shape() or (1, 1) for part in self._parts]

    @classmethod
    def _of(
        cls, controllers: list[ControllerStructure], shapes: list[tuple[int, int]]
    ) -> "Diagonal":
        """Return a diagram's blocks side by side, which have their shapes from their signals."""
        diagonal = cls(controllers)
        diagonal._shapes = shapes
        return diagonal

    def _schedules(self) -> list[Any]:
        return [each for part in self._parts for each in part._schedules()]

    def _shape(self) -> tuple[int, int]:
        controls, measurements = zip(*self._shapes, strict=True)
        return sum(controls), sum(measurements)

    def _form(self, shape: tuple[int, int], dt: float) -> Form:
        parts = zip(self._parts, self._shapes, strict=True)
        return _DiagonalForm([part._form(own, dt) for part, own in parts], shape, dt)

    def __repr__(self) -> str:
        return f"Diagonal({', '.join(map(repr, self._parts))})"


class _DiagonalForm(Form):
    def __init__(self, forms: list[Form], shape: tuple[int, int], dt: float) -> None:
        self.shape, self.order, self.slots, self._dt = shape, 0, [], dt
        self.degree = max(form.degree for form in forms)
        self._parts = []
        row = column = 0
        for form in forms:
            states = self.order + np.arange(form.order)
            rows = np.r_[row : row + form.shape[0], shape[0] + states]
            columns = np.r_[column : column + form.shape[1], shape[1] + states]
            own = slice(len(self.slots), len(self.slots) + len(form.slots))
            self._parts.append((form, own, rows[:, None], columns))
            self.slots += form.slots
            self.stable_states += tuple(self.order + state for state in form.stable_states)
            row, column = row + form.shape[0], column + form.shape[1]
            self.order += form.order
        self._size = shape[0] + self.order, shape[1] + self.order

    def matrices(self, values: Vector) -> Matrix:
        K = np.zeros(self._size)
        for form, own, rows, columns in self._parts:
            K[rows, columns] = form.matrices(values[own])
        return K

    def jacobian(self, values: Vector) -> Matrix:
        J = np.zeros((len(values), *self._size))
        for form, own, rows, columns in self._parts:
            J[own, rows, columns] = form.jacobian(values[own])
        return J

    def frozen(self, point: float) -> Form:
        other = copy(self)
        other._parts = [(part[0].frozen(point), *part[1:]) for part in self._parts]
        return other

    def parts(self, values: Vector) -> list[tuple[Form, Vector]]:
        return [(form, values[own]) for form, own, _, _ in self._parts]

    def guess(self, hint: Hint) -> Vector:
        """Guess each part from its own loop. An outer loop has none until the inner is closed."""
        values, G, waiting = np.zeros(len(self.slots)), hint.response, list(range(len(self._parts)))
        signals = [(c[: f.shape[1], None], r[: f.shape[0], 0]) for f, _, r, c in self._parts]
        while waiting:
            sizes = np.abs(G)
            sizes[sizes < _NO_PATH * sizes.max()] = 0
            ready = [k for k in waiting if sizes[signals[k]].any()] or waiting[:1]
            waiting, K = [k for k in waiting if k not in ready], np.zeros_like(G.T)
            for k in ready:
                form, own, _, _ = self._parts[k]
                values[own] = form.guess(
                    hint._replace(response=G[signals[k]] * (sizes[signals[k]] > 0))
                )
                if waiting:
                    low, high = np.array([(s.low, s.high) for s in form.slots]).reshape(-1, 2).T
                    part = Realization.of_packed(
                        form.matrices(values[own].clip(low, high)), form.shape
                    )
                    K.T[signals[k]] = part.response(boundary(np.array(hint.frequency), self._dt)).T
            if waiting:
                G = np.linalg.solve(np.eye(len(G)) + G @ K, G)
        return values

    def close_feedthrough(self, entries: Mask, norm: str) -> None:
        for form, own, rows, columns in self._parts:
            form.close_feedthrough(entries[rows[: form.shape[0]], columns[: form.shape[1]]], norm)
            self.slots[own] = form.slots

    def integrate(self, count: int) -> None:
        self.stable_states = ()
        for form, own, rows, _ in self._parts:
            form.integrate(count)
            self.slots[own] = form.slots
            states = rows[form.shape[0] :, 0] - self.shape[0]
            self.stable_states += tuple(states[list(form.stable_states)].tolist())

    def parameters(self, values: Vector) -> dict[str, Any]:
        return {
            f"{name}[{number}]": value
            for number, (form, own, _, _) in enumerate(self._parts)
            for name, value in form.parameters(values[own]).items()
        }

    def formula(self, values: Vector) -> str:
        lines = [form.formula(values[own]) for form, own, _, _ in self._parts]
        return "diag(" + ",\n     ".join(line.replace("\n", "\n     ") for line in lines) + ")"
