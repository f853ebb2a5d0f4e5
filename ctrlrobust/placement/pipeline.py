"""The steps that every placement shares: check the request, select, check the modes, report."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ctrlrobust.checks import as_choice, as_count, as_flag, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.placement import concave
from ctrlrobust.placement.additive import RatedSelection, decide
from ctrlrobust.placement.agents import negotiate
from ctrlrobust.placement.candidates import Candidates
from ctrlrobust.placement.closed_loop import CostCriterion
from ctrlrobust.placement.constraints import RemainingChoice, as_constraints, compile_constraints
from ctrlrobust.placement.family import Member, PlantFamily
from ctrlrobust.placement.integer import value
from ctrlrobust.placement.modes import check_modes
from ctrlrobust.placement.plants import CandidateScores, DensePlant, GramianOptions
from ctrlrobust.placement.regulator import CostOptions, Regulator, as_effort
from ctrlrobust.placement.relaxation import TIE, merge_ties
from ctrlrobust.placement.sparse import LowRankPlant
from ctrlrobust.placement.spectra import SpectralObjective, Spectrum
from ctrlrobust.placement.systems import SparseSystem, signal_names, wired
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.notices import counted_deadline, warn

_GRAMIAN_METRICS = "trace", "logdet", "min_eig"


@dataclass(frozen=True, kw_only=True)
class PlacementRequest:
    """The user's options that say what to select and how. For sensors, ``effort`` is the noise."""

    count: Any
    metric: str
    constraints: Any
    gramian: GramianOptions
    effort: Any = None
    disturbance: Any = None
    regularization: float = 0.0
    method: str = "lp"
    network: Any = None
    time_limit: float | None = None
    progress: bool | None = None

    @property
    def effort_name(self) -> str:
        """What the user calls `effort`."""
        return "noise" if self.gramian.dual else "effort"

    def check(self, family: PlantFamily) -> None:
        """Refuse options that are wrong, or that do not go together."""
        cost = "kalman" if self.gramian.dual else "lqr"
        as_choice(self.metric, "metric", (*_GRAMIAN_METRICS, cost))
        as_choice(self.method, "method", ("lp", "dual", "distributed"))
        if self.progress is not None:
            as_flag(self.progress, "progress")
        is_regularized = as_number(self.regularization, "regularization", at_least=0)
        if is_regularized and self.metric not in ("logdet", "min_eig"):
            raise ModelError('regularization applies to metric="logdet" and "min_eig" only.')
        for_gramians = {"horizon": self.gramian.horizon, "band": self.gramian.band}
        for_costs = {self.effort_name: self.effort, "disturbance": self.disturbance}
        for name, given in (for_gramians if self.metric == cost else for_costs).items():
            if given is not None:
                metrics = "the Gramian metrics" if self.metric == cost else f'metric="{cost}"'
                raise ModelError(f"{name} applies to {metrics} only, not to {self.metric!r}.")
        has_several = len(family.members) > 1 or family.evidence == "found"
        if self.method == "lp":
            if self.network is not None:
                raise ModelError('network applies to method="dual" and "distributed" only.')
        elif self.metric != "trace" or (family.worst and has_several):
            raise ModelError(
                f"method={self.method!r} needs an objective that adds up over the candidates: "
                'metric="trace" and across="mean".'
            )


def is_worst(across: Any) -> bool:
    """Check ``across``, and tell whether it asks for the worst plant."""
    return bool(as_choice(across, "across", ("mean", "worst")) == "worst")


def remaining_choice(
    candidates: Candidates, count: Any, name: str, constraints: Any
) -> RemainingChoice:
    """Check a count and its constraints."""
    if as_count(count, name, 1) > len(candidates):
        raise ModelError(f"{name} is {count}, but there are only {len(candidates)} candidates.")
    return compile_constraints(candidates, int(count), as_constraints(constraints))


