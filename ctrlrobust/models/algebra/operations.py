"""Sums, products, quotients and feedback of uncertain systems and whatever they meet."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from numbers import Number
from typing import Any, NamedTuple

import control
import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.spectrum import name_eigenvalue, unstable_eigenvalue
from ctrlrobust.models.lft import transformation as lfts
from ctrlrobust.models.lft.assembly import lft_of_system
from ctrlrobust.models.lft.reduction import reduced, without_equal_copies
from ctrlrobust.models.lft.transformation import LFT
from ctrlrobust.models.lft.unknowns import Unknown
from ctrlrobust.models.operators import ALGEBRA
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.rational.expressions import Expression, as_exponent, probes
from ctrlrobust.models.rational.ratios import Ratio, filtered, realize_ratios
from ctrlrobust.models.rational.realization import REFUSED_ERROR, as_entries, realize
from ctrlrobust.models.systems import Timebase, as_system, is_system
from ctrlrobust.models.uncertain import UncertainSystem

_MINUS_ONE = Ratio.of([-1], [1])


@dataclass(frozen=True)
class Operand:
    """One side of an operation, seen in state space or as a transfer function."""

    value: Any
    name: str = "The other operand"

    @cached_property
    def ratios(self) -> list[list[Ratio]] | None:
        """Its entries, if it was written with polynomials."""
        value = self.value
        if isinstance(value, control.TransferFunction):
            return [
                [Ratio.of(num, den, value.dt) for num, den in zip(*row, strict=True)]
                for row in zip(value.num_array, value.den_array, strict=True)
            ]
        if isinstance(value, Expression | Number):
            return [[Ratio.of([value], [1])]]
        ratio = value._ratio() if isinstance(value, UncertainSystem) and value._ratio else value
        return [[ratio]] if isinstance(ratio, Ratio) else None

    @property
    def ratio(self) -> Ratio | None:
        """Its one entry, if it is a scalar that was written with polynomials."""
        return self.ratios[0][0] if self.ratios and self.shape == (1, 1) else None

    @cached_property
    def is_improper(self) -> bool:
        """Whether it has no state-space form."""
        if isinstance(self.value, control.TransferFunction):
            pairs = zip(self.value.num_array.flat, self.value.den_array.flat, strict=True)
            return any(len(num) > len(den) for num, den in pairs)
        return isinstance(self.value, Ratio)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        if isinstance(self.value, control.TransferFunction):
            return self.value.noutputs, self.value.ninputs
        return (1, 1) if isinstance(self.value, Ratio) else self.lft.shape

    @cached_property
    def lft(self) -> LFT:
        """Its state-space form."""
        value = self.value
        if isinstance(value, UncertainSystem):
            return value._lft()
        if isinstance(value, Ratio):
            raise value.improper()
        if isinstance(value, PolytopicSystem):
            raise ModelError(
                f"{self.name} is a PolytopicSystem, which has no algebra. Use its closed_loop, or "
                f"write the plant with parameters."
            )
        if is_system(value):
            return lft_of_system(as_system(value, self.name))
        entries = np.atleast_2d(as_entries(value, self.name))
        if entries.ndim > 2:
            raise ModelError(f"{self.name} must be a matrix, but its shape is {entries.shape}.")
        return realize(entries)

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        """What is uncertain in it, unless it is improper."""
        return () if self.is_improper else self.lft.unknowns

    @property
    def may_vary(self) -> bool:
        """Whether it holds something that an analysis may take to vary in time."""
        held = self.value.unknowns if isinstance(self.value, Ratio) else self.unknowns
        return bool(_varying(held))

    @property
    def with_true_delays(self) -> "Operand":
        """The operand with a block for each delay, in place of its approximant and cover."""
        exact = self.value._exact if isinstance(self.value, UncertainSystem) else None
        return self if exact is None else Operand(exact, self.name)


class Connection(NamedTuple):
    """The result of an operation, and the unknowns that it moved an ideal derivative across.

    If the derivative only went from the input of the whole to its output, every loop that known
    systems close around it is still the written one, cut at another point: it ``keeps_loops``.
    """

    lft: LFT
    crossed: frozenset[Unknown] = frozenset()
    keeps_loops: bool = False


def combine(symbol: str, left: Any, right: Any) -> Any:
    """Return ``left symbol right``: an `UncertainSystem`, or a `Ratio` if it is improper."""
    if symbol == "**":
        return _power(left, as_exponent(right))
    if not (_is_operand(left) and _is_operand(right)):
        return NotImplemented
    first, second = Operand(left), Operand(right)
    if symbol == "*":
        _require_weight(first, second)
        _require_weight(second, first)
    if symbol == "/" and not (first.is_improper and first.ratio and second.ratio):
        if second.is_improper or not _is_biproper(second.lft):
            return _divided_by_ratio(first, second)
        return _finished(symbol, first, second)
    if first.is_improper or second.is_improper:
        return _with_improper(symbol, first, second)
    return _finished(symbol, first, second)


ALGEBRA["combine"] = combine


def feedback(forward: Operand, back: Operand, sign: float) -> Connection:
    """Return ``forward`` under ``u = r + sign back y``. A scalar acts on every loop."""
    is_widened = forward.shape == (1, 1) and back.shape[0] == back.shape[1]
    lft = forward.lft.repeated(back.shape[0] if is_widened else 1)
    p, m = lft.shape
    if back.shape != (m, p) and not (back.shape == (1, 1) and p == m):
        raise ModelError(
            f"The feedback path must have {p} inputs and {m} outputs to fit the forward path, but "
            f"it has {back.shape[1]} and {back.shape[0]}."
        )
    if not back.is_improper:
        return Connection(lfts.in_feedback(lft, back.lft.repeated(m // back.shape[0]), sign))
    entries = [*_diagonal(Ratio.of([1], [1]), p), *_widened(back, p)]
    both, crossed = filtered(entries, lft, back.value.dt)
    closed = both.closed(sign * np.eye(p + m)[p:]).between(np.eye(p, p + m), np.eye(m))
    return Connection(closed, _varying(crossed))


def connected(
    connect: Callable[..., Connection], operands: Sequence[Operand], **names: Any
) -> UncertainSystem:
    """Return ``connect(*operands)`` as a system, which inherits what its operands remember."""
    connection = connect(*operands)
    system = system_of(connection.lft, operands, **names)
    system._crossed = _names_of_crossed(connection.crossed)
    system._keeps_loops = connection.keeps_loops or not connection.crossed
    is_alone = sum(operand.may_vary for operand in operands) == 1 and not connection.crossed
    for part in (operand.value for operand in operands):
        if isinstance(part, UncertainSystem) and part._crossed:
            system._crossed |= part._crossed
            system._keeps_loops &= part._keeps_loops and is_alone
    exact = [operand.with_true_delays for operand in operands]
    if any(new is not old for new, old in zip(exact, operands, strict=True)):
        with suppress(ModelError):  # such as an algebraic loop that only the delay breaks
            system._exact = system_of(connect(*exact).lft, exact)
    return system


def system_of(lft: LFT, operands: Sequence[Operand] = (), **names: Any) -> UncertainSystem:
    """Return an LFT as a system with few repetitions, its blocks in the order of the operands."""
    lft = reduced(without_equal_copies(lft))
    written = [unknown for operand in operands for unknown in operand.unknowns]
    order = dict.fromkeys([*written, *sorted(lft.unknowns, key=lambda unknown: str(unknown.name))])
    return UncertainSystem._of_lft(
        lft, [unknown for unknown in order if unknown in lft.copies], **names
    )


def of_ratio(ratio: Ratio, **names: Any) -> UncertainSystem:
    """Return a proper transfer function as a system that remembers its polynomials."""
    system = system_of(realize_ratios([[ratio]], ratio.dt), **names)
    system._ratio = lambda: ratio
    system._crossed = _names_of_crossed(_varying(ratio.crossed))
    system._keeps_loops = not system._crossed
    return system


def require_well_posed(lft: LFT, what: str) -> None:
    """Look for values in the ranges of the parameters at which an inverse does not exist."""
    unknowns = [unknown for unknown in lft.unknowns if unknown.range]
    places = [lft.copies[unknown] for unknown in unknowns]
    loop = lft.restricted([k for copies in places for k in copies]).A
    if not loop.any():
        return
    points = probes(len(unknowns))
    culprits = None
    for point in points[:: max(1, len(loop) // 8)]:  # fewer probes where each is dear
        deltas = np.repeat(point, [len(copies) for copies in places])
        if np.linalg.slogdet(np.eye(len(loop)) - loop * deltas)[0] <= 0:
            culprits = point
            break
    if culprits is not None:
        for k in range(len(culprits)):  # leave at its nominal value what plays no part
            fewer = np.where(np.arange(len(culprits)) == k, 0, culprits)
            deltas = np.repeat(fewer, [len(copies) for copies in places])
            if np.linalg.slogdet(np.eye(len(loop)) - loop * deltas)[0] <= 0:
                culprits = fewer
        guilty = [unknown for unknown, delta in zip(unknowns, culprits, strict=True) if delta]
        where = ", ".join(f"{unknown.name!r} in {unknown.range}" for unknown in guilty)
        raise ModelError(
            f"The model is ill posed: {what} becomes singular for {where}. Narrow the range."
        )


def _is_operand(value: Any) -> bool:
    kinds = Number | np.ndarray | list | tuple | Expression | Ratio | UncertainSystem
    return isinstance(value, kinds | PolytopicSystem) or is_system(value)


def _varying(unknowns: Iterable[Unknown]) -> frozenset[Unknown]:
    return frozenset(unknown for unknown in unknowns if not unknown.is_time_invariant)


def _names_of_crossed(crossed: frozenset[Unknown]) -> frozenset[str]:
    """Name the gains that must now be constant, and refuse those that never are."""
    for unknown in sorted(crossed, key=str):
        if unknown.needs_multipliers:
            raise ModelError(
                f"An ideal derivative cannot be moved across {unknown.title}. Give the derivative "
                f"a filter, or let it act on the plant's output, as in feedback(plant, controller)."
            )
    return frozenset(str(unknown.name) for unknown in crossed)


def _arithmetic(symbol: str, first: Operand, second: Operand) -> Connection:
    if symbol == "/":
        return Connection(_product(first.lft, _inverse(second.lft)))
    if symbol != "*":
        return Connection(_sum(first.lft, second.lft.scaled(-1) if symbol == "-" else second.lft))
    if first.is_improper or second.is_improper:
        return _improper_product(first, second)
    return Connection(_product(first.lft, second.lft))


def _finished(symbol: str, first: Operand, second: Operand) -> UncertainSystem:
    system = connected(partial(_arithmetic, symbol), [first, second])
    if all(map(_has_polynomials, (first.value, second.value))) and system.shape == (1, 1):
        system._ratio = _deferred(symbol, first.value, second.value)
    return system


def _has_polynomials(value: Any) -> bool:
    if isinstance(value, UncertainSystem):
        return value._ratio is not None
    return isinstance(value, Expression | Number | Ratio | control.TransferFunction)


def _deferred(symbol: str, left: Any, right: Any) -> Callable[[], Ratio]:
    """Put off the polynomials of a proper result: only an improper step later would need them."""

    def source(value: Any) -> Callable[[], Any]:
        if isinstance(value, UncertainSystem) and value._ratio:
            return value._ratio
        ratio = Operand(value).ratio  # now, because a TransferFunction may yet be changed
        return lambda: ratio

    first, second = source(left), source(right)
    return lambda: _ratio_arithmetic(symbol, first(), second())


def _ratio_arithmetic(symbol: str, first: Ratio, second: Ratio) -> Ratio:
    if symbol in "+-":
        return first.plus(_MINUS_ONE.times(second) if symbol == "-" else second)
    return first.over(second) if symbol == "/" else first.times(second)


def _with_improper(symbol: str, first: Operand, second: Operand) -> Any:
    has_ratios = all(_has_polynomials(x.value) and x.shape == (1, 1) for x in (first, second))
    if symbol == "*" and first.is_improper != second.is_improper:
        proper = second if first.is_improper else first
        try:
            if proper.lft.states or not has_ratios:
                return _finished(symbol, first, second)
        except ModelError:
            if not has_ratios:
                raise
    if not (first.ratio and second.ratio):
        raise ModelError(
            "The result is improper, and has no state-space form. Add a fast pole to the transfer "
            "function that has more zeros than poles, or multiply it by the plant first."
        )
    ratio = _ratio_arithmetic(symbol, first.ratio, second.ratio)
    return ratio if ratio.excess > 0 else of_ratio(ratio)


def _improper_product(last: Operand, first: Operand) -> Connection:
    """Multiply a proper and an improper factor, in the written order wherever that matters.

    A scalar commutes with all that is linear and constant, so it can act on the outputs of the
    proper factor whichever side it stands on. Otherwise a factor on the right acts on the inputs,
    which are the outputs of the transpose.
    """
    if (1, 1) not in (last.shape, first.shape):
        _require_chain(last.shape, first.shape)
    improper, proper = (last, first) if last.is_improper else (first, last)
    dt, system = improper.value.dt, proper.lft
    if system.shape == (1, 1):
        system = system.repeated(improper.shape[1 if last.is_improper else 0])
    if last.is_improper:
        lft, crossed = filtered(_widened(improper, system.shape[0]), system, dt)
        return Connection(lft, _varying(crossed))
    at_outputs = None
    if improper.ratio:
        lft, crossed = filtered(_widened(improper, system.shape[0]), system, dt)
        own, others = _varying(improper.ratio.unknowns), _varying(system.unknowns)
        keeps_loops = not _varying(crossed) and (not own or (not others and lft.shape == (1, 1)))
        at_outputs = Connection(lft, own | others, keeps_loops)
        if not at_outputs.crossed:
            return at_outputs
    columns = list(zip(*_widened(improper, system.shape[1]), strict=True))
    lft, crossed = filtered(columns, system.transposed(), dt)
    crossed = _varying(crossed.union(*(ratio.unknowns for column in columns for ratio in column)))
    return at_outputs if crossed and at_outputs else Connection(lft.transposed(), crossed)


def _widened(operand: Operand, size: int) -> list[list[Ratio]]:
    """Return the entries of an improper operand, a scalar one as a diagonal matrix."""
    return _diagonal(operand.ratio, size) if operand.ratio else operand.ratios or []


def _diagonal(ratio: Ratio, size: int) -> list[list[Ratio]]:
    zero = Ratio.of([], [1])
    return [[ratio if i == j else zero for j in range(size)] for i in range(size)]


def _divided_by_ratio(first: Operand, second: Operand) -> Any:
    if second.ratio is None:
        rows, columns = second.shape
        raise ModelError(
            f"The divisor has {rows} outputs and {columns} inputs, so it has no inverse."
            if rows != columns
            else "The divisor has no proper inverse: its direct term is singular at the nominal "
            "values. For a loop, use feedback; otherwise write the divisor as a transfer function."
        )
    inverse = second.ratio.inverse()
    if _has_polynomials(first.value) and first.shape == (1, 1) and first.ratio:
        is_static = len(first.ratio.num) <= 1 and len(first.ratio.den) == 1
        if is_static or first.is_improper:
            ratio = first.ratio.over(second.ratio)
            return ratio if ratio.excess > 0 else of_ratio(ratio)
    return combine("*", first.value, inverse if inverse.excess > 0 else of_ratio(inverse))


def _is_biproper(lft: LFT) -> bool:
    try:
        return lft.shape[0] == lft.shape[1] and bool(lft.inverse("singular"))
    except ModelError:
        return False


def _inverse(lft: LFT) -> LFT:
    inverse = reduced(lft.inverse("The divisor is singular."))
    require_well_posed(inverse, "the direct term of a divisor")
    return inverse


def _power(base: Any, exponent: int) -> Any:
    rows, columns = Operand(base).shape
    if rows != columns:
        raise ModelError(f"Only a square system has powers, but its shape is {rows, columns}.")
    identity = 1.0 if rows == 1 else np.eye(rows)
    if not exponent:
        return system_of(LFT.constant(identity))
    result = reduce(lambda a, b: combine("*", a, b), [base] * abs(exponent))
    if isinstance(base, UncertainSystem) and base.shape == (1, 1) and not base.nstates:
        _require_resolved_power(base, result, abs(exponent))
    return result if exponent > 0 else combine("/", identity, result)


def _require_resolved_power(base: UncertainSystem, power: UncertainSystem, exponent: int) -> None:
    """Compare a static gain's power with its value at the ends of the ranges."""
    for end in 0, 1:
        values = {name: ends[end] for name, ends in base.ranges.items()}
        wanted = base.at(values).D.item() ** exponent
        found = power.at({name: values[name] for name in power.ranges}).D.item()
        is_zero = abs(wanted) <= abs(1e-12 * base.nominal.D.item()) ** exponent  # but for rounding
        if not is_zero and not math.isclose(found, wanted, rel_tol=REFUSED_ERROR):
            raise ModelError(
                f"Rounding turns this power into {found:.3g} at {values}, and not {wanted:.3g}. "
                f"Narrow the ranges, or split them and analyse each part."
            )


