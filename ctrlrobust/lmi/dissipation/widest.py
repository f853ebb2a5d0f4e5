"""The search for the largest level at which a state feedback exists."""

import math

from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.lmi.dissipation.certificates import FeedbackCertificate
from ctrlrobust.lmi.dissipation.design import Designer


def widest_design(
    designer: Designer, top: float, tolerance: float
) -> tuple[FeedbackCertificate, float]:
    """Return the design at the largest level up to ``top``, and the least level that is refuted.

    The Riccati route says where to look first. From there the steps widen until the limit is
    bracketed, and then the bracket is halved.
    """
    designer.require_affordable(top)
    best, ceiling, failed = designer.design(0), math.inf, math.inf
    level, step = top, 4.0
    if designer.polytope:
        level = min(top, 1.0)
    elif (stall := designer.climb(top)) < top:
        level = stall * (1 if designer.deadline.expired else 1 - tolerance / 2) or top
        step = tolerance
    for _ in range(100):
        try:
            best = designer.design(level)
        except InfeasibleError:
            failed = ceiling = level
        except InconclusiveError:
            failed = level
        if best.level >= min(top, failed * (1 - tolerance)) or designer.deadline.expired:
            break
        if math.isinf(failed):
            level = min(top, level * (1 + step))
        else:
            level = math.sqrt(best.level * failed) or level / (1 + step)
        step = min(8 * step, 9)
    return best, ceiling
