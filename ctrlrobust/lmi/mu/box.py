"""One box of blocks: scalings for a band or a frequency, and the proof of a band."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.hinf import between
from ctrlrobust.linalg.types import ComplexArray, Vector
from ctrlrobust.lmi.certificates.cover import Ranges
from ctrlrobust.lmi.certificates.pieces import BandPiece
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.mu.dg_scalings import (
    DGScalings,
    ResponseStack,
    ScalingParameters,
    adjoint,
    dense,
    divide,
    minimize_p_norm,
    uniform_skew,
    worst_directions,
)
from ctrlrobust.lmi.mu.gkyp import band_candidates
from ctrlrobust.lmi.mu.interior_point import Fit, ScalingProgram
from ctrlrobust.lmi.mu.peaks import WHOLE_AXIS, Band, ResponseCache
from ctrlrobust.lmi.mu.sweep import Sweep
from ctrlrobust.lmi.mu.upper_bound import NORM_ORDERS, ScalingSearch
from ctrlrobust.runtime.limits import Deadline, OutOfTime

ROOM = 1.0001
"""What a band's scalings must allow beyond the box, so that its proof outweighs rounding."""

_ROOM_TO_STRETCH = 1.0004  # a band that is stretched to the last digit is hard to prove
_PEAK_TOLERANCE = 2e-5  # well inside that room
_ROUNDS = 8  # of adding peaks to a fit; a band that needs more is better split
_NEW_PEAKS = 4  # in each round
_TEMPER = 1e-3  # of its diagonal, added to a repeated block's S at each new start
_FITS = 4  # from the last scalings, while those move a long way
_FAR = 10.0  # the condition number of a change of T that may have been stopped by its limit
_HALVINGS = 20  # a millionth of G no longer affects the rounding
_ENOUGH = 0.95  # a gain at which a descent stops: the band can then be stretched
_STEPS = 80  # evaluations at each sharpness
_AMPLE = 2.0  # the level beyond which more room only makes a proof's margins too large
_SMALL = 40  # the order up to which an exact check costs less than another attempt


class BandFit(NamedTuple):
    """The proof of a band; or else the frequencies tried, and the share of each in the failure."""

    piece: BandPiece | None
    scalings: DGScalings
    frequencies: Vector
    shares: Vector


