"""What the analyses of performance return."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from ctrlrobust.checks import Seed, as_count, as_rng
from ctrlrobust.errors import ModelError
from ctrlrobust.lmi.certificates.band_h2 import BandH2Certificate
from ctrlrobust.lmi.certificates.iqc import IQCCertificate
from ctrlrobust.lmi.certificates.performance import GainCertificate
from ctrlrobust.lmi.certificates.pieces import PiecewiseCertificate
from ctrlrobust.lmi.certificates.piecewise_h2 import PiecewiseH2Certificate
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.lmi.performance.envelopes import DrawnPlants, plot_gains, plot_steps
from ctrlrobust.models.interconnection import Signals
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.runtime.storage import StoresFields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NormCertificate = (
    GainCertificate
    | PiecewiseCertificate
    | PiecewiseH2Certificate
    | BandH2Certificate
    | IQCCertificate
)


class _WorstCase(StoresFields):
    """The pictures of a result that has a worst plant."""

    system: Model | None
    perturbation: Any

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        omega: ArrayLike | None = None,
        samples: int = 30,
        rng: Seed = 0,
    ) -> "Axes":
        """Draw the Bode envelope: the gains of the nominal, the worst and some sampled plants.

        The gain is the largest singular value. The envelope is that of the plants drawn, and only
        the line of the bound is proved.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        omega : array_like, optional
            The frequencies, in radians per unit of time. By default they follow the poles.
        samples : int
            How many plants to draw at random.
        rng : int or numpy.random.Generator, optional
            The seed or the generator.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        band = getattr(self, "band", (0.0, math.inf))
        return plot_gains(self._family(samples, rng), self._claim()[1], band, omega, ax)

    def plot_step(
        self,
        ax: "Axes | None" = None,
        *,
        input: Signals = 0,
        output: Signals = 0,
        duration: float | None = None,
        samples: int = 30,
        rng: Seed = 0,
    ) -> "Axes":
        """Draw the step responses of the nominal, the worst and some sampled plants.

        The worst plant is that of the norm. Another may overshoot more.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        input, output : int or str
            The signals, by index or name.
        duration : float, optional
            The time shown. By default the nominal and the worst response have settled by then.
        samples : int
            How many plants to draw at random.
        rng : int or numpy.random.Generator, optional
            The seed or the generator.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plot_steps(self._family(samples, rng), input, output, duration, ax)

    def _claim(self) -> tuple[float, float]:
        """Return the level, and the bound on the gain there: infinite if there is none."""
        raise NotImplementedError

    def _family(self, samples: int, rng: Seed) -> DrawnPlants:
        if self.system is None:
            raise ModelError("Version 0.1 stored this result without its system. Compute it again.")
        count = as_count(samples, "samples")
        return DrawnPlants.of(self.system, self._claim()[0], self.perturbation, count, as_rng(rng))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WorstCaseNorm(_WorstCase, Result):
    """Bounds on the largest norm that the uncertainty can cause.

    Attributes
    ----------
    upper : float
        The proved bound. Infinity if there is none; ``reason`` then says why.
    lower : float
        The norm under ``perturbation``. Infinity if that destabilises.
    nominal : float
        The norm of the nominal system.
    norm : {"H2", "H∞"}
        Which norm.
    level : float
        The size of the uncertainty.
    certificate : certificate or None
        The proof of ``upper``: a `GainCertificate`, or for constant blocks a
        `PiecewiseCertificate`, `PiecewiseH2Certificate` or `BandH2Certificate`.
    perturbation : list
        The worst time-invariant blocks found, or a polytope's weights, ready for the model's
        ``at``. The value of a complex or dynamic block is a stable real system, or a real matrix.
    reason : str
        Why there is no bound, if there is none.
    time_varying : bool
        Whether ``upper`` was asked for blocks that change with time.
    frequency : float or None
        For a finite H∞ norm, where the gain under ``perturbation`` peaks, in radians per unit of
        time.
    system : UncertainSystem or PolytopicSystem
        The plants, in a realisation without the integrators that the loop cancels, and with delays
        of the order that was needed. None in a result that version 0.1 stored.
    band : (float, float)
        The frequencies that count, in radians per unit of time.
    """

    upper: float
    lower: float
    nominal: float
    norm: Literal["H2", "H∞"]
    level: float
    certificate: NormCertificate | None
    perturbation: Any
    reason: str = ""
    time_varying: bool = True
    frequency: float | None = None
    system: Model | None = None
    band: tuple[float, float] = (0.0, math.inf)

    @property
    def proved(self) -> float:
        """The proved bound: another name for ``upper``."""
        return self.upper

    @property
    def attained(self) -> float:
        """The norm of the worst plant found: another name for ``lower``."""
        return self.lower

    def __repr__(self) -> str:
        bounds = f"{self.lower:.5g} attained, at most {self.upper:.5g} (nominal {self.nominal:.5g})"
        kind = "" if self.time_varying else ", constant"
        if self.band != (0, math.inf):
            kind += ", frequencies {:g} to {:g}".format(*self.band)
        return (
            f"<WorstCaseNorm: {self._name} at level {self.level:g}{kind}: {self.reason or bounds}>"
        )

    def _table(self) -> Table:
        rows = [
            ("proved at most", self.upper),
            ("attained", self.lower),
            ("at the frequency", self.frequency),
            ("nominal", self.nominal),
            ("reason", self.reason or None),
        ]
        kind = "time-varying" if self.time_varying else "constant"
        return Table(f"Worst {self._name} norm at level {self.level:g}, {kind}", rows)

    @property
    def _name(self) -> str:
        """The norm's name, in letters that every console has."""
        return "H2" if self.norm == "H2" else "Hinf"

    def _claim(self) -> tuple[float, float]:
        return self.level, math.inf if self.norm == "H2" else self.upper


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustPerformance(_WorstCase, Result):
    """Bounds on the level of uncertainty at which performance is lost.

    Attributes
    ----------
    lower : float
        Up to this level, every plant is proved stable, with an H∞ norm below ``gain``, or by
        default below ``1 / lower``. It is 0 if nothing is proved; ``reason`` then says why.
    upper : float
        The size of ``perturbation``, or infinity if none was found.
    certificate : PiecewiseCertificate, GainCertificate or None
        The proof of ``lower``.
    perturbation : list, or None
        Values under which the norm reaches ``gain``, or by default ``1 / upper``, ready for
        `UncertainSystem.at`: a real matrix for each real block, and a stable real system for each
        complex or dynamic one.
    frequency : float or None
        Where the gain under ``perturbation`` peaks, in radians per unit of time.
    gain : float or None
        The fixed bound on the norm, if one was given.
    time_varying : bool
        Whether ``lower`` also holds for blocks that change with time.
    system : UncertainSystem
        The plants.
    reason : str
        Why ``lower`` is 0, if it is.
    """

    lower: float
    upper: float
    certificate: PiecewiseCertificate | GainCertificate | None
    perturbation: Any
    frequency: float | None
    gain: float | None
    time_varying: bool
    system: Model
    reason: str = ""

    @property
    def proved(self) -> float:
        """The level up to which performance is proved: another name for ``lower``."""
        return self.lower

    @property
    def attained(self) -> float:
        """The level at which it is lost: another name for ``upper``."""
        return self.upper

    @property
    def mu(self) -> tuple[float, float]:
        """The bounds on the peak of μ, or of skewed μ with a ``gain``: attained, then proved."""
        return _reciprocal(self.upper), _reciprocal(self.lower)

    def __repr__(self) -> str:
        goal = "1 / level" if self.gain is None else f"{self.gain:g}"
        parts = [self.reason or f"proved up to level {self.lower:.4g} (mu {self.mu[1]:.4g})"]
        if 0 < self.upper < math.inf:
            parts.append(f"lost at {self.upper:.4g}")
        return f"<RobustPerformance, gain below {goal}: {'; '.join(parts)}>"

    def _table(self) -> Table:
        rows = [
            ("proved up to the level", self.lower),
            ("lost at the level", None if self.perturbation is None else self.upper),
            ("at the frequency", self.frequency),
            ("μ", "{:.4g} to {:.4g}".format(*self.mu)),
            ("reason", self.reason or None),
        ]
        goal = "1 / level" if self.gain is None else f"{self.gain:g}"
        kind = "time-varying" if self.time_varying else "constant"
        return Table(f"Robust performance, gain below {goal}, {kind}", rows)

    def _claim(self) -> tuple[float, float]:
        bound = self.certificate.bound if self.certificate else None
        return self.lower, bound or math.inf


def _reciprocal(level: float) -> float:
    return 1 / level if level else math.inf
