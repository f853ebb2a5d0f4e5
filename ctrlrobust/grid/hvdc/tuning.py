"""Tune the compensators of one set of links for the weakest modes, on reduced models."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.design.forms import Form, Hint, Slot
from ctrlrobust.design.plants import Plants, Ports, Wiring
from ctrlrobust.design.problem import Problem
from ctrlrobust.design.search import Search, SearchEffort
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.hvdc.criterion import DampingCriterion
from ctrlrobust.grid.hvdc.links import ControlledLinks
from ctrlrobust.grid.hvdc.measure import (
    FOLLOWED,
    NominalGoal,
    PoleGoal,
    SampleGoal,
    StabilityGoal,
    WeakestModes,
)
from ctrlrobust.grid.hvdc.screening import Proposal
from ctrlrobust.grid.linear import NEGLIGIBLE, LinearGrid
from ctrlrobust.grid.links.dynamics import LinkModel
from ctrlrobust.grid.links.feedback import SystemMatrices
from ctrlrobust.grid.links.plants import link_plant
from ctrlrobust.grid.links.reduction import reduced
from ctrlrobust.linalg.modes import Eigensystem
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.models.systems import state_space
from ctrlrobust.runtime.limits import Deadline, blas_threads

# The loop must stay stable with all gains this much higher, at the longest delay: 3.5 dB.
_GAIN_MARGIN = 1.5
_BACK_OFFS = (1, 0.5, 0.25, 0.1, 0.01)  # of a proposal's gains, which knew no mode above the band
_TOLERANCE = 2e-3  # of a score: a hundredth of a point of damping
# The ranges that stabilisers offer: times in seconds, and the ratio T1/T2 of a stage, which turns
# the phase by up to 51 degrees. A larger one would amplify the noise.
_WASHOUT, _LAG, _RATIO = (1.0, 10.0), (0.02, 1.0), (1 / 8, 8.0)
_RANGES = {"washout": _WASHOUT, "lag1": _LAG, "ratio1": _RATIO, "lag2": _LAG, "ratio2": _RATIO}
# The stages start apart, or they would stay equal, with a little lead for the PLL and converter.
_START = 5.0, 0.08, 1.25, 0.2, 1.1
_DIGITS = 4  # of a setting: what the report prints is what is checked
_DIFFERENCE = 1e-7  # relative: balances truncation against rounding in a forward difference


class LeadLagForm(Form):
    """For each link, a gain, a washout and two lead-lag stages, from ``start``, a row for each.

    The first variable is the gain at ``frequency``, in MW/Hz, which may be up to ``most``. A change
    of phase then leaves the gain at the weakest mode as it is.
    """

    def __init__(self, frequency: float, most: Vector, start: Matrix) -> None:
        self._s, self._most, self._start = 1j * math.tau * frequency, most, start
        self.shape, self.order = (len(most), len(most)), 3 * len(most)
        self.slots = [
            Slot(f"{name}[{k}]", low, high, value)
            for k, (gain, row) in enumerate(zip(most.tolist(), start.tolist(), strict=True))
            for (name, (low, high)), value in zip(
                ({"gain": (-gain, gain)} | _RANGES).items(), row, strict=True
            )
        ]

    def compensator(self, variables: Vector) -> Compensator:
        """Return one link's compensator."""
        gain, washout, lag1, ratio1, lag2, ratio2 = variables.tolist()
        stages = (ratio1 * lag1, lag1), (ratio2 * lag2, lag2)
        size = math.prod(abs((1 + self._s * lead) / (1 + self._s * lag)) for lead, lag in stages)
        return Compensator(gain / size, washout, stages)

    def matrices(self, values: Vector) -> Matrix:
        rows = values.reshape(self._start.shape)
        A, B, C, D = SystemMatrices.diagonal(self.compensator(row).matrices() for row in rows)
        return np.vstack([np.hstack([D, C]), np.hstack([B, A])])

    def jacobian(self, values: Vector) -> Matrix:
        links, count = self._start.shape
        J = np.zeros((links, count, links + self.order, links + self.order))
        for k, row in enumerate(values.reshape(links, count)):
            steps = _DIFFERENCE * np.r_[self._most[k], row[1:]]
            moved = [self.compensator(each).matrices() for each in (row, *(row + np.diag(steps)))]
            A, B, C, D = map(np.array, zip(*moved, strict=True))
            packed = np.block([[D, C], [B, A]])
            own = np.r_[k, links + 3 * k + np.arange(3)]
            J[k][:, own[:, None], own] = (packed[1:] - packed[0]) / steps[:, None, None]
        return J.reshape(-1, *J.shape[2:])

    def guess(self, hint: Hint) -> Vector:
        return self._start.ravel()

    def formula(self, values: Vector) -> str:
        return ", ".join(repr(self.compensator(row)) for row in values.reshape(self._start.shape))


