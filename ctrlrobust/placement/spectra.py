"""The metrics that depend on a Gramian's eigenvalues: its log-determinant and the smallest one."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import EPS, Indices, Matrix, Vector, square_root, symmetric
from ctrlrobust.placement.candidates import Candidates
from ctrlrobust.placement.constraints import RemainingChoice
from ctrlrobust.placement.plants import DensePlant
from ctrlrobust.placement.relaxation import TIE
from ctrlrobust.placement.search import SetValue

_CACHE_BYTES = 2**28  # all Gramians of a small model, and little of any machine
_STEP_WORK = 2e8  # in states cubed, which is what trying one candidate costs: about a second
# The first-order promise of a candidate is a poor guide, so never try fewer; more rarely help.
_FEWEST_TRIED, _MOST_TRIED = 16, 400


class Size(NamedTuple):
    """The metric, and a log-determinant floored at rounding, which ranks singular Gramians too.

    The errors estimate what rounding does to each. The fields are in the order of `SetValue`.
    """

    value: Vector
    volume: Vector
    error: Vector
    volume_error: Vector


class Spectrum:
    """One plant's Gramian ``L W L' + regularization I``, where ``L' L`` is the weight.

    Gramians are held in units in which a typical selection's has a diagonal of ones. Candidates
    are counted among the free ones, and the required ones are in `base`.
    """

    def __init__(
        self,
        plant: DensePlant,
        candidates: Candidates,
        choice: RemainingChoice,
        scores: Vector,
        metric: str,
        regularization: float,
    ) -> None:
        self.plant, self.candidates, self.free, self.metric = plant, candidates, choice.free, metric
        root = square_root(plant.weight)
        if not root.size:
            raise ModelError(f"The weight is zero, so metric={metric!r} has nothing to measure.")
        typical = plant.gramians.controllability(
            candidates.excitation(plant.B, _typical_selection(scores, choice))
        )
        self.sizes = np.sqrt(np.abs(np.diag(typical)))
        # Without cancellation, so that an output which is nothing but rounding is seen as such.
        self.units = np.sqrt(root**2 @ self.sizes**2 + regularization)
        self.units[self.units == 0] = 1
        self.root = root / self.units[:, None]
        self.order = len(root)
        self.rounding = 8 * max(self.order, 16) * EPS
        self.base = np.diag(regularization / self.units**2) + self._gramian(choice.required)
        self.own = lru_cache(max(_CACHE_BYTES // self.base.nbytes, 1))(self._own)

    def _gramian(self, chosen: Indices) -> Matrix:
        B = self.plant.B @ self.candidates.wiring(chosen)[0]
        W = self.plant.gramians.controllability(B @ B.T, self.sizes)
        return symmetric(self.root @ W @ self.root.T)

    def _own(self, candidate: int) -> Matrix:
        return self._gramian(self.free[[candidate]])

    def stack(self, chosen: Indices) -> Matrix:
        """Return these candidates' own Gramians."""
        return np.array([self.own(int(i)) for i in chosen]).reshape(-1, self.order, self.order)

    def total(self, chosen: Indices) -> Matrix:
        """Return the Gramian of a selection."""
        return sum((self.own(int(i)) for i in chosen), self.base)

    def slopes(self, Y: Matrix) -> Vector:
        """Return ``trace(Y W_i)`` for all candidates, from one Lyapunov equation."""
        P = self.plant.gramians.observability(symmetric(self.root.T @ Y @ self.root))
        return self.candidates.scores(self.plant.B, P)[self.free]

    def size(self, W: Matrix) -> Size:
        """Judge a Gramian, or each in a stack. One within rounding of singular counts as such."""
        scaled, d = _at_most_unit_diagonal(W)
        eigenvalues = np.linalg.eigvalsh(scaled)
        regular = eigenvalues[..., 0] > self.rounding
        floored = np.log(np.maximum(eigenvalues, self.rounding)).sum(axis=-1)
        volume = floored + 2 * np.log(d * self.units).sum(axis=-1)
        resolved = np.where(eigenvalues > self.rounding, eigenvalues, np.inf)
        error = TIE + (4 * EPS / resolved).sum(axis=-1)
        if self.metric == "logdet":
            return Size(np.where(regular, volume, -np.inf), volume, error, error)
        smallest = np.where(regular, self.smallest(self.whitener(W)) if regular.any() else 0, 0.0)
        return Size(smallest, volume, error * smallest, error)

    def whitener(self, W: Matrix) -> Matrix:
        """Return R with ``R' W R = I``, once W's eigenvalues are raised to the rounding level."""
        scaled, d = _at_most_unit_diagonal(W)
        eigenvalues, vectors = np.linalg.eigh(scaled)
        return (
            vectors / np.sqrt(np.maximum(eigenvalues, self.rounding))[..., None, :] / d[..., None]
        )

    def smallest(self, whitener: Matrix) -> Vector:
        """Return the smallest eigenvalue in the user's units, accurate however graded they are."""
        root = whitener / self.units[:, None]
        return np.asarray(1 / np.linalg.eigvalsh(root @ root.mT)[..., -1])


