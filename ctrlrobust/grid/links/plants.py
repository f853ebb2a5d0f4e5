"""The plants that the links' controllers see: sampled, closed, and with uncertain inertia."""

from dataclasses import dataclass

import control
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from ctrlrobust.checks import Seed, as_rng
from ctrlrobust.grid.conditions import ConditionSampler, GridSample
from ctrlrobust.grid.linear import NEGLIGIBLE, LinearGrid, oscillating
from ctrlrobust.grid.links.dynamics import LinkModel
from ctrlrobust.grid.links.feedback import SystemMatrices
from ctrlrobust.grid.model import GridModel
from ctrlrobust.linalg.types import ComplexArray, Indices, Vector
from ctrlrobust.models import FullBlock, UncertainSystem
from ctrlrobust.models.systems import state_space


@dataclass(frozen=True, eq=False)
class PlantSampler:
    """Draws a grid from ``grids``, and each link's delay uniformly from its range."""

    grids: ConditionSampler
    link: LinkModel
    pairs: Indices  # the buses (from_bus, to_bus) of each link

    def draw(self, rng: Seed = None) -> tuple[GridSample, Vector]:
        """Return a grid, and a delay in seconds for each link."""
        rng = as_rng(rng)
        return self.grids(rng), rng.uniform(*self.link.delay, len(self.pairs))

    @property
    def description(self) -> str:
        """The distribution that is sampled, in plain sentences."""
        low, high = self.link.delay
        delay = f" Each link's delay is uniform from {1000 * low:g} to {1000 * high:g} ms."
        return self.grids.description + delay * (low < high)


def link_plant(
    link: LinkModel, grid: LinearGrid, pairs: Indices, delays: ArrayLike
) -> SystemMatrices:
    """Return the matrices of `LinkModel.plant`. A link that has lost a terminal does nothing."""
    is_live = (pairs[:, :, None] == grid.terminals).any(axis=2).all(axis=1, keepdims=True)
    # With both ends on one bus, its two injections cancel.
    ends = np.where(is_live, pairs, grid.terminals[0])
    return link._matrices(grid, ends, np.broadcast_to(np.asarray(delays, float), len(pairs)))


def weakest_pole(poles: ComplexArray, band: tuple[float, float] = (0.0, np.inf)) -> complex | None:
    """Return the least damped oscillation in a band of Hz, if there is one."""
    swings = poles[oscillating(poles, band)]
    return complex(swings[np.argmax(swings.real / abs(swings))]) if swings.size else None


def least_damping(poles: ComplexArray, band: tuple[float, float] = (0.0, np.inf)) -> float:
    """Return the least damping ratio of the oscillations in a band of Hz; 1 if there are none."""
    swings = poles[oscillating(poles, band)]
    return float(np.min(-swings.real / abs(swings), initial=1))


def uncertain_inertia(model: GridModel, loop: control.StateSpace) -> UncertainSystem:
    """Let each machine's inertia be ``H (1 + δ)``, in a loop whose first states are the model's.

    That divides the machine's row of A by ``1 + δ``, and ``1 / (1 + δ) = 1 - δ / (1 + δ)`` is one
    block with a feedthrough of -1.

    Without governors the common speed is free. That direction drives no state, whatever the
    inertias are, so it is left out, and with it a pole at zero that is no instability.
    """
    basis, free = np.eye(loop.nstates), np.zeros(0)
    if model.kind == "detailed":
        values, vectors = np.linalg.eig(loop.A)
        free = vectors[:, abs(values) < NEGLIGIBLE]
    if free.size:
        basis = null_space(np.hstack([free.real, free.imag]).T, rcond=NEGLIGIBLE)
    blocks = [
        FullBlock(
            basis[[state]].T,
            -loop.A[[state]] @ basis,
            right_input=-loop.B[[state]],
            name=model.linear.states[state].replace("speed", "H"),
        )
        for state in model.speeds
    ]
    if free.size:
        loop = state_space(basis.T @ loop.A @ basis, basis.T @ loop.B, loop.C @ basis, loop.D)
    return UncertainSystem(loop, blocks, feedthrough=-np.eye(len(blocks)))
