"""The AC operating point of a network: the one that its file stores, or else a solved one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pypower.idx_bus import BUS_TYPE, PD, PQ, PV, QD, REF, VA, VM
from pypower.idx_gen import PG, QG, VG

from ctrlrobust.errors import ModelError
from ctrlrobust.grid.controls import (
    bus_kinds,
    dispatched,
    flow_equations,
    generator_limits,
    net_load,
    schedule,
    starting_voltages,
    within_limits,
)
from ctrlrobust.grid.network import EnergisedNetwork
from ctrlrobust.grid.wording import counted, named
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector

# A stored state balances if the power flow stays this close to it, in per unit and in degrees.
# Files round voltages to as few as three decimals, and their programs stop at a mismatch too.
_SAME_VOLTAGE, _SAME_ANGLE = 0.002, 1.0
# Likewise for the reactive power that a bus's generators store, in per unit.
_SAME_REACTIVE_POWER = 0.02
# The losses that a new dispatch allows for, as a share of the load. Most grids lose 1 to 4%.
_LOSSES = (0.02, 0.0, 0.05)
# A voltage below this, in per unit, is far outside any operating range.
_SUSPECT_VOLTAGE = 0.8


class NoOperatingPoint(ModelError):
    """The AC power flow did not converge."""


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """The voltage and the total generation at each bus, in per unit."""

    voltage: ComplexArray
    generation: ComplexArray
    notes: tuple[str, ...]

    def outputs(self, network: EnergisedNetwork, size: Vector) -> ComplexArray:
        """Share each bus's generation: each generator its schedule, and the rest by their size."""
        scheduled = schedule(network)
        share = size / network.total(size)[network.gen_bus]
        return scheduled + share * (self.generation - network.total(scheduled))[network.gen_bus]


def operating_point(network: EnergisedNetwork) -> tuple[EnergisedNetwork, OperatingPoint]:
    """Return the case's own operating point, and the network whose set points hold it.

    A stored state that balances is kept. Otherwise the power flow is solved with reactive limits,
    and if it diverges, with the generation scaled to the load. In the network that is returned,
    the generators hold the voltages found, and loads and converters keep their power.

    Raises
    ------
    NoOperatingPoint
        If none of this gives a solution.
    """
    if (voltage := _stored_state(network)) is not None:
        held = _holding_stored_outputs(network, voltage)
        return held, _point(held, voltage, *_overridden_set_points(network, voltage))
    for candidate in _dispatches(network):
        if (voltage := _without_limits(candidate)) is not None:
            limited = within_limits(candidate, flow_equations(candidate), voltage)
            voltage, side = limited or (voltage, np.zeros(len(voltage), int))
            held = _holding_solved_outputs(candidate, voltage, side)
            notes = [
                *_rescaling(network, candidate),
                *_limits_reached(network, side if limited else None),
                *_departure(network, voltage),
            ]
            return held, _point(held, voltage, *notes)
    raise NoOperatingPoint(_divergence(network, rescaled=True))


def solve_power_flow(
    network: EnergisedNetwork, start: ComplexArray | None = None
) -> OperatingPoint:
    """Solve the power flow of every island at the network's set points, without reactive limits.

    Raises
    ------
    NoOperatingPoint
        If Newton's method converges from none of its starting points.
    """
    voltage = _without_limits(network) if start is None else flow_equations(network).solve(start)
    if voltage is None:
        raise NoOperatingPoint(_divergence(network, rescaled=False))
    return _point(network, voltage)


def _point(network: EnergisedNetwork, voltage: ComplexArray, *notes: str) -> OperatingPoint:
    generation = voltage * np.conj(network.admittance @ voltage) + network.load - network.converters
    return OperatingPoint(voltage, generation, (*notes, *_cautions(network, voltage)))


def _without_limits(network: EnergisedNetwork) -> ComplexArray | None:
    equations = flow_equations(network)
    solutions = map(equations.solve, starting_voltages(network, equations))
    return next((voltage for voltage in solutions if voltage is not None), None)


def _stored_voltage(network: EnergisedNetwork) -> ComplexArray | None:
    """Return the voltages of the bus table, unless they are only a flat start."""
    size, degrees = network.bus[:, VM], network.bus[:, VA]
    if size.min() <= 0 or np.ptp(degrees) == 0:
        return None
    return np.asarray(size * np.exp(1j * np.radians(degrees)), complex)


def _distance(voltage: ComplexArray, stored: ComplexArray) -> tuple[Vector, Vector]:
    """Return how far each bus is from its stored voltage, in per unit and in degrees."""
    return abs(abs(voltage) - abs(stored)), abs(np.angle(voltage / stored, deg=True))


def _stored_state(network: EnergisedNetwork) -> ComplexArray | None:
    """Return the stored voltages, cleaned of their rounding, if they solve the power flow.

    Whatever can vary its reactive power is held at its stored voltage. That covers machines at a
    limit, remote control, and converters, whose reactive power few files state.
    """
    if (stored := _stored_voltage(network)) is None:
        return None
    equations = flow_equations(network)
    low, high, _ = network.converter_control.T
    kind = np.where((equations.kind == PQ) & (low < high), PV, equations.kind)
    voltage = replace(equations, kind=kind, set_point=abs(stored)).solve(stored)
    if voltage is None:
        return None
    size, degrees = _distance(voltage, stored)
    return voltage if size.max() <= _SAME_VOLTAGE and degrees.max() <= _SAME_ANGLE else None


def _dispatches(network: EnergisedNetwork) -> Iterator[EnergisedNetwork]:
    """Yield the network with its own dispatch, then with generation scaled to the load."""
    yield network
    for losses in _LOSSES:
        yield dispatched(network, (1 + losses) * net_load(network))


