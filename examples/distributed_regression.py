"""Thirty agents fit one model to measurements that none of them shares.

The problem is the robust regression of Romao, "Scalable and data-driven approaches to convex
programming", section 3.4.2. The better connected the network, the sooner the agents agree.
"""

import networkx as nx
import numpy as np
from scipy.optimize import linprog

from ctrlrobust import multiagent

rng = np.random.default_rng(0)
y, B = rng.normal(size=30), rng.random((30, 4))

# The central answer: minimise the sum of the positive and negative parts of y - B x.
central = linprog(
    np.r_[np.zeros(4), np.ones(60)],
    A_eq=np.c_[B, np.eye(30), -np.eye(30)],
    b_eq=y,
    bounds=[(None, None)] * 4 + [(0, None)] * 60,
)
print(f"central optimum {central.fun:.4f}")

networks = {
    "complete": nx.complete_graph(30),
    "sparse": nx.gnp_random_graph(30, 0.3, seed=0),
    "line": nx.path_graph(30),
}
for name, graph in networks.items():
    result = multiagent.subgradient_averaging(
        lambda x: np.sign(np.vecdot(B, x) - y)[:, None] * B,
        np.zeros((30, 4)),
        network=graph,
        sets=multiagent.Ball(5),
        cost=lambda x: abs(np.vecdot(B, x) - y),
        iterations=5000,
    )
    print(f"{name:>8} network: cost {result.objective:.4f}, disagreement {result.disagreement:.1e}")
