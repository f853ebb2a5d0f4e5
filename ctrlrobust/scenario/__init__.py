"""Design from sampled scenarios, with a guarantee on the scenarios that were not seen."""

from ctrlrobust.scenario.bounds import (
    binomial_limits,
    fast_sample_sizes,
    fast_violation_level,
    max_discarded,
    posterior_violation_level,
    sample_size,
    violation_level,
)
from ctrlrobust.scenario.constraints import Equality, Linear, SecondOrderCone, Semidefinite
from ctrlrobust.scenario.feedback import ScenarioDesign, Validation, scenario_feedback, validate
from ctrlrobust.scenario.guarantee import Guarantee
from ctrlrobust.scenario.program import ScenarioProgram
from ctrlrobust.scenario.results import FastSolution, ScenarioSolution, Tradeoff
from ctrlrobust.scenario.risk import RiskEstimate
from ctrlrobust.scenario.sampling import draw_samples

__all__ = [
    "Equality",
    "FastSolution",
    "Guarantee",
    "Linear",
    "RiskEstimate",
    "ScenarioDesign",
    "ScenarioProgram",
    "ScenarioSolution",
    "SecondOrderCone",
    "Semidefinite",
    "Tradeoff",
    "Validation",
    "binomial_limits",
    "draw_samples",
    "fast_sample_sizes",
    "fast_violation_level",
    "max_discarded",
    "posterior_violation_level",
    "sample_size",
    "scenario_feedback",
    "validate",
    "violation_level",
]
