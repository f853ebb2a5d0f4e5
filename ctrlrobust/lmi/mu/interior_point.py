"""D and G scalings for a few frequencies at once, by a primal-dual interior-point method.

The program is: maximise t, where ``S - M* S M - M* G - G* M >= t I`` for each response M, and the
trace of S is fixed. It is convex, so where t cannot be positive the dual solution says why: it
holds signals w and ``z = M w`` that no scalings can tell from ``w = Δ z``.

Every inequality has the form ``c I - V* Π V >= 0``, with the same sparse matrix Π of unknowns. The
Newton equations therefore need only a few entries of two small matrices for each frequency, and a
solve takes milliseconds where a general solver takes a second. The steps are the usual ones: the
HKM direction, with a predictor and a corrector.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ctrlrobust.linalg.types import ComplexArray, Indices, Vector
from ctrlrobust.lmi.mu.dg_scalings import DGScalings, ResponseStack, adjoint, dense
from ctrlrobust.models.structure import BlockStructure

_LEAST_S = 1e-4  # beside the scalings of the start; the next fit can go further
_LARGEST_G = 100.0  # likewise. Much more would drown the proof in rounding
_STEPS = 30  # a safeguard: about eight decide the sign of t
_ACCURACY = 0.25  # of t: its sign matters, and that the scalings lie well inside
_TO_BOUNDARY = 0.95  # of the longest step
_FEW_PLACES = 60  # entries of Π, up to which one gather beats a product for each pair of cliques
_DENSE_ENTRIES = 2000  # below this, a sparse product costs more in overhead than it saves


class Fit(NamedTuple):
    """Scalings, their margin t, and the dual solution in the channels that they scale.

    Attributes
    ----------
    moments
        For each frequency, the sum of ``v v*`` over the dual's signals ``v = (z, w)``.
    """

    scalings: DGScalings
    margin: float
    moments: ComplexArray


class ScalingProgram:
    """The unknowns of one block structure, in ``Π = [[S, G, 0], [G*, -S, 0], [0, 0, t]]``."""

    def __init__(self, structure: BlockStructure) -> None:
        self.structure = structure
        m = self.order = len(structure.owner)
        entries = [_placed(S, G, m) for S, G in _basis(structure)]
        entries.append({(k, k): 1 + 0j for k in range(2 * m, 3 * m)})
        # The entries of Π fall into cliques: one for each repeated block, and many of one or two.
        links = np.array([place for entry in entries for place in entry]).T
        graph = csr_array((np.ones(links.shape[1]), tuple(links)), (3 * m, 3 * m))
        labels = connected_components(graph)[1]
        cliques = [np.flatnonzero(labels == label) for label in np.unique(labels[links])]
        sizes = sorted({*map(len, cliques)})
        self.cliques = [np.array([c for c in cliques if len(c) == size]) for size in sizes]
        places = [(i, j) for same in self.cliques for c in same.tolist() for i in c for j in c]
        self.rows, self.columns = np.array(places).T
        index = {place: k for k, place in enumerate(places)}
        unknowns, columns, values = zip(
            *(
                (k, index[at], value)
                for k, entry in enumerate(entries)
                for at, value in entry.items()
            ),
            strict=True,
        )
        basis: Any = csr_array((values, (unknowns, columns)), (len(entries), len(places)))
        is_small = len(entries) * len(places) <= _DENSE_ENTRIES
        self.basis, self.by_place = (
            M.toarray() if is_small else M for M in (basis, basis.T.tocsr())
        )
        identity, zero = np.eye(m), np.zeros((m, m))
        self.limits = [(np.vstack([zero, identity, zero]), -_LEAST_S)]
        if structure.scalar_channels.any():
            turned = (np.vstack([identity, sign * identity, zero]) for sign in (1j, -1j))
            self.limits += [(V / np.sqrt(2 * _LARGEST_G), 1.0) for V in turned]

    def fit(self, responses: ResponseStack, start: DGScalings, room: float) -> Fit:
        """Find scalings for responses enlarged by ``room``. A positive margin says they serve."""
        M, m = room * responses.scaled(start.T).left, self.order
        identities = np.broadcast_to(np.eye(m), M.shape)
        V = np.concatenate([M, identities, identities], axis=1)
        V = np.concatenate([V, [limit for limit, _ in self.limits]])
        offsets = np.append(np.zeros(len(M)), [offset for _, offset in self.limits])
        z, w = V[:, :m], V[:, m : 2 * m]
        constant = offsets[:, None, None] * np.eye(m) + adjoint(w) @ w - adjoint(z) @ z
        unknowns, X = self._solve(V, constant, len(M))

        found = self._matrix(unknowns)
        S, G = np.eye(m) + found[:m, :m], found[:m, m : 2 * m]
        step = DGScalings.from_unscaled(S, G / room, 1.0)
        T = step.T @ dense(start.T)
        scaled = scipy.linalg.block_diag(step.T, step.T) @ V[: len(M), : 2 * m]
        moments = scaled @ X[: len(M)] @ adjoint(scaled)
        is_diagonal = start.T.ndim == 1
        parts = (np.diag(T).real, np.diag(step.G)) if is_diagonal else (T, step.G)
        return Fit(DGScalings(*parts), unknowns[-1], moments)

    def _solve(
        self, V: ComplexArray, constant: ComplexArray, frequencies: int
    ) -> tuple[Vector, ComplexArray]:
        """Return the unknowns, with t last, and the dual matrix X of each inequality."""
        goal = np.eye(self.basis.shape[0])[-1]
        lowest = np.linalg.eigvalsh(constant[:frequencies]).min()
        unknowns = goal * (lowest - max(abs(lowest), 1))
        Z = constant - self._forms(V, unknowns)
        X = np.linalg.inv(Z)
        X /= np.trace(X[:frequencies].sum(axis=0)).real
        residual = 1.0  # the share of the dual's first infeasibility that is left
        with suppress(np.linalg.LinAlgError):  # rounding has ended the progress
            for _ in range(_STEPS):
                gap, t = np.vdot(X, Z).real, unknowns[-1]
                if gap < _ACCURACY * abs(t) and (t > 0 or residual < _ACCURACY * min(-t, 1)):
                    break
                change, dZ, dX, lengths = self._step(V, X, Z, goal)
                X, residual = X + lengths[0] * dX, (1 - lengths[0]) * residual
                Z, unknowns = Z + lengths[1] * dZ, unknowns + lengths[1] * change
        return unknowns, X

    def _step(
        self, V: ComplexArray, X: ComplexArray, Z: ComplexArray, goal: Vector
    ) -> tuple[Vector, ComplexArray, ComplexArray, Vector]:
        """Return the changes of the unknowns, of Z and of X, and the step lengths of X and of Z."""
        inverse_roots = np.linalg.inv(np.linalg.cholesky(np.stack([X, Z])))
        Z_inverse = adjoint(inverse_roots[1]) @ inverse_roots[1]
        factor = scipy.linalg.cho_factor(self._schur(V, X, Z_inverse), check_finite=False)

        def towards(
            target: ComplexArray,
        ) -> tuple[Vector, ComplexArray, ComplexArray, Vector]:
            change = scipy.linalg.cho_solve(
                factor, goal - self._traces(V, target), check_finite=False
            )
            dZ = -self._forms(V, change)
            dX = target - X - X @ dZ @ Z_inverse
            dX = (dX + adjoint(dX)) / 2
            relative = inverse_roots @ np.stack([dX, dZ]) @ adjoint(inverse_roots)
            shrinking = -np.linalg.eigvalsh(relative).min(axis=(1, 2))
            return change, dZ, dX, _TO_BOUNDARY / np.maximum(shrinking, _TO_BOUNDARY)

        _, dZ, dX, lengths = towards(np.zeros(X.shape, complex))
        gap = np.vdot(X, Z).real
        centering = (np.vdot(X + lengths[0] * dX, Z + lengths[1] * dZ).real / gap) ** 2
        mean_gap = gap / (len(X) * self.order)
        return towards((centering * mean_gap * np.eye(self.order) - dX @ dZ) @ Z_inverse)

    def _matrix(self, unknowns: Vector) -> ComplexArray:
        matrix = np.zeros((3 * self.order, 3 * self.order), complex)
        matrix[self.rows, self.columns] = self.by_place @ unknowns
        return matrix

    def _forms(self, V: ComplexArray, unknowns: Vector) -> ComplexArray:
        return np.asarray(adjoint(V) @ (self._matrix(unknowns) @ V))

    def _traces(self, V: ComplexArray, X: ComplexArray) -> Vector:
        """Return the inner product of X with the form of each unknown: the adjoint of `_forms`."""
        spread = (V @ X @ adjoint(V)).sum(axis=0)
        return np.asarray((self.basis @ spread[self.columns, self.rows]).real)

    def _schur(self, V: ComplexArray, X: ComplexArray, Z_inverse: ComplexArray) -> Vector:
        """Return ``trace(A_k X A_l Z⁻¹)`` for the forms A of all pairs of unknowns."""
        left, right = (V @ matrix @ adjoint(V) for matrix in (X, Z_inverse))
        if len(self.rows) <= _FEW_PLACES:
            left, right = (M[:, self.columns][:, :, self.rows] for M in (left, right))
            by_places = np.einsum("fab,fba->ab", left, right)
        else:
            left, right = (np.moveaxis(M, 0, -1) for M in (left, right))
            by_places = np.block(
                [[_between(left, right, a, b) for b in self.cliques] for a in self.cliques]
            )
        return np.asarray((self.basis @ (self.basis @ by_places).T).real)


def _between(left: ComplexArray, right: ComplexArray, a: Indices, b: Indices) -> ComplexArray:
    """Return ``Σ left[j, k] right[l, i]`` over the last axis, for places (i, j) and (k, l).

    Those lie in the cliques that are the rows of a and of b. Each pair takes one matrix product.
    """
    (p, r), (q, s) = a.shape, b.shape
    rows, columns = a[:, None, :, None], b[None, :, None, :]
    first, second = (
        M.reshape(p, q, r * s, -1) for M in (left[rows, columns], right[columns, rows])
    )
    products = (first @ second.mT).reshape(p, q, r, s, r, s)
    return products.transpose(0, 4, 2, 1, 3, 5).reshape(p * r * r, q * s * s)


_Entries = dict[tuple[int, int], complex]


def _basis(structure: BlockStructure) -> list[tuple[_Entries, _Entries]]:
    """Return a basis of the pairs (S, G) that fit a structure, with S of zero trace."""
    tied = [
        np.argwhere(structure.entry == k).tolist() for k in np.unique(structure.entry) if k >= 0
    ]
    first, *scales = (places for places in tied if places[0][0] == places[0][1])
    balance = {(i, i): -1 / len(first) + 0j for i, _ in first}
    for_S = [balance | {(i, i): 1 / len(places) + 0j for i, _ in places} for places in scales]
    for places in (places for places in tied if places[0][0] < places[0][1]):
        for_S += [_hermitian(places, unit) for unit in (1, 1j)]
    for_G = [
        {place: 1j * value for place, value in _hermitian([[i, j]], unit).items()}
        for i, j in np.argwhere(np.triu(structure.free)).tolist()
        for unit in ((1,) if i == j else (1, 1j))
    ]
    return [(S, {}) for S in for_S] + [({}, G) for G in for_G]


def _hermitian(places: list[list[int]], value: complex) -> _Entries:
    return {
        at: entry for i, j in places for at, entry in [((i, j), value), ((j, i), value.conjugate())]
    }


def _placed(S: _Entries, G: _Entries, m: int) -> _Entries:
    """Return the entries of Π."""
    entries = S | {(i + m, j + m): -value for (i, j), value in S.items()}
    entries |= {(i, j + m): value for (i, j), value in G.items()}
    return entries | {(j + m, i): value.conjugate() for (i, j), value in G.items()}
