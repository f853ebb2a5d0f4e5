"""Guess which scenarios decide a program of LMIs, so that one accurate solve often suffices."""

from collections.abc import Sequence

import numpy as np

from ctrlrobust.conic.checked.cones import Cone
from ctrlrobust.linalg.types import Indices

_POINTS = 3  # the slacks at so many random points stand in for the data, and keep their distances


def outermost(cones: Sequence[Cone], count: int) -> Indices:
    """Return up to ``count`` scenarios whose data lie far from the mean and from each other.

    A constraint holds wherever those that it is a mixture of do, so only the vertices of the data's
    convex hull can decide the optimum. Each next scenario is the farthest from all before it.
    """
    points = np.random.default_rng(0).standard_normal((_POINTS, cones[0].slope.shape[-1]))
    data = np.hstack([cone.slack(x) for cone in cones for x in points])
    data -= data.mean(axis=0)
    squares = np.einsum("ij,ij->i", data, data)
    chosen = [int(np.argmax(squares))]
    distances = np.full(len(data), np.inf)
    for _ in range(count - 1):
        last = chosen[-1]
        distances = np.minimum(distances, squares + squares[last] - 2 * (data @ data[last]))
        chosen.append(int(np.argmax(distances)))
    return np.unique(chosen)
