"""Networks and their weights."""

import networkx as nx
import numpy as np
import pytest

from ctrlrobust.errors import ModelError
from ctrlrobust.multiagent import Network
from ctrlrobust.multiagent.network import adjacency, as_agents


@pytest.mark.parametrize(
    "graph",
    [
        nx.star_graph(6),
        nx.gnp_random_graph(20, 0.3, seed=0),
        nx.MultiGraph([(0, 1), (0, 1), (1, 1), (1, 2)]),
        nx.cycle_graph(4).to_directed(),
        nx.empty_graph(1),
    ],
)
def test_weights_are_doubly_stochastic_and_follow_the_edges(graph):
    (weights,) = (matrix.toarray() for matrix in Network(graph).weights)
    np.testing.assert_allclose(weights.sum(axis=0), 1)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    allowed = nx.to_numpy_array(graph, nodelist=sorted(graph)) + np.eye(len(graph)) > 0
    assert ((weights > 0) == allowed).all()


def test_graphs_that_are_only_jointly_connected_reach_the_mean():
    network = Network([nx.Graph([(2, 3), (0, 1)]), nx.Graph([(1, 2)]), nx.Graph()])
    agents, values = as_agents(network, 4, "values"), np.array([[1.0], [2.0], [3.0], [10.0]])
    np.testing.assert_allclose(agents.mix(values, 0).ravel(), [1.5, 1.5, 6.5, 6.5])
    for k in range(300):
        values = agents.mix(values, k)
    np.testing.assert_allclose(values, 4)


def test_nodes_keep_their_order_unless_they_are_integers():
    assert Network(nx.path_graph("cab")).nodes == ("c", "a", "b")
    assert Network(nx.path_graph([5, 1, 3])).nodes == (1, 3, 5)


@pytest.mark.parametrize("size", [1, 2, 3, 64, 100])
def test_the_default_network_has_a_small_degree_and_diameter(size):
    graph = nx.from_scipy_sparse_array(adjacency(Network.exponential(size)))
    assert nx.diameter(graph) <= np.log2(size)
    assert max(dict(graph.degree).values()) <= 2 * np.ceil(np.log2(size))


def test_one_way_weights():
    ring = (np.eye(3) + np.roll(np.eye(3), 1, axis=1)) / 2
    agents = as_agents(Network.from_weights(ring), 3, "values")
    assert agents.mix(np.array([[0.0], [2], [6]]), 0).ravel().tolist() == [1, 4, 3]


@pytest.mark.parametrize(
    ("graphs", "message"),
    [
        ([nx.Graph(["ab", "cd"]), nx.Graph(["de"])], "components are {a, b} and {c, d, e}"),
        (nx.empty_graph(100), r"100 components are \{0}, .* and 94 more"),
        (nx.disjoint_union(nx.path_graph(50), nx.path_graph(1)), r"50 in all} and \{50}"),
        (nx.DiGraph([(0, 1), (1, 2), (2, 0)]), "one-way"),
        (np.eye(2), "from_weights"),
        ([], "no agents"),
        (nx.Graph(), "no agents"),
    ],
)
def test_bad_graphs(graphs, message):
    with pytest.raises(ModelError, match=message):
        Network(graphs)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([[[0.5, 0.5], [0.1, 0.9]]], "column . sums to"),
        ([[[0, 1], [1, 0]]], "positive diagonal"),
        ([[[1.5, -0.5], [-0.5, 1.5]]], "non-negative"),
        ([[[np.nan]]], "non-negative"),
        ([np.eye(2)], "not jointly connected"),
        ([np.ones((2, 3))], "square"),
        ([np.eye(2), np.eye(3)], "one size"),
        (["text"], "numbers"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ModelError, match=message):
        Network.from_weights(*weights)
