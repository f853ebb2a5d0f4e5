"""Numbered plants of one shape, either held in memory or drawn again from their seeds."""

import pickle
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, overload

import cloudpickle
import control
import numpy as np

from ctrlrobust.design.plants import Plants, Ports, as_plant, packed
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Indices
from ctrlrobust.models.systems import SystemLike, Timebase, common_timebase
from ctrlrobust.runtime.storage import StoresFields, storable

type Sampler = Callable[[np.random.Generator], SystemLike]


_LARGEST_CHUNK = 128  # enough to batch well, and a usual design still has several tasks
_CHUNK_WORK = 2e7  # in states cubed


@dataclass(frozen=True)
class Shape:
    """What the plants of one design must have in common.

    ``dt`` is 0 in continuous time, and True for a sampling time that is not stated. The last
    ``hidden`` of the states belong to unmodelled dynamics: no gain reads them, no cost weighs them
    and no disturbance enters them. With ``any_order``, the number of states is only typical.
    """

    states: int
    inputs: int
    outputs: int
    dt: float
    hidden: int = 0
    any_order: bool = False

    @classmethod
    def of(cls, sys: control.StateSpace, any_order: bool = False) -> "Shape":
        """Return the shape of one plant. With ``dt=None`` it counts as continuous."""
        return cls(sys.nstates or 0, sys.ninputs, sys.noutputs, sys.dt or 0, any_order=any_order)

    @property
    def modeled(self) -> int:
        """The number of states that are not hidden."""
        return self.states - self.hidden

    def __str__(self) -> str:
        states = "" if self.any_order else f"{self.modeled} states, "
        return f"{states}{self.inputs} inputs, {self.outputs} outputs and dt={self.dt}"

    def timebase_with(self, dt: Timebase) -> Timebase:
        """Return the ``dt`` shared with a system by python-control's rules, or None if none is."""
        try:
            return common_timebase(self.dt, dt)
        except ModelError:
            return None

    def require(self, sys: control.StateSpace, label: int) -> control.StateSpace:
        """Return ``sys`` if it has this shape."""
        sizes = self.states if self.any_order else sys.nstates, sys.ninputs, sys.noutputs
        same_time = sys.dt == self.dt or self.timebase_with(sys.dt) == self.dt
        if sizes != (self.states, self.inputs, self.outputs) or not same_time:
            raise ModelError(
                f"The plant of scenario {label} has {Shape.of(sys, self.any_order)}, but that of "
                f"scenario 0 has {self}. One controller must fit every plant, so they need the "
                "same shape and dt."
            )
        return sys

    def chunks(self, count: int) -> list[slice]:
        """Split ``count`` plants into tasks. No executor has a say, so none changes a result."""
        size = int(np.clip(_CHUNK_WORK / max(self.states, 1) ** 3, 1, _LARGEST_CHUNK))
        return [slice(start, start + size) for start in range(0, count, size)]


@dataclass(frozen=True, eq=False, repr=False)
class _Scenarios(Sequence[control.StateSpace]):
    """The plants of the scenarios named by ``labels``."""

    labels: range | Indices

    @abstractmethod
    def _plant(self, label: int) -> control.StateSpace: ...

    def __len__(self) -> int:
        return len(self.labels)

    @overload
    def __getitem__(self, index: int) -> control.StateSpace: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return replace(self, labels=self.labels[index])
        return self._plant(int(self.labels[index]))

    def __repr__(self) -> str:
        return f"<{len(self)} plants>"

    def at(self, positions: Indices) -> Self:
        """Return some of the scenarios."""
        return replace(self, labels=np.asarray(self.labels)[positions])

    def load(self, ports: Ports) -> Plants:
        """Return the plants' matrices."""
        labels = np.asarray(self.labels).tolist()
        systems = [self._plant(label) for label in labels]
        return Plants(list(map(packed, systems)), labels, ports, ports.wiring.points(systems))


