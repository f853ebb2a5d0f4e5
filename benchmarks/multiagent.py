"""Distributed optimisation: growth with the number of edges, and speed against DISROPT.

DISROPT is used if it is installed (``pip install disropt``); a plain loop over agents always is.
"""

import warnings
from collections.abc import Iterator
from importlib.util import find_spec

import networkx as nx
import numpy as np

from benchmarks.harness import Row, seconds, speedup, timed
from ctrlrobust import multiagent
from ctrlrobust.multiagent.selection import select


def growth_with_edges() -> Row:
    """Choose 10 of 2701 candidates on two alternating graphs, with 8 times as many edges."""
    scores = np.random.default_rng(0).lognormal(size=2701)
    expected = np.sort(np.argsort(scores)[-10:])
    times, agree = {}, True
    for degree in (12, 96):
        graphs = [nx.gnm_random_graph(2701, 2701 * degree // 2, seed=seed) for seed in (0, 1)]
        network = multiagent.Network(graphs)
        times[graphs[0].number_of_edges()], result = timed(
            lambda network=network: select(scores, 10, network=network, iterations=2000),
            repeats=3,
        )
        agree &= np.array_equal(result.selected, expected)
    (few, short), (many, long) = times.items()
    return Row(
        "Distributed selection, 2701 agents, 2000 iterations",
        f"{seconds(short)} on {few:,} edges, {seconds(long)} on {many:,}: {long / short:.2g}×",
        f"≤ {many / few:g}× (linear in edges)",
        agree and long / short <= many / few,
        "same selection as sorting" if agree else "selections differ",
    )


class Regression:
    """Robust regression by 30 agents, each with one measurement and its own box."""

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        self.y, self.B, self.limit = rng.normal(size=30), rng.random((30, 4)), rng.random((30, 4))
        self.network = multiagent.Network(nx.gnp_random_graph(30, 0.3, seed=0))

    def ours(self, iterations: int) -> np.ndarray:
        return multiagent.subgradient_averaging(
            lambda x: np.sign(np.vecdot(self.B, x) - self.y)[:, None] * self.B,
            np.zeros((30, 4)),
            network=self.network,
            sets=multiagent.Box(-self.limit, self.limit),
            iterations=iterations,
            step=1.0,
        ).estimates

    def agent_by_agent(self, subgradients, projections, iterations: int) -> np.ndarray:
        """Run the same algorithm on each agent's own objects, charging nothing for messages."""
        weights, x = self.network.weights[0].toarray(), np.zeros((30, 4))
        for k in range(iterations):
            z = [row @ x for row in weights]
            g = np.array([slope(point) for slope, point in zip(subgradients, z, strict=True)])
            x = np.array([projections[i](z[i] - weights[i] @ g / (k + 1)) for i in range(30)])
        return x

    def plain(self, iterations: int) -> np.ndarray:
        return self.agent_by_agent(
            [
                lambda x, b=b, y=y: np.sign(b @ x - y) * b
                for b, y in zip(self.B, self.y, strict=True)
            ],
            [lambda x, limit=limit: np.clip(x, -limit, limit) for limit in self.limit],
            iterations,
        )

    def disropt(self, iterations: int) -> np.ndarray:
        from disropt.functions import Abs, Variable
        from disropt.problems import Problem

        x = Variable(4)
        problems = [
            Problem(Abs(b[:, None] @ x - y), [x >= -limit[:, None], x <= limit[:, None]])
            for b, y, limit in zip(self.B, self.y, self.limit, strict=True)
        ]
        return self.agent_by_agent(
            [lambda z, p=p: p.objective_function.subgradient(z[:, None]).ravel() for p in problems],
            [lambda z, p=p: p.project_on_constraint_set(z[:, None]).ravel() for p in problems],
            iterations,
        )


def against_a_peer() -> Row:
    """Compare the time of one iteration with DISROPT's, or with a plain loop's without it."""
    problem = Regression()
    ours = timed(lambda: problem.ours(20_000), repeats=3)[0] / 20_000
    plain, estimates = timed(lambda: problem.plain(200), repeats=3)
    peer, theirs, iterations = "a plain loop", plain / 200, 200
    if find_spec("disropt"):
        with warnings.catch_warnings(action="ignore"):
            problem.disropt(1)
            total, estimates = timed(lambda: problem.disropt(20))
        peer, theirs, iterations = "DISROPT", total / 20, 20
    error = abs(estimates - problem.ours(iterations)).max()
    answers = f"iterates within {error:.0e}; {plain / 200 / ours:.0f}× faster than a plain loop"
    task = "Subgradient averaging, 30 agents, one iteration"
    return speedup(task, ours, peer, theirs, 50, error < 1e-6, answers)


def run() -> Iterator[Row]:
    yield growth_with_edges()
    yield against_a_peer()
