"""A cone program with a few constraints: solve it, and check the solver's answer."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctrlrobust.conic import Solution, solve_cone_program, solve_linear_program
from ctrlrobust.conic.backends.stacked_lmis import solve_stacked_lmis
from ctrlrobust.conic.checked.cones import Cone, LinearCone, Lorentz, Matrices
from ctrlrobust.conic.checked.precision import GAP, INTERIOR_POINT, SIMPLEX, Precision, size
from ctrlrobust.conic.farkas import REACH, is_refutation
from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.linalg.types import EPS, Matrix, Vector

_DEPENDENT = 1e-5  # columns with a singular value below this are nearly dependent
_ROUGH = 1e-2  # takes half the iterations, and already ranks the constraints by their margins
_MOST_PADDING = 4  # as for LMIs of half the largest order; beyond it, padding is most of the work


@dataclass(frozen=True, eq=False)
class CheckedPoint:
    """An optimum; if ``far``, only within a box that stands in for missing constraints.

    One that is not ``confirmed`` is only good for finding scenarios that are still missing.
    """

    x: Vector
    linear_duals: Vector
    far: bool = False
    confirmed: bool = True


def unconfirmed(reason: str = "") -> InconclusiveError:
    """Return the error for a program whose optimum cannot be checked."""
    return InconclusiveError(
        "The scenario program's optimum could not be confirmed. This happens when the constraints "
        "leave no interior, or nearly cancel each other. State equations as Equality, loosen the "
        f"constraints a little, add bounds, or pass scale=. {reason}".strip()
    )


def _row_norms(matrix: Matrix) -> Vector:
    norms = np.linalg.norm(matrix, axis=1)
    return np.where(norms > 0, norms, 1)


@dataclass(frozen=True, eq=False)
class FiniteProgram:
    """Minimise ``c @ x`` subject to ``rows``, the single constraints ``cones`` and ``A x = b``."""

    c: Vector
    rows: LinearCone
    cones: tuple[Cone, ...]
    A: Matrix
    b: Vector
    expected_size: float = 1.0

    @classmethod
    def unconstrained(cls, c: Vector) -> "FiniteProgram":
        none = np.zeros((0, len(c)))
        return cls(c, LinearCone(np.zeros(0), none), (), none, np.zeros(0))

    @property
    def precision(self) -> Precision:
        return INTERIOR_POINT if self.cones else SIMPLEX

    def adding(self, constraints: Iterable[Cone]) -> "FiniteProgram":
        """Return the program with more constraints, each single or a batch."""
        rows = [self.rows]
        cones = list(self.cones)
        for cone in constraints:
            if isinstance(cone, LinearCone):
                rows.append(cone)
            else:
                cones += (
                    [cone] if cone.offset.ndim == 1 else [cone[i] for i in range(len(cone.offset))]
                )
        offset = np.concatenate([row.offset.ravel() for row in rows])
        slope = np.vstack([row.slope.reshape(-1, len(self.c)) for row in rows])
        return replace(self, rows=LinearCone(offset, slope), cones=tuple(cones))

    def violation(self, x: Vector) -> float:
        """Return the most by which ``x`` violates a constraint, or zero."""
        margin = min(float(cones.margin(x).min()) for cones in self.batches)
        return max(-margin, np.abs(self.A @ x - self.b).max(initial=0))

    @cached_property
    def batches(self) -> list[Cone]:
        """The constraints, with those of one kind and size stacked."""
        alike: dict[tuple[type[Cone], int], list[Cone]] = {}
        for cone in self.cones:
            alike.setdefault((type(cone), len(cone.offset)), []).append(cone)
        stacks = (
            kind(
                np.array([each.offset for each in cones]), np.array([each.slope for each in cones])
            )
            for (kind, _), cones in alike.items()
        )
        return [self.rows[None], *stacks]

    def minimize(self, radius: float) -> CheckedPoint:
        """Return the optimum or, if there is none, the best point within about ``radius``."""
        if self._suits_stacking():
            solution = solve_stacked_lmis(self.c, self._lmis(), tolerance=INTERIOR_POINT.solver)
            if self._is_optimal(solution):
                return CheckedPoint(solution.x, solution.linear_duals)
        failures = []
        for solution in self._attempts():
            if self._is_optimal(solution):
                return CheckedPoint(solution.x, solution.linear_duals)
            failures.append(solution)
        failure = failures[0]
        if failure.status in ("infeasible", "unknown"):
            self._require_feasible(failure)
        for side in (radius, 1e3 * radius):  # the first box may miss the feasible set
            point = self._minimize_in_box(side)
            if point and not (point.far and failure.found and size(failure.x) < REACH):
                return point
        if failure.status not in ("infeasible", "unknown"):
            self._require_feasible(failure)
        if not failure.found:
            raise unconfirmed(failure.reason)
        return CheckedPoint(failure.x, failure.linear_duals, confirmed=False)

    def rough_optimum(self) -> Vector | None:
        """Return an unchecked point near the optimum of a program of LMIs, if one comes cheaply."""
        if not self._suits_stacking():
            return None
        solution = solve_stacked_lmis(self.c, self._lmis(), tolerance=_ROUGH)
        return solution.x if solution.found else None

    def _suits_stacking(self) -> bool:
        """Tell whether the constraints are LMIs alone, of much the same order."""
        entries = [len(cone.offset) for cone in self._of_kind(Matrices)]
        if not entries or len(entries) < len(self.cones) or len(self.rows.offset) or len(self.b):
            return False
        return len(entries) * max(entries) <= _MOST_PADDING * sum(entries)

    def _lmis(self) -> list[tuple[Matrix, Matrix]]:
        return [(-s.folded(s.offset), s.folded(s.slope.T)) for s in self._of_kind(Matrices)]

    def _minimize_in_box(self, side: float) -> CheckedPoint | None:
        signs = np.vstack([np.eye(len(self.c)), -np.eye(len(self.c))])
        boxed = self.adding([LinearCone(np.ones(len(signs)), signs / side)])
        for solution in filter(lambda attempt: attempt.found, boxed._attempts()):
            duals, walls = np.split(solution.linear_duals, [len(self.rows.offset)])
            far = bool(walls.sum() > GAP * size(solution.value))  # what a wider box would save
            if far or boxed._is_optimal(solution):
                return CheckedPoint(solution.x, duals, far)
        return None

    def _attempts(self) -> Iterator[Solution]:
        if self.cones:
            yield self.solve_cones()
            return
        # Nearly dependent columns mislead the simplex method, so it may get orthonormal ones.
        values, directions = self._columns
        bases = [np.eye(len(self.c)), directions.T / values][: 1 + bool(values.size)]
        for basis in bases[::-1] if values.min(initial=1) < _DEPENDENT else bases:
            yield (solution := self._solve_rows(basis))
            if solution.status in ("infeasible", "unbounded"):
                return

    @cached_property
    def _columns(self) -> tuple[Vector, Matrix]:
        """The nonzero singular values of a linear program's unit rows, and their directions."""
        data = np.vstack([self.rows.slope, self.A, self.c])
        _, values, directions = np.linalg.svd(data / _row_norms(data)[:, None], False)
        kept = values > len(self.c) * EPS * values[0]
        return values[kept], directions[kept]

    def solve_cones(self, quadratic: Matrix | None = None) -> Solution:
        """Return the cone solver's word."""
        return solve_cone_program(
            self.c,
            linear=(self.rows.slope, self.rows.offset),
            second_order=[(q.slope, q.offset) for q in self._of_kind(Lorentz)],
            semidefinite=self._lmis(),
            equality=(self.A, self.b),
            quadratic=quadratic,
            # The residuals of a large point cannot be as small, and asking makes the solver stall.
            tolerance=INTERIOR_POINT.solver * float(np.clip(self.expected_size / 300, 1, 30)),
            iterations=50,
        )

    def _solve_rows(self, basis: Matrix) -> Solution:
        """Return the simplex method's word, having let it work on y with ``x = basis @ y``."""
        G, c = self.rows.slope @ basis, self.c @ basis
        norms = _row_norms(G)  # HiGHS would drop the tiny coefficient of a loose bound
        solution = solve_linear_program(
            c,
            linear=(G / norms[:, None], self.rows.offset / norms),
            equality=(self.A @ basis, self.b),
            tolerance=SIMPLEX.solver,
        )
        if not solution.found:
            return solution
        return replace(solution, x=basis @ solution.x, linear_duals=solution.linear_duals / norms)

    def _of_kind[Kind: Cone](self, kind: type[Kind]) -> list[Kind]:
        return [cone for cone in self.cones if isinstance(cone, kind)]

    def _combination(self, solution: Solution) -> tuple[Vector, float]:
        """Return ``(g, h)`` from the solver's multipliers: any feasible x has ``g @ x <= h``."""
        cones = [self.rows, *self._of_kind(Lorentz), *self._of_kind(Matrices)]
        duals = [solution.linear_duals, *solution.second_order_duals, *solution.semidefinite_duals]
        g, h = solution.equality_duals @ self.A, solution.equality_duals @ self.b
        for cone, dual in zip(cones, duals, strict=True):
            z = cone.inside(dual.ravel())
            g, h = g + z @ cone.slope, h + z @ cone.offset
        return g, float(h)

    def _is_optimal(self, solution: Solution) -> bool:
        """Check that the point is feasible, and that the multipliers prove its cost the least."""
        if not solution.found:
            return False
        x = solution.x
        g, h = self._combination(solution)
        cost = float(self.c @ x)
        error = abs(cost + h) + self._unpriced(self.c + g, x)
        return error <= GAP * size(cost) and self.violation(x) <= self.precision.feasible(x)

    def _unpriced(self, residual: Vector, x: Vector) -> float:
        """Return what the multipliers' residual could gain over a step as large as ``x``."""
        axes: list[Matrix] = [np.eye(len(x))]
        # With nearly dependent columns, x is huge only along directions that hardly move any row.
        if not self.cones and self._columns[0].min(initial=1) < _DEPENDENT:
            axes.append(self._columns[1])
        gains = ((np.abs(V @ residual) + 100 * EPS) * np.maximum(np.abs(V @ x), 1) for V in axes)
        return float(min(gain.max() for gain in gains))

    def _is_refuted(self, solution: Solution) -> bool:
        """Check that the multipliers combine the constraints into one that no point can meet."""
        g, h = self._combination(solution)
        return is_refutation(-h, np.abs(g).max())

    def _require_feasible(self, failure: Solution) -> None:
        """Raise if ``failure``, or the least loosening that is needed, proves infeasibility."""
        if self.cones and failure.status == "infeasible" and self._is_refuted(failure):
            raise InfeasibleError("The constraints contradict each other.")

        def loosened(cone: Cone) -> Cone:
            return type(cone)(cone.offset, np.column_stack([cone.slope, -cone.center()]))

        loosening = np.append(np.zeros_like(self.c), 1)
        A = np.column_stack([self.A, np.zeros(len(self.b))])
        elastic = replace(FiniteProgram.unconstrained(loosening), A=A, b=self.b).adding(
            [LinearCone(np.ones(1), -loosening[None]), *map(loosened, (self.rows, *self.cones))]
        )
        least = next(elastic._attempts())
        needed = least.found and least.value > self.precision.solver
        if needed and self._is_refuted(replace(least, linear_duals=least.linear_duals[1:])):
            raise InfeasibleError("The constraints contradict each other.")