def _sum(first: LFT, second: LFT) -> LFT:
    """Add, a scalar to every entry, as python-control does."""
    rows, columns = second.shape if first.shape == (1, 1) else first.shape
    if second.shape not in ((1, 1), (rows, columns)):
        raise ModelError(
            f"Systems of the shapes {first.shape} and {second.shape} (outputs, inputs) cannot be "
            f"added."
        )
    column, row = np.ones((rows, 1)), np.ones((1, columns))
    return lfts.total([x.between(column, row) if x.shape == (1, 1) else x for x in (first, second)])


def _product(last: LFT, first: LFT) -> LFT:
    """Multiply, a scalar into every signal, as python-control does."""
    if last.shape == (1, 1):
        last = last.repeated(first.shape[0])
    elif first.shape == (1, 1):
        first = first.repeated(last.shape[1])
    _require_chain(last.shape, first.shape)
    return lfts.product(last, first)


def _require_chain(last: tuple[int, int], first: tuple[int, int]) -> None:
    if last[1] != first[0]:
        raise ModelError(
            f"These systems cannot be multiplied: the left one has {last[1]} inputs, but the right "
            f"one has {first[0]} outputs."
        )


def _require_weight(weight: Operand, other: Operand) -> None:
    """Check a known factor of unmodelled dynamics, whose poles no controller could move."""
    if not is_system(weight.value) or not any(unknown.is_complex for unknown in other.unknowns):
        return
    if not other.lft.is_zero_at_nominal() or any(unknown.bounds for unknown in other.unknowns):
        return
    names = " and ".join(repr(unknown.name) for unknown in other.unknowns if unknown.is_complex)
    if weight.is_improper:
        if other.lft.states:  # an earlier weight may roll off enough
            return
        raise ModelError(
            f"The weight of {names} is improper: it has more zeros than poles. Add a pole above "
            f"the frequencies that matter."
        )
    pole = _unstable_pole(weight.lft.A, weight.lft.dt)
    if pole is not None:
        raise ModelError(
            f"The weight of {names} is unstable: it has a pole at {name_eigenvalue(pole)}. Only a "
            f"weight's gain matters, so move or mirror the pole into the stable region. If this "
            f"factor is the plant, write plant * (1 + weight * delta)."
        )


def _unstable_pole(A: Any, dt: Timebase) -> complex | None:
    return unstable_eigenvalue(A, bool(dt)) if A.size else None
