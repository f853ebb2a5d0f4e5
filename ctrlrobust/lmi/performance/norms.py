"""Both bounds on a worst-case norm: the route that each kind of model takes, and its fallbacks."""

import math
from functools import partial
from typing import Any, Literal

from ctrlrobust.lmi.certificates.cover import Ranges
from ctrlrobust.lmi.certificates.pieces import StabilityProof
from ctrlrobust.lmi.certificates.piecewise_h2 import PiecewiseH2Certificate
from ctrlrobust.lmi.lft.conditioning import ConditionedSystem
from ctrlrobust.lmi.lft.plant import Model, plants_of
from ctrlrobust.lmi.mu.peaks import WHOLE_AXIS, Band
from ctrlrobust.lmi.performance.constant_h2 import H2BranchAndBound
from ctrlrobust.lmi.performance.constant_hinf import bound_hinf
from ctrlrobust.lmi.performance.lower_bounds import (
    h2_and_slope,
    hinf_and_slope,
    largest_found,
    largest_within,
)
from ctrlrobust.lmi.performance.quadratic import in_own_states, quadratic_proofs
from ctrlrobust.lmi.performance.results import NormCertificate, WorstCaseNorm
from ctrlrobust.lmi.performance.worst_plant import WorstPlantSearch, peak_of
from ctrlrobust.lmi.results import RobustStability
from ctrlrobust.lmi.verdicts import stability_of
from ctrlrobust.models import UncertainSystem
from ctrlrobust.runtime.limits import Deadline

_SEARCH_SHARE = 0.25  # of the time: the proof matters more than the perturbation
_PIECES_SHARE = 0.8  # of the time: the rest is for the quadratic bound, should the pieces fail
_TIGHT = 1.02  # the gap that is promised for a few constant parameters
_TIGHT_H2 = 1.01  # a quadratic bound this close leaves nothing to the boxes


def bound_norm(
    model: Model,
    norm: Literal["H2", "H∞"],
    level: float,
    time_varying: bool,
    deadline: Deadline,
    band: Band = WHOLE_AXIS,
    *,
    tolerance: float | None = None,
) -> WorstCaseNorm:
    """Find a bad plant and prove a bound. For constant blocks it is never above the other."""
    analysis = _NormAnalysis(model, norm == "H2", level, deadline)
    conditioned = analysis.conditioned
    if band != WHOLE_AXIS:
        assert conditioned is not None
        analysis.prove_in_band(conditioned, band)
    elif time_varying or conditioned is None or not (level and conditioned.system.blocks):
        analysis.search()
        analysis.prove_quadratic()
    elif norm == "H2":
        analysis.prove_constant_h2(conditioned)
    else:
        analysis.prove_constant_hinf(conditioned)
    proof, frequency = analysis.proof, None
    if norm == "H∞" and math.isfinite(analysis.lower):
        frequency = peak_of(analysis.rounded.at(analysis.perturbation), band).frequency
    nominal = analysis.rounded.nominal
    return WorstCaseNorm(
        upper=math.inf if proof is None or proof.bound is None else proof.bound,
        lower=analysis.lower,
        nominal=h2_and_slope(nominal)[0] if norm == "H2" else peak_of(nominal, band).norm,
        norm=norm,
        level=level,
        certificate=proof,
        perturbation=analysis.perturbation,
        reason="" if proof else analysis.reason(),
        time_varying=time_varying,
        frequency=frequency,
        system=model,
        band=band,
    )


