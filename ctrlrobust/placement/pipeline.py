"""The steps that every placement shares: score, select, check the modes, report."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctrlrobust.checks import as_choice, as_count, as_flag, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.placement.additive import RatedSelection, decide
from ctrlrobust.placement.agents import negotiate
from ctrlrobust.placement.candidates import Candidates
from ctrlrobust.placement.concave import select
from ctrlrobust.placement.constraints import RemainingChoice, as_constraints, compile_constraints
from ctrlrobust.placement.integer import value
from ctrlrobust.placement.modes import check_modes
from ctrlrobust.placement.plants import DensePlant, wired
from ctrlrobust.placement.problem import ScoredPlant
from ctrlrobust.placement.relaxation import TIE, merge_ties
from ctrlrobust.placement.spectra import SpectralObjective, Spectrum
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.notices import counted_deadline, warn


@dataclass(frozen=True)
class PlacementRequest:
    """The user's options that say what to select and how."""

    count: Any
    constraints: Any
    metric: str
    across: str
    regularization: float
    method: str
    network: Any
    time_limit: float | None
    progress: bool | None

    def check(self, candidates: int, plants: int) -> None:
        """Refuse options that are wrong, or that do not go together."""
        if as_count(self.count, "count", 1) > candidates:
            raise ModelError(f"count is {self.count}, but there are only {candidates} candidates.")
        as_choice(self.metric, "metric", ("trace", "logdet", "min_eig"))
        as_choice(self.across, "across", ("mean", "worst"))
        as_choice(self.method, "method", ("lp", "dual", "distributed"))
        if self.progress is not None:
            as_flag(self.progress, "progress")
        if as_number(self.regularization, "regularization", at_least=0) and self.metric == "trace":
            raise ModelError('regularization applies to metric="logdet" and "min_eig" only.')
        if self.method == "lp":
            if self.network is not None:
                raise ModelError('network applies to method="dual" and "distributed" only.')
        elif self.metric != "trace" or (self.across == "worst" and plants > 1):
            raise ModelError(
                f"method={self.method!r} needs an objective that adds up over the candidates: "
                'metric="trace" and across="mean".'
            )


def place(
    plants: list[ScoredPlant], candidates: Candidates, request: PlacementRequest
) -> dict[str, Any]:
    """Return the fields of a `Placement`."""
    request.check(len(candidates), len(plants))
    deadline = Deadline(request.time_limit)
    choice = compile_constraints(
        candidates, int(request.count), as_constraints(request.constraints)
    )
    dense = [plant for plant in plants if isinstance(plant, DensePlant)]
    with blas_threads(max(plant.system.nstates for plant in plants)):
        scored = [plant.scores(candidates) for plant in plants]
        scores = np.array([each.values for each in scored])
        error = max(float(np.max(each.errors)) for each in scored)
        decision = _within_error(
            _select(dense, candidates, scores, choice, request, deadline), error
        )
        wiring, names = candidates.wiring(decision.selected)
        coverage = check_modes(dense, wiring) if len(dense) == len(plants) else None
    singular = {"logdet": -np.inf, "min_eig": 0.0}.get(request.metric)
    if decision.objective == singular and coverage and not coverage.missed.size:
        warn(
            f"The Gramian of the selection is singular to working precision, so {request.metric} "
            f"is {singular:g}. The selection has the most volume found in the other directions. "
            "Choose more candidates, weigh fewer states, or pass regularization=."
        )
    return vars(decision) | {
        "labels": [candidates[index] for index in decision.selected],
        "scores": scores.mean(axis=0),
        "metric": request.metric,
        "candidate_labels": candidates,
        "plant_scores": scores,
        "residual": max(each.residual for each in scored),
        "score_error": error,
        "_systems": tuple(wired(plant.system, plant.dual, wiring, names) for plant in plants),
        "_dual": plants[0].dual,
        "_coverage": coverage,
    }


def _within_error(selection: RatedSelection, error: float) -> RatedSelection:
    """Withdraw the claim of optimality if the scores' errors could change the selection."""
    slack = error * len(selection.selected)
    if selection.margin > slack or slack <= TIE * selection.objective:
        return selection
    ties = selection.ties
    if selection.runner_up is not None:
        ties = np.union1d(ties, [selection.runner_up])
    return replace(selection, optimal=False, bound=selection.bound + slack, ties=ties)


def _select(
    plants: list[DensePlant],
    candidates: Candidates,
    scores: Matrix,
    choice: RemainingChoice,
    request: PlacementRequest,
    deadline: Deadline,
) -> RatedSelection:
    mean = scores.mean(axis=0)
    worst = request.across == "worst"
    if request.metric == "trace":
        rows = scores if worst else mean[None]
        tied = merge_ties(rows)
        if request.method == "lp":
            found = decide(tied, choice, deadline)
        else:
            agents = request.method, request.network
            found = negotiate(tied[0], choice, *agents, deadline, request.progress)
        reached = value(rows, np.zeros(len(rows)), found.selected)
        return replace(found, objective=reached, bound=reached + (found.bound - found.objective))
    spectra = [
        Spectrum(plant, candidates, choice, own, request.metric, request.regularization)
        for plant, own in zip(plants, scores, strict=True)
    ]
    with counted_deadline(deadline.remaining, request.progress, "Placing") as counted:
        return select(SpectralObjective(spectra, worst), choice, mean, counted)