@dataclass(frozen=True, eq=False, repr=False)
class Stored(_Scenarios):
    """Plants that are held in memory. A pickle keeps only those of ``labels``."""

    systems: Sequence[control.StateSpace] | Mapping[int, control.StateSpace]

    def _plant(self, label: int) -> control.StateSpace:
        return self.systems[label]

    def __reduce__(self) -> tuple[Any, ...]:
        return _reduce_to_plants(self)


@dataclass(frozen=True, eq=False, repr=False)
class Drawn(_Scenarios):
    """Plants that are drawn again whenever they are asked for, each from a seed of its own.

    A pickle keeps the sampler, even a lambda, and the plants only if that is impossible.
    """

    sampler: Sampler
    entropy: tuple[int, ...]
    shape: Shape

    def _plant(self, label: int) -> control.StateSpace:
        sys = draw(self.sampler, generator(self.entropy, label), label)
        return self.shape.require(sys, label)

    def __reduce__(self) -> tuple[Any, ...]:
        if (sampler := PackedSampler.of(self.sampler)) is None:
            return _reduce_to_plants(self)
        return Drawn, (self.labels, sampler, self.entropy, self.shape)


type Scenarios = Drawn | Stored


@dataclass(frozen=True, eq=False, repr=False)
class PackedSampler(StoresFields):
    """A sampler that is unpickled at its first call, so that a result opens without its code."""

    pickled: bytes

    @classmethod
    def of(cls, sampler: Sampler) -> "PackedSampler | None":
        """Pack a sampler, or return None if it holds something like a lock or an open file."""
        if isinstance(sampler, cls):
            return sampler
        try:
            return cls(cloudpickle.dumps(sampler))
        except Exception:  # an object may refuse with any error
            return None

    @cached_property
    def _sampler(self) -> Sampler:
        return pickle.loads(self.pickled)

    def __call__(self, rng: np.random.Generator) -> SystemLike:
        return self._sampler(rng)


def _reduce_to_plants(scenarios: _Scenarios) -> tuple[Any, ...]:
    systems = dict(zip(map(int, scenarios.labels), scenarios, strict=True))
    return Stored, (scenarios.labels, storable(systems))


def stored_scenarios(value: Any) -> Any:
    """Return scenarios as plain data for a result's pickle, and any other value as it is."""
    if not isinstance(value, _Scenarios):
        return value
    if isinstance(value, Drawn) and (sampler := PackedSampler.of(value.sampler)) is not None:
        return {
            "labels": value.labels,
            "drawn": (sampler.pickled, value.entropy, vars(value.shape)),
        }
    return {"labels": value.labels, "systems": _reduce_to_plants(value)[1][1]}


def restored_scenarios(value: Any) -> Any:
    """Undo `stored_scenarios`."""
    if not (isinstance(value, dict) and "labels" in value):
        return value
    if "systems" in value:
        return Stored(value["labels"], value["systems"])
    pickled, entropy, shape = value["drawn"]
    return Drawn(value["labels"], PackedSampler(pickled), entropy, Shape(**shape))


def generator(entropy: tuple[int, ...], label: int) -> np.random.Generator:
    """Return the generator of one scenario, which depends on no other scenario."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(label,)))


def draw(sampler: Sampler, rng: np.random.Generator, label: int) -> control.StateSpace:
    """Return the sampler's plant, or an error that names the scenario."""
    return as_plant(draw_any(sampler, rng, label), f"scenario {label}")


def draw_any(sampler: Sampler, rng: np.random.Generator, label: int) -> Any:
    """Return whatever the sampler does, or an error that names the scenario."""
    try:
        return sampler(rng)
    except Exception as error:
        raise ModelError(
            f"The sampler failed on scenario {label} with {type(error).__name__}: {error}. "
            "It must take a numpy.random.Generator and return a system, for every draw."
        ) from error
