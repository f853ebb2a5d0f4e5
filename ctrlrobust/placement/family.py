"""The plants that a placement is for: a list, a sample, or the worst of an uncertain model."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import control
import numpy as np

from ctrlrobust.checks import Seed, as_count, as_rng
from ctrlrobust.design.ascent import climb
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.models.uncertain import PolytopicSystem, UncertainSystem
from ctrlrobust.placement.additive import RatedSelection
from ctrlrobust.placement.candidates import SingleInputs
from ctrlrobust.placement.rules import NOTHING
from ctrlrobust.placement.systems import AnySystem, as_any_system, is_plant, signal_names
from ctrlrobust.runtime.limits import Deadline

type Model = UncertainSystem | PolytopicSystem

# In states cubed: a mean is over 64 plants up to 31 states, and over 16 from 40 on.
_SAMPLING_WORK, _FEWEST_SAMPLES, _MOST_SAMPLES = 1.95e6, 16, 64
_MORE_FOR_WORST = 4  # a sample's worst plant is cheap to find, as only that one joins the search
_STANDARD_ERRORS = 3  # by which a bound on a sample's mean is widened, to hold for the true mean
# A safeguard: a few are usual, and a dozen where each selection has its own worst plant.
_ROUNDS = 40
_WORSE = 1e-9  # relative: a plant that is worse by less is the same but for rounding
_CLIMBS = 3  # from the worst screened plants, since a node that passes by makes several peaks
_REACHES = (0.25, 0.06, 0.015, 0.004)  # of the later ascents around a peak, in half ranges


@dataclass(frozen=True, eq=False)
class Member:
    """One plant, its name in messages, and the argument of the model's ``at`` that gives it."""

    name: str
    system: AnySystem
    perturbation: Any = None


class Criterion(Protocol):
    """A metric, and the search for the best selection by it."""

    @property
    def sign(self) -> int:
        """1 for a cost, and -1 for a metric that is maximised."""

    def value(self, member: Member, selected: Indices) -> float:
        """Return the metric of a selection in one plant."""

    def select(
        self, members: list[Member], earlier: list[Indices], deadline: Deadline
    ) -> RatedSelection:
        """Choose for these plants. ``earlier`` holds the choices for some of them."""