def _holding_stored_outputs(network: EnergisedNetwork, voltage: ComplexArray) -> EnergisedNetwork:
    """Keep the stored reactive power of the generators on each bus where it adds up."""
    surplus = flow_equations(network).surplus(voltage).imag
    by_generator = bus_kinds(network) != PQ
    low, high = network.converter_control[:, :2].T - network.converters.imag
    to_converter = np.where(by_generator, surplus.clip(low, high), surplus) * (low < high)
    stale = by_generator & (abs(surplus - to_converter) > _SAME_REACTIVE_POWER)
    reactive = np.where(stale[network.gen_bus], 0, network.gen[:, QG])
    return _holding(network, voltage, reactive, to_converter)


def _holding_solved_outputs(
    network: EnergisedNetwork, voltage: ComplexArray, side: Indices
) -> EnergisedNetwork:
    """Put each generator of a bus at a limit on its own, and leave the others to share."""
    equations = flow_equations(network)
    by_generator = bus_kinds(network) != PQ
    by_converter = (equations.kind == PV) & ~by_generator
    limits: Matrix = generator_limits(network) * network.base_mva
    at_limit = np.select([side[network.gen_bus] < 0, side[network.gen_bus] > 0], list(limits.T))
    reactive = np.where(by_generator[network.gen_bus], at_limit, network.gen[:, QG])
    return _holding(network, voltage, reactive, equations.surplus(voltage).imag * by_converter)


def _holding(
    network: EnergisedNetwork, voltage: ComplexArray, reactive: Vector, to_converter: Vector
) -> EnergisedNetwork:
    """Return the network of fixed loads and converters whose power flow is ``voltage``."""
    size, stored = abs(voltage), network.bus[:, VM]
    current, impedance = network.dependent_load.T * network.base_mva
    change = current * (size - stored) + impedance * (size**2 - stored**2)
    bus, gen = network.bus.copy(), network.gen.copy()
    bus[:, PD] += change.real
    bus[:, QD] += change.imag
    bus[:, VM], bus[:, VA] = size, np.angle(voltage, deg=True)
    gen[:, VG], gen[:, QG] = size[network.gen_bus], reactive
    converters = network.converters + 1j * to_converter
    return replace(
        network, bus=bus, gen=gen, converters=converters, regulation=None, voltage_dependence=None
    )


def _overridden_set_points(network: EnergisedNetwork, voltage: ComplexArray) -> Iterator[str]:
    at = network.gen_bus
    away = (bus_kinds(network)[at] != PQ) & (
        abs(network.gen[:, VG] - abs(voltage[at])) > _SAME_VOLTAGE
    )
    if away.any():
        buses = named("bus", network.numbers[at[away]])
        yield (
            f"The stored voltages balance, and are kept. At {buses} they differ from the "
            "generators' set points, as they do at a reactive limit."
        )


def _rescaling(original: EnergisedNetwork, network: EnergisedNetwork) -> Iterator[str]:
    if network is not original:
        yield (
            f"The power flow diverges with the case's dispatch of {original.gen[:, PG].sum():.0f} "
            f"MW, so generation is scaled to the load, to {network.gen[:, PG].sum():.0f} MW. "
            "Store a solved dispatch to study another operating point."
        )


def _limits_reached(network: EnergisedNetwork, side: Indices | None) -> Iterator[str]:
    if side is None:
        yield "The power flow has no solution within the reactive limits, so they are not applied."
    elif (buses := network.numbers[side != 0]).size:
        yield (
            f"Reactive limits hold {counted(len(buses), 'bus')} off the voltage set point: "
            f"{named('bus', buses)}."
        )


def _departure(network: EnergisedNetwork, voltage: ComplexArray) -> Iterator[str]:
    if (stored := _stored_voltage(network)) is not None:
        size, degrees = _distance(voltage, stored)
        yield (
            "The stored voltages do not balance, so the power flow is solved anew. It moved them "
            f"by up to {size.max():.3f} pu (at bus {network.numbers[size.argmax()]}) and "
            f"{degrees.max():.1f} degrees."
        )


def _cautions(network: EnergisedNetwork, voltage: ComplexArray) -> Iterator[str]:
    chosen = (bus_kinds(network) == REF) & (network.bus[:, BUS_TYPE] != REF)
    if chosen.any():
        yield (
            "An island without a slack generator is balanced by its largest machine: "
            f"{named('bus', network.numbers[chosen])}."
        )
    if network.converters.any():
        yield "Existing DC lines keep their active and reactive power, as all converters do."
    if abs(voltage[lowest := abs(voltage).argmin()]) < _SUSPECT_VOLTAGE:
        yield (
            f"The power flow gives only {abs(voltage[lowest]):.2f} pu at bus "
            f"{network.numbers[lowest]}: check that this operating point is the one you mean."
        )


def _divergence(network: EnergisedNetwork, *, rescaled: bool) -> str:
    """Explain a diverged power flow by the balance of the island that is furthest off."""
    power = (network.total(schedule(network)) + network.converters - network.load).real
    surplus = np.bincount(network.island, power) * network.base_mva
    worst = abs(surplus).argmax()
    load = network.load.real[network.island == worst].sum() * network.base_mva
    buses = network.numbers[(bus_kinds(network) == REF) & (network.island == worst)]
    also = ", nor with generation scaled to the load" if rescaled else ""
    return (
        f"The AC power flow of {network.name} does not converge from the stored voltages, from "
        f"the DC power flow or from a flat start{also}. The case schedules "
        f"{load + surplus[worst]:.0f} MW of generation for {load:.0f} MW of load, and leaves the "
        f"difference and the losses to the slack at {named('bus', buses)}. Use the lossless model "
        '(network="lossless"), which needs no operating point, or store a solved dispatch in the '
        "case. Cases made for optimal power flow often hold none."
    )