class GoalPlant(NamedTuple):
    """A reduced grid with its links' dynamics, and the goal for it."""

    matrices: SystemMatrices
    goal: PoleGoal

    def loop(self, controller: SystemMatrices) -> Eigensystem:
        """Return the modes of the closed loop."""
        return Eigensystem.of(self.matrices.then(controller).fed_back()[0])


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkTuning:
    """A set of links between ``buses``, with the ``variables`` of a `LeadLagForm` so far.

    ``damping`` is the least in the band on the ``nominal`` plants. ``merit`` is what the tuning
    raises there, which is less where another mode nears its floor.
    """

    proposal: Proposal
    buses: Indices
    link: LinkModel
    criterion: DampingCriterion
    frequency: float
    most: Vector
    variables: Matrix
    damping: float
    merit: float
    nominal: tuple[GoalPlant, ...] = ()

    @staticmethod
    def first_variables(gains: Vector) -> Matrix:
        """Return the variables of compensators with these gains and little shift in phase."""
        return np.column_stack([gains, np.tile(_START, (len(gains), 1))])

    @property
    def links(self) -> ControlledLinks:
        """The links with their compensators, rounded as they will be typed into a simulator."""
        form = LeadLagForm(self.frequency, self.most, self.variables)
        controllers = tuple(form.compensator(row).rounded(_DIGITS) for row in self.variables)
        return ControlledLinks(self.link, self.buses, controllers)

    def on(self, grids: Sequence[LinearGrid]) -> "LinkTuning":
        """Give it its nominal plants: each grid at both ends of the delay, and at a higher gain."""
        nominal = []
        for grid in map(self._reduced, grids):
            goal = NominalGoal.of(self.criterion, grid.A)
            ends = [link_plant(self.link, grid, self.buses, d) for d in sorted({*self.link.delay})]
            A, B, C, D = ends[-1]
            louder = SystemMatrices(A, _GAIN_MARGIN * B, C, _GAIN_MARGIN * D)
            nominal += [GoalPlant(plant, goal) for plant in ends]
            nominal.append(GoalPlant(louder, StabilityGoal(self.criterion, goal.drifts)))
        return replace(self, nominal=tuple(nominal))

    def plants(self, grid: LinearGrid, delays: Sequence[ArrayLike], edge: float) -> list[GoalPlant]:
        """Reduce a sampled grid or a listed condition, and return its plant at each delay."""
        small = self._reduced(grid)
        goal = SampleGoal.of(self.criterion, np.linalg.eigvals(small.A) + 0j, edge)
        return [GoalPlant(link_plant(self.link, small, self.buses, d), goal) for d in delays]

    def backed_off(self, plants: Sequence[GoalPlant]) -> "LinkTuning":
        """Lower all the gains alike, by the factor that suits these plants best."""
        factors = (np.r_[factor, np.ones(len(_START))] for factor in _BACK_OFFS)
        tunings = (replace(self, variables=self.variables * factor) for factor in factors)
        return max(tunings, key=lambda tuning: tuning._merit_on(plants))

    def improved(
        self,
        plants: Sequence[GoalPlant],
        steps: int,
        deadline: Deadline,
        executor: Executor | None = None,
    ) -> "LinkTuning":
        """Return the tuning that a local search on these plants reaches."""
        form = LeadLagForm(self.frequency, self.most, self.variables)
        systems = [state_space(*plant.matrices) for plant in plants]
        ports = Ports(Wiring.of(systems[0], None, None), form.order)
        corners = abs(np.linalg.eigvals(systems[0].A))
        span = float(corners[corners > NEGLIGIBLE].min()), float(corners.max())
        measure = WeakestModes(goals=[plant.goal for plant in plants])
        problem = Problem(form, ports, [measure], 1, span)
        effort = SearchEffort(starts=1, iterations=steps, tolerance=_TOLERANCE)
        with blas_threads(), np.errstate(all="ignore"):
            unused = np.random.default_rng(0)  # the one start is given
            search = Search(problem, Plants.of(systems, ports), effort, unused, executor)
            values = problem.values(search.solve(deadline).x)
        tuning = replace(self, variables=values.reshape(self.variables.shape))

        controller = tuning.links.controller
        loops = [(plant.goal, plant.loop(controller)) for plant in self.nominal]
        return replace(
            tuning,
            damping=min(goal.least(loop) for goal, loop in loops if isinstance(goal, NominalGoal)),
            merit=min(goal.merit(loop) for goal, loop in loops),
        )

    def _merit_on(self, plants: Sequence[GoalPlant]) -> float:
        controller = self.links.controller
        return min(plant.goal.merit(plant.loop(controller)) for plant in plants)

    def _reduced(self, grid: LinearGrid) -> LinearGrid:
        live = np.intersect1d(self.buses, grid.terminals)
        return reduced(grid.at(live if live.size else grid.terminals[:1]), damping=FOLLOWED)