def place(family: PlantFamily, candidates: Candidates, request: PlacementRequest) -> dict[str, Any]:
    """Return the fields of a `Placement`."""
    request.check(family)
    choice = remaining_choice(candidates, request.count, "count", request.constraints)
    given, dual = request.gramian, request.gramian.dual
    with (
        blas_threads(max(member.system.nstates for member in family.members)),
        counted_deadline(request.time_limit, request.progress, "Placing") as deadline,
    ):
        if request.metric in _GRAMIAN_METRICS:
            return _GramianCriterion(family, candidates, choice, request).place(deadline)
        on_outputs, on_inputs = (None, given.signal_weight) if dual else (given.signal_weight, None)
        options = CostOptions(
            given.weight, on_outputs, request.disturbance, on_inputs, family.states
        )
        criterion = cost_criterion(family, candidates, choice, options, dual, request.effort)
        found, members, values = family.select(criterion, deadline)
        return cost_fields(family, criterion, found, members, values) | {"metric": request.metric}


def cost_criterion(
    family: PlantFamily,
    candidates: Candidates,
    choice: RemainingChoice,
    options: CostOptions,
    dual: bool,
    effort: Any,
) -> CostCriterion:
    """Return the regulator's cost, or for the dual the filter's error, as a criterion."""
    signals = len(signal_names(family.members[0].system, dual))
    count = choice.rules.count + len(choice.required)
    weights = as_effort(effort, "noise" if dual else "effort", candidates, signals, count)
    build = partial(Regulator.of, dual=dual, options=options, candidates=candidates, effort=weights)
    return CostCriterion(build, choice, family.worst)


def cost_fields(
    family: PlantFamily,
    criterion: CostCriterion,
    found: RatedSelection,
    members: list[Member],
    values: Vector,
) -> dict[str, Any]:
    """Return the fields of a placement by cost. Modes that it misses are in that cost already."""
    objective = criterion.objective(members)
    candidates, dual = objective.plants[0].candidates, objective.plants[0].dual
    unweighted = GramianOptions(None, None, None, None, dual)
    checked = [DensePlant(m.system, m.name, unweighted) for m in _telling(family, members, values)]
    coverage = check_modes(checked, candidates.wiring(found.selected)[0], quiet=True)
    fields = _fields(family, candidates, dual, found, members, values, objective.scores)
    return fields | {"residual": 0.0, "score_error": 0.0, "_coverage": coverage}


def _telling(family: PlantFamily, members: list[Member], losses: Vector) -> list[Member]:
    """Return the plants whose modes are checked: all of a list, and else the worst."""
    return members if family.source is None else [members[int(losses.argmax())]]


def _fields(
    family: PlantFamily,
    candidates: Candidates,
    dual: bool,
    found: RatedSelection,
    members: list[Member],
    values: Vector,
    scores: Matrix,
) -> dict[str, Any]:
    wiring, names = candidates.wiring(found.selected)
    source = family.source
    perturbations = [m.perturbation for m in members if m.perturbation is not None]
    if isinstance(source, UncertainSystem) and source.ranges:
        perturbations = list(map(source.parameter_values, perturbations))
    return vars(found) | {
        "labels": [candidates[index] for index in found.selected],
        "scores": scores.mean(axis=0),
        "candidate_labels": candidates,
        "plant_scores": scores,
        "across": "worst" if family.worst else "mean",
        "evidence": family.evidence,
        "plant_objectives": values,
        "perturbations": perturbations or None,
        "_systems": tuple(wired(member.system, dual, wiring, names) for member in members),
        "_source": None if source is None else wired(source, dual, wiring, names),
        "_dual": dual,
    }


def scored_plant(
    member: Member, options: GramianOptions, metric: str = "trace"
) -> DensePlant | LowRankPlant:
    """Keep a sparse system sparse where a low-rank factor gives all that is asked for."""
    if isinstance(member.system, SparseSystem) and metric == "trace":
        plant = LowRankPlant.if_suited(member.system, member.name, options)
        if plant is not None:
            return plant
    return DensePlant(member.system, member.name, options)


@dataclass(eq=False)
class _Scored:
    plant: DensePlant | LowRankPlant
    scores: CandidateScores
    spectrum: Spectrum | None


