"""An uncertain plant under one controller, and the uncertain systems that its goals are about."""

import math

import numpy as np

from ctrlrobust.design.assessment import Judge
from ctrlrobust.design.measures.channel import Channel, Leak
from ctrlrobust.design.plants import Ports
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.models.lft.transformation import LFT, total
from ctrlrobust.models.regions import LMIRegion
from ctrlrobust.models.systems import state_space
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.tuning.robust.cancellation import cancelled


class UncertainLoop:
    """The closed loop, with the inputs and outputs that `Ports` has for a static controller."""

    def __init__(self, model: UncertainSystem, judge: Judge) -> None:
        self._ports = judge.ports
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
        self.system = (out_of * model * into + direct).closed_loop(
            judge.controller, inputs=range(plain.driven), outputs=range(plain.sensed), sign=1
        )

    def channel(self, channel: Channel, scalings: Vector) -> tuple[UncertainSystem, str]:
        """Return a weighted part of the loop, and how it differs from the goal's, if it does.

        ``scalings`` are those of a `PeakGain`.
        """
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
        if channel.leak is None:
            return state_space(*channel.full_weight, dt) * part, ""
        if (exact := _with_integrators(part, channel.leak)) is not None:
            return exact, ""
        proviso = f", if the weight's integrators decay at the rate {channel.leak.rate:.3g}"
        return state_space(*channel.full_weight, dt) * part, proviso

    def decaying(self, rate: float) -> UncertainSystem:
        """Return a system that is stable where all the loop's poles decay faster than ``rate``."""
        dt = self._ports.wiring.dt
        if dt:
            return _mapped(self.system, np.array([[math.exp(rate * dt)]]), np.zeros((1, 1)))
        return _mapped(self.system, np.eye(1), np.array([[rate]]))

    def damped(self, ratio: float) -> UncertainSystem:
        """Return a system that is stable only where all the loop's poles have this damping ratio.

        Its poles are the loop's, turned either way about the origin. In discrete time they are
        mapped from the two discs whose intersection `LMIRegion.of_damping` describes.
        """
        dt = self._ports.wiring.dt
        region = LMIRegion.of_damping(ratio, dt)
        if not dt:
            return _mapped(self.system, _as_real(region.linear), np.zeros((2, 2)))
        centre, radius = region.disc()
        return _mapped(self.system, np.eye(2) / radius, _as_real(-centre / radius))


def _with_integrators(part: UncertainSystem, leak: Leak) -> UncertainSystem | None:
    """Apply a weight as it was given, if the loop cancels its poles on the boundary."""
    if leak.given.D.size > 1:
        return cancelled(state_space(*leak.given, part.dt) * part, leak.poles)
    outputs, inputs = (state_space(*leak.given.repeated(size), part.dt) for size in part.shape)
    # An integrator of the controller shows on one side, and one of the plant on the other.
    after = cancelled(outputs * part, leak.poles * part.noutputs)
    return cancelled(part * inputs, leak.poles * part.ninputs) if after is None else after


def _without_states(ports: Indices, after: int, order: int) -> list[int]:
    """Renumber ports for a plant that the controller's states have not joined."""
    return list(np.where(ports >= after, ports - order, ports).tolist())


def _as_real(number: complex) -> Matrix:
    return np.array([[number.real, -number.imag], [number.imag, number.real]])


def _mapped(loop: UncertainSystem, factor: Matrix, shift: Matrix) -> UncertainSystem:
    """Return the system whose state matrix is ``factor ⊗ A + shift ⊗ I``, for every plant."""
    n = loop.nstates
    A = (
        loop._lft()
        .system_matrix()
        .between(np.eye(n, n + loop.noutputs), np.eye(n + loop.ninputs, n))
    )
    size = n * len(factor)
    A = A.repeated(len(factor)).between(np.kron(factor, np.eye(n)), np.eye(size))
    A = total([A, LFT.constant(np.kron(shift, np.eye(n)))])
    # One idle input and output make it a system.
    padded = A.between(np.eye(size + 1, size), np.eye(size, size + 1))
    return UncertainSystem._of_lft(padded.with_states([None] * size, loop.dt), loop._unknowns)
