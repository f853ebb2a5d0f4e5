"""A large sparse plant, whose scores come from a low-rank factor of its Gramian."""

import math
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ctrlrobust.checks import as_array, as_number, as_vector
from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.linalg.lowrank import LowRankADI, UnstablePencil
from ctrlrobust.linalg.types import Matrix, square_root
from ctrlrobust.placement.candidates import Candidates
from ctrlrobust.placement.plants import (
    CandidateScores,
    DensePlant,
    GramianOptions,
    as_weight,
    not_stable,
)
from ctrlrobust.placement.systems import SparseSystem, as_sparse, factorize_mass
from ctrlrobust.runtime.limits import blas_threads, require_memory

_LEAST_STATES = 500  # up to here a dense Gramian takes under a second, and checks the modes too
_STATES_PER_RANK = 25  # with a weight of higher rank, the sparse solves cost more than a Schur form
_LARGEST_RANK = 500  # each unit of rank costs some sixty solves
_LARGEST_SUPPORT = 2000  # rows of a weight that are factorised as a dense matrix, in about a second
_WORKING_COPIES = 6  # of the weight's factor: residual, complex solution and its real parts
_RESIDUAL = 1e-11  # relative; the scores' errors are usually below this
_ACCURACY = 1e-9  # of the best score
# The scores only grow. What they gained while the residual last fell by this factor estimates what
# they still lack, and for a steady convergence overestimates it.
_WINDOW = 30
# Diffusion takes about ten shifts, and a lightly damped model about two for each mode that counts.
# A dense Gramian costs about one shift for each ten states, and is the way out where it fits.
_MOST_SHIFTS, _STATES_PER_SHIFT = 400, 10


