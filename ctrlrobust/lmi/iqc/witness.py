"""The constant, linear members of a model: they bound its radius and its gain from one side."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import control
import numpy as np
import scipy.linalg

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.hinf import hinf_norm
from ctrlrobust.linalg.pade import pade
from ctrlrobust.linalg.spectrum import growth
from ctrlrobust.linalg.types import EPS
from ctrlrobust.lmi.blocks.radius import decide_stability
from ctrlrobust.lmi.certificates.iqc_loop import exact_form
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.mu.analysis import MuAnalysis
from ctrlrobust.models.algebra.delays import delay_line, length_of, samples_within
from ctrlrobust.models.blocks import DelayBlock, ScalarBlock
from ctrlrobust.models.lft.transformation import LFT, total
from ctrlrobust.models.lft.unknowns import Delay, Unknown
from ctrlrobust.models.rational import terms
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline

_PADE_ORDER = 12
_TRUE_LAG = 10.0  # up to so many radians, that approximant's phase is right to 1e-7
_DELAY_SHARES = (1.0, 0.5, 0.0, -0.5, -1.0)  # of the level, at which the delays are fixed


class ModelMember(NamedTuple):
    """A member: a list for the model's ``at``, or a dictionary for its ``to_nonlinear``."""

    perturbation: Any
    frequency: float | None
    reason: str = ""
    gain: float = math.inf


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
        if not level:
            reason = (
                "The nominal loop has a pole on or beyond the boundary, so small states do not "
                "return to zero. Inside a dead zone they may come to rest, and not grow."
            )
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
        for law in delays.values() if dt else ():
            samples = samples_within(length_of(law), level, dt)
            if (parameter := own_parameter(law)) and parameter.range and samples:
                wanted = round(min(parameter.range.value(share * level) / dt, samples[-1]))
                center[parameter] = parameter.range.delta(max(wanted, samples[0]) * dt, "The delay")
        point = {str(u.name): u.range.value(center[u]) for u in lengths if u.range}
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


def own_parameter(law: Delay) -> Unknown | None:
    """Return the parameter that a delay is, unless it is known or some other function."""
    first = next(iter(law.parameters), None)
    return first if first and law.terms == terms.variable(str(first.name)) else None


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
