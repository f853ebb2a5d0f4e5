"""The search for a checked state feedback: Riccati equations first, a cone solver if need be."""

import math

from ctrlrobust.conic.lmi import is_affordable, require_solvable
from ctrlrobust.errors import InconclusiveError, InfeasibleError, ModelError
from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.lmi.certificates.performance import FeedbackCertificate
from ctrlrobust.lmi.certificates.specification import FeedbackSpecification
from ctrlrobust.lmi.lft.plant import Model, dynamic_blocks
from ctrlrobust.lmi.riccati.default_weights import state_floor
from ctrlrobust.lmi.riccati.guaranteed_cost import GameRiccati, SaddlePoint
from ctrlrobust.lmi.synthesis.continuation import NEAR, SynthesisSearch, certify
from ctrlrobust.lmi.synthesis.large import RiccatiSynthesis
from ctrlrobust.lmi.synthesis.lmis import UncheckedDesign, program_size
from ctrlrobust.models import PolytopicSystem
from ctrlrobust.models.fixed_modes import fixed_mode
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.runtime.limits import Deadline

_MANY_STATES = 60  # from here on, the last 1e-4 of the cost takes seconds
_PROGRAM_SECONDS = 60.0  # estimated: a semidefinite program is used if it takes no longer
_ADVICE = "robust_feedback, at a level of your choice, takes hundreds of states."


def quadratic_design(
    system: Model, wanted: FeedbackSpecification, level: float, deadline: Deadline
) -> FeedbackCertificate:
    """Return a design for plants that may vary in time, by the route that suits their size."""
    require_suitable(system, level, wanted)
    size = None
    if wanted.is_riccati and not (isinstance(system, PolytopicSystem) and level):
        is_large = system.nominal.nstates >= _MANY_STATES
    else:
        size = program_size(wanted.claims(system, level), len(wanted.R))
        is_large = not is_affordable(*size, Deadline(_PROGRAM_SECONDS))
    if is_large:
        synthesis = RiccatiSynthesis(system, wanted, level, deadline)
        if found := synthesis.design():
            return found
        if size and not is_affordable(*size, Deadline(min(deadline.remaining, 1e9))):
            require_movable_modes(system, level, wanted)
            cause = "time_limit ran out" if deadline.expired else synthesis.obstacle
            raise InconclusiveError(
                f"No gain could be checked at level {level:g}, and it was not shown that none "
                f"exists: {cause}. Lower level, or relax the requirements."
            )
    return FeedbackSynthesis(system, wanted, deadline).design(level)


