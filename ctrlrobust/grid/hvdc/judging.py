"""Judge the links on the full model: at each delay, and in each listed condition."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from ctrlrobust.grid.conditions import ConditionSampler, OperatingCondition
from ctrlrobust.grid.hvdc.comparison import ModeShift, mode_shifts
from ctrlrobust.grid.hvdc.criterion import AMPLE, DampingCriterion, Stability, drifting
from ctrlrobust.grid.hvdc.designs import LinkDesign
from ctrlrobust.grid.hvdc.links import ControlledLinks
from ctrlrobust.grid.hvdc.sampling import Assessment, map_grids
from ctrlrobust.grid.hvdc.verdict import ConditionDamping, ContingencyDamping, DampingVerdict
from ctrlrobust.grid.linear import NEGLIGIBLE, LinearGrid, oscillating
from ctrlrobust.grid.links.plants import least_damping, weakest_pole
from ctrlrobust.linalg.modes import Eigensystem
from ctrlrobust.linalg.spectrum import damping_ratios
from ctrlrobust.linalg.types import ComplexArray, Indices, Vector
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.runtime.parallel import map_chunks

# Steps of 25 ms turn a mode of 1 Hz by 9 degrees, so that its damping is smooth between them.
_DELAY_STEP, _MOST_DELAYS = 0.025, 13
# Above this many states, a condition is checked only at the ends and the middle of the delays.
_ALL_DELAYS = 150
_CLOSE = 0.1  # relative: a pole this near a mode is not one that the links have added
_MET, _NOT_MET, _UNSTABLE, _UNSOLVED = "met", "not met", "unstable", "no operating point"


def judge(
    design: LinkDesign, criterion: DampingCriterion, executor: Executor | None
) -> tuple[DampingVerdict, tuple[ModeShift, ...]]:
    """Return the verdict, and what the links do to each mode.

    Its ``met_without_links`` does not yet allow for the sampled grids.
    """
    assess = design.assess
    grids, links, stability = assess.grids, assess.links, assess.stability
    model, delays = grids.models[0], checked_delays(links.model.delay)
    modes, unlinked = model.modes(), Eigensystem.of(model.linear.A)
    wanted = np.array([mode.eigenvalue for mode in modes])
    own = unlinked.only(linear_sum_assignment(np.abs(wanted[:, None] - unlinked.values))[1])
    loops = list(map_chunks(partial(_follow, links, model.linear, own), delays, executor))
    in_band = [least_damping(poles, criterion.band) for poles, _ in loops]
    worst = len(delays) - 1 - int(np.argmin(in_band[::-1]))  # the longest, among equals
    shifts = mode_shifts(modes, np.array([poles[of_modes] for poles, of_modes in loops]), worst)

    conditions = grids.conditions if grids.conditions[1:] else []
    found = map_grids(partial(_in_condition, assess), conditions, model.order, executor)
    judged = dict(zip(conditions, found, strict=True))
    listed = tuple(row for row, _ in found if row is not None)
    failed = [condition for condition, (row, _) in judged.items() if row is None]
    known = {(each.model, each.outage) for each in failed}  # other loadings of these say no more
    drawn = (condition for each in design.outcomes for condition in each.failed)
    failed += [each for each in drawn if (each.model, each.outage) not in known]

    open_loop, dampings = least_damping(unlinked.values, criterion.band), design.dampings
    before = [(each.stable_without_links, each.open_loop) for each in listed]
    before.append((stability.holds(unlinked.values, unlinked.values), open_loop))
    drifts = unlinked.values[drifting(unlinked.values)].real
    verdict = DampingVerdict(
        band=criterion.band,
        required=criterion.least,
        open_loop=open_loop,
        closed_loop=in_band[worst],
        guaranteed=min(max(design.level(dampings), -1.0), in_band[worst]),
        unstable_samples=int(np.isinf(dampings).sum()),
        delay=float(delays[worst]),
        breaches=(
            *_moved_modes(shifts, in_band[worst], criterion),
            *_new_poles(loops, unlinked.values, criterion, stability),
        ),
        unstable_poles=tuple(np.where(drifts > NEGLIGIBLE, drifts, 0.0).tolist()),
        conditions=listed,
        failed_conditions=tuple(dict.fromkeys(map(grids.name, failed))),
        contingencies=_contingencies(grids, judged, criterion.least),
        frequency=_hertz(weakest_pole(loops[worst][0], criterion.band)),
        missed_samples=int((dampings < criterion.least).sum()),
        met_without_links=not failed
        and all(stable and least >= criterion.least for stable, least in before),
    )
    return verdict, shifts


def checked_delays(delay: tuple[float, float]) -> Vector:
    """Return evenly spaced delays that span a range."""
    low, high = delay
    steps = int(np.ceil((high - low) / _DELAY_STEP - 1e-9))
    return np.linspace(low, high, min(steps + 1, _MOST_DELAYS))


def _follow(
    links: ControlledLinks, grid: LinearGrid, modes: Eigensystem, delay: float
) -> tuple[ComplexArray, Indices]:
    """Return the poles with the links, and the index of the one that each mode has become."""
    with blas_threads():
        loop = Eigensystem.of(links.closed(grid, delay)[0])
        poles = loop.values
        paired = modes.pair(loop, (poles.imag >= 0) & ~drifting(poles))[1]
    # Where two modes nearly meet, their participation factors say nothing, and one of the two poles
    # may be left over. It is no new mode, and goes to a close one that was paired further away.
    spare = np.setdiff1d(
        np.flatnonzero(oscillating(poles) & (damping_ratios(poles) < AMPLE)), paired
    )
    for k in spare:
        gaps, moves = abs(poles[k] - modes.values), abs(poles[paired] - modes.values)
        is_close = gaps < np.minimum(_CLOSE * abs(modes.values), moves)
        is_close &= damping_ratios(poles[paired]) > damping_ratios(poles[k : k + 1])
        if is_close.any():
            paired[np.argmax(moves * is_close)] = k
    return poles, paired


def _hertz(pole: complex | None) -> float | None:
    return None if pole is None else pole.imag / (2 * np.pi)


def _in_condition(
    assess: Assessment, condition: OperatingCondition
) -> tuple[ConditionDamping | None, str]:
    """Return the figures of a condition and a note, or None and why it has no operating point."""
    grids, band, stability = assess.grids, assess.band, assess.stability
    if (steady := grids.steady(condition)) is None:
        reason = grids.failures[condition]  # that of a power flow has advice on a whole case
        return None, "The power flow diverges." if "does not converge" in reason else reason
    delays = checked_delays(assess.links.model.delay)
    if len(steady.grid.A) > _ALL_DELAYS:
        delays = np.unique(delays[[0, len(delays) // 2, -1]])
    unlinked = np.linalg.eigvals(steady.grid.A) + 0j
    loops = [np.linalg.eigvals(assess.links.closed(steady.grid, d)[0]) + 0j for d in delays]
    poles = np.concatenate(loops)
    unstable = np.concatenate([stability.unstable(each, unlinked) for each in loops])
    others = poles[~oscillating(poles, band)]
    outside = _hertz(weakest_pole(others))
    row = ConditionDamping(
        grids.name(condition),
        least_damping(unlinked, band),
        least_damping(poles, band),
        stable=not unstable.size,
        frequency=_hertz(weakest_pole(poles, band)),
        outside=None if outside is None else (outside, least_damping(others)),
        stable_without_links=stability.holds(unlinked, unlinked),
        contingency=None if (outage := grids.outage(condition)) is None else outage.name,
    )
    notes = [steady.note] if steady.note else []
    if not np.isin(assess.links.pairs, steady.grid.terminals).all():
        notes.append("A link is out of service.")
    if unstable.size:
        pole = complex(unstable[unstable.real.argmax()])
        what = f"A mode at {_hertz(pole):.2f} Hz" if pole.imag else "A real pole"
        also = "" if row.stable_without_links else ", and the grid is unstable without links too"
        notes.append(f"{what} doubles every {np.log(2) / max(pole.real, NEGLIGIBLE):.3g} s{also}.")
    return row, " ".join(notes)


def _contingencies(
    grids: ConditionSampler,
    judged: dict[OperatingCondition, tuple[ConditionDamping | None, str]],
    required: float,
) -> tuple[ContingencyDamping, ...]:
    """Return the worst condition of each outage."""
    rows = []
    for condition, (found, note) in judged.items():
        if (outage := grids.outage(condition)) is None:
            continue
        where = grids.name(OperatingCondition(condition.model, condition.loading))
        if found is None:
            rows.append(ContingencyDamping(outage.name, _UNSOLVED, None, None, None, where, note))
            continue
        status = (
            (_MET if found.closed_loop >= required else _NOT_MET) if found.stable else _UNSTABLE
        )
        figures = found.closed_loop, found.frequency, found.open_loop
        rows.append(ContingencyDamping(outage.name, status, *figures, where, note))
    rows.sort(key=lambda row: (row.status != _UNSOLVED, row.status != _UNSTABLE, row.damping or 0))
    worst: dict[str, ContingencyDamping] = {}
    for row in rows:
        worst.setdefault(row.name, row)
    return tuple(worst.values())


def _moved_modes(
    shifts: Sequence[ModeShift], in_band: float, criterion: DampingCriterion
) -> list[str]:
    """Name the modes that end below their floor, but for those that the band's figure shows."""
    sentences = []
    for shift in shifts:
        mode, after = shift.before, shift.least_damping
        if after is None or after >= criterion.floor(mode.frequency, mode.damping):
            continue
        if not criterion.covers(mode.frequency):
            fate = f"falls from {mode.damping:.1%} to {after:.1%}"
        elif after < in_band:
            fate = f"leaves the band with a damping of {after:.1%}"
        else:
            continue
        sentences.append(f"The mode at {mode.frequency:.2f} Hz {fate}.")
    return sentences


def _new_poles(
    loops: Sequence[tuple[ComplexArray, Indices]],
    unlinked: ComplexArray,
    criterion: DampingCriterion,
    stability: Stability,
) -> list[str]:
    """Name the worst pole that is unstable, and the worst weak one that is no mode of the grid."""
    sentences = []
    unstable = np.concatenate([stability.unstable(poles, unlinked) for poles, _ in loops])
    if unstable.size:
        pole = unstable[unstable.real.argmax()]
        sentences.append(
            f"With the links the grid is unstable at {pole.imag / (2 * np.pi):.2f} Hz, and that "
            f"pole doubles every {np.log(2) / max(pole.real, NEGLIGIBLE):.3g} s."
        )
    own = np.concatenate([np.delete(poles, of_modes) for poles, of_modes in loops])
    own = own[oscillating(own) & (own.real < 0)]
    if least_damping(own) < criterion.least:
        pole = own[damping_ratios(own).argmin()]
        sentences.append(
            f"The links add a mode at {pole.imag / (2 * np.pi):.2f} Hz with a damping of "
            f"{least_damping(own):.1%}."
        )
    return sentences
