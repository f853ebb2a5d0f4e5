"""The grid with its links: closed, and as the per-unit plants of a study's ``design``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust._stored import former_names
from ctrlrobust.grid.conditions import ConditionSampler
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.linear import LinearGrid
from ctrlrobust.grid.links.dynamics import LinkModel, link_names
from ctrlrobust.grid.links.feedback import SystemMatrices
from ctrlrobust.grid.links.plants import PlantSampler, link_plant
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.outages import Outage
from ctrlrobust.linalg.types import Indices, Matrix
from ctrlrobust.models.systems import state_space


@dataclass(frozen=True, eq=False)
class ControlledLinks:
    """Links between the buses of ``pairs``, with their controllers in MW/Hz."""

    model: LinkModel
    pairs: Indices
    controllers: tuple[Compensator, ...]

    @cached_property
    def controller(self) -> SystemMatrices:
        """All the controllers, side by side."""
        return SystemMatrices.diagonal(each.matrices() for each in self.controllers)

    def closed(self, grid: LinearGrid, delays: ArrayLike) -> tuple[Matrix, Matrix]:
        """Return the closed loop's state matrix, and the map from its states to minus the MW.

        The grid's states come first. There is one delay for all links, or one for each.
        """
        return link_plant(self.model, grid, self.pairs, delays).then(self.controller).fed_back()


@dataclass(frozen=True, eq=False)
class LinkPlants:
    """A sampler of plants from the links' power orders to the frequency differences across them.

    A link injects at its first bus what it draws from the second, and measures the first one's
    frequency less the second's, both in per unit. With ``filters``, the measurements have passed
    through those, so that a diagonal gain closes the loop.
    """

    sampler: PlantSampler
    filters: tuple[Compensator, ...] = ()

    def __call__(self, rng: np.random.Generator) -> control.StateSpace:
        sample, delays = self.sampler.draw(rng)
        return self._named(self.matrices(sample.grid, delays), sample.grid)

    @property
    def gain_unit(self) -> float:
        """The MW/Hz of a gain of one per unit."""
        case = self.sampler.grids.models[0].case
        return case.base_mva / case.frequency

    def matrices(self, grid: LinearGrid, delays: ArrayLike) -> SystemMatrices:
        """Return the plant for one grid, with one delay for all links or one for each."""
        A, B, C, D = link_plant(self.sampler.link, grid, self.sampler.pairs, delays)
        hertz = self.sampler.grids.models[0].case.frequency
        plant = SystemMatrices(A, -grid.base_mva * B, -C / hertz, D * self.gain_unit)
        if not self.filters:
            return plant
        return plant.then(SystemMatrices.diagonal(each.matrices() for each in self.filters))

    def closed(
        self, grid: LinearGrid, delays: ArrayLike, controllers: Sequence[Compensator]
    ) -> control.StateSpace:
        """Close the plant without ``filters`` by controllers in MW/Hz, whose states come last."""
        plant = state_space(*replace(self, filters=()).matrices(grid, delays))
        per_unit = SystemMatrices.diagonal(
            k.scaled(1 / self.gain_unit).matrices() for k in controllers
        )
        loop = control.feedback(plant, state_space(*per_unit))
        return self._named(SystemMatrices(loop.A, loop.B, loop.C, loop.D), grid)

    def _named(self, system: SystemMatrices, grid: LinearGrid) -> control.StateSpace:
        link, names = self.sampler.link, link_names(self.sampler.pairs)
        states = [*grid.states, *link._state_names(names, link.delay[1])]
        states += [f"controller_{k}" for k in range(len(system.A) - len(states))]
        inputs, outputs = ([f"{signal}_{name}" for name in names] for signal in ("P", "df"))
        return state_space(*system, states=states, inputs=inputs, outputs=outputs)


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

    def __reduce__(self) -> tuple[Any, ...]:
        """Store the models and plain data, and none of the classes that draw the plants."""
        sampler, grids = self.plants.sampler, self.plants.sampler.grids
        names = "buses", "inertia", "damping", "loading", "outages", "listed"
        return restore_plants, (
            grids.models,
            {name: getattr(grids, name) for name in names},
            [list(map(tuple, outages)) for outages in grids.contingencies],
            sampler.link,
            sampler.pairs,
            [(each.washout, each.stages) for each in self.plants.filters],
            [(seed.entropy, seed.spawn_key) for seed in self.seeds],
        )


def restore_plants(
    models: tuple[GridModel, ...],
    uncertainty: dict[str, Any],
    outages: list[list[tuple[Any, ...]]],
    link: LinkModel,
    pairs: Indices,
    filters: list[tuple[Any, ...]],
    seeds: list[tuple[Any, Any]],
) -> SeededPlants:
    """Rebuild the plants of a stored study. Pickles name this function and its arguments."""
    contingencies = tuple(tuple(Outage(*each) for each in listed) for listed in outages)
    grids = ConditionSampler(models, contingencies=contingencies, **uncertainty)
    plants = LinkPlants(
        PlantSampler(grids, link, pairs), tuple(Compensator(1.0, *k) for k in filters)
    )
    return SeededPlants(plants, [np.random.SeedSequence(e, spawn_key=key) for e, key in seeds])


__getattr__ = former_names(__name__)
