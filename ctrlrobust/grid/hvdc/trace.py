"""Score links by the trace of their Gramian, and choose the largest total."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import control
import numpy as np

from ctrlrobust.errors import CtrlRobustWarning, InfeasibleError, ModelError
from ctrlrobust.grid.hvdc.candidates import LinkCandidates
from ctrlrobust.grid.hvdc.gramian import modal_swings, stable_part
from ctrlrobust.grid.hvdc.screening import Proposal
from ctrlrobust.grid.linear import ModalResidues
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.wording import counted
from ctrlrobust.linalg.types import Indices, Matrix
from ctrlrobust.models.systems import state_space
from ctrlrobust.placement import LinkPlacement, Require, TerminalLimit, place_links

# Totals within this fraction are near-ties: a few percent of error in H moves a score as much.
_NEAR_TIE = 0.02
_ALTERNATIVES = 3  # what a reader will compare


@dataclass(frozen=True, eq=False)
class TraceProblem:
    """The systems whose inputs are the terminals, and the weight on their states."""

    models: Sequence[GridModel]
    systems: Sequence[control.StateSpace]
    weight: Matrix
    band_hz: tuple[float, float] | None
    notes: tuple[str, ...] = ()

    @classmethod
    def of_stable(
        cls, models: Sequence[GridModel], band_hz: tuple[float, float] | None
    ) -> "TraceProblem":
        """Score classical models, by the mean over the operating points with the same states."""
        first = models[0]
        alike = [each for each in models if each.system.state_labels == first.system.state_labels]
        notes = []
        if others := [each.case.name for each in models if each not in alike]:
            notes.append(f"Scores leave out {', '.join(others)}, with other machines in service.")
        return cls(alike, [each.system for each in alike], first.weight, band_hz, tuple(notes))

    @classmethod
    def of_stable_part(
        cls, model: GridModel, band_hz: tuple[float, float] | None
    ) -> "TraceProblem":
        """Score a model without its unstable poles."""
        A, B, weight = stable_part(model.linear.A, model.linear.B, model.weight)
        unstable = model.order - len(A)
        notes = [f"Scores leave out {counted(unstable, 'pole')} with no decay."] if unstable else []
        return cls([model], [_system(model, A, B)], weight, band_hz, tuple(notes))

    @classmethod
    def of_modes(
        cls, model: GridModel, modes: ModalResidues, band_hz: tuple[float, float] | None
    ) -> "TraceProblem":
        """Score a model that is too large for a dense Gramian, by the modes that were found."""
        A, B, weight = modal_swings(model, modes)
        note = f"Scores count only {counted(len(A) // 2, 'stable mode')} in and near the band."
        return cls([model], [_system(model, A, B)], weight, band_hz, (note,))

    def solve(self, candidates: LinkCandidates, required: Sequence[int] = ()) -> LinkPlacement:
        """Return the selection with the largest total score that holds the required links."""
        count = candidates.count
        limit = TerminalLimit(np.minimum(candidates.limits, count).astype(int))
        band = self.band_hz and (math.tau * self.band_hz[0], math.tau * self.band_hz[1])
        try:
            # A few links always miss some local modes of a large grid. The summary counts them.
            with warnings.catch_warnings(action="ignore", category=CtrlRobustWarning):
                return place_links(
                    self.systems if self.systems[1:] else self.systems[0],
                    count,
                    pairs=candidates.pairs,
                    weight=self.weight,
                    band=band,
                    constraints=[limit, Require(required)] if required else [limit],
                )
        except InfeasibleError as error:
            raise InfeasibleError(
                f"No {counted(count, 'link')} among these candidates keep to the terminal limit. "
                "Ask for fewer, list more candidates, or raise terminal_limit."
            ) from error
        except ModelError as error:
            for model in self.models:
                if explanation := model.instability():
                    raise ModelError(
                        f"The model of {model.case.name} is not stable. {explanation}"
                    ) from error
            raise

    def with_links(
        self, candidates: LinkCandidates, proposal: Proposal, best: LinkPlacement
    ) -> LinkPlacement:
        """Return the placement of other links than the ``best``, which still gives the bound."""
        pairs = candidates.pairs.copy()
        pairs[proposal.selected] = proposal.pairs
        placement = self.solve(replace(candidates, pairs=pairs), proposal.selected.tolist())
        is_best = np.array_equal(placement.selected, best.selected)
        return replace(
            placement,
            bound=best.bound,
            optimal=is_best and best.optimal,
            margin=best.margin if is_best else math.nan,
        )


def near_ties(placement: LinkPlacement, candidates: LinkCandidates) -> list[tuple[Indices, float]]:
    """Return the selections that differ in one link and score nearly as well, with their totals."""
    scores, pairs = placement.scores, candidates.pairs
    ties = []
    for position, leaving in enumerate(placement.selected):
        staying = np.delete(placement.selected, position)
        room = candidates.limits - np.bincount(
            pairs[staying].ravel(), minlength=len(candidates.limits)
        )
        close = np.flatnonzero(scores >= scores[leaving] - _NEAR_TIE * placement.objective)
        close = close[(room[pairs[close]] > 0).all(axis=1) & ~np.isin(close, placement.selected)]
        for entering in close[np.argsort(-scores[close], kind="stable")[:_ALTERNATIVES]]:
            selected = np.insert(staying, position, entering)
            ties.append((selected, float(scores[selected].sum())))
    return sorted(ties, key=lambda tie: -tie[1])[:_ALTERNATIVES]


def _system(model: GridModel, A: Matrix, B: Matrix) -> control.StateSpace:
    C, D = np.zeros((1, len(A))), np.zeros((1, B.shape[1]))
    return state_space(A, B, C, D, inputs=[f"P_{bus}" for bus in model.terminals])
