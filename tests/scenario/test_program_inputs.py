"""The forms in which a scenario program may be stated, and the errors for those it may not."""

import pickle

import numpy as np
import pytest
import scipy.sparse

from ctrlrobust import InconclusiveError, ModelError
from ctrlrobust.scenario import Equality, Linear, ScenarioProgram, Semidefinite
from tests.scenario.problems import BAND, MAXIMUM, above


@pytest.mark.parametrize(
    "constraints",
    [
        lambda s: Linear(-np.ones((len(s), 1, 1), int), -s[:, None]),
        lambda s: Linear(-np.ones((len(s), 1, 1)), -s),
        lambda s: Linear([[-1]], -s[:, None]),
        lambda s: Linear([-1], -s),
        lambda s: Linear(scipy.sparse.csr_array(-1 / s[:, None]), -1),
        lambda s: Linear([[[-1]] for _ in s], [[-one] for one in s]),
        lambda s: (Linear(np.zeros((len(s), 0, 1)), 0), Semidefinite(s[:, None, None], [[[-1]]])),
    ],
)
@pytest.mark.parametrize("samples", [[7], [3, 7, 5], range(1, 8)])
def test_ways_to_say_that_x_is_at_least_the_sample(constraints, samples):
    assert ScenarioProgram([2], constraints).solve(samples).cost == pytest.approx(14)


def test_samples_may_be_objects():
    program = ScenarioProgram([1], lambda s: above(np.array([one["load"] for one in s])))
    assert program.solve([{"load": 2}, {"load": 4}]).x == pytest.approx([4])


def test_samples_are_safe_from_the_constraints_function():
    def doubling(s):
        s *= 2
        return above(s)

    samples = np.arange(5000.0)
    assert ScenarioProgram([1], doubling).solve(samples).cost == pytest.approx(9998)
    assert samples[-1] == 4999


def test_results_pickle_and_nothing_prints(capsys):
    solution = pickle.loads(pickle.dumps(BAND)).solve([0, 1])
    assert repr(pickle.loads(pickle.dumps(solution))) == repr(solution)
    assert capsys.readouterr() == ("", "")


def fails_on_sixty(s):
    return above(np.array([1 / (int(one) - 60) for one in s]))


def lopsided_at_fifty(s):
    return Semidefinite(np.multiply.outer(s == 50, [[0, 1], [0, 0]]), [-np.eye(2)])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (fails_on_sixty, "ZeroDivisionError.* on scenario 60"),
        (lopsided_at_fifty, "scenario 50 is not symmetric"),
        (lambda s: above(np.where(s == 99, np.inf, s)), "scenario 99 holds NaN or an infinite"),
        (lambda s: Linear(np.ones((len(s), 1, 2)), 1), r"A of Linear must have shape \(N, p, 1\)"),
        (lambda s: Linear(np.ones((100, 1, 1)), 1), "take N from its argument"),
        (lambda s: Linear([[1], [2]], [1, 1]), "in fixed="),
        (lambda s: Linear([[1j]], 1), "complex"),
        (lambda s: Semidefinite(1, np.ones((1, 2, 2))), "F0 of Semidefinite"),
        (lambda s: Semidefinite(0, np.ones((1, 2, 3))), "F of Semidefinite"),
        (lambda s: Equality([[1]], 0), "belongs in fixed="),
        (lambda s: (np.ones((1, 1)), 1), "must be Linear"),
        (lambda s: [], "no constraint"),
    ],
)
def test_bad_constraints(constraints, message):
    with pytest.raises(ModelError, match=message):
        ScenarioProgram([1], constraints).solve(np.arange(100))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ScenarioProgram([np.nan], above), "c holds NaN"),
        (lambda: ScenarioProgram([], above), "empty"),
        (lambda: ScenarioProgram([1], Linear([[1]], 1)), "must be a function"),
        (lambda: ScenarioProgram([1], above, bounds=1), "pair"),
        (lambda: ScenarioProgram([1], above, bounds=(2, 1)), r"no value for x\[0\]"),
        (lambda: ScenarioProgram([1], above, fixed=Linear([[np.nan]], 1)), "fixed Linear"),
        (lambda: ScenarioProgram([1], above, scale=0), "scale must be positive"),
        (lambda: MAXIMUM.solve([]), "at least one scenario"),
        (lambda: MAXIMUM.solve([[1], [1, 2]]), "same shape"),
        (lambda: MAXIMUM.solve(above), "draw_samples"),
        (lambda: MAXIMUM.solve([0.5], beta=1), "beta"),
        (lambda: MAXIMUM.solve([0.5], discard=1), "discard must be below"),
        (lambda: MAXIMUM.solve([0, 1], discard=1, bound="posterior"), "discarding"),
        (lambda: ScenarioProgram([1, 1], above).solve([0], method="minmax"), "single variable"),
        (lambda: BAND.validate([1], [0.5]), "length 2"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_time_limit():
    with pytest.raises(InconclusiveError, match="time_limit"):
        BAND.solve([0, 1], time_limit=0)
