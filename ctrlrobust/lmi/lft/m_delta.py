"""The feedback loop that uncertainty closes: ``x' = A x + B w``, ``z = C x + D w``, ``w = Δ z``."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.coordinates import (
    Coordinates,
    balanced_schur_coordinates,
    explicit_form,
    is_ill_conditioned,
)
from ctrlrobust.linalg.hinf import Response, bilinear
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.types import Mask, Matrix, Vector
from ctrlrobust.linalg.verified import Exact, VerifiedMatrix
from ctrlrobust.models.structure import BlockStructure
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.runtime.storage import StoresFields

_WORKING_COPIES = 30  # of the Hamiltonian matrix, counting LAPACK's workspace
_ANGLE_ROUNDING = 1e-14  # far more than a product and a tangent can lose
_EXACT_ORDER = 40  # the integers of a Markov parameter grow by 53 bits with each state


@dataclass(frozen=True, eq=False)
class MDelta(StoresFields):
    """The M of the M-Δ loop, for blocks padded to squares. ``dt`` is 0 in continuous time.

    Attributes
    ----------
    system
        The model that the loop was taken from.
    coordinates, origin
        For a loop from `conditioned`, the change of states, and the loop in the model's own. A, B
        and C are then rounded: they serve a search, and a check takes `lifted`.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    dt: float
    structure: BlockStructure
    system: UncertainSystem | None = None
    coordinates: Coordinates | None = None
    origin: "MDelta | None" = None

    @classmethod
    def of(cls, system: UncertainSystem) -> Self:
        """Extract the loop of an uncertain system."""
        structure = system._structure.with_padding()
        n = system.nominal.nstates
        m = len(structure.owner)
        require_memory(
            8 * _WORKING_COPIES * ((2 * n) ** 2 + m**2 / 2),
            f"The analysis of {n} states and {m} uncertain channels",
            "Reduce the model, or cover many small blocks by one FullBlock.",
        )
        w, z = structure.unpadded
        B, C, D = np.zeros((n, m)), np.zeros((m, n)), np.zeros((m, m))
        B[:, w], C[z], D[np.ix_(z, w)] = system.left, system.right, system.feedthrough
        A = np.array(system.nominal.A, dtype=float)
        return cls(A, B, C, D, sampling_time(system.nominal), structure, system)

    def conditioned(self) -> "MDelta":
        """Return the loop in states in which rounding does little harm: itself, if it is so."""
        if self.origin is not None or not is_ill_conditioned(self.schur, *self.balanced[:3]):
            return self
        coordinates = balanced_schur_coordinates(self.A, self.B, self.C, self.discrete)
        if coordinates is None:
            return self
        A, B, C = explicit_form(*coordinates.exactly(self.A, self.B, self.C))
        loop = replace(self, A=A, B=B, C=C, coordinates=coordinates, origin=self)
        return loop if loop.schur.unstable_eigenvalue is None else self

    @property
    def own(self) -> "MDelta":
        """The loop in the model's own states."""
        return self.origin or self

    def describes(self, system: UncertainSystem) -> bool:
        """Tell whether this is the loop of a system as it is now."""
        own, other = self.own, MDelta.of(system)
        blocks, other_blocks = (
            (s.shapes, s.kinds, s.repeats) for s in (own.structure, other.structure)
        )
        return (own.dt, blocks) == (other.dt, other_blocks) and all(
            np.array_equal(getattr(own, letter), getattr(other, letter)) for letter in "ABCD"
        )

    def lifted(self, lift: Callable[[Matrix], VerifiedMatrix]) -> tuple[VerifiedMatrix, ...]:
        """Return the model's E, A, B, C and D in this loop's states, for ``E dx = A x + B w``."""
        if self.coordinates is None:
            return tuple(map(lift, (np.eye(len(self.A)), self.A, self.B, self.C, self.D)))
        return *(matrix.lifted(lift) for matrix in self._descriptor), lift(self.own.D)

    def restore(self, form: Any) -> tuple[Any, Any]:
        """Return a quadratic form in the model's own states, and the ``inner`` for `checked`."""
        if self.coordinates is None:
            return form, None
        return self.coordinates.restore(form), form

    def checked(self, form: Any, inner: Any) -> tuple["MDelta", Any]:
        """Return the loop and the matrix with which to check a form in the model's own states.

        If the form is the rounding of ``inner``, which is in this loop's states, that stands for
        it. Any other form must hold as it is.
        """
        if inner is not None and self.coordinates and self.coordinates.restores(inner, form):
            return self, inner
        return self.own, form

    @cached_property
    def _descriptor(self) -> tuple[Exact, ...]:
        assert self.coordinates is not None
        return self.coordinates.exactly(self.own.A, self.own.B, self.own.C)

    @property
    def discrete(self) -> bool:
        """Whether time is discrete."""
        return self.dt > 0

    @cached_property
    def units(self) -> Vector:
        """The scaling of the states in which the loop is well balanced."""
        return balance(self.A, self.B, self.C)

    @cached_property
    def balanced(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """A, B, C and D in those units."""
        d = self.units
        return rescale(self.A, d), self.B / d[:, None], self.C * d, self.D

    @cached_property
    def continuous(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """A balanced continuous system with the same response along its stability boundary."""
        return bilinear(*self.balanced) if self.discrete else self.balanced

    @property
    def schur(self) -> Lyapunov:
        """The Schur form of the balanced A."""
        return self._timed_schur[0]

    @property
    def schur_seconds(self) -> float:
        """What that form took: the unit in which the time of a proof is foreseen."""
        return self._timed_schur[1]

    @cached_property
    def _timed_schur(self) -> tuple[Lyapunov, float]:
        began = time.monotonic()
        return Lyapunov(self.balanced[0], self.discrete), time.monotonic() - began

    @cached_property
    def response(self) -> Response:
        """The response M from w to z."""
        return Response(self.schur, *self.balanced[1:])

    def contraction(self, decay: float) -> float:
        """Return the factor per sample that a decay rate stands for, rounded down."""
        return max(math.exp(-decay * self.dt) * (1 - 1e-15) if decay else 1.0, 0.0)

    def shifted(self, decay: float) -> Self:
        """Return the loop that is stable if this one decays at the given rate."""
        if not decay:
            return self
        if self.discrete:
            factor = self.contraction(decay)
            return replace(self, A=self.A / factor, B=self.B / factor)
        return replace(self, A=self.A + decay * np.eye(len(self.A)))

    def frequency_of(self, pole: complex) -> float:
        """Return a pole's frequency in radians per unit of time."""
        return abs(float(np.angle(pole)) / self.dt if self.discrete else pole.imag)

    def on_axis(self, frequency: float) -> float:
        """Turn radians per unit of time into a frequency as `Response` counts it."""
        if not self.discrete:
            return frequency
        return math.tan(frequency * self.dt / 2) if frequency * self.dt < math.pi else math.inf

    def from_axis(self, frequencies: Vector) -> Vector:
        """Undo `on_axis`, for many frequencies."""
        return 2 * np.arctan(frequencies) / self.dt if self.discrete else frequencies

    def band_on_axis(self, band: tuple[float, float]) -> tuple[float, float]:
        """Apply `on_axis` to the ends of a band, rounding outwards."""
        outwards = _ANGLE_ROUNDING * self.discrete
        return self.on_axis(band[0] * (1 - outwards)), self.on_axis(band[1] * (1 + outwards))

    def is_open(self) -> bool:
        """Tell whether no signal can come back to the block that it left, so no Δ moves a pole.

        The test is exact. It follows the nonzero entries, and for small systems it also finds
        paths that cancel.
        """
        if self.origin is not None:
            return self.origin.is_open()
        n = len(self.A)
        if not self.D.size:
            return True
        links = np.block([[self.A, self.B], [self.C, self.D]]) != 0
        if not self._has_cycle(links, n):
            return True
        if max(self.B.shape) > _EXACT_ORDER:
            return False
        A = Exact.of(self.A)
        C = Exact.of(self.C)
        reached = Exact.of(self.B)
        links = self.D != 0
        for _ in range(n):  # the first n Markov parameters decide whether a transfer is zero
            links |= (C @ reached).integers != 0
            if self._has_cycle(links, 0):
                return False
            reached = A @ reached
        return n > 0

    def _has_cycle(self, links: Mask, states: int) -> bool:
        """Tell whether a block lies on a cycle of a graph of ``states`` and then the channels."""
        node = np.concatenate([np.arange(states), states + self.structure.group])
        targets, sources = (node[ends] for ends in np.nonzero(links))
        graph = csr_array((np.ones(len(targets)), (targets, sources)), shape=links.shape)
        _, component = connected_components(graph, connection="strong")
        on_cycle = (np.bincount(component)[component] > 1) | (graph.diagonal() != 0)
        return bool(on_cycle[states:].any())
