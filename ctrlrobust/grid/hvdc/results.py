"""What `hvdc_placement` and `hvdc_study` return."""

from concurrent.futures import Executor
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

import control

from ctrlrobust._stored import former_names
from ctrlrobust.checks import Seed, as_count, as_probability, as_rng
from ctrlrobust.grid.hvdc import plot
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.hvdc.criterion import Stability, damping_claim
from ctrlrobust.grid.hvdc.fields import PlacementFields, StudyFields
from ctrlrobust.grid.hvdc.links import ControlledLinks, SeededPlants
from ctrlrobust.grid.hvdc.report import findings, record, render, siting
from ctrlrobust.grid.hvdc.sampling import Assessment, each_grid, spawn
from ctrlrobust.grid.links.feedback import diagonal_controller
from ctrlrobust.risk.estimate import RiskEstimate, estimate_risk
from ctrlrobust.runtime.output import write_atomically
from ctrlrobust.runtime.parallel import as_executor
from ctrlrobust.runtime.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HVDCPlacement(PlacementFields, Result):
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
    ranking : tuple of (links, float)
        For the weakest modes, each set of links that was tried, the chosen one first, with the
        figure that decided: the least damping ratio, or less where another mode nears its floor.
    for_samples : bool
        Whether that figure is of the sampled grids and the contingencies, because the design for
        the nominal grid missed the criterion.
    given : bool
        Whether the links are those of an earlier study, so that nothing was chosen.
    substitutions : tuple of (str, str, tuple of str)
        Each change to the devices of the files: what it is, the units that it concerns in the first
        case that has it, and the names of all such cases.
    provenance : dict
        The library's ``version``, the ``seed``, the ``command``, and the ``inputs`` that were given
        as paths, each with its ``role``, ``path`` and ``sha256``. None in a result of version 0.2.
    """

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
class HVDCStudy(HVDCPlacement, StudyFields):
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

    @property
    def controller(self) -> control.StateSpace:
        """All the links' controllers, from each ``f_from - f_to`` in Hz to its order in MW."""
        return diagonal_controller([link.controller for link in self.links], len(self.links))

    def to_dict(self) -> dict[str, Any]:
        """Return the results as plain data.

        Returns
        -------
        dict
            What `json.dumps` accepts, with None for infinity.
        """
        return record.study_record(self)

    def validate(
        self,
        *,
        samples: int = 1000,
        beta: float = 1e-6,
        rng: Seed = None,
        executor: Executor | None = None,
    ) -> RiskEstimate:
        """Count the fresh grids that are unstable with the links, or miss the criterion.

        Parameters
        ----------
        samples : int
            How many to draw from the study's uncertainty.
        beta : float
            One minus the confidence of the limits on the risk.
        rng : int or numpy.random.Generator, optional
            Seeds the grids. They differ from the study's own, also with its seed.
        executor : concurrent.futures.Executor, optional
            Shares out the grids. It has no effect on the result.

        Returns
        -------
        ctrlrobust.scenario.RiskEstimate
            The count, and exact limits on the probability of a miss.
        """
        samples, beta = as_count(samples, "samples", 1), as_probability(beta, "beta")
        tested, verdict = cast("SeededPlants", self.design.held_out), self.damping
        grids, pairs = tested.plants.sampler.grids, tested.plants.sampler.pairs
        controllers = tuple(Compensator(k.gain or 0.0, k.washout, k.stages) for k in self.links)
        links = ControlledLinks(self.link_model, pairs, controllers)
        assess = Assessment(grids, links, 0.0, verdict.band, Stability.of(grids.models))
        seeds = spawn(as_rng(rng).spawn(1)[0], samples)
        outcomes = each_grid(assess, seeds, self.model.order, as_executor(executor))
        misses = sum(each.damping < verdict.required for each in outcomes)
        claim = damping_claim(verdict.band, verdict.required, drifts=bool(verdict.unstable_poles))
        return estimate_risk(misses, samples, beta, "links", claim)

    def plot_modes(self, ax: "Axes | None" = None) -> "Axes":
        """Plot damping against frequency, with the criterion.

        It shows the nominal grid's modes without and with the links, the modes of the tested
        grids, and the weakest mode after each contingency.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn in.
        """
        return plot.modes(self, ax)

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


__getattr__ = former_names(__name__)
