"""WECC's second-generation models of inverter plants: converter, electrical and plant control."""

from typing import NamedTuple

from ctrlrobust.grid.detailed.diagram import BlockDiagram, Limits, Unusable, steady_error
from ctrlrobust.grid.detailed.signals import (
    Operand,
    Signal,
    Variable,
    constant,
    cos,
    hypot,
    sin,
    sqrt,
)
from ctrlrobust.grid.detailed.unit import Fields, Flow, ModelFamily, Unit

FAMILY = ModelFamily()

_LEAST_VOLTAGE = 0.01  # that a power is divided by
_LEAST_ROOM = 1e-6  # for the square of a current, which keeps its root differentiable
_IDLE = 1e-3  # a flow, in per unit, whose sign tells nothing
_STEEP = 1e3  # the slope with which a limit is lifted, in per unit of current and voltage


@FAMILY.model(
    "REGCA1 REGCAU1",
    "converter",
    "Lvplsw Tg Rrpwr Brkpt Zerox Lvpl1 Volim Lvpnt1 Lvpnt0 Iolim Tfltr Khv Iqrmax Iqrmin Accel",
    remark="Lvplsw, Brkpt, Zerox, Lvpl1, Tfltr, Lvpnt1 and Lvpnt0 act only at low voltage, and Khv "
    "only above Volim; Accel is not used",
)
def regca(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A current source that is locked to its bus's angle."""
    V = unit.V
    share: Signal = constant(1.0)
    if p.Lvpnt1 > p.Lvpnt0:
        share = d.clip("share", (V - p.Lvpnt0) / (p.Lvpnt1 - p.Lvpnt0), (0, 1))
    absorbed = d.clip("absorbed", p.Khv * (V - p.Volim), (0, abs(p.Iolim)))
    Ip = d.state("Ip", unit.output.real / (V.value * share.value))
    Iq = d.state("Iq", unit.output.imag / V.value + absorbed.value)
    unit.Ip_command, unit.Iq_command = d.port("Ipcmd", Ip.value), d.port("Iqcmd", Iq.value)

    ceiling = None
    if p.Lvplsw and p.Brkpt > p.Zerox:
        sensed = d.lag("sensor", V, p.Tfltr)
        ceiling = p.Lvpl1 / (p.Brkpt - p.Zerox) * d.excess(sensed, p.Zerox)
        ceiling = d.signal("LVPL", ceiling + _STEEP * d.excess(sensed, p.Brkpt))
    rise = d.signal("rise", d.slew(unit.Ip_command - Ip, 0.0, p.Rrpwr * p.Tg))
    d.integrate(Ip, rise, p.Tg, (None, ceiling))
    # Only the recovery of the reactive current is limited: away from zero, on its steady side.
    rates = (0.0, p.Iqrmax * p.Tg) if unit.output.imag > 0 else (p.Iqrmin * p.Tg, 0.0)
    d.integrate(Iq, d.slew(unit.Iq_command - Iq, *rates), p.Tg)
    unit.inject(d, V * share * Ip, V * (Iq - absorbed))


class _Sensed(NamedTuple):
    """The filtered voltage, and a switch that is 0 while a dip or a swell freezes the control."""

    V: Signal
    normal: Signal

    @classmethod
    def of(cls, d: BlockDiagram, p: Fields, unit: Unit) -> _Sensed:
        V = d.clip("V", d.lag("sensor", unit.V, p.Trv), (_LEAST_VOLTAGE, None))
        normal = d.above(V, p.Vdip) * d.above(p.Vup, V)
        if not normal.value:
            d.differences.append("is frozen, as the voltage is outside Vdip to Vup")
        return cls(V, normal)

    def lag(self, d: BlockDiagram, x: Variable, error: Signal, T: float, limits: Limits) -> None:
        """State ``T x' = error`` outside a dip. Without a lag there is no state to freeze."""
        d.integrate(x, error * (1 - float(T > 0) * (1 - self.normal)), T, limits)

    def pi(
        self,
        d: BlockDiagram,
        name: str,
        u: Signal,
        Kp: float,
        Ki: float,
        start: float,
        limits: Limits,
    ) -> Signal:
        """A PI controller whose integrator stops in a dip."""
        x = d.state(name, start - Kp * u.value)
        d.integrate(x, Ki * self.normal * u, 1.0, limits if Ki else (None, None))
        return d.limit(f"{name}_out", Kp * u + x, limits)

    def injection(self, d: BlockDiagram, p: Fields) -> Signal:
        """The reactive current that supports the voltage. Vref0 = 0 stands for the steady one."""
        error = d.dead_band("band", (p.Vref0 or self.V.value) - self.V, p.dbd1, p.dbd2)
        return d.clip("injection", p.Kqv * error, (-abs(p.Iql1), abs(p.Iqh1)))


def _current_limits(
    d: BlockDiagram, p: Fields, unit: Unit, Ip_table: Operand, Iq_table: Operand
) -> tuple[Operand, Operand]:
    """Return the greatest Ip and Iq. The one with priority has Imax, and the other what is left."""
    first, tables = (unit.Ip_command, (Ip_table, Iq_table))
    if not p.PQFLAG:
        first, tables = unit.Iq_command, (Iq_table, Ip_table)
    left = sqrt(d.clip("room", p.Imax**2 - first**2, (_LEAST_ROOM, None)))
    whole = d.clip("Imax", constant(p.Imax), (None, tables[0]))
    left = d.clip("left", left, (None, tables[1]))
    return (whole, left) if p.PQFLAG else (left, whole)


def _active_control(
    d: BlockDiagram, p: Fields, unit: Unit, sensed: _Sensed, Ipmax: Operand, by_speed: bool
) -> None:
    order = unit.P_order = d.state("Pord", unit.Ip_command.value * sensed.V.value)
    unit.P_reference, unit.shaft_speed = d.port("Pref", order.value), d.port("speed", 1.0)
    error = (unit.P_reference * unit.shaft_speed if by_speed else unit.P_reference) - order
    error = d.signal("ramp", d.slew(error, p.dPmin * p.Tpord, p.dPmax * p.Tpord))
    sensed.lag(d, order, error, p.Tpord, (p.PMIN, p.PMAX))
    d.drive(unit.Ip_command, d.limit("Ipcmd", order / sensed.V, (0, Ipmax)))


def _reactive_control(
    d: BlockDiagram, p: Fields, unit: Unit, sensed: _Sensed, Iqmax: Operand, injection: Signal
) -> None:
    """Hold the reactive power (QFLAG = 0), or the voltage, under a loop on Q if VFLAG = 1."""
    Iq0, V0, limits = unit.Iq_command.value - injection.value, sensed.V.value, (-Iqmax, Iqmax)
    order0 = V0 + steady_error(Iq0, p.Kvp, p.Kvi)
    if not p.QFLAG:
        start = Iq0 * V0
    elif p.VFLAG:
        start = unit.Q.value
    else:
        start = order0
    unit.Q_reference = d.port("Qext", start)
    reference: Signal = unit.Q_reference
    if p.PFFLAG:
        if not unit.P.value:
            raise Unusable("it holds the power factor of a unit without active power")
        ratio = unit.Q.value / unit.P.value
        reference = start + ratio * d.lag("power", unit.P, p.Tp).change

    Iq: Signal
    if p.QFLAG:
        if p.VFLAG:
            error = d.limit("Qref", reference, (p.QMin, p.QMax)) - unit.Q
            order = sensed.pi(d, "Q_loop", error, p.Kqp, p.Kqi, order0, (p.VMIN, p.VMAX))
        else:
            order = d.limit("Vref", reference, (p.VMIN, p.VMAX))
        Iq = sensed.pi(d, "V_loop", order - sensed.V, p.Kvp, p.Kvi, Iq0, limits)
    else:
        Iq = d.state("Iq", Iq0)
        sensed.lag(d, Iq, reference / sensed.V - Iq, p.Tiq, (None, None))
    d.drive(unit.Iq_command, d.limit("Iqcmd", Iq + injection, limits))


def _table(d: BlockDiagram, p: Fields, V: Signal, axis: str) -> Operand:
    """Return a current limit that depends on the voltage. An empty table sets none."""
    points = [(getattr(p, f"V{axis}{k}"), getattr(p, f"I{axis}{k}")) for k in range(1, 5)]
    used = points[:1]
    while len(used) < 4 and points[len(used)][0] > used[-1][0]:  # zeros fill an unused tail
        used.append(points[len(used)])
    if not any(current for _, current in used):
        return p.Imax
    if len({current for _, current in used}) == 1:
        return used[0][1]
    used += [(used[-1][0] + k, used[-1][1]) for k in range(1, 5 - len(used))]
    return d.curve(f"VDL_{axis}", V, used)


_DIP = "Vdip Vup Trv dbd1 dbd2 Kqv Iqh1 Iql1 Vref0"
_LOOPS = "Tp QMax QMin VMAX VMIN Kqp Kqi Kvp Kvi"
_ORDERS = "Tiq dPmax dPmin PMAX PMIN Imax Tpord"
_FLAGS = (
    "PQFLAG only shares out Imax; Tp needs PFFLAG = 1, Tiq QFLAG = 0, Kvp, Kvi and VFLAG "
    "QFLAG = 1, and Kqp and Kqi VFLAG = 1 too; Tpord acts only on a changing reference; BUSR is "
    "not used"
)


@FAMILY.model(
    "REECA1 REECAU1",
    "electrical control",
    f"BUSR PFFLAG VFLAG QFLAG PFLAG PQFLAG {_DIP} Iqfrz Thld Thld2 {_LOOPS} Vbias {_ORDERS} "
    "Vq1 Iq1 Vq2 Iq2 Vq3 Iq3 Vq4 Iq4 Vp1 Ip1 Vp2 Ip2 Vp3 Ip3 Vp4 Ip4",
    positive="Imax",
    remark=f"{_FLAGS}; PFLAG needs a drive train; Vbias is part of the set point; Kqv, dbd1, dbd2 "
    "and Vref0 act only outside Vdip to Vup; the holds after a dip (Iqfrz, Thld, Thld2) are not "
    "modelled",
)
def reeca(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The control of wind and solar plants, which injects reactive current during a dip."""
    sensed = _Sensed.of(d, p, unit)
    _local_only(d, p, unit)
    tables = _table(d, p, sensed.V, "p"), _table(d, p, sensed.V, "q")
    Ipmax, Iqmax = _current_limits(d, p, unit, *tables)
    _active_control(d, p, unit, sensed, Ipmax, by_speed=bool(p.PFLAG))
    _reactive_control(d, p, unit, sensed, Iqmax, (1 - sensed.normal) * sensed.injection(d, p))


@FAMILY.model(
    "REECB1 REECBU1",
    "electrical control",
    f"BUSR PFFLAG VFLAG QFLAG PQFLAG {_DIP} {_LOOPS} {_ORDERS}",
    positive="Imax",
    remark=f"{_FLAGS}; Kqv acts only beyond dbd1 and dbd2 from Vref0",
)
def reecb(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The simpler control of solar plants, whose voltage support is always on."""
    sensed = _Sensed.of(d, p, unit)
    _local_only(d, p, unit)
    Ipmax, Iqmax = _current_limits(d, p, unit, p.Imax, p.Imax)
    _active_control(d, p, unit, sensed, Ipmax, by_speed=False)
    _reactive_control(d, p, unit, sensed, Iqmax, sensed.injection(d, p))


def _local_only(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    if p.QFLAG and p.BUSR not in (0, unit.V.owner):
        d.differences.append("controls the voltage of its own bus, and not that of BUSR")


_PLANT = (
    "BUSR FROM TO ID VCFlag RefFlag Fflag Tfltr Kp Ki Tft Tfv Vfrz Rc Xc Kc emax emin dbd1 dbd2 "
    "Qmax Qmin Kpg Kig Tp fdbd1 fdbd2 femax femin Pmax Pmin Tg Ddn Dup"
)
_PLANT_REMARK = (
    "Rc and Xc need RefFlag = VCFlag = 1, and Kc RefFlag = 1 with VCFlag = 0; Kpg, Kig, Tp, Tg, "
    "Ddn and Dup need Fflag = 1; a dead band (dbd1, dbd2, fdbd1, fdbd2) blocks its loop; Vfrz acts "
    "only in a dip; ID only picks among parallel branches"
)


def _plant_control(
    d: BlockDiagram, p: Fields, unit: Unit, flow: Flow, P0: float, Q0: float
) -> tuple[Signal, Signal]:
    """Return the changes of the reactive and the active reference, which are Q0 and P0 at rest."""
    bus, (P, Q, at) = unit.remote(d, p.BUSR), flow
    if not p.RefFlag:
        held = Q
    elif p.VCFlag:
        # The regulated bus's voltage, against the angle of the bus where the current is measured.
        real, imaginary = bus.V * cos(bus.angle - at.angle), bus.V * sin(bus.angle - at.angle)
        held = hypot(real - (p.Rc * P + p.Xc * Q) / at.V, imaginary - (p.Xc * P - p.Rc * Q) / at.V)
    else:
        held = bus.V + p.Kc * Q
    error = d.dead_band("band", -d.lag("sensor", held, p.Tfltr).change, p.dbd1, p.dbd2)
    error = d.limit("error", error, (p.emin, p.emax))
    order = _Sensed(bus.V, d.above(bus.V, p.Vfrz)).pi(
        d, "Q_loop", error, p.Kp, p.Ki, Q0, (p.Qmin, p.Qmax)
    )
    reactive = d.lead_lag("lead", order, p.Tft, p.Tfv).change
    if not p.Fflag:
        return reactive, constant(0.0)

    fall = -unit.buses.frequency(d, bus)
    over, under = d.beyond(fall, -abs(p.fdbd1), abs(p.fdbd2))
    if abs(p.Ddn) * (not p.fdbd1) != abs(p.Dup) * (not p.fdbd2):
        d.differences.append("responds unequally to rising and falling frequency, and has the mean")
    error = abs(p.Ddn) * over + abs(p.Dup) * under - d.lag("power", P, p.Tp).change
    error = d.limit("P_error", d.signal("droop", error), (p.femin, p.femax))
    order = d.pi("P_loop", error, p.Kpg, p.Kig, P0, (p.Pmin, p.Pmax))
    return reactive, d.lag("lag", order, p.Tg).change


def _export(d: BlockDiagram, p: Fields, unit: Unit, base: float) -> Flow | None:
    """Return the flow at the measured branch's FROM end, on a base in MVA, away from the plant.

    Some files name the branch towards the plant, which would turn every loop's sign.
    """
    if not (flow := unit.buses.flow(d, abs(p.FROM), abs(p.TO), p.ID)):
        return None
    P, Q, at = flow
    if abs(P.value) < _IDLE:
        inwards = abs(p.TO) == unit.V.owner
    else:
        inwards = (P.value < 0) != (unit.output.real < 0)
    if inwards:
        d.differences.append("names its branch against the plant's flow, which is counted outwards")
    scale = (-1 if inwards else 1) * unit.buses.network.base_mva / base
    return Flow(scale * P, scale * Q, at)


@FAMILY.model("REPCA1 REPCTA1 REPCAU1 REPCTAU1", "plant control", _PLANT, remark=_PLANT_REMARK)
def repca(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The control of one unit, on the flow in a branch or on the unit's own output."""
    flow = _export(d, p, unit, unit.rating)
    if p.FROM and p.TO and not flow:
        d.differences.append("measures the unit's own output, as its branch is not in service")
    P0, Q0 = unit.P_reference.value, unit.Q_reference.value
    reactive, active = _plant_control(d, p, unit, flow or Flow(unit.P, unit.Q, unit.bus), P0, Q0)
    d.drive(unit.Q_reference, Q0 + reactive)
    d.drive(unit.P_reference, P0 + active)


@FAMILY.model("PLNTBU1", "joint control", f"{_PLANT} MVA", remark=_PLANT_REMARK)
def plntb(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The control of several units, on the base MVA or the system's. Its outputs are changes."""
    if not (flow := _export(d, p, unit, p.MVA if p.MVA > 0 else unit.rating)):
        raise Unusable("the branch that it measures is not in service")
    reactive, active = _plant_control(d, p, unit, flow, 0.0, 0.0)
    unit.ties.orders[float(unit.V.owner)] = d.signal("Wext", reactive), d.signal("Pext", active)


@FAMILY.model("REAX3BU1 REAX4BU1", "plant control", "BUS Tw Kw Kp Wmax Wmin Pmax Pmin")
def reaxb(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A unit's share in the orders of the PLNTBU1 at a bus."""
    if p.BUS not in unit.ties.orders:
        raise Unusable("the PLNTBU1 that it follows is missing")
    reactive, active = unit.ties.orders[p.BUS]
    reactive = d.lag("reactive", p.Kw * reactive, p.Tw, (p.Wmin, p.Wmax))
    active = d.lag("active", p.Kp * active, p.Tw, (p.Pmin, p.Pmax))
    d.drive(unit.Q_reference, unit.Q_reference.value + reactive)
    d.drive(unit.P_reference, unit.P_reference.value + active)
