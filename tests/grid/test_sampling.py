"""Sampled models against models that are built afresh from the changed case."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

from ctrlrobust.errors import ModelError
from ctrlrobust.grid import load_case, swing_model
from tests.grid.grids import tables


def rebuilt(model, case, **data):
    machines = {"rating": model.machines.rating, **data}
    return swing_model(load_case(case, machines=machines), network=model.network).system


def factors(model, sample):
    """Recover each machine's factors on inertia and damping from a sample."""
    speeds, nominal = model.speeds, model.system
    inertia = nominal.B[speeds, 0] / sample.B[speeds, 0]
    return inertia, sample.A[speeds, speeds] / nominal.A[speeds, speeds] * inertia


def test_a_sample_is_the_model_of_its_inertias_and_dampings():
    model = swing_model("case39")
    sample = model.sampler()(np.random.default_rng(1))
    inertia, damping = factors(model, sample)
    expected = rebuilt(model, "case39", H=5 * inertia, D=2 * damping)
    assert_allclose(sample(6j), expected(6j), atol=1e-11)
    assert sample.state_labels == model.system.state_labels
    assert sample.input_labels == model.system.input_labels


def test_factors_fill_their_ranges_independently():
    model, rng = swing_model("case9"), np.random.default_rng(0)
    sampler = model.sampler(inertia=0.2, damping=0.5)
    drawn = np.array([np.r_[factors(model, sampler(rng))] for _ in range(400)])
    assert_allclose(abs(drawn - 1).max(axis=0), [0.2] * 3 + [0.5] * 3, rtol=0.02)
    assert abs(np.corrcoef(drawn.T) - np.eye(6)).max() < 0.2


@pytest.mark.parametrize("network", ["ac", "lossless"])
def test_an_outage_is_the_model_without_that_branch(network):
    model, case = swing_model("case9", network=network), tables("case9")
    case["branch"][1, 10] = 0
    sample = model.sampler(inertia=0, damping=0, outages=1, lines=[(5, 4)])(0)
    assert_allclose(sample(6j), rebuilt(model, case)(6j), atol=1e-10)


def test_a_loading_is_the_model_of_a_scaled_case():
    model = swing_model("case9")
    sample = model.sampler(inertia=0, damping=0, loading=0.2)(3)

    def misfit(loading):
        case = tables("case9")
        case["bus"][:, 2:4] *= loading
        case["gen"][:, 1] *= loading
        return np.sum((rebuilt(model, case).A - sample.A) ** 2)

    best = minimize_scalar(misfit, bounds=(0.8, 1.2), options={"xatol": 1e-8})
    assert best.fun < 1e-12 * misfit(1)


def test_outages_happen_at_their_rate_and_never_split_the_grid():
    model, rng = swing_model("case9"), np.random.default_rng(0)
    sampler = model.sampler(inertia=0, damping=0, outages=0.5)
    drawn = [sampler(rng).A for _ in range(120)]
    assert np.mean([np.array_equal(A, model.system.A) for A in drawn]) == pytest.approx(
        0.5, abs=0.1
    )
    assert len({A.tobytes() for A in drawn}) == 7  # the ring's six lines, or none
    assert max(np.linalg.eigvals(A).real.max() for A in drawn) < -0.05
    assert "one of 6 branches" in sampler.description


def test_one_of_two_parallel_circuits_may_open():
    case = tables("case9")
    case["branch"] = case["branch"][[0, *range(9)]]
    model = swing_model(case)
    sample = model.sampler(inertia=0, damping=0, outages=1, lines=[(1, 4)])(0)
    assert_allclose(sample(6j), rebuilt(model, "case9")(6j), atol=1e-10)


def test_conditions_without_a_power_flow_are_drawn_again():
    case = tables("case9")
    case["bus"][:, 2:4] *= 2
    case["gen"][:, 1] *= 2
    model = swing_model(case)
    with pytest.raises(ModelError, match="diverged in 20 sampled conditions"):
        model.sampler(outages=1, lines=[(9, 4)])(0)
    sampler = model.sampler(inertia=0, damping=0, outages=0.5, lines=[(9, 4)])
    for seed in range(4):
        assert_array_equal(sampler(seed).A, model.system.A)
    assert "without a power-flow solution are not covered" in sampler.description


def test_a_pickled_sampler_draws_the_same():
    sampler = swing_model("case14").sampler(loading=0.1, outages=0.5)
    assert_array_equal(pickle.loads(pickle.dumps(sampler))(5).A, sampler(5).A)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inertia": 1}, "inertia must be at least 0 and below 1"),
        ({"outages": 2}, "outages must be"),
        ({"loading": 0.1}, "does not depend on loading"),
        ({"lines": [(4, 5)]}, "no effect unless outages"),
        ({"outages": 1, "lines": [(1, 4)]}, "would split the grid"),
        ({"outages": 1, "lines": [(1, 9)]}, "is no branch in service"),
        ({"outages": 1, "lines": [4, 5]}, "pairs of bus numbers"),
        ({"outages": 1, "lines": [(4, 5), (6,)]}, "lines"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ModelError, match=message):
        swing_model("case9", network="lossless").sampler(**options)