class LowRankPlant:
    """One system seen as ``(A, B)`` with the weight ``L L'``; for sensors that is ``(A', C')``."""

    def __init__(
        self, system: SparseSystem, name: str, energy: GramianOptions, L: sp.csr_array
    ) -> None:
        self.system, self.name, self.dual = system, name, energy.dual
        self._energy, self._L = energy, L

    @classmethod
    def if_suited(cls, system: SparseSystem, name: str, energy: GramianOptions) -> Self | None:
        """Return the plant if it is large, its horizon infinite, and its weight of low rank."""
        is_infinite = energy.horizon is None or np.array_equal(energy.horizon, math.inf)
        if system.nstates <= _LEAST_STATES or energy.band is not None or not is_infinite:
            return None
        most = min(system.nstates // _STATES_PER_RANK, _LARGEST_RANK)
        L = _weight_factor(system, energy)
        return None if L is None or L.shape[1] > most else cls(system, name, energy, L)

    def scores(self, candidates: Candidates) -> CandidateScores:
        """Return ``trace(weight @ W_i)`` for every candidate."""
        system = self.system
        if system.mass is not None:
            factorize_mass(system.mass)
        if not self._L.count_nonzero():
            return CandidateScores(np.zeros(len(candidates)))
        require_memory(
            8.0 * _WORKING_COPIES * math.prod(self._L.shape),
            f"A weight of rank {self._L.shape[1]} on {system.nstates:,} states",
            "Weigh fewer states or signals.",
        )
        shifts = _MOST_SHIFTS
        if system.can_be_dense:
            shifts = min(shifts, system.nstates // _STATES_PER_SHIFT)
        try:
            with blas_threads():
                return self._iterate(candidates, shifts)
        except UnstablePencil as error:
            raise self._not_stable(error.eigenvalue) from None
        except MemoryError as error:
            raise ModelError(
                f"The sparse factors of A, on {system.nstates:,} states, do not fit in memory. "
                "Use a coarser mesh, or reduce the model."
            ) from error
        except InconclusiveError:
            if not system.can_be_dense:
                raise
        return DensePlant(system, self.name, self._energy).scores(candidates)

    def _iterate(self, candidates: Candidates, shifts: int) -> CandidateScores:
        """Add up each step's part of the scores, so that the factor itself is never stored."""
        iteration = LowRankADI(*self._equation())
        readout = self.system.C if self.dual else sp.csr_array(self.system.B.T)
        scores, gained = np.zeros((2, len(candidates)))
        least = checkpoint = 1.0
        for columns, residual in iteration.steps(shifts):
            gain = candidates.squares(readout @ columns)
            scores += gain
            gained += gain
            least = min(least, residual)
            if residual <= checkpoint / _WINDOW:
                if residual <= _RESIDUAL and gained.max() <= _ACCURACY * scores.max():
                    iteration.confirm_stability()
                    return CandidateScores(scores, residual, gained)
                checkpoint, gained = residual, np.zeros(len(candidates))
        iteration.confirm_stability()
        raise InconclusiveError(
            f"The low-rank iteration for {self.name} did not converge: after {shifts} shifts its "
            f"relative residual is {least:.1g}. The Gramian is not of low rank, as when many modes "
            "are lightly damped, or the model is barely stable. Reduce the model to the modes that "
            "matter, so that the dense method applies, or add the damping that it lacks."
        )

    def _equation(self) -> tuple[sp.csr_array, sp.csr_array, Matrix]:
        """Return A, E and W of the continuous equation whose solution is the Gramian."""
        system, W = self.system, self._L.toarray()
        A = system.A
        E = sp.eye_array(system.nstates) if system.mass is None else system.mass
        if not self.dual:
            A, E = A.T, E.T
        if system.dt:  # the Cayley transform s = (z - 1) / (z + 1), with nothing inverted
            A, E, W = A - E, A + E, math.sqrt(2) * W
        return sp.csr_array(A), sp.csr_array(E), W

    def _not_stable(self, s: complex) -> ModelError:
        discrete = bool(self.system.dt)
        if self.system.can_be_dense:
            advice = "Pass a horizon, which takes the dense method, or stabilise that mode."
        elif discrete:
            advice = (
                "Stabilise that mode, or discount the energy by dividing A by more than its size."
            )
        else:
            advice = (
                "Stabilise that mode, or discount the energy by passing A - a E, with a beyond it."
            )
        return not_stable(self.name, (1 + s) / (1 - s) if discrete else s, discrete, advice)


def _weight_factor(system: SparseSystem, energy: GramianOptions) -> sp.csr_array | None:
    """Return L of the weight ``L L'`` on the equation's right side; None if it is too wide."""
    if energy.signal_weight is not None and energy.weight is not None:
        raise ModelError(f"Pass weight or {energy.signal_name}, not both.")
    if energy.signal_weight is not None:
        signals = system.B if energy.dual else system.C.T
        root = _root(energy.signal_weight, energy.signal_name, signals.shape[1])
        return None if root is None else sp.csr_array(signals @ root)
    root = None if energy.weight is None else _root(energy.weight, "weight", system.nstates)
    if root is not None and energy.dual and system.mass is not None:
        return system.mass @ root  # a covariance of x, where the equation takes that of mass x
    return root


def _root(weight: Any, name: str, size: int) -> sp.csr_array | None:
    """Factorise a number, a diagonal or a matrix on the rows where it is not zero."""
    if not sp.issparse(weight) or weight.ndim == 1:
        weight = as_array(weight, name)
        if weight.ndim == 0:
            weight = np.full(size, as_number(weight, name, at_least=0))
        if weight.ndim == 1:
            weight = sp.diags_array(as_vector(weight, name, size))
    weight = as_sparse(weight, name, size, size)
    support = np.union1d(*weight.nonzero())
    if len(support) > _LARGEST_SUPPORT:
        return None
    root = square_root(as_weight(weight[support][:, support], name, len(support)))
    return sp.eye_array(size, format="csc")[:, support].tocsr() @ sp.csr_array(root.T)
