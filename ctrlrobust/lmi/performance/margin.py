"""Both bounds on the level of uncertainty at which performance is lost."""

import math
from dataclasses import replace

from ctrlrobust.lmi.approximants import UNCONFIRMED, bound_with_true_delays
from ctrlrobust.lmi.certificates.performance import GainCertificate
from ctrlrobust.lmi.certificates.pieces import PiecewiseCertificate
from ctrlrobust.lmi.lft.conditioning import ConditionedSystem
from ctrlrobust.lmi.lft.integrators import NOT_CANCELLED, without_integrators
from ctrlrobust.lmi.performance.constant_hinf import prove_margin
from ctrlrobust.lmi.performance.least_level import HIGHEST_LEVEL, LeastLevelSearch
from ctrlrobust.lmi.performance.quadratic import in_own_states
from ctrlrobust.lmi.performance.results import RobustPerformance
from ctrlrobust.lmi.performance.upper_bounds import margin_by_frequency
from ctrlrobust.lmi.performance.worst_plant import WorstPlant, WorstPlantSearch
from ctrlrobust.lmi.verdicts import model_stability
from ctrlrobust.models import UncertainSystem
from ctrlrobust.runtime.limits import Deadline

_SEARCH_SHARE = 0.25  # of the time: the proof matters more than the perturbation
_PIECES_SHARE = 0.8  # of the time: the rest is for the quadratic bound, should the pieces fail
_TIGHT = 1.02  # the gap that is promised for a few constant parameters


def bound_margin(
    system: UncertainSystem, gain: float | None, time_varying: bool, deadline: Deadline
) -> RobustPerformance:
    """Find the least level at which the norm reaches ``gain``, and prove one below it.

    If ``gain`` is None, the norm is held against the reciprocal of the level.
    """
    found, stands = bound_with_true_delays(
        system,
        lambda finer: _bound(finer, gain, time_varying, deadline),
        lambda result: _TIGHT * result.upper,
        lambda result: result.mu[1],
        deadline,
    )
    if stands:
        return found
    reason = "" if found.certificate else UNCONFIRMED
    return replace(found, upper=math.inf, perturbation=None, reason=reason)


def _bound(
    system: UncertainSystem, gain: float | None, time_varying: bool, deadline: Deadline
) -> RobustPerformance:
    system, is_provable = without_integrators(system, 1.0, time_varying)
    model = ConditionedSystem.of(system)
    search = LeastLevelSearch(WorstPlantSearch(model), gain)
    search.explore(deadline.share(_SEARCH_SHARE))
    proofs: list[PiecewiseCertificate | GainCertificate | None] = []
    if search.level and not time_varying:
        proofs.append(prove_margin(model, search, deadline.share(_PIECES_SHARE)))
    ceiling = HIGHEST_LEVEL if search.best is None else search.level
    if (
        is_provable
        and ceiling
        and not any(proof and _TIGHT * proof.level >= ceiling for proof in proofs)
    ):
        quadratic = margin_by_frequency(model.rounded, gain, ceiling, deadline)
        proofs.append(quadratic and in_own_states(model, quadratic))
    proof = max(filter(None, proofs), key=lambda proof: proof.level, default=None)
    worst = search.best
    return RobustPerformance(
        lower=proof.level if proof else 0.0,
        upper=search.level,
        certificate=proof,
        perturbation=None if worst is None else worst.perturbation,
        frequency=worst.frequency if worst and math.isfinite(worst.gain) else None,
        gain=gain,
        time_varying=time_varying,
        system=system,
        reason=""
        if proof
        else _why_unproved(system, worst, deadline)
        if is_provable
        else NOT_CANCELLED,
    )


def _why_unproved(system: UncertainSystem, worst: WorstPlant | None, deadline: Deadline) -> str:
    if worst is None or worst.point.level:
        cause = "time_limit ran out" if deadline.expired else "no proof survived rounding"
        return f"Nothing is proved, since {cause}."
    if math.isinf(worst.gain):
        return model_stability(system, 0.0, True, deadline).reason
    return f"The nominal system has a gain of {worst.gain:.4g} already."
