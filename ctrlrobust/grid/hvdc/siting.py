"""Choose where the links go.

References
----------
Fuchs and Morari, *Placement of HVDC links for power grid stabilization during transients*.
Romao, *Scalable and data-driven approaches to convex programming*.
"""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from ctrlrobust.checks import as_choice
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.hvdc.candidates import CandidateRules, LinkCandidates
from ctrlrobust.grid.hvdc.criterion import DampingCriterion, Stability, as_criterion
from ctrlrobust.grid.hvdc.fields import Alternative, Link
from ctrlrobust.grid.hvdc.modelling import (
    DENSE_STATES,
    ModelChoice,
    Modelled,
    OperatingPoints,
    load_cases,
)
from ctrlrobust.grid.hvdc.provenance import provenance
from ctrlrobust.grid.hvdc.results import HVDCPlacement
from ctrlrobust.grid.hvdc.screening import (
    FOR_OPERATING_POINTS,
    FOR_SAMPLES,
    ScreeningEffort,
    decisive,
    gain_limits,
    propose,
)
from ctrlrobust.grid.hvdc.trace import TraceProblem, near_ties
from ctrlrobust.grid.hvdc.tuning import LinkTuning
from ctrlrobust.grid.linear import LinearGrid, ModalResidues, terminal_indices
from ctrlrobust.grid.links.dynamics import LinkModel, pade_order
from ctrlrobust.grid.machines import assumed_terminals
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.readers.tables import TableSource
from ctrlrobust.linalg.types import Indices
from ctrlrobust.placement import LinkPlacement
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.parallel import as_executor, map_chunks

# A link's gain may take it to its rating at this difference in frequency, in Hz, and no sooner.
# That is about the inter-area swing that follows a severe fault.
_FULL_SWING_HZ = 0.1
# Modes up to this multiple of the band's upper edge mix with those inside it.
_BEYOND_BAND = 1.5
# Another set of links is a near-tie within this much damping ratio: what changes of inertia make.
_NEAR_TIE = 0.01
_TRIALS, _TRIAL_STEPS = 5, 25  # the screening ranks the best set of links about this well
# A screening on samples takes grids until their modes, squared, add up to this: 32 with 10 modes.
_SCREENING_WORK, _FEWEST_SCREENED = 3200, 6


def hvdc_placement(
    case: OperatingPoints,
    links: int | None = None,
    *,
    network: Literal["ac", "lossless"] = "ac",
    candidates: TableSource | None = None,
    terminal_limit: int | Mapping[int, int] | None = 1,
    min_rating: float = 0.0,
    min_length: float = 0.0,
    max_length: float | None = None,
    band_hz: tuple[float, float] | None = None,
    model: Literal["classical", "detailed"] | None = None,
    loads: str | tuple[str, str] = "file",
    min_damping: float | None = None,
    existing: bool = False,
    min_kv: float = 0.0,
    max_kv: float | None = None,
    rating: float | None = None,
    pll: float = 0.05,
    converter_lag: float = 0.03,
    delay: float | tuple[float, float] = (0.0, 0.1),
    turbines: Literal["torque", "power"] = "torque",
    goal: Literal["cost", "damping"] | None = None,
    executor: Executor | None = None,
) -> HVDCPlacement:
    """Choose HVDC links for a grid's weakest modes, or for the most influence on its rotor angles.

    A link's score is the energy of the inertia-weighted angle swings after an impulse of power
    through it. One Lyapunov solve scores every candidate. For the goal ``"cost"``, the selection
    with the largest total is found exactly. For ``"damping"``, a local search chooses the links
    that can damp the weakest mode in the band best, at the nominal inertia.

    Parameters
    ----------
    case : Case, or a list of them
        The grid, or anything that `load_case` reads. A list holds operating points of one grid,
        and the first is the nominal one. A terminal must be energised in all of them.
    links : int, optional
        How many links to choose. By default one, or with ``existing`` all.
    network : {"ac", "lossless"}
        As in `swing_model`.
    candidates : path or sequence of (int, int), optional
        The pairs of buses that may be linked, as for `load_links`; any bus will do. By default,
        every pair of buses with machines.
    terminal_limit : int, dict or None
        How many links may end at one bus: one number, a dictionary from bus numbers to limits in
        which buses left out have none, or None for no limit.
    min_rating : float
        The least total rating of the machines at a terminal's bus, in MVA. Scores favour small
        machines, which a little power swings far.
    min_length, max_length : float, optional
        Limits on a link's length, for a case with coordinates; in km if they are geographic.
    band_hz : (float, float), optional
        The frequencies of the damping criterion, by default 0.1 to 1.1 Hz. If it is given, the
        scores too count only these swings.
    model : {"classical", "detailed"}, optional
        `swing_model` or `detailed_model`. The default is detailed if the case's ``.dyr`` file holds
        such models and ANDES can initialise them. Otherwise the result opens with the reason.
    loads : {"file", "impedance", "current", "power"}, or a pair of them
        The loads of a detailed model, as in `detailed_model`. By default they follow the files.
    min_damping : float, optional
        The damping ratio that every mode in the band needs, by default 0.05.
    existing : bool
        Use the case's DC lines instead of new links.
    min_kv, max_kv : float, optional
        The voltage levels of the terminals. With either, and no list of candidates, every bus of
        those levels may be a terminal, with or without machines.
    rating : float, optional
        The power in MW that each link may move either way for damping. The default is what an
        existing line can spare, or else 5% of all machines' rating, up to 1000 MW.
    pll, converter_lag : float
        The time constants of a link's frequency measurement and of its power, in seconds.
    delay : float or (float, float)
        The range of the delay with which the far terminal's frequency arrives, in seconds.
    turbines : {"torque", "power"}
        What a detailed model takes a turbine's output for, as in `detailed_model`.
    goal : {"cost", "damping"}, optional
        What the links are chosen for. The default is the damping on a detailed model or if
        ``min_damping`` is given, and otherwise the cost.
    executor : concurrent.futures.Executor, optional
        Shares out the search for the weakest modes. It has no effect on the result.

    Returns
    -------
    HVDCPlacement
        The links, their scores and the near-ties.

    Raises
    ------
    ModelError
        If the links cannot fit, the power flow diverges, or a classical model that is scored by
        the total is not stable.
    InfeasibleError
        If the listed candidates and the terminal limits leave no selection.

    Examples
    --------
    >>> [(link.from_bus, link.to_bus) for link in hvdc_placement("case9", 1).links]
    [(1, 2)]
    """
    problem = SitingProblem.of(locals(), needs_dense=False)
    if problem.goal == "cost":
        return problem.for_cost()
    return DampingSiting(problem, as_executor(executor), Deadline()).placement()


