"""The poorly damped modes of a large grid, from its sparse equations.

Shift-and-invert Arnoldi finds the eigenvalues nearest to a shift, and so all those in a disc around
it. Discs centred on the imaginary axis are added until they cover the sector of low damping.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, SuperLU, eigs, splu

from ctrlrobust.errors import InconclusiveError
from ctrlrobust.grid.detailed.descriptor import Descriptor
from ctrlrobust.grid.linear import NEGLIGIBLE
from ctrlrobust.linalg.types import ComplexArray, Vector

# Rotors swing between these frequencies, in Hz.
_SWINGS = (0.1, 3.0)
# The sector that is searched, as a damping ratio either way: three times the usual criterion.
_DAMPING = 0.15
_PER_SHIFT = 12  # eigenvalues asked of Arnoldi at first; doubled where the disc is too small
_TOLERANCE = 1e-9
# Eigenvalues closer than this, relative to their size, are one: identical units repeat theirs.
_SAME = 1e-6
# Where growing modes are looked for, in 1/s: from plant controls to converters' current loops.
_GROWTH_RATES = (0.03, 0.3, 3.0, 30.0, 300.0)
_RESTARTS = 6


class Eigenvectors(NamedTuple):
    """``J right = value E right`` and ``left' J = value left' E``, with ``left' E right = I``."""

    values: ComplexArray
    left: ComplexArray
    right: ComplexArray


def weak_eigenvectors(equations: Descriptor, band: tuple[float, float]) -> Eigenvectors:
    """Return the swings in a band of Hz whose damping ratio is within ±15%."""
    slope = _DAMPING / np.sqrt(1 - _DAMPING**2)
    covered = 2 * np.pi * max(band[0], _SWINGS[0])
    end = 2 * np.pi * min(band[1], _SWINGS[1])
    values, vectors = [np.zeros(0, complex)], [np.zeros((len(equations.E), 0), complex)]
    count = _PER_SHIFT
    while covered < end:
        center = covered * (1 + slope / 2)
        needed = np.hypot(center - covered, slope * center) * 1.1  # and a little more, to advance
        found, right, radius = _disc(equations, 1j * center, needed, count)
        count = max(_PER_SHIFT, int(np.sum(abs(found - 1j * center) <= needed)))
        # The disc covers the sector up to where its rim meets the sector's edge.
        reach = (center + np.sqrt(radius**2 * (1 + slope**2) - (slope * center) ** 2)) / (
            1 + slope**2
        )
        new = (covered <= found.imag) & (found.imag < min(reach, end))
        new &= abs(found.real) <= slope * found.imag
        values.append(found[new])
        vectors.append(right[:, new])
        covered = reach
    weak, right = np.concatenate(values), np.hstack(vectors)
    return Eigenvectors(weak, _left_vectors(equations, weak, right), right)


def growing_eigenvectors(equations: Descriptor) -> Eigenvectors:
    """Return the fastest growing mode, of any frequency, that a few steps of Arnoldi find.

    The Cayley transform ``(s + a) / (s - a)`` takes the right half-plane outside the unit circle,
    and Arnoldi finds first what is farthest out. That is what grows at a rate of about a.
    """
    states = equations.states
    mass = sparse.diags(equations.E, format="csc")[:, states]
    start = np.random.default_rng(0).standard_normal(len(states))
    values, vectors = [], []
    for rate in _GROWTH_RATES if len(states) > 2 else ():
        factors = _factors(equations, rate)

        def transformed(x: Vector, a: float = rate, lu: SuperLU = factors) -> Vector:
            return x + 2 * a * lu.solve(mass @ x)[states]

        cayley = LinearOperator((len(states), len(states)), transformed, dtype=float)
        try:
            images, found = eigs(
                cayley, 1, v0=start, tol=_TOLERANCE, ncv=min(40, len(states)), maxiter=_RESTARTS
            )
        except ArpackNoConvergence:  # nothing stands out from the stable modes near the circle
            continue
        if (value := rate + 2 * rate / (images[0] - 1)).real > NEGLIGIBLE:
            image = mass @ found[:, 0]
            values.append(value)
            vectors.append(factors.solve(image.real) + 1j * factors.solve(image.imag))
    if not values:
        return Eigenvectors(np.zeros(0, complex), *np.zeros((2, len(equations.E), 0), complex))
    fastest = int(np.real(values).argmax())
    growing, right = np.array(values[fastest : fastest + 1]), vectors[fastest][:, None]
    return Eigenvectors(growing, _left_vectors(equations, growing, right), right)


def _disc(
    equations: Descriptor, shift: complex, radius: float, count: int
) -> tuple[ComplexArray, ComplexArray, float]:
    """Return all eigenvalues in a disc of at least this radius, their vectors, and its radius."""
    factors, states = _factors(equations, shift), equations.states
    mass = sparse.diags(equations.E, format="csc")[:, states]
    inverse = LinearOperator(
        (len(states), len(states)), lambda x: factors.solve(mass @ x)[states], dtype=complex
    )
    start = np.random.default_rng(0).standard_normal(len(states)) + 0j
    while True:
        count = min(count, len(states) - 2)
        try:
            inverted, vectors = eigs(inverse, count, v0=start, tol=_TOLERANCE, ncv=2 * count + 30)
        except ArpackNoConvergence as error:
            raise InconclusiveError(
                f"The search for modes near {shift.imag / (2 * np.pi):.2f} Hz did not converge."
            ) from error
        reached = float(1 / abs(inverted).min())
        if reached >= radius or count == len(states) - 2:
            right = factors.solve(mass @ vectors) / inverted
            return shift + 1 / inverted, right, max(reached, radius)
        count *= 2


def _left_vectors(equations: Descriptor, values: ComplexArray, right: ComplexArray) -> ComplexArray:
    """Take two steps of inverse iteration at each eigenvalue, with equal ones together."""
    E, left = equations.E[:, None], np.zeros_like(right)
    remaining = np.ones(len(values), bool)
    while remaining.any():
        value = values[remaining.argmax()]
        same = remaining & (abs(values - value) <= _SAME * abs(value))
        factors = _factors(equations, value * (1 + _TOLERANCE))
        block = factors.solve(E * factors.solve(E * right[:, same].conj(), "T"), "T")
        left[:, same] = block @ np.linalg.pinv(right[:, same].T @ (E * block))
        remaining &= ~same
    return left


def _factors(equations: Descriptor, shift: complex) -> SuperLU:
    # The factors are so sparse that SuperLU's dense panels only add fill.
    return splu((equations.J - sparse.diags(shift * equations.E)).tocsc(), relax=1, panel_size=1)
