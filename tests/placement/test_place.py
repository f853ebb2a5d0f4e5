"""The public functions: names, systems, several plants, agents, pictures and bad input."""

from itertools import combinations

import control
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctrlrobust as cr
from ctrlrobust.placement import Budget, Forbid, Quota, Require, TerminalLimit, place_links
from tests.placement.oracles import gramian, meets, random_constraints, random_plant


@pytest.fixture
def sys():
    plant = random_plant(np.random.default_rng(0), 4, 6, outputs=3, dt=0.5)
    names = {"inputs": list("abcdef"), "outputs": list("xyz"), "states": list("pqrs")}
    return control.ss(plant.A, plant.B, plant.C, plant.D, 0.5, **names)


def test_the_result_holds_the_chosen_part_of_the_system(sys):
    found = cr.place_actuators(sys, 2, constraints=[Require("f"), Forbid(["a", 1])])
    best = 2 + np.argmax(found.scores[2:5])
    assert (found.selected.tolist(), found.labels) == ([best, 5], ["abcdef"[best], "f"])
    assert found.objective == pytest.approx(np.trace(gramian(sys, found.selected)))
    chosen = found.system
    assert (chosen.input_labels, chosen.output_labels) == (found.labels, sys.output_labels)
    assert (chosen.state_labels, chosen.dt) == (sys.state_labels, 0.5)
    assert_array_equal(chosen.B, sys.B[:, found.selected])
    assert_array_equal(chosen.D, sys.D[:, found.selected])
    assert not np.shares_memory(chosen.A, sys.A)


def test_sensors_are_the_dual_of_actuators(sys):
    dual, Q = control.ss(sys.A.T, sys.C.T, sys.B.T, 0, 0.5), np.arange(6)
    found = cr.place_sensors(sys, 2, input_weight=Q, constraints=Forbid("y"))
    assert_allclose(found.scores, cr.actuator_scores(dual, output_weight=Q))
    assert found.system.output_labels == ["x", "z"]
    assert found.system.input_labels == sys.input_labels
    assert_array_equal(found.system.D, sys.D[[0, 2]])


@pytest.mark.parametrize("metric", ["trace", "logdet"])
def test_groups_are_chosen_whole(sys, metric):
    groups, columns = {"one": ["c", "a"], "two": "b", "three": [3, 4]}, [[2, 0], [1], [3, 4]]
    found = cr.place_actuators(sys, 2, groups=groups, metric=metric, constraints=Forbid("two"))
    assert_allclose(found.scores, [np.trace(gramian(sys, group)) for group in columns])
    assert (found.labels, found.system.input_labels) == (["one", "three"], list("cade"))
    W = gramian(sys, [0, 2, 3, 4])
    assert found.objective == pytest.approx(
        np.trace(W) if metric == "trace" else np.linalg.slogdet(W)[1]
    )
    assert list(cr.place_actuators(sys, 1, groups=columns).candidate_labels) == ["c+a", "b", "d+e"]


def test_links_equal_their_expanded_columns(sys):
    found = place_links(sys, 3, constraints=[TerminalLimit(1)])
    i, j = found.candidate_pairs.T
    expanded = control.ss(sys.A, sys.B[:, i] - sys.B[:, j], sys.C, sys.D[:, i] - sys.D[:, j], 0.5)
    scores = [np.trace(gramian(expanded, [k])) for k in range(15)]
    assert_allclose(found.scores, scores)
    matchings = (
        s for s in combinations(range(15), 3) if meets(s, [TerminalLimit(1)], found.candidate_pairs)
    )
    assert tuple(found.selected) == max(matchings, key=lambda s: sum(scores[k] for k in s))
    assert_array_equal(found.pairs, found.candidate_pairs[found.selected])
    assert_allclose(found.system.B, expanded.B[:, found.selected])
    assert_allclose(found.system.D, expanded.D[:, found.selected])
    assert found.system.input_labels == found.labels
    assert (found.candidate_labels[-1], found.candidate_labels[:2]) == ("e->f", ["a->b", "a->c"])


def test_links_are_named_by_label_or_by_terminals(sys):
    pairs = [("b", "a"), (0, 2), ("c", "d"), (4, 5), (0, 5)]
    limits = [Require([("a", "b")]), Forbid("f->e"), TerminalLimit({"a": 1})]
    assert place_links(sys, 2, pairs=pairs, constraints=limits).labels == ["b->a", "c->d"]
    with pytest.raises(cr.InfeasibleError, match=r"count=4; TerminalLimit\(1\)"):
        place_links(sys, 4, constraints=TerminalLimit(1))