def from_arguments[Options](kind: type[Options], arguments: Mapping[str, Any]) -> Options:
    """Build a dataclass from those of a public function's arguments that name its fields."""
    names = (field.name for field in fields(kind))  # type: ignore[arg-type]
    return kind(**{name: arguments[name] for name in names if name in arguments})


@dataclass(frozen=True, eq=False)
class SitingProblem:
    """The modelled grid, the candidates, and what to choose among them for."""

    modelled: Modelled
    candidates: LinkCandidates
    link: LinkModel
    criterion: DampingCriterion
    scored_band: tuple[float, float] | None
    goal: str
    provenance: dict[str, Any]

    @classmethod
    def of(
        cls, arguments: Mapping[str, Any], *, needs_dense: bool, is_given: bool = False
    ) -> "SitingProblem":
        """Load and model the grid, from the arguments that a study shares with `hvdc_placement`.

        With ``is_given``, the candidates are a stored design, and stay if a later case lacks a bus.
        """
        rules, link = (
            from_arguments(CandidateRules, arguments),
            from_arguments(LinkModel, arguments),
        )
        choice = from_arguments(ModelChoice, arguments)
        band_hz, least, goal = arguments["band_hz"], arguments["min_damping"], arguments["goal"]
        criterion = as_criterion(band_hz, least)
        if goal is not None:
            as_choice(goal, "goal", ("cost", "damping"))
        cases, caveats = load_cases(arguments["case"])
        terminals, given, notes = rules.buses(cases[:1] if is_given else cases)
        modelled = choice.build(cases, terminals, needs_dense=needs_dense)
        model = modelled.models[0]
        _require_two_machines(model)
        return cls(
            modelled._replace(caveats=(*caveats, *modelled.caveats)),
            rules.apply(model, given, notes),
            link,
            criterion,
            scored_band=None if band_hz is None else criterion.band,
            goal=goal or ("damping" if model.kind == "detailed" or least is not None else "cost"),
            provenance=provenance(arguments),
        )

    @property
    def models(self) -> tuple[GridModel, ...]:
        """A model of each operating point."""
        return self.modelled.models

    @cached_property
    def stability(self) -> Stability:
        """Which poles count as unstable."""
        return Stability.of(self.models)

    @property
    def loop_order(self) -> int:
        """About how many states the grid has with its links and their compensators."""
        of_link = 5 + pade_order(self.link.delay[1], self.link.pade_hz)
        return self.models[0].order + self.candidates.count * of_link

    @property
    def is_dense(self) -> bool:
        """Whether the model is small enough for all its modes to be found."""
        return self.models[0].kind == "classical" or self.models[0].order <= DENSE_STATES

    @cached_property
    def modes(self) -> list[ModalResidues]:
        """The modes of each operating point."""
        top = math.inf if self.is_dense else _BEYOND_BAND * self.criterion.band[1]
        return [model.residues((0.0, top)) for model in self.models]

    @cached_property
    def trace(self) -> TraceProblem:
        """The scores of the nominal grid, without any unstable poles."""
        if self.is_dense:
            return TraceProblem.of_stable_part(self.models[0], self.scored_band)
        return TraceProblem.of_modes(self.models[0], self.modes[0], self.scored_band)

    def for_cost(self) -> HVDCPlacement:
        """Choose the links with the largest total score."""
        model = self.models[0]
        is_classical = model.kind == "classical"
        trace = (
            TraceProblem.of_stable(self.models, self.scored_band) if is_classical else self.trace
        )
        placement = trace.solve(self.candidates)
        ties = [
            Alternative(_buses(model.terminals[self.candidates.pairs[selected]]), score)
            for selected, score in near_ties(placement, self.candidates)
        ]
        return self.result(placement, ties, trace.notes)

    def as_given(self) -> HVDCPlacement:
        """Take all the candidates."""
        result = self.result(self.trace.solve(self.candidates), (), self.trace.notes)
        return replace(self.with_weak_modes(result), given=True)

    def with_weak_modes(self, result: HVDCPlacement) -> HVDCPlacement:
        """Add the criterion's band, and the modes in it."""
        modes = self.models[0].modes(band=self.criterion.band)
        weakest_first = tuple(sorted(modes, key=lambda mode: mode.damping))
        return replace(result, band=self.criterion.band, weak_modes=weakest_first)

    def result(
        self, placement: LinkPlacement, ties: Sequence[Alternative], notes: Sequence[str]
    ) -> HVDCPlacement:
        """Describe a selection."""
        model, rules = self.models[0], self.candidates.description
        if self.scored_band is not None:
            rules += " Scores count swings of {:g} to {:g} Hz.".format(*self.scored_band)
        return HVDCPlacement(
            links=_links(model, placement, self.candidates),
            model=model,
            placement=placement,
            assumptions=(*model.assumptions, " ".join([rules, *notes])),
            caveats=self.modelled.caveats,
            substitutions=self.modelled.substitutions,
            alternatives=tuple(ties),
            provenance=self.provenance,
        )


