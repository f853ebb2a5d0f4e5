"""What `hvdc_placement` and `hvdc_study` return."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import control

from ctrlrobust.grid.hvdc import plot
from ctrlrobust.grid.hvdc.comparison import ModeShift
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.hvdc.criterion import damping_claim
from ctrlrobust.grid.hvdc.report import findings, record, render, siting
from ctrlrobust.grid.hvdc.verdict import DampingVerdict
from ctrlrobust.grid.links.dynamics import LinkModel
from ctrlrobust.grid.links.margins import LinkMargins
from ctrlrobust.grid.links.simulation import RingDown
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.modes import Mode
from ctrlrobust.lmi import StabilityRadius
from ctrlrobust.placement import LinkPlacement
from ctrlrobust.runtime.output import write_atomically
from ctrlrobust.runtime.storage import StoresFields
from ctrlrobust.scenario import ScenarioDesign

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Link:
    """A chosen HVDC link.

    Attributes
    ----------
    from_bus, to_bus : int
        The bus numbers of its terminals.
    score : float
        The integral of the mean square angle, in rad²·s, after an impulse of 1 pu·s through it.
    length : float or None
        The distance between the terminals, if known; in km for geographic coordinates.
    gain : float or None
        In MW/Hz: the link is ordered to carry ``gain * (f_from - f_to)``, passed through its
        washout and stages, from ``from_bus`` to ``to_bus``. None for a placement alone.
    washout : float or None
        Tw in the washout ``s Tw / (1 + s Tw)``, in seconds; None if there is none.
    stages : tuple of (float, float)
        T1 and T2 in each lead-lag stage ``(1 + s T1) / (1 + s T2)``, in seconds.
    rating : float or None
        The power in MW that the link may move either way for damping.
    peak_power : float or None
        The most that the study's reference disturbance asks of it, in MW.
    margins : LinkMargins or None
        Its delay margin and gain margins, with the other links in service.
    assumed_buses : tuple of int
        Those of its terminals at which a machine's inertia is assumed, for want of data.
    """

    from_bus: int
    to_bus: int
    score: float
    length: float | None = None
    gain: float | None = None
    washout: float | None = None
    stages: tuple[tuple[float, float], ...] = ()
    rating: float | None = None
    peak_power: float | None = None
    margins: LinkMargins | None = None
    assumed_buses: tuple[int, ...] = ()

    @property
    def controller(self) -> control.TransferFunction | None:
        """The gain, the washout and the stages together, in MW/Hz. None for a placement alone."""
        if self.gain is None:
            return None
        return control.tf(*Compensator(self.gain, self.washout, self.stages).polynomials(), 0)


@dataclass(frozen=True)
class Alternative:
    """Another set of links that does nearly as well as the chosen one.

    Attributes
    ----------
    links : tuple of (int, int)
        The buses of each link.
    score : float
        The total of their scores.
    damping : float or None
        What they would have as `HVDCPlacement.expected_damping`.
    """

    links: tuple[tuple[int, int], ...]
    score: float
    damping: float | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HVDCPlacement(StoresFields):
    """Where the links go. Print it for a summary.

    Attributes
    ----------
    links : tuple of Link
        The chosen links, in the order of ``placement.selected``.
    model : SwingModel or DetailedModel
        The grid without the links.
    placement : ctrlrobust.placement.LinkPlacement
        Every candidate's score, and a bound on the total of any choice. Its pairs are positions
        in ``model.terminals``.
    assumptions : tuple of str
        All that was assumed, in plain sentences.
    caveats : tuple of str
        What the model leaves out of the case's data, in the sentences that open the summary.
    alternatives : tuple of Alternative
        The near-ties, the best first.
    band : (float, float) or None
        The frequencies in Hz whose weakest modes the links were chosen for. It is None, and the
        next three are empty, if they were chosen for their total score.
    weak_modes : tuple of Mode
        The modes in that band without the links, the least damped first.
    expected_damping : float or None
        The least damping ratio in the band that a first tuning reached, at the nominal inertia.
        For a model of over 2000 states, it is an estimate from the weakest modes alone.
    trace_links : tuple of (int, int)
        The buses of the links with the largest total score, which is ``placement.bound``.
    """

    links: tuple[Link, ...]
    model: GridModel
    placement: LinkPlacement
    assumptions: tuple[str, ...]
    caveats: tuple[str, ...] = ()
    alternatives: tuple[Alternative, ...] = ()
    band: tuple[float, float] | None = None
    weak_modes: tuple[Mode, ...] = ()
    expected_damping: float | None = None
    trace_links: tuple[tuple[int, int], ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Return the results as plain data.

        Returns
        -------
        dict
            What `json.dumps` accepts, with None for infinity.
        """
        return record.placement_record(self)

    def write_report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page.

        Parameters
        ----------
        path : path
            Where to write. An existing file is replaced in one step.
        """
        write_atomically(path, render.page(self._title(), self._sections()))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the network with the chosen links, on its coordinates if it has them.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.
        """
        return plot.network(self.model, self.model.terminals[self.placement.pairs], ax)

    def _title(self) -> str:
        return f"HVDC placement in {self.model.case.name}"

    def _sections(self) -> list[render.Section]:
        return siting.placement_sections(self)

    def __str__(self) -> str:
        return render.text(self._title(), self._sections())

    def _repr_html_(self) -> str:
        return render.fragment(self._title(), self._sections())

    def __repr__(self) -> str:
        links = ", ".join(f"{link.from_bus}-{link.to_bus}" for link in self.links)
        return f"{type(self).__name__}({self.model.case.name!r}, links {links})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HVDCStudy(HVDCPlacement):
    """An `HVDCPlacement` with the links' gains and what they achieve. Print it for a summary.

    Attributes
    ----------
    design : ctrlrobust.scenario.ScenarioDesign
        The diagonal gain ``K`` in per unit, the worst cost ``cost``, and the ``guarantee``. Its
        plants include the links' dynamics, washouts and stages.
    open_loop_cost : float
        The worst cost without the links, over the same scenarios; infinite if one is unstable.
        Above 200 states only the 16 that cost most with the links count, so it may be too low.
    closed_loop : control.StateSpace
        The nominal grid with its links, at the delay ``damping.delay``. The states of ``model``
        come first, then those of the links. Input ``P_<from>_<to>`` orders further power to be
        injected at the first bus and drawn at the second, and output ``df_<from>_<to>`` is the
        first one's measured frequency less the second's, both in per unit.
    modes : tuple of ModeShift
        Every mode of the nominal grid, slowest first, without and with the links.
    radius, constant_radius : ctrlrobust.lmi.StabilityRadius
        The fraction by which every machine's inertia may differ from nominal in the closed loop:
        if it may change at any speed, and if it is constant.
    damping : DampingVerdict
        Whether the damping criterion is met, and the least damping in its band.
    link_model : LinkModel
        The links' PLL, converter lag and range of delay.
    uncertainty : dict
        The ``inertia``, ``damping``, ``loading`` and ``outages`` that were sampled.
    simulation : RingDown or None
        The nonlinear simulation of a fault, if one was asked for.
    """

    design: ScenarioDesign
    open_loop_cost: float
    closed_loop: control.StateSpace
    modes: tuple[ModeShift, ...]
    radius: StabilityRadius
    constant_radius: StabilityRadius
    damping: DampingVerdict
    link_model: LinkModel
    uncertainty: dict[str, float]
    simulation: RingDown | None = None

    @property
    def damping_guarantee(self) -> str:
        """What is promised of a new grid's damping, in a sentence."""
        verdict = self.damping
        claim = damping_claim(verdict.band, verdict.guaranteed, drifts=bool(verdict.unstable_poles))
        return str(replace(self.design.guarantee, claim=claim))

    def to_dict(self) -> dict[str, Any]:
        """Return the results as plain data.

        Returns
        -------
        dict
            What `json.dumps` accepts, with None for infinity.
        """
        return record.study_record(self)

    def plot_modes(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each mode's damping against its frequency, without and with the links.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.
        """
        return plot.modes(self.modes, self.damping, ax)

    def plot_response(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the response to a power pulse at the machine that disturbs the grid most.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.
        """
        return plot.response(self.model, self.closed_loop.A, ax)

    def _title(self) -> str:
        return f"HVDC study of {self.model.case.name}"

    def _sections(self) -> list[render.Section]:
        return findings.study_sections(self)
