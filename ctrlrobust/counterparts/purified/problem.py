"""The design problem as numbers of order one: rows that are affine in corrections and in ξ."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ctrlrobust._stored import former_names
from ctrlrobust.counterparts.purified.disturbances import Cause
from ctrlrobust.counterparts.purified.law import Laws
from ctrlrobust.counterparts.purified.plant import Plant
from ctrlrobust.counterparts.purified.specification import KINDS, Objective, TrajectoryLimits
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.runtime.limits import require_memory

# Cancelling a response that grows more than this takes more digits than a solver has.
_LARGEST_GROWTH = 1e5


@dataclass(frozen=True, eq=False)
class Rows:
    """The values ``free + control @ u + noise @ ξ``, for corrections u."""

    free: Vector
    control: Matrix
    noise: Matrix

    def combined(self, matrix: Any) -> "Rows":
        return Rows(matrix @ self.free, matrix @ self.control, matrix @ self.noise)

    def scaled(self, sizes: Vector, units: Vector) -> "Rows":
        column = sizes[:, None]
        return Rows(self.free / sizes, self.control * units / column, self.noise / column)

    def under(self, nominal: Any, response: Any) -> tuple[Any, Any]:
        """Return offsets and slopes in ξ, for the corrections ``nominal + response @ ξ``."""
        return self.control @ nominal + self.free, self.control @ response + self.noise

    def compressed(self) -> "Rows":
        """Return as few rows as keep the Euclidean norm."""
        # Later steps come first, so that the triangle is causal and its products stay sparse.
        data = np.column_stack([self.control[:, ::-1], self.noise, self.free])
        triangle = np.linalg.qr(data).R
        m = self.control.shape[1]
        return Rows(triangle[:, -1], triangle[:, :m][:, ::-1], triangle[:, m:-1])


class LawProblem:
    """Limits and cost in scaled rows, and the laws that may meet them.

    The states are eliminated and each row is scaled by its own size, so no unit plays a part.
    """

    def __init__(
        self,
        plant: Plant,
        cause: Cause,
        limits: TrajectoryLimits,
        objective: Objective,
        memory: int | None,
    ) -> None:
        self.plant, self.cause, self.limits, self.objective = plant, cause, limits, objective
        self.signals = _lift(plant, cause)
        self.purified = self.signals.combined(_measuring(plant))
        self.laws = Laws(self.purified.noise, plant.horizon, plant.size("inputs"), memory)
        limited, costed = (self.signals.combined(part.rows) for part in (limits, objective))
        typical = _typical(
            plant, np.abs(self.signals.free) + np.abs(self.signals.noise).sum(axis=1)
        )
        natural = abs(limits.rows) @ typical
        cost_size = (abs(objective.rows) @ typical).max()
        reach = np.where(np.isfinite(sides := np.abs([limits.low, limits.high])), sides, 0).max(0)
        self.units = _input_units(
            np.vstack([limited.control, costed.control]),
            np.append(_smaller(reach, natural), np.full(len(costed.free), cost_size)),
            plant,
        )
        typical = np.maximum(
            typical, _typical(plant, np.abs(self.signals.control * self.units).max(1))
        )
        self.sizes = _smaller(reach, abs(limits.rows) @ typical)
        self.sizes[self.sizes == 0] = 1
        self.cost_size = float((abs(objective.rows) @ typical).max()) or 1.0
        self.low, self.high = limits.low / self.sizes, limits.high / self.sizes
        self.limited = limited.scaled(self.sizes, self.units)
        self.costed = costed.scaled(np.full(len(costed.free), self.cost_size), self.units)
        if objective.kind == "quadratic":
            self.costed = self.costed.compressed()

    @property
    def outgrows_rounding(self) -> bool:
        return self.plant.growth > _LARGEST_GROWTH

    @property
    def doubt(self) -> str:
        """Why a solver's verdict may not hold for all affine laws; empty if it does."""
        if self.outgrows_rounding:
            return (
                f"The plant grows {self.plant.growth:.3g} times over this horizon, which rounding "
                "cannot follow. Pass a stabilising K, or shorten the horizon."
            )
        if self.laws.lossy:
            return (
                "Some disturbances show too faintly in the measurements to be told from rounding."
            )
        return ""


def _lift(plant: Plant, cause: Cause) -> Rows:
    m = plant.horizon * plant.size("inputs")
    q = cause.size
    size = 8.0 * (plant.signals * (m + q) + m * m * q)
    require_memory(size, f"A horizon of {plant.horizon} steps", "Shorten it.")
    causes = np.column_stack([cause.center, np.zeros((len(cause.center), m)), cause.shape])
    with np.errstate(over="ignore", invalid="ignore"):
        response = plant.respond(causes, np.eye(m, 1 + m + q, 1))
    if not np.abs(response).max() < 1e150:
        raise ModelError("The plant's response overflows over this horizon. Pass a stabilising K.")
    return Rows(response[:, 0], response[:, 1 : 1 + m], response[:, 1 + m :])


def _measuring(plant: Plant) -> Any:
    measured = plant.positions("outputs")[:, plant.measured].ravel()
    return sp.eye_array(plant.signals, format="csr")[measured]


def _typical(plant: Plant, magnitudes: Vector) -> Vector:
    """Give each signal, at every step, the median of its nonzero magnitudes over time."""
    typical = np.zeros(plant.signals)
    for kind in KINDS:
        for positions in plant.positions(kind).T:
            history = magnitudes[positions]
            if history.any():
                typical[positions] = np.median(history[history > 1e-12 * history.max()])
    return typical


def _smaller(first: Vector, second: Vector) -> Vector:
    """Return the smaller of two sizes, where zero means unknown."""
    return np.where(first * second > 0, np.minimum(first, second), first + second)


def _input_units(control: Matrix, sizes: Vector, plant: Plant) -> Vector:
    """Return for each input the amount that moves some row by its own size."""
    effects = np.abs(control[sizes > 0] / sizes[sizes > 0, None])
    largest = effects.reshape(-1, plant.size("inputs")).max(axis=0, initial=0)
    return np.tile(1 / np.where(largest > 0, largest, 1), plant.horizon)


__getattr__ = former_names(__name__)
