"""A cone program with a few constraints: solve it, and check the solver's answer."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ctrlrobust.conic import Solution, solve_cone_program, solve_linear_program
from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.scenario.cones import Cone, Lorentz, Matrices, Rows


@dataclass(frozen=True)
class Precision:
    """What can be told apart after a solve, as margins of normalised constraints.

    Attributes
    ----------
    solver : the tolerance that the solver is asked for.
    feasible : the most by which an accepted point violates a constraint.
    moved : the least violation that shows that removing a constraint changed the optimum.
    drift : how far an optimum can stray along a curved constraint at no visible cost.
    tight : the margin below which a constraint may be active.
    """

    solver: float
    feasible: float
    moved: float
    drift: float
    tight: float


SIMPLEX = Precision(solver=1e-10, feasible=1e-8, moved=2e-10, drift=0, tight=1e-9)
INTERIOR_POINT = Precision(solver=1e-8, feasible=1e-7, moved=2e-8, drift=1e-3, tight=1e-5)

# The largest duality gap and dual residual, relative to the cost, of an accepted optimum.
_GAP = 1e-6


def size(x: Vector) -> float:
    """Return the factor by which rounding at ``x`` exceeds that at a point of order one."""
    return max(1.0, np.abs(x).max(initial=0))


@dataclass(frozen=True, eq=False)
class Point:
    """An optimum; if ``far``, only within a box that stands in for missing constraints."""

    x: Vector
    linear_duals: Vector
    far: bool = False


@dataclass(frozen=True, eq=False)
class FiniteProgram:
    """Minimise ``c @ x`` subject to ``rows``, the single constraints ``cones`` and ``A x = b``."""

    c: Vector
    rows: Rows
    cones: tuple[Cone, ...]
    A: Matrix
    b: Vector

    @classmethod
    def unconstrained(cls, c: Vector) -> "FiniteProgram":
        none = np.zeros((0, len(c)))
        return cls(c, Rows(np.zeros(0), none), (), none, np.zeros(0))

    @property
    def precision(self) -> Precision:
        return INTERIOR_POINT if self.cones else SIMPLEX

    def adding(self, constraints: Iterable[Cone]) -> "FiniteProgram":
        """Return the program with more constraints, each single or a batch."""
        rows, cones = [self.rows], list(self.cones)
        for cone in constraints:
            if isinstance(cone, Rows):
                rows.append(cone)
            else:
                cones += (
                    [cone] if cone.offset.ndim == 1 else [cone[i] for i in range(len(cone.offset))]
                )
        offset = np.concatenate([row.offset.ravel() for row in rows])
        slope = np.vstack([row.slope.reshape(-1, len(self.c)) for row in rows])
        return replace(self, rows=Rows(offset, slope), cones=tuple(cones))

    def violation(self, x: Vector) -> float:
        """Return the most by which ``x`` violates a constraint, or zero."""
        margin = min(float(cone.margin(x)) for cone in (self.rows, *self.cones))
        return max(-margin, np.abs(self.A @ x - self.b).max(initial=0))

    def minimise(self, radius: float) -> Point:
        """Return a checked optimum, or, if there is none, the best point within about ``radius``."""
        solution = self.solve()
        if self._is_optimal(solution):
            return Point(solution.x, solution.linear_duals)
        if solution.status != "unbounded":
            self._require_feasible()
        signs = np.vstack([np.eye(len(self.c)), -np.eye(len(self.c))])
        for side in (radius, 1e3 * radius):  # the first box may miss the feasible set
            boxed = self.adding([Rows(np.ones(len(signs)), signs / side)])
            within = boxed.solve()
            if boxed._is_optimal(within):
                far = size(within.x) > 0.999 * side
                return Point(within.x, within.linear_duals[: len(self.rows.offset)], far)
        self._require_feasible()
        raise InconclusiveError(
            f"The scenario program's optimum could not be confirmed ({solution.reason}). This "
            "happens when the constraints leave no interior, or the optimum is not attained. State "
            "equations as Equality, loosen the constraints a little, or add bounds."
        )

    def solve(self, quadratic: Matrix | None = None) -> Solution:
        """Return the solver's word."""
        G, h = self.rows.slope, self.rows.offset
        if self.cones:
            return solve_cone_program(
                self.c,
                linear=(G, h),
                second_order=[(q.slope, q.offset) for q in self._of_kind(Lorentz)],
                semidefinite=[
                    (-s.folded(s.offset), s.folded(s.slope.T))
                    for s in self.cones
                    if isinstance(s, Matrices)
                ],
                equality=(self.A, self.b),
                quadratic=quadratic,
                tolerance=self.precision.solver,
                iterations=60,
            )
        # HiGHS would drop the tiny coefficients of a loose bound.
        norms = np.linalg.norm(G, axis=1)
        norms[norms == 0] = 1
        solution = solve_linear_program(
            self.c,
            linear=(G / norms[:, None], h / norms),
            equality=(self.A, self.b),
            tolerance=self.precision.solver,
        )
        if not solution.found:
            return solution
        return replace(solution, linear_duals=np.maximum(solution.linear_duals, 0) / norms)

    def _of_kind(self, kind: type) -> list[Cone]:
        return [cone for cone in self.cones if isinstance(cone, kind)]

    def _is_optimal(self, solution: Solution) -> bool:
        """Check that the point is feasible, and that the multipliers prove its cost the least."""
        if not solution.found:
            return False
        x = solution.x
        cones = [self.rows, *self._of_kind(Lorentz), *self._of_kind(Matrices)]
        duals = [solution.linear_duals, *solution.second_order_duals, *solution.semidefinite_duals]
        gradient, gap = self.c + solution.equality_duals @ self.A, 0.0
        for cone, dual in zip(cones, duals, strict=True):
            z = dual.ravel() + max(-float(cone.depth(dual.ravel())), 0) * cone.centre()
            gradient = gradient + z @ cone.slope
            gap += abs(float(z @ cone.slack(x)))
        error = max(gap / size(x), np.abs(gradient).max())
        return error <= _GAP and self.violation(x) <= self.precision.feasible * size(x)

    def _require_feasible(self) -> None:
        """Raise if the constraints provably must be loosened before any point satisfies them."""

        def loosened(cone: Cone) -> Cone:
            return type(cone)(cone.offset, np.column_stack([cone.slope, -cone.centre()]))

        loosening = np.append(np.zeros_like(self.c), 1)
        A = np.column_stack([self.A, np.zeros(len(self.b))])
        elastic = replace(FiniteProgram.unconstrained(loosening), A=A, b=self.b).adding(
            [Rows(np.ones(1), -loosening[None]), *map(loosened, (self.rows, *self.cones))]
        )
        solution = elastic.solve()
        if elastic._is_optimal(solution) and solution.bound > self.precision.feasible:
            raise InfeasibleError("The constraints contradict each other.")
