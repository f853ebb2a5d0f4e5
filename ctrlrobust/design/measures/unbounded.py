"""The part of a weight that is unbounded on the axis: integrators, undamped poles, powers of s.

Such a term gives a finite norm only if the loop has zeros that cancel it. With ``N = (A - λ I)⁻¹``,

    G(s) / (s - λ)ᵏ = C Nᵏ (sI - A)⁻¹ B + Σⱼ Gⱼ / (s - λ)ᵏ⁻ʲ,

where the Gⱼ are the first k Taylor coefficients of G at λ. So where those vanish, the product is
the loop itself with another C. For sᵏ, A takes the place of N, and the Gⱼ are Markov parameters.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ctrlrobust.linalg.types import EPS, ComplexArray, Mask, Matrix

# A coefficient counts as zero below this share of the product's size, times the condition of N.
# That allows for the rounding in a plant's integrator that was converted or sampled.
_ROUNDING = 1e3 * EPS
_MOST_ROUNDING = 1e-5  # a loop that is stiffer than this allows is taken not to cancel
_SINGULAR = 64 * EPS  # a weight's A - λ I is singular if a singular value is below this share
_UNDAMPED = 1e-7  # as a damping ratio: how far rounding splits a double pole


class Cancellation(NamedTuple):
    """The C and D of a stack of weighted systems, with the terms that must vanish.

    ``leftovers`` has the coefficient of each power, and ``noise`` what rounding may put there.
    """

    C: Matrix
    D: Matrix
    leftovers: ComplexArray
    noise: Matrix


class Term(NamedTuple):
    """``Σ coefficients[k - 1] / (s - pole)ᵏ``, plus its conjugate if the pole is complex.

    For an infinite pole it is the polynomial ``Σ coefficients[k - 1] sᵏ``.
    """

    pole: complex
    coefficients: ComplexArray

    @property
    def is_polynomial(self) -> bool:
        return cmath.isinf(self.pole)

    @property
    def order(self) -> int:
        return len(self.coefficients)

    def repeated(self, count: int) -> "Term":
        """Return ``count`` copies side by side."""
        return Term(self.pole, np.kron(np.eye(count), self.coefficients) + 0j)

    def response(self, points: ComplexArray) -> ComplexArray:
        """Return its value at an array of points."""
        powers = np.arange(1, self.order + 1)
        if self.is_polynomial:
            return np.tensordot(points[..., None] ** powers, self.coefficients, 1)
        value = np.tensordot((points[..., None] - self.pole) ** -powers, self.coefficients, 1)
        if self.pole.imag:
            mirrored = (points[..., None] - self.pole.conjugate()) ** -powers
            value += np.tensordot(mirrored, self.coefficients.conj(), 1)
        return value

    def realize(self, decay: float, dt: float) -> tuple[Matrix, Matrix, Matrix]:
        """Return A, B and C of a Jordan chain for each input, with ``decay`` added to its rate."""
        pole = self.pole * math.exp(-decay * dt) if dt else self.pole - decay
        used = np.flatnonzero(self.coefficients.any(axis=(0, 1)))
        chain = pole * np.eye(self.order) + np.eye(self.order, k=-1)
        A = np.kron(chain, np.eye(len(used)))
        B = np.zeros((len(A), self.coefficients.shape[2]))
        B[np.arange(len(used)), used] = 1
        C = np.hstack(list(self.coefficients[:, :, used]))
        if not self.pole.imag:
            return A.real, B, C.real
        A = np.block([[A.real, -A.imag], [A.imag, A.real]])
        return A, np.vstack([B, 0 * B]), 2 * np.hstack([C.real, -C.imag])

    def times(self, A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> Cancellation:
        """Multiply a stack of systems by this term. None of them may have its pole."""
        pole = self.pole if self.pole.imag else self.pole.real
        N = A if self.is_polynomial else np.linalg.inv(A - pole * np.eye(A.shape[1]))
        powers = [C]
        for _ in range(self.order):
            powers.append(powers[-1] @ N)
        if self.is_polynomial:
            series = [D, *(power @ B for power in powers[:-1])]
        else:
            series = [D - powers[1] @ B, *(-power @ B for power in powers[2:])]
        R, orders = self.coefficients, range(self.order)
        weighted = np.sum([R[k] @ powers[k + 1] for k in orders], axis=0)
        direct = np.sum([R[k] @ series[k + 1] for k in orders if self.is_polynomial], axis=0)
        leftovers = np.array([sum(R[k] @ series[k - j] for k in orders[j:]) for j in orders])

        # Each leftover is compared with the product near the closest pole of the loop.
        reach = _sizes(N)
        if self.is_polynomial:
            share, inputs = np.array(_ROUNDING), B / (reach + 1e-300)
        else:
            share = np.minimum(_ROUNDING * np.maximum(_sizes(A) * reach, 1), _MOST_ROUNDING)
            inputs = N @ B
        size = (
            np.linalg.norm(weighted, axis=2)[:, :, None] * np.linalg.norm(inputs, axis=1)[:, None]
        )
        noise = np.array([share * size / (reach + 1e-100) ** (j + 1) for j in orders])
        weighted = (2 if self.pole.imag else 1) * weighted.real
        return Cancellation(weighted, np.real(direct) + np.zeros(size.shape), leftovers, noise)


def _sizes(stack: Matrix) -> Matrix:
    return np.asarray(np.linalg.norm(stack, axis=(1, 2), keepdims=True))


def cancels(parts: list[Cancellation]) -> Mask:
    """Mark the loops in which the sum of some parts leaves only rounding of the term's poles."""
    leftovers = np.abs(sum(part.leftovers for part in parts))
    return np.asarray((leftovers <= sum(part.noise for part in parts)).all(axis=(0, 2, 3)))


