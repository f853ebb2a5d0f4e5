"""``method="direct"``: optimise the gain itself, then test it on scenarios that it has not seen."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from ctrlrobust.design.plants import Plants
from ctrlrobust.design.regulator import GainSearch
from ctrlrobust.design.search import Standing
from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.linalg.types import Mask, Matrix
from ctrlrobust.risk.holdout import Holdout
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.runtime.notices import counted_deadline, warn
from ctrlrobust.scenario.feedback.evaluation import Test
from ctrlrobust.scenario.feedback.holdout import SampledSearch, Sampling
from ctrlrobust.scenario.feedback.results import ScenarioDesign, make_design
from ctrlrobust.scenario.feedback.sources import Recorded
from ctrlrobust.scenario.feedback.specification import Specification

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


def design(
    sampling: Sampling, spec: Specification, options: Options, rng: np.random.Generator
) -> ScenarioDesign:
    """Search for a gain, and take the cost bound from the held-out scenarios that it passes."""
    plan, source = sampling.usual_plan(), sampling.source
    if isinstance(source, Recorded):
        source.shuffle(rng)
    designer = GainDesigner(sampling, spec, options, sampling.draw(plan.design), plan.test, rng)
    passed = sampling.examine(plan, designer)
    K, search = designer.K, designer.search
    designed = spec.judge(K, search.plants) if isinstance(source, Recorded) else None
    if designer.cut_short:
        warn(
            "time_limit ran out before the search had converged. The guarantee holds, but a gain "
            "of lower cost may exist."
        )
    cost = passed.level(designed, search.discard)
    result = make_design(
        "direct", K, cost, passed.guarantee, spec, passed.held_out, passed.verdicts, held_out=True
    )
    return replace(result, converged=designer.converged)


class GainDesigner:
    """The search on the design scenarios, and its latest gain ``K``."""

    K: Matrix

    def __init__(
        self,
        sampling: Sampling,
        spec: Specification,
        options: Options,
        plants: Plants,
        terms: Holdout,
        rng: np.random.Generator,
    ) -> None:
        self._sampling, self._spec, self._options, self._retries = sampling, spec, options, 0
        self.cut_short, self.converged = False, True
        if not options.structure.all():
            free = np.count_nonzero(options.structure)
            require_memory(40.0 * free**2, f"A search over {free:,} gains", "Free fewer, or all.")
        self.search = GainSearch(
            plants,
            spec.cost,
            structure=options.structure,
            start=options.initial,
            region=spec.poles,
            executor=sampling.workers.executor,
            rng=rng,
            tolerance=next(value for order, value in _TOLERANCES if spec.shape.states <= order),
        )
        self.search.margins = np.maximum(self.search.margins, _LEAST_MARGIN)
        self._sampled = SampledSearch(self.search, terms)

    def optimize(self) -> Test:
        """Find the best gain for the design scenarios, or raise if none meets the limits."""
        search, sampling, spec = self.search, self._sampling, self._spec
        work = min(_USUAL_WORK / spec.shape.states**2, 50_000)
        work = max(work * (_RETRY_SHARE if self._retries else 1), 200)
        usual = work + _USUAL_PASSES * len(search.plants)
        search.evaluations = self._options.max_evaluations or usual
        time_limit, progress = sampling.deadline.remaining, sampling.workers.progress
        with counted_deadline(time_limit, progress, "Optimising") as deadline:
            found = self._sampled.solve(deadline)
        if not search.is_met(found):
            refuse_fixed_modes(search.fixed_modes(found), spec, search.discard)
            raise InconclusiveError(self._why_no_gain(found))
        self.K, self.cut_short, self.converged = (
            search.gain(found),
            deadline.expired,
            search.converged,
        )
        return partial(spec.judge, self.K)

    def learn(self, plants: Plants) -> None:
        """Add the worst plants of a failed try. A mode that costs nothing may have been why."""
        self._sampled.learn(plants)
        self.search.regularize(min(1e-5 * 10**self._retries, 1e-2))
        self._retries += 1

    def _why_no_gain(self, found: Standing) -> str:
        failed = found.measured.failed(1)
        if self.search.exhausted():
            knob = "max_evaluations" if self.search.evaluations <= 0 else "time_limit"
            advice = (
                f"The search was cut short: raise {knob}, or pass a stabilising gain as initial."
            )
        else:
            advice = (
                "The search is local, so such a gain may still exist. Pass one as initial, free "
                "more entries in structure, ask for less decay or damping, or raise discard."
            )
        return (
            f"No gain was found under which the design scenarios are {self._spec.poles}. The best "
            f"fails on {failed.sum()} of {len(failed)}, worst of all on scenario "
            f"{self.search.plants.labels[found.kept[0]]}. {advice}"
        )


def refuse_fixed_modes(findings: Iterator[str], spec: Specification, discard: int) -> None:
    """Raise `InfeasibleError` if too many plants have a bad pole that no gain can move."""
    found = list(islice(findings, discard + 1))
    if len(found) > discard:
        others = f" At least {discard} other scenarios are like it." if discard else ""
        raise InfeasibleError(
            f"The plant of scenario {found[0]}, so no gain makes it {spec.poles}.{others} Add an "
            "actuator or a sensor for that mode, or, if such plants are rare, raise discard."
        )
