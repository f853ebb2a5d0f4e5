"""Multipliers, and their optimisation over a few frequencies.

With ``M̂ = T M T⁻¹``, the *gain* β at a frequency is given by the largest eigenvalue of
``M̂* M̂ + G* M̂ + M̂* G = β²``. No Δ of norm below 1/β closes the loop there. T commutes with every Δ.
G is skew, and lives in the real scalar blocks. Real multipliers also cover time-varying blocks.

The largest eigenvalue over all frequencies is not smooth, so a p-norm of all of them stands in
for it. Its weights are at the same time a dual solution.

References
----------
SLICOT, *AB13MD: upper bound on the structured singular value*.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize, minimize_scalar

from ctrlrobust.linalg.balancing import power_of_two
from ctrlrobust.linalg.hermitian import HermitianSpectrum
from ctrlrobust.linalg.types import ComplexArray, Vector
from ctrlrobust.models.structure import BlockStructure
from ctrlrobust.runtime.limits import Deadline, OutOfTime

type Array = NDArray[Any]  # real or complex; a diagonal matrix may be held as a vector

_NEGLIGIBLE = 1e-7  # a direction of less weight does not change the gradient
_FEW_CHANNELS = 32  # up to here, all eigenvectors of a stack cost less than a few of each matrix


def adjoint(X: Array) -> Array:
    """Return the conjugate transpose of a matrix, of each one in a stack, or of a diagonal."""
    return X.conj() if X.ndim == 1 else X.conj().mT


def times(F: Array, X: Array) -> Array:
    """Return ``F X`` for a matrix or a diagonal F."""
    return F[:, None] * X if F.ndim == 1 else F @ X


def inverse(F: Array) -> Array:
    """Return the inverse of a matrix or a diagonal."""
    return 1 / F if F.ndim == 1 else np.linalg.inv(F)


def divide(X: Array, F: Array) -> Array:
    """Return ``X F⁻¹`` for a matrix or a diagonal F."""
    return X / F if F.ndim == 1 else X @ np.linalg.inv(F)


def dense(F: Array) -> Array:
    """Return a diagonal as a matrix."""
    return np.diag(F) if F.ndim == 1 else F


@dataclass(frozen=True, eq=False)
class DGScalings:
    """The scaling T and the skew term G, both diagonal unless a block is repeated."""

    T: Array
    G: Array

    @classmethod
    def diagonal(cls, scales: Vector, structure: BlockStructure) -> Self:
        """Return the multipliers that only scale each channel."""
        T = np.diag(scales) if structure.repeated else scales
        return cls(T, np.zeros(T.shape))

    @classmethod
    def from_unscaled(cls, S: Array, G: Array, level: float) -> Self:
        """Undo `unscaled`."""
        T = adjoint(np.linalg.cholesky(S))
        return cls(T, adjoint(inverse(T)) @ divide(G, T) / level**2)

    def scale(self, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array]:
        """Return the matrices of M̂."""
        return divide(B, self.T), times(self.T, C), divide(times(self.T, D), self.T)

    def normalized(self, B: Array, C: Array, level: float) -> Self:
        """Use the free common factor of T to give the scaled B and ``level C`` the same size."""
        inputs, outputs = (np.abs(M).max(initial=0) for M in (divide(B, self.T), times(self.T, C)))
        ratio = math.sqrt(inputs / level) / math.sqrt(outputs) if outputs else 1.0
        return replace(self, T=self.T * power_of_two(np.array(ratio)))

    def weights(self, C: Array, D: Array, level: float) -> tuple[Array, Array, Array]:
        """Return Q, R and S of the form in (x, w) that is negative where ``level β < 1``.

        C and D are those of M̂.
        """
        C, D, G = level * C, level * D, level * dense(self.G)
        R = adjoint(D) @ (D + G) + adjoint(G) @ D - np.eye(len(D))
        return adjoint(C) @ C, R, adjoint(C) @ (D + G)

    def unscaled(self, level: float) -> tuple[Array, Array]:
        """Return S and G of ``level² z* S z - w* S w + 2 Re z* G w``, in the original channels."""
        S = dense(self.T).conj().T @ dense(self.T)
        G = times(adjoint(self.T), times(level**2 * self.G, dense(self.T)))
        return (S + adjoint(S)) / 2, (G - adjoint(G)) / 2


class ResponseStack(NamedTuple):
    """A stack of responses ``left @ right``, or simply ``left`` where right is None."""

    left: ComplexArray
    right: ComplexArray | None = None

    def scaled(self, T: Array) -> "ResponseStack":
        """Return ``T M T⁻¹``."""
        if self.right is None:
            return ResponseStack(divide(times(T, self.left), T))
        return ResponseStack(times(T, self.left), divide(self.right, T))

    def form(self, G: Array) -> tuple[ComplexArray, ComplexArray, ComplexArray | None]:
        """Return ``M* M + G* M + M* G`` and M on an orthonormal basis of inputs, and the basis."""
        if self.right is None:
            if not G.any():
                return adjoint(self.left) @ self.left, self.left, None
            skew = times(adjoint(G), self.left)
            return adjoint(self.left) @ self.left + skew + adjoint(skew), self.left, None
        basis, triangle = np.linalg.qr(adjoint(self.right))  # factors are used only without G
        M = self.left @ adjoint(triangle)
        return adjoint(M) @ M, M, basis

    def squared_gains(self, multipliers: DGScalings) -> Vector:
        """Return β² at each frequency. With G it may be negative."""
        return np.linalg.eigvalsh(self.scaled(multipliers.T).form(multipliers.G)[0])[:, -1]


class WorstDirections(NamedTuple):
    """The directions that make up the p-norm: stacks of scaled inputs w and outputs z."""

    log_norm: float
    largest: float
    values: Array
    w: ComplexArray
    z: ComplexArray


def worst_directions(
    scaled: ResponseStack, G: Array, p: float, floor: float = 0.0
) -> WorstDirections:
    """Return the p-norm of the positive β² and of ``floor``, with p the sharpness.

    Each direction is weighted, so that the logarithm of the norm changes by ``Σ w* dH w``.
    """
    H, M, basis = scaled.form(G)
    is_large = H.shape[-1] > _FEW_CHANNELS
    if is_large:
        spectra = [HermitianSpectrum(matrix) for matrix in H]
        values = np.array([spectrum.values for spectrum in spectra])
    else:
        values, vectors = np.linalg.eigh(H)
    largest = float(values.max())
    top = max(largest, floor, np.finfo(float).tiny)
    with np.errstate(under="ignore"):
        ratios = np.maximum(values, 0) / top
        slopes = ratios ** (p - 1)
        total = float((slopes * ratios).sum() + (floor / top) ** p) or 1.0
    counts = (slopes > _NEGLIGIBLE).sum(axis=1)
    kept = max(int(counts.max()), 1)
    if is_large:
        vectors = np.zeros((*values.shape, kept), complex)
        for k in np.flatnonzero(counts):
            vectors[k, :, -counts[k] :] = spectra[k].leading_vectors(counts[k])
    w = vectors[..., -kept:] * np.sqrt(slopes[:, None, -kept:] / (total * top))
    log_norm = math.log(top) + math.log(total) / p
    return WorstDirections(
        log_norm, largest, values[:, None, -kept:], w if basis is None else basis @ w, M @ w
    )


class ScalingParameters:
    """Real coordinates for a step in the multipliers: ``exp(s) + N`` on T, and a skew term on G."""

    def __init__(self, structure: BlockStructure, constant: bool) -> None:
        self.constant, self.group = constant, structure.group
        self.lower = np.nonzero(np.tril(structure.entry >= 0, -1))
        entries, self.ties = np.unique(structure.entry[self.lower], return_inverse=True)
        self.pairs = np.nonzero(np.tril(structure.free, -1))
        self.singles = np.flatnonzero(structure.scalar_channels & constant)
        self.scales = int(self.group.max()) + 1
        lower, pairs = (len(places) * (1 + constant) for places in (entries, self.pairs[0]))
        ends = np.cumsum([0, self.scales, lower, pairs, len(self.singles)]).tolist()
        self.parts = [slice(ends[k], ends[k + 1]) for k in range(4)]
        self.size = ends[-1]

    @property
    def has_skew(self) -> bool:
        """Whether there is more to the multipliers than a diagonal T."""
        return self.size > self.scales

    def step(self, x: Vector) -> tuple[Array, Array]:
        """Return the factor on T and the term on G."""
        scales, lower, skew, singles = (x[part] for part in self.parts)
        diagonal = np.exp(scales)[self.group]
        G = np.zeros(len(diagonal), complex if self.constant else float)
        if self.constant:
            G[self.singles] = 1j * singles
        if not lower.size:
            return diagonal, G
        N, K = np.zeros((2, len(G), len(G)), G.dtype)
        N[self.lower] = lower.view(G.dtype)[self.ties]
        K[self.pairs] = skew.view(G.dtype)
        return np.diag(diagonal) + N, np.diag(G) + K - adjoint(K)

    def gradient(self, U: Array, G: Array, worst: WorstDirections, skew_unit: Vector) -> Vector:
        """Return the gradient of the log norm at the factor U, with G's step in ``skew_unit``."""
        w, z = worst.w, worst.z
        y, v = z + times(G, w), worst.values * w - times(adjoint(G), z)
        if U.ndim == 1:
            by_T = 2 * (y * z.conj() - v * w.conj()).real.sum(axis=(0, 2))
            by_G = 2 * (z * w.conj()).imag.sum(axis=(0, 2)) * skew_unit**2
            return np.concatenate([np.bincount(self.group, by_T), by_G[self.singles]])
        by_T = divide(2 * (y @ adjoint(z) - v @ adjoint(w)).sum(axis=0), adjoint(U))
        by_G = 2 * (z @ adjoint(w)).sum(axis=0) * np.outer(skew_unit, skew_unit)
        by_entry = np.zeros(self.ties.max() + 1, complex)
        np.add.at(by_entry, self.ties, by_T[self.lower])
        pairs = np.concatenate([by_entry, (by_G - adjoint(by_G))[self.pairs]])
        return np.concatenate(
            [
                np.bincount(self.group, (np.diag(by_T) * np.diag(U)).real),
                pairs.view(float) if self.constant else pairs.real,
                np.diag(by_G).imag[self.singles],
            ]
        )


