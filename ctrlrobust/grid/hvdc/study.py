"""Place the links, design their controllers, and say what the closed loop survives."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Literal

import numpy as np

from ctrlrobust.checks import Seed, as_count, as_flag, as_number, as_probability, as_rng
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.hvdc.candidates import CandidateRules
from ctrlrobust.grid.hvdc.designs import LinkDesigner, Search
from ctrlrobust.grid.hvdc.gains import GainSearch
from ctrlrobust.grid.hvdc.links import LinkPlants
from ctrlrobust.grid.hvdc.margins import StudyMargins, margin_proofs
from ctrlrobust.grid.hvdc.modelling import ModelChoice, OperatingPoints
from ctrlrobust.grid.hvdc.results import HVDCStudy
from ctrlrobust.grid.hvdc.siting import SitingProblem
from ctrlrobust.grid.hvdc.tuning import RobustTuning
from ctrlrobust.grid.hvdc.uncertainty import USUAL_SPREAD, GridUncertainty
from ctrlrobust.grid.hvdc.verdict import judge
from ctrlrobust.grid.links.dynamics import LinkModel
from ctrlrobust.grid.links.plants import PlantSampler
from ctrlrobust.grid.links.power import peak_power
from ctrlrobust.grid.links.simulation import simulate_fault
from ctrlrobust.grid.readers.tables import TableSource
from ctrlrobust.runtime.limits import as_time_limit, blas_threads
from ctrlrobust.runtime.parallel import as_executor, run_together

# The default power scale, as a share of all machines' rating. It gives a mode that one link
# reaches well a damping ratio of the order of 10%.
_POWER_SHARE = 0.1
# A search for gains gets at least this many seconds. With none it could return no design, whereas
# a margin can always be reported as unknown.
_SHORTEST_SEARCH = 10.0
_TRIAL_SHARE = 0.4  # of that time, for the trial tunings that choose among sets of links
_SAMPLED = "inertia", "damping", "loading", "outages"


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
    loads: Literal["impedance", "current", "power"] = "impedance",
    min_damping: float | None = None,
    existing: bool = False,
    min_kv: float = 0.0,
    max_kv: float | None = None,
    rating: float | None = None,
    pll: float = 0.05,
    converter_lag: float = 0.03,
    delay: float | tuple[float, float] = (0.0, 0.1),
    inertia: float = USUAL_SPREAD,
    damping: float = USUAL_SPREAD,
    loading: float = 0.0,
    outages: float = 0.0,
    outage_list: TableSource | None = None,
    power_scale: float | None = None,
    epsilon: float = 0.05,
    beta: float = 1e-6,
    margins: bool = True,
    simulate: bool = False,
    fault_bus: int | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
    time_limit: float | None = 60.0,
    progress: bool | None = None,
) -> HVDCStudy:
    """Place HVDC links, design their damping controllers, and say whether they meet the criterion.

    The links come from `hvdc_placement`. Each one's controller acts on the measured frequency
    difference between its own terminals. On a detailed model, or if ``min_damping`` is given, it
    has a gain, a washout and two lead-lag stages, tuned for the weakest mode in the band.
    Otherwise it is a gain that minimises the worst cost over sampled grids. The cost is the
    integral of the inertia-weighted mean square angle and of the links' scaled square power, summed
    over an impulse at each machine.

    Parameters
    ----------
    case, links, network, candidates, terminal_limit, min_rating, min_length, max_length
        As in `hvdc_placement`.
    band_hz, model, loads, min_damping, existing, min_kv, max_kv, rating, pll, converter_lag, delay
        As in `hvdc_placement`.
    inertia : float
        Each machine's H is uniform within this fraction, independently. If it is not given and a
        ``.dyr`` file states every H, it is 0.1.
    damping : float
        Likewise for each machine's D. If it is not given, it is 0 for a detailed model.
    loading : float
        All load and generation scale by one factor within this fraction.
    outages : float
        The probability that one branch is open. With ``outage_list``, the default makes the intact
        grid as likely as each outage.
    outage_list : path or sequence of (int, int), optional
        The buses of the branches that may open, as for `load_links`. By default, any branch whose
        loss would not split the grid.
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
        Seeds the scenarios.
    executor : concurrent.futures.Executor, optional
        Shares out the searches, the scenarios and the margins. It has no effect on the result,
        unless the time limit is reached.
    time_limit : float or None
        Seconds for the search for gains, which gets at least 10, and for each kind of margin.
        The best found so far is then reported. The guarantee is always tested in full.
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
    search_seconds = max(as_time_limit(time_limit), _SHORTEST_SEARCH)
    epsilon, beta = as_probability(epsilon, "epsilon"), as_probability(beta, "beta")
    margins, simulate = as_flag(margins, "margins"), as_flag(simulate, "simulate")
    generator, executor = as_rng(rng), as_executor(executor)
    if power_scale is not None:
        power_scale = as_number(power_scale, "power_scale", above=0)
    link = LinkModel(pll, converter_lag, delay)  # type: ignore[arg-type]
    uncertainty = GridUncertainty(inertia, damping, loading, outages, outage_list)
    rules = CandidateRules(
        links=links,
        listed=candidates,
        existing=existing,
        terminal_limit=terminal_limit,
        min_rating=min_rating,
        min_length=min_length,
        max_length=max_length,
        min_kv=min_kv,
        max_kv=max_kv,
        rating=rating,
    )
    choice = ModelChoice(model, network, loads, needs_dense=True)

    # One thread, as on a worker, so that not even the rounding depends on where the work is done.
    with blas_threads():
        problem = SitingProblem.of(case, rules, choice, band_hz, min_damping)
        nominal = problem.models[0]
        _check_simulation(problem, simulate, fault_bus)
        lines = uncertainty.lines(problem.models)
        if power_scale is None:
            power_scale = float(f"{_POWER_SHARE * nominal.machines.rating.sum():.2g}")

        siting = problem.solve(link, executor, _TRIAL_SHARE * search_seconds)
        sited = siting.result
        pairs = np.array([(each.from_bus, each.to_bus) for each in sited.links])
        grids = uncertainty.sampler(problem.models, pairs, lines)
        plants = LinkPlants.around(PlantSampler(grids, link, pairs))
        designer = LinkDesigner(
            plants=plants,
            band=problem.criterion.band,
            effort=(nominal.case.base_mva / power_scale) ** 2,
            epsilon=epsilon,
            beta=beta,
            rng=generator,
            executor=executor,
            progress=progress,
        )
        search: Search = GainSearch(plants, designer.effort, executor)
        seconds = search_seconds
        if siting.tuning:
            seconds *= 1 - _TRIAL_SHARE
            search = RobustTuning(siting.tuning, plants.sampler, executor)
        design = designer.design(search, seconds)

        controllers = design.controllers
        systems = [each.system() for each in controllers]
        verdict, modes = judge(plants, design, problem.criterion, executor)
        closed_loop = plants.closed(nominal.linear, verdict.delay, controllers)
        peak = peak_power(nominal, link, pairs, systems)
        proofs = []
        if margins:
            shown = progress if executor is None else False
            proofs = margin_proofs(plants.sampler, controllers, closed_loop, time_limit, shown)
        found, unlinked = run_together([proofs, design.comparisons], executor)
        proved = StudyMargins.of(found) if margins else StudyMargins.unknown(len(pairs))
        ring_down = None
        if simulate:
            ratings = [each.rating for each in sited.links]
            ring_down = simulate_fault(
                nominal,
                link,
                pairs,
                systems,
                delay=verdict.delay,
                ratings=ratings,
                bus=fault_bus,
                band=problem.criterion.band,
            )

    designed = tuple(
        replace(each, **vars(controller), peak_power=float(power), margins=margin)
        for each, controller, power, margin in zip(
            sited.links, controllers, peak.megawatts, proved.links, strict=True
        )
    )
    assumptions = (
        *sited.assumptions,
        plants.sampler.description,
        link.description,
        peak.description,
        f"In the cost, {power_scale:g} MW on a link counts as much as one radian of swing.",
    )
    return HVDCStudy(
        **vars(replace(sited, links=designed, assumptions=assumptions)),
        design=design.scenario_design,
        open_loop_cost=max(map(max, unlinked)),
        closed_loop=closed_loop,
        modes=modes,
        radius=proved.varying,
        constant_radius=proved.constant,
        damping=verdict,
        link_model=link,
        uncertainty={name: getattr(grids, name) for name in _SAMPLED},
        simulation=ring_down,
    )


def _check_simulation(problem: SitingProblem, simulate: bool, fault_bus: int | None) -> None:
    """Refuse at once what would otherwise fail at the end of the study."""
    model = problem.models[0]
    if simulate and model.kind != "detailed":
        raise ModelError(
            " ".join(
                [
                    'A simulation needs model="detailed", which needs ANDES and a .dyr file.',
                    *problem.caveats[:-1],
                ]
            )
        )
    if fault_bus is not None:
        if not simulate:
            raise ModelError("fault_bus has no effect without simulate=True.")
        model.case.rows(as_count(fault_bus, "fault_bus"))
