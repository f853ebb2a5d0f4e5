"""All that an algorithm may ask of a network, in one process or over MPI ranks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ctrlrobust.linalg.types import Matrix


class Agents(ABC):
    """The agents that this process holds, and their means of talking to the others.

    Arrays have one row for each agent held. `mix` is one round of talk between neighbours. The
    other operations end in a finite number of rounds with all agents knowing the same value.

    Attributes
    ----------
    size : int
        The number of agents in the whole network.
    held : range
        The agents that this process holds.
    period : int
        The number of graphs that take turns.
    symmetric : bool
        Whether each agent gives a neighbour the weight that the neighbour gives to it.
    """

    def __init__(self, weights: Sequence[sparse.csr_array], held: range) -> None:
        self.size: int = weights[0].shape[0]
        self.held = held
        self.period = len(weights)
        self.symmetric = all(abs(matrix - matrix.T).max() < 1e-12 for matrix in weights)

    @abstractmethod
    def mix(self, values: Matrix, iteration: int) -> Matrix:
        """Return each agent's weighted average of its own row and its neighbours' rows."""

    def agree[T](self, value: T, merge: Callable[[T, T], T]) -> T:
        """Merge one value from each process, in no fixed order, and tell all of them."""
        return value

    def total(self, values: np.ndarray) -> Any:
        """Return the sum of the rows of all agents."""
        return self.agree(values.sum(axis=0), np.add)

    def mean(self, values: np.ndarray) -> Any:
        """Return the mean of the rows of all agents."""
        return self.total(values) / self.size

    def highest(self, values: np.ndarray) -> Any:
        """Return the elementwise maximum of the rows of all agents."""
        return self.agree(values.max(axis=0), np.maximum)

    def lowest(self, values: np.ndarray) -> Any:
        """Return the elementwise minimum of the rows of all agents."""
        return self.agree(values.min(axis=0), np.minimum)

    def spread(self, values: np.ndarray) -> float:
        """Return the largest difference between two agents in any one entry."""
        return float(np.max(self.highest(values) - self.lowest(values), initial=0))

    def publish(self, values: np.ndarray, who: np.ndarray) -> np.ndarray:
        """Return the rows of the agents marked in ``who``, in the order of the agents."""
        parts = self.agree({self.held.start: values[who]}, lambda a, b: a | b)
        return np.concatenate([parts[start] for start in sorted(parts)])