class _NormAnalysis:
    """The worst plant and the best proof so far.

    Attributes
    ----------
    rounded
        The model in well-conditioned states, for the searches. It takes the same perturbations.
    """

    def __init__(self, model: Model, h2: bool, level: float, deadline: Deadline) -> None:
        self.h2, self.level, self.deadline = h2, level, deadline
        self.measure = h2_and_slope if h2 else hinf_and_slope
        self.conditioned = (
            ConditionedSystem.of(model) if isinstance(model, UncertainSystem) else None
        )
        self.rounded = model if self.conditioned is None else self.conditioned.rounded
        self.lower = -math.inf
        self.perturbation: Any = None
        self.proof: NormCertificate | None = None
        self._why_unstable = ""
        self._why_infinite = _why_h2_is_infinite(model, level) if h2 else ""

    def search(self) -> None:
        """Look for the worst constant blocks. Real ones need no frequency, which is quicker."""
        deadline, model = self.deadline.share(_SEARCH_SHARE), self.conditioned
        if self.h2 or model is None or not any(model.system._structure.is_complex):
            self._offer(*largest_found(self.rounded, self.level, self.measure, deadline))
        else:
            worst = WorstPlantSearch(model).explore(self.level, deadline)
            self._offer(worst.gain, worst.perturbation)

    def prove_quadratic(self) -> None:
        """Prove the bound that holds however the blocks vary in time."""
        stability = self._stability(self.rounded, time_varying=True).certificate
        if stability is None or self._why_infinite:
            return
        proofs = quadratic_proofs(
            self.rounded, self.level, self.h2, self.lower, stability.P, self.deadline
        )
        if self.conditioned is not None:
            proofs = [*filter(None, map(partial(in_own_states, self.conditioned), proofs))]
        self._keep(next(iter(proofs), None))

    def prove_constant_hinf(self, model: ConditionedSystem) -> None:
        """Split the frequency axis and the ranges."""
        worst, self.proof = bound_hinf(model, self.level, self.deadline.share(_PIECES_SHARE))
        self._offer(worst.gain, worst.perturbation)
        if math.isinf(self.lower) or self._is_within(_TIGHT):
            return
        self.prove_quadratic()
        if self.proof is None and math.isfinite(self.lower):
            self._stability(self.rounded, time_varying=False)

    def prove_in_band(self, model: ConditionedSystem, band: Band) -> None:
        """Prove stability first, since pieces that cover only a band do not."""
        stability = self._stability(model.system, time_varying=False).certificate
        if isinstance(stability, StabilityProof):
            worst, self.proof = bound_hinf(model, self.level, self.deadline, band, stability)
        else:
            worst = WorstPlantSearch(model, band).explore(self.level, self.deadline)
        self._offer(worst.gain, worst.perturbation)

    def prove_constant_h2(self, model: ConditionedSystem) -> None:
        """Split the ranges, unless the quadratic bound is tight already."""
        self.search()
        self.prove_quadratic()
        if math.isinf(self.lower) or self._why_infinite or self._is_within(_TIGHT_H2):
            return
        stability = self._stability(model.system, time_varying=False).certificate
        if not isinstance(stability, StabilityProof):
            return

        def attained_in(box: Ranges) -> float:
            ranges = Ranges(self.level * box.low, self.level * box.high)
            self._offer(*largest_within(model.rounded, ranges, self.measure, self.deadline))
            return self.lower

        if pieces := H2BranchAndBound(model, self.level, attained_in, self.deadline).pieces():
            bound = max(piece.bound for piece in pieces)
            self._keep(
                PiecewiseH2Certificate(
                    model.system, self.level, bound, tuple(pieces), stability, model.coordinates
                )
            )

    def reason(self) -> str:
        """Say why there is no proof."""
        if self._why_unstable:
            return f"No bound, since stability is not proved. {self._why_unstable}"
        if self._why_infinite:
            return f"No bound, since {self._why_infinite}, in continuous time."
        if math.isinf(self.lower):
            if not (nominal := stability_of(self.rounded, 0.0, True, self.deadline)):
                return f"No bound. {nominal.reason}"
            return "No bound, since the perturbation makes the system unstable or ill posed."
        cause = "time_limit ran out" if self.deadline.expired else "no proof was found"
        return f"No bound, since {cause}. The system is stable."

    def _stability(self, model: Model, time_varying: bool) -> RobustStability:
        found = stability_of(model, self.level, time_varying, self.deadline)
        self._why_unstable = "" if found else found.reason
        if found.status == "unstable":
            self.lower, self.perturbation = math.inf, found.perturbation
        return found

    def _offer(self, norm: float, perturbation: Any) -> None:
        if norm > self.lower:
            self.lower, self.perturbation = norm, perturbation

    def _keep(self, proof: NormCertificate | None) -> None:
        if proof is not None and proof.bound is not None and not self._is_below(proof.bound):
            self.proof = proof

    def _is_within(self, factor: float) -> bool:
        return self._is_below(factor * self.lower)

    def _is_below(self, bound: float) -> bool:
        return self.proof is not None and self.proof.bound is not None and self.proof.bound <= bound


def _why_h2_is_infinite(model: Model, level: float) -> str:
    plants = plants_of(model, level)
    if any(plant.has_direct_term() for plant in plants):
        return "the input can reach the output directly"
    if any(plant.impulse_enters_dynamics() for plant in plants):
        return "an impulse reaches unknown dynamics without a filter before them"
    return ""
