"""The worst of the goals on a few plants, as a function of the variables."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, cycle
from typing import Any

import numpy as np

from ctrlrobust.design.measured import closed_loops
from ctrlrobust.design.measures.base import Measure, Reading, Slopes
from ctrlrobust.design.plants import Plants
from ctrlrobust.design.problem import Problem
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector
from ctrlrobust.optimize.minimax_step import LIMIT, OBJECTIVE, WALL
from ctrlrobust.optimize.sqp import Pieces

_WINDOW = 0.7  # a piece that scores this far below the worst, a factor of 2, is left out of a step
_APPROACH = 0.9  # a step may take a pole this share of its way to the stability boundary
_GUARDED = 3  # the poles of each loop that are held to that
_BEYOND = 30.0  # a pole within this factor of the plant's and the goals' dynamics has no price
# Rounding hides the slowest pole of a loop whose fastest is 1e14 times faster. From this factor on
# the price rises steeply, which ends a search whose objective has no limit to push against.
STIFFEST = 1e7


@dataclass(frozen=True, eq=False)
class Merit:
    """The largest objective, plus ``penalty`` times the most by which a limit is missed.

    The limits are drawn in by ``margins``, one for each. Any ``stabilizing`` measures take the
    place of all the goals.

    Many an optimum lies at an infinite gain, at a filter's time constant of zero, or at an integral
    gain of zero. So poles far faster or slower than the problem's own dynamics cost
    ``speed_price`` for each factor of e.
    """

    problem: Problem
    penalty: float
    margins: Vector
    speed_price: float
    stabilizing: list[Measure] | None = None

    @property
    def measures(self) -> list[Measure]:
        return self.stabilizing or self.problem.measures

    @property
    def objectives(self) -> int:
        return len(self.stabilizing) if self.stabilizing else self.problem.objectives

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
            self._points = [stack.point for _, stack in plants.stacks]
            gains = {point: problem.gain(x, point) for point in set(self._points)}
            self.loops = self._close(plants, gains)
            seen = [list(map(measure.seen, self.loops)) for measure in merit.measures]
            self.growth = max(float(loops.growths.max()) for loops in chain(self.loops, *seen))
            if self._stable_only and self.growth >= 0:
                return
            self._readings: list[list[Reading]] = [
                [measure.read(loops, x[own]) for loops in row]
                for measure, row, own in zip(merit.measures, seen, cycle(problem.own))
            ]
        except np.linalg.LinAlgError:
            return
        self._scores = np.array([max(r.scores.max() for r in row) for row in self._readings])
        if (self._scores < math.inf).all():
            self.objective, self.excess = map(float, merit.split(self._scores))
            self.price = self._prices[0] if merit.speed_price else 0.0
            self.value = self.objective + self.price + merit.penalty * self.excess

    def _close(self, plants: Plants, gains: dict[float | None, Matrix]) -> list[Any]:
        return [closed_loops(stack, gains[stack.point]) for _, stack in plants.stacks]

    @cached_property
    def _prices(self) -> tuple[float, ComplexArray]:
        """The price of the first loop's poles, and its slope in each: ``Re(slope * ds)``."""
        poles, dt = self.loops[0].poles[0], self.loops[0].dt
        speeds = (2 / dt * np.tanh(poles * dt / 2) if dt else poles) + 1e-100  # by Tustin's map
        sizes, (low, high) = np.abs(speeds), self.merit.problem.span
        price, by_logarithm = 0.0, np.zeros(len(sizes))
        is_stable = self._stable_only  # otherwise a pole may pass through the origin
        for sign, ratios in (1, sizes / high), (-1, is_stable * low / sizes):
            excess = np.maximum(ratios / _BEYOND - 1, 0)
            price += self.merit.speed_price * math.log1p(excess @ excess) / 2
            by_logarithm += sign * excess * (excess + 1) / (1 + excess @ excess)
        by_logarithm *= self.merit.speed_price
        stiffness = np.log(np.maximum(np.abs(poles) / (STIFFEST * high), 1)) * (not dt)
        slopes = (by_logarithm + 2 * stiffness) * (1 - (speeds * dt / 2) ** 2) / speeds
        return price + float(stiffness @ stiffness), slopes

    def _price_gradient(self) -> Vector:
        pole = np.flatnonzero(slopes := self._prices[1])
        by_gain = (slopes[pole] @ self.loops[0].pole_gradients(0 * pole, pole)).real
        return self._by_variables(by_gain[None])[0]

    @cached_property
    def _jacobians(self) -> dict[float | None, Matrix | None]:
        return {point: self.merit.problem.jacobian(self.x, point) for point in set(self._points)}

    def _by_variables(self, by_gain: Matrix, stack: int = 0) -> Matrix:
        """Apply the chain rule to gradients by the flattened gain of one of the stacks."""
        free = self.merit.problem.free
        gradients = np.zeros((len(by_gain), len(self.x)), dtype=by_gain.dtype)
        J = self._jacobians[self._points[stack]]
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
            for stack, reading in enumerate(row):
                slopes = reading.slopes(floor)
                gradients = self._by_variables(slopes.gradients[:, :size], stack)
                if slopes.gradients.shape[1] > size:
                    gradients[:, merit.problem.own[number]] = slopes.gradients[:, size:]
                slopes = slopes._replace(scores=slopes.scores + margin, gradients=gradients)
                parts.append((LIMIT if is_limit else OBJECTIVE, slopes))
        if self._stable_only and self._has_walls:
            parts += [(WALL, self._stability_walls(k)) for k in range(len(self.loops))]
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

    def _stability_walls(self, stack: int) -> Slopes:
        """Keep the step from taking the slowest poles across the boundary."""
        loops = self.loops[stack]
        growths = np.where(loops.eigenvalues.imag >= 0, loops.poles.real, -np.inf)
        pole = np.argsort(-growths, axis=1)[:, :_GUARDED]
        which, pole = np.repeat(np.arange(len(loops)), pole.shape[1]), pole.ravel()
        poles = loops.poles[which, pole]
        room = _APPROACH * np.maximum(-poles.real - 1e3 * loops.rounding[which], 0)
        gradients = self._by_variables(loops.pole_gradients(which, pole).real, stack)
        return Slopes(-room, gradients, which, poles)

    def metric(self) -> Matrix:
        """Return M such that a step with ``d' M d = 1`` alters the loop, or a goal, by about 1.

        The loop is measured by the logarithm of the determinant of its return difference, which
        has no units, over the frequencies of the problem. Without the terms off the diagonal, the
        steps for an ill-conditioned plant would be as short as its strongest direction demands.
        """
        problem, pieces = self.merit.problem, self._pieces
        slopes = pieces.gradients[pieces.roles == OBJECTIVE]
        top = slopes[pieces.values[pieces.roles == OBJECTIVE].argmax()]
        # One plant stands for all, unless each has a controller of its own.
        stacks = range(len(self.loops) if problem.form.degree else 1)
        M = np.mean(list(map(self._metric_of, stacks)), axis=0) + np.outer(top, top)
        logarithms = np.r_[problem.logarithmic, len(problem.free) : len(self.x)]
        M[logarithms, logarithms] += 1
        return np.asarray(M)

    def _metric_of(self, stack: int) -> Matrix:
        (low, high), loops = self.merit.problem.span, self.loops[stack]
        driven, sensed = loops.K.shape
        frequencies = np.geomspace(low / 2, high * 1.1, 9)[None]
        G = loops.response(
            np.zeros(1, dtype=int), frequencies, np.arange(sensed), np.arange(driven)
        )
        changes = self._by_variables(np.nan_to_num(G[0].mT.reshape(-1, driven * sensed)), stack)
        M = (changes.conj().T @ changes).real / len(changes)
        for readings in self._readings:
            if (found := readings[stack].sensitivities()) is not None:
                left, right = np.nan_to_num(found[0]), np.nan_to_num(found[1])
                squares = np.tensordot(left.conj().mT @ left, right.conj() @ right.mT, (0, 0)).real
                by_gain = squares.swapaxes(1, 2).reshape(loops.K.size, -1) / len(left)
                M += self._by_variables(self._by_variables(by_gain, stack).T, stack)
        return np.asarray(M)
