"""The closed loop of a state feedback, with its quadratic cost as the output."""

from typing import Any

import control
import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, square_root
from ctrlrobust.models.interconnection import Partition, partition
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.systems import as_system, state_space, with_matrices
from ctrlrobust.models.uncertain import UncertainSystem


def cost_loop(sys: Any, K: Matrix, Q: Matrix, R: Matrix, E: Matrix) -> Any:
    """Return the loop ``u = -K x`` from d, which enters through E, to z with ``z' z`` the cost.

    Its squared H2 norm is ``trace(E' P E)``. It is the same kind of model as ``sys``.
    """
    return regulated_loop(sys, K, np.vstack([square_root(Q), -square_root(R) @ K]), E)


def output_cost_loop(sys: Any, K: Matrix, Q: Matrix, R: Matrix, E: Matrix) -> Any:
    """Return the same for ``u = -K y``, where the model's C and D may be uncertain too."""
    m, p = K.shape
    disturbances, errors = [f"d[{i}]" for i in range(E.shape[1])], len(Q) + m

    def extended(plant: Partition) -> Partition:
        """Add d to the inputs, and z to the outputs."""
        A, B, C, D = control.ssdata(plant.nominal)
        weight, entries = (np.pad(M, [(0, 0), (0, len(A) - len(Q))]) for M in (square_root(Q), E.T))
        direct = np.vstack([D, np.zeros((len(Q), m)), square_root(R)])
        nominal = state_space(
            A,
            np.hstack([B, entries.T]),
            np.vstack([C, weight, np.zeros((m, len(A)))]),
            np.pad(direct, [(0, 0), (0, len(entries))]),
            plant.nominal.dt,
            states=plant.nominal.state_labels,
            inputs=[f"u[{i}]" for i in range(m)] + disturbances,
            outputs=[f"y[{i}]" for i in range(p)] + [f"z[{i}]" for i in range(errors)],
        )
        return plant._replace(
            nominal=nominal,
            right_input=np.pad(plant.right_input, [(0, 0), (0, len(entries))]),
            left_output=np.pad(plant.left_output, [(0, errors), (0, 0)]),
        )

    if isinstance(sys, PolytopicSystem):
        model: Any = PolytopicSystem(extended(partition(each)).nominal for each in sys.vertices)
    elif isinstance(sys, UncertainSystem):
        model = sys._changed(extended)
    else:
        model = UncertainSystem(extended(partition(as_system(sys))).nominal, [])
    loop = model.closed_loop(K, inputs="u", outputs="y").select(inputs="d", outputs="z")
    return (
        loop if isinstance(sys, PolytopicSystem | UncertainSystem) else with_matrices(loop.nominal)
    )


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
