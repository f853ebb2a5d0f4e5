"""``method="direct"``: optimise the gain itself, then test it on scenarios that it has not seen."""

import math
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from ctrlrobust.errors import InconclusiveError
from ctrlrobust.linalg.types import Mask, Matrix
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.runtime.notices import progress_bar, warn
from ctrlrobust.scenario.bounds import violation_level
from ctrlrobust.scenario.feedback import holdout
from ctrlrobust.scenario.feedback.goal import state_units
from ctrlrobust.scenario.feedback.objective import Effort, Objective
from ctrlrobust.scenario.feedback.outcomes import Outcomes
from ctrlrobust.scenario.feedback.plants import Plants
from ctrlrobust.scenario.feedback.request import Request, refuse_fixed_modes
from ctrlrobust.scenario.feedback.results import ScenarioDesign, package
from ctrlrobust.scenario.feedback.search import Search, Standing
from ctrlrobust.scenario.feedback.sources import Recorded, Scenarios
from ctrlrobust.scenario.feedback.stabilise import starting_gains
from ctrlrobust.scenario.guarantee import Guarantee, rounded_up

_FEWEST_DESIGN_SCENARIOS = 10
_LESSONS = 20  # the worst plants of a failed try, which join the design scenarios
_LEAST_MARGIN = 0.01
_THEOREM = "the binomial tail bound on scenarios held out from the design (the second step of FAST)"


@dataclass(frozen=True)
class Options:
    """The options that only this method has."""

    structure: Mask
    initial: Matrix | None
    max_evaluations: int | None


def design(request: Request, options: Options, rng: np.random.Generator) -> ScenarioDesign:
    """Design and test until a gain passes. The plants of a failed try teach the next design."""
    count, tries = _split(request)
    if isinstance(request.supply, Recorded):
        request.supply.shuffle(rng)
    plants = request.workers.stack(request.supply.take(count))
    request.note(plants.fingerprints(), plants.labels)
    share = request.discard * count / tries[0] / (2 if request.goal.limits_poles else 1)
    designer = Designer(request, options, plants, min(math.ceil(share), count - 1), rng)
    for size in tries:
        K = designer.optimise()
        held_out = request.supply.take(size)
        outcomes = request.workers.assess(held_out, K, request.goal)
        request.note(outcomes.fingerprints, held_out.labels)
        if request.epsilon is None or outcomes.failed.sum() <= request.discard:
            break
        designer.learn(held_out, outcomes)
    else:
        raise InconclusiveError(_why_no_guarantee(request, outcomes, len(tries)))
    guarantee = _guarantee(request, outcomes)
    cost = holdout.cost_level(outcomes, guarantee.discarded)
    if isinstance(request.supply, Recorded):
        cost = max(cost, designer.cost)
    if designer.cut_short:
        warn(
            "time_limit ran out before the search had converged. The guarantee holds, but a gain "
            "of lower cost may exist."
        )
    return package("direct", K, cost, guarantee, request.goal, held_out, outcomes, held_out=True)


class Designer:
    """The design scenarios, the gain found on them, and the caution learnt from failed tries."""

    def __init__(
        self,
        request: Request,
        options: Options,
        plants: Plants,
        discard: int,
        rng: np.random.Generator,
    ) -> None:
        self._request, self._options, self._plants = request, options, plants
        self._discard, self._rng = discard, rng
        self._units = state_units(plants.A[0], plants.B[0], request.goal)
        self._margin, self._blur = _LEAST_MARGIN, 1e-8 * request.goal.limits_poles
        self._found: Standing | None = None
        self.cost, self.cut_short = math.inf, False
        if not options.structure.all():
            free = np.count_nonzero(options.structure)
            require_memory(40.0 * free**2, f"A search over {free:,} gains", "Free fewer, or all.")

    def optimise(self) -> Matrix:
        """Return the best gain found for the design scenarios, or raise if none meets the goal."""
        request, states = self._request, self._request.goal.shape.states
        allowance = self._options.max_evaluations or max(2e10 / states**3, 400) + 8 * len(
            self._plants
        )
        with progress_bar(request.workers.progress, "Optimising", unit="plant") as bar:
            search = Search(
                self._plants,
                self._options.structure,
                request.goal.blurred(self._units, 1e-3),
                self._discard,
                Effort(allowance, request.deadline, bar.update),
                tolerance=1e-8 if states <= 12 else 1e-5 if states <= 100 else 1e-3,
                assess=replace(request.workers, progress=False).assess,
            )
            self._found = self._search(search)
        self.cut_short = request.deadline.expired
        K = Objective(request.goal, self._options.structure).gain(self._found.x)
        if isinstance(request.supply, Recorded):
            self.cost = holdout.cost_level(
                search.assess(self._plants, K, request.goal), self._discard
            )
        return K

    def _search(self, search: Search) -> Standing:
        goal = self._request.goal.blurred(self._units, self._blur)
        structure, initial = self._options.structure, self._options.initial
        known = [self._found.x] if self._found else [] if initial is None else [initial[structure]]
        starts = chain(
            known,
            starting_gains(self._plants[:1], search.cautious, structure, self._units, self._rng),
        )
        found = search.run(goal, islice(starts, 1), self._margin)
        if not found.meets_goal:
            failed = np.flatnonzero(found.outcomes.failed)[: 4 * self._discard + 200]
            refuse_fixed_modes(self._plants[failed], goal, structure, self._discard)
            found = search.run(goal, starts, self._margin, found)
        if not found.meets_goal:
            raise InconclusiveError(_why_no_gain(found, search, self._request))
        return self._widen_margin(search, found) if goal.limits_poles else found

    def _widen_margin(self, search: Search, found: Standing) -> Standing:
        """Keep the poles inside their limits by as much as the worst tenth of the plants differ."""
        spread = found.shortfall - np.quantile(found.outcomes.shortfalls[found.kept], 0.9)
        if spread <= self._margin or found.shortfall <= -spread:
            return found
        self._margin = float(spread)
        goal = self._request.goal.blurred(self._units, self._blur)
        safer = search.run(goal, [found.x], self._margin)
        return safer if safer.meets_goal else found

    def learn(self, held_out: Scenarios, outcomes: Outcomes) -> None:
        """Take over the worst plants of a failed try, and keep further from the limits."""
        allowed = self._request.discard
        worst = np.lexsort((-outcomes.growths, -outcomes.shortfalls, -outcomes.levels))
        lessons = [held_out[i : i + 1].stack() for i in worst[: allowed + _LESSONS]]
        self._plants = Plants.join([self._plants, *lessons])
        self._discard += allowed
        self._margin *= 1.5
        self._blur = min(max(10 * self._blur, 1e-5), 1e-2)