class PlantFamily:
    """The user's ``sys``, as plants with the same signals and time base.

    Attributes
    ----------
    source
        The uncertain model or the sampler, if the plants come from one.
    evidence
        ``"proved"`` if `members` are all the plants, ``"sampled"`` if they are drawn at random, and
        ``"found"`` if the worst one is to be searched for.
    states
        How many states the weights are for, if drawn dynamics add more.
    """

    def __init__(
        self, sys: Any, mass: Any, worst: bool, samples: int | None = None, rng: Seed = 0
    ) -> None:
        self.worst, self.evidence = worst, "proved"
        self.source: Any = None
        self.states: int | None = None
        model = getattr(sys, "__self__", sys)  # a model's own `sample` is a sampler too
        is_model = isinstance(model, UncertainSystem | PolytopicSystem)
        is_sampler = callable(sys) and not (is_plant(sys) or (is_model and sys is model))
        if samples is not None:
            samples = as_count(samples, "samples", 1)
            if not (is_sampler or (is_model and not worst)):
                raise ModelError(
                    'samples applies to a sampler, and to an uncertain model with across="mean".'
                )
        if not (is_model or is_sampler):
            is_list = isinstance(sys, Sequence) and any(map(is_plant, sys))
            named = {f"sys[{k}]": item for k, item in enumerate(sys)} if is_list else {"sys": sys}
            self.members = [Member(name, as_any_system(v, name, mass)) for name, v in named.items()]
            return
        if mass is not None:
            raise ModelError("mass applies to known plants. Divide it out in the model itself.")
        self.source = model if is_model else sys
        self.states = model.nominal.nstates if is_model else None
        if is_sampler:
            self.evidence, self.members = "sampled", _drawn(sys, samples, worst, as_rng(rng))
        elif not _freedom(model):
            self.members = [_member(model, _center(model))]
        elif worst:
            self.evidence, self.members = "found", [_member(model, _center(model))]
        else:
            self.evidence, self.members = "sampled", _spread(model, samples, as_rng(rng))

    def signals(self, dual: bool) -> SingleInputs:
        """Return the inputs, or for the dual the outputs, which all the plants must share."""
        first, *rest = self.members
        signals, kind = signal_names(first.system, dual), "outputs" if dual else "inputs"
        if not signals:
            raise ModelError(f"{first.name} has no {kind}. They are the candidates.")
        for other in rest:
            if (own := signal_names(other.system, dual)) != signals:
                raise ModelError(
                    f"Every plant needs the same {kind}, with the same names in the same order, "
                    f"but {other.name} has {SingleInputs(own)} and {first.name} has "
                    f"{SingleInputs(signals)}."
                )
            if sampling_time(other.system) != sampling_time(first.system):
                raise ModelError(
                    f"Every plant needs the same time base, but {other.name} has "
                    f"dt={other.system.dt} and {first.name} has dt={first.system.dt}."
                )
        return SingleInputs(signals)

    def select(
        self, criterion: Criterion, deadline: Deadline
    ) -> tuple[RatedSelection, list[Member], Vector]:
        """Return the selection, the plants that were considered, and its metric in each."""
        # The Gramian metrics take a list whole, which gives their margin and ties too.
        is_whole = self.evidence == "proved" and (criterion.sign < 0 or len(self.members) == 1)
        if is_whole or not self.worst:
            found, members = criterion.select(self.members, [], deadline), self.members
        else:
            found, members = self._against_worst(criterion, deadline)
        values = np.array([criterion.value(member, found.selected) for member in members])
        if self.evidence == "sampled" and not self.worst and np.isfinite(values).all():
            error = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else 0
            widened = found.bound - criterion.sign * _STANDARD_ERRORS * float(error)
            found = replace(found, bound=max(widened, 0) if criterion.sign > 0 else widened)
        return replace(found, optimal=found.optimal and self.evidence == "proved"), members, values

    def _against_worst(
        self, criterion: Criterion, deadline: Deadline
    ) -> tuple[RatedSelection, list[Member]]:
        """Choose for a few plants, and add one on which that choice does worse, in turn.

        A bound for some of the plants holds for all of them.
        """
        sign, working = criterion.sign, self.members[:1]
        tried: dict[bytes, RatedSelection] = {}

        def loss(selected: Indices) -> Callable[[Member], float]:
            return lambda member: sign * criterion.value(member, selected)

        def worst_loss(found: RatedSelection) -> float:
            return max(map(loss(found.selected), working))

        bound = -math.inf
        for _ in range(_ROUNDS):
            found = criterion.select(working, [each.selected for each in tried.values()], deadline)
            bound = max(bound, sign * found.bound)
            if found.selected.tobytes() in tried:  # its worst plant is among them already
                break
            tried[found.selected.tobytes()] = found
            own, reached = loss(found.selected), worst_loss(found)
            worst = max(self._suspects(own, deadline), key=own)
            if not own(worst) > reached + _WORSE * abs(reached):
                break
            working = [*working, worst]
            if deadline.expired:
                found = replace(min(tried.values(), key=worst_loss), optimal=False)
                break
        else:
            found = replace(min(tried.values(), key=worst_loss), optimal=False)
        reached = worst_loss(found)
        # What the runners-up do in the other plants is not known.
        found = replace(found, margin=math.nan, runner_up=None, ties=NOTHING)
        bound = reached if found.optimal else min(bound, reached)
        found = replace(found, objective=sign * reached, bound=sign * bound)
        return found, working if self.evidence == "found" else self.members

    def _suspects(self, loss: Callable[[Member], float], deadline: Deadline) -> list[Member]:
        """Return plants that may be the worst: all, or the peaks above the worst screened ones."""
        if self.evidence != "found":
            return self.members
        screened = []
        for member in self._screened:
            screened.append((loss(member), member))
            deadline.tick()
            if deadline.expired:
                break
        screened.sort(key=lambda pair: -pair[0])
        ascend = _ascend_weights if isinstance(self.source, PolytopicSystem) else _ascend_blocks
        climbs = _CLIMBS if len(self._screened) > 8 * _freedom(self.source) else 1
        peaks = (ascend(self.source, loss, start, deadline) for _, start in screened[:climbs])
        return [screened[0][1], *peaks]

    @cached_property
    def _screened(self) -> list[Member]:
        """The corners, or some of them, and plants spread evenly between them."""
        model, rng = self.source, np.random.default_rng(0)
        most = _sample_size(model.nominal.nstates)
        if isinstance(model, PolytopicSystem):
            corners = list(np.eye(len(model.vertices)))
            # The edges too: a point drawn inside a polytope is seldom near them.
            pairs = rng.permutation(list(itertools.combinations(corners, 2)))[:most]
            corners += [share * a + (1 - share) * b for a, b in pairs for share in (1 / 3, 2 / 3)]
        elif all(model._structure.scalar) and 2 ** len(model.blocks) <= 2 * most:
            corners = list(map(np.array, itertools.product((-1.0, 1), repeat=len(model.blocks))))
        else:
            structure = model._structure
            directions = (rng.standard_normal(structure.shape) for _ in range(2 * most))
            corners = [structure.split(structure.steepest(each)) for each in directions]
        inside = _points(model, min(most, 32 * _freedom(model)), rng)
        return [*self.members, *(_member(model, point) for point in [*corners, *inside])]


def _freedom(model: Model) -> int:
    """Return how many numbers it takes to name a plant of the model."""
    if isinstance(model, PolytopicSystem):
        return len(model.vertices) - 1
    return sum(
        1 if k else np.size(v) for k, v in zip(model._structure.scalar, _center(model), strict=True)
    )


def _center(model: Model) -> Any:
    if isinstance(model, PolytopicSystem):
        return np.full(len(model.vertices), 1 / len(model.vertices))
    return model._structure.split(np.zeros(model._structure.shape))


