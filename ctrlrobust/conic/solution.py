"""What a solver found, in one vocabulary."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ctrlrobust.linalg.types import Matrix, Vector

type Status = Literal["optimal", "inaccurate", "infeasible", "unbounded", "unknown"]
"""``"inaccurate"`` is a point that the solver stopped at short of its tolerances: check it before
use. ``"unbounded"`` means an improving ray exists, which the constraints may still not allow a
start for. ``"unknown"`` has no point at all."""


def _nothing() -> Vector:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of a minimisation.

    Attributes
    ----------
    x
        The point, or the improving ray of an unbounded cone program; otherwise empty.
    value, bound
        The objective at ``x``, and the solver's lower bound on the optimum.
    linear_duals, second_order_duals, semidefinite_duals, equality_duals
        Multipliers, in the dual cones; they certify infeasibility for an infeasible cone program.
    reason
        The solver's own account, for error messages.
    """

    status: Status
    x: Vector = field(default_factory=_nothing)
    value: float = math.nan
    bound: float = -math.inf
    linear_duals: Vector = field(default_factory=_nothing)
    second_order_duals: tuple[Vector, ...] = ()
    semidefinite_duals: tuple[Matrix, ...] = ()
    equality_duals: Vector = field(default_factory=_nothing)
    reason: str = ""

    @property
    def found(self) -> bool:
        """Whether there is a point to check."""
        return self.status in ("optimal", "inaccurate")
