"""Units of the states, the inputs and time in which the LMIs' variables are of order one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from ctrlrobust.design.plants import Stack
from ctrlrobust.design.regulator import regularized, state_units, typical_rate
from ctrlrobust.linalg.balancing import rescale
from ctrlrobust.linalg.riccati import solve_riccati
from ctrlrobust.linalg.types import Matrix, Vector, symmetric, unit_diagonal
from ctrlrobust.scenario.feedback.specification import Specification

# The least share of the disturbance that every state gets, so that stability is strict.
_EXCITATION = 1e-6
# Extra decay, relative to the plant's speed, of the regulators that the units are taken from.
_HASTE = (0.0, 0.1, 1.0)
# Beyond this condition number of their correlations, the states are mixed, by at most the second.
_CORRELATED, _MOST_MIXED = 100, 1e4


@dataclass(frozen=True, eq=False)
class ProgramUnits:
    """A choice of units, for the user's goal or for one that disturbs every state a little.

    The program's states z stand for ``x = states * (mixing @ z)``.
    """

    spec: Specification
    states: Vector
    inputs: Vector
    rate: float
    mixing: Matrix

    def samples(self, plants: Stack) -> Matrix:
        """Return each plant's ``[A B]``, or in discrete time ``[A - I, B]``, in these units."""
        change = plants.A - self.spec.discrete * np.eye(len(self.states))
        stacked = np.concatenate([change * self.states @ self.mixing, plants.B * self.inputs], 2)
        return np.linalg.inv(self.mixing) @ (stacked / (self.rate * self.states[:, None]))

    @property
    def mixes(self) -> bool:
        return not np.array_equal(self.mixing, np.eye(len(self.states)))

    def scaled_spec(self) -> Specification:
        """Return the goal in these units. Costs stay as they are, but every state has a weight."""
        Q = self.spec.Q * np.outer(self.states, self.states)
        R = self.spec.R * np.outer(self.inputs, self.inputs)
        definite = is_definite(unit_diagonal(Q)[0])
        Q = symmetric(self.mixing.T @ Q @ self.mixing)
        if not definite:  # an optimum at infinite Y would not be attained
            Q = Q + _EXCITATION * (np.trace(Q) + np.trace(R)) / len(Q) * np.eye(len(Q))
        disturbance = self.spec.disturbance / (math.sqrt(self.rate) * self.states[:, None])
        return replace(
            self.spec,
            Q=Q,
            R=R,
            disturbance=np.linalg.solve(self.mixing, disturbance),
            decay=self.spec.decay / self.rate,
        )


@dataclass(frozen=True, eq=False)
class UnitChoices:
    """The units to try first, and others, which are found only if the solver fails in those."""

    first: ProgramUnits
    _others: Iterator[ProgramUnits]

    @cached_property
    def others(self) -> list[ProgramUnits]:
        return list(self._others)


def natural_units(plant: Stack, spec: Specification) -> UnitChoices:
    """Return the frames of one plant's optimal regulator, and then of ever faster ones.

    A shared Lyapunov matrix may need far more gain than the weights ask of a single plant. States
    that move almost as one stall the solver, so a frame that decorrelates them then comes first.
    """
    A, B, units = plant.A[0], plant.B[0], state_units(plant, spec.cost)
    rate = typical_rate(np.linalg.eigvals(A).astype(complex), spec.discrete)
    decay = spec.decay * (spec.shape.dt or 1)
    Q, E = regularized(spec.Q, spec.disturbance, units, _EXCITATION)
    definite = replace(spec, Q=Q, disturbance=E)
    regulated = (_regulated(A, B, definite, units, decay + haste * rate) for haste in _HASTE)
    others: Iterator[ProgramUnits] = filter(None, regulated)
    first, unmixed = next(others, None), np.eye(len(A))
    if first is None:
        inputs = np.sqrt(np.diag(definite.Q) @ units**2 / np.diag(spec.R))
        first = ProgramUnits(spec, units, inputs, rate, unmixed)
    elif np.linalg.cond(first.mixing) ** 2 > _CORRELATED:
        others = chain([first], others)
    else:
        first = replace(first, mixing=unmixed)
    states = first.states
    if not is_definite(spec.W / np.outer(states, states)):
        axes = states[:, None] * first.mixing
        share = _EXCITATION * np.mean(np.diag(spec.W) / states**2)
        spec = replace(spec, disturbance=np.hstack([spec.disturbance, math.sqrt(share) * axes]))
    return UnitChoices(
        replace(first, spec=spec), (replace(each, spec=spec, mixing=unmixed) for each in others)
    )


def is_definite(matrix: Matrix) -> bool:
    """Tell whether a matrix is positive definite by more than a solver's tolerance can undo."""
    spectrum = np.linalg.eigvalsh(matrix)
    return bool(spectrum[0] > _EXCITATION * spectrum.mean())


def _regulated(
    A: Matrix, B: Matrix, spec: Specification, units: Vector, decay: float
) -> ProgramUnits | None:
    """Return the spread of the states and inputs under the LQR that has the given decay rate."""
    A = rescale(A, units)
    B = B / units[:, None]
    squares = np.outer(units, units)
    if spec.discrete:
        speedup = math.exp(min(decay, 10.0))
        A, B = speedup * A, speedup * B
    else:
        A = A + decay * np.eye(len(A))
    regulator = solve_riccati(A, B, spec.Q * squares, spec.R, discrete=spec.discrete)
    if regulator is None:
        return None
    X = regulator.closed_loop.controllability(spec.W / squares)
    if (np.diag(X) <= 0).any():
        return None
    # An input that the regulator hardly uses may still be needed for the other plants.
    idle = 1e-2 * np.sum(spec.Q * squares * X) / np.diag(spec.R)
    inputs = np.sqrt(np.abs(np.diag(regulator.K @ X @ regulator.K.T)) + idle)
    rate = typical_rate(regulator.closed_loop.eigenvalues, spec.discrete)
    correlation, spread = unit_diagonal(X)
    spectrum, axes = np.linalg.eigh(correlation)
    mixing = axes * np.sqrt(np.maximum(spectrum, spectrum[-1] / _MOST_MIXED)) @ axes.T
    return ProgramUnits(spec, units * spread, inputs, rate, mixing)
