"""Constraints on a selection, and their translation to linear rows."""

import reprlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_count, as_number, as_vector
from ctrlrobust.errors import InfeasibleError, ModelError
from ctrlrobust.linalg.types import Indices, Vector
from ctrlrobust.placement.candidates import Candidates, Links, Members
from ctrlrobust.placement.rules import NOTHING, Rules

# A budget is met up to this relative rounding, so that 0.1 + 0.2 fits in 0.3.
_ROUNDING = 1e-12
# A budget's row is scaled to this limit, which makes HiGHS's absolute tolerance a tight one.
_BUDGET = 1024.0


@dataclass(frozen=True, eq=False, repr=False)
class _OnMembers:
    members: Members

    def __post_init__(self) -> None:
        if isinstance(self.members, Iterator):
            object.__setattr__(self, "members", list(self.members))

    def __repr__(self) -> str:
        members = self.members
        shown = reprlib.repr(members[:7].tolist() if isinstance(members, np.ndarray) else members)
        limits = (
            f"{key}={value}" for key, value in list(vars(self).items())[1:] if value is not None
        )
        return f"{type(self).__name__}({', '.join([shown, *limits])})"


@dataclass(frozen=True, eq=False, repr=False)
class Quota(_OnMembers):
    """Limit how many of a group of candidates are chosen.

    Parameters
    ----------
    members : sequence
        Candidates by index or by name, or a Boolean mask. Links may also be pairs of terminals.
    at_most, at_least : int, optional
        The limits. At least one must be given.

    Examples
    --------
    >>> Quota(["north", "east"], at_most=1)
    Quota(['north', 'east'], at_most=1)
    """

    _: KW_ONLY
    at_most: int | None = None
    at_least: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.at_most is None and self.at_least is None:
            raise ModelError("A Quota needs at_most, at_least or both.")
        for name in ("at_most", "at_least"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_count(getattr(self, name), name))


class Require(_OnMembers):
    """Choose all of these candidates. They count towards the number chosen.

    Parameters
    ----------
    members : sequence
        Candidates, given as for `Quota`.
    """


class Forbid(_OnMembers):
    """Choose none of these candidates.

    Parameters
    ----------
    members : sequence
        Candidates, given as for `Quota`.
    """


@dataclass(frozen=True, eq=False, repr=False)
class Budget:
    """Limit the total cost of the chosen candidates.

    Parameters
    ----------
    costs : array_like or dict
        One cost for each candidate, or a dictionary from candidates to costs, in which those left
        out are free. No cost is negative.
    at_most : float
        The budget.
    """

    costs: ArrayLike | Mapping[Any, float]
    at_most: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "at_most", as_number(self.at_most, "at_most", at_least=0))

    def __repr__(self) -> str:
        return f"Budget(..., at_most={self.at_most:g})"


@dataclass(frozen=True, eq=False, repr=False)
class TerminalLimit:
    """Limit how many chosen links end at each terminal, in `place_links`.

    Parameters
    ----------
    at_most : int, array_like or dict
        One limit for all terminals, one for each, or a dictionary from terminals to limits, in
        which those left out have none.
    """

    at_most: ArrayLike | Mapping[Any, int]

    def __repr__(self) -> str:
        return f"TerminalLimit({str(self.at_most) if np.isscalar(self.at_most) else '...'})"


Constraint = Quota | Require | Forbid | Budget | TerminalLimit


class RemainingChoice(NamedTuple):
    """What is left to decide: ``rules`` on the ``free`` candidates, beside the ``required``."""

    rules: Rules
    free: Indices
    required: Indices

    def selection(self, chosen: Indices) -> Indices:
        """Return the whole selection, given positions among the free candidates."""
        return np.sort(np.append(self.required, self.free[chosen]))


def as_constraints(constraints: Constraint | Iterable[Constraint] | None) -> list[Constraint]:
    """Return a list of constraints; a single one need not be wrapped."""
    if constraints is None:
        return []
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for constraint in listed:
        if not isinstance(constraint, Constraint):
            raise ModelError(
                "constraints must hold Quota, Require, Forbid, Budget or TerminalLimit from "
                f"ctrlrobust.placement, not {reprlib.repr(constraint)}."
            )
    return listed


