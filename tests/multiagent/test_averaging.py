"""Subgradient averaging on the examples of Romao's chapter 3, against central solvers."""

import networkx as nx
import numpy as np
import pytest
from scipy import optimize

from ctrlrobust.errors import InfeasibleError, ModelError
from ctrlrobust.multiagent import Ball, Box, Network, subgradient_averaging

Q, q = np.array([[1.2, 0.4], [0.4, 1.8]]), np.array([[8, -4], [2.93, -11.46]])
TWO_AGENTS = {
    "subgradient": lambda x: 2 * x @ Q + q,
    "x0": [[-1, 1], [0.5, 2.5]],  # where dual averaging with different sets stays for ever
    "sets": Box([[-1], [0.5]], [[1], [2.5]]),
}


@pytest.mark.parametrize("rule", ["harmonic", "sqrt"])
@pytest.mark.parametrize("step", [None, 1])
def test_two_agents(rule, step):
    result = subgradient_averaging(**TWO_AGENTS, rule=rule, step=step)
    np.testing.assert_allclose(result.x, [0.5, 1], atol=1e-12)
    assert result.violation == 0
    # Each agent slips two steps along the mean gradient, in the direction that its box allows.
    slip = 2 * result.steps[-1] * (2 * Q @ [0.5, 1] + q.mean(axis=0))
    np.testing.assert_allclose([0.5, 1] - result.estimates, np.diag(slip), rtol=0.1, atol=1e-12)


@pytest.mark.parametrize(("rule", "power"), [("harmonic", 1), ("sqrt", 0.5)])
def test_iterates_equal_a_plain_loop_over_agents(rule, power):
    rng = np.random.default_rng(0)
    targets, radii = rng.normal(size=(5, 3)), rng.uniform(0.3, 1, 5)
    network = Network([nx.path_graph(3), nx.star_graph([4, 2, 3])])
    x, weighted, weight = np.zeros((5, 3)), 0, 0
    for k in range(20):
        A, c = network.weights[k % 2].toarray(), 0.3 / (k + 1) ** power
        z = [sum(A[i, j] * x[j] for j in range(5)) for i in range(5)]
        for i in range(5):
            moved = z[i] - c * sum(A[i, j] * np.sign(z[j] - targets[j]) for j in range(5))
            x[i] = moved * min(1, radii[i] / np.linalg.norm(moved))
        weighted, weight = weighted + c * x, weight + c

    options = {"network": network, "iterations": 20, "step": 0.3, "rule": rule}
    listed = [lambda x, t=t: np.sign(x - t) for t in targets], [Ball(r) for r in radii]
    for subgradient, sets in [(lambda x: np.sign(x - targets), Ball(radii)), listed]:
        result = subgradient_averaging(subgradient, np.zeros((5, 3)), sets=sets, **options)
        np.testing.assert_allclose(result.estimates, x, atol=1e-14)
        np.testing.assert_allclose(result.averages, weighted / weight, atol=1e-14)


@pytest.mark.parametrize(
    ("graph", "rule", "iterations"),
    [
        (nx.complete_graph(30), "harmonic", 5000),
        (nx.complete_graph(30), "sqrt", 5000),
        (nx.gnp_random_graph(30, 0.3, seed=0), "harmonic", 5000),
        (nx.gnp_random_graph(30, 0.3, seed=0), "sqrt", 5000),
        (nx.path_graph(30), "harmonic", 60_000),  # a line mixes a hundred times more slowly
    ],
)
def test_robust_regression(graph, rule, iterations):
    rng = np.random.default_rng(0)
    y, B = rng.normal(size=30), rng.random((30, 4))
    slack = np.c_[B, np.eye(30), -np.eye(30)]
    bounds = [(None, None)] * 4 + [(0, None)] * 60
    central = optimize.linprog(np.r_[np.zeros(4), np.ones(60)], A_eq=slack, b_eq=y, bounds=bounds)
    assert np.linalg.norm(central.x[:4]) < 5

    result = subgradient_averaging(
        lambda x: np.sign(np.vecdot(B, x) - y)[:, None] * B,
        np.zeros((30, 4)),
        network=graph,
        sets=Ball(5),
        cost=lambda x: abs(np.vecdot(B, x) - y),
        rule=rule,
        iterations=iterations,
    )
    assert result.objective == pytest.approx(abs(B @ result.x - y).sum())
    assert result.objective == pytest.approx(central.fun, rel=0.02 if rule == "sqrt" else 0.005)


