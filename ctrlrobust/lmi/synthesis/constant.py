"""State feedback for constant parameters: design for the worst plants, and then prove the gain.

No one Lyapunov matrix has to serve all the plants, so the gain can be far cheaper than that for
parameters which vary in time, and can exist where that one does not. The gain minimises the worst
cost of a few plants, which each worse plant that is found joins. The analyses then prove it.

References
----------
Apkarian, Dao and Noll, *Parametric robust structured control design*.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import control
import numpy as np
import scipy.linalg

from ctrlrobust.design.ascent import Figure, worst_plant
from ctrlrobust.design.lq_cost import LQCost
from ctrlrobust.design.plants import Plants
from ctrlrobust.design.regulator import GainSearch
from ctrlrobust.errors import InconclusiveError, InfeasibleError
from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.linalg.types import EPS, ComplexArray, Matrix, square_root
from ctrlrobust.lmi.certificates.constant_feedback import ConstantFeedbackCertificate, claimed_loops
from ctrlrobust.lmi.certificates.specification import FeedbackSpecification
from ctrlrobust.lmi.lft.plant import Model, dynamic_blocks
from ctrlrobust.lmi.norms import bound_norm
from ctrlrobust.lmi.performance.lower_bounds import h2_and_slope, hinf_and_slope
from ctrlrobust.lmi.verdicts import stability_of
from ctrlrobust.models.fixed_modes import fixed_mode
from ctrlrobust.models.regions import LMIRegion, PoleRegion
from ctrlrobust.models.systems import sampling_time
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline

_MOST_CORNER_PARAMETERS = 5  # up to here, the design starts with all the corners
_ROUNDS = 20  # of the search for worse plants: a safeguard, since two or three are usual
_ATTEMPTS = 6  # at a proof, each of which adds a plant or aims further inside a limit
_WORSE = 1e-3  # relative: a plant that does worse by less is not worth another design
_REDESIGN = 0.02  # of the cost: a plant this much worse, found by the proof, is worth another
# How far inside a limit the design first aims: the usual gap of its proof.
_POLE_MARGIN, _NORM_MARGIN = 0.005, 0.021
_FURTHER = 5  # the factor on that margin after each failure
_TOLERANCE, _TOLERANCE_IF_LARGE, _LARGE = 0.005, 0.02, 12  # of the H2 norm's proof, by the states
_GUARD = 1e-7  # the weight on every state, so that no mode can drift to the boundary at no cost
_ROUNDING = 1e-9  # of the cost, for the square roots of Q and R
_DESIGN_SHARE = 0.4  # of the time that is left: a gain is worth nothing without its proof


class _ProvableRegion(PoleRegion):
    """The region, with its damping in discrete time narrowed to the lens that can be proved.

    The lens is ``2 (a Re s + b |Im s|) + |s|² < 0`` for ``s = z - 1``. Divided by ``2 b |s|``, that
    is the share by which a slow pole misses the damping.
    """

    def violations(self, poles: ComplexArray) -> Matrix:
        shares = super().violations(poles)
        if self.dt and self.damping:
            shares[..., 1] = np.maximum(self._lens(poles)[0], -1)
        return shares

    def violation_slopes(self, poles: ComplexArray) -> ComplexArray:
        slopes = super().violation_slopes(poles)
        if self.dt and self.damping:
            share, slope = self._lens(poles)
            slopes[..., 1] = slope * (share > -1)
        return slopes

    def _lens(self, poles: ComplexArray) -> tuple[Matrix, ComplexArray]:
        linear, s = LMIRegion.of_damping(self.damping, self.dt).linear, poles - 1
        turn, size = np.where(s.imag < 0, linear, linear.conjugate()), np.abs(s) + EPS**2
        share = (2 * (turn * s).real + size**2) / (2 * linear.imag * size)
        return share, (turn + s.conj()) / (linear.imag * size) - share * s.conj() / size**2


class ConstantSynthesis:
    """One design. ``model`` and ``level`` are those of `as_parametric`."""

    def __init__(
        self,
        model: UncertainSystem,
        level: float,
        wanted: FeedbackSpecification,
        deadline: Deadline,
    ) -> None:
        self.model, self.level, self.wanted, self.deadline = model, level, wanted, deadline
        self.region = _ProvableRegion(wanted.decay, wanted.damping, sampling_time(model.nominal))
        self.attained = math.inf
        self._tolerance = _TOLERANCE if model.nstates <= _LARGE else _TOLERANCE_IF_LARGE
        self._plants: list[control.StateSpace] = []
        # Dynamics that a proof finds add states which K cannot read: that is output feedback.
        self._takes_dynamics = bool(dynamic_blocks(model)) and wanted.hinf is None
        cost = LQCost(Q=wanted.Q, R=wanted.R, E=wanted.disturbance, state_feedback=True)
        if self._takes_dynamics:
            cost = LQCost(Q=self._weight, R=wanted.R, E=self._disturbance)
        self._search = GainSearch(
            self._numbered(self._corners()), cost, region=self.region, hinf=self._peak_limit()
        )
        self._search.regularize(_GUARD)
        poles, norm = bool(wanted.decay or wanted.damping), wanted.hinf is not None
        self._search.margins = np.array([_POLE_MARGIN] * poles + [_NORM_MARGIN] * norm)

    def design(
        self, system: Model, level: float, rival: float = math.inf
    ) -> ConstantFeedbackCertificate | None:
        """Return the cheapest gain that is proved, for the user's ``system`` and ``level``.

        None means that no proof could come far enough below the cost ``rival`` to be worthwhile.
        """
        found: list[ConstantFeedbackCertificate] = []
        reason = ""
        for _ in range(_ATTEMPTS):
            K = self._gain(must_meet=not found)
            if K is None:
                break
            if rival <= (1 + self._tolerance) ** 2 * self.attained and not found:
                return None
            designed_for = self.attained
            proofs, reason, can_retry = self._prove(K)
            if not reason:
                cost = proofs["cost"].bound ** 2 * (1 + _ROUNDING)
                found.append(
                    ConstantFeedbackCertificate(system, level, K, cost, self.wanted, proofs)
                )
                can_retry = len(found) < 3 and self.attained > (1 + _REDESIGN) * designed_for
            if self.deadline.expired or not can_retry:
                break
        if found:
            return min(found, key=lambda certificate: certificate.cost)
        cause = "time_limit ran out." if self.deadline.expired else reason
        raise InconclusiveError(
            f"A gain serves the {len(self._plants)} worst plants that were found, but could not be "
            f"proved for all: {cause} Lower level, or relax the requirements; scenario_feedback "
            "needs no such proof."
        )

    def _gain(self, must_meet: bool) -> Matrix | None:
        """Design until the ascents find no worse plant."""
        deadline, search = self.deadline.share(_DESIGN_SHARE), self._search
        for _ in range(_ROUNDS):
            standing = search.solve(deadline)
            if not search.is_met(standing):
                if must_meet:
                    raise self._unmet(deadline)
                return None
            K, self.attained = search.gain(standing), float(search.costs(standing).max())
            if deadline.expired or not self._add(self._worse_plants(K, deadline)):
                break
        return K

    def _worse_plants(self, K: Matrix, deadline: Deadline) -> list[Any]:
        """Return perturbations that cost more than the design knew, or come too near a limit."""
        wanted, margins = self.wanted, self._search.margins
        loops = claimed_loops(self.model, K, replace(wanted, decay=0.0, damping=0.0))

        def excess_of_poles(loop: control.StateSpace) -> tuple[float, None]:
            return 1 + float(self.region.violations(np.linalg.eigvals(loop.A) + 0j).max()), None

        searches: list[tuple[UncertainSystem, Figure, float]] = [
            (loops["cost"], h2_and_slope, math.sqrt(self.attained))
        ]
        if wanted.decay or wanted.damping:
            searches.append((loops["cost"], excess_of_poles, 1 - margins[0]))
        if wanted.hinf is not None:
            searches.append((loops["hinf"], hinf_and_slope, wanted.hinf * math.exp(-margins[-1])))
        worse = []
        for loop, figure, limit in searches:
            value, perturbation = worst_plant(loop, figure, deadline, self.level)
            if value > limit * (1 + _WORSE):
                worse.append(perturbation)
        return worse

    def _prove(self, K: Matrix) -> tuple[dict[str, Any], str, bool]:
        """Return the proofs; or why one failed, and whether the next design may do better."""
        proofs: dict[str, Any] = {}
        for name, loop in claimed_loops(self.model, K, self.wanted).items():
            found: Any
            if name == "cost":
                found = bound_norm(
                    loop, "H2", self.level, False, self.deadline, tolerance=self._tolerance
                )
                is_worse = found.lower**2 > self.attained * (1 + _WORSE)
                is_new = is_worse and self._add([found.perturbation])
                self.attained = max(self.attained, found.lower**2)
                if found.certificate is None:
                    return proofs, found.reason, is_new
            else:
                if name == "hinf":
                    found = bound_norm(loop, "H∞", self.level, False, self.deadline.share(0.5))
                    if found.lower < self.wanted.hinf < found.upper and loop.nstates <= _LARGE:
                        # One Lyapunov matrix is sometimes nearer than the pieces' tolerance.
                        other = bound_norm(loop, "H∞", self.level, True, self.deadline.share(0.5))
                        found = other if other.upper < found.upper else found
                    holds = found.upper <= self.wanted.hinf
                else:
                    found = stability_of(loop, self.level, False, self.deadline.share(0.5))
                    holds = bool(found)
                if not holds:
                    is_new = self._add([] if found.perturbation is None else [found.perturbation])
                    margins = self._search.margins = self._search.margins.copy()
                    limit = -1 if name == "hinf" else 0
                    margins[limit] *= _FURTHER
                    return proofs, f"no proof of {name} was found.", is_new or margins[limit] < 1
            proofs[name] = found.certificate
        return proofs, "", True

    def _corners(self) -> list[control.StateSpace]:
        """Return the nominal plant, and the corners of the parameters' ranges if they are few."""
        structure = self.model._structure
        zeros = structure.split(np.zeros(structure.shape))
        ends = [
            (-self.level, self.level) if k else (z,)
            for k, z in zip(structure.scalar, zeros, strict=True)
        ]
        corners = (
            itertools.product(*ends) if 0 < sum(structure.scalar) <= _MOST_CORNER_PARAMETERS else ()
        )
        return [self.model.nominal, *map(self.model.at, corners)]

    def _add(self, perturbations: list[Any]) -> bool:
        """Design for these plants too, and tell whether any is new."""
        new: list[control.StateSpace] = []
        for perturbation in perturbations:
            plant = self.model.at(self._own_values(perturbation))
            is_usable = self._takes_dynamics or plant.nstates == self.model.nstates
            if is_usable and not any(
                np.array_equal(plant.A, other.A) and np.array_equal(plant.B, other.B)
                for other in self._plants + new
            ):
                new.append(plant)
        if new:
            self._search.add(self._numbered(new))
        return bool(new)

    def _own_values(self, perturbation: list[Any]) -> list[Any]:
        """Take one copy of each real block, which a system derived from the loop may repeat."""
        values = []
        for value, (rows, columns), is_scalar, is_complex in zip(
            perturbation,
            self.model._structure.shapes,
            self.model._structure.scalar,
            self.model._structure.is_complex,
            strict=True,
        ):
            if is_scalar:
                value = float(np.ravel(value)[0]) if np.size(value) else 0.0
            elif not is_complex:
                value = value[:rows, :columns]
            values.append(value)
        return values

    def _numbered(self, plants: list[control.StateSpace]) -> Plants:
        first, (n, m) = len(self._plants), self.model.nominal.B.shape
        self._plants += plants
        matrices = [
            (p.A, p.B, np.eye(n, p.nstates), np.zeros((n, m)))
            if self._takes_dynamics
            else (p.A, p.B, None, None)
            for p in plants
        ]
        return Plants.of_matrices(matrices, self.region.dt, first)

    def _weight(self, label: int) -> Matrix:
        return np.pad(self.wanted.Q, (0, self._plants[label].nstates - self.model.nstates))

    def _disturbance(self, label: int) -> Matrix:
        hidden = self._plants[label].nstates - self.model.nstates
        return np.pad(self.wanted.disturbance, [(0, hidden), (0, 0)])

    def _peak_limit(self) -> tuple[Matrix, Matrix, Matrix, float] | None:
        wanted, output = self.wanted, self.wanted.regulated
        if wanted.hinf is None:
            return None
        if output is None:
            output = scipy.linalg.block_diag(square_root(wanted.Q), square_root(wanted.R))
        C, D = np.hsplit(output, [self.model.nstates])
        return wanted.disturbance, C, D, wanted.hinf

    def _unmet(self, deadline: Deadline) -> InfeasibleError | InconclusiveError:
        """Return the error for plants that the search could not serve together."""
        for label, plant in enumerate(self._plants):
            if mode := fixed_mode(plant.A, plant.B, self._weight(label), self.region):
                return InfeasibleError(
                    f"One of the plants has a mode at {name_eigenvalue(mode.eigenvalue)} that no "
                    f"input moves, so no gain makes it {self.region}. Lower level, or add an "
                    "actuator that reaches this mode."
                )
        norm = "" if self.wanted.hinf is None else f", with an H∞ norm below {self.wanted.hinf:g}"
        cause = " before time_limit ran out" * deadline.expired
        return InconclusiveError(
            f"No gain was found{cause} that makes all of {len(self._plants)} plants {self.region}"
            f"{norm}, and it was not shown that none exists. Lower level, or relax the "
            "requirements."
        )
