"""The links' controllers, and the loop that they close."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import control
import numpy as np
from scipy.linalg import block_diag

from ctrlrobust.checks import as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.wording import counted
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.systems import state_space

type Controllers = Sequence[control.LTI | float]


class SystemMatrices(NamedTuple):
    """A system without names, which is far quicker to make than a ``StateSpace``."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix

    @classmethod
    def diagonal(cls, parts: Iterable[Sequence[Matrix]]) -> "SystemMatrices":
        """Put systems with one input and one output side by side."""
        listed = list(parts)
        ends = np.cumsum([0, *(len(part[0]) for part in listed)])
        n, m = ends[-1], len(listed)
        A, B, C, D = np.zeros((n, n)), np.zeros((n, m)), np.zeros((m, n)), np.zeros((m, m))
        for k, part in enumerate(listed):
            own, signal = slice(ends[k], ends[k + 1]), slice(k, k + 1)
            A[own, own], B[own, signal], C[signal, own], D[signal, signal] = part
        return cls(A, B, C, D)

    def then(self, after: "SystemMatrices") -> "SystemMatrices":
        """Return the system whose outputs pass through another. Its own states come first."""
        n, total = len(self.A), len(self.A) + len(after.A)
        A = np.zeros((total, total))
        A[:n, :n], A[n:, :n], A[n:, n:] = self.A, after.B @ self.C, after.A
        B, C = np.vstack([self.B, after.B @ self.D]), np.hstack([after.D @ self.C, after.C])
        return SystemMatrices(A, B, C, after.D @ self.D)

    def fed_back(self) -> tuple[Matrix, Matrix]:
        """Return the state matrix under ``u = -y``, and the F for which ``u = -F x``."""
        F = np.linalg.solve(np.eye(len(self.D)) + self.D, self.C)
        return self.A - self.B @ F, F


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
    return state_space(*SystemMatrices.diagonal((each.A, each.B, each.C, each.D) for each in parts))


def closed(plant: control.StateSpace, controller: control.StateSpace) -> SystemMatrices:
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
    A = A + rates[:, :states]
    return SystemMatrices(A, rates[:, states:], outputs[:, :states], outputs[:, states:])
