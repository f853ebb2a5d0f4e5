"""How the number of scenarios, the risk and the confidence bound each other.

Write ``B(N, ε, k)`` for the probability of fewer than ``k`` successes in ``N`` trials that each
succeed with probability ε. The optimum of a convex program in ``d`` variables on ``N`` independent
scenarios has a risk above ε with probability at most ``B(N, ε, d)``. Everything here inverts that
bound or one of its relatives exactly, without the usual closed-form overestimates.

References
----------
Campi and Garatti, *The exact feasibility of randomized solutions of uncertain convex programs*.
Campi and Garatti, *A sampling-and-discarding approach to chance-constrained optimization:
    feasibility and optimality*.
Campi and Garatti, *Wait-and-judge scenario optimization*.
Carè, Garatti and Campi, *FAST: an algorithm for the scenario approach with reduced sample
    complexity*.
"""

import math

from ctrlrobust.checks import as_choice, as_count, as_flag, as_probability
from ctrlrobust.errors import ModelError
from ctrlrobust.risk.binomial import (
    least_count,
    least_probability,
    log_at_least,
    log_at_most,
    log_choose,
    log_exactly,
)

# Carè, Garatti and Campi's rule of thumb for the first step of FAST.
FIRST_STEP_PER_VARIABLE = 20

_METHODS = ("cascade", "greedy")


def _log_beta_bound(
    samples: int, epsilon: float, dimension: int, discarded: int, method: str
) -> float:
    """Return the logarithm of the bound on the probability that the risk exceeds ``epsilon``."""
    rank = discarded + dimension - 1
    choices = log_choose(rank, discarded) if method == "greedy" else 0.0
    return choices + log_at_most(rank, samples, epsilon)


def sample_size(
    epsilon: float, beta: float, dimension: int, *, discarded: int = 0, method: str = "cascade"
) -> int:
    """Return the fewest scenarios that give risk ``epsilon`` with confidence ``1 - beta``.

    Parameters
    ----------
    epsilon : float
        The risk: the probability that a new scenario violates the solution.
    beta : float
        The probability, over the draw of the scenarios, that the risk is higher.
    dimension : int
        The number ``d`` of decision variables, a cost bound among them included.
    discarded : int
        The number ``r`` of scenarios that are removed to lower the cost.
    method : {"cascade", "greedy"}
        How they are removed. The cascade's bound is ``B(N, ε, r + d)``, where ``B(N, ε, k)`` is
        the probability of fewer than ``k`` successes in ``N`` trials. It is proved for ``r`` a
        multiple of ``d``, so round any other ``r`` up, but for the cases that
        `ScenarioProgram.solve` names. The older bound, ``C(r + d - 1, r)`` times as large, covers
        greedy removal and any other rule that violates all that it removes.

    Returns
    -------
    int
        The least number of scenarios.

    Examples
    --------
    >>> sample_size(0.01, 1e-9, 200)
    29631
    """
    epsilon = as_probability(epsilon, "epsilon")
    log_beta = _log_beta(beta)
    dimension, discarded = as_count(dimension, "dimension", 1), as_count(discarded, "discarded")
    method = as_choice(method, "method", _METHODS)
    return least_count(
        lambda samples: _log_beta_bound(samples, epsilon, dimension, discarded, method) <= log_beta,
        dimension + discarded,
    )


def violation_level(
    samples: int, beta: float, dimension: int, *, discarded: int = 0, method: str = "cascade"
) -> float:
    """Return the lowest risk that ``samples`` scenarios guarantee with confidence ``1 - beta``.

    This inverts `sample_size`. With fewer than ``dimension + discarded`` scenarios nothing is
    guaranteed, and the level is 1.

    Parameters
    ----------
    samples : int
        The number ``N`` of scenarios.
    beta : float
        One minus the confidence.
    dimension : int
        The number ``d`` of decision variables.
    discarded : int
        The number ``r`` of scenarios that are removed to lower the cost.
    method : {"cascade", "greedy"}
        How scenarios are discarded; see `sample_size`.

    Returns
    -------
    float
        The risk ε.

    Examples
    --------
    >>> round(violation_level(2000, 1e-6, 10, discarded=40), 4)
    0.0451
    """
    samples = as_count(samples, "samples", 1)
    log_beta = _log_beta(beta)
    dimension, discarded = as_count(dimension, "dimension", 1), as_count(discarded, "discarded")
    method = as_choice(method, "method", _METHODS)
    return least_probability(
        lambda epsilon: _log_beta_bound(samples, epsilon, dimension, discarded, method) <= log_beta
    )


