"""Numbers and buses, as a report writes them."""

from collections.abc import Sequence
from decimal import ROUND_FLOOR

import numpy as np
from pypower.idx_bus import BASE_KV

from ctrlrobust.grid.case import Case
from ctrlrobust.grid.modes import Mode
from ctrlrobust.risk.guarantee import rounded

_BUSES_SHOWN = 3


def figure(number: float | None) -> str:
    """Write a number to four digits, with no exponent."""
    if number is None:
        return "unknown"
    return np.format_float_positional(number, 4, fractional=False, trim="-")


def percent(fraction: float, rounding: str = ROUND_FLOOR) -> str:
    """Write a bound as a percentage of three digits, rounded to its safe side."""
    return rounded(100 * fraction, 3, rounding) + "%"


def hertz(band: tuple[float, float]) -> str:
    """Word a band, as in ``from 0.1 to 1.1 Hz``."""
    low, high = band
    return f"from {low:g} to {high:g} Hz" if high < np.inf else f"from {low:g} Hz up"


def link_names(pairs: Sequence[tuple[int, int]]) -> str:
    """List links by their buses."""
    return ", ".join(f"{start}-{end}" for start, end in pairs)


def bus_details(case: Case, bus: int) -> tuple[str | None, float | None]:
    """Return a bus's name and its voltage level in kV, where the case states them."""
    row = int(case.rows(bus))
    name = " ".join(case.bus_names[row].split()) if len(case.bus_names) == len(case.bus) else ""
    return name or None, float(case.bus[row, BASE_KV]) or None


def bus_label(case: Case, bus: int) -> str:
    """Write a bus with its name and its voltage level, as in ``101 NORTH (330 kV)``."""
    name, kilovolts = bus_details(case, bus)
    parts = str(bus), name if name != str(bus) else None, kilovolts and f"({kilovolts:g} kV)"
    return " ".join(part for part in parts if part)


def shown_buses(mode: Mode) -> list[int]:
    """Return the buses that `sides` names."""
    return [bus for side in mode.groups for bus in side[:_BUSES_SHOWN]]


def sides(mode: Mode) -> str:
    """Name the buses that swing against each other."""
    return " against ".join(
        ", ".join(map(str, side[:_BUSES_SHOWN])) + ", ..." * (len(side) > _BUSES_SHOWN)
        for side in mode.groups
        if side
    )
