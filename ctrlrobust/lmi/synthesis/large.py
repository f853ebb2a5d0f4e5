"""State feedback for hundreds of states, by Riccati equations alone.

Each requirement changes the game whose saddle point gives the gain. An H∞ limit adds a block from
the regulated output to the disturbance, an input limit raises that input's weight, a damping ratio
weighs the modes that lack it, and a polytope is covered by one full block. The changes are little
larger than they must be for the gain to pass. The cost is then bounded again with the gain held
fixed, so each claim has its own Lyapunov matrix.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from ctrlrobust.linalg.types import Matrix, Vector, square_root, unit_diagonal
from ctrlrobust.lmi.certificates.dissipation import Multiplier
from ctrlrobust.lmi.certificates.performance import FeedbackCertificate
from ctrlrobust.lmi.certificates.specification import FeedbackSpecification
from ctrlrobust.lmi.lft.parametric import as_parametric
from ctrlrobust.lmi.lft.plant import Model, PartitionedPlant
from ctrlrobust.lmi.riccati.default_weights import state_floor
from ctrlrobust.lmi.riccati.guaranteed_cost import GameRiccati, SaddlePoint
from ctrlrobust.lmi.riccati.scalings import MultiplierParameters
from ctrlrobust.lmi.synthesis.continuation import certify
from ctrlrobust.lmi.synthesis.lmis import UncheckedDesign
from ctrlrobust.lmi.synthesis.modal_damping import DampingScalings, ModalDamping
from ctrlrobust.lmi.synthesis.polytope_cover import LARGEST_RANK, PolytopeCover
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.regions import LMIRegion
from ctrlrobust.models.structure import BlockChannels
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.runtime.limits import Deadline

_FLOOR = 1e-5  # of the cost, spent on a weight that makes a singular Q definite
_ROOM = (1e-6, 1e-4)  # shares by which P and its multiplier are raised, so that the check passes
_BISECTIONS = 3  # of the H∞ block's size: the cost is flat enough that an eighth matters little
_WITHOUT_COST = 1e3  # times the multiplier: the cost then takes no part in the H∞ inequality
_RAISES = 14  # of the inputs' weights: a safeguard, since about five are usual
_AIM, _CLOSE = 0.985, 0.97  # shares of an input limit: the one aimed at, and the least accepted
_LONGEST_RAISE = math.log(100)
_MODAL_STEPS = 14  # a safeguard: about four are usual
_LEAST_SHIFT = 0.04  # of a weak mode's decay rate, times the step: tiny shifts would only creep
_PEAKS = (
    0.95,
    0.8,
    0.6,
)  # aimed at beside the poles; the later ones, if the response is higher between them
_REFIT = 1.05  # a cost this far above the nominal one is worth fitting a polytope's cover again

type _Proof = tuple[Any, Multiplier]
"""A claim's own Lyapunov matrix, and its multiplier."""


