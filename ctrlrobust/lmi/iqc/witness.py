"""Members of a model that are unstable, or have a large gain: the bounds from the other side.

The constant, linear members are searched as any uncertain system is. A slow parameter or a delay
may also pump the loop, so periodic ones are tried, and judged by their Floquet multipliers. In
discrete time, a nonlinearity may sustain an orbit.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import control
import numpy as np
import scipy.linalg

from ctrlrobust.conic.backends.highs import solve_linear_program
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.hinf import hinf_norm
from ctrlrobust.linalg.pade import pade
from ctrlrobust.linalg.spectrum import growth
from ctrlrobust.linalg.types import EPS, ComplexArray, Matrix, Vector
from ctrlrobust.lmi.blocks.radius import decide_stability
from ctrlrobust.lmi.certificates.iqc_loop import exact_form, rate_of
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.mu.analysis import MuAnalysis
from ctrlrobust.models.algebra.delays import delay_line, length_of, samples_within
from ctrlrobust.models.blocks import Bounds, DelayBlock, ScalarBlock
from ctrlrobust.models.lft.transformation import LFT, total
from ctrlrobust.models.lft.unknowns import Unknown
from ctrlrobust.models.rational import terms
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline

_PADE_ORDER = 12
_TRUE_LAG = 10.0  # up to so many radians, that approximant's phase is right to 1e-7
_DELAY_SHARES = (1.0, 0.5, 0.0, -0.5, -1.0)  # of the level, at which the delays are fixed
_STEPS = 8  # between the ends of a periodic parameter's range
_HOLDS = np.array([0, 1, 2, 3, 5, 8]) / 16  # in periods of a mode; pumping takes half of one
_SUBSTEPS = 4, 32  # within each of those steps: to search, and to confirm
_GROWS = 1.005  # a Floquet multiplier that no error of the substeps or of a delay's memory explains
_PUMPED_STATES = 60  # beyond these, the search takes many seconds
_PUMPED_BLOCKS = 3
_LONGEST_ORBIT = 12  # samples; those that limit the published examples have up to 8
_ORBIT_SLACK = 1e-7  # in each slope, far above the rounding of the response


class ModelMember(NamedTuple):
    """A member: a list for the model's ``at``, or a dictionary for its ``to_nonlinear``."""

    perturbation: Any
    frequency: float | None
    reason: str = ""
    gain: float = math.inf


@dataclass(frozen=True)
class PeriodicSignal:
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
class PiecewiseLinear:
    """A function that joins some points by straight lines.

    Attributes
    ----------
    inputs, outputs : tuple of float
        The points, from left to right. In a periodic solution, the signal passes through them.
    slope : float
        Beyond the outermost points.
    """

    inputs: tuple[float, ...]
    outputs: tuple[float, ...]
    slope: float

    def __call__(self, v: Any) -> Any:
        beyond = v - np.clip(v, self.inputs[0], self.inputs[-1])
        return np.interp(v, self.inputs, self.outputs) + self.slope * beyond


def unstable_member(
    system: UncertainSystem, level: float, deadline: Deadline
) -> ModelMember | None:
    """Look for constant, linear blocks within a level that destabilise."""
    for members in linear_members(system, level):
        if deadline.expired:
            break
        loop = MDelta.of(members.system).conditioned()
        verdict = decide_stability(MuAnalysis(loop, deadline), 1.0, time_varying=True)
        if verdict.status != "unstable" or not members.is_true_at(verdict.frequency):
            continue
        values, reason = verdict.perturbation, "Constant, linear blocks destabilise it."
        if members.is_saturated:
            if (values := _clearly_unstable(members.system, values)) is None:
                continue
            reason = (
                "It diverges from large states, where each saturation passes nothing more and each "
                "dead zone passes all. For the states that return, see attraction_region."
            )
        return ModelMember(members.in_model(values), verdict.frequency, reason)
    return None


