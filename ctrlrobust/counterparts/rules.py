"""Decision rules: variables that wait to see part of the uncertainty.

References
----------
Ben-Tal, El Ghaoui and Nemirovski, *Robust Optimization*.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ctrlrobust.checks import as_array, as_count, as_flag, as_matrix
from ctrlrobust.conic.backends.cvxopt_sparse import to_cvxopt
from ctrlrobust.counterparts.conic_set import as_set
from ctrlrobust.counterparts.lifting import Lifting, Magnitudes, Products
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.types import Matrix


class DecisionRule:
    """A vector of decisions that depend on ζ, with PICOS variables for coefficients.

    By default it is affine, ``constant + gain @ ζ``. Uncertain data may multiply an affine rule.
    The richer rules can do better, and only certain data may multiply them (fixed recourse).

    Parameters
    ----------
    name : str
    size : int
        The number of decisions.
    uncertainty : UncertaintySet
    pattern : array_like of bool, optional
        ``pattern[i, j]`` says whether decision i may depend on ``ζ[j]``. By default all may.
        ``numpy.tri(size, k=-1)`` lets each see the past.
    degree : {1, 2}, optional
        With 2 the rule is quadratic. The set must then be an ellipsoid, a box, or an intersection
        of those with one center.
    separable : bool, optional
        Makes the rule a sum of functions of one entry of ζ each. With ``degree=2`` they are
        parabolas. With ``degree=1`` each has one slope above the set's center and another below,
        and the set must be a `Budget`, a `NormBall`, a box, an ellipsoid that is given by its
        semi-axes, or an intersection of those with one center.

    Attributes
    ----------
    constant, gain : PICOS expression
        The affine terms. For `robust_constraint` and `chance_constraint`, an affine rule is
        ``constant, gain.T``. Other rules have further terms, so use their `expression`.

    Examples
    --------
    An order that sees the demand, 1 to 3, can meet it with nothing left over:

    >>> import picos
    >>> from ctrlrobust.counterparts import Box, for_all
    >>> demand = Box(1, 3)
    >>> order, waste = DecisionRule("order", 1, demand), picos.RealVariable("waste")
    >>> stock = order.expression - demand.parameter
    >>> problem = picos.Problem()
    >>> problem.minimize = waste
    >>> problem += for_all(stock >= 0, stock <= waste)
    >>> _ = problem.solve(solver="cvxopt")
    >>> order(2.5).round(4)
    array([2.5])
    """

    def __init__(
        self,
        name: str,
        size: int,
        uncertainty: Any,
        *,
        pattern: Any = None,
        degree: int = 1,
        separable: bool = False,
    ) -> None:
        import picos

        self._given = uncertainty
        zone = as_set(uncertainty, "uncertainty")
        self._shape = shape = as_count(size, "size", 1), zone.dimension
        seen = np.ones(shape) if pattern is None else as_matrix(pattern, "pattern", *shape)
        separable = as_flag(separable, "separable")
        self._lifting = _lifting(uncertainty, as_count(degree, "degree", 1), separable)
        self.constant = picos.RealVariable(name, shape[0])
        # A semidefinite counterpart needs variables of one size, so a gain's is per radius of ζ.
        radii = power_of_two(zone._units) if zone._sections() else 1.0
        self.gain = _coefficients(f"{name}_gain", (seen != 0) / radii)
        if self._lifting is not None:
            arguments = self._lifting.arguments
            used = seen[:, arguments].all(axis=1)
            if separable:
                used &= (arguments == arguments[0]).all(axis=0)
            self._weights = _coefficients(f"{name}_weights", used.astype(float))

    @property
    def expression(self) -> Any:
        """The rule as a PICOS expression in the set's ``parameter``, for `for_all`."""
        from ctrlrobust.counterparts.perturbation import times

        zeta = self._given.parameter
        affine = self.constant + times(self.gain, zeta)
        if self._lifting is None:
            return affine
        return affine + times(self._weights, zeta.universe.lifted(self._lifting))

    def __call__(self, zeta: Any) -> Matrix:
        """Return the decisions, once the problem is solved, for a vector ζ or for each row."""
        zeta = np.atleast_1d(as_array(zeta, "zeta"))
        if zeta.shape[-1] != self._shape[1]:
            raise ModelError(f"zeta must have {self._shape[1]} entries, not shape {zeta.shape}.")
        if not (self.constant.valued and self.gain.valued):
            raise ModelError("The rule has no values yet. Solve a problem that holds it first.")
        affine = np.ravel(self.constant.np2d) + zeta @ self.gain.np2d.T
        if self._lifting is None:
            return affine
        return affine + self._lifting(zeta) @ self._weights.np2d.T

    def __repr__(self) -> str:
        return f"DecisionRule({self.constant.name!r}, size={self._shape[0]})"


def _coefficients(name: str, factors: Matrix) -> Any:
    """Return a PICOS matrix whose entries are these factors, each times a variable of its own."""
    import picos

    if not factors.any():
        return picos.Constant(name, factors)
    stacked = factors.ravel("F")  # as PICOS does
    scatter = sp.diags_array(stacked, format="csc")[:, np.flatnonzero(stacked)]
    entries = picos.RealVariable(name, scatter.shape[1])
    return (picos.Constant("pattern", to_cvxopt(scatter)) * entries).reshaped(factors.shape)


def _lifting(uncertainty: Any, degree: int, separable: bool) -> Lifting | None:
    if degree > 2:
        raise ModelError(f"degree must be 1 or 2, not {degree}.")
    if degree == 1 and not separable:
        return None
    if not isinstance(uncertainty, UncertaintySet):
        raise ModelError(
            "A quadratic or separable rule needs a set of this package, such as Ellipsoid, and not "
            "one of PICOS."
        )
    return Products(uncertainty) if degree == 2 else Magnitudes(uncertainty)
