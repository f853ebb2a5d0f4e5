"""What a closed loop is judged by: its quadratic cost, and where its poles lie."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctrlrobust.checks import as_flag
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, power_of_two
from ctrlrobust.linalg.gramians import Gramians
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector
from ctrlrobust.models.regions import PoleRegion
from ctrlrobust.models.specification import QuadraticSpecification, as_quadratic
from ctrlrobust.scenario.feedback.batch import Shape


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification(QuadraticSpecification):
    """The weights of the cost ``trace(P W)``, where ``W = E E'``, and the limits on the poles."""

    shape: Shape
    output_feedback: bool = False

    @cached_property
    def W(self) -> Matrix:
        return self.disturbance @ self.disturbance.T

    @property
    def discrete(self) -> bool:
        return self.shape.dt > 0

    @property
    def limits_poles(self) -> bool:
        return self.decay > 0 or self.damping > 0

    @property
    def gain_shape(self) -> tuple[int, int]:
        return self.shape.inputs, self.shape.outputs if self.output_feedback else self.shape.states

    @property
    def stated_gain_shape(self) -> tuple[int, int]:
        """The shape of K as the user sees it, without columns for the hidden states."""
        rows, columns = self.gain_shape
        return rows, columns if self.output_feedback else self.shape.modeled

    def padded[Entry: np.generic](self, gain: NDArray[Entry]) -> NDArray[Entry]:
        """Give a gain, or its pattern, a column of zeros for each hidden state."""
        return np.pad(gain, ((0, 0), (0, self.gain_shape[1] - gain.shape[1])))

    @cached_property
    def poles(self) -> PoleRegion:
        """Where a plant's closed-loop poles must lie."""
        return self.region(float(self.shape.dt))

    def regularized(self, units: Vector, share: float) -> "Specification":
        """Excite and weigh every state a little, so that no mode can turn unstable at no cost."""
        variance = units**2
        excitation = np.mean(np.diag(self.W) / variance) or 1.0
        weight = np.mean(np.diag(self.Q) * variance) or 1.0
        return replace(
            self,
            Q=self.Q + np.diag(share * weight / variance),
            disturbance=np.hstack([self.disturbance, np.diag(np.sqrt(share * excitation) * units)]),
        )


def as_specification(
    shape: Shape, Q: Any, R: Any, disturbance: Any, output_feedback: Any, decay: Any, damping: Any
) -> Specification:
    """Check the user's weights and limits against the plants' shape."""
    quadratic = as_quadratic(shape.modeled, shape.inputs, Q, R, disturbance, decay, damping)
    quadratic = replace(
        quadratic,
        Q=np.pad(quadratic.Q, (0, shape.hidden)),
        disturbance=np.pad(quadratic.disturbance, ((0, shape.hidden), (0, 0))),
    )
    output_feedback = as_flag(output_feedback, "output_feedback")
    if output_feedback and not shape.outputs:
        raise ModelError("output_feedback=True needs plants with at least one output.")
    return Specification(**vars(quadratic), shape=shape, output_feedback=output_feedback)


def typical_rate(poles: ComplexArray, discrete: bool) -> float:
    """Return the speed of a middling mode: per second, or per step in discrete time."""
    speeds = np.abs(poles - discrete).ravel()
    moving = speeds[speeds > 1e-6 * speeds.max()]
    return float(np.median(moving)) if moving.size else 1.0


def state_units(A: Matrix, B: Matrix, spec: Specification) -> Vector:
    """Return how far the disturbance and the inputs move each state, once A is made stable.

    These sizes change with the states' units exactly as the states do.
    """
    poles = np.linalg.eigvals(A).astype(complex)
    rate = typical_rate(poles, spec.discrete)
    if spec.discrete:
        calmed = A / (max(np.abs(poles).max(), 1.0) + rate)
    else:
        calmed = A - (max(poles.real.max(), 0.0) + rate) * np.eye(len(A))
    equation = Gramians(calmed, spec.discrete)
    disturbed = np.diag(equation.controllability(spec.W)).clip(0)
    driven = np.diag(equation.controllability(B @ np.linalg.solve(spec.R, B.T))).clip(0)
    both = (disturbed > 0) & (driven > 0)
    ratio = (disturbed[both] / driven[both]).min() if both.any() else 1.0
    units = np.sqrt(disturbed + ratio * driven)
    # A state that nothing reaches takes its unit from the couplings in A.
    fallback = balance(A)
    reached = units > 1e-12 * fallback * (units / fallback).max()
    reached |= np.diag(spec.W) > 0
    typical = power_of_two(np.median(units[reached] / fallback[reached]))
    return np.where(reached, units, typical * fallback)