def test_members_may_be_masks_sets_generators_and_dictionaries(sys):
    mask = np.arange(6) < 4
    for constraint in [
        Forbid(mask),
        Forbid(mask.tolist()),
        Forbid({"a", "b", 2, np.int64(3)}),
        Forbid(i for i in range(4)),
        Quota(np.array(list("abcd")), at_most=0),
        Quota([4, 4, 5], at_least=2),
        Budget(dict.fromkeys("abcd", 2), at_most=1),
        Budget(np.where(mask, np.inf, 0), at_most=0),
    ]:
        for _ in range(2):
            assert cr.place_actuators(sys, 2, constraints=constraint).labels == ["e", "f"]


def test_the_mean_and_the_worst_case_can_differ():
    plants = [control.ss(-0.5, [b], 1, 0) for b in ([3, 0, 2], [1, 3, 2])]
    mean, worst = (cr.place_actuators(plants, 1, across=across) for across in ("mean", "worst"))
    assert (mean.selected[0], mean.objective) == (0, pytest.approx(5))
    assert (worst.selected[0], worst.objective, worst.margin) == pytest.approx((2, 4, 3))
    assert_allclose(worst.plant_scores, [[9, 0, 4], [1, 9, 4]])
    assert_allclose(cr.actuator_scores(plants), mean.scores)
    assert [system.B.item() for system in mean.systems] == [3, 1]


def test_transfer_functions_and_tuples_are_systems():
    assert cr.place_actuators(control.tf(1, [1, 2]), 1, output_weight=1).objective == pytest.approx(
        0.25
    )
    assert_allclose(cr.actuator_scores(([[-1, 0], [0, -2]], [[1, 0], [0, 2]])), [0.5, 1])


@pytest.mark.parametrize("method", ["dual", "distributed"])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_agents_reach_the_central_selection(method, scale):
    rng, outcomes = np.random.default_rng(4), set()
    for network in [None, nx.cycle_graph(9), [nx.path_graph(9), nx.star_graph(8)]] * 2:
        plant, constraints = random_plant(rng, 3, 9), random_constraints(rng, 9, 3)
        plant = control.ss(plant.A, scale * plant.B, plant.C, 0)
        options = {"constraints": constraints, "method": method, "network": network}
        try:
            central = cr.place_actuators(plant, 3, constraints=constraints)
        except cr.InfeasibleError:
            with pytest.raises(cr.InfeasibleError):
                cr.place_actuators(plant, 3, **options)
            continue
        found = cr.place_actuators(plant, 3, **options)
        assert (found.labels, found.optimal, found.solved_by) == (central.labels, True, method)
        assert (found.bound, found.margin) == (central.bound, central.margin)
        assert found.history.bound.min() >= found.objective * (1 - 1e-9)
        outcomes.add(central.solved_by)
    assert outcomes == {"lp", "milp"}


@pytest.mark.parametrize("method", ["dual", "distributed"])
def test_agents_settle_ties_and_terminal_limits(sys, method):
    tied = control.ss(-1, [[1, 2, 1 + 1e-15, 2, 2]], 1, 0)
    assert cr.place_actuators(tied, 2, method=method).selected.tolist() == [1, 3]
    assert cr.place_actuators(tied, 4, method=method).selected.tolist() == [0, 1, 3, 4]
    central = place_links(sys, 3, constraints=TerminalLimit(1))
    assert place_links(sys, 3, constraints=TerminalLimit(1), method=method).labels == central.labels


