"""What a study says: the verdict first, then the weakest modes and the controllers."""

import math
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR
from functools import partial
from typing import TYPE_CHECKING

from ctrlrobust.grid.hvdc import plot
from ctrlrobust.grid.hvdc.comparison import ModeShift
from ctrlrobust.grid.hvdc.criterion import AMPLE
from ctrlrobust.grid.hvdc.designs import compared_grids
from ctrlrobust.grid.hvdc.report.figures import figure, hertz, sides
from ctrlrobust.grid.hvdc.report.margins import margin_sections
from ctrlrobust.grid.hvdc.report.render import Picture, Section
from ctrlrobust.grid.hvdc.report.siting import MODES_SHOWN, SHAPES_SHOWN, by_score, links_section
from ctrlrobust.grid.hvdc.verdict import DampingVerdict
from ctrlrobust.grid.wording import counted
from ctrlrobust.risk.guarantee import rounded

if TYPE_CHECKING:
    from ctrlrobust.grid.hvdc.results import HVDCStudy

_CONDITIONS_SHOWN = 10


def study_sections(study: "HVDCStudy") -> list[Section]:
    """Describe what the links achieve, their controllers, and what that rests on."""
    return [
        _verdict(study),
        _modes(study),
        _controllers(study),
        links_section(study),
        *_conditions(study.damping),
        *_simulation(study),
        _cost(study),
        *margin_sections(study),
        Section("Assumptions", points=study.assumptions),
    ]


def outcome(verdict: DampingVerdict) -> str:
    """Say in a few words whether the criterion is met."""
    if verdict.met:
        return "met"
    return "met on the nominal grid only" if verdict.met_nominally else "not met"


def _verdict(study: "HVDCStudy") -> Section:
    verdict, model = study.damping, study.model
    low, high = (f"{1000 * end:g}" for end in study.link_model.delay)
    delay = f"a delay of {low} ms" if low == high else f"the worst delay from {low} to {high} ms"
    headline = (
        f"On the {model.kind} model, the criterion of {100 * verdict.required:g}% damping "
        f"{hertz(verdict.band)} is {outcome(verdict)}."
    )
    if verdict.open_loop == verdict.closed_loop == 1:
        figures = "No mode lies in that band."
    else:
        figures = (
            f"The nominal grid's least damping there is {_least(verdict.open_loop)} without the "
            f"links, and {_least(verdict.closed_loop)} with them at {delay}."
        )
    paragraphs = [headline, f"{figures} {study.damping_guarantee}"]
    if study.caveats:
        # A verdict on a model without the file's controls must not be read before that is known.
        is_stand_in = model.kind == "classical" and model.substitutions
        paragraphs.insert(0 if is_stand_in else 1, " ".join(study.caveats))
    return Section("Verdict", paragraphs, points=_warnings(study), emphasis=headline)


def _least(damping: float) -> str:
    return "that of no mode" if damping == 1 else f"{damping:.2%}"


def _warnings(study: "HVDCStudy") -> list[str]:
    verdict = study.damping
    points = list(verdict.breaches)
    if count := verdict.unstable_samples:
        points.append(
            f"With the links, {count} of {study.design.guarantee.samples} sampled grids are "
            "unstable, so the risk is higher than was asked for."
        )
    if poles := verdict.unstable_poles:
        listed = ", ".join(f"{pole:+.3g}" for pole in poles[:SHAPES_SHOWN])
        points.append(
            f"With or without links, the model has {counted(len(poles), 'real pole')} that "
            f"{'do' if poles[1:] else 'does'} not decay ({listed} 1/s). No figure here counts that."
        )
    if failed := verdict.failed_conditions:
        points.append(
            f"{counted(len(failed), 'condition')} could not be initialised, and the guarantee "
            f"does not cover that: {'; '.join(failed[:SHAPES_SHOWN])}"
            + ("; and others." if failed[SHAPES_SHOWN:] else ".")
        )
    if short := [
        link for link in study.links if link.rating and (link.peak_power or 0) > link.rating
    ]:
        points.append(
            f"The reference disturbance takes {counted(len(short), 'link')} beyond the rating, "
            "which leaves less damping for as long as it lasts."
        )
    if not study.design.converged:
        points.append("The search for gains stopped at its limit, so better ones may exist.")
    if not verdict.met and study.band is None:
        points.append(
            "These links and gains minimise a cost over all modes. Give a minimum damping to "
            "place and tune them for the weakest instead."
        )
    return points


