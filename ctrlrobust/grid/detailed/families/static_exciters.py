"""Excitation systems whose bridge feeds the field directly.

Over- and under-excitation limiters are not modelled, so the gates for them are left out.
"""

import cmath
import math

from ctrlrobust.grid.detailed.diagram import BlockDiagram, Limits, Unusable, steady_error
from ctrlrobust.grid.detailed.families.excitation import rate_feedback, rectified, voltage_error
from ctrlrobust.grid.detailed.families.machines import compounded
from ctrlrobust.grid.detailed.families.saturation import Quadratic
from ctrlrobust.grid.detailed.signals import Signal, constant, sqrt
from ctrlrobust.grid.detailed.unit import Fields, ModelFamily, Unit

FAMILY = ModelFamily()


def _bridge_supply(d: BlockDiagram, p: Fields, unit: Unit, XL: float, degrees: float) -> Signal:
    """Return VB, from the terminal voltage and current, after the rectifier's regulation."""
    KP = cmath.rect(p.KP, math.radians(degrees))
    VE = d.signal("VE", compounded(unit.V, unit.P, unit.Q, KP, 1j * (p.KI + KP * XL)))
    if not VE.value or (VB := rectified(d, VE, p.KC, unit.Ifd)).value <= 0:
        raise Unusable("KP and KI give its bridge no voltage")
    return VB


def _bridge_limits(p: Fields, unit: Unit, KC_at_floor: float) -> Limits:
    return unit.V * p.VRMIN - KC_at_floor * unit.Ifd, unit.V * p.VRMAX - p.KC * unit.Ifd


def _simple_regulator(d: BlockDiagram, p: Fields, unit: Unit, output: float) -> Signal:
    error = voltage_error(d, unit, 0.0, output / p.K)
    reduced = d.lead_lag("lead", error, p.TA_TB * p.TB, p.TB)
    return d.lag("amplifier", p.K * reduced, p.TE, (p.EMIN, p.EMAX))


