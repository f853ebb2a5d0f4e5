"""Constant gains that minimise the worst cost over sampled grids.

Where only few samples can be afforded, a limit on each gain stands in for the grids that were not
seen.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np

from ctrlrobust.design.lq_cost import LQCost
from ctrlrobust.design.plants import Plants
from ctrlrobust.design.regulator import GainSearch
from ctrlrobust.errors import InconclusiveError
from ctrlrobust.grid.conditions import ConditionSampler, CostWeights
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.hvdc.designs import Attempt
from ctrlrobust.grid.hvdc.links import ControlledLinks, LinkPlants
from ctrlrobust.grid.hvdc.results import HVDCPlacement
from ctrlrobust.grid.hvdc.sampling import Seeds, map_grids, spawn
from ctrlrobust.grid.links.dynamics import LinkModel
from ctrlrobust.grid.links.feedback import SystemMatrices
from ctrlrobust.grid.links.plants import PlantSampler
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.runtime.limits import Deadline

# The design takes as many samples as this many operations allow, within these limits. The best
# gains differ little from one sample to the next.
_WORK, _SAMPLES = 2e8, (12, 100)
# Fewer samples than this miss the grids, about one in 300, in which a fast mode gathers at a link's
# terminal and the delay turns the link against it. A link may then take only this share of any
# sampled mode's damping, to first order, which is a gain margin of 6 dB.
_FEW_SAMPLES, _DAMPING_AT_RISK = 30, 0.5
_TOLERANCE = 1e-3  # relative, in the cost: held-out samples move its bound by more
_ITERATIONS, _ROUNDS = 30, 4  # safeguards: ten gains take about six steps on two working sets


class CostSearch:
    """The search of a study whose goal is the cost. A link's squared power costs ``effort``."""

    def __init__(
        self,
        sited: HVDCPlacement,
        grids: ConditionSampler,
        link: LinkModel,
        effort: float,
        rng: np.random.Generator,
        executor: Executor | None,
    ) -> None:
        pairs = np.array([(each.from_bus, each.to_bus) for each in sited.links])
        self._sited, self._plants = sited, LinkPlants(PlantSampler(grids, link, pairs))
        self._effort, self._executor, self._order = effort, executor, grids.models[0].order
        self._unlearnt = spawn(rng, int(np.clip(_WORK / self._order**3, *_SAMPLES)))
        self._weights: list[tuple[CostWeights, int]] = []  # of each sample, with its order
        self._critical: list[Matrix | None] = []
        self._search: GainSearch | None = None
        self.converged = True

    def design(self, deadline: Deadline) -> Attempt:
        """Return the best gains for the grids so far."""
        search = self._with_samples(self._unlearnt)
        with np.errstate(all="ignore"):
            found = search.solve(deadline)
        self.converged = not deadline.expired
        if unstable := int(np.isinf(search.costs(found)).sum()):
            within = " within the time limit" if deadline.expired else ""
            raise InconclusiveError(
                f"No gains were found{within} that keep every sampled grid stable: the best leave "
                f"{unstable} of {len(self._weights)} unstable."
            )
        gains, sampler = np.diag(search.gain(found)) * self._plants.gain_unit, self._plants.sampler
        links = ControlledLinks(
            sampler.link, sampler.pairs, tuple(map(Compensator, gains.tolist()))
        )
        return Attempt(links, is_final=False, expects_to_meet=False)

    def learn(self, seeds: Seeds) -> None:
        """Add grids on which the last design failed."""
        self._unlearnt = seeds

    def placement(self) -> HVDCPlacement:
        """Describe the links, which were chosen beforehand."""
        return self._sited

    def _with_samples(self, seeds: Seeds) -> GainSearch:
        drawn = map_grids(partial(_sampled, self._plants), seeds, self._order, self._executor)
        plants = Plants.of_matrices((plant for plant, _ in drawn), 0.0, len(self._weights))
        self._weights += [(weights, len(plant.A)) for plant, weights in drawn]
        if len(self._weights) < _FEW_SAMPLES:
            critical = partial(critical_gains, self._plants)
            self._critical += map_grids(critical, seeds, self._order, self._executor)
        if self._search is None:
            links = np.eye(len(self._plants.sampler.pairs))
            Q, E = partial(_state, self._weights), partial(_impulses, self._weights)
            self._search = GainSearch(
                plants,
                LQCost(well_scaled=True, Q=Q, R=self._effort * links, E=E),
                structure=links > 0,
                start=0 * links,
                executor=self._executor,
                starts=1,
                iterations=_ITERATIONS,
                rounds=_ROUNDS,
                tolerance=_TOLERANCE,
            )
        else:
            self._search.add(plants)
        # The gains have no limits if the links must first make a sample stable.
        limits = np.array([[[-np.inf], [np.inf]]])
        if self._critical and all(gains is not None for gains in self._critical):
            limits = _DAMPING_AT_RISK * np.array(self._critical)
        self._search.bound(limits[:, 0].max(axis=0), limits[:, 1].min(axis=0))
        return self._search


def _sampled(
    plants: LinkPlants, seed: np.random.SeedSequence
) -> tuple[SystemMatrices, CostWeights]:
    sample, delays = plants.sampler.draw(np.random.default_rng(seed))
    return plants.matrices(sample.grid, delays), sample.weights


def _state(samples: Sequence[tuple[CostWeights, int]], label: int) -> Matrix:
    weights, order = samples[label]
    return weights.state(order)


def _impulses(samples: Sequence[tuple[CostWeights, int]], label: int) -> Matrix:
    weights, order = samples[label]
    return weights.impulses(order)


def critical_gains(plants: LinkPlants, seed: np.random.SeedSequence) -> Matrix | None:
    """Return the gains at which each link alone undamps a mode of a drawn grid, to first order.

    One row has the negative gains and one the positive, at the worse end of the delays. They are
    infinite where a link harms no mode. Return None if the grid is unstable without links.
    """
    sample, _ = plants.sampler.draw(np.random.default_rng(seed))
    modes, pairs = sample.grid.residues(), plants.sampler.pairs
    if (modes.damping <= 0).any():
        return None
    link, signs = plants.sampler.link, np.array([[-1], [1]])
    worst, live = np.zeros((2, len(pairs))), np.isin(pairs, modes.terminals).all(axis=1)
    if live.any():
        residues = np.array([link.residues(modes, pairs[live], delay) for delay in link.delay])
        losses = residues.real / modes.eigenvalues.real[:, None]
        worst[:, live] = [(sign * losses).max(axis=(0, 1), initial=0) for sign in signs]
    with np.errstate(divide="ignore"):
        return np.asarray(signs / (plants.gain_unit * abs(worst)))
