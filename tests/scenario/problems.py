"""Programs that several tests share. Worker processes import them from here."""

import os

import numpy as np
from scipy.optimize import linprog

from ctrlrobust.scenario import Linear, ScenarioProgram


def above(delta):
    return Linear(-np.ones((len(delta), 1)), -delta)


def inside(y):
    return Linear([[-1, -1], [1, -1]], np.column_stack([-y, y]))


def within_stock(A):
    return Linear(A, 1)


MAXIMUM = ScenarioProgram([1], above, bounds=(0, 1))
"""Romao's one-dimensional example. With uniform samples, the risk is ``1 - x``."""

BAND = ScenarioProgram([0, 1], inside)
"""The narrowest ``centre ± width``. With uniform samples, the risk is ``1 - 2 width``."""


def allocation(d, constraints=within_stock):
    """Romao's resource allocation."""
    return ScenarioProgram(-np.ones(d), constraints, bounds=(0, None))


def usage(rng, count, d=4):
    return 0.04 * rng.laplace(1, 1.5**0.5, (count, 2, d))


def whole_allocation(A, without=()):
    """Solve the resource allocation as one linear program."""
    rows = np.delete(A, list(without), axis=0).reshape(-1, A.shape[-1])
    return linprog(-np.ones(A.shape[-1]), rows, np.ones(len(rows)))


def end_first_worker(marker, parent, function, *arguments):
    """Call ``function``, except that the first worker to get here exits without a word."""
    if os.getpid() != parent:
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            pass
        else:
            os._exit(1)
    return function(*arguments)