class FeedbackSynthesis:
    """Designs for one model and specification, at any level. Each starts from the earlier ones."""

    def __init__(self, system: Model, wanted: FeedbackSpecification, deadline: Deadline) -> None:
        self.system, self.wanted, self.deadline = system, wanted, deadline
        self.polytope = isinstance(system, PolytopicSystem)
        self._saddles: list[SaddlePoint] = []
        self._stalled = False
        self._guess: UncheckedDesign | None = None
        self._floor = 1e-8 * state_floor(system.nominal, wanted.Q, wanted.R)
        share = 1e-7 if self._is_riccati(1) else 1e-5  # a cone solver needs the higher floor
        self._floor = self._game(0).fitted_floor(wanted.disturbance, share)

    def design(self, level: float) -> FeedbackCertificate:
        """Return the checked design of least cost, or raise the reason why there is none."""
        self.require_possible(level)
        require_movable_modes(self.system, level, self.wanted)
        game = self._game(level)
        saddle = self._highest_saddle(level)
        reached = self.polytope or saddle.level == level
        if reached:
            saddle = game.improve(saddle, self.wanted.disturbance, self.deadline)

        found: list[FeedbackCertificate] = []
        if self._is_riccati(level):
            found = self._by_riccati(game, saddle, level) if reached else []
            is_optimal = bool(found) and saddle.converged
            if is_optimal or not is_affordable(*self._size(level), self.deadline):
                return self._keep_best(found, level)

        search = self._search(level)
        guess = self._guess or UncheckedDesign(saddle.P, saddle.K, {})
        if not reached and self._is_refuted_beyond(saddle, level, guess):
            raise self._infeasible(level, search.names(1))
        found += search.designs(guess)
        if not found and (conflict := search.conflict()) is not None:
            raise self._infeasible(level, conflict)
        return self._keep_best(found, level)

    def _is_refuted_beyond(self, saddle: SaddlePoint, level: float, guess: UncheckedDesign) -> bool:
        """Tell whether the LMIs are infeasible just above where the Riccati equations stalled.

        Where the two routes agree that is enough, unless a singular Q has skewed the guess.
        """
        if self._floor.any():
            return False
        return self._search(min(level, NEAR * saddle.level)).is_refuted(guess, 1)

    def _keep_best(self, found: list[FeedbackCertificate], level: float) -> FeedbackCertificate:
        """Return the cheapest design, and start the next search from it."""
        if not found:
            raise self._inconclusive(level)
        best = min(found, key=lambda certificate: certificate.cost)
        self._guess = UncheckedDesign(best.P, best.K, {}) if level else None
        return best

    def require_possible(self, level: float) -> None:
        """Refuse at once a design that the theory does not cover, or whose program is too large."""
        require_suitable(self.system, level, self.wanted)
        if not self._is_riccati(level):
            require_solvable(*self._size(level), self.deadline, _ADVICE)

    def continue_in_level(self, level: float) -> float:
        """Return how far the Riccati route gets towards a level."""
        try:
            return self._highest_saddle(level).level
        except InconclusiveError:
            return 0.0

    def _highest_saddle(self, level: float) -> SaddlePoint:
        """Return the Riccati route's saddle point at ``level``, or as near to it as it gets."""
        if self.polytope or level == 0:
            saddle = next(self._game(0).continue_in_level(level, self.deadline), None)
        elif self._stalled and level > self._saddles[-1].level:
            saddle = self._saddles[-1]
        else:
            start = next(
                (saddle for saddle in reversed(self._saddles) if saddle.level <= level), None
            )
            climbed = list(self._game(level).continue_in_level(level, self.deadline, start))
            self._saddles = sorted(self._saddles + climbed, key=lambda saddle: saddle.level)
            self._stalled |= bool(climbed) and climbed[-1].level < level
            saddle = climbed[-1] if climbed else None
        if saddle is None and self.deadline.expired:
            raise self._inconclusive(level)
        if saddle is None:
            raise InconclusiveError(
                "The nominal plant's Riccati equation has no solution that could be checked. "
                "A mode may be nearly beyond the inputs' reach, or decay may be too large."
            )
        return saddle

    def _search(self, level: float) -> SynthesisSearch:
        return SynthesisSearch(self.system, self.wanted, level, self._floor, self.deadline)

    def _is_riccati(self, level: float) -> bool:
        return self.wanted.is_riccati and not (self.polytope and level)

    def _size(self, level: float) -> tuple[int, list[int]]:
        return program_size(self.wanted.claims(self.system, level), len(self.wanted.R))

    def _game(self, level: float, floored: bool = True) -> GameRiccati:
        cost = self.wanted.claims(self.system, 0 if self.polytope else level)[0]
        assert cost.weight is not None
        return GameRiccati(cost.plants[0], cost.region, cost.weight, floored * self._floor)

    def _by_riccati(
        self, game: GameRiccati, saddle: SaddlePoint, level: float
    ) -> list[FeedbackCertificate]:
        """Pad the solution until it checks. A plant that is certain keeps the regulator's gain."""
        regulator = None if game.plant.channels else self._game(level, floored=False).nominal()
        for strict in game.strict_saddles(saddle):
            for K in [strict.K] if regulator is None else [regulator.K, strict.K]:
                candidate = UncheckedDesign(strict.P, K, {"cost": strict.scalings.multiplier})
                if certificate := certify(self.system, self.wanted, level, candidate):
                    return [certificate]
        return []

    def _progress(self, level: float) -> str:
        if self._stalled and self._saddles[-1].level < level:
            return f" Gains were found up to about level {self._saddles[-1].level:.3g}."
        return ""

    def _inconclusive(self, level: float) -> InconclusiveError:
        cause = "the numerics failed"
        if self.deadline.expired:
            cause = "time_limit ran out"
        elif not is_affordable(*self._size(level), self.deadline):
            cause = "the problem is too large"
        return InconclusiveError(
            f"No gain could be checked at level {level:g}, and it was not shown that none "
            f"exists: {cause}.{self._progress(level)} Lower level, or relax the requirements."
        )

    def _infeasible(self, level: float, conflict: list[str]) -> InfeasibleError:
        asked = " and ".join(f"{name} = {getattr(self.wanted, name)}" for name in conflict)
        advice = f"Relax {conflict[-1]}, or lower level." if conflict else "Lower level."
        return InfeasibleError(
            f"At level {level:g}, the LMIs for {asked or 'stability'} have no solution."
            f"{self._progress(level)} {advice} They ask for one Lyapunov matrix for all plants and "
            f"requirements; if the parameters are constant, pass time_varying=False."
        )


