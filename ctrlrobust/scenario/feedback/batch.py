"""What the plants of one design have in common."""

from dataclasses import dataclass

import control
import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.models.systems import Timebase, common_timebase

_LARGEST_CHUNK = 128  # enough to batch well, and a usual design still has several tasks
_CHUNK_WORK = 2e7  # in states cubed


@dataclass(frozen=True)
class Shape:
    """What the plants of one design must have in common.

    ``dt`` is 0 in continuous time, and True for a sampling time that is not stated. The last
    ``hidden`` of the states belong to unmodelled dynamics: no gain reads them, no cost weighs them
    and no disturbance enters them. With ``any_order``, the number of states is only typical.
    """

    states: int
    inputs: int
    outputs: int
    dt: float
    hidden: int = 0
    any_order: bool = False

    @classmethod
    def of(cls, sys: control.StateSpace, any_order: bool = False) -> "Shape":
        """Return the shape of one plant. With ``dt=None`` it counts as continuous."""
        return cls(sys.nstates or 0, sys.ninputs, sys.noutputs, sys.dt or 0, any_order=any_order)

    @property
    def modeled(self) -> int:
        """The number of states that are not hidden."""
        return self.states - self.hidden

    def __str__(self) -> str:
        states = "" if self.any_order else f"{self.modeled} states, "
        return f"{states}{self.inputs} inputs, {self.outputs} outputs and dt={self.dt}"

    def timebase_with(self, dt: Timebase) -> Timebase:
        """Return the ``dt`` shared with a system by python-control's rules, or None if none is."""
        try:
            return common_timebase(self.dt, dt)
        except ModelError:
            return None

    def require(self, sys: control.StateSpace, label: int) -> control.StateSpace:
        """Return ``sys`` if it has this shape."""
        sizes = self.states if self.any_order else sys.nstates, sys.ninputs, sys.noutputs
        same_time = sys.dt == self.dt or self.timebase_with(sys.dt) == self.dt
        if sizes != (self.states, self.inputs, self.outputs) or not same_time:
            raise ModelError(
                f"The plant of scenario {label} has {Shape.of(sys, self.any_order)}, but that of "
                f"scenario 0 has {self}. One controller must fit every plant, so they need the "
                "same shape and dt."
            )
        return sys

    def chunks(self, count: int) -> list[slice]:
        """Split ``count`` plants into tasks. No executor has a say, so none changes a result."""
        size = int(np.clip(_CHUNK_WORK / max(self.states, 1) ** 3, 1, _LARGEST_CHUNK))
        return [slice(start, start + size) for start in range(0, count, size)]
