"""The guarantee that a design earns from samples that played no part in it.

Give each sample a figure, which is infinite if it fails. Of N fresh samples, the worst but for k is
exceeded with a probability above ε only with probability ``B(N, ε, k + 1)``, the binomial tail. A
design that fails may be improved and tried again on fresh samples. Each try spends a part of β, and
the parts add up to at most β, so the guarantee holds for whichever try is the first to pass.

References
----------
Tempo, Calafiore and Dabbene, *Randomized Algorithms for Analysis and Control of Uncertain Systems*.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

from ctrlrobust.risk.binomial import log_at_most
from ctrlrobust.risk.bounds import fast_violation_level, max_discarded, sample_size, violation_level
from ctrlrobust.risk.guarantee import Guarantee

THEOREM = "the binomial tail bound on scenarios held out from the design"
_RETRIES = 7  # they share one part of beta, which costs only its logarithm in samples
_RESERVE = 1e-6  # the least share of beta that the first try leaves to the others


@dataclass(frozen=True)
class Holdout:
    """The terms of a test, all fixed before any of its samples is seen.

    A try takes its entry of ``sizes`` in fresh samples, and passes if at most ``discard`` fail.
    ``reserve`` is the part of ``beta`` that is kept for a last try in which more do.
    """

    epsilon: float
    beta: float
    discard: int
    sizes: tuple[int, ...]
    reserve: float

    @classmethod
    def of(
        cls,
        epsilon: float,
        beta: float,
        discard: int = 0,
        *,
        retries: int = _RETRIES,
        convex: tuple[int, int] | None = None,
    ) -> Self:
        """Size the first try, and the later ones, which share what rounding the first up saves.

        ``convex`` holds the scenarios and the variables of a convex program that made the first
        design. They count toward the first try, as in FAST.
        """
        log_prior = 0.0 if convex is None else log_at_most(convex[1] - 1, convex[0], epsilon)
        log_allowed = math.log(beta * (1 - _RESERVE)) - log_prior
        first = 1
        if log_allowed < 0:
            first = sample_size(epsilon, math.exp(log_allowed), 1, discarded=discard)
        spent = math.exp(log_prior + log_at_most(discard, first, epsilon))
        share = max(beta - spent, _RESERVE * beta) / (retries + 1)
        later = sample_size(epsilon, share, 1, discarded=discard)
        return cls(epsilon, beta, discard, (first,) + (later,) * retries, share)

    @classmethod
    def within(
        cls, epsilon: float, beta: float, affordable: int, *, retries: int = _RETRIES
    ) -> Self:
        """Discard the most that a first try of ``affordable`` samples allows, if any."""
        fewest = cls.of(epsilon, beta, retries=retries)
        if affordable <= fewest.sizes[0]:
            return fewest
        discard = max_discarded(affordable, epsilon, beta * (1 - _RESERVE), 1)
        return cls.of(epsilon, beta, discard, retries=retries)

    @classmethod
    def of_samples(
        cls, count: int, beta: float, discard: int = 0, *, convex: tuple[int, int] | None = None
    ) -> Self:
        """Return the one try whose risk is the least that ``count`` samples support."""
        allowed = beta * (1 - _RESERVE)
        if convex is None:
            epsilon = violation_level(count, allowed, 1, discarded=discard)
        else:
            epsilon = fast_violation_level(convex[0], count, allowed, convex[1])
        return cls(epsilon, beta, discard, (count,), _RESERVE * beta)

    def limited_to(self, available: float) -> Self:
        """Drop the retries for which there are no samples."""
        tries = sum(sum(self.sizes[: k + 1]) <= available for k in range(len(self.sizes)))
        return replace(self, sizes=self.sizes[: max(tries, 1)])

    def guarantee(self, attempt: int, failures: int, claim: str = Guarantee.claim) -> Guarantee:
        """Return what try number ``attempt`` proves of its worst sample but for those discarded.

        More ``failures`` than ``discard`` raise the risk. That holds only for one try, which was
        run to its end and was declared the last before its samples were drawn. Each count that
        could have come up has its own part of the reserve.
        """
        size, epsilon = self.sizes[attempt], self.epsilon
        if failures > self.discard:
            epsilon = violation_level(size, self.reserve / size, 1, discarded=failures)
        discarded = max(failures, self.discard)
        return Guarantee(epsilon, self.beta, size, THEOREM, claim=claim, discarded=discarded)
