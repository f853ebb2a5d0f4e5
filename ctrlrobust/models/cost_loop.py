"""The closed loop of a state feedback, with its quadratic cost as the output."""

from typing import Any

import control
import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, square_root
from ctrlrobust.models.interconnection import Partition
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.systems import as_system, state_space
from ctrlrobust.models.uncertain import UncertainSystem


def cost_loop(sys: Any, K: Matrix, Q: Matrix, R: Matrix, E: Matrix) -> Any:
    """Return the loop ``u = -K x`` from d, which enters through E, to z with ``z' z`` the cost.

    Its squared H2 norm is ``trace(E' P E)``. It is the same kind of model as ``sys``.
    """
    return regulated_loop(sys, K, np.vstack([square_root(Q), -square_root(R) @ K]), E)


def regulated_loop(sys: Any, K: Matrix, C: Matrix, E: Matrix) -> Any:
    """Return the loop ``u = -K x`` from d, which enters through E, to ``z = C x``.

    States beyond those of K, such as those of sampled dynamics, are neither read nor disturbed.
    """

    def closed(plant: control.StateSpace) -> control.StateSpace:
        hidden = plant.nstates - K.shape[1]
        if hidden < 0 or plant.ninputs != len(K):
            raise ModelError(
                f"The gain is for {K.shape[1]} states and {len(K)} inputs, but sys has "
                f"{plant.nstates} and {plant.ninputs}."
            )
        gain, outputs, entries = (np.pad(M, [(0, 0), (0, hidden)]) for M in (K, C, E.T))
        return state_space(
            plant.A - plant.B @ gain,
            entries.T,
            outputs,
            np.zeros((len(outputs), len(entries))),
            plant.dt,
            states=plant.state_labels,
            inputs=[f"d[{i}]" for i in range(len(entries))],
            outputs=[f"z[{i}]" for i in range(len(outputs))],
        )

    if isinstance(sys, PolytopicSystem):
        return PolytopicSystem(map(closed, sys.vertices))
    if not isinstance(sys, UncertainSystem):
        return closed(as_system(sys))
    loop = closed(sys.nominal)
    right = sys.right - sys.right_input @ np.pad(K, [(0, 0), (0, loop.nstates - K.shape[1])])
    unfed = np.zeros((len(right), loop.ninputs))
    unseen = np.zeros((loop.noutputs, sys.left.shape[1]))
    return sys._rebuilt(Partition(loop, sys.left, right, unfed, unseen, sys.feedthrough))
