"""The user's functions, as maps from all the agents' rows at once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ctrlrobust.checks import as_reals
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix

type Oracle = Callable[[Matrix], Any] | Sequence[Callable[[Matrix], Any]]
"""One function of an array with a row for each agent, or a function of one row for each agent."""


def as_oracle(oracle: Oracle, name: str, shape: tuple[int, ...]) -> Callable[[Matrix], Matrix]:
    """Return a function of all rows whose every answer is checked: finite, and of this shape."""
    function = oracle if callable(oracle) else _row_by_row(oracle, name, shape)

    def checked(rows: Matrix) -> Matrix:
        # A copy, so that a function that works in place cannot change the algorithm's state.
        answer = as_reals(function(rows.copy()), f"The answer of {name}")
        if answer.shape != shape:
            raise ModelError(
                f"{name} must return shape {shape}, an entry for each agent, but it returned "
                f"shape {answer.shape}."
            )
        if not np.isfinite(answer).all():
            row = np.argwhere(~np.isfinite(answer))[0, 0]
            raise ModelError(
                f"{name} returned {answer[row]} in row {row}, given {rows[row]}. It must be finite."
                " If the iterates have diverged, pass a smaller step."
            )
        return answer

    return checked


def _row_by_row(functions: Any, name: str, shape: tuple[int, ...]) -> Callable[[Matrix], Any]:
    listed = isinstance(functions, Sequence) and all(map(callable, functions))
    if not listed or len(functions) != shape[0]:
        raise ModelError(f"{name} must be a function, or a list of {shape[0]}: one for each agent.")

    def stacked(rows: Matrix) -> Any:
        answers = [np.ravel(function(row)) for function, row in zip(functions, rows, strict=True)]
        size = np.prod(shape[1:], dtype=int)
        for agent, answer in enumerate(answers):
            if answer.size != size:
                raise ModelError(f"{name}[{agent}] must return {size} numbers, not {answer.size}.")
        return np.reshape(answers, shape)

    return stacked
