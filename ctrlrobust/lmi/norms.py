"""Both bounds on a worst-case norm: the route that each kind of model takes, and its fallbacks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, cast

from ctrlrobust.design.ascent import climb, worst_plant
from ctrlrobust.lmi.approximants import bound_with_true_delays, why_unconfirmed
from ctrlrobust.lmi.certificates.cover import Ranges
from ctrlrobust.lmi.certificates.h2_pieces import H2Piece
from ctrlrobust.lmi.certificates.pieces import StabilityProof
from ctrlrobust.lmi.certificates.piecewise_h2 import PiecewiseH2Certificate
from ctrlrobust.lmi.certificates.polynomial_h2 import ParametricPlant, PolynomialPiece
from ctrlrobust.lmi.iqc.analysis import with_one_speed
from ctrlrobust.lmi.lft.conditioning import ConditionedSystem
from ctrlrobust.lmi.lft.integrators import NOT_CANCELLED, without_integrators
from ctrlrobust.lmi.lft.parametric import ParametricPolytope
from ctrlrobust.lmi.lft.plant import Model, plants_of
from ctrlrobust.lmi.mu.peaks import WHOLE_AXIS, Band
from ctrlrobust.lmi.performance.band_h2 import bound_h2_by_bands
from ctrlrobust.lmi.performance.constant_h2 import H2BranchAndBound
from ctrlrobust.lmi.performance.constant_hinf import bound_hinf
from ctrlrobust.lmi.performance.lower_bounds import h2_and_slope, hinf_and_slope
from ctrlrobust.lmi.performance.nonlinear_gain import iqc_gain
from ctrlrobust.lmi.performance.parametric_h2 import DEGREES, prove_parametric_h2
from ctrlrobust.lmi.performance.results import NormCertificate, WorstCaseNorm
from ctrlrobust.lmi.performance.upper_bounds import in_own_states, quadratic_proofs
from ctrlrobust.lmi.performance.worst_plant import WorstPlantSearch, peak_of
from ctrlrobust.lmi.results import RobustStability
from ctrlrobust.lmi.verdicts import model_stability
from ctrlrobust.models import PolytopicSystem, UncertainSystem
from ctrlrobust.runtime.limits import Deadline, blas_threads

_SEARCH_SHARE = 0.25  # of the time: the proof matters more than the perturbation
_PIECES_SHARE = 0.8  # of the time: the rest is for the quadratic bound, should the pieces fail
_TIGHT = 1.02  # the gap that is promised for a few constant parameters
_TIGHT_H2 = 1.01  # a quadratic bound this close leaves nothing to the boxes
_PROMISED_H2 = 1.03  # the gap that is promised for up to four parameters
_SMALL = 16  # states and channels, up to which a semidefinite program takes less than a second
_TINY = 8  # likewise for one on each of dozens of boxes


def bound_norm(
    model: Model,
    norm: Literal["H2", "H∞"],
    level: float,
    time_varying: bool,
    deadline: Deadline,
    band: Band = WHOLE_AXIS,
    *,
    tolerance: float | None = None,
) -> WorstCaseNorm:
    """Find a bad plant and prove a bound.

    With a ``tolerance``, an H2 bound for constant parameters is wanted only within that share of
    an attained norm, which is quicker.
    """
    if (plain := with_one_speed(model, time_varying)) is not None:
        model, time_varying = plain
    elif norm == "H∞" and band == WHOLE_AXIS:
        return iqc_gain(cast(UncertainSystem, model), level, time_varying, deadline)
    found, stands = bound_with_true_delays(
        model,
        lambda finer: _bound(finer, norm, level, time_varying, deadline, band, tolerance),
        lambda _: level,
        lambda result: result.upper,
        deadline,
    )
    if isinstance(model, PolytopicSystem) and level and not time_varying:
        return _with_parameters(found, model, deadline, tolerance)
    if stands:
        return found
    lower = found.nominal if math.isfinite(found.nominal) else 0.0
    return replace(
        found, lower=lower, perturbation=None, reason=f"No bound. {why_unconfirmed(model)}"
    )


def _with_parameters(
    quadratic: WorstCaseNorm, model: PolytopicSystem, deadline: Deadline, tolerance: float | None
) -> WorstCaseNorm:
    """Improve the bounds of a polytope by writing it with constant parameters, if they are few."""
    if quadratic.upper <= _TIGHT_H2 * quadratic.lower:
        return quadratic
    parametric = ParametricPolytope.of(model, quadratic.level)
    if parametric is None or not 0 < len(parametric.system.blocks) <= max(DEGREES):
        return quadratic
    found = _bound(parametric.system, quadratic.norm, 1.0, False, deadline, WHOLE_AXIS, tolerance)
    best = quadratic
    if found.lower > best.lower:
        weights = parametric.weights(found.perturbation)
        best = replace(best, lower=found.lower, perturbation=weights, frequency=found.frequency)
    if found.upper < best.upper or math.isinf(best.upper):
        best = replace(best, upper=found.upper, certificate=found.certificate, reason=found.reason)
    return best


def _bound(
    model: Model,
    norm: Literal["H2", "H∞"],
    level: float,
    time_varying: bool,
    deadline: Deadline,
    band: Band,
    tolerance: float | None,
) -> WorstCaseNorm:
    with blas_threads(2 * model.nominal.nstates):
        model, is_provable = without_integrators(model, level, time_varying)
        analysis = _NormAnalysis(model, norm == "H2", level, deadline)
        conditioned = analysis.conditioned
        if not is_provable:
            analysis.search()
        elif band != WHOLE_AXIS:
            assert conditioned is not None
            analysis.prove_in_band(conditioned, band)
        elif time_varying or conditioned is None or not (level and conditioned.system.blocks):
            analysis.search()
            analysis.prove_quadratic()
        elif norm == "H2":
            analysis.prove_constant_h2(conditioned, tolerance)
        else:
            analysis.prove_constant_hinf(conditioned)
    proof, frequency = analysis.proof, None
    if norm == "H∞" and math.isfinite(analysis.lower):
        frequency = peak_of(analysis.rounded.at(analysis.perturbation), band).frequency
    nominal = analysis.rounded.nominal
    return WorstCaseNorm(
        upper=math.inf if proof is None or proof.bound is None else proof.bound,
        lower=analysis.lower,
        nominal=h2_and_slope(nominal)[0] if norm == "H2" else peak_of(nominal, band).norm,
        norm=norm,
        level=level,
        certificate=proof,
        perturbation=analysis.perturbation,
        reason="" if proof else analysis.reason() if is_provable else f"No bound. {NOT_CANCELLED}",
        time_varying=time_varying,
        frequency=frequency,
        system=model,
        band=band,
    )


class _NormAnalysis:
    """The worst plant and the best proof so far.

    Attributes
    ----------
    rounded
        The model in well-conditioned states, for the searches. It takes the same perturbations.
    """

    def __init__(self, model: Model, h2: bool, level: float, deadline: Deadline) -> None:
        self.h2, self.level, self.deadline = h2, level, deadline
        self.measure = h2_and_slope if h2 else hinf_and_slope
        self.conditioned = (
            ConditionedSystem.of(model) if isinstance(model, UncertainSystem) else None
        )
        self.rounded = model if self.conditioned is None else self.conditioned.rounded
        self.lower = -math.inf
        self.perturbation: Any = None
        self.proof: NormCertificate | None = None
        self._why_unstable = ""
        self._why_infinite = _why_h2_is_infinite(model, level) if h2 else ""

    def search(self) -> None:
        """Look for the worst constant blocks. Real ones need no frequency, which is quicker."""
        deadline, model = self.deadline.share(_SEARCH_SHARE), self.conditioned
        if self.h2 or model is None or not any(model.system._structure.is_complex):
            self._offer(*worst_plant(self.rounded, self.measure, deadline, self.level))
        else:
            worst = WorstPlantSearch(model).explore(self.level, deadline)
            self._offer(worst.gain, worst.perturbation)

    def prove_quadratic(self, with_solver: bool = True) -> None:
        """Prove the bound that holds however the blocks vary in time."""
        stability = self._stability(self.rounded, time_varying=True).certificate
        if stability is None or self._why_infinite:
            return
        proofs = quadratic_proofs(
            self.rounded,
            self.level,
            self.h2,
            self.lower,
            stability.P,
            self.deadline,
            with_solver=with_solver,
        )
        if self.conditioned is not None:
            proofs = [*filter(None, map(partial(in_own_states, self.conditioned), proofs))]
        self._keep(next(iter(proofs), None))

    def prove_constant_hinf(self, model: ConditionedSystem) -> None:
        """Split the frequency axis and the ranges."""
        worst, self.proof = bound_hinf(model, self.level, self.deadline.share(_PIECES_SHARE))
        self._offer(worst.gain, worst.perturbation)
        if math.isinf(self.lower) or self._is_within(_TIGHT):
            return
        self.prove_quadratic()
        if self.proof is None and math.isfinite(self.lower):
            self._stability(self.rounded, time_varying=False)

    def prove_in_band(self, model: ConditionedSystem, band: Band) -> None:
        """Prove stability first, since pieces that cover only a band do not."""
        stability = self._stability(model.system, time_varying=False).certificate
        if isinstance(stability, StabilityProof):
            worst, self.proof = bound_hinf(model, self.level, self.deadline, band, stability)
        else:
            worst = WorstPlantSearch(model, band).explore(self.level, self.deadline)
        self._offer(worst.gain, worst.perturbation)

    def prove_constant_h2(self, model: ConditionedSystem, tolerance: float | None) -> None:
        """Take the quick routes first. A large model gets semidefinite programs only if needed."""
        system = model.system
        (plant,) = plants_of(system, self.level)
        is_parametric = all(system._structure.scalar) and len(system.blocks) in DEGREES
        order = plant.columns[1].stop
        # With one input or output, bands follow unknown dynamics as no constant multiplier does.
        suits_bands = min(system.nominal.D.shape) == 1 and any(system._structure.is_complex)
        self.search()
        if not (suits_bands and order > _SMALL) and (tolerance is None or not is_parametric):
            self.prove_quadratic(with_solver=order <= _SMALL)
        if math.isinf(self.lower) or plant.has_direct_term() or self._is_within(_TIGHT_H2):
            return
        if is_parametric and self.lower:
            self._expand(model, tolerance or 0.0)
            if self._is_within(_PROMISED_H2 + (tolerance or 0.0)) or math.isinf(self.lower):
                return
        stability = self._stability(system, time_varying=False).certificate
        if not isinstance(stability, StabilityProof):
            return
        self._why_infinite = ""
        if suits_bands:
            self._integrate(system, stability)
            if self._is_within(_PROMISED_H2) or (self.proof is not None and order > _TINY):
                return
        if not plant.impulse_enters_dynamics():
            search = H2BranchAndBound(model, self.level, self._attained_in, self._most_of_the_time)
            self._keep_pieces(model, search.pieces(), stability)
            if order > _SMALL and not self._is_within(_PROMISED_H2):
                self.prove_quadratic()
        if self.proof is None and not suits_bands:
            self._integrate(system, stability)

    def _integrate(self, system: UncertainSystem, stability: StabilityProof) -> None:
        if math.isfinite(self.lower):
            plants = [self.rounded.nominal, self.rounded.at(self.perturbation)]
            self._keep(bound_h2_by_bands(system, self.level, plants, stability, self.deadline))

    def _expand(self, model: ConditionedSystem, tolerance: float) -> None:
        (plant,) = plants_of(model.system, self.level)
        parametric = ParametricPlant(replace(plant, coordinates=model.coordinates))
        pieces = prove_parametric_h2(
            parametric, self.lower, self._attained_in, self._most_of_the_time, tolerance
        )
        self._keep_pieces(model, pieces, None)

    @property
    def _most_of_the_time(self) -> Deadline:
        return self.deadline.share(_PIECES_SHARE)

    def _attained_in(self, box: Ranges) -> float:
        """Search a box, in units of the level, and return the largest norm found so far."""
        assert isinstance(self.rounded, UncertainSystem)
        center, radius = self.level * box.center, self.level * box.radius
        self._offer(*climb(self.rounded, self.measure, self.deadline, center, radius))
        return self.lower

    def _keep_pieces(
        self,
        model: ConditionedSystem,
        pieces: Sequence[H2Piece | PolynomialPiece] | None,
        stability: StabilityProof | None,
    ) -> None:
        if pieces:
            bound = max(piece.bound for piece in pieces)
            self._keep(
                PiecewiseH2Certificate(
                    model.system, self.level, bound, tuple(pieces), stability, model.coordinates
                )
            )

    def reason(self) -> str:
        """Say why there is no proof."""
        if self._why_unstable:
            return f"No bound, since stability is not proved. {self._why_unstable}"
        if self._why_infinite:
            return f"No bound, since {self._why_infinite}"
        if math.isinf(self.lower):
            if not (nominal := model_stability(self.rounded, 0.0, True, self.deadline)):
                return f"No bound. {nominal.reason}"
            return "No bound, since the perturbation makes the system unstable or ill posed."
        cause = "time_limit ran out" if self.deadline.expired else "no proof was found"
        return f"No bound, since {cause}. The system is stable."

    def _stability(self, model: Model, time_varying: bool) -> RobustStability:
        found = model_stability(model, self.level, time_varying, self.deadline)
        self._why_unstable = "" if found else found.reason
        if found.status == "unstable":
            self.lower, self.perturbation = math.inf, found.perturbation
        return found

    def _offer(self, norm: float, perturbation: Any) -> None:
        if norm > self.lower:
            self.lower, self.perturbation = norm, perturbation

    def _keep(self, proof: NormCertificate | None) -> None:
        if proof is not None and proof.bound is not None and not self._is_below(proof.bound):
            self.proof = proof

    def _is_within(self, factor: float) -> bool:
        return self._is_below(factor * self.lower)

    def _is_below(self, bound: float) -> bool:
        return self.proof is not None and self.proof.bound is not None and self.proof.bound <= bound


def _why_h2_is_infinite(model: Model, level: float) -> str:
    plants = plants_of(model, level)
    if any(plant.has_direct_term() for plant in plants):
        return "the input can reach the output directly, in continuous time."
    if any(plant.impulse_enters_dynamics() for plant in plants):
        return (
            "an impulse reaches unknown dynamics without a filter before them. If the blocks are "
            "constant, pass time_varying=False."
        )
    return ""
