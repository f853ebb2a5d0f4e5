"""Stability and its radius, for models with nonlinear or varying blocks."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ctrlrobust.lmi.certificates.iqc import IQCCertificate
from ctrlrobust.lmi.certificates.iqc_loop import exact_form, rate_of
from ctrlrobust.lmi.iqc.periodic import periodic_member
from ctrlrobust.lmi.iqc.search import TIERS, Prover
from ctrlrobust.lmi.iqc.witness import ModelMember, unstable_member
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.lmi.results import RobustStability, StabilityRadius
from ctrlrobust.models.uncertain import UncertainSystem, require_may_vary
from ctrlrobust.runtime.limits import Deadline, OutOfTime, blas_threads

_TOLERANCE = 1.004  # between a level or a gain that is proved, and one that is not
_DEAR_TOLERANCE = 1.01  # the same, where each try takes seconds
_CHEAP_TIERS = 2
_NEAR = 1.003  # the first guess is so near a linear member, which is often the worst
_ROUGH = 1.03  # likewise for periodic parameters, which are dear and seldom the worst
_WIDEST = 1e9  # levels are sought within this factor of the first guess
PROOF_SHARE = 0.8  # of the time: the proof matters more than the witness


def with_one_speed(model: Model, time_varying: bool) -> tuple[Model, bool] | None:
    """Return a model and a ``time_varying`` that say the same without rates, if there are any.

    None means that it takes integral quadratic constraints.
    """
    if not isinstance(model, UncertainSystem):
        return model, time_varying
    unknowns = model._unknowns
    if any(u.needs_multipliers and not u.range for u in unknowns):
        return None
    if all(u.rate is None and not (u.delay and u.delay.rate == 0) for u in unknowns):
        return model, time_varying
    rates = {rate_of(unknown, model, time_varying) for unknown in unknowns}
    if rates in ({0.0}, {math.inf}):
        return model.frozen(), rates == {math.inf}
    return None


def iqc_stability(
    system: UncertainSystem, level: float, time_varying: bool, deadline: Deadline
) -> RobustStability:
    """Decide whether a model is stable up to a level."""
    prover = prover_for(system, time_varying, deadline, signals=False)
    answer = partial(RobustStability, level=level)
    with blas_threads(system.nstates):
        try:
            if proof := prover.prove(level):
                return answer(status="stable", certificate=proof, reason="The proof was checked.")
        except OutOfTime:
            prover.reason = "time_limit ran out."
        found = unstable_member(system, 0.0, deadline) or unstable_member(system, level, deadline)
        found = found or periodic_member(system, level, time_varying, deadline)
    if found:
        perturbation, frequency, reason, _ = found
        return answer(
            status="unstable", perturbation=perturbation, frequency=frequency, reason=reason
        )
    reason = f"{prover.reason} No member was found to be unstable. "
    if any(unknown.bounds and unknown.bounds.limits for unknown in system._unknowns):
        reason += "With an integrating or unstable plant, no proof covers every state: see "
        return answer(status="unknown", reason=reason + "attraction_region.")
    return answer(status="unknown", reason=reason + "stability_radius shows what can be proved.")


def iqc_radius(system: UncertainSystem, time_varying: bool, deadline: Deadline) -> StabilityRadius:
    """Bound the level at which a model loses stability."""
    prover = prover_for(system, time_varying, deadline, signals=False)
    with blas_threads(system.nstates):
        witnesses = _least_unstable(system, deadline.share(1 - PROOF_SHARE))
        prover.deadline = deadline.share(PROOF_SHARE)
        proofs = SearchBracket[IQCCertificate]()
        if witnesses.value != 0:
            proofs = tightest(prover, prover.prove, witnesses.value, larger=True)
        periodic = partial(periodic_member, system, time_varying=time_varying, deadline=deadline)
        top = min((witnesses.value or math.inf) / _ROUGH, 4 * (proofs.value or 0))
        if top > (proofs.value or 0) and (pumped := periodic(top)):
            witnesses = SearchBracket(top, pumped, proofs.value)
            witnesses.narrow(periodic, _TOLERANCE if system.dt else _ROUGH)
    found = witnesses.best
    lower, upper = proofs.value or 0.0, math.inf if witnesses.value is None else witnesses.value
    return StabilityRadius(
        lower=lower,
        upper=upper,
        certificate=proofs.best,
        perturbation=found and found.perturbation,
        frequency=found and found.frequency,
        time_varying=time_varying,
        converged=upper <= 1.01 * lower or proofs.is_within(_DEAR_TOLERANCE),
        labels=tuple(block.name or f"block {k}" for k, block in enumerate(system.blocks)),
    )


def prover_for(
    system: UncertainSystem, time_varying: bool, deadline: Deadline, *, signals: bool
) -> Prover:
    """Check that the model is the diagram that was written, and return its prover."""
    exact_form(system)
    if time_varying:
        require_may_vary(system, signals=signals)
    return Prover(system, time_varying, deadline.share(PROOF_SHARE))


def tightest(
    prover: Prover,
    prove: Callable[[float], IQCCertificate | None],
    limit: float | None,
    *,
    larger: bool,
) -> "SearchBracket[IQCCertificate]":
    """Prove a level or a gain as near as possible to a ``limit`` that a member attains.

    Cheap multipliers go first. The richer ones then start from there, since to fail is dearest.
    """
    proofs, way = SearchBracket[IQCCertificate](), 1 if larger else -1
    with suppress(OutOfTime):
        for tiers in _CHEAP_TIERS, TIERS:
            prover.tiers, proofs.failed = tiers, limit
            if proofs.value is None:
                proofs.widen(prove, limit / _NEAR**way if limit else 1.0, larger=larger)
            elif not proofs.is_within(1.01):
                proofs.attempt(prove, proofs.value * _TOLERANCE**way)
                if proofs.failed is None:
                    proofs.widen(prove, proofs.value * 2**way, larger=larger)
            else:
                break
            proofs.narrow(prove, _DEAR_TOLERANCE if prover.is_dear else _TOLERANCE)
    return proofs


def _least_unstable(system: UncertainSystem, deadline: Deadline) -> "SearchBracket[ModelMember]":
    """Return the least level at which a constant, linear member was found to be unstable."""
    search = partial(unstable_member, system, deadline=deadline)
    if found := search(0.0):
        return SearchBracket(0.0, found)
    bracket = SearchBracket[ModelMember]()
    bracket.widen(search, 1.0, larger=False)
    bracket.narrow(search, math.sqrt(_TOLERANCE))
    return bracket


class SearchBracket[Found]:
    """A positive ``value`` at which something was found, and one at which the search ``failed``."""

    def __init__(
        self, value: float | None = None, best: Found | None = None, failed: float | None = None
    ) -> None:
        self.value, self.best, self.failed = value, best, failed

    def is_within(self, factor: float) -> bool:
        """Tell whether both ends are known, and are this close."""
        return bool(self.value and self.failed and 1 / factor <= self.value / self.failed <= factor)

    def widen(self, search: Callable[[float], Found | None], start: float, *, larger: bool) -> None:
        """Step from ``start`` until both ends are known. ``larger`` says which way is harder."""
        # A gain that a member attains may be mere rounding, and so a poor guess.
        widest = _WIDEST**3 if self.failed and not larger else _WIDEST
        value, factor = start, 1.25 if self.failed else 2.0
        while 1 / widest < value / start < widest:
            is_found = self.attempt(search, value)
            if self.value is not None and self.failed is not None:
                return
            value = value * factor if is_found == larger else value / factor
            factor = min(factor**2, widest**0.25)

    def narrow(self, search: Callable[[float], Found | None], factor: float) -> None:
        """Bisect until the ends are this close."""
        while self.value and self.failed and not self.is_within(factor):
            self.attempt(search, math.sqrt(self.value * self.failed))

    def attempt(self, search: Callable[[float], Found | None], value: float) -> bool:
        """Search at one value, and tell whether something was found."""
        if (found := search(value)) is None:
            self.failed = value
        else:
            self.value, self.best = value, found
        return found is not None