def minimize_p_norm(
    parameters: ScalingParameters,
    samples: ResponseStack,
    start: DGScalings,
    *,
    p: float,
    enough: float,
    steps: int,
    deadline: Deadline,
) -> DGScalings:
    """Lower the p-norm of the gains by quasi-Newton steps, but stop at the gain ``enough``."""
    gain = math.sqrt(max(samples.squared_gains(start).max(), 0))
    if gain <= enough:
        return start
    scaled = samples.scaled(start.T)
    scaled = scaled._replace(left=scaled.left / gain)
    G0 = start.G / gain
    floor = (enough / gain) ** 2
    skew_unit = _skew_unit(scaled, G0, parameters)
    units = skew_unit**2 if G0.ndim == 1 else np.outer(skew_unit, skew_unit)
    best = np.zeros(parameters.size)
    lowest = math.inf

    def objective(x: Vector) -> tuple[float, Vector]:
        nonlocal best, lowest
        U, K = parameters.step(x)
        G = G0 + units * K
        worst = worst_directions(scaled.scaled(U), G, p, floor / 2)
        if worst.log_norm < lowest or worst.largest < floor:
            best = x.copy()
            lowest = worst.log_norm
        if worst.largest < floor:
            raise _GoodEnough
        deadline.check()
        return worst.log_norm, parameters.gradient(U, G, worst, skew_unit)

    # Factors are accurate only near the scaling for which they were truncated.
    reach = np.full(parameters.size, 30.0)
    reach[: parameters.scales] = 6 if samples.right is None else 1.5
    options = {"maxfun": steps, "maxcor": 30, "ftol": 2e-5 / p, "gtol": 1e-4 / parameters.size}
    with suppress(_GoodEnough, OutOfTime):
        minimize(objective, best, jac=True, bounds=Bounds(-reach, reach), options=options)
    U, K = parameters.step(best)
    return DGScalings(U * start.T if U.ndim == 1 else U @ start.T, gain * (G0 + units * K))


