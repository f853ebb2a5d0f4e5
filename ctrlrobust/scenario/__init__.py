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
from ctrlrobust.scenario.guarantee import Guarantee

__all__ = [
    "Guarantee",
    "binomial_limits",
    "fast_sample_sizes",
    "fast_violation_level",
    "max_discarded",
    "posterior_violation_level",
    "sample_size",
    "violation_level",
]
