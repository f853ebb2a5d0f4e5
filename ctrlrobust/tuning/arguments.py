"""The forms in which `tune` takes its plants: one or many, drawn as diagrams, and scheduled."""

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from functools import partial
from numbers import Real
from typing import Any

import control
import numpy as np

from ctrlrobust.design.plants import Wiring, as_plant
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Vector
from ctrlrobust.models import Parameter, append
from ctrlrobust.models.systems import as_system, is_system, state_space, with_matrices
from ctrlrobust.models.uncertain import PolytopicSystem, UncertainSystem, require_norm_bounded
from ctrlrobust.scenario.feedback.scenarios import draw_any
from ctrlrobust.tuning.diagram import Diagram


def is_one(plants: Any) -> bool:
    """Tell one plant, which may be a tuple of matrices, from several."""
    if isinstance(plants, tuple | list) and plants and not _is_pair(plants):
        first = plants[0]
        return not (
            is_system(first) or isinstance(first, tuple | Diagram) or hasattr(first, "nominal")
        )
    is_single = isinstance(plants, str | Mapping) or is_system(plants) or _is_pair(plants)
    return is_single or not isinstance(plants, Iterable)


def is_sampler(plants: Any) -> bool:
    return callable(plants) and not (is_system(plants) or hasattr(plants, "nominal"))


def is_random(plants: Any, has_epsilon: bool) -> bool:
    """Tell whether the plants stand for a distribution."""
    if isinstance(plants, UncertainSystem):
        return bool(plants.blocks)
    is_drawn = is_sampler(plants) or isinstance(plants, PolytopicSystem)
    return is_drawn or (has_epsilon and not is_one(plants))


def listed(plants: Any) -> Any:
    """Return several plants as a list, with a mapping's as pairs, and anything else as it is."""
    if isinstance(plants, Mapping) and plants and all(isinstance(key, Real) for key in plants):
        return list(plants.items())
    return list(plants) if isinstance(plants, Iterator) else plants


def first_diagram(plants: Any) -> Diagram | None:
    """Return the first of the plants if it is a diagram."""
    if is_sampler(plants):
        plants = draw_any(plants, np.random.default_rng(0), 0)
    elif not is_one(plants):
        plants = next(iter(plants), None)
    plants = plants[1] if _is_pair(plants) else plants
    return plants if isinstance(plants, Diagram) else None


def as_systems(
    plants: Any, wiring: Wiring | None, on: Parameter | None, values: Vector | None
) -> Any:
    """Replace diagrams by their plants, and give each plant its value of the scheduling parameter.

    ``wiring`` is that of a diagram, and ``values`` are given for a list of plants.
    """
    convert = partial(_as_system, wiring, None if on is None else on.name)
    if is_sampler(plants):
        return partial(_converted, convert, plants)
    if values is not None:
        if is_one(plants) or len(plants := list(plants)) != len(values):
            raise ModelError(f"on gives {len(values)} values, so plants must list as many plants.")
        plants = list(zip(values.tolist(), plants, strict=True))
    return convert(plants) if is_one(plants) else list(map(convert, plants))


def for_design(plants: Any, wiring: Wiring) -> Any:
    """Do the same for plants that a finished design is to be tried on."""
    if wiring.drawing is None and wiring.schedule is None:
        return plants
    return as_systems(listed(plants), wiring if wiring.drawing else None, wiring.schedule, None)


def require_same_parameter(plants: Any, on: Parameter | None) -> None:
    """Refuse a schedule whose parameter differs from an uncertain plant's of the same name."""
    for model in plants if isinstance(plants, list) else [plants]:
        if on is not None and isinstance(model, UncertainSystem) and model.blocks:
            append(model, on)  # which compares the two


def with_values(plants: Any, on: Parameter | None) -> Any:
    """Return an uncertain system as a sampler whose plants know their scheduling parameter."""
    if on is None or not isinstance(plants, UncertainSystem):
        return plants
    require_norm_bounded(plants, "Sampling")
    if on.name not in plants.ranges:
        raise ModelError(
            f"The controller is scheduled on {on.name}, which the plant does not have."
        )
    return partial(_sample_with_value, append(plants, on), plants.nominal, on.name)


def _sample_with_value(
    both: UncertainSystem, nominal: control.StateSpace, name: str, rng: np.random.Generator
) -> control.StateSpace:
    """Draw a plant with the parameter beside it, as one more gain, and take the two apart."""
    sys = both.sample(rng)
    names = {"inputs": nominal.input_labels, "outputs": nominal.output_labels}
    plant = state_space(sys.A, sys.B[:, :-1], sys.C[:-1], sys.D[:-1, :-1], sys.dt, **names)
    plant.params = {name: float(sys.D[-1, -1])}
    return plant


def _is_pair(plant: Any) -> bool:
    is_two = isinstance(plant, tuple) and len(plant) == 2
    return (
        is_two
        and isinstance(plant[0], Real)
        and (is_system(plant[1]) or isinstance(plant[1], Diagram | UncertainSystem))
    )


def _converted(convert: Any, sampler: Any, rng: np.random.Generator) -> Any:
    return convert(sampler(rng))


def _as_system(wiring: Wiring | None, name: str | None, plant: Any) -> Any:
    value, plant = plant if name and _is_pair(plant) else (None, plant)
    if wiring is not None and isinstance(plant, Diagram):
        if not plant._fits(wiring):
            raise ModelError(f"The diagrams must have the same blocks and signals, unlike {plant}.")
        plant = plant._plant if plant._plant.blocks else with_matrices(plant._plant.nominal)
    elif wiring is not None and getattr(plant, "input_labels", None) != list(wiring.inputs):
        raise ModelError(f"The design is for diagrams, but a plant is a {type(plant).__name__}.")
    if value is not None:
        plant = copy(_as_known(plant, f"The plant at {name} = {value:g}"))
        plant.params = {name: value}
    return plant


def known_plants(plants: Any) -> list[control.StateSpace]:
    """Return one plant or several, all of which must be known."""
    return [_as_known(*named) for named in _named(plants)]


def _named(plants: Any) -> list[tuple[Any, str]]:
    """Return each plant with its name in an error message."""
    if is_one(plants):
        return [(plants, "plants")]
    named = [(sys, f"plant {label}") for label, sys in enumerate(plants)]
    if not named:
        raise ModelError("plants is empty. Pass at least one system, or a sampler.")
    return named


def _as_known(sys: Any, name: str) -> control.StateSpace:
    if not isinstance(sys, UncertainSystem):
        return as_plant(sys, name)
    if sys.blocks:
        raise ModelError(f"{name} is uncertain. A list of uncertain systems needs robust=True.")
    return sys.nominal


def uncertain_plants(plants: Any) -> list[UncertainSystem]:
    if isinstance(plants, UncertainSystem):
        return [plants]
    given = plants if isinstance(plants, list | tuple) else [plants]
    if any(isinstance(each, control.FrequencyResponseData) for each in given):
        raise ModelError(
            "robust=True needs an UncertainSystem, and a measured response has no model to prove "
            "anything about. Pass a list of responses to cover them all, and ask for Margins."
        )
    if isinstance(plants, PolytopicSystem) or (callable(plants) and not is_system(plants)):
        raise ModelError(
            "robust=True needs an UncertainSystem, such as ctrlrobust.tf builds from Parameters. "
            "A sampler or a polytope gets a probabilistic guarantee, without robust=True."
        )
    return [
        sys if isinstance(sys, UncertainSystem) else UncertainSystem(as_system(sys, name), [])
        for sys, name in _named(plants)
    ]
