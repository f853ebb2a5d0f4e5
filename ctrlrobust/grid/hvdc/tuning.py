"""Tune the links' compensators for the weakest modes, on reduced models of the grid."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.grid.conditions import OperatingCondition
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.hvdc.criterion import DampingCriterion
from ctrlrobust.grid.hvdc.goal import FOLLOWED, PoleGoal
from ctrlrobust.grid.hvdc.leadlag import LeadLagForm
from ctrlrobust.grid.hvdc.sampling import Seeds, map_grids, spawn
from ctrlrobust.grid.hvdc.screening import Proposal
from ctrlrobust.grid.hvdc.verdict import listed_conditions
from ctrlrobust.grid.linear import LinearGrid
from ctrlrobust.grid.links.dynamics import LinkModel, closed, diagonal_controller
from ctrlrobust.grid.links.plants import PlantSampler
from ctrlrobust.grid.links.reduction import reduced
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector
from ctrlrobust.models.systems import state_space
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.parallel import map_chunks
from ctrlrobust.tuning import Diagonal, tune
from ctrlrobust.tuning.goals import PoleFunction

# The loop must stay stable with all gains this much higher, at the longest delay: 3.5 dB.
_GAIN_MARGIN = 1.5
_BACK_OFFS = (1, 0.5, 0.25, 0.1, 0.01)  # of a proposal's gains, which knew no mode above the band
_TRIALS = 5  # sets of links that are tuned: the screening ranks the best about this well
_TRIAL_STEPS, _STEPS = 25, 40  # the second also for each working set of samples
_TOLERANCE = 2e-3  # of a score: a hundredth of a point of damping
_SAMPLES = 16
# For the sake of the samples, the nominal grid may give up this much damping ratio, but only what
# it has beyond the criterion and the reserve.
_TRADED, _RESERVE = 0.015, 0.01
_HAIR = 0.001  # of damping ratio: a floor this far below a pole does not hold the search back
_SAMPLE_STRICTNESS = 0.5  # the guarantee needs only stability outside the band, but with room


@dataclass(frozen=True, eq=False)
class _Plant:
    """A reduced grid with its links' dynamics, and the goal for it."""

    matrices: tuple[Matrix, Matrix, Matrix, Matrix]
    goal: PoleGoal

    def poles(self, controllers: Sequence[Compensator]) -> ComplexArray:
        systems = [each.system() for each in controllers]
        loop = closed(state_space(*self.matrices), diagonal_controller(systems, len(systems)))
        return np.linalg.eigvals(loop[0]).astype(complex)


@dataclass(frozen=True, eq=False)
class LinkTuning:
    """A set of links between ``buses``, with the variables of their compensators so far.

    ``damping`` is the least in the band on the nominal plants. ``score`` is what the tuning
    lowers, and also counts a floor that is missed.
    """

    proposal: Proposal
    buses: Indices
    forms: tuple[LeadLagForm, ...]
    variables: tuple[dict[str, float], ...]
    link: LinkModel
    criterion: DampingCriterion
    damping: float
    score: float = np.inf
    nominal: tuple[_Plant, ...] = ()

    @classmethod
    def starting(
        cls,
        terminals: Indices,
        proposal: Proposal,
        forms: Sequence[LeadLagForm],
        link: LinkModel,
        criterion: DampingCriterion,
    ) -> "LinkTuning":
        """Start from what the screening proposed."""
        variables = tuple(map(LeadLagForm.start, forms, proposal.gains.tolist(), strict=True))
        buses = terminals[proposal.pairs]
        return cls(proposal, buses, tuple(forms), variables, link, criterion, proposal.damping)

    @property
    def controllers(self) -> tuple[Compensator, ...]:
        """The links' compensators."""
        return tuple(map(LeadLagForm.settings, self.forms, self.variables, strict=True))

    def plants(
        self, grid: LinearGrid, delays: Sequence[ArrayLike], strictness: float = 1.0
    ) -> list[_Plant]:
        """Reduce a grid, and return its plant at each delay."""
        small = reduced(grid.at(np.unique(self.buses)), damping=FOLLOWED)
        goal = PoleGoal(self.criterion, np.linalg.eigvals(small.A).astype(complex), strictness)
        systems = (self.link.plant(small, self.buses, delay) for delay in delays)
        return [_Plant((each.A, each.B, each.C, each.D), goal) for each in systems]

    def improved(
        self, plants: Sequence[_Plant], steps: int, seconds: float, executor: Executor | None = None
    ) -> "LinkTuning":
        """Return the tuning that a local search on these plants reaches."""
        design = tune(
            [state_space(*plant.matrices) for plant in plants],
            Diagonal(list(map(LeadLagForm.controller, self.forms, self.variables, strict=True))),
            PoleFunction(partial(_scores, [plant.goal for plant in plants])),
            starts=1,
            iterations=steps,
            tolerance=_TOLERANCE,
            time_limit=seconds,
            executor=executor,
            progress=False,
        )
        variables = tuple(
            {name: design.parameters[f"{name}[{k}]"] for name in own}
            for k, own in enumerate(self.variables)
        )
        return replace(self, variables=variables).assessed()

    def assessed(self) -> "LinkTuning":
        """Bring ``damping`` and ``score`` up to date."""
        loops = [(plant.goal, plant.poles(self.controllers)) for plant in self.nominal]
        return replace(
            self,
            damping=min(goal.least(poles) for goal, poles in loops if goal.held is None),
            score=max(float(goal(poles)[0].max()) for goal, poles in loops),
        )

    def backed_off(self, factor: float) -> "LinkTuning":
        """Return the tuning with all gains multiplied by a factor."""
        scaled = (own | {"swing_gain": factor * own["swing_gain"]} for own in self.variables)
        return replace(self, variables=tuple(scaled)).assessed()


