"""A stack of plants under one controller: their poles and frequency responses."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ctrlrobust.design.plants import Stack, continuous
from ctrlrobust.linalg.balancing import rescale
from ctrlrobust.linalg.modes import Eigensystem
from ctrlrobust.linalg.spectrum import growth
from ctrlrobust.linalg.types import EPS, ComplexArray, Indices, Matrix, Vector

# A sum over modes loses this factor in accuracy. Beyond it, a Schur form takes over.
_WORST_CONDITION = 1e8
_SPLIT = 1e-6  # a gradient in time loses the square of the condition, and still keeps four digits


def boundary(frequencies: Vector, dt: float) -> ComplexArray:
    """Return the points of the stability boundary at some frequencies."""
    return np.exp(1j * dt * frequencies) if dt else 1j * frequencies


class Loops:
    """Closed loops, with the inputs and outputs of `Ports`.

    With G their response, a change dK of the gain changes G by ``G[:, driven] dK G[sensed, :]``.
    One eigendecomposition of each serves every goal. A loop that is not well posed raises
    `numpy.linalg.LinAlgError`.

    Attributes
    ----------
    poles
        In the s-plane, also for discrete loops.
    growths
        The largest real part of each loop's poles, plus what rounding may have hidden.
    derived
        What the measures have worked out from these loops, under keys of their own.
    """

    def __init__(self, stack: Stack, K: Matrix) -> None:
        self.stack, self.K, self.ports = stack, K, stack.ports
        self.dt = self.ports.wiring.dt
        n = stack.states + self.ports.order
        M = stack.augmented
        driven, sensed = slice(n, n + len(K)), slice(n, n + K.shape[1])
        if stack.has_feedthrough:
            K = np.linalg.solve(np.eye(len(K)) - K @ M[:, sensed, driven], K)
        M = M + M[:, :, driven] @ K @ M[:, sensed]
        if not np.isfinite(M).all():
            raise np.linalg.LinAlgError("The closed loop overflows.")
        self._units: Vector = np.ones(n)
        self.derived: dict[object, Any] = {}
        if n:
            self._units = units = lapack.dgebal(M[0, :n, :n], scale=1, permute=0)[3]
            M[:, :n] /= units[:, None]
            M[:, :, :n] *= units
        self.A, self.B, self.C, self.D = M[:, :n, :n], M[:, :n, n:], M[:, n:, :n], M[:, n:, n:]
        eigenvalues, self._right = np.linalg.eig(self.A)
        self.eigenvalues = eigenvalues.astype(complex)
        self.poles = continuous(self.eigenvalues, self.dt)
        size = np.abs(self.A).sum(axis=1).max(axis=1, initial=1.0 if self.dt else 0.0)
        self.rounding = 64 * EPS * size / (self.dt or 1) + 1e-300
        self.growths = self.poles.real.max(axis=1, initial=-np.inf) + self.rounding

    def __len__(self) -> int:
        return len(self.A)

    def doubt(self) -> str:
        """Say why the ``growths`` cannot be trusted, as those of a measured plant may not be."""
        return ""

    def with_outputs(self, C: Matrix, D: Matrix) -> "Loops":
        """Return the same loops with other outputs, for their `response`."""
        B, _, defective = self._modal
        other = copy(self)
        vars(other).update(C=C, D=D, derived={})
        vars(other).pop("_triangular", None)
        other._modal = B, C @ self._right + 0j, defective
        return other

    def modal_form(self, i: int) -> tuple[ComplexArray, ComplexArray, ComplexArray, bool]:
        """Return the eigenvalues of one loop, its modal B and C, and whether A had to be perturbed.

        That splits a repeated pole, and changes the response by about a millionth.
        """
        if np.abs(self._left[i]).max(initial=0) < 1 / _SPLIT:
            return self.eigenvalues[i], self._modal[0][i], self._modal[1][i], False
        T, U = scipy.linalg.schur(self.A[i], "complex")
        rates = np.abs(growth(np.diag(T), self.dt > 0))
        # Units in which no coupling exceeds the rates, so that a small change stays small.
        units = np.ones(len(T))
        for j in range(1, len(T)):
            couplings = np.abs(T[:j, j]) / np.maximum(rates[:j], rates[j])
            units[j] = max((units[:j] / np.maximum(couplings, 1)).min(), 1e-100)
        noise = np.tril(np.random.default_rng(0).uniform(-1, 1, T.shape), -1) / len(T)
        change = _SPLIT * np.minimum(rates[:, None], rates) * noise
        eigenvalues, right = np.linalg.eig(rescale(T, units) + change)
        B = np.linalg.solve(right, U.conj().T @ self.B[i] / units[:, None])
        return eigenvalues + 0j, B + 0j, self.C[i] @ U * units @ right + 0j, True

    def eigensystem(self, i: int) -> Eigensystem:
        """Return the modes of one loop, in the plant's own states and then the controller's."""
        left, right = self._left[i] / self._units, self._units[:, None] * self._right[i]
        return Eigensystem(self.eigenvalues[i], left, right)

    @cached_property
    def _left(self) -> ComplexArray:
        try:
            left = np.linalg.inv(self._right)
        except np.linalg.LinAlgError:
            left = np.linalg.pinv(self._right, rcond=1e-30)
        return np.where(np.abs(left) < 1e100, left, 1e100) + 0j

    @cached_property
    def _modal(self) -> tuple[ComplexArray, ComplexArray, Indices]:
        """B and C in modal coordinates, and the loops whose modes are nearly dependent."""
        conditions = np.abs(self._left).max(axis=(1, 2), initial=0)
        defective = np.flatnonzero(conditions >= _WORST_CONDITION)
        left = np.where(self._left == 1e100, 0, self._left) if defective.size else self._left
        return left @ self.B + 0j, self.C @ self._right + 0j, defective

    @cached_property
    def _triangular(self) -> dict[int, tuple[ComplexArray, ComplexArray, ComplexArray]]:
        """The complex Schur form of each loop whose modes are nearly dependent."""
        forms = {}
        for i in self._modal[2].tolist():
            T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(self.A[i]), check_finite=False)
            forms[i] = T.astype(complex), U.conj().T @ self.B[i], self.C[i] @ U
        return forms

    def pole_gradients(self, which: Indices, pole: Indices) -> ComplexArray:
        """Return the derivatives of some poles, in the s-plane, by the flattened gain."""
        B, C, _ = self._modal
        driven, sensed = self.K.shape
        moves = B[which, pole, :driven, None] * C[which, :sensed, pole][:, None, :]
        if self.dt:
            moves /= self.dt * np.exp(self.dt * self.poles[which, pole])[:, None, None]
        return moves.reshape(len(which), driven * sensed)

    def response(
        self, which: Indices, frequencies: Matrix, rows: Indices, columns: Indices
    ) -> ComplexArray:
        """Return a part of the response of loop ``which[i]`` at each of ``frequencies[i]``."""
        B, C, defective = self._modal
        B, C = B[:, :, columns], C[:, rows]
        points = boundary(frequencies, self.dt)
        resolvent = 1 / (points[:, :, None] - self.eigenvalues[which, None, :])
        if len(self) == 1:
            G = _sum_over_modes(C, resolvent.reshape(1, points.size, -1), B)
        else:
            G = _sum_over_modes(C[which], resolvent, B[which])
        G = G.reshape(*points.shape, len(rows), len(columns))
        for i in defective.tolist():
            T, inputs, outputs = self._triangular[i]
            chosen = which == i
            solved = back_substitute(T, inputs[:, columns], points[chosen].ravel())
            G[chosen] = (outputs[rows] @ solved).reshape(G[chosen].shape)
        return G + self.D[:, rows[:, None], columns][which, None]


def _sum_over_modes(C: ComplexArray, resolvent: ComplexArray, B: ComplexArray) -> ComplexArray:
    """Return ``C diag(r) B`` for each row r of the resolvent, with one product for each loop."""
    count, frequencies, n = resolvent.shape
    if frequencies > B.shape[2]:
        residues = C.mT[:, :, :, None] * B[:, :, None, :]
        return resolvent @ residues.reshape(count, n, C.shape[1] * B.shape[2])
    return (C[:, None] * resolvent[:, :, None, :]).reshape(count, frequencies * C.shape[1], n) @ B


def back_substitute(T: ComplexArray, B: ComplexArray, points: ComplexArray) -> ComplexArray:
    """Return ``(s I - T)⁻¹ B`` at each point s, for upper triangular T."""
    n, width = B.shape
    X = np.empty((n, len(points) * width), dtype=complex)
    right_side, shifts = np.tile(B, len(points)), np.repeat(points, width)
    for i in reversed(range(n)):
        X[i] = (right_side[i] + T[i, i + 1 :] @ X[i + 1 :]) / (shifts - T[i, i])
    return X.reshape(n, len(points), width).transpose(1, 0, 2)
