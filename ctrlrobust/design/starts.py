"""Controllers to start a search from, so that the user need not supply one."""

import math
from collections.abc import Iterator

import numpy as np

from ctrlrobust.design.forms import FullForm, Hint
from ctrlrobust.design.measured import closed_loops
from ctrlrobust.design.plants import Plants
from ctrlrobust.design.problem import Problem
from ctrlrobust.linalg.types import Vector

# The loop gains of the guesses: from barely there to enough for an unstable pole.
_GAINS = (0.03, 3.0)
_MATRIX_GAINS = (0.03, 100.0)  # a free matrix often has its best minimum at a high gain


def given_start(problem: Problem, guess: Vector) -> Vector | None:
    """Return the user's start, completed from a guess; None if there is none."""
    start = np.array([slot.start for slot in problem.form.slots])
    if np.isnan(start).all():
        return None
    return problem.variables(np.where(np.isnan(start), problem.values(guess), start))


def guesses(problem: Problem, plants: Plants, rng: np.random.Generator) -> Iterator[Vector]:
    """Yield controllers without end, each for a random crossover on the first plant."""
    ports, (controls, measurements) = problem.ports, problem.form.shape
    open_loop = closed_loops(plants[[0]].stacks[0][1], np.zeros((ports.driven, ports.sensed)))
    low, high = problem.span[0] / 3, problem.span[1] * (1 if ports.wiring.dt else 3)
    gains = _MATRIX_GAINS if isinstance(problem.form, FullForm) else _GAINS
    while True:
        frequencies = np.exp(rng.uniform(math.log(low), math.log(high), 32))
        responses = -open_loop.response(
            np.zeros(1, dtype=int), frequencies[None], np.arange(measurements), np.arange(controls)
        )[0]
        for frequency, response in zip(frequencies, responses, strict=True):
            gain = math.exp(rng.uniform(*np.log(gains)))
            yield problem.variables(problem.form.guess(Hint(frequency, gain, response, rng)))
