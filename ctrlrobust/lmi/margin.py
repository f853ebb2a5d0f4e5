"""Both bounds on the level of uncertainty at which performance is lost."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ctrlrobust.linalg.types import ComplexArray
from ctrlrobust.lmi.approximants import bound_with_true_delays, why_unconfirmed
from ctrlrobust.lmi.certificates.performance import GainCertificate
from ctrlrobust.lmi.certificates.pieces import PiecewiseCertificate
from ctrlrobust.lmi.lft.conditioning import ConditionedSystem
from ctrlrobust.lmi.lft.integrators import NOT_CANCELLED, without_integrators
from ctrlrobust.lmi.mu.branch_and_bound import PoleClaim, prove_by_pieces
from ctrlrobust.lmi.performance.constant_hinf import above_reciprocal, pieces_certificate
from ctrlrobust.lmi.performance.results import RobustPerformance
from ctrlrobust.lmi.performance.upper_bounds import in_own_states, margin_by_frequency
from ctrlrobust.lmi.performance.worst_plant import WorstPlant, WorstPlantSearch
from ctrlrobust.lmi.verdicts import model_stability
from ctrlrobust.models import UncertainSystem
from ctrlrobust.runtime.limits import Deadline, OutOfTime

_SEARCH_SHARE = 0.25  # of the time: the proof matters more than the perturbation
_PIECES_SHARE = 0.8  # of the time: the rest is for the quadratic bound, should the pieces fail
_TIGHT = 1.02  # the gap that is promised for a few constant parameters
_HIGHEST_LEVEL = 4.0**7  # blocks that are harmless up to here hardly act on the norm
_GROWTH = 4.0  # of the level, for each step of the search for a bracket
_LOWEST_SHARE = 1e-12  # of the first level: a bracket that is still open there is rounding
_TOLERANCE = 2e-4  # in the logarithm of the level: far inside the gap that a proof leaves
_ROUNDS = 4  # of new starts just below the best level; the second seldom finds anything
_JUST_BELOW = 0.995


def bound_margin(
    system: UncertainSystem, gain: float | None, time_varying: bool, deadline: Deadline
) -> RobustPerformance:
    """Find the least level at which the norm reaches ``gain``, and prove one below it.

    If ``gain`` is None, the norm is held against the reciprocal of the level.
    """
    found, stands = bound_with_true_delays(
        system,
        lambda finer: _bound(finer, gain, time_varying, deadline),
        lambda result: _TIGHT * result.upper,
        lambda result: result.mu[1],
        deadline,
    )
    if stands:
        return found
    reason = "" if found.certificate else why_unconfirmed(system)
    return replace(found, upper=math.inf, perturbation=None, reason=reason)


def _bound(
    system: UncertainSystem, gain: float | None, time_varying: bool, deadline: Deadline
) -> RobustPerformance:
    system, is_provable = without_integrators(system, 1.0, time_varying)
    model = ConditionedSystem.of(system)
    search = _LeastLevelSearch(WorstPlantSearch(model), gain)
    search.explore(deadline.share(_SEARCH_SHARE))
    proofs: list[PiecewiseCertificate | GainCertificate | None] = []
    if search.level and not time_varying:
        proofs.append(_prove_margin(model, search, deadline.share(_PIECES_SHARE)))
    ceiling = _HIGHEST_LEVEL if search.best is None else search.level
    if (
        is_provable
        and ceiling
        and not any(proof and _TIGHT * proof.level >= ceiling for proof in proofs)
    ):
        quadratic = margin_by_frequency(model.rounded, gain, ceiling, deadline)
        proofs.append(quadratic and in_own_states(model, quadratic))
    proof = max(filter(None, proofs), key=lambda proof: proof.level, default=None)
    worst = search.best
    return RobustPerformance(
        lower=proof.level if proof else 0.0,
        upper=search.level,
        certificate=proof,
        perturbation=None if worst is None else worst.perturbation,
        frequency=worst.frequency if worst and math.isfinite(worst.gain) else None,
        gain=gain,
        time_varying=time_varying,
        system=system,
        reason=""
        if proof
        else _why_unproved(system, worst, deadline)
        if is_provable
        else NOT_CANCELLED,
    )


def _why_unproved(system: UncertainSystem, worst: WorstPlant | None, deadline: Deadline) -> str:
    if worst is None or worst.point.level:
        cause = "time_limit ran out" if deadline.expired else "no proof survived rounding"
        return f"Nothing is proved, since {cause}."
    if math.isinf(worst.gain):
        return model_stability(system, 0.0, True, deadline).reason
    return f"The nominal system has a gain of {worst.gain:.4g} already."


def _prove_margin(
    model: ConditionedSystem, search: "_LeastLevelSearch", deadline: Deadline
) -> PiecewiseCertificate | None:
    """Prove a level a little below that of a search, which goes on wherever the proof is stuck."""
    fixed = np.full(len(model.system.blocks) + 1, math.nan)
    if search.gain is not None:
        fixed[-1] = above_reciprocal(search.gain)
    start = _HIGHEST_LEVEL if search.best is None else search.level
    proof = prove_by_pieces(model.loop, PoleClaim(start, fixed), search.attack, deadline)
    if proof is None:
        return None
    return pieces_certificate(
        model, proof, proof.level, search.gain or above_reciprocal(proof.level)
    )


class _LeastLevelSearch:
    """Keeps the smallest blocks that raise the norm to ``gain``, or by default to ``1 / level``."""

    def __init__(self, search: WorstPlantSearch, gain: float | None) -> None:
        self.search, self.gain = search, gain
        self.best: WorstPlant | None = None

    @property
    def level(self) -> float:
        """The size of the best blocks so far."""
        return math.inf if self.best is None else self.best.point.level

    def explore(self, deadline: Deadline) -> None:
        """Raise the level until a plant fails, and then shrink its blocks."""
        nominal = self.search.nominal
        if math.isinf(nominal.gain) or (self.gain is not None and nominal.gain >= self.gain):
            self.best = nominal
            return
        if self.gain is None and nominal.gain:  # even the nominal plant fails at this level
            self.best = nominal._replace(point=nominal.point._replace(level=1 / nominal.gain))
        level = min(1.0, self.level)
        while True:
            found = self.search.explore(level, deadline)
            if self._offer(found) or level >= min(self.level, _HIGHEST_LEVEL) or deadline.expired:
                break
            level = min(_GROWTH * level, self.level)
        for _ in range(_ROUNDS):
            if self._surplus(found) < 0 or not found.point.level or deadline.expired:
                return
            self._shrink(found, deadline)
            found = self.search.explore(_JUST_BELOW * self.level, deadline)
            self._offer(found)

    def attack(self, frequency: float, Delta: ComplexArray) -> float:
        """Climb from a frequency and a Δ, and return the least level that is known to fail."""
        structure = self.search.structure
        blocks = Delta * (structure.owner < len(structure.shapes) - 1)
        if size := structure.norm(blocks):
            level = min(self.level, _HIGHEST_LEVEL) * (1 - _TOLERANCE)
            found = self.search.climb(level, frequency, blocks / max(size, level))
            if self._offer(found):
                self._shrink(found, Deadline())
        return self.level

    def _shrink(self, failing: WorstPlant, deadline: Deadline) -> None:
        """Solve for the level at which the locally worst plant just fails."""
        known = {math.log(failing.point.level): self._surplus(failing)}
        start = failing.point

        def surplus(log_level: float) -> float:
            nonlocal start
            if log_level not in known:
                deadline.check()
                # A climb follows one peak, and may leave blocks that are unstable elsewhere.
                found = self.search.measure(start._replace(level=math.exp(log_level)))
                if math.isfinite(found.gain):
                    found = self.search.climb(math.exp(log_level), start.frequency, start.direction)
                if self._offer(found):
                    start = found.point
                known[log_level] = self._surplus(found)
            return known[log_level]

        high = math.log(start.level)
        lowest = high + math.log(_LOWEST_SHARE)
        with suppress(OutOfTime):
            while surplus(low := high - math.log(_GROWTH)) >= 0:
                if (high := low) < lowest:
                    return
            brentq(surplus, low, high, xtol=_TOLERANCE, disp=False)

    def _offer(self, plant: WorstPlant) -> bool:
        """Tell whether a plant fails, and keep it if its blocks are the smallest."""
        fails = self._surplus(plant) >= 0
        if fails and plant.point.level < self.level:
            self.best = plant
        return fails

    def _surplus(self, plant: WorstPlant) -> float:
        """Return how far a norm exceeds what is allowed. The figure stays finite up to a pole."""
        ratio = plant.gain * plant.point.level if self.gain is None else plant.gain / self.gain
        return 1.0 if math.isinf(plant.gain) else (ratio - 1) / (ratio + 1)
