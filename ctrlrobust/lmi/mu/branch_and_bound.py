"""Prove a level by splitting both the frequency axis and the ranges of the real parameters.

D and G scalings leave a gap that shrinks with the ranges of the real scalars. So where no scalings
serve a frequency, and no worse perturbation explains that, a range is halved. Only the band that
failed is searched again in the halves. As a deadline nears, the level gives way, so that the cells
that are still open can be proved in time.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.hinf import between
from ctrlrobust.linalg.types import EPS, ComplexArray, Mask, Vector
from ctrlrobust.lmi.certificates.cover import Ranges
from ctrlrobust.lmi.certificates.pieces import BandPiece
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.mu.box import ROOM, BandFit, BlockBox
from ctrlrobust.lmi.mu.dg_scalings import DGScalings, ScalingParameters
from ctrlrobust.lmi.mu.interior_point import Fit, ScalingProgram
from ctrlrobust.lmi.mu.peaks import WHOLE_AXIS, Band
from ctrlrobust.lmi.mu.sweep import Sweep
from ctrlrobust.runtime.limits import Deadline, OutOfTime

# The share by which the level stays below a perturbation, from so many cells on. A tight bound is
# tried while it is cheap, and the last share is still within the 2% that is promised.
_GAPS = {0: 0.005, 10: 0.009, 100: 0.018}
_POINT_SHARE = 0.25  # of the gap: a frequency with less room could only be proved by narrow bands
_NEIGHBOURHOOD = 1.5  # ranges are split only for frequencies within this factor of the peak
_TINY = 2.0**-10  # of a range: so little of a parameter no longer shows in the bound
_WIDTH_WEIGHT = 0.02  # keeps a wide range from being passed over for ever on a poor estimate
FEW_PARAMETERS = 4  # beyond this the number of boxes may grow too fast to close the gap
_MOST_CUTS = 6  # of a band between its peaks, before a sweep takes over: they settle most axes
_MOST_SPLITS = 1000  # of ranges: four parameters that all matter seldom need a hundred
_MOST_SPLITS_OF_MANY = 40  # for more parameters: the first few splits gain the most
_MOST_CELLS = 5000  # about two minutes' work on a small loop; then the level gives way
_HURRIED_BACKOFF = 0.1  # for each failure, once the cells run short
_LATE_BACKOFF = 0.03  # likewise for the time, times the number of failures
_MOST_UNKNOWNS = 1000  # or a tenth as many channels: beyond this, Newton steps cost too much
_UNHURRIED_SHARE = 0.5  # of the time: the rest must prove whatever is still open
_LAST_CALL_SHARE = 0.7  # the rest is for one scan and one proof of each open cell
_LOWEST = 1e-6  # of the first level: below this, the blocks of fixed size are what fails

type Attack = Callable[[float, ComplexArray], float]
"""Searches from a frequency and a padded Δ, and returns the least level that is known to fail."""


class PiecewiseProof(NamedTuple):
    """A level, pieces that cover it, and the frequency at which it last had to give way, if any."""

    level: float
    pieces: tuple[BandPiece, ...]
    hardest: float | None


class _Cell(NamedTuple):
    """A box and a band that are not proved yet, and scalings to start from."""

    ranges: Ranges
    sweep: Sweep
    scalings: DGScalings | None = None
    cuts: int = 0


class PoleClaim(NamedTuple):
    """What is to be proved: that no blocks put a pole in a band.

    Attributes
    ----------
    failing
        A level that is known to fail. The proof aims just below it.
    fixed
        A size of its own for some blocks, and NaN for those that follow the level. None if all do.
    least
        A level that is not worth proving.
    enough
        A level beyond which nothing is wanted.
    most_cells
        The work after which the level gives way.
    gaps
        The share by which the level stays below the one that fails, from so many cells on.
    unsplit
        The share of ``failing`` that is given up before a range is split. At 1, none is.
    most_unknowns
        Of the scalings, for the interior-point method. Beyond them a quasi-Newton descent fits the
        scalings. It decides less sharply, but one that fails still leaves a good lower level.
    probes
        Frequencies on which to choose a first skew term that is the same for all real scalars.
    is_quick
        Whether to settle for the level that one band allows.
    """

    failing: float
    fixed: Vector | None = None
    band: Band = WHOLE_AXIS
    least: float = 0.0
    enough: float = math.inf
    most_cells: int = _MOST_CELLS
    gaps: Mapping[int, float] = _GAPS
    unsplit: float = 0.0
    most_unknowns: int = _MOST_UNKNOWNS
    probes: Vector | None = None
    is_quick: bool = False


def prove_by_pieces(
    loop: MDelta, claim: PoleClaim, attack: Attack, deadline: Deadline
) -> PiecewiseProof | None:
    """Prove a claim at as high a level as possible.

    Every piece has been checked, but the nominal system's stability is left to the caller.
    """
    with suppress(OutOfTime):
        return _BranchAndBound(loop, claim, attack, deadline).run()
    return None


class _BranchAndBound:
    """The cells that are still open. The level only falls, so every piece stays valid.

    Attributes
    ----------
    ceiling
        The least level that is known to fail, or to be beyond the scalings.
    """

    def __init__(self, loop: MDelta, claim: PoleClaim, attack: Attack, deadline: Deadline) -> None:
        self.loop, self.claim, self.attack = loop, claim, attack
        self.enough = claim.enough / (1 - claim.gaps[0]) * (1 + 4 * EPS)
        self.ceiling = min(claim.failing, self.enough)
        self.failing = claim.failing
        self.hardest: float | None = None
        free = np.full(len(loop.structure.shapes), math.nan)
        self.fixed = free if claim.fixed is None else claim.fixed
        self.deadline, self.unhurried = deadline, deadline.share(_UNHURRIED_SHARE)
        self.last_call = deadline.share(_LAST_CALL_SHARE)
        unknowns = ScalingParameters(loop.structure, constant=True).size
        is_small = max(unknowns, 10 * len(loop.D)) <= claim.most_unknowns
        self.program = ScalingProgram(loop.structure) if is_small else None
        self.scalars: Mask = np.array(loop.structure.scalar, dtype=bool)
        self.follows_level: Mask = np.isnan(self.fixed)
        is_few = self.scalars.sum() <= FEW_PARAMETERS
        self.splits_left = (claim.unsplit < 1) * (_MOST_SPLITS if is_few else _MOST_SPLITS_OF_MANY)
        self.cells_done = self.times_stuck = self.times_late = 0
        self.cells = deque([_Cell(self._whole, Sweep(claim.band))])
        self.pieces: list[BandPiece] = []
        self._latest: BlockBox | None = None

    def run(self) -> PiecewiseProof | None:
        """Work off the cells: the bands of one box first, and the largest boxes first."""
        lowest = max(_LOWEST * self.ceiling, self.claim.least)
        if self.claim.probes is not None:
            start = self._box(self._whole).with_uniform_skew(self.claim.probes, self.deadline)
            self.cells[0] = self.cells[0]._replace(scalings=start)
        while self.cells:
            self.deadline.tick()
            self.cells_done += 1
            cell = self.cells.popleft()
            cell = cell._replace(ranges=cell.ranges.intersection(self._whole))
            if ((cell.ranges.radius > 0) | (self._whole.radius == 0)).all():
                try:
                    self._resolve(cell)
                except np.linalg.LinAlgError:  # the loop is singular at the centre of the box
                    self._retry(cell, self.ceiling / 2)
            if not self._level > lowest:
                return None
        return PiecewiseProof(self._level, tuple(self.pieces), self.hardest)

    @property
    def _gap(self) -> float:
        done = 0 if self.ceiling == self.enough else self.cells_done
        return max(gap for cells, gap in self.claim.gaps.items() if done >= cells)

    @property
    def _level(self) -> float:
        return self.ceiling * (1 - self._gap)

    @property
    def _whole(self) -> Ranges:
        return Ranges.within(np.where(self.follows_level, self._level, self.fixed))

    @property
    def _is_hurried(self) -> bool:
        return self.cells_done > self.claim.most_cells

    def _resolve(self, cell: _Cell) -> None:
        """Prove a cell, or put back what must be tried instead."""
        box = self._box(cell.ranges)
        if self.claim.is_quick or (self.last_call.expired and self.cells_done > 1):
            cell = cell._replace(sweep=Sweep(cell.sweep.band))
            if (served := self._served(cell, box)) is None:
                return
            cell = served
        band = box.fit_band(cell.sweep, cell.scalings, self.deadline)
        cell = cell._replace(scalings=band.scalings)
        if band.piece is not None:
            self.pieces.append(band.piece)
            self.times_stuck = 0
            rest = cell.sweep.after(band.piece.band, box.width)
            self.cells.extendleft(cell._replace(sweep=sweep) for sweep in rest)
            return
        if self.unhurried.expired:
            self.times_late += 1
            self.ceiling *= (1 - _LATE_BACKOFF) ** self.times_late
        if cell.sweep.is_promising or self.unhurried.expired:
            self._narrow_band(cell, box, band)
        else:
            self._resolve_at_peak(cell, box, band)

    def _resolve_at_peak(self, cell: _Cell, box: BlockBox, band: BandFit) -> None:
        """Find out from its worst frequency whether a cell's band, level or ranges are at fault."""
        peak = float(band.frequencies[np.argmax(band.shares)])
        factors = np.where(self.follows_level, 1 + _POINT_SHARE * self._gap, ROOM)
        point = box.fit_point(peak, band.scalings, factors, self.deadline)
        if point.margin > 0:
            self._narrow_band(cell, box, band)
            return
        self.failing = min(self.failing, self.attack(peak, box.suspect(point)))
        if self.failing < self.ceiling * (1 - _POINT_SHARE * self._gap):
            self.hardest = peak
            self._retry(cell, self.failing)
            return

        def serves(factors: Vector) -> bool:
            return box.fit_point(peak, band.scalings, factors, self.deadline).margin > 0

        # With no block of a fixed size, one descent finds what a bisection would.
        share = None
        if self.claim.unsplit:
            start = point.scalings if box.program is None else band.scalings
            share = box.share_at(peak, start, self.deadline)
            if share > factors.max() and box.program is not None:
                # A sharp resonance needs a larger G than the interior-point method allows.
                self.program = box.program = None
                self.cells.appendleft(cell)
                return
            if share > factors.max():  # the first descent stopped short
                self._narrow_band(cell, box, band)
                return
            share = min(share, 1.0)
        is_far = share is None or share * self._level < (1 - self.claim.unsplit) * self.failing
        if is_far and self.scalars.any() and self.splits_left and not self._is_hurried:
            factors = np.where(self.scalars, _TINY, factors)
            if serves(factors):
                self._split_ranges(cell, peak, box, point)
                return
        if share is None or not np.array_equal(cell.ranges, self._whole):
            share = self._allowed_share(
                lambda s: serves(factors * np.where(self.follows_level, s, 1))
            )
        self.hardest = peak
        self._retry(cell, self._level * share)

    def _served(self, cell: _Cell, box: BlockBox) -> _Cell | None:
        """Return a cell with scalings that serve it; or put it back, at the level of theirs."""
        start = cell.scalings or box.responses.first_multipliers()
        descent = self.unhurried if self.cells_done == 1 else None
        share, search = box.allowed_share(cell.sweep.band, start, self.deadline, descent)
        best = search.multipliers
        if share < 1:
            self.hardest = search.peak
            factors = np.where(self.follows_level, share, 1)[self.loop.structure.owner]
            smaller = DGScalings(best.T, (factors * best.G.T).T)
            self._retry(cell._replace(scalings=smaller), self._level * share)
        return None if share < 1 else cell._replace(scalings=best)

    def _box(self, ranges: Ranges) -> BlockBox:
        """Return the box of some ranges. The latest is kept, with the responses that it knows."""
        if self._latest is None or not np.array_equal(self._latest.ranges, ranges):
            self._latest = BlockBox(self.loop, ranges, self.program)
        return self._latest

    def _retry(self, cell: _Cell, ceiling: float) -> None:
        self.ceiling = min(ceiling, self.ceiling * (1 - _HURRIED_BACKOFF * self._is_hurried))
        self.cells.appendleft(cell)

    def _allowed_share(self, is_served: Callable[[float], bool]) -> float:
        """Return the share of the level at which scalings serve a frequency, by bisection."""
        high, low = 1.0, 1 - self._gap
        while not is_served(low):
            if low < _LOWEST:
                return 0.0
            high, low = low, low**3
        while high - low > _POINT_SHARE * self._gap * high:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if is_served(middle) else (low, middle)
        return high

    def _narrow_band(self, cell: _Cell, box: BlockBox, fit: BandFit) -> None:
        """Try a narrower band. Where none is narrow enough, give way ever faster."""
        if cell.sweep.is_stuck:
            self.times_stuck += 1
            self._retry(cell, self.ceiling * (1 - self._gap) ** 2**self.times_stuck)
            return
        hardest = float(fit.frequencies[np.argmax(fit.shares)])
        if math.isinf(cell.sweep.step) and cell.cuts < _MOST_CUTS and (cut := _between_peaks(fit)):
            low, high = cell.sweep.band
            self.cells.extendleft(
                cell._replace(sweep=Sweep(band), cuts=cell.cuts + 1)
                for band in [(cut, high), (low, cut)]
            )
            return
        if math.isinf(hardest):  # a sweep must start at a finite frequency
            hardest = max(box.highest_pole, 2 * cell.sweep.band[0])
        sweeps = cell.sweep.narrowed(hardest, box.width)
        self.cells.extendleft(cell._replace(sweep=sweep) for sweep in sweeps)
        if self._is_hurried:
            self.ceiling = self._level

    def _split_ranges(self, cell: _Cell, peak: float, box: BlockBox, point: Fit) -> None:
        """Halve the scalar that matters most, near the peak. Other frequencies keep the box."""
        low, high = whole = cell.sweep.band
        if 0 < peak < math.inf:
            low, high = max(low, peak / _NEIGHBOURHOOD), min(high, peak * _NEIGHBOURHOOD)
            others = (whole[0], low), (high, whole[1])
            self.cells.extendleft(
                cell._replace(sweep=Sweep(band)) for band in others if band[0] < band[1]
            )
        mismatch = np.maximum(box.mismatch(point), 0) * self.scalars
        widths = cell.ranges.radius / self._whole.radius * self.scalars
        merit = mismatch / (mismatch.sum() or 1) + _WIDTH_WEIGHT * widths / widths.max()
        for half in cell.ranges.halves(int(np.argmax(merit))):
            self.cells.append(_Cell(half, Sweep((low, high)), cell.scalings))
        self.splits_left -= 1


def _between_peaks(fit: BandFit) -> float | None:
    """Return a frequency between those that pull the scalings of a band apart, if they differ."""
    weights = np.cumsum(fit.shares)
    pulling = fit.frequencies[np.searchsorted(weights, [0.1 * weights[-1], 0.9 * weights[-1]])]
    return between(pulling)[0] if pulling[0] < pulling[1] else None
