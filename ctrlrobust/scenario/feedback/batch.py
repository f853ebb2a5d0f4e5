"""Plants of one shape, stacked so that NumPy works on all of them at once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from hashlib import blake2b

import control
import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Indices, Matrix
from ctrlrobust.models.systems import Timebase, common_timebase

_LARGEST_CHUNK = 128  # enough to batch well, and a usual design still has several tasks
_LARGEST_STACKED = 2048  # plants that are in one array already take far less time each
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
        return cls(sys.nstates, sys.ninputs, sys.noutputs, sys.dt or 0, any_order=any_order)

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

    def chunks(self, count: int, *, stacked: bool = False) -> list[slice]:
        """Split ``count`` plants into tasks. No executor has a say, so none changes a result."""
        largest = _LARGEST_STACKED if stacked else _LARGEST_CHUNK
        size = int(np.clip(_CHUNK_WORK / max(self.states, 1) ** 3, 1, largest))
        return [slice(start, start + size) for start in range(0, count, size)]


@dataclass(frozen=True, eq=False)
class PlantBatch:
    """The matrices of several plants. The first axis runs over the scenarios named by `labels`."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    labels: Indices

    @classmethod
    def of(cls, systems: Sequence[control.StateSpace], labels: Iterable[int]) -> "PlantBatch":
        A, B, C, D = (
            np.array([getattr(sys, letter) for sys in systems], dtype=float) for letter in "ABCD"
        )
        return cls(A, B, C, D, np.array(list(labels), dtype=int))

    @classmethod
    def join(cls, parts: Sequence["PlantBatch"]) -> "PlantBatch":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, which: slice | Indices | list[int]) -> "PlantBatch":
        return PlantBatch(
            self.A[which], self.B[which], self.C[which], self.D[which], self.labels[which]
        )

    def fingerprints(self) -> Indices:
        """Return a digest of each plant, by which repeated ones are found."""
        matrices = (self.A, self.B, self.C, self.D)
        return fingerprints(np.hstack([matrix.reshape(len(self), -1) for matrix in matrices]))


def fingerprints(arrays: Iterable[Matrix]) -> Indices:
    """Return a 64-bit digest of each array."""
    digests = (blake2b(array.tobytes(), digest_size=8).digest() for array in arrays)
    return np.frombuffer(b"".join(digests), dtype=np.uint64)
