"""The DC lines of a .raw file, as the power that their converters are scheduled to exchange."""

import math
from collections.abc import Iterator

import numpy as np
from pypower.idx_dcline import c as DC

from ctrlrobust.grid.case import Converter
from ctrlrobust.grid.readers.acdc import balancing_power
from ctrlrobust.grid.readers.psse.records import RawFile, Record

# What a line-commutated converter typically absorbs, in Mvar for each MW.
_REACTIVE_SHARE = 0.5
_ABSORBING = (-math.inf, 0.0)
# The losses that a schedule implies are a few per cent of it, so each pass gains over a digit.
_PASSES = 8


def dc_lines(raw: RawFile) -> list[list[float]]:
    """Return the two-terminal and the VSC lines as rows of MATPOWER's ``dcline`` table."""
    classic = [_line_commutated(*each) for each in _in_service(raw, "two-terminal DC", "bridge")]
    sourced = [_voltage_source(raw, *each) for each in _in_service(raw, "VSC DC", "VSC")]
    return [_row(*ends) for ends in classic + sourced]


def multi_terminal_converters(raw: RawFile) -> Iterator[Converter]:
    """Yield the converters of the multi-terminal lines that are not blocked."""
    records, at = raw.sections["multi-terminal DC"], 0
    while at < len(records):
        line, parts = records[at], []
        at += 1
        for kind, name in {"terminal": "NCONV", "DC bus": "NDCBS", "DC link": "NDCLN"}.items():
            if not 0 <= (count := int(line[name])) <= len(records) - at:
                raise line.error(
                    f"This multi-terminal line lacks some of its {count} {kind} records."
                )
            parts.append([raw.read_as(record, kind) for record in records[at : at + count]])
            at += count
        if line["MDC"]:
            for terminal in parts[0]:
                raw.bus_of(terminal, "I")
            yield from _multi_terminal(line, *parts)


def _in_service(raw: RawFile, section: str, kind: str) -> Iterator[tuple[Record, Record, Record]]:
    """Yield each line that is not blocked, with its two converters."""
    records = raw.sections[section]
    if len(records) % 3:
        raise records[-1].error("Each DC line needs three lines of data.")
    for k in range(0, len(records), 3):
        if records[k]["MDC"]:
            first, second = (raw.read_as(each, kind) for each in records[k + 1 : k + 3])
            for converter in (first, second):
                raw.bus_of(converter, "I")
            yield records[k], first, second


def _line_commutated(
    line: Record, rectifier: Record, inverter: Record
) -> tuple[Converter, Converter]:
    """Schedule MW (at the inverter, if negative) in control mode 1, and amperes in mode 2.

    The scheduled voltage is held ``RCOMP`` ohms up the line from the inverter.
    """
    mode, ohms, demand, scheduled = (line[name] for name in ("MDC", "RDC", "SETVL", "VSCHD"))
    if scheduled <= 0:
        raise line.error("The scheduled DC voltage must be positive.")
    current = abs(demand) / 1000  # in kA
    if mode == 1:  # Solve (scheduled + beyond * current) * current = demand.
        beyond = (ohms if demand > 0 else 0) - line["RCOMP"]
        if (discriminant := scheduled**2 + 4 * beyond * abs(demand)) < 0:
            raise line.error("This DC line cannot carry its scheduled power.")
        current = 2 * abs(demand) / (scheduled + math.sqrt(discriminant))
    receiving = scheduled - line["RCOMP"] * current
    return _bridge(rectifier, receiving + ohms * current, current), _bridge(
        inverter, receiving, -current
    )


def _bridge(converter: Record, kilovolts: float, current: float) -> Converter:
    """Return a line-commutated converter that feeds ``current`` kA into the DC line.

    Its reactive power is estimated for the least firing or extinction angle, which taps aim at.
    """
    bridges = converter["NB"]
    P = -kilovolts * current - 2 * bridges * converter["RC"] * current**2
    share = _REACTIVE_SHARE
    if 0 < converter["ANMN"] < 90 and kilovolts > 0:
        overlap = 3 / math.pi * abs(bridges * converter["XC"] * current)
        no_load = (kilovolts + overlap) / math.cos(math.radians(converter["ANMN"]))
        share = math.tan(math.acos(kilovolts / no_load))
    return Converter(int(abs(converter["I"])), P, -share * abs(P), _ABSORBING)


