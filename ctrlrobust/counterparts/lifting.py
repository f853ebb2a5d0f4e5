"""Inequalities that are quadratic or piecewise linear in ζ, and their robust counterparts.

Such an inequality is linear in ζ and some functions of it, its *lifting*. The counterpart is that
of a linear inequality over the convex hull of the lifted set, or over a relaxation of that hull.

References
----------
Ben-Tal, El Ghaoui and Nemirovski, *Robust Optimization*.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ctrlrobust.conic.model import ConeModel
from ctrlrobust.conic.sparse_affine import SparseAffine, concatenate, stack
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.types import Indices, Matrix

_CANCELLED = 1e-7  # of a sum's terms: the accuracy of directions that a solver found


@dataclass(frozen=True)
class Products:
    """The products ``ξ[i] ξ[j]``, i <= j, where ξ is ζ's deviation from the center, in radii.

    Products of ζ itself would nearly cancel where the set lies far from zero.
    """

    uncertainty: UncertaintySet

    def __post_init__(self) -> None:
        if self.uncertainty._sections() is None:
            raise ModelError(
                "An expression that is quadratic in ζ has no counterpart over "
                f"{self.uncertainty!r}. Use an Ellipsoid, a NormBall with p = 2, a Box, an "
                "EllipsoidIntersection, or an intersection of those with one center."
            )

    @property
    def arguments(self) -> Indices:
        """The two entries of ζ on which each product depends, in columns."""
        return np.array(np.triu_indices(self.uncertainty.dimension))

    @property
    def positions(self) -> Indices:
        """The symmetric table of where ``ξ[i] ξ[j]`` stands among the products."""
        first, second = self.arguments
        table = np.empty((self.uncertainty.dimension,) * 2, int)
        table[first, second] = table[second, first] = np.arange(len(first))
        return table

    def __call__(self, zeta: Matrix) -> Matrix:
        return _deviations(zeta, self.uncertainty)[..., self.arguments].prod(axis=-2)

    def require_nonpositive(
        self, program: ConeModel, offsets: SparseAffine, slopes: SparseAffine, weights: SparseAffine
    ) -> float:
        """Require ``offsets + slopes @ ζ + weights @ self(ζ) <= 0``. Return the tightness.

        With ``ζ = center + shape @ η`` a row is ``c + b' η + η' A η``. The S-procedure asks for
        ``[[-c - Σ λ_j, -b' / 2], [-b / 2, Σ λ_j Q_j - A]] ⪰ 0``, which is exact on one ellipsoid.
        It is also exact if A and every Q_j are diagonal, as the signs of η can then follow b.
        """
        region = self.uncertainty._sections()
        assert region is not None
        q = region.shape.shape[1]
        curvature = (weights @ self._to_curvature(region.shape)).reshape(len(weights), q, q)
        is_used = curvature.varies | (curvature.constant != 0)
        curved = is_used.any(axis=(1, 2))
        if not curved.all():
            program.at_most(
                offsets[~curved] + self.uncertainty._bounds(program, slopes[~curved]), 0
            )
        if not (count := int(curved.sum())):
            return 1.0

        central = (offsets + slopes @ region.center)[curved].reshape(count, 1, 1)
        border = (slopes[curved] @ region.shape * 0.5).reshape(count, 1, -1)
        top, bottom = [central, border], [border.T, curvature[curved]]
        body = concatenate([concatenate(top, axis=2), concatenate(bottom, axis=2)], axis=1)
        # CVXOPT's tolerances are absolute, so each inequality is measured in its own size.
        sizes = np.abs(body.constant) + body.varies * body.sizes
        body *= 1 / power_of_two(sizes.max(axis=(1, 2), keepdims=True))
        forms = np.array([S.T @ S for S in region.sections])
        slacks = np.array([scipy.linalg.block_diag(-1, form).ravel() for form in forms])
        multipliers = program.variables(count, len(forms))
        program.at_most(0, multipliers)
        program.require("semidefinite", (multipliers @ slacks).reshape(*body.shape) - body)
        off_diagonal = ~np.eye(q, dtype=bool)
        is_separable = not (is_used[:, off_diagonal].any() or forms[:, off_diagonal].any())
        return 1.0 if is_separable else region.rounding_factor

    def require_zero(self, program: ConeModel, weights: SparseAffine) -> None:
        """Require ``weights @ self(ζ) == 0`` throughout the set."""
        axes = self.uncertainty._axes
        q = axes.shape[1]
        upper = np.ravel_multi_index(np.triu_indices(q), (q, q))
        require_orthogonal(program, weights, self._to_curvature(axes)[:, upper])

    def _to_curvature(self, shape: Matrix) -> sp.csr_array:
        """Map weights to the symmetric A with ``weights @ self(center + shape @ η) = η' A η``."""
        scaled = sp.csr_array(shape / self.uncertainty._units[:, None])
        outer, (first, second) = sp.kron(scaled, scaled, "csr"), self.arguments
        return (outer[first * len(shape) + second] + outer[second * len(shape) + first]) / 2


@dataclass(frozen=True)
class Magnitudes:
    """The values ``|ξ[i]|``, with which a rule has one slope above the center and another below."""

    uncertainty: UncertaintySet

    def __post_init__(self) -> None:
        if not self.uncertainty._unconditional:
            raise ModelError(
                f"A piecewise linear rule has no counterpart over {self.uncertainty!r}. Use a "
                "Budget, a NormBall, a Box, an Ellipsoid that is given by its semi-axes, or an "
                "intersection of those with one center."
            )

    @property
    def arguments(self) -> Indices:
        """The entry of ζ on which each magnitude depends, in columns."""
        return np.arange(self.uncertainty.dimension)[None]

    def __call__(self, zeta: Matrix) -> Matrix:
        return np.abs(_deviations(zeta, self.uncertainty))

    def require_nonpositive(
        self, program: ConeModel, offsets: SparseAffine, slopes: SparseAffine, weights: SparseAffine
    ) -> float:
        """Require ``offsets + slopes @ ζ + weights @ self(ζ) <= 0``. Return the tightness.

        The set lets each deviation take either sign, or vanish. So each term rises at the largest
        of its two slopes and zero, and the peak is the support function at those rates.
        """
        center, radii = self.uncertainty.center, self.uncertainty._units
        rises = program.variables(*slopes.shape)
        program.at_most(
            stack([weights + slopes * radii, weights - slopes * radii, 0]), rises[..., None]
        )
        rates = rises * (1 / radii)
        peaks = self.uncertainty._bounds(program, rates) + (slopes - rates) @ center
        program.at_most(offsets + peaks, 0)
        return 1.0

    def require_zero(self, program: ConeModel, weights: SparseAffine) -> None:
        """Require ``weights @ self(ζ) == 0`` throughout the set."""
        program.require("zero", weights[:, self.uncertainty._axes.any(axis=1)])


type Lifting = Products | Magnitudes


def require_orthogonal(program: ConeModel, rows: SparseAffine, columns: Any) -> None:
    """Require ``rows @ columns == 0``. A sum that cancels to rounding counts as zero.

    On a flat set an equation may hold by itself, and would otherwise become ``1e-16 == 0``.
    """
    product = rows @ columns
    terms = SparseAffine(np.abs(rows.constant), abs(rows.linear)) @ abs(columns) * _CANCELLED
    constant = product.constant * (np.abs(product.constant) > terms.constant)
    linear = product.linear * (abs(product.linear) > terms.linear)
    linear.eliminate_zeros()
    program.require("zero", SparseAffine(constant, linear))


def _deviations(zeta: Matrix, uncertainty: UncertaintySet) -> Matrix:
    return (zeta - uncertainty.center) / uncertainty._units
