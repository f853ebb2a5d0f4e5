"""Earn a guarantee from scenarios that played no part in the design.

A controller passes a try if few enough fresh plants fail. Each try spends a part of beta, and the
parts add up to at most beta, so the guarantee holds for whichever try is the first to pass.

References
----------
Tempo, Calafiore and Dabbene, *Randomized Algorithms for Analysis and Control of Uncertain Systems*.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from ctrlrobust.errors import InconclusiveError
from ctrlrobust.risk.binomial import log_at_most
from ctrlrobust.risk.bounds import fast_violation_level, sample_size, violation_level
from ctrlrobust.risk.guarantee import Guarantee, rounded_up
from ctrlrobust.runtime.notices import warn
from ctrlrobust.scenario.feedback.evaluation import require_room_for_outcomes
from ctrlrobust.scenario.feedback.sampled import SampledProblem, Verdicts
from ctrlrobust.scenario.feedback.scenarios import Scenarios
from ctrlrobust.scenario.feedback.sources import require_recorded

THEOREM = "the binomial tail bound on scenarios held out from the design"
_RETRIES = 7  # they share one part of beta, which costs only its logarithm in plants
_RESERVE = 1e-6  # the least share of beta that the first try leaves to the others
_FEWEST_DESIGN_SCENARIOS = 10  # with fewer, the held-out plants nearly always refuse the design
_COUNTEREXAMPLES = 20  # the worst plants of a failed try, which join the design scenarios


type _Problem = SampledProblem[Any, Any, Any]


class Designer[Found, Taught](Protocol):
    """A method that can design again on more plants."""

    def optimize(self) -> Found:
        """Return a controller for the plants so far."""

    def learn(self, plants: Taught) -> None:
        """Add the worst plants of a failed try."""


@dataclass(frozen=True)
class Plan:
    """How many scenarios to design on, and how many each try takes.

    If the design is a convex program with ``dimension`` variables, its scenarios count toward
    the first try, as in FAST.
    """

    design: int
    tries: tuple[int, ...]
    dimension: int | None = None


@dataclass(frozen=True, eq=False)
class HoldoutResult[Controller, Results: Verdicts]:
    """The controller that passed, the plants that it passed, and what that proves."""

    K: Controller
    held_out: Scenarios
    outcomes: Results
    epsilon: float
    discarded: int
    first_try: bool

    @property
    def cost(self) -> float:
        return self.outcomes.level(self.discarded)

    def guarantee(self, beta: float) -> Guarantee:
        """Return the promise, whose claim is still to be put into words."""
        return Guarantee(self.epsilon, beta, len(self.held_out), THEOREM, discarded=self.discarded)


def plan(
    problem: _Problem, usual: int, fewest: int, dimension: int | None = None, spent: int = 0
) -> Plan:
    """Share the scenarios out. The design gets ``usual`` many if they can be spared.

    ``spent`` plants are gone already, which an error must count among those needed.
    """
    available, chosen = problem.source.remaining, problem.design_samples
    if problem.epsilon is None:
        needed = (chosen or dimension or 1) + problem.discard + 1
        require_recorded(available + spent, needed + spent, "to design on some and hold out others")
        third = min(int(available) // 3, int(available) - problem.discard - 1)
        count = chosen or max(min(third, usual), dimension or 1)
        return Plan(count, (int(available) - count,), dimension)
    fewest = chosen or fewest
    first, _ = _sizes(problem, problem.epsilon, fewest, dimension)
    require_recorded(
        available + spent,
        fewest + first + spent,
        f"for epsilon={problem.epsilon:g} and beta={problem.beta:g} "
        f"({first} to hold out, and {fewest + spent} to design on)",
        "Record more, or leave epsilon out to get the best level that these support.",
    )
    count = chosen or int(min(max(usual, fewest), available - first))
    first, later = _sizes(problem, problem.epsilon, count, dimension)
    require_room_for_outcomes(first)
    retries = int(min(available - first - count, _RETRIES * later) // later)
    if math.isfinite(available) and not chosen:
        count = int(available) - first - retries * later  # no recorded plant goes to waste
    return Plan(count, (first,) + (later,) * retries, dimension)


def usual_plan(problem: _Problem) -> Plan:
    """Design on about as many scenarios as are held out, and on fewer if the plants are large."""
    usual = min(max(5000 * (25 / max(problem.source.shape.states, 1)) ** 2, 30), 5000)
    if problem.epsilon is not None:
        held_out = sample_size(problem.epsilon, problem.beta, 1, discarded=problem.discard)
        usual = min(max(held_out, 100), usual)
    return plan(problem, int(usual), _FEWEST_DESIGN_SCENARIOS)


def _sizes(problem: _Problem, epsilon: float, count: int, dimension: int | None) -> tuple[int, int]:
    """Size the first try and the later ones, which share what rounding the first one up saves."""
    beta, discard = problem.beta, problem.discard
    log_beta_bound = 0.0 if dimension is None else log_at_most(dimension - 1, count, epsilon)
    log_allowed = math.log(beta * (1 - _RESERVE)) - log_beta_bound
    first = (
        1 if log_allowed >= 0 else sample_size(epsilon, math.exp(log_allowed), 1, discarded=discard)
    )
    left = max(
        beta - math.exp(log_beta_bound + log_at_most(discard, first, epsilon)), _RESERVE * beta
    )
    return first, sample_size(epsilon, left / _RETRIES, 1, discarded=discard)


def examine[Controller, Plants, Results: Verdicts](
    problem: SampledProblem[Controller, Plants, Results],
    plan: Plan,
    designer: Designer[Controller, Plants],
) -> HoldoutResult[Controller, Results]:
    """Design and test until a try passes. The plants of a failed try teach the next design."""
    for attempt, size in enumerate(plan.tries):
        K = designer.optimize()
        held_out = problem.source.take(size)
        outcomes = problem.assess(held_out, K)
        problem.note(outcomes.fingerprints, held_out.labels)
        failures = int(outcomes.failed.sum())
        if failures <= problem.discard or (problem.epsilon is None and failures < size):
            epsilon = problem.epsilon or _supported_risk(problem, plan, failures)
            discarded = max(failures, problem.discard)
            return HoldoutResult(K, held_out, outcomes, epsilon, discarded, attempt == 0)
        counterexamples = outcomes.worst_first()[: problem.discard + _COUNTEREXAMPLES]
        designer.learn(problem.load(held_out.at(counterexamples)))
    tries = f"in the last of {len(plan.tries)} tries" if plan.tries[1:] else "and none are left"
    raise InconclusiveError(
        f"The controller suits the design scenarios, but {failures} of {size} held-out plants are "
        f"not {problem.requirement}, {tries}. Design on more plants, raise epsilon, or allow rare "
        f"failures with {problem.remedy}={2 * failures + 2}."
    )


def _supported_risk(problem: _Problem, plan: Plan, failures: int) -> float:
    """Return the risk that a single try supports, however many of its plants fail.

    Each number of failures beyond ``discard`` counts as a try, with its own part of the reserve.
    """
    (count,), beta = plan.tries, problem.beta * (1 - _RESERVE)
    if plan.dimension is None:
        hoped = violation_level(count, beta, 1, discarded=problem.discard)
    else:
        hoped = fast_violation_level(plan.design, count, beta, plan.dimension)
    if failures <= problem.discard:
        return hoped
    epsilon = violation_level(count, _RESERVE * problem.beta / count, 1, discarded=failures)
    warn(
        f"{failures} of the {count} held-out plants are not {problem.requirement} in closed loop, "
        f"so epsilon is {rounded_up(epsilon)} where it could have been {rounded_up(hoped)}. "
        "A larger design_samples makes such failures rarer."
    )
    return epsilon
