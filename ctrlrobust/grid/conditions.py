"""The conditions of a grid: operating points, loading and outages, with inertia and damping.

A condition is a steady state. A sample is a random condition with random inertia and damping.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ctrlrobust.checks import Seed, as_rng
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.contingencies import Aftermath, aftermath, closed_branches
from ctrlrobust.grid.linear import LinearGrid
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.outages import Outage, branch_outages
from ctrlrobust.grid.powerflow import NoOperatingPoint
from ctrlrobust.grid.wording import counted
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.runtime.parallel import map_chunks

# A sampler gives up after this many conditions in a row that have no operating point. If nine in
# ten have none, that happens by chance once in a billion draws.
_DRAWS = 200
# A detailed model takes about a second to initialise, so its loading takes this many values,
# evenly spaced with both ends, and each is linearised once.
_LOADING_LEVELS = 5
# Outages that nobody listed are each judged if there are at most this many. A large grid has
# thousands, which are left to the samples.
_UNLISTED_OUTAGES = 200
_WORTH_WORKERS = 8  # conditions: a worker must first import ANDES
_CACHE_BYTES = 2**29


@dataclass(frozen=True)
class OperatingCondition:
    """One steady state: a sampler's model, the factor on its loading, and one of its outages."""

    model: int = 0
    loading: float = 1.0
    outage: int | None = None


@dataclass(frozen=True, eq=False)
class CostWeights:
    """A model's ``weight`` and ``disturbance``, which concern the rotors' states alone."""

    positions: Indices
    weight: Matrix
    disturbance: Matrix

    @classmethod
    def of(cls, model: GridModel) -> "CostWeights":
        """Take them from a model."""
        used = np.flatnonzero(model.weight.any(axis=1) | model.disturbance.any(axis=1))
        return cls(used, model.weight[np.ix_(used, used)], model.disturbance[used])

    def state(self, order: int) -> Matrix:
        """Return the state weight, for a system whose first states are the model's."""
        weight = np.zeros((order, order))
        weight[np.ix_(self.positions, self.positions)] = self.weight
        return weight

    def impulses(self, order: int) -> Matrix:
        """Return the disturbance, likewise."""
        impulses = np.zeros((order, self.disturbance.shape[1]))
        impulses[self.positions] = self.disturbance
        return impulses


class GridSample(NamedTuple):
    """The dynamics in one condition. A terminal that the outage disconnects is missing."""

    grid: LinearGrid
    condition: OperatingCondition
    weights: CostWeights
    machine_buses: Indices
    inertia: Vector  # the factor on each machine's H
    note: str  # what else the outage does
    failed: tuple[OperatingCondition, ...] = ()  # drawn first, and without an operating point


