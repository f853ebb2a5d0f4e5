"""The proof that a loop's integral quadratic constraints leave it no way to gain energy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlrobust.linalg.types import Matrix, Vector, is_hermitian
from ctrlrobust.linalg.verified import Enclosure, Exact, VerifiedMatrix, all_positive
from ctrlrobust.lmi.certificates.base import Certificate
from ctrlrobust.lmi.certificates.dissipation import growth
from ctrlrobust.lmi.certificates.iqc_loop import OperatorLoop
from ctrlrobust.lmi.certificates.iqc_multipliers import Basis, FilteredPlant
from ctrlrobust.models.regions import LMIRegion
from ctrlrobust.models.uncertain import UncertainSystem, require_may_vary
from ctrlrobust.runtime.storage import StoresFields


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IQCCertificate(StoresFields, Certificate):
    """A proof of stability, or of a gain, by integral quadratic constraints.

    The check rebuilds the filters and the multipliers from the model. It verifies that the open
    loop is stable, that the coefficients have the signs and sums which make each multiplier valid,
    that algebraic loops are solvable, and one dissipation inequality on the filtered plant.

    The constraints hold over infinite time only, and ``P`` may be indefinite. So this proves a
    finite gain from rest and the decay of every state, but no invariant ellipsoid, peak, decay
    rate or incremental gain.

    Attributes
    ----------
    system : UncertainSystem
        The model.
    level : float
        The size of its blocks.
    time_varying : bool
        Whether the blocks that state no rate may vary.
    bound : float or None
        The bound on the gain in energy from the inputs to the outputs, if one is claimed.
    from_zero : bool
        Whether the proof lets uncertain delays fall to zero, and not only to their least values.
    poles : numpy.ndarray
        Of the filters: decay rates, or in discrete time values of z.
    chain, taps, degree : int
        The most lags in series, the longest shift in samples, and the highest power of a slow
        parameter that multiplies states.
    coefficients : numpy.ndarray
        Of the multipliers.
    P : numpy.ndarray
        The storage function of the plant's and the filters' states.
    open_loop : numpy.ndarray
        A Lyapunov matrix of the open loop.
    algebraic : numpy.ndarray or None
        The coefficients of static multipliers for the algebraic loops, if there are any.
    """

    system: UncertainSystem
    level: float
    time_varying: bool
    bound: float | None
    from_zero: bool
    poles: Vector
    chain: int
    taps: int
    degree: int
    coefficients: Vector
    P: Matrix
    open_loop: Matrix
    algebraic: Vector | None

    def __repr__(self) -> str:
        claim = "stable" if self.bound is None else f"gain at most {self.bound:.5g}"
        return f"<IQCCertificate: {claim} at level {self.level:g}, {len(self.P)} states>"

    def _check(self, exact: bool, exact_fallback: bool) -> bool:
        has_gain = self.bound is not None
        if not (self.level >= 0 and (self.bound is None or self.bound > 0)):
            return False
        if self.time_varying:
            require_may_vary(self.system, signals=has_gain)
        loop = OperatorLoop.of(
            self.system,
            self.level,
            self.time_varying,
            performance=has_gain,
            from_zero=self.from_zero,
        )
        basis = Basis(tuple(map(float, self.poles)), self.chain, self.taps, self.degree)
        region = LMIRegion.of_decay(0, loop.discrete)

        def forms(lift: Any) -> list[VerifiedMatrix]:
            kind: Any = Exact if lift == Exact.of else Enclosure
            plant = FilteredPlant(loop, basis, self.bound, kind)
            n = loop.states
            if not (is_hermitian(self.P, plant.states) and is_hermitian(self.open_loop, n)):
                raise ValueError("The storage does not fit the states.")
            if np.iscomplexobj(self.P) or np.iscomplexobj(self.open_loop):
                raise ValueError("The storage is not real.")
            alone = plant.signals._replace(x=plant.x[:n, :n], change=plant.change[:n, :n], states=n)
            positive = [
                lift(self.open_loop),
                -growth(alone, region, lift(self.open_loop)),
                -(growth(plant.signals, region, lift(self.P)) + _form(plant, self.coefficients)),
            ]
            if (instant := loop.algebraic_part()) is not None:
                positive.append(-_form(FilteredPlant(instant, Basis(), None, kind), self.algebraic))
            return positive

        return all_positive(forms, exact=exact, exact_fallback=exact_fallback)


def _form[Form: VerifiedMatrix](plant: FilteredPlant[Form], coefficients: Any) -> Form:
    if not plant.admits(coefficients):
        raise ValueError("The coefficients do not give valid multipliers.")
    return plant.form(coefficients)