@FAMILY.model("SEXS", "exciter", "TA_TB TB K TE EMIN EMAX", positive="K")
def sexs(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A gain with transient gain reduction."""
    d.drive(unit.Efd, _simple_regulator(d, p, unit, unit.Efd.value))


@FAMILY.model(
    "SCRX",
    "exciter",
    "TA_TB TB K TE EMIN EMAX CSWITCH RC_RFD",
    positive="K",
    remark="RC_RFD acts only on a negative field current",
)
def scrx(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """As SEXS, fed from the bus unless CSWITCH is 1, and with a crowbar resistor."""
    supply = constant(1.0) if p.CSWITCH else unit.V
    Efd = supply * _simple_regulator(d, p, unit, unit.Efd.value / supply.value)
    if p.RC_RFD:
        crowbar = d.above(0, unit.Ifd)
        Efd = (1 - crowbar) * Efd - crowbar * p.RC_RFD * unit.Ifd
    d.drive(unit.Efd, Efd)


@FAMILY.model(
    "EXST1",
    "exciter",
    "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC KF TF",
    positive="KA",
    remark="KC only shifts the ceiling and the floor",
)
def exst1(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The potential-source exciter ST1 of 1981."""
    VF = rate_feedback(d)
    error = voltage_error(d, unit, p.TR, unit.Efd.value / p.KA) - VF
    reduced = d.lead_lag("lead", d.limit("VI", error, (p.VIMIN, p.VIMAX)), p.TC, p.TB)
    VR = d.lag("amplifier", p.KA * reduced, p.TA)
    d.equate(VF, d.derivative("feedback", VR, p.KF, p.TF))
    d.drive(unit.Efd, d.limit("Efd", VR, _bridge_limits(p, unit, p.KC)))


@FAMILY.model(
    "ESST1A",
    "exciter",
    "UEL VOS TR VIMAX VIMIN TC TB TC1 TB1 KA TA VAMAX VAMIN VRMAX VRMIN KC KF TF KLR ILR",
    positive="KA",
    remark="UEL is not used, KC only lowers the ceiling, and KLR acts only above ILR",
)
def esst1a(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The potential-source exciter ST1A. With VOS = 2 the stabiliser acts after the amplifier."""
    VF, late = rate_feedback(d), p.VOS == 2
    field_limiter = p.KLR * d.excess(unit.Ifd, p.ILR)
    steady = (unit.Efd.value + field_limiter.value) / p.KA
    error = voltage_error(d, unit, p.TR, steady, Vs=not late) - VF
    reduced = d.lead_lag("lead", d.limit("VI", error, (p.VIMIN, p.VIMAX)), p.TC, p.TB)
    reduced = d.lead_lag("lead", reduced, p.TC1, p.TB1)
    VA = d.lag("amplifier", p.KA * reduced, p.TA, (p.VAMIN, p.VAMAX))
    VR = d.signal("VR", VA - field_limiter + (unit.Vs if late else 0))
    d.equate(VF, d.derivative("feedback", VR, p.KF, p.TF))
    d.drive(unit.Efd, d.limit("Efd", VR, _bridge_limits(p, unit, 0.0)))


@FAMILY.model(
    "ESST3A",
    "exciter",
    "TR VIMAX VIMIN KM TC TB KA TA VRMAX VRMIN KG KP KI VBMAX KC XL VGMAX THETAP TM VMMAX VMMIN",
    positive="KA KM VBMAX",
)
def esst3a(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The compound-source exciter ST3A, with an inner loop on the field voltage."""
    VB = d.clip("VB", _bridge_supply(d, p, unit, p.XL, p.THETAP), (None, p.VBMAX))
    VG = d.clip("VG", p.KG * unit.Efd, (None, p.VGMAX))
    steady = (unit.Efd.value / VB.value / p.KM + VG.value) / p.KA
    error = d.limit("VI", voltage_error(d, unit, p.TR, steady), (p.VIMIN, p.VIMAX))
    reduced = d.lead_lag("lead", error, p.TC, p.TB)
    VR = d.lag("amplifier", p.KA * reduced, p.TA, (p.VRMIN, p.VRMAX))
    d.drive(unit.Efd, VB * d.lag("inner", p.KM * (VR - VG), p.TM, (p.VMMIN, p.VMMAX)))


@FAMILY.model(
    "ESST4B",
    "exciter",
    "TR KPR KIR VRMAX VRMIN TA KPM KIM VMMAX VMMIN KG KP KI VBMAX KC XL THETAP",
    positive="VBMAX",
)
def esst4b(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The compound-source exciter ST4B, with PI regulators of terminal and field voltage."""
    VB = d.clip("VB", _bridge_supply(d, p, unit, p.XL, p.THETAP), (None, p.VBMAX))
    VM0 = unit.Efd.value / VB.value
    VR0 = steady_error(VM0, p.KPM, p.KIM) + p.KG * unit.Efd.value
    error = voltage_error(d, unit, p.TR, steady_error(VR0, p.KPR, p.KIR))
    VR = d.pi("regulator", error, p.KPR, p.KIR, VR0, (p.VRMIN, p.VRMAX))
    inner = d.lag("amplifier", VR, p.TA) - p.KG * unit.Efd
    d.drive(unit.Efd, VB * d.pi("inner", inner, p.KPM, p.KIM, VM0, (p.VMMIN, p.VMMAX)))


@FAMILY.model(
    "ST6B",
    "exciter",
    "OEL TR KPA KIA KDA TDA VAMAX VAMIN KFF KM KCL KLR ILR VRMAX VRMIN KG TG",
    remark="OEL is not used, and KCL, KLR and ILR only cap the field current",
)
def st6b(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The bus-fed exciter ST6B: a PID regulator, and an inner loop with feedforward."""
    VG = d.lag("feedback", p.KG * unit.Efd, p.TG)
    VA0 = (unit.Efd.value / unit.V.value + p.KM * VG.value) / (p.KFF + p.KM)
    error = voltage_error(d, unit, p.TR, steady_error(VA0, p.KPA, p.KIA))
    VA = d.pi("regulator", error, p.KPA, p.KIA, VA0, (p.VAMIN, p.VAMAX))
    VA += d.derivative("derivative", error, p.KDA, p.TDA)
    VR = d.limit("VR", p.KFF * VA + p.KM * (VA - VG), (p.VRMIN, p.VRMAX))
    if p.KLR:
        ceiling = d.clip("limiter", p.KLR * (p.KCL * p.ILR - unit.Ifd), (p.VRMIN, None))
        VR = d.limit("gate", VR, (None, ceiling))
    d.drive(unit.Efd, unit.V * VR)


@FAMILY.model(
    "EXPIC1",
    "exciter",
    "TR KA TA1 VR1 VR2 TA2 TA3 TA4 VRMAX VRMIN KF TF1 TF2 EFDMAX EFDMIN KE TE E1 SE1 E2 SE2 "
    "KP KI KC",
    positive="KA",
)
def expic1(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A PI regulator on a compound source. With TE > 0 a rotating exciter follows."""
    VB = _bridge_supply(d, p, unit, 0.0, 0.0) if p.KP or p.KI else constant(1.0)
    Efd = unit.Efd
    demand: Signal = Efd
    if p.TE:
        Efd = d.state("exciter", unit.Efd.value)
        demand = p.KE * Efd + Quadratic.through(d, p.E1, p.SE1, p.E2, p.SE2).added(d, Efd)
    VF = rate_feedback(d)
    error = voltage_error(d, unit, p.TR, 0.0) - VF
    VA = d.pi("regulator", error, p.KA * p.TA1, p.KA, demand.value / VB.value, (p.VR2, p.VR1))
    lags = [1, p.TA2 + p.TA4, p.TA2 * p.TA4]
    VR = d.limit("VR", d.transfer("amplifier", VA, [1, p.TA3], lags), (p.VRMIN, p.VRMAX))
    d.equate(VF, d.lag("feedback", d.derivative("feedback", VR, p.KF, p.TF1), p.TF2))
    E0 = d.limit("E0", VB * VR, (p.EFDMIN, p.EFDMAX))
    if p.TE:
        d.integrate(Efd, E0 - demand, p.TE)
    d.drive(unit.Efd, Efd if p.TE else E0)


@FAMILY.model("IEEET3", "exciter", "TR KA TA VRMAX VRMIN TE KF TF KP KI VBMAX KE", positive="KA")
def ieeet3(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """Type 3 of 1968, whose compound source adds to the regulator's output."""
    Efd = d.state("exciter", unit.Efd.value)
    source = constant(0.0)
    if p.KP or p.KI:
        VE = d.signal("VE", compounded(unit.V, unit.P, unit.Q, complex(p.KP), 1j * p.KI))
        square = d.signal("square", VE**2 - (0.78 * unit.Ifd) ** 2)
        conducts = d.above(square, 0)
        source = conducts * sqrt(conducts * square + 1 - conducts)
    error = voltage_error(d, unit, p.TR, (p.KE * Efd.value - source.value) / p.KA)
    error -= d.derivative("feedback", Efd, p.KF, p.TF)
    VR = d.lag("amplifier", p.KA * error, p.TA, (p.VRMIN, p.VRMAX))
    d.integrate(Efd, d.limit("VB", VR + source, (0, p.VBMAX)) - p.KE * Efd, p.TE)
    d.drive(unit.Efd, Efd)
