"""The plants of a placement problem, each with the method that suits it."""

from collections.abc import Sequence
from typing import Any

from ctrlrobust.errors import ModelError
from ctrlrobust.models.systems import SystemLike, sampling_time
from ctrlrobust.placement.candidates import SingleInputs
from ctrlrobust.placement.plants import DensePlant, GramianOptions
from ctrlrobust.placement.sparse import LowRankPlant
from ctrlrobust.placement.systems import AnySystem, SparseSystem, as_any_system, is_plant

type ScoredPlant = DensePlant | LowRankPlant


def as_plants(
    sys: SystemLike, mass: Any, energy: GramianOptions, metric: str = "trace"
) -> tuple[list[ScoredPlant], SingleInputs]:
    """Return the plants of one system or a sequence of them, and the signals that they share."""
    several = isinstance(sys, Sequence) and any(map(is_plant, sys))
    named = {f"sys[{index}]": item for index, item in enumerate(sys)} if several else {"sys": sys}
    first, *rest = (
        _as_plant(as_any_system(item, name, mass), name, energy, metric)
        for name, item in named.items()
    )
    signals, kind = first.signals, "outputs" if energy.dual else "inputs"
    if not signals:
        raise ModelError(f"{first.name} has no {kind}. They are the candidates.")
    for plant in rest:
        if plant.signals != signals:
            raise ModelError(
                f"Every plant needs the same {kind}, with the same names in the same order, but "
                f"{plant.name} has {SingleInputs(plant.signals)} and sys[0] has "
                f"{SingleInputs(signals)}."
            )
        if sampling_time(plant.system) != sampling_time(first.system):
            raise ModelError(
                f"Every plant needs the same time base, but {plant.name} has "
                f"dt={plant.system.dt} and sys[0] has dt={first.system.dt}."
            )
    return [first, *rest], SingleInputs(signals)


def _as_plant(system: AnySystem, name: str, energy: GramianOptions, metric: str) -> ScoredPlant:
    """Keep a sparse system sparse where a low-rank factor gives all that is asked for."""
    if isinstance(system, SparseSystem) and metric == "trace":
        plant = LowRankPlant.if_suited(system, name, energy)
        if plant is not None:
            return plant
    return DensePlant(system, name, energy)
