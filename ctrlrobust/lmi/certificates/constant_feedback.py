"""The proof that a state feedback meets its specification for constant parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from ctrlrobust.linalg.types import Matrix
from ctrlrobust.lmi.certificates.band_h2 import BandH2Certificate
from ctrlrobust.lmi.certificates.base import Certificate
from ctrlrobust.lmi.certificates.performance import GainCertificate
from ctrlrobust.lmi.certificates.pieces import PiecewiseCertificate, proves_stability
from ctrlrobust.lmi.certificates.piecewise_h2 import PiecewiseH2Certificate
from ctrlrobust.lmi.certificates.specification import FeedbackSpecification
from ctrlrobust.lmi.lft.parametric import as_parametric
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.lmi.lft.related import damped, decaying
from ctrlrobust.models.cost_loop import cost_loop, regulated_loop
from ctrlrobust.models.uncertain import UncertainSystem


@dataclass(frozen=True, eq=False, repr=False)
class ConstantFeedbackCertificate(Certificate):
    """A proof that ``u = -K x`` meets its specification for every constant perturbation.

    Each claim has a proof of its own, about a system that the check builds again from the plants
    and the gain. Those systems are formed in floating point; every rounding error after that is
    bounded.

    Attributes
    ----------
    system : UncertainSystem or PolytopicSystem
        The plants, with the loop open.
    level : float
        The size of the uncertainty.
    K : numpy.ndarray
        The gain.
    cost : float
        A bound on ``trace(E' P E)`` for each plant, where P solves its own Lyapunov equation.
    specification
        The weights and the limits, named as the arguments of `robust_feedback`.
    proofs : mapping
        The certificate for ``"cost"``, and for each of ``"decay"``, ``"damping"`` and ``"hinf"``
        that was asked for.
    """

    system: Model
    level: float
    K: Matrix
    cost: float
    specification: FeedbackSpecification
    proofs: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"<ConstantFeedbackCertificate: {', '.join(self.proofs)}, level {self.level:.6g}>"

    def _check(self, exact: bool, exact_fallback: bool) -> bool:
        wanted, parametric = self.specification, as_parametric(self.system, self.level)
        if parametric is None or wanted.input_limit is not None or not self.level > 0:
            return False
        model, level = parametric
        if np.iscomplexobj(self.K) or not wanted.suits(model, level):
            return False
        return all(
            self._proves(name, loop, level, exact, exact_fallback)
            for name, loop in claimed_loops(model, self.K, wanted).items()
        )

    def _proves(
        self, name: str, loop: UncertainSystem, level: float, exact: bool, exact_fallback: bool
    ) -> bool:
        proof = self.proofs[name]
        if name in ("decay", "damping"):
            return proves_stability(proof, loop, level, exact, exact_fallback)
        is_quadratic = isinstance(proof, GainCertificate)
        if name == "cost":
            is_h2 = isinstance(proof, PiecewiseH2Certificate | BandH2Certificate)
            is_h2 |= is_quadratic and proof.impulse is not None
            is_enough = is_h2 and Fraction(proof.bound) ** 2 <= Fraction(self.cost)
        else:
            is_hinf = isinstance(proof, PiecewiseCertificate) and proof.band == (0, np.inf)
            is_hinf |= is_quadratic and proof.impulse is None
            is_enough = is_hinf and proof.bound <= self.specification.hinf
        return bool(
            is_enough
            and proof.level >= level
            and replace(proof, system=loop)._check(exact, exact_fallback)
        )


def claimed_loops(
    model: UncertainSystem, K: Matrix, wanted: FeedbackSpecification
) -> dict[str, UncertainSystem]:
    """Return the systems that must be stable, and then those whose norms must be bounded."""
    loop = cost_loop(model, K, wanted.Q, wanted.R, wanted.disturbance)
    loops = {}
    if wanted.decay:
        loops["decay"] = decaying(loop, wanted.decay)
    if wanted.damping:
        loops["damping"] = damped(loop, wanted.damping)
    if wanted.hinf is not None:
        loops["hinf"] = loop
        if wanted.regulated is not None:
            C, D = np.hsplit(wanted.regulated, [K.shape[1]])
            loops["hinf"] = regulated_loop(model, K, C - D @ K, wanted.disturbance)
    return loops | {"cost": loop}
