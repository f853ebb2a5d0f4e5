"""A time delay as a Padé approximant, and unmodelled dynamics that cover its error."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import control
import numpy as np
import scipy.signal

from ctrlrobust.checks import as_count, as_flag
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.pade import pade
from ctrlrobust.linalg.types import ComplexArray, Vector
from ctrlrobust.models.algebra import operations
from ctrlrobust.models.algebra.operations import Operand
from ctrlrobust.models.blocks import DelayBlock, DynamicBlock
from ctrlrobust.models.interconnection import Labels
from ctrlrobust.models.lft.substitution import block_names
from ctrlrobust.models.lft.transformation import LFT, product, side_by_side, total
from ctrlrobust.models.lft.unknowns import Delay, Unknown
from ctrlrobust.models.rational import terms
from ctrlrobust.models.rational.expressions import Expression, as_expression, as_rate
from ctrlrobust.models.rational.realization import realize
from ctrlrobust.models.systems import Timebase, as_timebase, names_of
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
    rate: float | None = None,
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
    rate : float, optional
        A bound on ``abs(d theta / dt)``, for the delay ``u(t - theta(t))``; infinity for jumps. By
        default it is that of a `Parameter` ``theta``, and without one the delay is constant. Proofs
        then use the true delay, and the approximant only serves ``nominal``, ``at`` and ``frozen``.
    order : int
        The order of the approximant, and how often ``theta`` is repeated. The default suits loops
        that roll off before the longest delay lags by about 4 rad. Raise it for faster ones.
    cover : bool
        False leaves the cover out. Results are then about the approximant alone.
    dt : float, optional
        A sampling time. A known delay must then be a whole number of samples, and is exact. An
        uncertain one needs a ``rate``, and takes the whole numbers of samples in its range.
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
    low, high = extent(theta, 1.0)
    if low < 0:
        raise ModelError(
            f"A delay cannot be negative, but theta = {terms.text(theta._terms)} may be {low:g}."
        )
    rate = _rate_of(theta, as_rate(rate, "rate")) if low < high else None
    if rate is not None and not cover:
        raise ModelError("A delay with a rate needs cover=True: the approximant alone has no rate.")
    if dt and rate is None:
        return operations.system_of(delay_line(_whole_samples(low, high, dt), dt), **names)
    if not high:
        return operations.system_of(LFT.constant(1.0), **names)
    lft = _covered_line(theta, rate, dt) if dt else approximant(theta, order, cover, rate)
    system = UncertainSystem._of_lft(lft, lft.unknowns, **names)
    if cover:
        system._exact = operations.system_of(replace(_true_delay(theta, rate, order), dt=lft.dt))
    return system


def has_delays(system: Any) -> bool:
    """Tell whether a model holds an approximant of a delay, and the cover of its error."""
    return isinstance(system, UncertainSystem) and any(u.covers_delay for u in system._unknowns)


def with_delay_order(system: UncertainSystem, order: int) -> UncertainSystem | None:
    """Return the model with approximants of this order: the same signals, and other states.

    Return None if the model no longer knows where its delays are, as after a feedback of the
    approximants' states.
    """
    if system.dt or system._exact is None or has_delays(system._exact):
        return None
    exact, minus_one = system._exact._lft(), LFT.constant(-1.0)
    approximants = {
        unknown: total([approximant(length_of(law), order, True, law.rate), minus_one])
        for unknown in exact.unknowns
        if (law := unknown.delay)
    }
    names = names_of(system.nominal) | {"states": None}
    result = operations.system_of(exact.substituted(approximants), [Operand(system)], **names)
    result._exact, result._crossed = system._exact, system._crossed
    result._keeps_loops = system._keeps_loops
    return result


class DelayLoop(NamedTuple):
    """A known system from (w, u) to (z, y), closed by ``w[i](t) = z[i](t - delays[i])``."""

    system: control.StateSpace
    delays: Vector

    def response(self, points: ComplexArray) -> ComplexArray:
        """Return the response from u to y at values of s, as (points, outputs, inputs)."""
        k, M = len(self.delays), self._delayed(points)
        return M[:, k:, k:] + M[:, k:, :k] @ np.linalg.solve(np.eye(k) - M[:, :k, :k], M[:, :k, k:])

    def characteristic(self, points: ComplexArray) -> ComplexArray:
        """Return the determinant of the return difference at the delays."""
        k = len(self.delays)
        return np.asarray(np.linalg.det(np.eye(k) - self._delayed(points)[:, :k, :k]))

    def _delayed(self, points: ComplexArray) -> ComplexArray:
        points = np.atleast_1d(points).astype(complex)
        M = np.moveaxis(self.system(points, squeeze=False), -1, 0).astype(complex)
        M[:, :, : len(self.delays)] *= np.exp(-np.outer(points, self.delays))[:, None]
        return M


def true_delays(system: UncertainSystem, values: Mapping[str, Any]) -> DelayLoop | None:
    """Return the plant with its true delays, for values by name. Those of covers are ignored.

    Return None where `with_delay_order` does, and if the plant is ill posed with its delays cut.
    """
    if system.dt or system._exact is None or has_delays(system._exact):
        return None
    exact = system._exact._lft()
    laws = {
        k: law for k, entry in enumerate(exact.diagonal) if (law := getattr(entry, "delay", None))
    }
    lengths = [
        terms.evaluate(
            law.terms,
            {name: values.get(name, r.nominal) for name, r in length_of(law)._ranges.items()},
        )
        for law in laws.values()
    ]
    try:
        rest = operations.system_of(delays_cut(exact, list(laws)))
    except ModelError:
        return None
    known = {name: values[name] for name in block_names(rest.blocks) if name in values}
    return DelayLoop(rest.at(known), np.array(lengths, dtype=float))


def delays_cut(lft: LFT, places: Sequence[int]) -> LFT:
    """Open some entries of Δ. The w of a delay becomes the delayed signal, not its change."""
    opened = lft.opened(places)
    gain = np.zeros(opened.shape[::-1])
    for j, k in enumerate(places):
        gain[j, j] = -1.0 * (getattr(lft.diagonal[k], "kind", None) is DelayBlock)
    return opened.closed(gain)


def samples_within(theta: Expression, level: float, dt: Timebase) -> range:
    """Return the whole numbers of samples that a delay may take at a level."""
    low, high = (end / float(dt or 1) for end in extent(theta, level))
    return range(math.ceil(max(low, 0) - 1e-9), math.floor(min(high, 1e9) + 1e-9) + 1)


def length_of(law: Delay) -> Expression:
    """Return a delay's length."""
    return Expression(law.terms, {str(unknown.name): unknown for unknown in law.parameters})


