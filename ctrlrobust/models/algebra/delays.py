"""A time delay as a Padé approximant, and unmodelled dynamics that cover its error."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.signal

from ctrlrobust.checks import as_count, as_flag
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.pade import pade
from ctrlrobust.linalg.types import Vector
from ctrlrobust.models.algebra import operations
from ctrlrobust.models.blocks import DynamicBlock
from ctrlrobust.models.interconnection import Labels
from ctrlrobust.models.lft.transformation import LFT, product, side_by_side, total
from ctrlrobust.models.lft.unknowns import Unknown
from ctrlrobust.models.rational import terms
from ctrlrobust.models.rational.expressions import Expression, as_expression
from ctrlrobust.models.rational.realization import realize
from ctrlrobust.models.systems import Timebase, as_timebase
from ctrlrobust.models.uncertain import UncertainSystem

# An approximant of a delay of zero has its poles at infinity. So a range that comes this close to
# zero, as a share of its upper end divided by the order, is shifted up by as much, and a known
# lead takes the shift back. At order 4, a range from zero is then well posed up to level 1.05.
_SHIFT = 0.1
_LEAD_ORDER = 3  # so that the lead's error falls as fast as the weight
_LEAD_LAG = 6  # its time constant in shifts; this keeps its gain below 1.7
_WEIGHT_ORDER = 4  # the weight is below 0.5% where the delay lags by 1.5 rad
_HEADROOM = 1.05  # the weight's final gain over the largest error; less moves its corner down
_LEVELS = np.geomspace(1, 16, 100).tolist()  # at 16, the weight covers twice the delay anyway
_LONGEST_LINE = 2000  # samples; each is a state


def delay(
    theta: Any,
    *,
    order: int = 4,
    cover: bool = True,
    dt: Timebase = None,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> UncertainSystem:
    """Return a model of the delay ``exp(-theta s)`` that robust results hold for.

    The model is a Padé approximant plus weighted `Dynamics`, which cover the approximant's error
    at every frequency. So what is proved at a level of 1 or more holds for every true, constant
    delay at that level, up to twice the longest in the range. Below level 1 the cover shrinks with
    the other blocks, and a result describes the approximant more than the delay.

    Parameters
    ----------
    theta : float or Parameter
        The delay, in units of time. A range may start at zero. A function of parameters is allowed.
    order : int
        The order of the approximant, and how often ``theta`` is repeated. The default suits loops
        that roll off before the longest delay lags by about 4 rad. Raise it for faster ones.
    cover : bool
        False leaves the cover out. Results are then about the approximant alone.
    dt : float, optional
        A sampling time. The delay must then be known, and a whole number of samples. It is exact.
    inputs, outputs : str, optional
        The names of the signals.
    name : str, optional
        The name of the system.

    Returns
    -------
    UncertainSystem
        With one input and one output. The cover is a block named like ``"delay(theta) error"``.

    Notes
    -----
    A delay cannot be negative, so a stability radius ends near the level at which ``theta`` would
    pass zero. To find a delay margin, widen the range until the radius is 1.

    Examples
    --------
    >>> from ctrlrobust import Parameter
    >>> [block.name for block in delay(Parameter("theta", 0, 0.1)).blocks]
    ['theta', 'delay(theta) error']
    """
    names: dict[str, Any] = {"inputs": inputs, "outputs": outputs, "name": name}
    theta = as_expression(theta, "theta")
    order, cover, dt = as_count(order, "order", 1), as_flag(cover, "cover"), as_timebase(dt)
    low, high = _extent(theta, 1.0)
    if low < 0:
        raise ModelError(
            f"A delay cannot be negative, but theta = {terms.text(theta._terms)} may be {low:g}."
        )
    if dt:
        return operations.system_of(_delay_line(low, high, dt), **names)
    if not high:
        return operations.system_of(LFT.constant(1.0), **names)
    shift = max(_SHIFT / order * high - low, 0.0)
    lft = _pade(theta + shift, order)
    if shift:
        lft = product(_lead(shift), lft)
    if cover:
        text = terms.text(theta._terms) if low < high else repr(high)
        label = f"delay({text}) error" if order == 4 else f"delay({text}, order={order}) error"
        error = LFT.of_unknown(Unknown(DynamicBlock, label))
        lft = total([lft, product(error, _weight(theta + shift, shift, order))])
    return UncertainSystem._of_lft(lft, lft.unknowns, **names)


def _pade(theta: Expression, order: int) -> LFT:
    """Scale the time of the unit delay: ``theta x' = A x + B u``."""
    A, B, C, D = pade(1.0, order)
    rate = realize(np.array([[1 / theta]], dtype=object)).repeated(order)
    unit = LFT.constant(np.block([[A, B], [C, D]]))
    return product(side_by_side([rate, LFT.constant(1.0)]), unit).with_states([None] * order, 0)


