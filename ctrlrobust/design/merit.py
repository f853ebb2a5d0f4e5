"""The worst of the goals on a few plants, as a function of the variables."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measured import closed_loops
from ctrlrobust.design.measures.base import Measure, Reading, Slopes
from ctrlrobust.design.plants import Plants
from ctrlrobust.design.problem import Problem
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector
from ctrlrobust.optimize.minimax_step import LIMIT, OBJECTIVE, WALL
from ctrlrobust.optimize.sqp import Pieces

_WINDOW = 0.7  # a piece that scores this far below the worst, a factor of 2, is left out of a step
_APPROACH = 0.9  # a step may take a pole this share of its way to the stability boundary
_FAST = 30.0  # times the fastest dynamics of the plant and the goals: a slower pole has no price
_GUARDED = 3  # the poles of each loop that are held to that


@dataclass(frozen=True, eq=False)
class Merit:
    """The largest objective, plus ``penalty`` times the most by which a limit is missed.

    The limits are drawn in by ``margins``, one for each. A ``stabilizing`` measure takes the place
    of all the goals.

    Many an optimum lies at an infinite gain, or at a filter's time constant of zero. So poles far
    faster than the problem's own dynamics cost ``speed_price`` for each factor of e.
    """

    problem: Problem
    penalty: float
    margins: Vector
    speed_price: float
    stabilizing: Measure | None = None

    @property
    def measures(self) -> list[Measure]:
        return [self.stabilizing] if self.stabilizing else self.problem.measures

    @property
    def objectives(self) -> int:
        return 1 if self.stabilizing else self.problem.objectives

    def split(self, scores: Matrix) -> tuple[Vector, Vector]:
        """Return the objective and the excess over the limits, from each measure's scores."""
        limits = scores[self.objectives :].T
        excess = (limits + self.margins[: limits.shape[-1]]).max(axis=-1, initial=0.0)
        return scores[: self.objectives].max(axis=0), excess


