"""Where scenarios come from: a sampler, an uncertain system, or recorded plants."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import control
import numpy as np

from ctrlrobust.checks import Seed, as_rng
from ctrlrobust.design.plants import as_plant, packed
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Indices
from ctrlrobust.models.systems import SystemLike
from ctrlrobust.models.uncertain import PolytopicSystem, UncertainSystem, as_uncertain
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.runtime.notices import warn
from ctrlrobust.scenario.feedback.scenarios import (
    Drawn,
    Sampler,
    Scenarios,
    Shape,
    Stored,
    draw,
    generator,
)

type PlantsLike = Iterable[SystemLike] | Sampler | UncertainSystem | PolytopicSystem

# Separate streams, so that validation sees fresh plants even when given the design's rng.
DESIGN, VALIDATION, SEARCH = range(3)

_USUAL_SAMPLES = 2000  # of a validation: resolves a risk of 1% at the default beta


class Sampled:
    """An endless supply of scenarios from a sampler."""

    remaining = math.inf

    def __init__(self, sampler: Sampler, entropy: tuple[int, ...], any_order: bool) -> None:
        self._sampler = sampler
        self._entropy = entropy
        self._taken = 0
        rng = generator(entropy, 0)
        first = draw(sampler, rng, 0)
        self.shape = _controllable_shape(first, any_order)
        model = model_of(sampler)
        if isinstance(model, UncertainSystem):  # its samples end with the states of their dynamics
            self.shape = replace(self.shape, hidden=first.nstates - model.nstates)
        repeatable = model is not None or self._follows(rng, first)
        self._systems = None if repeatable else [first]
        if self._systems is not None:
            warn(
                "The sampler ignores the rng that it is given, or has other sources of chance. "
                "The guarantee assumes independent draws, and the result cannot be repeated. "
                "Draw every random number from that rng."
            )

    def _follows(self, used: np.random.Generator, first: control.StateSpace) -> bool:
        """Tell whether the sampler drew on its generator, and on nothing else."""
        fresh = generator(self._entropy, 0)
        spawned = getattr(used.bit_generator.seed_seq, "n_children_spawned", 0)
        if used.bit_generator.state == fresh.bit_generator.state and not spawned:
            return False
        again = draw(self._sampler, fresh, 0)
        return np.array_equal(packed(first), packed(again))

    def take(self, count: int) -> Scenarios:
        """Return the next ``count`` scenarios, none of which has been handed out before."""
        scenarios = self.peek(count)
        self._taken += count
        return scenarios

    def peek(self, count: int = 1) -> Scenarios:
        """Return the next scenarios, and leave them in the supply."""
        labels = range(self._taken, self._taken + count)
        drawn = Drawn(labels, self._sampler, self._entropy, self.shape)
        if self._systems is None:
            return drawn
        require_room(self.shape, count, "Make the sampler use its rng, so that none need be kept.")
        self._systems.extend(drawn[len(self._systems) - labels.start :])
        return Stored(labels, self._systems)


class Recorded:
    """A supply of recorded plants, which hands each out once."""

    def __init__(self, plants: Iterable[SystemLike], any_order: bool) -> None:
        self._systems: Sequence[control.StateSpace]
        if isinstance(plants, Drawn) and plants and plants.shape.any_order == any_order:
            # An earlier result's plants, which need not be in memory.
            self._systems, self.shape = plants, plants.shape
        else:
            self._systems = _as_systems(plants)
            self.shape = _common_shape(self._systems, any_order)
        self._order = np.arange(len(self._systems))

    @property
    def remaining(self) -> int:
        return len(self._order)

    def shuffle(self, rng: np.random.Generator) -> None:
        """Hand the plants out in random order, so that sorting them does not bias a split."""
        self._order = rng.permutation(self._order)

    def take(self, count: int) -> Scenarios:
        """Return the next ``count`` scenarios, none of which has been handed out before."""
        scenarios = self.peek(count)
        self._order = self._order[count:]
        return scenarios

    def peek(self, count: int = 1) -> Scenarios:
        """Return the next scenarios, and leave them in the supply."""
        if isinstance(self._systems, Drawn):
            return self._systems.at(self._order[:count])
        return Stored(self._order[:count], self._systems)


type PlantSource = Sampled | Recorded


def as_source(
    plants: PlantsLike, rng: Seed, stream: int, *, any_order: bool = False
) -> tuple[PlantSource, np.random.Generator]:
    """Return the supply of scenarios, and a generator for the choices that are not draws.

    With ``any_order``, the plants may differ in their number of states.
    """
    if isinstance(plants, UncertainSystem | PolytopicSystem):
        plants = as_uncertain(plants, "plants").sample  # which refuses nonlinear blocks by name
    if isinstance(plants, control.InputOutputSystem | str | Mapping) or not (
        callable(plants) or isinstance(plants, Iterable)
    ):
        raise ModelError(
            "plants must be a sequence of systems, a function from a numpy.random.Generator to a "
            f"system, or an UncertainSystem, not one {type(plants).__name__}."
        )
    # Recorded plants hold no chance, so without an rng they give the same answer each time.
    seed = 0 if rng is None and not callable(plants) else rng
    entropy = as_rng(seed).integers(2**63, size=2).tolist()
    search_rng = np.random.default_rng([*entropy, SEARCH])
    if callable(plants):
        return Sampled(plants, (*entropy, stream), any_order), search_rng
    return Recorded(plants, any_order), search_rng


def model_of(plants: PlantsLike) -> UncertainSystem | PolytopicSystem | None:
    """Return the uncertain model that ``plants`` is, or whose ``sample`` it is."""
    model = getattr(plants, "__self__", plants)
    return model if isinstance(model, UncertainSystem | PolytopicSystem) else None


def require_recorded(
    available: float, needed: int, purpose: str, advice: str = "Record more, or pass a sampler."
) -> None:
    """Refuse too few recorded plants, and say how many it takes."""
    if available < needed:
        raise ModelError(
            f"At least {needed} plants are needed {purpose}, but there are only {available}. "
            f"{advice}"
        )


def take_for_validation(source: PlantSource, samples: int | None) -> Scenarios:
    """Return so many scenarios: by default all the recorded ones, or a usual number of draws."""
    count = samples or int(source.remaining if math.isfinite(source.remaining) else _USUAL_SAMPLES)
    require_recorded(source.remaining, count, f"for samples={count}", "Leave samples out.")
    return source.take(count)


def require_room(shape: Shape, count: int, advice: str) -> None:
    """Refuse to hold more plants than memory allows."""
    entries = (shape.states + shape.outputs) * (shape.states + shape.inputs)
    require_memory(2 * 8 * entries * count, f"Keeping {count:,} plants", advice)


def warn_of_repeats(fingerprints: Indices, labels: Indices) -> None:
    """Warn if some plants are exact copies of others."""
    order = np.lexsort((labels, fingerprints))
    repeats = np.flatnonzero(fingerprints[order][1:] == fingerprints[order][:-1])
    if repeats.size:
        first = repeats[np.argmin(labels[order][repeats + 1])]
        original, copy = labels[order][first : first + 2]
        warn(
            f"{len(repeats)} of {len(labels)} plants are repeated: scenario {copy} is identical to "
            f"scenario {original}. The guarantee assumes independent draws. Copies add no "
            "evidence, unless the plant really takes only a few distinct values."
        )


def _as_systems(plants: Iterable[SystemLike]) -> list[control.StateSpace]:
    """Do what `as_system` does for each plant, but look for NaN in many plants at once."""
    systems = [
        sys if isinstance(sys, control.StateSpace) else as_plant(sys, f"scenario {label}")
        for label, sys in enumerate(plants)
    ]
    if not systems:
        raise ModelError("plants is empty. Pass at least one system, or a sampler.")
    for part in Shape.of(systems[0]).chunks(len(systems)):
        models = (sys for sys in systems[part] if isinstance(sys, control.StateSpace))
        entries = [M.ravel() for sys in models for M in (sys.A, sys.B, sys.C, sys.D)]
        if entries and not np.isfinite(np.concatenate(entries)).all():
            for label, sys in enumerate(systems[part], part.start):
                as_plant(sys, f"scenario {label}")
    return systems


def _common_shape(systems: Sequence[control.StateSpace], any_order: bool) -> Shape:
    """Return the shape of all the plants. One that states its sampling time speaks for all."""
    dt = systems[0].dt
    for sys in systems:
        if dt is None or (dt is True and sys.dt):
            dt = sys.dt
    shape = replace(_controllable_shape(systems[0], any_order), dt=dt or 0)
    for label, sys in enumerate(systems):
        shape.require(sys, label)
    return shape


def _controllable_shape(sys: control.StateSpace, any_order: bool) -> Shape:
    shape = Shape.of(sys, any_order)
    if not any_order and not (shape.states and shape.inputs):
        raise ModelError(
            f"The plant of scenario 0 has {shape}. Feedback needs at least one state and one input."
        )
    return shape