def test_regularised_regression_with_private_boxes_on_a_changing_network():
    rng = np.random.default_rng(0)
    y, B = rng.normal(size=300), rng.random((300, 10))
    low, high = -0.15 - rng.random((300, 10)), 0.15 + rng.random((300, 10))
    central = optimize.minimize(
        lambda v: np.sum((y - B @ (v[:10] - v[10:])) ** 2) + 3 * v.sum(),
        np.zeros(20),
        bounds=[(0, limit) for limit in np.r_[high.min(axis=0), -low.max(axis=0)]],
        tol=1e-13,
    )
    result = subgradient_averaging(
        lambda x: 2 * (np.vecdot(B, x) - y)[:, None] * B + 0.01 * np.sign(x),
        np.zeros((300, 10)),
        network=[nx.gnp_random_graph(300, p, seed=1) for p in (0.005, 0.01, 0.02, 0.04)],
        sets=Box(low, high),
        cost=lambda x: (np.vecdot(B, x) - y) ** 2 + 0.01 * abs(x).sum(axis=1),
        iterations=10_000,
    )
    assert result.violation == 0
    assert result.objective == pytest.approx(central.fun, rel=1e-4)
    np.testing.assert_allclose(result.x, central.x[:10] - central.x[10:], atol=0.015)


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_units_of_the_cost_do_not_matter(scale):
    scaled = TWO_AGENTS | {"subgradient": lambda x: scale * (2 * x @ Q + q)}
    plain = subgradient_averaging(**TWO_AGENTS, iterations=50)
    assert (subgradient_averaging(**scaled, iterations=50).estimates == plain.estimates).all()


def test_a_function_that_works_in_place_changes_nothing():
    targets, start = np.array([[0.0], [4.0]]), np.zeros((2, 1))
    result = subgradient_averaging(lambda x: np.subtract(x, targets, out=x), start)
    assert result.x == pytest.approx(2)
    assert not start.any()


def test_sets_with_no_common_point():
    with pytest.raises(InfeasibleError, match=r"x\[0\] >= 2 and another x\[0\] <= 1"):
        subgradient_averaging(np.sign, np.zeros((2, 1)), sets=Box([[0], [2]], [[1], [3]]))
    apart = Ball(1, [[0], [5]])
    assert subgradient_averaging(np.sign, np.zeros((2, 1)), sets=apart).violation >= 1.5


def test_plot():
    result = subgradient_averaging(**TWO_AGENTS, cost=lambda x: np.vecdot(x, x @ Q + q))
    assert len(result.plot().lines) == 2
    disagreement, _, error = result.history.plot(optimum=result.objective).lines
    assert disagreement.get_ydata()[-1] == result.disagreement
    assert error.get_xdata()[-1] == 2000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [1, 2]}, "a row for each agent"),
        ({"subgradient": lambda x: x[0]}, r"shape \(2, 2\)"),
        ({"subgradient": lambda x: x * np.nan}, "must be finite"),
        ({"subgradient": [np.sign]}, "a list of 2"),
        ({"subgradient": [np.sign, np.sum]}, r"subgradient\[1\] must return 2"),
        ({"sets": Box([0, 0, 0], 1)}, "does not fit"),
        ({"sets": [Ball(1, [0, 0, 0])] * 2}, "does not fit"),
        ({"subgradient": lambda x: 1j + x}, "complex"),
        ({"subgradient": lambda x: [[1], [1, 2]]}, "rectangular"),
        ({"rule": "constant"}, "rule"),
        ({"step": 0}, "step"),
        ({"network": nx.path_graph(3)}, "3 agents"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ModelError, match=message):
        subgradient_averaging(**TWO_AGENTS | arguments)


@pytest.mark.parametrize(
    "build", [lambda: Box(1, 0), lambda: Box([0] * 2, [1] * 3), lambda: Ball(0)]
)
def test_bad_sets(build):
    with pytest.raises(ModelError):
        build()