class LinearMembers(NamedTuple):
    """Constant, linear members of ``model``: those of ``system`` at level 1.

    Each unknown of the model has the value ``center + radius * value``, where ``value`` is that of
    its stand-in, if it has one.
    """

    model: UncertainSystem
    system: UncertainSystem
    center: dict[Unknown, float]
    radius: dict[Unknown, float]
    longest_delay: float
    is_saturated: bool

    def is_true_at(self, frequency: float | None) -> bool:
        """Tell whether the approximants of the delays are accurate at a frequency."""
        return not self.longest_delay * (frequency or 0.0) > _TRUE_LAG

    def in_model(self, perturbation: list[Any]) -> Any:
        """Return a perturbation of ``system`` as one of the model."""
        found = dict(zip(self.system._unknowns, perturbation, strict=True))
        values = []
        for unknown, block in zip(self.model._unknowns, self.model.blocks, strict=True):
            value = found.get(_stand_in(unknown))
            if value is None:
                value = np.zeros(getattr(block, "value_shape", block.shape))
            value = value * self.radius.get(unknown, 0.0)
            values.append(
                value + self.center[unknown] * np.eye(len(value))
                if unknown in self.center
                else value
            )
        hidden = {u: delta for u, delta in self.center.items() if u not in self.model._unknowns}
        if not hidden:  # a sampled delay has no block for its length
            return values
        named = self.model.parameter_values(values)
        return named | {u.name: u.range.value(delta) for u, delta in hidden.items() if u.range}


def _stand_in(unknown: Unknown) -> Unknown:
    if unknown.bounds:
        return Unknown(ScalarBlock, unknown.name)
    return replace(unknown, rate=None)


def linear_members(system: UncertainSystem, level: float) -> Iterator[LinearMembers]:
    """Fix the delays and the dead zones in each of a few ways, and leave the rest uncertain."""
    lft, dt = exact_form(system)._lft(), sampling_time(system.nominal)
    delays = {u: u.delay for u in lft.unknowns if u.kind is DelayBlock and u.delay}
    lengths = [u for law in delays.values() for u in law.parameters if u.range]
    zones = {u: u.bounds.limits for u in lft.unknowns if u.bounds and u.bounds.limits}
    gains = [level] * bool(zones and level)
    gains += [0.0] * all(low < 0 < high for low, high in zones.values())
    for share, gain in itertools.product(_DELAY_SHARES if lengths and level else [0.0], gains):
        center = dict.fromkeys(lengths, share * level) | dict.fromkeys(zones, gain)
        point = {str(u.name): u.range.value(share * level) for u in lengths if u.range}
        late = {u: float(terms.evaluate(law.terms, point)) for u, law in delays.items()}
        if dt:
            late = {u: round(value / dt) for u, value in late.items()}
            if any(late[u] not in samples_within(length_of(delays[u]), level, dt) for u in late):
                continue
        if not all(0 <= value < math.inf for value in late.values()):
            continue
        values, radius = {}, {}
        for unknown in lft.unknowns:
            if unknown in late:
                whole = delay_line(int(late[unknown]), dt) if dt else _delay(late[unknown])
                values[unknown] = total([whole, LFT.constant(-1.0)])
            elif unknown in center or unknown.covers_delay or unknown.covers_hold:
                values[unknown] = LFT.constant(np.full(unknown.shape, center.get(unknown, 0.0)))
            else:
                low, high = unknown.bounds.at_level(level) if unknown.bounds else (-level, level)
                radius[unknown] = (high - low) / 2
                if unknown.bounds:
                    center[unknown] = (high + low) / 2
                rows, columns = unknown.shape
                values[unknown] = LFT(
                    np.zeros((columns, rows)),
                    np.eye(columns),
                    radius[unknown] * np.eye(rows),
                    np.full(unknown.shape, (high + low) / 2),
                    (_stand_in(unknown),),
                )
        try:
            linear = lft.substituted(values)
        except ModelError:  # it is ill posed just here
            continue
        members = UncertainSystem._of_lft(linear, linear.unknowns)
        longest = 0.0 if dt else max(late.values(), default=0.0)
        yield LinearMembers(system, members, center, radius, longest, bool(gain))


def _delay(length: float) -> LFT:
    if not length:
        return LFT.constant(1.0)
    A, B, C, D = pade(length, _PADE_ORDER)
    return LFT.constant(np.block([[A, B], [C, D]])).with_states([None] * _PADE_ORDER, 0)


