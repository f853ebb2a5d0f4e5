"""An uncertain plant under one controller: the searches and the proofs that the measures call."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import reduce
from typing import Any, Literal

import control
import numpy as np
import scipy.signal

from ctrlrobust.design.ascent import climb
from ctrlrobust.design.assessment import Judge
from ctrlrobust.design.measures.base import Measure, Perturbation, Proof
from ctrlrobust.design.measures.channel import Channel
from ctrlrobust.design.plants import Plants, Ports
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.lmi.certificates.iqc_loop import exact_form
from ctrlrobust.lmi.lft.integrators import cancel_integrators
from ctrlrobust.lmi.lft.related import damped, decaying
from ctrlrobust.lmi.mu.peaks import WHOLE_AXIS
from ctrlrobust.lmi.norms import bound_norm
from ctrlrobust.lmi.performance.worst_plant import find_worst_plant
from ctrlrobust.lmi.verdicts import stability_of
from ctrlrobust.models.interconnection import Partition
from ctrlrobust.models.lft.reduction import reduced
from ctrlrobust.models.lft.transformation import LFT, product, total
from ctrlrobust.models.systems import state_space, with_matrices
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.tuning.robust.worst_cases import WorstCases

# The Chebyshev filter that stands for a band in an H2 norm. It lets a fifth more white noise pass
# than the band does, and a sharper one would make the proof slow and stiff.
_FILTER_ORDER, _RIPPLE = 5, 0.1  # in dB
_SHORTEST_STEP = 0.02  # of an ascent, as a share of the way to a corner


class NotProvable(Exception):
    """A goal has a meaning only for linear, time-invariant plants."""


class UncertainLoop:
    """The closed loop, with the inputs and outputs that `Ports` has for a static controller.

    It is what a measure knows as `Analyses`. The perturbations that it returns are the model's.

    With a ``nonlinear`` model, of which the cases are the frozen members, it proves stability and
    gains for that one. It raises `NotProvable` for anything else.
    """

    def __init__(
        self, cases: WorstCases, judge: Judge, nonlinear: UncertainSystem | None = None
    ) -> None:
        self._cases, self._judge, self._ports = cases, judge, judge.ports
        self._is_linear = nonlinear is None
        model = cases.model if nonlinear is None else exact_form(nonlinear)
        wiring = judge.ports.wiring
        plain = Ports(wiring, 0)
        # The paths that pass the plant by, and those that lead into it and out of it.
        direct = plain.augment(np.zeros((1, *model.shape)), 0)[0]
        inputs, outputs = np.eye(model.ninputs), np.eye(model.noutputs)
        into = np.hstack(
            [-inputs[:, wiring.controls], inputs, np.zeros((len(inputs), plain.sensed))]
        )
        out_of = np.vstack(
            [outputs[wiring.measurements], outputs, np.zeros((plain.driven, len(outputs)))]
        )
        K = judge.controller
        K = K.frozen() if judge.slopes and self._is_linear else K
        self.system = (out_of * model * into + direct).closed_loop(
            K, inputs=range(plain.driven), outputs=range(plain.sensed), sign=1
        )

    def seen_by(self, measure: Measure) -> "UncertainLoop":
        """Return the loop with the signals cut that a measure wants open."""
        if (opening := measure.opening) is None:
            return self
        ports, system = self._ports, self.system
        parts, n, (p, m) = system._partition(), system.nstates, system.shape
        A, B, C, D = control.ssdata(parts.nominal)
        M = np.block(
            [
                [A, B, parts.left],
                [C, D, parts.left_output],
                [parts.right, parts.right_input, parts.feedthrough],
            ]
        )
        links = np.zeros((M.shape[1] - n, len(M) - n), dtype=bool)
        layout = system._layout
        for place, copies, is_scalar in zip(
            system.slices, layout.repeats, layout.scalar, strict=True
        ):
            block = links[m:, p:][place]
            copies = len(block) if is_scalar else copies
            block[:] = np.kron(np.eye(copies), np.ones(np.array(block.shape) // copies))
        outputs, inputs = (ports.sensed, ports.order), (ports.driven, ports.order)
        opening = replace(
            opening,
            cut=np.array(_without_states(opening.cut, *outputs)),
            rows=np.array(_without_states(opening.rows, *outputs)),
            injected=np.array(_without_states(opening.injected, *inputs)),
            columns=np.array(_without_states(opening.columns, *inputs)),
        )
        (M,), (reaches,), (hears,) = opening.apply(M[None], n, links, ports.wiring.dt)
        M[n + p :][~reaches[p:]], M[:, n + m :][:, ~hears[m:]] = 0, 0
        (A, B, left), (C, D, left_output), (right, right_input, feedthrough) = (
            np.split(rows, [n, n + m], axis=1) for rows in np.split(M, [n, n + p])
        )
        nominal = with_matrices(parts.nominal, A=A, B=B, C=C, D=D)
        opened = copy(self)
        opened.system = system._rebuilt(
            Partition(nominal, left, right, right_input, left_output, feedthrough)
        )
        return opened

    def highest_peak(
        self, channel: Channel, scalings: Vector, deadline: Deadline
    ) -> tuple[Perturbation, float]:
        part = self.channel(channel, scalings)
        worst = find_worst_plant(part, deadline=deadline, band=self._band(channel))
        return self._completed(part, worst.perturbation), worst.frequency

    def highest_score(
        self, measure: Measure, variables: Vector, deadline: Deadline
    ) -> Perturbation:
        model, judge = self._cases.model, self._judge.only(measure, variables)
        if self._ports.wiring.schedule is not None:
            vars(model := copy(model))["at"] = self._cases.plant

        def score(plant: control.StateSpace) -> tuple[float, None]:
            return judge.assess(
                Plants.of([plant], self._ports), None, exact=False
            ).table.item(), None

        screened = self._cases.screened()
        plants = Plants.of(map(self._cases.plant, screened), self._ports)
        scores = judge.assess(plants, None, exact=False)
        start = screened[np.lexsort((scores.growths, scores.table[0]))[-1]]
        center, radius = np.zeros(len(start)), np.ones(len(start))
        return list(climb(model, score, deadline, center, radius, start, _SHORTEST_STEP)[1])

    def bound_norm(
        self, channel: Channel, scalings: Vector, norm: Literal["h2", "hinf"], deadline: Deadline
    ) -> Proof:
        part, band = self.channel(channel, scalings), self._band(channel)
        if not self._is_linear:
            if norm == "h2" or band != WHOLE_AXIS:
                raise NotProvable
            found = bound_norm(part, "H∞", 1.0, False, deadline)
            if found.certificate is None and channel.terms:  # only a linear loop cancels those
                raise NotProvable
            return Proof(found.upper, found.certificate, None, found.reason)
        if norm == "h2" and band != WHOLE_AXIS:
            cover, band = _band_filter(band, self._ports.wiring.dt), WHOLE_AXIS
            cover = state_space(cover.A, cover.B, cover.C, cover.D, part.dt)
            part = control.append(*[cover] * part.noutputs) * part
        found = bound_norm(part, "H2" if norm == "h2" else "H∞", 1.0, False, deadline, band)
        worst = None if found.perturbation is None else self._completed(part, found.perturbation)
        return Proof(found.upper, found.certificate, worst, found.reason)

    def bound_poles(self, least: float, is_damping: bool, deadline: Deadline) -> Proof:
        if not self._is_linear:
            if least:
                raise NotProvable
            found = stability_of(self.system, 1.0, False, deadline)
            return Proof(0.0 if found else math.inf, found.certificate, None, found.reason)
        system = (damped if is_damping else decaying)(self.system, least)
        found = stability_of(system, 1.0, False, deadline)
        if found:
            return Proof(least, found.certificate, None, "")
        # In discrete time, the region that is proved is smaller than the goal's.
        is_refuted = found.status == "unstable" and not (is_damping and system.dt)
        worst = self._completed(system, found.perturbation) if is_refuted else None
        return Proof(math.inf, None, worst, found.reason)

    def channel(self, channel: Channel, scalings: Vector) -> UncertainSystem:
        """Return a weighted part of the loop. The analyses cancel its weight's integrators."""
        ports, dt = self._ports, self._ports.wiring.timebase
        part = self.system.select(
            outputs=_without_states(channel.rows, ports.sensed, ports.order),
            inputs=_without_states(channel.columns, ports.driven, ports.order),
        )
        if channel.offset is not None:
            part = part + state_space(*channel.offset, dt)
        if len(scalings):
            units = np.exp(np.append(0, scalings))
            part = np.diag(units) * part * np.diag(1 / units)
        weight = channel.proper_weight(ports.wiring.dt)
        if self._is_linear and weight.D.size == 1 and channel.integrators(ports.wiring.dt):
            # The plant's own integrators cancel a weight before the loop, with no further states.
            before = part * state_space(*weight.repeated(part.ninputs), dt)
            found = cancel_integrators(before, time_varying=True)
            if found is not before and not any(term.is_polynomial for term in channel.terms):
                return found
        weight = weight.repeated(len(channel.rows)) if weight.D.size == 1 else weight
        for term in channel.full_terms:
            if term.is_polynomial:
                if not self._is_linear:  # the derivative would act on the blocks too
                    raise NotProvable
                part = _with_derivatives(part, term.coefficients.real)
                weight = weight._replace(
                    B=np.pad(weight.B, [(0, 0), (0, len(weight.D))]),
                    D=np.hstack([weight.D, np.eye(len(weight.D))]),
                )
        return state_space(*weight, dt) * part

    def _band(self, channel: Channel) -> tuple[float, float]:
        (low, high), dt = channel.band, self._ports.wiring.dt
        return low, math.inf if high * dt >= math.pi else high

    def _completed(self, part: UncertainSystem, perturbation: Sequence[Any]) -> Perturbation:
        """Translate a perturbation of a part, which may lack blocks or repeat them less or more."""
        model = self._cases.model
        values = dict(zip(part._unknowns, perturbation, strict=True))
        completed = list(self._cases.zeros)
        for k, unknown in enumerate(model._unknowns):
            if unknown in values:
                value, is_scalar = values[unknown], model._structure.scalar[k]
                completed[k] = (
                    np.ravel(value)[0] * np.eye(len(completed[k])) if is_scalar else value
                )
        return completed


