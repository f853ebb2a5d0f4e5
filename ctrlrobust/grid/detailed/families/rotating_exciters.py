"""Excitation systems with a DC commutator exciter, or an alternator and a rectifier.

Over- and under-excitation limiters are not modelled, so the gates for them are left out.
"""

from typing import NamedTuple

from ctrlrobust.grid.detailed.diagram import BlockDiagram, Limits, steady_error
from ctrlrobust.grid.detailed.families.excitation import (
    rate_feedback,
    rectified,
    rectifier_supply,
    voltage_error,
)
from ctrlrobust.grid.detailed.families.saturation import Quadratic
from ctrlrobust.grid.detailed.signals import Operand, Signal, Variable
from ctrlrobust.grid.detailed.unit import Fields, ModelFamily, Unit

FAMILY = ModelFamily()

_SATURATION = "E1 SE1 E2 SE2"
_DC = f"TR KA TA TB TC VRMAX VRMIN KE TE KF TF1 SWITCH {_SATURATION}"
_NO_SWITCH = "SWITCH is not used"
_NO_CEILING = 999.0


class _Exciter(NamedTuple):
    """An exciter's voltage VE, and its field current VFE, which the regulator must supply."""

    VE: Variable
    VFE: Signal

    def feed(self, d: BlockDiagram, VR: Signal, TE: float, limits: Limits = (None, None)) -> None:
        """Apply the regulator's output to the exciter's field."""
        d.integrate(self.VE, VR - self.VFE, TE, limits)


def _dc_exciter(d: BlockDiagram, p: Fields, unit: Unit, speed: Operand = 1) -> _Exciter:
    """Draw a commutator exciter. KE = 0 marks a self-excited one, trimmed to need no VR at rest."""
    curve = Quadratic.through(d, p.E1, p.SE1, p.E2, p.SE2)
    VE = d.state("exciter", unit.Efd.value)
    KE = p.KE or -curve.factor(VE.value)
    d.drive(unit.Efd, speed * VE)
    return _Exciter(VE, d.signal("VFE", KE * VE + curve.added(d, VE)))


def _dc_limits(p: Fields, supply: Operand) -> Limits:
    """Return the regulator's limits. VRMAX = 0 stands for what holds the exciter at E2."""
    if p.VRMAX:
        return supply * p.VRMIN, supply * p.VRMAX
    ceiling = (p.SE2 + max(p.KE, 0)) * p.E2 or _NO_CEILING
    return supply * -ceiling, supply * ceiling


def _dc_regulator(
    d: BlockDiagram, p: Fields, unit: Unit, exciter: _Exciter, supply: Operand
) -> None:
    error = voltage_error(d, unit, p.TR, exciter.VFE.value / p.KA)
    error -= d.derivative("feedback", exciter.VE, p.KF, p.TF1)
    reduced = d.lead_lag("lead", error, p.TC, p.TB)
    exciter.feed(d, d.lag("amplifier", p.KA * reduced, p.TA, _dc_limits(p, supply)), p.TE)