class BlockBox:
    """The blocks within some ranges, as the unit ball of a shifted and scaled loop.

    Without a ``program``, scalings are fitted by quasi-Newton steps, which suit large blocks.
    """

    def __init__(self, loop: MDelta, ranges: Ranges, program: ScalingProgram | None) -> None:
        self.loop, self.ranges, self.program = loop, ranges, program
        self.structure = loop.structure
        self.center, self.radius = (v[loop.structure.owner] for v in (ranges.center, ranges.radius))
        self.responses = ResponseCache(self._shifted(), needs_skew=True)
        self._parameters = ScalingParameters(loop.structure, constant=True)
        self._known: ScalingSearch | None = None

    @property
    def highest_pole(self) -> float:
        """The largest size of a pole at the centre of the box."""
        return float(np.abs(self.responses.response.poles).max(initial=0))

    def width(self, frequency: float) -> float:
        """Return the distance to the nearest pole at the centre of the box."""
        return self.responses.response.width(frequency)

    def fit_band(self, sweep: Sweep, start: DGScalings | None, deadline: Deadline) -> BandFit:
        """Fit scalings to the peaks of a sweep's trial until they serve all of it, or cannot.

        The piece that is returned may reach further along the sweep.
        """
        band = sweep.trial(self.width)
        search = self._recalled(band, start or self.responses.first_multipliers(), deadline)
        frequencies = np.array(band)
        shares = np.ones(2)
        for _ in range(_ROUNDS):
            if search.level >= ROOM:
                for widest in dict.fromkeys([self._stretched(search, sweep, deadline), search]):
                    if widest.confirm(1 / ROOM) and (piece := self._proved(widest, deadline)):
                        return BandFit(piece, search.multipliers, frequencies, shares)
                if search.confirmed and (piece := self._proved_with_less_skew(search, deadline)):
                    return BandFit(piece, search.multipliers, frequencies, shares)
                if search.confirmed and search.multipliers is not start:
                    break
            peaks = search.curve.grid[search.curve.local_maxima()[:_NEW_PEAKS]]
            frequencies = np.union1d(frequencies, [*peaks, *between(np.array(band))])
            samples = self.responses.samples(frequencies, search.multipliers.T, deadline)
            fit = self._fitted(samples, search.multipliers, deadline)
            shares = np.trace(fit.moments, axis1=1, axis2=2).real
            if fit.margin <= 0:
                return BandFit(None, fit.scalings, frequencies, shares)
            search = self._scanned(band, fit.scalings, deadline, frequencies)
        return BandFit(None, search.multipliers, frequencies, shares)

    def fit_point(
        self, frequency: float, start: DGScalings, factors: Vector, deadline: Deadline
    ) -> Fit:
        """Fit scalings to one frequency, with the radius of each block multiplied by a factor."""
        samples = self.responses.samples([frequency], start.T, deadline)
        rows = factors[self.structure.owner]
        balanced = DGScalings(start.T / np.sqrt(rows), start.G)
        return self._fitted(ResponseStack(rows[:, None] * samples.left), balanced, deadline)

    def allowed_share(
        self, band: Band, start: DGScalings, deadline: Deadline, descent: Deadline | None = None
    ) -> tuple[float, ScalingSearch]:
        """Return the share of the box that some scalings serve on a band, with room for a proof.

        They are improved until ``descent``, if that is given, and their search is returned too.
        """
        self._known = search = self._recalled(band, start, deadline)
        with suppress(OutOfTime):
            for p in NORM_ORDERS[:2] if descent else ():
                search.improve(p, descent or deadline, 1 / _ROOM_TO_STRETCH**2)
        search.settle(deadline)
        return search.level / _ROOM_TO_STRETCH, search

    def share_at(self, frequency: float, start: DGScalings, deadline: Deadline) -> float:
        """Return the share of the box that the best scalings serve at one frequency."""
        search = self._scanned((frequency, frequency), start, deadline)
        for p in NORM_ORDERS:
            search.improve(p, deadline, _ENOUGH)
        deadline.check()
        return search.level

    def with_uniform_skew(self, probes: Vector, deadline: Deadline) -> DGScalings:
        """Return balanced scalings with one skew term for all, chosen on a few frequencies.

        If those miss the peak, it joins them for a second choice.
        """
        balanced, tried = self.responses.first_multipliers(), []
        for _ in range(2):
            samples = self.responses.samples(probes, balanced.T, deadline)
            scalings = uniform_skew(self._parameters, samples, balanced)
            tried.append(self._scanned(WHOLE_AXIS, scalings, deadline))
            if tried[-1].level >= ROOM:
                break
            probes = np.union1d(probes, tried[-1].peak)
        self._known = max(tried, key=lambda search: search.level)
        return self._known.multipliers

    def suspect(self, fit: Fit) -> ComplexArray:
        """Return the blocks of the box that best explain the signals of a failed fit."""
        m = len(self.center)
        direction = self.structure.steepest(fit.moments[0, m:, :m])
        # A real scalar need not be at an end of its range.
        ratios = self._ratios(fit)[self.structure.owner]
        direction = np.where(self.structure.scalar_channels, np.diag(ratios), direction)
        return np.asarray(np.diag(self.center) + self.radius[:, None] * direction, complex)

    def mismatch(self, fit: Fit) -> Vector:
        """Return how far the signals of a failed fit are from ``w = δ z``, for each real scalar.

        Halving a range rules such signals out, and it can do nothing where they fit.
        """
        m, total = len(self.center), self.structure.total
        energies = np.diag(fit.moments[0]).real
        return total(energies[m:]) - self._ratios(fit) ** 2 * total(energies[:m])

    def _stretched(self, search: ScalingSearch, sweep: Sweep, deadline: Deadline) -> ScalingSearch:
        """Return the widest band along a sweep that the same scalings seem to serve."""
        ends = np.array(sweep.far_ends(self.width))
        if not ends.size:
            return search
        squared = self.responses.squared_gains(ends, search.multipliers, deadline)
        served = ends[np.logical_and.accumulate(squared * _ROOM_TO_STRETCH**2 < 1)]
        if not served.size:
            return search
        grid = np.union1d(search.curve.grid, served)
        wider = self._scanned((grid[0], grid[-1]), search.multipliers, deadline, grid)
        return wider if wider.level >= ROOM else search

    def _ratios(self, fit: Fit) -> Vector:
        """Return for each block the real number δ for which ``δ z`` is nearest to w."""
        m, total = len(self.center), self.structure.total
        products, squares = np.diag(fit.moments[0], m).real, np.diag(fit.moments[0])[:m].real
        return np.clip(total(products) / np.maximum(total(squares), np.finfo(float).tiny), -1, 1)

    def _descended(self, samples: ResponseStack, start: DGScalings, deadline: Deadline) -> Fit:
        """Sharpen the p-norm of the gains, while that could still bring them below one."""
        for p in NORM_ORDERS:
            start = minimize_p_norm(
                self._parameters,
                samples,
                start,
                p=p,
                enough=_ENOUGH,
                steps=_STEPS,
                deadline=deadline,
            )
            worst = worst_directions(samples.scaled(start.T), start.G, p)
            if not _ENOUGH**2 < worst.largest < (1 + 3 / p) ** 2:
                break
        deadline.check()
        signals = np.concatenate([worst.z, worst.w], axis=1)
        return Fit(start, 1 - worst.largest * ROOM**4, signals @ adjoint(signals))

    def _fitted(self, samples: ResponseStack, start: DGScalings, deadline: Deadline) -> Fit:
        if self.program is None:
            return self._descended(samples, start, deadline)
        start = _tempered(start)
        for _ in range(_FITS):
            deadline.check()
            fit = self.program.fit(samples, start, ROOM**2)
            before, start = start, _tempered(fit.scalings)
            if fit.margin > 0 or np.linalg.cond(divide(dense(start.T), before.T)) < _FAR:
                break
        return fit

    def _recalled(self, band: Band, scalings: DGScalings, deadline: Deadline) -> ScalingSearch:
        """Scan a band, unless that was just done with these scalings."""
        known = self._known
        if known is not None and known.multipliers is scalings and known.band == band:
            return known
        return self._scanned(band, scalings, deadline)

    def _scanned(
        self, band: Band, scalings: DGScalings, deadline: Deadline, extra: Vector | None = None
    ) -> ScalingSearch:
        search = ScalingSearch(self.responses, self._parameters, scalings, band)
        search.floor, search.tolerance = 1 / _AMPLE, _PEAK_TOLERANCE
        grid = self.responses.grid(band)
        search.scan(deadline, grid if extra is None else np.union1d(grid, extra))
        return search

    def _proved(self, search: ScalingSearch, deadline: Deadline) -> BandPiece | None:
        """Turn scalings into a piece that holds for the loop itself, with nothing shifted."""
        failed = []
        for found in band_candidates(search, 1.0, deadline):
            # The shifted loop's z is ``radius z``. A block has one radius, so it commutes with S.
            G = self.radius[:, None] * found.G
            piece = BandPiece(self.ranges, search.band, found.S, G, found.N, found._factored)
            if piece.holds(self.loop):
                return piece
            failed.append(piece)
        is_small = sum(self.loop.B.shape) <= _SMALL
        return next(
            (p for p in failed if is_small and p.holds(self.loop, exact_fallback=True)), None
        )

    def _proved_with_less_skew(self, search: ScalingSearch, deadline: Deadline) -> BandPiece | None:
        """Halve G while most of the room remains, and try again: a smaller one rounds less."""
        least, smaller = math.sqrt(ROOM * min(search.level, _AMPLE)), search
        for _ in range(_HALVINGS if search.multipliers.G.any() else 0):
            halved = DGScalings(search.multipliers.T, smaller.multipliers.G / 2)
            found = self._scanned(search.band, halved, deadline, search.curve.grid)
            if found.level < least:
                break
            smaller = found
        if smaller is search or not smaller.confirm(1 / ROOM):
            return None
        return self._proved(smaller, deadline)

    def _shifted(self) -> MDelta:
        """Return the loop from ``w - center z`` to ``radius z``."""
        loop, radius = self.loop, self.radius[:, None]
        algebraic_loop = np.eye(len(radius)) - loop.D * self.center
        C, D = (np.linalg.solve(algebraic_loop, matrix) for matrix in (loop.C, loop.D))
        A, B = loop.A + (loop.B * self.center) @ C, loop.B + (loop.B * self.center) @ D
        return MDelta(A, B, radius * C, radius * D, loop.dt, loop.structure)


def _tempered(scalings: DGScalings) -> DGScalings:
    """Keep the units of the channels, but forget how near to singular a repeated block's S was.

    Otherwise S would drift from fit to fit, until rounding it spoilt the proof.
    """
    T = scalings.T / np.abs(scalings.T).max()  # a common factor would drift until it overflowed
    if T.ndim == 1:
        return DGScalings(T, scalings.G)
    S = adjoint(T) @ T
    S += _TEMPER * np.diag(np.diag(S))
    return DGScalings(adjoint(np.linalg.cholesky(S)), scalings.G)
