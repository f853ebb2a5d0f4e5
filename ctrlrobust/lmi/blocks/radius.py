"""The stability radius of an M-Δ loop, and its stability at one level."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.lmi.blocks.constant import ConstantProof, limiting_search, prove_constant
from ctrlrobust.lmi.certificates.lyapunov import LyapunovCertificate
from ctrlrobust.lmi.certificates.pieces import PiecewiseCertificate, StabilityProof
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.mu.analysis import MuAnalysis
from ctrlrobust.lmi.mu.dg_scalings import ScalingParameters
from ctrlrobust.lmi.mu.dual_bound import best_possible_level, tightness_factor
from ctrlrobust.lmi.mu.kyp import prove_nominal
from ctrlrobust.lmi.mu.lower_bound import Perturbation
from ctrlrobust.lmi.mu.realization import block_values
from ctrlrobust.lmi.mu.upper_bound import ScalingSearch
from ctrlrobust.lmi.results import RobustStability, StabilityRadius
from ctrlrobust.runtime.notices import warn

_INTEGRATOR = 1e-9  # a pole this near to s = 0 or z = 1 was meant to lie there
_CONVERGED = 1.01  # the 1% that `StabilityRadius.converged` promises
_TIGHT = 1.003  # bounds this close leave nothing to search for, beside a proof's own back-off
_WORTH_SEARCHING = 1.02  # the gap that is promised for a few constant parameters
_COMFORTABLE = 1.05  # a level with this much room is easy to prove
OUT_OF_TIME = "The time ran out."
_ILL_CONDITIONED = (
    "No proof survives rounding: the poles are too near the stability boundary, or too sensitive. "
    "A better conditioned realisation, such as a modal one, may help."
)


class _TimeShares(NamedTuple):
    """The share of the time that is left which each step may use, in their order."""

    scalings: float
    perturbation: float
    dual_bound: float = 0.0


# Keyed by ``time_varying``. For time-varying blocks these steps are all that there is, and each
# leaves a little to the next. For constant blocks they are a start, and the bands get the rest.
_RADIUS_SHARES = {True: _TimeShares(0.7, 0.7, 0.8), False: _TimeShares(0.1, 0.05, 0.02)}
_DECISION_SHARES = {True: _TimeShares(0.6, 0.9), False: _TimeShares(0.1, 0.1)}


class _LowerBound(NamedTuple):
    """A proof, the search that limits it, and a level that its method cannot prove."""

    certificate: StabilityProof | None
    search: ScalingSearch
    unprovable: float

    @property
    def level(self) -> float:
        return 0.0 if self.certificate is None else self.certificate.level


def bound_radius(
    analysis: MuAnalysis,
    time_varying: bool,
    labels: tuple[str, ...],
) -> StabilityRadius:
    """Bound the radius from below by a certificate, and from above by a perturbation."""
    loop = analysis.loop
    factor = tightness_factor(loop)
    answer = partial(
        StabilityRadius,
        time_varying=time_varying,
        labels=labels,
        tightness=factor,
        sensitivity=np.zeros(len(labels)),
    )
    if not analysis.is_stable:
        if analysis.perturbations.poles.is_only_stiff():
            return _unproved(answer(lower=0.0, upper=math.inf))
        return answer(lower=0.0, upper=0.0, lyapunov_upper=0.0, converged=True, **_nominal(loop))
    if loop.is_open():
        if proof := prove_nominal(loop, math.inf):
            return answer(lower=math.inf, upper=math.inf, certificate=proof, converged=True)
        return _unproved(answer(lower=0.0, upper=math.inf))

    half_time = analysis.deadline.share(0.5)  # from then on, the steps hurry
    quadratic = _quadratic_bound(analysis, _RADIUS_SHARES[time_varying])
    bound = quadratic if time_varying else _constant_bound(analysis, quadratic)
    upper, converged = analysis.perturbations.level, bound.unprovable <= _CONVERGED * bound.level
    radius = answer(
        lower=bound.level,
        upper=upper,
        certificate=bound.certificate,
        lyapunov_upper=min(max(factor * quadratic.unprovable, quadratic.level), upper),
        converged=converged,
        sensitivity=bound.search.sensitivity() if bound.search.scanned else np.zeros(len(labels)),
        reason=OUT_OF_TIME if half_time.expired and not converged else "",
        **_destabilized(loop, analysis.perturbations.best),
    )
    return _unproved(radius) if bound.certificate is None else radius


def _quadratic_bound(analysis: MuAnalysis, shares: _TimeShares) -> _LowerBound:
    """Prove what one Lyapunov function can, and find out how much more it could."""
    analysis.optimize(shares.scalings)
    certificate = analysis.prove_radius()
    goal = 0.0 if certificate is None else _TIGHT * certificate.level
    perturbation = analysis.destabilize(goal, shares.perturbation)
    unprovable = math.inf if perturbation is None else perturbation.level
    if analysis.search.scanned and unprovable > goal:
        deadline = analysis.deadline.share(shares.dual_bound)
        unprovable = min(unprovable, best_possible_level(analysis.search, goal, deadline))
    return _LowerBound(certificate, analysis.search, unprovable)


def _constant_bound(analysis: MuAnalysis, start: _LowerBound) -> _LowerBound:
    """Improve a quadratic bound by scalings that depend on the frequency."""
    is_tight = analysis.perturbations.level <= _TIGHT * start.level
    if is_tight or not isinstance(start.certificate, LyapunovCertificate):
        return start
    perturbations, deadline = analysis.perturbations, analysis.deadline
    if (proof := prove_constant(analysis, start.certificate)) is None:
        if ScalingParameters(analysis.loop.structure, constant=True).size == 1:
            return start
        if deadline.expired or not analysis.search.scanned:
            return start._replace(unprovable=perturbations.level)
        proof = ConstantProof(start.certificate, None)
    level, search = proof.certificate.level, limiting_search(analysis, proof)
    for _, _, w, z in search.signals(peaks=1):
        if perturbations.level > _WORTH_SEARCHING * level:
            perturbations.from_proved_level(level, w, z, deadline.share(0.5))
    unprovable = perturbations.level
    # Splitting closes any gap in the end, so only a perturbation limits what it can prove.
    if unprovable > _CONVERGED * level and not isinstance(proof.certificate, PiecewiseCertificate):
        unprovable = min(unprovable, best_possible_level(search, _CONVERGED * level, deadline))
    return _LowerBound(proof.certificate, search, unprovable)


def decide_stability(analysis: MuAnalysis, level: float, time_varying: bool) -> RobustStability:
    """Take the cheapest steps first, and stop at the first that decides."""
    loop, perturbations = analysis.loop, analysis.perturbations
    shares = _DECISION_SHARES[time_varying]
    answer = partial(RobustStability, level=level)
    stable = partial(answer, status="stable", reason="The proof was checked.")
    if not analysis.is_stable:
        if perturbations.poles.is_only_stiff():
            return answer(status="unknown", reason=_ILL_CONDITIONED)
        return answer(status="unstable", **_nominal(loop))
    if level and loop.D.size:
        analysis.optimize(shares.scalings, enough=_COMFORTABLE * level)
        if proof := analysis.prove_level(level):
            return stable(certificate=proof)
    if not level or loop.is_open():
        if proof := prove_nominal(loop, math.inf if level else 0.0):
            return stable(certificate=proof)
        return answer(status="unknown", reason=_ILL_CONDITIONED)

    analysis.destabilize(level, shares.perturbation)
    perturbations.try_exactly(level)
    best = None if perturbations.level <= level else _best_proof(analysis, level, time_varying)
    if best is not None and best.level >= level:
        return stable(certificate=best)
    if perturbations.level <= level:
        kind = "Time-invariant" if perturbations.is_complex else "Constant"
        reason = f"{kind} blocks of norm {perturbations.level:.4g} destabilise it."
        return answer(status="unstable", reason=reason, **_destabilized(loop, perturbations.best))
    return answer(status="unknown", reason=_why_unknown(analysis, best, time_varying))


def _best_proof(analysis: MuAnalysis, level: float, time_varying: bool) -> StabilityProof | None:
    """Prove ``level``, or as much of it as possible."""
    proof = analysis.prove_radius()
    if time_varying or proof is None or proof.level >= level:
        return proof
    found = prove_constant(analysis, proof, level)
    return proof if found is None else found.certificate


def _why_unknown(analysis: MuAnalysis, proof: StabilityProof | None, time_varying: bool) -> str:
    if proof is None:
        return OUT_OF_TIME if analysis.deadline.expired else _ILL_CONDITIONED
    best = analysis.perturbations.best
    found = f"only at {best.level:.4g}" if best else "at no level"
    reason = f"Stability is proved up to {proof.level:.4g}; instability was found {found}."
    if analysis.deadline.remaining < math.inf:
        reason += " A longer time_limit may decide it."
    if time_varying:
        reason += " If the blocks are constant, pass time_varying=False."
    return reason


def _destabilized(loop: MDelta, found: Perturbation | None) -> dict[str, Any]:
    """Return the fields of a result that describe a perturbation."""
    if found is None:
        return {}
    blocks = block_values(loop, found.level * found.direction, found.frequency)
    return {"perturbation": blocks, "frequency": loop.frequency_of(found.pole)}


def _nominal(loop: MDelta) -> dict[str, Any]:
    """Return those fields for a loop that is unstable with no perturbation at all."""
    pole = loop.schur.unstable_eigenvalue or 0j
    reason = f"The nominal system has a pole at {name_eigenvalue(pole)}."
    if abs(pole - loop.discrete) < _INTEGRATOR:
        reason += (
            " If that is a weight's integrator, leave the weight out to test stability. A norm "
            "is finite only if the loop cancels the integrator for every plant."
        )
    return _destabilized(loop, Perturbation(0.0, np.zeros(loop.D.shape), pole)) | {"reason": reason}


def _unproved(radius: StabilityRadius) -> StabilityRadius:
    warn(f"The lower bound is 0, although the nominal poles look stable. {_ILL_CONDITIONED}")
    return replace(radius, reason=_ILL_CONDITIONED)
