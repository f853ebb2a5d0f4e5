"""Choose between the classical and the detailed model, and say what the choice leaves out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ctrlrobust.checks import as_choice
from ctrlrobust.errors import CtrlRobustError, ModelError
from ctrlrobust.grid.case import Case, machine_data
from ctrlrobust.grid.classical.swing import swing_model
from ctrlrobust.grid.contingencies import split_substitution
from ctrlrobust.grid.detailed.model import as_loads, detailed_model
from ctrlrobust.grid.dyr import andes_installed, has_detailed_models
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.network import energised_network
from ctrlrobust.grid.readers.load import CaseSource, load_case
from ctrlrobust.linalg.types import Indices
from ctrlrobust.runtime.notices import warn

type OperatingPoints = CaseSource | Sequence[CaseSource]

#: Above this many states a detailed model is not made dense: a Schur form takes many seconds.
DENSE_STATES = 2000
_INSTALL = 'Install it with: pip install "ctrlrobust[andes]".'


class Modelled(NamedTuple):
    """A model of each operating point, with the ``caveats`` and ``substitutions`` of a result."""

    models: tuple[GridModel, ...]
    caveats: tuple[str, ...]
    substitutions: tuple[tuple[str, str, tuple[str, ...]], ...]


@dataclass(frozen=True)
class ModelChoice:
    """The options of `hvdc_placement` that say how the grid is modelled."""

    model: str | None
    network: str
    loads: str | tuple[str, str]
    turbines: Literal["torque", "power"]

    def __post_init__(self) -> None:
        if self.model is not None:
            as_choice(self.model, "model", ("classical", "detailed"))
        as_choice(self.network, "network", ("ac", "lossless"))
        as_loads(self.loads)
        as_choice(self.turbines, "turbines", ("torque", "power"))
        if self.network == "lossless" and self.model == "detailed":
            raise ModelError('A detailed model needs the power flow. Use network="ac".')

    def build(
        self, cases: Sequence[Case], terminals: Indices | None, *, needs_dense: bool
    ) -> Modelled:
        """Model the cases. ``needs_dense`` says whether the caller goes on to sample them."""
        if self.model == "detailed":
            return self._models("detailed", cases, terminals, ())
        has_controls = [has_detailed_models(case) for case in cases]
        if self.model or self.network == "lossless" or not any(has_controls):
            return self._models("classical", cases, terminals, ())
        if not all(has_controls):
            reason = f"{cases[has_controls.index(False)].name} has no detailed models."
        elif not andes_installed():
            reason = f"The detailed model needs ANDES, which is not installed. {_INSTALL}"
        else:
            try:
                modelled = self._models("detailed", cases, terminals, ())
            except CtrlRobustError as error:
                reason = f"The detailed model could not be built. {error}"
            else:
                if (order := modelled.models[0].order) <= DENSE_STATES or not needs_dense:
                    return modelled
                reason = (
                    f"The detailed model has {order} states, so that its guarantee would take "
                    "hours on one machine. A placement alone uses it, and so does a study that "
                    "asks for it."
                )
        return self._models("classical", cases, terminals, (reason,))

    def _models(
        self, kind: str, cases: Sequence[Case], terminals: Indices | None, reasons: tuple[str, ...]
    ) -> Modelled:
        if kind == "classical":
            why = " ".join(reasons) or "That needs a .dyr file."
            if other := {*as_loads(self.loads)} - {"file", "impedance"}:
                raise ModelError(f"Loads of constant {min(other)} need the detailed model. {why}")
            if self.turbines != "torque":
                raise ModelError(f'turbines="power" needs the detailed model. {why}')
        models: list[GridModel] = []
        for case in cases:
            if models:
                first, live = models[0].terminals, energised_network(case).numbers
                terminals = first[np.isin(first, live)] if np.isin(first, live).any() else live[:1]
            models.append(
                swing_model(case, network=self.network, terminals=terminals)
                if kind == "classical"
                else detailed_model(
                    case, loads=self.loads, turbines=self.turbines, terminals=terminals
                )
            )
        if kind == "classical":
            dropped = next((model.substitutions for model in models if model.substitutions), ())
            return Modelled(tuple(models), (*dropped, *reasons, *_assumed_damping(models[0])), ())

        # Each change is told once, with the units of the first case that has it.
        sentences: dict[str, str] = {}
        where: dict[str, dict[str, None]] = {}
        for model in models:
            for sentence in model.substitutions:
                change, _ = split_substitution(sentence)
                sentences.setdefault(change, sentence)
                where.setdefault(change, {})[model.case.name] = None
        table = ((*split_substitution(sentences[key]), tuple(where[key])) for key in sentences)
        return Modelled(tuple(models), tuple(sentences.values()), tuple(table))


def load_cases(source: OperatingPoints) -> tuple[list[Case], tuple[str, ...]]:
    """Load one case, or each of a list of operating points. Return them with any caveat."""
    if not isinstance(source, list | tuple):
        return [load_case(source)], ()  # type: ignore[arg-type]
    if not source:
        raise ModelError("The list of cases is empty. Give at least one.")
    cases = [load_case(each) for each in source]
    names = [case.name for case in cases]
    first, *others = (
        replace(case, name=f"{case.name} ({k + 1})") if names.count(case.name) > 1 else case
        for k, case in enumerate(cases)
    )
    for case in others:
        if case.base_mva != first.base_mva:
            raise ModelError(
                f"Operating points of one grid share a base, but {case.name} has "
                f"{case.base_mva:g} MVA and {first.name} has {first.base_mva:g} MVA."
            )
    # Programs that do not need the frequency often save their default of 60 Hz.
    if not (odd := [case for case in others if case.frequency != first.frequency]):
        return [first, *others], ()
    stated = ", ".join(f"{case.name} {case.frequency:g} Hz" for case in odd)
    caveat = (
        f"One grid has one frequency, so all cases take the {first.frequency:g} Hz of "
        f"{first.name}, although some state another: {stated}."
    )
    warn(f"{caveat} Pass frequency= to load_case to choose.")
    return [first, *(load_case(case, frequency=first.frequency) for case in others)], (caveat,)


def _assumed_damping(model: GridModel) -> list[str]:
    if np.isnan(machine_data(model.case).D[model.machines.row]).any():
        cause = "The machines' damping D is assumed"
    else:
        cause = "The machines' damping D stands in for their windings and controls"
    return [f"{cause}, so the damping figures only rank the modes and the links."]
