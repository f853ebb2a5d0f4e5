"""What the stability analyses return."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ctrlrobust.linalg.types import Vector
from ctrlrobust.lmi.certificates.iqc import IQCCertificate
from ctrlrobust.lmi.certificates.lyapunov import LyapunovCertificate
from ctrlrobust.lmi.certificates.performance import PolytopeCertificate
from ctrlrobust.lmi.certificates.pieces import StabilityProof
from ctrlrobust.lmi.plot import RadiusBounds, plot_radius
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.runtime.storage import StoresFields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type StabilityCertificate = StabilityProof | PolytopeCertificate | IQCCertificate

_LIMITING_SHARE = 0.9  # as `StabilityRadius.limiting` promises
_BLOCKS_SHOWN = 3  # what fits on one line


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StabilityRadius(StoresFields, Result):
    """Bounds on the level of uncertainty at which stability is lost.

    Attributes
    ----------
    lower : float
        The system is proved stable at every level up to this one.
    upper : float
        The norm of `perturbation`, or infinity if none was found.
    certificate : LyapunovCertificate, BandCertificate, PiecewiseCertificate or None
        The proof of `lower`. None if `lower` is 0.
    perturbation : list, or None
        Values that destabilise, ready for `UncertainSystem.at`: a real matrix for each real block,
        and a stable real `control.StateSpace` for each complex or dynamic one.
    frequency : float or None
        Where `perturbation` pushes a pole over the stability boundary, in radians per unit of
        time. Infinite if the pole passes through infinity, which feedthrough makes possible.
    time_varying : bool
        Whether `lower` also holds for blocks that change with time.
    lyapunov_upper : float
        No single quadratic Lyapunov function proves a level above this one.
    tightness : float
        The factor by which multipliers can fall short of the best Lyapunov function: 1 for one
        block, π/2 for several, more with repeated scalars, and infinity where no theorem applies.
    converged : bool
        Whether `lower` is known to be within 1% of the best that the method can prove.
    sensitivity : numpy.ndarray
        Each block's share in the limit. The shares sum to 1: shrinking a block by 1% raises
        `lower` by about its share of 1%.
    labels : tuple of str
        The blocks' names.
    reason : str
        Why `lower` is 0, if it is; or that the time ran out.
    """

    lower: float
    upper: float
    certificate: StabilityCertificate | None = None
    perturbation: Any = None
    frequency: float | None = None
    time_varying: bool = True
    lyapunov_upper: float = math.inf
    tightness: float = math.inf
    converged: bool = False
    sensitivity: Vector = field(default_factory=lambda: np.zeros(0))
    labels: tuple[str, ...] = ()
    reason: str = ""

    @property
    def proved(self) -> float:
        """The level up to which stability is proved: another name for ``lower``."""
        return self.lower

    @property
    def attained(self) -> float:
        """The level that destabilises: another name for ``upper``."""
        return self.upper

    @property
    def limiting(self) -> tuple[int, ...]:
        """The indices of the fewest blocks that make up 90% of the limit, the largest first."""
        order = np.argsort(-self.sensitivity, kind="stable")
        shares = self.sensitivity[order]
        return tuple(order[(shares > 0) & (np.cumsum(shares) - shares < _LIMITING_SHARE)].tolist())

    def __repr__(self) -> str:
        kind = "time-varying" if self.time_varying else "constant"
        parts = [f"{self.lower:.4g} proved ({kind})"]
        if self.perturbation is not None:
            parts.append(f"unstable at {self.upper:.4g}{_at(self.frequency)}")
        if len(self.labels) > 1 and (limiting := self.limiting):
            shown = [f"{self.labels[k]} {self.sensitivity[k]:.0%}" for k in limiting]
            more = ["..."] if len(shown) > _BLOCKS_SHOWN else []
            parts.append("limited by " + ", ".join(shown[:_BLOCKS_SHOWN] + more))
        return f"<StabilityRadius: {'; '.join(parts)}{self.reason and '. '}{self.reason}>"

    def _table(self) -> Table:
        rows = [
            ("proved stable up to", self.lower),
            ("unstable at", None if self.perturbation is None else self.upper),
            ("frequency", self.frequency),
            ("converged", self.converged),
            ("reason", self.reason or None),
            *((f"share of {self.labels[k]}", f"{self.sensitivity[k]:.0%}") for k in self.limiting),
        ]
        kind = "time-varying" if self.time_varying else "constant"
        return Table(f"Stability radius, {kind}", rows)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw both bounds, and the level that the proof allows at each frequency.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        See Also
        --------
        mu_bounds : Both bounds on μ at each frequency.
        """
        return plot_radius(
            RadiusBounds(*(getattr(self, name) for name in RadiusBounds._fields)), ax
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustStability(StoresFields, Result):
    """Whether a system is stable at one level of uncertainty. True only if that is proved.

    Attributes
    ----------
    status : {"stable", "unstable", "unknown"}
        The answer.
    level : float
        The level that was asked about.
    certificate : LyapunovCertificate, BandCertificate, PiecewiseCertificate or None
        The proof, if stable.
    perturbation : list, or None
        Values within the level that destabilise, if unstable; as in `StabilityRadius`.
    frequency : float or None
        The frequency of the pole that `perturbation` makes unstable.
    reason : str
        Why, in a sentence; if unknown, what to try.
    """

    status: Literal["stable", "unstable", "unknown"]
    level: float
    certificate: StabilityCertificate | None = None
    perturbation: Any = None
    frequency: float | None = None
    reason: str = ""

    def __bool__(self) -> bool:
        return self.status == "stable"

    def __repr__(self) -> str:
        return (
            f"<RobustStability: {self.status} at level {self.level:g}. {self.reason}".strip() + ">"
        )

    def _table(self) -> Table:
        rows = [("status", self.status), ("reason", self.reason), ("frequency", self.frequency)]
        return Table(f"Robust stability at level {self.level:g}", rows)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DecayRate(StoresFields, Result):
    """Bounds on the worst rate α in ``|x(t)| <= c exp(-α t) |x(0)|``, per unit of time.

    Attributes
    ----------
    lower : float
        The guaranteed rate, also for time-varying blocks. Minus infinity if no decay is proved.
        With a `Dynamics` block it is at most 0, since an unknown stable system can be arbitrarily
        slow: see `conditional_lower`.
    upper : float
        The rate under `perturbation`: no larger one can be guaranteed. Negative if unstable.
    level : float
        The level of uncertainty.
    certificate : LyapunovCertificate or None
        The proof of `lower`.
    perturbation : list
        The values within the level that were found to decay most slowly; as in `StabilityRadius`.
    conditional_lower : float or None
        With a `Dynamics` block, the rate α that `certificate` proves for those systems Δ(s) for
        which ``Δ(s - α)`` is still stable and within the level. Otherwise None.
    """

    lower: float
    upper: float
    level: float
    certificate: LyapunovCertificate | PolytopeCertificate | None = None
    perturbation: Any = None
    conditional_lower: float | None = None

    @property
    def proved(self) -> float:
        """The guaranteed rate: another name for ``lower``."""
        return self.lower

    @property
    def attained(self) -> float:
        """The slowest rate found: another name for ``upper``."""
        return self.upper

    @property
    def reason(self) -> str:
        """Why no decay is proved, if none is."""
        if self.lower > 0:
            return ""
        if self.upper <= 0:
            return "The state does not decay under the perturbation."
        if self.certificate is not None and self.conditional_lower is not None:
            return "Unknown dynamics can be arbitrarily slow: see conditional_lower."
        return "No Lyapunov function was found that serves blocks which vary in time."

    def __repr__(self) -> str:
        proved = "no decay proved" if self.certificate is None else f"{self.lower:.4g} proved"
        if self.certificate is not None and self.conditional_lower is not None:
            proved += f", and {self.conditional_lower:.4g} if the unknown dynamics are as fast"
        return f"<DecayRate at level {self.level:g}: {proved}; at most {self.upper:.4g}>"

    def _table(self) -> Table:
        rows = [
            ("proved rate", self.lower),
            ("if the unknown dynamics are as fast", self.conditional_lower),
            ("slowest rate found", self.upper),
        ]
        return Table(f"Decay rate at level {self.level:g}", rows)


def _at(frequency: float | None) -> str:
    return "" if frequency is None else f" (frequency {frequency:.4g})"
