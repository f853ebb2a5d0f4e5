"""The search for constant gains, checked by the eigenvalues of its samples."""

import numpy as np
import pytest

from ctrlrobust.grid import hvdc_study
from ctrlrobust.grid.hvdc.gains import GainSearch
from ctrlrobust.grid.hvdc.sampling import spawn
from ctrlrobust.runtime.limits import Deadline


@pytest.fixture(scope="module")
def plants():
    """Two links whose delay turns them against the fast modes."""
    study = hvdc_study("case39", 2, delay=0.12, epsilon=0.5, margins=False, rng=0)
    return study.design.held_out.plants


def poles(plant, gains):
    return np.linalg.eigvals(plant.A - plant.B @ np.diag(gains) @ plant.C)


def largest_loss(plant, gains):
    """Return the largest share of a swing's decay rate that the gains take, to first order."""
    before, after = poles(plant, 0 * gains), poles(plant, 1e-7 * gains)
    before = before[(before.imag > 0) & (before.real > -1)]
    after = after[np.abs(before[:, None] - after).argmin(axis=1)]
    return 1e7 * ((after - before).real / -before.real).max()


def test_the_critical_gain_takes_all_of_a_mode_s_damping(plants):
    (seed,) = spawn(np.random.default_rng(0), 1)
    negative, positive = plants.critical_gains(seed)
    assert negative.max() < 0 < positive.min()
    for gains in (*np.diag(negative), *np.diag(positive)):
        assert largest_loss(plants.weighted(seed), gains) == pytest.approx(1, rel=0.01)


def test_few_samples_keep_half_of_their_damping(plants):
    seeds = spawn(np.random.default_rng(0), 30)

    def loss(count):
        links = GainSearch(plants, 1e-4, None).tuned(seeds[:count], Deadline())
        gains = np.diag([link.gain for link in links]) / plants.gain_unit
        return max(largest_loss(plants.weighted(s), row) for s in seeds[:count] for row in gains)

    assert loss(29) == pytest.approx(0.5, rel=0.01)
    assert loss(30) > 0.6


def test_gains_that_a_new_sample_cannot_bear_are_lowered(plants):
    seeds = spawn(np.random.default_rng(0), 30)
    search = GainSearch(plants, 0.02, None, _gains=np.full(2, 1e5))
    assert poles(plants.weighted(seeds[0]), np.full(2, 1e5)).real.max() > 0
    gains = np.array([link.gain for link in search.tuned(seeds, Deadline())]) / plants.gain_unit
    assert max(poles(plants.weighted(seed), gains).real.max() for seed in seeds) < 0