def max_discarded(
    samples: int, epsilon: float, beta: float, dimension: int, *, method: str = "cascade"
) -> int:
    """Return the most scenarios that can be discarded at risk ``epsilon``.

    This inverts `sample_size`. The cascade removes ``dimension`` scenarios a stage, so in general
    round the answer down to a multiple of that; `ScenarioProgram.solve` names the exceptions.

    Parameters
    ----------
    samples : int
        The number ``N`` of scenarios.
    epsilon : float
        The risk: the probability that a new scenario violates the solution.
    beta : float
        One minus the confidence.
    dimension : int
        The number ``d`` of decision variables.
    method : {"cascade", "greedy"}
        How scenarios are discarded; see `sample_size`.

    Returns
    -------
    int
        The largest number ``r`` of discards.

    Raises
    ------
    ModelError
        If the scenarios are too few for that risk even with none discarded.

    Examples
    --------
    >>> max_discarded(2000, 0.05, 1e-6, 10), max_discarded(2000, 0.05, 1e-6, 10, method="greedy")
    (47, 25)
    """
    samples, dimension = as_count(samples, "samples", 1), as_count(dimension, "dimension", 1)
    epsilon = as_probability(epsilon, "epsilon")
    log_beta = _log_beta(beta)
    method = as_choice(method, "method", _METHODS)
    too_many = least_count(
        lambda discarded: (
            _log_beta_bound(samples, epsilon, dimension, discarded, method) > log_beta
        ),
        0,
    )
    if too_many == 0:
        raise ModelError(
            f"{samples} samples are too few for epsilon={epsilon:g} and beta={beta:g} in dimension "
            f"{dimension}, even with none discarded. Draw at least "
            f"{sample_size(epsilon, beta, dimension)}, or raise epsilon."
        )
    return too_many - 1


def fast_sample_sizes(
    epsilon: float, beta: float, dimension: int, *, first: int | None = None
) -> tuple[int, int]:
    """Return how many scenarios FAST optimises on, and on how many more it detunes.

    The first number is ``first``, by default ``20 * dimension``. The second is the least ``N2``
    with ``(1 - ε)^N2 B(N1, ε, d) <= β``, and zero if the first step is enough by itself. Their sum
    grows like ``d + 1 / ε``, where `sample_size` grows like ``d / ε``.

    Parameters
    ----------
    epsilon : float
        The risk: the probability that a new scenario violates the solution.
    beta : float
        One minus the confidence.
    dimension : int
        The number ``d`` of decision variables.
    first : int, optional
        The number ``N1`` of scenarios to optimise on.

    Returns
    -------
    first, second : int
        The numbers ``N1`` and ``N2``.

    Examples
    --------
    >>> fast_sample_sizes(0.01, 1e-9, 200)
    (4000, 2062)
    """
    epsilon = as_probability(epsilon, "epsilon")
    log_beta = _log_beta(beta)
    dimension = as_count(dimension, "dimension", 1)
    first = as_count(
        FIRST_STEP_PER_VARIABLE * dimension if first is None else first, "first", dimension
    )
    return first, least_count(
        lambda second: _log_fast_doubt(first, second, epsilon, dimension) <= log_beta, 0
    )


