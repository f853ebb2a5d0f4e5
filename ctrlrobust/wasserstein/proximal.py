"""The small quadratic program behind each decision step."""

from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.types import Mask, Matrix, Vector, unit_diagonal
from ctrlrobust.optimize.least_distance import least_distance


class ProximalStep(NamedTuple):
    """A move, how far it lowers the highest cut, and which cuts decide it."""

    move: Vector
    gain: float
    used: Mask


def proximal_step(
    slopes: Matrix, drops: Vector, metric: Matrix, low: Vector, high: Vector
) -> ProximalStep:
    """Minimise ``max(slopes @ d - drops) + d' metric d / 2`` over ``low <= d <= high``.

    With r for the maximum, ``(r + K)² / 2K`` is nearly r plus a constant if K is far above the
    gain. That turns the program into finding the shortest vector in a polyhedron, which at
    this size is far quicker than an interior-point method.
    """
    scaled, units = unit_diagonal(metric)
    values, vectors = np.linalg.eigh(scaled)
    whitening = vectors / np.sqrt(np.maximum(values, 1e-14)) / units[:, None]
    K = 1e3 * np.min(np.sum((slopes @ whitening) ** 2, axis=1) + 2 * drops)
    step = ProximalStep(np.zeros_like(low), 0.0, np.ones(len(drops), bool))
    for _ in range(2 if K > 0 else 0):
        # The vector v has d = basis @ v[:-1] and r = K (v[-1] - 1).
        basis = np.sqrt(K) * whitening
        walls = np.c_[basis, np.zeros_like(low)]
        G = np.vstack([np.c_[-slopes @ basis / K, np.ones_like(drops)], walls, -walls])
        h = np.r_[1 - drops / K, low, -high]
        if (shortest := least_distance(G[np.isfinite(h)], h[np.isfinite(h)])) is None:
            break
        v, binding = shortest
        step = ProximalStep(
            np.clip(basis @ v[:-1], low, high), K * (1 - v[-1]), binding[: len(drops)]
        )
        if step.gain > 1e-10 * K:
            break
        K *= 1e-7  # The gain was lost in rounding.
    return step
