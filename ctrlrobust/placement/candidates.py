"""What can be chosen: single inputs, groups of inputs, or links between two terminals."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import blas

from ctrlrobust.checks import as_array
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Indices, Matrix, Vector, symmetric
from ctrlrobust.runtime.limits import require_memory

type Members = Any
"""Candidates given by index, by name or as a Boolean mask; links also as pairs of terminals."""

type Groups = Mapping[str, Members] | Sequence[Members]

_ARROW = "->"
_SHOWN = 5  # names in a message: enough to show their pattern


def abridged(names: Sequence[str], most: int) -> str:
    """List the first few names, with dots for the rest."""
    return ", ".join([*names[:most], "..."] if len(names) > most else names)


class Candidates(Sequence[str]):
    """A set of candidates, which reads as the sequence of their labels, each made on demand."""

    def __getitem__(self, index: Any) -> Any:
        positions = range(len(self))[index]
        if isinstance(positions, range):
            return [self._label(position) for position in positions]
        return self._label(positions)

    def __repr__(self) -> str:
        shown = abridged(list(map(repr, self[: _SHOWN + 1])), _SHOWN)
        return f"<{len(self):,} labels: {shown}>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the tables that are built on demand."""
        cached = "_positions", "_sorted_keys"
        return {name: value for name, value in vars(self).items() if name not in cached}

    def find(self, members: Members, name: str) -> Indices:
        """Return the index of each member, in the order given."""
        if isinstance(members, str) or not isinstance(members, Iterable):
            members = [members]
        if not isinstance(members, np.ndarray):
            members = list(members)
            if members and all(isinstance(member, bool | np.bool_) for member in members):
                members = np.array(members)
        if isinstance(members, np.ndarray) and members.dtype == bool:
            if members.shape != (len(self),):
                raise ModelError(
                    f"{name} is a mask of shape {members.shape}, but needs {len(self)} entries."
                )
            return np.flatnonzero(members)
        if isinstance(members, np.ndarray) and members.ndim < 2 and members.dtype.kind in "iu":
            indices = members.astype(np.intp).ravel()
        else:
            indices = np.array([self._index(member, name) for member in members], dtype=np.intp)
        outside = indices[(indices < 0) | (indices >= len(self))]
        if outside.size:
            raise ModelError(
                f"{name} holds the index {outside[0]}, but indices run from 0 to {len(self) - 1}."
            )
        return indices

    def _index(self, member: Any, name: str) -> int:
        if isinstance(member, Integral) and not isinstance(member, bool):
            return int(member)
        index = self._look_up(member, name)
        if index is None:
            shown = abridged(self[: _SHOWN + 1], _SHOWN)
            member = member.tolist() if isinstance(member, np.ndarray | np.generic) else member
            raise ModelError(
                f"{name} holds {member!r}, which is neither an index nor one of: {shown}."
            )
        return index

    @property
    def groups(self) -> list[Indices] | None:
        """The signals of each candidate, if they are groups."""
        return None

    def widths(self, chosen: Indices) -> Indices:
        """Return how many columns each of these candidates has."""
        groups = self.groups
        return np.array([len(groups[i]) if groups else 1 for i in chosen], dtype=np.intp)

    @abstractmethod
    def _label(self, index: int) -> str: ...

    @abstractmethod
    def _look_up(self, member: Any, name: str) -> int | None: ...

    @abstractmethod
    def scores(self, B: Matrix, P: Matrix) -> Vector:
        """Return ``trace(B_i' P B_i)`` for each candidate's columns ``B_i``."""

    @abstractmethod
    def squares(self, F: Matrix) -> Vector:
        """Return the scores for ``P = Z Z'``, given ``F = B' Z``."""

    @abstractmethod
    def wiring(self, chosen: Indices) -> tuple[Matrix, list[str]]:
        """Return M such that ``B @ M`` holds the chosen candidates' columns, and their names."""

    @abstractmethod
    def excitation(self, B: Matrix, weights: Vector) -> Matrix:
        """Return ``Σ weights[i] B_i B_i'``."""


