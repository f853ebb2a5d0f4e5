"""The uncertainty of a study's grid, and its defaults."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctrlrobust.checks import as_number
from ctrlrobust.grid.case import machine_data
from ctrlrobust.grid.conditions import ConditionSampler
from ctrlrobust.grid.contingencies import closed_branches
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.outages import Outage, branch_outages, outage_candidates
from ctrlrobust.grid.readers.contingencies import ContingencySource, load_contingencies
from ctrlrobust.linalg.types import Indices

# The default spread of inertia: a guess of 5 s can be far off, whereas a file's value is wrong only
# by what is not committed or not modelled.
_ASSUMED_SPREAD, _STATED_SPREAD = 0.3, 0.1


class Default(float):
    """A default that can be told from the same number, given by the caller."""


class DefaultRange(tuple[float, float]):
    """Likewise for a pair of numbers."""

    __slots__ = ()


@dataclass(frozen=True, eq=False)
class GridUncertainty:
    """The options of `hvdc_study` that say which grids are sampled."""

    inertia: float
    damping: float
    loading: float
    outages: float
    outage_list: ContingencySource | None
    contingencies: ContingencySource | None

    def __post_init__(self) -> None:
        for name in ("inertia", "loading"):
            as_number(getattr(self, name), name, at_least=0, below=1)
        for name in ("damping", "outages"):
            as_number(getattr(self, name), name, at_least=0, at_most=1)

    def outages_of(self, models: Sequence[GridModel]) -> tuple[tuple[Outage, ...], ...]:
        """Return each model's outages: those listed, or else the branches that may open."""
        sources = {"outage_list": self.outage_list, "contingencies": self.contingencies}
        if listed := {name: source for name, source in sources.items() if source is not None}:
            return load_contingencies(listed, [model.case for model in models])
        return tuple(_single_branches(model) if self.outages else () for model in models)

    def sampler(
        self, models: Sequence[GridModel], buses: Indices, outages: tuple[tuple[Outage, ...], ...]
    ) -> ConditionSampler:
        """Return the sampler of these operating points, with terminals at these buses."""
        inertia, damping, count = self.inertia, self.damping, len(outages[0])
        if isinstance(inertia, Default) and all(model.case.dynamics for model in models):
            inertia = max(map(_inertia_spread, models))
        if isinstance(damping, Default) and models[0].kind == "detailed":
            damping = 0.0  # its damping comes from windings and controls, and D is mostly zero
        return ConditionSampler(
            tuple(models),
            buses,
            inertia=float(inertia),
            damping=float(damping),
            loading=float(self.loading),
            outages=float(self.outages or count / (count + 1)),
            contingencies=outages,
            listed=self.outage_list is not None or self.contingencies is not None,
        )


def _single_branches(model: GridModel) -> tuple[Outage, ...]:
    rows = closed_branches(model.case, model.energised)
    return branch_outages(model.case, rows[outage_candidates(model.energised, None)])


def _inertia_spread(model: GridModel) -> float:
    """Return the default uncertainty in inertia, which is narrower if the case gives every H."""
    assumed = np.isnan(machine_data(model.case).H[model.machines.row]).any()
    return _ASSUMED_SPREAD if assumed else _STATED_SPREAD