def split_off_terms(
    A: Matrix, B: Matrix, C: Matrix, discrete: bool
) -> tuple[tuple[Matrix, Matrix, Matrix], list[Term]]:
    """Write a balanced system as one that has no pole on the boundary, plus terms.

    Integrators are found by rank, since rounding moves the eigenvalues of a chain of three by 1e-5.
    """
    terms = []
    size = max(float(np.linalg.norm(A)), float(discrete))
    for pole in (1.0, -1.0) if discrete else (0.0,):
        U, count, order = _nilpotent_part(A - pole * np.eye(len(A)), size)
        if count:
            (A, B, C), (chain, into, out_of) = _decoupled(U.T @ A @ U, U.T @ B, C @ U, count)
            terms.append(_term(pole, np.triu(chain, 1), into, out_of, order))
    while (undamped := _undamped(np.linalg.eigvals(A) + 0j, discrete)).size:
        group = undamped[np.abs(undamped - undamped[0]) <= 10 * _UNDAMPED * np.abs(undamped[0])]
        centre = complex(group.mean())
        pole_pair = centre / abs(centre) if discrete else 1j * centre.imag

        def is_near(real: float, imaginary: float, centre: complex = centre) -> bool:
            return abs(complex(real, abs(imaginary)) - centre) <= 20 * _UNDAMPED * abs(centre)

        T, U, count = scipy.linalg.schur(A, sort=is_near)
        (A, B, C), (both, into, out_of) = _decoupled(T, U.T @ B, C @ U, count)
        T, U, count = scipy.linalg.schur(both, "complex", sort=lambda value: value.imag > 0)
        _, (chain, into, out_of) = _decoupled(T, U.conj().T @ into, out_of @ U, count)
        terms.append(_term(pole_pair, chain - centre * np.eye(count), into, out_of, count))
    return (A, B, C), [term for term in terms if term.order]


def _nilpotent_part(M: Matrix, size: float) -> tuple[Matrix, int, int]:
    """Return an orthogonal basis that starts with the null spaces of M, M², and so on.

    Also return their dimension, and how many powers it takes.
    """
    U, count, order = np.eye(len(M)), 0, 0
    while count < len(M):
        _, values, Vt = np.linalg.svd(U[:, count:].T @ M @ U[:, count:])
        # Each null space inherits the error of those before it.
        nullity = int((values <= _SINGULAR * 30**order * size).sum())
        if not nullity:
            break
        U[:, count:] = U[:, count:] @ Vt[::-1].T
        count, order = count + nullity, order + 1
    return U, count, order


def _undamped(poles: ComplexArray, discrete: bool) -> ComplexArray:
    upper = poles[poles.imag > 0]
    rates = np.log(upper) if discrete else upper
    return upper[np.abs(rates.real) <= _UNDAMPED * rates.imag + _SINGULAR * discrete]


def _decoupled(
    T: Matrix, B: Matrix, C: Matrix, count: int
) -> tuple[tuple[Matrix, Matrix, Matrix], tuple[Matrix, Matrix, Matrix]]:
    """Split a block triangular system into a sum: the last states, and the first ``count``."""
    first, last = slice(count), slice(count, None)
    X = np.zeros((count, 0))
    if count < len(T):
        X = scipy.linalg.solve_sylvester(T[first, first], -T[last, last], -T[first, last])
    return (
        (T[last, last], B[last], C[:, last] + C[:, first] @ X),
        (T[first, first], B[first] - X @ B[last], C[:, first]),
    )


def _term(pole: complex, nilpotent: Matrix, B: Matrix, C: Matrix, order: int) -> Term:
    """Return the term of ``C (sI - pole - nilpotent)⁻¹ B``, without what is only rounding."""
    coefficients = []
    for k in range(order):
        value = C @ np.linalg.matrix_power(nilpotent, k) @ B
        reach = max(np.linalg.norm(nilpotent), abs(pole) if pole.imag else 0) ** k
        noise = _ROUNDING * reach * np.outer(np.linalg.norm(C, axis=1), np.linalg.norm(B, axis=0))
        coefficients.append(np.where(np.abs(value) > noise * bool(k), value, 0))
    while coefficients and not coefficients[-1].any():
        coefficients.pop()
    return Term(complex(pole), np.array(coefficients, dtype=complex))
