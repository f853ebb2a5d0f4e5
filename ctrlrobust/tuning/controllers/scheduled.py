"""Gain scheduling: a controller whose gains are polynomials in a measured parameter."""

import math
import operator
from collections.abc import Iterable, Mapping
from copy import copy
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_count, as_vector
from ctrlrobust.design.forms import Form, FullForm, Hint, polynomial_text
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Mask, Matrix, Vector
from ctrlrobust.models import Parameter
from ctrlrobust.models.interconnection import Labels
from ctrlrobust.tuning.controllers.base import ControllerStructure

_MOST_FACTORS = 3  # scheduled gains that may multiply each other, as in a cascade


class Scheduled(ControllerStructure):
    """A controller whose gains are polynomials in one measured parameter.

    Each gain is reported as its coefficients, the highest power first, as `numpy.polyval` takes
    them. Its bounds hold over the parameter's whole range. Time constants stay constant.

    Parameters
    ----------
    controller : PI, PID, LeadLag, FixedOrder, Diagonal or Custom
        The structure at each value of the parameter.
    on : Parameter or dict
        The parameter, which an uncertain plant shares. For a list of plants, a dictionary such as
        ``{"V": flows}`` may give its name, and its value for each plant.
    degree : int
        The degree of the polynomials.
    gains : str or list of str, optional
        The parameters that vary. By default all but the time constants.
    inputs, outputs, name
        As for `PID`. By default those of ``controller``.

    Examples
    --------
    >>> from ctrlrobust.tuning import PI
    >>> Scheduled(PI(), on=Parameter("V", 0.5, 3), degree=2)
    Scheduled(PI(), on=V, degree=2)
    """

    def __init__(
        self,
        controller: ControllerStructure,
        on: Parameter | Mapping[str, ArrayLike],
        degree: int = 1,
        *,
        gains: str | Iterable[str] | None = None,
        inputs: Labels = None,
        outputs: Labels = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(controller, ControllerStructure) or controller._schedules():
            raise ModelError(f"Scheduled takes a controller such as PI(), not {controller!r}.")
        self._controller, self._degree = controller, as_count(degree, "degree")
        self._values: Vector | None = None
        if isinstance(on, Mapping) and len(on) == 1:
            ((label, values),) = on.items()
            self._values = as_vector(values, f"The values of {label}")
            if not np.ptp(self._values):
                raise ModelError(f"A schedule needs at least two different values of {label}.")
            on = Parameter(label, self._values.min(), self._values.max())
        if not isinstance(on, Parameter):
            raise ModelError(
                'on must be one Parameter, or its name and its value for each plant, as in {"V": '
                f"[0.5, 1, 2]}}, not {on!r}."
            )
        self._on = on
        self._gains = None if gains is None else [gains] if isinstance(gains, str) else list(gains)
        own = controller._inputs, controller._outputs, controller._name
        self._draw(inputs or own[0], outputs or own[1], name or own[2])

    def _shape(self) -> tuple[int, int] | None:
        return self._controller._shape()

    def _schedules(self) -> list["Scheduled"]:
        return [self]

    def _form(self, shape: tuple[int, int], dt: float) -> Form:
        form = self._controller._form(shape, dt)
        if form.stable_states:
            raise ModelError("stable=True cannot be kept between the points of a schedule.")
        return _ScheduledForm(
            type(self._controller).__name__, form, self._on, self._degree, self._gains
        )

    def __repr__(self) -> str:
        return f"Scheduled({self._controller!r}, on={self._on.name}, degree={self._degree})"


class _ScheduledForm(Form):
    """Each gain's parameters are its Bernstein coefficients, whose bounds are the gain's too."""

    def __init__(
        self, kind: str, form: Form, on: Parameter, degree: int, gains: list[str] | None
    ) -> None:
        self._form, self._on, self._point = form, on, (on.low + on.high) / 2
        self._kind, self.shape, self.order = kind, form.shape, form.order
        names = [slot.name for slot in form.slots]
        if unknown := [gain for gain in gains or () if gain not in names]:
            raise ModelError(f"gains names {unknown[0]!r}, but the parameters are {names}.")
        varies = [not s.is_time if gains is None else s.name in gains for s in form.slots]
        self._counts = 1 + degree * np.array(varies, dtype=int)
        # The dual has the gain before the integrator, so the output does not jump with the gain.
        self._is_dual = form.shape == (1, 1) and not isinstance(form, FullForm)
        self._take_slots()
        self.degree = self._degree_of_matrices(degree)

    def _take_slots(self) -> None:
        self.slots = [
            self._form.slots[i] for i in np.repeat(range(len(self._counts)), self._counts)
        ]

    def _degree_of_matrices(self, degree: int) -> int:
        """Return the degree of the matrices, from their finite differences at random gains."""
        low, high = np.array([(slot.low, slot.high) for slot in self.slots]).reshape(-1, 2).T
        typical = np.nan_to_num([slot.start for slot in self.slots], nan=1.0)
        values = np.clip(np.where(typical == 0, 1.0, typical), low, high)
        shares = np.random.default_rng(0).uniform(0.05, 0.3, len(values))
        lower, upper = (np.clip(values + sign * np.abs(values), low, high) for sign in (-1, 1))
        values += shares * (np.where(upper > values, upper, lower) - values)
        for most in range(degree, _MOST_FACTORS * degree + 1, degree or 1):
            points = np.linspace(self._on.low, self._on.high, most + 2)
            K = np.array([self.frozen(point).matrices(values) for point in points])
            if (np.abs(np.diff(K, most + 1, axis=0)) <= 1e-11 * 2**most * np.abs(K).max(0)).all():
                return most
        raise ModelError(
            "The controller's matrices are not polynomials in the scheduled parameters, as for a "
            "time constant. Name the parameters that may vary with gains=."
        )

    def _weights(self) -> Matrix:
        """Return the matrix that gives the gains at this point from their coefficients."""
        t = (self._point - self._on.low) / (self._on.high - self._on.low)
        weights, first = np.zeros((len(self._counts), len(self.slots))), 0
        for row, slot, count in zip(weights, self._form.slots, self._counts.tolist(), strict=True):
            n = (count - 1) * (slot.low < slot.high)  # a fixed value stays exact
            row[first : first + n + 1] = _bernstein(t, n)
            first += count
        return weights

    def frozen(self, point: float) -> Form:
        other = copy(self)
        other._point = point
        return other

    def matrices(self, values: Vector) -> Matrix:
        K = self._form.matrices(self._weights() @ values)
        return K.T if self._is_dual else K

    def jacobian(self, values: Vector) -> Matrix:
        weights = self._weights()
        J = np.tensordot(weights.T, self._form.jacobian(weights @ values), 1)
        return J.mT if self._is_dual else J

    def guess(self, hint: Hint) -> Vector:
        return np.repeat(self._form.guess(hint), self._counts)

    def close_feedthrough(self, entries: Mask, norm: str) -> None:
        self._form.close_feedthrough(entries, norm)
        self._take_slots()

    def integrate(self, count: int) -> None:
        self._form.integrate(count)
        self._take_slots()

    def _powers(self, values: Vector) -> Matrix:
        """Return each parameter's coefficients as a column, the highest power first."""
        t = Polynomial([-self._on.low, 1]) / (self._on.high - self._on.low)
        powers = np.zeros((self._counts.max(initial=1), len(self._counts)))
        for k, own in enumerate(np.split(values, np.cumsum(self._counts)[:-1])):
            terms = map(operator.mul, _bernstein(t, len(own) - 1), own, strict=True)
            coefficients = sum(terms, Polynomial([0])).coef if np.ptp(own) else own[:1]
            powers[: len(coefficients), k] = coefficients
        return powers[::-1]

    def parameters(self, values: Vector) -> dict[str, Any]:
        by_power = [self._form.parameters(row) for row in self._powers(values)]
        varies = self._form.parameters((self._counts > 1) * 1.0)
        return {
            name: np.array([each[name] for each in by_power]) if np.any(varies[name]) else constant
            for name, constant in by_power[-1].items()
        }

    def formula(self, values: Vector) -> str:
        name, parameters = self._on.name, self.parameters(values)
        if any(np.ndim(value) > 1 for value in parameters.values()):
            return f"a controller of order {self.order}, whose matrices are polynomials in {name}"
        terms = (f"{k} = {polynomial_text(np.atleast_1d(v), name)}" for k, v in parameters.items())
        return f"{self._kind}({', '.join(terms)})"


def _bernstein(t: Any, degree: int) -> list[Any]:
    """Return Bernstein's basis on [0, 1], at a number or as polynomials."""
    return [math.comb(degree, k) * t**k * (1 - t) ** (degree - k) for k in range(degree + 1)]
