"""What a placement says, in an engineer's words and units."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ctrlrobust.grid.case import Case
from ctrlrobust.grid.hvdc import plot
from ctrlrobust.grid.hvdc.candidates import bus_ratings
from ctrlrobust.grid.hvdc.criterion import ENOUGH
from ctrlrobust.grid.hvdc.fields import Link, PlacementFields
from ctrlrobust.grid.hvdc.report.figures import (
    bus_details,
    bus_label,
    figure,
    hertz,
    link_names,
    percent,
    shown_buses,
    sides,
)
from ctrlrobust.grid.hvdc.report.render import Picture, Section
from ctrlrobust.grid.modes import Mode
from ctrlrobust.grid.wording import counted, named

MODES_SHOWN, SHAPES_SHOWN = 8, 3
_DIGEST = 12  # hexadecimal digits: enough to tell files apart
_SMALL = 0.25  # of the mean rating at a bus


def placement_sections(result: PlacementFields) -> list[Section]:
    """Describe the model's gaps, the weakest modes, the links and the assumptions."""
    words = model_caveats(result)
    sections = [Section("Model", [words])] if words else []
    if result.band is not None:
        sections.append(_weak_modes(result, result.band))
    return [*sections, links_section(result), *closing_sections(result)]


def model_caveats(result: PlacementFields) -> str:
    """Say what the model leaves out. The substitutions are only counted, as they have a table."""
    changes = tuple(change for change, _, _ in result.substitutions)
    sentences = [each for each in result.caveats if not each.startswith(changes)]
    if changes:
        count = counted(len(changes), "way")
        sentences.append(f"The model differs from the files in {count}: see Substitutions.")
    return " ".join(sentences)


def closing_sections(result: PlacementFields) -> list[Section]:
    """Return what the result rests on: the substitutions, the assumptions and the inputs."""
    # The JSON has a cost whatever the goal is, but a report shows it only if it played a part.
    shown = [
        k for k in result.assumptions if result.band is None or not k.startswith("In the cost")
    ]
    assumptions = Section("Assumptions", points=shown)
    return [*_substitutions(result), assumptions, *_inputs(result)]


def bus_legend(case: Case, modes: Sequence[Mode]) -> list[str]:
    """Return a point that names the buses of some modes, if the case has names."""
    buses = sorted({bus for mode in modes for bus in shown_buses(mode)})
    if all(bus_details(case, bus)[0] in (None, str(bus)) for bus in buses):
        return []
    return [f"The buses are {', '.join(bus_label(case, bus) for bus in buses)}."]


def _substitutions(result: PlacementFields) -> list[Section]:
    if not result.substitutions:
        return []
    changes, units, where = zip(*result.substitutions, strict=True)
    words = "Where the model differs from the devices of the files."
    columns = {"Change": changes, "Units": units}
    names = {name for cases in where for name in cases} | {result.model.case.name}
    if len(names) > 1:
        words += " The units are those of the first case that has the change."
        columns["Cases"] = tuple(
            f"{cases[0]} and {len(cases) - 1} more" if cases[2:] else ", ".join(cases)
            for cases in where
        )
    return [Section("Substitutions", [words], columns)]


def _inputs(result: PlacementFields) -> list[Section]:
    if (made := result.provenance) is None:
        return []
    words = f"Made by ctrlrobust {made['version']}"
    if made["seed"] is not None:
        words += f", with the seed {made['seed']}"
    words += ", by this command:" if made["command"] else ", from Python."
    columns = {
        "Input": [each["role"].replace("_", " ") for each in made["inputs"]],
        "SHA-256 starts with": [
            (each["sha256"] or "(bundled)")[:_DIGEST] for each in made["inputs"]
        ],
        "File": [each["path"] for each in made["inputs"]],
    }
    return [
        Section("Inputs", [words], columns if made["inputs"] else {}, formula=made["command"] or "")
    ]


def by_score(result: PlacementFields) -> list[Link]:
    """Return the links in the order of every table."""
    return sorted(result.links, key=lambda link: -link.score)


