"""The grid as its links see it, in per unit: nominal, sampled and closed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import control
import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.grid.classical.sampler import SwingSampler
from ctrlrobust.grid.conditions import GridSample
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.hvdc.weights import CostWeights
from ctrlrobust.grid.linear import LinearGrid
from ctrlrobust.grid.links.plants import PlantSampler
from ctrlrobust.linalg.types import Indices, Matrix
from ctrlrobust.models.systems import state_space


class WeightedPlant(NamedTuple):
    """A sampled plant as plain matrices, with the weights of its cost."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    weights: CostWeights


@dataclass(frozen=True, eq=False)
class LinkPlants:
    """A sampler of plants from the links' power orders to the frequency differences across them.

    A link injects at its first bus what it draws from the second, and measures the first one's
    frequency less the second's, both in per unit. With ``filters``, the measurements have passed
    through those, so that a diagonal gain closes the loop.
    """

    sampler: PlantSampler
    frequency: float
    weights: tuple[CostWeights, ...]  # of each operating point
    filters: tuple[Compensator, ...] = ()

    @classmethod
    def around(cls, sampler: PlantSampler) -> "LinkPlants":
        """Put a sampler's plants into per unit."""
        models = sampler.grids.models
        return cls(sampler, models[0].case.frequency, tuple(map(CostWeights.of, models)))

    def __call__(self, rng: np.random.Generator) -> control.StateSpace:
        sample, delays = self.sampler.draw(rng)
        return self.of(sample.grid, delays)

    @property
    def gain_unit(self) -> float:
        """The MW/Hz of a gain of one per unit."""
        return self.sampler.grids.models[0].case.base_mva / self.frequency

    @property
    def order(self) -> int:
        """The number of states of the nominal grid."""
        return self.weights[0].order

    def weights_of(self, sample: GridSample) -> CostWeights:
        """Return the weights of the cost on a sample's states."""
        return self.weights[sample.condition.model].on(sample.grid.states)

    def weighted(self, seed: np.random.SeedSequence) -> WeightedPlant:
        """Draw a plant, with its weights."""
        sample, delays = self.sampler.draw(np.random.default_rng(seed))
        plant = self.of(sample.grid, delays)
        return WeightedPlant(plant.A, plant.B, plant.C, plant.D, self.weights_of(sample))

    def critical_gains(self, seed: np.random.SeedSequence) -> Matrix | None:
        """Return the gains at which each link alone undamps a mode of a drawn grid, to first order.

        One row has the negative gains and one the positive, at the worse end of the delays. They
        are infinite where a link harms no mode. Return None if the grid is unstable without links.
        """
        sample, _ = self.sampler.draw(np.random.default_rng(seed))
        modes, pairs = sample.grid.residues(), self.sampler.pairs
        if (modes.damping <= 0).any():
            return None
        link, signs = self.sampler.link, np.array([[-1], [1]])
        residues = np.array([link.residues(modes, pairs, delay) for delay in link.delay])
        losses = residues.real / modes.eigenvalues.real[:, None]
        worst = np.array([(sign * losses).max(axis=(0, 1), initial=0) for sign in signs])
        with np.errstate(divide="ignore"):
            return np.asarray(signs / (self.gain_unit * abs(worst)))

    def of(self, grid: LinearGrid, delays: ArrayLike) -> control.StateSpace:
        """Return the plant for one grid, with one delay for all links or one for each."""
        plant = self.sampler.link.plant(grid, self.sampler.pairs, delays)
        B, C = -grid.base_mva * plant.B, -plant.C / self.frequency
        system = state_space(plant.A, B, C, plant.D * self.gain_unit)
        if any(each.washout or each.stages for each in self.filters):
            system = control.series(system, _diagonal(self.filters))
        return _named(system, plant)

    def closed(
        self, grid: LinearGrid, delays: ArrayLike, controllers: Sequence[Compensator]
    ) -> control.StateSpace:
        """Close the plant without ``filters`` by controllers in MW/Hz, whose states come last."""
        plant = replace(self, filters=()).of(grid, delays)
        per_unit = _diagonal([each.scaled(1 / self.gain_unit) for each in controllers])
        return _named(control.feedback(plant, per_unit), plant)


@dataclass(frozen=True, eq=False, repr=False)
class SeededPlants(Sequence[control.StateSpace]):
    """Plants that are drawn again whenever they are asked for. Their orders may differ."""

    plants: LinkPlants
    seeds: Sequence[np.random.SeedSequence]

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return replace(self, seeds=self.seeds[index])
        return self.plants(np.random.default_rng(self.seeds[index]))

    def __repr__(self) -> str:
        return f"<{len(self)} plants>"


@dataclass(frozen=True, eq=False)
class LinkedGrid:
    """The sampler in designs that version 0.1 stored. Its links have no dynamics."""

    sampler: SwingSampler
    pairs: Indices
    names: list[str]

    def __call__(self, rng: np.random.Generator) -> control.StateSpace:
        grid = self.sampler(rng)
        i, j = self.pairs.T
        return state_space(
            grid.A,
            grid.B[:, i] - grid.B[:, j],
            grid.C[i] - grid.C[j],
            np.zeros((len(i), len(i))),
            states=grid.state_labels,
            inputs=[f"P_{name}" for name in self.names],
            outputs=[f"df_{name}" for name in self.names],
        )


def _diagonal(controllers: Sequence[Compensator]) -> control.StateSpace:
    return control.append(*(each.system() for each in controllers))


def _named(system: control.StateSpace, plant: control.StateSpace) -> control.StateSpace:
    """Give a system the names of the plant whose states are its first."""
    added = [f"controller_{k}" for k in range(system.nstates - plant.nstates)]
    return state_space(
        system.A,
        system.B,
        system.C,
        system.D,
        states=[*plant.state_labels, *added],
        inputs=plant.input_labels,
        outputs=plant.output_labels,
    )