class SpectralObjective:
    """The mean or the worst of the plants' metrics, as a `SetObjective`."""

    def __init__(self, spectra: list[Spectrum], worst: bool) -> None:
        self.spectra = spectra
        self.worst = worst and len(spectra) > 1
        self.states = max(len(s.sizes) for s in spectra)
        self.shortlist = int(np.clip(_STEP_WORK / self.states**3, _FEWEST_TRIED, _MOST_TRIED))

    def combine(self, values: Matrix) -> Vector:
        """Combine one row for each plant."""
        return np.asarray(values.min(axis=0) if self.worst else values.mean(axis=0))

    def merits(self, chosen: Indices, added: Indices) -> list[SetValue]:
        """Return the `SetValue` of ``chosen`` with each of ``added`` in turn."""
        each = np.array([s.size(s.total(chosen) + s.stack(added)) for s in self.spectra])
        return [SetValue(*row) for row in self._combined(each).T.tolist()]

    def merit(self, chosen: Indices) -> SetValue:
        """Return the `SetValue` of a selection."""
        each = np.array([s.size(s.total(chosen)) for s in self.spectra])
        return SetValue(*self._combined(each).tolist())

    def _combined(self, sizes: Matrix) -> Matrix:
        """Combine one `Size` for each plant. The errors are those of the plants that count."""
        values, errors = sizes[:, :2], sizes[:, 2:]
        if self.worst:
            errors = np.take_along_axis(errors, values.argmin(axis=0)[None], axis=0)
        return np.concatenate([self.combine(values), errors.mean(axis=0)])

    def promise(self, chosen: Indices, added: Indices) -> Vector:
        """Return how fast each of ``added`` would raise the volume of ``chosen``."""
        whiteners = (s.whitener(s.total(chosen)) for s in self.spectra)
        slopes = [s.slopes(R @ R.T) for s, R in zip(self.spectra, whiteners, strict=True)]
        return np.asarray(np.log1p(slopes).sum(axis=0)[added])


def _at_most_unit_diagonal(W: Matrix) -> tuple[Matrix, Matrix]:
    d = np.sqrt(np.maximum(np.diagonal(W, axis1=-2, axis2=-1), 1))
    return W / d[..., None] / d[..., None, :], d


def _typical_selection(scores: Vector, choice: RemainingChoice) -> Vector:
    """Spread the count evenly, but let no candidate weigh more than the median one."""
    weights = np.zeros(len(scores))
    weights[choice.free] = choice.rules.count / max(len(choice.free), 1)
    weights[choice.required] = 1
    active = (weights > 0) & (scores > 0)
    if active.any():
        weights[active] *= np.minimum(np.median(scores[active]) / scores[active], 1)
    return weights
