"""The Riccati route: for a fixed multiplier, the best P and K solve a linear-quadratic game.

The control u minimises the cost and the uncertainty's output w maximises it, paying the
multiplier's form. So only the multiplier is left to search, and by the envelope theorem its
gradient takes one Lyapunov equation. The cost is convex in the inverse of the multiplier, so a
local minimum is the optimum of the semidefinite program.

References
----------
Boyd, El Ghaoui, Feron and Balakrishnan, *Linear Matrix Inequalities in System and Control Theory*.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ctrlrobust.linalg.riccati import RiccatiSolution, solve_riccati
from ctrlrobust.linalg.riccati_doubling import solve_game
from ctrlrobust.linalg.spectrum import unstable_eigenvalue
from ctrlrobust.linalg.types import Matrix, Vector, symmetric, unit_diagonal
from ctrlrobust.lmi.certificates.dissipation import Multiplier
from ctrlrobust.lmi.lft.plant import PartitionedPlant
from ctrlrobust.lmi.riccati.scalings import MultiplierParameters
from ctrlrobust.lmi.sdp.multipliers import balanced_weights
from ctrlrobust.models.regions import LMIRegion
from ctrlrobust.models.specification import state_weights
from ctrlrobust.optimize.lbfgs import Evaluated, minimize_lbfgs
from ctrlrobust.runtime.limits import Deadline

# A larger multiplier makes the cost matter less, and so is feasible wherever a smaller one is.
_BOOSTS = (1, 4, 1e2, 1e5)
# From a few roundings up, so that a proof costs as little as it can.
_PADDINGS = (1e-14, 1e-13, 1e-12, 1e-11, 1e-10, 1e-8, 1e-6, 1e-4)
_ENOUGH = 1e-4  # of the cost, in a quick game
_SMALLEST_QUICK_STEP = 0.02  # a design this near its limit is of no use, and dear to find
_SMALLEST_STEP = 3e-4  # in level: well below the default tolerance of a largest radius


@dataclass(frozen=True, eq=False)
class SaddlePoint:
    """The saddle point of the game, and the multiplier and level that it belongs to."""

    level: float
    scalings: MultiplierParameters
    solution: RiccatiSolution[Any]
    converged: bool = False

    @property
    def P(self) -> Matrix:
        return self.solution.P

    @property
    def K(self) -> Matrix:
        return self.solution.K[len(self.scalings.multiplier.on_w) :]


class GameRiccati:
    """Minimise the integral of ``y' weight y`` at the decay rate of ``region``, for one plant.

    All of the plant's inputs are controls; there may be none. ``floor`` is added to the cost of
    each state, so that P is definite. A ``quick`` game is for large plants: its equations are
    solved by doubling, and its multiplier only until the cost is within 1e-4 of the least.
    """

    def __init__(
        self,
        plant: PartitionedPlant,
        region: LMIRegion,
        weight: Matrix,
        floor: Vector,
        *,
        quick: bool = False,
    ) -> None:
        self.plant, self.floor, self._quick = plant, floor, quick
        self._solve = solve_game if quick else solve_riccati
        plant = plant.at_unit_level() if plant.center is not None else plant
        motion, self._z, y = (plant.matrix[rows] for rows in plant.rows)
        self._x, self._w, self._u = plant.columns
        if plant.discrete:
            self._motion = math.sqrt(region.quadratic) * motion
        else:
            self._motion = motion + region.constant / 2 * np.eye(*motion.shape)
        self._stage = y.T @ weight @ y

    def nominal(self) -> RiccatiSolution[Any] | None:
        """Solve the ordinary regulator problem, with w held at zero."""
        x, u, stage = self._x, self._u, self._stage
        return self._solve(
            self._motion[:, x],
            self._motion[:, u],
            stage[x, x] + np.diag(self.floor),
            stage[u, u],
            stage[x, u],
            discrete=self.plant.discrete,
        )

    def with_floor(self, floor: Vector) -> "GameRiccati":
        """Return the same game with another floor."""
        game = copy(self)
        game.floor = floor
        return game

    def fitted_floor(self, E: Matrix, share: float) -> Vector:
        """Return a floor, found from the present one, that adds this share to the nominal cost."""
        game = self
        floor = game.floor
        for _ in range(3 if floor.any() else 0):
            if (regulator := game.nominal()) is None:
                break
            floor = game.floor
            cost = np.vdot(E, regulator.P @ E)
            if not cost > 0:
                break
            source = E @ E.T + 1e-4 * cost * np.diag(1 / _diagonal(regulator.P))
            swing = _diagonal(regulator.closed_loop.controllability(source))
            game = self.with_floor(share * cost / (len(swing) * swing))
        return floor

    def saddle(
        self, level: float, scalings: MultiplierParameters, padding: Vector | float = 0
    ) -> SaddlePoint | None:
        """Solve the game, if it has a saddle point at which u stabilises on its own."""
        x = self._x
        w = self._w
        u = self._u
        rest = slice(self._w.start, None)
        motion, form = self._data(level, scalings.multiplier)
        if not np.isfinite(form).all():
            return None
        A, B, p = motion[:, x], motion[:, rest], w.stop - w.start
        if not self.plant.discrete and not _is_negative(form[w, w]):
            return None
        Q = form[x, x] + np.diag(self.floor + padding)
        solution = self._solve(
            A, B, Q, form[rest, rest], form[x, rest], discrete=self.plant.discrete
        )
        if solution is None or not (np.diag(solution.P) >= 0).all():
            return None
        stored = motion[:, w].T @ solution.P @ motion[:, w] if self.plant.discrete else 0
        controlled = A - motion[:, u] @ solution.K[p:]
        if self.plant.discrete and not _is_negative(form[w, w] + stored):
            return None
        is_evident = self._quick and _is_negative(-solution.P)  # P is then a Lyapunov matrix
        if (
            p
            and not is_evident
            and unstable_eigenvalue(controlled, self.plant.discrete) is not None
        ):
            return None
        return SaddlePoint(level, scalings, solution)

    def continue_in_level(
        self, level: float, deadline: Deadline, start: SaddlePoint | None = None
    ) -> Iterator[SaddlePoint]:
        """Yield saddle points at rising levels, until ``level`` is reached or no step succeeds."""
        saddle = start or self._first_saddle(level, deadline)
        step, smallest = 1.0, _SMALLEST_QUICK_STEP if self._quick else _SMALLEST_STEP
        while saddle is not None:
            deadline.tick()
            yield saddle
            if saddle.level == level or deadline.expired:
                return
            saddle = self.improve(saddle, None, deadline, tolerance=min(step, 1) * 1e-3)
            higher = None
            while higher is None and step > smallest and not deadline.expired:
                higher = self.boosted(min(level, saddle.level * (1 + step)), saddle.scalings)
                step = min(step * 2, 9) if higher else min(step, level / saddle.level - 1) / 3
            saddle = higher

    def improve(
        self, saddle: SaddlePoint, E: Matrix | None, deadline: Deadline, tolerance: float = 1e-7
    ) -> SaddlePoint:
        """Minimise ``trace(E' P E)`` over the multiplier; without E, the size of P's diagonal."""
        if not self.plant.channels:
            return replace(saddle, converged=True)
        source = np.diag(1 / _diagonal(saddle.P)) / len(saddle.P)
        if E is not None and (cost := np.vdot(E, saddle.P @ E)) > 0:
            source = E @ E.T / cost + 1e-8 * source  # keeps P bounded where E does not see it

        def evaluate(point: Vector) -> Evaluated[SaddlePoint] | None:
            trial = self.saddle(saddle.level, replace(saddle.scalings, point=point))
            return None if trial is None else self._sample(trial, source)

        if (start := self._sample(saddle, source)) is None:
            return saddle
        if self._quick and not start.gradient.any():
            return replace(saddle, converged=True)
        best, converged = minimize_lbfgs(
            evaluate, saddle.scalings.point, start, tolerance, deadline
        )
        return replace(best, converged=converged)

    def strict_saddles(self, saddle: SaddlePoint) -> Iterator[SaddlePoint]:
        """Yield saddle points with ever more room for rounding, at ever more cost."""
        motion, form = self._data(saddle.level, saddle.scalings.multiplier)
        loop = np.abs(np.vstack([np.eye(len(saddle.P)), saddle.solution.K]))
        moved = np.abs(motion) @ loop
        P = np.abs(saddle.P)
        terms = moved.T @ P @ moved + P if self.plant.discrete else 2 * symmetric(P @ moved)
        terms += loop.T @ np.abs(form) @ loop
        d = np.sqrt(_diagonal(saddle.P))
        dominant = d * (terms @ (1 / d))
        for padding in _PADDINGS:
            scalings = saddle.scalings.times(1 + min(1e5 * padding, 1))
            if strict := self.saddle(saddle.level, scalings, padding * dominant):
                yield strict

    def _data(self, level: float, multiplier: Multiplier) -> tuple[Matrix, Matrix]:
        """Return x' and the game's stage cost, as matrices on ``(x, w, u)``."""
        w = self._w
        scale = np.ones(len(self._stage))
        scale[w] = level
        z = self._z * scale
        weighted = multiplier.on_z @ z
        weighted[:, w] += 2 * multiplier.cross
        form = z.T @ weighted + self._stage * np.outer(scale, scale)
        form[w, w] -= multiplier.on_w
        return self._motion * scale, symmetric(form)

    def _sample(self, saddle: SaddlePoint, source: Matrix) -> Evaluated[SaddlePoint] | None:
        """Return ``log trace(source P)``. It changes as the multiplier's form on the worst path."""
        if not (value := float(np.vdot(source, saddle.P))) > 0:
            return None
        loop = np.vstack([np.eye(len(source)), -saddle.solution.K])
        w = loop[self._w].copy()
        loop[self._w] *= saddle.level
        gramian = saddle.solution.closed_loop.controllability(source / value)
        if not np.isfinite(gramian).all():
            return None
        gradient, curvature = saddle.scalings.derivatives(self._z @ loop, w, gramian)
        if self._quick and gradient @ (gradient / (curvature + _ENOUGH)) < 2 * _ENOUGH:
            gradient = 0 * gradient  # a Newton step would gain too little, so the descent ends
        return Evaluated(math.log(value), gradient, curvature, saddle)

    def _first_saddle(self, level: float, deadline: Deadline) -> SaddlePoint | None:
        """Start from the multiplier that is best for small levels, and lower the level to suit."""
        nominal = self.nominal()
        if nominal is None:
            return None
        x, w, u, P = self._x, self._w, self._u, nominal.P
        loop = np.vstack([np.eye(len(P)), np.zeros((w.stop - w.start, len(P))), -nominal.K])
        gramian = nominal.closed_loop.controllability(np.diag(1 / _diagonal(P)))
        left, z = self._motion[:, w], self._z @ loop
        after = self._motion[:, x] - self._motion[:, u] @ nominal.K
        pull = left.T @ P @ (after if self.plant.discrete else loop[x]) + self._stage[w] @ loop
        direct = np.diag(self._stage[w, w] + self.plant.discrete * left.T @ P @ left)
        energies = ((signal @ gramian * signal).sum(axis=1) for signal in (pull, z))
        ratio = balanced_weights(self.plant.channels, *energies)
        for _ in range(40):
            scalings = MultiplierParameters.of_diagonal(
                self.plant.channels, level * (ratio + 2 * level * direct)
            )
            if (saddle := self.boosted(level, scalings)) or deadline.expired or not ratio.size:
                return saddle
            level /= 4
        return None

    def boosted(self, level: float, scalings: MultiplierParameters) -> SaddlePoint | None:
        """Solve the game with this multiplier, or with a multiple of it."""
        return next(filter(None, (self.saddle(level, scalings.times(b)) for b in _BOOSTS)), None)


def output_energy_game(plant: PartitionedPlant, share: float) -> GameRiccati:
    """Return the game without a control, whose floor adds a share to the nominal H2 cost."""
    A, B, C, _ = plant.nominal
    floor = share * state_weights(A, B, C.T @ C)
    stability = LMIRegion.of_decay(0, plant.discrete)
    game = GameRiccati(plant.without_inputs(), stability, np.eye(len(C)), floor)
    return game.with_floor(game.fitted_floor(B, share))


def _diagonal(P: Matrix) -> Vector:
    """Return P's diagonal, made safe to divide by."""
    diagonal = np.diag(P)
    return np.where(diagonal > 0, diagonal, 1e-16 * diagonal.max(initial=0) or 1)


def _is_negative(form: Matrix) -> bool:
    opposite = -unit_diagonal(form)[0] - 1e-12 * np.eye(len(form))
    return not form.size or lapack.dpotrf(opposite)[1] == 0
