"""Units of the states, the inputs and time in which the LMIs' variables are of order one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ctrlrobust.linalg.balancing import rescale
from ctrlrobust.linalg.riccati import solve_riccati
from ctrlrobust.linalg.types import Matrix, Vector, unit_diagonal
from ctrlrobust.scenario.feedback.goal import Goal, state_units, typical_rate
from ctrlrobust.scenario.feedback.plants import Plants

# The least share of the disturbance that every state gets, so that stability is strict.
_EXCITATION = 1e-6
# Extra decay, relative to the plant's speed, of the regulators that the units are taken from.
_HASTE = (0.0, 0.1, 1.0)


@dataclass(frozen=True, eq=False)
class Frame:
    """A choice of units, for the user's goal or for one that disturbs every state a little."""

    goal: Goal
    states: Vector
    inputs: Vector
    rate: float

    def samples(self, plants: Plants) -> Matrix:
        """Return each plant's ``[A B]``, or in discrete time ``[A - I, B]``, in these units."""
        change = plants.A - self.goal.discrete * np.eye(len(self.states))
        stacked = np.concatenate([change * self.states, plants.B * self.inputs], axis=2)
        return stacked / (self.rate * self.states[:, None])

    def scaled_goal(self) -> Goal:
        """Return the goal in these units. Costs stay as they are, but every state has a weight."""
        Q = self.goal.Q * np.outer(self.states, self.states)
        R = self.goal.R * np.outer(self.inputs, self.inputs)
        if not is_definite(unit_diagonal(Q)[0]):  # an optimum at infinite Y would not be attained
            Q = Q + _EXCITATION * (np.trace(Q) + np.trace(R)) / len(Q) * np.eye(len(Q))
        return replace(
            self.goal,
            Q=Q,
            R=R,
            disturbance=self.goal.disturbance / (math.sqrt(self.rate) * self.states[:, None]),
            decay=self.goal.decay / self.rate,
        )


def natural_frames(A: Matrix, B: Matrix, goal: Goal) -> list[Frame]:
    """Return the frames of one plant's optimal regulator, and then of ever faster ones.

    A shared Lyapunov matrix may need far more gain than the weights ask of a single plant.
    """
    units = state_units(A, B, goal)
    rate = typical_rate(np.linalg.eigvals(A).astype(complex), goal.discrete)
    decay = goal.decay * (goal.shape.dt or 1)
    definite = goal.blurred(units, _EXCITATION)
    regulated = (_regulated(A, B, definite, units, decay + haste * rate) for haste in _HASTE)
    frames = [frame for frame in regulated if frame is not None]
    if not frames:
        inputs = np.sqrt(np.diag(definite.Q) @ units**2 / np.diag(goal.R))
        frames = [Frame(goal, units, inputs, rate)]
    states = frames[0].states
    if not is_definite(goal.W / np.outer(states, states)):
        goal = replace(goal, disturbance=goal.blurred(states, _EXCITATION).disturbance)
    return [replace(frame, goal=goal) for frame in frames]


def is_definite(matrix: Matrix) -> bool:
    """Tell whether a matrix is positive definite by more than a solver's tolerance can undo."""
    spectrum = np.linalg.eigvalsh(matrix)
    return bool(spectrum[0] > _EXCITATION * spectrum.mean())


def _regulated(A: Matrix, B: Matrix, goal: Goal, units: Vector, decay: float) -> Frame | None:
    """Return the spread of the states and inputs under the LQR that has the given decay rate."""
    A, B, squares = rescale(A, units), B / units[:, None], np.outer(units, units)
    if goal.discrete:
        speedup = math.exp(min(decay, 10.0))
        A, B = speedup * A, speedup * B
    else:
        A = A + decay * np.eye(len(A))
    regulator = solve_riccati(A, B, goal.Q * squares, goal.R, discrete=goal.discrete)
    if regulator is None:
        return None
    X = regulator.closed_loop.controllability(goal.W / squares)
    if (np.diag(X) <= 0).any():
        return None
    # An input that the regulator hardly uses may still be needed for the other plants.
    idle = 1e-2 * np.sum(goal.Q * squares * X) / np.diag(goal.R)
    inputs = np.sqrt(np.abs(np.diag(regulator.K @ X @ regulator.K.T)) + idle)
    rate = typical_rate(regulator.closed_loop.eigenvalues, goal.discrete)
    return Frame(goal, units * np.sqrt(np.diag(X)), inputs, rate)