@FAMILY.model("ESDC1A", "exciter", _DC, positive="KA", remark=_NO_SWITCH)
def esdc1a(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """DC1A, whose regulator has a supply of its own."""
    _dc_regulator(d, p, unit, _dc_exciter(d, p, unit), 1)


@FAMILY.model("ESDC2A IEEEX1", "exciter", _DC, positive="KA", remark=_NO_SWITCH)
def esdc2a(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """DC2A, whose regulator is fed from the terminals."""
    _dc_regulator(d, p, unit, _dc_exciter(d, p, unit), unit.V)


@FAMILY.model("EXDC2", "exciter", _DC, positive="KA", remark=_NO_SWITCH)
def exdc2(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """DC2 of 1981. The exciter is on the machine's shaft, so its voltage follows the speed."""
    _dc_regulator(d, p, unit, _dc_exciter(d, p, unit, 1 + unit.speed), unit.V)


@FAMILY.model(
    "IEEET1",
    "exciter",
    f"TR KA TA VRMAX VRMIN KE TE KF TF SWITCH {_SATURATION}",
    positive="KA",
    remark=_NO_SWITCH,
)
def ieeet1(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """Type 1 of 1968, with rate feedback from the field voltage."""
    exciter = _dc_exciter(d, p, unit)
    error = voltage_error(d, unit, p.TR, exciter.VFE.value / p.KA)
    error -= d.derivative("feedback", exciter.VE, p.KF, p.TF)
    exciter.feed(d, d.lag("amplifier", p.KA * error, p.TA, _dc_limits(p, 1)), p.TE)


@FAMILY.model(
    "IEEET2", "exciter", f"TR KA TA VRMAX VRMIN KE TE KF TF1 TF2 {_SATURATION}", positive="KA"
)
def ieeet2(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """Type 2 of 1968, with rate feedback from the regulator's output."""
    exciter, VF = _dc_exciter(d, p, unit), rate_feedback(d)
    error = voltage_error(d, unit, p.TR, exciter.VFE.value / p.KA) - VF
    VR = d.lag("amplifier", p.KA * error, p.TA, _dc_limits(p, 1))
    d.equate(VF, d.lag("feedback", d.derivative("feedback", VR, p.KF, p.TF1), p.TF2))
    exciter.feed(d, VR, p.TE)


def _pid(
    d: BlockDiagram, p: Fields, unit: Unit, start: float, limits: Limits, VF: Operand = 0
) -> Signal:
    error = d.signal("error", voltage_error(d, unit, p.TR, steady_error(start, p.KP, p.KI)) - VF)
    output = d.pi("regulator", error, p.KP, p.KI, start, limits)
    return d.limit("PID", output + d.derivative("derivative", error, p.KD, p.TD), limits)


@FAMILY.model(
    "DC4B",
    "exciter",
    f"OEL UEL TR KP KI KD TD VRMAX VRMIN KA TA KE TE KF TF VEMIN {_SATURATION}",
    positive="KA",
    remark="OEL and UEL are not used",
)
def dc4b(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """DC4B, with a PID regulator that is fed from the terminals."""
    exciter = _dc_exciter(d, p, unit)
    VF = d.derivative("feedback", exciter.VE, p.KF, p.TF)
    start = exciter.VFE.value / (p.KA * unit.V.value)
    order = _pid(d, p, unit, start, (p.VRMIN / p.KA, p.VRMAX / p.KA), VF)
    VR = d.lag("amplifier", p.KA * unit.V * order, p.TA, (unit.V * p.VRMIN, unit.V * p.VRMAX))
    exciter.feed(d, VR, p.TE, (p.VEMIN, None))


def _alternator(d: BlockDiagram, p: Fields, unit: Unit, KC: float, KD: float) -> _Exciter:
    """Draw an alternator with its rectifier. The field current loads them by KD and KC."""
    VE = d.state("exciter", rectifier_supply(unit.Efd.value, KC))
    d.drive(unit.Efd, rectified(d, VE, KC, unit.Ifd))
    saturation = Quadratic.through(d, p.E1, p.SE1, p.E2, p.SE2).added(d, VE)
    return _Exciter(VE, d.signal("VFE", p.KE * VE + saturation + KD * unit.Ifd))


def _ac_amplifier(
    d: BlockDiagram, p: Fields, unit: Unit, exciter: _Exciter, start: float, limits: Limits
) -> Signal:
    error = voltage_error(d, unit, p.TR, start / p.KA)
    error -= d.derivative("feedback", exciter.VFE, p.KF, p.TF)
    return d.lag("amplifier", p.KA * d.lead_lag("lead", error, p.TC, p.TB), p.TA, limits)


@FAMILY.model(
    "EXAC1", "exciter", f"TR TB TC KA TA VRMAX VRMIN TE KF TF KC KD KE {_SATURATION}", positive="KA"
)
def exac1(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """AC1 of 1981: a brushless exciter, with rate feedback from its field current."""
    exciter = _alternator(d, p, unit, p.KC, p.KD)
    VR = _ac_amplifier(d, p, unit, exciter, exciter.VFE.value, (p.VRMIN, p.VRMAX))
    exciter.feed(d, VR, p.TE, (0, None))


@FAMILY.model(
    "ESAC1A",
    "exciter",
    f"TR TB TC KA TA VAMAX VAMIN TE KF TF KC KD KE {_SATURATION} VRMAX VRMIN",
    positive="KA",
)
def esac1a(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """AC1A, which is AC1 with a second limiter."""
    exciter = _alternator(d, p, unit, p.KC, p.KD)
    VA = _ac_amplifier(d, p, unit, exciter, exciter.VFE.value, (p.VAMIN, p.VAMAX))
    exciter.feed(d, d.limit("VR", VA, (p.VRMIN, p.VRMAX)), p.TE, (0, None))


@FAMILY.model(
    "EXAC2",
    "exciter",
    f"TR TB TC KA TA VAMAX VAMIN KB VRMAX VRMIN TE KL KH KF TF KC KD KE VLR {_SATURATION}",
    positive="KA KB",
    remark="KL and VLR only cap the exciter's field current",
)
def exac2(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """AC2 of 1981, which feedback of the exciter's field current makes fast."""
    exciter = _alternator(d, p, unit, p.KC, p.KD)
    VFE = exciter.VFE
    VA = _ac_amplifier(d, p, unit, exciter, VFE.value * (1 / p.KB + p.KH), (p.VAMIN, p.VAMAX))
    gate = d.limit("gate", VA - p.KH * VFE, (None, p.KL * (p.VLR - VFE) if p.KL else None))
    exciter.feed(d, d.limit("VR", p.KB * gate, (p.VRMIN, p.VRMAX)), p.TE, (0, None))


@FAMILY.model(
    "EXAC4 ESAC4A",
    "exciter",
    "TR VIMAX VIMIN TC TB KA TA VRMAX VRMIN KC",
    positive="KA",
    remark="KC only lowers the ceiling",
)
def exac4(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """AC4 and AC4A: a controlled rectifier on an alternator of constant voltage."""
    error = d.limit("VI", voltage_error(d, unit, p.TR, unit.Efd.value / p.KA), (p.VIMIN, p.VIMAX))
    reduced = d.lead_lag("lead", error, p.TC, p.TB)
    limits = p.VRMIN, p.VRMAX - p.KC * unit.Ifd
    d.drive(unit.Efd, d.lag("amplifier", p.KA * reduced, p.TA, limits))


@FAMILY.model(
    "ESAC6A",
    "exciter",
    f"TR KA TA TK TB TC VAMAX VAMIN VRMAX VRMIN TE VFELIM KH VHMAX TH TJ KC KD KE {_SATURATION}",
    positive="KA",
    remark="KH, TH and TJ act only above VFELIM",
)
def esac6a(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """AC6A: a regulator with two lead-lags, and a limiter of the exciter's field current."""
    exciter = _alternator(d, p, unit, p.KC, p.KD)
    VH = d.clip("VH", p.KH * (exciter.VFE - p.VFELIM), (0, p.VHMAX))
    VH = d.lead_lag("limiter", VH, p.TJ, p.TH)
    error = voltage_error(d, unit, p.TR, (exciter.VFE.value + VH.value) / p.KA)
    VA = d.lead_lag("lead", d.lead_lag("amplifier", p.KA * error, p.TK, p.TA), p.TC, p.TB)
    VR = d.limit("VA", VA, (p.VAMIN, p.VAMAX)) - VH
    exciter.feed(d, d.limit("VR", VR, (unit.V * p.VRMIN, unit.V * p.VRMAX)), p.TE, (0, None))


@FAMILY.model(
    "AC8B",
    "exciter",
    f"TR KP KI KD TD VPIDMAX VPIDMIN KA TA VRMAX VRMIN KC KDE KE TE VFEMAX VEMIN {_SATURATION}",
    positive="KA",
)
def ac8b(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """AC8B of 2005: a PID regulator on a brushless exciter. KDE is the exciter's own KD."""
    exciter = _alternator(d, p, unit, p.KC, p.KDE)
    order = _pid(d, p, unit, exciter.VFE.value / p.KA, (p.VPIDMIN, p.VPIDMAX))
    VR = d.lag("amplifier", p.KA * order, p.TA, (p.VRMIN, p.VRMAX))
    # The ceiling is the voltage at which the exciter's field current would be VFEMAX.
    reaction = p.KDE * unit.Ifd
    ceiling = exciter.VE * (p.VFEMAX - reaction) / (exciter.VFE - reaction) if p.KE > 0 else None
    exciter.feed(d, VR, p.TE, (p.VEMIN, ceiling))


@FAMILY.model(
    "ESAC8B", "exciter", f"TR KP KI KD TD KA TA VRMAX VRMIN TE KE {_SATURATION}", positive="KA"
)
def esac8b(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """AC8B without the field current's loading of the exciter."""
    exciter = _alternator(d, p, unit, 0.0, 0.0)
    order = _pid(d, p, unit, exciter.VFE.value / p.KA, (None, None))
    exciter.feed(d, d.lag("amplifier", p.KA * order, p.TA, (p.VRMIN, p.VRMAX)), p.TE, (0, None))
