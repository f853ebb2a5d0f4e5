"""A damping ratio for a large uncertain loop, by weights on the modes that lack it.

Every plant's poles lie in the damping's region if the nominal ones do, and the response M from w to
z stays below one on its boundary under some D and G scalings. M peaks beside the poles, so one
eigendecomposition tells how much deeper inside each must lie, and the scalings are chosen to make
that little. By the symmetric root locus, a weight q on a mode with the decay rate σ, which the
inputs reach by g, makes that rate ``√(σ² + q g²)``. One Riccati equation on the boundary then gives
the Lyapunov matrix, which is complex.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.optimize

from ctrlrobust.linalg.riccati_doubling import solve_game
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector, symmetric
from ctrlrobust.lmi.certificates.dissipation import Multiplier
from ctrlrobust.lmi.lft.plant import PartitionedPlant, twice
from ctrlrobust.lmi.riccati.scalings import MultiplierParameters
from ctrlrobust.models.regions import LMIRegion

_INSIDE = 0.01  # of a pole's decay rate: its least distance from the boundary
_BESIDE = np.array([0, -0.6, 0.6])  # where M is taken, along the boundary, in depths of the pole
_WATCHED = 24  # poles that the scalings are fitted to
_FITS, _FIT_STEPS = 3, 8  # rounds of fitting the scalings and the depths to each other
_WIDEST = 4.0  # of G, and of the logarithm of D: beyond, the peaks between the samples grow
_AIM = 0.92  # of the peak that is allowed, so that few steps are needed although modes interact
_TRUSTED = 0.15  # of a decay rate: residues of close modes cancel only if none moves much further
_LONGEST_SHIFT = 2.0  # times the decay rate: further, and the modes are others
_WITHOUT_COST = 1e4  # times the multiplier, beside a weight that only makes the inequality strict


@dataclass(frozen=True, eq=False)
class DampingScalings:
    """D and G, relative to the cost's multiplier. The point holds log D, and then G's diagonal."""

    base: MultiplierParameters
    scalar_w: Indices
    scalar_z: Indices
    point: Vector

    @classmethod
    def of(cls, base: MultiplierParameters, plant: PartitionedPlant) -> Self:
        """Start from the cost's multiplier, with G at zero."""
        scalars = [channel for channel in plant.channels if channel.scalar]
        w = np.array([i for channel in scalars for i in channel.w], dtype=np.intp)
        z = np.array([i for channel in scalars for i in channel.z], dtype=np.intp)
        return cls(base, w, z, np.zeros(len(np.unique(base.of_w)) + len(w)))

    def factors(self) -> tuple[Matrix, Matrix, Matrix]:
        """Return the matrices that scale z and w, and G, which maps the scaled z to w."""
        base, G = self.base, np.zeros(self.base.multiplier.cross.T.shape)
        G[self.scalar_w, self.scalar_z] = self.point[len(self.point) - len(self.scalar_w) :]
        sides = (base.of_z, base.multiplier.on_z), (base.of_w, base.multiplier.on_w)
        on_z, on_w = (np.exp(self.point[i, None]) * np.linalg.cholesky(S).T for i, S in sides)
        return on_z, on_w, G

    def peaks(self, responses: ComplexArray) -> tuple[Vector, Matrix]:
        """Return the least β with ``M* M + j β (G M - M* G') <= β²``, and its gradients."""
        on_z, on_w, G = self.factors()
        M, p = on_z @ responses @ np.linalg.inv(on_w), len(G)
        pencil = np.zeros((len(M), sum(G.shape), sum(G.shape)), complex)
        pencil[:, :p, :p], pencil[:, p:, :p] = 1j * (G @ M - (G @ M).conj().mT), M
        values, vectors = np.linalg.eigh(pencil)
        x, y = vectors[:, :p, -1], vectors[:, p:, -1]
        moved, pull = np.matvec(M, x), y.conj() + 1j * x.conj() @ G
        groups = np.eye(len(self.point) - len(self.scalar_w))
        by_D = (pull * moved) @ groups[self.base.of_z] - (np.matvec(M.mT, pull) * x) @ groups[
            self.base.of_w
        ]
        by_G = 1j * x[:, self.scalar_w].conj() * moved[:, self.scalar_z]
        return values[:, -1], 2 * np.hstack([by_D, by_G]).real


