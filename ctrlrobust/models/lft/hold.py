"""An uncertain system behind a zero-order hold, with the error of its model covered.

A matrix exponential is not rational in the parameters. But over one sample, the signals w and z of
``w = Δ z`` are functions of time, and the nominal system maps them linearly: it is *lifted*. A
parameter acts alike on each term of their expansion in any orthonormal basis. So the first terms,
usually one or two, are kept as copies of the parameter. The other terms leave and enter the system
through small matrices of finite rank, and one more block covers all that they can do.

The nominal system is sampled exactly. `Dynamics` mix the terms, so each becomes a wider block.

References
----------
Bamieh, Pearson, Francis and Tannenbaum, *A lifting technique for linear periodic systems with
applications to sampled-data control*.
"""

import math
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy.linalg

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector
from ctrlrobust.models.blocks import DynamicBlock
from ctrlrobust.models.interconnection import solve_loop
from ctrlrobust.models.lft.reduction import reduced
from ctrlrobust.models.lft.transformation import LFT, side_by_side
from ctrlrobust.models.lft.unknowns import Unknown

_DEGREES = 6  # polynomials on each panel; they follow a turn of 1 rad to about 1e-7
_MOST_UNKNOWNS = 4000  # in the lifted system; its norms then take seconds
_HORIZON = 20  # samples over which responses are compared: about a loop's rise time
_TOLERANCE = 1e-3  # the cover's size beside the parameters' own effect, at which terms suffice
_MOST_TERMS = 6
_FROM_DYNAMICS = 0.1  # the share of their output that is taken to escape any basis
_HEADROOM = 1.02  # far more than the polynomials miss
_NEGLIGIBLE = 1e-12  # of a signal's size
# The cover holds up to this level, or up to this share of the level at which its bound diverges.
_LEVEL, _SHARE = 4.0, 0.75


def zero_order_hold(lft: LFT, dt: float) -> LFT:
    """Return a discrete system that holds the sampled form of every plant of a continuous one."""
    if not _sampled_output(lft)[1]:
        return _held(lft, dt)
    if not _sampled_output(lft.transposed())[1]:
        return _held(lft.transposed(), dt).transposed()  # sampling commutes with transposition
    raise ModelError(
        f"{_sampled_output(lft)[1][0].name!r} reaches an output with nothing that rolls off on the "
        f"way, so its samples have no bound. Give its weight or the plant a fast pole."
    )


def _sampled_output(lft: LFT) -> tuple[LFT, list[Unknown]]:
    """Return ``[C D]``, and the dynamics in it."""
    n, (p, m) = len(lft.states), lft.shape
    output = reduced(lft.system_matrix().between(np.eye(n + p)[n:], np.eye(n + m)))
    return output, [unknown for unknown in output.unknowns if unknown.is_complex]


def _held(lft: LFT, dt: float) -> LFT:
    n, (p, m) = len(lft.states), lft.shape
    matrix = lft.system_matrix()
    motion = reduced(matrix.between(np.eye(n, n + p), np.eye(n + m)))
    if motion.diagonal:
        step = _Lifted.of(motion, matrix.D[n:], dt).truncated()
    else:
        step = LFT.constant(scipy.linalg.expm(np.pad(motion.D, [(0, m), (0, 0)]) * dt)[:n])
    both = side_by_side([step, _sampled_output(lft)[0]])
    both = both.between(np.eye(n + p), np.tile(np.eye(n + m), (2, 1)))
    return reduced(both).with_states(lft.labels, dt)


