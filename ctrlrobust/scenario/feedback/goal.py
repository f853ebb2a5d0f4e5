"""What a closed loop is judged by: its quadratic cost, and where its poles lie."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, power_of_two
from ctrlrobust.linalg.gramians import Gramians
from ctrlrobust.linalg.spectrum import damping_ratios
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector
from ctrlrobust.models.checks import as_choice, as_matrix, as_number, as_symmetric
from ctrlrobust.scenario.feedback.plants import Shape

_ORIGIN = 1e-150  # stands for z = 0, which has no logarithm


@dataclass(frozen=True, eq=False)
class Goal:
    """The weights of the cost ``trace(P W)``, where ``W = E E'``, and the limits on the poles."""

    shape: Shape
    Q: Matrix
    R: Matrix
    disturbance: Matrix
    output_feedback: bool = False
    decay: float = 0.0
    damping: float = 0.0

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
    def claim(self) -> str:
        """What a plant's loop must be, in words."""
        limits = [f"decaying at rate {self.decay:g} or more"] * (self.decay > 0)
        limits += [f"damped with ratio {self.damping:g} or more"] * (self.damping > 0)
        *others, last = "stable", *limits
        return f"{', '.join(others)} and {last}" if others else last

    def continuous(self, poles: ComplexArray) -> ComplexArray:
        """Map poles to the s-plane, where decay rate and damping ratio are defined."""
        if not self.discrete:
            return poles
        away = np.where(np.abs(poles) < _ORIGIN, _ORIGIN, poles).astype(complex)
        return np.log(away) / self.shape.dt

    def shortfalls(self, poles: ComplexArray) -> Matrix:
        """Return by what share each pole misses each limit, along a new last axis.

        A limit that is not set counts as met by a wide margin, which is -1.
        """
        s = self.continuous(poles)
        unset = np.full(s.shape, -1.0)
        slow = 1 + s.real / self.decay if self.decay else unset
        ringing = 1 - damping_ratios(s) / self.damping if self.damping else unset
        return np.maximum(np.stack([slow, ringing], axis=-1), -1.0)

    def shortfall_slopes(self, poles: ComplexArray) -> ComplexArray:
        """Return g such that moving a pole by dp changes its `shortfalls` by ``Re(g dp)``."""
        s = self.continuous(poles)
        slow = np.full(s.shape, 1 / (self.decay or np.inf))
        ringing = s.imag * (s.imag + 1j * s.real) / np.abs(s) ** 3 / (self.damping or np.inf)
        slopes = np.stack([slow, ringing], axis=-1) * (self.shortfalls(poles) > -1)
        if self.discrete:
            slopes = slopes / (self.shape.dt * np.exp(s * self.shape.dt))[..., None]
        return slopes

    def blurred(self, units: Vector, share: float) -> "Goal":
        """Excite and weigh every state a little, so that no mode can turn unstable at no cost."""
        variance = units**2
        excitation = np.mean(np.diag(self.W) / variance) or 1.0
        weight = np.mean(np.diag(self.Q) * variance) or 1.0
        return replace(
            self,
            Q=self.Q + np.diag(share * weight / variance),
            disturbance=np.hstack([self.disturbance, np.diag(np.sqrt(share * excitation) * units)]),
        )


def as_goal(
    shape: Shape, Q: Any, R: Any, disturbance: Any, output_feedback: Any, decay: Any, damping: Any
) -> Goal:
    """Check the user's weights and limits against the plants' shape."""
    E = np.eye(shape.states) if disturbance is None else disturbance
    E = as_matrix(E, "disturbance", rows=shape.states)
    if not E.any():
        raise ModelError("disturbance is zero, so every gain would cost nothing.")
    goal = Goal(
        shape,
        as_symmetric(Q, "Q", shape.states, "semidefinite"),
        as_symmetric(R, "R", shape.inputs, "definite"),
        E,
        as_choice(output_feedback, "output_feedback", (False, True)),
        as_number(decay, "decay", at_least=0),
        as_number(damping, "damping", at_least=0, below=1),
    )
    if not goal.gain_shape[1]:
        raise ModelError("output_feedback=True needs plants with at least one output.")
    return goal


def typical_rate(poles: ComplexArray, discrete: bool) -> float:
    """Return the speed of a middling mode: per second, or per step in discrete time."""
    speeds = np.abs(poles - discrete).ravel()
    moving = speeds[speeds > 1e-6 * speeds.max()]
    return float(np.median(moving)) if moving.size else 1.0


def state_units(A: Matrix, B: Matrix, goal: Goal) -> Vector:
    """Return how far the disturbance and the inputs move each state, once A is made stable.

    These sizes change with the states' units exactly as the states do.
    """
    poles = np.linalg.eigvals(A).astype(complex)
    rate = typical_rate(poles, goal.discrete)
    if goal.discrete:
        calmed = A / (max(np.abs(poles).max(), 1.0) + rate)
    else:
        calmed = A - (max(poles.real.max(), 0.0) + rate) * np.eye(len(A))
    equation = Gramians(calmed, goal.discrete)
    disturbed = np.diag(equation.controllability(goal.W)).clip(0)
    driven = np.diag(equation.controllability(B @ np.linalg.solve(goal.R, B.T))).clip(0)
    both = (disturbed > 0) & (driven > 0)
    ratio = (disturbed[both] / driven[both]).min() if both.any() else 1.0
    units = np.sqrt(disturbed + ratio * driven)
    # A state that nothing reaches takes its unit from the couplings in A.
    fallback = balance(A)
    reached = units > 1e-12 * fallback * (units / fallback).max()
    reached |= np.diag(goal.W) > 0
    typical = power_of_two(np.median(units[reached] / fallback[reached]))
    return np.where(reached, units, typical * fallback)