def _rate_of(theta: Expression, rate: float | None) -> float | None:
    """Return the rate that was given, or else the one that the parameters imply."""
    rates = {name: unknown.rate for name, unknown in theta._unknowns.items()}
    if rate is not None or all(each is None for each in rates.values()):
        return rate
    if not any(rates.values()):
        return None if None in rates.values() else 0.0
    if len(rates) == 1 and theta._terms == terms.variable(*rates):
        return next(iter(rates.values()))
    raise ModelError(
        f"The parameters of the delay {terms.text(theta._terms)} vary, so pass rate=, a bound on "
        f"how fast the delay itself changes."
    )


def _named(theta: Expression, rate: float | None, order: int = 4) -> tuple[str, Delay]:
    """Return a name that tells one delay from every other, and what it stands for."""
    low, high = extent(theta, 1.0)
    text = terms.text(theta._terms) if low < high else repr(high)
    text += f", order={order}" * (order != 4) + f", rate={rate!r}" * (rate is not None)
    return f"delay({text})", Delay(theta._terms, tuple(theta._unknowns.values()), rate)


def _true_delay(theta: Expression, rate: float | None, order: int) -> LFT:
    name, law = _named(theta, rate)
    block = LFT.of_unknown(Unknown(DelayBlock, name, delay=law._replace(order=order)))
    return total([LFT.constant(1.0), block])


def approximant(theta: Expression, order: int, cover: bool, rate: float | None) -> LFT:
    """Return a Padé approximant, with or without the dynamics that cover its error."""
    low, high = extent(theta, 1.0)
    shift = max(_SHIFT / order * high - low, 0.0)
    lft = _pade(theta + shift, order)
    if shift:
        lft = product(_lead(shift), lft)
    if cover:
        name, law = _named(theta, rate, order)
        error = LFT.of_unknown(Unknown(DynamicBlock, f"{name} error", delay=law))
        lft = total([lft, product(error, _weight(theta + shift, shift, order))])
    return lft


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
    longest = high = extent(theta, 1.0)[1]
    for before, level in pairwise(_LEVELS):
        low, reached = extent(theta, level)
        longest = max(longest, min(reached, 2 * high) / before ** (1 / degree))
        if low <= 0 or reached >= 2 * high:
            break
    return longest


def extent(theta: Expression, level: float) -> tuple[float, float]:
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


def _whole_samples(low: float, high: float, dt: Timebase) -> int:
    samples = high / float(dt or 1)
    if low < high or not math.isclose(samples, round(samples), rel_tol=1e-9):
        raise ModelError(
            f"With dt = {dt}, theta must be a known, whole number of samples, or have a rate. For "
            f"any other delay, build the model in continuous time and call its discretize."
        )
    return round(samples)


def delay_line(count: int, dt: Timebase) -> LFT:
    """Return a delay of so many samples."""
    if count > _LONGEST_LINE:
        raise ModelError(
            f"A delay of {count} samples needs as many states; the limit is {_LONGEST_LINE}."
        )
    return LFT.constant(np.roll(np.eye(count + 1), 1, axis=0)).with_states([None] * count, dt)


def _covered_line(theta: Expression, rate: float | None, dt: Timebase) -> LFT:
    """Return the nominal delay, and dynamics that cover every other constant number of samples.

    A change of up to N samples has a gain of at most 2, and at most ``N |z - 1|``. The weight's
    square is the harmonic mean of those two squares.
    """
    samples = samples_within(theta, 1.0, dt)
    if not samples:
        raise ModelError(f"The range of theta holds no whole number of samples of dt = {dt}.")
    nominal = min(max(round(theta.nominal / float(dt or 1)), samples[0]), samples[-1])
    change = max(nominal - samples[0], samples[-1] - nominal, 1)
    pole = 1 - 2 / (1 + math.hypot(1, change))
    gain = math.sqrt(8 * pole)
    weight = LFT.constant([[pole, 1], [gain * (pole - 1), gain]]).with_states([None], dt)
    name, law = _named(theta, rate)
    error = LFT.of_unknown(Unknown(DynamicBlock, f"{name} error", delay=law))
    return product(delay_line(nominal, dt), total([LFT.constant(1.0), product(error, weight)]))
