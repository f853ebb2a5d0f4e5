"""Earn a guarantee from scenarios that played no part in the design.

A gain passes a try if few enough fresh plants fail. Each try spends a part of beta, and the parts
add up to at most beta, so the guarantee holds for whichever try is the first to pass.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from ctrlrobust.errors import ModelError
from ctrlrobust.scenario.bounds import sample_size, violation_level
from ctrlrobust.scenario.feedback.outcomes import Outcomes

RETRIES = 7
_RESERVE = 1e-6  # the least share of beta that the first try leaves to the others


@dataclass(frozen=True)
class Tries:
    """How many fresh plants the first try takes, and each of the later ones."""

    first: int
    later: int


def plan_tries(epsilon: float, beta: float, discard: int, head_start: float = 1.0) -> Tries:
    """Size the tries. The later ones share what rounding the first up to a whole number saves.

    ``head_start`` bounds the probability that the first gain's risk exceeds ``epsilon`` to begin
    with, as after the first step of FAST.
    """
    allowed = first_share(beta) / max(head_start, 1e-300)
    first = sample_size(epsilon, allowed, 1, discarded=discard) if allowed < 1 else discard + 1
    spent = head_start * float(scipy.special.bdtr(discard, first, epsilon))
    left = max(beta - spent, _RESERVE * beta)
    return Tries(first, sample_size(epsilon, left / RETRIES, 1, discarded=discard))


def first_share(beta: float) -> float:
    """Return the most that the first try may spend."""
    return beta * (1 - _RESERVE)


def cost_level(outcomes: Outcomes, discard: int) -> float:
    """Return the cost that all but ``discard`` plants meet; infinite if more than that fail."""
    return float(np.sort(outcomes.levels)[-1 - discard])


def supported_risk(count: int, beta: float, discard: int, failures: int) -> float:
    """Return the risk that one try on ``count`` plants supports, however many of them fail.

    Each number of failures beyond ``discard`` is a separate try, with its own part of the reserve.
    """
    if failures <= discard:
        return violation_level(count, first_share(beta), 1, discarded=discard)
    return violation_level(count, _RESERVE * beta / count, 1, discarded=failures)


def require_recorded(available: float, needed: int, purpose: str, advice: str) -> None:
    """Refuse too few recorded plants, and say how many it takes."""
    if available < needed:
        raise ModelError(
            f"At least {needed} plants are needed {purpose}, but only {available} are recorded. "
            f"{advice}"
        )