def links_section(result: PlacementFields) -> Section:
    """Describe the links, why they were chosen, and the near-ties."""
    model, case, links = result.model, result.model.case, by_score(result)
    columns = {
        "From bus": [bus_label(case, link.from_bus) for link in links],
        "To bus": [bus_label(case, link.to_bus) for link in links],
    }
    if result.band is None:
        columns["Score"] = [f"{link.score:.4g}" for link in links]
    if case.coordinates is not None:
        columns["Length" + " (km)" * case.geographic] = [figure(link.length) for link in links]
    if any(link.assumed_buses for link in links):
        columns["Note"] = [
            f"assumed machine data at {named('bus', link.assumed_buses)}"
            if link.assumed_buses
            else ""
            for link in links
        ]
    islands = len(np.unique(model.machines.island))
    sentences = [
        f"The grid has {counted(len(case.bus), 'bus')} and "
        f"{counted(len(model.machines), 'machine')} at {case.frequency:g} Hz"
        + (f", in {islands} islands." if islands > 1 else "."),
        *(_by_score(result) if result.band is None else _by_damping(result, result.band)),
    ]
    network = partial(plot.network, model, model.terminals[result.placement.pairs])
    pictures = [Picture("The network and the chosen links", network, height=6)]
    if result.band is None:
        ranking = partial(plot.ranking, model, result.placement)
        pictures.append(Picture("The candidates in order of score", ranking))
    elif result.ranking[1:]:
        caption = (
            "The sets of links that were tried, by the damping that decided among them. It counts "
            f"only up to {100 * ENOUGH:g} percentage points above the criterion."
        )
        height = 1.2 + 0.3 * len(result.ranking) * math.ceil(len(links) / plot.LINKS_IN_A_LINE)
        pictures.append(Picture(caption, partial(plot.tried_sets, result), height))
    return Section("Links", [" ".join(sentences)], columns, _near_ties(result), pictures)


def _weak_modes(result: PlacementFields, band: tuple[float, float]) -> Section:
    shown = result.weak_modes[:MODES_SHOWN]
    if not shown:
        return Section("Weakest modes", [f"No mode was found {hertz(band)}."])
    words = (
        f"Without links, the {result.model.kind} model's least damping {hertz(band)} is "
        f"{shown[0].damping:.1%}. With them, expect about {result.expected_damping:.1%}. That is "
        "an estimate: the whole study tunes the controllers and checks them."
    )
    columns = {
        "Frequency (Hz)": [f"{mode.frequency:.2f}" for mode in shown],
        "Damping": [f"{mode.damping:.1%}" for mode in shown],
        "Buses": [sides(mode) for mode in shown],
    }
    shapes = partial(plot.mode_shapes, shown[:SHAPES_SHOWN])
    picture = Picture("The shapes of the weakest modes", shapes, height=3)
    return Section(
        "Weakest modes", [words], columns, bus_legend(result.model.case, shown), [picture]
    )


def _by_score(result: PlacementFields) -> list[str]:
    placement = result.placement
    sentences = [
        f"Of {counted(len(placement.scores), 'candidate link')}, this choice "
        + ("is proved to have the highest total score" if placement.optimal else "scored best")
        + (f", {_lead(placement.margin / placement.objective)}." if placement.objective else "."),
        "A link's score is the energy of the angle swings that it can drive.",
    ]
    if missed := int((placement.missed_modes.imag > 0).sum()):
        sentences.append(f"The choice has no effect on {counted(missed, 'oscillatory mode')}.")
    return sentences + _small_terminals(result)


def _by_damping(result: PlacementFields, band: tuple[float, float]) -> list[str]:
    candidates = len(result.placement.scores)
    if result.given:
        return ["The links and their controllers are those of an earlier study."]
    if candidates == len(result.links):
        return ["The links were given, so there was none to choose."]
    chosen = (
        f"Of {counted(candidates, 'candidate link')}, a local search chose these for the weakest "
        f"modes {hertz(band)}"
    )
    if not result.for_samples:
        return [f"{chosen}."]
    return [
        f"{chosen} in the worst of the sampled grids and conditions, because the design for the "
        "nominal grid missed the criterion there."
    ]


def _near_ties(result: PlacementFields) -> list[str]:
    points = []
    for other in result.alternatives:
        merit = f"a total score of {other.score:.4g} against {result.placement.objective:.4g}"
        if other.damping is not None:
            figures = dict(result.ranking) if result.for_samples else {}
            theirs = figures.get(other.links, other.damping)
            ours = result.ranking[0][1] if figures else result.expected_damping
            where = "in the worst grids" if figures else "in the first estimate"
            merit = f"a damping of {theirs:.1%} against {ours:.1%} {where}"
        points.append(f"Nearly as good: {link_names(other.links)}, with {merit}.")
    return points


def _small_terminals(result: PlacementFields) -> list[str]:
    """Point out a terminal that owes its score to a small machine."""
    model = result.model
    ratings = bus_ratings(result.model)
    typical = model.machines.rating.sum() / len(np.unique(model.machines.bus))
    small = [k for k in result.placement.pairs.ravel() if 0 < ratings[k] < _SMALL * typical]
    if not small:
        return []
    least = min(small, key=ratings.__getitem__)
    return [
        f"Scores favour small machines: bus {model.terminals[least]} has {figure(ratings[least])} "
        f"MVA, and the mean generator bus {figure(typical)} MVA. Set a minimum rating to rule "
        "such terminals out."
    ]


def _lead(margin: float) -> str:
    if not math.isfinite(margin):
        return "as no other fits" if margin > 0 else "by an unknown margin"
    return (
        f"{percent(margin)} above the next best"
        if margin >= 1e-5
        else "though another comes within 0.001% of it"
    )
