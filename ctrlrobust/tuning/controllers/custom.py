"""A controller that is the user's own function of named parameters."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import control
import numpy as np
import scipy.linalg

from ctrlrobust.checks import as_flag, as_matrix
from ctrlrobust.design.forms import Form, Hint, tustin
from ctrlrobust.design.measures.channel import Realization
from ctrlrobust.errors import CtrlRobustError, ModelError
from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.models.fixed_modes import fixed_mode
from ctrlrobust.models.interconnection import Labels
from ctrlrobust.models.regions import PoleRegion
from ctrlrobust.models.systems import as_system, is_system, sampling_time
from ctrlrobust.tuning.controllers.base import ControllerStructure, Setting, as_slot, with_starts

_DIFFERENCE = 1e-7  # relative: balances truncation against rounding in a forward difference


class Custom(ControllerStructure):
    """Any smooth function from named parameters to a controller.

    Parameters
    ----------
    function : callable
        Takes the parameters as keywords, and returns K: a state-space system, a transfer
        function, a tuple (A, B, C, D) or a static gain. The order must not depend on the values.
        A continuous K on a discrete plant is discretised by Tustin's method.
    start : dict
        A typical value of each parameter, by name. It need not stabilise the plant.
    bounds : dict, optional
        ``(low, high)`` for some of them, or a number that fixes one. Give a time constant a
        positive lower bound, and it is searched by its logarithm.
    stable : bool
        Whether K must be stable by itself.
    inputs, outputs, name
        As for `PID`.

    Examples
    --------
    >>> def notch(gain, depth):
    ...     return gain * control.tf([1, depth, 4], [1, 2, 4])
    >>> Custom(notch, {"gain": 1, "depth": 0.5}, bounds={"depth": (0.01, 2)})
    Custom(notch: gain, depth)
    """

    def __init__(
        self,
        function: Callable[..., Any],
        start: Mapping[str, float],
        bounds: Mapping[str, Setting] | None = None,
        *,
        stable: bool = False,
        inputs: Labels = None,
        outputs: Labels = None,
        name: str | None = None,
    ) -> None:
        self._draw(inputs, outputs, name)
        if not callable(function) or is_system(function):
            raise ModelError(f"function must map parameters to a controller, not {function!r}.")
        if not isinstance(start, Mapping) or not isinstance(bounds, Mapping | None):
            raise ModelError('start and bounds must be dictionaries, such as {"gain": 1.0}.')
        bounds = bounds or {}
        slots = [as_slot(name, bounds.get(name)) for name in {**start, **bounds}]
        for slot in slots:
            if slot.name not in start and slot.low != slot.high:
                raise ModelError(f"bounds names {slot.name!r}, which has no value in start.")
        self._function, self._stable = function, as_flag(stable, "stable")
        self._slots = with_starts(slots, start)
        self._start = np.array([start.get(slot.name, slot.low) for slot in slots], dtype=float)

    def _shape(self) -> tuple[int, int]:
        return self._call(self._start)[1]

    def _form(self, shape: tuple[int, int], dt: float) -> Form:
        return _CustomForm(self, shape, dt)

    def _call(self, values: Vector) -> tuple[Matrix, tuple[int, int], float]:
        """Return the packed matrices, the shape of D and the time step."""
        named = {slot.name: value for slot, value in zip(self._slots, values.tolist(), strict=True)}
        try:
            return _packed(self._function(**named))
        except Exception as error:
            kind = "" if isinstance(error, CtrlRobustError) else f"{type(error).__name__}: "
            raise ModelError(
                f"The function of Custom failed at {named}. {kind}{str(error).rstrip('.')}. If "
                "such values make no sense, exclude them with bounds."
            ) from error

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "function")
        return f"Custom({name}: {', '.join(slot.name for slot in self._slots)})"


class _CustomForm(Form):
    def __init__(self, custom: Custom, shape: tuple[int, int], dt: float) -> None:
        self._custom, self.slots, self.shape, self._dt = custom, custom._slots, shape, dt
        self._typical = np.where(custom._start == 0, 1.0, np.abs(custom._start))
        K, _, own_dt = custom._call(self._nudged(custom._start))
        if own_dt and own_dt != dt:
            raise ModelError(f"Custom's controller has dt={own_dt:g}, but the plant has dt={dt:g}.")
        self.order = len(K) - shape[0]
        self.stable_states = tuple(range(self.order)) if custom._stable else ()
        is_matrix = self.order and shape != (1, 1)
        named = self.parameters(self._nudged(custom._start))
        if is_matrix and isinstance(custom._function(**named), control.TransferFunction):
            self._refuse_idle_modes()

    def _refuse_idle_modes(self) -> None:
        """Refuse a transfer matrix whose realisation has a spare mode that does not decay."""
        shares = 1 + 0.1 * np.sqrt(np.arange(2, len(self.slots) + 2)) % 0.1  # no two are alike
        start = np.where(self._custom._start == 0, 1.0, self._custom._start)
        values = np.clip(start * shares, *np.array([(s.low, s.high) for s in self.slots]).T)
        try:
            A, B, C, _ = Realization.of_packed(self.matrices(values), self.shape)
        except ModelError:  # the function need not make sense at these values
            return
        region, weight = PoleRegion(dt=self._dt), np.eye(self.order)
        if mode := fixed_mode(A, B, weight, region) or fixed_mode(A.T, C.T, weight, region):
            raise ModelError(
                "Several entries of Custom's transfer matrix share the pole at "
                f"{name_eigenvalue(mode.eigenvalue)}. Its realisation holds that pole more often "
                "than needed, and no loop can move the spare one. Return a state-space system, or "
                "draw the parts as blocks of ctrlrobust.interconnect."
            )

    def _steps(self, values: Vector, size: float) -> Vector:
        """Return a small step for each free parameter, away from its upper bound."""
        low, high = np.array([(slot.low, slot.high) for slot in self.slots]).reshape(-1, 2).T
        steps = size * np.maximum(np.abs(values), np.where(low > 0, 0, 1e-2 * self._typical))
        return np.where(values + steps > high, -steps, steps) * (low < high)

    def _nudged(self, values: Vector) -> Vector:
        """python-control drops the poles of a transfer function that is exactly zero."""
        return np.where(values == 0, self._steps(values, 1e-12), values)

    def matrices(self, values: Vector) -> Matrix:
        K, shape, own_dt = self._custom._call(self._nudged(values))
        if shape != self.shape or len(K) != shape[0] + self.order:
            raise ModelError(
                f"Custom's controller has {self.order} states at the start, but "
                f"{len(K) - shape[0]} at {self.parameters(values)}. Its order and shape must not "
                "change: bound the parameters, or return a state-space system."
            )
        return K if own_dt else tustin(K, shape, self._dt)

    def jacobian(self, values: Vector) -> Matrix:
        K = self.matrices(values)
        J = np.zeros((len(values), *K.shape))
        steps = self._steps(values, _DIFFERENCE)
        for i in np.flatnonzero(steps):
            moved = values.copy()
            moved[i] += steps[i]
            J[i] = (self.matrices(moved) - K) / steps[i]
        return J

    def guess(self, hint: Hint) -> Vector:
        start, rng = self._custom._start, hint.rng
        signs = np.where(rng.random(len(start)) < np.where(start == 0, 0.5, 0.15), -1, 1)
        signs = np.where([slot.low >= 0 for slot in self.slots], 1, signs)
        factors = np.exp(rng.uniform(0.3, 2) * rng.standard_normal(len(start)))
        return signs * factors * np.where(start == 0, 0.1, start)

    def formula(self, values: Vector) -> str:
        name = getattr(self._custom._function, "__name__", "function")
        shown = ", ".join(f"{key}={value:.4g}" for key, value in self.parameters(values).items())
        return f"{name}({shown})"


def _packed(K: Any) -> tuple[Matrix, tuple[int, int], float]:
    dt = 0.0
    if isinstance(K, control.TransferFunction):
        dt, (A, B, C, D) = float(K.dt or 0), _canonical(K)
    elif isinstance(K, tuple) and len(K) == 4 and all(np.ndim(matrix) == 2 for matrix in K):
        A, B, C, D = K  # a StateSpace takes far longer to build than these do to check
    elif is_system(K) or isinstance(K, tuple):
        sys = as_system(K, "The controller")
        dt, A, B, C, D = sampling_time(sys), sys.A, sys.B, sys.C, sys.D
    else:
        gain = as_matrix(K, "The controller")
        return gain, gain.shape, dt
    packed = np.vstack([np.hstack([D, C]), np.hstack([B, A])])
    return as_matrix(packed, "The controller"), np.shape(D), dt


def _canonical(K: control.TransferFunction) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Realise K in a form that is smooth in its coefficients, which Slycot's is not.

    Entries of a column share their states if they have the same denominator or both integrate, or
    else those of a row do.
    """
    integrator = np.array([1.0, -1.0 if K.dt else 0.0])
    by_columns = _by_columns(K.num_array, K.den_array, integrator)
    if K.issiso():
        return by_columns
    A, B, C, D = _by_columns(K.num_array.T, K.den_array.T, integrator)
    return (A.T, C.T, B.T, D.T) if len(A) < len(by_columns[0]) else by_columns


