"""Choose the best law of a `LawProblem`: over sets by duality, over scenarios by cuts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ctrlrobust.conic import Solution
from ctrlrobust.conic.model import ConeModel
from ctrlrobust.conic.sparse_affine import SparseAffine, concatenate
from ctrlrobust.counterparts.purified.enclosure import Proof, require_norm
from ctrlrobust.counterparts.purified.infeasible import must_shrink
from ctrlrobust.counterparts.purified.problem import LawProblem
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.runtime.limits import Deadline

UNBOUNDED = "The cost has no lower bound. Add input_bounds or state_bounds."
_CLEARLY = {True: 1e-7, False: 1e-4}  # beyond the error of a linear and of a cone program's optimum


@dataclass(frozen=True, eq=False)
class LawCorrections:
    """The corrections ``nominal + response @ ξ``, for limits multiplied by ``stretch``."""

    nominal: Vector
    response: Matrix
    stretch: float
    cost: Callable[[Vector, Matrix], float]


class Synthesis:
    """Minimise the cost while the limits hold over ``region``.

    ``cost_region`` is the set for a worst-case cost, and None for the expected cost.
    """

    def __init__(
        self,
        problem: LawProblem,
        region: UncertaintySet,
        cost_region: UncertaintySet | None,
        deadline: Deadline,
    ) -> None:
        self.problem, self.region, self.cost_region = problem, region, cost_region
        self.deadline = deadline

    def solve(self) -> LawCorrections:
        if isinstance(best := self._attempt(stretching=False), LawCorrections):
            return best
        if self.deadline.expired:
            raise InconclusiveError("No law was found before time_limit ran out.")
        if doubt := self.problem.doubt:
            raise InconclusiveError(f"No law was found, but there may be one. {doubt}")
        relaxed = self._attempt(stretching=True)
        failure = "No affine law meets the limits"
        if (
            isinstance(relaxed, LawCorrections)
            and relaxed.stretch > 1 + _CLEARLY[self._is_linear(True)]
        ):
            raise must_shrink(1 / relaxed.stretch, failure)
        if isinstance(relaxed, Solution) and relaxed.status == "infeasible":
            raise must_shrink(0, failure)
        if best.status == "unbounded" and self.problem.objective.kind == "linear":
            raise ModelError(UNBOUNDED)
        raise InconclusiveError(
            f"The solver found no law ({best.reason}). The limits may be only just feasible."
        )

    def _attempt(self, stretching: bool) -> LawCorrections | Solution:
        """Minimise the cost, or else the s >= 1 by which the region must shrink.

        Shrinking the region by s is the same as multiplying the nominal trajectory and the limits
        by s, and that is linear in s and the law together.
        """
        program = ConeModel(simplex=self._is_linear(stretching))
        nominal, response = self.problem.laws.variables(program)
        stretch = program.variables() if stretching else SparseAffine(1.0)
        program.at_most(1, stretch)
        self._require_limits(program, (nominal, response), stretch)
        goal, proof = (stretch, _no_cost) if stretching else self._goal(program, nominal, response)
        if not (solution := program.minimize(goal, self.deadline)).found:
            return solution
        x = solution.x
        return LawCorrections(
            nominal.at(x), response.at(x), float(stretch.at(x)), partial(proof, x)
        )

    def _is_linear(self, stretching: bool) -> bool:
        if not stretching and self.problem.objective.kind == "quadratic":
            return False
        return all(region._polyhedral for region in (self.region, self.cost_region) if region)

    def _require_limits(
        self, program: ConeModel, law: tuple[SparseAffine, SparseAffine], stretch: SparseAffine
    ) -> None:
        problem = self.problem
        offsets, slopes = problem.limited.under(*law)
        offsets = offsets + (stretch - 1) * problem.limited.free
        above, below = np.isfinite(problem.high), np.isfinite(problem.low)
        up, down = self._spreads(program, slopes, self.region, above, below)
        program.at_most(offsets[above] + up, stretch * problem.high[above])
        program.at_most(stretch * problem.low[below], offsets[below] - down)

    def _spreads(
        self,
        program: ConeModel,
        slopes: SparseAffine,
        region: UncertaintySet,
        above: Any,
        below: Any,
    ) -> tuple[SparseAffine, SparseAffine]:
        """Bound how far the rows ``above`` rise over the region, and the rows ``below`` fall."""
        if not len(slopes):
            return SparseAffine(np.zeros(0)), SparseAffine(np.zeros(0))
        if region._symmetric:
            spread = region._bounds(program, slopes)
            return spread[above], spread[below]
        spread = region._bounds(program, concatenate([slopes[above], -slopes[below]]))
        return spread[: above.sum()], spread[above.sum() :]

    def _goal(
        self, program: ConeModel, nominal: SparseAffine, response: SparseAffine
    ) -> tuple[SparseAffine, Proof]:
        offsets, slopes = self.problem.costed.under(nominal, response)
        kind, region = self.problem.objective.kind, self.cost_region
        if region is None:
            return self._expected_cost(program, offsets, slopes)
        if kind == "quadratic":
            return self._worst_squares(program, offsets, slopes, region)
        above = np.ones(len(offsets), bool)
        below = np.full(len(offsets), kind == "peak")
        up, down = self._spreads(program, slopes, region, above, below)
        cost = program.variables()
        program.at_most(offsets + up, cost)
        program.at_most(down - offsets[below], cost)

        def worst(_: Vector, offsets: Vector, slopes: Matrix) -> float:
            rises = offsets + region.support(slopes)
            return float(np.max([*rises, *(region.support(-slopes[below]) - offsets[below])]))

        return cost, worst

    def _expected_cost(
        self, program: ConeModel, offsets: SparseAffine, slopes: SparseAffine
    ) -> tuple[SparseAffine, Proof]:
        if self.problem.objective.kind == "linear":
            return offsets[0], lambda _, offsets, slopes: float(offsets[0])
        root = self.problem.cause.root
        parts = concatenate([offsets, (slopes @ root).reshape(-1)])
        fixed = np.linalg.norm(parts.constant[~parts.varies])
        cost = program.norms(concatenate([parts[parts.varies], [fixed]])[None], 2)[0]
        return cost, lambda _, offsets, slopes: offsets @ offsets + ((slopes @ root) ** 2).sum()

    def _worst_squares(
        self,
        program: ConeModel,
        offsets: SparseAffine,
        slopes: SparseAffine,
        region: UncertaintySet,
    ) -> tuple[SparseAffine, Proof]:
        cost = program.variables(1)
        vertices = region._vertices()
        if vertices is not None:
            cases = vertices @ slopes.T + offsets
            program.require(
                "second-order", concatenate([cost.broadcast((len(cases), 1)), cases], 1)
            )

            def worst(_: Vector, offsets: Vector, slopes: Matrix) -> float:
                return float(((vertices @ slopes.T + offsets) ** 2).sum(axis=1).max())

            return cost[0], worst
        norm = require_norm(program, offsets, slopes, cost, region)
        return cost[0], lambda x, offsets, slopes: norm(x, offsets, slopes) ** 2


def _no_cost(x: Vector, offsets: Vector, slopes: Matrix) -> float:
    return np.nan