def _voltage_source(
    raw: RawFile, line: Record, first: Record, second: Record
) -> tuple[Converter, Converter]:
    """Schedule the MW that the converter of type 2 feeds into its AC network, and the losses."""
    if second["TYPE"] != 2:
        first, second = second, first
    received = sent = 0.0
    if first["TYPE"] and second["TYPE"] == 2:
        if (kilovolts := first["DCSET"]) <= 0:
            raise first.error("The scheduled DC voltage must be positive.")
        received, current = second["DCSET"], 0.0
        for _ in range(_PASSES):
            drop = line["RDC"] * current
            if abs(drop) > kilovolts / 2:
                raise line.error("This DC line cannot carry its scheduled power.")
            current = (received + _valve_loss(second, current)) / (kilovolts - drop)
        sent = kilovolts * current + _valve_loss(first, current)
    return _self_commutated(raw, first, -sent), _self_commutated(raw, second, received)


def _valve_loss(converter: Record, kiloamperes: float) -> float:
    kilowatts = converter["ALOSS"] + converter["BLOSS"] * 1000 * abs(kiloamperes)
    return max(kilowatts, converter["MINLOSS"]) / 1000


def _self_commutated(raw: RawFile, converter: Record, P: float) -> Converter:
    """Return a converter that holds its voltage in mode 1, or its power factor in mode 2."""
    bus, target = raw.bus_of(converter, "I"), converter["ACSET"]
    number, low, high = int(abs(bus["I"])), converter["MINQ"], converter["MAXQ"]
    if not converter["TYPE"]:
        return Converter(number, 0.0)
    if converter["MODE"] == 1:
        remote = converter["VSREG"] not in (0, number)
        return Converter(number, P, 0.0, (low, high), bus["VM"] if remote else target)
    Q = P * math.copysign(math.tan(math.acos(min(abs(target), 1))), target) if target else 0.0
    return Converter(number, P, min(max(Q, low), high), (low, high))


def _multi_terminal(
    line: Record, terminals: list[Record], buses: list[Record], links: list[Record]
) -> Iterator[Converter]:
    """Schedule MW in mode 1 and amperes in mode 2; the converters that hold the voltage balance."""
    position = {bus["IDC"]: k for k, bus in enumerate(buses)}
    of_terminal = {bus["IB"]: k for k, bus in enumerate(buses)}
    try:
        node = np.array([of_terminal[each["I"]] for each in terminals], np.intp)
        ends = np.array(
            [[position[abs(link[end])] for end in ("IDC", "JDC")] for link in links], np.intp
        )
    except KeyError as error:
        raise line.error(
            f"No DC bus of this line has the number or the AC bus {error.args[0]:g}."
        ) from None
    setting = np.array([each["SETVL"] for each in terminals])
    holding = np.array([each["I"] in (line["VCONV"], line["VCONVN"]) for each in terminals], bool)
    if not holding.any() or not setting[holding].all():
        raise line.error("One converter of this line, VCONV, must hold a DC voltage.")
    kilovolts = np.full(len(buses), abs(setting[holding]).max())
    kilovolts[node[holding]] = abs(setting[holding])
    power = np.where(holding, 0, setting if line["MDC"] == 1 else setting * kilovolts[node] / 1000)
    try:
        extra = balancing_power(
            ends.reshape(-1, 2),
            np.array([abs(link["RDC"]) for link in links]),
            np.bincount(node, power, len(buses)).astype(float),
            kilovolts,
            np.bincount(node, holding, len(buses)) > 0,
        )
    except ValueError as error:
        raise line.error(str(error)) from error
    for terminal, fed, level in zip(terminals, power + extra[node], kilovolts[node], strict=True):
        yield _bridge(terminal, float(level), float(fed / level))


def _row(start: Converter, end: Converter) -> list[float]:
    values = {"BR_STATUS": 1, "PF": -start.P, "PT": end.P, "LOSS0": -start.P - end.P}
    for side, converter in {"F": start, "T": end}.items():
        values[f"{side}_BUS"], values[f"V{side}"] = converter.bus, converter.voltage
        values[f"Q{side}"] = converter.Q
        values[f"QMIN{side}"], values[f"QMAX{side}"] = converter.limits or (0, 0)
    row = [0.0] * (DC["LOSS1"] + 1)
    for name, value in values.items():
        row[DC[name]] = value
    return row
