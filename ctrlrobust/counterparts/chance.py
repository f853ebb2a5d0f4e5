"""Safe convex approximations of chance constraints. Each is the robust counterpart over a set.

References
----------
Ben-Tal, El Ghaoui and Nemirovski, *Robust Optimization*.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from ctrlrobust.checks import (
    as_choice,
    as_covariance,
    as_flag,
    as_probability,
    as_vector,
)
from ctrlrobust.conic import require_cone_memory
from ctrlrobust.conic.sparse_affine import SparseAffine, concatenate
from ctrlrobust.counterparts.algebra import Intersection, Sum
from ctrlrobust.counterparts.chance_sets import EntropySet, MomentSet, TailMeans
from ctrlrobust.counterparts.linear import require_robust
from ctrlrobust.counterparts.picos_model import Counterpart, PicosModel
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.counterparts.shapes import Box, Budget, Ellipsoid, NormBall, as_points
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.types import Matrix, square_root

BOUNDED_METHODS = ("box", "ball", "ballbox", "budgeted", "entropy", "lagrangian")
_OPTIONS = dict.fromkeys(BOUNDED_METHODS, ("mean", "mean_bounds")) | {
    "lagrangian": ("mean", "mean_bounds", "covariance", "uncorrelated", "quadratic"),
    "gaussian": ("mean", "mean_bounds", "covariance", "max_variance"),
    "cvar": ("samples", "weights", "quadratic"),
}


def chance_constraint(
    w0: Any,
    w: Any,
    epsilon: float,
    *,
    method: str = "ballbox",
    mean: Any = None,
    mean_bounds: tuple[Any, Any] | None = None,
    covariance: Any = None,
    uncorrelated: bool = False,
    samples: Any = None,
    weights: Any = None,
    joint: bool = True,
    max_variance: Any = None,
    quadratic: Any = None,
) -> Counterpart:
    """Return PICOS constraints that imply ``Prob{w0 + ζ @ w > 0} <= epsilon``.

    Parameters
    ----------
    w0, w
        As in `robust_constraint`: affine in the variables, with a row of w for each entry of ζ.
    epsilon : float
        The risk.
    method : str, optional
        What is known of ζ, and how it is used.

        - ``"entropy"``, ``"ballbox"``, ``"ball"``, ``"budgeted"``, ``"box"``: independent entries
          in [-1, 1]. Entropy is the least conservative and needs the ``qics`` extra; ballbox is
          next and needs second-order cones; budgeted and box are linear.
        - ``"lagrangian"``: entries in [-1, 1] that may depend on each other.
        - ``"gaussian"``: a normal distribution. Exact for one inequality, with ``epsilon <= 1/2``.
        - ``"cvar"``: the distribution of ``samples``. It says nothing of values not among them.
    mean : float or array_like, optional
        The mean of ζ. By default zero.
    mean_bounds : (low, high), optional
        Bounds on the mean, in place of ``mean``.
    covariance : float or array_like, optional
        For ``"gaussian"``, by default the identity; for ``"lagrangian"``, by default unknown.
        A vector holds the variances of uncorrelated entries.
    uncorrelated : bool, optional
        For ``"lagrangian"``: the covariance is diagonal, with unknown variances.
    samples, weights : array_like, optional
        For ``"cvar"``: a value of ζ in each row, and their probabilities, by default equal.
    joint : bool, optional
        Whether several inequalities share the risk, so that it bounds the chance that any fails.
        Otherwise each may fail with probability ``epsilon``.
    max_variance : float or array_like, optional
        For ``"gaussian"``, in place of ``covariance``: the entries are independent, and their
        variances are at most this. With ``mean_bounds``, neither moment need be known.
    quadratic : PICOS expression or array_like, or a list of them, optional
        For ``"lagrangian"`` and ``"cvar"``: a matrix U, affine in the variables, that makes the
        inequality ``w0 + ζ @ w + ζ @ U @ ζ <= 0``. Several inequalities need one each.

    Returns
    -------
    Counterpart
        A list of constraints. Solve with ``solver="qics"`` for the entropy method.

    Raises
    ------
    MissingExtraError
        For the entropy method without QICS.

    Examples
    --------
    The sum of 100 independent errors exceeds t at most once in a thousand:

    >>> import picos
    >>> t, problem = picos.RealVariable("t"), picos.Problem()
    >>> problem.minimize = t
    >>> problem += chance_constraint(-t, [1] * 100, 1e-3)
    >>> round(problem.solve(solver="cvxopt").value, 2)
    37.17
    """
    epsilon = as_probability(epsilon, "epsilon")
    method = as_choice(method, "method", _OPTIONS)
    uncorrelated, joint = as_flag(uncorrelated, "uncorrelated"), as_flag(joint, "joint")
    options = {"mean": mean, "mean_bounds": mean_bounds, "covariance": covariance}
    options |= {"uncorrelated": uncorrelated or None, "samples": samples, "weights": weights}
    options |= {"max_variance": max_variance, "quadratic": quadratic}
    for name, value in options.items():
        if value is not None and name not in _OPTIONS[method]:
            users = ", ".join(repr(other) for other, known in _OPTIONS.items() if name in known)
            raise ModelError(f"method={method!r} makes no use of {name}. It serves {users}.")
    model = PicosModel()
    offsets, slopes = model.take_body(w0, w, None)
    risk = epsilon / (len(slopes) if joint else 1)
    dimension = slopes.shape[1]
    if lifted := quadratic is not None:  # the inequality is linear in ζ and ζ ζ'
        slopes = concatenate([slopes, _curvatures(model, quadratic, *slopes.shape)], axis=1)
    if method == "cvar":
        uncertainty = _tail_means(risk, dimension, samples, weights, lifted)
    else:
        means = _means(dimension, mean, mean_bounds)
        covariance = _covariance(dimension, covariance, max_variance)
        uncertainty = Knowledge(means, covariance, uncorrelated).safe_set(method, risk, lifted)
    # CVXOPT's tolerances are absolute, and it breaks down on a model in thousands of dollars.
    sizes = np.abs(slopes.constant) + slopes.varies * slopes.sizes
    unit = power_of_two(sizes.max(axis=1, initial=1))
    require_robust(model, offsets * (1 / unit), slopes * (1 / unit[:, None]), uncertainty)
    return model.constraints(None)


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What is known of the first two moments of ζ."""

    means: Box
    covariance: Matrix | None = None
    uncorrelated: bool = False

    def safe_set(self, method: str, risk: float, lifted: bool = False) -> UncertaintySet:
        """Return a set over which an inequality must hold to fail with at most this probability.

        The points of a ``lifted`` set stand for ζ, followed by the entries of ``ζ ζ'``.
        """
        if method == "gaussian":
            return self._gaussian(risk)
        means, dimension = self.means, self.means.dimension
        if means.low.min() < -1 or means.high.max() > 1:
            raise ModelError(f"The means must lie in [-1, 1] like ζ itself for method={method!r}.")
        if method == "lagrangian":
            return self._lagrangian(risk, lifted)
        if method == "entropy":
            return EntropySet(means, risk)
        box = Box(dimension=dimension)
        radius = math.sqrt(-2 * math.log(risk))
        if method == "box":
            return box
        ball = Sum(means, NormBall(dimension, radius=radius))
        if method == "ball":
            return ball
        if method == "ballbox":
            return box if radius**2 >= dimension and self._centered else Intersection(box, ball)
        budget = radius * math.sqrt(dimension)
        if self._centered:
            return Budget(dimension, budget)
        return Intersection(box, Sum(means, NormBall(dimension, 1, radius=budget)))

    @property
    def _centered(self) -> bool:
        return not (self.means.low.any() or self.means.high.any())

    def _gaussian(self, risk: float) -> UncertaintySet:
        if risk > 0.5:
            raise ModelError(f"A Gaussian constraint is not convex for epsilon = {risk:g} > 1/2.")
        axes = np.eye(self.means.dimension)
        root = axes if self.covariance is None else square_root(self.covariance).T
        return Sum(self.means, Ellipsoid(-ndtri(risk) * root))

    def _lagrangian(self, risk: float, lifted: bool) -> UncertaintySet:
        low, high = self.means.low, self.means.high
        only_means = self.covariance is None and not self.uncorrelated
        if only_means and not lifted:
            # All entries may fail together, as far as the other outcomes can restore each mean.
            return Box(np.maximum((low - 1) / risk + 1, -1), np.minimum((high + 1) / risk - 1, 1))
        if (low < high).any() and not only_means:
            raise ModelError("covariance and uncorrelated need an exact mean, not mean_bounds.")
        if self.covariance is not None and self.uncorrelated:
            raise ModelError("Give covariance or uncorrelated, not both.")
        if self.covariance is not None and (np.diag(self.covariance) + low**2 > 1 + 1e-12).any():
            raise ModelError("No ζ in [-1, 1] has this covariance: a variance exceeds 1 - mean².")
        entries = (len(low) + 1) ** 2
        require_cone_memory(entries, 2 * entries, "Leave out covariance, uncorrelated, quadratic.")
        return MomentSet(self.means, self.covariance, self.uncorrelated, risk, lifted)


