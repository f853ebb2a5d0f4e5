"""Bound each figure of a controller over all the plants of an uncertain system."""

import math
from typing import Any, NamedTuple

import numpy as np

from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.measures.energy import Energy
from ctrlrobust.design.measures.peak import PeakGain
from ctrlrobust.design.measures.poles import ControllerDecay, LeastOfModes
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Vector
from ctrlrobust.lmi.certificates.base import Certificate
from ctrlrobust.lmi.stability import robust_stability
from ctrlrobust.lmi.worst_case import worst_case_h2, worst_case_hinf
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.tuning.robust.closed_loop import UncertainLoop

# The shares by which a proved decay rate or damping ratio may fall short of the attained one.
_SHORTFALLS = (0.01, 0.03, 0.1, 0.3, 0.7)


class Proof(NamedTuple):
    """A bound on a score, which is infinite without a certificate, and the worst plant seen.

    ``perturbation`` is one of ``system``, or None. ``reason`` says why there is no certificate, and
    ``proviso`` ends the claim of one that is not quite about the goal.
    """

    score: float
    certificate: Certificate | None
    system: UncertainSystem
    perturbation: Any
    reason: str
    proviso: str = ""


def require_provable(measure: Measure, model: UncertainSystem) -> None:
    """Refuse a goal for which no certificate exists."""
    advice = "Leave robust=True out for a probabilistic guarantee"
    if isinstance(measure, ControllerDecay):
        return
    if isinstance(measure, PeakGain | Energy):
        if not measure.channel.is_whole_axis:
            raise ModelError(
                f"robust=True cannot prove the {measure.name}. {advice}, or replace the band by a "
                "weight."
            )
    elif not isinstance(measure, LeastOfModes) or measure.band or measure.max_loss is not None:
        raise ModelError(f"robust=True proves Poles only without band and max_loss. {advice}.")
    elif any(model._structure.is_complex):
        raise ModelError(
            f"No {measure.name} holds for all unmodelled dynamics, whose own poles may lie "
            f"anywhere. {advice}, limit a norm or Margins instead, or give a delay "
            "cover=False."
        )


def prove(
    measure: Measure, scalings: Vector, attained: float, loop: UncertainLoop, deadline: Deadline
) -> Proof:
    """Bound a measure whose worst score on the plants so far is ``attained``."""
    if isinstance(measure, LeastOfModes):
        return _prove_poles(measure, attained, loop, deadline)
    assert isinstance(measure, PeakGain | Energy)
    system, proviso = loop.channel(measure.channel, scalings)
    analysis = worst_case_h2 if isinstance(measure, Energy) else worst_case_hinf
    norm = analysis(system, time_varying=False, time_limit=deadline.remaining, progress=False)
    score = float(measure.score(np.array(norm.upper)))
    return Proof(score, norm.certificate, system, norm.perturbation, norm.reason, proviso)


def _prove_poles(
    measure: LeastOfModes, attained: float, loop: UncertainLoop, deadline: Deadline
) -> Proof:
    """Try figures ever further below the attained one, and the limit on the way."""
    reached = float(measure.value(np.array(attained)))
    figures = {reached * (1 - shortfall) for shortfall in _SHORTFALLS}
    if measure.limit and measure.limit < reached:
        figures.add(measure.limit)
    for figure in sorted(figures, reverse=True):
        system = loop.damped(figure) if measure.is_damping else loop.decaying(figure)
        found = robust_stability(
            system, time_varying=False, time_limit=deadline.share(0.5).remaining, progress=False
        )
        if found:
            return Proof(
                float(measure.score(np.array(figure))), found.certificate, system, None, ""
            )
        # In discrete time, the region that is proved is smaller than the goal's.
        is_refuted = found.status == "unstable" and not (measure.is_damping and system.dt)
        if is_refuted or deadline.expired:
            break
    return Proof(math.inf, None, system, found.perturbation, found.reason)
