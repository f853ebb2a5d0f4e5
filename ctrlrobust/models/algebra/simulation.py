"""One member of a model as a nonlinear system of python-control.

References
----------
Voelker, Kajić and Eliasmith, *Legendre memory units: continuous-time representation in recurrent
neural networks*.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import control
import numpy as np
import scipy.linalg
import scipy.optimize

from ctrlrobust.checks import as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.parts import coupled_parts
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.models.algebra import operations
from ctrlrobust.models.algebra.delays import delays_cut, extent, length_of
from ctrlrobust.models.blocks import DelayBlock
from ctrlrobust.models.lft.substitution import block_names
from ctrlrobust.models.lft.unknowns import Delay, Unknown
from ctrlrobust.models.operators import ALGEBRA
from ctrlrobust.models.rational import terms
from ctrlrobust.models.systems import is_system, names_of
from ctrlrobust.models.uncertain import UncertainSystem, require_may_vary

_POLYNOMIALS = 24  # they follow a sinusoid to 0.1% while the longest delay lags it by up to 25 rad


class _Channel(NamedTuple):
    """``w = law(t, z, memory)``, where the memory has the matrices A and B and is driven by z."""

    law: Callable[[float, float, Vector], float]
    A: Matrix = np.zeros((0, 0))
    B: Vector = np.zeros(0)
    is_direct: bool = True


def to_nonlinear(system: UncertainSystem, values: Mapping[str, Any]) -> control.NonlinearIOSystem:
    """Do what `UncertainSystem.to_nonlinear` says."""
    exact = system._exact or system
    lengths = [
        u.name for unknown in exact._unknowns if unknown.delay for u in unknown.delay.parameters
    ]
    names = list(dict.fromkeys([*block_names(system.blocks), *system._ranges, *lengths]))
    if not isinstance(values, Mapping):
        raise ModelError(f"values must be a dictionary by name, not {type(values).__name__}.")
    for name in values:
        if name not in names:
            raise ModelError(f"There is no unknown named {name!r}. The names are {names}.")
    functions = {name for name, value in values.items() if callable(value) and not is_system(value)}
    if functions & system._crossed:
        require_may_vary(system, signals=True)
    lft = exact._lft()
    entries = {
        k: entry
        for k, entry in enumerate(lft.diagonal)
        if isinstance(entry, Unknown)
        and (entry.kind is DelayBlock or entry.bounds or entry.name in functions)
    }
    rest = operations.system_of(delays_cut(lft, list(entries)), states=None)
    plant = rest.at({name: values[name] for name in block_names(rest.blocks) if name in values})
    channels = [_channel(unknown, values, float(system.dt or 0)) for unknown in entries.values()]
    loop = _Loop.of(plant, channels)
    memory = [f"memory[{k}]" for k in range(len(loop.A) - plant.nstates)]
    signals = names_of(system.nominal) | {"states": [*plant.state_labels, *memory]}
    return control.NonlinearIOSystem(loop.update, loop.output, dt=system.dt or 0, **signals)


ALGEBRA["to_nonlinear"] = to_nonlinear


@dataclass(frozen=True)
class _Loop:
    """A linear system from (w, u) to (z, y), with the channels' memories as its last states."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    channels: list[_Channel]
    memories: list[slice]
    order: list[tuple[Indices, bool]]  # the sets of channels, and whether each feeds itself

    @classmethod
    def of(cls, plant: control.StateSpace, channels: list[_Channel]) -> "_Loop":
        k = len(channels)
        driven = scipy.linalg.block_diag(np.zeros((0, 0)), *(c.B[:, None] for c in channels))
        A = scipy.linalg.block_diag(plant.A, *(c.A for c in channels))
        A[plant.nstates :, : plant.nstates] = driven @ plant.C[:k]
        ends = np.cumsum([plant.nstates, *(len(c.A) for c in channels)])
        direct = plant.D[:k, :k] * np.array([c.is_direct for c in channels])[:, None]
        return cls(
            A,
            np.vstack([plant.B, driven @ plant.D[:k]]),
            np.pad(plant.C, [(0, 0), (0, len(driven))]),
            plant.D,
            channels,
            [slice(*ends[j : j + 2]) for j in range(k)],
            [(part, bool(direct[part][:, part].any())) for part in coupled_parts(direct)[::-1]],
        )

    def update(self, t: float, x: Vector, u: Vector, params: Any = None) -> Vector:
        return self.A @ x + self.B @ self._inputs(t, x, u)

    def output(self, t: float, x: Vector, u: Vector, params: Any = None) -> Vector:
        return (self.C @ x + self.D @ self._inputs(t, x, u))[len(self.channels) :]

    def _inputs(self, t: float, x: Vector, u: Vector) -> Vector:
        """Return (w, u), with any algebraic loop solved."""
        inputs = np.concatenate([np.zeros(len(self.channels)), np.ravel(u)])

        def residual(w: Vector, part: Indices) -> Vector:
            inputs[part] = w
            z = self.C[part] @ x + self.D[part] @ inputs
            laws = zip(part, z, strict=True)
            return np.array([self.channels[j].law(t, v, x[self.memories[j]]) for j, v in laws]) - w

        for part, is_loop in self.order:
            w = residual(np.zeros(len(part)), part)
            if is_loop and (size := np.abs(w).max()):
                w = (
                    size
                    * scipy.optimize.root(
                        lambda v, p=part, a=size: residual(a * v, p) / a, w / size, tol=1e-12
                    ).x
                )
                if not np.abs(residual(w, part)).max() <= 1e-6 * size:
                    raise ModelError(f"An algebraic loop has no solution at t = {t:g}.")
            inputs[part] = w
        return inputs


