"""Studies that the clock cannot cut short."""

from functools import partial

import numpy as np

import ctrlrobust as cr
from tests.grid.textbook_links import least_damping, recorded_poles

QUICK = {"epsilon": 0.3, "beta": 1e-3, "margins": False, "rng": 0}

hvdc_study = partial(cr.grid.hvdc_study, time_limit=None)


def at_worst_delay(record, system):
    """Return the least damping in the band with a record's links, which must keep it stable."""
    poles = [recorded_poles(record, system, delay) for delay in np.linspace(0, 0.1, 5)]
    assert max(each.real.max() for each in poles) < 0
    return min(map(least_damping, poles))


def words(result):
    """Return the summary on one line."""
    return " ".join(str(result).split())
