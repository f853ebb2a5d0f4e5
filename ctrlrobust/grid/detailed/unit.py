"""What a device model sees: the fields of its record, its generating unit, and the buses."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP

from ctrlrobust.grid.case import Case
from ctrlrobust.grid.classical.sampler import SteadyState
from ctrlrobust.grid.detailed.diagram import BlockDiagram, Equation, Unusable
from ctrlrobust.grid.detailed.signals import Signal, Variable, cos, sin
from ctrlrobust.grid.network import JUMPER
from ctrlrobust.linalg.types import Mask

type Fields = SimpleNamespace
type Drawing = Callable[[BlockDiagram, Fields, Unit], None]

#: In the name of each state that follows a bus angle, and so turns with its island.
FREQUENCY_FILTER = "BusFreq"
_FREQUENCY_LAG = 0.04  # seconds


class Bus(NamedTuple):
    """The magnitude and the angle of a bus's voltage."""

    V: Variable
    angle: Variable


class Flow(NamedTuple):
    """The power that leaves a bus."""

    P: Signal
    Q: Signal
    bus: Bus


class Buses:
    """The buses of a network in a steady state, and what can be measured at them."""

    def __init__(self, case: Case, state: SteadyState) -> None:
        self.network, self.omega, self._case = state.network, math.tau * case.frequency, case
        self._voltages = dict(zip(state.network.numbers.tolist(), state.voltage, strict=True))
        self._ends = state.network.numbers[state.network.ends]

    def __contains__(self, number: float) -> bool:
        return number in self._voltages

    def __getitem__(self, number: float) -> Bus:
        voltage = self._voltages[number]
        return Bus(
            Variable(int(number), "v", "algebraic", abs(voltage)),
            Variable(int(number), "a", "algebraic", np.angle(voltage)),
        )

    def frequency(self, d: BlockDiagram, bus: Bus) -> Signal:
        """Return a bus's frequency deviation in per unit: the filtered rate of its angle."""
        return d.derivative(FREQUENCY_FILTER, bus.angle, 1 / self.omega, _FREQUENCY_LAG)

    def flow(self, d: BlockDiagram, start: float, end: float, circuit: str) -> Flow | None:
        """Return the flow into a branch at its start, on the system's base; None if it is open."""
        if not _between(self._ends, start, end).any():
            return None
        branches, circuits = self._case.branch, self._case.circuits
        closed = _between(branches[:, [F_BUS, T_BUS]], start, end) & (branches[:, BR_STATUS] > 0)
        rows = np.flatnonzero(closed).tolist()
        named = [row for row in rows if circuits and identifier(circuits[row]) == circuit]
        if len(rows) > 1 and not named:
            d.differences.append("measures the first of several branches, as none has its ID")
        branch = branches[(named or rows)[0]]
        z = complex(branch[BR_R], branch[BR_X])
        series = 1 / (z if abs(z) >= JUMPER else complex(z.real, JUMPER))
        ratio = (branch[TAP] or 1.0) * np.exp(1j * np.radians(branch[SHIFT]))
        own, mutual = series + 0.5j * branch[BR_B], -series / ratio
        if branch[F_BUS] == start:
            own, mutual = own / abs(ratio) ** 2, -series / ratio.conjugate()
        near, far = self[start], self[end]
        c, s, product = cos(near.angle - far.angle), sin(near.angle - far.angle), near.V * far.V
        P = own.real * near.V**2 + product * (mutual.real * c + mutual.imag * s)
        Q = -own.imag * near.V**2 + product * (mutual.real * s - mutual.imag * c)
        return Flow(d.signal("P_branch", P), d.signal("Q_branch", Q), near)


def _between(ends: NDArray, first: float, second: float) -> Mask:
    return (np.sort(ends, axis=1) == sorted([first, second])).all(axis=1)


def identifier(written: float | str) -> str:
    """Return a circuit's or a unit's ID in one form, whether it was read as a number or as text."""
    text = written.strip().upper() if isinstance(written, str) else f"{written:g}"
    return text.lstrip("0") or text


