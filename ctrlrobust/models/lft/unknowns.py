"""What is unknown in a model, apart from where it enters."""

import math
import re
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from ctrlrobust.errors import ModelError
from ctrlrobust.models.blocks import (
    Block,
    Bounds,
    ComplexBlock,
    DelayBlock,
    DynamicBlock,
    FullBlock,
    NonlinearBlock,
    ScalarBlock,
)


class Range(NamedTuple):
    """The values of a real parameter: ``nominal + slope δ / (1 - skew δ)``.

    This is the one map of first order that takes δ = -1, 0 and 1 to ``low``, ``nominal`` and
    ``high``. It is affine if the nominal value is the middle.
    """

    low: float
    high: float
    nominal: float

    @classmethod
    def centered(cls, low: float, high: float) -> Self:
        """Return the range whose nominal value is its middle."""
        return cls(low, high, (low + high) / 2)

    @property
    def skew(self) -> float:
        """How far the nominal value lies below the middle, in half widths."""
        offset = (self.low + self.high) / 2 - self.nominal
        return offset and offset / ((self.high - self.low) / 2)

    @property
    def slope(self) -> float:
        """The change of the value with δ at the nominal value."""
        return (self.high - self.low) / 2 * (1 - self.skew) * (1 + self.skew)

    def value(self, delta: float) -> float:
        """Return the physical value for a δ."""
        if abs(delta) == 1:
            return self.high if delta > 0 else self.low
        denominator = 1 - self.skew * delta
        if not denominator:
            return math.copysign(math.inf, delta)
        return self.nominal + self.slope * delta / denominator

    def delta(self, value: float, name: str) -> float:
        """Return the δ for a physical value."""
        change = value - self.nominal
        denominator = self.slope + self.skew * change
        if change and not denominator:
            raise ModelError(f"No level takes {name!r}, with its range {self}, to {value:g}.")
        return change and change / denominator

    def __str__(self) -> str:
        nominal = f" around {self.nominal:g}" if self.skew else ""
        return f"[{self.low:g}, {self.high:g}]{nominal}"


class Delay(NamedTuple):
    """A delay's length, as the terms of a function of ``parameters``, and how fast it may change.

    A rate of None is constant, but leaves it to the analysis whether the parameters are.
    """

    terms: Any
    parameters: tuple["Unknown", ...]
    rate: float | None = None
    order: int = 4  # of the approximant that was asked for


@dataclass(frozen=True)
class Unknown:
    """One uncertain quantity. Equal ones are the same, in however many places they appear.

    A parameter or a `Dynamics` is known by its name. The name of a block that was built by hand is
    only a label, and two unrelated plants may each have an ``"A[1, 0]"``. So such a block has a
    ``token``, which the systems that derive from its own inherit.

    A parameter may have a ``rate``, and a nonlinearity has ``bounds``. Both a true delay and the
    dynamics that cover the error of its approximant have a ``delay``, which their names spell out.
    """

    kind: type[Block]
    name: str | None
    shape: tuple[int, int] = (1, 1)
    range: Range | None = None
    token: str | None = None
    rate: float | None = None
    bounds: Bounds | None = None
    delay: Delay | None = field(default=None, compare=False)

    @classmethod
    def of(cls, block: Block) -> Self:
        """Return a new unknown for a block that was built by hand."""
        shape = block.shape[0] // block._repeats, block.shape[1] // block._repeats
        return cls(type(block), block.name, shape, token=uuid.uuid4().hex)

    def block_type(self, repeats: int) -> type[Block]:
        """Return the class of the block in which this unknown appears so often."""
        if repeats == 1 or not issubclass(self.kind, FullBlock):
            return self.kind
        if self.shape == (1, 1):
            return ScalarBlock
        raise ModelError(
            f"The FullBlock {self.name or ''!r} would appear {repeats} times, but a real matrix "
            f"cannot be repeated. Use its system once, as L.feedback() does for L / (1 + L)."
        )

    @property
    def is_complex(self) -> bool:
        """Whether its values are systems."""
        return issubclass(self.kind, ComplexBlock)

    @property
    def is_time_invariant(self) -> bool:
        """Whether it is linear and constant, whatever an analysis assumes of the other blocks."""
        return not self.delay.rate if self.delay else self.rate == 0

    @property
    def needs_multipliers(self) -> bool:
        """Whether it takes integral quadratic constraints, and not a norm, to describe it."""
        varies = self.rate or (self.delay and self.delay.rate)
        return bool(varies) or self.kind in (NonlinearBlock, DelayBlock)

    @property
    def covers_delay(self) -> bool:
        """Whether it covers the error of a delay's approximant."""
        return self.kind is DynamicBlock and bool(
            re.fullmatch(r"delay\(.*\) error", str(self.name))
        )

    @property
    def covers_hold(self) -> bool:
        """Whether `discretize` added it for a zero-order hold. Few of its values are plants."""
        is_added = self.kind is DynamicBlock and self.token is not None
        return is_added and str(self.name).startswith(("hold error", "held "))

    @property
    def title(self) -> str:
        """Its name and its kind, for a message."""
        name = self.name.removesuffix(" error") if self.name and self.delay else self.name
        return f"{name!r}, {self}"

    def __str__(self) -> str:
        if self.range is not None:
            rate = "" if self.rate is None else f" with rate {self.rate:g}"
            return f"a parameter in {self.range}{rate}"
        if self.bounds is not None:
            return "a dead zone" if self.bounds.limits else f"a nonlinearity with {self.bounds}"
        if self.delay is not None and self.needs_multipliers:
            return "a delay that varies"
        if self.kind is DynamicBlock:
            return f"dynamics of shape {self.shape}"
        return f"a {self.kind.__name__}"


def by_name(unknowns: Iterable[Unknown]) -> dict[str, Unknown]:
    """Return the parameters and the dynamics, and refuse two that differ but share a name."""
    named: dict[str, Unknown] = {}
    for unknown in unknowns:
        if unknown.token is None and named.setdefault(str(unknown.name), unknown) != unknown:
            raise ModelError(
                f"Two different unknowns have the name {unknown.name!r}: "
                f"{named[str(unknown.name)]}, and {unknown}. Give each a name of its own."
            )
    return named


def as_name(name: object) -> str:
    """Return the name of a parameter or of unmodelled dynamics."""
    if not isinstance(name, str) or not name:
        raise ModelError(f"name must be a string that is not empty, not {name!r}.")
    return name
