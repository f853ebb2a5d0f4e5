"""The largest ellipsoid that the generalised sector condition proves, by semidefinite programs.

With ``Q = P⁻¹``, the inverses S of the multipliers, ``Y = H Q`` and ``Z = E S`` for an anti-windup
gain E, the inequality of `RegionCertificate` is linear. Each program is posed in states in which
the last ellipsoid is the unit ball, so that a region may grow by many decades.

References
----------
Gomes da Silva and Tarbouriech, *Anti-windup design with guaranteed regions of stability for
    discrete-time linear systems*.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ctrlrobust.conic.lmi import MARGINS, LMIProgram, require_solvable
from ctrlrobust.conic.matrix_affine import MatrixAffine
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.spectrum import unstable_eigenvalue
from ctrlrobust.linalg.types import EPS, Matrix, Vector, symmetric
from ctrlrobust.lmi.certificates.dissipation import Multiplier, packed
from ctrlrobust.lmi.certificates.region import RegionCertificate, SaturatedLoop
from ctrlrobust.lmi.sdp.coordinates import StateTransform
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline

_REACH = 1e3  # the factor by which Q and S may change in one program, either way
_ROUNDS = 8  # of programs: a region that is still growing then is a billion times the first
_GLOBAL_ROUNDS = 3  # for a proof that holds everywhere
_FEW_POINTS = 12  # of more, only those that bind are posed
_SETTLED = 1.002  # a gain in scale that is not worth another program
_LARGEST = 1e6  # times the scale at which the first guess saturates: as good as unbounded
_EVEN = 1e-6  # of the largest balanced state, added to the first guess of each
_ADVICE = "Reduce the order of the plant or of the controller."


class Region(NamedTuple):
    """A checked ellipsoid, the multiple of the points that it holds, and its anti-windup gain."""

    certificate: RegionCertificate
    scale: float
    gain: Matrix


def largest_region(
    loop_with: Callable[[Matrix], UncertainSystem],
    entry: Matrix,
    points: Matrix,
    deadline: Deadline,
) -> Region | None:
    """Search for a region of a loop whose linear part is stable.

    ``loop_with(E)`` is the loop in which ``-entry @ E @ w`` is added to x', for the dead zones w.
    ``entry`` has no columns if there is no gain to choose.
    """
    system = loop_with(np.zeros((entry.shape[1], 0)))
    loop, n = SaturatedLoop.of(system), system.nstates
    order = sum(loop.plant.matrix.shape)
    require_solvable(n * (n + 1) // 2 + n * len(loop.w) * 2, [order, n], deadline, _ADVICE)
    guess = _first_guess(loop, points)
    largest = _LARGEST * _scale_of(guess.P, points)

    def checked(found: _Solution) -> Region | None:
        proof = RegionCertificate(loop_with(found.gain), *found.proof(loop))
        return (
            Region(proof, _scale_of(proof.P, points), found.gain)
            if proof._holds(exact_fallback=True)
            else None
        )

    best, margins = None, list(MARGINS[1:])
    for _ in range(_ROUNDS):
        found = _Program(loop, entry, guess).widest(points, margins[0], deadline)
        if found is None and best is None:  # the guess may be far from every solution
            found = _Program(loop, entry, guess).deepest(deadline)
        if found is None:
            break
        guess, region = found, checked(found)
        if region is None:
            margins = margins[1:] or margins
            continue
        is_settled = best is not None and region.scale < _SETTLED * best.scale
        best = max(filter(None, [best, region]), key=lambda each: each.scale)
        if is_settled or best.scale > largest:
            break

    if _is_stable_when_saturated(loop):
        guess = _first_guess(loop, points)
        for _ in range(_GLOBAL_ROUNDS):
            if (found := _Program(loop, entry, guess, is_global=True).deepest(deadline)) is None:
                break
            guess = found
            shrunk = (_scale_of(found.P, points) / max(largest, best.scale if best else 0)) ** 2
            if region := checked(found._replace(P=found.P * shrunk, S=found.S / shrunk)):
                return region
    return best


class _Solution(NamedTuple):
    """P, the inverse S of the multipliers on all of w, H and the anti-windup gain."""

    P: Matrix
    S: Matrix
    H: Matrix
    gain: Matrix

    def proof(self, loop: SaturatedLoop) -> tuple[Matrix, Matrix, Vector, Multiplier]:
        """Return the fields of the certificate."""
        inverses = (np.linalg.inv(self.S[np.ix_(w, w)]) for w, _, _ in loop.bounded)
        multiplier = Multiplier.of_blocks(packed(loop.bounded)[2], [(M, 0 * M) for M in inverses])
        return self.P, self.H, 1 / np.diag(self.S)[loop.w], multiplier


class _Program:
    """The inequalities, in states in which a guess of the ellipsoid is the unit ball."""

    def __init__(
        self, loop: SaturatedLoop, entry: Matrix, guess: _Solution, *, is_global: bool = False
    ) -> None:
        self.loop, self.program = loop, LMIProgram()
        self.transform = StateTransform.around(guess.P, loop.plant)
        n, of = loop.plant.states, MatrixAffine.of
        A, B, C, D = _shifted(loop, self.transform)
        self.Q = self._unknown(np.eye(n))
        self.S, on_z = self._multipliers(guess.S)

        # The unknowns are scaled to be about one.
        self.Y = of(np.zeros((len(B.T), n)))
        for w, limit in zip(loop.w, loop.limits, strict=True):
            if limit > 0 and not is_global:
                row = self.program.matrix(np.zeros((1, n)))
                self.program.require(-MatrixAffine.block([[of(np.eye(1)), row], [row.T, self.Q]]))
                self.Y += of(np.eye(len(B.T))[:, [w]] * limit) @ row
        directions, self.triangle = np.linalg.qr(self.transform.inverse @ entry)
        dead = loop.w[loop.is_dead_zone]
        sizes = np.sqrt(_typical_rate(A) * np.diag(guess.S)[dead])
        self.Z = of(np.zeros((0, len(B.T))))
        if entry.size:
            placed = sizes[:, None] * np.eye(len(B.T))[dead]
            self.Z = self.program.matrix(np.zeros((len(entry.T), len(dead)))) @ of(placed)

        # Each signal as a map from the variables (P x, S⁻¹ w).
        x, w_part = np.vsplit(np.eye(n + len(B.T)), [n])
        change = of(A) @ self.Q @ of(x) + (of(B) @ self.S - of(directions) @ self.Z) @ of(w_part)
        z = of(C) @ self.Q @ of(x) + of(D) @ self.S @ of(w_part)
        w = self.S @ of(w_part)
        other_w, other_z, _ = packed(loop.bounded)
        width = np.diag(loop.high - loop.low)
        sector = of(width) @ z[loop.z] - w[loop.w] - self.Y[loop.w] @ of(x)
        form = (of(x.T) @ change + of(w_part[loop.w].T) @ sector) * 2
        form -= of(w_part[other_w].T) @ w[other_w]
        # Schur complements take the squares.
        squared, weights = z[other_z], on_z
        if loop.plant.discrete:
            squared, weights = (
                MatrixAffine.block([[squared], [change]]),
                _diagonal([weights, self.Q]),
            )
        self.program.require(MatrixAffine.block([[form, squared.T], [squared, -weights]]))

    def widest(self, points: Matrix, margin: float, deadline: Deadline) -> _Solution | None:
        """Maximise the multiple of the points that the ellipsoid holds."""
        moved = points @ self.transform.inverse.T
        moved /= np.linalg.norm(moved, axis=1).max()
        largest = self.program.number(1)  # of p' P p
        for point in map(MatrixAffine.of, moved[:, None]):
            inside = MatrixAffine.block([[largest, point], [point.T, self.Q]])
            self.program.require(-inside, on_demand=len(points) > _FEW_POINTS)
        solution = self.program.minimize(largest, margin, deadline)
        return self._read(solution.x) if solution.found else None

    def deepest(self, deadline: Deadline) -> _Solution | None:
        """Come as near as possible to meeting the inequalities, or as far inside."""
        x = self.program.deepest_point(deadline)
        return None if x is None else self._read(x)

    def _read(self, x: Vector) -> _Solution:
        P, S = symmetric(np.linalg.inv(self.Q.at(x))), symmetric(self.S.at(x))
        H = self.Y.at(x)[self.loop.w] @ P @ self.transform.inverse
        dead = self.loop.w[self.loop.is_dead_zone]
        gain = np.linalg.solve(self.triangle, self.Z.at(x)[:, dead]) / np.diag(S)[dead]
        return _Solution(self.transform.restore(P), S, H, gain)

    def _unknown(self, guess: Matrix) -> MatrixAffine:
        """Add a positive definite matrix that stays within reach of a guess."""
        root = np.linalg.cholesky(guess)
        unknown = self.program.symmetric(np.eye(len(guess)))
        self.program.bound(unknown, 1 / _REACH, _REACH)
        return MatrixAffine.of(root) @ unknown @ MatrixAffine.of(root.T)

    def _multipliers(self, guess: Matrix) -> tuple[MatrixAffine, MatrixAffine]:
        """Return the inverse multipliers on all of w, and on the z of the norm-bounded blocks."""
        S, on_z = MatrixAffine.of(0 * guess), [MatrixAffine.of(np.zeros((0, 0)))]
        singles = [(np.array([k]), np.zeros(0), False) for k in self.loop.w]
        for w, z, scalar in [*singles, *self.loop.bounded]:
            if scalar:
                on_w = self._unknown(guess[np.ix_(w, w)])
                on_z.append(on_w)
            else:
                number = self._unknown(guess[np.ix_(w[:1], w[:1])])
                on_w = number.times(np.eye(len(w)))
                on_z.append(number.times(np.eye(len(z))))
            placed = MatrixAffine.of(np.eye(len(guess))[w])
            S += placed.T @ on_w @ placed
        return S, _diagonal(on_z)


def _shifted(
    loop: SaturatedLoop, transform: StateTransform
) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Return A, B, C and D in other states, with each sector shifted to start at zero.

    In discrete time, A gives the change of the state.
    """
    plant = loop.plant.in_coordinates(*transform)
    n, z = plant.states, plant.rows[1]
    gains = np.zeros(plant.matrix[z, n:].T.shape)
    gains[loop.w, loop.z] = loop.low
    read = np.linalg.solve(np.eye(len(gains.T)) - plant.matrix[z, n:] @ gains, plant.matrix[z])
    motion = plant.matrix[:n] + plant.matrix[:n, n:] @ gains @ read
    return motion[:, :n] - plant.discrete * np.eye(n), motion[:, n:], read[:, :n], read[:, n:]


