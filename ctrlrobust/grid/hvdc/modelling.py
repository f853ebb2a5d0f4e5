"""Choose between the classical and the detailed model, and say what the choice leaves out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctrlrobust.checks import as_choice
from ctrlrobust.errors import CtrlRobustError, ModelError
from ctrlrobust.grid.case import Case, machine_data
from ctrlrobust.grid.classical.swing import swing_model
from ctrlrobust.grid.detailed.model import detailed_model
from ctrlrobust.grid.dyr import andes_installed, has_detailed_models
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.readers.load import CaseSource, load_case
from ctrlrobust.linalg.types import Indices

type OperatingPoints = CaseSource | Sequence[CaseSource]

#: Above this many states a detailed model is not made dense: a Schur form takes many seconds.
DENSE_STATES = 2000
_INSTALL = 'Install it with: pip install "ctrlrobust[andes]".'


@dataclass(frozen=True)
class ModelChoice:
    """The options of `hvdc_placement` that say how the grid is modelled."""

    kind: str | None
    network: str
    loads: str
    needs_dense: bool  # whether the caller goes on to sample the model

    def __post_init__(self) -> None:
        if self.kind is not None:
            as_choice(self.kind, "model", ("classical", "detailed"))
        as_choice(self.network, "network", ("ac", "lossless"))
        as_choice(self.loads, "loads", ("impedance", "current", "power"))
        if self.network == "lossless" and self.kind == "detailed":
            raise ModelError('A detailed model needs the power flow. Use network="ac".')

    def build(
        self, cases: Sequence[Case], terminals: Indices | None
    ) -> tuple[tuple[GridModel, ...], tuple[str, ...]]:
        """Return a model of each operating point, and the sentences that a result opens with."""
        if self.kind == "detailed":
            return self._models("detailed", cases, terminals, ())
        if self.kind or self.network == "lossless" or not all(map(has_detailed_models, cases)):
            return self._models("classical", cases, terminals, ())
        if not andes_installed():
            reason = f"The detailed model needs ANDES, which is not installed. {_INSTALL}"
            return self._models("classical", cases, terminals, (reason,))
        try:
            models, caveats = self._models("detailed", cases, terminals, ())
        except CtrlRobustError as error:
            reason = f"The detailed model could not be built. {error}"
            return self._models("classical", cases, terminals, (reason,))
        if self.needs_dense and models[0].order > DENSE_STATES:
            reason = (
                f"The detailed model has {models[0].order} states, so that its guarantee would "
                "take hours on one machine. A placement alone uses it, and so does a study that "
                "asks for it."
            )
            return self._models("classical", cases, terminals, (reason,))
        return models, caveats

    def _models(
        self, kind: str, cases: Sequence[Case], terminals: Indices | None, reasons: tuple[str, ...]
    ) -> tuple[tuple[GridModel, ...], tuple[str, ...]]:
        if kind == "classical" and self.loads != "impedance":
            why = " ".join(reasons) or "That needs a .dyr file."
            raise ModelError(f"Loads of constant {self.loads} need the detailed model. {why}")
        models: list[GridModel] = []
        for case in cases:
            models.append(
                swing_model(case, network=self.network, terminals=terminals)
                if kind == "classical"
                else detailed_model(case, loads=self.loads, terminals=terminals)
            )
            terminals = models[0].terminals
        dropped = dict.fromkeys(words for model in models for words in model.substitutions)
        return tuple(models), (*dropped, *reasons, *_assumed_damping(models[0]))


def load_cases(source: OperatingPoints) -> list[Case]:
    """Load one case, or each of a list of operating points."""
    if not isinstance(source, list | tuple):
        return [load_case(source)]  # type: ignore[arg-type]
    if not source:
        raise ModelError("The list of cases is empty. Give at least one.")
    cases = [load_case(each) for each in source]
    for case in cases[1:]:
        if (case.base_mva, case.frequency) != (cases[0].base_mva, cases[0].frequency):
            raise ModelError(
                f"Operating points of one grid share a base and a frequency, but {case.name} has "
                f"{case.base_mva:g} MVA and {case.frequency:g} Hz, and {cases[0].name} has "
                f"{cases[0].base_mva:g} MVA and {cases[0].frequency:g} Hz."
            )
    return cases


def _assumed_damping(model: GridModel) -> list[str]:
    if model.kind != "classical":
        return []
    if np.isnan(machine_data(model.case).D[model.machines.row]).any():
        cause = "The machines' damping D is assumed"
    else:
        cause = "The machines' damping D stands in for their windings and controls"
    return [f"{cause}, so the damping figures only rank the modes and the links."]
