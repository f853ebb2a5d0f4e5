"""Placement for uncertain models, polytopes and samplers, against a grid of their plants."""

import pickle
from itertools import combinations

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctrlrobust as cr
from ctrlrobust.placement import place_actuators_and_sensors, place_links
from tests.placement.oracles import gramian, lqr_cost, random_plant

pytestmark = pytest.mark.filterwarnings("ignore::ctrlrobust.CtrlRobustWarning")

LOSSES = {
    "trace": lambda sys, chosen: -np.trace(gramian(sys, chosen)),
    "logdet": lambda sys, chosen: -np.linalg.slogdet(gramian(sys, chosen))[1],
    "min_eig": lambda sys, chosen: -np.linalg.eigvalsh(gramian(sys, chosen))[0],
    "lqr": lqr_cost,
}
GRID = np.linspace(-1, 1, 81)


def moving_node(ss, p):
    """A light mode, whose node passes the strongest actuator when p is 0.63."""
    A = [[0, 1, 0], [-1, -0.02, 0], [0, 0, -1]]
    return ss(A, [[0, 0, 0], [4 * (p - 0.63), 0.5 + 0.2 * p, 0.3], [0.1, 0.2, 1]], np.eye(3), 0)


def models():
    ends = [moving_node(control.ss, p) for p in (-1, 1)]
    return moving_node(cr.ss, cr.Parameter("p", -1, 1)), cr.PolytopicSystem(ends)


@pytest.mark.parametrize("model", models(), ids=["blocks", "polytope"])
@pytest.mark.parametrize("metric", LOSSES)
def test_a_worst_plant_inside_the_ranges_changes_the_choice(model, metric):
    plants = [moving_node(control.ss, p) for p in [*GRID, 0.63]]
    worst = [max(LOSSES[metric](sys, [i]) for sys in plants) for i in range(3)]
    found, sign = (
        cr.place_actuators(model, 1, metric=metric, across="worst"),
        1 if metric == "lqr" else -1,
    )
    assert found.selected[0] == np.argmin(worst) != 0
    assert sign * found.objective == pytest.approx(min(worst), 1e-4)
    assert sign * found.bound <= min(worst) + 1e-8
    assert (found.evidence, found.optimal, type(found.system)) == ("found", False, type(model))
    attained = model.at(found.perturbations[found.worst_plant])
    assert LOSSES[metric](attained, found.selected) == pytest.approx(sign * found.objective)
    if metric in ("trace", "lqr"):  # neither the centre nor the corners show it
        assert cr.place_actuators(
            [plants[0], plants[40], plants[80]], 1, metric=metric, across="worst"
        ).selected == [0]


@pytest.mark.parametrize("model", models(), ids=["blocks", "polytope"])
def test_the_peak_inside_the_ranges_is_climbed(model):
    only = cr.placement.Require([0])
    found = cr.place_actuators(model, 1, metric="lqr", across="worst", constraints=only)
    peak = max(lqr_cost(moving_node(control.ss, p), [0]) for p in np.linspace(0.62, 0.64, 21))
    assert found.objective == pytest.approx(peak, 5e-3)


@pytest.mark.parametrize("seed", range(2))
def test_two_parameters_against_a_grid(seed):
    rng, dt = np.random.default_rng(seed), seed % 2
    sys, changes = random_plant(rng, 3, 4, dt=dt), rng.standard_normal((2, 3, 4))

    def plant(ss, a, b):
        return ss(sys.A * (1 + 0.3 * a), sys.B + a * changes[0] / 2 + b * changes[1], sys.C, 0, dt)

    model = plant(cr.ss, cr.Parameter("a", -1, 1), cr.Parameter("b", -1, 1))
    grid = [plant(control.ss, a, b) for a in GRID[::16] for b in GRID[::16]]
    worst = {c: max(lqr_cost(each, c) for each in grid) for c in combinations(range(4), 2)}
    found = cr.place_actuators(model, 2, metric="lqr", across="worst")
    assert found.objective >= worst[*found.selected] * (1 - 1e-3)
    for chosen in worst:  # a finer search can only show more for the others
        others = [lqr_cost(model.at(values), chosen) for values in found.perturbations]
        assert found.bound <= max(others) * (1 + 1e-8)


