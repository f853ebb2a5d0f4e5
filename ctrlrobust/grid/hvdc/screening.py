"""Propose sets of links for the weakest modes, from a model that holds only those modes.

A link with the gain k moves a mode by about k times its residue. Such shifts do not add up where
modes lie close together, because one link can damp only one combination of them. So the links are
chosen in turn: the residues of the loop with the others closed make a shortlist, and the
eigenvalues of the small modal model decide. Links are then exchanged until none is replaced.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ctrlrobust.grid.hvdc.candidates import LinkCandidates
from ctrlrobust.grid.hvdc.criterion import AMPLE, DampingCriterion
from ctrlrobust.grid.hvdc.measure import SAMPLE_EDGE
from ctrlrobust.grid.linear import ModalResidues, oscillating
from ctrlrobust.grid.links.dynamics import LinkModel
from ctrlrobust.linalg.spectrum import damping_ratios
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix, Vector
from ctrlrobust.placement.search import SetValue, exchange, fill, first_best
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.parallel import map_chunks

# A link's own power turns its bus angles, which closes a loop of gain k X w / (2 pi base) at w
# rad/s across the reactance X. With k X / (2 pi base) at this many seconds, that loop's gain
# reaches 1 at 1.6 Hz, and any more would let the delay make it unstable.
_LOCAL_LOOP_SECONDS = 0.1
_MODES = 24  # the cost of a trial grows with its cube, and few links cannot move more
_TERMINALS = 120  # their 14,000 pairs take as long to rank as the shortlist takes to try
_SWEEPS = 2  # later exchanges gain less than the model's error
_LINKS_IN_ALL_STARTS = 24
_START_SPACING = 4  # in ranks: neighbours in the ranking often differ only in direction
_FIRST_ORDER_SMOOTHING = 0.01  # that estimate is rough
_FIRST_ORDER_REACH = 0.05  # of damping ratio: beyond it, a mode meets its neighbours or a zero
_ROUNDING = 1e-9  # of damping ratio: closer sets are equal, so that no processor prefers one


class ScreeningEffort(NamedTuple):
    """How closely a screening looks."""

    starts: int  # from different first links, since exchange finds only a local optimum
    shortlist: int  # links whose eigenvalues are found, of those that the residues rank best
    gains: tuple[float, ...]  # fractions of the largest: too high a gain only pins a mode
    smoothing: float  # of the least damping, so that help for the second weakest mode counts
    top: float  # poles count in full up to this multiple of the band's upper edge
    edge: float  # and beyond it ever less, as in `SampleGoal`


#: A mode within 5% of the band may be in it in another condition, and one further up will not.
FOR_OPERATING_POINTS = ScreeningEffort(8, 40, (1, 0.3, 0.1, 0.03), 0.003, 1.05, 1e3)
#: Many grids say more of a set of links than a close look at a few, whose accidents it would fit.
FOR_SAMPLES = ScreeningEffort(6, 12, (1, 0.4, 0.15), 0.01, 1.0, SAMPLE_EDGE)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A set of links, with their gains in MW/Hz and the least damping that they promise.

    ``selected`` holds their positions among the candidates, ascending, and ``pairs`` their
    terminals in the better direction.
    """

    selected: Indices
    pairs: Indices
    gains: Vector
    damping: float


