"""Which theorem covers a solution, given how it was found and what was seen on the way.

References
----------
Romao, *Scalable and data-driven approaches to convex programming*.
"""

from enum import Enum, auto

from ctrlrobust.risk.bounds import (
    fast_violation_level,
    posterior_violation_level,
    violation_level,
)
from ctrlrobust.risk.guarantee import INDEPENDENT, Guarantee
from ctrlrobust.runtime.notices import warn

_NON_DEGENERATE = "the program is non-degenerate with probability one"
_DISCARDING = "Campi and Garatti's sampling-and-discarding bound"


def prior_guarantee(samples: int, beta: float, dimension: int) -> Guarantee:
    """Cover the optimum over all scenarios, degenerate or not."""
    theorem = f"Campi and Garatti's bound for convex programs in {_variables(dimension)}"
    return Guarantee(violation_level(samples, beta, dimension), beta, samples, theorem)


def posterior_guarantee(
    samples: int, beta: float, dimension: int, support: int, degenerate: bool
) -> Guarantee:
    """Cover the optimum over all scenarios by the size of its support set."""
    if degenerate:
        warn(
            "The program is degenerate: its support scenarios alone give another optimum, as when "
            "scenarios repeat. The a-posteriori bound does not apply, so the guarantee is the "
            "a-priori one."
        )
        return prior_guarantee(samples, beta, dimension)
    support = min(support, dimension)  # doubtful ones may be more, but true ones cannot
    return Guarantee(
        posterior_violation_level(samples, beta, support),
        beta,
        samples,
        f"Campi and Garatti's wait-and-judge bound for a support set of {support}",
        (INDEPENDENT, _NON_DEGENERATE),
    )


class Removal(Enum):
    """How scenarios were discarded, and so which theorem applies."""

    CASCADE = auto()
    """Support sets, one after another."""
    LIMITS = auto()
    """The cascade, on scenarios that move only the limits of a few inequalities."""
    MINMAX = auto()
    """The cascade, and then a lower level of the cost."""
    GREEDY = auto()
    """Any rule that ends with all the discarded scenarios violated."""
    IRREGULAR = auto()
    """A scheme whose own theorem was seen not to apply."""


def discarding_guarantee(
    samples: int, beta: float, dimension: int, discard: int, removal: Removal
) -> Guarantee:
    """Cover a solution that was allowed to discard ``discard`` scenarios."""
    if discard == 0:
        return prior_guarantee(samples, beta, dimension)
    variables = _variables(dimension)
    if removal is Removal.IRREGULAR:
        # The point is optimal for the scenarios that it satisfies, and violates 0, 1, ... or
        # ``discard`` others. The older bound covers each of these counts, at its share of beta.
        level = violation_level(
            samples, beta / (discard + 1), dimension, discarded=discard, method="greedy"
        )
        theorem = f"{_DISCARDING} for up to {discard} violated scenarios and {variables}"
        return Guarantee(level, beta, samples, theorem, discarded=discard)
    if removal is Removal.GREEDY:
        level = violation_level(samples, beta, dimension, discarded=discard, method="greedy")
        assumptions = (INDEPENDENT, "removal ends with every discarded scenario violated")
        theorem = f"{_DISCARDING} for {variables}"
        return Guarantee(level, beta, samples, theorem, assumptions, discarded=discard)
    return _cascade_guarantee(samples, beta, dimension, discard, removal)


def _cascade_guarantee(
    samples: int, beta: float, dimension: int, discard: int, removal: Removal
) -> Guarantee:
    assumptions = [INDEPENDENT, f"{_NON_DEGENERATE} at every stage"]
    charged = discard
    if discard % dimension == 0:
        number = 8
    elif removal is Removal.LIMITS:
        number = 10
        assumptions.append("new scenarios too change only the constraints' right-hand sides")
    elif removal is Removal.MINMAX:
        number = 12
        assumptions.append("new scenarios' constraints too are upper bounds on their costs")
    else:
        number = 11
        charged += -discard % dimension  # a part of a stage costs as much as a whole one
    return Guarantee(
        violation_level(samples, beta, dimension, discarded=charged),
        beta,
        samples,
        f"the cascade's bound for r = {charged} and {_variables(dimension)} (Romao, Scalable and "
        f"data-driven approaches to convex programming, Theorem {number})",
        tuple(assumptions),
        discarded=discard,
    )


def warn_of_irregular(method: str) -> None:
    """Say why `discarding_guarantee` fell back on a weaker bound."""
    cause = (
        "Greedy removal ended early, because removing no single scenario changes the optimum"
        if method == "greedy"
        else "A stage of the cascade is degenerate: its support scenarios alone give another "
        "optimum, as when scenarios repeat"
    )
    warn(f"{cause}. The guarantee comes from a weaker bound that allows for this.")


def fast_guarantee(first: int, second: int, beta: float, dimension: int) -> Guarantee:
    """Cover an optimum over ``first`` scenarios that was detuned on ``second`` more."""
    return Guarantee(
        fast_violation_level(first, second, beta, dimension),
        beta,
        first + second,
        f"Carè, Garatti and Campi's theorem on FAST, with {first} to optimise "
        f"{_variables(dimension)} and {second} to detune",
        (INDEPENDENT, "the anchor satisfies the constraints of every possible scenario"),
    )


def _variables(dimension: int) -> str:
    return "1 variable" if dimension == 1 else f"{dimension} variables"