def fast_violation_level(first: int, second: int, beta: float, dimension: int) -> float:
    """Return the lowest risk that FAST guarantees; the inverse of `fast_sample_sizes`.

    Parameters
    ----------
    first, second : int
        How many scenarios are optimised on, and on how many more the solution is detuned.
    beta : float
        One minus the confidence.
    dimension : int
        The number ``d`` of decision variables.

    Returns
    -------
    float
        The risk ε.

    Examples
    --------
    >>> round(fast_violation_level(4000, 2062, 1e-9, 200), 5)
    0.01
    """
    first, second = as_count(first, "first", 1), as_count(second, "second")
    log_beta = _log_beta(beta)
    dimension = as_count(dimension, "dimension", 1)
    return least_probability(
        lambda epsilon: _log_fast_doubt(first, second, epsilon, dimension) <= log_beta
    )


def _log_fast_doubt(first: int, second: int, epsilon: float, dimension: int) -> float:
    return second * math.log1p(-epsilon) + log_at_most(dimension - 1, first, epsilon)


def posterior_violation_level(samples: int, beta: float, support: int) -> float:
    """Return the risk of a solution that turned out to rest on ``support`` scenarios.

    This is Campi and Garatti's wait-and-judge bound. It does not depend on the number of
    variables, so it is far lower than `violation_level` when few scenarios support a solution of
    many. It needs a non-degenerate program. Choose between the two before seeing the scenarios:
    the better of both holds only with confidence ``1 - 2 beta``.

    Parameters
    ----------
    samples : int
        The number ``N`` of scenarios.
    beta : float
        One minus the confidence.
    support : int
        The number of support scenarios: those whose removal changes the solution.

    Returns
    -------
    float
        The risk ε.

    Notes
    -----
    With ``k = support`` the level is ``1 - t``, where ``t`` solves
    ``β / (N + 1) Σ_{m=k..N} C(m, k) t^(m-k) = C(N, k) t^(N-k)``. The sum is a negative binomial
    probability, which turns this into ``β P(Bin(N + 1, ε) > k) = (N + 1) ε P(Bin(N, ε) = k)``.

    Examples
    --------
    >>> round(posterior_violation_level(1000, 1e-6, 8), 6)
    0.034792
    """
    N = as_count(samples, "samples", 1)
    log_beta = _log_beta(beta)
    k = as_count(support, "support")
    if k > N:
        raise ModelError(f"support cannot exceed samples, but it is {k} of {N}.")
    return least_probability(
        lambda epsilon: (
            math.log((N + 1) * epsilon) + log_exactly(k, N, epsilon)
            <= log_beta + log_at_least(k + 1, N + 1, epsilon)
        ),
        above=k / N,
    )


def binomial_limits(
    violations: int, samples: int, beta: float, *, two_sided: bool = True
) -> tuple[float, float]:
    """Return exact (Clopper-Pearson) limits on a risk, from a count on fresh scenarios.

    Both limits hold together with confidence ``1 - beta``. With ``two_sided=False`` the lower
    limit is zero, and all of ``beta`` goes to tighten the upper one.

    Parameters
    ----------
    violations, samples : int
        How many scenarios violate, of how many.
    beta : float
        One minus the confidence.
    two_sided : bool
        Whether to find a lower limit too.

    Returns
    -------
    lower, upper : float
        The limits on the risk.

    Examples
    --------
    >>> [round(limit, 4) for limit in binomial_limits(12, 1000, 0.05)]
    [0.0062, 0.0209]
    """
    k, N = as_count(violations, "violations"), as_count(samples, "samples", 1)
    two_sided = as_flag(two_sided, "two_sided")
    if k > N:
        raise ModelError(f"violations cannot exceed samples, but it is {k} of {N}.")
    log_tail = _log_beta(beta) - (math.log(2) if two_sided else 0)
    upper = least_probability(lambda risk: log_at_most(k, N, risk) <= log_tail)
    if k == 0 or not two_sided:
        return 0.0, upper
    return least_probability(lambda risk: log_at_least(k, N, risk) > log_tail), upper


def _log_beta(beta: float) -> float:
    return math.log(as_probability(beta, "beta"))
