"""What the MPI tests run on each rank: ``python on_ranks.py SCENE FOLDER``."""

import pickle
import sys
import time
from pathlib import Path

import networkx as nx
import numpy as np

from ctrlrobust import multiagent, placement
from ctrlrobust.multiagent.selection import select

SIZE = 11
# Three ranks form a chain here: the first and the last have no neighbouring agents.
NETWORK = multiagent.Network(
    [nx.path_graph(SIZE), nx.Graph([(0, 5), (2, 4), (6, 10)]), nx.Graph([(0, 1)])]
)
ONE_WAY = multiagent.Network.from_weights((np.eye(SIZE) + np.roll(np.eye(SIZE), 1, axis=1)) / 2)


def solve(agents):
    """Run every algorithm on the data of the agents held. Keys that start with 'own' are local."""
    rng, held = np.random.default_rng(0), getattr(agents, "held", range(SIZE))
    targets, radii = rng.normal(size=(SIZE, 3))[held], rng.uniform(0.5, 2, SIZE)[held]
    scores, costs = rng.integers(0, 4, SIZE)[held], rng.random(SIZE)[held]
    options = {"network": agents, "iterations": 25}
    consensus = multiagent.subgradient_averaging(
        lambda x: np.sign(x - targets), targets, sets=multiagent.Ball(radii), **options
    )
    dispatch = multiagent.CoupledProblem(
        lambda charge: np.clip(-charge / radii, 0, 1), targets**2, lower=[3, 3, 3]
    )
    budget = select(costs**2, 3, rows=[costs], upper=1.2, **options)
    plant = (-np.eye(1), rng.uniform(1, 2, (1, SIZE)))
    limits = [
        placement.Budget(np.arange(SIZE), 19),
        placement.Require([9]),
        placement.Forbid([2]),
    ]
    placed = [
        placement.place_actuators(plant, 4, constraints=limits, method=method, network=agents)
        for method in ("distributed", "dual")
    ]
    return {
        "exact placement": np.array([[*each.selected, each.margin] for each in placed]),
        "own exact estimates": consensus.estimates,
        "own exact averages": consensus.averages,
        "own exact allocation": multiagent.primal_dual(dispatch, **options).x,
        "own ascent": multiagent.dual_ascent(dispatch, **options).x,
        "x": consensus.x,
        "history": consensus.history.disagreement,
        "tied": select(scores, 4, **options).selected,
        "tied, dual": select(scores, 4, method="dual", **options).selected,
        "budget": np.r_[budget.selected, budget.published],
    }


class Watched:
    """A communicator with point-to-point calls only, which notes the ranks that it talks to."""

    def __init__(self, comm):
        self.comm, self.rank, self.size, self.partners = comm, comm.rank, comm.size, set()
        self.Abort = comm.Abort

    def isend(self, value, rank, tag):
        self.partners.add(rank)
        return self.comm.isend(value, rank, tag)

    def improbe(self, rank, tag):
        self.partners.add(rank)
        return self.comm.improbe(rank, tag)


def compare(comm, folder):
    watched = Watched(comm)
    with NETWORK.on_ranks(watched) as agents:
        results = [solve(agents)]
    with ONE_WAY.on_ranks() as agents:
        results.append(solve(agents))
    (folder / f"{comm.rank}.pickle").write_bytes(pickle.dumps((results, watched.partners)))


def fail(comm, folder):
    calls = iter(range(1000))

    def subgradient(x):
        if next(calls) == 10 and comm.rank == 1:
            raise OSError("the sensor is offline")
        return x

    with NETWORK.on_ranks() as agents:
        start = np.ones((len(agents.held), 1))
        multiagent.subgradient_averaging(subgradient, start, network=agents, step=1)


def fall_silent(comm, folder):
    with NETWORK.on_ranks(timeout=0.3) as agents:
        if comm.rank == 1:
            time.sleep(600)
        solve(agents)


if __name__ == "__main__":
    from mpi4py import MPI

    globals()[sys.argv[1]](MPI.COMM_WORLD, Path(sys.argv[2]))
