"""Static nonlinearities, and the constant, linear plants that a model with such blocks holds."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_array, as_flag, as_vector
from ctrlrobust.errors import ModelError
from ctrlrobust.models.algebra import operations
from ctrlrobust.models.blocks import Bounds, NonlinearBlock, ScalarBlock
from ctrlrobust.models.interconnection import Labels
from ctrlrobust.models.lft.transformation import LFT, side_by_side, total
from ctrlrobust.models.lft.unknowns import Range, Unknown, as_name
from ctrlrobust.models.operators import ALGEBRA
from ctrlrobust.models.systems import names_of
from ctrlrobust.models.uncertain import UncertainSystem


class Nonlinearity(UncertainSystem):
    """An unknown static function φ with ``φ(0) = 0``, bounded in slope or in a sector.

    It is an `UncertainSystem` with one input and one output, and fits continuous and discrete
    time. In a product the right factor acts first, so ``G * phi`` is G driven by φ. Times a matrix,
    it acts on each signal.

    Parameters
    ----------
    name : str
        What results call it. Nonlinearities with the same name and bounds are the same function.
    slope : (float, float), optional
        The least and the largest slope. The function is then fixed in time.
    sector : (float, float), optional
        The bounds of ``φ(v) / v``, in place of ``slope``. The function may then change with time,
        unless an analysis has ``time_varying=False``.
    odd : bool
        Whether ``φ(-v) = -φ(v)``, which can prove more for bounded slopes. A function that is odd
        about zero is not so about any other operating point.

    Notes
    -----
    A level scales the bounds about the nominal gain. That is zero if they hold zero, and otherwise
    their middle. So for ``slope=(0, 1)`` a stability radius is the largest slope.

    See Also
    --------
    saturation, deadzone

    Examples
    --------
    >>> import control
    >>> valve = Nonlinearity("valve", slope=(0.5, 2))
    >>> (control.tf(1, [1, 1]) * valve).feedback().nominal.poles().real
    array([-2.25])
    """

    def __init__(
        self,
        name: str,
        *,
        slope: tuple[float, float] | None = None,
        sector: tuple[float, float] | None = None,
        odd: bool = False,
    ) -> None:
        name = as_name(name)
        if (slope is None) == (sector is None):
            raise ModelError(f"Give {name!r} either slope=(low, high) or sector=(low, high).")
        key, ends = ("sector", sector) if slope is None else ("slope", slope)
        low, high = as_vector(ends, f"The {key} (low, high) of {name!r}", 2).tolist()
        if low > high:
            raise ModelError(f"The {key} of {name!r} must be (low, high), not ({low:g}, {high:g}).")
        bounds = Bounds(low, high, slope is not None, as_flag(odd, "odd"))
        unknown = Unknown(NonlinearBlock, name, bounds=bounds)
        lft = LFT.of_unknown(unknown) if low < high else LFT.constant(low)
        vars(self).update(vars(operations.system_of(lft, name=name.replace(".", "_"))))


def saturation(
    low: ArrayLike,
    high: ArrayLike,
    *,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> UncertainSystem:
    """Return the function that clips a signal to ``[low, high]``.

    It is the identity less a dead zone. So the nominal system is the linear design, and level 1
    asks for stability from every state. An unstable plant cannot have that: see
    `ctrlrobust.lmi.attraction_region`.

    Parameters
    ----------
    low, high : float or array_like
        The limits, measured from the operating point, which lies between them. Lists give a
        system with a signal for each entry.
    inputs, outputs : str or sequence of str, optional
        The names of the signals.
    name : str, optional
        The name of the system.

    Returns
    -------
    UncertainSystem
        With a block for each different pair of limits.

    Examples
    --------
    >>> saturation(-1, 2).blocks
    (<NonlinearBlock 'saturation(-1, 2)' 1×1>,)
    """
    lows, highs = _as_limits(low, "low"), _as_limits(high, "high")
    if len(lows) != len(highs) and 1 not in (len(lows), len(highs)):
        raise ModelError(f"low has {len(lows)} entries, but high has {len(highs)}.")
    parts = []
    for limits in np.column_stack(np.broadcast_arrays(lows, highs)).tolist():
        if not (limits[0] <= 0 <= limits[1] and limits[0] < limits[1]):
            raise ModelError(
                f"A saturation's limits must hold zero, but they are {tuple(limits)}. Measure them "
                f"from the operating point."
            )
        excess = _dead_zone(f"saturation({_text(limits[0])}, {_text(limits[1])})", *limits)
        parts.append(total([LFT.constant(1.0), excess.scaled(-1)]))
    return operations.system_of(side_by_side(parts), inputs=inputs, outputs=outputs, name=name)


def deadzone(
    width: ArrayLike, *, inputs: Labels = None, outputs: Labels = None, name: str | None = None
) -> UncertainSystem:
    """Return the function that is zero for ``abs(v) <= width``, and has slope 1 beyond.

    Parameters
    ----------
    width : float or array_like
        How far the zone reaches on each side of zero. A list gives a system with a signal for
        each entry.
    inputs, outputs : str or sequence of str, optional
        The names of the signals.
    name : str, optional
        The name of the system.

    Returns
    -------
    UncertainSystem
        Its nominal gain is zero, and a level scales its output.

    Examples
    --------
    >>> deadzone(0.1).blocks
    (<NonlinearBlock 'deadzone(0.1)' 1×1>,)
    """
    widths = _as_limits(width, "width")
    if not (widths > 0).all():
        raise ModelError(f"width must be positive, not {width!r}.")
    parts = [_dead_zone(f"deadzone({_text(each)})", -each, each) for each in widths.tolist()]
    return operations.system_of(side_by_side(parts), inputs=inputs, outputs=outputs, name=name)


def frozen(system: UncertainSystem) -> UncertainSystem:
    """Do what `UncertainSystem.frozen` says."""
    lft = system._lft()
    gains = {}
    for unknown in lft.unknowns:
        if bounds := unknown.bounds:
            gain = Unknown(ScalarBlock, unknown.name, range=Range.centered(*bounds[:2]))
            gains[unknown] = total([LFT.of_unknown(gain), LFT.constant(-bounds.nominal)])
    lft = lft.substituted(gains)
    lft = replace(lft, diagonal=tuple(map(_without_rate, lft.diagonal)))
    order = (gains[u].unknowns[0] if u in gains else _without_rate(u) for u in system._unknowns)
    result = UncertainSystem._of_lft(lft, list(dict.fromkeys(order)), **names_of(system.nominal))
    result._crossed, result._keeps_loops = system._crossed, system._keeps_loops
    result._exact = None if system._exact is None else frozen(system._exact)
    return result


ALGEBRA["frozen"] = frozen


def _without_rate(entry: Any) -> Any:
    if not isinstance(entry, Unknown):
        return entry
    if entry.delay is None:
        return replace(entry, rate=None)
    law = entry.delay._replace(parameters=tuple(map(_without_rate, entry.delay.parameters)))
    name = re.sub(r", rate=[^)]*", "", str(entry.name))
    return replace(entry, name=name, delay=law._replace(rate=None))


def _dead_zone(name: str, low: float, high: float) -> LFT:
    bounds = Bounds(0.0, 1.0, is_slope=True, odd=low == -high, limits=(low, high))
    return LFT.of_unknown(Unknown(NonlinearBlock, name, bounds=bounds))


def _as_limits(value: ArrayLike, name: str) -> Any:
    limits = np.atleast_1d(as_array(value, name))
    if limits.ndim > 1 or not limits.size:
        raise ModelError(f"{name} must be a number or a flat list, not {value!r}.")
    return limits


def _text(number: float) -> str:
    """Write a number briefly, but so that no other reads the same."""
    return repr(number + 0.0).removesuffix(".0")
