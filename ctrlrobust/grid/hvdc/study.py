"""Place the links, design their controllers, and say what the closed loop survives."""

import math
import secrets
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ctrlrobust.checks import Seed, as_count, as_flag, as_number, as_probability, as_rng
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.hvdc.designs import LinkDesign, LinkDesigner, LinkSearch, holdout
from ctrlrobust.grid.hvdc.explanation import explain_miss
from ctrlrobust.grid.hvdc.gains import CostSearch
from ctrlrobust.grid.hvdc.judging import judge
from ctrlrobust.grid.hvdc.links import LinkPlants
from ctrlrobust.grid.hvdc.margins import StudyMargins, margin_proofs
from ctrlrobust.grid.hvdc.modelling import OperatingPoints
from ctrlrobust.grid.hvdc.results import HVDCStudy
from ctrlrobust.grid.hvdc.sampled import DampingSearch
from ctrlrobust.grid.hvdc.siting import DampingSiting, SitingProblem, from_arguments
from ctrlrobust.grid.hvdc.stored_design import DesignSource, StoredDesign
from ctrlrobust.grid.hvdc.uncertainty import Default, DefaultRange, GridUncertainty
from ctrlrobust.grid.links.plants import PlantSampler
from ctrlrobust.grid.links.power import peak_power
from ctrlrobust.grid.links.simulation import simulate_fault
from ctrlrobust.grid.readers.contingencies import ContingencySource
from ctrlrobust.grid.readers.tables import TableSource
from ctrlrobust.runtime.limits import Deadline, as_time_limit, blas_threads
from ctrlrobust.runtime.parallel import as_executor, run_together

# The default power scale, as a share of all machines' rating. It gives a mode that one link
# reaches well a damping ratio of the order of 10%.
_POWER_SHARE = 0.1
# A search for gains gets at least this many seconds. With none it could return no design, whereas
# a margin can always be reported as unknown.
_SHORTEST_SEARCH = 10.0
_TRIAL_SHARE = 0.4  # of that time, for the trial tunings that choose among sets of links
# A mode with more damping dies before a ring-down shows it. The simulation then measures the
# weakest swing up to this many Hz instead.
_MEASURABLE, _FASTEST_SWING = 0.25, 3.0
_SAMPLED = "inertia", "damping", "loading", "outages"
# Defaults that yield to the case's data, or to a stored design.
_PLL, _LAG, _DELAY = Default(0.05), Default(0.03), DefaultRange((0.0, 0.1))
_SPREAD, _NO_SPREAD, _TIME_LIMIT = Default(0.3), Default(0.0), Default(60.0)


