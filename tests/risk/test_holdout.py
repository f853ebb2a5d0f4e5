"""The hold-out's chance of a false promise, summed with SciPy's binomial distribution."""

import pytest
from scipy.stats import binom

from ctrlrobust.risk.holdout import Holdout


@pytest.mark.parametrize(
    "test",
    [
        Holdout.of(0.05, 1e-6),
        Holdout.of(0.2, 0.1, 7, retries=3),
        Holdout.within(0.1, 1e-3, 500),
        Holdout.of_samples(80, 1e-2, 2),
    ],
)
def test_all_the_ways_to_a_false_promise_fit_into_beta(test):
    passed = sum(binom.cdf(test.discard, size, test.epsilon) for size in test.sizes)
    last = len(test.sizes) - 1
    overrun = [test.guarantee(last, k) for k in range(test.discard + 1, test.sizes[last])]
    weakened = sum(binom.cdf(g.discarded, g.samples, g.epsilon) for g in overrun)
    assert 0.5 * test.beta < passed + weakened <= test.beta * (1 + 1e-9)


def test_it_discards_as_many_as_the_samples_allow():
    test = Holdout.within(0.1, 1e-3, 500)
    assert test.sizes[0] <= 500
    assert binom.cdf(test.discard + 1, 500, 0.1) > 1e-3
    assert Holdout.within(0.05, 1e-6, 10).sizes[0] == 270


def test_retries_need_samples():
    test = Holdout.of(0.05, 1e-6)
    assert test.limited_to(test.sizes[0] + 2.5 * test.sizes[1]).sizes == test.sizes[:3]
