"""``method="direct"``: optimise the gain itself, then test it on scenarios that it has not seen."""

import math
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from ctrlrobust.errors import InconclusiveError
from ctrlrobust.linalg.types import Mask, Matrix
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.runtime.notices import progress_bar, warn
from ctrlrobust.scenario.bounds import sample_size
from ctrlrobust.scenario.feedback import holdout
from ctrlrobust.scenario.feedback.goal import state_units
from ctrlrobust.scenario.feedback.objective import Effort, Objective
from ctrlrobust.scenario.feedback.outcomes import Outcomes
from ctrlrobust.scenario.feedback.plants import Plants
from ctrlrobust.scenario.feedback.request import Request, refuse_fixed_modes
from ctrlrobust.scenario.feedback.results import ScenarioDesign, package
from ctrlrobust.scenario.feedback.search import Search, Standing
from ctrlrobust.scenario.feedback.sources import Recorded
from ctrlrobust.scenario.feedback.stabilise import starting_gains
from ctrlrobust.scenario.guarantee import Guarantee

_FEWEST_DESIGN_SCENARIOS = 10
_LEAST_MARGIN = 0.01
# A search's default effort: this much in states squared, and these passes over its scenarios.
_USUAL_WORK, _USUAL_PASSES = 5e7, 8
# A later try starts from a good gain, and gets this share of the default work.
_RETRY_SHARE = 0.2
# The relative accuracy of the cost, up to each number of states.
_TOLERANCES = ((12, 1e-8), (100, 1e-5), (math.inf, 1e-3))


@dataclass(frozen=True)
class Options:
    """The options that only this method has."""

    structure: Mask
    initial: Matrix | None
    max_evaluations: int | None


def design(request: Request, options: Options, rng: np.random.Generator) -> ScenarioDesign:
    """Search for a gain, and take the cost bound from the held-out scenarios that it passes."""
    plan = holdout.plan(request, _usual_count(request), _FEWEST_DESIGN_SCENARIOS)
    if isinstance(request.supply, Recorded):
        request.supply.shuffle(rng)
    plants = request.workers.stack(request.supply.take(plan.design))
    request.note(plants.fingerprints(), plants.labels)
    # A discarded plant may miss the pole limits, so leave half of the allowance to chance.
    share = request.discard / plan.tries[0] / (2 if request.goal.limits_poles else 1)
    discard = min(math.ceil(share * plan.design), plan.design - 1)
    designer = Designer(request, options, plants, discard, rng)
    verdict = holdout.examine(request, plan, designer)
    K, cost = verdict.K, verdict.cost
    if isinstance(request.supply, Recorded):
        cost = max(cost, _recorded_level(designer.outcomes(K), verdict, designer.discard))
    if designer.cut_short:
        warn(
            "time_limit ran out before the search had converged. The guarantee holds, but a gain "
            "of lower cost may exist."
        )
    guarantee = Guarantee(
        verdict.epsilon, request.beta, len(verdict.held_out), holdout.THEOREM,
        discarded=verdict.discarded,
    )  # fmt: skip
    result = package(
        "direct", K, cost, guarantee, request.goal, verdict.held_out, verdict.outcomes,
        held_out=True,
    )  # fmt: skip
    return replace(result, converged=designer.converged)


def _recorded_level(designed: Outcomes, verdict: holdout.Verdict, discard: int) -> float:
    """Return the cost that covers the design scenarios too, if possible with no more discards."""
    together = Outcomes.join([designed, verdict.outcomes]).level(verdict.discarded)
    return together if math.isfinite(together) else designed.level(discard)


def _usual_count(request: Request) -> int:
    """Design on about as many scenarios as are held out, and on fewer if the plants are large."""
    affordable = np.clip(5000 * (25 / request.goal.shape.states) ** 2, 30, 5000)
    if request.epsilon is None:
        return int(affordable)
    held_out = sample_size(request.epsilon, request.beta, 1, discarded=request.discard)
    return int(min(max(held_out, 100), affordable))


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
        self.discard, self._rng = discard, rng
        self._units = state_units(plants.A[0], plants.B[0], request.goal)
        self._margin, self._blur = _LEAST_MARGIN, 1e-8 * request.goal.limits_poles
        self._found: Standing | None = None
        self.cut_short, self.converged = False, True
        if not options.structure.all():
            free = np.count_nonzero(options.structure)
            require_memory(40.0 * free**2, f"A search over {free:,} gains", "Free fewer, or all.")

    def optimise(self) -> Matrix:
        """Return the best gain found for the design scenarios, or raise if none meets the goal."""
        request, states = self._request, self._request.goal.shape.states
        work = min(_USUAL_WORK / states**2, 50_000) * (_RETRY_SHARE if self._found else 1)
        usual = max(work, 200) + _USUAL_PASSES * len(self._plants)
        allowance = self._options.max_evaluations or usual
        with progress_bar(request.workers.progress, "Optimising", unit="plant") as bar:
            search = Search(
                self._plants,
                self._options.structure,
                request.goal.blurred(self._units, 1e-3),
                self.discard,
                Effort(allowance, request.deadline, bar.update),
                tolerance=next(value for order, value in _TOLERANCES if states <= order),
                assess=replace(request.workers, progress=False).assess,
            )
            self._found = self._search(search)
        self.cut_short, self.converged = request.deadline.expired, not search.effort.exhausted()
        return Objective(request.goal, self._options.structure).gain(self._found.x)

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
            failed = np.flatnonzero(found.outcomes.failed)[: 4 * self.discard + 200]
            refuse_fixed_modes(self._plants[failed], goal, structure, self.discard)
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

    def learn(self, plants: Plants) -> None:
        """Take over the worst plants of a failed try, and keep further from the limits."""
        self._plants = Plants.join([self._plants, plants])
        self.discard += self._request.discard
        self._margin *= 1.5
        self._blur = min(max(10 * self._blur, 1e-5), 1e-2)

    def outcomes(self, K: Matrix) -> Outcomes:
        """Assess a gain on the design scenarios."""
        return self._request.workers.assess(self._plants, K, self._request.goal)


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