@dataclass(frozen=True, eq=False, repr=False)
class ConditionSampler:
    """A function from a random generator to a `GridSample`. It can be pickled.

    The models are equally likely. Each machine's H and D are uniform within the fractions
    ``inertia`` and ``damping``, and one factor on all load and generation within ``loading``. With
    the probability ``outages``, one of the model's ``contingencies`` has happened.

    A condition that cannot be initialised is drawn again, so a guarantee does not cover it.
    ``failures`` gives the reason for each that this process has met. Unstable ones are kept.
    """

    models: tuple[GridModel, ...]
    buses: Indices  # the terminals to keep
    inertia: float
    damping: float
    loading: float
    outages: float
    contingencies: tuple[tuple[Outage, ...], ...]  # of each model
    listed: bool = False  # whether the user listed them
    failures: dict[OperatingCondition, str] = field(default_factory=dict)
    _states: dict[OperatingCondition, GridSample] = field(default_factory=dict)
    _aftermaths: dict[tuple[int, int], Aftermath] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "branches" in state:  # version 0.2 held rows of the energised network, and its caches
            lists = tuple(
                branch_outages(model.case, closed_branches(model.case, model.energised)[rows])
                for model, rows in zip(state["models"], state["branches"], strict=True)
            )
            names = "models", "buses", "inertia", "damping", "loading", "outages"
            kept = {name: state[name] for name in names}
            state = vars(ConditionSampler(**kept, contingencies=lists))
        vars(self).update(state)

    def __call__(self, rng: Seed = None) -> GridSample:
        """Draw one grid."""
        rng = as_rng(rng)
        failed: list[OperatingCondition] = []
        while (steady := self.steady(condition := self._draw_condition(rng))) is None:
            failed.append(condition)
            if len(failed) == _DRAWS:
                raise ModelError(
                    f"{_DRAWS} sampled conditions in a row could not be initialised. Lower loading "
                    f"or list other outages. The last was {self.name(condition)}: "
                    f"{self.failures[condition]}"
                )
        machines = len(steady.inertia)
        inertia = 1 + self.inertia * rng.uniform(-1, 1, machines)
        grid = steady.grid.with_inertia(inertia)
        grid.A[grid.speeds, grid.speeds] *= 1 + self.damping * rng.uniform(-1, 1, machines)
        return steady._replace(grid=grid, inertia=inertia, failed=tuple(failed))

    def steady(self, condition: OperatingCondition) -> GridSample | None:
        """Linearise with nominal inertia. Return None if there is no operating point."""
        if condition in self._states or condition in self.failures:
            return self._states.get(condition)
        return self._record(condition, _linearised(self, condition))

    def prepare(self, executor: Executor | None) -> None:
        """Linearise the `conditions` now, so that no worker has to repeat that."""
        conditions = self.conditions
        fresh = replace(self, failures={}, _states={}, _aftermaths={})
        workers = executor if len(conditions) > _WORTH_WORKERS else None
        found = map_chunks(partial(_linearised, fresh), conditions, workers)
        for condition, steady in zip(conditions, found, strict=True):
            self._record(condition, steady)

    @property
    def conditions(self) -> list[OperatingCondition]:
        """The conditions that are each judged: every model and outage, at every level of loading.

        Which outages are among them does not depend on anything else that is uncertain.
        """
        return [
            OperatingCondition(model, loading, outage)
            for model, outages in enumerate(self.contingencies)
            for loading, outage in product(
                self._levels, [None, *range(len(outages) if self.judges_outages else 0)]
            )
        ]

    @cached_property
    def weights(self) -> tuple[CostWeights, ...]:
        """The weights of each model's cost."""
        return tuple(map(CostWeights.of, self.models))

    @property
    def judges_outages(self) -> bool:
        """Whether the outages are among the `conditions`."""
        return self.listed or len(self.contingencies[0]) <= _UNLISTED_OUTAGES

    def outage(self, condition: OperatingCondition) -> Outage | None:
        """Return a condition's outage, if it has one."""
        if condition.outage is None:
            return None
        return self.contingencies[condition.model][condition.outage]

    def name(self, condition: OperatingCondition) -> str:
        """Put a condition into words, such as "wecc at 105% loading with branch 4-16 open"."""
        words = self.models[condition.model].case.name
        if condition.loading != 1:
            words += f" at {100 * condition.loading:.4g}% loading"
        outage = self.outage(condition)
        return words if outage is None else f"{words} {outage.phrase}"

    @property
    def description(self) -> str:
        """The distribution that is sampled, in plain sentences."""
        sentences = []
        if len(self.models) > 1:
            names = ", ".join(model.case.name for model in self.models)
            sentences.append(f"The operating points {names} are equally likely.")
        damping = f" and its damping within ±{100 * self.damping:g}%" if self.damping else ""
        sentences.append(
            f"Each machine's inertia is uniform within ±{100 * self.inertia:g}%{damping}, all "
            "independently."
        )
        if self.loading:
            how = "uniformly" if self._is_continuous else f"in {_LOADING_LEVELS} equal steps"
            sentences.append(
                f"Load and generation scale together, {how} within ±{100 * self.loading:g}%."
            )
        count, chance = len(self.contingencies[0]), f"With probability {self.outages:.3g}"
        if self.listed:
            sentences.append(
                f"{chance}, one of {counted(count, 'listed outage')} has happened. The slack "
                "generator makes up for lost generation or load, and a link that loses a terminal "
                "is out of service."
            )
        elif self.outages:
            sentences.append(
                f"{chance}, one of {counted(count, 'branch')} is open; a branch whose loss would "
                "split the grid never is."
            )
        if not self.judges_outages:
            sentences.append("So many outages are only sampled. List them to have each judged.")
        if self.loading or self.outages:
            sentences.append("Conditions that cannot be initialised are not covered.")
        return " ".join(sentences)

    @property
    def _is_continuous(self) -> bool:
        """Whether the loading is drawn from its whole range."""
        return bool(self.loading) and all(model.kind == "classical" for model in self.models)

    @property
    def _levels(self) -> list[float]:
        """The loadings that are judged. Only these are drawn, unless it is continuous."""
        if not self.loading:
            return [1.0]
        steps = np.linspace(-1, 1, 3 if self._is_continuous else _LOADING_LEVELS)
        return list((1 + self.loading * steps).tolist())

    def _draw_condition(self, rng: np.random.Generator) -> OperatingCondition:
        model = int(rng.integers(len(self.models)))
        if self._is_continuous:
            loading = 1 + self.loading * rng.uniform(-1, 1)
        else:
            loading = rng.choice(self._levels)
        has_outage = rng.random() < self.outages
        outage = int(rng.integers(len(self.contingencies[model]))) if has_outage else None
        return OperatingCondition(model, float(loading), outage)

    def _record(self, condition: OperatingCondition, found: GridSample | str) -> GridSample | None:
        if isinstance(found, str):
            self.failures[condition] = found
            return None
        size = sum(getattr(found.grid, name).nbytes for name in "ABCD")
        if condition.loading in self._levels and len(self._states) * size < _CACHE_BYTES:
            self._states[condition] = found
        return found

    def _aftermath(self, condition: OperatingCondition) -> Aftermath:
        model, outage = self.models[condition.model], self.outage(condition)
        if outage is None or condition.outage is None:
            return Aftermath(model)
        key = condition.model, condition.outage
        left = self._aftermaths.get(key) or aftermath(model, outage, self.buses)
        if self._is_continuous:  # otherwise each of its conditions is kept
            self._aftermaths[key] = left
        return left

    def __repr__(self) -> str:
        return (
            f"ConditionSampler({counted(len(self.models), 'case')}, inertia={self.inertia:g}, "
            f"damping={self.damping:g}, loading={self.loading:g}, outages={self.outages:g})"
        )


def _linearised(sampler: ConditionSampler, condition: OperatingCondition) -> GridSample | str:
    """Return a condition's dynamics, or why it has no operating point."""
    try:
        with blas_threads():
            left = sampler._aftermath(condition)
            grid = left.model.linearize(condition.loading, left.branch)
    except NoOperatingPoint as error:
        return str(error)
    is_intact = left.model is sampler.models[condition.model]
    weights = sampler.weights[condition.model] if is_intact else CostWeights.of(left.model)
    live = sampler.buses[np.isin(sampler.buses, grid.terminals)]
    buses = left.model.machines.bus
    grid = grid.at(live if live.size else grid.terminals[:1])
    return GridSample(grid, condition, weights, buses, np.ones(len(buses)), left.note)
