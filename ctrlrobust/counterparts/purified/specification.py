"""Limits and costs on a trajectory, and their form as rows over all its signals."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ctrlrobust._stored import former_names
from ctrlrobust.checks import as_array, as_number, as_symmetric
from ctrlrobust.counterparts.purified.plant import Plant
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector, square_root

KINDS = ("states", "inputs", "outputs")


@dataclass(frozen=True, eq=False)
class _Weights:
    _: KW_ONLY
    states: Any = 0
    inputs: Any = 0
    outputs: Any = 0

    def _spread(self, plant: Plant) -> Vector:
        name = type(self).__name__
        weights = [_over_time(getattr(self, k), plant, k, f"{k} of {name}") for k in KINDS]
        return np.concatenate([np.zeros(plant.size("states")), *weights])


@dataclass(frozen=True, eq=False, kw_only=True)
class Limit(_Weights):
    """A bound on a weighted sum over the whole trajectory, such as a total order or an energy.

    Parameters
    ----------
    states, inputs, outputs : array_like, optional
        Weights: a number, one for each signal, or a row of them for each step. The steps are
        ``x[1] ... x[T]``, ``u[0] ... u[T-1]`` and ``y[0] ... y[T-1]``.
    at_least, at_most : float, optional
    """

    at_least: float | None = None
    at_most: float | None = None


class LinearCost(_Weights):
    """The weighted sum of ``states``, ``inputs`` and ``outputs``, with weights as in `Limit`.

    Parameters
    ----------
    states, inputs, outputs : array_like, optional
        Weights: a number, one for each signal, or a row of them for each step. By default zero.
    """


class PeakCost(_Weights):
    """The largest absolute value of any weighted signal at any step, with weights as in `Limit`.

    Parameters
    ----------
    states, inputs, outputs : array_like, optional
        Weights: a number, one for each signal, or a row of them for each step. By default zero.
    """


@dataclass(frozen=True, eq=False)
class QuadraticCost:
    """The cost ``Σ (x' Q x + u' R u) + x[T]' terminal x[T]``, summed over the steps 0 to T - 1.

    Parameters
    ----------
    Q, R : float or array_like
        Positive semidefinite. A number stands for that multiple of the identity.
    terminal : float or array_like, optional
        By default Q.
    """

    Q: Any
    R: Any
    _: KW_ONLY
    terminal: Any = None


@dataclass(frozen=True, eq=False)
class Objective:
    """A cost of the signals s: the sum of squares, the peak or the one entry of ``rows @ s``."""

    kind: str
    rows: sp.csr_array

    @classmethod
    def of(cls, cost: Any, plant: Plant) -> "Objective":
        if isinstance(cost, LinearCost):
            return cls("linear", sp.csr_array(cost._spread(plant)[None]))
        if isinstance(cost, PeakCost):
            weights = cost._spread(plant)
            if not weights.any():
                raise ModelError("PeakCost needs a weight on some states, inputs or outputs.")
            return cls("peak", sp.diags_array(weights, format="csr")[np.flatnonzero(weights)])
        if not isinstance(cost, QuadraticCost):
            raise ModelError(f"cost must be a QuadraticCost, LinearCost or PeakCost, not {cost!r}.")
        n = plant.size("states")
        m = plant.size("inputs")
        T = plant.horizon
        given = [("Q", cost.Q, n), ("R", cost.R, m), ("terminal", cost.terminal, n)]
        Q, R, last = (
            square_root(as_symmetric(cost.Q if W is None else W, name, size, "semidefinite"))
            for name, W, size in given
        )
        unweighted = np.zeros((1, T * plant.size("outputs")))
        return cls(
            "quadratic", sp.csr_array(scipy.linalg.block_diag(*[Q] * T, last, *[R] * T, unweighted))
        )

    def of_rows(self, values: Matrix) -> Any:
        """Return the cost, given ``rows @ s`` along the last axis."""
        if self.kind == "quadratic":
            return (values**2).sum(axis=-1)
        return np.abs(values).max(axis=-1) if self.kind == "peak" else values[..., 0]


@dataclass(frozen=True, eq=False)
class TrajectoryLimits:
    """``low <= rows @ s <= high`` for the signals s; each row has a finite side, and a name."""

    rows: sp.csr_array
    low: Vector
    high: Vector
    names: list[str]

    @classmethod
    def of(cls, plant: Plant, bounds: dict[str, Any], constraints: Any) -> "TrajectoryLimits":
        n = plant.size("states")
        T = plant.horizon
        rows = [sp.eye_array(plant.signals, format="csr")[n:]]
        sides = [_as_bounds(bounds[kind], plant, kind) for kind in KINDS]
        names = [
            f"{label} at step {t + (kind == 'states')}"
            for kind in KINDS
            for t in range(T)
            for label in plant.labels[kind]
        ]
        for k, limit in enumerate(
            constraints if isinstance(constraints, Iterable) else [constraints]
        ):
            names.append(f"constraints[{k}]")
            sides.append(_limit_sides(limit, names[-1]))
            rows.append(sp.csr_array(limit._spread(plant)[None]))
        low, high = np.hstack(sides)
        for k in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
            raise ModelError(f"No value of {names[k]} lies between {low[k]:g} and {high[k]:g}.")
        kept = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        return cls(
            sp.vstack(rows, format="csr")[kept], low[kept], high[kept], [names[k] for k in kept]
        )

    @property
    def count(self) -> int:
        """The number of inequalities."""
        return int(np.isfinite([self.low, self.high]).sum())


def _limit_sides(limit: Any, name: str) -> Matrix:
    if not isinstance(limit, Limit) or (limit.at_least is None and limit.at_most is None):
        raise ModelError(f"{name} must be a Limit with at_least or at_most, not {limit!r}.")
    low = -np.inf if limit.at_least is None else as_number(limit.at_least, f"at_least of {name}")
    high = np.inf if limit.at_most is None else as_number(limit.at_most, f"at_most of {name}")
    return np.array([[low], [high]])


def _as_bounds(pair: Any, plant: Plant, kind: str) -> Matrix:
    name, pair = f"{kind[:-1]}_bounds", (None, None) if pair is None else pair
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ModelError(f"{name} must be a pair (low, high), not {pair!r}.")
    sides = [
        free if side is None else side for side, free in zip(pair, (-np.inf, np.inf), strict=True)
    ]
    return np.array([_over_time(side, plant, kind, name, infinite=True) for side in sides])


def _over_time(value: Any, plant: Plant, kind: str, name: str, infinite: bool = False) -> Vector:
    array = as_array(value, name, infinite=infinite)
    shape = (plant.horizon, plant.size(kind))
    if array.shape == shape[:1] and shape[1] == 1:
        return array
    try:
        return np.broadcast_to(array, shape).ravel()
    except ValueError:
        raise ModelError(
            f"{name} must be a number, a vector of length {shape[1]} or an array of shape {shape}, "
            f"but its shape is {array.shape}."
        ) from None


__getattr__ = former_names(__name__)
