"""The search for the largest level at which a state feedback exists."""

import math

import control
import numpy as np

from ctrlrobust.errors import InconclusiveError, InfeasibleError, ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.lmi.dissipation.certificates import FeedbackCertificate
from ctrlrobust.lmi.dissipation.design import Designer
from ctrlrobust.lmi.dissipation.game import state_weights
from ctrlrobust.lmi.dissipation.plant import Model
from ctrlrobust.lmi.dissipation.specification import require_states_and_inputs
from ctrlrobust.models import PolytopicSystem
from ctrlrobust.models.systems import is_discrete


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
    elif (stall := designer.highest_play(top).level) < top:
        level, step = stall * (1 - tolerance / 2), tolerance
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


def default_weights(sys: control.StateSpace) -> tuple[Matrix, Matrix]:
    """Return Q and R under which control matters as much as the plant's own motion."""
    require_states_and_inputs(sys)
    on_states, on_inputs, _ = _natural_weights(sys)
    return np.diag(on_states**2), np.diag(on_inputs**2)


def natural_level(model: Model) -> float:
    """Return the level at which the uncertainty is about as large as the plant."""
    sys = model.nominal
    on_states, on_inputs, rate = _natural_weights(sys)
    if isinstance(model, PolytopicSystem):
        changes = [np.hstack([v.A - sys.A, v.B - sys.B]) for v in model.vertices]
    else:
        right = np.hstack([model.right, model.right_input])
        changes = [
            np.abs(model.left[:, w]).sum(1)[:, None] * np.abs(right[z]).sum(0)
            for w, z in model.slices
        ]
    units = on_states[:, None] / np.concatenate([on_states, on_inputs])
    size = max((np.abs(change * units).max() for change in changes), default=0)
    if not size:
        raise ModelError("system has no uncertainty in A or B, so there is no radius to maximise.")
    return float(rate / size)


def _natural_weights(sys: control.StateSpace) -> tuple[Matrix, Matrix, float]:
    """Return the reciprocal units of the states and the inputs, and the plant's rate in them."""
    A = sys.A - is_discrete(sys) * np.eye(sys.nstates)
    on_states = np.sqrt(state_weights(A, sys.B, np.zeros_like(A)))
    rate = float(np.abs(on_states[:, None] * A / on_states).max()) or 1.0
    push = np.abs(on_states[:, None] * sys.B).max(axis=0)
    return on_states, np.where(push > 0, push / rate, 1), rate
