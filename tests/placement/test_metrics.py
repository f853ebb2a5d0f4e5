"""The log-determinant and the smallest eigenvalue, against brute force and the relaxation."""

from itertools import combinations

import control
import numpy as np
import pytest

import ctrlrobust as cr
from ctrlrobust.placement import (
    Budget,
    Quota,
    Require,
    TerminalLimit,
    concave,
    place_links,
    spectra,
)
from tests.placement.oracles import gramian, in_units, meets, random_constraints, random_plant

METRICS = {
    "logdet": lambda W: np.linalg.slogdet(W)[1],
    "min_eig": lambda W: np.linalg.eigvalsh(W)[0],
}
EACH_METRIC = pytest.mark.parametrize("metric", METRICS)


@pytest.fixture
def no_enumeration(monkeypatch):
    monkeypatch.setattr(concave, "_ENUMERATION_SECONDS", 0)


def brute_force(plants, count, metric, constraints=(), combine=np.mean, pairs=None):
    own = [[gramian(sys, [i]) for i in range(sys.ninputs)] for sys in plants]
    return {
        chosen: combine([METRICS[metric](sum(W[i] for i in chosen)) for W in own])
        for chosen in combinations(range(plants[0].ninputs), count)
        if meets(chosen, constraints, pairs)
    }


@EACH_METRIC
@pytest.mark.parametrize("dt", [0, 1])
def test_small_problems_are_solved_exactly(metric, dt):
    sys, constraints = (
        random_plant(np.random.default_rng(0), 5, 9, dt=dt),
        [Quota([0, 1], at_least=1)],
    )
    values = brute_force([sys], 3, metric, constraints)
    found = cr.place_actuators(sys, 3, metric=metric, constraints=constraints)
    assert tuple(found.selected) == max(values, key=values.get)
    assert found.objective == found.bound == pytest.approx(max(values.values()), 1e-9)
    assert (found.optimal, found.solved_by) == (True, "enumeration")


@EACH_METRIC
@pytest.mark.parametrize(("plants", "across"), [(1, "mean"), (2, "mean"), (3, "worst")])
@pytest.mark.usefixtures("no_enumeration")
def test_greedy_is_feasible_locally_best_and_below_its_bound(metric, plants, across):
    rng, solved = np.random.default_rng(plants), 0
    for _ in range(6):
        systems, constraints = (
            [random_plant(rng, 4, 9) for _ in range(plants)],
            random_constraints(rng, 9, 3),
        )
        values = brute_force(
            systems, 3, metric, constraints, np.min if across == "worst" else np.mean
        )
        options = {"metric": metric, "constraints": constraints, "across": across}
        if not values:
            with pytest.raises(cr.InfeasibleError):
                cr.place_actuators(systems, 3, **options)
            continue
        found, solved = cr.place_actuators(systems, 3, **options), solved + 1
        assert found.objective == pytest.approx(values[tuple(found.selected)], 1e-9)
        near = [value for s, value in values.items() if len(set(s) - set(found.selected)) == 1]
        assert max(near, default=-np.inf) <= found.objective + 1e-9
        assert max(values.values()) <= found.bound + 1e-9
        assert not found.optimal or found.objective == pytest.approx(max(values.values()))
    assert solved >= 3


@EACH_METRIC
@pytest.mark.parametrize(("plants", "across"), [(1, "mean"), (2, "mean"), (2, "worst")])
@pytest.mark.usefixtures("no_enumeration")
def test_the_bound_is_the_value_of_the_convex_relaxation(monkeypatch, metric, plants, across):
    cp = pytest.importorskip("cvxpy")
    monkeypatch.setattr(concave, "_ENTERING", 4)
    rng = np.random.default_rng(7)
    systems, costs = [random_plant(rng, 5, 24) for _ in range(plants)], rng.random(24)
    z, measure = cp.Variable(24), cp.log_det if metric == "logdet" else cp.lambda_min
    each = cp.hstack([measure(sum(z[i] * gramian(sys, [i]) for i in range(24))) for sys in systems])
    goal = cp.Maximize(cp.min(each) if across == "worst" else cp.sum(each) / plants)
    relaxed = cp.Problem(goal, [z >= 0, z <= 1, cp.sum(z) == 3, costs @ z <= 1]).solve("CLARABEL")
    found = cr.place_actuators(
        systems, 3, metric=metric, across=across, constraints=Budget(costs, 1)
    )
    assert found.bound == pytest.approx(relaxed, 1e-4)


@pytest.mark.usefixtures("no_enumeration")
@EACH_METRIC
def test_the_selection_does_not_depend_on_units(metric):
    sys, d = random_plant(np.random.default_rng(1), 6, 12), np.logspace(-6, 6, 6)
    plain = cr.place_actuators(sys, 3, metric=metric)
    scaled = cr.place_actuators(in_units(sys, d), 3, metric=metric, weight=d**2)
    assert scaled.labels == plain.labels
    assert (scaled.objective, scaled.bound) == pytest.approx((plain.objective, plain.bound), 1e-5)
    if metric == "logdet":  # the product of d is one
        unweighted = cr.place_actuators(in_units(sys, d), 3, metric=metric)
        assert unweighted.objective == pytest.approx(plain.objective, 1e-9)


