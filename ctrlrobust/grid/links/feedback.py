"""The links' controllers, and the loop that they close."""

from collections.abc import Sequence

import control
import numpy as np
from scipy.linalg import block_diag

from ctrlrobust.checks import as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.wording import counted
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.systems import state_space

Matrices = tuple[Matrix, Matrix, Matrix, Matrix]
type Controllers = Sequence[control.LTI | float]


def as_controllers(controllers: Controllers, links: int) -> list[control.StateSpace]:
    """Check the links' controllers, each a system or a gain."""
    if isinstance(controllers, control.LTI) or np.isscalar(controllers):
        controllers = [controllers]  # type: ignore[list-item]
    if len(controllers) != links:
        raise ModelError(
            f"controllers must hold one for each of {counted(links, 'link')}, but it holds "
            f"{len(controllers)}."
        )
    parts = [
        control.ss(each)
        if isinstance(each, control.LTI)
        else control.ss([], [], [], as_number(each, "A link's gain"))
        for each in controllers
    ]
    if any(part.D.shape != (1, 1) or part.isdtime(strict=True) for part in parts):
        raise ModelError("A link's controller has one input and one output, in continuous time.")
    return parts


def diagonal_controller(controllers: Controllers, links: int) -> control.StateSpace:
    """Return the block-diagonal system of the links' controllers."""
    parts = as_controllers(controllers, links)
    A, B, C, D = (block_diag(*(getattr(part, name) for part in parts)) for name in "ABCD")
    return state_space(A, B, C, D)


def closed(plant: control.StateSpace, controller: control.StateSpace) -> Matrices:
    """Close ``u = K (w - y)`` on a plant's first outputs y, and map w to u and all outputs."""
    m, states = plant.ninputs, plant.nstates + controller.nstates
    A = block_diag(plant.A, controller.A)
    C = np.pad(plant.C, ((0, 0), (0, controller.nstates)))
    # Every signal is written as a map of the states and w, side by side.
    free_error = np.hstack([-C[:m], np.eye(m)])
    free_order = controller.D @ free_error + np.pad(controller.C, ((0, 0), (plant.nstates, m)))
    order = np.linalg.solve(np.eye(m) + controller.D @ plant.D[:m], free_order)
    error = free_error - plant.D[:m] @ order
    rates = np.vstack([plant.B @ order, controller.B @ error])
    outputs = np.vstack([order, np.pad(C, ((0, 0), (0, m))) + plant.D @ order])
    return A + rates[:, :states], rates[:, states:], outputs[:, :states], outputs[:, states:]
