"""The search for a checked state feedback: Riccati equations first, a cone solver if need be."""

import math
from dataclasses import replace

import numpy as np

from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.linalg.types import EPS, Matrix, unit_diagonal
from ctrlrobust.lmi.dissipation.certificates import FeedbackCertificate
from ctrlrobust.lmi.dissipation.frames import is_near
from ctrlrobust.lmi.dissipation.game import Game, Play, state_weights
from ctrlrobust.lmi.dissipation.modes import require_movable_modes
from ctrlrobust.lmi.dissipation.plant import Model
from ctrlrobust.lmi.dissipation.program import MARGINS, is_affordable, require_solvable
from ctrlrobust.lmi.dissipation.specification import Claim, Specification
from ctrlrobust.lmi.dissipation.synthesis_program import Candidate, SynthesisProgram, program_size
from ctrlrobust.models import PolytopicSystem
from ctrlrobust.runtime.limits import Deadline

_ADVICE = (
    "Without damping, hinf and input_limit, an UncertainSystem needs only Riccati equations, "
    "which take hundreds of states. For many plants of this size, use scenario_feedback."
)
_WORTHWHILE = 1 - 1e-3  # a round that leaves more of the cost than this is the last


class Designer:
    """Designs for one model and specification, at any level. Each starts from the earlier ones."""

    def __init__(self, system: Model, wanted: Specification, deadline: Deadline) -> None:
        self.system, self.wanted, self.deadline = system, wanted, deadline
        self.polytope = isinstance(system, PolytopicSystem)
        self._plays: list[Play] = []
        self._stalled = False
        self._guess: Candidate | None = None
        self._floor = np.zeros(len(wanted.Q))
        if np.linalg.eigvalsh(unit_diagonal(wanted.Q)[0])[0] < 1e-10:
            B = system.nominal.B / np.sqrt(np.diag(wanted.R))
            share = 1e-12 if wanted.is_riccati and not self.polytope else 1e-8
            self._floor = share * state_weights(system.nominal.A, B, wanted.Q)

    def design(self, level: float) -> FeedbackCertificate:
        """Return the checked design of least cost, or raise the reason why there is none."""
        self.require_affordable(level)
        claims, by_riccati = self.wanted.claims(self.system, level), self._is_riccati(level)
        size = program_size(claims, len(self.wanted.R))
        require_movable_modes(self.system, level, self.wanted)
        game, play = self._game(level), self.highest_play(level)
        reached, found = self.polytope or play.level == level, []
        if reached:
            play = game.improve(play, self.wanted.disturbance, self.deadline)
        if reached and by_riccati:
            found = self._by_riccati(game, play, level)
            if found and play.converged:
                return found[0]
        guess = self._guess or Candidate(play.P, play.K, {})
        if not by_riccati or is_affordable(*size, self.deadline):
            if not reached:
                self._require_unrefuted(claims[:1], guess, level, None)
            found += self._by_program(guess, level)
            if not found:
                self._explain(claims, guess, level)
        if not found:
            raise InconclusiveError(self._no_answer(level))
        best = min(found, key=lambda certificate: certificate.cost)
        self._guess = Candidate(best.P, best.K, {})
        return best

    def require_affordable(self, level: float) -> None:
        """Refuse at once a design that needs a semidefinite program that is too large."""
        if not self._is_riccati(level):
            size = program_size(self.wanted.claims(self.system, level), len(self.wanted.R))
            require_solvable(*size, self.deadline, _ADVICE)

    def highest_play(self, level: float) -> Play:
        """Return the Riccati route's play at ``level``, or as far up towards it as it gets."""
        if self.polytope or level == 0:
            play = next(self._game(0).climb(level, self.deadline), None)
        elif self._stalled and level > self._plays[-1].level:
            play = self._plays[-1]
        else:
            start = next((play for play in reversed(self._plays) if play.level <= level), None)
            climbed = list(self._game(level).climb(level, self.deadline, start))
            self._plays = sorted(self._plays + climbed, key=lambda play: play.level)
            self._stalled |= bool(climbed) and climbed[-1].level < level
            play = climbed[-1] if climbed else None
        if play is None:
            require_movable_modes(self.system, level, self.wanted)
            raise InconclusiveError(
                "The nominal plant's Riccati equation has no solution that could be checked. "
                "A mode may be nearly beyond the inputs' reach, or decay may be too large."
            )
        return play

    def _is_riccati(self, level: float) -> bool:
        return self.wanted.is_riccati and not (self.polytope and level)

    def _game(self, level: float, floor: float = 1) -> Game:
        cost = self.wanted.claims(self.system, 0 if self.polytope else level)[0]
        assert cost.weight is not None
        return Game(cost.plants[0], cost.region, cost.weight, floor * self._floor)

    def _by_riccati(self, game: Game, play: Play, level: float) -> list[FeedbackCertificate]:
        """Pad the solution until it checks. A plant that is certain keeps the regulator's gain."""
        regulator = None if game.plant.channels else self._game(level, floor=0).nominal()
        for strict in game.strict_plays(play):
            for K in [strict.K] if regulator is None else [regulator.K, strict.K]:
                candidate = Candidate(strict.P, K, {"cost": strict.scalings.multiplier})
                if certificate := self._certify(candidate, level):
                    return [certificate]
        return []

    def _by_program(self, guess: Candidate, level: float) -> list[FeedbackCertificate]:
        """Solve again in the coordinates of each answer, for as long as that helps."""
        floored = replace(self.wanted, Q=self.wanted.Q + np.diag(self._floor))
        claims, limited = floored.claims(self.system, level), floored.input_limit is not None
        margins, found = list(MARGINS), list[FeedbackCertificate]()
        for count in range(8):
            program = SynthesisProgram(claims, guess.P, guess.K)
            solve = program.least_reach if limited and not found else program.least_cost
            candidate = solve(floored, self._reach(guess.P, guess.K), margins[0], self.deadline)
            if candidate is None:
                break
            settled, guess = is_near(candidate.P, guess.P), candidate
            if certificate := self._certify(candidate, level):
                stalled = bool(found) and certificate.cost > _WORTHWHILE * found[-1].cost
                found.append(certificate)
                if stalled or (settled and not limited):
                    break
            elif settled or count:
                margins.pop(0)
                if not margins:
                    break
        return found

    def _certify(self, candidate: Candidate, level: float) -> FeedbackCertificate | None:
        P, K, multipliers, hinf_scale = candidate
        E = self.wanted.disturbance
        rounding = 4 * (sum(E.shape) + 4) * EPS * np.vdot(np.abs(E), np.abs(P) @ np.abs(E))
        cost = float(np.vdot(E, P @ E) + rounding)
        reach = math.inf if self.wanted.input_limit is None else self._reach(P, K)
        certificate = FeedbackCertificate(
            self.system, level, P, K, cost, self.wanted, multipliers, hinf_scale, reach
        )
        return certificate if certificate.verify() else None

    def _reach(self, P: Matrix, K: Matrix) -> float:
        """Return a level of ``x' P x`` that holds every start, within the input limit if it can."""
        if self.wanted.input_limit is None:
            return 1.0
        start = self.wanted.initial_state
        least = float(np.linalg.eigvalsh(start.T @ P @ start)[-1])
        scaled, d = unit_diagonal(P)
        rows = K / d / self.wanted.input_limit[:, None]
        usage = least * (rows * np.linalg.lstsq(scaled, rows.T, rcond=0)[0].T).sum(axis=1).max()
        return least / math.sqrt(np.clip(usage, 0.25, 1))

    def _explain(self, claims: list[Claim], guess: Candidate, level: float) -> None:
        """Add the requirements one at a time, and blame the first that provably cannot be met."""
        for count in range(1, len(claims) + 1):
            self._require_unrefuted(claims[:count], guess, level, None)
        if self.wanted.input_limit is not None:
            self._require_unrefuted(claims, guess, level, self.wanted)

    def _require_unrefuted(
        self, claims: list[Claim], guess: Candidate, level: float, limited: Specification | None
    ) -> None:
        program = SynthesisProgram(claims, guess.P, guess.K)
        if not program.is_refuted(limited, self._reach(guess.P, guess.K), self.deadline):
            return
        names = ["decay"] * bool(self.wanted.decay) + [claim.name for claim in claims[1:]]
        names += ["input_limit"] * (limited is not None)
        asked = " and ".join(f"{name} = {np.squeeze(getattr(self.wanted, name))}" for name in names)
        advice = f"Relax {names[-1]}, or lower level." if names else "Lower level."
        raise InfeasibleError(
            f"At level {level:g}, no gain has one quadratic Lyapunov function that proves "
            f"{asked or 'stability'} for all the plants. {advice}{self._progress()} For constant "
            f"parameters, scenario_feedback is less conservative."
        )

    def _no_answer(self, level: float) -> str:
        cause = "time_limit ran out" if self.deadline.expired else "the numerics failed"
        return (
            f"No gain could be checked at level {level:g}, and {cause} before it was shown that "
            f"none exists.{self._progress()} Lower level, or relax the requirements."
        )

    def _progress(self) -> str:
        if not self._stalled:
            return ""
        return f" Stabilising gains were found up to about level {self._plays[-1].level:.3g}."
