"""The feasible selections, as linear rows on a vector of zeros and ones."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ctrlrobust.errors import InfeasibleError
from ctrlrobust.linalg.types import Indices, Mask, Vector

NOTHING: Indices = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Rules:
    """The selections z with ``low <= matrix @ z <= high``.

    The first row counts the candidates. Entries are not negative, and limits are finite.

    Attributes
    ----------
    names
        The constraint that each row stands for.
    terminals
        The rows that hold one limit for each terminal, if there are any.
    links
        Each candidate's two terminals, if all other rows are terminal limits.
    """

    matrix: scipy.sparse.csc_array
    low: Vector
    high: Vector
    names: tuple[str, ...]
    terminals: range = range(0)
    links: Indices | None = None

    @property
    def size(self) -> int:
        """The number of candidates."""
        return int(self.matrix.shape[1])

    @property
    def count(self) -> int:
        """The number to choose."""
        return round(self.low[0])

    def usage(self, chosen: Indices) -> Vector:
        """Return what these candidates add up to in each row."""
        entries = [np.arange(*self.matrix.indptr[index : index + 2]) for index in chosen]
        where = np.concatenate([NOTHING, *entries])
        rows, amounts = self.matrix.indices[where], self.matrix.data[where]
        return np.bincount(rows, amounts, len(self.low)).astype(float)

    def admit(self, chosen: Indices) -> bool:
        """Tell whether a selection is feasible."""
        usage = self.usage(chosen)
        return bool(((self.low <= usage) & (usage <= self.high)).all())

    def fit(self, chosen: Indices) -> Mask:
        """Tell which other candidates can join ``chosen`` within the upper limits."""
        room = self.high - self.usage(chosen)
        fits = ~self._per_candidate(self.matrix.data > room[self.matrix.indices]).astype(bool)
        fits[chosen] = False
        return np.asarray(fits & (room >= 0).all())

    def complete(self, chosen: Indices) -> Mask:
        """Tell which candidates make a feasible selection of ``chosen``, which is one short."""
        short = self.low - self.usage(chosen)
        need = short[self.matrix.indices]
        met = self._per_candidate((need > 0) & (self.matrix.data >= need))
        return np.asarray(self.fit(chosen) & (met == np.count_nonzero(short > 0)))

    def _per_candidate(self, entries: Mask) -> Indices:
        if not self.size:
            return NOTHING
        return np.add.reduceat(entries, self.matrix.indptr[:-1], dtype=np.intp)

    def restrict(self, free: Indices, taken: Indices = NOTHING) -> "Rules":
        """Return the rules for the candidates ``free`` once ``taken`` are in and the rest out."""
        usage = self.usage(taken)
        links = None if self.links is None else self.links[free]
        low, high = self.low - usage, self.high - usage
        return Rules(self.matrix[:, free], low, high, self.names, self.terminals, links)

    def extended(self, rows: scipy.sparse.csc_array, low: ArrayLike, high: ArrayLike) -> "Rules":
        """Return the rules with more rows, which have no name."""
        matrix = scipy.sparse.vstack([self.matrix, rows], format="csc")
        names = self.names + ("",) * rows.shape[0]
        lows, highs = np.append(self.low, low), np.append(self.high, high)
        return Rules(matrix, lows, highs, names, self.terminals)

    def excluding(self, chosen: Indices) -> "Rules":
        """Return the rules with this one selection made infeasible."""
        row = scipy.sparse.csc_array(np.isin(np.arange(self.size), chosen)[None], dtype=float)
        return self.extended(row, 0, self.count - 1)

    def inequalities(self) -> tuple[scipy.sparse.csr_array, Vector, scipy.sparse.csr_array]:
        """Return ``G z <= h`` for the rows that can bind, and S with ``G = S @ matrix``.

        The count is left out: it is an equality.
        """
        identity = scipy.sparse.eye_array(len(self.low), format="csr")
        upper = np.flatnonzero(self.matrix.sum(axis=1)[1:] > self.high[1:]) + 1
        lower = np.flatnonzero(self.low[1:] > 0) + 1
        signs = scipy.sparse.vstack([identity[upper], -identity[lower]], format="csr")
        return signs @ self.matrix, np.append(self.high[upper], -self.low[lower]), signs

    def conflict(self, rows: Mask | None = None) -> InfeasibleError:
        """Return the error that says that these rows, or all, cannot hold together."""
        named = self.names if rows is None else np.array(self.names, dtype=object)[rows]
        names = [name for name in dict.fromkeys([self.names[0], *named]) if name]
        shown = "; ".join(names[:8]) + "; ..." * (len(names) > 8)
        return InfeasibleError(f"No selection meets these constraints together: {shown}.")