def hvdc_study(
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
    pll: float = _PLL,
    converter_lag: float = _LAG,
    delay: float | tuple[float, float] = _DELAY,
    turbines: Literal["torque", "power"] = "torque",
    goal: Literal["cost", "damping"] | None = None,
    design: DesignSource | None = None,
    inertia_spread: float | None = None,
    damping_spread: float | None = None,
    inertia: float = _SPREAD,
    damping: float = _SPREAD,
    loading: float = _NO_SPREAD,
    outages: float = 0.0,
    outage_list: ContingencySource | None = None,
    contingencies: ContingencySource | None = None,
    power_scale: float | None = None,
    epsilon: float = 0.05,
    beta: float = 1e-6,
    margins: bool = True,
    simulate: bool = False,
    fault_bus: int | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
    time_limit: float | None = _TIME_LIMIT,
    progress: bool | None = None,
) -> HVDCStudy:
    """Place HVDC links, design their damping controllers, and say whether they meet the criterion.

    Each link's controller acts on the measured frequency difference between its own terminals. For
    the goal ``"damping"`` it has a gain, a washout and two lead-lag stages, tuned for the weakest
    mode in the band. The links are those of `hvdc_placement`, unless those miss the criterion on
    the sampled grids or in a contingency. For the goal ``"cost"`` it is a gain that minimises the
    worst cost over sampled grids. The cost is the integral of the inertia-weighted mean square
    angle and of the links' scaled square power, summed over an impulse at each machine.

    Parameters
    ----------
    case, links, network, candidates, terminal_limit, min_rating, min_length, max_length
        As in `hvdc_placement`.
    band_hz, model, loads, min_damping, existing, min_kv, max_kv, rating, pll, converter_lag, delay
        As in `hvdc_placement`.
    turbines, goal
        As in `hvdc_placement`.
    design : path, dict or HVDCStudy, optional
        An earlier study, or its JSON. Its links and controllers are judged, and nothing is tuned.
        Its criterion, link model, ratings and spreads become the defaults.
    inertia_spread : float, optional
        Each machine's H is uniform within this fraction, independently. The default is 0.3, or 0.1
        if a ``.dyr`` file states every H.
    damping_spread : float, optional
        Likewise for each machine's D. The default is 0.3, or 0 for a detailed model.
    inertia, damping : float
        Other names for those two.
    loading : float
        All load and generation scale by one factor within this fraction.
    outages : float
        The probability of an outage. With a list, the default makes the intact grid as likely as
        each outage. Without one, any branch may open whose loss would not split the grid.
    contingencies : path, sequence or dict, optional
        The outages that must each meet the criterion: PSS/E ``.con`` files or tables; branches
        ``(from_bus, to_bus)`` or ``(from_bus, to_bus, circuit)``; or a dictionary from names to
        lists of such branches and of generators ``(bus, "id")``.
    outage_list : path, sequence or dict, optional
        Another name for ``contingencies``. If both are given, the lists are joined.
    power_scale : float, optional
        The link power, in MW, that costs as much as one radian of swing. More gives higher gains in
        a design for the cost. The default is a tenth of the machines' total rating.
    epsilon, beta : float
        With confidence ``1 - beta``, a new grid is stable and has the guaranteed damping, except
        with probability ``epsilon``. The same holds of the bound on its cost.
    margins : bool
        Whether to prove the margins in inertia, delay and gain.
    simulate : bool
        Whether to simulate a fault in ANDES, with the links' ratings and delay. It needs the
        detailed model.
    fault_bus : int, optional
        The bus of that fault. By default, one that excites the weakest mode.
    rng : int or numpy.random.Generator, optional
        Seeds the scenarios. By default a seed is drawn, and the result records it.
    executor : concurrent.futures.Executor, optional
        Shares out the searches, the scenarios and the margins. It has no effect on the result,
        unless the time limit is reached.
    time_limit : float or None
        Seconds for the search, which gets at least 10, and for each kind of margin. The best found
        so far is then reported. The guarantee is always tested in full. If it is not given, the
        search for the damping ends after a counted amount of work instead.
    progress : bool, optional
        Show progress bars. By default they appear for long work at a terminal or in a notebook.

    Returns
    -------
    HVDCStudy
        Its ``damping`` says whether the criterion is met. A study that misses it is no error.

    Raises
    ------
    ModelError
        If the links cannot fit, the power flow diverges, or a design for the cost is asked of an
        operating point that is not stable.
    InconclusiveError
        If no gains were found that keep the sampled grids stable.

    Examples
    --------
    >>> study = hvdc_study("case9", links=1, rng=0)
    >>> study.design.cost < study.open_loop_cost
    True
    >>> study.radius.certificate.verify()
    True
    """
    rng = secrets.randbits(32) if rng is None else rng
    arguments = _with_spreads(dict(locals()))
    stored = None if design is None else StoredDesign.load(design)
    if stored is not None:
        arguments = stored.with_defaults(arguments)
    as_time_limit(time_limit)
    epsilon, beta = as_probability(epsilon, "epsilon"), as_probability(beta, "beta")
    margins, simulate = as_flag(margins, "margins"), as_flag(simulate, "simulate")
    generator, executor = as_rng(rng), as_executor(executor)
    if power_scale is not None:
        power_scale = as_number(power_scale, "power_scale", above=0)
    uncertainty = from_arguments(GridUncertainty, arguments)

    # One thread, as on a worker, so that not even the rounding depends on where the work is done.
    with blas_threads():
        problem = SitingProblem.of(arguments, needs_dense=True, is_given=stored is not None)
        nominal, criterion = problem.models[0], problem.criterion
        _check_simulation(problem, simulate, fault_bus)
        if power_scale is None:
            power_scale = float(f"{_POWER_SHARE * nominal.machines.rating.sum():.2g}")
        effort = (nominal.case.base_mva / power_scale) ** 2
        listed = uncertainty.outages_of(problem.models)

        is_for_cost = stored is None and problem.goal == "cost"
        sited = problem.for_cost() if is_for_cost else None
        buses = np.unique(sited.placement.pairs) if sited else slice(None)
        grids = uncertainty.sampler(problem.models, nominal.terminals[buses], listed)
        grids.prepare(executor)
        test = holdout(epsilon, beta, problem.loop_order, discards=not is_for_cost)
        seconds = max(as_time_limit(time_limit), _SHORTEST_SEARCH)
        search: LinkSearch
        if sited is not None:
            search = CostSearch(sited, grids, problem.link, effort, generator, executor)
        elif stored is not None:
            search = stored.on(problem, arguments["rating"])
        else:
            seconds = math.inf if time_limit is _TIME_LIMIT else seconds
            siting = DampingSiting(problem, executor, Deadline(_TRIAL_SHARE * seconds))
            seconds *= 1 - _TRIAL_SHARE
            search = DampingSearch(siting, grids, test, generator, executor)
        tested = LinkDesigner(
            grids=grids,
            criterion=criterion,
            stability=problem.stability,
            effort=effort,
            test=test,
            rng=generator,
            executor=executor,
            progress=progress,
        ).design(search, seconds)

        study = _judged(problem, search, tested, executor, margins, time_limit, progress)
        ring_down = None
        if simulate:
            band = criterion.band
            if study.damping.closed_loop > _MEASURABLE:
                band = band[0], max(band[1], _FASTEST_SWING)
            ring_down = simulate_fault(
                nominal,
                problem.link,
                tested.assess.links.pairs,
                [each.system() for each in tested.assess.links.controllers],
                delay=study.damping.delay,
                ratings=[each.rating for each in study.links],
                bus=fault_bus,
                band=band,
            )
    scale = f"In the cost, {power_scale:g} MW on a link counts as much as one radian of swing."
    return replace(study, assumptions=(*study.assumptions, scale), simulation=ring_down)


