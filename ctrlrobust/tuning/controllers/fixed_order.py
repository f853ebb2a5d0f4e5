"""A state-space controller of a given order, with every entry free."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_array, as_count, as_flag, as_matrix
from ctrlrobust.design.forms import Form, FullForm, Slot, tustin
from ctrlrobust.design.measures.channel import Realization
from ctrlrobust.design.starts import reduced_alone
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.interconnection import Labels
from ctrlrobust.models.systems import SystemLike, as_system, is_system, sampling_time
from ctrlrobust.tuning.controllers.base import ControllerStructure


class FixedOrder(ControllerStructure):
    """``K(s) = C (sI - A)⁻¹ B + D``, for any number of controls and measurements.

    The parameters are the matrices ``"A"``, ``"B"``, ``"C"`` and ``"D"``.

    Parameters
    ----------
    order : int
        The number of states. 0 is a static gain. Some of them are made integrators if a weight
        needs that.
    stable : bool
        Whether K must be stable by itself, apart from those integrators.
    feedthrough : bool, array_like of bool or (low, high)
        False fixes D at zero, and an array does so where it is false. A tuple bounds the entries
        of D by numbers or arrays. Entries that would make an `H2` goal infinite are zero anyway.
    start : system or array_like, optional
        A controller to start from. One of higher order is reduced by balanced truncation. Mind
        the sign: K acts as ``u = -K y``, so pass ``-K`` for a K from `control.hinfsyn`.
    shape : (int, int), optional
        The numbers of controls and measurements, for a block of a `Diagonal`.
    inputs, outputs, name
        As for `PID`.
    """

    def __init__(
        self,
        order: int,
        *,
        stable: bool = False,
        feedthrough: bool | ArrayLike | tuple[ArrayLike, ArrayLike] = True,
        start: SystemLike | None = None,
        shape: tuple[int, int] | None = None,
        inputs: Labels = None,
        outputs: Labels = None,
        name: str | None = None,
    ) -> None:
        self._draw(inputs, outputs, name)
        self._order, self._stable = as_count(order, "order"), as_flag(stable, "stable")
        if isinstance(feedthrough, tuple) and len(feedthrough) == 2:
            self._low, self._high = (as_array(e, "feedthrough", infinite=True) for e in feedthrough)
        else:
            free = np.array(feedthrough) if np.asarray(feedthrough).dtype == bool else None
            free = as_array(feedthrough, "feedthrough") != 0 if free is None else free
            self._low, self._high = np.where(free, -math.inf, 0), np.where(free, math.inf, 0)
        self._given_shape = None
        if shape is not None:
            if np.shape(shape) != (2,):
                raise ModelError(f"shape must be (controls, measurements), not {shape!r}.")
            self._given_shape = as_count(shape[0], "shape", 1), as_count(shape[1], "shape", 1)
        self._start, self._start_dt = None, 0.0
        if start is not None:
            self._start, self._start_dt, self._given_shape = _as_start(start, self._order)

    def _shape(self) -> tuple[int, int] | None:
        return self._given_shape

    def _form(self, shape: tuple[int, int], dt: float) -> Form:
        size = shape[0] + self._order, shape[1] + self._order
        low, high = np.full(size, -math.inf), np.full(size, math.inf)
        try:
            low[: shape[0], : shape[1]], high[: shape[0], : shape[1]] = self._low, self._high
        except ValueError as error:
            raise ModelError(f"feedthrough must have the shape {shape} of D: {error}") from error
        if (low > high).any():
            raise ModelError("feedthrough must be (low, high) with low <= high.")
        start, larger = np.full(size, math.nan), None
        if self._start is not None:
            if self._start_dt and self._start_dt != dt:
                raise ModelError(f"start has dt={self._start_dt:g}, but the plant has dt={dt:g}.")
            start = self._start if self._start_dt else tustin(self._start, shape, dt)
            if start.shape != size:
                start, larger = reduced_alone(start, shape, self._order, dt)[0], start
        entries = zip(np.ndindex(size), low.flat, high.flat, start.flat, strict=True)
        slots = [Slot(f"K{at}", *settings) for at, *settings in entries]
        form = FullForm(slots, shape, self._order, dt, self._stable)
        form.larger_start = larger
        return form

    def __repr__(self) -> str:
        return f"FixedOrder({self._order}{', stable=True' * self._stable})"


def _as_start(start: Any, order: int) -> tuple[Matrix, float, tuple[int, int]]:
    if is_system(start) or isinstance(start, tuple):
        sys = as_system(start, "start")
        K = Realization(sys.A, sys.B, sys.C, sys.D).packed()
        dt, shape = sampling_time(sys), sys.D.shape
    else:
        K, dt = as_matrix(start, "start"), 0.0
        shape = K.shape
    if len(K) - shape[0] < order:
        raise ModelError(f"start has {len(K) - shape[0]} states, but order is {order}.")
    return K, dt, shape
