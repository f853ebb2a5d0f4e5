"""What the analysis and the design of saturated loops return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import control
import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_array
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.lmi.certificates.region import RegionCertificate
from ctrlrobust.models.interconnection import Signals, find_signals
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.imports import axes
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.runtime.storage import StoresFields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OUTLINE = 400  # points: smooth even for a thin ellipse


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AttractionRegion(StoresFields, Result):
    """An ellipsoid ``x' P x <= 1`` from which a loop returns to rest. True only if there is one.

    Attributes
    ----------
    scale : float
        The ellipsoid holds this multiple of each of the ``points``. It is 0 if nothing is proved.
    P : numpy.ndarray or None
        The matrix of the ellipsoid, in the states of ``system``.
    certificate : RegionCertificate or None
        The proof.
    points : numpy.ndarray
        The states that give the region its shape, one in each row.
    system : UncertainSystem
        The loop.
    reason : str
        Why nothing is proved, if nothing is; or that the time ran out.
    """

    scale: float
    P: Matrix | None
    certificate: RegionCertificate | None
    points: Matrix
    system: UncertainSystem
    reason: str = ""

    @property
    def proved(self) -> float:
        """Another name for ``scale``."""
        return self.scale

    @property
    def is_global(self) -> bool:
        """Whether the proof holds for every state. The ellipsoid is then just a very large one."""
        return self.certificate is not None and not self.certificate.H.any()

    def contains(self, x: ArrayLike) -> Any:
        """Tell whether the loop is proved to return from a state.

        Parameters
        ----------
        x : array_like
            A state, or one in each row.

        Returns
        -------
        bool or numpy.ndarray
            An answer for each state.
        """
        states = as_array(x, "x")
        if states.shape[-1:] != (self.system.nstates,):
            raise ModelError(
                f"x must have {self.system.nstates} columns, not the shape {states.shape}."
            )
        if self.P is None:
            return np.zeros(states.shape[:-1], dtype=bool)[()]
        return self.is_global | (((states @ self.P) * states).sum(axis=-1) <= 1)

    def plot(self, ax: "Axes | None" = None, *, states: Signals = None) -> "Axes":
        """Draw the region in the plane of two states, with the others at zero.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        states : pair of int or str, optional
            The two states. By default the first two, or the only one.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        if self.P is None:
            raise ModelError(f"There is no region to draw. {self.reason}")
        labels, n = self.system.nominal.state_labels, len(self.P)
        shown = np.array(range(n)[:2] if states is None else find_signals(states, labels, "states"))
        if len(set(shown.tolist())) != min(n, 2) or len(shown) > 2:
            raise ModelError(f"states must name two different states, not {states!r}.")
        ax = axes(ax)
        marked = self.scale * self.points[~np.delete(self.points, shown, axis=1).any(axis=1)]
        if n == 1:
            ax.axvspan(
                -(self.P.item() ** -0.5), self.P.item() ** -0.5, alpha=0.25, label="proved region"
            )
            marked = np.pad(marked, [(0, 0), (0, 1)])
            ax.set_yticks([])
        else:
            self._draw_section(ax, self.P[np.ix_(shown, shown)], shown)
            marked = marked[:, shown]
            ax.set_ylabel(labels[shown[1]], parse_math=False)
        if marked.size:
            ax.plot(*marked.T, "o", color="C3", label=f"{self.scale:.4g} × the points")
        ax.set_xlabel(labels[shown[0]], parse_math=False)
        ax.set_title("Every state returns" if self.is_global else "Region of attraction")
        ax.legend(loc="upper left")
        return ax

    def _draw_section(self, ax: "Axes", P: Matrix, shown: Any) -> None:
        angles = np.linspace(0, 2 * np.pi, _OUTLINE)
        outline = np.linalg.solve(np.linalg.cholesky(P).T, [np.cos(angles), np.sin(angles)])
        ax.fill(*outline, alpha=0.25, label="proved region")
        ax.plot(*outline, color="C0")
        # Between the limits the loop is linear, so each dead zone reads its row of ``right``.
        label = "an actuator saturates"
        ax.autoscale_view()
        ax.set_autoscale_on(False)
        for unknown, (_, z) in zip(self.system._unknowns, self.system.slices, strict=True):
            limits = unknown.bounds.limits if unknown.bounds else None
            for row in self.system.right[z][:, shown] if limits else ():
                for limit in limits if limits and row.any() else ():
                    foot = limit * row / (row @ row)
                    along = (
                        np.array([-row[1], row[0]]) / np.linalg.norm(row) * np.abs(outline).max()
                    )
                    ax.axline(foot, foot + along, color="grey", lw=0.8, ls="--", label=label)
                    label = "_"

    def __bool__(self) -> bool:
        return self.certificate is not None

    def __repr__(self) -> str:
        proved = "every state returns" if self.is_global else f"{self.scale:.5g} times the points"
        text = ". ".join(filter(None, [proved if self else "none proved", self.reason]))
        return f"<AttractionRegion: {text}>"

    def _table(self) -> Table:
        rows = [("scale", self.scale), ("global", self.is_global), ("reason", self.reason or None)]
        return Table("Region of attraction", rows)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AntiWindup(StoresFields, Result):
    """A static anti-windup gain, and the region of attraction that it gives.

    Attributes
    ----------
    gain : numpy.ndarray
        E, with a row for each state of the controller and a column for each actuator. The term
        ``E (sat(v) - v)`` is added to the controller's state equation, where v is its output.
    controller : control.StateSpace
        The controller with that term. Its inputs are the error ``r - y``, and then ``sat(v) - v``.
    region : AttractionRegion
        Its states are the plant's, and then the controller's.
    """

    gain: Matrix
    controller: control.StateSpace
    region: AttractionRegion

    @property
    def certificate(self) -> RegionCertificate | None:
        """The proof of the region."""
        return self.region.certificate

    def closed_loop(self) -> UncertainSystem:
        """Return the loop from r to y, with its saturations.

        Returns
        -------
        UncertainSystem
            Its ``to_nonlinear`` simulates it.
        """
        return self.region.system

    def __repr__(self) -> str:
        gain = np.array2string(self.gain, precision=4, threshold=12).replace("\n", "")
        return f"<AntiWindup: gain {gain}; {repr(self.region).removeprefix('<AttractionRegion: ')}"

    def _table(self) -> Table:
        return Table("Anti-windup", [("gain", self.gain), *self.region._table().rows])
