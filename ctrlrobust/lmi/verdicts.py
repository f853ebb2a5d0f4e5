"""The analyses of stability as other parts of the library call them: with a `Deadline`.

The arguments are not checked again. Each function chooses the route that its model takes.
"""

import math
from dataclasses import replace
from typing import cast

from ctrlrobust.lmi.approximants import (
    find_witness,
    has_covers,
    refinements,
    size_of,
    why_unconfirmed,
)
from ctrlrobust.lmi.blocks.radius import bound_radius, decide_stability
from ctrlrobust.lmi.iqc.analysis import iqc_radius, iqc_stability, with_one_speed
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.lmi.mu.analysis import MuAnalysis
from ctrlrobust.lmi.polytope.analysis import polytope_radius, polytope_stability
from ctrlrobust.lmi.results import RobustStability, StabilityRadius
from ctrlrobust.models.algebra.delays import has_delays
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline, blas_threads

_FARTHEST = 4.0  # the factor on a perturbation beyond which it says little about the true plant
_COVER_MATTERS = 1.02  # a cover that moves the limit by more is worth a higher order


def radius_of(model: Model, time_varying: bool, deadline: Deadline) -> StabilityRadius:
    """Bound the level at which a model loses stability."""
    if (plain := with_one_speed(model, time_varying)) is None:
        return iqc_radius(cast(UncertainSystem, model), time_varying, deadline)
    model, time_varying = plain
    if isinstance(model, PolytopicSystem):
        return polytope_radius(model, deadline)
    if not has_covers(model):
        return _radius(model, time_varying, deadline)
    has_others = not all(unknown.covers_delay for unknown in model._unknowns)
    found: list[StabilityRadius] = []
    for finer in refinements(model, deadline):
        radius = _radius(finer, time_varying, deadline)
        if radius.perturbation is None:
            found.append(radius)
            break
        witness = find_witness(model, finer, radius.perturbation, _FARTHEST)
        factor, perturbation, frequency = witness or (math.inf, None, None)
        upper = math.inf if witness is None else factor * radius.upper
        # Above level 1, a higher order is tried only while it gains, and for other blocks' sake.
        gains = not found or radius.lower > _COVER_MATTERS * found[-1].lower
        found.append(replace(radius, upper=upper, perturbation=perturbation, frequency=frequency))
        if factor <= _COVER_MATTERS or (radius.lower > 1 and not (gains and has_others)):
            break
    failing = min(found, key=lambda radius: radius.upper)
    # Below level 1 a proof is about its approximant, which a witness may overrule.
    proved = max(found, key=lambda radius: (radius.lower <= failing.upper, radius.lower))
    return replace(
        proved,
        upper=failing.upper,
        perturbation=failing.perturbation,
        frequency=failing.frequency,
        labels=found[0].labels,
    )


def stability_of(
    model: Model, level: float, time_varying: bool, deadline: Deadline
) -> RobustStability:
    """Decide whether a model is stable up to a level."""
    if (plain := with_one_speed(model, time_varying)) is None:
        return iqc_stability(cast(UncertainSystem, model), level, time_varying, deadline)
    verdict = _with_true_delays(plain[0], level, plain[1], deadline)
    if verdict.status == "unknown" and plain[0] is not model and (plain[1] or has_delays(model)):
        # A constant delay has multipliers that need no approximant, and a fast parameter may pump.
        other = iqc_stability(cast(UncertainSystem, model), level, time_varying, deadline)
        return verdict if other.status == "unknown" else other
    return verdict


def _with_true_delays(
    model: Model, level: float, time_varying: bool, deadline: Deadline
) -> RobustStability:
    if isinstance(model, PolytopicSystem):
        return polytope_stability(model, level, deadline)
    for finer in refinements(model, deadline):
        verdict = model_stability(finer, level, time_varying, deadline)
        if verdict.status != "unstable" or not has_covers(model):
            return verdict
        size = size_of(model, verdict.perturbation)
        if witness := find_witness(model, finer, verdict.perturbation, level / size if size else 1):
            reason = verdict.reason
            if witness.factor > 1:
                reason = f"Blocks of norm {witness.factor * size:.4g} destabilise it."
            return replace(
                verdict,
                perturbation=witness.perturbation,
                frequency=witness.frequency,
                reason=reason,
            )
    return RobustStability(status="unknown", level=level, reason=why_unconfirmed(model))


def model_stability(
    model: Model, level: float, time_varying: bool, deadline: Deadline
) -> RobustStability:
    """Decide that for the model as it stands, in which a cover is a block like any other."""
    if isinstance(model, PolytopicSystem):
        return polytope_stability(model, level, deadline)
    loop = MDelta.of(model).conditioned()
    with blas_threads(len(loop.A)):
        return decide_stability(MuAnalysis(loop, deadline), level, time_varying)


def _radius(system: UncertainSystem, time_varying: bool, deadline: Deadline) -> StabilityRadius:
    loop = MDelta.of(system).conditioned()
    labels = tuple(block.name or f"block {k}" for k, block in enumerate(system.blocks))
    with blas_threads(len(loop.A)):
        return bound_radius(MuAnalysis(loop, deadline), time_varying, labels)