@pytest.mark.parametrize("model", models(), ids=["blocks", "polytope"])
@pytest.mark.parametrize("metric", ["trace", "lqr"])
def test_the_mean_is_near_the_integral_and_its_bound_holds_for_that(model, metric):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    plants = [moving_node(control.ss, p) for p in nodes]
    means = {
        c: weights / 2 @ [LOSSES[metric](s, c) for s in plants] for c in combinations(range(3), 2)
    }
    found, sign = cr.place_actuators(model, 2, metric=metric), 1 if metric == "lqr" else -1
    assert tuple(found.selected) == min(means, key=means.get)
    assert sign * found.objective == pytest.approx(min(means.values()), 5e-3)
    assert sign * found.bound <= min(means.values())
    assert (found.evidence, found.optimal, len(found.systems)) == ("sampled", False, 64)
    assert found.objective == pytest.approx(found.plant_objectives.mean())
    assert "mean of 64 sampled plants" in repr(found)


def draw(rng):
    return moving_node(control.ss, rng.uniform(-1, 1))


@pytest.mark.parametrize("across", ["mean", "worst"])
def test_a_sampler_is_judged_on_its_draws_and_stays_a_sampler(across):
    found = cr.place_actuators(draw, 1, metric="lqr", across=across, samples=30, rng=1)
    rng = np.random.default_rng(1)
    plants, combine = [draw(rng) for _ in range(30)], max if across == "worst" else np.mean
    assert found.objective == pytest.approx(
        min(combine([lqr_cost(s, [i]) for s in plants]) for i in range(3))
    )
    assert (found.evidence, found.perturbations, len(found.systems)) == ("sampled", None, 30)
    sampler = pickle.loads(pickle.dumps(found)).system
    assert_allclose(sampler(np.random.default_rng(1)).B, plants[0].B[:, found.selected])


def test_the_system_keeps_the_uncertainty_of_the_chosen_signals():
    k = cr.Parameter("k", 1, 2)
    B, C = np.array([[1, 1 / k, 0], [k, 0, 2]]), np.array([[k, 0], [1, 1], [0, 3 / k]])
    model = cr.ss([[-k, 1], [0, -1]], B, C, np.eye(3) * k, inputs=list("abc"), outputs=list("xyz"))
    plant, at = model.at({"k": 1.2}), {"k": 1.2}
    links, sensors = (
        place_links(model, 1, across="worst"),
        cr.place_sensors(model, 2, across="worst"),
    )
    both = place_actuators_and_sensors(model, 1, 2, across="worst")
    (i, j), chosen = links.pairs[0], both.sensors.selected
    for found, expected in [
        (links, plant * (np.eye(3)[:, [i]] - np.eye(3)[:, [j]])),
        (sensors, plant[sensors.selected.tolist(), :]),
        (both, plant[chosen.tolist(), both.actuators.selected.tolist()]),
    ]:
        assert_allclose(pickle.loads(pickle.dumps(found)).system.at(at)(1j), expected(1j))
    assert (links.system.input_labels, both.system.output_labels) == (
        links.labels,
        both.sensors.labels,
    )


@pytest.mark.parametrize("across", ["mean", "worst"])
@pytest.mark.parametrize("metric", ["trace", "lqr"])
def test_unmodelled_dynamics_and_full_blocks(across, metric):
    sys = random_plant(np.random.default_rng(0), 3, 3)
    model = cr.UncertainSystem(sys, [cr.FullBlock(0.02 * np.eye(3), np.eye(3))])
    model = model * (np.eye(3) + 0.1 * cr.Dynamics("d", (3, 3)))
    options = {"metric": metric, "weight": np.diag([1, 2, 3])}
    found = cr.place_actuators(
        model, 2, across=across, samples=8 if across == "mean" else None, **options
    )
    nominal = cr.place_actuators(sys, 2, **options)
    assert found.objective == pytest.approx(nominal.objective, 0.5)
    assert len(found.system.blocks) == 2
    if across == "worst":
        assert (found.objective > nominal.objective) == (metric == "lqr")


def test_a_model_without_uncertainty_is_proved():
    found = cr.place_actuators(
        cr.UncertainSystem(moving_node(control.ss, 0), []), 1, across="worst"
    )
    assert (found.evidence, found.optimal) == ("proved", True)


def test_a_plant_within_the_ranges_that_has_no_gramian_is_named():
    model = cr.ss(cr.Parameter("a", -3, 1), [[1, 2]], 1, 0)
    with pytest.raises(cr.ModelError, match="the plant with a = 1 has an eigenvalue at 1"):
        cr.place_actuators(model, 1, across="worst")
    assert cr.place_actuators(model, 1, metric="lqr", across="worst").perturbations[-1] == {"a": 1}