def _with_spreads(arguments: dict[str, Any]) -> dict[str, Any]:
    """Put each spread under its short name, whichever name it was given by."""
    for name in ("inertia", "damping"):
        if (spread := arguments[f"{name}_spread"]) is not None:
            if not isinstance(arguments[name], Default):
                raise ModelError(f"{name}_spread and {name} are the same option. Give only one.")
            arguments[name] = spread
    return arguments


def _judged(
    problem: SitingProblem,
    search: LinkSearch,
    tested: LinkDesign,
    executor: Executor | None,
    margins: bool,
    time_limit: float | None,
    progress: bool | None,
) -> HVDCStudy:
    """Give the verdict on a tested design, and find its peak powers and its margins."""
    nominal, grids, links = problem.models[0], tested.assess.grids, tested.assess.links
    verdict, modes = judge(tested, problem.criterion, executor)
    sampler = PlantSampler(grids, links.model, links.pairs)
    closed_loop = LinkPlants(sampler).closed(nominal.linear, verdict.delay, links.controllers)
    peak = peak_power(nominal, links.model, links.pairs, [k.system() for k in links.controllers])
    shown = progress if executor is None else False
    proofs = margin_proofs(nominal, links, closed_loop, time_limit, shown) if margins else []
    comparisons = tested.comparisons(of_all=verdict.met_without_links)
    found, unlinked = run_together([proofs, comparisons], executor)
    proved = StudyMargins.of(found) if margins else StudyMargins.unknown(len(links.pairs))
    costs, dampings = np.concatenate(unlinked).T
    verdict = replace(
        verdict,
        met_without_links=verdict.met_without_links
        and bool(np.isfinite(dampings).all())
        and int((dampings < verdict.required).sum()) <= tested.allowed_misses,
        explanation=explain_miss(tested, verdict),
    )

    sited = search.placement()
    by_buses = {(each.from_bus, each.to_bus): each for each in sited.links}
    designed = tuple(
        replace(by_buses[start, end], **vars(controller), peak_power=float(power), margins=margin)
        for (start, end), controller, power, margin in zip(
            links.pairs.tolist(), links.controllers, peak.megawatts, proved.links, strict=True
        )
    )
    descriptions = sampler.description, links.model.description, peak.description
    return HVDCStudy(
        **vars(replace(sited, links=designed, assumptions=sited.assumptions + descriptions)),
        design=tested.scenario_design(search.converged),
        open_loop_cost=float(costs.max()),
        closed_loop=closed_loop,
        modes=modes,
        radius=proved.varying,
        constant_radius=proved.constant,
        damping=verdict,
        link_model=links.model,
        uncertainty={name: getattr(grids, name) for name in _SAMPLED},
    )


def _check_simulation(problem: SitingProblem, simulate: bool, fault_bus: int | None) -> None:
    """Refuse at once what would otherwise fail at the end of the study."""
    model = problem.models[0]
    if simulate and model.kind != "detailed":
        raise ModelError(
            " ".join(
                [
                    'A simulation needs model="detailed", which needs ANDES and a .dyr file.',
                    *problem.modelled.caveats[:-1],
                ]
            )
        )
    if fault_bus is not None:
        if not simulate:
            raise ModelError("fault_bus has no effect without simulate=True.")
        model.case.rows(as_count(fault_bus, "fault_bus"))
