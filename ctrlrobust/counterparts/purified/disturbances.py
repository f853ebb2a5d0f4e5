"""What is known of the initial state and the disturbances, in coordinates free of their units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from ctrlrobust.checks import as_array, as_choice, as_symmetric, as_vector
from ctrlrobust.counterparts.algebra import Image, Product
from ctrlrobust.counterparts.chance import BOUNDED_METHODS, Knowledge
from ctrlrobust.counterparts.conic_set import as_set
from ctrlrobust.counterparts.purified.plant import Plant
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.counterparts.shapes import Box
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector, square_root
from ctrlrobust.risk.bounds import sample_size, violation_level
from ctrlrobust.risk.guarantee import INDEPENDENT, Guarantee
from ctrlrobust.runtime.limits import require_memory

# Scenarios that fix the scales and moments. The guarantee rests on the others alone.
_PILOT_DRAWS, _PILOT_SHARE = 1000, 10


class Gaussian:
    """A normal distribution, for disturbances or an initial state.

    Parameters
    ----------
    covariance : float or array_like
        Of one step, with independent steps, or of the whole sequence. A number stands for that
        multiple of the identity.
    mean : float or array_like, optional
        Of one step, or a row for each step.
    """

    def __init__(self, covariance: Any, *, mean: Any = 0.0) -> None:
        self.covariance, self.mean = as_array(covariance, "covariance"), as_array(mean, "mean")

    def __repr__(self) -> str:
        return f"Gaussian(covariance of shape {self.covariance.shape})"


@dataclass(frozen=True, eq=False)
class Cause:
    """The vector ``center + shape @ ξ``.

    Attributes
    ----------
    region
        The set of all ξ, with its center at zero; None if ξ is normal or known by scenarios.
    root
        ``root @ root.T`` is the covariance of ξ, where that is known.
    """

    center: Vector
    shape: Matrix
    region: UncertaintySet | None
    root: Matrix | None

    @property
    def size(self) -> int:
        return self.shape.shape[1]

    def joined(self, later: "Cause") -> "Cause":
        """Return the two as one vector, with independent parts."""
        parts = [part for part in (self, later) if part.size]
        regions = [part.region for part in parts if part.region]
        own = np.zeros((self.size, 0)) if self.root is None else self.root
        return Cause(
            np.concatenate([self.center, later.center]),
            scipy.linalg.block_diag(self.shape, later.shape),
            product(regions) if len(regions) == len(parts) else None,
            None if later.root is None else scipy.linalg.block_diag(own, later.root),
        )


def product(regions: list[UncertaintySet]) -> UncertaintySet:
    if not regions:
        return Image(Box(0, 0), np.zeros(0), np.zeros((0, 1)))
    return regions[0] if len(regions) == 1 else Product([(region, 1) for region in regions])


def is_sampled(disturbance: Any) -> bool:
    return callable(disturbance) or isinstance(disturbance, np.ndarray | list | tuple)


def initial_state(x0: Any, n: int) -> Cause:
    if isinstance(x0, Gaussian | UncertaintySet):
        return sequence(x0, n, 1, None, "x0")
    return Cause(as_vector(0 if x0 is None else x0, "x0", n), np.zeros((n, 0)), None, None)


def sequence(given: Any, size: int, steps: int, covariance: Any, name: str) -> Cause:
    """Return ``steps`` vectors of length ``size`` that are normal, or lie in a set."""
    if isinstance(given, Gaussian):
        shape = _root(given.covariance, size, steps)
        whole = given.mean.size == size * steps
        mean = as_vector(
            given.mean.ravel() if whole else given.mean, "mean", None if whole else size
        )
        return Cause(np.resize(mean, size * steps), shape, None, np.eye(shape.shape[1]))
    region = as_set(given, name)
    if region.dimension not in (size, size * steps):
        raise ModelError(
            f"{name} must be a set of dimension {size}"
            + (f" (each step) or {size * steps} (all steps)" if steps > 1 else "")
            + f", not {region.dimension}."
        )
    copies = size * steps // region.dimension
    low, high = region._limits
    varies = np.tile(high - low > 1e-12 * np.abs(region.center), copies)
    center, units = np.tile(region.center, copies), np.tile(region._units, copies)
    normalize = np.diag(1 / units)[varies]
    whole_region = region if copies == 1 else Product([(region, copies)])
    root = None if covariance is None else normalize @ _root(covariance, size, steps)
    image = Image(whole_region, -normalize @ center, normalize)
    return Cause(center, np.diag(units)[:, varies], image, root)


def _root(covariance: Any, size: int, steps: int) -> Matrix:
    covariance = as_array(covariance, "covariance")
    copies = 1 if covariance.shape == (size * steps,) * 2 else steps
    matrix = as_symmetric(covariance, "covariance", size * steps // copies, "semidefinite")
    return np.kron(np.eye(copies), square_root(matrix).T)


def safe_region(start: Cause, noise: Cause, given: Any, method: Any, risk: float) -> UncertaintySet:
    """Return a set of ξ over which a constraint must hold to fail with at most this probability."""
    if isinstance(given, Gaussian):
        method = as_choice(method or "gaussian", "method for a Gaussian", ["gaussian"])
    elif isinstance(given, Box):
        method = as_choice(method or "ballbox", "method for a Box", BOUNDED_METHODS)
    else:
        raise ModelError("With epsilon, disturbance must be a Box, a Gaussian, or scenarios.")
    regions = [start.region] if start.region and start.size else []
    if size := noise.size + (0 if start.region else start.size):
        known = noise.root is not None and method == "lagrangian"
        covariance = noise.root @ noise.root.T if known and noise.root is not None else None
        regions.append(Knowledge(Box(0, 0, dimension=size), covariance).safe_set(method, risk))
    return product(regions)


class SampledDisturbances:
    """Disturbance sequences: the rows of an array, or draws of a function of a generator."""

    def __init__(self, source: Any, plant: Plant, rng: np.random.Generator) -> None:
        self._shape = plant.horizon, plant.size("disturbances")
        self._sampler: Callable[[], Any] | None = None
        if callable(source):
            self._sampler = lambda: source(rng)
            pilot = self._as_rows([source(rng) for _ in range(_PILOT_DRAWS)])
        else:
            given = self._as_rows(source)
            pilot, self._kept = np.split(given, [max(len(given) // _PILOT_SHARE, 1)])
        center = pilot.mean(axis=0)
        deviations = pilot.std(axis=0)
        units = np.where(deviations > 1e-12 * np.abs(center), deviations, 1)
        root = np.linalg.qr((pilot - center) / units).R.T / np.sqrt(len(pilot))
        self.cause = Cause(center, np.diag(units), None, root)

    def _as_rows(self, scenarios: Any) -> Matrix:
        array = as_array(scenarios, "disturbance")
        (T, size) = self._shape
        if array.shape[1:] not in ((T, size), (T * size,)) or not len(array):
            raise ModelError(
                f"disturbance must be a set, a Gaussian, or scenarios that each have the shape "
                f"{self._shape}; these have {array.shape[1:]}."
            )
        return array.reshape(len(array), -1)

    def draw(self, dimension: int, epsilon: float | None, beta: float) -> tuple[Matrix, Guarantee]:
        """Return enough scenarios, as ξ, for a convex program with this many variables."""
        advice = "Limit memory, shorten the horizon, or accept a larger epsilon."
        if self._sampler:
            epsilon = epsilon or 0.05
            count = sample_size(epsilon, beta, dimension)
            require_memory(50.0 * count * self.cause.size, f"{count:,} scenarios", advice)
            rows = self._as_rows([self._sampler() for _ in range(count)])
        else:
            rows = self._kept
            reached = violation_level(len(rows), beta, dimension) if len(rows) >= dimension else 1
            if reached >= 1 or reached > (epsilon or 1):
                needed = sample_size(epsilon or 0.05, beta, dimension)
                raise ModelError(
                    f"A law with {dimension} variables needs {needed * 10 // 9 + 1} scenarios for "
                    f"epsilon = {epsilon or 0.05:g}, and disturbance has too few. {advice}"
                )
            epsilon = reached
        guarantee = Guarantee(epsilon, beta, len(rows), "the bound of Campi and Garatti")
        unique = "the optimum is unique, which a small quadratic term makes it"
        guarantee = replace(guarantee, assumptions=(INDEPENDENT, unique))
        return (rows - self.cause.center) / np.diag(self.cause.shape), guarantee
