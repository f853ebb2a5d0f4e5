"""Agents spread over MPI ranks that exchange messages with neighbouring ranks only."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.multiagent.agents import Agents
from ctrlrobust.runtime.imports import require_extra

_MIX, _AGREE = 1, 2
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))


@contextmanager
def on_ranks(
    mixing: Sequence[sparse.csr_array], links: sparse.csr_array, comm: Any, timeout: float
) -> Iterator[Agents]:
    """Give this rank its block of agents, and end all ranks if an exception escapes."""
    MPI = require_extra("mpi4py.MPI", "mpi", "Running on MPI ranks")
    comm = MPI.COMM_WORLD if comm is None else comm
    try:
        yield RankAgents(mixing, links, comm, timeout)
    except BaseException:
        if comm.size == 1:
            raise
        print(f"Rank {comm.rank} failed:\n{traceback.format_exc()}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # The launcher drops output that it has not read when the abort arrives.
        comm.Abort(1)
        raise


class _Exchange(NamedTuple):
    """One rank's part in mixing with one weight matrix."""

    sent: dict[int, np.ndarray]  # the rows that each other rank needs
    sources: list[int]  # the ranks heard, this one included, in ascending order
    weights: sparse.csr_array  # a column for each row heard


class RankAgents(Agents):
    """One rank's block of the agents, given the network's weights and its pairs that talk."""

    def __init__(
        self, mixing: Sequence[sparse.csr_array], links: sparse.csr_array, comm: Any, timeout: float
    ) -> None:
        size = links.shape[0]
        if comm.size > size:
            raise ModelError(f"{comm.size} ranks are too many for {size} agents.")
        if not timeout > 0:
            raise ModelError(f"timeout must be a positive number of seconds; found {timeout}.")
        self._comm, self._timeout = comm, timeout
        owner = np.arange(size) * comm.size // size
        held = range(*np.searchsorted(owner, [comm.rank, comm.rank + 1]))
        super().__init__(mixing, held)
        self._exchanges = [self._plan(weights, owner) for weights in mixing]
        parents = _spanning_tree(links, owner)
        self._parent = int(parents[comm.rank]) if comm.rank else None
        self._children = np.flatnonzero(parents == comm.rank).tolist()

    def _plan(self, weights: sparse.csr_array, owner: np.ndarray) -> _Exchange:
        me = self._comm.rank
        listener, speaker = weights.nonzero()
        outward = (owner[speaker] == me) & (owner[listener] != me)
        rank, row = owner[listener[outward]], speaker[outward] - self.held.start
        sent = {int(r): np.unique(row[rank == r]) for r in np.unique(rank)}
        heard = np.unique(speaker[owner[listener] == me])
        # Columns stay in the order of the agents, so sums round as they do in one process.
        local = weights[self.held.start : self.held.stop][:, heard].sorted_indices()
        return _Exchange(sent, np.unique(owner[heard]).tolist(), local)

    def mix(self, values: Matrix, iteration: int) -> Matrix:
        """Return each agent's weighted average of its own row and its neighbours' rows."""
        sent, sources, weights = self._exchanges[iteration % len(self._exchanges)]
        me = self._comm.rank
        sending = {rank: self._comm.isend(values[rows], rank, _MIX) for rank, rows in sent.items()}
        heard = [values if rank == me else self._receive(rank, _MIX) for rank in sources]
        for rank, request in sending.items():
            self._wait(request.Test, rank)
        return weights @ np.concatenate(heard)

    def agree[T](self, value: T, merge: Callable[[T, T], T]) -> T:
        """Merge the values up a spanning tree of neighbouring ranks, and pass the result down."""
        for child in self._children:
            value = merge(value, self._receive(child, _AGREE))
        if self._parent is not None:
            self._wait(self._comm.isend(value, self._parent, _AGREE).Test, self._parent)
            value = self._receive(self._parent, _AGREE)
        for child in self._children:
            self._wait(self._comm.isend(value, child, _AGREE).Test, child)
        return value

    def _receive(self, rank: int, tag: int) -> Any:
        return self._wait(lambda: self._comm.improbe(rank, tag), rank).recv()

    def _wait(self, poll: Callable[[], Any], rank: int) -> Any:
        """Poll instead of blocking, so that a silent neighbour cannot hang the run."""
        limit = time.monotonic() + self._timeout
        while not (outcome := poll()):
            if time.monotonic() > limit:
                raise InconclusiveError(
                    f"Rank {rank} did not answer in {self._timeout:g} s. Every rank must make "
                    "the same calls with the same options; if it is only slow, raise timeout."
                )
            _give_way()
        return outcome

    def __repr__(self) -> str:
        return f"Agents({self.held.start} to {self.held.stop - 1} of {self.size})"


def _spanning_tree(pairs: sparse.csr_array, owner: np.ndarray) -> np.ndarray:
    """Return each rank's parent in a tree that joins only ranks with neighbouring agents."""
    a, b = pairs.nonzero()
    ranks = sparse.csr_matrix((np.ones(len(a)), (owner[a], owner[b])), 2 * (owner[-1] + 1,))
    return breadth_first_order(ranks, 0)[1]
