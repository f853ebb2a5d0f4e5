"""The parts that excitation systems share, as in IEEE Std 421.5."""

import math

from ctrlrobust.grid.detailed.diagram import BlockDiagram
from ctrlrobust.grid.detailed.signals import Signal, Variable, sqrt
from ctrlrobust.grid.detailed.unit import Unit

# The rectifier's three modes end at these loadings.
_FIRST_MODE, _SECOND_MODE = 0.433, 0.75


def voltage_error(d: BlockDiagram, unit: Unit, TR: float, steady: float, Vs: bool = True) -> Signal:
    """Return the set point less the sensed voltage, which is ``steady`` at rest.

    The stabiliser's signal is added, unless ``Vs`` is false.
    """
    unit.Vs = d.port("Vs", 0.0)
    error = steady - d.lag("sensor", unit.Vc, TR).change
    return error + unit.Vs if Vs else error


def rate_feedback(d: BlockDiagram) -> Variable:
    """Declare the stabilising feedback VF, which is zero at rest."""
    return d.unknown("VF", 0.0)


def rectified(d: BlockDiagram, VE: Signal, KC: float, Ifd: Signal) -> Signal:
    """Return ``VE FEX(KC Ifd / VE)``: what commutation leaves of a rectifier's supply."""
    if not KC:
        return VE
    IN = d.clip("IN", KC * Ifd / VE, (0, 1))
    second, third = d.above(IN, _FIRST_MODE), d.above(IN, _SECOND_MODE)
    middle = (second - third) * sqrt(0.75 - ((1 - third) * IN) ** 2)
    FEX = (1 - second) * (1 - 0.577 * IN) + middle + third * 1.732 * (1 - IN)
    return VE * d.signal("FEX", FEX)


def rectifier_supply(Efd: float, KC: float) -> float:
    """Return the VE that `rectified` turns into Efd at rest, where the field current equals Efd."""
    if KC <= 0:
        return Efd
    VE = Efd * (1 + 0.577 * KC)
    if KC * Efd > _FIRST_MODE * VE:
        VE = Efd * math.sqrt((1 + KC**2) / 0.75)
    if KC * Efd > _SECOND_MODE * VE:
        VE = Efd * (1 / 1.732 + KC)
    return VE
