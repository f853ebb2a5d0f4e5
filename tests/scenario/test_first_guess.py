"""The first working set of a program of LMIs, against the whole program in CVXOPT."""

import itertools

import numpy as np
import pytest

from ctrlrobust.conic import solve_cone_program
from ctrlrobust.conic.checked.cones import LinearCone
from ctrlrobust.scenario import ScenarioProgram, Semidefinite
from ctrlrobust.scenario.programs.working_set import outermost


def test_the_outermost_scenarios_are_the_corners():
    corners = list(itertools.product([-1, 1], repeat=3))
    offsets = np.vstack([np.random.default_rng(0).uniform(-0.4, 0.4, (50, 3)), corners])
    cone = LinearCone(offsets, np.ones((58, 3, 2)))
    assert list(outermost([cone], 8)) == list(range(50, 58))
    assert list(outermost([cone[[3, 3, 3]]], 8)) == [0]


@pytest.mark.parametrize("seed", range(4))
def test_a_guess_does_not_change_the_optimum(seed):
    """The least-trace matrix above 150 others. The farthest of those lie below all the rest."""
    rng = np.random.default_rng(seed)
    samples = rng.standard_normal((150, 3, 3))
    samples[:20] -= rng.uniform(10, 100, (20, 1, 1)) * np.eye(3)
    samples = samples + samples.mT
    F = np.zeros((6, 3, 3))
    for k, (i, j) in enumerate(zip(*np.triu_indices(3), strict=True)):
        F[k, i, j] = F[k, j, i] = -1
    c = -np.trace(F, axis1=1, axis2=2)
    found = ScenarioProgram(c, lambda part: Semidefinite(part, F)).solve(samples)
    whole = solve_cone_program(c, semidefinite=[(F0, F) for F0 in samples])
    assert c @ found.x == pytest.approx(whole.value, rel=1e-6)
