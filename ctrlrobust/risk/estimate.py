"""The risk of a decision, counted on scenarios that played no part in it."""

from dataclasses import dataclass, replace
from decimal import ROUND_FLOOR
from typing import Any

from ctrlrobust.risk.bounds import binomial_limits
from ctrlrobust.risk.guarantee import INDEPENDENT, Guarantee, rounded, rounded_up
from ctrlrobust.runtime.results import Result, Table


@dataclass(frozen=True, eq=False, repr=False)
class RiskEstimate(Result):
    """The risk of a decision, counted on scenarios that played no part in choosing it.

    Attributes
    ----------
    violations, samples : int
        How many scenarios violate, of how many.
    risk : float
        Their share.
    lower, upper : float
        Exact (Clopper-Pearson) limits, between which the true risk lies with confidence
        ``1 - beta``.
    beta : float
        One minus that confidence.
    guarantee : Guarantee
        The upper limit as a promise. Print it for a sentence.
    """

    violations: int
    samples: int
    risk: float
    lower: float
    upper: float
    beta: float
    guarantee: Guarantee

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.violations} of {self.samples} violate, risk between "
            f"{self.lower:.3g} and {rounded_up(self.upper)} with confidence 1 - {self.beta:g})"
        )

    def _table(self) -> Table:
        return Table("Risk estimate", self._rows())

    def _rows(self) -> list[tuple[str, Any]]:
        return [
            ("violations", self.violations),
            ("their share", self.risk),
            ("risk, at least", rounded(self.lower, 3, ROUND_FLOOR)),
            *self.guarantee._rows(),
        ]


def estimate_risk(
    violations: int, samples: int, beta: float, decision: str, claim: str | None = None
) -> RiskEstimate:
    """Put exact limits on a count. ``decision`` names what was chosen, for the guarantee."""
    lower, upper = binomial_limits(violations, samples, beta)
    assumptions = (INDEPENDENT, f"they played no part in choosing the {decision}")
    guarantee = Guarantee(
        upper, beta, samples, "Clopper and Pearson's binomial limits", assumptions
    )
    if claim is not None:
        guarantee = replace(guarantee, claim=claim)
    return RiskEstimate(violations, samples, violations / samples, lower, upper, beta, guarantee)