def max_radius_design(
    synthesis: FeedbackSynthesis, top: float, tolerance: float
) -> tuple[FeedbackCertificate, float]:
    """Return the design at the largest level up to ``top``, and the least level that is refuted.

    The Riccati route says where to look first. From there the steps widen until the limit is
    bracketed, and then the bracket is halved.
    """
    synthesis.require_possible(top)
    best = synthesis.design(0)
    ceiling = math.inf
    failed = math.inf
    level, step = top, 4.0
    if synthesis.polytope:
        level = min(top, 1.0)
    elif (stall := synthesis.continue_in_level(top)) < top:
        level = stall * (1 if synthesis.deadline.expired else 1 - tolerance / 2) or top
        step = tolerance
    for _ in range(100):
        try:
            best = synthesis.design(level)
        except InfeasibleError:
            failed = ceiling = level
        except InconclusiveError:
            failed = level
        if best.level >= min(top, failed * (1 - tolerance)) or synthesis.deadline.expired:
            break
        if math.isinf(failed):
            level = min(top, level * (1 + step))
        else:
            level = math.sqrt(best.level * failed) or level / (1 + step)
        step = min(8 * step, 9)
    return best, ceiling


def require_suitable(system: Model, level: float, wanted: FeedbackSpecification) -> None:
    """Refuse limits on the poles if a block may have any stable poles of its own."""
    if wanted.suits(system, level) or isinstance(system, PolytopicSystem):
        return
    first = dynamic_blocks(system)[0]
    option = "decay" if wanted.decay else "damping"
    raise ModelError(
        f"{option} cannot be guaranteed, because block {system.blocks[first].name or first!r} "
        f"stands for any stable system, whose own poles may be slow and hardly damped. Drop "
        f"{option}: the cost, hinf and input_limit hold for such a block."
    )


def require_movable_modes(system: Model, level: float, wanted: FeedbackSpecification) -> None:
    """Name a mode of the nominal plant, or of a vertex, that rules the specification out."""
    plants = {"The plant": system.nominal}
    if isinstance(system, PolytopicSystem):
        plants = {"The centre of the polytope": system.nominal}
        if level >= 1:
            plants = {f"Vertex {k}": vertex for k, vertex in enumerate(system.vertices)} | plants
    for name, sys in plants.items():
        mode = fixed_mode(sys.A, sys.B, wanted.Q, wanted.region(sampling_time(sys)))
        if mode is None:
            continue
        finding = f"{name} has a mode at {name_eigenvalue(mode.eigenvalue)} that no input moves"
        if mode.limit == "stability":
            raise InfeasibleError(
                f"{finding}, so it is not stabilisable. "
                f"Add an actuator that reaches this mode, or remove it from the model."
            )
        raise InfeasibleError(
            f"{finding}, so {mode.limit} must be below {mode.value:.6g}, but it is "
            f"{getattr(wanted, mode.limit):g}."
        )
