"""PI, PID and lead-lag controllers for one loop."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from ctrlrobust.checks import as_count
from ctrlrobust.design.forms import Form, Hint, Slot, tustin
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.models.interconnection import Labels
from ctrlrobust.tuning.controllers.base import (
    ControllerStructure,
    Setting,
    as_slot,
    complex_step,
    with_starts,
)

_USUAL_LAG = math.radians(75)  # a plant's at crossover, give or take 90°, which tells the sign
_WRONG_SIGN = 0.2  # the share of guesses that distrust that rule, as an unstable plant calls for


class PID(ControllerStructure):
    """``K(s) = kp + ki / s + kd s / (tf s + 1)``, for one loop.

    In discrete time, s stands for Tustin's ``2 (z - 1) / (dt (z + 1))``.

    Parameters
    ----------
    kp, ki, kd, tf : float or (float, float), optional
        A number fixes the parameter, and ``(low, high)`` bounds it, with None for no bound. By
        default a gain may have any sign, and the filter's time constant ``tf`` is positive.
        ``ki=0`` gives a PD controller.
    start : dict, optional
        Starting values by name. None are needed.
    inputs, outputs : str or list of str, optional
        The names of its signals, as a block of `ctrlrobust.interconnect`. The signs are then as
        drawn: no minus is added.
    name : str, optional
        Its key among the result's ``blocks``. By default the name of its output.

    Examples
    --------
    >>> PID(kp=(0, 10), tf=0.05)
    PID(kp=(0, 10), tf=0.05)
    """

    def __init__(
        self,
        kp: Setting = None,
        ki: Setting = None,
        kd: Setting = None,
        tf: Setting = None,
        *,
        start: Mapping[str, float] | None = None,
        inputs: Labels = None,
        outputs: Labels = None,
        name: str | None = None,
    ) -> None:
        self._draw(inputs, outputs, name)
        gains = [as_slot("kp", kp), as_slot("ki", ki), as_slot("kd", kd)]
        self._slots = with_starts([*gains, as_slot("tf", tf, is_time=True)], start)

    def _form(self, shape: tuple[int, int], dt: float) -> Form:
        return _PidForm(self._slots, dt)

    def __repr__(self) -> str:
        return f"PID({_settings(self._slots)})"


class PI(ControllerStructure):
    """``K(s) = kp + ki / s``, for one loop.

    Parameters
    ----------
    kp, ki : float or (float, float), optional
        Fixed values or bounds, as for `PID`.
    start : dict, optional
        Starting values by name.
    inputs, outputs, name
        As for `PID`.
    """

    def __init__(
        self,
        kp: Setting = None,
        ki: Setting = None,
        *,
        start: Mapping[str, float] | None = None,
        inputs: Labels = None,
        outputs: Labels = None,
        name: str | None = None,
    ) -> None:
        self._draw(inputs, outputs, name)
        self._slots = with_starts([as_slot("kp", kp), as_slot("ki", ki)], start)

    def _form(self, shape: tuple[int, int], dt: float) -> Form:
        return _PidForm(self._slots, dt)

    def __repr__(self) -> str:
        return f"PI({_settings(self._slots)})"


class LeadLag(ControllerStructure):
    """``K(s) = gain · washout s / (washout s + 1) · (lead1 s + 1) / (lag1 s + 1) · ...``.

    In discrete time, s stands for Tustin's ``2 (z - 1) / (dt (z + 1))``.

    Parameters
    ----------
    stages : int
        The number of lead-lag stages. Their time constants are ``lead1``, ``lag1``, ``lead2``, ...
    gain : float or (float, float), optional
        A number fixes it, and ``(low, high)`` bounds it.
    lead, lag : float or (float, float), optional
        Likewise, for the time constants of every stage.
    washout : bool, float or (float, float)
        Likewise for the washout's time constant. True tunes it freely, and by default there is
        no washout.
    start : dict, optional
        Starting values by name.
    inputs, outputs, name
        As for `PID`.
    """

    def __init__(
        self,
        stages: int = 1,
        *,
        gain: Setting = None,
        lead: Setting = None,
        lag: Setting = None,
        washout: Setting | Literal[True, False] = False,
        start: Mapping[str, float] | None = None,
        inputs: Labels = None,
        outputs: Labels = None,
        name: str | None = None,
    ) -> None:
        self._draw(inputs, outputs, name)
        self._stages = as_count(stages, "stages")
        slots = [as_slot("gain", gain)]
        if washout is not False and washout is not None:
            slots.append(as_slot("washout", None if washout is True else washout, is_time=True))
        for stage in range(1, self._stages + 1):
            slots.append(as_slot(f"lead{stage}", lead, is_time=True))
            slots.append(as_slot(f"lag{stage}", lag, is_time=True))
        self._slots = with_starts(slots, start)

    def _form(self, shape: tuple[int, int], dt: float) -> Form:
        return _LeadLagForm(self._slots, self._stages, dt)

    def __repr__(self) -> str:
        return f"LeadLag({', '.join(filter(None, [str(self._stages), _settings(self._slots)]))})"


def _settings(slots: list[Slot]) -> str:
    return ", ".join(
        f"{slot.name}="
        + (f"{slot.low:g}" if slot.low == slot.high else f"({slot.low:g}, {slot.high:g})")
        for slot in slots
        if slot.high < math.inf or slot.low > (0 if slot.is_time else -math.inf)
    )


class _SingleLoop(Form):
    """A form whose continuous matrices are analytic in a stack of parameters."""

    shape = 1, 1
    dt: float

    def _continuous(self, values: Any) -> Any:
        raise NotImplementedError

    def matrices(self, values: Vector) -> Matrix:
        return tustin(self._continuous(values), self.shape, self.dt)

    def jacobian(self, values: Vector) -> Matrix:
        return complex_step(self.matrices, values)

    def _gain(self, hint: Hint) -> float:
        """Return the gain that puts the crossover where the hint says."""
        response = hint.response.item()
        sign = math.copysign(1, (response * np.exp(1j * _USUAL_LAG)).real)
        if self.slots[0].low >= 0 or self.slots[0].high <= 0:
            sign = 1 if self.slots[0].low >= 0 else -1
        elif hint.rng.random() < _WRONG_SIGN:
            sign = -sign
        return sign * hint.gain / (abs(response) or 1.0)


class _PidForm(_SingleLoop):
    def __init__(self, slots: list[Slot], dt: float) -> None:
        absent = {slot.name for slot in slots if slot.low == slot.high == 0}
        self._integrates = "ki" not in absent
        self._differentiates = len(slots) > 2 and "kd" not in absent
        self.slots, self.dt = slots if self._differentiates else slots[:3], dt
        self.order = self._integrates + self._differentiates

    def _continuous(self, values: Any) -> Any:
        K = np.zeros((*values.shape[:-1], 1 + self.order, 1 + self.order), dtype=values.dtype)
        K[..., 0, 0] = values[..., 0]
        if self._integrates:
            K[..., 0, 1], K[..., 1, 0] = values[..., 1], 1
        if self._differentiates:
            kd, tf = values[..., 2], values[..., 3]
            K[..., 0, 0] += kd / tf
            K[..., 0, -1], K[..., -1, 0], K[..., -1, -1] = -kd / tf, 1 / tf, -1 / tf
        return K

    def guess(self, hint: Hint) -> Vector:
        # The integral's corner lies below the crossover, and the derivative's near it.
        integral, derivative = 10 ** hint.rng.uniform([-1.3, -1], [0, 0.2])
        kp = self._gain(hint) / math.hypot(1, derivative * self._differentiates - integral)
        lead = derivative / hint.frequency
        return np.array([kp, kp * integral * hint.frequency, kp * lead, lead / 5])[
            : len(self.slots)
        ]

    def formula(self, values: Vector) -> str:
        terms = [f"{values[0]:.4g}"]
        if self._integrates:
            terms.append(f"{values[1]:.4g} / s")
        if self._differentiates:
            terms.append(f"{values[2]:.4g} s / ({values[3]:.4g} s + 1)")
        return " + ".join(terms).replace("+ -", "- ")


class _LeadLagForm(_SingleLoop):
    def __init__(self, slots: list[Slot], stages: int, dt: float) -> None:
        self.slots, self.dt, self._stages = slots, dt, stages
        self._washouts = len(slots) - 1 - 2 * stages
        self.order = stages + self._washouts

    def _sections(self, values: Any) -> list[tuple[Any, float, Any]]:
        """Return ``(a, b, T)`` for each factor ``(a s + b) / (T s + 1)``."""
        washout = [(values[..., 1], 0.0, values[..., 1])] if self._washouts else []
        leads = range(1 + self._washouts, len(self.slots), 2)
        return washout + [(values[..., i], 1.0, values[..., i + 1]) for i in leads]

    def _continuous(self, values: Any) -> Any:
        # The first row holds the output of the sections so far, which drives the next one.
        K = np.zeros((*values.shape[:-1], 1 + self.order, 1 + self.order), dtype=values.dtype)
        K[..., 0, 0] = 1
        for state, (lead, constant, lag) in enumerate(self._sections(values), start=1):
            K[..., state, :] = K[..., 0, :] / lag[..., None]
            K[..., state, state] = -1 / lag
            K[..., 0, :] *= (lead / lag)[..., None]
            K[..., 0, state] = constant - lead / lag
        K[..., 0, :] *= values[..., :1]
        return K

    def guess(self, hint: Hint) -> Vector:
        # Each stage is centred near the crossover, and shifts the phase there by up to 55°.
        centres, spreads = 10 ** hint.rng.uniform(-0.5, 0.5, (2, self._stages))
        times = np.column_stack([centres * spreads, centres / spreads])
        size = np.prod(np.hypot(1, times[:, 0]) / np.hypot(1, times[:, 1]))
        washout = [10.0] * self._washouts
        return np.r_[self._gain(hint) / size, np.r_[washout, times.ravel()] / hint.frequency]

    def formula(self, values: Vector) -> str:
        factors = [
            (f"({lead:.4g} s + 1)" if constant else f"{lead:.4g} s") + f" / ({lag:.4g} s + 1)"
            for lead, constant, lag in self._sections(values)
        ]
        return " * ".join([f"{values[0]:.4g}", *factors])