def _split(request: Request) -> tuple[int, list[int]]:
    """Return the number of design scenarios, and the size of each try."""
    available, chosen = request.supply.remaining, request.design_samples
    if request.epsilon is None:
        needed = (chosen or 1) + request.discard + 1
        purpose = "to design on some and hold out others"
        holdout.require_recorded(available, needed, purpose, "Record more, or pass a sampler.")
        third = min(int(available) // 3, int(available) - request.discard - 1)
        count = chosen or max(min(third, _usual_count(request, third)), 1)
        return count, [int(available) - count]
    tries = holdout.plan_tries(request.epsilon, request.beta, request.discard)
    fewest = chosen or _FEWEST_DESIGN_SCENARIOS
    holdout.require_recorded(
        available,
        fewest + tries.first,
        f"for epsilon={request.epsilon:g} and beta={request.beta:g} "
        f"({tries.first} to hold out, and {fewest} to design on)",
        "Record more, or leave epsilon out to get the best level that these support.",
    )
    count = chosen or _usual_count(request, tries.first)
    spare = max(available - tries.first - count, 0)
    retries = int(min(spare, holdout.RETRIES * tries.later) // tries.later)
    if math.isfinite(available) and not chosen:
        count = int(available) - tries.first - retries * tries.later
    return count, [tries.first] + [tries.later] * retries


def _usual_count(request: Request, held_out: int) -> int:
    """Design on as many scenarios as are held out, and on fewer if the plants are large."""
    affordable = max(5000 * (25 / request.goal.shape.states) ** 2, 30)
    return int(min(max(held_out, 100), affordable, 5000))


def _guarantee(request: Request, outcomes: Outcomes) -> Guarantee:
    count, failures = len(outcomes.costs), int(outcomes.failed.sum())
    discarded = max(request.discard, failures)
    if failures == count:
        raise InconclusiveError(_why_no_guarantee(request, outcomes, 1))
    epsilon = request.epsilon or holdout.supported_risk(
        count, request.beta, request.discard, failures
    )
    if failures > request.discard:
        hoped = violation_level(count, request.beta, 1, discarded=request.discard)
        warn(
            f"{failures} of the {count} held-out plants are not {request.goal.claim} under the "
            f"gain, so epsilon is {rounded_up(epsilon)} where it could have been "
            f"{rounded_up(hoped)}. A larger design_samples makes such failures rarer."
        )
    return Guarantee(epsilon, request.beta, count, _THEOREM, discarded=discarded)


def _why_no_gain(found: Standing, search: Search, request: Request) -> str:
    failed = found.outcomes.failed
    if search.effort.exhausted():
        knob = "time_limit" if request.deadline.expired else "max_evaluations"
        advice = f"The search was cut short: raise {knob}, or pass a stabilising gain as initial."
    else:
        advice = (
            "The search is local, so such a gain may still exist. Pass one as initial, free more "
            "entries in structure, ask for less decay or damping, or raise discard."
        )
    return (
        f"No gain was found under which the design scenarios are {request.goal.claim}. The best "
        f"fails on {failed.sum()} of {len(failed)}, worst of all on scenario "
        f"{search.plants.labels[found.kept[0]]}. {advice}"
    )


def _why_no_guarantee(request: Request, outcomes: Outcomes, tries: int) -> str:
    failures = int(outcomes.failed.sum())
    return (
        f"The gain suits the design scenarios, but {failures} of {len(outcomes.costs)} held-out "
        f"plants are not {request.goal.claim} (try {tries} of {tries}), where discard="
        f"{request.discard} may fail. Design on more plants, allow rare failures with "
        f"discard={2 * failures + 2}, or raise epsilon."
    )