class Point:
    """The merit at one value of the variables, in the form that `minimize_max` takes."""

    _has_walls = True  # a goal may not see the pole that is about to cross the boundary

    def __init__(self, merit: Merit, plants: Plants, x: Vector) -> None:
        self.merit, self.x = merit, x
        self.value = self.objective = self.excess = self.growth = math.inf
        self.price = 0.0
        problem = merit.problem
        self._stable_only = problem.needs_stability and not merit.stabilizing
        try:
            self.loops = self._close(plants, problem.gain(x))
            self.growth = max(float(loops.growths.max()) for loops in self.loops)
            if self._stable_only and self.growth >= 0:
                return
            self._readings: list[list[Reading]] = [
                [measure.read(loops, x[own]) for loops in self.loops]
                for measure, own in zip(merit.measures, problem.own, strict=False)
            ]
        except np.linalg.LinAlgError:
            return
        self._scores = np.array([max(r.scores.max() for r in row) for row in self._readings])
        if (self._scores < math.inf).all():
            self.objective, self.excess = map(float, merit.split(self._scores))
            if merit.speed_price:
                self.price = merit.speed_price * math.log1p(self._haste @ self._haste) / 2
            self.value = self.objective + self.price + merit.penalty * self.excess

    def _close(self, plants: Plants, K: Matrix) -> list[Any]:
        return [closed_loops(stack, K) for _, stack in plants.stacks]

    @cached_property
    def _speeds(self) -> ComplexArray:
        """The first loop's poles, by Tustin's map if it is discrete, in units of a fast one."""
        poles, dt = self.loops[0].poles[0], self.loops[0].dt
        return (2 / dt * np.tanh(poles * dt / 2) if dt else poles) / self._fast

    @property
    def _fast(self) -> float:
        return _FAST * self.merit.problem.span[1]

    @cached_property
    def _haste(self) -> Vector:
        return np.maximum(np.abs(self._speeds) - 1, 0)

    def _price_gradient(self) -> Vector:
        loops, pole = self.loops[0], np.flatnonzero(self._haste)
        speeds, haste = self._speeds[pole], self._haste[pole]
        slopes = haste * speeds.conj() / np.abs(speeds) / (1 + haste @ haste) / self._fast
        slopes *= 1 - (speeds * self._fast * loops.dt / 2) ** 2
        by_gain = (slopes @ loops.pole_gradients(0 * pole, pole)).real
        return self.merit.speed_price * self._by_variables(by_gain[None])[0]

    @cached_property
    def _jacobian(self) -> Matrix | None:
        return self.merit.problem.jacobian(self.x)

    def _by_variables(self, by_gain: Matrix) -> Matrix:
        """Apply the chain rule to gradients by the flattened gain."""
        free = self.merit.problem.free
        gradients = np.zeros((len(by_gain), len(self.x)), dtype=by_gain.dtype)
        J = self._jacobian
        gradients[:, : len(free)] = by_gain[:, free] if J is None else by_gain @ J
        return gradients

    def pieces(self) -> Pieces:
        return self._pieces

    @cached_property
    def _pieces(self) -> Pieces:
        merit, size = self.merit, self.loops[0].K.size
        parts: list[tuple[int, Slopes]] = []
        for number, row in enumerate(self._readings):
            is_limit = number >= merit.objectives
            margin = merit.margins[number - merit.objectives] if is_limit else 0.0
            floor = (self.excess - margin if is_limit else self.objective) - _WINDOW
            for reading in row:
                slopes = reading.slopes(floor)
                gradients = self._by_variables(slopes.gradients[:, :size])
                if slopes.gradients.shape[1] > size:
                    gradients[:, merit.problem.own[number]] = slopes.gradients[:, size:]
                slopes = slopes._replace(scores=slopes.scores + margin, gradients=gradients)
                parts.append((LIMIT if is_limit else OBJECTIVE, slopes))
        if self._stable_only and self._has_walls:
            parts += [(WALL, self._stability_walls(loops)) for loops in self.loops]
        # A constant piece stands for an objective that has no pieces, such as an empty band.
        nothing = np.zeros(1, dtype=int)
        if not any(kind == OBJECTIVE and len(slopes.scores) for kind, slopes in parts):
            constant = Slopes(np.array([self.objective]), 0 * self.x[None], nothing, nothing + 0.0)
            parts.append((OBJECTIVE, constant))
        roles, groups = zip(*parts, strict=True)
        counts = [len(slopes.scores) for slopes in groups]
        scores, gradients, families, places = map(np.concatenate, zip(*groups, strict=True))
        families = families * len(parts) + np.repeat(np.arange(len(parts)), counts)
        role = np.repeat(roles, counts)
        if self.price:
            gradients[role == OBJECTIVE] += self._price_gradient()
        return Pieces(scores, gradients, role, merit.penalty, families, places)

    def _stability_walls(self, loops: Loops) -> Slopes:
        """Keep the step from taking the slowest poles across the boundary."""
        growths = np.where(loops.eigenvalues.imag >= 0, loops.poles.real, -np.inf)
        pole = np.argsort(-growths, axis=1)[:, :_GUARDED]
        which, pole = np.repeat(np.arange(len(loops)), pole.shape[1]), pole.ravel()
        poles = loops.poles[which, pole]
        room = _APPROACH * np.maximum(-poles.real - 1e3 * loops.rounding[which], 0)
        gradients = self._by_variables(loops.pole_gradients(which, pole).real)
        return Slopes(-room, gradients, which, poles)

    def metric(self) -> Matrix:
        """Return M such that a step with ``d' M d = 1`` alters the loop, or a goal, by about 1.

        The loop is measured by the logarithm of the determinant of its return difference, which
        has no units, over the frequencies of the problem. Without the terms off the diagonal, the
        steps for an ill-conditioned plant would be as short as its strongest direction demands.
        """
        problem, loops = self.merit.problem, self.loops[0]
        driven, sensed = loops.K.shape
        frequencies = np.geomspace(problem.span[0] / 2, problem.span[1] * 1.1, 9)[None]
        G = loops.response(
            np.zeros(1, dtype=int), frequencies, np.arange(sensed), np.arange(driven)
        )
        changes = self._by_variables(np.nan_to_num(G[0].mT.reshape(-1, driven * sensed)))
        pieces = self._pieces
        slopes = pieces.gradients[pieces.roles == OBJECTIVE]
        top = slopes[pieces.values[pieces.roles == OBJECTIVE].argmax()]
        M = (changes.conj().T @ changes).real / len(changes) + np.outer(top, top)
        for readings in self._readings:
            if (found := readings[0].sensitivities()) is not None:
                left, right = np.nan_to_num(found[0]), np.nan_to_num(found[1])
                squares = np.tensordot(left.conj().mT @ left, right.conj() @ right.mT, (0, 0)).real
                by_gain = squares.swapaxes(1, 2).reshape(loops.K.size, -1) / len(left)
                M += self._by_variables(self._by_variables(by_gain).T)
        logarithms = np.r_[problem.logarithmic, len(problem.free) : len(self.x)]
        M[logarithms, logarithms] += 1
        return np.asarray(M)
