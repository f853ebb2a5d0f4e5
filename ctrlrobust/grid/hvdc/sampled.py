"""Choose and tune the links for the weakest modes of the sampled grids and listed conditions.

The first design keeps the links of the nominal grid, and nearly its damping. It is checked on a
pool of grids. If it misses there, the nominal damping is given up, and then the links are chosen
again for the grids that came out worst. The amount of work is counted, so the clock plays no part
unless a time limit is reached.

A large grid affords a pool of only a few samples, while its test fails on the worst of hundreds. So
its pool is large too, but is ranked by an estimate, and only the worst samples are solved.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

import numpy as np

from ctrlrobust.grid.conditions import ConditionSampler, OperatingCondition
from ctrlrobust.grid.hvdc.criterion import NOTICEABLE, DampingCriterion, Stability
from ctrlrobust.grid.hvdc.designs import Attempt
from ctrlrobust.grid.hvdc.links import ControlledLinks
from ctrlrobust.grid.hvdc.measure import (
    CONDITION_EDGE,
    SAMPLE_EDGE,
    NominalGoal,
    SampleGoal,
    poles_only,
)
from ctrlrobust.grid.hvdc.results import HVDCPlacement
from ctrlrobust.grid.hvdc.sampling import Seeds, map_grids, spawn
from ctrlrobust.grid.hvdc.siting import DampingSiting
from ctrlrobust.grid.hvdc.tuning import GoalPlant, LinkTuning
from ctrlrobust.grid.linear import LinearGrid, oscillating
from ctrlrobust.grid.links.dynamics import LinkModel
from ctrlrobust.grid.links.plants import PlantSampler, least_damping
from ctrlrobust.linalg.modes import Eigensystem
from ctrlrobust.linalg.types import Indices, Mask, Vector
from ctrlrobust.risk.holdout import Holdout
from ctrlrobust.runtime.limits import Deadline

type Member = OperatingCondition | np.random.SeedSequence  # a listed condition, or a sample

_STEPS, _REDESIGN_STEPS = 40, 15  # for each working set
_SAMPLES, _CONDITIONS = 16, 32  # the most that one tuning works on
_POOL_WORK = 5e7  # in states cubed: 400 grids of 50 states, which take half a second
_POOL_SHARE = 0.25  # of the grids that will test the design
# The pool may have this part of the share of misses that the test allows. The design has seen the
# pool, and both counts are random.
_CAUTION = 1 / 3
# For the sake of the samples, the first design may give up this much nominal damping ratio, but
# only what it has beyond the criterion and the reserve.
_TRADED, _RESERVE = 0.015, 0.01
_HAIR = 0.001  # of damping ratio: a floor this far below a pole does not hold the search back
# A miss gets as many further designs as this many states cubed can check, within these limits.
_REDESIGN_WORK, _REDESIGNS = 2e9, (4, 10)
_NEW_SETS = 3  # sets of links that are tuned after one screening
_CHEAP = 30  # a draw without its poles costs no more than the poles of so many states
_HOPELESS = 0.5  # if more of the pool still misses after a screening, another will not do
# A redesign looks at this share of the pool, the worst, and most closely at the very worst. Those
# alone are too special: a design for them fails on others.
_CRITICAL_SHARE, _SCREENED = 0.4, 32
# A ranked pool has this many times the grids of the test. Its redesigns look at a smaller share of
# it, since not one grid may miss. The estimate follows so many of the weakest modes.
_RANKED_POOL, _RANKED_SHARE, _RANKED_MODES = 2, 0.08, 30
_LARGEST_POOL = 3000  # which takes some seconds to rank


@dataclass(frozen=True, eq=False)
class _Checked:
    """A tuning, and for each member of the pool its merit and whether it misses or is unstable.

    ``tolerated`` samples may miss. A real pole that grows without links is not held against it, as
    no design could move that; ``is_doomed`` says whether some member has one.
    """

    tuning: LinkTuning
    merits: Vector
    misses: Mask
    unstable: Mask
    is_sample: Mask
    tolerated: int
    is_met_nominally: bool
    is_doomed: bool
    has_reserve: bool  # whether the samples are far enough above the criterion for the test

    @property
    def standing(self) -> tuple[bool, bool, int, bool, bool]:
        """What it achieves, the most important first."""
        listed, sampled = (
            int(self.misses[kind].sum()) for kind in (~self.is_sample, self.is_sample)
        )
        is_met = sampled <= self.tolerated
        # A rarer grid than the pool holds may be unstable if one of its own is nearly so.
        has_room = is_met and self.has_reserve and bool(self.merits[self.is_sample].min() >= 0)
        return self.is_met_nominally, not self.unstable.any(), -listed, is_met, has_room

    @property
    def meets(self) -> bool:
        return self.standing[:-1] == (True, True, 0, True)

    @property
    def passes(self) -> bool:
        return self.meets and self.standing[-1]

    @property
    def merit(self) -> float:
        """The merit of the worst listed condition, or of the worst sample that may not miss."""
        sampled = np.sort(self.merits[self.is_sample])[self.tolerated]
        return float(self.merits[~self.is_sample].min(initial=sampled))

    def beats(self, other: "_Checked") -> bool:
        """Tell whether it is worth giving up the other, which tends to be better nominally."""
        return (self.standing, self.merit) > (other.standing, other.merit + NOTICEABLE)

    def worst_conditions(self, count: int) -> Indices:
        """Return the places of the worst listed conditions."""
        order = np.argsort(self.merits, kind="stable")
        return order[~self.is_sample[order]][:count]

    def critical_samples(self, count: int, share: float) -> Indices:
        """Return the places of samples from the worst on, at widening intervals."""
        order = np.argsort(self.merits, kind="stable")
        order = order[self.is_sample[order]]
        steps = np.arange(min(count, len(order)))
        spare = max(share * len(order) - len(steps), 0)
        return order[steps + (spare * (steps / len(steps)) ** 2).astype(int)]


class DampingSearch:
    """The search of a study whose goal is the damping."""

    def __init__(
        self,
        siting: DampingSiting,
        grids: ConditionSampler,
        test: Holdout,
        rng: np.random.Generator,
        executor: Executor | None,
    ) -> None:
        self._siting, self._grids, self._executor = siting, grids, executor
        self._tuning, self._order = siting.tunings[0], siting.problem.loop_order
        self.converged = siting.converged
        size = max(int(min(_POOL_WORK / self._order**3, _POOL_SHARE * test.sizes[0])), _SAMPLES)
        self._tolerated = int(_CAUTION * size * test.discard / test.sizes[0])
        nominal = [OperatingCondition(k) for k in range(len(grids.models))]
        listed = [each for each in grids.conditions if each not in (*nominal, *grids.failures)]
        is_ranked = not test.discard and grids.inertia > 0
        ranked = min(_RANKED_POOL * test.sizes[0], _LARGEST_POOL) if is_ranked else 0
        seeds = spawn(rng, max(size, ranked))
        self._pool: list[Member] = [*seeds, *listed]
        self._solved = size
        self._draws: list[tuple[Vector, float]] = []  # of the first members, if they are ranked
        if is_ranked:
            sampler = PlantSampler(grids, self._tuning.link, self._tuning.buses)
            self._draws = map_grids(partial(_inertia_and_delay, sampler), seeds, _CHEAP, executor)
        work = (size + 2 * len(listed)) * self._order**3
        self._redesigns = int(np.clip(_REDESIGN_WORK / work, *_REDESIGNS))
        self._held: list[GoalPlant] = []
        self._unlearnt: list[Member] = []
        self._is_released = False
        self._tried: list[_Checked] = []

    def design(self, deadline: Deadline) -> Attempt:
        """Return the best design for the pool so far."""
        if not self._is_released:
            self._tune_with_hold(deadline)
        best = self._check(self._tuning)
        self._tried = [best]
        if best.is_met_nominally and not best.passes:
            best = self._redesigned(best, deadline)
        self._tuning = best.tuning
        self.converged &= not deadline.expired
        is_spent = self._is_released and not self._redesigns
        is_final = best.is_doomed or bool(best.unstable.any()) or is_spent
        return Attempt(best.tuning.links, is_final, expects_to_meet=best.meets)

    def learn(self, seeds: Seeds) -> None:
        """Add grids on which the last design failed."""
        self._unlearnt = [*seeds]
        self._pool += seeds

    def placement(self) -> HVDCPlacement:
        """Describe the last design's links, and how they were chosen."""
        if not self._is_released:
            return self._siting.placement()
        others = sorted(self._tried, key=lambda each: (each.standing, each.merit), reverse=True)
        chosen = next(each for each in others if each.tuning is self._tuning)
        ranked = [(each.tuning, each.merit) for each in (chosen, *others)]
        return self._siting.placement(ranked)

    def _tune_with_hold(self, deadline: Deadline) -> None:
        """Tune for some samples and conditions, as far as the nominal grid can spare."""
        if not self._held:
            tuning = self._tuning.improved(self._tuning.nominal, _STEPS, deadline)
            needed = tuning.criterion.least + _RESERVE
            held = min(tuning.damping - _HAIR, max(needed, tuning.damping - _TRADED))
            self._tuning = tuning
            self._held = [
                GoalPlant(
                    plant, replace(goal, held=held) if isinstance(goal, NominalGoal) else goal
                )
                for plant, goal in tuning.nominal
            ]
            listed: list[Member] = [m for m in self._pool if isinstance(m, OperatingCondition)]
            if len(listed) > _CONDITIONS:
                worst = self._check(tuning).worst_conditions(_CONDITIONS)
                listed = [self._pool[k] for k in worst]
            places = self._ranking(tuning) if self._draws else range(_SAMPLES)
            self._unlearnt = [*(self._pool[k] for k in places[:_SAMPLES]), *listed]
        self._held += self._plants(self._tuning, self._unlearnt, at_ends=True)
        self._tuning = self._tuning.improved(self._held, _STEPS, deadline, self._executor)

    def _redesigned(self, best: _Checked, deadline: Deadline) -> _Checked:
        """Tune the same links for the critical grids, then others, until a design passes."""
        guide, is_retuned = best, False
        share = _RANKED_SHARE if self._draws else _CRITICAL_SHARE
        while self._redesigns and not deadline.expired:
            first, tried = best, len(self._tried)
            samples = guide.critical_samples(_SCREENED, share)
            conditions = guide.worst_conditions(_SAMPLES // 2)
            # The very worst samples are left out where a few may miss, but not if they near
            # instability.
            working = samples[min(self._tolerated // 2, 2) :: max(len(samples) // _SAMPLES, 1)]
            below_floor = samples[guide.merits[samples] < 0][: _SAMPLES // 2]
            places = np.unique(np.r_[working, conditions, below_floor])
            members = [self._pool[k] for k in places]
            own = [] if is_retuned else [self._unwidened(best.tuning)]
            for tuning in chain(own, self._other_links(best, np.r_[conditions, samples])):
                plants = [*tuning.nominal, *self._plants(tuning, members, at_ends=False)]
                start = tuning if own and tuning is own[0] else tuning.backed_off(plants)
                tuned = start.improved(plants, _REDESIGN_STEPS, deadline, self._executor)
                self._tried.append(self._check(tuned))
                self._redesigns -= 1
                if self._tried[-1].beats(best):
                    best, self._is_released = self._tried[-1], True
                if best.passes or not self._redesigns or deadline.expired:
                    return best
            if len(self._tried) == tried or best.misses.mean() > _HOPELESS:
                break
            # The same grids would give the same links again. Another design finds others hard.
            is_retuned = best is first
            guide = self._tried[-1] if is_retuned else best
        return best

    def _unwidened(self, tuning: LinkTuning) -> LinkTuning:
        """Go back to the criterion's own band, which the samples have shown to hold weak modes."""
        problem = self._siting.problem
        if tuning.criterion == problem.criterion:
            return tuning
        return replace(tuning, criterion=problem.criterion).on([k.linear for k in problem.models])

    def _other_links(self, best: _Checked, places: Indices) -> Iterator[LinkTuning]:
        """Yield the sets of links that a screening on these members proposes."""
        problem, held = self._siting.problem, best.tuning
        if len(problem.candidates.pairs) == problem.candidates.count:
            return
        drawn = (_drawn(self._grids, held.link, held.buses, self._pool[k]) for k in places)
        cases = [(grid, float(np.ravel(delays[-1])[0])) for grid, delays in drawn]
        selected = held.proposal.selected
        proposed = self._siting.for_samples(cases, selected, self._executor)
        fresh = (each for each in proposed if not np.array_equal(each.proposal.selected, selected))
        for tuning in islice(fresh, _NEW_SETS):
            yield tuning.on([model.linear for model in problem.models])

    def _plants(
        self, tuning: LinkTuning, members: Sequence[Member], *, at_ends: bool
    ) -> list[GoalPlant]:
        reduce = partial(_plants, replace(tuning, nominal=()), self._grids, at_ends)
        found = map_grids(reduce, members, self._order, self._executor)
        return [plant for plants in found for plant in plants]

    def _check(self, tuning: LinkTuning) -> _Checked:
        criterion = self._siting.problem.criterion
        stability = self._siting.problem.stability
        figures = partial(_figures, tuning.links, self._grids, stability, criterion)
        ranking = self._ranking(tuning) if self._draws else np.zeros(0, np.intp)
        unsolved = ranking[self._solved :]
        solved = np.setdiff1d(np.arange(len(self._pool)), unsolved)
        # The unsolved samples count as met, and stay in the order of their estimates.
        merits, dampings, doomed = np.zeros((3, len(self._pool)))
        merits[unsolved], dampings[unsolved] = 1 + np.arange(len(unsolved)), 1
        found = map_grids(figures, [self._pool[k] for k in solved], self._order, self._executor)
        merits[solved], dampings[solved], doomed[solved] = np.transpose(found)
        is_sample = np.array([not isinstance(each, OperatingCondition) for each in self._pool])
        is_widened = tuning.criterion != criterion  # as the band has no weak mode of its own
        reserve = dampings[is_sample].min() - criterion.least
        return _Checked(
            tuning,
            merits,
            misses=dampings < criterion.least,
            unstable=np.isinf(dampings),
            is_sample=is_sample,
            tolerated=self._tolerated,
            is_met_nominally=(tuning.damping >= criterion.least or is_widened)
            and tuning.merit >= 0,
            is_doomed=bool(doomed.any()),
            has_reserve=bool(reserve >= NOTICEABLE or not self._draws),
        )

    def _ranking(self, tuning: LinkTuning) -> Indices:
        """Order the ranked samples from the worst, by what their inertias do to the nominal loop.

        An inertia divides a row of A. In the basis of the weak modes Λ, with left and right vectors
        L and R, that gives ``(I + L diag(1 / factors - 1) R) Λ``, which is small.
        """
        problem, grid, estimates = self._siting.problem, self._grids.models[0].linear, []
        goal = SampleGoal.of(problem.criterion, problem.modes[0].eigenvalues, SAMPLE_EDGE)
        for delay in tuning.link.delay:
            loop = Eigensystem.of(tuning.links.closed(grid, delay)[0])
            swings = np.flatnonzero(oscillating(loop.values))
            scores = goal.rate(loop.only(swings))[0]
            poles, left, right = loop.only(
                swings[np.argsort(-scores, kind="stable")[:_RANKED_MODES]]
            )
            left, right = left[:, grid.speeds], right[grid.speeds] * poles
            moved = (
                np.diag(poles) + left * (1 / factors - 1) @ right for factors, _ in self._draws
            )
            estimates.append([goal.merit(poles_only(A)) for A in moved])
        late = np.array([share for _, share in self._draws])
        return np.argsort((1 - late) * estimates[0] + late * estimates[1], kind="stable")


def _inertia_and_delay(sampler: PlantSampler, seed: np.random.SeedSequence) -> tuple[Vector, float]:
    """Return a sample's factors on the nominal machines' inertia, and where its mean delay lies.

    That is 0 at the start of the range and 1 at its end.
    """
    sample, delays = sampler.draw(np.random.default_rng(seed))
    buses, (low, high) = sampler.grids.models[0].machines.bus, sampler.link.delay
    factors = sample.inertia
    if not np.array_equal(buses, sample.machine_buses):
        by_bus = dict(zip(sample.machine_buses.tolist(), factors, strict=True))
        factors = np.array([by_bus.get(bus, 1.0) for bus in buses.tolist()])
    return factors, float(delays.mean() - low) / (high - low or 1)


def _drawn(
    grids: ConditionSampler, link: LinkModel, pairs: Indices, member: Member
) -> tuple[LinearGrid, list[Vector | float]]:
    """Return a sample's grid with its delays, or a listed condition's with both ends of theirs."""
    if isinstance(member, OperatingCondition):
        steady = grids.steady(member)
        assert steady is not None
        return steady.grid, [*sorted({*link.delay})]
    sample, delays = PlantSampler(grids, link, pairs).draw(np.random.default_rng(member))
    return sample.grid, [delays]


def _edge(member: Member) -> float:
    return CONDITION_EDGE if isinstance(member, OperatingCondition) else SAMPLE_EDGE


def _plants(
    tuning: LinkTuning, grids: ConditionSampler, at_ends: bool, member: Member
) -> list[GoalPlant]:
    """Return a member's plants. With ``at_ends``, a sample has one at the longest delay too."""
    grid, delays = _drawn(grids, tuning.link, tuning.buses, member)
    if at_ends and not isinstance(member, OperatingCondition):
        delays += sorted({*tuning.link.delay})[1:]
    return tuning.plants(grid, delays, _edge(member))


def _figures(
    links: ControlledLinks,
    grids: ConditionSampler,
    stability: Stability,
    criterion: DampingCriterion,
    member: Member,
) -> tuple[float, float, bool]:
    """Return a member's merit, its least damping, and whether it is beyond the links' help.

    The damping is minus infinity if it is unstable.
    """
    grid, delays = _drawn(grids, links.model, links.pairs, member)
    unlinked = np.linalg.eigvals(grid.A) + 0j
    if is_doomed := stability.is_beyond_links(unlinked):
        stability = Stability(drift=np.inf)
    goal = SampleGoal.of(criterion, unlinked, _edge(member))
    loops = [poles_only(links.closed(grid, delay)[0]) for delay in delays]
    damping = min(
        least_damping(loop.values, criterion.band)
        if stability.holds(loop.values, unlinked)
        else -np.inf
        for loop in loops
    )
    return min(map(goal.merit, loops)), damping, is_doomed
