"""Check a weight or a reference model, and fit it to a loop."""

from typing import Any

import numpy as np
import scipy.linalg

from ctrlrobust.checks import as_array, as_matrix
from ctrlrobust.design.forms import tustin
from ctrlrobust.design.measures.channel import Leak, Realization
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.spectrum import growth, name_eigenvalue
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.systems import as_system, is_system

# A pole on the boundary moves inside by this much of the loop's slow rate. That changes a norm by
# about as little, and still leaves a double integrator's gain far below one over rounding.
_LEAK = 1e-6
_ON_BOUNDARY = 1e-7  # relative: how far rounding splits a double pole


class Weight:
    """A number, a list of gains, a matrix or a system."""

    def __init__(self, weight: Any, name: str) -> None:
        self._name, self._timebase = name, 0
        if is_system(weight) or (isinstance(weight, tuple) and np.ndim(weight[0]) == 2):
            sys = as_system(weight, name)
            d = balance(sys.A, sys.B, sys.C)
            self._system = Realization(rescale(sys.A, d), sys.B / d[:, None], sys.C * d, sys.D + 0)
            self._timebase = sys.dt or 0
        else:
            gains = as_array(weight, name)
            D = np.diag(gains) if gains.ndim == 1 else as_matrix(gains, name)
            self._system = Realization.static(D)

    @property
    def is_one(self) -> bool:
        return not self._system.A.size and np.array_equal(self._system.D, [[1]])

    def realize(self, size: int, dt: float, rate: float | None) -> tuple[Realization, Leak | None]:
        """Fit it to ``size`` signals. Without a ``rate``, it may have no pole on the boundary."""
        A, B, C, D = self._system
        if D.size != 1 and D.shape[1] != size:
            raise ModelError(f"{self._name} has {D.shape[1]} inputs, but must have 1 or {size}.")
        own_dt = dt if self._timebase is True and dt else float(self._timebase)
        if A.size and own_dt and own_dt != dt:
            raise ModelError(f"{self._name} has dt={own_dt:g}, but the plant has dt={dt:g}.")
        step = 0.0 if own_dt else dt
        stable, count, shift = self._stable(A, own_dt, rate) if A.size else (A, 0, 0.0)
        leak = Leak(_sampled(self._system, step), count, shift / (own_dt or 1)) if count else None
        return _sampled(Realization(stable, B, C, D), step), leak

    def _stable(self, A: Matrix, dt: float, rate: float | None) -> tuple[Matrix, int, float]:
        """Move the poles on the boundary inside. Return A, how many have moved, and how far."""
        poles = np.linalg.eigvals(A).astype(complex)
        outside = growth(poles, dt > 0)
        size = 1.0 if dt else np.abs(A).sum(axis=0).max()
        leak = _LEAK * (rate or 0) * (dt or 1)
        noise = _ON_BOUNDARY * size
        if outside.max() > noise or (rate is None and outside.max() >= 0):
            raise ModelError(
                f"{self._name} has a pole at {name_eigenvalue(poles[outside.argmax()])}, and must "
                "be stable. Reflecting a pole into the stable region keeps the magnitude."
            )
        if rate is None or outside.max() < -1e-3 * leak:
            return A, 0, 0.0

        def is_marginal(real: float, imaginary: float) -> bool:
            return bool(growth(np.array(complex(real, imaginary)), dt > 0) > -leak)

        T, U, count = scipy.linalg.schur(A, sort=is_marginal)
        shift = leak + 2 * max(outside.max(), 0)
        T[:count, :count] -= shift * (T[:count, :count] if dt else np.eye(count))
        return U @ T @ U.T, count, shift


def _sampled(system: Realization, dt: float) -> Realization:
    shape = system.D.shape
    return Realization.of_packed(tustin(system.packed(), shape, dt), shape)
