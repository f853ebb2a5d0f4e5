import math

import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.lmi import decay_rate
from tests.lmi import radius_oracles as oracle
from tests.lmi.radius_oracles import plant, random_system


@pytest.mark.parametrize(
    ("A", "dt", "rate"),
    [
        ([[-1, 2], [-3, -4]], 0, 2.5),
        ([[-1e12, 2e12], [-3e12, -4e12]], 0, 2.5e12),
        ([[-1, 1e8], [-1e-8, -1]], 0, 1),
        ([[-1, 1], [0, -1]], 0, 1),
        ([[0.5]], True, math.log(2)),
        ([[0, 0.25], [-1, 0]], 0.1, 10 * math.log(2)),
    ],
)
def test_a_certain_system_decays_as_its_slowest_pole(A, dt, rate):
    result = decay_rate(plant(A, dt))
    assert (result.lower, result.upper) == pytest.approx((rate, rate), rel=2e-6)
    assert result.lower <= rate
    assert result.certificate.verify(exact=True)


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize(("seed", "blocks"), list(enumerate([[1], [2]])))
def test_one_block_matches_the_vertex_sdp(seed, blocks, dt):
    system = random_system(seed, 4, blocks, dt=dt)
    level = cr.stability_radius(system).lower / 2
    result = decay_rate(system, level=level)
    for vertex in oracle.vertices(system, level):
        assert oracle.decreases(result.certificate.P, vertex, result.lower)
    assert not oracle.vertex_lmi_holds(system, level, 1.005 * result.lower)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_the_perturbation_attains_the_upper_rate(dt):
    system = random_system(4, 4, [1, 2, (2, 1)], dt=dt, feedthrough=0.3)
    result = decay_rate(system, level=cr.stability_radius(system).lower / 2)
    growth = oracle.growth(system.at(result.perturbation))
    assert result.upper == pytest.approx(-math.log1p(growth) / dt if dt else -growth)
    assert max(np.linalg.norm(b, 2) for b in result.perturbation) <= result.level * (1 + 1e-12)
    assert 0 < result.lower <= result.upper
    assert result.certificate.verify(exact=True)


def test_the_slowest_pole_may_be_one_that_no_block_moves():
    system = cr.UncertainSystem.from_intervals(plant(np.diag([-1, -5])), np.diag([0, 1]))
    assert decay_rate(system).lower == pytest.approx(1, rel=1e-3)
    assert decay_rate(system, level=4.5).lower == pytest.approx(0.5, rel=1e-3)


def test_no_decay_is_claimed_beyond_the_radius():
    result = decay_rate(cr.UncertainSystem.from_intervals(plant([[-1]]), 3))
    assert (result.lower, result.certificate) == (-math.inf, None)
    assert result.upper == pytest.approx(-2)