class SingleInputs(Candidates):
    """Each input is one candidate."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    def _label(self, index: int) -> str:
        return self.names[index]

    def _look_up(self, member: Any, name: str) -> int | None:
        return self._positions.get(member) if isinstance(member, str) else None

    def scores(self, B: Matrix, P: Matrix) -> Vector:
        """Use ``b' P b = 2 b' L b``, where L is a triangle of P with its diagonal halved."""
        triangle = P - np.diag(np.diag(P) / 2)
        products = blas.dtrmm(2.0, triangle.T, B.T, side=1)
        return np.maximum(np.einsum("ij,ij->i", B.T, products), 0)

    def squares(self, F: Matrix) -> Vector:
        return np.asarray(np.einsum("ij,ij->i", F, F))

    def wiring(self, chosen: Indices) -> tuple[Matrix, list[str]]:
        return _picker(len(self), chosen), [self.names[index] for index in chosen]

    def excitation(self, B: Matrix, weights: Vector) -> Matrix:
        return (B * weights) @ B.T


class Grouped(SingleInputs):
    """Each candidate is a group of inputs that are installed together."""

    def __init__(self, signals: SingleInputs, groups: Groups) -> None:
        if isinstance(groups, str) or not isinstance(groups, Iterable):
            raise ModelError(f"groups must be a list or a dictionary of groups, not {groups!r}.")
        listed = groups.values() if isinstance(groups, Mapping) else groups
        self.signals = signals
        self.columns = [signals.find(group, "groups") for group in listed]
        if not self.columns:
            raise ModelError("groups is empty. Leave it out to make each signal a candidate.")
        if not all(len(columns) for columns in self.columns):
            raise ModelError("groups holds an empty group. Each needs at least one signal.")
        self._all_columns = self._columns_of(range(len(self.columns)))
        self._starts = np.cumsum([0, *map(len, self.columns[:-1])])
        uses = np.bincount(self._all_columns, minlength=1)
        if uses.max() > 1:
            raise ModelError(
                f"groups holds {signals[uses.argmax()]!r} twice. A signal may be in one group only."
            )
        joined = ("+".join(signals[index] for index in columns) for columns in self.columns)
        super().__init__(list(map(str, groups) if isinstance(groups, Mapping) else joined))

    @property
    def groups(self) -> list[Indices]:
        return self.columns

    def _columns_of(self, chosen: Iterable[int]) -> Indices:
        return np.array([column for i in chosen for column in self.columns[i]], dtype=np.intp)

    def scores(self, B: Matrix, P: Matrix) -> Vector:
        return self._totals(self.signals.scores(B, P))

    def squares(self, F: Matrix) -> Vector:
        return self._totals(self.signals.squares(F))

    def _totals(self, each: Vector) -> Vector:
        return np.add.reduceat(each[self._all_columns], self._starts)

    def wiring(self, chosen: Indices) -> tuple[Matrix, list[str]]:
        return self.signals.wiring(self._columns_of(chosen))

    def excitation(self, B: Matrix, weights: Vector) -> Matrix:
        repeated = np.repeat(weights, [len(columns) for columns in self.columns])
        return self.signals.excitation(B[:, self._all_columns], repeated)


class Links(Candidates):
    """Each candidate injects at one terminal what it draws from another."""

    def __init__(self, terminals: SingleInputs, pairs: Any = None) -> None:
        self.terminals = terminals
        if pairs is None:
            count = len(terminals) * (len(terminals) - 1) // 2
            require_memory(200.0 * count, f"Ranking {count:,} links", "Pass fewer as pairs=.")
            self.pairs: Indices = np.column_stack(np.triu_indices(len(terminals), 1))
        else:
            self.pairs = _as_pairs(pairs, terminals)
            self._refuse_loops_and_repeats()

    def __len__(self) -> int:
        return len(self.pairs)

    @cached_property
    def _sorted_keys(self) -> tuple[Indices, Indices]:
        """Every link's `_key`, ascending, and the links in that order."""
        keys = self._key(*self.pairs.T)
        order = np.argsort(keys, kind="stable")
        return keys[order], order

    def _key(self, i: Any, j: Any) -> Any:
        """Return one number for a pair of terminals, the same in both directions."""
        return np.minimum(i, j).astype(np.int64) * len(self.terminals) + np.maximum(i, j)

    def _refuse_loops_and_repeats(self) -> None:
        i, j = self.pairs.T
        if (i == j).any():
            raise ModelError(f"pairs joins a terminal to itself: {self[np.argmax(i == j)]}.")
        keys, order = self._sorted_keys
        repeated = order[:-1][keys[:-1] == keys[1:]]
        if repeated.size:
            raise ModelError(
                f"pairs holds the link {self[repeated.min()]} twice. A link is the same in "
                "both directions: list it once."
            )

    def _label(self, index: int) -> str:
        return _ARROW.join(self.terminals.names[end] for end in self.pairs[index])

    def _look_up(self, member: Any, name: str) -> int | None:
        ends = member.split(_ARROW) if isinstance(member, str) else member
        if not isinstance(ends, Sequence | np.ndarray) or len(ends) != 2:
            return None
        keys, order = self._sorted_keys
        key = self._key(*self.terminals.find(list(ends), name))
        place = np.searchsorted(keys, key)
        return int(order[place]) if place < len(keys) and keys[place] == key else None

    def scores(self, B: Matrix, P: Matrix) -> Vector:
        """With ``S = B' P B``, the link (i, j) scores ``S[i, i] + S[j, j] - 2 S[i, j]``."""
        driven = B.any(axis=1)
        if not driven.all():
            B, P = B[driven], P[np.ix_(driven, driven)]
        S = symmetric(B.T @ P @ B)
        (i, j) = self.pairs.T
        own = np.diag(S)
        return np.maximum(own[i] + own[j] - 2 * S[i, j], 0)

    def squares(self, F: Matrix) -> Vector:
        i, j = self.pairs.T
        return sum(((column[i] - column[j]) ** 2 for column in F.T), np.zeros(len(self)))

    def wiring(self, chosen: Indices) -> tuple[Matrix, list[str]]:
        into, out_of = (_picker(len(self.terminals), ends) for ends in self.pairs[chosen].T)
        return into - out_of, [self[index] for index in chosen]

    def excitation(self, B: Matrix, weights: Vector) -> Matrix:
        adjacency = np.zeros((len(self.terminals),) * 2)
        i, j = self.pairs.T
        adjacency[i, j] = adjacency[j, i] = weights
        return symmetric(B @ (np.diag(adjacency.sum(axis=0)) - adjacency) @ B.T)


def grouped(signals: SingleInputs, groups: Groups | None) -> SingleInputs:
    """Return the groups as candidates, or without groups the signals themselves."""
    return signals if groups is None else Grouped(signals, groups)


def _picker(size: int, chosen: Indices) -> Matrix:
    return (np.arange(size)[:, None] == chosen).astype(float)


def _as_pairs(pairs: Any, terminals: SingleInputs) -> Indices:
    """Return a (k, 2) array of terminal indices from indices or names."""
    if not isinstance(pairs, np.ndarray):
        listed = list(pairs) if isinstance(pairs, Iterable) else pairs
        pairs = np.array(listed, dtype=object)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ModelError(
            f"pairs must have shape (k, 2), one row a link, but its shape is {pairs.shape}."
        )
    if pairs.dtype.kind == "f" and (as_array(pairs, "pairs") % 1 == 0).all():
        pairs = pairs.astype(np.intp)
    return terminals.find(pairs.ravel(), "pairs").reshape(-1, 2)