class _GramianCriterion:
    """The `Criterion` of the trace, the log-determinant and the smallest eigenvalue."""

    sign = -1

    def __init__(
        self,
        family: PlantFamily,
        candidates: Candidates,
        choice: RemainingChoice,
        request: PlacementRequest,
    ) -> None:
        self.family, self.candidates, self.choice, self.request = (
            family,
            candidates,
            choice,
            request,
        )
        self._known: WeakKeyDictionary[Member, _Scored] = WeakKeyDictionary()

    def place(self, deadline: Deadline) -> dict[str, Any]:
        family, metric = self.family, self.request.metric
        found, members, values = family.select(self, deadline)
        scored = [self._scored(member).scores for member in members]
        error = max(float(np.max(each.errors)) for each in scored)
        plants = [self._scored(member).plant for member in _telling(family, members, -values)]
        dense = [plant for plant in plants if isinstance(plant, DensePlant)]
        wiring = self.candidates.wiring(found.selected)[0]
        coverage = check_modes(dense, wiring) if len(dense) == len(plants) else None
        singular = {"logdet": -np.inf, "min_eig": 0.0}.get(metric)
        if found.objective == singular and coverage and not coverage.missed.size:
            warn(
                f"The Gramian of the selection is singular to working precision, so {metric} is "
                f"{singular:g}. The selection has the most volume found in the other directions. "
                "Choose more candidates, weigh fewer states, or pass regularization=."
            )
        scores = np.array([each.values for each in scored])
        found, dual = _within_error(found, error), self.request.gramian.dual
        return _fields(family, self.candidates, dual, found, members, values, scores) | {
            "metric": metric,
            "residual": max(each.residual for each in scored),
            "score_error": error,
            "_coverage": coverage,
        }

    def _scored(self, member: Member) -> _Scored:
        if member not in self._known:
            request, spectrum = self.request, None
            options = replace(request.gramian, states=self.family.states)
            plant = scored_plant(member, options, request.metric)
            scores = plant.scores(self.candidates)
            if isinstance(plant, DensePlant) and request.metric != "trace":
                how = request.metric, request.regularization
                spectrum = Spectrum(plant, self.candidates, self.choice, scores.values, *how)
            self._known[member] = _Scored(plant, scores, spectrum)
        return self._known[member]

    def value(self, member: Member, selected: Indices) -> float:
        scored = self._scored(member)
        if scored.spectrum is None:
            return float(scored.scores.values[selected].sum())
        chosen = np.flatnonzero(np.isin(self.choice.free, selected))
        return float(scored.spectrum.size(scored.spectrum.total(chosen)).value)

    def select(
        self, members: list[Member], earlier: list[Indices], deadline: Deadline
    ) -> RatedSelection:
        request, choice, worst = self.request, self.choice, self.family.worst
        scored = list(map(self._scored, members))
        scores = np.array([each.scores.values for each in scored])
        mean = scores.mean(axis=0)
        if spectra := [each.spectrum for each in scored if each.spectrum]:
            return concave.select(
                SpectralObjective(spectra, worst), choice, mean, earlier, deadline
            )
        rows = scores if worst else mean[None]
        tied = merge_ties(rows)
        if request.method == "lp":
            found = decide(tied, choice, deadline)
        else:
            agents = request.method, request.network
            found = negotiate(tied[0], choice, *agents, deadline, request.progress)
        reached = value(rows, np.zeros(len(rows)), found.selected)
        return replace(found, objective=reached, bound=reached + (found.bound - found.objective))


def _within_error(selection: RatedSelection, error: float) -> RatedSelection:
    """Withdraw the claim of optimality if the scores' errors could change the selection."""
    slack = error * len(selection.selected)
    if not slack or selection.margin > slack or slack <= TIE * selection.objective:
        return selection
    ties = selection.ties
    if selection.runner_up is not None:
        ties = np.union1d(ties, [selection.runner_up])
    return replace(selection, optimal=False, bound=selection.bound + slack, ties=ties)
