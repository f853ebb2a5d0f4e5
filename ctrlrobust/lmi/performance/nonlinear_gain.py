"""The worst gain of a model with nonlinear or varying blocks."""

import math
from functools import partial

from ctrlrobust.lmi.certificates.iqc import IQCCertificate
from ctrlrobust.lmi.certificates.iqc_loop import exact_form
from ctrlrobust.lmi.iqc.analysis import (
    PROOF_SHARE,
    SearchBracket,
    iqc_stability,
    prover_for,
    tightest,
)
from ctrlrobust.lmi.iqc.witness import ModelMember, linear_members
from ctrlrobust.lmi.lft.integrators import cancel_integrators
from ctrlrobust.lmi.performance.results import WorstCaseNorm
from ctrlrobust.lmi.performance.worst_plant import find_worst_plant, peak_of
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline, blas_threads


def iqc_gain(
    system: UncertainSystem, level: float, time_varying: bool, deadline: Deadline
) -> WorstCaseNorm:
    """Bound the gain in energy from rest, over all members up to a level."""
    exact = exact_form(system)
    if (cancelled := cancel_integrators(exact, time_varying=True)) is not exact:
        cancelled._crossed, system = system._crossed, cancelled
    prover = prover_for(system, time_varying, deadline, signals=True)
    verdict = iqc_stability(system, level, time_varying, deadline)
    proofs, reason = SearchBracket[IQCCertificate](), ""
    with blas_threads(system.nstates):
        worst = ModelMember(verdict.perturbation, None)
        if verdict.status != "unstable":
            found = _largest_gain(system, level, deadline.share(1 - PROOF_SHARE))
            worst = found or ModelMember(None, None, gain=0.0)
        if verdict:
            proofs = tightest(
                prover, partial(prover.prove, level), worst.gain or None, larger=False
            )
        # The model's own nominal plant holds the approximants of its delays.
        linear = next((members.system for members in linear_members(system, 0.0)), system)
        nominal = peak_of(linear.nominal).norm
    if not verdict:
        reason = f"No bound, since stability is not proved. {verdict.reason}"
    elif proofs.best is None and deadline.expired:
        reason = "No bound, since time_limit ran out. The system is stable."
    elif proofs.best is None:
        reason = "No bound, since no multiplier was found. The system is stable."
        if any(unknown.delay and (unknown.delay.rate or 0) >= 1 for unknown in system._unknowns):
            reason += " A delay whose rate is 1 or more has a finite gain only behind a filter."
    return WorstCaseNorm(
        upper=proofs.value or math.inf,
        lower=worst.gain,
        nominal=nominal,
        norm="H∞",
        level=level,
        certificate=proofs.best,
        perturbation=worst.perturbation,
        reason=reason,
        time_varying=time_varying,
        frequency=worst.frequency,
        system=system,
    )


def _largest_gain(system: UncertainSystem, level: float, deadline: Deadline) -> ModelMember | None:
    """Look for the constant, linear blocks within a level that give the largest gain.

    Small signals pass a dead zone with gain 0 and large ones with gain 1, so both count.
    """
    found = []
    for members in linear_members(system, level):
        worst = find_worst_plant(members.system, 1.0, deadline)
        if math.isfinite(worst.gain) and members.is_true_at(worst.frequency):
            found.append(
                ModelMember(members.in_model(worst.perturbation), worst.frequency, "", worst.gain)
            )
    return max(found, key=lambda witness: witness.gain, default=None)
