"""Numbers and buses, as a report writes them."""

from collections.abc import Sequence
from decimal import ROUND_FLOOR

import numpy as np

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


def sides(mode: Mode) -> str:
    """Name the buses that swing against each other."""
    return " against ".join(
        ", ".join(map(str, side[:_BUSES_SHOWN])) + ", ..." * (len(side) > _BUSES_SHOWN)
        for side in mode.groups
        if side
    )
