"""``method="direct"``: optimise the gain itself, then test it on scenarios that it has not seen."""

import math
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from ctrlrobust.errors import InconclusiveError
from ctrlrobust.linalg.types import Mask, Matrix
from ctrlrobust.risk.guarantee import Guarantee
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.runtime.notices import progress_bar, warn
from ctrlrobust.scenario.feedback import holdout
from ctrlrobust.scenario.feedback.batch import PlantBatch
from ctrlrobust.scenario.feedback.direct.objective import EvaluationBudget, PenalizedCost
from ctrlrobust.scenario.feedback.direct.stabilize import starting_gains
from ctrlrobust.scenario.feedback.direct.working_set import Evaluation, WorkingSetSearch
from ctrlrobust.scenario.feedback.evaluation import Outcomes
from ctrlrobust.scenario.feedback.problem import DesignProblem, refuse_fixed_modes
from ctrlrobust.scenario.feedback.results import ScenarioDesign, make_design
from ctrlrobust.scenario.feedback.sources import Recorded
from ctrlrobust.scenario.feedback.specification import state_units

_LEAST_MARGIN = 0.01  # inside the pole limits, since an optimum would lie right on them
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


def design(problem: DesignProblem, options: Options, rng: np.random.Generator) -> ScenarioDesign:
    """Search for a gain, and take the cost bound from the held-out scenarios that it passes."""
    plan = holdout.usual_plan(problem)
    if isinstance(problem.source, Recorded):
        problem.source.shuffle(rng)
    plants = problem.workers.stack(problem.source.take(plan.design))
    problem.note(plants.fingerprints(), plants.labels)
    # A discarded plant may miss the pole limits, so leave half of the allowance to chance.
    share = problem.discard / plan.tries[0] / (2 if problem.spec.limits_poles else 1)
    discard = min(math.ceil(share * plan.design), plan.design - 1)
    designer = DirectDesigner(problem, options, plants, discard, rng)
    holdout_result = holdout.examine(problem, plan, designer)
    K, cost = holdout_result.K, holdout_result.cost
    if isinstance(problem.source, Recorded):
        cost = max(cost, _recorded_level(designer.outcomes(K), holdout_result, designer.discard))
    if designer.cut_short:
        warn(
            "time_limit ran out before the search had converged. The guarantee holds, but a gain "
            "of lower cost may exist."
        )
    guarantee = Guarantee(
        holdout_result.epsilon,
        problem.beta,
        len(holdout_result.held_out),
        holdout.THEOREM,
        discarded=holdout_result.discarded,
    )
    result = make_design(
        "direct",
        K,
        cost,
        guarantee,
        problem.spec,
        holdout_result.held_out,
        holdout_result.outcomes,
        held_out=True,
    )
    return replace(result, converged=designer.converged)


def _recorded_level(
    designed: Outcomes, holdout_result: holdout.HoldoutResult, discard: int
) -> float:
    """Return the cost that covers the design scenarios too, if possible with no more discards."""
    together = Outcomes.join([designed, holdout_result.outcomes]).level(holdout_result.discarded)
    return together if math.isfinite(together) else designed.level(discard)


class DirectDesigner:
    """The design scenarios, the gain found on them, and the caution learnt from failed tries."""

    def __init__(
        self,
        problem: DesignProblem,
        options: Options,
        plants: PlantBatch,
        discard: int,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._options, self._plants = problem, options, plants
        self.discard, self._rng = discard, rng
        self._units = state_units(plants.A[0], plants.B[0], problem.spec)
        self._margin, self._regularization = _LEAST_MARGIN, 1e-8 * problem.spec.limits_poles
        self._found: Evaluation | None = None
        self.cut_short, self.converged = False, True
        if not options.structure.all():
            free = np.count_nonzero(options.structure)
            require_memory(40.0 * free**2, f"A search over {free:,} gains", "Free fewer, or all.")

    def optimize(self) -> Matrix:
        """Return the best gain found for the design scenarios, or raise if none meets the goal."""
        problem, states = self._problem, self._problem.spec.shape.states
        work = min(_USUAL_WORK / states**2, 50_000) * (_RETRY_SHARE if self._found else 1)
        usual = max(work, 200) + _USUAL_PASSES * len(self._plants)
        allowance = self._options.max_evaluations or usual
        with progress_bar(problem.workers.progress, "Optimising", unit="plant") as bar:
            search = WorkingSetSearch(
                self._plants,
                self._options.structure,
                problem.spec.regularized(self._units, 1e-3),
                self.discard,
                EvaluationBudget(allowance, problem.deadline, bar.update),
                tolerance=next(value for order, value in _TOLERANCES if states <= order),
                assess=replace(problem.workers, progress=False).assess,
            )
            self._found = self._search(search)
        self.cut_short = problem.deadline.expired
        self.converged = not search.budget.exhausted()
        return PenalizedCost(problem.spec, self._options.structure).gain(self._found.x)

    def _search(self, search: WorkingSetSearch) -> Evaluation:
        spec = self._problem.spec.regularized(self._units, self._regularization)
        structure, initial = self._options.structure, self._options.initial
        known = [self._found.x] if self._found else [] if initial is None else [initial[structure]]
        starts = chain(
            known,
            starting_gains(
                self._plants[:1], search.definite_spec, structure, self._units, self._rng
            ),
        )
        found = search.run(spec, islice(starts, 1), self._margin)
        if not found.meets_spec:
            failed = np.flatnonzero(found.outcomes.failed)[: 4 * self.discard + 200]
            refuse_fixed_modes(self._plants[failed], spec, structure, self.discard)
            found = search.run(spec, starts, self._margin, found)
        if not found.meets_spec:
            raise InconclusiveError(_why_no_gain(found, search, self._problem))
        return self._widen_margin(search, found) if spec.limits_poles else found

    def _widen_margin(self, search: WorkingSetSearch, found: Evaluation) -> Evaluation:
        """Keep the poles inside their limits by as much as the worst tenth of the plants differ."""
        spread = found.violation - np.quantile(found.outcomes.violations[found.kept], 0.9)
        if spread <= self._margin or found.violation <= -spread:
            return found
        self._margin = float(spread)
        spec = self._problem.spec.regularized(self._units, self._regularization)
        safer = search.run(spec, [found.x], self._margin)
        return safer if safer.meets_spec else found

    def learn(self, plants: PlantBatch) -> None:
        """Take over the worst plants of a failed try, and keep further from the limits."""
        self._plants = PlantBatch.join([self._plants, plants])
        self.discard += self._problem.discard
        self._margin *= 1.5
        self._regularization = min(max(10 * self._regularization, 1e-5), 1e-2)

    def outcomes(self, K: Matrix) -> Outcomes:
        """Assess a gain on the design scenarios."""
        return self._problem.workers.assess(self._plants, K, self._problem.spec)


def _why_no_gain(found: Evaluation, search: WorkingSetSearch, problem: DesignProblem) -> str:
    failed = found.outcomes.failed
    if search.budget.exhausted():
        knob = "time_limit" if problem.deadline.expired else "max_evaluations"
        advice = f"The search was cut short: raise {knob}, or pass a stabilising gain as initial."
    else:
        advice = (
            "The search is local, so such a gain may still exist. Pass one as initial, free more "
            "entries in structure, ask for less decay or damping, or raise discard."
        )
    return (
        f"No gain was found under which the design scenarios are {problem.spec.poles}. The best "
        f"fails on {failed.sum()} of {len(failed)}, worst of all on scenario "
        f"{search.plants.labels[found.kept[0]]}. {advice}"
    )
