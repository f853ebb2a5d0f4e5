"""The mechanical side of WECC's second-generation wind turbines."""

import math

from ctrlrobust.grid.detailed.diagram import BlockDiagram
from ctrlrobust.grid.detailed.signals import Signal, constant
from ctrlrobust.grid.detailed.unit import Fields, ModelFamily, Unit

FAMILY = ModelFamily()


@FAMILY.model(
    "WTTQA1 WTTQAU1",
    "torque control",
    "Tflag Kpp Kip Tp Twref Temax Temin p1 spd1 p2 spd2 p3 spd3 p4 spd4 Trate",
    remark="Twref and the curve p1, spd1, p2, spd2, p3, spd3, p4, spd4 set the speed, which stays "
    "constant without a drive train",
)
def wttqa(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """Sets the torque by the error in speed (Tflag = 0) or in power, on the rating Trate."""
    base = p.Trate / unit.rating if p.Trate > 0 else 1.0
    points = sorted({p.p1: p.spd1, p.p2: p.spd2, p.p3: p.spd3, p.p4: p.spd4}.items())
    power = d.lag("sensor", unit.P / base, p.Tp)
    best = d.curve("curve", power, points) if len(points) > 1 else constant(points[0][1])
    unit.speed_reference = d.lag("reference", best, p.Twref)
    unit.steady_speed = best.value
    speed = unit.steady_speed * unit.shaft_speed
    order, unit.P_reference = unit.P_reference, d.port("Pref0", unit.P_reference.value)
    if p.Tflag:
        error = (unit.P_reference.change / base - power.change) / speed
    else:
        error = speed - unit.speed_reference
    start = order.value / base / speed.value
    torque = d.pi("torque", d.signal("error", error), p.Kpp, p.Kip, start, (p.Temin, p.Temax))
    d.drive(order, base * torque * speed)


@FAMILY.model("WTDTA1 WTDTAU1", "drive train", "H DAMP Htfrac Freq1 Dshaft", positive="H")
def wtdta(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """Turbine and generator on a shaft that resonates at Freq1; one mass if Htfrac is 0."""
    unit.wind_power = d.port("Pm", unit.P.value)
    generator = unit.turbine_speed = d.state("generator", unit.steady_speed)
    braking = unit.P / generator + p.DAMP * generator.change
    if 0 < p.Htfrac < 1 and p.Freq1:
        Ht, Hg = p.H * p.Htfrac, p.H * (1 - p.Htfrac)
        turbine = unit.turbine_speed = d.state("turbine", unit.steady_speed)
        spring = d.state("shaft", braking.value)
        d.integrate(spring, 2 * Ht * Hg / p.H * (math.tau * p.Freq1) ** 2 * (turbine - generator))
        shaft = spring + p.Dshaft * (turbine - generator)
        d.integrate(turbine, unit.wind_power / turbine - shaft, 2 * Ht)
        d.integrate(generator, shaft - braking, 2 * Hg)
    else:
        d.integrate(generator, unit.wind_power / generator - braking, 2 * p.H)
    d.drive(unit.shaft_speed, generator / unit.steady_speed)


@FAMILY.model("WTARA1 WTARAU1", "aerodynamics", "Ka theta0")
def wtara(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The power that pitching the blades spills. At a pitch of zero, it is of second order."""
    unit.pitch = d.port("pitch", p.theta0)
    d.drive(unit.wind_power, unit.wind_power.value - p.Ka * unit.pitch * unit.pitch.change)


@FAMILY.model(
    "WTPTA1 WTPTAU1", "pitch control", "Kiw Kpw Kic Kpc Kcc Tp TetaMax TetaMin RTetaMax RTetaMin"
)
def wtpta(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """Pitches the blades against overspeed, and against power above its reference."""
    limits = p.TetaMin, p.TetaMax
    surplus = (unit.P_order - unit.P_reference).change
    overspeed: Signal = unit.turbine_speed - (unit.speed_reference or unit.steady_speed)
    order = d.pi("speed", overspeed + p.Kcc * surplus, p.Kpw, p.Kiw, unit.pitch.value, limits)
    order += d.pi("compensation", surplus, p.Kpc, p.Kic, 0.0, (-p.TetaMax, p.TetaMax))
    pitch = d.state("blades", unit.pitch.value)
    rate = d.signal("rate", d.slew(order - pitch, p.RTetaMin * p.Tp, p.RTetaMax * p.Tp))
    d.integrate(pitch, rate, p.Tp, limits)
    d.drive(unit.pitch, pitch)
