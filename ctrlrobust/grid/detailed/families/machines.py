"""Synchronous machines, as voltages behind a reactance, and their voltage compensators.

The fields H, D and ra come from the case, where the user may have replaced them. The field
``turbines`` says whether a turbine's output is a torque, or a power that is divided by the speed.
"""

import cmath
import math
from typing import NamedTuple

from ctrlrobust.grid.detailed.diagram import BlockDiagram, Unusable
from ctrlrobust.grid.detailed.families.saturation import Exponential, Quadratic
from ctrlrobust.grid.detailed.signals import Signal, Variable, constant, cos, hypot, sin
from ctrlrobust.grid.detailed.unit import Fields, ModelFamily, Unit

FAMILY = ModelFamily()

_ROUND_ROTOR = "Td1 Td2 Tq1 Tq2 H D Xd Xq Xd1 Xq1 Xd2 Xl S10 S12"
_SALIENT_POLE = "Td1 Td2 Tq2 H D Xd Xq Xd1 Xd2 Xl S10 S12"


class _Stator(NamedTuple):
    """The currents in the rotor's axes, and the steady voltage behind the reactance X."""

    X: float
    angle: float
    Id: Variable
    Iq: Variable
    Ed: float
    Eq: float

    @classmethod
    def at_rest(
        cls, d: BlockDiagram, p: Fields, unit: Unit, X: float, Xq: float, q_saturation: float = 0.0
    ) -> _Stator:
        """Find the q axis, on which ``(1 + q_saturation) Ed = (Xq - X) Iq``."""
        E, I = _behind(p, unit, X)
        angle = cmath.phase((1 + q_saturation) * E + 1j * (Xq - X) * I)
        E, I = (1j * phasor * cmath.exp(-1j * angle) for phasor in (E, I))
        Id, Iq = d.unknown("Id", I.real), d.unknown("Iq", I.imag)
        return cls(X, angle + unit.bus.angle.value, Id, Iq, E.real, E.imag)


def _behind(p: Fields, unit: Unit, X: float) -> tuple[complex, complex]:
    """Return the steady voltage behind a reactance, and the current, against the bus's angle."""
    current = unit.output.conjugate() / unit.V.value
    return unit.V.value + complex(p.ra, X) * current, current


def _swing(d: BlockDiagram, p: Fields, unit: Unit, stator: _Stator, Ed: Signal, Eq: Signal) -> None:
    """Connect an internal voltage to the bus, and let its torque act on the rotor."""
    X, Id, Iq = stator.X, stator.Id, stator.Iq
    torque = Ed * Id + Eq * Iq
    unit.Pm, unit.Vc = d.port("Pm", torque.value), unit.V
    if math.isinf(p.H):
        angle, unit.speed = constant(stator.angle), constant(0.0)
    else:
        angle = rotor = d.state("angle", stator.angle)
        unit.speed = speed = d.state("speed", 0.0)
        d.integrate(rotor, unit.buses.omega * speed)
        driving = unit.Pm - p.D * speed
        if p.turbines == "power":
            driving /= 1 + speed
        d.integrate(speed, driving - torque, 2 * p.H)
    Vd, Vq = unit.V * sin(angle - unit.bus.angle), unit.V * cos(angle - unit.bus.angle)
    d.equate(Iq, Vd, Ed + X * Iq - p.ra * Id)
    d.equate(Id, Vq, Eq - X * Id - p.ra * Iq)
    unit.inject(d, Vd * Id + Vq * Iq, Vq * Id - Vd * Iq)


def _windings(
    d: BlockDiagram, axis: str, p: Fields, X: float, X1: float, T2: float, E: float, I: Signal
) -> tuple[Variable, Signal, Signal]:
    """Draw an axis with a transient winding and a damper, on which the current I demagnetises.

    Returns the transient voltage, whose equation is left open, the subtransient voltage, which is
    E at rest, and the transient winding's current without saturation.
    """
    if X1 <= p.Xl:
        raise Unusable(f"its X'{axis} of {X1:g} does not exceed its leakage reactance")
    transient = d.state(f"transient_{axis}", E + (X1 - p.Xd2) * I.value)
    damper = d.state(f"damper_{axis}", transient.value - (X1 - p.Xl) * I.value)
    induced = transient - damper - (X1 - p.Xl) * I
    d.integrate(damper, induced, T2)
    share = (X1 - p.Xd2) / (X1 - p.Xl)
    subtransient = d.signal(f"subtransient_{axis}", (1 - share) * transient + share * damper)
    return transient, subtransient, transient + (X - X1) * (I + share / (X1 - p.Xl) * induced)


def _field(d: BlockDiagram, p: Fields, unit: Unit, transient: Variable, current: Signal) -> None:
    unit.Ifd, unit.Efd = d.signal("Ifd", current), d.port("Efd", current.value)
    d.integrate(transient, unit.Efd - unit.Ifd, p.Td1)


def _saturated_stator(
    d: BlockDiagram, p: Fields, unit: Unit, curve: Quadratic | Exponential
) -> tuple[_Stator, float]:
    """Return the stator where both axes saturate, and the q axis's share of the saturation."""
    share = (p.Xq - p.Xl) / (p.Xd - p.Xl)
    factor = curve.factor(abs(_behind(p, unit, p.Xd2)[0]))
    return _Stator.at_rest(d, p, unit, p.Xd2, p.Xq, share * factor), share


