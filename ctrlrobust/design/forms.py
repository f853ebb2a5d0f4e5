"""A controller as a function of its parameters."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ctrlrobust.design.measures.channel import Realization
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import EPS, ComplexArray, Mask, Matrix, Vector
from ctrlrobust.models import Parameter

# The share of guesses in the plant's own units, which its author often chose well. They reach
# other minima than the scaled ones.
_UNSCALED = 1 / 3


@dataclass(frozen=True)
class Slot:
    """One parameter. It is fixed if its bounds are equal, and NaN means that it has no start.

    A time constant, or whatever else has a positive lower bound, is searched by its logarithm.
    """

    name: str
    low: float = -math.inf
    high: float = math.inf
    start: float = math.nan
    is_time: bool = False


class Hint(NamedTuple):
    """A crossover to guess a controller for: its loop gain there, and the plant's response."""

    frequency: float
    gain: float
    response: ComplexArray
    rng: np.random.Generator


class Form(ABC):
    """A controller for a given number of signals and a time step.

    Its matrices are packed as ``[[D, C], [B, A]]``. ``stable_states`` lists the states that must
    be stable by themselves. If it is scheduled, they are polynomials of some ``degree`` in the
    measured parameter.
    """

    slots: list[Slot]
    shape: tuple[int, int]
    order: int
    stable_states: tuple[int, ...] = ()
    degree: int = 0

    @abstractmethod
    def matrices(self, values: Vector) -> Matrix:
        """Return the packed matrices for a value of every parameter."""

    @abstractmethod
    def jacobian(self, values: Vector) -> Matrix:
        """Return the derivative of the packed matrices by each parameter."""

    @abstractmethod
    def guess(self, hint: Hint) -> Vector:
        """Return values from which a search may start."""

    @abstractmethod
    def formula(self, values: Vector) -> str:
        """Write the controller in its usual form."""

    def frozen(self, point: float) -> "Form":
        """Return the form at one value of the scheduling parameter."""
        return self

    def coefficients(self, values: Vector, schedule: Parameter | None) -> Matrix:
        """Return the packed matrices as a polynomial in the parameter, scaled to [-1, 1].

        The constant term comes first.
        """
        if schedule is None or not self.degree:
            return self.matrices(values)[None]
        middle, half = (schedule.high + schedule.low) / 2, (schedule.high - schedule.low) / 2
        nodes = np.cos(np.pi * np.arange(self.degree + 1) / self.degree)
        centre, *others = (self.frozen(middle + half * t).matrices(values) for t in (0, *nodes))
        changes = (np.array(others) - centre).reshape(len(nodes), -1)
        changes[np.abs(changes) <= 8 * EPS * np.abs(centre).ravel()] = 0  # constants stay exact
        slopes = np.linalg.solve(np.vander(nodes, increasing=True), changes)[1:]
        return np.concatenate([centre[None], slopes.reshape(-1, *centre.shape)])

    def parts(self, values: Vector) -> list[tuple["Form", Vector]]:
        """Return the controllers that it sets side by side, each with its own values."""
        return [(self, values)]

    def close_feedthrough(self, entries: Mask, norm: str) -> None:
        """Keep some entries of D at zero, so that an H2 norm is finite."""
        typical = np.array([np.clip(0.7, slot.low, slot.high) for slot in self.slots])
        if self.matrices(typical)[: self.shape[0], : self.shape[1]][entries].any():
            raise ModelError(
                f"The {norm} is infinite, because the controller passes noise straight through. "
                "Give the goal a strictly proper weight or a band, or use a controller that "
                "rolls off."
            )

    def integrate(self, count: int) -> None:  # noqa: B027
        """Put so many integrators into each loop, if the poles are free. The last call counts."""

    def parameters(self, values: Vector) -> dict[str, Any]:
        """Return the values by name."""
        return {slot.name: float(value) for slot, value in zip(self.slots, values, strict=True)}