def _modes(study: "HVDCStudy") -> Section:
    pictures = [Picture("The response to a disturbance", study.plot_response)]
    if not study.modes:
        return Section("Modes", ["This grid has no oscillatory mode."], pictures=pictures)
    low, high = study.damping.band
    inside = [shift for shift in study.modes if low <= shift.before.frequency <= high]
    ranked = sorted(inside or study.modes, key=lambda s: min(s.before.damping, _after(s)))
    weak = [shift for shift in ranked if min(shift.before.damping, _after(shift)) < AMPLE]
    shown = (weak or ranked[:1])[:MODES_SHOWN]
    worse = [s for s in study.modes if s.worse and _after(s) < AMPLE and s not in shown]
    worse.sort(key=_after)
    sentences = [
        f"These are the weakest of {counted(len(inside), 'mode')} in the band."
        if inside
        else "No mode lies in the band, so the weakest of the others are shown.",
        "The damping after is the least over the range of delay, on the nominal grid.",
    ]
    if worse:
        which = "the weakest of which follow" if worse[MODES_SHOWN:] else "listed after them"
        sentences.append(f"The links lower {counted(len(worse), 'other mode')}, {which}.")
    rows = shown + worse[:MODES_SHOWN]
    columns = {
        "Frequency (Hz)": [f"{shift.before.frequency:.2f}" for shift in rows],
        "Damping before": [f"{shift.before.damping:.1%}" for shift in rows],
        "Damping after": [f"{_after(shift):.1%}" for shift in rows],
        "Note": ["worse" if shift.worse else "" for shift in rows],
        "Buses": [sides(shift.before) for shift in rows],
    }
    if not any(columns["Note"]):
        del columns["Note"]
    shapes = partial(plot.mode_shapes, [shift.before for shift in shown[:SHAPES_SHOWN]])
    pictures[:0] = [
        Picture("The shapes of the weakest modes, without the links", shapes, height=3),
        Picture("The modes without and with the links", study.plot_modes),
    ]
    return Section("Weakest modes", [" ".join(sentences)], columns, pictures=pictures)


def _after(shift: ModeShift) -> float:
    return shift.damping if shift.least_damping is None else shift.least_damping


def _controllers(study: "HVDCStudy") -> Section:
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


def _conditions(verdict: DampingVerdict) -> list[Section]:
    if not verdict.conditions:
        return []
    ranked = sorted(verdict.conditions, key=lambda each: (each.stable, each.closed_loop))
    shown = ranked[:_CONDITIONS_SHOWN]
    words = (
        f"The least damping in the band, with nominal inertia, in "
        f"{'the worst of ' if len(shown) < len(ranked) else ''}{counted(len(ranked), 'condition')}."
    )
    columns = {
        "Damping before": [f"{each.open_loop:.1%}" for each in shown],
        "Damping after": [
            f"{each.closed_loop:.1%}" if each.stable else "unstable" for each in shown
        ],
        "Condition": [each.name for each in shown],
    }
    return [Section("Operating conditions", [words], columns)]


def _simulation(study: "HVDCStudy") -> list[Section]:
    if (run := study.simulation) is None:
        return []
    columns = {
        "Source": ["ring-down", "linear model"],
        "Frequency (Hz)": [f"{run.frequency:.3f}", f"{run.predicted_frequency:.3f}"],
        "Damping": [f"{run.damping:.2%}", f"{run.predicted_damping:.2%}"],
    }
    names = [f"{link.from_bus}-{link.to_bus}" for link in study.links]
    picture = Picture("The links' power after the fault", partial(plot.ring_down, run, names))
    return [Section("Nonlinear simulation", [run.description], columns, pictures=[picture])]


def _cost(study: "HVDCStudy") -> Section:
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