def _first_guess(loop: SaturatedLoop, points: Matrix) -> _Solution:
    """Return an ellipsoid that is invariant for the linear loop, and just reaches a limit."""
    n, (states, z, _) = loop.plant.states, loop.plant.rows
    (A, B), C = np.hsplit(loop.plant.matrix[states], [n]), loop.plant.matrix[z, :n]
    schur = Lyapunov(A, loop.plant.discrete)
    units = np.diag(schur.scaling**2)
    Q = np.zeros((n, n))
    for spread, share in [
        (points.T @ points, 1),
        *((np.outer(b, b), 1) for b in B.T),
        (units, _EVEN),
    ]:
        gramian = schur.controllability(spread)
        Q += share * gramian / ((np.diag(gramian) / np.diag(units)).max() or 1.0)
    squares = np.diag(C @ Q @ C.T)
    is_limited = loop.limits > 0
    excess = (squares[loop.z][is_limited] / loop.limits[is_limited] ** 2).max(initial=0) or 1.0
    Q, squares = Q / excess, squares / excess
    P, rate = symmetric(np.linalg.inv(Q)), _typical_rate(A - loop.plant.discrete * np.eye(n))
    # A multiplier balances what its channel reads against what it writes.
    S, writes = np.ones(len(B.T)), np.diag(B.T @ P @ B)
    singles = [([w], [z]) for w, z in zip(loop.w, loop.z, strict=True)]
    for w, read, *_ in [*singles, *loop.bounded]:
        reads, moves = squares[read].max(), writes[w].max()
        S[w] = math.sqrt(reads / moves) if reads and moves else reads / rate or rate / (moves or 1)
    return _Solution(P, np.diag(S), np.zeros((len(loop.w), n)), np.zeros((0, 0)))


