"""Certificates of performance. Each rebuilds its inequalities from what it claims."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ctrlrobust.linalg.coordinates import Coordinates
from ctrlrobust.linalg.types import Matrix, is_hermitian
from ctrlrobust.linalg.verified import VerifiedMatrix, all_positive
from ctrlrobust.lmi.certificates.base import Certificate
from ctrlrobust.lmi.certificates.dissipation import (
    Multiplier,
    dissipation,
    growth,
    impulse_energy,
    multiplier_form,
)
from ctrlrobust.lmi.certificates.specification import Claim, FeedbackSpecification
from ctrlrobust.lmi.lft.plant import Model, plants_of
from ctrlrobust.models.regions import LMIRegion
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.models.uncertain import UncertainSystem


@dataclass(frozen=True, eq=False, repr=False)
class _Storage(Certificate):
    """A Lyapunov matrix for every plant of a model, up to a level."""

    system: Model
    level: float
    P: Matrix

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.P)} states, level {self.level:.6g}>"

    def _check(self, exact: bool, exact_fallback: bool) -> bool:
        def forms(lift: Callable[[Matrix], VerifiedMatrix]) -> list[VerifiedMatrix]:
            P = lift(_real(self._storage()))
            return [P, *self._forms(P)]

        return (
            0 <= self.level < math.inf
            and is_hermitian(self.P, self.system.nominal.nstates)
            and all_positive(forms, exact=exact, exact_fallback=exact_fallback)
        )

    def _storage(self) -> Matrix:
        """Return P in the states in which the inequalities are written."""
        return self.P

    def _forms(self, P: VerifiedMatrix) -> Iterator[VerifiedMatrix]:
        """Yield the matrices that must be positive definite."""
        raise NotImplementedError

    def _stability(self, decay: float = 0) -> LMIRegion:
        return LMIRegion.of_decay(decay, sampling_time(self.system.nominal))


@dataclass(frozen=True, eq=False, repr=False)
class PolytopeCertificate(_Storage):
    """A proof that ``x' P x`` falls along every trajectory of a polytope of plants.

    Attributes
    ----------
    system : PolytopicSystem
        The plants.
    level : float
        The factor by which the polytope is scaled about its centre.
    P : numpy.ndarray
        The Lyapunov matrix that all vertices share.
    decay : float
        The rate at which the state is proved to decay.
    """

    decay: float = 0.0

    def _forms(self, P: VerifiedMatrix) -> Iterator[VerifiedMatrix]:
        plants = [plant.without_inputs() for plant in plants_of(self.system, self.level)]
        claim = Claim("stability", plants, self._stability(self.decay))
        _require(self.decay >= 0)
        yield from _forms_of(claim, P, Multiplier.of_blocks((), ()))


@dataclass(frozen=True, eq=False, repr=False)
class GainCertificate(_Storage):
    """A proof of stability, and of a bound on the H2 or H∞ norm, for every perturbation.

    Attributes
    ----------
    system : UncertainSystem or PolytopicSystem
        The plants.
    level : float
        The size of the uncertainty.
    P : numpy.ndarray
        The matrix of the storage function ``x' P x``. If the system's states are so ill conditioned
        that no floating-point matrix will do, the proof is held in better ones, and P is its
        rounding.
    bound : float
        The bound on the norm.
    multipliers : mapping
        The S-procedure multiplier of each inequality.
    impulse : numpy.ndarray or None
        For the H2 norm, a matrix W such that an impulse d gives an output energy of at most
        ``d' W d``. None for the H∞ norm.
    """

    bound: float
    multipliers: Mapping[str, Multiplier]
    impulse: Matrix | None = None
    _coordinates: Coordinates | None = None
    _inner: Matrix | None = None

    def _storage(self) -> Matrix:
        if self._coordinates is None or self._inner is None:
            _require(self._coordinates is None)
            return self.P
        _require(
            isinstance(self.system, UncertainSystem) and is_hermitian(self._inner, len(self.P))
        )
        _require(self._coordinates.restores(self._inner, self.P))
        return self._inner

    def _forms(self, P: VerifiedMatrix) -> Iterator[VerifiedMatrix]:
        kind = type(P)
        plants = [
            replace(p, coordinates=self._coordinates) for p in plants_of(self.system, self.level)
        ]
        weight = np.eye(self.system.nominal.noutputs)
        if self.impulse is None:
            claim = Claim("hinf", plants, self._stability(), weight, self.bound)
            yield from _forms_of(claim, P, self.multipliers["hinf"])
            return
        claim = Claim("energy", [p.without_inputs() for p in plants], self._stability(), weight)
        yield from _forms_of(claim, P, self.multipliers["energy"])
        _require(not any(p.has_direct_term() or p.impulse_enters_dynamics() for p in plants))
        W = kind.of(_real(self.impulse))
        multiplier = self.multipliers["impulse"].lifted(plants[0].channels, kind)
        yield multiplier[1]
        energy = self.multipliers["energy"].lifted(plants[0].channels, kind)
        yield from (-impulse_energy(plant, P, multiplier, energy, W) for plant in plants)
        yield _less_trace(_square(self.bound, 1, kind), W, len(self.impulse))


@dataclass(frozen=True, eq=False, repr=False)
class FeedbackCertificate(_Storage):
    """A proof that ``u = -K x`` meets its specification for every perturbation.

    P serves each claim without a matrix of its own. For each closed loop A(Δ), in continuous time,
    ``A(Δ)' P + P A(Δ) + 2 decay P + Q + K' R K`` is negative definite.

    Attributes
    ----------
    system : UncertainSystem or PolytopicSystem
        The plants, with the loop open.
    level : float
        The size of the uncertainty.
    P : numpy.ndarray
        The Lyapunov matrix: ``x' P x`` bounds the cost from the state x.
    K : numpy.ndarray
        The gain.
    cost : float
        A bound on ``trace(E' P E)``.
    specification
        The weights, and the decay rate, damping, H∞ bound and input limit that are proved. Its
        attributes are named as the arguments of `robust_feedback`.
    multipliers : mapping
        The S-procedure multiplier of each inequality.
    hinf_scale : float
        The multiple of P that is the storage function of the H∞ bound.
    reach : float
        For the input limit: the state never leaves the ellipsoid ``x' P x <= reach``.
    storages : mapping or None
        By name, the Lyapunov matrices of the claims that have their own. The cost's is always P,
        and that of ``damping`` is Hermitian.
    """

    K: Matrix
    cost: float
    specification: FeedbackSpecification
    multipliers: Mapping[str, Multiplier] = field(default_factory=dict)
    hinf_scale: float = 1.0
    reach: float = math.inf
    storages: Mapping[str, Any] | None = None

    def _forms(self, P: VerifiedMatrix) -> Iterator[VerifiedMatrix]:
        kind = type(P)
        wanted = self.specification
        K = _real(self.K)
        _require(K.shape == self.system.nominal.B.T.shape)
        _require(wanted.decay >= 0 and self.hinf_scale > 0)
        _require(wanted.suits(self.system, self.level))
        for claim in wanted.claims(self.system, self.level):
            closed = claim._replace(plants=[replace(plant, gain=K) for plant in claim.plants])
            multiplier = self.multipliers[claim.name]
            own = (self.storages or {}).get(claim.name) if claim.name != "cost" else None
            if own is None:
                yield from _forms_of(closed, P * (self.hinf_scale if claim.gain else 1), multiplier)
            else:
                _require(is_hermitian(own, len(self.P)))
                yield from _forms_with_own_storage(closed, own, multiplier, kind)
            if claim.name == "cost":  # Q is semidefinite only up to rounding
                yield from _forms_of(closed._replace(weight=None), P, multiplier)
        E, cost = kind.of(wanted.disturbance), kind.of(np.array([[self.cost]]))
        yield _less_trace(cost, E.T @ P @ E, wanted.disturbance.shape[1])
        if wanted.input_limit is not None:
            start = kind.of(wanted.x0)
            count = wanted.x0.shape[1]
            yield kind.of(self.reach * np.eye(count)) - start.T @ P @ start
            for i in np.flatnonzero(wanted.input_limit != math.inf):
                row = kind.of(K[[i]])
                limit = wanted.input_limit[i]
                yield P * limit * abs(limit) - row.T @ row * self.reach


def _forms_of(claim: Claim, P: VerifiedMatrix, multiplier: Multiplier) -> Iterator[VerifiedMatrix]:
    kind = type(P)
    first = claim.plants[0]
    allowance = None
    if claim.gain is not None:
        inputs = first.columns[2]
        allowance = _square(claim.gain, inputs.stop - inputs.start - len(first.gain), kind)
    lifted = multiplier.lifted(
        (first.doubled() if claim.region.is_complex else first).channels, kind
    )
    yield lifted[1]
    for plant in claim.plants:
        yield -dissipation(plant, claim.region, P, lifted, claim.weight, allowance)


def _forms_with_own_storage(
    claim: Claim, storage: Any, multiplier: Multiplier, kind: type[VerifiedMatrix]
) -> Iterator[VerifiedMatrix]:
    """A region that needs complex signals has a Hermitian matrix, written here as a real one."""
    if not claim.region.is_complex:
        yield (P := kind.of(_real(storage)))
        yield from _forms_of(claim, P, multiplier)
        return
    yield (P := kind.of(np.block([[storage.real, -storage.imag], [storage.imag, storage.real]])))
    lifted = multiplier.lifted(claim.plants[0].doubled().channels, kind)
    yield lifted[1]
    for plant in claim.plants:
        signals = plant.doubled().signals(kind)
        yield -(growth(signals, claim.region, P) + multiplier_form(signals.z, signals.w, lifted))


def _real(matrix: Matrix) -> Matrix:
    _require(not np.iscomplexobj(matrix))
    return np.asarray(matrix, dtype=float)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("The certificate is malformed.")


def _square(bound: float, size: int, kind: type[VerifiedMatrix]) -> VerifiedMatrix:
    """Return ``bound² I``, with the sign of the bound so that a negative one proves nothing."""
    return kind.of(bound * np.eye(size)) * abs(bound)


def _less_trace(bound: VerifiedMatrix, matrix: VerifiedMatrix, size: int) -> VerifiedMatrix:
    for k in range(size):
        bound = bound - matrix[k : k + 1, k : k + 1]
    return bound