class ModalDamping:
    """A closed loop with no input, in its modes, and the region that its poles must lie in."""

    def __init__(self, loop: PartitionedPlant, region: LMIRegion) -> None:
        self.loop, self.region = loop, region
        (x, w, _), z = loop.columns, loop.rows[1]
        self._F, self._left = loop.matrix[x, x], loop.matrix[x, w]
        self._right, self._direct = loop.matrix[z, x], loop.matrix[z, w]
        F, (units, _) = scipy.linalg.matrix_balance(self._F, permute=False, separate=True)
        poles, V = np.linalg.eig(F)
        self._poles: ComplexArray = poles.astype(complex)
        self._rows = np.linalg.inv(V) / units
        self._residues = np.einsum("ij,jk->jik", self._right * units @ V, self._rows @ self._left)
        sizes = np.maximum(np.abs(poles), 1e-3)
        self._rates: Vector = -np.log(sizes) if loop.discrete else -poles.real
        if loop.discrete:
            center, radius = region.disc()
            offsets = self._poles - center
            self._depths, self._normals = radius - np.abs(offsets), offsets / np.abs(offsets)
        else:
            normal = region.linear.conjugate() / abs(region.linear)
            self._depths, self._normals = -(self._poles / normal).real, np.full(len(F), normal)

    def needed_depths(
        self, scalings: DampingScalings, peak: float
    ) -> tuple[Vector, DampingScalings]:
        """Return how deep each pole should lie for M to stay below ``peak``, with the scalings."""
        least = np.maximum(self._depths, 2 * _INSIDE * self._rates)
        is_inside = (self._depths > _INSIDE * self._rates).all()
        if not self.loop.channels:
            return self._depths if is_inside else least, scalings
        depths = least
        for fit in range(_FITS + 1):
            responses = self._responses(self._depths if is_inside and not fit else depths)
            peaks = self._peaks(scalings, responses)[0]
            if is_inside and not fit and peaks.max() < peak:
                return self._depths, scalings
            if fit < _FITS:
                scalings = self._fitted(scalings, responses, depths / (_AIM * peak), peaks)
                peaks = self._peaks(scalings, responses)[0]
            if is_inside and not fit and peaks.max() < peak:
                return self._depths, scalings
            depths = np.clip(depths * peaks / (_AIM * peak), least, least + _TRUSTED * self._rates)
        return depths, scalings

    def _responses(self, depths: Vector) -> ComplexArray:
        """Return M on the boundary beside each pole, if the poles lay at these depths."""
        poles = self._poles - (depths - self._depths) * self._normals
        points = poles[:, None] + (depths * self._normals)[:, None] * (1 + 1j * _BESIDE)
        return np.tensordot(1 / (points[..., None] - poles), self._residues, 1) + self._direct

    @staticmethod
    def _peaks(scalings: DampingScalings, responses: ComplexArray) -> tuple[Vector, Matrix]:
        """Return the highest peak beside each pole, and its gradient."""
        peaks, slopes = scalings.peaks(responses.reshape(-1, *responses.shape[2:]))
        highest = peaks.reshape(len(responses), -1).argmax(1) + len(_BESIDE) * np.arange(
            len(responses)
        )
        return peaks[highest], slopes[highest]

    def _fitted(
        self, scalings: DampingScalings, responses: ComplexArray, factors: Vector, peaks: Vector
    ) -> DampingScalings:
        """Minimise the squares of the shifts. A pole needs the depth ``factors * peaks``."""
        watched = np.argsort((self._depths - factors * peaks) / self._rates)[:_WATCHED]
        mirrored = np.abs(self._poles[watched[: _WATCHED // 2], None].conj() - self._poles).argmin(
            1
        )
        watched = np.union1d(watched, mirrored)  # the G that helps a pole harms its conjugate
        factors, depths = (each[watched] / self._rates[watched] for each in (factors, self._depths))

        def squares(point: Vector) -> tuple[float, Vector]:
            peaks, slopes = self._peaks(replace(scalings, point=point), responses[watched])
            shifts = np.maximum(factors * peaks - depths, 0)
            return float(shifts @ shifts), 2 * (shifts * factors) @ slopes

        found = scipy.optimize.minimize(
            squares,
            scalings.point,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-_WIDEST, _WIDEST)] * len(scalings.point),
            options={"maxfun": _FIT_STEPS, "maxiter": _FIT_STEPS},
        )
        return replace(scalings, point=found.x)

    def weight_for(self, depths: Vector, least: float, B: Matrix, R: Matrix) -> Matrix:
        """Return the weight on the states that moves the poles to these depths: zero if none must.

        A pole that must move does so by at least the share ``least`` of its decay rate.
        """
        shares = np.clip((depths - self._depths) / self._rates, least, _LONGEST_SHIFT)
        shifts = np.where(depths > self._depths, shares * self._rates, 0)
        partners = np.abs(self._poles[:, None].conj() - self._poles).argmin(axis=1)
        shifts = np.maximum(shifts, shifts[partners])  # a real weight moves a pair alike
        weak = np.flatnonzero(shifts > 0)
        shifts, rates, rows = shifts[weak], self._rates[weak], self._rows[weak]
        reach = ((rows @ B) * np.linalg.solve(R, (rows @ B).conj().T).T).sum(axis=1).real
        weights = np.divide(
            shifts * (shifts + 2 * rates), reach, out=np.full(len(weak), np.nan), where=reach > 0
        )
        return symmetric(((rows.conj().T * weights) @ rows).real)

    def proof(self, scalings: DampingScalings, P: Matrix) -> tuple[ComplexArray, Multiplier] | None:
        """Return the Lyapunov matrix and the multiplier for the doubled loop. P gives the units."""
        n, discrete = len(P), self.loop.discrete
        center, radius = self.region.disc() if discrete else (0j, 1.0)
        factor = 1 / radius if discrete else self.region.linear
        F, left = _real(factor * (self._F - center * np.eye(n))), _real(factor * self._left)
        on_z, on_w, G = scalings.factors()
        parts = twice(on_z.T @ on_z), twice(on_w.T @ on_w), _real(-1j * on_z.T @ G.T @ on_w)
        multiplier = (
            Multiplier(*parts).times(_WITHOUT_COST).structured(self.loop.doubled().channels)
        )
        (on_z, on_w, cross), right, direct = multiplier, twice(self._right), twice(self._direct)
        Q = right.T @ on_z @ right + np.diag(np.tile(self._depths.min() * np.diag(P), 2))
        R = symmetric(direct.T @ (on_z @ direct + 2 * cross)) - on_w
        found = solve_game(F, left, Q, R, right.T @ (on_z @ direct + cross), discrete=discrete)
        if found is None:
            return None
        X = found.P / (2 * radius**2)
        return X[:n, :n] + X[n:, n:] + 1j * (X[n:, :n] - X[:n, n:]), multiplier


def _real(matrix: Any) -> Matrix:
    """Return the matrix that acts on real and imaginary parts as this one does."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
