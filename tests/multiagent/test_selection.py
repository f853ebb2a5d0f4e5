"""Distributed selection against sorting and brute force."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from ctrlrobust.errors import InfeasibleError, ModelError
from ctrlrobust.multiagent.selection import select

METHODS = ["dual", "distributed"]


def by_sorting(scores, count):
    return sorted(np.argsort(-scores, kind="stable")[:count])


def by_brute_force(scores, count, rows, lower, upper, required, forbidden):
    """Return the first best selection in lexicographic order, or None."""
    allowed = []
    for choice in combinations(range(len(scores)), count):
        z = np.isin(np.arange(len(scores)), choice)
        used = rows @ z
        if all((lower <= used) & (used <= upper)) and all(z[required]) and not any(z[forbidden]):
            allowed.append(list(choice))
    return max(allowed, key=lambda choice: scores[choice].sum(), default=None)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-300, 1e-12, 1, 1e12, 1e300])
@pytest.mark.parametrize("kind", ["signed", "adjacent floats", "tied", "equal", "wide"])
def test_equals_sorting(method, scale, kind):
    rng = np.random.default_rng(0)
    scores = {
        "signed": scale * rng.normal(size=40),
        "adjacent floats": scale + np.spacing(scale) * rng.permutation(40),
        "tied": scale * rng.integers(-1, 2, 40) * rng.choice([1.0, -1.0], 40),
        "equal": np.full(40, scale),
        "wide": scale * 10 ** rng.uniform(-20, 0, 40),
    }[kind]
    for count in (0, 1, 20, 40):
        result = select(scores, count, method=method, network=nx.cycle_graph(40), iterations=3)
        assert result.selected.tolist() == by_sorting(scores, count)
        assert result.converged
        assert (result.gap, result.published) == (0, 0)


def random_problem(rng, kind):
    size = 10
    if kind == "nested":
        spans = [(0, 6), (0, 3), (3, 5), (6, 10), (8, 10), (0, 10)]
        rows = np.array([[a <= i < b for i in range(size)] for a, b in spans], float)
        rows = rows[:, rng.permutation(size)]
        lower = np.where(rng.random(6) < 0.4, rng.integers(0, 3, 6), -np.inf)
        upper = np.where(rng.random(6) < 0.6, rng.integers(2, 5, 6), np.inf)
        scores = rng.integers(0, 4, size).astype(float)
    elif kind == "crossing":
        rows = (rng.random((4, size)) < 0.4).astype(float)
        lower, upper = rng.integers(0, 2, 4), rng.integers(1, 3, 4)
        scores = rng.normal(size=size) * 10.0 ** rng.choice([-12, 0, 12])
    else:
        unit = 10.0 ** rng.choice([-9, 0, 9])
        rows, lower, upper = unit * rng.random((1, size)), [-np.inf], [unit * rng.uniform(0.3, 1.5)]
        scores = 1 + 1e-9 * rng.random(size)
    required = rng.random(size) < 0.07
    return scores, {
        "rows": rows,
        "lower": lower,
        "upper": upper,
        "required": required,
        "forbidden": (rng.random(size) < 0.1) & ~required,
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["nested", "crossing", "budget"])
def test_equals_brute_force(method, kind):
    rng, outcomes = np.random.default_rng(1), set()
    for _ in range(30):
        scores, constraints = random_problem(rng, kind)
        count = int(rng.integers(1, 5))
        expected = by_brute_force(scores, count, **constraints)
        outcomes.add(expected is None)
        if expected is None:
            with pytest.raises(InfeasibleError):
                select(scores, count, method=method, iterations=10, **constraints)
            continue
        result = select(scores, count, method=method, iterations=10, **constraints)
        assert result.selected.tolist() == expected
        assert result.converged
        assert (result.history.bound >= result.objective - 1e-12 * abs(scores).sum()).all()
        assert kind != "nested" or result.published == 0
    assert outcomes == {True, False}


@pytest.mark.parametrize("method", METHODS)
def test_terminal_limits_match_a_maximum_weight_matching(method):
    rng, terminals = np.random.default_rng(2), 30
    graph = nx.complete_graph(terminals)
    links = np.array(graph.edges)
    strength = np.r_[rng.uniform(2, 3, 6), rng.random(terminals - 6)]
    scores = strength[links].sum(axis=1) + 0.5 * rng.random(len(links))
    nx.set_edge_attributes(graph, dict(zip(graph.edges, scores, strict=True)), "weight")
    # Twenty extra nodes that must be matched leave exactly five links.
    graph.add_edges_from(((t, -d) for t in range(terminals) for d in range(1, 21)), weight=100)
    expected = sorted(sorted(pair) for pair in nx.max_weight_matching(graph) if min(pair) >= 0)

    rows = sparse.csr_array([(links == t).any(axis=1) for t in range(terminals)])
    result = select(scores, 5, method=method, rows=rows, upper=1)
    assert links[result.selected].tolist() == expected
    assert 0 < result.published < len(links)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_prices_alone_find_the_threshold_at_any_scale(method, scale):
    scores = scale * np.random.default_rng(3).permutation(np.arange(1.0, 31) ** 2)
    result = select(scores, 4, method=method, finish=False)
    assert result.selected.tolist() == by_sorting(scores, 4)
    assert result.converged
    assert 26**2 <= result.history.consensus[-1, -1] / scale <= 27**2


def test_an_unfinished_run_says_so_and_its_gap_is_true():
    scores = np.random.default_rng(4).random(200)
    result = select(scores, 20, network=nx.path_graph(200), iterations=5, finish=False)
    assert not result.converged
    assert result.objective < np.sort(scores)[-20:].sum() <= result.objective + result.gap
    assert "not converged" in repr(result)


def test_an_unfinished_run_that_breaks_a_constraint_has_no_finite_gap():
    result = select([1, 2, 3], 1, rows=[[0, 2, 4]], lower=1, upper=1, finish=False)
    assert not result.converged
    assert result.gap == np.inf


def test_one_agent():
    assert select([5.0], 1).selected.tolist() == [0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scores": [1, np.nan, 2]}, "NaN"),
        ({"scores": []}, "empty"),
        ({"scores": [1e308, -1e308]}, "too large"),
        ({"count": 4}, "only 3 candidates"),
        ({"method": "lp"}, "method"),
        ({"network": nx.path_graph(4)}, "4 agents, but scores has 3"),
        ({"rows": [[1, 1]], "upper": 1}, "rows"),
        ({"rows": [[1, 1, 0]]}, "no limits"),
        ({"upper": 1}, "no rows"),
        ({"required": [0, 1, 2]}, "True or False"),
        ({"iterations": 0}, "iterations"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ModelError, match=message):
        select(**{"scores": [1, 2, 3], "count": 1} | arguments)
