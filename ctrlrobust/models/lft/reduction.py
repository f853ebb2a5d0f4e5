"""Remove the repetitions of unknowns that no signal reaches or that no signal sees.

This is the Kalman decomposition, block by block, of D'Andrea and Khatri. States count as inputs
and outputs, so all of them stay: a mode that cancels at the nominal values, or even at all values,
may be unstable somewhere in the ranges. Copies of a linear unknown may be combined, as in
``Δ a + Δ b = Δ (a + b)``. A copy of a nonlinearity is kept or dropped whole.
"""

import itertools
from dataclasses import replace

import numpy as np

from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.lft.transformation import LFT
from ctrlrobust.models.lft.unknowns import Unknown

# An entry is zero if it is this small beside the terms that were summed to give it. The test does
# not depend on units, as one on singular values would, and allows for a few dozen roundings.
_CANCELLED = 1e-13


def reduced(lft: LFT) -> LFT:
    """Return the same function of the unknowns with fewer repetitions, where there is one."""
    if not lft.unknowns:
        return lft
    matrix = _reachable(_reachable(lft.system_matrix()).transposed()).transposed()
    if len(matrix.diagonal) + len(lft.states) == len(lft.diagonal):
        return lft
    return matrix.with_states(lft.labels, lft.dt)


def without_equal_copies(lft: LFT) -> LFT:
    """Merge the copies of a nonlinearity that read the very same signal."""
    for unknown, places in lft.copies.items():
        if unknown.bounds:
            w, z = lft.channels(places)
            inputs = np.hstack([lft.A[z], lft.B[z]])
            for i, j in itertools.combinations(range(len(places)), 2):
                if np.array_equal(inputs[i], inputs[j]):
                    A, C = lft.A.copy(), lft.C.copy()
                    A[:, w[i]] += A[:, w[j]]
                    C[:, w[i]] += C[:, w[j]]
                    kept = [k for k in range(len(lft.diagonal)) if k != places[j]]
                    return without_equal_copies(replace(lft, A=A, C=C).restricted(kept))
    return lft


def minimal_factors(matrix: Matrix, noise: Matrix, states: int) -> tuple[Matrix, Matrix]:
    """Factor ``matrix = left @ right`` with the least inner size that entrywise ``noise`` allows.

    This is Gaussian elimination, which tracks the error of every entry. Unlike a threshold on
    singular values, it drops no entry for being small in its units. Pivots come from C, then from
    B, and then from the rest, so that a D that does not change is left exactly as it is.
    """
    rest = matrix.copy()
    noise = noise.copy()
    is_output, is_input = np.indices(matrix.shape) >= states
    order = is_output & ~is_input, is_input & ~is_output, True
    columns, rows = [], []
    while True:
        rest[np.abs(rest) <= noise] = 0
        if not rest.any():
            break
        pivots = next(part for mask in order if (part := np.abs(rest) * mask).any())
        i, j = np.unravel_index(np.argmax(pivots), rest.shape)
        column = rest[:, j] / rest[i, j]
        row = rest[i].copy()
        column_noise = (noise[:, j] + np.abs(column) * noise[i, j]) / abs(rest[i, j])
        inherited = np.outer(np.abs(column), noise[i]) + np.outer(column_noise, np.abs(row))
        update = np.outer(column, row)
        # Worst cases compound far faster than rounding does, so keep only the larger error.
        noise = np.maximum(noise, np.where(update != 0, inherited / 2, 0))
        rest -= update
        rest[i], rest[:, j] = 0, 0
        share = power_of_two(np.sqrt(np.abs(row[j])))
        columns.append(column * share)
        rows.append(row / share)
    shape = len(rows), matrix.shape[1]
    return np.reshape(columns, (len(rows), len(matrix))).T, np.reshape(rows, shape)


class _Span:
    """A subspace of the copies of one unknown. Its basis is the identity in the pivots' rows."""

    def __init__(self, copies: int) -> None:
        self.basis = np.zeros((copies, 0))
        self.pivots: list[int] = []

    @property
    def is_full(self) -> bool:
        return len(self.pivots) == len(self.basis)

    def extend(self, vectors: Matrix, sizes: Matrix) -> None:
        """Take in some columns, whose entries are sums of terms as large as ``sizes``."""
        while not self.is_full:
            rest = _flushed(
                vectors - self.basis @ vectors[self.pivots],
                sizes + np.abs(self.basis) @ sizes[self.pivots],
            )
            if not rest.any():
                return
            # The column that has cancelled least is the most accurate.
            kept = np.abs(rest).max(axis=0) / np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
            column = rest[:, np.argmax(kept)]
            pivot = int(np.argmax(np.abs(column)))
            column = column / column[pivot]
            update = np.outer(column, self.basis[pivot])
            cleared = _flushed(self.basis - update, np.abs(self.basis) + np.abs(update))
            self.basis = np.column_stack([cleared, column])
            self.pivots.append(pivot)


class _Subset(_Span):
    """A subspace that whole copies span."""

    def extend(self, vectors: Matrix, sizes: Matrix) -> None:
        excited = np.flatnonzero(_flushed(vectors, sizes).any(axis=1))
        self.pivots = sorted({*self.pivots, *excited.tolist()})
        self.basis = np.eye(len(self.basis))[:, self.pivots]


def _reachable(lft: LFT) -> LFT:
    """Restrict a static LFT to the combinations of copies that its inputs excite."""
    spans = {
        unknown: (_Subset if unknown.bounds else _Span)(len(places))
        for unknown, places in lft.copies.items()
    }
    channels = {unknown: lft.channels(places) for unknown, places in lft.copies.items()}

    def embedding(unknown: Unknown) -> Matrix:
        """Return the values of w that one unknown can give."""
        basis, rows = spans[unknown].basis, unknown.shape[0]
        values = np.zeros((lft.A.shape[1], basis.shape[1] * rows))
        values[channels[unknown][0]] = basis if rows == 1 else np.kron(basis, np.eye(rows))
        return values

    signals, sizes = lft.B, np.abs(lft.B)
    while True:
        grown = []
        for unknown, span in spans.items():
            z, before = channels[unknown][1], len(span.pivots)
            shape = len(span.basis), unknown.shape[1] * signals.shape[1]
            span.extend(signals[z].reshape(shape), sizes[z].reshape(shape))
            if len(span.pivots) > before:
                grown.append(unknown)
        if all(span.is_full for span in spans.values()):
            return lft
        if not grown:
            break
        w = np.hstack([embedding(unknown) for unknown in grown])
        signals, sizes = lft.A @ w, np.abs(lft.A) @ np.abs(w)
    places = [lft.copies[unknown][k] for unknown, span in spans.items() for k in span.pivots]
    w = np.hstack([embedding(unknown) for unknown in spans])
    z = lft.channels(places)[1]
    A, C = (_flushed(M @ w, np.abs(M) @ np.abs(w)) for M in (lft.A[z], lft.C))
    return replace(lft, A=A, B=lft.B[z], C=C, diagonal=tuple(lft.diagonal[k] for k in places))


def _flushed(values: Matrix, sizes: Matrix) -> Matrix:
    return np.where(np.abs(values) <= _CANCELLED * sizes, 0.0, values)
