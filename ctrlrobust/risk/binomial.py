"""The binomial distribution in logarithms, accurate for a billion trials and far into the tail."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import betainc, betaincc

_UNDERFLOW = 1e-250  # below this a probability loses digits, and logarithms take over


def _stirling_error(n: int) -> float:
    """Return ``ln n! - ln(sqrt(2 π n) (n / e)^n)``."""
    if n < 50:
        return math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n - math.log(2 * math.pi) / 2
    return 1 / (12 * n) - 1 / (360 * n**3) + 1 / (1260 * n**5)


def log_choose(n: int, k: int) -> float:
    """Return ``ln C(n, k)``. Subtracting three log-gammas would lose six digits at n = 1e9."""
    k = min(k, n - k)
    if k == 0:
        return 0.0
    entropy = k * math.log(n / k) - (n - k) * math.log1p(-k / n)
    spread = math.log(2 * math.pi * k * (n - k) / n) / 2
    return entropy - spread + _stirling_error(n) - _stirling_error(k) - _stirling_error(n - k)


def log_exactly(k: int, n: int, p: float) -> float:
    """Return the log-probability of exactly ``k`` successes in ``n`` trials."""
    return log_choose(n, k) + k * math.log(p) + (n - k) * math.log1p(-p)


def log_at_most(k: int, n: int, p: float) -> float:
    """Return the log-probability of at most ``k`` successes in ``n`` trials."""
    if k >= n:
        return 0.0
    if k == 0:
        return n * math.log1p(-p)
    tail = betaincc(k + 1, n - k, p)
    if tail > _UNDERFLOW:
        return math.log(tail)
    return log_exactly(k, n, p) + _log_tail_over_term(k, n, (1 - p) / p)


def log_at_least(k: int, n: int, p: float) -> float:
    """Return the log-probability of at least ``k >= 1`` successes in ``n`` trials."""
    tail = betainc(k, n - k + 1, p)
    if tail > _UNDERFLOW:
        return math.log(tail)
    return log_exactly(k, n, p) + _log_tail_over_term(n - k, n, p / (1 - p))


def _log_tail_over_term(k: int, n: int, odds: float) -> float:
    """Return ``ln Σ_{i <= k} term(i) / term(k)``, where the terms fall geometrically from ``k``."""
    ratio = k * odds / (n - k + 1)
    terms = min(k, math.ceil(40 / (1 - ratio)))
    i = k - np.arange(terms, dtype=float)
    return math.log1p(np.cumprod(i * odds / (n - i + 1)).sum())


def least_count(holds: Callable[[int], bool], start: int) -> int:
    """Return the least whole number from ``start`` on for which a monotone test holds."""
    low, high = start - 1, start
    while not holds(high):
        low, high = high, 2 * high + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def least_probability(holds: Callable[[float], bool], above: float = 0.0) -> float:
    """Return the least probability for which a monotone test holds, to the last bit, or 1."""
    low, high = above, 1.0
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
