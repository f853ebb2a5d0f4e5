"""Sets made of other sets: intersections, sums, products and affine images."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ctrlrobust.conic.model import ConeModel
from ctrlrobust.conic.sparse_affine import SparseAffine, concatenate
from ctrlrobust.counterparts.conic_set import as_set
from ctrlrobust.counterparts.sets import Sections, UncertaintySet
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector

_MOST_VERTICES = 1000  # of a product: beyond it, a cone for each costs more than the S-procedure


class Intersection(UncertaintySet):
    """The vectors that lie in every one of the sets; also written ``a & b``.

    Parameters
    ----------
    *sets : UncertaintySet
        All of one dimension.

    Raises
    ------
    ModelError
        If the sets have no point in common.

    Examples
    --------
    >>> from ctrlrobust.counterparts import Box, NormBall
    >>> both = Box(dimension=2) & NormBall(2, 1, radius=1.5)
    >>> round(float(both.support([2, 1])), 6)
    2.5
    """

    def __init__(self, *sets: Any) -> None:
        self._sets = [as_set(member, "Each member of an intersection") for member in sets]
        dimensions = [member.dimension for member in self._sets]
        if len(set(dimensions)) != 1:
            raise ModelError(f"An intersection needs sets of one dimension, not of {dimensions}.")
        self.dimension = dimensions[0]
        first = self._sets[0]
        self._symmetric = all(
            member._symmetric and np.allclose(member.center, first.center, rtol=1e-14, atol=0)
            for member in self._sets
        )
        if self._symmetric:
            self.center = first.center
        else:
            self._require_point()

    @property
    def _unconditional(self) -> bool:  # type: ignore[override]
        return self._symmetric and all(member._unconditional for member in self._sets)

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        first, *others = (member._points(program, count) for member in self._sets)
        for other in others:
            gap = first - other
            program.require("zero", gap * (1 / gap.sizes))
        return first

    def _bounds(self, program: ConeModel, directions: SparseAffine) -> SparseAffine:
        """Split each direction among the sets, and add up their support functions."""
        first, *others = self._sets
        sizes = (member._points(ConeModel(), 1).sizes for member in others)
        shares = [program.variables(*directions.shape) * (1 / size) for size in sizes]
        bounds = (
            member._bounds(program, share) for member, share in zip(others, shares, strict=True)
        )
        return sum(bounds, first._bounds(program, directions - sum(shares)))

    def _sections(self) -> Sections | None:
        parts = [part for member in self._sets if (part := member._sections())]
        if not self._symmetric or len(parts) < len(self._sets):
            return None
        # ξ of the first set serves all. A flat set confines it to a subspace.
        units = np.abs(parts[0].shape).sum(axis=1, keepdims=True)
        shapes = [part.shape / np.where(units, units, 1) for part in parts]
        if any(np.linalg.matrix_rank(shape) < shape.shape[1] for shape in shapes):
            return None
        common = scipy.linalg.null_space(
            np.vstack([scipy.linalg.null_space(shape.T).T for shape in shapes])
        )
        sections = [
            section @ np.linalg.pinv(shape) @ common
            for part, shape in zip(parts, shapes, strict=True)
            for section in part.sections
        ]
        return Sections(self.center, units * common, sections)


class Sum(UncertaintySet):
    """The sums of a point of one set and a point of another."""

    def __init__(self, first: UncertaintySet, second: UncertaintySet) -> None:
        self._first, self._second = first, second
        self.dimension, self.center = first.dimension, first.center + second.center
        self._symmetric = first._symmetric and second._symmetric

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        return self._first._points(program, count) + self._second._points(program, count)

    def _bounds(self, program: ConeModel, directions: SparseAffine) -> SparseAffine:
        return self._first._bounds(program, directions) + self._second._bounds(program, directions)

    def _maximizers(self, directions: Matrix) -> Matrix:
        return self._first._maximizers(directions) + self._second._maximizers(directions)


class Image(UncertaintySet):
    """The points ``offset + matrix @ ζ`` for ζ in a set."""

    def __init__(self, base: UncertaintySet, offset: Vector, matrix: Matrix) -> None:
        self._base, self._offset, self._matrix = base, offset, matrix
        self.dimension = len(offset)
        self._symmetric = base._symmetric
        self.center = offset + matrix @ base.center

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        return self._base._points(program, count) @ self._matrix.T + self._offset

    def _bounds(self, program: ConeModel, directions: SparseAffine) -> SparseAffine:
        return directions @ self._offset + self._base._bounds(program, directions @ self._matrix)

    def _maximizers(self, directions: Matrix) -> Matrix:
        return self._offset + self._base._maximizers(directions @ self._matrix) @ self._matrix.T

    def _sections(self) -> Sections | None:
        base = self._base._sections()
        return base and Sections(self.center, self._matrix @ base.shape, base.sections)

    def _vertices(self) -> Matrix | None:
        base = self._base._vertices()
        return None if base is None else self._offset + base @ self._matrix.T

    def _as_product(self) -> tuple[Vector, Matrix, list[UncertaintySet]]:
        origin, image, bases = self._base._as_product()
        return self._offset + self._matrix @ origin, self._matrix @ image, bases


class Product(UncertaintySet):
    """Vectors whose parts range over their own sets, each set repeated a number of times."""

    def __init__(self, factors: Sequence[tuple[UncertaintySet, int]]) -> None:
        ends = np.cumsum([factor.dimension * copies for factor, copies in factors])
        self._factors = [
            (factor, copies, slice(end - factor.dimension * copies, end))
            for (factor, copies), end in zip(factors, ends, strict=True)
        ]
        self.dimension = int(ends[-1])
        self._symmetric = all(factor._symmetric for factor, _ in factors)
        self.center = np.concatenate([np.tile(f.center, copies) for f, copies in factors])

    def _points(self, program: ConeModel, count: int) -> SparseAffine:
        parts = [f._points(program, count * n).reshape(count, -1) for f, n, _ in self._factors]
        return concatenate(parts, axis=1)

    def _bounds(self, program: ConeModel, directions: SparseAffine) -> SparseAffine:
        total = SparseAffine(np.zeros(len(directions)))
        for factor, copies, columns in self._factors:
            parts = directions[:, columns].reshape(-1, factor.dimension)
            # Causality leaves half of the parts zero, and those need no variables.
            used = np.flatnonzero((parts.varies | (parts.constant != 0)).any(axis=1))
            if len(used):
                places = used // copies, np.arange(len(used))
                owners = sp.csr_array((np.ones(len(used)), places), (len(directions), len(used)))
                total = total + factor._bounds(program, parts[used]).mapped(owners, total.shape)
        return total

    def _maximizers(self, directions: Matrix) -> Matrix:
        parts = [
            factor._maximizers(directions[:, columns].reshape(-1, factor.dimension))
            for factor, _, columns in self._factors
        ]
        return np.hstack([part.reshape(len(directions), -1) for part in parts])

    def _sections(self) -> Sections | None:
        found = [f._sections() for f, copies, _ in self._factors for _ in range(copies)]
        if len(parts := [part for part in found if part]) < len(found):
            return None
        shape = scipy.linalg.block_diag(*(part.shape for part in parts))
        ends = np.cumsum([part.shape.shape[1] for part in parts])
        axes = np.split(np.eye(shape.shape[1]), ends[:-1])
        sections = [S @ own for part, own in zip(parts, axes, strict=True) for S in part.sections]
        return Sections(self.center, shape, sections)

    def _vertices(self) -> Matrix | None:
        found = [f._vertices() for f, copies, _ in self._factors for _ in range(copies)]
        parts = [part for part in found if part is not None]
        if len(parts) < len(found) or math.prod(map(len, parts)) > _MOST_VERTICES:
            return None
        vertices = np.zeros((1, 0))
        for part in parts:
            earlier = np.repeat(vertices, len(part), axis=0)
            vertices = np.hstack([earlier, np.tile(part, (len(vertices), 1))])
        return vertices

    def _as_product(self) -> tuple[Vector, Matrix, list[UncertaintySet]]:
        parts = [f._as_product() for f, copies, _ in self._factors for _ in range(copies)]
        origins, images, bases = zip(*parts, strict=True)
        flat = [base for some in bases for base in some]
        return np.concatenate(origins), scipy.linalg.block_diag(*images), flat
