"""Rows that every selection of links meets, but that a fractional vertex breaks."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ctrlrobust.linalg.types import Vector
from ctrlrobust.placement.rules import Rules


def with_odd_sets(rules: Rules, point: Vector) -> Rules | None:
    """Add the odd-set inequalities that ``point`` breaks; return None if none is found.

    Terminals whose limits add up to b hold at most ``b // 2`` links among them, while the LP can
    put half a link on each side of a triangle. The sets tried are those that fractional links join.
    """
    terminals = slice(rules.terminals.start, rules.terminals.stop)
    ends = rules.matrix[:, np.flatnonzero((point > 1e-6) & (point < 1 - 1e-6))][terminals]
    if not ends.nnz:
        return None
    _, labels = connected_components(ends @ ends.T, directed=False)
    incidence, cuts, limits = rules.matrix[terminals], [], []
    for label in np.flatnonzero(np.bincount(labels) > 2):
        members = (labels == label).astype(float)
        inside, room = members @ incidence == 2, members @ rules.high[terminals]
        # A link with one end inside may be counted too, if the room is raised by one for it.
        leaving = (members @ incidence == 1) & (point >= 1 - 1e-6)
        cut, limit = inside | leaving, (room + leaving.sum()) // 2
        if cut @ point > limit + 1e-6:
            cuts.append(scipy.sparse.csr_array(cut[None], dtype=float))
            limits.append(limit)
    if not cuts:
        return None
    return rules.extended(scipy.sparse.vstack(cuts, format="csc"), np.zeros(len(cuts)), limits)
