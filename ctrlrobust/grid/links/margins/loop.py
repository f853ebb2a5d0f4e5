"""The closed loop that margins are measured from, and bounds on its frequency response.

The base loop is rational: every link has its own gain, and a Pade approximation ``P(s)`` of the
shortest delay. A link with the gain factor g and the exact delay ``z = exp(-delay s)`` differs from
it by one more input to its controller::

    w = (g - 1) * error - g * (z - P) * far,        error = f_from - P f_to,    far = f_to

So poles cross into the right half-plane only where ``I - L`` is singular, L being that map of w.
"""

from dataclasses import dataclass

import control
import numpy as np
from scipy.linalg import block_diag, eig, matrix_balance

from ctrlrobust.grid.linear import NEGLIGIBLE, LinearGrid
from ctrlrobust.grid.links.dynamics import LinkModel, pade_order
from ctrlrobust.grid.links.feedback import closed
from ctrlrobust.linalg.pade import pade
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector
from ctrlrobust.models.systems import state_space

# Terms of the Taylor series that are computed. Only the remainder is bounded pole by pole, so the
# large residues of nearly equal poles, which cancel, cost little.
_TERMS = 4
# Equal poles in series have no modal form. Each diagonal entry is changed by about this fraction.
_SPLIT = 1e-9
# The modal form must reproduce the loop's response to this fraction, at this many frequencies.
_AGREEMENT, _PROBES = 1e-5, 6


@dataclass(frozen=True, eq=False)
class BaseLoop:
    """From w to every ``error``, then every ``far``, as ``direct + sum(residue / (s - pole))``.

    All responses are on the line ``s = NEGLIGIBLE + j omega``, to the right of any pole at zero.
    """

    poles: ComplexArray
    residues: ComplexArray  # a row for each pole: its 2m by m matrix, flattened
    direct: Matrix
    delay: float
    pade_poles: ComplexArray
    accurate: bool  # whether the modal form reproduces the loop

    @classmethod
    def of(
        cls, grid: LinearGrid, link: LinkModel, pairs: Indices, controller: control.StateSpace
    ) -> "BaseLoop":
        """Close the loop with the shortest delay, and take it apart into its modes."""
        delay, m = link.delay[0], len(pairs)
        late = pade(delay, pade_order(delay, link.pade_hz))
        A, B, C, D = closed(_plant(grid, link, pairs, late), controller)
        A, (scale, _) = matrix_balance(A, permute=False, separate=True)
        signs = np.repeat([-1, 1], m)[:, None]
        B, C, D = B / scale[:, None], signs * C[m:] * scale, signs * D[m:]

        split = _SPLIT * np.random.default_rng(0).uniform(-1, 1, len(A)) * A.diagonal()
        poles, vectors = eig(A + np.diag(split))
        residues = np.einsum("ik,kj->kij", C @ vectors, np.linalg.solve(vectors, B))
        probes = NEGLIGIBLE + 1j * np.geomspace(0.1, 100, _PROBES)
        modal = np.tensordot(1 / (probes[:, None] - poles), residues, 1)
        exact = np.array([C @ np.linalg.solve(s * np.eye(len(A)) - A, B) for s in probes])
        accurate = abs(modal - exact).max() <= _AGREEMENT * abs(exact + D).max()
        flat = residues.reshape(len(poles), -1)
        return cls(poles, flat, D, delay, np.linalg.eigvals(late[0]) + 0j, bool(accurate))

    @property
    def links(self) -> int:
        """Their number."""
        return self.direct.shape[1]

    def response(self, omega: Vector) -> ComplexArray:
        """Return the response at each frequency."""
        inverse = 1 / (NEGLIGIBLE + 1j * omega[:, None] - self.poles)
        return self.direct + self._matrices(inverse @ self.residues)

    def enclosure(self, low: Vector, high: Vector) -> tuple[ComplexArray, Matrix]:
        """Return the centres and radii of discs that hold the response over bands of frequency."""
        half = (high - low)[:, None] / 2
        middle = low[:, None] + half
        inverse = 1 / (NEGLIGIBLE + 1j * middle - self.poles)
        beside = (abs(middle - self.poles.imag) - half).clip(min=0)
        nearest = np.hypot(self.poles.real - NEGLIGIBLE, beside)
        ratio, term = half * inverse, inverse
        radius = (abs(ratio) ** _TERMS / nearest) @ abs(self.residues)
        for _ in range(1, _TERMS):
            term = term * ratio
            radius += abs(term @ self.residues)
        return self.direct + self._matrices(inverse @ self.residues), self._matrices(radius)

    def tail(self, omega: float) -> Matrix:
        """Bound the response less ``direct``, at all frequencies from one above every pole."""
        return self._matrices(1 / (omega - abs(self.poles))[None] @ abs(self.residues))

    def pade_phase(self, omega: Vector) -> Vector:
        """Return the lag of ``P`` in radians. It never grows faster than the delay's."""
        lags = np.arctan2(omega[:, None] - self.pade_poles.imag, -self.pade_poles.real)
        return 2 * lags.sum(axis=1)

    def _matrices(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(rows), *self.direct.shape)


def return_difference(response: ComplexArray, gain: Matrix, late: ComplexArray) -> ComplexArray:
    """Return ``I - L`` for each response, with a row of factors g and of ``z - P`` for each."""
    m = response.shape[2]
    error, far = response[:, :m], response[:, m:]
    return np.eye(m) - (gain - 1)[:, :, None] * error + (gain * late)[:, :, None] * far


def _plant(
    grid: LinearGrid, link: LinkModel, pairs: Indices, late: tuple[Matrix, ...]
) -> control.StateSpace:
    """Return the system from the power orders to every ``-error``, then every ``far``."""
    m = len(pairs)
    measured = state_space(*link._rates(grid, pairs))
    if link.pll and link.converter_lag:
        rate = np.eye(2 * m) / link.pll
        measured = control.series(measured, state_space(-rate, rate, np.eye(2 * m), 0 * rate))
    A, B, C, D = (block_diag(*[part] * m) for part in late)
    compare = state_space(
        A,
        np.pad(B, ((0, 0), (m, 0))),
        np.pad(C, ((0, m), (0, 0))),
        np.block([[-np.eye(m), D], [np.zeros((m, m)), np.eye(m)]]),
    )
    return control.series(measured, compare)
