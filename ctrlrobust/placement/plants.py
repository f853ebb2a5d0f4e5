"""A plant with its dense Gramians, turned into its dual for sensors."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import control
import numpy as np
import scipy.sparse

from ctrlrobust.checks import as_array, as_number, as_symmetric, as_vector
from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.linalg.gramians import Gramians
from ctrlrobust.linalg.gramians_symmetric import SymmetricGramians
from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.linalg.types import Matrix, Vector, symmetric
from ctrlrobust.models.systems import (
    is_discrete,
    sampling_time,
)
from ctrlrobust.placement.candidates import Candidates
from ctrlrobust.placement.systems import DENSE_BYTES, AnySystem, SparseSystem
from ctrlrobust.runtime.limits import blas_threads, require_memory

_SYMMETRIC_ACCURACY = 1e-9  # of the best score; a worse estimate takes the general route
_STAY_SPARSE = (
    "Pass A as a SciPy sparse matrix, with a weight of low rank such as output_weight on a few "
    'outputs, metric="trace", and no horizon or band. Or reduce the model.'
)


@dataclass(frozen=True)
class GramianOptions:
    """The user's options that define a Gramian, not yet checked."""

    weight: Any
    signal_weight: Any
    horizon: Any
    band: Any
    dual: bool
    states: int | None = None

    @property
    def signal_name(self) -> str:
        """What the user calls `signal_weight`."""
        return "input_weight" if self.dual else "output_weight"


class CandidateScores(NamedTuple):
    """Each candidate's score. An iteration also gives its residual, and their errors."""

    values: Vector
    residual: float = 0.0
    errors: Vector | float = 0.0


class DensePlant:
    """One system seen as ``(A, B)`` with a state weight; for sensors that is ``(A', C')``."""

    def __init__(self, given: AnySystem, name: str, energy: GramianOptions) -> None:
        self.system, self.name, self.dual = given, name, energy.dual
        system = dense_system(given, name)
        A, B, C = (np.asarray(matrix, float) for matrix in (system.A, system.B, system.C))
        A, self.B, self.C = (A.T, C.T, B.T) if self.dual else (A, B, C)
        self.weight = state_weight(
            energy.weight, energy.signal_weight, energy.signal_name, self.C, energy.states
        )
        horizon = _horizon(energy.horizon, system)
        band = _band(energy.band, system)
        if horizon is not None and band is not None:
            raise ModelError("A band needs an infinite horizon: pass band or horizon, not both.")
        self.gramians = Gramians(A, is_discrete(system), horizon, band)

    @cached_property
    def symmetric(self) -> SymmetricGramians | None:
        """The eigenvectors of a large symmetric A, unless it is too stiff for their accuracy."""
        gramians = self.gramians
        if gramians.band is not None:
            return None
        found = SymmetricGramians.if_symmetric(gramians.A, gramians.discrete, gramians.horizon)
        return found if found and found.relative_error < _SYMMETRIC_ACCURACY else None

    def scores(self, candidates: Candidates) -> CandidateScores:
        """Return ``trace(weight @ W_i)`` for every candidate, from one Lyapunov equation."""
        with blas_threads(len(self.B)), np.errstate(over="ignore", invalid="ignore"):
            if (scores := self._symmetric_scores(candidates)) is not None:
                return CandidateScores(scores)
            if (
                self.gramians.horizon is None
                and (pole := self.gramians.unstable_eigenvalue()) is not None
            ):
                instead = "" if self.gramians.band is None else " in place of band"
                horizon = "horizon=N (steps)" if self.gramians.discrete else "horizon=T"
                advice = f"Pass {horizon}{instead}, or stabilise or remove that mode."
                raise not_stable(self.name, pole, self.gramians.discrete, advice)
            scores = candidates.scores(self.B, self.gramians.observability(self.weight))
            if np.isfinite(scores.sum()):
                return CandidateScores(scores)
        if self.gramians.horizon is None:
            raise InconclusiveError(f"The scores of {self.name} overflow. Rescale its signals.")
        poles = self.gramians.schur.eigenvalues
        fastest = poles[np.argmax(np.abs(poles) if self.gramians.discrete else poles.real)]
        raise ModelError(
            f"The Gramian of {self.name} overflows over horizon={self.gramians.horizon:g}: A has "
            f"an eigenvalue at {name_eigenvalue(fastest)}. Shorten the horizon."
        )

    def _symmetric_scores(self, candidates: Candidates) -> Vector | None:
        """Eigenvectors are accurate only in norm, so the best score must not be tiny in it."""
        if self.symmetric is None:
            return None
        P = self.symmetric.gramian(self.weight)
        scores = candidates.scores(self.B, P)
        largest = np.diag(P).max() * np.einsum("ij,ij->j", self.B, self.B).max()
        error = self.symmetric.relative_error * largest
        is_accurate = np.isfinite(scores.sum()) and error <= _SYMMETRIC_ACCURACY * scores.max()
        return scores if is_accurate else None


