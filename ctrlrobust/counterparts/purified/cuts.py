"""Programs over many scenarios or vertices. Few of them decide, so they are added as they bind."""

from dataclasses import replace

import numpy as np

from ctrlrobust.conic import Solution
from ctrlrobust.conic.model import ConeModel
from ctrlrobust.conic.sparse_affine import SparseAffine, concatenate
from ctrlrobust.counterparts.purified.enclosure import Proof
from ctrlrobust.counterparts.purified.problem import LawProblem
from ctrlrobust.counterparts.purified.synthesis import UNBOUNDED, LawCorrections, Synthesis
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.counterparts.shapes import ScenarioSet
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.runtime.limits import Deadline

_TIE_BREAK = 1e-5  # the weight of the squared law, which makes the optimum unique
_RUNAWAY = 0.01 / _TIE_BREAK  # a law this large may be held by the tie-break alone
_VIOLATION = 1e-7  # the solver's accuracy, on rows of size one
_CUTS_PER_ROUND = 3  # for each limit: more than one saves rounds, and many bloat the program


class VertexSynthesis(Synthesis):
    """Minimise the worst cost over ``points``, while the limits hold over ``region``."""

    _ADDED = 30  # points a round: each is one small cone, which costs far less than another solve

    def __init__(
        self, problem: LawProblem, region: UncertaintySet, points: Matrix, deadline: Deadline
    ) -> None:
        super().__init__(problem, region, ScenarioSet(points[:1]), deadline)
        self._samples, self._costliest = points, [0]

    def _attempt(self, stretching: bool) -> LawCorrections | Solution:
        while isinstance(choice := super()._attempt(stretching), LawCorrections):
            costlier = not stretching and self.cost_region and self._add_costliest(choice)
            if self._add_cuts(choice) or costlier:
                continue
            if self.cost_region:
                return replace(choice, cost=lambda *rows: float(self._costs(*rows).max()))
            break
        return choice

    def _add_cuts(self, choice: LawCorrections) -> bool:
        """Add the limits that the choice breaks. Here all were required from the start."""
        return False

    def _add_costliest(self, choice: LawCorrections) -> bool:
        costs = self._costs(*self.problem.costed.under(choice.nominal, choice.response))
        costlier = np.flatnonzero(costs > costs[self._costliest].max() + _VIOLATION)
        self._costliest += costlier[np.argsort(-costs[costlier])[: self._ADDED]].tolist()
        self.cost_region = ScenarioSet(self._samples[self._costliest])
        return len(costlier) > 0

    def _costs(self, offsets: Vector, slopes: Matrix) -> Vector:
        return np.asarray(self.problem.objective.of_rows(offsets + self._samples @ slopes.T))


class ScenarioSynthesis(VertexSynthesis):
    """Minimise the expected cost, or the worst over ``samples``, while the limits hold for all."""

    _ADDED = _CUTS_PER_ROUND

    def __init__(
        self, problem: LawProblem, samples: Matrix, worst: bool, deadline: Deadline
    ) -> None:
        super().__init__(problem, ScenarioSet(samples), samples, deadline)
        if not worst:
            self.cost_region = None
        sides = np.concatenate([problem.high, -problem.low])
        finite = np.isfinite(sides)
        signs = np.kron([[1], [-1]], np.eye(len(problem.high)))[finite]
        self._rows = problem.limited.combined(signs)
        self._ceilings = sides[finite]
        self._cuts = {(row, 0) for row in range(len(signs))}

    def _attempt(self, stretching: bool) -> LawCorrections | Solution:
        choice = super()._attempt(stretching)
        linear = self.problem.objective.kind == "linear"
        if (
            linear
            and isinstance(choice, LawCorrections)
            and np.abs(choice.nominal).max() > _RUNAWAY
        ):
            raise ModelError(UNBOUNDED)
        return choice

    def _is_linear(self, stretching: bool) -> bool:
        return stretching

    def _require_limits(
        self, program: ConeModel, law: tuple[SparseAffine, SparseAffine], stretch: SparseAffine
    ) -> None:
        rows, scenarios = np.array(sorted(self._cuts), int).reshape(-1, 2).T
        offsets, slopes = self._rows.under(*law)
        excess = offsets + (stretch - 1) * self._rows.free - stretch * self._ceilings
        program.at_most(excess[rows] + (slopes[rows] * self._samples[scenarios]).sum(), 0)

    def _goal(
        self, program: ConeModel, nominal: SparseAffine, response: SparseAffine
    ) -> tuple[SparseAffine, Proof]:
        cost, proof = super()._goal(program, nominal, response)
        square = program.variables(1)
        law = program.leading(self.problem.laws.dimension)
        program.require("second-order", concatenate([square + 1, square - 1, 2 * law]))
        return cost + _TIE_BREAK * square[0], proof

    def _add_cuts(self, choice: LawCorrections) -> bool:
        offsets, slopes = self._rows.under(choice.nominal, choice.response)
        offsets += (choice.stretch - 1) * self._rows.free - choice.stretch * self._ceilings
        before = len(self._cuts)
        for row, (offset, slope) in enumerate(zip(offsets, slopes, strict=True)):
            excess = offset + self._samples @ slope
            violated = np.flatnonzero(excess > _VIOLATION)
            worst = violated[np.argsort(-excess[violated])[:_CUTS_PER_ROUND]]
            self._cuts.update((row, int(scenario)) for scenario in worst)
        return len(self._cuts) > before