class FullForm(Form):
    """The parameters are the entries of the packed matrices."""

    larger_start: Matrix | None = None  # a controller of higher order, to be reduced

    def __init__(
        self, slots: list[Slot], shape: tuple[int, int], order: int, dt: float, stable: bool
    ) -> None:
        self.slots, self.shape, self.order, self.dt = slots, shape, order, dt
        self.stable_states = tuple(range(order)) if stable else ()
        self._size = shape[0] + order, shape[1] + order
        self._stable, self._integrators = stable, 0
        self._given = [slot.start for slot in slots]

    def matrices(self, values: Vector) -> Matrix:
        return values.reshape(self._size)

    def jacobian(self, values: Vector) -> Matrix:
        return np.eye(len(values)).reshape(-1, *self._size)

    def guess(self, hint: Hint) -> Vector:
        (m, p), rng = self.shape, hint.rng
        K = rng.standard_normal(self._size)
        if rng.random() < _UNSCALED:
            return tustin(K, self.shape, self.dt).ravel()
        rates = 10 ** rng.uniform(-0.7, 0.7, self.order)
        K[m:, p:] = 0.3 * (K[m:, p:] - K[m:, p:].T) - np.diag(rates)
        # Units in which the plant's response has rows and columns of unit length.
        sizes = np.abs(hint.response) + 1e-8 * np.abs(hint.response).max() + 1e-100
        rows = np.linalg.norm(sizes, axis=1)
        columns = np.linalg.norm(sizes / rows[:, None], axis=0)
        K[:m] *= math.sqrt(hint.gain / max(m, p)) / columns[:, None]
        K[:, :p] *= math.sqrt(hint.gain / max(m, p)) / rows
        K[m:] *= hint.frequency
        return tustin(K, self.shape, self.dt).ravel()

    def close_feedthrough(self, entries: Mask, norm: str) -> None:
        for index in np.ravel_multi_index(np.nonzero(entries), self._size):
            self.slots[index] = Slot(self.slots[index].name, 0.0, 0.0)

    def integrate(self, count: int) -> None:
        """Make the first states chains of integrators, by fixing the first columns of A."""
        (m, p), width = self.shape, min(self.shape)
        self._integrators = min(count * width, self.order)
        self.stable_states = tuple(range(self._integrators, self.order)) if self._stable else ()
        starts = self.slowest_first(np.reshape(self._given, self._size)).ravel()
        for index, (row, column) in enumerate(np.ndindex(self._size)):
            slot, i, j = replace(self.slots[index], start=starts[index]), row - m, column - p
            if i >= 0 and j >= 0:
                fixed = float(i == j and self.dt > 0)
                is_fixed = j < self._integrators and i // width >= j // width
                low, high = (fixed, fixed) if is_fixed else (-math.inf, math.inf)
                slot = replace(slot, low=low, high=high)
            self.slots[index] = slot

    def slowest_first(self, K: Matrix) -> Matrix:
        """Return the same controller, with its slowest modes in the states that integrate."""
        if not self._integrators or not np.isfinite(K).all():
            return K
        A, B, C, D = Realization.of_packed(K, self.shape)
        origin = float(self.dt > 0)
        slow = 1.001 * np.sort(np.abs(np.linalg.eigvals(A) - origin))[self._integrators - 1]
        T, U, _ = scipy.linalg.schur(A, sort=lambda x, y: math.hypot(x - origin, y) <= slow)
        return Realization(T, U.T @ B, C @ U, D).packed()

    def parameters(self, values: Vector) -> dict[str, Any]:
        return Realization.of_packed(self.matrices(values.copy()), self.shape)._asdict()

    def formula(self, values: Vector) -> str:
        A, B, C, D = self.parameters(values).values()
        variable = "z" if self.dt else "s"
        if not self.order:
            return np.array2string(D, precision=4)
        if self.shape != (1, 1):
            return f"C ({variable}I - A)^-1 B + D, of order {self.order}"
        den = np.poly(A)
        num = np.poly(A - B @ C) + (D.item() - 1) * den
        return f"({polynomial_text(num, variable)}) / ({polynomial_text(den, variable)})"


def polynomial_text(coefficients: Vector, variable: str) -> str:
    """Write a polynomial whose highest power comes first."""
    terms = []
    for power, coefficient in reversed(list(enumerate(coefficients[::-1]))):
        monomial = "" if not power else variable if power == 1 else f"{variable}^{power}"
        if coefficient:
            terms.append(
                monomial if coefficient == 1 and power else f"{coefficient:.4g} {monomial}"
            )
    return " + ".join(term.strip() for term in terms).replace("+ -", "- ") or "0"


def tustin(K: Matrix, shape: tuple[int, int], dt: float) -> Matrix:
    """Discretise packed matrices, or a stack of them, by the trapezoidal rule."""
    m, p = shape
    if not dt or K.shape[-2] == m:
        return K
    D, C, B, A = K[..., :m, :p], K[..., :m, p:], K[..., m:, :p], K[..., m:, p:]
    identity = np.eye(A.shape[-1])
    inverse = np.linalg.inv(identity - A * dt / 2)
    return np.block(
        [[D + C @ inverse @ B * dt / 2, C @ inverse], [inverse @ B * dt, 2 * inverse - identity]]
    )
