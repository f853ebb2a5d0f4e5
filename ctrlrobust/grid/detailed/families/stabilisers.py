"""Power system stabilisers."""

import numpy as np

from ctrlrobust.grid.detailed.diagram import SHORT, BlockDiagram, Unusable
from ctrlrobust.grid.detailed.signals import Signal, constant
from ctrlrobust.grid.detailed.unit import Fields, ModelFamily, Unit

FAMILY = ModelFamily()

_LONGEST_FILTER = 8  # M N of a ramp-tracking filter, as in PSS/E


def _input(d: BlockDiagram, unit: Unit, code: float, remote: float) -> Signal:
    """Return the change in the signal that PSS/E's input code names."""
    match code:
        case 0:
            return constant(0.0)
        case 1:
            return unit.speed
        case 2:
            return unit.buses.frequency(d, unit.remote(d, remote))
        case 3:
            return unit.P.change
        case 4:
            return (unit.Pm - unit.P).change
        case 5:
            return unit.remote(d, remote).V.change
        case 6:
            return d.derivative("voltage_rate", unit.remote(d, remote).V, 1.0, SHORT)
    raise Unusable(f"its input code is {code:g}, and not one of 1 to 6")


def _washout(d: BlockDiagram, u: Signal, lead: float, lag: float) -> Signal:
    """``lead s / (1 + lag s)``, in which a lead of zero stands for a numerator of 1."""
    return d.derivative("washout", u, lead, lag) if lead else d.lag("washout", u, lag)


def _output(d: BlockDiagram, p: Fields, unit: Unit, signal: Signal, offset: float) -> None:
    """Limit the signal, and cut it off at a voltage outside VCL to VCU, unless they are 0."""
    Vs = d.limit("Vs", signal, (p.LSMIN, p.LSMAX))
    gates = [d.above(offset + p.VCU, unit.Vc)] if p.VCU else []
    gates += [d.above(unit.Vc, offset + p.VCL)] if p.VCL else []
    for gate in gates:
        Vs *= gate
    if not all(gate.value for gate in gates):
        d.differences.append("is cut off, as the voltage is outside VCL to VCU")
    d.drive(unit.Vs, Vs)


