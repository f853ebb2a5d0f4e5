"""Put an improper filter, such as an ideal PID controller, behind a strictly proper system."""

from collections.abc import Sequence

import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.models.lft.reduction import reduced
from ctrlrobust.models.lft.transformation import LFT, product, side_by_side
from ctrlrobust.models.lft.unknowns import Unknown
from ctrlrobust.models.rational.ratios import Ratio, realize_ratios
from ctrlrobust.models.rational.realization import realize
from ctrlrobust.models.systems import Timebase


def filtered(
    entries: Sequence[Sequence[Ratio]], system: LFT, dt: Timebase
) -> tuple[LFT, frozenset[Unknown]]:
    """Return ``entries @ system``, with no states but those of the two.

    Also return the unknowns that a derivative acts on, which had to be taken for constant.
    """
    p = system.shape[0]
    order = max(ratio.excess for row in entries for ratio in row)
    slopes = np.zeros((len(entries), order * p), dtype=object)
    proper = []
    for i, row in enumerate(entries):
        quotients, rests = zip(*(ratio.divided() for ratio in row), strict=True)
        proper.append(rests)
        for j, quotient in enumerate(quotients):
            slopes[i, j : len(quotient) * p : p] = quotient
    crossed = frozenset(unknown for row in entries for ratio in row for unknown in ratio.crossed)
    for _ in range(order):
        system, gains = _with_derivatives(system, p)
        crossed |= frozenset(gains)
    both = side_by_side([realize_ratios(proper, dt), realize(slopes)])
    both = both.between(np.tile(np.eye(len(entries)), 2), np.eye((order + 1) * p))
    return product(both, system), crossed


def _with_derivatives(system: LFT, count: int) -> tuple[LFT, tuple[Unknown, ...]]:
    """Append the derivatives of the last outputs: ``y = C(Δ) x`` gives ``y' = C(Δ) x'``.

    That holds if the unknowns in C are linear and constant, so they are returned too.
    """
    n, (p, m) = len(system.states), system.shape
    matrix = system.system_matrix()
    last = np.eye(n + p)[n + p - count :]
    direct = reduced(matrix.between(last, np.eye(n + m)[:, n:]))
    if direct.D.any() or direct.diagonal:
        raise ModelError(
            "The product is improper: one factor has more zeros than poles, and the other does not "
            "roll off enough to make up for it. Add a fast pole to the improper one."
        )
    C = reduced(matrix.between(last, np.eye(n + m)[:, :n]))
    extension = side_by_side([LFT.constant(np.eye(n + p)), C])
    extension = extension.between(
        np.eye(n + p + count), np.vstack([np.eye(n + p), np.eye(n, n + p)])
    )
    return reduced(product(extension, matrix)).with_states(system.labels, system.dt), C.unknowns
