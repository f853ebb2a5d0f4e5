"""Members of a model that are unstable though no constant, linear one need be.

A parameter or a delay may pump the loop, so periodic ones are tried, and judged by their Floquet
multipliers. In discrete time, a nonlinearity may sustain an orbit.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, cast

import control
import numpy as np
import scipy.linalg

from ctrlrobust.conic.backends.highs import solve_linear_program
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector
from ctrlrobust.lmi.certificates.iqc_loop import exact_form, rate_of
from ctrlrobust.lmi.iqc.witness import ModelMember, own_parameter
from ctrlrobust.models.blocks import Bounds, DelayBlock
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.runtime.results import Result

_STEPS = 8  # between the ends of a periodic parameter's range
_PAIRS = [  # of those values: from either end, or about the middle
    (i, j)
    for i, j in itertools.combinations(range(_STEPS + 1), 2)
    if i == 0 or _STEPS in (j, i + j)
]
_LONGEST_RAMP = 200  # samples
_HOLDS = np.array([0, 1, 2, 3, 5, 8]) / 16  # in periods of a mode; pumping takes half of one
_SUBSTEPS = 4, 32  # within each of those steps: to search, and to confirm
_GROWS = 1.005  # a Floquet multiplier that no error of the substeps or of a delay's memory explains
_PUMPED_STATES = 60  # beyond these, the search takes many seconds
_PUMPED_BLOCKS = 3
_LONGEST_ORBIT = 12  # samples; those that limit the published examples have up to 8
_ORBIT_SLACK = 1e-7  # in each slope, far above the rounding of the response


@dataclass(frozen=True)
class PeriodicSignal(Result):
    """A function of time that joins some points by straight lines, and then repeats.

    Attributes
    ----------
    times, values : tuple of float
        The corners. The first time is 0, and the last is the period.
    """

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __call__(self, t: Any) -> Any:
        return np.interp(np.mod(t, self.times[-1]), self.times, self.values)


@dataclass(frozen=True)
class PiecewiseLinear(Result):
    """A function that joins some points by straight lines.

    Attributes
    ----------
    inputs, outputs : tuple of float
        The points, from left to right. In a periodic solution, the signal passes through them.
    slope : float
        Beyond the outermost points.
    start : tuple of float
        The state from which the loop follows that solution. Other states may well decay.
    """

    inputs: tuple[float, ...]
    outputs: tuple[float, ...]
    slope: float
    start: tuple[float, ...]

    def __call__(self, v: Any) -> Any:
        beyond = v - np.clip(v, self.inputs[0], self.inputs[-1])
        return np.interp(v, self.inputs, self.outputs) + self.slope * beyond


def periodic_member(
    system: UncertainSystem, level: float, time_varying: bool, deadline: Deadline
) -> ModelMember | None:
    """Look for one parameter or delay that destabilises by moving up and down, or an orbit."""
    if system.dt and (orbit := _orbiting_member(system, level, deadline)):
        return orbit
    exact = exact_form(system)
    zones = [u.bounds.limits for u in exact._unknowns if u.bounds and u.bounds.limits]
    if any(0 in limits for limits in zones):
        return None
    rates = {u: rate_of(u, system, time_varying) for u in exact._unknowns if u.range}
    for unknown in exact._unknowns:
        if (law := unknown.delay) and law.parameters:
            is_plain = own_parameter(law) and not system.dt
            for parameter in law.parameters:
                allowed = (law.rate or 0.0) if is_plain else 0.0
                rates[parameter] = min(allowed, rates.get(parameter, math.inf))
    gains = {str(u.name): u.bounds.nominal for u in exact._unknowns if u.bounds}
    for unknown, rate in [item for item in rates.items() if item[1]][:_PUMPED_BLOCKS]:
        assert unknown.range is not None
        if deadline.expired or level * abs(unknown.range.skew) >= 1:
            continue
        low, high = unknown.range.value(-level), unknown.range.value(level)
        low = (
            max(low, 0.0)
            if any(u.delay and unknown in u.delay.parameters for u in exact._unknowns)
            else low
        )
        name = str(unknown.name)
        try:
            # Time stands in for the value. It falls from the top, which a delay's memory spans.
            sweep = system.to_nonlinear(gains | {name: lambda t, top=high: top - t})
            if sweep.nstates > _PUMPED_STATES:
                break
            matrix = partial(_state_matrix, sweep, high)
            if dt := sampling_time(system.nominal):
                signal = _sampled_pumping(cache(matrix), low, high, rate, dt)
            else:
                signal = _pumping(matrix, low, high, rate)
        except ModelError:
            continue
        if signal is not None:
            reason = (
                f"It grows if {name!r} moves between {min(signal.values):.4g} and "
                f"{max(signal.values):.4g} with the period {signal.times[-1]:.4g}."
            )
            return ModelMember(gains | {name: signal}, None, reason)
    return None


def _state_matrix(sweep: control.NonlinearIOSystem, top: float, value: float) -> Matrix:
    rest = np.zeros(sweep.ninputs)
    return np.transpose([sweep.dynamics(top - value, x, rest) for x in np.eye(sweep.nstates)])


def _pumping(
    matrix: Callable[[float], Matrix], low: float, high: float, rate: float
) -> PeriodicSignal | None:
    """Try trapezoids between each two of some values, with each two of some times at rest."""
    levels = np.linspace(low, high, _STEPS + 1)
    frozen = np.array([matrix(value) for value in levels])
    d, states = balance(frozen[-1]), np.eye(frozen.shape[1])

    def ramp(start: float, end: float, count: int) -> Matrix:
        """Return the transition matrices of the substeps, in order."""
        values = np.linspace(start, end, 2 * count + 1)[1::2][: count * math.isfinite(rate)]
        flows = [rescale(matrix(value), d) * abs(end - start) / rate / count for value in values]
        return np.asarray(scipy.linalg.expm(np.reshape(flows, (-1, *states.shape))))

    def multipliers(steps: Matrix, ends: Vector, holds: Vector) -> Matrix:
        """Return the Floquet multiplier for each time at the top, and each at the bottom."""
        up, down = states, states
        for step in steps:
            up, down = step @ up, down @ step
        bottom, top = (
            scipy.linalg.expm(rescale(frozen[k], d) * holds[:, None, None]) for k in ends
        )
        periods = np.nan_to_num((down @ top @ up)[:, None] @ bottom, posinf=0, neginf=0)
        return np.asarray(np.abs(np.linalg.eigvals(periods)).max(axis=-1))

    holds = _holds(np.linalg.eigvals(frozen[[_STEPS // 2, -1]]).ravel())
    coarse = [ramp(a, b, _SUBSTEPS[0]) for a, b in itertools.pairwise(levels)]
    with np.errstate(all="ignore"):
        tables = {
            (i, j): multipliers(np.concatenate(coarse[i:j]), np.array([i, j]), holds)
            for i, j in _PAIRS
        }
        (i, j), table = max(tables.items(), key=lambda item: item[1].max())
        if table.max() <= _GROWS:
            return None
        above, below = holds[list(np.unravel_index(table.argmax(), table.shape))]
        fine = ramp(levels[i], levels[j], (j - i) * _SUBSTEPS[1])
        if multipliers(fine, np.array([i, j]), np.array([above, below]))[0, 1] <= _GROWS:
            return None
    moving = (levels[j] - levels[i]) / rate
    times = np.cumsum([0, above, moving, below, moving])
    return PeriodicSignal(tuple(times.tolist()), tuple(levels[[j, j, i, i, j]].tolist()))


def _sampled_pumping(
    matrix: Callable[[float], Matrix], low: float, high: float, rate: float, dt: float
) -> PeriodicSignal | None:
    """Do the same in discrete time, where the ramps and the rests are whole numbers of samples."""
    levels = np.linspace(low, high, _STEPS + 1).tolist()
    poles = np.linalg.eigvals([matrix(levels[_STEPS // 2]), matrix(high)]).ravel().astype(complex)
    holds = sorted({0, 1, *np.round(_holds(np.log(poles[poles != 0]))).astype(int).tolist()})
    best, largest = None, _GROWS
    for i, j in _PAIRS:
        count = max(math.ceil((levels[j] - levels[i]) / (rate * dt) - 1e-12), 1)
        if count > _LONGEST_RAMP:
            continue
        up = down = np.eye(len(matrix(high)))
        for value in np.linspace(levels[i], levels[j], count + 1)[1:-1].tolist():
            up, down = matrix(value) @ up, down @ matrix(value)
        for above, below in itertools.product(holds, repeat=2):
            with np.errstate(all="ignore"):
                top = np.linalg.matrix_power(matrix(levels[j]), above + 1)
                period = down @ top @ up @ np.linalg.matrix_power(matrix(levels[i]), below + 1)
            if (
                np.isfinite(period).all()
                and (size := np.abs(np.linalg.eigvals(period)).max()) > largest
            ):
                times = dt * np.cumsum([0, above, count, below, count])
                values = tuple(levels[k] for k in (j, j, i, i, j))
                best, largest = PeriodicSignal(tuple(times.tolist()), values), size
    return best


def _holds(poles: ComplexArray) -> Vector:
    """Return times at rest that suit the least damped mode."""
    poles = poles[poles.imag > 0] if (poles.imag > 0).any() else poles[poles != 0]
    if not poles.size:
        return np.zeros(1)
    return _HOLDS * 2 * math.pi / abs(poles[np.argmax(poles.real / np.abs(poles))])


def _orbiting_member(
    system: UncertainSystem, level: float, deadline: Deadline
) -> ModelMember | None:
    """Look for a function with bounded slopes that gives a sampled loop a periodic solution.

    The other blocks are nominal. Once the order of the samples is taken from a sinusoid, the
    conditions on the slopes between them are linear in the function's values.
    """
    exact = exact_form(system)
    curves = [
        (unknown, place)
        for unknown, place, block in zip(exact._unknowns, exact.slices, exact.blocks, strict=True)
        if unknown.bounds and not unknown.bounds.limits and block.shape == (1, 1)
    ]
    if any(u.kind is DelayBlock or (u.bounds and u.bounds.limits) for u in exact._unknowns):
        return None
    gains = {str(u.name): u.bounds.nominal for u in exact._unknowns if u.bounds}
    for unknown, (w, z) in curves[:_PUMPED_BLOCKS]:
        bounds = cast(Bounds, unknown.bounds)
        M = control.ss(
            exact.nominal.A, exact.left[:, w], exact.right[z], exact.feedthrough[z, w], 1
        )
        for period in range(3, _LONGEST_ORBIT + 1):
            if deadline.expired:
                return None
            response = M(np.exp(2j * np.pi * np.arange(period) / period))
            if (orbit := _orbit(response, *bounds.at_level(level), bounds.odd)) is not None:
                v, values = orbit[0], orbit[1] + bounds.nominal * orbit[0]
                power, reached = np.linalg.matrix_power(M.A, period), np.zeros(M.nstates)
                for value in orbit[2]:
                    reached = M.A @ reached + M.B[:, 0] * value
                start = np.linalg.solve(np.eye(M.nstates) - power, reached)
                curve = PiecewiseLinear(
                    tuple(v.tolist()), tuple(values.tolist()), bounds.nominal, tuple(start.tolist())
                )
                reason = (
                    f"A function {unknown.name!r} gives it an orbit of {period} samples, from the "
                    f"state that is the function's start."
                )
                return ModelMember(gains | {str(unknown.name): curve}, None, reason)
    return None


def _orbit(
    response: ComplexArray, low: float, high: float, odd: bool
) -> tuple[Vector, Vector, Vector] | None:
    """Return a function's points, and a period of w for which ``z = M w`` and ``w = φ(z)``."""
    period = len(response)
    circulant = scipy.linalg.circulant(np.fft.ifft(response).real)
    # Summing over the period shows that some harmonic must violate the circle criterion.
    violates = ((high * response - 1) * (1 - low * response).conj()).real > 0
    turns = [a for a in range(1, (period + 1) // 2) if violates[a] and math.gcd(a, period) == 1]
    half = period // 2 if odd and period % 2 == 0 else period
    w = np.vstack([np.eye(half), -np.eye(half)])[:period]
    z = circulant @ w
    for turn, phase in itertools.product(turns, np.arange(0.5, 4)):
        wave = np.cos(np.pi / period * (2 * turn * np.arange(half) + phase / 2))
        signs = np.sign(wave) if odd else np.ones(half)
        order = np.argsort(np.append(signs * wave, 0))
        at_z, at_w = (np.vstack([signs[:, None] * M[:half], np.zeros(half)])[order] for M in (z, w))
        dz, dw = np.diff(at_z, axis=0), np.diff(at_w, axis=0)
        slacks = np.vstack([high * dz - dw, dw - low * dz])
        found = solve_linear_program(
            -np.eye(half + 1)[-1],
            linear=(np.c_[-slacks, np.ones(len(slacks))], np.zeros(len(slacks))),
            bounds=(-1.0, 1.0),
        )
        if found.x is not None and (slacks @ found.x[:-1]).min() > _ORBIT_SLACK:
            v, values = at_z @ found.x[:-1], at_w @ found.x[:-1]
            if odd:
                v, values = np.r_[-v[:0:-1], v], np.r_[-values[:0:-1], values]
            return v, values, w @ found.x[:-1]
    return None
