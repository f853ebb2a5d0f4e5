"""Linear fractional transformations, and the algebra that takes them to others of their kind.

A state is one more entry of Δ: an integrator, or a shift in discrete time. So one set of formulas,
those of state-space algebra, serves uncertain numbers, matrices and systems alike.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.types import EPS, Indices, Mask, Matrix
from ctrlrobust.models.interconnection import solve_loop
from ctrlrobust.models.lft.unknowns import Unknown
from ctrlrobust.models.systems import Timebase, common_timebase


class State(NamedTuple):
    """An integrator or a shift on the diagonal of Δ."""

    label: str | None = None
    shape: tuple[int, int] = (1, 1)


@dataclass(frozen=True, eq=False)
class LFT:
    """``D + C Δ (I - A Δ)⁻¹ B``, or ``z = A w + B u``, ``y = C w + D u`` with ``w = Δ z``.

    ``diagonal`` lists what lies on the diagonal of Δ, with an entry for each repetition.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    diagonal: tuple[Unknown | State, ...] = ()
    dt: Timebase = None

    @classmethod
    def constant(cls, matrix: ArrayLike) -> Self:
        """Return a known matrix."""
        D = np.atleast_2d(np.asarray(matrix, dtype=float))
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    @classmethod
    def of_unknown(cls, unknown: Unknown) -> Self:
        """Return an unknown itself, a parameter in its physical units."""
        values = unknown.range
        if values is None:
            p, q = unknown.shape
            nominal = np.full((p, q), unknown.bounds.nominal if unknown.bounds else 0.0)
            return cls(np.zeros((q, p)), np.eye(q), np.eye(p), nominal, (unknown,))
        if values.low == values.high:
            return cls.constant(values.nominal)
        A, B, C, D = np.reshape([values.skew, 1, values.slope, values.nominal], (4, 1, 1))
        return cls(A, B, C, D, (unknown,))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.D.shape[0], self.D.shape[1]

    @cached_property
    def unknowns(self) -> tuple[Unknown, ...]:
        """Each unknown once, in the order of appearance."""
        return tuple(dict.fromkeys(entry for entry in self.diagonal if isinstance(entry, Unknown)))

    @cached_property
    def states(self) -> list[int]:
        """The places of the states in ``diagonal``."""
        return [k for k, entry in enumerate(self.diagonal) if isinstance(entry, State)]

    @cached_property
    def copies(self) -> dict[Unknown, list[int]]:
        """The places of each unknown in ``diagonal``."""
        places: dict[Unknown, list[int]] = {}
        for k, entry in enumerate(self.diagonal):
            if isinstance(entry, Unknown):
                places.setdefault(entry, []).append(k)
        return places

    def channels(self, places: Sequence[int]) -> tuple[Indices, Indices]:
        """Return the entries of w and of z that belong to some places in ``diagonal``."""
        starts = self._starts
        w, z = (
            [index for k in places for index in range(starts[k][side], starts[k + 1][side])]
            for side in (0, 1)
        )
        return np.array(w, dtype=int), np.array(z, dtype=int)

    def restricted(self, places: Sequence[int]) -> Self:
        """Keep these entries of Δ in this order, and set the others to zero."""
        w, z = self.channels(places)
        diagonal = tuple(self.diagonal[k] for k in places)
        return replace(self, A=self.A[np.ix_(z, w)], B=self.B[z], C=self.C[:, w], diagonal=diagonal)

    def between(self, left: ArrayLike, right: ArrayLike) -> Self:
        """Return ``left @ self @ right`` for known matrices."""
        left, right = np.atleast_2d(left), np.atleast_2d(right)
        return replace(self, B=self.B @ right, C=left @ self.C, D=left @ self.D @ right)

    def scaled(self, factor: float) -> Self:
        """Return a multiple."""
        return replace(self, C=factor * self.C, D=factor * self.D)

    def repeated(self, count: int) -> "LFT":
        """Return so many copies on a diagonal."""
        return self if count == 1 else side_by_side([self] * count)

    def transposed(self) -> Self:
        """Return the transpose, in which every unknown is transposed too."""
        diagonal = tuple(
            entry if len({*entry.shape}) == 1 else replace(entry, shape=entry.shape[::-1])  # type: ignore[type-var]
            for entry in self.diagonal
        )
        return replace(self, A=self.A.T, B=self.C.T, C=self.B.T, D=self.D.T, diagonal=diagonal)

    def inverse(self, fault: str) -> Self:
        """Return the inverse, or raise ``fault`` if the nominal direct term has none."""
        rows = power_of_two(np.abs(self.D).max(axis=1, initial=0))[:, None]
        columns = power_of_two(np.abs(self.D / rows).max(axis=0, initial=0))
        even = self.D / rows / columns
        if even.size and np.linalg.svd(even, compute_uv=False)[-1] <= 4 * len(even) * EPS:
            raise ModelError(fault)
        D = np.linalg.inv(even) / columns[:, None] / rows.T
        B = self.B @ D
        return replace(self, A=self.A - B @ self.C, B=B, C=-D @ self.C, D=D)

    def closed(self, gain: Matrix) -> Self:
        """Return the system under ``u = r + gain y``, from r to y."""
        direct = solve_loop(
            gain @ self.D,
            np.hstack([gain @ self.C, np.eye(len(gain))]),
            "The loop is ill posed: its direct terms cancel, so its signals are not determined.",
        )
        from_w, from_r = np.hsplit(direct, [self.C.shape[1]])
        return replace(
            self,
            A=self.A + self.B @ from_w,
            B=self.B @ from_r,
            C=self.C + self.D @ from_w,
            D=self.D @ from_r,
        )

    def opened(self, places: Sequence[int]) -> "LFT":
        """Cut out some entries of Δ. Their w become the first inputs, and their z first outputs."""
        others = [k for k in range(len(self.diagonal)) if k not in places]
        (w, z), (kept_w, kept_z) = self.channels(places), self.channels(others)
        return replace(
            self.restricted(others),
            B=np.hstack([self.A[kept_z][:, w], self.B[kept_z]]),
            C=np.vstack([self.A[z][:, kept_w], self.C[:, kept_w]]),
            D=np.block([[self.A[z][:, w], self.B[z]], [self.C[:, w], self.D]]),
        )

    def substituted(self, values: Mapping[Unknown, "LFT"]) -> "LFT":
        """Put an LFT in the place of each copy of some unknowns. Its states come last."""
        places = [k for unknown in values for k in self.copies[unknown]]
        parts = [value.repeated(len(self.copies[unknown])) for unknown, value in values.items()]
        return self.opened(places).closed_through(side_by_side(parts)) if places else self

    def closed_through(self, Delta: "LFT") -> "LFT":
        """Return the upper linear fractional transformation: the first signals pass ``Delta``."""
        (p, m), (rows, columns) = self.shape, Delta.shape
        wiring = np.zeros((m + columns, p + rows))
        wiring[:rows, p:], wiring[m:, :columns] = np.eye(rows), np.eye(columns)
        closed = side_by_side([self, Delta]).closed(wiring)
        return closed.between(np.eye(p + rows)[columns:p], np.eye(m + columns)[:, rows:m])

    def with_states(self, labels: Sequence[str | None], dt: Timebase) -> "LFT":
        """Take the first outputs for the derivatives of the first inputs, which become states."""
        n = len(labels)
        return LFT(
            np.block([[self.D[:n, :n], self.C[:n]], [self.B[:, :n], self.A]]),
            np.vstack([self.D[:n, n:], self.B[:, n:]]),
            np.hstack([self.D[n:, :n], self.C[n:]]),
            self.D[n:, n:],
            (*map(State, labels), *self.diagonal),
            dt,
        )

    def system_matrix(self) -> "LFT":
        """Return the uncertain matrix ``[[A, B], [C, D]]`` of a system: `with_states` undone."""
        static = [k for k, entry in enumerate(self.diagonal) if isinstance(entry, Unknown)]
        x, motion = self.channels(self.states)
        w, z = self.channels(static)
        return LFT(
            self.A[np.ix_(z, w)],
            np.hstack([self.A[np.ix_(z, x)], self.B[z]]),
            np.vstack([self.A[np.ix_(motion, w)], self.C[:, w]]),
            np.block([[self.A[np.ix_(motion, x)], self.B[motion]], [self.C[:, x], self.D]]),
            tuple(self.diagonal[k] for k in static),
        )

    @property
    def labels(self) -> list[str | None]:
        """The names of the states."""
        return [entry.label for entry in self.diagonal if isinstance(entry, State)]

    def is_zero_at_nominal(self) -> bool:
        """Tell whether every path from an input to an output passes an unknown."""
        nominal = self.restricted(self.states)
        reached: Mask = np.asarray(nominal.B.any(axis=1))
        while (further := reached | nominal.A[:, reached].any(axis=1)).sum() > reached.sum():
            reached = further
        return not (nominal.D.any() or nominal.C[:, reached].any())

    @cached_property
    def _starts(self) -> list[list[int]]:
        return list(np.cumsum([(0, 0), *(entry.shape for entry in self.diagonal)], axis=0).tolist())