def _saturation(d: BlockDiagram, curve: Quadratic | Exponential, Ed: Signal, Eq: Signal) -> Signal:
    flux = d.signal("flux", hypot(Ed, Eq))
    return d.signal("saturation", curve.added(d, flux) / flux)


def _round_rotor(d: BlockDiagram, p: Fields, unit: Unit, curve: Quadratic | Exponential) -> None:
    stator, share = _saturated_stator(d, p, unit, curve)
    field, Eq, Ifd = _windings(d, "d", p, p.Xd, p.Xd1, p.Td2, stator.Eq, stator.Id)
    body, Ed, Ibody = _windings(d, "q", p, p.Xq, p.Xq1, p.Tq2, stator.Ed, -stator.Iq)
    S = _saturation(d, curve, Ed, Eq)
    _field(d, p, unit, field, Ifd + S * Eq)
    d.integrate(body, -Ibody - share * S * Ed, p.Tq1)
    _swing(d, p, unit, stator, Ed, Eq)


@FAMILY.model("GENCLS", "machine", "H D")
def gencls(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A constant voltage behind the transient reactance."""
    stator = _Stator.at_rest(d, p, unit, p.Xd1, p.Xd1)
    _swing(d, p, unit, stator, constant(stator.Ed), constant(stator.Eq))


@FAMILY.model("GENROU", "machine", _ROUND_ROTOR, positive="Xd2")
def genrou(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A round rotor. Both axes saturate quadratically with the subtransient flux."""
    _round_rotor(d, p, unit, Quadratic.through(d, 1.0, p.S10, 1.2, p.S12))


@FAMILY.model("GENROE", "machine", _ROUND_ROTOR, positive="Xd2")
def genroe(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A round rotor. Both axes saturate exponentially with the subtransient flux."""
    _round_rotor(d, p, unit, Exponential.through(d, p.S10, p.S12))


@FAMILY.model(
    "GENTPJ1 GENTPJU1 GENTPJ",
    "machine",
    _ROUND_ROTOR.replace("Xd2", "Xd2 Xq2"),
    positive="Xd2",
    remark="Xq2 and Kis are not used",
)
def gentpj(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """GENROU stands in for this model, in which every reactance saturates."""
    d.differences.append('is replaced by GENROU, with that model\'s saturation and X"q = X"d')
    genrou(d, p, unit)


@FAMILY.model("GENSAL", "machine", _SALIENT_POLE, positive="Xd2")
def gensal(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """Salient poles. The d axis alone saturates, quadratically with the transient voltage."""
    stator = _Stator.at_rest(d, p, unit, p.Xd2, p.Xq)
    field, Eq, Ifd = _windings(d, "d", p, p.Xd, p.Xd1, p.Td2, stator.Eq, stator.Id)
    Ed = d.lag("damper_q", (p.Xq - p.Xd2) * stator.Iq, p.Tq2)
    curve = Quadratic.through(d, 1.0, p.S10, 1.2, p.S12)
    _field(d, p, unit, field, Ifd + curve.added(d, field))
    _swing(d, p, unit, stator, Ed, Eq)


@FAMILY.model("GENSAE", "machine", _SALIENT_POLE, positive="Xd2")
def gensae(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """Salient poles. Both axes saturate exponentially with the subtransient flux."""
    curve = Exponential.through(d, p.S10, p.S12)
    stator, share = _saturated_stator(d, p, unit, curve)
    field, Eq, Ifd = _windings(d, "d", p, p.Xd, p.Xd1, p.Td2, stator.Eq, stator.Id)
    Ed = d.state("damper_q", stator.Ed)
    S = _saturation(d, curve, Ed, Eq)
    _field(d, p, unit, field, Ifd + S * Eq)
    d.integrate(Ed, (p.Xq - p.Xd2) * stator.Iq - Ed - share * S * Ed, p.Tq2)
    _swing(d, p, unit, stator, Ed, Eq)


def compounded(V: Signal, P: Signal, Q: Signal, gain: complex, impedance: complex) -> Signal:
    """Return ``|gain V + impedance I|`` for the current I that carries P + j Q at the voltage V."""
    real = gain.real * V + (impedance.real * P + impedance.imag * Q) / V
    return hypot(real, gain.imag * V + (impedance.imag * P - impedance.real * Q) / V)


@FAMILY.model("IEEEVC", "voltage compensator", "RC XC")
def ieeevc(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The regulator holds ``|V + (RC + j XC) I|``, so that a positive XC gives droop."""
    unit.Vc = d.signal("Vc", compounded(unit.V, unit.P, unit.Q, 1 + 0j, complex(p.RC, p.XC)))


@FAMILY.model("COMP", "voltage compensator", "XE")
def comp(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The regulator holds ``|V - j XE I|``: the voltage beyond a reactance."""
    unit.Vc = d.signal("Vc", compounded(unit.V, unit.P, unit.Q, 1 + 0j, complex(0, -p.XE)))
