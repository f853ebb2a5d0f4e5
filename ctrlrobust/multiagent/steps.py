"""Diminishing step sizes."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from ctrlrobust.checks import as_choice, as_count
from ctrlrobust.linalg.types import Vector

type Rule = Literal["harmonic", "sqrt"]

_POWERS = {"harmonic": 1.0, "sqrt": 0.5}
_HEAD_START = {"harmonic": 12.0, "sqrt": 1.0}


def decay(rule: Rule, iterations: int) -> Vector:
    """Return ``1 / (k + 1)`` or ``1 / sqrt(k + 1)`` for each iteration k."""
    power = _POWERS[as_choice(rule, "rule", _POWERS)]
    return 1 / np.arange(1, as_count(iterations, "iterations", 1) + 1) ** power


def default_steps(rule: Rule, iterations: int, natural: float, longest: float) -> Vector:
    """Return the steps of a rule, given the ``natural`` step that a line search found.

    A decaying step must stay near the natural one for a while, or flat directions never converge.
    So the rule starts well above it, and is cut off at the ``longest`` step that is stable.
    """
    return np.minimum(decay(rule, iterations) * natural * _HEAD_START[rule], longest)


def turning_point(holds: Callable[[float], bool]) -> float | None:
    """Return a power of two t where ``holds(t / 2)`` but not ``holds(t)``, searching from 1.

    None means that ``holds`` does not change between 1e-60 and 1e60. A power of two does not
    depend on the order in which the agents' sums were taken, so all ways of running agree on it.
    """
    rising = holds(1.0)
    for exponent in range(1, 200):
        t = 2.0 ** (exponent if rising else -exponent)
        if holds(t) != rising:
            return t if rising else 2 * t
    return None
