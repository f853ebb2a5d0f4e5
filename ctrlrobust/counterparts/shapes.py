"""The sets that users name: boxes, ellipsoids, norm balls, budgets, polytopes and scenarios."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ctrlrobust.checks import (
    as_array,
    as_count,
    as_matrix,
    as_number,
    as_symmetric,
    as_vector,
)
from ctrlrobust.conic.model import ConeModel, rational_exponent
from ctrlrobust.conic.sparse_affine import SparseAffine
from ctrlrobust.counterparts.sets import Sections, UncertaintySet
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector, square_root


class _Ball(UncertaintySet):
    """The points ``center + shape @ ξ`` with ``norm(ξ, p) <= 1``."""

    _symmetric = True

    def __init__(self, center: Vector, shape: Any, p: float) -> None:
        shape = sp.csc_array(shape)
        shape.eliminate_zeros()
        self.dimension = len(center)
        self.center = center
        self._shape = shape[:, np.flatnonzero(np.diff(shape.indptr))]
        self._p = p
        self._dual = 1.0 if p == math.inf else math.inf if p == 1 else p / (p - 1)

    @property
    def _unconditional(self) -> bool:  # type: ignore[override]
        return self._shape.nnz == self._shape.shape[1] == len(np.unique(self._shape.indices))

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        unit = program.variables(count, self._shape.shape[1])
        if self._p == math.inf:
            program.at_most(unit, 1)
            program.at_most(-1, unit)
        else:
            program.at_most(program.norms(unit, self._p), 1)
        return unit @ self._shape.T + self.center

    def _bounds(self, program: ConeModel, directions: SparseAffine) -> SparseAffine:
        return directions @ self.center + program.norms(directions @ self._shape, self._dual)

    def _maximizers(self, directions: Matrix) -> Matrix:
        slopes = directions @ self._shape
        sizes = np.abs(slopes)
        sizes /= np.maximum(sizes.max(axis=1, keepdims=True, initial=0), np.finfo(float).tiny)
        unit = np.sign(slopes) * sizes ** (self._dual - 1)
        if self._p < math.inf:
            unit /= np.maximum(np.linalg.norm(unit, self._p, axis=1, keepdims=True), 1)
        return self.center + unit @ self._shape.T

    def _sections(self) -> Sections | None:
        axes = np.eye(self._shape.shape[1])
        if self._p != 2 and self._p != math.inf and len(axes) > 1:
            return None
        sections = [axes] if self._p == 2 and len(axes) else list(axes[:, None])
        return Sections(self.center, self._shape.toarray(), sections)

    def _vertices(self) -> Matrix | None:
        axes = self._shape.toarray().T
        return self.center + np.vstack([axes, -axes]) if self._p == 1 and len(axes) else None


class Box(_Ball):
    """The vectors with ``low <= ζ <= high``.

    Parameters
    ----------
    low, high : float or array_like
        A number holds for every entry.
    dimension : int, optional
        The length of ζ, where both limits are numbers. By default 1.

    Examples
    --------
    >>> float(Box([0, -1], [2, 1]).support([1, -3]))
    5.0
    """

    def __init__(self, low: Any = -1.0, high: Any = 1.0, *, dimension: int | None = None) -> None:
        if dimension is None:
            dimension = max(as_array(low, "low").size, as_array(high, "high").size)
        dimension = as_count(dimension, "dimension", 1)
        self.low, self.high = as_vector(low, "low", dimension), as_vector(high, "high", dimension)
        if (wrong := np.flatnonzero(self.low > self.high)).size:
            k = wrong[0]
            raise ModelError(f"low[{k}] = {self.low[k]:g} is above high[{k}] = {self.high[k]:g}.")
        radii = (self.high - self.low) / 2
        super().__init__(self.low + radii, sp.diags_array(radii), math.inf)


class Ellipsoid(_Ball):
    """The vectors ``center + shape @ ξ`` with ``norm(ξ) <= 1``.

    Parameters
    ----------
    shape : array_like
        Any matrix; it need not be square or of full rank. A vector gives the semi-axes.
    center : float or array_like, optional
    """

    def __init__(self, shape: Any, *, center: Any = 0.0) -> None:
        shape = as_array(shape, "shape")
        shape = np.diag(shape.ravel()) if shape.ndim < 2 else as_matrix(shape, "shape")
        dimension = as_count(len(shape), "The number of rows of shape", 1)
        super().__init__(as_vector(center, "center", dimension), shape, 2)


class EllipsoidIntersection(UncertaintySet):
    """The vectors with ``(ζ - center)' Q (ζ - center) <= 1`` for every Q in ``forms``.

    Parameters
    ----------
    forms : sequence of array_like
        Positive semidefinite, with a definite sum. A singular one gives a cylinder or a slab.
    center : float or array_like, optional
    """

    _symmetric = True

    def __init__(self, forms: Any, *, center: Any = 0.0) -> None:
        forms = as_array(forms, "forms")
        if forms.ndim != 3 or not forms.size:
            raise ModelError(f"forms must be a list of matrices, but its shape is {forms.shape}.")
        self.dimension = n = forms.shape[1]
        self.center = as_vector(center, "center", n)
        roots = [square_root(as_symmetric(Q, "Each of forms", n, "semidefinite")) for Q in forms]
        total = as_symmetric(forms.sum(axis=0), "The sum of forms", n, "definite")
        self._scale = 1 / np.sqrt(np.diag(total))
        self._roots = [root * self._scale for root in roots if len(root)]

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        unit = program.variables(count, self.dimension)
        for root in self._roots:
            program.at_most(program.norms(unit @ root.T, 2), 1)
        return unit * self._scale + self.center

    def _sections(self) -> Sections:
        return Sections(self.center, np.diag(self._scale), self._roots)


class NormBall(_Ball):
    """The vectors with ``norm((ζ - center) / radius, p) <= 1``.

    Parameters
    ----------
    dimension : int
    p : float, optional
        From 1 to infinity. A p that is no fraction with a numerator of at most 1024 is rounded up
        to one, which enlarges the set a little.
    radius, center : float or array_like, optional
    """

    def __init__(
        self, dimension: int, p: float = 2, *, radius: Any = 1.0, center: Any = 0.0
    ) -> None:
        dimension = as_count(dimension, "dimension", 1)
        if not (isinstance(p, float) and p == math.inf):
            p = as_number(p, "p", at_least=1)
            p = math.inf if p > 1024 else float(rational_exponent(p))
        radii = sp.diags_array(_as_radii(radius, dimension))
        super().__init__(as_vector(center, "center", dimension), radii, p)


class Budget(UncertaintySet):
    """The vectors ``center + radius * ξ`` with every ``|ξ[i]| <= 1`` and ``Σ |ξ[i]| <= budget``.

    Parameters
    ----------
    dimension : int
    budget : float
        How many entries may be at their extremes at once; it need not be whole.
    radius, center : float or array_like, optional

    Examples
    --------
    >>> float(Budget(3, 1.5).support([4, -2, 1]))
    5.0
    """

    _symmetric = _unconditional = True

    def __init__(
        self, dimension: int, budget: float, *, radius: Any = 1.0, center: Any = 0.0
    ) -> None:
        self.dimension = as_count(dimension, "dimension", 1)
        self._budget = as_number(budget, "budget", at_least=0)
        self._radii = _as_radii(radius, self.dimension)
        self.center = as_vector(center, "center", self.dimension)

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        unit = program.variables(count, self.dimension)
        sizes = program.absolute(unit)
        program.at_most(sizes, 1)
        program.at_most(sizes.sum(), self._budget)
        return unit * self._radii + self.center

    def _bounds(self, program: ConeModel, directions: SparseAffine) -> SparseAffine:
        slopes = directions * self._radii
        uncertain = slopes.varies | (slopes.constant != 0)
        price = program.variables(len(slopes), 1)
        excess = program.variables(*slopes.shape, where=uncertain)
        program.at_most(0, price)
        program.at_most(0, excess)
        for side in (slopes, -slopes):
            program.at_most(side[uncertain], (price + excess)[uncertain])
        return directions @ self.center + self._budget * price[:, 0] + excess.sum()

    def _maximizers(self, directions: Matrix) -> Matrix:
        rank = np.argsort(np.argsort(-np.abs(directions * self._radii)))
        return self.center + self._radii * np.sign(directions) * np.clip(self._budget - rank, 0, 1)


class Polytope(UncertaintySet):
    """The vectors with ``A @ ζ <= b``. In a constraint the set may be unbounded.

    Parameters
    ----------
    A : array_like, shape (faces, n)
    b : array_like, shape (faces,)

    Raises
    ------
    ModelError
        If the set is empty.
    """

    def __init__(self, A: Any, b: Any) -> None:
        A = as_matrix(A, "A")
        b = as_vector(b, "b", len(A))
        self.dimension = as_count(A.shape[1], "The number of columns of A", 1)
        # Each coordinate is measured in its typical distance to a face, whatever its unit.
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.ma.masked_invalid(np.log(np.abs(b[:, None] / A)))
        self._scale = np.exp(np.ma.median(distances, axis=0).filled(0))
        sizes = np.abs(A * self._scale).max(axis=1)
        sizes[sizes == 0] = 1
        self._A, self._b = A * self._scale / sizes[:, None], b / sizes
        self._require_point()

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        points = program.variables(count, self.dimension)
        program.at_most(points @ self._A.T, self._b)
        return points * self._scale


class ScenarioSet(UncertaintySet):
    """The convex hull of given vectors, one in each row of ``points``.

    Parameters
    ----------
    points : array_like, shape (scenarios, n)
    """

    def __init__(self, points: Any) -> None:
        self.points = as_points(points, "points")
        self.dimension = self.points.shape[1]

    @cached_property
    def center(self) -> Vector:
        """The nominal point: the mean of the scenarios."""
        return self.points.mean(axis=0)

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        weights = program.variables(count, len(self.points))
        program.at_most(0, weights)
        program.require("zero", weights.sum() - 1)
        return weights @ self.points

    def _bounds(self, program: ConeModel, directions: SparseAffine) -> SparseAffine:
        bounds = program.variables(len(directions), 1)
        program.at_most(directions @ self.points.T, bounds)
        return bounds[:, 0]

    def _maximizers(self, directions: Matrix) -> Matrix:
        return self.points[np.argmax(directions @ self.points.T, axis=1)]

    def _vertices(self) -> Matrix:
        return self.points


def as_points(value: Any, name: str) -> Matrix:
    """Return one point in each row. A flat list holds scalars."""
    points = as_array(value, name)
    if points.ndim not in (1, 2) or not points.size:
        raise ModelError(f"{name} must hold one vector in each row, but has shape {points.shape}.")
    return points.reshape(len(points), -1)


def _as_radii(value: Any, dimension: int) -> Vector:
    radii = as_vector(value, "radius", dimension)
    as_number(radii.min(), "radius", at_least=0)
    return radii
