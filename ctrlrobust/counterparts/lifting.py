"""Inequalities that are quadratic or piecewise linear in ζ, and their robust counterparts.

Such an inequality is linear in ζ and some functions of it, its *lifting*. The counterpart is that
of a linear inequality over the convex hull of the lifted set, or over a relaxation of that hull.

References
----------
Ben-Tal, El Ghaoui and Nemirovski, *Robust Optimization*.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ctrlrobust.conic.model import ConeModel
from ctrlrobust.conic.sparse_affine import SparseAffine, concatenate
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.counterparts.shapes import Box
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.types import Indices, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Products:
    """The products ``ξ[i] ξ[j]``, i <= j, of ``ξ = (ζ - center) / radii``.

    Products of ζ itself would nearly cancel where the set lies far from zero.
    """

    center: Vector
    radii: Vector

    @classmethod
    def over(cls, uncertainty: UncertaintySet) -> "Products":
        """Return the products for a set, or refuse one that the S-procedure cannot describe."""
        if uncertainty._sections() is None:
            raise ModelError(
                f"An expression that is quadratic in ζ has no counterpart over {uncertainty!r}. "
                "Use an Ellipsoid, a NormBall with p = 2, a Box, an EllipsoidIntersection, or an "
                "intersection of those with one center."
            )
        return cls(uncertainty.center, uncertainty._units)

    @property
    def arguments(self) -> Indices:
        """The two entries of ζ on which each product depends, in columns."""
        return np.array(np.triu_indices(len(self.center)))

    @property
    def positions(self) -> Indices:
        """The symmetric table of where ``ξ[i] ξ[j]`` stands among the products."""
        first, second = self.arguments
        table = np.empty((len(self.center),) * 2, int)
        table[first, second] = table[second, first] = np.arange(len(first))
        return table

    def __call__(self, zeta: Matrix) -> Matrix:
        return ((zeta - self.center) / self.radii)[..., self.arguments].prod(axis=-2)


@dataclass(frozen=True, eq=False)
class Hinges:
    """The functions ``max(ζ[entry] - breakpoint, 0) / radius``, with an item of each for each."""

    entries: Indices
    breakpoints: Vector
    radii: Vector

    @classmethod
    def joined(cls, parts: Sequence["Hinges"]) -> "Hinges":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def arguments(self) -> Indices:
        """The entry of ζ on which each hinge depends, in columns."""
        return self.entries[None]

    def __call__(self, zeta: Matrix) -> Matrix:
        return np.maximum(zeta[..., self.entries] - self.breakpoints, 0) / self.radii


type Lifting = Products | Hinges


def require_quadratic(
    program: ConeModel,
    offsets: SparseAffine,
    slopes: SparseAffine,
    weights: SparseAffine,
    uncertainty: UncertaintySet,
) -> float:
    """Require ``offsets + slopes @ ζ + weights @ products(ζ) <= 0``. Return the tightness.

    With ``ζ = center + shape @ ξ`` a row is ``c + b' ξ + ξ' A ξ``, and the S-procedure asks for
    ``[[-c - Σ λ_j, -b' / 2], [-b / 2, Σ λ_j Q_j - A]] ⪰ 0``. That is exact on one ellipsoid. It is
    also exact if A and every Q_j are diagonal, since the signs of ξ are then free to follow b.
    """
    products, region = Products.over(uncertainty), uncertainty._sections()
    assert region is not None
    q = region.shape.shape[1]
    scaled = sp.csr_array(region.shape / products.radii[:, None])
    rows = np.ravel_multi_index(tuple(products.arguments), (uncertainty.dimension,) * 2)
    curvature = (weights @ sp.kron(scaled, scaled, "csr")[rows]).reshape(len(weights), q, q)
    is_used = curvature.varies | (curvature.constant != 0)
    curved = is_used.any(axis=(1, 2))
    if not curved.all():
        program.at_most(offsets[~curved] + uncertainty._bounds(program, slopes[~curved]), 0)
    if not (count := int(curved.sum())):
        return 1.0

    central = (offsets + slopes @ region.center)[curved].reshape(count, 1, 1)
    border = (slopes[curved] @ region.shape * 0.5).reshape(count, 1, q)
    core = (curvature[curved] + curvature[curved].T) * 0.5
    top, bottom = concatenate([central, border], 2), concatenate([border.T, core], 2)
    body = concatenate([top, bottom], 1)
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


def require_piecewise_linear(
    program: ConeModel,
    offsets: SparseAffine,
    slopes: SparseAffine,
    weights: SparseAffine,
    uncertainty: UncertaintySet,
    hinges: Hinges,
) -> float | None:
    """Require ``offsets + slopes @ ζ + weights @ hinges(ζ) <= 0``. Return the tightness.

    On a box each entry's term peaks at one of its knots, whatever the others do. Any other set
    lends a share of the slopes to its bounding box, which is safe.
    """
    is_box = isinstance(uncertainty, Box) or uncertainty.dimension == 1
    if not is_box:
        share = program.variables(*slopes.shape) * (1 / uncertainty._units)
        offsets, slopes = offsets + uncertainty._bounds(program, slopes - share), share
    low, high = uncertainty._limits
    peaks = program.variables(*slopes.shape)
    slacks = []
    for j, axis in enumerate(np.eye(uncertainty.dimension)):
        own = hinges.entries == j
        knots = np.unique([low[j], high[j], *hinges.breakpoints[own]])
        terms = slopes[:, [j]] * knots + weights @ (hinges(np.outer(knots, axis)) * own).T
        slacks.append(peaks[:, [j]] - terms)
    program.at_most(0, concatenate(slacks, axis=1))
    program.at_most(offsets + peaks.sum(), 0)
    return 1.0 if is_box else None