def _scores(goals: Sequence[PoleGoal], poles: ComplexArray, k: int) -> tuple[Vector, ComplexArray]:
    return goals[k](poles)


def try_proposals(
    tunings: Sequence[LinkTuning],
    grids: Sequence[LinearGrid],
    executor: Executor | None,
    deadline: Deadline,
) -> list[LinkTuning]:
    """Tune the most promising sets of links a little, and return them with the best first."""
    tried = []
    trial = partial(_trial, grids, deadline.remaining / 2)
    for tuning in map_chunks(trial, tunings[:_TRIALS], executor):
        tried.append(tuning)
        if deadline.expired:
            break
    return sorted(tried, key=lambda tuning: tuning.score)


def _trial(grids: Sequence[LinearGrid], seconds: float, tuning: LinkTuning) -> LinkTuning:
    with blas_threads():
        nominal: list[_Plant] = []
        for grid in grids:
            *others, longest = tuning.plants(grid, sorted({*tuning.link.delay}))
            A, B, C, D = longest.matrices
            stable = replace(longest.goal, strictness=0.0, held=0.0)
            nominal += [
                *others,
                longest,
                _Plant((A, _GAIN_MARGIN * B, C, _GAIN_MARGIN * D), stable),
            ]
        tuning = replace(tuning, nominal=tuple(nominal))
        start = min(map(tuning.backed_off, _BACK_OFFS), key=lambda each: each.score)
        return start.improved(nominal, _TRIAL_STEPS, seconds)


@dataclass(eq=False)
class RobustTuning:
    """Tunes for the nominal grid first, and then for the others as far as that can spare."""

    tuning: LinkTuning
    sampler: PlantSampler
    executor: Executor | None
    converged: bool = True
    _plants: list[_Plant] = field(default_factory=list)

    def usual_samples(self, rng: np.random.Generator) -> Seeds:
        """Return the seeds of the grids that a first design is made for."""
        return spawn(rng, _SAMPLES)

    def tuned(self, seeds: Seeds, deadline: Deadline) -> tuple[Compensator, ...]:
        """Add these grids to the design, and return the controllers for all of them."""
        grids = self.sampler.grids
        wanted: list[OperatingCondition | np.random.SeedSequence] = [*seeds]
        if not self._plants:
            self._plants = self._held_nominal(deadline.share(1 / 3))
            wanted += listed_conditions(grids)
        reduce = partial(_reduced_plants, replace(self.tuning, nominal=()), self.sampler)
        for plants in map_grids(reduce, wanted, grids.models[0].order, self.executor):
            self._plants += plants
        self.tuning = self.tuning.improved(self._plants, _STEPS, deadline.remaining, self.executor)
        self.converged = not deadline.expired
        return self.tuning.controllers

    def _held_nominal(self, deadline: Deadline) -> list[_Plant]:
        """Finish the nominal tuning, and return its plants with floors that preserve it."""
        self.tuning = self.tuning.improved(self.tuning.nominal, _STEPS, deadline.remaining)
        reached, needed = self.tuning.damping, self.tuning.criterion.least + _RESERVE
        held = min(reached - _HAIR, max(needed, reached - _TRADED))
        return [
            replace(plant, goal=replace(plant.goal, held=held))
            if plant.goal.held is None
            else plant
            for plant in self.tuning.nominal
        ]


def _reduced_plants(
    tuning: LinkTuning, sampler: PlantSampler, which: OperatingCondition | np.random.SeedSequence
) -> list[_Plant]:
    """Return the plants of a listed condition or of a sample, at both ends of the delay too."""
    ends = sorted({*sampler.link.delay})
    if isinstance(which, OperatingCondition):
        grid = sampler.grids.grid(which)
        return [] if grid is None else tuning.plants(grid, ends, _SAMPLE_STRICTNESS)
    sample, delays = sampler.draw(np.random.default_rng(which))
    return tuning.plants(sample.grid, [delays, *ends[1:]], _SAMPLE_STRICTNESS)
