"""Check a tuned controller on plants that it has not seen."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import control
import numpy as np

from ctrlrobust.checks import Seed, as_count, as_flag, as_probability
from ctrlrobust.design.assessment import Judge
from ctrlrobust.design.plants import Plants
from ctrlrobust.linalg.types import Mask, Matrix
from ctrlrobust.risk.estimate import RiskEstimate, estimate_risk
from ctrlrobust.runtime.parallel import as_executor
from ctrlrobust.runtime.results import Table
from ctrlrobust.scenario.feedback.evaluation import Verdicts, Workers
from ctrlrobust.scenario.feedback.scenarios import restored_scenarios, stored_scenarios
from ctrlrobust.scenario.feedback.sources import (
    VALIDATION,
    PlantsLike,
    as_source,
    take_for_validation,
    warn_of_repeats,
)

_ROUNDING = 1e-8  # the plant that sets the level may score this much more when it is measured again


@dataclass(frozen=True, eq=False, repr=False)
class TuningValidation(RiskEstimate):
    """A `RiskEstimate` for a tuned controller, on fresh plants.

    Attributes
    ----------
    unstable : int
        How many of the violations are unstable loops.
    scenarios : sequence of StateSpace
        The plants. A sampler's are not kept, but drawn again from their seeds.
    values : ndarray
        A row for each of the design's ``goals``, with its figure on each plant. An unstable loop
        has the worst figure possible.
    violated : ndarray of bool
        Which of the plants violate.
    """

    unstable: int
    scenarios: Sequence[control.StateSpace]
    values: Matrix
    violated: Mask

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scenarios": stored_scenarios(self.scenarios)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, scenarios=restored_scenarios(state["scenarios"]))

    def _table(self) -> Table:
        return Table("Validation", [("unstable loops", self.unstable), *self._rows()])


def verdicts_of(judge: Judge, plants: Plants) -> Verdicts:
    """Close each plant's loop, and keep only its exact scores."""
    return Verdicts(judge.assess(plants, None, exact=True), judge.objectives, plants.fingerprints())


def count_violations(
    judge: Judge,
    level: float,
    plants: PlantsLike,
    samples: int | None,
    beta: float,
    rng: Seed,
    executor: Executor | None,
    progress: bool | None,
) -> TuningValidation:
    """Count the plants that fail, or whose objectives score above ``level``."""
    beta = as_probability(beta, "beta")
    samples = None if samples is None else as_count(samples, "samples", 1)
    progress = None if progress is None else as_flag(progress, "progress")
    source, _ = as_source(plants, rng, VALIDATION, any_order=True)
    scenarios = take_for_validation(source, samples)
    judge.ports.wiring.require(scenarios[0], "Plant 0")
    workers = Workers(source.shape, judge.ports, as_executor(executor), progress)
    verdicts = workers.examine(partial(verdicts_of, judge), scenarios)
    warn_of_repeats(verdicts.fingerprints, np.asarray(scenarios.labels))
    violated = verdicts.failed | (verdicts.levels > level + _ROUNDING)
    claim = judge.claim(level) if level < math.inf else None
    estimate = estimate_risk(int(violated.sum()), len(scenarios), beta, "controller", claim)
    rows = zip(judge.measures, verdicts.scores.table, strict=True)
    return TuningValidation(
        **vars(estimate),
        unstable=int((verdicts.scores.growths >= 0).sum()),
        scenarios=scenarios,
        values=np.array([measure.value(scores) for measure, scores in rows]),
        violated=violated,
    )
