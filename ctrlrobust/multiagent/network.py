"""Communication networks: who hears whom at each iteration, and with what weight."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ctrlrobust.checks import as_count
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.multiagent.agents import Agents
from ctrlrobust.multiagent.ranks import on_ranks

if TYPE_CHECKING:
    import networkx as nx

type NetworkLike = Network | Agents | nx.Graph | Sequence[nx.Graph]

_NAMES_SHOWN = 6


class Network:
    """Agents that talk along the edges of a graph.

    The edge (i, j) gets the Metropolis weight ``1 / (1 + max(degree(i), degree(j)))`` and each
    agent keeps the rest for itself, so every weight matrix is doubly stochastic.

    Parameters
    ----------
    graphs : networkx.Graph or sequence of networkx.Graph
        One graph, or several that take turns, one an iteration. None of them need be connected,
        but their union must. Edge attributes are ignored.

    Attributes
    ----------
    size : int
        The number of agents.
    nodes : tuple
        The node of each agent. Integer nodes are sorted; others keep the order of the graphs.
    weights : tuple of scipy.sparse.csr_array
        The weight matrix of each graph.

    Raises
    ------
    ModelError
        If the network is not jointly connected. The message names its components.

    Examples
    --------
    >>> import networkx as nx
    >>> Network([nx.Graph([(0, 1)]), nx.Graph([(1, 2)])])
    Network(3 agents, 2 links, period 2)
    >>> Network(nx.Graph([(0, 1), (2, 3)]))
    Traceback (most recent call last):
    ...
    ctrlrobust.errors.ModelError: The network is not jointly connected: ... {0, 1} and {2, 3}. ...
    """

    def __init__(self, graphs: nx.Graph | Sequence[nx.Graph]) -> None:
        schedule = _as_graphs(graphs)
        nodes = _ordered_nodes(schedule)
        index = {node: i for i, node in enumerate(nodes)}
        ends = [[(index[a], index[b]) for a, b in graph.edges()] for graph in schedule]
        self._connect([_metropolis(np.array(edges, int), len(nodes)) for edges in ends], nodes)

    @classmethod
    def from_weights(cls, *weights: Any) -> Network:
        """Build a network from weight matrices that take turns.

        Parameters
        ----------
        *weights : array_like or sparse matrix
            Doubly stochastic, with a positive diagonal, and not necessarily symmetric. Entry
            (i, j) is the weight that agent i gives to what it hears from agent j.

        Returns
        -------
        Network
            Its period is the number of matrices.
        """
        matrices = [_as_doubly_stochastic(matrix) for matrix in weights]
        if len({matrix.shape for matrix in matrices}) != 1:
            raise ModelError("from_weights needs one or more weight matrices, all of one size.")
        network = cls.__new__(cls)
        network._connect(matrices, range(matrices[0].shape[0]))
        return network

    @classmethod
    def exponential(cls, size: int) -> Network:
        """Build a ring in which each agent also talks to those 2, 4, 8, ... places away.

        Both the degree and the diameter grow as ``log(size)``. This is the default network.

        Parameters
        ----------
        size : int
            The number of agents.

        Returns
        -------
        Network
            A fixed network with Metropolis weights.
        """
        size = as_count(size, "size", minimum=1)
        agent, hop = np.meshgrid(np.arange(size), 2 ** np.arange((size - 1).bit_length()))
        edges = np.stack([agent, (agent + hop) % size], axis=-1)
        return cls.from_weights(_metropolis(edges, size))

    def _connect(self, weights: list[sparse.csr_array], nodes: Iterable[Hashable]) -> None:
        self.nodes = tuple(nodes)
        self.size = len(self.nodes)
        self.weights = tuple(weights)
        _require_connected(adjacency(self), self.nodes)

    def on_ranks(self, comm: Any = None, *, timeout: float = 600) -> AbstractContextManager[Agents]:
        """Spread the agents over MPI ranks, in consecutive blocks. Needs the ``mpi`` extra.

        Use it in a ``with`` statement on every rank, and pass what it gives as ``network``,
        together with the data of the agents in its ``held`` range only. An exception that leaves
        the block on any rank is printed and ends all ranks.

        Parameters
        ----------
        comm : mpi4py.MPI.Intracomm, optional
            All ranks by default.
        timeout : float
            A rank that hears nothing from a neighbour for this many seconds ends the run.

        Returns
        -------
        context manager
            It gives this rank's agents.
        """
        return on_ranks(self.weights, adjacency(self), comm, timeout)

    def __repr__(self) -> str:
        period = f", period {len(self.weights)}" if len(self.weights) > 1 else ""
        return f"Network({self.size} agents, {adjacency(self).nnz // 2} links{period})"


class _OneProcess(Agents):
    """All the agents of a network, vectorised in this process."""

    def __init__(self, network: Network) -> None:
        super().__init__(network.weights, range(network.size))
        self._weights = network.weights

    def mix(self, values: Matrix, iteration: int) -> Matrix:
        return self._weights[iteration % len(self._weights)] @ values


def adjacency(network: Network) -> sparse.csr_array:
    """Return the symmetric Boolean matrix of the pairs that talk at some iteration."""
    union = sparse.triu(sum(matrix + matrix.T for matrix in network.weights), k=1)
    return sparse.csr_array(union + union.T, dtype=bool)


def as_agents(network: NetworkLike | None, rows: int, name: str) -> Agents:
    """Return the agents behind a ``network`` argument, one for each of the rows of ``name``."""
    if network is None:
        network = Network.exponential(rows)
    elif not isinstance(network, Network | Agents):
        network = Network(network)
    agents = network if isinstance(network, Agents) else _OneProcess(network)
    if len(agents.held) != rows:
        where = "" if len(agents.held) == agents.size else " on this rank"
        raise ModelError(
            f"network has {len(agents.held)} agents{where}, but {name} has {rows} entries. "
            "There must be one node for each."
        )
    return agents


def _as_graphs(graphs: Any) -> list[nx.Graph]:
    import networkx as nx

    several = isinstance(graphs, Sequence)
    schedule = list(graphs) if several else [graphs]
    for graph in schedule:
        if not isinstance(graph, nx.Graph):
            raise ModelError(
                f"network must be a networkx graph or a list of them; found {type(graph).__name__}."
                " For weight matrices, use Network.from_weights."
            )
        if graph.is_directed() and not all(graph.has_edge(b, a) for a, b in graph.edges()):
            raise ModelError(
                "network has one-way edges, so it has no Metropolis weights. Pass an undirected "
                "graph, or doubly stochastic weights through Network.from_weights."
            )
    if not any(len(graph) for graph in schedule):
        raise ModelError("network has no agents.")
    return schedule


def _ordered_nodes(graphs: list[nx.Graph]) -> list[Any]:
    nodes = list(dict.fromkeys(node for graph in graphs for node in graph))
    numbered = all(isinstance(node, int | np.integer) for node in nodes)
    return sorted(nodes) if numbered else nodes


def _metropolis(edges: np.ndarray, size: int) -> sparse.csr_array:
    """Weigh a graph that is given by pairs of agents, with repeats and loops allowed."""
    a, b = edges.reshape(-1, 2).T
    a, b = a[a != b], b[a != b]
    pattern = sparse.csr_array((np.ones(2 * len(a)), (np.r_[a, b], np.r_[b, a])), (size, size))
    i, j = pattern.nonzero()
    degree = np.bincount(i, minlength=size)
    heard = sparse.csr_array((1 / (1 + np.maximum(degree[i], degree[j])), (i, j)), (size, size))
    return sparse.csr_array(heard + sparse.diags_array(1 - heard.sum(axis=1))).sorted_indices()


def _as_doubly_stochastic(weights: Any) -> sparse.csr_array:
    try:
        matrix = sparse.csr_array(weights, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise ModelError(f"weights must be a matrix of numbers: {error}") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ModelError(f"weights must be square and not empty; found shape {matrix.shape}.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not (np.all(matrix.data > 0) and np.all(matrix.diagonal() > 0)):
        raise ModelError("weights must be non-negative numbers, with a positive diagonal.")
    for axis, line in enumerate(["column", "row"]):
        sums = matrix.sum(axis=axis)
        worst = np.argmax(abs(sums - 1))
        if abs(sums[worst] - 1) > 1e-9:
            raise ModelError(
                f"weights must be doubly stochastic, but {line} {worst} sums to {sums[worst]:.10g}."
            )
    return matrix


def _require_connected(pairs: sparse.csr_array, nodes: tuple[Hashable, ...]) -> None:
    count, component = connected_components(pairs, directed=False)
    if count == 1:
        return
    names = [
        "{" + _shortened([str(nodes[i]) for i in np.flatnonzero(component == c)]) + "}"
        for c in range(min(count, _NAMES_SHOWN))
    ]
    last = names.pop() if count <= _NAMES_SHOWN else f"{count - _NAMES_SHOWN} more"
    raise ModelError(
        f"The network is not jointly connected: its {count} components are {', '.join(names)} "
        f"and {last}. Add edges between them."
    )


def _shortened(names: list[str]) -> str:
    rest = [f"... {len(names)} in all"] if len(names) > _NAMES_SHOWN else []
    return ", ".join(names[:_NAMES_SHOWN] + rest)
