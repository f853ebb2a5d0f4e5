"""The bounds against published figures and sums in 60-digit decimal arithmetic."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import stats

from ctrlrobust import ModelError
from ctrlrobust.scenario import (
    Guarantee,
    binomial_limits,
    fast_sample_sizes,
    fast_violation_level,
    max_discarded,
    posterior_violation_level,
    sample_size,
    violation_level,
)


def doubt(N, epsilon, d, r=0, method="cascade"):
    with localcontext(prec=60, Emin=-(10**9)):
        p = Decimal(epsilon)
        term, total = (1 - p) ** N, Decimal(0)
        for i in range(r + d):
            total += term
            term *= p / (1 - p) * (N - i) / (i + 1)
        return total * (math.comb(r + d - 1, r) if method == "greedy" else 1)


def test_figures_of_care_garatti_and_campi():
    assert sample_size(0.01, 1e-9, 200) == 29631
    assert fast_sample_sizes(0.01, 1e-9, 200) == (4000, 2062)


@pytest.mark.parametrize(("method", "counts"), [("cascade", [17, 47, 96]), ("greedy", [8, 25, 59])])
def test_discards_of_romao(method, counts):
    assert [max_discarded(2000, e, 1e-6, 10, method=method) for e in (0.03, 0.05, 0.08)] == counts


CASES = [
    (0.5, 0.4, 1, 0, "cascade"),
    (0.05, 1e-6, 1, 0, "cascade"),
    (0.999, 1e-15, 3, 0, "cascade"),
    (0.1, 1e-3, 7, 21, "greedy"),
    (4e-8, 1e-15, 2, 0, "cascade"),
    (1e-7, 1e-15, 30, 0, "cascade"),
    (2e-5, 1e-15, 5000, 15000, "cascade"),
    (1e-5, 1e-15, 1000, 3000, "greedy"),  # the binomial tail alone underflows
    (0.01, 1e-300, 10, 0, "cascade"),
]


@pytest.mark.parametrize(("epsilon", "beta", "d", "r", "method"), CASES)
def test_sample_size_and_its_inverses_are_exact(epsilon, beta, d, r, method):
    N = sample_size(epsilon, beta, d, discarded=r, method=method)
    assert doubt(N, epsilon, d, r, method) <= beta < doubt(N - 1, epsilon, d, r, method)
    assert max_discarded(N, epsilon, beta, d, method=method) == r
    level = violation_level(N, beta, d, discarded=r, method=method)
    assert level <= epsilon
    assert doubt(N, level * (1 + 1e-11), d, r, method) < beta
    assert doubt(N, level * (1 - 1e-11), d, r, method) > beta


def test_sample_size_inverts_violation_level():
    rng = np.random.default_rng(0)
    for _ in range(30):
        N, d, beta = int(10 ** rng.uniform(2, 9)), rng.integers(1, 50), 10 ** rng.uniform(-15, -1)
        assert sample_size(violation_level(N, beta, d), beta, d) == N


@pytest.mark.parametrize(("epsilon", "d"), [(0.01, 200), (0.05, 10), (0.1, 3), (1e-7, 40)])
def test_fast_sizes_are_the_least(epsilon, d):
    first, second = fast_sample_sizes(epsilon, 1e-9, d)
    kept = 1 - Decimal(epsilon)
    bound = doubt(first, epsilon, d)
    assert bound * kept**second <= 1e-9 < bound * kept ** (second - 1)
    assert fast_violation_level(first, second, 1e-9, d) <= epsilon
    assert fast_violation_level(first, second - 1, 1e-9, d) > epsilon


def test_fast_needs_no_second_step_at_a_high_risk():
    assert fast_sample_sizes(0.5, 1e-3, 10) == (200, 0)


@pytest.mark.parametrize(("N", "k"), [(1000, 0), (1000, 8), (50, 49), (1, 0), (300, 150)])
@pytest.mark.parametrize("beta", [0.5, 1e-6, 1e-15])
def test_posterior_level_solves_its_defining_equation(N, k, beta):
    def excess(t):
        total = sum(math.comb(m, k) * t ** (m - k) for m in range(k, N + 1))
        return Decimal(beta) / (N + 1) * total - math.comb(N, k) * t ** (N - k)

    t = 1 - Decimal(posterior_violation_level(N, beta, k))
    step = Decimal("1e-13")
    assert excess(max(t - step, Decimal("1e-40"))) > 0 > excess(t + step)


def test_posterior_level_at_the_extremes():
    assert posterior_violation_level(1000, 1e-6, 0) == pytest.approx(0.016481, abs=1e-6)
    assert posterior_violation_level(20, 1e-6, 20) == 1
    # For many scenarios, N ε tends to the root of the equation's Poisson limit.
    mean = 10**9 * posterior_violation_level(10**9, 1e-15, 5)
    assert mean * stats.poisson.pmf(5, mean) / stats.poisson.sf(5, mean) / 1e-15 == pytest.approx(
        1, rel=1e-5
    )


@pytest.mark.parametrize(("k", "N"), [(0, 10), (3, 10), (10, 10), (12, 1000)])
def test_binomial_limits_match_scipy(k, N):
    expected = stats.binomtest(k, N).proportion_ci(0.99)
    assert binomial_limits(k, N, 0.01) == pytest.approx(tuple(expected), abs=1e-10)
    expected = stats.binomtest(k, N, alternative="less").proportion_ci(0.99)
    assert binomial_limits(k, N, 0.01, two_sided=False) == pytest.approx(tuple(expected), abs=1e-10)


def test_binomial_limits_at_a_billion_samples():
    lower, upper = binomial_limits(40, 10**9, 2e-15)
    assert float(doubt(10**9, upper, 41)) / 1e-15 == pytest.approx(1, rel=1e-9)
    assert float(1 - doubt(10**9, lower, 40)) / 1e-15 == pytest.approx(1, rel=1e-9)


def test_too_few_samples():
    assert violation_level(4, 1e-6, 5) == 1
    with pytest.raises(ModelError, match=f"at least {sample_size(0.01, 1e-6, 10)}"):
        max_discarded(100, 0.01, 1e-6, 10)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: sample_size(0, 1e-6, 3), "epsilon"),
        (lambda: sample_size(0.1, np.nan, 3), "beta"),
        (lambda: sample_size(0.1, 1e-6, 2.5), "dimension"),
        (lambda: violation_level(10, 1e-6, 2, discarded=-1), "discarded"),
        (lambda: violation_level(10, 1e-6, 2, method="best"), "method"),
        (lambda: fast_sample_sizes(0.1, 1e-6, 5, first=4), "first"),
        (lambda: posterior_violation_level(10, 1e-6, 11), "support"),
        (lambda: binomial_limits(11, 10, 0.1), "violations"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises(ModelError, match=name):
        call()


def test_a_guarantee_never_prints_less_risk_than_it_has():
    assert "at most 0.0124." in str(Guarantee(0.012301, 1e-6, 100, "a theorem"))
    assert "at most 0.05." in str(Guarantee(0.05, 1e-6, 100, "a theorem"))
    assert str(Guarantee(1.0, 1e-6, 1, "a theorem")).startswith("Nothing is guaranteed")