@dataclass(frozen=True)
class _Lifted:
    """``x⁺ = step (x, u) + B w`` and ``z = C (x, u) + D w``, in the states ``x / units``.

    The entries of w and z run over the channels, and within each over ``size`` functions of time.
    ``outputs`` and ``inputs`` hold what a state does, and what reaches it, over the horizon.
    """

    motion: LFT
    units: Vector
    size: int
    step: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    outputs: Matrix
    inputs: Matrix

    @classmethod
    def of(cls, motion: LFT, output: Matrix, dt: float) -> "_Lifted":
        n, total = motion.shape
        A = np.pad(motion.D, [(0, total - n), (0, 0)]) * dt
        B, C = np.pad(motion.C, [(0, total - n), (0, 0)]) * dt, motion.B
        units = balance(A, B, C)
        A, B, C = rescale(A, units), B / units[:, None], C * units
        lengths = _panels(np.linalg.eigvals(A))
        size = _DEGREES * len(lengths)
        if size * max(motion.A.shape) > _MOST_UNKNOWNS:
            raise ModelError(
                f"The model has too many uncertain channels, or oscillates too often within "
                f"dt = {dt:g}, for a zero-order hold. Take a shorter dt, or Tustin's rule."
            )
        state = np.hstack([np.eye(total), np.zeros((total, size * B.shape[1]))])
        z = np.zeros((len(C), size, state.shape[1]))
        places = total + np.arange(size * B.shape[1]).reshape(-1, size)
        for k, length in enumerate(lengths):
            own = slice(k * _DEGREES, (k + 1) * _DEGREES)
            flow, into, out_of, within = _panel(A, B, C, length)
            z[:, own] = out_of @ state
            z[:, own, places[:, own].ravel()] += within
            state = flow @ state
            state[:, places[:, own].ravel()] += into
        rows = z.reshape(-1, state.shape[1])
        flow = scipy.linalg.expm(A)
        slowed = flow[:n, :n] / max(1.0, np.abs(np.linalg.eigvals(flow)).max())
        powers = np.array([np.linalg.matrix_power(slowed, k) for k in range(_HORIZON)])
        outputs = np.vstack([C, output * units])[:, :n] @ powers
        inputs = np.zeros((_HORIZON + 1, total, B.shape[1] + total - n))
        inputs[1:, :n] = powers @ np.hstack([B[:n], flow[:n, n:]])
        inputs[0, n:, B.shape[1] :] = np.eye(total - n)
        D = rows[:, total:] + np.kron(motion.A, np.eye(size))
        return cls(
            motion, units, size, flow[:n], state[:n, total:], rows[:, :total], D, outputs, inputs
        )

    def truncated(self) -> LFT:
        """Return ``x⁺`` as a function of (x, u), with a few copies of each parameter."""
        diagonal = cast(tuple[Unknown, ...], self.motion.diagonal)
        kept = [k for k, unknown in enumerate(diagonal) if _is_number(unknown)]
        w, z = self.motion.channels(kept)
        basis = self._basis(w, z)
        on_w = np.kron(np.eye(self.motion.A.shape[1])[:, w], basis)
        on_z = np.kron(np.eye(len(self.motion.A))[:, z], basis)
        first = np.block([[self.step, self.B @ on_w], [on_z.T @ self.C, on_z.T @ self.D @ on_w]])
        copies = [diagonal[k] for k in kept for _ in basis.T]
        covers = [cover for cover in self._covers(on_w, on_z) if cover[1].size and cover[2].size]
        for name, left, right in covers:
            shape = left.shape[1], len(right)
            copies.append(Unknown(DynamicBlock, name, shape, token=uuid.uuid4().hex))
        left = np.hstack([first[:, :0], *(cover[1] for cover in covers)])
        right = np.vstack([first[:0], *(cover[2] for cover in covers)])
        whole = np.block([[first, left], [right, np.zeros((len(right), left.shape[1]))]])
        n, total = self.step.shape
        lft = LFT(whole[n:, total:], whole[n:, :total], whole[:n, total:], self.step, tuple(copies))
        return lft.between(np.diag(self.units[:n]), np.diag(1 / self.units))

    def _basis(self, w: Indices, z: Indices) -> Matrix:
        """Return the fewest functions of time that follow the responses into z and out of w."""
        if not len(w):
            return np.zeros((self.size, 0))
        n = len(self.step)
        B = self.B.reshape(n, -1, self.size)[:, w]
        C = self.C.reshape(-1, self.size, self.C.shape[1])[z]
        sides = []
        for responses in (
            np.einsum("kix,xjt->ijtk", self.outputs, B, optimize=True),
            np.einsum("itx,kxj->ijtk", C, self.inputs, optimize=True),
        ):
            responses = responses.reshape(-1, *responses.shape[2:])
            sizes = np.linalg.norm(responses, axis=(1, 2), keepdims=True)
            sides.append(responses / np.where(sizes > 0, sizes, 1))  # whatever their units
        grams = [np.einsum("ptk,psk->ts", side, side, optimize=True) for side in sides]
        # One side alone may be followed exactly, as the held input that a gain reads is.
        choices = [np.linalg.eigh(gram)[1][:, ::-1] for gram in (*grams, sum(grams))]

        def error(basis: Matrix) -> float:
            rests = (side - basis @ (basis.T @ side) for side in sides)
            out_of_w, into_z = (np.linalg.norm(rest, axis=(1, 2)).max() for rest in rests)
            return float(out_of_w * max(into_z, _FROM_DYNAMICS * (len(w) < self.motion.A.shape[1])))

        for count in range(1, _MOST_TERMS + 1):
            basis = min((vectors[:, :count] for vectors in choices), key=error)
            if error(basis) <= _TOLERANCE:
                break
        return np.asarray(basis)

    def _covers(self, on_w: Matrix, on_z: Matrix) -> Iterator[tuple[str, Matrix, Matrix]]:
        """Yield names, L and R: the other terms add the sum of ``L Δ R``, each Δ within the level.

        They pass ``Δ (I - loop Δ)⁻¹``. Its first-order part in each of the `Dynamics` is a block
        of its own. A matrix E bounds the norms of all else, block by block. With the weights of
        Schur's test, which are valid for any importances, that is one block of norm 1.
        """
        leaving = np.vstack([self.B, on_z.T @ self.D])
        entering = np.hstack([self.C, self.D @ on_w])
        left = leaving - leaving @ on_w @ on_w.T
        right = entering - on_z @ (on_z.T @ entering)
        loop = self.D - on_z @ (on_z.T @ self.D)
        loop = loop - loop @ on_w @ on_w.T

        def factors(on_left: Vector, on_right: Vector) -> tuple[Matrix, Matrix]:
            return (
                _HEADROOM * _range_factor(left * on_left, leaving * on_left),
                _range_factor(right.T * on_right, entering.T * on_right).T,
            )

        # The copies of a parameter may form a chain, or be better bounded together.
        diagonal = cast(tuple[Unknown, ...], self.motion.diagonal)
        apart = [[k] for k in range(len(diagonal))]
        together = [places for u, places in self.motion.copies.items() if _is_number(u)]
        together += [[k] for k, unknown in enumerate(diagonal) if not _is_number(unknown)]
        groups = min(apart, together, key=lambda each: _radius(self._norms(loop, each)))
        norms = self._norms(loop, groups)
        if not (radius := _radius(norms)) < 1:
            raise ModelError(
                "The uncertainty changes the plant too much within one sample for the error of a "
                "zero-order hold to be bounded. Narrow the ranges of fast poles and of delays, or "
                "cover them by fit_weight, or take Tustin's rule."
            )
        level = max(_SHARE / max(radius, _SHARE / _LEVEL), 1.0)
        E = solve_loop(level * norms, np.eye(len(norms)), "The model is ill posed.")
        of_w, of_z = self._members(groups)
        for k, places in enumerate(groups):
            if not _is_number(unknown := diagonal[places[0]]):
                E[k, k] -= 1
                yield f"held {unknown.name}", *factors(of_w[k], of_z[k])
        outs, ins = self._importances(left, right, groups, on_w, on_z)
        E = np.abs(E)
        yield "hold error", *factors(np.sqrt(E @ ins / outs) @ of_w, np.sqrt(outs @ E / ins) @ of_z)

    def _members(self, groups: list[list[int]]) -> tuple[Matrix, Matrix]:
        """Return a row for each group of copies, with ones at its entries of w; and so for z."""
        rows, columns = self.motion.A.shape
        w, z = zip(*map(self.motion.channels, groups), strict=True)
        return (
            np.repeat([np.eye(columns)[each].sum(axis=0) for each in w], self.size, axis=1),
            np.repeat([np.eye(rows)[each].sum(axis=0) for each in z], self.size, axis=1),
        )

    def _norms(self, matrix: Matrix, groups: list[list[int]]) -> Matrix:
        """Return the gains of a map from w to z, between groups of copies."""
        of_w, of_z = self._members(groups)
        return np.array([[np.linalg.norm(matrix[z > 0][:, w > 0], 2) for w in of_w] for z in of_z])

    def _importances(
        self, left: Matrix, right: Matrix, groups: list[list[int]], on_w: Matrix, on_z: Matrix
    ) -> tuple[Vector, Vector]:
        """Return how much the other terms of each group show in y, and how much u excites them."""
        n, total = self.step.shape
        rows, columns = self.motion.A.shape
        of_w, of_z = self._members(groups)
        seen = self.outputs[:, rows:].reshape(-1, n)
        driven = np.hstack(list(self.inputs[:, :, columns:]))
        shown = np.sqrt(of_w @ np.sum((seen @ self.B) ** 2, axis=0))
        excited = np.sqrt(of_z @ np.sum((self.C @ driven) ** 2, axis=1))
        links = self._norms(self.D, groups)
        for _ in groups:  # a gain may reach y only through another one
            shown = np.where(shown > 0, shown, shown @ links)
            excited = np.where(excited > 0, excited, links @ excited)
        shown, excited = (np.where(x > 0, x, x.max() or 1.0) for x in (shown, excited))
        left = np.vstack([seen @ left[:n], (shown @ of_z @ on_z**2)[:, None] * left[n:]])
        right = np.hstack(
            [right[:, :total] @ driven, right[:, total:] * (excited @ of_w @ on_w**2)]
        )
        return (
            np.sqrt(of_w @ np.sum(left**2, axis=0)) + _TOLERANCE * shown,
            np.sqrt(of_z @ np.sum(right**2, axis=1)) + _TOLERANCE * excited,
        )


