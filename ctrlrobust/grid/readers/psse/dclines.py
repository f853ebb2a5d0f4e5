"""The DC lines of a .raw file, which ANDES passes over, as scheduled injections."""

from collections.abc import Iterator

from pypower.idx_dcline import c as DC

from ctrlrobust.grid.readers.psse.records import RawFile, Record

# What a line-commutated converter typically absorbs, in Mvar for each MW.
_REACTIVE_SHARE = 0.5


def dc_lines(raw: RawFile) -> tuple[list[list[float]], list[str]]:
    """Return the rows of MATPOWER's ``dcline`` table, and what they assume."""
    for record in raw.sections["multi-terminal DC"][:1]:
        raise record.error(
            "Multi-terminal DC lines are not supported. Replace their converters by loads."
        )
    classic = [_line_commutated(*each) for each in _in_service(raw, "two-terminal DC")]
    sourced = [_voltage_source(*each[1:]) for each in _in_service(raw, "VSC DC")]
    notes = []
    if classic:
        notes.append(f"Line-commutated converters absorb {_REACTIVE_SHARE:g} Mvar for each MW.")
    if sourced:
        notes.append("VSC DC lines have no losses and exchange no reactive power.")
    return classic + sourced, notes


def _in_service(raw: RawFile, section: str) -> Iterator[tuple[Record, Record, Record]]:
    """Yield each line that is not blocked, with its two converters."""
    records = raw.sections[section]
    if len(records) % 3:
        raise records[-1].error("Each DC line needs three lines of data.")
    for k in range(0, len(records), 3):
        if records[k]["MDC"]:
            first, second = (raw.read_as(each, "converter") for each in records[k + 1 : k + 3])
            for converter in (first, second):
                raw.bus_of(converter, "I")
            yield records[k], first, second


def _line_commutated(line: Record, rectifier: Record, inverter: Record) -> list[float]:
    """Schedule MW (at the inverter, if negative) in control mode 1, and amperes in mode 2."""
    mode, ohms, demand, kilovolts = (line[name] for name in ("MDC", "RDC", "SETVL", "VSCHD"))
    if kilovolts <= 0:
        raise line.error("The scheduled DC voltage must be positive.")
    power = abs(demand) if mode == 1 else abs(demand) * kilovolts / 1000
    loss = ohms * (power / kilovolts) ** 2
    sent = power if mode == 1 and demand > 0 else power + loss
    reactive = {"QF": -_REACTIVE_SHARE * sent, "QT": -_REACTIVE_SHARE * (sent - loss)}
    return _row(rectifier, inverter, PF=sent, PT=sent - loss, LOSS0=loss, **reactive)


def _voltage_source(first: Record, second: Record) -> list[float]:
    """Schedule the MW that the converter of type 2 feeds into its AC network."""
    if second["TYPE"] != 2:
        first, second = second, first
    running = first["TYPE"] and second["TYPE"] == 2
    power = second["DCSET"] if running else 0.0
    return _row(first, second, PF=power, PT=power)


def _row(start: Record, end: Record, **values: float) -> list[float]:
    values |= {"F_BUS": start["I"], "T_BUS": end["I"], "BR_STATUS": 1, "VF": 1, "VT": 1}
    row = [0.0] * (DC["LOSS1"] + 1)
    for name, value in values.items():
        row[DC[name]] = value
    return row