def compile_constraints(
    candidates: Candidates, count: int, constraints: list[Constraint]
) -> RemainingChoice:
    """Translate constraints to rows, and take out the candidates whose fate is already fixed."""
    required, forbidden = (_listed(kind, constraints, candidates) for kind in (Require, Forbid))
    both = np.intersect1d(required, forbidden)
    if both.size:
        raise InfeasibleError(f"The candidate {candidates[both[0]]!r} is required and forbidden.")
    rules = _rules(candidates, count, constraints)
    broken = (rules.usage(required) > rules.high) | (rules.low > rules.high)
    if broken.any():
        raise rules.conflict(broken)
    possible = rules.fit(required)
    possible[forbidden] = False
    free = np.flatnonzero(possible)
    if len(free) + len(required) < count:
        raise rules.conflict()
    return RemainingChoice(
        rules if possible.all() else rules.restrict(free, required), free, required
    )


def _rules(candidates: Candidates, count: int, constraints: list[Constraint]) -> Rules:
    fixed = [repr(c) for c in constraints if isinstance(c, Require | Forbid)]
    limits = [c for c in constraints if isinstance(c, TerminalLimit)]
    others = [c for c in constraints if isinstance(c, Quota | Budget)]
    rowed: list[TerminalLimit | Quota | Budget] = [*limits, *others]
    blocks = [(_row(np.ones(len(candidates))), count, count, "; ".join([f"count={count}", *fixed]))]
    blocks += [(*_rows(c, candidates, count), repr(c)) for c in rowed]
    low, high, names = (
        np.concatenate([np.broadcast_to(block[part], block[0].shape[0]) for block in blocks])
        for part in (1, 2, 3)
    )
    return Rules(
        scipy.sparse.vstack([block[0] for block in blocks], format="csc"),
        low.astype(float),
        high.astype(float),
        tuple(names.tolist()),
        terminals=range(1, 1 + blocks[1][0].shape[0]) if limits else range(0),
        links=candidates.pairs if isinstance(candidates, Links) and not others else None,
    )


def _rows(
    constraint: Quota | Budget | TerminalLimit, candidates: Candidates, count: int
) -> tuple[scipy.sparse.csc_array, Any, Any]:
    """Return a constraint's rows, with their lower and upper limits."""
    if isinstance(constraint, Quota):
        member = np.zeros(len(candidates))
        member[_members(constraint, candidates)] = 1
        high = count if constraint.at_most is None else min(constraint.at_most, count)
        return _row(member), constraint.at_least or 0, high
    if isinstance(constraint, Budget):
        costs = _table(constraint.costs, "The costs of a Budget", candidates, 0)
        dear = costs > constraint.at_most * (1 + _ROUNDING)
        shares = np.where(dear, 0, costs) / (constraint.at_most or 1) + 2 * dear
        return _row(shares * _BUDGET), 0, _BUDGET * (1 + _ROUNDING)
    if not isinstance(candidates, Links):
        raise ModelError("A TerminalLimit applies to links: use place_links, or a Quota instead.")
    limits = _table(constraint.at_most, "A TerminalLimit", candidates.terminals, np.inf)
    if (limits != np.floor(limits)).any():
        raise ModelError("A TerminalLimit must be a whole number for each terminal.")
    ends = np.sort(candidates.pairs).ravel()
    incidence = scipy.sparse.csc_array(
        (np.ones(len(ends)), ends, np.arange(0, len(ends) + 1, 2)), (len(limits), len(candidates))
    )
    return incidence, 0, np.minimum(limits, count)


def _listed(kind: type[_OnMembers], constraints: list[Constraint], among: Candidates) -> Indices:
    """Return the members of all the constraints of one kind."""
    members = [_members(c, among) for c in constraints if isinstance(c, kind)]
    return np.unique(np.concatenate([NOTHING, *members]))


def _members(constraint: _OnMembers, candidates: Candidates) -> Indices:
    return candidates.find(constraint.members, f"A {type(constraint).__name__}")


def _row(values: Vector) -> scipy.sparse.csc_array:
    used = values != 0
    starts = np.append(0, np.cumsum(used))
    return scipy.sparse.csc_array((values[used], np.zeros(starts[-1], int), starts), (1, len(used)))


def _table(values: Any, name: str, candidates: Candidates, default: float) -> Vector:
    """Return one non-negative number for each candidate."""
    if isinstance(values, Mapping):
        table = np.full(len(candidates), float(default))
        listed = as_vector(list(values.values()), name, len(values), infinite=True)
        table[candidates.find(list(values), name)] = listed
    else:
        table = as_vector(values, name, len(candidates), infinite=True)
    if (table < 0).any():
        index = int(table.argmin())
        raise ModelError(f"{name} cannot be negative: {candidates[index]!r} has {table[index]:g}.")
    return table