class Unit:
    """One generator, with the signals by which its devices are wired together.

    A device sets the signals that it offers, and its ports, which later devices may drive.
    """

    # Of every source: the terminal power.
    P: Signal
    Q: Signal
    # Of a synchronous machine.
    speed: Signal  # the deviation from synchronous speed
    Ifd: Signal  # in per unit of the air-gap line, as Efd is
    Vc: Signal  # the voltage that the regulator holds
    Pm: Variable
    Efd: Variable
    # Of an exciter.
    Vs: Variable
    # Of a converter; a positive Iq supplies reactive power.
    Ip_command: Variable
    Iq_command: Variable
    # Of its electrical control.
    P_order: Signal
    P_reference: Variable
    Q_reference: Variable  # or a voltage, where the control's flags say so
    shaft_speed: Variable  # of a wind turbine's generator, as a multiple of its steady speed
    # Of a wind turbine.
    steady_speed = 1.0
    speed_reference: Signal | None = None
    turbine_speed: Signal
    wind_power: Variable
    pitch: Variable

    def __init__(
        self, buses: Buses, number: int, rating: float, output: complex, ties: Ties
    ) -> None:
        self.buses, self.bus, self.rating, self.ties = buses, buses[number], rating, ties
        self.V = self.bus.V
        self.output = output / self._share  # in the steady state

    @property
    def _share(self) -> float:
        return self.rating / self.buses.network.base_mva

    def inject(self, d: BlockDiagram, P: Signal, Q: Signal) -> None:
        """Feed the unit's power into its bus."""
        self.P, self.Q = d.signal("P", P), d.signal("Q", Q)
        d.inject(self.bus.angle, self._share * self.P)
        d.inject(self.bus.V, self._share * self.Q)

    def step_up(self, d: BlockDiagram, impedance: complex, ratio: float) -> None:
        """Put a transformer between the unit and its bus, which has `output` at rest.

        From here on, the unit's bus and its output are those at its own terminals.
        """
        high, inner = self.bus, self.V / ratio
        current = self.output.conjugate() / inner.value
        terminal = inner.value + impedance * current
        V = d.unknown("Vt", abs(terminal))
        angle = d.unknown("terminal_angle", high.angle.value + cmath.phase(terminal))
        y, c, s = 1 / impedance, cos(angle - high.angle), sin(angle - high.angle)
        across = V * inner
        P = across * (y.real * c - y.imag * s) - y.real * inner**2
        Q = y.imag * inner**2 - across * (y.imag * c + y.real * s)
        d.inject(high.angle, self._share * P)
        d.inject(high.V, self._share * Q)
        # As at any bus, the balances at the terminals lack what the unit itself will inject.
        P = y.real * V**2 - across * (y.real * c + y.imag * s)
        Q = across * (y.imag * c - y.real * s) - y.imag * V**2
        d.equations += [Equation(angle, self._share * P), Equation(V, self._share * Q)]
        self.bus, self.V, self.output = Bus(V, angle), V, terminal * current.conjugate()

    def remote(self, d: BlockDiagram, number: float) -> Bus:
        """Return the bus that a field names. Zero stands for the unit's own."""
        if abs(number) in self.buses:
            return self.buses[abs(number)]
        if number:
            d.differences.append("measures its own bus, as the remote one is not energised")
        return self.bus


@dataclass
class Ties:
    """What ties units together."""

    #: By its bus, a controller's changes of the reactive and active references of several units.
    orders: dict[float, tuple[Signal, Signal]] = field(default_factory=dict)
    #: By bus and ID, the machines without a governor, which that of another machine may drive.
    shafts: dict[tuple[float, str], Unit] = field(default_factory=dict)


@dataclass(frozen=True)
class DeviceModel:
    """A model of PSS/E: its role in a unit, the fields of its record, and its block diagram."""

    role: str
    fields: tuple[str, ...]
    draw: Drawing
    positive: tuple[str, ...]  # the fields that it divides by
    remark: str  # on the fields, limits aside, that do not act on small swings

    def read(self, values: tuple[Any, ...]) -> Fields:
        """Return a record's values by name, or raise `Unusable`."""
        if len(values) < len(self.fields):
            raise Unusable(f"it has {len(values)} values, and needs {len(self.fields)}")
        named = dict(zip(self.fields, values, strict=False))
        for name, value in named.items():
            if name == "ID":
                named[name] = identifier(value)
            elif isinstance(value, str):
                raise Unusable(f"its {name} is {value or 'empty'}, which is no number")
            if name in self.positive and not value > 0:
                raise Unusable(f"its {name} is {value:g}, but must be positive")
        return SimpleNamespace(**named)


class ModelFamily:
    """The models of one file."""

    def __init__(self) -> None:
        self.models: dict[str, DeviceModel] = {}

    def model(
        self, names: str, role: str, fields: str, *, positive: str = "", remark: str = ""
    ) -> Callable[[Drawing], Drawing]:
        """Register a block diagram under the names that it has in .dyr files."""

        def register(draw: Drawing) -> Drawing:
            model = DeviceModel(role, tuple(fields.split()), draw, tuple(positive.split()), remark)
            self.models |= dict.fromkeys(names.split(), model)
            return draw

        return register
