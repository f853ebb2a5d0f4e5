"""Free coordinates for a multiplier: every point is a valid one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctrlrobust.linalg.types import Indices, Matrix, Vector, symmetric
from ctrlrobust.lmi.certificates.dissipation import Multiplier
from ctrlrobust.models.structure import BlockChannels


@dataclass(frozen=True, eq=False)
class MultiplierParameters:
    """The multiplier with the symmetric part ``D U' U D`` and the skew part ``D (N - N') D``.

    D is diagonal. U is unit upper triangular and N strictly lower triangular, and they differ
    from I and 0 only in the repeated scalars. The point holds the logarithms of D's free entries,
    and then for each repeated scalar a square matrix, whose two triangles are U's and N's.

    Attributes
    ----------
    of_w, of_z
        Which entry of the point scales each entry of w and of z.
    """

    of_w: Indices
    of_z: Indices
    repeated: Sequence[BlockChannels]
    point: Vector
    factor: float = 1.0

    @classmethod
    def of_diagonal(
        cls, channels: Sequence[BlockChannels], diagonal: Vector
    ) -> "MultiplierParameters":
        """Start from a diagonal ``on_w``. A full block takes its largest entry."""
        of_w, of_z = np.zeros(len(diagonal), int), np.zeros(sum(len(c.z) for c in channels), int)
        scales: list[float] = []
        for w, z, scalar in channels:
            of_w[w] = of_z[z] = len(scales) + (np.arange(len(w)) if scalar else 0)
            scales.extend(diagonal[w] if scalar else [diagonal[w].max()])
        repeated = [channel for channel in channels if channel.scalar and len(channel.w) > 1]
        squares = np.zeros(sum(len(channel.w) ** 2 for channel in repeated))
        return cls(of_w, of_z, repeated, np.append(np.log(scales) / 2, squares))

    def times(self, factor: float) -> "MultiplierParameters":
        """Scale the multiplier."""
        return replace(self, factor=self.factor * factor)

    def with_last_block_times(self, factor: float) -> "MultiplierParameters":
        """Scale the part of the last block, which is a full one."""
        point = self.point.copy()
        point[self.of_w[-1]] += np.log(factor) / 2
        return replace(self, point=point)

    def restricted(self, channels: Sequence[BlockChannels]) -> "MultiplierParameters":
        """Keep the part for the first blocks, which are these. Any others are full ones."""
        of_w = self.of_w[: sum(len(channel.w) for channel in channels)]
        of_z = self.of_z[: sum(len(channel.z) for channel in channels)]
        point = np.delete(self.point, np.unique(self.of_w[len(of_w) :]))
        return replace(self, of_w=of_w, of_z=of_z, point=point)

    @cached_property
    def multiplier(self) -> Multiplier:
        """The multiplier at this point."""
        on_z, on_w = np.diag(self._scales[self.of_z]), np.diag(self._scales[self.of_w])
        cross = np.zeros((len(on_z), len(on_w)))
        for (w, z, _), _, units, U, N in self._squares():
            on_z[np.ix_(z, z)] = on_w[np.ix_(w, w)] = symmetric(units * (U.T @ U))
            cross[np.ix_(z, w)] = units * (N - N.T)
        return Multiplier(on_z, on_w, cross)

    def derivatives(self, z: Matrix, w: Matrix, gramian: Matrix) -> tuple[Vector, Vector]:
        """Differentiate the form's mean, where the state has this Gramian and gives z and w.

        Return the gradient, and an estimate of the diagonal of the Hessian of the game's value.
        In each scale s that value is near ``a s + b / s``, and the means give both terms.
        """
        size = len(self.point)
        moved_z = z @ gramian
        moved_w = w @ gramian
        a = self._scales * np.bincount(self.of_z, (moved_z * z).sum(axis=1), size)
        b = self._scales * np.bincount(self.of_w, (moved_w * w).sum(axis=1), size)
        gradient, curvature = 2 * (a - b), 4 * np.abs(a + b)
        for (ws, zs, _), place, units, U, N in self._squares():
            by_S = units * (moved_z[zs] @ z[zs].T - moved_w[ws] @ w[ws].T)
            by_G = units * (moved_z[zs] @ w[ws].T - moved_w[ws] @ z[zs].T)
            own = self.of_w[ws]
            gradient[own] = 2 * (by_S * (U.T @ U) + by_G * (N - N.T)).sum(axis=1)
            gradient[place] = 2 * (np.triu(U @ by_S, 1) + np.tril(by_G, -1)).ravel()
            curvature[place] = np.add.outer(curvature[own], curvature[own]).ravel() / 2
        return gradient, curvature

    @cached_property
    def _scales(self) -> Vector:
        return self.factor * np.exp(2 * np.clip(self.point, -150, 150))

    def _squares(self) -> Iterator[tuple[BlockChannels, slice, Matrix, Matrix, Matrix]]:
        """Yield each repeated scalar with its place in the point, ``outer(D, D)``, U and N."""
        start = self.of_w.max(initial=-1) + 1
        for channel in self.repeated:
            size = len(channel.w)
            d = np.sqrt(self._scales[self.of_w[channel.w]])
            place = slice(start, start := start + size * size)
            M = self.point[place].reshape(size, size)
            yield channel, place, np.outer(d, d), np.eye(size) + np.triu(M, 1), np.tril(M, -1)
