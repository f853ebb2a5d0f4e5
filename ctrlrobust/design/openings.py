"""A loop with some of its signals cut, for a goal that is stated with other loops open.

A signal is cut by injecting its negative. States that then neither hear the goal's inputs nor reach
its outputs, such as an outer loop's integrator, are no part of the goal and need not be stable.
They are found from the pattern of the matrices, and replaced by idle stable states.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.plants import Stack
from ctrlrobust.linalg.types import Indices, Mask, Matrix

_CANCELLED = 1e-12  # a difference this small, relative to its terms, is a path that was cut


@dataclass(eq=False)
class Opening:
    """The outputs that are ``cut``, and the inputs that are ``injected`` behind them.

    The goal reads ``rows`` and ``columns``. ``pattern`` marks the entries of the gain that may be
    non-zero, and ``dynamics`` holds the shapes of any blocks at the plants' open ports.
    """

    names: str
    cut: Indices
    injected: Indices
    rows: Indices
    columns: Indices
    rate: float
    pattern: Mask | None = None
    dynamics: tuple[tuple[int, int], ...] = ()

    def loops(self, closed: Loops) -> Loops:
        """Return the same plants under the same gain, with the signals cut."""
        if self not in closed.derived:
            if self not in closed.stack.derived:
                closed.stack.derived[self] = self._stack(closed.stack)
            closed.derived[self] = Loops(closed.stack.derived[self], closed.K)
        opened: Loops = closed.derived[self]
        return opened

    def _stack(self, stack: Stack) -> Stack:
        ports, n = stack.ports, stack.states + stack.ports.order
        links = np.zeros((stack.augmented.shape[2] - n, stack.augmented.shape[1] - n), dtype=bool)
        links[: ports.driven, : ports.sensed] = True if self.pattern is None else self.pattern
        if self.dynamics:
            blocks = scipy.linalg.block_diag(*map(np.ones, self.dynamics))
            links[np.ix_(ports.from_dynamics, ports.to_dynamics)] = blocks
        M = self.apply(stack.augmented, n, links, ports.wiring.dt)[0]
        direct = bool(M[:, n : n + ports.sensed, n : n + ports.driven].any())
        vars(opened := replace(stack)).update(augmented=M, has_feedthrough=direct)
        return opened

    def apply(self, M: Matrix, n: int, links: Mask, dt: float) -> tuple[Matrix, Mask, Mask]:
        """Cut a stack of ``[[A, B], [C, D]]``, whose outputs feed its inputs along ``links``.

        Return also which outputs reach the goal's rows, and which inputs hear its columns.
        """
        cut, injected = M[:, n + self.cut], M[:, :, n + self.injected]
        factor = np.linalg.inv(np.eye(len(self.cut)) + cut[:, :, n + self.injected])
        sizes = np.abs(M) + np.abs(injected) @ np.abs(factor) @ np.abs(cut)
        M = M - injected @ factor @ cut
        M[np.abs(M) <= _CANCELLED * sizes] = 0
        hears = _reached(M != 0, n, links, self.columns)
        reaches = _reached(M.mT != 0, n, links.T, self.rows)
        plant, state = np.nonzero(~(hears[:, :n] & reaches[:, :n]))
        M[plant, state], M[plant, :, state] = 0, 0
        M[plant, state, state] = math.exp(-self.rate * dt) if dt else -self.rate
        return M, reaches[:, n:], hears[:, n:]


def _reached(pattern: Mask, n: int, links: Mask, sources: Indices) -> Mask:
    """Mark the states, and then the inputs, to which a path leads from some inputs."""
    reached = np.zeros((len(pattern), pattern.shape[2]), dtype=bool)
    reached[:, n + sources] = True
    while True:
        fed = (pattern @ reached[..., None])[..., 0]
        more = reached | np.hstack([fed[:, :n], fed[:, n:] @ links.T])
        if (more == reached).all():
            return reached
        reached = more
