"""The sampler in the HVDC designs that version 0.1 stored. Nothing else uses it."""

from dataclasses import dataclass

import control
import numpy as np

from ctrlrobust.grid.classical.sampler import SwingSampler
from ctrlrobust.linalg.types import Indices
from ctrlrobust.models.systems import state_space


@dataclass(frozen=True, eq=False)
class LinkedGrid:
    """A function from a random generator to a grid whose links have no dynamics."""

    sampler: SwingSampler
    pairs: Indices
    names: list[str]

    def __call__(self, rng: np.random.Generator) -> control.StateSpace:
        grid = self.sampler(rng)
        i, j = self.pairs.T
        return state_space(
            grid.A,
            grid.B[:, i] - grid.B[:, j],
            grid.C[i] - grid.C[j],
            np.zeros((len(i), len(i))),
            states=grid.state_labels,
            inputs=[f"P_{name}" for name in self.names],
            outputs=[f"df_{name}" for name in self.names],
        )
