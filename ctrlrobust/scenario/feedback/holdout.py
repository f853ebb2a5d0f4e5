"""Design on some sampled plants, and test on others until a try passes.

`ctrlrobust.risk.holdout` says what a passed test proves. Nothing here affects the truth of that:
it only chooses how to share the plants out, and how near to the limits to design.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import betaincinv

from ctrlrobust.design.plants import Plants
from ctrlrobust.design.search import INSIDE, Search, Standing
from ctrlrobust.errors import InconclusiveError
from ctrlrobust.linalg.types import Indices, Vector
from ctrlrobust.risk.bounds import sample_size
from ctrlrobust.risk.guarantee import Guarantee, rounded_up
from ctrlrobust.risk.holdout import Holdout
from ctrlrobust.runtime.limits import Deadline, OutOfTime
from ctrlrobust.runtime.notices import warn
from ctrlrobust.scenario.feedback.evaluation import (
    Test,
    Verdicts,
    Workers,
    require_room_for_outcomes,
)
from ctrlrobust.scenario.feedback.scenarios import Scenarios
from ctrlrobust.scenario.feedback.sources import PlantSource, require_recorded, warn_of_repeats

USUAL_RISK = 0.05  # takes 270 held-out plants at the default beta
_FEWEST_DESIGN_SCENARIOS = 10  # with fewer, the held-out plants nearly always refuse the design
_COUNTEREXAMPLES = 20  # the worst plants of a failed try, which join the design scenarios
_FIRST_BATCH = 4  # plants; against a deadline, each batch is twice the last
# The chance that a try may fail. A margin costs performance, so a wide one is for the last try.
_FAILURE, _LAST_FAILURE = 0.2, 0.01
_TAIL = 0.05  # the share of the plants that shows how fast the scores thin out towards the worst
_LEAST_TAIL = 12  # plants, which give that rate to about 30%
_DEAREST_MARGIN = math.log(2)  # no margin may double the objective: a failed try is better
_MARGIN_STEPS = 4


class Plan(NamedTuple):
    """How many scenarios to design on, and the terms of the test."""

    design: int
    test: Holdout


class Designer(Protocol):
    """A method that can design again on more plants."""

    def optimize(self) -> Test:
        """Design a controller for the plants so far."""

    def learn(self, plants: Plants) -> None:
        """Add the worst plants of a failed try."""


class Passed(NamedTuple):
    """The plants that a controller has passed, and what that proves. The claim is not worded."""

    held_out: Scenarios
    verdicts: Verdicts
    guarantee: Guarantee
    attempt: int

    def level(self, designed: Verdicts | None = None, discarded: int = 0) -> float:
        """Return the bound on the objective, which covers any ``designed`` plants too.

        If that would take more discards than the test's, it covers all but ``discarded`` of them.
        """
        level = self.verdicts.level(self.guarantee.discarded)
        if designed is None:
            return level
        together = np.sort(np.append(designed.levels, self.verdicts.levels))
        covering = together[-1 - self.guarantee.discarded]
        return max(level, float(covering) if covering < math.inf else designed.level(discarded))


@dataclass(frozen=True, eq=False)
class Sampling:
    """A supply of plants, and the promise to earn. ``epsilon`` is None for the best they support.

    For an error's advice, ``requirement`` says what a loop is that does not fail, such as "stable",
    and ``remedy`` names the options that allow rare failures.
    """

    source: PlantSource
    epsilon: float | None
    beta: float
    discard: int
    design_samples: int | None
    workers: Workers
    deadline: Deadline
    requirement: str
    remedy: str = "discard"
    _seen: list[tuple[Indices, Indices]] = field(default_factory=list)

    @property
    def affordable(self) -> int:
        """The most plants to design on: fewer if they are large."""
        return int(np.clip(5000 * (25 / max(self.source.shape.states, 1)) ** 2, 30, 5000))

    def usual_plan(self) -> Plan:
        """Design on about as many scenarios as are held out, if that is affordable."""
        usual = self.affordable
        if self.epsilon is not None:
            held_out = sample_size(self.epsilon, self.beta, 1, discarded=self.discard)
            usual = min(max(held_out, 100), usual)
        return self.plan(usual, _FEWEST_DESIGN_SCENARIOS)

    def plan(self, usual: int, fewest: int, variables: int | None = None, spent: int = 0) -> Plan:
        """Share the scenarios out. The design gets ``usual`` many if they can be spared.

        If it is a convex program in so many ``variables``, they count toward the first try.
        ``spent`` plants are gone already, which an error must count among those needed.
        """
        available, chosen = self.source.remaining, self.design_samples
        epsilon, beta, discard = self.epsilon, self.beta, self.discard

        def convex(count: int) -> tuple[int, int] | None:
            return None if variables is None else (count, variables)

        if epsilon is None:
            needed = (chosen or variables or 1) + discard + 1
            purpose = "to design on some and hold out others"
            require_recorded(available + spent, needed + spent, purpose)
            third = min(int(available) // 3, int(available) - discard - 1)
            count = chosen or max(min(third, usual), variables or 1)
            rest = int(available) - count
            return Plan(count, Holdout.of_samples(rest, beta, discard, convex=convex(count)))
        fewest = chosen or fewest
        first = Holdout.of(epsilon, beta, discard, convex=convex(fewest)).sizes[0]
        require_recorded(
            available + spent,
            fewest + first + spent,
            f"for epsilon={epsilon:g} and beta={beta:g} "
            f"({first} to hold out, and {fewest + spent} to design on)",
            "Record more, or leave epsilon out to get the best level that these support.",
        )
        count = chosen or int(min(max(usual, fewest), available - first))
        test = Holdout.of(epsilon, beta, discard, convex=convex(count)).limited_to(
            available - count
        )
        require_room_for_outcomes(test.sizes[0])
        if math.isfinite(available) and not chosen:
            count = int(available) - sum(test.sizes)  # no recorded plant goes to waste
        return Plan(count, test)

    def draw(self, count: int) -> Plants:
        """Return plants to design on."""
        plants = self.workers.load(self.source.take(count))
        self._seen.append((plants.fingerprints(), plants.labels))
        return plants

    def examine(self, plan: Plan, designer: Designer, deadline: Deadline | None = None) -> Passed:
        """Design and test until a try passes. The plants of a failed try teach the next design.

        Raise `OutOfTime` if a test cannot end by the deadline.
        """
        terms = plan.test
        for attempt, size in enumerate(terms.sizes):
            test, held_out = (
                partial(self.workers.examine, designer.optimize()),
                self.source.take(size),
            )
            verdicts = Verdicts.join(list(_in_batches(test, held_out, deadline or Deadline())))
            if len(verdicts.failed) < size:
                raise OutOfTime
            self._seen.append((verdicts.fingerprints, np.asarray(held_out.labels)))
            failures = int(verdicts.failed.sum())
            if failures <= terms.discard or (self.epsilon is None and failures < size):
                guarantee = terms.guarantee(attempt, failures)
                if failures > terms.discard:
                    warn(
                        f"{failures} of the {size} held-out plants are not {self.requirement} in "
                        f"closed loop, so epsilon is {rounded_up(guarantee.epsilon)} where it "
                        f"could have been {rounded_up(terms.epsilon)}. A larger design_samples "
                        "makes such failures rarer."
                    )
                return Passed(held_out, verdicts, guarantee, attempt)
            counterexamples = verdicts.worst_first()[: terms.discard + _COUNTEREXAMPLES]
            designer.learn(held_out.at(counterexamples).load(self.workers.ports))
        tries = f"in the last of {attempt + 1} tries" if attempt else "and none are left"
        raise InconclusiveError(
            f"The controller suits the design scenarios, but {failures} of {size} held-out plants "
            f"are not {self.requirement}, {tries}. Design on more plants, raise epsilon, or allow "
            f"rare failures with {self.remedy}={2 * failures + 2}."
        )

    def warn_of_repeats(self) -> None:
        """Warn once if any two of the plants used so far are the same."""
        if self._seen:
            warn_of_repeats(*map(np.concatenate, zip(*self._seen, strict=True)))


def _in_batches[Part](
    work: Callable[[Scenarios], Part], scenarios: Scenarios, deadline: Deadline
) -> Iterator[Part]:
    """Work through the scenarios, or as many as the time allows, but at least a few."""
    done, start = 0, time.monotonic()
    size = _FIRST_BATCH if deadline.remaining < math.inf else len(scenarios)
    while size and done < len(scenarios):
        yield work(scenarios[done : done + size])
        done += size
        each = (time.monotonic() - start) / done + 1e-9
        size = int(min(2 * size, deadline.remaining / each))


class SampledSearch[Kind: Search]:
    """A search on the design plants that runs the risk which the test is likely to let pass.

    It discards the same share of its plants as the test will, half of them for their limits. Where
    that is too few to steer by, it keeps a margin inside the limits.
    """

    def __init__(self, search: Kind, terms: Holdout) -> None:
        self.search, self._terms, self._attempt = search, terms, 0
        self._drawn, self._least = len(search.plants), search.margins
        allowance = terms.discard / terms.sizes[0] * self._drawn
        search.discard = min(math.ceil(allowance), self._drawn - 1)
        if limits := len(search.margins):
            search.exempt = min(max(int(allowance / 2) - limits, 0), search.discard)
            search.discard -= min(limits, search.discard - search.exempt)

    def solve(self, deadline: Deadline) -> Standing:
        """Return the best controller, with a margin if it meets the limits at all.

        The scores spread less under a more conservative controller, so the margin that the first
        one asks for is too wide. The secant method finds the share of it that is needed.
        """
        search = self.search
        search.margins = self._least
        best = search.solve(deadline)
        if not (len(search.margins) and search.is_met(best)):
            return best
        wide, dearest = self._margins(best), self._objective(best) + _DEAREST_MARGIN
        low, high, lack, share = 0.0, 1.0, self._lack(best), 0.6
        for _ in range(_MARGIN_STEPS if lack > INSIDE else 0):
            if search.exhausted():
                break
            search.margins = np.maximum(self._least, share * wide)
            safer = search.descend(deadline)
            if not search.is_met(safer) or self._objective(safer) > dearest:
                search.resume(best.x)
                high, share = share, (low + share) / 2
                continue
            best, earlier, lack = safer, lack, self._lack(safer)
            if lack < 0.1 * wide.max() or lack >= earlier:
                break
            low, share = share, min(share + lack * (share - low) / (earlier - lack), high)
        return best

    def learn(self, plants: Plants) -> None:
        """Add the worst plants of a failed try."""
        self.search.add(plants)
        self.search.discard += self._terms.discard
        self.search.exempt += self._terms.discard // 2 * bool(len(self._least))
        self._attempt += 1

    def _objective(self, standing: Standing) -> float:
        return float(standing.terms[0, standing.kept].max())

    def _limits(self, standing: Standing) -> Vector:
        return standing.measured.table[self.search.problem.objectives :, standing.kept]

    def _lack(self, standing: Standing) -> float:
        return float((self._limits(standing).max(axis=1) + self._margins(standing)).max())

    def _margins(self, standing: Standing) -> Vector:
        """Return how far inside each limit the design plants must stay for the try to pass.

        Beyond the worst that is kept, the scores are taken to thin out exponentially, at the rate
        of the last few. The number of held-out plants that miss a limit is then negative binomial.
        The last try allows for the doubt in that rate too, by the Lomax distribution.
        """
        limits, terms = self._limits(standing), self._terms
        count = min(max(int(_TAIL * self._drawn), _LEAST_TAIL), limits.shape[1])
        tail = np.sort(np.maximum(limits, -1e3), axis=1)[:, -count:]
        is_last = self._attempt + 1 == len(terms.sizes)
        failure = _LAST_FAILURE if is_last else max(_FAILURE / 2**self._attempt, _LAST_FAILURE)
        # Each limit may be decided by another plant, and the failed tries' plants count as seen.
        odds = 1 / betaincinv(self.search.exempt + len(limits), terms.discard + 1, 1 - failure) - 1
        seen = self._drawn + sum(terms.sizes[: self._attempt])
        rarer = max(terms.sizes[self._attempt] / (seen * odds), 1)
        gaps = max(count - 1, 1)
        widths = gaps * (rarer ** (1 / gaps) - 1) if is_last else math.log(rarer)
        return np.asarray(widths * (tail - tail[:, :1]).sum(axis=1) / gaps)
