"""A model in states in which rounding does little harm."""

from typing import NamedTuple

import numpy as np

from ctrlrobust.linalg.coordinates import Coordinates
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.lft.related import from_matrix, whole_matrix, with_performance_block
from ctrlrobust.models.uncertain import UncertainSystem


class ConditionedSystem(NamedTuple):
    """A system, and the same in better states.

    Attributes
    ----------
    system
        As it was given. Every certificate is about this one.
    rounded
        In the better states. Its matrices are rounded, so it serves searches and not proofs.
    loop
        The M-Δ loop in those states, with the performance block last.
    """

    system: UncertainSystem
    rounded: UncertainSystem
    loop: MDelta

    @property
    def coordinates(self) -> Coordinates | None:
        """The change to the better states. None if the system's own will do."""
        return self.loop.coordinates

    @classmethod
    def of(cls, system: UncertainSystem) -> "ConditionedSystem":
        """Find better states for a stable system, unless its own will do."""
        loop = MDelta.of(with_performance_block(system)).conditioned()
        if loop.coordinates is None:
            return cls(system, system, loop)
        return cls(system, _in_coordinates(system, loop.coordinates), loop)


def _in_coordinates(system: UncertainSystem, coordinates: Coordinates) -> UncertainSystem:
    """Return a system in other states, accurate to working precision."""
    sys = system.nominal
    A, B, C = coordinates.transform(
        sys.A, np.hstack([system.left, sys.B]), np.vstack([system.right, sys.C])
    )
    return from_matrix(
        system, np.block([[A, B], [C, whole_matrix(system)[len(A) :, len(A) :]]]), len(A)
    )
