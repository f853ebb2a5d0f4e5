"""The LMIs by which many plants share one Lyapunov matrix.

The variables are Y, which bounds every closed loop's state covariance, ``L = K Y``, and Z, which
bounds the input's covariance ``K Y K'``. Each plant enters through ``M = A Y - B L``, its closed
loop times Y. The cost bound is ``trace(Q Y) + trace(R Z)``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.models.regions import LMIRegion
from ctrlrobust.scenario.feedback.specification import Specification
from ctrlrobust.scenario.programs.constraints import Semidefinite

# The pole limits are tightened by this share, so that a solver's tolerance cannot cross them.
_MARGIN = 1e-5


@dataclass(frozen=True, eq=False)
class CommonLyapunovLMIs:
    """The scenario program of a goal, whose samples are the plants' matrices ``[A B]``.

    In discrete time they are ``[A - I, B] / step``, and W and the decay rate are per ``step`` too.
    """

    spec: Specification
    step: float

    @cached_property
    def _bases(self) -> tuple[Matrix, Matrix, Matrix]:
        """Y, L and Z at each unit vector of the variables."""
        n, m = self.spec.shape.states, self.spec.shape.inputs
        ends = np.cumsum([n * (n + 1) // 2, m * n, m * (m + 1) // 2])
        Y, L, Z = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
        return _symmetric_from(Y, n), L.reshape(-1, m, n), _symmetric_from(Z, m)

    def matrices(self, x: Vector) -> tuple[Matrix, Matrix]:
        """Return Y and L."""
        Y, L, _ = self._bases
        return np.tensordot(x, Y, 1), np.tensordot(x, L, 1)

    def objective(self) -> Vector:
        Y, _, Z = self._bases
        return np.tensordot(Y, self.spec.Q) + np.tensordot(Z, self.spec.R)

    def fixed(self) -> Semidefinite:
        """Return ``Z ⪰ L Y⁻¹ L'``, which also keeps Y semidefinite."""
        Y, L, Z = self._bases
        return _homogeneous(-np.block([[Y, L.mT], [L, Z]]))

    def __call__(self, samples: Matrix) -> list[Semidefinite]:
        """Return each plant's constraints: the Lyapunov inequality, then the pole limits."""
        Y, L, _ = self._bases
        # The variables come last in memory, where the solver wants them and sums run fastest.
        basis = np.moveaxis(np.concatenate([Y, -L], axis=1), 0, -1)
        M = np.moveaxis(np.tensordot(samples, basis, 1), -1, 1)
        Y = np.broadcast_to(Y, M.shape)
        if self.spec.discrete:
            return _discrete(M, Y, self.spec, self.step)
        return _continuous(M, Y, self.spec)


def dimension(spec: Specification) -> int:
    """Return the number of variables: the distinct entries of ``[[Y, L'], [L, Z]]``."""
    order = spec.shape.states + spec.shape.inputs
    return order * (order + 1) // 2


def _continuous(M: Matrix, Y: Matrix, spec: Specification) -> list[Semidefinite]:
    constraints = [Semidefinite(spec.W, M + M.mT)]
    if spec.decay:
        constraints.append(_homogeneous(M + M.mT + 2 * spec.decay * (1 + _MARGIN) * Y))
    if spec.damping:
        # The poles lie in the sector if they are still stable when turned through its angle.
        turned = np.exp(1j * np.arcsin(_tightened(spec.damping))) * M
        constraints.append(_homogeneous(_real_form(turned + turned.conj().mT)))
    return constraints


def _discrete(M: Matrix, Y: Matrix, spec: Specification, step: float) -> list[Semidefinite]:
    constraints = [Semidefinite(np.kron([[1, 0], [0, 0]], spec.W), _disc(M, Y, step, 0, 1).real)]
    if spec.decay:
        radius = np.exp(-spec.decay * (1 + _MARGIN) * step * spec.shape.dt)
        constraints.append(_homogeneous(_disc(M, Y, step, 0, radius)))
    if spec.damping:
        constraints.append(_homogeneous(_real_form(_disc(M, Y, step, *damping_disc(spec.damping)))))
    return constraints


def damping_disc(damping: float) -> tuple[complex, float]:
    """Return the centre and radius of a disc whose lens, with its mirror image, is well damped."""
    return LMIRegion.of_damping(_tightened(damping), step=1).disc()


def _tightened(damping: float) -> float:
    return damping * (1 + _MARGIN * (1 - damping))


def _disc(M: Matrix, Y: Matrix, step: float, center: complex, radius: float) -> NDArray[np.inexact]:
    """Return the matrix that is negative semidefinite when Y confines the poles to a disc.

    This is ``(F - c I) Y (F - c I)* ⪯ r² Y`` for the closed loop ``F = I + step M Y⁻¹``, multiplied
    out and divided by ``step``. Fast sampling then causes no cancellation.
    """
    reach = 1 - center
    corner = reach.conjugate() * M + reach * M.mT + (abs(reach) ** 2 - radius**2) / step * Y
    return np.block([[corner, np.sqrt(step) * M], [np.sqrt(step) * M.mT, -Y]])


def _real_form(hermitian: NDArray[np.inexact]) -> Matrix:
    return np.block([[hermitian.real, -hermitian.imag], [hermitian.imag, hermitian.real]])


def _homogeneous(F: NDArray[np.inexact]) -> Semidefinite:
    return Semidefinite(np.zeros(F.shape[-2:]), F.real)


def _symmetric_from(entries: Matrix, size: int) -> Matrix:
    matrices = np.zeros((len(entries), size, size))
    rows, columns = np.triu_indices(size)
    matrices[:, rows, columns] = matrices[:, columns, rows] = entries
    return matrices
