"""Singular values and Hamiltonian tests for whole stacks of matrices and systems."""

import numpy as np

from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix, Vector

_RUNNER_UP = 0.7  # a singular value below this share of the largest seldom overtakes it in a step


def largest_singular_values(G: ComplexArray) -> Matrix:
    """Return the spectral norm of each matrix, by a formula where one side is at most 2."""
    G = G.mT if G.shape[-2] > G.shape[-1] else G
    if G.shape[-2] > 2:
        return np.sqrt(np.linalg.eigvalsh(G @ G.conj().mT)[..., -1])
    squares = np.vecdot(G, G).real
    if G.shape[-2] == 1:
        return np.sqrt(squares[..., 0])
    first, second = squares[..., 0], squares[..., 1]
    cross = np.abs(np.vecdot(G[..., 0, :], G[..., 1, :]))
    return np.sqrt((first + second) / 2 + np.hypot((first - second) / 2, cross))


def leading_singular_vectors(
    G: ComplexArray, is_peak: Mask
) -> tuple[Indices, Indices, Vector, ComplexArray, ComplexArray]:
    """Return the number of a matrix, the rank of a singular value, and that value as ``u G v``.

    Every matrix gives its largest. At a peak, those that one step may make the largest come too.
    """
    U, values, Vh = np.linalg.svd(G, full_matrices=False)
    wanted = is_peak[:, None] & (values > _RUNNER_UP * values[:, :1])
    wanted[:, 0] = True
    point, rank = np.nonzero(wanted)
    return point, rank, values[point, rank], U[point, :, rank].conj(), Vh[point, rank].conj()


def may_cross(
    systems: tuple[Matrix, Matrix, Matrix, Matrix],
    levels: Vector,
    discrete: bool,
    band: tuple[float, float],
) -> Mask:
    """Mark the systems whose Hamiltonian matrix may have an imaginary eigenvalue in the band."""
    A, B, C, D = systems
    identity = np.eye(A.shape[1])
    try:
        if discrete:
            inverse = np.linalg.inv(A + identity)
            D = D - C @ inverse @ B
            A, B, C = inverse @ (A - identity), 2 * inverse @ B, C @ inverse
        C, D = C / (levels[:, None, None] + 1e-150), D / (levels[:, None, None] + 1e-150)
        R = np.eye(B.shape[2]) - D.mT @ D
        drift = A + B @ np.linalg.solve(R, D.mT @ C)
        weight = C.mT @ (C + D @ np.linalg.solve(R, D.mT @ C))
        H = np.block([[drift, B @ np.linalg.solve(R, B.mT)], [-weight, -drift.mT]])
        eigenvalues = np.linalg.eigvals(H)
    except np.linalg.LinAlgError:
        return np.ones(len(A), dtype=bool)
    sizes = np.abs(eigenvalues)
    noise = 1e-5 * sizes + 1e-11 * sizes.max(axis=1, keepdims=True, initial=0)
    frequencies = 2 * np.arctan(sizes) if discrete else sizes
    in_band = (0.99 * band[0] <= frequencies) & (frequencies <= 1.01 * band[1])
    return np.asarray(((np.abs(eigenvalues.real) <= noise) & in_band).any(axis=1))