@FAMILY.model(
    "IEEEST", "stabiliser", "ICS IB A1 A2 A3 A4 A5 A6 T1 T2 T3 T4 T5 T6 KS LSMAX LSMIN VCU VCL"
)
def ieeest(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """One input, through a notch filter, two lead-lags and a washout."""
    poles = np.convolve([1, p.A1, p.A2], [1, p.A3, p.A4]).tolist()
    signal = d.transfer("filter", _input(d, unit, p.ICS, p.IB), [1, p.A5, p.A6], poles)
    signal = d.lead_lag("lead", d.lead_lag("lead", signal, p.T1, p.T2), p.T3, p.T4)
    _output(d, p, unit, _washout(d, p.KS * signal, p.T5, p.T6), 0.0)


_TWO_INPUTS = "ICS1 IB1 ICS2 IB2 K1 K2 T1 T2 T3 T4 T5 T6 T7 T8 T9 T10 LSMAX LSMIN VCU VCL"


def _sum_of_two(d: BlockDiagram, p: Fields, unit: Unit) -> Signal:
    first = d.lag("sensor", p.K1 * _input(d, unit, p.ICS1, p.IB1), p.T1)
    second = d.lag("sensor", p.K2 * _input(d, unit, p.ICS2, p.IB2), p.T2)
    signal = _washout(d, first + second, p.T3, p.T4)
    for lead, lag in (p.T5, p.T6), (p.T7, p.T8), (p.T9, p.T10):
        signal = d.lead_lag("lead", signal, lead, lag)
    return signal


@FAMILY.model("IEE2ST", "stabiliser", _TWO_INPUTS)
def iee2st(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The sum of two inputs, through a washout and three lead-lags."""
    _output(d, p, unit, _sum_of_two(d, p, unit), 0.0)


@FAMILY.model("ST2CUT", "stabiliser", _TWO_INPUTS)
def st2cut(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """As IEE2ST, with VCU and VCL counted from the steady voltage."""
    _output(d, p, unit, _sum_of_two(d, p, unit), unit.Vc.value)


_PSS2 = "ICS1 IB1 ICS2 IB2 M N Tw1 Tw2 T6 Tw3 Tw4 T7 KS2 KS3 T8 T9 KS1 T1 T2 T3 T4"


def _accelerating_power(d: BlockDiagram, p: Fields, first: Signal, second: Signal) -> Signal:
    """Return the integral of accelerating power, after the gain and two lead-lags."""
    if min(p.M, p.N) < 0 or max(p.M, 1) * p.N > _LONGEST_FILTER:
        raise Unusable(f"its filter has M = {p.M:g} and N = {p.N:g}, and M N may be 8 at most")
    for T in filter(None, (p.Tw1, p.Tw2)):
        first = d.derivative("washout", first, T, T)
    for T in filter(None, (p.Tw3, p.Tw4)):
        second = d.derivative("washout", second, T, T)
    first, second = d.lag("sensor", first, p.T6), d.lag("sensor", p.KS2 * second, p.T7)
    mechanical = first + p.KS3 * second
    for _ in range(int(p.N) if p.M else 0):  # the ramp-tracking filter
        mechanical = d.lead_lag("ramp", mechanical, p.T8, p.T9)
        for _ in range(int(p.M) - 1):
            mechanical = d.lag("ramp", mechanical, p.T9)
    signal = d.lead_lag("lead", p.KS1 * (mechanical - second), p.T1, p.T2)
    return d.lead_lag("lead", signal, p.T3, p.T4)


@FAMILY.model("PSS2A", "stabiliser", f"{_PSS2} VSTMAX VSTMIN")
def pss2a(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The dual-input stabiliser of IEEE Std 421.5. A washout of zero is bypassed."""
    first, second = _input(d, unit, p.ICS1, p.IB1), _input(d, unit, p.ICS2, p.IB2)
    d.drive(unit.Vs, d.limit("Vs", _accelerating_power(d, p, first, second), (p.VSTMIN, p.VSTMAX)))


@FAMILY.model("PSS2B", "stabiliser", f"{_PSS2} T10 T11 VS1MAX VS1MIN VS2MAX VS2MIN VSTMAX VSTMIN")
def pss2b(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """PSS2A with limits on the changes of its inputs, and a third lead-lag."""
    first = d.limit("input", _input(d, unit, p.ICS1, p.IB1), (p.VS1MIN, p.VS1MAX))
    second = d.limit("input", _input(d, unit, p.ICS2, p.IB2), (p.VS2MIN, p.VS2MAX))
    signal = d.lead_lag("lead", _accelerating_power(d, p, first, second), p.T10, p.T11)
    d.drive(unit.Vs, d.limit("Vs", signal, (p.VSTMIN, p.VSTMAX)))


@FAMILY.model("STAB1", "stabiliser", "K_T T T1_T3 T3 T2_T4 T4 HLIM")
def stab1(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """The speed, through a washout and two lead-lags."""
    signal = d.derivative("washout", unit.speed, p.K_T * p.T, p.T)
    signal = d.lead_lag("lead", signal, p.T1_T3 * p.T3, p.T3)
    signal = d.lead_lag("lead", signal, p.T2_T4 * p.T4, p.T4)
    d.drive(unit.Vs, d.limit("Vs", signal, (-p.HLIM, p.HLIM)))


@FAMILY.model("STAB2A", "stabiliser", "K2 T2 K3 T3 K4 K5 T5 HLIM")
def stab2a(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """ASEA's unit on the electrical power: three washouts, a gain with a lag, and two lags."""
    signal = -unit.P.change
    for _ in range(3):
        signal = d.derivative("washout", signal, p.K2 * p.T2, p.T2)
    signal = d.lag("lag", p.K3 * signal, p.T3) + p.K4 * signal
    for _ in range(2):
        signal = d.lag("filter", p.K5 * signal, p.T5)
    d.drive(unit.Vs, d.limit("Vs", signal, (-p.HLIM, p.HLIM)))