def test_pictures_mark_the_selection(sys):
    found, graph = cr.place_actuators(sys, 2), nx.cycle_graph("fedcba")
    assert [bar.get_height() for bar in found.plot().containers[0]] == sorted(found.scores)[:-3:-1]
    pos = {name: (index, index**2) for index, name in enumerate("abcdef")}
    rings = found.plot_graph(graph, pos=pos).collections[-1].get_offsets()
    assert_array_equal(rings[:, 0], found.selected)
    links = place_links(sys, 2)
    assert_array_equal(
        [line.get_xdata() for line in links.plot_graph(graph, pos=pos).lines], links.pairs
    )
    many = place_links(random_plant(np.random.default_rng(0), 3, 12), 2)
    assert_array_equal(many.plot().lines[-1].get_xdata(), [1, 2])
    assert len(many.plot_graph(nx.path_graph(12)).lines) == 2
    with pytest.raises(cr.ModelError, match="Pass nodes="):
        found.plot_graph(nx.path_graph(9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "count must be a whole number"),
        ({"count": 1.5}, "count must be a whole number"),
        ({"count": 7}, "only 6 candidates"),
        ({"metric": "det"}, "metric must be one of"),
        ({"method": "milp"}, "method must be one of"),
        ({"across": "max"}, "across must be one of"),
        ({"regularization": 1}, "regularization applies"),
        ({"network": nx.path_graph(6)}, "network applies"),
        ({"method": "dual", "metric": "logdet"}, "adds up"),
        ({"method": "distributed", "network": nx.empty_graph(6)}, "connected"),
        ({"weight": -np.eye(4)}, "semidefinite"),
        ({"weight": np.triu(np.ones((4, 4)))}, "symmetric"),
        ({"weight": np.eye(3)}, "Did you mean output_weight"),
        ({"weight": [1, np.nan, 1, 1]}, "NaN"),
        ({"weight": 1, "output_weight": 1}, "not both"),
        ({"weight": 0, "metric": "logdet"}, "weight is zero"),
        ({"horizon": -1}, "horizon must be above 0"),
        ({"horizon": 2.5}, "whole number of steps"),
        ({"horizon": 2, "band": (0, 1)}, "not both"),
        ({"band": (2, 1)}, "low < high"),
        ({"band": (7, 9)}, "Nyquist"),
        ({"groups": [[0, 1], [1]]}, "'b' twice"),
        ({"groups": [[0], []]}, "empty group"),
        ({"constraints": ["a"]}, "constraints must hold"),
        ({"constraints": Require("g")}, "'g'.*a, b, c"),
        ({"constraints": Forbid([6])}, "index 6"),
        ({"constraints": Forbid([-1])}, "index -1"),
        ({"constraints": Forbid([True])}, "mask"),
        ({"constraints": Budget([1, 2], 3)}, "length 6"),
        ({"constraints": Budget({"c": -1}, 3)}, "'c' has -1"),
        ({"constraints": TerminalLimit(1)}, "place_links"),
        ({"pairs": [(0, 0), (0, 1)]}, "itself: a->a"),
        ({"pairs": [(0, 1), (1, 0)]}, "twice"),
        ({"pairs": [0, 1]}, r"shape \(k, 2\)"),
        ({"pairs": np.array([(0, 1), (1, 9)])}, "index 9"),
        ({"pairs": None, "constraints": TerminalLimit(1.5)}, "whole number"),
    ],
)
def test_bad_options_name_the_cause(sys, options, message):
    with pytest.raises(cr.ModelError, match=message):
        (place_links if "pairs" in options else cr.place_actuators)(sys, **{"count": 2} | options)


def test_bad_systems_and_constraints_name_the_cause(sys):
    with pytest.raises(cr.ModelError, match="no states"):
        cr.actuator_scores(control.tf(2, 1))
    with pytest.raises(cr.ModelError, match="same inputs"):
        cr.place_actuators([sys, sys[:, ::-1]], 1)
    with pytest.raises(cr.ModelError, match="same time base"):
        cr.place_actuators([control.tf(1, [1, 0.5]), control.tf(1, [1, 0.5], 1)], 1)
    with pytest.raises(cr.ModelError, match="at_most, at_least or both"):
        Quota([0])
    with pytest.raises(cr.InfeasibleError, match="'b' is required and forbidden"):
        cr.place_actuators(sys, 2, constraints=[Require("b"), Forbid(1)])
    with pytest.raises(cr.InfeasibleError, match=r"count=1; Require\(\[0, 1\]\)"):
        cr.place_actuators(sys, 1, constraints=Require([0, 1]))


def test_several_plants_may_be_tuples_of_matrices():
    listed, arrays = ([[-1]], [[1, 2]]), (np.array([[-2]]), np.array([[1, 2]]))
    assert cr.actuator_scores([listed, listed]) == pytest.approx([0.5, 2])
    assert cr.actuator_scores([arrays, arrays]) == pytest.approx([0.25, 1])
    assert cr.actuator_scores(list(listed)) == pytest.approx([0.5, 2])