def not_stable(name: str, eigenvalue: complex, discrete: bool, advice: str) -> ModelError:
    """Return the error for a plant that has no infinite-horizon Gramian."""
    region = "inside the unit circle" if discrete else "in the open left half-plane"
    owner = "A" if name == "sys" else f"The matrix A of {name}"
    return ModelError(
        f"{owner} has an eigenvalue at {name_eigenvalue(eigenvalue)}, which is not {region}, "
        f"so it is not stable and the infinite-horizon Gramian does not exist. {advice}"
    )


def dense_system(given: AnySystem, name: str) -> control.StateSpace:
    """Return a plant with dense matrices, if it has states and they fit in memory."""
    states = given.nstates
    if not states:
        raise ModelError(f"{name} has no states, so it has no Gramian to place by.")
    require_memory(DENSE_BYTES * states**2, f"A dense Gramian of {states:,} states", _STAY_SPARSE)
    return given.to_dense() if isinstance(given, SparseSystem) else given


def state_weight(
    weight: Any, signal_weight: Any, signal_name: str, C: Matrix, states: int | None
) -> Matrix:
    """Return the weight of the states. Those after the first ``states`` have none of their own."""
    if signal_weight is not None:
        if weight is not None:
            raise ModelError(f"Pass weight or {signal_name}, not both.")
        return symmetric(C.T @ as_weight(signal_weight, signal_name, len(C)) @ C)
    states = states or C.shape[1]
    if weight is not None and not scipy.sparse.issparse(weight):
        weight = as_array(weight, "weight")
    if weight is not None and len(C) != states and weight.shape == (len(C), len(C)):
        raise ModelError(
            f"weight acts on the states and must have shape ({states}, {states}), but its shape "
            f"is {weight.shape}. Did you mean {signal_name}?"
        )
    own = np.eye(states) if weight is None else as_weight(weight, "weight", states)
    return own if states == C.shape[1] else np.pad(own, (0, C.shape[1] - states))


def as_weight(value: Any, name: str, size: int) -> Matrix:
    """Return a semidefinite matrix from a number, a diagonal or the matrix."""
    array = as_array(value, name)
    if array.ndim == 1:
        array = np.diag(as_vector(array, name, size))
    return as_symmetric(array, name, size, "semidefinite")


def _horizon(horizon: Any, sys: control.StateSpace) -> float | None:
    if horizon is None or (isinstance(horizon, float) and horizon == math.inf):
        return None
    horizon = as_number(horizon, "horizon", above=0)
    if is_discrete(sys) and not horizon.is_integer():
        raise ModelError(
            f"In discrete time horizon is a whole number of steps, not {horizon:g}. "
            "Divide a duration by dt, and round."
        )
    return float(horizon)


def _band(band: Any, sys: control.StateSpace) -> tuple[float, float] | None:
    """Return the band in radians per second, or per step in discrete time."""
    if band is None:
        return None
    edges = as_array(band, "band", infinite=True)
    if edges.shape != (2,) or not 0 <= edges[0] < edges[1]:
        raise ModelError(f"band must be (low, high) in rad/s with 0 <= low < high, not {band!r}.")
    step = sampling_time(sys)
    if step and edges[0] * step >= math.pi:
        raise ModelError(
            f"band starts at {edges[0]:g} rad/s, which is not below the Nyquist frequency of "
            f"{math.pi / step:g} rad/s."
        )
    low, high = edges * (step or 1)
    return float(low), float(high)
