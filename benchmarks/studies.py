"""Whole HVDC studies: on detailed models, and on two cores."""

import pickle
import time
from concurrent.futures import Executor, Future
from functools import partial

import andes
import numpy as np

import ctrlrobust as cr
from benchmarks.grid import schur_time
from benchmarks.harness import DATA, Row, memory, peak_memory, seconds, timed, times, within
from ctrlrobust.runtime.parallel import worker_pool
from tests.grid.textbook_links import least_damping, recorded_poles


def wall_time(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def fresh_dampings(study, count=40):
    """Close the recorded controllers around grids with fresh inertias and delays."""
    rng, record, grid = np.random.default_rng(1), study.to_dict(), study.model.linear
    systems = (grid.with_inertia(rng.uniform(0.9, 1.1, len(grid.speeds))) for _ in range(count))
    return [
        least_damping(recorded_poles(record, each.system(), rng.uniform(0, 0.1, 3)))
        for each in systems
    ]


def detailed_study(name, wanted, most_schurs):
    raw, dyr = (andes.get_case(f"{name}/{name}{end}") for end in (".raw", "_full.dyr"))
    case = cr.grid.load_case(raw, dynamics=dyr)
    ours, study = timed(lambda: cr.grid.hvdc_study(case, 3, margins=False, rng=0))
    verdict, record, system = study.damping, study.to_dict(), study.model.system
    checked = min(least_damping(recorded_poles(record, system, d)) for d in np.linspace(0, 0.1, 5))
    fresh = min(fresh_dampings(study))
    answers = (
        f"weakest mode from {verdict.open_loop:.1%} to {verdict.closed_loop:.1%}, and "
        f"{verdict.guaranteed:.1%} guaranteed; a separate closed loop gives {checked:.1%}, and at "
        f"least {fresh:.1%} on 40 fresh grids"
    )
    agree = checked >= wanted and abs(checked - verdict.closed_loop) < 0.003
    agree = agree and fresh > verdict.guaranteed - 0.003 and not verdict.breaches
    task = f"{name.upper()}, {system.nstates} states, 3 links: study without margins"
    return within(
        task, ours, "a Schur decomposition", schur_time(study, 5), most_schurs, agree, answers
    )


def new_england(seeds=20, fresh=200):
    """The README's study, closed by hand around grids with new inertias, dampings and delays."""
    durations, met, guaranteed, misses, unstable = [], 0, [], [], 0
    rng, machines = np.random.default_rng(1), cr.grid.swing_model("new_england").machines
    systems = []
    for _ in range(fresh):
        H, D = [machines.H, machines.D] * rng.uniform(0.7, 1.3, (2, len(machines)))
        case = cr.grid.load_case("new_england", machines={"H": H, "D": D})
        systems.append(cr.grid.swing_model(case).linear.system())
    for seed in range(seeds):
        duration, study = timed(
            partial(cr.grid.hvdc_study, "new_england", 3, min_damping=0.05, rng=seed)
        )
        record = study.to_dict()
        loops = [recorded_poles(record, each, rng.uniform(0, 0.1, 3)) for each in systems]
        durations.append(duration)
        met += study.damping.met
        guaranteed.append(study.damping.guaranteed)
        misses.append(np.mean([least_damping(poles) < 0.05 for poles in loops]))
        unstable += study.damping.unstable_samples + sum(poles.real.max() >= 0 for poles in loops)
    return Row(
        f"New England, 3 links, 5%: the whole study with each of {seeds} seeds",
        f"{seconds(np.median(durations))}, at most {seconds(max(durations))}",
        "met for 95% of the seeds, with no unstable grid",
        met >= 0.95 * seeds and max(misses) <= 0.05 and not unstable,
        f"met for {met}, with {min(guaranteed):.1%} to {max(guaranteed):.1%} guaranteed; a "
        f"separate closed loop misses 5% on at most {max(misses):.1%} of {fresh} fresh grids, and "
        f"{unstable} grids are unstable",
    )


def texas():
    raw, dyr = DATA / "planning" / "ACTIVSg2000.RAW", DATA / "planning" / "ACTIVSg2000_dynamics.dyr"
    ours, placed = timed(lambda: cr.grid.hvdc_placement(cr.grid.load_case(raw, dynamics=dyr), 3))
    task = f"ACTIVSg2000, {placed.model.order} states: weakest modes and 3 links"
    weakest = placed.weak_modes[0]
    answers = f"weakest mode {weakest.damping:.1%} at {weakest.frequency:.2f} Hz"
    yield Row(task, seconds(ours), "runs", placed.model.kind == "detailed", answers)
    case = f"cr.grid.load_case({str(raw)!r}, dynamics={str(dyr)!r})"
    yield memory(
        task, peak_memory(f"import ctrlrobust as cr; cr.grid.hvdc_placement({case}, 3)"), 4e9
    )


def with_its_time(function, *arguments):
    return timed(lambda: function(*arguments))


class Stopwatch(Executor):
    """Passes tasks on to a pool, and records their CPU time and the bytes that travel."""

    def __init__(self, pool):
        self.pool, self.durations, self.sizes = pool, [], []

    def submit(self, function, *arguments):
        future = Future()

        def record(done):
            duration, result = done.result()
            self.durations.append(duration)
            self.sizes.append(len(pickle.dumps((arguments, result))))
            if not future.cancelled():
                future.set_result(result)

        self.pool.submit(with_its_time, function, *arguments).add_done_callback(record)
        return future


def two_cores():
    one, alone = wall_time(lambda: cr.grid.hvdc_study("case300", 3, rng=0))
    with worker_pool(jobs=2) as pool:
        two, shared = wall_time(lambda: cr.grid.hvdc_study("case300", 3, rng=0, executor=pool))
    same = alone.links == shared.links and alone.damping == shared.damping
    measured = f"{seconds(two)}: {times(one / two)} faster than on one ({seconds(one)})"
    answers = f"{'the same' if same else 'other'} links, gains and verdict"
    return Row(
        "case300, 3 links: study on two cores",
        measured,
        "≥ 1.6×",
        same and one >= 1.6 * two,
        answers,
    )


def pegase():
    case = cr.grid.load_case(DATA / "matpower" / "case1354pegase.m", frequency=50)
    with worker_pool(jobs=2) as pool:
        watch = Stopwatch(pool)
        ours, (serial, study) = wall_time(
            lambda: timed(lambda: cr.grid.hvdc_study(case, 10, rng=0, executor=watch))
        )
    radii = study.radius, study.constant_radius
    proved = all(radius.certificate and radius.certificate.verify() for radius in radii)
    answers = (
        f"worst cost {study.open_loop_cost:.3g} to {study.design.cost:.3g}; "
        f"margins in inertia of {radii[0].lower:.2%} and {radii[1].lower:.2%} verified"
    )
    task = "case1354pegase, 10 links: study on two cores"
    yield within(task, ours, "a Schur decomposition", schur_time(study, 5), 900, proved, answers)

    total = serial + sum(watch.durations)
    shared = sum(watch.durations) / total
    yield Row(
        "case1354pegase, 10 links: work that is shared out",
        f"{shared:.1%} of {seconds(total)}, in {len(watch.durations)} tasks",
        "≥ 90%",
        shared >= 0.9,
        f"the longest task takes {seconds(max(watch.durations))}; the median one moves "
        f"{np.median(watch.sizes) / 1e3:.0f} kB",
    )


def pegase_with_ideal_links():
    """Prove the margins for links without lags or delay. The targets are those of version 0.1."""
    case = cr.grid.load_case(DATA / "matpower" / "case1354pegase.m", frequency=50)
    ideal = {"pll": 0, "converter_lag": 0, "delay": 0}
    with worker_pool(jobs=2) as pool:
        study = cr.grid.hvdc_study(case, 10, **ideal, epsilon=0.5, rng=0, executor=pool)
    varying, constant = study.radius, study.constant_radius
    proved = all(each.certificate and each.certificate.verify() for each in (varying, constant))
    return Row(
        "case1354pegase, 10 links without lags or delay: margins in inertia",
        f"{varying.lower:.2%} if it varies, {constant.lower:.1%} if it is constant",
        "≥ 1.69% and ≥ 21.8%",
        proved and varying.lower >= 0.0169 and constant.lower >= 0.218,
        "both verified" if proved else "not verified",
    )


def run():
    yield new_england()
    yield detailed_study("wecc", 0.05, 1500)
    yield detailed_study("npcc", 0.06, np.inf)
    yield two_cores()
    if DATA.is_dir():
        yield from texas()
        yield from pegase()
        yield pegase_with_ideal_links()