def _clearly_unstable(members: UncertainSystem, values: list[Any]) -> list[Any] | None:
    """Return values at which a pole lies outside by more than its error, so that a state grows.

    A saturated integrator is only marginal, and may well return from every state.
    """
    size = max(map(_norm, values), default=0.0)
    for each in values, [value * (1 / (size or 1.0)) for value in values]:
        try:
            plant = members.at(each)
        except ModelError:
            continue
        A = rescale(plant.A, balance(plant.A))
        poles, left, right = scipy.linalg.eig(A, left=True)
        alignment = np.abs((left.conj() * right).sum(axis=0))
        if (growth(poles, bool(plant.dt)) * alignment > 1e3 * EPS * np.abs(A).sum()).any():
            return each
    return None


def _norm(value: Any) -> float:
    if isinstance(value, control.StateSpace):
        return hinf_norm(value.A, value.B, value.C, value.D, discrete=bool(value.dt)).norm
    return float(np.linalg.norm(np.atleast_2d(value), 2))


def periodic_member(
    system: UncertainSystem, level: float, time_varying: bool, deadline: Deadline
) -> ModelMember | None:
    """Look for one parameter or delay that destabilises by moving up and down at its rate.

    In discrete time, look for an orbit instead.
    """
    if system.dt:
        return _orbiting_member(system, level, deadline)
    exact = exact_form(system)
    zones = [u.bounds.limits for u in exact._unknowns if u.bounds and u.bounds.limits]
    if any(0 in limits for limits in zones):
        return None
    rates = {u: rate_of(u, system, time_varying) for u in exact._unknowns if u.range}
    for unknown in exact._unknowns:
        if (law := unknown.delay) and law.parameters:
            is_plain = law.terms == terms.variable(str(law.parameters[0].name))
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
            signal = _pumping(sweep, low, high, rate) if sweep.nstates <= _PUMPED_STATES else None
        except ModelError:
            continue
        if signal is not None:
            reason = (
                f"It grows if {name!r} moves between {min(signal.values):.4g} and "
                f"{max(signal.values):.4g} with the period {signal.times[-1]:.4g}."
            )
            return ModelMember(gains | {name: signal}, None, reason)
    return None


def _pumping(
    sweep: control.NonlinearIOSystem, low: float, high: float, rate: float
) -> PeriodicSignal | None:
    """Try trapezoids between each two of some values, with each two of some times at rest."""
    states, rest = np.eye(sweep.nstates), np.zeros(sweep.ninputs)

    def matrix(value: float) -> Matrix:
        return np.transpose([sweep.dynamics(high - value, x, rest) for x in states])

    levels = np.linspace(low, high, _STEPS + 1)
    frozen = np.array([matrix(value) for value in levels])
    d = balance(frozen[-1])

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

    poles = np.linalg.eigvals(frozen[[_STEPS // 2, -1]]).ravel()
    ringing = poles[poles.imag > 0] if (poles.imag > 0).any() else poles
    if not (speed := abs(ringing[np.argmax(ringing.real / np.maximum(np.abs(ringing), 1e-300))])):
        return None
    holds = _HOLDS * 2 * math.pi / speed
    coarse = [ramp(a, b, _SUBSTEPS[0]) for a, b in itertools.pairwise(levels)]
    with np.errstate(all="ignore"):
        tables = {
            (i, j): multipliers(np.concatenate(coarse[i:j]), np.array([i, j]), holds)
            for i, j in itertools.combinations(range(_STEPS + 1), 2)
            if i == 0 or j == _STEPS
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
                curve = PiecewiseLinear(tuple(v.tolist()), tuple(values.tolist()), bounds.nominal)
                reason = f"A function {unknown.name!r} gives it an orbit of {period} samples."
                return ModelMember(gains | {str(unknown.name): curve}, None, reason)
    return None


def _orbit(
    response: ComplexArray, low: float, high: float, odd: bool
) -> tuple[Vector, Vector] | None:
    """Return the points of a function for which ``z = M w`` and ``w = φ(z)`` over one period."""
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
            return (np.r_[-v[:0:-1], v], np.r_[-values[:0:-1], values]) if odd else (v, values)
    return None