def _channel(unknown: Unknown, values: Mapping[str, Any], dt: float) -> _Channel:
    name, value = str(unknown.name), values.get(str(unknown.name))
    if unknown.delay and unknown.kind is DelayBlock:
        return _delay(unknown.delay, values, dt)
    if (span := unknown.range) and callable(value):
        return _Channel(lambda t, z, _: span.delta(float(value(t)), name) * z)
    if (bounds := unknown.bounds) is None:
        raise ModelError(f"{name!r} takes a system or a matrix, not a function.")
    if callable(value):
        return _Channel(lambda t, z, _: float(value(z)) - bounds.nominal * z)
    if value is not None:
        gain = as_number(value, name) - bounds.nominal
        return _Channel(lambda t, z, _: gain * z)
    if bounds.limits is None:
        raise ModelError(f"values must hold the function of {name!r}, as in {{{name!r}: np.tanh}}.")
    low, high = bounds.limits
    return _Channel(lambda t, z, _: z - min(max(z, low), high))


def _delay(law: Delay, values: Mapping[str, Any], dt: float) -> _Channel:
    """Keep the input's recent past: sample by sample, or as a series of Legendre polynomials."""
    theta = length_of(law)
    given = {name: values.get(name, span.nominal) for name, span in theta._ranges.items()}

    def length(t: float) -> float:
        now = {name: value(t) if callable(value) else value for name, value in given.items()}
        return float(terms.evaluate(law.terms, now))

    window = max(extent(theta, 1.0)[1], length(0.0))

    def checked(t: float) -> float:
        if not 0 <= (late := length(t)) <= window * (1 + 1e-9):
            raise ModelError(
                f"A delay is {late:g} at t = {t:g}, outside its range [0, {window:g}]."
            )
        return late

    if dt:
        count = round(window / dt)
        return _Channel(
            lambda t, z, past: [z, *past][round(checked(t) / dt)],
            np.eye(count, k=-1),
            np.eye(count, 1)[:, 0],
        )
    i, j = np.indices((_POLYNOMIALS, _POLYNOMIALS))
    A = -(2 * i + 1) * np.where(i < j, 1.0, (-1.0) ** (i + j)) / window
    return _Channel(
        lambda t, z, past: float(np.polynomial.legendre.legval(2 * checked(t) / window - 1, past)),
        A,
        -A[:, 0],
        is_direct=False,
    )
