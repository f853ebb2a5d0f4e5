"""Semidefinite programs for a state feedback, solved again until their scaling is right."""

import math
from dataclasses import replace

import numpy as np

from ctrlrobust.conic.lmi import MARGINS, RECENTERINGS
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.types import EPS, Matrix, Vector, unit_diagonal
from ctrlrobust.lmi.certificates.performance import FeedbackCertificate
from ctrlrobust.lmi.certificates.specification import FeedbackSpecification
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.lmi.riccati.default_weights import default_weights
from ctrlrobust.lmi.riccati.guaranteed_cost import GameRiccati
from ctrlrobust.lmi.sdp.coordinates import is_near, ratios
from ctrlrobust.lmi.synthesis.lmis import SynthesisProgram, UncheckedDesign
from ctrlrobust.models.systems import is_discrete
from ctrlrobust.runtime.limits import Deadline

_WORTHWHILE = 1 - 1e-3  # a round that leaves more of the cost than this is the last
NEAR = 1.5
"""A refutation counts only in the coordinates of a solution to requirements this much easier.

It rules out the solutions within some orders of magnitude of a guess. Those of much harder
requirements may lie farther out, as when an integrator chain needs a very high or low gain.
"""
# Shares of the requirements, each about the square of the last.
_EASIER = (0.7, 0.2, 1e-2, 1e-4, 1e-8, 1e-16)