def _with_derivatives(part: UncertainSystem, coefficients: Matrix) -> UncertainSystem:
    """Append the outputs ``Σ coefficients[k - 1] sᵏ y``, which must be proper for every plant.

    The derivative of ``C x`` is ``C (A x + B u)``, a product of two uncertain matrices.
    """
    (p, m), n = part.shape, part.nstates
    matrix = part._lft().system_matrix()
    C = matrix.between(np.eye(p, n + p, n), np.eye(n + m, n))
    D = matrix.between(np.eye(p, n + p, n), np.eye(n + m, m, -n))
    A = matrix.between(np.eye(n, n + p), np.eye(n + m, n))
    B = matrix.between(np.eye(n, n + p), np.eye(n + m, m, -n))
    # By Horner's rule, from the highest power down: each step differentiates what came before.
    output = LFT.constant(np.zeros((coefficients.shape[1], 0)))
    for k, gain in enumerate(coefficients[::-1]):
        outputs = [C.between(gain, np.eye(n)), *([product(output, A)] if k else [])]
        directs = [D.between(gain, np.eye(m)), *([product(output, B)] if k else [])]
        output, direct = reduced(total(outputs)), reduced(total(directs))
        if direct.unknowns:
            raise ModelError(
                "The improper weight gives an infinite norm on some plants of the model, whose "
                "loops do not roll off as fast as the nominal one. Give the weight more poles."
            )
    size = len(output.D)
    derivative = product(output, matrix.between(np.eye(n, n + p), np.eye(n + m)))
    stacked = total(
        [
            matrix.between(np.eye(n + p + size, n + p), np.eye(n + m)),
            derivative.between(np.eye(n + p + size, size, -n - p), np.eye(n + m)),
        ]
    )
    lft = reduced(stacked).with_states([None] * n, part.dt)
    return UncertainSystem._of_lft(lft, [each for each in part._unknowns if each in lft.copies])


def _band_filter(band: tuple[float, float], dt: float) -> control.StateSpace:
    """Return a filter whose gain is at least 1 in a band, and falls quickly outside."""
    low, high = band
    is_open = high >= (math.pi / dt if dt else math.inf)
    kind, edges = ("highpass", low) if is_open else ("bandpass", band) if low else ("lowpass", high)
    sections = scipy.signal.cheby1(
        _FILTER_ORDER, _RIPPLE, edges, kind, not dt, "sos", 2 * math.pi / dt if dt else None
    )
    factors = [control.ss(control.tf(row[:3], row[3:], dt)) for row in sections]
    return reduce(control.series, factors) * 10 ** (_RIPPLE / 20)


def _without_states(ports: Indices, after: int, order: int) -> list[int]:
    """Renumber ports for a plant that the controller's states have not joined."""
    return list(np.where(ports >= after, ports - order, ports).tolist())