def _member(model: Model, point: Any) -> Member:
    """Return the plant at some weights of a polytope, or at a value for each block."""
    if isinstance(model, PolytopicSystem):
        weights = ", ".join(f"{weight:.3g}" for weight in point)
        return Member(f"the plant with the weights {weights}", model.at(point), np.array(point))
    values = [
        v * np.eye(len(zero)) if np.ndim(v) == 0 else v
        for v, zero in zip(point, _center(model), strict=True)
    ]
    try:
        system = model.at(values)
    except ModelError as error:
        raise ModelError(
            "The plant is ill posed for some values within its ranges, such as a mass of zero. "
            "Narrow the ranges."
        ) from error
    named = model.parameter_values(values) if model.ranges else {}
    words = ", ".join(f"{name} = {named[name]:.4g}" for name in model.ranges if name in named)
    return Member(f"the plant with {words}" if words else "a plant of sys", system, values)


def _sample_size(states: int) -> int:
    affordable = np.clip(_SAMPLING_WORK / max(states, 1) ** 3, _FEWEST_SAMPLES, _MOST_SAMPLES)
    return 1 << int(math.log2(affordable))


def _sobol(count: int, dimension: int, rng: np.random.Generator) -> Matrix:
    """Return points that are each uniform in the unit cube, and together cover it evenly."""
    from scipy.stats import qmc  # slow to import

    return np.asarray(qmc.Sobol(dimension, rng=rng).random_base2((count - 1).bit_length())[:count])


def _points(model: Model, count: int, rng: np.random.Generator) -> list[Any]:
    """Spread points over a polytope's weights, or over the constant real values of the blocks."""
    if isinstance(model, PolytopicSystem):
        cuts = np.sort(_sobol(count, len(model.vertices) - 1, rng))
        return list(np.diff(cuts, prepend=0, append=1))
    structure = model._structure
    if all(structure.scalar):
        return list(2 * _sobol(count, len(model.blocks), rng) - 1)
    return [structure.split(structure.sample(rng)) for _ in range(count)]


def _spread(model: Model, count: int | None, rng: np.random.Generator) -> list[Member]:
    """Return plants that are distributed as those of the model's ``sample``, but more evenly."""
    count = count or _sample_size(model.nominal.nstates)
    if isinstance(model, UncertainSystem) and (
        any(model._structure.is_complex) or any(values.skew for values in model._ranges.values())
    ):
        return _drawn(model.sample, count, False, rng)
    return [_member(model, point) for point in _points(model, count, rng)]


def _drawn(
    sampler: Callable[..., Any], count: int | None, worst: bool, rng: np.random.Generator
) -> list[Member]:
    def draw(label: int) -> Member:
        return Member(f"sample {label}", as_any_system(sampler(rng), f"sample {label}"))

    first = draw(0)
    count = count or _sample_size(first.system.nstates) * (_MORE_FOR_WORST if worst else 1)
    return [first, *map(draw, range(1, count))]


def _ascend_blocks(
    model: UncertainSystem, loss: Callable[[Member], float], start: Member, deadline: Deadline
) -> Member:
    """Climb over the whole ranges, and then within ever smaller ones around the top."""

    def figure(plant: control.StateSpace) -> tuple[float, None]:
        return loss(Member("a plant of sys", plant)), None

    scalar = np.array(model._structure.scalar)
    low, high = np.full(len(scalar), -1.0), np.ones(len(scalar))
    point = start.perturbation
    for reach in (2, *_REACHES):
        middle = np.array([block[0, 0] for block in point])
        low[scalar], high[scalar] = np.clip([middle - reach, middle + reach], -1, 1)[:, scalar]
        point = climb(
            model, figure, deadline, (low + high) / 2, (high - low) / 2, point, 0.2
        ).perturbation
        is_corner = all(abs(point[k][0, 0]) > 1 - 1e-9 for k in np.flatnonzero(scalar))
        if is_corner and reach <= _REACHES[1]:
            break
    return _member(model, point)


def _ascend_weights(
    model: PolytopicSystem, loss: Callable[[Member], float], start: Member, deadline: Deadline
) -> Member:
    """Move weight from the vertex that lowers the loss most to the one that raises it most."""
    best, step = start, _REACHES[0]
    value = loss(best)
    while step > _REACHES[-1] / 4 and math.isfinite(value) and not deadline.expired:
        deadline.tick()
        weights = best.perturbation
        nearby = [_member(model, weights + 1e-4 * (e - weights)) for e in np.eye(len(weights))]
        slopes = np.array([loss(member) for member in nearby])
        into, out_of = slopes.argmax(), np.where(weights > 0, slopes, np.inf).argmin()
        if into == out_of:
            break
        while step > _REACHES[-1] / 4:
            moved = weights.copy()
            moved[[into, out_of]] += min(step, weights[out_of]) * np.array([1, -1])
            trial = _member(model, moved)
            if (higher := loss(trial)) > value + 1e-6 * abs(value):
                best, value = trial, higher
                break
            step /= 2
    return best
