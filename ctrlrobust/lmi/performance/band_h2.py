"""A bound on the H2 norm for any time-invariant blocks, from bounds on the gain in bands.

It needs no semidefinite program, and does not depend on the order of the factors in a model. It is
conservative where the worst plant differs from band to band, and for several inputs and outputs.
"""

import math
from dataclasses import replace
from itertools import pairwise

import control
import numpy as np

from ctrlrobust.linalg.types import Indices, Vector
from ctrlrobust.lmi.certificates.band_h2 import BandH2Certificate, band_areas, h2_bound, with_lead
from ctrlrobust.lmi.certificates.pieces import StabilityProof
from ctrlrobust.lmi.lft.conditioning import ConditionedSystem
from ctrlrobust.lmi.performance.constant_hinf import bound_hinf
from ctrlrobust.lmi.performance.envelopes import frequency_grid, gains_at, pole_rates
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline

_EXCESS = 0.06  # of the squared norm: what the steps of the bound may add to it
_MOST_BANDS = 24  # each is a proof of its own
_CORNERS = 9  # frequencies to try for the lead
_FIRST_SHARE = 0.6  # of the time, for the bound on the whole axis, on which the bands fall back


def bound_h2_by_bands(
    system: UncertainSystem,
    level: float,
    plants: list[control.StateSpace],
    stability: StabilityProof,
    deadline: Deadline,
) -> BandH2Certificate | None:
    """Prove a bound for a stable system. The gains of some of its ``plants`` place the bands."""
    grid = frequency_grid(plants)
    gains = np.max([gains_at(plant, grid) for plant in plants], axis=0)
    corner = 1.0
    if not system.dt:
        rates = np.abs(pole_rates(plants[0]))
        corners = np.geomspace(rates.min(), rates.max(), _CORNERS) if rates.size else [corner]
        corner = float(min(corners, key=lambda a: (gains**2 * (grid**2 + a**2)).max() / a))
        gains = gains * np.hypot(grid, corner)
    led = ConditionedSystem.of(with_lead(system, corner))
    whole = bound_hinf(led, level, deadline.share(_FIRST_SHARE)).certificate
    if whole is None:
        return None
    areas = band_areas(system, corner, [0, *grid[1:], math.inf])
    proofs = []
    for band in pairwise([0.0, *grid[_steps(gains**2, areas)].tolist(), math.inf]):
        found = None
        if not deadline.expired and band != whole.band:
            found = bound_hinf(led, level, deadline, band).certificate
        proofs.append(found or replace(whole, band=band))
    bound = h2_bound(system, corner, proofs)
    return BandH2Certificate(system, level, bound, corner, tuple(proofs), stability)


def _steps(squares: Vector, areas: Vector) -> list[int]:
    """Return where to cut a curve, so that the maxima of the parts exceed its integral little."""
    count, sums = len(squares), np.append(0, np.cumsum(areas))
    costs = np.full((count + 1, count + 1), math.inf)  # of one step, from a start to an end
    for start in range(count):
        highest = np.maximum.accumulate(squares[start:])
        costs[start, start + 1 :] = highest * (sums[start + 1 :] - sums[start])
    least = costs[0]
    starts: list[Indices] = []
    while len(starts) + 1 < _MOST_BANDS and least[-1] > (1 + _EXCESS) * (squares @ areas):
        totals = least[:, None] + costs
        least = totals.min(axis=0)
        starts.append(totals.argmin(axis=0))
    cuts = [count]
    for best in reversed(starts):
        cuts.append(int(best[cuts[-1]]))
    return cuts[:0:-1]
