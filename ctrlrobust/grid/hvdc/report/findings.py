"""What a study says: the verdict first, then the weakest modes and the controllers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR
from functools import partial

from ctrlrobust.grid.hvdc import plot
from ctrlrobust.grid.hvdc.comparison import ModeShift
from ctrlrobust.grid.hvdc.criterion import AMPLE, NOTICEABLE
from ctrlrobust.grid.hvdc.fields import StudyFields
from ctrlrobust.grid.hvdc.report.figures import figure, hertz, sides
from ctrlrobust.grid.hvdc.report.margins import margin_sections
from ctrlrobust.grid.hvdc.report.render import Picture, Section
from ctrlrobust.grid.hvdc.report.siting import (
    MODES_SHOWN,
    SHAPES_SHOWN,
    bus_legend,
    by_score,
    closing_sections,
    links_section,
    model_caveats,
)
from ctrlrobust.grid.hvdc.sampling import compared_grids
from ctrlrobust.grid.hvdc.verdict import ConditionDamping, DampingVerdict
from ctrlrobust.grid.wording import counted
from ctrlrobust.risk.guarantee import rounded

_SAME = 5e-4  # damping ratios this close print alike


def study_sections(study: StudyFields) -> list[Section]:
    """Describe what the links achieve, their controllers, and what that rests on."""
    return [
        _verdict(study),
        _modes(study),
        *_contingencies(study.damping),
        *_conditions(study.damping),
        _controllers(study),
        links_section(study),
        *_simulation(study),
        *([_cost(study)] if study.band is None else []),
        *margin_sections(study),
        *closing_sections(study),
    ]


def outcome(verdict: DampingVerdict) -> str:
    """Say in a few words whether the criterion is met."""
    if verdict.met_without_links:
        return "met without links, " + ("and with them" if verdict.met else "but not with them")
    if verdict.met:
        return "met"
    return "not met, though the nominal grid meets it" if verdict.met_nominally else "not met"


def _verdict(study: StudyFields) -> Section:
    verdict, model = study.damping, study.model
    headline = (
        f"On the {model.kind} model, the criterion of {100 * verdict.required:g}% damping "
        f"{hertz(verdict.band)} is {outcome(verdict)}."
    )
    paragraphs = [headline, _outside_band(study), _nominal_figures(study), _tested(study)]
    # A verdict on a model without the file's controls must not be read before that is known.
    is_stand_in = model.kind == "classical" and model.substitutions
    paragraphs.insert(0 if is_stand_in else 1, model_caveats(study))
    caption = (
        "The modes of the nominal grid, the sampled grids and the conditions, against the criterion"
    )
    picture = Picture(caption, partial(plot.modes, study), height=4.8)
    return Section(
        "Verdict",
        [*filter(None, paragraphs)],
        points=_warnings(study),
        pictures=[picture],
        emphasis=headline,
    )


def _nominal_figures(study: StudyFields) -> str:
    verdict = study.damping
    if verdict.open_loop == verdict.closed_loop == 1:
        return "No mode of the nominal grid lies in the band."
    low, high = (f"{1000 * end:g}" for end in study.link_model.delay)
    delay = f"a delay of {low} ms" if low == high else f"the worst delay from {low} to {high} ms"
    before, after = (
        "that of no mode" if least == 1 else f"{least:.1%}"
        for least in (verdict.open_loop, verdict.closed_loop)
    )
    sentences = [
        f"The nominal grid's least damping in the band is {before} without the links, and {after} "
        f"with them at {delay}."
    ]
    if verdict.open_loop >= verdict.required and not verdict.met_without_links:
        sentences.insert(0, "The nominal grid has the damping in the band without links.")
    leaving = [s for s in study.modes if _in_band(verdict, s.before.frequency)]
    if leaving and (shift := min(leaving, key=_after))._after[1] < verdict.closed_loop - _SAME:
        sentences.append(
            f"The mode at {shift.before.frequency:.2f} Hz leaves the band, and has "
            f"{_after(shift):.1%} at {shift._after[0]:.2f} Hz."
        )
    return " ".join(sentences)


def _tested(study: StudyFields) -> str:
    verdict, sentences = study.damping, [study.damping_guarantee]
    if (missed := verdict.missed_samples) is not None:
        unstable = verdict.unstable_samples
        sentences.insert(
            0,
            f"Of {counted(study.design.guarantee.samples, 'tested grid')}, {missed or 'none'} "
            f"{'miss' if missed > 1 else 'misses'} the criterion and {unstable or 'none'} "
            f"{'are' if unstable > 1 else 'is'} unstable.",
        )
    if rows := verdict.contingencies:
        count = f"{sum(row.status == 'met' for row in rows)} of {counted(len(rows), 'outage')}"
        sentences.insert(0, f"The criterion holds after {count}.")
    return " ".join(sentences)


def _weak_outside(study: StudyFields) -> list[ModeShift]:
    """Return the modes that end outside the band and below the criterion, the weakest first."""
    verdict = study.damping
    outside = (shift for shift in study.modes if not _in_band(verdict, shift._after[0]))
    return sorted((shift for shift in outside if _after(shift) < verdict.required), key=_after)


def _outside_band(study: StudyFields) -> str:
    verdict, weak, sentences = study.damping, _weak_outside(study), []
    if weak:
        listed = "; ".join(
            f"{'unstable, ' * (_after(s) < 0)}{_after(s):.1%} at {s._after[0]:.2f} Hz "
            f"({sides(s.before)})"
            for s in weak[:SHAPES_SHOWN]
        )
        sentences.append(
            f"Outside the band, the links leave {counted(len(weak), 'mode')} below "
            f"{100 * verdict.required:g}%{', the weakest being' * (len(weak) > SHAPES_SHOWN)}: "
            f"{listed}."
        )
    known = _after(weak[0]) - NOTICEABLE if weak else verdict.required
    # The explanation of the miss names an unstable one.
    found = [
        (each.outside[::-1], each.name)
        for each in verdict.conditions
        if each.outside and each.stable
    ]
    if found and min(found)[0][0] < known:
        (damping, frequency), name = min(found)
        sentences.append(
            f"In {name}, a mode outside the band has {damping:.1%} at {frequency:.2f} Hz."
        )
    return " ".join(sentences)


def _in_band(verdict: DampingVerdict, frequency: float) -> bool:
    return verdict.band[0] <= frequency <= verdict.band[1]


def _warnings(study: StudyFields) -> list[str]:
    verdict = study.damping
    points = list(verdict.breaches)
    if failed := verdict.failed_conditions:
        points.append(
            f"{counted(len(failed), 'condition')} could not be initialised, and without an "
            f"operating point the criterion is not met: {'; '.join(failed[:SHAPES_SHOWN])}"
            + ("; and others." if failed[SHAPES_SHOWN:] else ".")
        )
    points += verdict.explanation
    guarantee = study.design.guarantee
    if (count := verdict.unstable_samples) and count == guarantee.discarded:
        points.append(
            f"With the links, {count} of {guarantee.samples} sampled grids are unstable, so the "
            "risk is higher than was asked for."
        )
    if verdict.unstable_poles == (0,):
        points.append(
            "With or without links, the model has a pole at zero, as when no governor holds the "
            "common speed. No figure here counts that."
        )
    elif poles := verdict.unstable_poles:
        listed = ", ".join(f"{pole:+.3g}" for pole in poles[:SHAPES_SHOWN])
        points.append(
            f"With or without links, the model has {counted(len(poles), 'real pole')} that "
            f"{'do' if poles[1:] else 'does'} not decay ({listed} 1/s). No figure here counts that."
        )
    if short := [
        link for link in study.links if link.rating and (link.peak_power or 0) > link.rating
    ]:
        points.append(
            f"The reference disturbance takes {counted(len(short), 'link')} beyond the rating, "
            "which leaves less damping for as long as it lasts."
        )
    if not study.design.converged:
        points.append("The search ran out of time, so better links or gains may exist.")
    if not verdict.met and study.band is None:
        points.append(
            "These links and gains minimise a cost over all modes. Give a minimum damping, or "
            "the goal damping, to place and tune them for the weakest instead."
        )
    return points


def _modes(study: StudyFields) -> Section:
    response = partial(plot.response, study.model, study.closed_loop.A)
    pictures = [Picture("The response to a disturbance", response)]
    if not study.modes:
        return Section("Modes", ["This grid has no oscillatory mode."], pictures=pictures)
    verdict = study.damping

    def least(shift: ModeShift) -> float:
        return min(shift.before.damping, _after(shift))

    def is_inside(shift: ModeShift) -> tuple[bool, bool]:
        return _in_band(verdict, shift.before.frequency), _in_band(verdict, shift._after[0])

    inside = sorted((shift for shift in study.modes if any(is_inside(shift))), key=least)
    shown = [shift for shift in inside if least(shift) < AMPLE][:MODES_SHOWN]
    shown += [s for s in sorted(inside, key=_after)[:1] if s not in shown]
    others = sorted((s for s in study.modes if s.worse and _after(s) < AMPLE), key=_after)
    others = [s for s in dict.fromkeys([*_weak_outside(study), *others]) if s not in shown]
    rows = shown + others[:MODES_SHOWN] or [min(study.modes, key=least)]
    sentences = [
        f"The nominal grid has {counted(len(inside), 'mode')} in the band"
        + (", of which the weakest come first." if shown else "."),
        "The figures after are with the links, at the delay at which the mode's damping is least.",
    ]
    if others:
        which = "The weakest of those follow" if others[MODES_SHOWN:] else "Those follow"
        sentences.insert(
            1, f"The links lower, or leave weak, {counted(len(others), 'other mode')}. {which}."
        )
    places = {(True, False): "leaves band", (False, True): "enters band", (False, False): "outside"}
    table = [
        (
            f"{shift.before.frequency:.2f}",
            f"{shift.before.damping:.1%}",
            f"{shift._after[0]:.2f}",
            f"{_after(shift):.1%}",
            ", ".join(filter(None, [places.get(is_inside(shift)), "worse" * shift.worse])),
            sides(shift.before),
        )
        for shift in rows
    ]
    if verdict.frequency and all(abs(_after(s) - verdict.closed_loop) > _SAME for s in rows):
        after = f"{verdict.frequency:.2f}", f"{verdict.closed_loop:.1%}"
        table.insert(len(shown), ("-", "-", *after, "weakest in band", ""))
    names = "Hz before", "Damping before", "Hz after", "Damping after", "Note", "Buses"
    columns = dict(zip(names, zip(*table, strict=True), strict=True))
    weakest = [shift.before for shift in rows[:SHAPES_SHOWN]]
    shapes = partial(plot.mode_shapes, weakest)
    pictures.insert(0, Picture("The shapes of the weakest modes, without the links", shapes, 3))
    legend = bus_legend(study.model.case, [shift.before for shift in rows])
    return Section("Weakest modes", [" ".join(sentences)], _filled(columns), legend, pictures)


def _after(shift: ModeShift) -> float:
    return shift._after[1]


def _filled(columns: Mapping[str, Sequence[str]]) -> dict[str, Sequence[str]]:
    """Drop the columns that are blank."""
    return {name: cells for name, cells in columns.items() if any(cells)}


def _controllers(study: StudyFields) -> Section:
    links = by_score(study)
    columns = {
        "Link": [f"{link.from_bus}-{link.to_bus}" for link in links],
        "Gain (MW/Hz)": [figure(link.gain) for link in links],
    }
    law = "Gain"
    if links[0].washout is not None:
        columns["Tw"] = [figure(link.washout) for link in links]
        law += " * sTw/(1+sTw)"
    for stage in range(len(links[0].stages)):
        lead, lag = f"T{2 * stage + 1}", f"T{2 * stage + 2}"
        columns[lead] = [figure(link.stages[stage][0]) for link in links]
        columns[lag] = [figure(link.stages[stage][1]) for link in links]
        law += f" * (1+s{lead})/(1+s{lag})"
    columns["Peak/rating (MW)"] = [f"{link.peak_power:.0f}/{link.rating:.0f}" for link in links]
    paragraphs = [
        "Each controller sits at its link's first bus, and orders the power P in MW from there to "
        "the second. Frequencies are in Hz, and times in seconds. The peak is what the reference "
        "disturbance needs; see the assumptions."
    ]
    return Section("Controllers", paragraphs, columns, formula=f"P = {law} * (f_from - f_to)")


def _contingencies(verdict: DampingVerdict) -> list[Section]:
    if not (rows := verdict.contingencies):
        return []
    words = (
        "The least damping in the band after each outage, the worst first: without the links, and "
        "with them at the worst delay. The inertia is nominal."
    )
    has_several = len({row.condition for row in rows}) > 1 or _intact(verdict)
    if has_several:
        words += " Each row is for the outage's worst operating point and loading."
    columns = {
        "Contingency": [row.name for row in rows],
        "Status": [row.status for row in rows],
        "Before": [_ratio(row.open_loop) for row in rows],
        "After": [_ratio(row.damping) for row in rows],
        "Hz": [_frequency(row.frequency) for row in rows],
        "Condition": [row.condition if has_several else "" for row in rows],
        "Note": [row.note for row in rows],
    }
    return [Section("Contingencies", [words], _filled(columns))]


def _intact(verdict: DampingVerdict) -> list[ConditionDamping]:
    """Return the conditions without an outage, unless there is only the nominal one."""
    intact = [each for each in verdict.conditions if each.contingency is None]
    return intact if intact[1:] else []


def _conditions(verdict: DampingVerdict) -> list[Section]:
    if not (rows := sorted(_intact(verdict), key=lambda each: (each.stable, each.closed_loop))):
        return []
    words = (
        "The least damping in the band at each operating point and loading, with nominal inertia."
    )
    columns = {
        "Condition": [each.name for each in rows],
        "Before": [_ratio(each.open_loop) for each in rows],
        "After": [_ratio(each.closed_loop) for each in rows],
        "Hz": [_frequency(each.frequency) for each in rows],
        "Note": ["" if each.stable else "unstable" for each in rows],
    }
    return [Section("Operating conditions", [words], _filled(columns))]


def _ratio(damping: float | None) -> str:
    return "-" if damping in (None, 1) else f"{damping:.1%}"


def _frequency(frequency: float | None) -> str:
    return "-" if frequency is None else f"{frequency:.2f}"


def _simulation(study: StudyFields) -> list[Section]:
    if (run := study.simulation) is None:
        return []
    columns = {
        "Source": ["ring-down", "linear model"],
        "Frequency (Hz)": [f"{run.frequency:.3f}", f"{run.predicted_frequency:.3f}"],
        "Damping": [f"{run.damping:.2%}", f"{run.predicted_damping:.2%}"],
    }
    if math.isnan(run.damping):  # the description says why
        columns = {}
    names = [f"{link.from_bus}-{link.to_bus}" for link in study.links]
    picture = Picture("The links' power after the fault", partial(plot.ring_down, run, names))
    return [Section("Nonlinear simulation", [run.description], columns, pictures=[picture])]


def _cost(study: StudyFields) -> Section:
    guarantee, after, before = study.design.guarantee, study.design.cost, study.open_loop_cost
    bound = rounded(after, 4, ROUND_CEILING)
    over = f"Over the same {counted(guarantee.samples, 'sampled grid')}"
    if math.isfinite(before):
        change = f"{abs(1 - after / before):.0%} {'less' if after <= before else 'more'}"
        is_partial = compared_grids(study.model.order, guarantee.samples) < guarantee.samples
        unlinked = f"at least {rounded(before, 4, ROUND_FLOOR)}" if is_partial else f"{before:.4g}"
        cost = f"the worst-case cost is {unlinked} without the links and {bound} with them"
        cost = f"{over}, {cost} ({change})."
    else:
        cost = f"{over}, some are unstable without the links; with them the worst cost is {bound}."
    cost += " The cost adds up the angle swings and the links' power after disturbances."
    claim = f"a new grid within the assumed uncertainty is stable with cost at most {bound}"
    if study.damping.unstable_poles:
        claim += ", but for the real poles named in the verdict"
    return Section("Cost and guarantee", [cost, str(replace(guarantee, claim=claim))])
