"""Uncertainty sets: one notion for robust constraints, chance constraints and control.

A set is defined by `UncertaintySet._points`, its conic description. Its counterpart follows by
duality and its support function by a solver, unless a subclass knows a closed form.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from ctrlrobust.checks import as_array
from ctrlrobust.conic.model import ConeModel
from ctrlrobust.conic.sparse_affine import SparseAffine
from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.linalg.types import Matrix, Vector

_FLAT = 1e-6  # a relative thickness that a solver's worst points cannot tell from zero


@dataclass(frozen=True, eq=False)
class Sections:
    """The points ``center + shape @ ξ`` with ``norm(S @ ξ) <= 1`` for every S in ``sections``."""

    center: Vector
    shape: Matrix
    sections: Sequence[Matrix]

    @property
    def rounding_factor(self) -> float:
        """How far the set must grow, at most, to hold a point as bad as the S-procedure's bound.

        Round the relaxation's solution by random signs, which keeps the value of any quadratic
        function. The homogenising coordinate stays within 1 with probability at least 1/3, and a
        section exceeds θ with probability at most ``√3 exp(-θ²/3)``, and ``2 rank exp(-θ²/2)``.
        """
        count = len(self.sections)
        if count <= 1:
            return 1.0
        ranks = sum(len(S) for S in self.sections)
        return math.sqrt(min(2 * math.log(6 * ranks), 3 * math.log(3 * math.sqrt(3) * count)))


class UncertaintySet(ABC):
    """A closed convex set of vectors ζ. ``a & b`` is the intersection of two.

    Attributes
    ----------
    dimension : int
        The length of ζ.
    """

    dimension: int
    _symmetric = False  # about its center
    _unconditional = False  # whether each entry's deviation from the center may change sign alone

    def support(self, directions: Any) -> Any:
        """Return the largest ``ζ @ direction`` over the set, for a vector or for each row.

        Parameters
        ----------
        directions : array_like
            A vector, or one in each row.

        Returns
        -------
        float or ndarray
            The support function, for each direction.
        """
        return (self.maximizer(directions) * as_array(directions, "directions")).sum(axis=-1)

    def maximizer(self, directions: Any) -> Matrix:
        """Return a ζ of the set that maximises ``ζ @ direction``, for a vector or for each row.

        Parameters
        ----------
        directions : array_like
            A vector, or one in each row.

        Returns
        -------
        ndarray
            A point of the set for each direction.
        """
        directions = as_array(directions, "directions")
        if directions.shape[-1:] != (self.dimension,):
            raise ModelError(
                f"directions must have {self.dimension} columns, like the set, "
                f"but its shape is {directions.shape}."
            )
        if not directions.size:
            return directions
        return self._maximizers(directions.reshape(-1, self.dimension)).reshape(directions.shape)

    @cached_property
    def center(self) -> Vector:
        """The nominal point: the middle of the bounding box if the set holds it."""
        middle = np.mean(self._limits, axis=0)
        program = ConeModel()
        distance = program.norms((self._points(program, 1) - middle) * (1 / self._units), 1)
        if program.minimize(distance).value < 1e-7:
            return middle
        return self._extremes.mean(axis=0)

    @cached_property
    def parameter(self) -> Any:
        """ζ as a PICOS column, to write uncertain inequalities with and pass to `for_all`."""
        from ctrlrobust.counterparts.perturbation import Placeholder

        return Placeholder(self).parameter

    def __and__(self, other: "UncertaintySet") -> "UncertaintySet":
        from ctrlrobust.counterparts.algebra import Intersection

        return Intersection(self, other)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the parameter, which PICOS cannot pickle."""
        return {name: value for name, value in vars(self).items() if name != "parameter"}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dimension={self.dimension})"

    @abstractmethod
    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        """Return ``count`` rows, each of which ``program`` can move over exactly this set."""

    def _bounds(self, program: ConeModel, directions: SparseAffine) -> SparseAffine:
        """Return upper bounds on the support function, which a minimisation makes exact."""
        primal = ConeModel()
        return primal.dual_bounds(program, self._points(primal, 1)[0], directions)

    def _maximizers(self, directions: Matrix) -> Matrix:
        sizes = np.abs(directions).max(axis=1, keepdims=True)
        scaled = directions / np.where(sizes, sizes, 1)
        distinct, which = np.unique(scaled, return_inverse=True, axis=0)
        probe = self._description
        dense = probe.uses("semidefinite", "exponential")
        batches = len(distinct) if dense else math.ceil(len(distinct) * probe.size / 5000)
        parts = np.array_split(distinct, min(max(batches, 1), len(distinct)))
        return np.vstack([self._search(part) for part in parts])[which.ravel()]

    def _search(self, directions: Matrix) -> Matrix:
        program = ConeModel()
        points = self._points(program, len(directions))
        heights = (points * directions).sum()
        solution = program.minimize(-(heights * (1 / heights.sizes)).sum())
        if solution.status == "infeasible":
            raise ModelError(f"{self!r} is empty, so every constraint would hold over it.")
        if solution.status == "unbounded":
            raise ModelError(f"{self!r} is unbounded, so it has no worst point. Add bounds to it.")
        if not solution.found:
            raise InconclusiveError(f"No worst point of {self!r} was found: {solution.reason}.")
        return points.at(solution.x)

    def _require_point(self) -> None:
        self._search(np.zeros((1, self.dimension)))

    def _sections(self) -> Sections | None:
        """Return the set as an intersection of ellipsoids with one center, if it is one."""
        return None

    def _vertices(self) -> Matrix | None:
        """Return a short list of points whose hull is the set, if there is one."""
        return None

    def _as_product(self) -> tuple[Vector, Matrix, list["UncertaintySet"]]:
        """Write the set as ``origin + image @ ξ``, where each part of ξ has a set of its own."""
        return np.zeros(self.dimension), np.eye(self.dimension), [self]

    @cached_property
    def _description(self) -> ConeModel:
        self._points(program := ConeModel(), 1)
        return program

    @property
    def _polyhedral(self) -> bool:
        return not self._description.uses("second-order", "semidefinite", "exponential")

    @cached_property
    def _extremes(self) -> Matrix:
        axes = np.eye(self.dimension)
        return self._maximizers(np.vstack([-axes, axes]))

    @cached_property
    def _limits(self) -> tuple[Vector, Vector]:
        """The corners of the bounding box."""
        low, high = np.split(self._extremes, 2)
        return np.diag(low), np.diag(high)

    @cached_property
    def _axes(self) -> Matrix:
        """A basis, in columns, of the directions in which the set is not flat."""
        points = self._extremes
        while True:
            spread = (points - points[0]) / self._units
            flat = scipy.linalg.null_space(spread, rcond=_FLAT).T / self._units
            if not len(flat):
                return np.diag(self._units)
            further = self._maximizers(np.vstack([flat, -flat]))
            if np.abs((further - points[0]) @ flat.T).max() <= _FLAT * np.linalg.norm(spread, 2):
                low, high = self._limits
                basis = scipy.linalg.orth(spread.T, rcond=_FLAT)
                return basis * (self._units * (high > low))[:, None]
            points = np.vstack([points, further])

    @property
    def _units(self) -> Vector:
        low, high = self._limits
        return np.where(high > low, (high - low) / 2, 1)