def side_by_side(parts: Sequence[LFT]) -> LFT:
    """Return the parts on a diagonal, unconnected."""
    dt = None
    for part in parts:
        dt = common_timebase(dt, part.dt)
    A, B, C, D = (_block_diagonal([getattr(part, letter) for part in parts]) for letter in "ABCD")
    return LFT(A, B, C, D, tuple(entry for part in parts for entry in part.diagonal), dt)


def total(parts: Sequence[LFT]) -> LFT:
    """Return the sum of parts of one shape."""
    rows, columns = parts[0].shape
    return side_by_side(parts).between(
        np.tile(np.eye(rows), len(parts)), np.tile(np.eye(columns), (len(parts), 1))
    )


def product(last: LFT, first: LFT) -> LFT:
    """Return ``last @ first``. The states of ``first`` come first, as in python-control."""
    A = _block_diagonal([first.A, last.A])
    A[len(first.A) :, : first.A.shape[1]] = last.B @ first.C
    return LFT(
        A,
        np.vstack([first.B, last.B @ first.D]),
        np.hstack([last.D @ first.C, last.C]),
        last.D @ first.D,
        first.diagonal + last.diagonal,
        common_timebase(last.dt, first.dt),
    )


def in_feedback(forward: LFT, back: LFT, sign: float) -> LFT:
    """Return ``forward`` under ``u = r + sign back y``."""
    p, m = forward.shape
    gain = np.block([[np.zeros((m, p)), sign * np.eye(m)], [np.eye(p), np.zeros((p, m))]])
    return side_by_side([forward, back]).closed(gain).between(np.eye(p, p + m), np.eye(m + p, m))


def _block_diagonal(matrices: Sequence[Matrix]) -> Matrix:
    """Do what SciPy's block_diag does, ten times faster for small matrices."""
    result = np.zeros((sum(len(M) for M in matrices), sum(M.shape[1] for M in matrices)))
    row = column = 0
    for M in matrices:
        result[row : row + len(M), column : column + M.shape[1]] = M
        row, column = row + len(M), column + M.shape[1]
    return result
