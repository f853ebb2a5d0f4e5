"""Design from sampled scenarios, with a guarantee on the scenarios that were not seen."""

from ctrlrobust.risk.bounds import (
    binomial_limits,
    fast_sample_sizes,
    fast_violation_level,
    max_discarded,
    posterior_violation_level,
    sample_size,
    violation_level,
)
from ctrlrobust.risk.estimate import RiskEstimate
from ctrlrobust.risk.guarantee import Guarantee
from ctrlrobust.scenario.feedback import ScenarioDesign, Validation, scenario_feedback, validate
from ctrlrobust.scenario.programs.constraints import Equality, Linear, SecondOrderCone, Semidefinite
from ctrlrobust.scenario.programs.program import ScenarioProgram
from ctrlrobust.scenario.programs.results import FastSolution, ScenarioSolution, Tradeoff
from ctrlrobust.scenario.programs.sampling import draw_samples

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