def _by_columns(
    numerators: Any, denominators: Any, integrator: Vector
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    rows, columns = numerators.shape
    D = np.zeros((rows, columns))
    outputs: dict[tuple[int, tuple[float, ...]], Matrix] = {}
    for j in range(columns):
        entries = list(map(_monic, numerators[:, j], denominators[:, j], strict=True))
        for i, (num, den) in enumerate(_sharing(entries, integrator) if rows > 1 else entries):
            num = np.r_[np.zeros(len(den) - len(num)), num]
            D[i, j] = num[0]
            C = outputs.setdefault((j, tuple(den[1:])), np.zeros((rows, len(den) - 1)))
            C[i] = num[1:] - num[0] * den[1:]
    As, Bs = [np.zeros((0, 0))], [np.zeros((0, columns))]
    for j, coefficients in outputs:
        if n := len(coefficients):
            As.append(np.vstack([-np.array(coefficients), np.eye(n - 1, n)]))
            Bs.append(np.outer(np.eye(n)[0], np.eye(columns)[j]))
    return scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(list(outputs.values())), D


def _monic(num: Vector, den: Vector) -> tuple[Vector, Vector]:
    while len(num) > 1 and not (num[-1] or den[-1]):  # a sum of integrators leaves s / s
        num, den = num[:-1], den[:-1]
    if len(num) > len(den):
        raise ModelError("It is improper: give a derivative a filter, as in s / (tf * s + 1).")
    return num / den[0], den / den[0]


def _sharing(
    entries: list[tuple[Vector, Vector]], integrator: Vector
) -> list[tuple[Vector, Vector]]:
    """Put the entries that integrate over one denominator, so that no integrator is idle."""
    factored = {}
    for i, (_, den) in enumerate(entries):
        count, root = 0, -integrator[1]
        while abs(np.polyval(den, root)) <= 1e-13 * root * np.abs(den).sum():
            count, den = count + 1, np.polydiv(den, integrator)[0]
        if count:
            factored[i] = count, tuple(den)
    most = max((count for count, _ in factored.values()), default=0)
    others = list(dict.fromkeys(rest for _, rest in factored.values()))
    common = reduce(np.convolve, [integrator] * most + others, np.ones(1))
    shared = list(entries)
    for i, (count, own) in factored.items():
        missing = [integrator] * (most - count) + [rest for rest in others if rest != own]
        shared[i] = reduce(np.convolve, missing, entries[i][0]), common
    return shared
