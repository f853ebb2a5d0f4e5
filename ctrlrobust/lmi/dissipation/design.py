"""The search for a checked state feedback: Riccati equations first, a cone solver if need be."""

from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.lmi.dissipation.certificates import FeedbackCertificate
from ctrlrobust.lmi.dissipation.game import Game, Play
from ctrlrobust.lmi.dissipation.modes import require_movable_modes
from ctrlrobust.lmi.dissipation.plant import Model
from ctrlrobust.lmi.dissipation.program import is_affordable, require_solvable
from ctrlrobust.lmi.dissipation.specification import Specification
from ctrlrobust.lmi.dissipation.synthesis_program import Candidate, program_size
from ctrlrobust.lmi.dissipation.synthesis_search import NEAR, SynthesisSearch, certify
from ctrlrobust.lmi.dissipation.weights import state_floor
from ctrlrobust.models import PolytopicSystem
from ctrlrobust.runtime.limits import Deadline

_ADVICE = (
    "Without damping, hinf and input_limit, an UncertainSystem needs only Riccati equations, "
    "which take hundreds of states. For many plants of this size, use scenario_feedback."
)


class Designer:
    """Designs for one model and specification, at any level. Each starts from the earlier ones."""

    def __init__(self, system: Model, wanted: Specification, deadline: Deadline) -> None:
        self.system, self.wanted, self.deadline = system, wanted, deadline
        self.polytope = isinstance(system, PolytopicSystem)
        self._plays: list[Play] = []
        self._stalled = False
        self._guess: Candidate | None = None
        self._floor = 1e-8 * state_floor(system.nominal, wanted.Q, wanted.R)
        share = 1e-7 if self._is_riccati(1) else 1e-5  # a cone solver needs the higher floor
        self._floor = self._game(0).fitted_floor(wanted.disturbance, share)

    def design(self, level: float) -> FeedbackCertificate:
        """Return the checked design of least cost, or raise the reason why there is none."""
        self.require_affordable(level)
        require_movable_modes(self.system, level, self.wanted)
        game, play = self._game(level), self._highest_play(level)
        reached, found, conflict = self.polytope or play.level == level, [], None
        if reached:
            play = game.improve(play, self.wanted.disturbance, self.deadline)
        if reached and self._is_riccati(level):
            found = self._by_riccati(game, play, level)
        settled = found and play.converged
        if not self._is_riccati(level) or (
            not settled and is_affordable(*self._size(level), self.deadline)
        ):
            search, nearer = self._search(level), self._search(min(level, NEAR * play.level))
            guess = self._guess or Candidate(play.P, play.K, {})
            # Where the two routes agree that is enough, unless a singular Q has skewed the guess.
            if not (reached or self._floor.any()) and nearer.is_refuted(guess, 1):
                conflict = search.names(1)
            else:
                found += search.designs(guess)
                conflict = None if found else search.conflict()
        if not found:
            raise self._failure(level, conflict)
        best = min(found, key=lambda certificate: certificate.cost)
        self._guess = Candidate(best.P, best.K, {}) if level else None
        return best

    def require_affordable(self, level: float) -> None:
        """Refuse at once a design that needs a semidefinite program that is too large."""
        if not self._is_riccati(level):
            require_solvable(*self._size(level), self.deadline, _ADVICE)

    def climb(self, level: float) -> float:
        """Return how far the Riccati route gets towards a level."""
        try:
            return self._highest_play(level).level
        except InconclusiveError:
            return 0.0

    def _highest_play(self, level: float) -> Play:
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
        if play is None and self.deadline.expired:
            raise self._failure(level, None)
        if play is None:
            raise InconclusiveError(
                "The nominal plant's Riccati equation has no solution that could be checked. "
                "A mode may be nearly beyond the inputs' reach, or decay may be too large."
            )
        return play

    def _search(self, level: float) -> SynthesisSearch:
        return SynthesisSearch(self.system, self.wanted, level, self._floor, self.deadline)

    def _is_riccati(self, level: float) -> bool:
        return self.wanted.is_riccati and not (self.polytope and level)

    def _size(self, level: float) -> tuple[int, list[int]]:
        return program_size(self.wanted.claims(self.system, level), len(self.wanted.R))

    def _game(self, level: float, floored: bool = True) -> Game:
        cost = self.wanted.claims(self.system, 0 if self.polytope else level)[0]
        assert cost.weight is not None
        return Game(cost.plants[0], cost.region, cost.weight, floored * self._floor)

    def _by_riccati(self, game: Game, play: Play, level: float) -> list[FeedbackCertificate]:
        """Pad the solution until it checks. A plant that is certain keeps the regulator's gain."""
        regulator = None if game.plant.channels else self._game(level, floored=False).nominal()
        for strict in game.strict_plays(play):
            for K in [strict.K] if regulator is None else [regulator.K, strict.K]:
                candidate = Candidate(strict.P, K, {"cost": strict.scalings.multiplier})
                if certificate := certify(self.system, self.wanted, level, candidate):
                    return [certificate]
        return []

    def _failure(self, level: float, conflict: list[str] | None) -> Exception:
        progress = ""
        if self._stalled and self._plays[-1].level < level:
            progress = f" Gains were found up to about level {self._plays[-1].level:.3g}."
        if conflict is None:
            cause = "the numerics failed"
            if self.deadline.expired:
                cause = "time_limit ran out"
            elif not is_affordable(*self._size(level), self.deadline):
                cause = "the problem is too large"
            return InconclusiveError(
                f"No gain could be checked at level {level:g}, and it was not shown that none "
                f"exists: {cause}.{progress} Lower level, or relax the requirements."
            )
        asked = " and ".join(f"{name} = {getattr(self.wanted, name)}" for name in conflict)
        advice = f"Relax {conflict[-1]}, or lower level." if conflict else "Lower level."
        return InfeasibleError(
            f"At level {level:g}, the LMIs for {asked or 'stability'} have no solution.{progress} "
            f"{advice} They ask for one Lyapunov matrix for all plants and requirements; for "
            f"constant parameters, scenario_feedback is less conservative."
        )