@pytest.mark.usefixtures("no_enumeration")
@EACH_METRIC
def test_greedy_crosses_singular_gramians_to_a_regular_one(metric):
    B = np.column_stack([np.outer([1, 0, 0, 0], [90, 80, 70, 60]), np.eye(4)[:, 1:]])
    found = cr.place_actuators(control.ss(-np.eye(4), B, np.eye(4), 0), 4, metric=metric)
    assert found.selected.tolist() == [0, 4, 5, 6]
    assert found.objective == pytest.approx(METRICS[metric](np.diag([4050, 0.5, 0.5, 0.5])))


@pytest.mark.parametrize(("metric", "singular"), [("logdet", -np.inf), ("min_eig", 0)])
def test_when_every_gramian_is_singular_the_rank_comes_first(metric, singular):
    B = np.array([[9, 8, 0, 0], [0, 0, 1, 2], [0, 0, 0, 0]])
    sys = control.ss(np.diag([-1, -2, -3]), B, np.eye(3), 0)
    with pytest.warns(cr.CtrlRobustWarning, match="mode at -3 uncontrollable"):
        found = cr.place_actuators(sys, 2, metric=metric)
    assert (found.selected.tolist(), found.objective) == ([0, 3], singular)
    assert not found.optimal
    assert singular <= found.bound < 1e-6
    with pytest.warns(cr.CtrlRobustWarning):
        found = cr.place_actuators(sys, 2, metric=metric, regularization=0.1)
    assert found.objective == pytest.approx(METRICS[metric](gramian(sys, [0, 3]) + np.eye(3) / 10))


def test_a_gramian_that_is_singular_only_numerically_is_announced():
    sys = control.ss(-np.diag(np.arange(1, 26)), np.ones((25, 2)) * [1, 2], np.eye(25), 0)
    with pytest.warns(cr.CtrlRobustWarning, match="singular to working precision"):
        assert cr.place_actuators(sys, 1, metric="logdet").objective == -np.inf


@EACH_METRIC
def test_an_output_weight_measures_the_output_gramian(metric):
    sys = random_plant(np.random.default_rng(2), 8, 6)
    found = cr.place_actuators(sys, 2, metric=metric, output_weight=1, constraints=Require(1))
    values = [METRICS[metric](sys.C @ gramian(sys, [1, i]) @ sys.C.T) for i in (0, 2, 3, 4, 5)]
    assert found.objective == pytest.approx(max(values), 1e-9)


@EACH_METRIC
@pytest.mark.parametrize("options", [{"horizon": 2.0}, {"band": (0.3, 2)}], ids=str)
@pytest.mark.usefixtures("no_enumeration")
def test_one_state_weighed_makes_every_metric_the_trace(metric, options):
    sys, weight = random_plant(np.random.default_rng(3), 4, 7), [0, 3, 0, 0]
    trace = cr.place_actuators(sys, 3, weight=weight, **options)
    found = cr.place_actuators(sys, 3, weight=weight, metric=metric, **options)
    assert (found.labels, found.optimal) == (trace.labels, True)
    assert found.objective == pytest.approx(METRICS[metric]([[trace.objective]]), 1e-9)


@EACH_METRIC
@pytest.mark.usefixtures("no_enumeration")
def test_links_with_few_candidates_tried_keep_a_true_bound(monkeypatch, metric):
    monkeypatch.setattr(spectra, "_MOST_TRIED", 3)
    sys, limit = random_plant(np.random.default_rng(4), 5, 7), [TerminalLimit(1)]
    found = place_links(sys, 3, metric=metric, constraints=limit)
    i, j = found.candidate_pairs.T
    expanded = control.ss(sys.A, sys.B[:, i] - sys.B[:, j], sys.C, 0)
    values = brute_force([expanded], 3, metric, limit, pairs=found.candidate_pairs)
    assert found.objective == pytest.approx(values[tuple(found.selected)], 1e-9)
    assert np.quantile(list(values.values()), 0.9) <= found.objective
    assert max(values.values()) <= found.bound


@EACH_METRIC
def test_no_time_still_gives_a_selection_and_a_bound(metric):
    sys = random_plant(np.random.default_rng(5), 4, 40)
    hurried = cr.place_actuators(sys, 4, metric=metric, time_limit=0)
    assert hurried.objective <= cr.place_actuators(sys, 4, metric=metric).objective <= hurried.bound
    assert hurried.bound < np.inf


@pytest.mark.parametrize("metric", ["logdet", "min_eig"])
@pytest.mark.parametrize(
    "limit", [cr.placement.Quota([0, 1], at_most=1), cr.placement.Budget([1, 1, 0, 0], 1)]
)
def test_a_limit_on_the_first_candidates_holds_whatever_the_last_one_is(metric, limit):
    sys = control.ss(np.diag([-1, -2]), [[9, 0, 1, 1], [0, 8, 2, 1]], np.eye(2), 0)
    result = cr.place_actuators(sys, 3, metric=metric, constraints=limit)
    assert result.selected.tolist() == [0, 2, 3]
