"""Turbines and their governors."""

from itertools import pairwise

import numpy as np

from ctrlrobust.grid.detailed.diagram import FREE, BlockDiagram, Limits, Unusable, steady_error
from ctrlrobust.grid.detailed.signals import Signal, Variable, constant
from ctrlrobust.grid.detailed.unit import Fields, ModelFamily, Unit

FAMILY = ModelFamily()


def _servo(
    d: BlockDiagram,
    position: Variable,
    order: Signal,
    T: float,
    rates: tuple[float, float],
    limits: Limits,
) -> None:
    """Let a valve follow its order with a lag, within limits of speed and position."""
    error = order - position
    if not any(rates):
        limits = position.value, position.value
    elif T:
        error = d.signal("opening", d.slew(error, T * rates[0], T * rates[1]))
    d.integrate(position, error, T, limits)


@FAMILY.model("TGOV1", "governor", "R T1 VMAX VMIN T2 T3 Dt", positive="R")
def tgov1(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A steam turbine with a reheater."""
    valve = d.lag("valve", unit.Pm.value - unit.speed / p.R, p.T1, (p.VMIN, p.VMAX))
    d.drive(unit.Pm, d.lead_lag("reheater", valve, p.T2, p.T3) - p.Dt * unit.speed)


@FAMILY.model("IEESGO", "governor", "T1 T2 T3 T4 T5 T6 K1 K2 K3 PMAX PMIN")
def ieesgo(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A steam turbine of three stages."""
    lags = [1, p.T1 + p.T3, p.T1 * p.T3]
    order = unit.Pm.value - d.transfer("governor", p.K1 * unit.speed, [1, p.T2], lags)
    high = d.lag("chest", d.limit("valve", order, (p.PMIN, p.PMAX)), p.T4)
    middle = d.lag("reheater", p.K2 * high, p.T5)
    low = d.lag("crossover", p.K3 * middle, p.T6)
    d.drive(unit.Pm, (1 - p.K2) * high + (1 - p.K3) * middle + low)


@FAMILY.model(
    "IEEEG1",
    "governor",
    "JBUS ID K T1 T2 T3 UO UC PMAX PMIN T4 K1 K2 T5 K3 K4 T6 K5 K6 T7 K7 K8",
    remark="K2, K4, K6 and K8 act only on a second machine, which JBUS and ID name",
)
def ieeeg1(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A steam turbine of four stages. A cross-compound one also drives a machine at JBUS."""
    first, second = (p.K1, p.K3, p.K5, p.K7), (p.K2, p.K4, p.K6, p.K8)
    if sum(first) <= 0:
        raise Unusable("K1, K3, K5 and K7 give its shaft no power")
    valve = d.state("valve", unit.Pm.value / sum(first))
    order = valve.value - d.lead_lag("governor", p.K * unit.speed, p.T2, p.T1)
    _servo(d, valve, order, p.T3, (p.UC, p.UO), (p.PMIN, p.PMAX))
    flows = [valve]
    for T in p.T4, p.T5, p.T6, p.T7:
        flows.append(d.lag("stage", flows[-1], T))
    own, other = (
        sum((K * flow for K, flow in zip(shares, flows[1:], strict=True)), constant(0.0))
        for shares in (first, second)
    )
    d.drive(unit.Pm, own)
    if partner := unit.ties.shafts.get((abs(p.JBUS), p.ID)):
        d.drive(partner.Pm, partner.Pm.value + unit.rating / partner.rating * other.change)
    elif p.JBUS:
        d.differences.append("drives no second shaft, as JBUS and ID name no ungoverned machine")


@FAMILY.model(
    "GAST",
    "governor",
    "R T1 T2 T3 AT KT VMAX VMIN Dturb",
    positive="R",
    remark="T3, AT and KT only cap the load",
)
def gast(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A gas turbine, with a limit on its exhaust temperature."""
    fuel = d.state("fuel", unit.Pm.value)
    load_limit = p.AT + p.KT * (p.AT - d.lag("exhaust", fuel, p.T3))
    order = d.limit("gate", unit.Pm.value - unit.speed / p.R, (None, load_limit))
    d.integrate(fuel, d.lag("valve", order, p.T1, (p.VMIN, p.VMAX)) - fuel, p.T2)
    d.drive(unit.Pm, fuel - p.Dturb * unit.speed)


@FAMILY.model(
    "GGOV1",
    "governor",
    "Rselect Flag R Tpelec maxerr minerr Kpgov Kigov Kdgov Tdgov Vmax Vmin Tact Kturb Wfnl Tb Tc "
    "Teng Tfload Kpload Kiload Ldref Dm Ropen Rclose Kimw Aset Ka Ta Trate db Tsa Tsb Rup Rdown",
    positive="Kturb",
    remark="Wfnl needs Flag = 1; "
    "Tfload, Kpload, Kiload, Ldref, Tsa, Tsb and a negative Dm only cap the load; the "
    "acceleration control (Aset, Ka, Ta) and the rates Rup and Rdown are not modelled",
)
def ggov1(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The general governor: a PID controller with droop, on the turbine's rating Trate."""
    base = p.Trate / unit.rating if p.Trate > 0 else 1.0
    valve = d.state("valve", unit.Pm.value / base / p.Kturb + p.Wfnl)
    stroke = d.unknown("stroke", valve.value)
    power = d.lag("sensor", unit.P / base, p.Tpelec)
    if p.Rselect not in (droop := {1: power, 0: constant(0.0), -1: valve, -2: stroke}):
        raise Unusable(f"its Rselect is {p.Rselect:g}, and not one of 1, 0, -1 and -2")
    error = -unit.speed - p.R * droop[p.Rselect].change
    if p.Kimw:
        error += d.pi("load", -power.change, 0.0, p.Kimw, 0.0, (-1.1 * p.R, 1.1 * p.R))
    error = d.limit("error", d.dead_band("band", error, p.db, p.db), (p.minerr, p.maxerr))
    order = d.pi("governor", error, p.Kpgov, p.Kigov, valve.value, (p.Vmin, p.Vmax))
    if p.Kdgov:
        order += d.derivative("derivative", error, p.Kdgov, p.Tdgov)

    fuel = valve * (1 + unit.speed) if p.Flag else valve
    order = d.limit("gate", order, (None, _load_limit(d, p, unit, fuel, stroke)))
    d.equate(stroke, d.limit("order", order, (p.Vmin, p.Vmax)))
    _servo(d, valve, stroke, p.Tact, (p.Rclose, p.Ropen), FREE)

    heat = p.Kturb * (fuel - p.Wfnl)
    if p.Teng:
        d.differences.append("has a Padé approximant of second order for its delay Teng")
        half, square = p.Teng / 2, p.Teng**2 / 12
        heat = d.transfer("delay", heat, [1, -half, square], [1, half, square])
    d.drive(unit.Pm, base * (d.lead_lag("turbine", heat, p.Tc, p.Tb) - max(p.Dm, 0.0) * unit.speed))


def _load_limit(
    d: BlockDiagram, p: Fields, unit: Unit, fuel: Signal, stroke: Signal
) -> Signal | None:
    """Return the stroke that GGOV1's temperature control allows; it tracks the actual one."""
    if p.Kpload <= 0:
        return None
    heat = fuel * (1 + unit.speed) ** p.Dm if p.Dm < 0 else fuel
    exhaust = d.lag("exhaust", d.lead_lag("shield", heat, p.Tsa, p.Tsb), p.Tfload)
    tracked = d.lag("tracking", stroke, p.Kpload / p.Kiload) if p.Kiload > 0 else stroke.value
    return p.Kpload * (p.Ldref / p.Kturb + p.Wfnl - exhaust) + tracked


@FAMILY.model(
    "HYGOV", "governor", "R r Tr Tf Tg VELM GMAX GMIN Tw At Dturb qNL", positive="r Tr At"
)
def hygov(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A hydro turbine with a rigid water column, and a governor with transient droop r."""
    if (opening := unit.Pm.value / p.At + p.qNL) <= 0:
        raise Unusable("the unit's power leaves its gate shut")
    limits = (p.GMIN, p.GMAX) if p.VELM else (opening, opening)
    if p.Tf:  # the filter makes the rate of the desired gate known, so that VELM can limit it
        desired = d.state("governor", opening)
        error = -unit.speed - p.R * desired.change
        filtered = d.lag("filter", error, p.Tf)
        rate = ((error - filtered) / p.Tf + filtered / p.Tr) / p.r
        d.integrate(desired, d.signal("opening", d.slew(rate, -p.VELM, p.VELM)), 1.0, limits)
    else:
        desired = d.unknown("desired", opening)
        error = -unit.speed - p.R * desired.change
        d.equate(desired, d.pi("governor", error, 1 / p.r, 1 / (p.r * p.Tr), opening, limits))
    gate, flow = d.lag("gate", desired, p.Tg), d.state("flow", opening)
    head = d.signal("head", (flow / gate) ** 2)
    d.integrate(flow, 1 - head, p.Tw)
    d.drive(unit.Pm, p.At * head * (flow - p.qNL) - p.Dturb * gate * unit.speed)


@FAMILY.model(
    "PIDGOV",
    "governor",
    "Feedback Rperm Treg Kp Ki Kd Ta Tb Dturb G0 G1 P1 G2 P2 P3 Gmax Gmin Atw Tw Velmax Velmin",
    remark="of the curve G0, G1, P1, G2, P2, P3 only the slope at the operating point acts",
)
def pidgov(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A hydro turbine with a PID governor, whose droop is on the power (0) or on the gate (1)."""
    points = [(p.G0, 0.0), (p.G1, p.P1), (p.G2, p.P2), (1.0, p.P3)]
    points = [points[0], *(b for a, b in pairwise(points) if b != a)]
    if len(points) < 2 or not (np.diff(points, axis=0) > 0).all():
        raise Unusable("its power does not rise with the gate")
    # The end segments are continued, for an operating point beyond them.
    line = np.array(points)
    line[0], line[-1] = 11 * line[0] - 10 * line[1], 11 * line[-1] - 10 * line[-2]
    gate = d.state("gate", np.interp(unit.Pm.value, line[:, 1], line[:, 0]))
    droop = d.lag("sensor", p.Rperm * (gate if p.Feedback else unit.P).change, p.Treg)
    error = d.signal("error", steady_error(gate.value, p.Kp, p.Ki) - droop - unit.speed)
    order = d.lag("pilot", d.pi("governor", error, p.Kp, p.Ki, gate.value), p.Ta)
    order = d.lag("pilot", order + d.derivative("derivative", error, p.Kd, p.Ta), p.Ta)
    _servo(d, gate, order, p.Tb, (p.Velmin, p.Velmax), (p.Gmin, p.Gmax))
    Tz = p.Atw * p.Tw
    power = d.lead_lag("water", d.curve("power", gate, line.tolist()), -Tz, Tz / 2)
    d.drive(unit.Pm, power - p.Dturb * unit.speed)
