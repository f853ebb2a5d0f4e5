"""The H2 and H∞ controllers of full order from two Riccati equations, and their reduction.

They only start a search, so nothing here is promised.

References
----------
SLICOT, *SB10FD: H∞ suboptimal controller by Glover's and Doyle's formulas*.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ctrlrobust.design.measures.channel import Realization
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.reduction import gramian_factor, square_root_balancing
from ctrlrobust.linalg.riccati import solve_riccati
from ctrlrobust.linalg.types import EPS, Matrix

_GAMMA_GAP = 1.005  # the bisection's accuracy, and the distance kept from the singular optimum
_GAMMA_STEP, _GAMMA_STEPS = 4.0, 20  # to bracket the optimum, from the norm's value at infinity
_INDEFINITE = 1e-8  # relative: a Riccati solution's negative eigenvalue that is not rounding


class StandardPlant(NamedTuple):
    """``x' = A x + B1 w + B2 u``, ``z = C1 x + D11 w + D12 u`` and ``y = C2 x + D21 w``."""

    A: Matrix
    B1: Matrix
    B2: Matrix
    C1: Matrix
    C2: Matrix
    D11: Matrix
    D12: Matrix
    D21: Matrix

    def transposed(self) -> "StandardPlant":
        """Return the dual, whose state feedback is this plant's observer."""
        A, B1, B2, C1, C2, D11, D12, D21 = (matrix.T for matrix in self)
        return StandardPlant(A, C1, C2, B1, B2, D11, D21, D12)

    def closed(self, K: Realization) -> Realization:
        """Return the loop from w to z under ``u = K y``. The controller's states come last."""
        A, B1, B2, C1, C2, D11, D12, D21 = self
        return Realization(
            np.block([[A + B2 @ K.D @ C2, B2 @ K.C], [K.B @ C2, K.A]]),
            np.vstack([B1 + B2 @ K.D @ D21, K.B @ D21]),
            np.hstack([C1 + D12 @ K.D @ C2, D12 @ K.C]),
            D11 + D12 @ K.D @ D21,
        )


def central_controller(plant: StandardPlant, gamma: float) -> Realization | None:
    """Return the controller ``u = K y`` for an H∞ norm below γ, or None if there is none.

    An infinite γ gives the H2 controller. D12 and D21 must have full rank.
    """
    A, B1, B2, _, C2, D11, D12, D21 = plant
    feedback, observer = (_full_information(each, gamma) for each in (plant, plant.transposed()))
    if feedback is None or observer is None:
        return None
    (X, F1, F2), (Y, L1, L2) = feedback, (matrix.T for matrix in observer)
    coupling = np.eye(len(A)) - Y @ X / gamma**2
    if np.linalg.eigvals(coupling).real.min() <= 0:
        return None
    # Parrott's completion: the feedthrough that leaves the least gain at infinite frequency.
    measured = np.linalg.pinv(D21)
    unseen = D11 - D11 @ measured @ D21
    weighted = np.linalg.solve(np.eye(len(D11)) - unseen @ unseen.T / gamma**2, D12)
    D = -np.linalg.solve(weighted.T @ D12, weighted.T @ D11 @ measured)
    B = np.linalg.solve(coupling, (B2 + L1 @ D12) @ D - L2)
    expected = C2 + D21 @ F1  # the measurement under the worst disturbance
    K = Realization(A + B1 @ F1 + B2 @ F2 - B @ expected, B, F2 - D @ expected, D)
    loop = plant.closed(K)
    is_stable = np.linalg.eigvals(loop.A).real.max() < 0
    return K if is_stable and np.linalg.norm(loop.D, 2) < gamma else None


def _full_information(plant: StandardPlant, gamma: float) -> tuple[Matrix, Matrix, Matrix] | None:
    """Return the Riccati solution, the worst disturbance ``F1 x`` and the best control ``F2 x``."""
    count = plant.B1.shape[1]
    B, D = np.hstack([plant.B1 / gamma, plant.B2]), np.hstack([plant.D11 / gamma, plant.D12])
    R = D.T @ D - np.diag(np.arange(B.shape[1]) < count)
    found = solve_riccati(plant.A, B, plant.C1.T @ plant.C1, R, plant.C1.T @ D)
    if found is None:
        return None
    values = np.linalg.eigvalsh(found.P)
    if values[0] < -_INDEFINITE * max(values[-1], 1):
        return None
    return found.P, -found.K[:count] / gamma, -found.K[count:]


def hinf_controller(plant: StandardPlant) -> Realization | None:
    """Return the central controller for a γ a little above the least."""
    if (best := central_controller(plant, math.inf)) is None:
        return None
    low, high = 0.0, math.inf
    gamma = float(np.linalg.norm(plant.D11, 2)) or 1.0
    for _ in range(2 * _GAMMA_STEPS):
        if (K := central_controller(plant, gamma)) is None:
            low = gamma
        else:
            best, high = K, gamma
        if high < _GAMMA_GAP * low:
            return central_controller(plant, _GAMMA_GAP * high) or best
        is_bracketed = low > 0 and high < math.inf
        gamma = math.sqrt(low * high) if is_bracketed else low * _GAMMA_STEP or high / _GAMMA_STEP
    return best


def reductions(plant: StandardPlant, K: Realization, order: int) -> list[Realization]:
    """Return K with so many states: truncated, and with the other states at rest.

    The states are balanced by their part of the closed loop's Gramians, so K may be unstable.
    """
    loop, own = plant.closed(K), slice(len(plant.A), None)
    solver = Lyapunov(loop.A)
    reach = solver.controllability(loop.B @ loop.B.T)[own, own]
    return truncations(K, reach, solver.observability(loop.C.T @ loop.C)[own, own], order)


def truncations(K: Realization, reach: Matrix, sight: Matrix, order: int) -> list[Realization]:
    """Balance K by two Gramians, and return it truncated, and with the other states at rest."""
    factors = gramian_factor(reach), gramian_factor(sight)
    to_new, to_old, _ = square_root_balancing(*factors, 1e3 * EPS)
    rank = len(to_new)
    packed = Realization(to_new @ K.A @ to_old, to_new @ K.B, K.C @ to_old, K.D).packed()
    m, p = K.D.shape
    if rank <= order:
        return [Realization.of_packed(_padded(packed, m, p, order - rank), (m, p))]
    rows, columns = m + order, p + order
    kept = packed[:rows, :columns]
    at_rest = packed[:rows, columns:] @ np.linalg.pinv(packed[rows:, columns:])
    residualized = kept - at_rest @ packed[rows:, :columns]
    return [Realization.of_packed(each, (m, p)) for each in (kept, residualized)]


def _padded(packed: Matrix, m: int, p: int, count: int) -> Matrix:
    """Add stable states that the measurements drive, so that a search can begin to use them."""
    rate = np.abs(np.linalg.eigvals(packed[m:, p:])).max(initial=0) or 1.0
    larger = scipy.linalg.block_diag(packed, -rate * np.diag(1 / np.arange(1, count + 1)))
    larger[len(packed) :, :p] = np.abs(packed[m:, :p]).max(initial=0) or 1.0
    return np.asarray(larger)
