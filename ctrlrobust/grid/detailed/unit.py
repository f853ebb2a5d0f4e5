"""What a device model sees: the fields of its record, its generating unit, and the buses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from pypower.idx_brch import BR_B, BR_R, BR_X, SHIFT, TAP

from ctrlrobust.grid.classical.sampler import SteadyState
from ctrlrobust.grid.detailed.diagram import Diagram, Unusable
from ctrlrobust.grid.detailed.signals import Signal, Variable, cos, sin
from ctrlrobust.grid.network import JUMPER

type Fields = SimpleNamespace
type Drawing = Callable[[Diagram, Fields, Unit], None]

#: In the name of each state that follows a bus angle, and so turns with its island.
FREQUENCY_FILTER = "BusFreq"
_FREQUENCY_LAG = 0.04  # seconds


class Bus(NamedTuple):
    """The magnitude and the angle of a bus's voltage."""

    V: Variable
    angle: Variable


class Buses:
    """The buses of a network in a steady state, and what can be measured at them."""

    def __init__(self, state: SteadyState, frequency: float) -> None:
        self.network, self.omega = state.network, math.tau * frequency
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

    def frequency(self, d: Diagram, bus: Bus) -> Signal:
        """Return a bus's frequency deviation in per unit: the filtered rate of its angle."""
        return d.derivative(FREQUENCY_FILTER, bus.angle, 1 / self.omega, _FREQUENCY_LAG)

    def flow(self, d: Diagram, start: float, end: float) -> tuple[Signal, Signal] | None:
        """Return P and Q that leave one bus for another, on the system's base; None if none can."""
        forward, backward = (
            (self._ends == ends).all(axis=1) for ends in ([start, end], [end, start])
        )
        if not (rows := np.flatnonzero(forward | backward)).size:
            return None
        if len(rows) > 1:
            d.differences.append("measures the first of several parallel branches")
        branch = self.network.branch[rows[0]]
        z = complex(branch[BR_R], branch[BR_X])
        series = 1 / (z if abs(z) >= JUMPER else complex(z.real, JUMPER))
        ratio = (branch[TAP] or 1.0) * np.exp(1j * np.radians(branch[SHIFT]))
        own, mutual = series + 0.5j * branch[BR_B], -series / ratio
        if forward[rows[0]]:
            own, mutual = own / abs(ratio) ** 2, -series / ratio.conjugate()
        near, far = self[start], self[end]
        c, s, product = cos(near.angle - far.angle), sin(near.angle - far.angle), near.V * far.V
        P = own.real * near.V**2 + product * (mutual.real * c + mutual.imag * s)
        Q = -own.imag * near.V**2 + product * (mutual.real * s - mutual.imag * c)
        return d.signal("P_branch", P), d.signal("Q_branch", Q)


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

    def inject(self, d: Diagram, P: Signal, Q: Signal) -> None:
        """Feed the unit's power into its bus."""
        self.P, self.Q = d.signal("P", P), d.signal("Q", Q)
        d.inject(self.bus.angle, self._share * self.P)
        d.inject(self.bus.V, self._share * self.Q)

    def remote(self, d: Diagram, number: float) -> Bus:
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
    #: By bus, the machines without a governor, which that of another machine may drive.
    shafts: dict[float, list[Unit]] = field(default_factory=dict)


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
            if isinstance(value, str) and name != "ID":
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