def _is_stable_when_saturated(loop: SaturatedLoop) -> bool:
    """Tell whether the loop is stable for signals so large that each dead zone passes them all."""
    n = loop.plant.states
    saturated = loop._replace(low=loop.is_dead_zone * 1.0)
    try:
        change = _shifted(saturated, StateTransform(np.eye(n), np.eye(n)))[0]
    except np.linalg.LinAlgError:
        return False
    discrete = loop.plant.discrete
    return unstable_eigenvalue(change + discrete * np.eye(n), discrete) is None


def _typical_rate(change: Matrix) -> float:
    return float(np.exp(np.log(np.abs(np.linalg.eigvals(change))).mean()))


def _scale_of(P: Matrix, points: Matrix) -> float:
    """Return the largest multiple of the points that the ellipsoid holds, rounded down."""
    squares = np.einsum("ki,ij,kj->k", points, P, points)
    rounding = 4 * len(P) * EPS * np.einsum("ki,ij,kj->k", *map(np.abs, (points, P, points)))
    return float((squares + rounding).max() ** -0.5)


def _diagonal(parts: list[MatrixAffine]) -> MatrixAffine:
    count = max(len(part.terms) for part in parts)
    terms = zip(*(part.padded(count) for part in parts), strict=True)
    return MatrixAffine(np.array([scipy.linalg.block_diag(*each) for each in terms]))