def propose(
    grids: Sequence[tuple[ModalResidues, float]],
    candidates: LinkCandidates,
    largest_gains: Vector,
    link: LinkModel,
    criterion: DampingCriterion,
    feasible: Indices,
    effort: ScreeningEffort,
    executor: Executor | None,
) -> list[Proposal]:
    """Return distinct sets of as many links as ``feasible`` has, the most promising first.

    ``grids`` holds the modes and the delay of each grid, and ``feasible`` is one allowed selection.
    """
    kept = [(decisive(modes, criterion), delay) for modes, delay in grids]
    origin = _contenders([modes for modes, _ in kept], candidates.pairs, feasible)
    pairs = candidates.pairs[origin]
    if candidates.reversible:
        origin, pairs = np.tile(origin, 2), np.vstack([pairs, pairs[:, ::-1]])
    screening = _Screening(
        [_ModalLoop(modes, pairs, link, delay) for modes, delay in kept],
        origin,
        pairs,
        largest_gains[origin],
        candidates.limits,
        criterion.band,
        feasible,
        effort,
    )
    starts = int(np.clip(_LINKS_IN_ALL_STARTS // len(feasible), 2, effort.starts))
    found = filter(None, map_chunks(screening, [None, *range(starts - 1)], executor))
    distinct: dict[bytes, Proposal] = {}
    for proposal in sorted(found, key=lambda each: -each.damping):
        distinct.setdefault(proposal.selected.tobytes(), proposal)
    return list(distinct.values())


def gain_limits(direct: Matrix, pairs: Indices, base_mva: float, most: Vector) -> Vector:
    """Return each link's largest useful gain in MW/Hz, which is below ``most``.

    ``direct`` is the step in the terminals' angles for a step in their power, in per unit.
    """
    i, j = pairs.T
    reactance = abs(direct[i, i] + direct[j, j] - direct[i, j] - direct[j, i])
    return np.asarray(1 / (reactance / (math.tau * base_mva * _LOCAL_LOOP_SECONDS) + 1 / most))


def decisive(modes: ModalResidues, criterion: DampingCriterion) -> ModalResidues:
    """Keep the unstable modes and the weakest in the band, then the weak ones nearest above it."""
    inside = oscillating(modes.eigenvalues, criterion.band) & (modes.damping < AMPLE)
    inside |= modes.damping <= 0
    above = np.flatnonzero(
        (modes.frequency > criterion.band[1]) & (modes.damping < AMPLE) & ~inside
    )
    order = np.r_[np.flatnonzero(inside), above[np.argsort(modes.frequency[above])]]
    return modes[order[:_MODES]]


def _contenders(modes: Sequence[ModalResidues], pairs: Indices, feasible: Indices) -> Indices:
    """Thin out many candidates to those between the terminals that act most on some mode."""
    if len(pairs) <= _TERMINALS**2 // 2:
        return np.arange(len(pairs))
    influence = np.vstack([abs(each.observability * each.controllability) for each in modes])
    ranks = np.argsort(np.argsort(-influence, axis=1), axis=1).min(axis=0)
    worse_end = ranks[pairs].max(axis=1)
    return np.union1d(np.argsort(worse_end, kind="stable")[: _TERMINALS**2 // 2], feasible)


@dataclass(frozen=True, eq=False)
class _ModalLoop:
    """The modes at one operating point and one delay. Link l adds ``-gain * b[l] c[l]'`` to them.

    The lead-lag stages are taken to cancel the phase of the PLL and the converter. A link that has
    lost a terminal, whose residues are NaN, does nothing.
    """

    modes: ModalResidues
    pairs: Indices
    link: LinkModel
    delay: float

    @cached_property
    def b(self) -> ComplexArray:
        near, far = self.pairs.T
        excited = self.modes.controllability.T
        return np.nan_to_num(excited[far] - excited[near])

    @cached_property
    def c(self) -> ComplexArray:
        near, far = self.pairs.T
        s, seen = self.modes.eigenvalues, self.modes.observability.T
        lags = (1 + self.link.pll * s) * (1 + self.link.converter_lag * s)
        return np.nan_to_num((np.exp(-self.delay * s) * seen[far] - seen[near]) / abs(lags))

    def closed(self, links: Indices, gains: Vector) -> ComplexArray:
        """Return the state matrix with these links."""
        return np.diag(self.modes.eigenvalues) - (gains * self.b[links].T) @ self.c[links]


@dataclass(frozen=True, eq=False)
class _Screening:
    """The objective and the limits of the selection search.

    Its links are the candidates, each in one direction. A member of a selection is such a link at
    one of the gains, numbered link by link.
    """

    loops: Sequence[_ModalLoop]
    origin: Indices  # the candidate that each link is
    pairs: Indices
    largest_gains: Vector
    limits: Vector
    band: tuple[float, float]
    feasible: Indices
    effort: ScreeningEffort

    def __call__(self, start: int | None) -> Proposal | None:
        """Search from the first link of this rank, or for None from the feasible selection."""
        steps, endless = len(self.effort.gains), Deadline()
        with blas_threads():
            if start is None:
                links = np.flatnonzero(np.isin(self.origin, self.feasible))[: self.count]
                chosen: Indices = (steps * links + steps - 1).astype(np.intp)
            else:
                chosen = fill(self, self, self._first_member(_START_SPACING * start), endless)
            if len(chosen) < self.count:
                return None
            chosen = exchange(self, self, chosen, endless, _SWEEPS + (start is None))
            (merit,) = self.merits(chosen[1:], chosen[:1])
        taken, gains = self._members(chosen[np.argsort(self.origin[chosen // steps])])
        return Proposal(self.origin[taken], self.pairs[taken], gains, merit.value)

    @property
    def count(self) -> int:
        return len(self.feasible)

    @property
    def shortlist(self) -> int:
        return self.effort.shortlist * len(self.effort.gains)

    def fit(self, chosen: Indices) -> Mask:
        links, _ = self._members(chosen)
        room = self.limits - np.bincount(self.pairs[links].ravel(), minlength=len(self.limits))
        fits = (room[self.pairs] > 0).all(axis=1) & ~np.isin(self.origin, self.origin[links])
        return np.repeat(fits, len(self.effort.gains))

    complete = fit

    def promise(self, chosen: Indices, added: Indices) -> Vector:
        """Estimate the least damping with each link added, from the residues of the loops."""
        ratios = []
        for loop in self.loops:
            poles, right = np.linalg.eig(loop.closed(*self._members(chosen)))
            residues = (loop.b @ np.linalg.inv(right).T) * (loop.c @ right)
            shifts = self.largest_gains[:, None] * residues.real / abs(poles)
            ratios.append(self._counted(poles) + shifts / (1 + abs(shifts) / _FIRST_ORDER_REACH))
        return _soft_minimum(np.hstack(ratios), _FIRST_ORDER_SMOOTHING)[self._members(added)[0]]

    def merits(self, chosen: Indices, added: Indices) -> list[SetValue]:
        """Return the least damping with each member added, from the eigenvalues."""
        (links, gains), ratios = self._members(added), []
        for loop in self.loops:
            change = gains[:, None, None] * loop.b[links, :, None] * loop.c[links, None, :]
            poles = np.linalg.eigvals(loop.closed(*self._members(chosen)) - change)
            ratios.append(self._counted(poles))
        least = _soft_minimum(np.hstack(ratios), self.effort.smoothing)
        return [SetValue(value, error=_ROUNDING) for value in least.tolist()]

    def _members(self, members: Indices) -> tuple[Indices, Vector]:
        """Return the links and the gains."""
        links, steps = np.divmod(members, len(self.effort.gains))
        return links, self.largest_gains[links] * np.array(self.effort.gains)[steps]

    def _first_member(self, rank: int) -> Indices:
        """Return the link of this rank at its best gain, if there is one and rank is not 0."""
        nothing, steps = np.zeros(0, np.intp), len(self.effort.gains)
        allowed = np.flatnonzero(self.fit(nothing))[::steps]
        if not 0 < rank < len(allowed):
            return nothing
        first = allowed[np.argsort(-self.promise(nothing, allowed), kind="stable")[rank]]
        members = first + np.arange(steps)
        return members[[first_best(self.merits(nothing, members))]]

    def _counted(self, poles: ComplexArray) -> Vector:
        """Return the damping ratios, with a credit for a stable pole above the band."""
        above = np.maximum(poles.imag / (math.tau * self.effort.top * self.band[1]) - 1, 0)
        return np.asarray(damping_ratios(poles) + self.effort.edge * above * (poles.real < 0))


def _soft_minimum(ratios: Matrix, width: float) -> Vector:
    """Return the smoothed minimum along the last axis, which is at most `AMPLE`."""
    padded = np.concatenate([ratios, np.full((*ratios.shape[:-1], 1), AMPLE)], axis=-1)
    return np.asarray(-width * logsumexp(-padded / width, axis=-1))
