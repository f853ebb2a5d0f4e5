"""Stability of a polytope of plants: one Lyapunov matrix that all vertices share.

`stability_radius`, `robust_stability` and `decay_rate` come here for a `PolytopicSystem`. A
result's ``perturbation`` is then the list of weights for `PolytopicSystem.at`.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.spectrum import growth, name_eigenvalue, unstable_eigenvalue
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.lmi.certificates.lyapunov import LyapunovCertificate
from ctrlrobust.lmi.certificates.performance import PolytopeCertificate
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.mu.kyp import prove_nominal
from ctrlrobust.lmi.polytope.common_lyapunov import CommonLyapunovSearch
from ctrlrobust.lmi.results import DecayRate, RobustStability, StabilityRadius
from ctrlrobust.models import PolytopicSystem, UncertainSystem
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.runtime.limits import Deadline, blas_threads

_TOLERANCE = 1e-3  # each further digit costs three semidefinite programs
_FARTHEST = 1e6  # how far out to look, in levels at which the vertices differ by as much as A


def polytope_radius(system: PolytopicSystem, deadline: Deadline) -> StabilityRadius:
    """Bound the factor by which the polytope can be scaled about its centre and stay stable."""
    rays = _Rays(system)
    if (pole := unstable_eigenvalue(system.nominal.A, bool(rays.step))) is not None:
        return StabilityRadius(
            lower=0.0,
            upper=0.0,
            lyapunov_upper=0.0,
            tightness=1.0,
            converged=True,
            perturbation=rays.weights(0, 0).tolist(),
            frequency=rays.frequency(pole),
            reason=f"The nominal system has a pole at {name_eigenvalue(pole)}.",
        )
    if proof := _prove_every_level(system):
        return StabilityRadius(
            lower=math.inf, upper=math.inf, certificate=proof, tightness=1.0, converged=True
        )
    with blas_threads(system.nominal.nstates):
        search = CommonLyapunovSearch(system, deadline)
        farthest = _FARTHEST * rays.natural_level
        first = _largest(lambda level: search.check(level, 0), farthest, 0.1)
        upper, perturbation_fields = rays.first_unstable(
            first.level if first else 0, farthest, deadline
        )
        best = _largest(lambda level: search.prove(level, 0), min(upper, farthest), _TOLERANCE)
        lower = best.level if best else 0.0
        above = lower * (1 + 4 * _TOLERANCE)
        ceiling = above if 0 < above < upper and search.is_refuted(above) else upper
    return StabilityRadius(
        lower=lower,
        upper=upper,
        certificate=best,
        lyapunov_upper=ceiling,
        tightness=1.0,
        converged=ceiling <= 1.01 * lower,
        reason="The time ran out." if deadline.expired else "" if best else "No proof was found.",
        **perturbation_fields,
    )


def polytope_stability(
    system: PolytopicSystem, level: float, deadline: Deadline
) -> RobustStability:
    """Decide whether every plant of the polytope, scaled by ``level``, is stable."""
    search = CommonLyapunovSearch(system, deadline)
    rays = _Rays(system)
    with blas_threads(system.nominal.nstates):
        weights, _ = rays.slowest(level)
        pole = unstable_eigenvalue(system.at(weights).A, bool(rays.step))
        if pole is not None:
            return RobustStability(
                status="unstable",
                level=level,
                perturbation=weights.tolist(),
                frequency=rays.frequency(pole),
                reason=f"A plant of the polytope has a pole at {name_eigenvalue(pole)}.",
            )
        if proof := search.prove(level, 0):
            reason = "The proof was checked."
            return RobustStability(status="stable", level=level, certificate=proof, reason=reason)
    reason = "No unstable plant was found, and no Lyapunov matrix that the vertices share."
    return RobustStability(status="unknown", level=level, reason=reason + search.caveat)


def polytope_decay(system: PolytopicSystem, level: float, deadline: Deadline) -> DecayRate:
    """Bound the slowest decay over the polytope, scaled by ``level``."""
    search = CommonLyapunovSearch(system, deadline)
    rays = _Rays(system)
    with blas_threads(system.nominal.nstates):
        weights, upper = rays.slowest(level)
        best = None
        highest = min(upper, 18 / rays.step) if rays.step else upper
        if 0 < highest < math.inf and search.prove(level, 0):
            best = _largest(lambda decay: search.prove(level, decay), highest, _TOLERANCE)
    lower = best.decay if best else -math.inf if system.nominal.nstates else math.inf
    return DecayRate(
        lower=lower, upper=upper, level=level, certificate=best, perturbation=weights.tolist()
    )


def _largest(
    prove: Callable[[float], PolytopeCertificate | None], top: float, tolerance: float
) -> PolytopeCertificate | None:
    """Bisect for the largest value below ``top`` that can be proved. It is often next to top."""
    best, low, high = None, 0.0, top
    for value in (top * (1 - 1e-6), top * (1 - tolerance)):
        if proof := prove(value):
            return proof
    while low < high * (1 - tolerance) and high > 1e-20 * top:
        value = math.sqrt(low) * math.sqrt(high) or high / 8
        if proof := prove(value):
            best, low = proof, value
        else:
            high = value
    return best


def _prove_every_level(system: PolytopicSystem) -> LyapunovCertificate | None:
    """Return a proof if the entries that vary lie on no feedback path, and so move no pole."""
    varies = np.any([vertex.A != system.nominal.A for vertex in system.vertices], axis=0)
    if varies.diagonal().any() or (varies & varies.T).any() or varies.sum() > 1000:
        return None
    loop = MDelta.of(UncertainSystem.from_intervals(system.nominal, varies))
    return prove_nominal(loop, math.inf) if loop.is_open() else None


class _Rays:
    """Constant plants on rays from the centre through vertices, edges and random inner points."""

    def __init__(self, system: PolytopicSystem) -> None:
        self.step = sampling_time(system.nominal)
        count = len(system.vertices)
        vertices = np.array([vertex.A for vertex in system.vertices])
        d = balance(np.abs(vertices).max(axis=0))
        self.center = rescale(system.nominal.A, d)
        budget = int(3e5 / (len(d) + 8) ** 2.5) + 1
        corners = np.eye(count)
        pairs = itertools.islice(itertools.combinations(corners, 2), budget // 6)
        edges = [t * a + (1 - t) * b for a, b in pairs for t in (0.25, 0.5, 0.75)]
        inner = np.random.default_rng(0).dirichlet(np.full(count, min(1, 2 / count)), budget // 2)
        self.through = np.vstack([corners, *edges, inner])
        self.directions = np.tensordot(self.through, rescale(vertices, d) - self.center, 1)

    @property
    def natural_level(self) -> float:
        """The level at which the vertices differ from the centre by as much as its own size."""
        size = max(np.abs(self.center).max(initial=0), bool(self.step))
        return float(size / (np.abs(self.directions).max(initial=0) or size))

    def weights(self, ray: int, level: float) -> Vector:
        """Return the weights of the plant that lies on a ray at a level."""
        return level * self.through[ray] + (1 - level) / self.through.shape[1]

    def frequency(self, pole: complex) -> float:
        """Return a pole's frequency in radians per unit of time."""
        return abs(float(np.angle(pole)) / self.step if self.step else pole.imag)

    def slowest(self, level: float) -> tuple[Vector, float]:
        """Return the weights of the plant found to decay most slowly, and its rate."""
        worst = np.array([self._growth(self.directions * share * level) for share in (1, 0.5, 0)])
        row, ray = np.unravel_index(np.argmax(worst), worst.shape)
        with np.errstate(divide="ignore"):
            rate = -np.log1p(max(worst.max(), -1)) / self.step if self.step else -worst.max()
        return self.weights(int(ray), level * (1 - row / 2)), float(rate) + 0.0

    def first_unstable(
        self, stable: float, farthest: float, deadline: Deadline
    ) -> tuple[float, dict[str, Any]]:
        """Go outwards from a stable level. Return the first unstable one, and its witness."""
        level, ratio = stable or farthest / _FARTHEST**2, 1.2
        while level < farthest and not deadline.expired:
            stable, level, ratio = level, level * ratio, ratio * 1.02
            rays = np.flatnonzero(self._growth(level * self.directions) > 0)
            if not rays.size:
                continue
            while level > stable * (1 + 1e-8):
                middle = (stable + level) / 2
                unstable = self._growth(middle * (1 - 1e-9) * self.directions[rays]) > 0
                if unstable.any():
                    level, rays = middle, rays[unstable]
                else:
                    stable = middle
            poles = np.linalg.eigvals(self.center + level * self.directions[rays[0]]) + 0j
            pole = complex(poles[np.argmax(growth(poles, bool(self.step)))])
            weights = self.weights(rays[0], level).tolist()
            return level, {"perturbation": weights, "frequency": self.frequency(pole)}
        return math.inf, {}

    def _growth(self, changes: Matrix) -> Vector:
        poles = np.linalg.eigvals(self.center + changes) + 0j
        return np.asarray(growth(poles, bool(self.step)).max(axis=-1, initial=-math.inf))