class RiccatiSynthesis:
    """One design. Its failure proves nothing; ``obstacle`` then says where it stopped."""

    def __init__(
        self, system: Model, wanted: FeedbackSpecification, level: float, deadline: Deadline
    ) -> None:
        self.system, self.wanted, self.level, self.deadline = system, wanted, level, deadline
        self.obstacle = "the numerics failed"
        self._plain = replace(wanted, hinf=None, damping=0.0)
        is_polytope = isinstance(system, PolytopicSystem)
        (claim,) = self._plain.claims(system, 0 if is_polytope else level)
        self._plant, self._region = claim.plants[0].at_unit_level(), claim.region
        self._raises = np.zeros(len(wanted.R))  # the logarithms of the factors on R's diagonal
        self._modal_weight = np.zeros(wanted.Q.shape)
        self._peak = _PEAKS[0]
        self._damping: dict[bytes, DampingScalings] = {}  # by the gain that they were fitted to
        self._latest: dict[str, MultiplierParameters] = {}
        self._floor = 1e-8 * state_floor(system.nominal, wanted.Q, wanted.R)
        self._floor = self._game(self._plant).fitted_floor(wanted.disturbance, _FLOOR)

    def design(self) -> FeedbackCertificate | None:
        """Return a checked design, if one is found."""
        if isinstance(self.system, PolytopicSystem) and self.level and not self._cover(self.system):
            return None
        for peak in _PEAKS if self.wanted.damping else _PEAKS[:1]:
            self._peak = peak
            with suppress(np.linalg.LinAlgError):  # from modes that are nearly dependent
                if (found := self._within_hinf_limit()) is None:
                    break
                if certificate := self._certified(*found):
                    return certificate
        return None

    def _within_hinf_limit(self) -> tuple[SaddlePoint, SaddlePoint | None, _Proof | None] | None:
        """Add the proof of any H∞ limit to a design, with the least block that allows one."""
        if self.wanted.hinf is None:
            found = self._within_input_limit(0.0)
            return found and (*found, None)
        low, high, best = 0.0, 1.0, None
        for step in range(_BISECTIONS + 1):
            if self.deadline.expired or (best and step == _BISECTIONS):
                break
            share = (low + high) / 2 if step < _BISECTIONS else high
            found = self._within_input_limit(share)
            proof = found and self._hinf_proof(found[0], share)
            if found and proof:
                high, best = share, (*found, proof)
            elif found:
                low, self.obstacle = share, "no gain that was found meets hinf"
            elif best or step == _BISECTIONS - 1:
                break
            else:  # with a decay rate or an input limit, a smaller block may still do
                high = share
        return best

    def _cover(self, polytope: PolytopicSystem) -> bool:
        """Replace the polytope by a block that is fitted to the loop's signals."""
        cover = PolytopeCover.if_of_low_rank(polytope, self.level)
        nominal = self._game(self._plant).nominal()
        if cover is None:
            self.obstacle = (
                f"the vertices differ by a rank above {LARGEST_RANK}, too much at this size"
            )
        if cover is None or nominal is None:
            return False
        if self.wanted.damping and (parametric := as_parametric(polytope, self.level)):
            # Real parameters have G scalings, which the damping needs and a full block lacks.
            self._plant = self._plain.claims(*parametric)[0].plants[0]
            return True
        E, found = self.wanted.disturbance, []
        P, K, loop = nominal.P, nominal.K, nominal.closed_loop
        for _ in range(2):
            model = cover.fitted(P, K, loop.controllability(E @ E.T))
            self._plant = self._plain.claims(model, 1.0)[0].plants[0]
            self._latest.clear()
            if (saddle := self._saddle("design", self._game(self._plant))) is None:
                break
            found.append((np.vdot(E, saddle.P @ E), self._plant, saddle.scalings))
            if found[-1][0] < _REFIT * np.vdot(E, nominal.P @ E):
                break
            P, K, loop = saddle.P, saddle.K, saddle.solution.closed_loop
        if found:
            _, self._plant, scalings = min(found, key=lambda each: each[0])
            self._latest = {"design": scalings} if self.wanted.hinf is None else {}
        return bool(found)

    def _within_input_limit(self, share: float) -> tuple[SaddlePoint, SaddlePoint | None] | None:
        """Return the design for this share of the H∞ block, and any bound on its cost so far.

        The weights are found by the secant method on the logarithm of each input's peak.
        """
        plant = self._with_performance(self._plant, share) if share else self._plant
        best, last, slopes = None, None, np.full(len(self._raises), -0.4)
        for _ in range(_RAISES):
            design = self._damped(plant)
            if design is None:
                break
            if self.wanted.input_limit is None:
                return design, design if self._is_plain(share) else None
            bound = design if self._is_plain(share) else self._cost_bound(design)
            if bound is None:
                break
            peaks = self._peaks(design.K, bound.P)
            if peaks.max() < 1 - max(_ROOM):
                best = design, bound
                if (peaks[self._raises > 0] > _CLOSE).all():
                    break
            self.obstacle = "no gain that was found meets input_limit"
            misses = np.log(np.maximum(peaks, 1e-3) / _AIM)
            if last is not None:
                moved = np.abs(steps := self._raises - last[0]) > 0.05
                slopes[moved] = np.clip((misses - last[1])[moved] / steps[moved], -1, -0.1)
            last = self._raises, misses
            self._raises = np.maximum(
                self._raises - np.clip(misses / slopes, -_LONGEST_RAISE, _LONGEST_RAISE), 0
            )
            if self.deadline.expired:
                break
        return best

    def _damped(self, plant: PartitionedPlant) -> SaddlePoint | None:
        """Solve the design's game, with more weight on the weak modes until none is left."""
        R = self.wanted.R + np.diag(np.diag(self.wanted.R) * np.expm1(self._raises))
        x, _, u = self._plant.columns
        for step in range(_MODAL_STEPS):
            weight = scipy.linalg.block_diag(self.wanted.Q + self._modal_weight, R)
            design = self._saddle("design", self._game(plant, weight))
            if design is None or not self.wanted.damping:
                return design
            base = design.scalings.restricted(self._plant.channels)
            scalings = next(reversed(self._damping.values()), DampingScalings.of(base, self._plant))
            modes = self._modes(design)
            depths, self._damping[design.K.tobytes()] = modes.needed_depths(scalings, self._peak)
            missing = modes.weight_for(depths, _LEAST_SHIFT * step, self._plant.matrix[x, u], R)
            if not missing.any():
                return design
            self.obstacle = "no gain that was found meets damping"
            if self.deadline.expired or not np.isfinite(missing).all():
                break
            self._modal_weight = self._modal_weight + missing
        return None

    def _modes(self, design: SaddlePoint) -> ModalDamping:
        region = LMIRegion.of_damping(self.wanted.damping, sampling_time(self.system.nominal))
        return ModalDamping(_closed(self._plant, design.K), region)

    def _is_plain(self, share: float) -> bool:
        """Tell whether the design's game is that of the true cost."""
        return not (share or self._raises.any() or self._modal_weight.any())

    def _peaks(self, K: Matrix, P: Matrix) -> Vector:
        """Return each input's bound on the level set of P that holds x0, over its limit."""
        assert self.wanted.input_limit is not None
        reach = np.linalg.eigvalsh(self.wanted.x0.T @ P @ self.wanted.x0)[-1]
        scaled, units = unit_diagonal(P)
        rows = K / units / self.wanted.input_limit[:, None]
        return np.asarray(
            np.sqrt(reach * np.abs((rows * np.linalg.solve(scaled, rows.T).T).sum(1)))
        )

    def _cost_bound(self, design: SaddlePoint) -> SaddlePoint | None:
        """Bound the true cost of a gain. The design's own multiplier is feasible for that."""
        own = design.scalings.restricted(self._plant.channels)
        return self._saddle("cost", self._game(_closed(self._plant, design.K)), own)

    def _hinf_proof(self, design: SaddlePoint, share: float) -> _Proof | None:
        """Return the storage and the multiplier that prove the whole H∞ limit for a gain."""
        plant = _closed(self._with_performance(self._plant, 1.0), design.K)
        game = self._game(plant, region=LMIRegion.of_decay(0, plant.discrete))
        scalings = design.scalings.with_last_block_times(1 / share).times(_WITHOUT_COST)
        if (saddle := game.saddle(1.0, scalings)) is None:
            return None
        weight = scalings.multiplier.on_w[-1, -1]
        return saddle.P / weight, scalings.restricted(self._plant.channels).multiplier.times(
            1 / weight
        )

    def _certified(
        self, design: SaddlePoint, bound: SaddlePoint | None, hinf: _Proof | None
    ) -> FeedbackCertificate | None:
        proofs = {"hinf": hinf} if hinf else {}
        if self.wanted.damping:
            if (
                damping := self._modes(design).proof(self._damping[design.K.tobytes()], design.P)
            ) is None:
                return None
            proofs["damping"] = damping
        storages = {name: storage for name, (storage, _) in proofs.items()} or None
        bound = bound or self._cost_bound(design)
        for P, multiplier in self._with_room(design.K, bound) if bound else ():
            multipliers = {"cost": multiplier} | {name: own for name, (_, own) in proofs.items()}
            if isinstance(self.system, PolytopicSystem):  # its check goes from vertex to vertex
                multipliers = dict.fromkeys(multipliers, Multiplier.of_blocks((), ()))
            candidate = UncheckedDesign(P, design.K, multipliers, storages=storages)
            if certificate := certify(self.system, self.wanted, self.level, candidate):
                return certificate
        return None

    def _with_room(self, K: Matrix, bound: SaddlePoint) -> Iterator[tuple[Matrix, Multiplier]]:
        """Yield P and its multiplier with ever more room for rounding, by scaling at first."""
        for room in _ROOM:
            yield (1 + room) * bound.P, bound.scalings.times(1 + room).multiplier
        game = self._game(_closed(self._plant, K))
        if analysed := game.boosted(1.0, bound.scalings):
            yield from (
                (each.P, each.scalings.multiplier) for each in game.strict_saddles(analysed)
            )

    def _saddle(
        self, purpose: str, game: GameRiccati, known: MultiplierParameters | None = None
    ) -> SaddlePoint | None:
        """Solve a game for its best multiplier, from the latest that served the same purpose."""
        latest = self._latest.get(purpose)
        saddle = latest and (game.saddle(1.0, latest) if known else game.boosted(1.0, latest))
        saddle = saddle or (known and game.boosted(1.0, known))
        if not saddle:
            reached = list(game.continue_in_level(1.0, self.deadline))
            if not reached or reached[-1].level < 1:
                asked = "uncertainty" if self.wanted.hinf is None else "uncertainty and hinf"
                self.obstacle = f"the Riccati equations found no gain for this {asked}"
                return None
            saddle = reached[-1]
        saddle = game.improve(saddle, self.wanted.disturbance, self.deadline)
        self._latest[purpose] = saddle.scalings
        return saddle

    def _game(
        self, plant: PartitionedPlant, weight: Matrix | None = None, region: LMIRegion | None = None
    ) -> GameRiccati:
        weight = scipy.linalg.block_diag(self.wanted.Q, self.wanted.R) if weight is None else weight
        return GameRiccati(plant, region or self._region, weight, self._floor, quick=True)

    def _with_performance(self, plant: PartitionedPlant, share: float) -> PartitionedPlant:
        """Add a last block, from the regulated output to the disturbance, of the size share / γ."""
        wanted, n = self.wanted, plant.states
        assert wanted.hinf is not None
        outputs = wanted.regulated
        if outputs is None:
            outputs = scipy.linalg.block_diag(square_root(wanted.Q), square_root(wanted.R))
        E, w, z = wanted.disturbance, plant.columns[1].stop, plant.rows[1].stop
        rows = np.hstack([outputs[:, :n], np.zeros((len(outputs), w - n)), outputs[:, n:]])
        matrix = np.vstack([plant.matrix[:z], rows, plant.matrix[z:]])
        columns = np.pad(E * (share / wanted.hinf), [(0, len(matrix) - n), (0, 0)])
        block = BlockChannels(w - n + np.arange(E.shape[1]), z - n + np.arange(len(rows)), False)
        matrix = np.hstack([matrix[:, :w], columns, matrix[:, w:]])
        return replace(plant, matrix=matrix, channels=(*plant.channels, block))


def _closed(plant: PartitionedPlant, K: Matrix) -> PartitionedPlant:
    """Return the plant under ``u = -K x``, with no input left."""
    x, w, u = plant.columns
    matrix = plant.matrix[:, : w.stop].copy()
    matrix[:, x] -= plant.matrix[:, u] @ K
    return replace(plant, matrix=matrix)