class DampingSiting:
    """Chooses links for the weakest modes. A screening proposes sets, and a short tuning decides.

    ``tunings`` holds the sets that were tried for the operating points, the best first.
    """

    def __init__(
        self, problem: SitingProblem, executor: Executor | None, deadline: Deadline
    ) -> None:
        self.problem, self.converged = problem, True
        with blas_threads():
            widened = problem.criterion.widened(problem.modes[0])
            self._best_trace = problem.trace.solve(problem.candidates)
            ends = sorted({*problem.link.delay})
            grids = [(modes, delay) for modes in problem.modes for delay in ends]
            feasible = self._best_trace.selected
            self.tunings = self._proposed(grids, widened, feasible, FOR_OPERATING_POINTS, executor)
            if problem.is_dense:
                self.tunings = self._tried(self.tunings[:_TRIALS], executor, deadline)

    def for_samples(
        self,
        samples: Sequence[tuple[LinearGrid, float]],
        feasible: Indices,
        executor: Executor | None,
    ) -> list[LinkTuning]:
        """Propose sets of links for grids, each with a delay. The most critical come first."""
        modes = len(decisive(self.problem.modes[0], self.problem.criterion).eigenvalues)
        affordable = max(_SCREENING_WORK // max(modes, 1) ** 2, _FEWEST_SCREENED)
        spaced = samples[:: math.ceil(len(samples) / affordable)]
        terminals = self.problem.models[0].terminals
        grids = [(_at(terminals, grid.residues()), delay) for grid, delay in spaced]
        return self._proposed(grids, self.problem.criterion, feasible, FOR_SAMPLES, executor)

    def placement(self, ranked: Sequence[tuple[LinkTuning, float]] = ()) -> HVDCPlacement:
        """Describe the best set of links, and the others.

        ``ranked`` holds the sets that were tuned for sampled grids, each with its merit there and
        the chosen one first. By default they are those that were tried for the operating points.
        """
        problem, best_trace = self.problem, self._best_trace
        distinct: dict[bytes, tuple[LinkTuning, float]] = {}
        for tuning, merit in ranked or [(each, each.merit) for each in self.tunings]:
            distinct.setdefault(tuning.proposal.selected.tobytes(), (tuning, merit))
        (best, best_merit), *others = distinct.values()
        placement = problem.trace.with_links(problem.candidates, best.proposal, best_trace)
        ties = [
            Alternative(
                _buses(other.buses),
                float(placement.scores[other.proposal.selected].sum()),
                other.damping,
            )
            for other, merit in others
            if abs(merit - best_merit if ranked else other.damping - best.damping) <= _NEAR_TIE
        ]
        return replace(
            problem.with_weak_modes(problem.result(placement, ties, problem.trace.notes)),
            expected_damping=best.damping,
            trace_links=_buses(problem.models[0].terminals[best_trace.pairs]),
            ranking=tuple((_buses(each.buses), merit) for each, merit in distinct.values()),
            for_samples=bool(ranked),
        )

    def _proposed(
        self,
        grids: Sequence[tuple[ModalResidues, float]],
        criterion: DampingCriterion,
        feasible: Indices,
        effort: ScreeningEffort,
        executor: Executor | None,
    ) -> list[LinkTuning]:
        problem = self.problem
        model, candidates, link = problem.models[0], problem.candidates, problem.link
        frequency = problem.criterion.widened(problem.modes[0]).weakest_frequency(problem.modes[0])
        most = candidates.ratings / _FULL_SWING_HZ
        limits = gain_limits(model.direct, candidates.pairs, model.case.base_mva, most)
        return [
            LinkTuning(
                proposal=proposal,
                buses=model.terminals[proposal.pairs],
                link=link,
                criterion=criterion,
                frequency=frequency,
                most=most[proposal.selected],
                variables=LinkTuning.first_variables(proposal.gains),
                damping=proposal.damping,
                merit=proposal.damping,
            )
            for proposal in propose(
                grids, candidates, limits, link, criterion, feasible, effort, executor
            )
        ]

    def _tried(
        self, tunings: Sequence[LinkTuning], executor: Executor | None, deadline: Deadline
    ) -> list[LinkTuning]:
        """Tune each set a little. Sets that are equal but for rounding keep their order."""
        grids = [model.linear for model in self.problem.models]
        trial, tried = partial(_trial, grids, deadline.remaining / 2), []
        for tuning, in_time in map_chunks(trial, tunings, executor):
            tried.append(tuning)
            self.converged &= in_time and not deadline.expired
            if deadline.expired:
                break
        return sorted(tried, key=lambda tuning: -round(tuning.merit, 6))


def _at(terminals: Indices, modes: ModalResidues) -> ModalResidues:
    """Give the modes a column for each terminal, which is NaN where an outage has cut it off."""
    tables = np.full((2, len(modes.eigenvalues), len(terminals)), np.nan, complex)
    known = np.isin(modes.terminals, terminals)
    own = modes.observability[:, known], modes.controllability[:, known]
    tables[:, :, terminal_indices(terminals, modes.terminals[known])] = own
    return replace(modes, terminals=terminals, observability=tables[0], controllability=tables[1])


def _trial(
    grids: Sequence[LinearGrid], seconds: float, tuning: LinkTuning
) -> tuple[LinkTuning, bool]:
    deadline = Deadline(seconds)
    with blas_threads():
        tuning = tuning.on(grids)
        tuning = tuning.backed_off(tuning.nominal).improved(tuning.nominal, _TRIAL_STEPS, deadline)
    return tuning, not deadline.expired


def _require_two_machines(model: GridModel) -> None:
    if len(model.machines) == 1 and not model.weight.any():
        raise ModelError(
            f"{model.case.name} has one machine, at bus {model.machines.bus[0]}, and no other to "
            "swing against, so a link has nothing to damp. A study needs two machines, or one and "
            "an infinite bus."
        )


def _buses(pairs: Indices) -> tuple[tuple[int, int], ...]:
    return tuple((start, end) for start, end in pairs.tolist())


def _links(
    model: GridModel, placement: LinkPlacement, candidates: LinkCandidates
) -> tuple[Link, ...]:
    ends, case = model.terminals[placement.pairs], model.case
    lengths = np.full(len(ends), np.nan) if case.coordinates is None else case.distance(*ends.T)
    return tuple(
        Link(
            start,
            end,
            score=float(placement.scores[index]),
            length=None if math.isnan(length) else float(length),
            rating=float(candidates.ratings[index]),
            assumed_buses=tuple(assumed_terminals(case, (start, end))),
        )
        for (start, end), index, length in zip(
            ends.tolist(), placement.selected, lengths, strict=True
        )
    )
