"""What a state feedback must achieve, and the inequalities that say so."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import control
import numpy as np
import scipy.linalg

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.lmi.dissipation.inequality import Region
from ctrlrobust.lmi.dissipation.plant import Model, Plant, plants_of
from ctrlrobust.models.checks import as_matrix, as_number, as_symmetric, as_vector
from ctrlrobust.models.systems import sampling_time


class Claim(NamedTuple):
    """One dissipation inequality, for each of some plants whose loop is still open.

    With a ``gain``, the plants' last inputs are disturbances, of which the weighted output may
    be that many times as large.
    """

    name: str
    plants: list[Plant]
    region: Region
    weight: Matrix | None = None
    gain: float | None = None


@dataclass(frozen=True, eq=False)
class Specification:
    """The checked arguments of `robust_feedback`, under the same names."""

    Q: Matrix
    R: Matrix
    disturbance: Matrix
    x0: Matrix
    decay: float = 0.0
    damping: float = 0.0
    hinf: float | None = None
    regulated: Matrix | None = None
    input_limit: Vector | None = None

    @property
    def is_riccati(self) -> bool:
        """Whether the cost's inequality is the only one."""
        return not self.damping and self.hinf is None and self.input_limit is None

    def eased(self, share: float) -> "Specification":
        """Ask for only this share of each requirement."""
        return replace(
            self,
            decay=share * self.decay,
            damping=share * self.damping,
            hinf=None if self.hinf is None else self.hinf / share,
            input_limit=None if self.input_limit is None else self.input_limit / share,
        )

    def claims(self, system: Model, level: float) -> list[Claim]:
        """Return the cost's claim, which holds the decay rate too, and then any others."""
        step, plants = sampling_time(system.nominal), plants_of(system, level)
        weight = scipy.linalg.block_diag(self.Q, self.R)

        def observing(outputs: Matrix) -> list[Plant]:
            return [plant.with_outputs(outputs) for plant in plants]

        everything = np.eye(len(weight))
        claims = [Claim("cost", observing(everything), Region.of_decay(self.decay, step), weight)]
        if self.damping:
            region = Region.of_damping(self.damping, step)
            claims.append(Claim("damping", observing(everything[:0]), region))
        if self.hinf is not None:
            outputs = everything if self.regulated is None else self.regulated
            weight = weight if self.regulated is None else np.eye(len(outputs))
            disturbed = [plant.with_disturbance(self.disturbance) for plant in observing(outputs)]
            claims.append(Claim("hinf", disturbed, Region.of_decay(0, step), weight, self.hinf))
        return claims


def as_specification(
    sys: control.StateSpace,
    Q: Any,
    R: Any,
    *,
    decay: Any,
    damping: Any,
    hinf: Any,
    regulated: Any,
    input_limit: Any,
    x0: Any,
    disturbance: Any,
) -> Specification:
    """Check what the user asks of a feedback for ``sys``."""
    require_states_and_inputs(sys)
    n, m = sys.B.shape
    E = np.eye(n) if disturbance is None else _as_directions(disturbance, "disturbance", n)
    decay = as_number(decay, "decay", at_least=0)
    if decay * sampling_time(sys) > 30:
        raise ModelError(f"decay = {decay:g} is beyond floating point at dt = {sys.dt}.")
    damping = as_number(damping, "damping", at_least=0, below=1)
    if regulated is not None and hinf is None:
        raise ModelError("regulated is the output that hinf bounds. Give hinf too, or drop it.")
    if x0 is not None and input_limit is None:
        raise ModelError(
            "x0 is where input_limit holds from. Give input_limit too; or, for the "
            "cost from one initial state, pass that state as disturbance."
        )
    return Specification(
        as_symmetric(Q, "Q", n, "semidefinite"),
        as_symmetric(R, "R", m, "definite"),
        E,
        E if x0 is None else _as_directions(x0, "x0", n),
        decay,
        damping,
        None if hinf is None else as_number(hinf, "hinf", above=0),
        None if regulated is None else _as_regulated(regulated, n, m),
        None if input_limit is None else _as_limits(input_limit, m),
    )


def require_states_and_inputs(sys: control.StateSpace) -> None:
    """Refuse a plant for which state feedback means nothing."""
    if not (sys.nstates and sys.ninputs):
        raise ModelError(
            f"State feedback needs at least one state and one input, but the system has "
            f"{sys.nstates} states and {sys.ninputs} inputs."
        )


def _as_directions(value: Any, name: str, states: int) -> Matrix:
    matrix = as_matrix(value, name, rows=states)
    if not matrix.any():
        raise ModelError(f"{name} must not be zero.")
    return matrix


def _as_regulated(value: Any, states: int, inputs: int) -> Matrix:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ModelError("regulated must be a pair (C, D), for the output C x + D u.")
    C = as_matrix(value[0], "The C of regulated", columns=states)
    D = np.full((len(C), inputs), value[1]) if np.isscalar(value[1]) else value[1]
    return np.hstack([C, as_matrix(D, "The D of regulated", len(C), inputs)])


def _as_limits(value: Any, inputs: int) -> Vector:
    limits = as_vector(value, "input_limit", inputs, infinite=True)
    if (limits <= 0).any() or np.isinf(limits).all():
        raise ModelError(f"input_limit must be positive, and finite for some input, not {limits}.")
    return limits
