"""Static var compensators and loads."""

from ctrlrobust.grid.detailed.diagram import BlockDiagram
from ctrlrobust.grid.detailed.signals import Signal, constant
from ctrlrobust.grid.detailed.unit import Fields, ModelFamily, Unit

FAMILY = ModelFamily()


@FAMILY.model(
    "CSVGN1",
    "static compensator",
    "K T1 T2 T3 T4 T5 RMIN VMAX VMIN CBASE",
    remark="RMIN and CBASE only set the range",
)
def csvgn1(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """A thyristor-controlled reactor of the unit's rating, beside a capacitor of CBASE Mvar."""
    V, capacitor = unit.V, p.CBASE / unit.rating
    order = capacitor - unit.output.imag / V.value**2 + p.K * V.change
    leads, lags = [1, p.T1 + p.T2, p.T1 * p.T2], [1, p.T3 + p.T4, p.T3 * p.T4]
    order = d.limit("order", d.transfer("regulator", order, leads, lags), (p.VMIN, p.VMAX))
    reactor = d.lag("thyristors", order, p.T5, (p.RMIN / unit.rating, 1))
    unit.inject(d, unit.output.real / V.value**2 * V**2, (capacitor - reactor) * V**2)


def exponential_load(d: BlockDiagram, unit: Unit, active: float, reactive: float) -> None:
    """Let the active and the reactive power follow these powers of the voltage."""
    v = unit.V / unit.V.value
    d.inject(unit.bus.angle, unit.output.real * v ** float(active))
    d.inject(unit.bus.V, unit.output.imag * v ** float(reactive))


@FAMILY.model(
    "IEELBL IEELOW IEELZN IEELAR IEELAL", "load", "a1 a2 a3 a4 a5 a6 a7 a8 n1 n2 n3 n4 n5 n6"
)
def ieel(d: BlockDiagram, p: Fields, unit: Unit) -> None:
    """IEEE's static load: three powers of the voltage, times ``1 + a7 Δf`` or ``1 + a8 Δf``."""
    deviation = unit.buses.frequency(d, unit.bus) if p.a7 or p.a8 else constant(0.0)

    def shape(power: float, shares: tuple[float, ...], exponents: tuple[float, ...]) -> Signal:
        terms = [a * unit.V**n for a, n in zip(shares, exponents, strict=True) if a]
        if not (total := sum(terms, constant(0.0))).value:
            total = unit.V**2
            if power:
                d.differences.append("has no shares for P or for Q, which is left an impedance")
        return power / total.value * total

    active = shape(unit.output.real, (p.a1, p.a2, p.a3), (p.n1, p.n2, p.n3))
    reactive = shape(unit.output.imag, (p.a4, p.a5, p.a6), (p.n4, p.n5, p.n6))
    d.inject(unit.bus.angle, active * (1 + p.a7 * deviation))
    d.inject(unit.bus.V, reactive * (1 + p.a8 * deviation))