def _lead_polynomials() -> tuple[Vector, Vector]:
    """Return the stable, proper filter that agrees with ``exp(s)`` in its first terms."""
    den = np.polynomial.polynomial.polypow([1, _LEAD_LAG], _LEAD_ORDER)
    series = [1 / math.factorial(k) for k in range(_LEAD_ORDER + 1)]
    return np.convolve(den, series)[_LEAD_ORDER::-1], den[::-1]


def _lead(shift: float) -> LFT:
    return _time_scaled(*_lead_polynomials(), shift)


def _longest(theta: Expression, degree: int) -> float:
    """Return the delay whose cover at level 1 also covers, at each higher level, that level's.

    A level ρ multiplies the weight by ρ, which is as good as lowering its corner by the root of ρ
    of the weight's degree. Levels count until the delay would be negative or twice its longest.
    """
    longest = high = _extent(theta, 1.0)[1]
    for before, level in pairwise(_LEVELS):
        low, reached = _extent(theta, level)
        longest = max(longest, min(reached, 2 * high) / before ** (1 / degree))
        if low <= 0 or reached >= 2 * high:
            break
    return longest


def _extent(theta: Expression, level: float) -> tuple[float, float]:
    """Return bounds on the delay at a level."""
    ranges = theta._ranges
    if any(level * abs(values.skew) >= 1 for values in ranges.values()):
        return -math.inf, math.inf
    box = {name: (values.value(-level), values.value(level)) for name, values in ranges.items()}
    return terms.enclosure(theta._terms, box)


def _weight(theta: Expression, shift: float, order: int) -> LFT:
    """Return the Butterworth high-pass filter with the highest corner that covers the error."""
    degree = min(_WEIGHT_ORDER, 2 * order + 1)
    longest = _longest(theta, degree)
    # Frequencies are in units of 1 / longest. Below this grid the error falls at least as fast as
    # the weight, and above it the error is at its bound.
    x = np.geomspace(0.05, 1e4 * order, 4000)
    A = pade(1.0, order)[0]
    lag = 2 * np.angle(1j * x[:, None] - np.linalg.eigvals(A)).sum(axis=1)
    # The approximant's lag falls behind steadily, so the longest delay has the largest error.
    error = 2 * np.sin(np.clip(x - lag, 0, np.pi) / 2)
    if shift:
        s = 1j * x * shift / longest
        num, den = _lead_polynomials()
        lead = np.polyval(num, s) / np.polyval(den, s)
        error = np.minimum(np.abs(1 - lead * np.exp(-s)) + np.abs(lead) * error, 1 + np.abs(lead))
    gain = _HEADROOM * error.max()
    # The weight rises, so covering each error at the frequency before covers all between them.
    share = np.maximum(error[1:] / gain, np.finfo(float).eps)
    corner = (x[:-1] * (1 / share**2 - 1) ** (1 / (2 * degree))).min()
    num, den = scipy.signal.butter(degree, 1, "highpass", analog=True)
    return _time_scaled(gain * num, den, longest / corner)


def _time_scaled(num: Vector, den: Vector, time: float) -> LFT:
    """Return ``num(time s) / den(time s)``."""
    A, B, C, D = scipy.signal.tf2ss(num, den)
    matrix = np.block([[A / time, B / time], [C, D]])
    return LFT.constant(matrix).with_states([None] * len(A), 0)


def _delay_line(low: float, high: float, dt: Timebase) -> LFT:
    samples = high / float(dt or 1)
    if low < high or not math.isclose(samples, round(samples), rel_tol=1e-9):
        raise ModelError(
            f"With dt = {dt}, theta must be a known, whole number of samples. For any other delay, "
            f"build the model in continuous time and call its discretize."
        )
    if (count := round(samples)) > _LONGEST_LINE:
        raise ModelError(
            f"A delay of {count} samples needs as many states; the limit is {_LONGEST_LINE}."
        )
    return LFT.constant(np.roll(np.eye(count + 1), 1, axis=0)).with_states([None] * count, dt)
