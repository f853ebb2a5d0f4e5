"""Modes that no feedback can move to where they are wanted."""

import control
import numpy as np

from ctrlrobust.errors import InfeasibleError
from ctrlrobust.linalg.balancing import balance, power_of_two, rescale
from ctrlrobust.linalg.riccati import solve_riccati
from ctrlrobust.linalg.spectrum import (
    damping_ratios,
    least_stable,
    name_eigenvalue,
    rounding_margin,
    uncontrollable_eigenvalues,
)
from ctrlrobust.linalg.types import ComplexArray, Matrix
from ctrlrobust.lmi.dissipation.plant import Model
from ctrlrobust.lmi.dissipation.specification import Specification
from ctrlrobust.lmi.dissipation.weights import state_weights
from ctrlrobust.models import PolytopicSystem
from ctrlrobust.models.systems import is_discrete, sampling_time


def require_movable_modes(system: Model, level: float, wanted: Specification) -> None:
    """Name a mode of the nominal plant, or of a vertex, that rules the specification out."""
    plants = {"The plant": system.nominal}
    if isinstance(system, PolytopicSystem):
        plants = {"The centre of the polytope": system.nominal}
        if level >= 1:
            plants = {f"Vertex {k}": vertex for k, vertex in enumerate(system.vertices)} | plants
    for name, sys in plants.items():
        if fault := _fixed_mode_fault(sys, wanted):
            raise InfeasibleError(f"{name} has a mode at {fault}")


def _fixed_mode_fault(sys: control.StateSpace, wanted: Specification) -> str | None:
    modes, discrete = _fixed_modes(sys, wanted.Q), is_discrete(sys)
    if not modes.size:
        return None
    margin = rounding_margin(rescale(sys.A, balance(sys.A)), discrete)
    mode = least_stable(modes, margin, discrete)
    if mode is not None and not _is_stabilized_anyway(sys):
        return (
            f"{name_eigenvalue(mode)} that no input moves, so it is not stabilisable. "
            f"Add an actuator that reaches this mode, or remove it from the model."
        )
    modes = modes[modes != 0] if discrete else modes
    poles = np.asarray(np.log(modes) / sampling_time(sys) if discrete else modes, complex)
    measures = {"decay": -poles.real, "damping": damping_ratios(poles)}
    for option, values in measures.items():
        asked = getattr(wanted, option)
        if asked and mode is None and values.min(initial=np.inf) <= asked:
            return (
                f"{name_eigenvalue(modes[np.argmin(values)])} that no input moves, so {option} "
                f"must be below {values.min():.6g}, but it is {asked:g}."
            )
    return None


def _fixed_modes(sys: control.StateSpace, Q: Matrix) -> ComplexArray:
    """A coupling that passes for rounding in the states' own units may be plain in those of Q."""
    weights = np.sqrt(np.abs(np.diag(Q)))
    scalings = np.ones(len(Q)), 1 / power_of_two(weights)
    found = (uncontrollable_eigenvalues(rescale(sys.A, d), sys.B / d[:, None]) for d in scalings)
    return min(found, key=len)


def _is_stabilized_anyway(sys: control.StateSpace) -> bool:
    """A rank test can mistake a weakly driven mode for a fixed one; a gain that works cannot."""
    Q = np.diag(state_weights(sys.A, sys.B, np.zeros_like(sys.A)))
    return (
        solve_riccati(sys.A, sys.B, Q, np.eye(sys.ninputs), discrete=is_discrete(sys)) is not None
    )