class SynthesisSearch:
    """The requirements at one level: the claims in their order, and last any input limit."""

    def __init__(
        self,
        system: Model,
        wanted: FeedbackSpecification,
        level: float,
        floor: Vector,
        deadline: Deadline,
    ) -> None:
        self.system, self.wanted, self.level, self.deadline = system, wanted, level, deadline
        self._floor = floor
        self._floored = replace(wanted, Q=wanted.Q + np.diag(floor))
        self._claims = self._floored.claims(system, level)
        self._count = len(self._claims) + (wanted.input_limit is not None)
        self._blocked: list[tuple[SynthesisSearch, UncheckedDesign]] = []

    def designs(self, guess: UncheckedDesign) -> list[FeedbackCertificate]:
        """Return checked designs, if any are found.

        A solver takes solutions that are very far from its guess for none at all. So before
        giving up, walk towards them from the guess, then from a neutral one, and then by way of
        easier requirements.
        """
        if not self.is_refuted(guess, self._count) and (found := self._optimize(guess)):
            return found
        starts = list(filter(None, (guess, self._neutral_guess())))
        feasible = next(filter(None, map(self._recenter, starts)), None) or self._approach(starts)
        return self._optimize(feasible) if feasible else []

    def conflict(self) -> list[str] | None:
        """After `designs` found none, name the first options that provably conflict."""
        for count in range(1, self._count + 1):
            if any(eased.is_refuted(near, count) for eased, near in self._blocked):
                return self.names(count)
        return None

    def names(self, count: int) -> list[str]:
        """Return the options behind the first requirements."""
        others = [*(claim.name for claim in self._claims[1:]), "input_limit"]
        return (["decay"] if self.wanted.decay else []) + others[: count - 1]

    def is_refuted(self, guess: UncheckedDesign, count: int) -> bool:
        """Tell whether a dual certificate rules out the first requirements."""
        limited = self.wanted if count > len(self._claims) else None
        claims = self.wanted.claims(self.system, self.level)  # without the floor, which asks more
        program = SynthesisProgram(claims[:count], guess.P, guess.K)
        return program.is_refuted(limited, _reach(self.wanted, guess), self.deadline)

    def _optimize(self, guess: UncheckedDesign) -> list[FeedbackCertificate]:
        """Solve again in the coordinates of each answer, for as long as that helps."""
        limited = self.wanted.input_limit is not None
        margins = list(MARGINS)
        found = list[FeedbackCertificate]()
        for count in range(8):
            program = SynthesisProgram(self._claims, guess.P, guess.K)
            solve = program.least_reach if limited and not found else program.least_cost
            candidate = solve(self.wanted, _reach(self.wanted, guess), margins[0], self.deadline)
            if candidate is None:
                break
            settled = is_near(candidate.P, guess.P)
            guess = candidate
            if certificate := certify(self.system, self.wanted, self.level, candidate):
                stalled = bool(found) and certificate.cost > _WORTHWHILE * found[-1].cost
                found.append(certificate)
                if stalled or (settled and not limited):
                    break
            elif settled or count:
                margins.pop(0)
                if not margins:
                    break
        return found

    def _recenter(self, start: UncheckedDesign) -> UncheckedDesign | None:
        """Move towards the solutions, a few orders of magnitude at a time, whatever the cost."""
        limited = None if self.wanted.input_limit is None else self.wanted
        guess, depth = start, -math.inf
        for count in range(RECENTERINGS):
            program = SynthesisProgram(self._claims, guess.P, guess.K)
            step = program.most_feasible(limited, _reach(self.wanted, guess), self.deadline)
            if step is None:
                break
            margin, guess = step
            if margin > 1e-7:
                return self._scaled_to_cost(guess)
            if count and margin < 0.8 * depth:
                break
            depth = margin
        return None

    def _approach(self, starts: list[UncheckedDesign]) -> UncheckedDesign | None:
        """Ease the requirements until they are met, then tighten them until they hold or block."""
        trials = (
            (share, self._eased(share)._recenter(start)) for share in _EASIER for start in starts
        )
        share, feasible = next((trial for trial in trials if trial[1]), (1.0, None))
        step = 4.0
        while feasible and share < 1:
            harder = min(share * step, 1)
            if closer := self._eased(harder)._recenter(feasible):
                share = harder
                feasible = closer
                step = min(step**2, 10)
            elif harder > NEAR * share:
                step = math.sqrt(harder / share)
            else:  # the first of these may be too close to the boundary to be refuted
                shares = sorted({harder, min(NEAR * harder, 1)}, reverse=True)
                self._blocked = [(self._eased(each), feasible) for each in shares]
                return None
        return feasible

    def _eased(self, share: float) -> "SynthesisSearch":
        wanted = self.wanted.eased(share)
        level = share * self.level
        return SynthesisSearch(self.system, wanted, level, self._floor, self.deadline)

    def _neutral_guess(self) -> UncheckedDesign | None:
        """Return the regulator that weighs every state, in its natural units."""
        Q, R = default_weights(self.system.nominal)
        cost = replace(self.wanted, Q=Q, R=R).claims(self.system, 0)[0]
        assert cost.weight is not None
        regulator = GameRiccati(
            cost.plants[0], cost.region, cost.weight, np.zeros(len(Q))
        ).nominal()
        if regulator is None:
            return None
        return self._scaled_to_cost(UncheckedDesign(regulator.P, regulator.K, {}))

    def _scaled_to_cost(self, guess: UncheckedDesign) -> UncheckedDesign:
        """Scale P so that it just bounds the nominal cost of the gain."""
        sys, K = self.system.nominal, guess.K
        stage = self._floored.Q + K.T @ self.wanted.R @ K
        cost = Lyapunov(sys.A - sys.B @ K, is_discrete(sys)).observability(stage)
        return guess._replace(P=guess.P * ratios(cost, guess.P).max())


def certify(
    system: Model, wanted: FeedbackSpecification, level: float, candidate: UncheckedDesign
) -> FeedbackCertificate | None:
    """Return the candidate's certificate, if it passes its check."""
    (P, K, multipliers, hinf_scale, storages), E = candidate, wanted.disturbance
    rounding = 4 * (sum(E.shape) + 4) * EPS * np.vdot(np.abs(E), np.abs(P) @ np.abs(E))
    cost = float(np.vdot(E, P @ E) + rounding)
    reach = _reach(wanted, candidate)
    proof = FeedbackCertificate(
        system, level, P, K, cost, wanted, multipliers, hinf_scale, reach, storages
    )
    return proof if proof._holds() else None


def _reach(wanted: FeedbackSpecification, design: UncheckedDesign) -> float:
    """Return a value of ``x' P x`` that holds every start, within the input limit if it can."""
    if wanted.input_limit is None:
        return math.inf
    least = float(np.linalg.eigvalsh(wanted.x0.T @ design.P @ wanted.x0)[-1])
    scaled, d = unit_diagonal(design.P)
    rows: Matrix = design.K / d / wanted.input_limit[:, None]
    usage = least * (rows * np.linalg.lstsq(scaled, rows.T, rcond=0)[0].T).sum(axis=1).max()
    return least / math.sqrt(np.clip(usage, 0.25, 1))
