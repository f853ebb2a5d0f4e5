"""The data of a placement and of a study, which the reports read. `results` documents it."""

from dataclasses import dataclass, replace
from typing import Any

import control

from ctrlrobust.grid.hvdc.comparison import ModeShift
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.hvdc.criterion import damping_claim
from ctrlrobust.grid.hvdc.verdict import DampingVerdict
from ctrlrobust.grid.links.dynamics import LinkModel
from ctrlrobust.grid.links.margins import LinkMargins
from ctrlrobust.grid.links.ringdown import RingDown
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.modes import Mode
from ctrlrobust.lmi import StabilityRadius
from ctrlrobust.placement import LinkPlacement
from ctrlrobust.runtime.results import Result
from ctrlrobust.runtime.storage import StoresFields
from ctrlrobust.scenario import ScenarioDesign


@dataclass(frozen=True)
class Link(Result):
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
class Alternative(Result):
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
class PlacementFields(StoresFields):
    """The fields of `HVDCPlacement`."""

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
    ranking: tuple[tuple[tuple[tuple[int, int], ...], float], ...] = ()
    for_samples: bool = False
    given: bool = False
    substitutions: tuple[tuple[str, str, tuple[str, ...]], ...] = ()
    provenance: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StudyFields(PlacementFields):
    """The fields of `HVDCStudy`."""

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
