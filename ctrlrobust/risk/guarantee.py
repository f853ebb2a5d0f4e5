"""What a scenario method promises, and on what grounds."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

from ctrlrobust.runtime.results import Result, Table

INDEPENDENT = "the scenarios are independent draws from the distribution that new ones will follow"


@dataclass(frozen=True, repr=False)
class Guarantee(Result):
    """A probabilistic promise. Printing it gives the promise, its theorem and its assumptions.

    Attributes
    ----------
    epsilon : float
        The risk: ``claim`` fails for a new scenario with at most this probability.
    beta : float
        The probability, over the draw of the scenarios, that the risk is in fact higher.
    samples : int
        The number of scenarios on which the promise rests.
    theorem : str
        The result that proves it.
    assumptions : tuple of str
        What that result takes for granted.
    claim : str
        What is promised of a new scenario.
    discarded : int
        How many of the scenarios were given up for a lower cost.

    Examples
    --------
    >>> print(Guarantee(0.04996, 1e-6, 270, "the binomial tail bound"))
    With confidence 1 - 1e-06, a new scenario's constraints hold, except with probability at most
    0.05. This follows from 270 scenarios by the binomial tail bound, assuming that the scenarios
    are independent draws from the distribution that new ones will follow.
    """

    epsilon: float
    beta: float
    samples: int
    theorem: str
    assumptions: tuple[str, ...] = (INDEPENDENT,)
    claim: str = "a new scenario's constraints hold"
    discarded: int = 0

    def __str__(self) -> str:
        discards = f" ({self.discarded} discarded)" if self.discarded else ""
        grounds = (
            f"{self.samples} scenario{'s' * (self.samples != 1)}{discards} by {self.theorem}"
            + (", assuming that " if self.assumptions else "")
            + ", and that ".join(self.assumptions)
        )
        if self.epsilon >= 1:
            return f"Nothing is guaranteed: no risk below 1 follows from {grounds}."
        return (
            f"With confidence 1 - {self.beta:g}, {self.claim}, except with probability at most "
            f"{rounded_up(self.epsilon)}. This follows from {grounds}."
        )

    def __repr__(self) -> str:
        return (
            f"Guarantee(epsilon={rounded_up(self.epsilon)}, beta={self.beta:g}, "
            f"samples={self.samples})"
        )

    def _table(self) -> Table:
        return Table("Guarantee", self._rows())

    def _rows(self) -> list[tuple[str, Any]]:
        """Return the promise as rows of a table, which results append to their own."""
        return [
            ("claim", self.claim),
            ("risk, at most", rounded_up(self.epsilon)),
            ("confidence", f"1 - {self.beta:g}"),
            ("scenarios", self.samples),
            ("discarded", self.discarded or None),
            ("theorem", self.theorem),
            ("assuming that", "; ".join(self.assumptions) or None),
        ]


def rounded_up(risk: float) -> str:
    """Show a risk to three digits, never as less than it is."""
    return rounded(risk, 3, ROUND_CEILING)


def rounded(number: float, digits: int, rounding: str) -> str:
    """Show a number, rounded in the direction that keeps a claim true."""
    return f"{float(Context(digits, rounding).plus(Decimal(f'{number:.14g}'))):g}"