def _skew_unit(scaled: ResponseStack, G: Array, parameters: ScalingParameters) -> Vector:
    """Return for each channel the square root of a step in G that makes a difference."""
    unit = 1 + (np.abs(G) if G.ndim == 1 else np.abs(G).max(axis=1))
    if parameters.singles.size:  # G acts through the channel's phase and its coupling to the others
        M = scaled.left
        effect = np.linalg.norm(M - M.real * np.eye(len(G)), axis=2).max(axis=0)
        unit = np.maximum(unit, np.where(effect > 1e-9, 0.1 / (effect + 1e-9), 0))
    return np.sqrt(unit)


def uniform_skew(
    parameters: ScalingParameters, samples: ResponseStack, start: DGScalings
) -> DGScalings:
    """Return the best of the skew terms that are the same in every scalar channel.

    That one number often does most of the work when the uncertain channels are nearly passive.
    """
    x = np.zeros(parameters.size)
    unit = math.sqrt(max(samples.squared_gains(start).max(), 0))
    x[parameters.parts[-1]] = unit
    direction = parameters.step(x)[1]

    def at(position: float) -> DGScalings:
        return DGScalings(start.T, math.sinh(position) * direction)

    def worst(position: float) -> float:
        return float(np.arcsinh(samples.squared_gains(at(position)).max() / (unit**2 or 1)))

    return at(minimize_scalar(worst, bounds=(-6, 6), options={"xatol": 0.1}).x)


class _GoodEnough(Exception):
    """Leaves the optimiser from inside its line search."""
