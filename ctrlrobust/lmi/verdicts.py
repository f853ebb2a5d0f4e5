"""The analyses of stability as other parts of the library call them: with a `Deadline`.

The arguments are not checked again. Each function chooses the route that its model takes.
"""

from ctrlrobust.lmi.blocks.radius import bound_radius, decide_stability
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.lmi.mu.analysis import MuAnalysis
from ctrlrobust.lmi.polytope.analysis import polytope_radius, polytope_stability
from ctrlrobust.lmi.results import RobustStability, StabilityRadius
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.runtime.limits import Deadline, blas_threads


def radius_of(model: Model, time_varying: bool, deadline: Deadline) -> StabilityRadius:
    """Bound the level at which a model loses stability."""
    if isinstance(model, PolytopicSystem):
        return polytope_radius(model, deadline)
    loop = MDelta.of(model).conditioned()
    labels = tuple(block.name or f"block {k}" for k, block in enumerate(model.blocks))
    with blas_threads(len(loop.A)):
        return bound_radius(MuAnalysis(loop, deadline), time_varying, labels)


def stability_of(
    model: Model, level: float, time_varying: bool, deadline: Deadline
) -> RobustStability:
    """Decide whether a model is stable up to a level."""
    if isinstance(model, PolytopicSystem):
        return polytope_stability(model, level, deadline)
    loop = MDelta.of(model).conditioned()
    with blas_threads(len(loop.A)):
        return decide_stability(MuAnalysis(loop, deadline), level, time_varying)
