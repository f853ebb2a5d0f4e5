"""Decentralised control: one controller for each loop."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ctrlrobust.design.forms import Form, Hint
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Mask, Matrix, Vector
from ctrlrobust.tuning.controllers.base import Controller


class Diagonal(Controller):
    """Controllers side by side, each with its own measurements and controls, in their order.

    The parameters of controller number i are named like ``"kp[i]"``, counting from 0.

    Parameters
    ----------
    *controllers : controller
        As separate arguments, or as one list. A `FixedOrder` without a ``shape`` takes one loop.

    Examples
    --------
    >>> from ctrlrobust.tuning import PI, PID
    >>> Diagonal(PI(), PID(tf=0.1))
    Diagonal(PI(), PID(tf=0.1))
    """

    def __init__(self, *controllers: Controller | Iterable[Controller]) -> None:
        parts: Any = controllers
        if len(parts) == 1 and isinstance(parts[0], Iterable):
            parts = tuple(parts[0])
        if not parts or not all(isinstance(part, Controller) for part in parts):
            raise ModelError(
                f"Diagonal takes controllers, as in Diagonal(PI(), PID()), not {controllers!r}."
            )
        self._parts: tuple[Controller, ...] = parts
        self._shapes = [part._shape() or (1, 1) for part in self._parts]

    def _shape(self) -> tuple[int, int]:
        controls, measurements = zip(*self._shapes, strict=True)
        return sum(controls), sum(measurements)

    def _form(self, shape: tuple[int, int], dt: float) -> Form:
        parts = zip(self._parts, self._shapes, strict=True)
        return _DiagonalForm([part._form(own, dt) for part, own in parts], shape)

    def __repr__(self) -> str:
        return f"Diagonal({', '.join(map(repr, self._parts))})"


class _DiagonalForm(Form):
    def __init__(self, forms: list[Form], shape: tuple[int, int]) -> None:
        self.shape, self.order, self.slots = shape, 0, []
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

    def guess(self, hint: Hint) -> Vector:
        guesses = []
        for form, _, rows, columns in self._parts:
            controls, measurements = rows[: form.shape[0], 0], columns[: form.shape[1]]
            response = hint.response[np.ix_(measurements, controls)]
            guesses.append(form.guess(hint._replace(response=response)))
        return np.concatenate(guesses)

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