def _means(dimension: int, mean: Any, mean_bounds: Any) -> Box:
    if mean_bounds is None:
        mean = as_vector(0 if mean is None else mean, "mean", dimension)
        return Box(mean, mean)
    if mean is not None:
        raise ModelError("Give mean or mean_bounds, not both.")
    if not hasattr(mean_bounds, "__len__") or len(mean_bounds) != 2:
        raise ModelError(f"mean_bounds must be a pair (low, high), not {mean_bounds!r}.")
    return Box(*(as_vector(side, "Each side of mean_bounds", dimension) for side in mean_bounds))


def _covariance(dimension: int, covariance: Any, max_variance: Any) -> Matrix | None:
    """Return the covariance. A larger variance is worse for a normal ζ, since epsilon <= 1/2."""
    if max_variance is None:
        return None if covariance is None else as_covariance(covariance, "covariance", dimension)
    if covariance is not None:
        raise ModelError("Give covariance or max_variance, not both.")
    variances = as_vector(max_variance, "max_variance", dimension)
    return as_covariance(variances, "max_variance", dimension)


def _curvatures(model: PicosModel, quadratic: Any, count: int, dimension: int) -> SparseAffine:
    """Return the entries of each inequality's matrix U, in rows."""
    is_list = isinstance(quadratic, list | tuple | np.ndarray) and np.iterable(quadratic)
    if is_list and len(quadratic) == count:
        given = [model.take(each, "quadratic") for each in quadratic]
    else:
        given = [model.take(quadratic, "quadratic")]
    if len(given) != count or any(U.shape != (dimension, dimension) for U in given):
        raise ModelError(
            f"quadratic must hold a {dimension} by {dimension} matrix for each of the {count} "
            f"inequalities, but its shapes are {[U.shape for U in given]}."
        )
    return concatenate([U.reshape(1, -1) for U in given])


def _tail_means(
    risk: float, dimension: int, samples: Any, weights: Any, lifted: bool
) -> UncertaintySet:
    if samples is None:
        raise ModelError("method='cvar' needs samples, with a value of ζ in each row.")
    samples = as_points(samples, "samples")
    if samples.shape[1] != dimension:
        raise ModelError(f"samples must have {dimension} columns, not {samples.shape[1]}.")
    weights = as_vector(1 if weights is None else weights, "weights", len(samples))
    if weights.min() < 0 or not weights.any():
        raise ModelError("weights must not be negative, nor all zero.")
    if lifted:
        products = samples[:, :, None] * samples[:, None, :]
        samples = np.hstack([samples, products.reshape(len(samples), -1)])
    return TailMeans(samples, weights / weights.sum() / risk)
