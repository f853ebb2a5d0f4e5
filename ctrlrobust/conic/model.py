"""A cone program of `SparseAffine` arrays, with its dual and the solver that suits it."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, Literal

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ctrlrobust.conic import (
    Solution,
    require_cone_memory,
    solve_cone_program,
    solve_linear_program,
)
from ctrlrobust.conic.backends.cvxopt_sparse import solve_sparse_cone_program
from ctrlrobust.conic.sparse_affine import SparseAffine, as_affine, concatenate, stack
from ctrlrobust.conic.to_picos import solve_with_qics
from ctrlrobust.linalg.types import Mask, Vector
from ctrlrobust.runtime.limits import Deadline

type Cone = Literal["zero", "nonnegative", "second-order", "exponential", "semidefinite"]
"""Along the last axis, ``(t, x)`` is second-order if ``t >= norm(x)``, and ``(x, y, z)`` is
exponential if ``x >= y exp(z / y)``. Semidefinite matrices take the last two axes."""

_AXES = {"zero": 0, "nonnegative": 0, "second-order": 1, "exponential": 1, "semidefinite": 2}
_FINEST_EXPONENT = 1024  # ten levels of cones give a p-norm's exponent to three digits
_DENSE = 0.1  # the share of nonzeros from which a dense factorisation is faster


class ConeModel:
    """Variables, and arrays of affine functions of them that must lie in cones.

    ``simplex`` says that the program will be linear, so that it can be written for that method.
    """

    def __init__(self, simplex: bool = False) -> None:
        self.size, self._simplex = 0, simplex
        self.members: list[tuple[Cone, SparseAffine]] = []

    def variables(self, *shape: int, where: Mask | None = None) -> SparseAffine:
        """Return an array of new variables, with zeros off the mask ``where``."""
        count = math.prod(shape)
        rows = np.arange(count) if where is None else np.flatnonzero(where)
        columns = self.size + np.arange(len(rows))
        self.size += len(rows)
        linear = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(count, self.size))
        return SparseAffine(np.zeros(shape), linear)

    def leading(self, count: int) -> SparseAffine:
        """Return the first variables as a vector."""
        return SparseAffine(np.zeros(count), sp.eye_array(count, format="csr"))

    def symmetric(self, *shape: int) -> SparseAffine:
        """Return new variables that form symmetric matrices in the last two axes."""
        upper = self.variables(*shape, where=np.triu(np.ones(shape, bool)))
        return upper + upper.T * (1 - np.eye(shape[-1]))

    def require(self, cone: Cone, member: Any) -> None:
        """Constrain every entry, vector or matrix of ``member`` to ``cone``."""
        member = as_affine(member)
        if not member.constant.size:
            return
        member = member.reshape(-1, *member.shape[len(member.shape) - _AXES[cone] :])
        if not _AXES[cone]:
            holds = member.constant == 0 if cone == "zero" else member.constant >= 0
            member = member[member.varies | ~holds]
        if len(member):
            self.members.append((cone, member))

    def at_most(self, smaller: Any, larger: Any) -> None:
        self.require("nonnegative", as_affine(larger) - smaller)

    def absolute(self, values: SparseAffine) -> SparseAffine:
        """Return upper bounds on the absolute values, which a minimisation makes exact."""
        flat = values.reshape(-1)
        rows = np.flatnonzero(flat.varies)
        M = flat.linear
        # Multiples of one variable share a bound, as when an error scales each weight of a sum.
        lone = (np.diff(M.indptr)[rows] == 1) & (flat.constant[rows] == 0)
        keys = np.where(lone, M.indices[M.indptr[rows]], -1 - rows)
        factors = np.where(lone, np.abs(M.data[M.indptr[rows]]), 1)
        _, group = np.unique(keys, return_inverse=True)
        order = np.lexsort((-factors, group))
        largest = order[np.flatnonzero(np.diff(group[order], prepend=-1))]
        ratios = factors / factors[largest][group]
        share = sp.csr_array((ratios, (rows, group)), shape=(len(flat), len(largest)))
        bounds = self._absolute(flat[rows[largest]]).mapped(share, values.shape)
        return bounds + np.abs(values.constant) * ~values.varies

    def _absolute(self, values: SparseAffine) -> SparseAffine:
        bounds = self.variables(len(values))
        if not self._simplex:
            self.at_most(values, bounds)
            self.at_most(-values, bounds)
            return bounds
        # Positive and negative parts need one row an entry, which is several times faster.
        negative = self.variables(len(values))
        self.at_most(0, stack([bounds, negative]))
        self.require("zero", values - bounds + negative)
        return bounds + negative

    def norms(self, rows: SparseAffine, p: float) -> SparseAffine:
        """Return upper bounds on the p-norms of the rows, which a minimisation makes exact."""
        if p == 1 or rows.shape[1] <= 1:
            return self.absolute(rows).sum()
        bounds = self.variables(len(rows), 1)
        if p == 2:
            self.require("second-order", concatenate([bounds, rows], axis=1))
        elif p == math.inf:
            self.at_most(stack([rows, -rows]), bounds[..., None])
        else:  # |x_i| <= s_i^(1/p) t^(1 - 1/p) and Σ s_i <= t
            shares = self.variables(*rows.shape)
            sizes = self.absolute(rows)
            a, b = rational_exponent(p).as_integer_ratio()
            padding = 2 ** (a - 1).bit_length() - a
            terms = [(shares, b), (bounds, a - b), (sizes, padding)]
            self.at_most(sizes, self._geometric_mean(terms))
            self.at_most(shares.sum(), bounds[:, 0])
        return bounds[:, 0]

    def _geometric_mean(self, terms: list[tuple[SparseAffine, int]]) -> SparseAffine:
        """Bound a geometric mean from below. Its whole weights add up to a power of two."""
        shape = terms[0][0].shape
        while len(terms := [(term, weight) for term, weight in terms if weight]) > 1:
            odd = [term for term, weight in terms if weight % 2]
            terms = [(term, weight // 2) for term, weight in terms]
            for first, second in zip(odd[::2], odd[1::2], strict=True):
                mean = self.variables(*shape)
                self.require("second-order", stack([first + second, first - second, 2 * mean]))
                terms.append((mean, 1))
        return terms[0][0]

    def dual_bounds(
        self, program: "ConeModel", point: SparseAffine, directions: SparseAffine
    ) -> SparseAffine:
        """Bound the maximum of ``direction @ point`` over this program, for each direction.

        The multipliers become variables of ``program``. By weak duality every choice of them
        gives a valid bound, and the least is exact if this program is strictly feasible.
        """
        count = len(directions)
        gradient, bounds = directions @ point.widened(self.size), directions @ point.constant
        for cone, member in self.members:
            new = program.symmetric if cone == "semidefinite" else program.variables
            y = new(count, *member.shape)
            if cone == "exponential":
                program.require(cone, stack([y[..., 0], -y[..., 2], y[..., 2] - y[..., 1]]))
            elif cone != "zero":
                program.require(cone, y)
            y = y.reshape(count, -1)
            gradient = gradient + y @ member.widened(self.size)
            bounds = bounds + y @ member.constant.ravel()
        program.require("zero", gradient)
        return bounds

    def uses(self, *cones: Cone) -> bool:
        return any(cone in cones for cone, _ in self.members)

    def minimize(self, objective: SparseAffine, deadline: Deadline | None = None) -> Solution:
        """Solve with HiGHS if the program is linear, and otherwise with CVXOPT or QICS."""
        deadline = deadline or Deadline()
        deadline.tick()
        if deadline.expired:
            return Solution("unknown", reason="time_limit ran out")
        if not self.size:
            self.variables(1)
        c = objective.widened(self.size).toarray().ravel()
        if self.uses("exponential"):
            return solve_with_qics(self.members, self.size, c)
        if self.uses("semidefinite"):
            return self._minimize_dense(c)
        equality = self._rows("zero")
        if self.uses("second-order"):
            sizes = [m.shape[1] for m in self._of("second-order") for _ in range(len(m))]
            G, h = self._rows("nonnegative", "second-order")
            if G.nnz > _DENSE * math.prod(G.shape) and not len(equality[1]):
                return self._minimize_dense(c)
            return solve_sparse_cone_program(c, (G, h), sizes, equality, deadline)
        linear = self._rows("nonnegative")
        return solve_linear_program(
            c, linear=linear, equality=equality, time_limit=deadline.remaining
        )

    def _of(self, *cones: Cone) -> Iterator[SparseAffine]:
        return (member for wanted in cones for cone, member in self.members if cone == wanted)

    def _rows(self, *cones: Cone) -> tuple[sp.csr_array, Vector]:
        """Return (G, h) such that ``h - G x`` lists the members of these cones."""
        rows = concatenate([np.zeros(0), *(member.reshape(-1) for member in self._of(*cones))])
        return -rows.widened(self.size), rows.constant

    def _minimize_dense(self, c: Vector) -> Solution:
        rows = sum(member.constant.size for _, member in self.members)
        advice = "Shorten the horizon or the memory, or choose a linear, peak or expected cost."
        require_cone_memory(self.size, rows, advice)
        (G, h), (A, b) = self._rows("nonnegative"), self._rows("zero")
        _, triangle, order = scipy.linalg.qr(A.toarray().T, mode="economic", pivoting=True)
        pivots = np.abs(np.diag(triangle))
        independent = order[: np.count_nonzero(pivots > 1e-10 * pivots.max(initial=0))]
        return solve_cone_program(
            c,
            linear=(G.toarray(), h),
            equality=(A[independent].toarray(), b[independent]),
            second_order=[(-F.T, F0) for F0, F in self._dense("second-order")],
            semidefinite=[(-F0, -F) for F0, F in self._dense("semidefinite")],
        )

    def _dense(self, cone: Cone) -> Iterator[tuple[Any, Any]]:
        """Yield each member of a cone as ``F0 + Σ x[j] F[j]``."""
        for member in self._of(cone):
            slopes = member.widened(self.size).toarray().reshape(*member.shape, self.size)
            yield from zip(member.constant, np.moveaxis(slopes, -1, 1), strict=True)


def rational_exponent(p: float) -> Fraction:
    """Return p as a fraction, or the next one up that a short tower of cones can express."""
    inverse = Fraction(1 / p).limit_denominator(_FINEST_EXPONENT)
    if not math.isclose(inverse, 1 / p, rel_tol=1e-12):
        inverse = Fraction(math.floor(_FINEST_EXPONENT / p), _FINEST_EXPONENT)
    return 1 / inverse
