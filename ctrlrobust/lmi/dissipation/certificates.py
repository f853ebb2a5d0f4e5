"""Certificates of performance. Each rebuilds its inequalities from what it claims."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ctrlrobust.linalg.types import Matrix
from ctrlrobust.lmi.arithmetic import Enclosure, Exact, Lifted
from ctrlrobust.lmi.dissipation.inequality import Multiplier, Region, dissipation, impulse_energy
from ctrlrobust.lmi.dissipation.plant import Model, Plant, plants_of
from ctrlrobust.lmi.dissipation.specification import Claim, Specification
from ctrlrobust.models.systems import sampling_time


@dataclass(frozen=True, eq=False, repr=False)
class _Storage:
    """A Lyapunov matrix for every plant of a model, up to a level."""

    system: Model
    level: float
    P: Matrix

    def verify(self, *, exact: bool = False) -> bool:
        """Check every claim again, without any solver.

        Parameters
        ----------
        exact : bool
            Use exact arithmetic on the stored numbers. The default uses floating point, with a
            bound on every rounding error.
        """
        kind = Exact if exact else Enclosure
        try:
            with np.errstate(all="ignore"):
                return (
                    0 <= self.level < math.inf
                    and np.shape(self.P) == self.system.nominal.A.shape
                    and np.array_equal(self.P, np.transpose(self.P))
                    and kind.of(self.P).is_positive()
                    and all(self._checks(kind))
                )
        except (ArithmeticError, LookupError, ValueError):  # wrong shapes, or numbers not finite
            return False

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.P)} states, level {self.level:.6g}>"

    def _checks(self, kind: type[Lifted]) -> Iterator[bool]:
        raise NotImplementedError

    def _stability(self, decay: float = 0) -> Region:
        return Region.of_decay(decay, sampling_time(self.system.nominal))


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

    def _checks(self, kind: type[Lifted]) -> Iterator[bool]:
        plants = [plant.without_inputs() for plant in plants_of(self.system, self.level)]
        claim = Claim("stability", plants, self._stability(self.decay))
        yield _holds(claim, kind.of(self.P), Multiplier.of_blocks((), ()))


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
        The matrix of the storage function ``x' P x``.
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

    def _checks(self, kind: type[Lifted]) -> Iterator[bool]:
        P, plants = kind.of(self.P), plants_of(self.system, self.level)
        weight = np.eye(self.system.nominal.noutputs)
        if self.impulse is None:
            claim = Claim("hinf", plants, self._stability(), weight, self.bound)
            yield _holds(claim, P, self.multipliers["hinf"])
            return
        free = [plant.without_inputs() for plant in plants]
        yield _holds(
            Claim("energy", free, self._stability(), weight), P, self.multipliers["energy"]
        )
        W, multiplier = kind.of(self.impulse), self.multipliers["impulse"]
        yield multiplier.is_valid(plants[0].channels, kind)
        for plant in plants:
            yield not has_direct_term(plant)
            yield impulse_energy(plant, P, [*map(kind.of, multiplier)], W).is_negative()
        yield _exceeds_trace(_square(self.bound, 1, kind), W, len(self.impulse))


@dataclass(frozen=True, eq=False, repr=False)
class FeedbackCertificate(_Storage):
    """A proof that ``u = -K x`` meets its specification for every perturbation.

    One matrix P serves all claims. For each closed loop A(Δ), in continuous time,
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
    """

    K: Matrix
    cost: float
    specification: Specification
    multipliers: Mapping[str, Multiplier] = field(default_factory=dict)
    hinf_scale: float = 1.0
    reach: float = math.inf

    def _checks(self, kind: type[Lifted]) -> Iterator[bool]:
        wanted, P = self.specification, kind.of(self.P)
        yield np.shape(self.K) == self.system.nominal.B.T.shape
        yield wanted.decay >= 0 and self.hinf_scale > 0
        for claim in wanted.claims(self.system, self.level):
            closed = claim._replace(plants=[replace(plant, gain=self.K) for plant in claim.plants])
            multiplier = self.multipliers[claim.name]
            yield _holds(closed, P * (self.hinf_scale if claim.gain else 1), multiplier)
            if claim.name == "cost":  # Q is semidefinite only up to rounding
                yield _holds(closed._replace(weight=None), P, multiplier)
        E = kind.of(wanted.disturbance)
        yield _exceeds_trace(
            kind.of(np.array([[self.cost]])), E.T @ P @ E, wanted.disturbance.shape[1]
        )
        if wanted.input_limit is not None:
            start, count = kind.of(wanted.initial_state), wanted.initial_state.shape[1]
            yield (kind.of(self.reach * np.eye(count)) - start.T @ P @ start).is_positive()
            for row, limit in zip(self.K, wanted.input_limit, strict=True):
                k = kind.of(row[None])
                yield limit == math.inf or (
                    limit > 0 and (P * limit * limit - k.T @ k * self.reach).is_positive()
                )


def has_direct_term(plant: Plant) -> bool:
    """Tell whether, in continuous time, some Δ lets the input reach the output at once."""
    if plant.discrete:
        return False
    (_, z, y), (_, w, u) = plant.rows, plant.columns
    linked = np.zeros((w.stop - w.start, z.stop - z.start), dtype=bool)
    for channel in plant.channels:
        linked[(channel.w, channel.z) if channel.scalar else np.ix_(channel.w, channel.z)] = True
    pattern = plant.matrix != 0
    reached = linked @ pattern[z, u].any(axis=1)
    for _ in reached:
        reached = reached | linked @ (pattern[z, w] @ reached)
    return bool(pattern[y, u].any() or (pattern[y, w] @ reached).any())


def _holds(claim: Claim, P: Lifted, multiplier: Multiplier) -> bool:
    kind, first = type(P), claim.plants[0]
    channels = (first.doubled() if claim.region.is_complex else first).channels
    allowance = None
    if claim.gain is not None:
        inputs = first.columns[2]
        allowance = _square(claim.gain, inputs.stop - inputs.start - len(first.gain), kind)
    lifted = [*map(kind.of, multiplier)]
    return multiplier.is_valid(channels, kind) and all(
        dissipation(plant, claim.region, P, lifted, claim.weight, allowance).is_negative()
        for plant in claim.plants
    )


def _square(bound: float, size: int, kind: type[Lifted]) -> Lifted:
    """Return ``bound² I``, with the sign of the bound so that a negative one proves nothing."""
    return kind.of(bound * np.eye(size)) * abs(bound)


def _exceeds_trace(bound: Lifted, matrix: Lifted, size: int) -> bool:
    for k in range(size):
        bound = bound - matrix[k : k + 1, k : k + 1]
    return bound.is_positive()