def _radius(matrix: Matrix) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _is_number(unknown: Unknown) -> bool:
    """Tell whether an unknown commutes with the basis, and may be repeated."""
    return unknown.shape == (1, 1) and not unknown.is_complex


def _range_factor(matrix: Matrix, whole: Matrix) -> Matrix:
    """Return a narrow F with ``F F' = matrix matrix'``, but for the rounding of ``whole``."""
    sizes = np.linalg.norm(whole, axis=1, keepdims=True)
    U, values, _ = np.linalg.svd(matrix / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return np.asarray(sizes * (U * values)[:, values > _NEGLIGIBLE])


def _panels(poles: ComplexArray) -> list[float]:
    """Split the unit interval: finely at its ends for fast poles, and evenly for oscillations."""
    turns = np.abs(poles.imag)[poles.real > -30]  # the others have died before they turn far
    longest = 1 / (2 * math.ceil(max(turns.max(initial=0), poles.real.max(initial=0), 1) / 2))
    halvings = math.ceil(math.log2(max(np.abs(poles).max(initial=0) * longest, 1)))
    end = [longest / 2 ** min(k, halvings) for k in range(halvings + 1, 0, -1)]
    return [*end, *[longest] * min(round(1 / longest) - 2, _MOST_UNKNOWNS), *end[::-1]]


def _panel(A: Matrix, B: Matrix, C: Matrix, length: float) -> tuple[Matrix, ...]:
    """Return the lifted system on one panel, for orthonormal Legendre polynomials.

    The polynomials solve ``p' = J p``. So one exponential of the system, between a generator of
    them and a filter that takes inner products with them, holds every integral.
    """
    k = np.arange(_DEGREES)
    at_end, signs = np.sqrt(2 * k + 1.0), (-1.0) ** k
    J = np.tril(np.outer(at_end, at_end) * (1 - np.outer(signs, signs)), -1)
    q, n, p = _DEGREES * len(C), len(A), _DEGREES * B.shape[1]
    read, written = np.abs(C).max() or 1.0, np.abs(B).max() or 1.0
    chain = scipy.linalg.block_diag(
        np.kron(np.eye(len(C)), -J), A * length, np.kron(np.eye(B.shape[1]), J.T)
    )
    chain[:q, q : q + n] = np.kron(C / read, at_end[:, None])
    chain[q : q + n, q + n :] = np.kron(B / written, at_end * signs)
    E = scipy.linalg.expm(chain)
    root = math.sqrt(length)
    return (
        E[q : q + n, q : q + n],
        E[q : q + n, -p:] * written * root,
        E[:q, q : q + n].reshape(len(C), _DEGREES, n) * read * root,
        E[:q, -p:].reshape(len(C), _DEGREES, p) * read * written * length,
    )
