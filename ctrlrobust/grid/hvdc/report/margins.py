"""What a study says of its margins: in each link's delay and gain, and in the inertias."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR

from ctrlrobust.grid.hvdc.fields import StudyFields
from ctrlrobust.grid.hvdc.report.figures import percent
from ctrlrobust.grid.hvdc.report.render import Section
from ctrlrobust.grid.hvdc.report.siting import by_score
from ctrlrobust.grid.wording import named
from ctrlrobust.lmi import StabilityRadius
from ctrlrobust.risk.guarantee import rounded


def margin_sections(study: StudyFields) -> list[Section]:
    """Describe the margins, unless none were asked for."""
    if study.links[0].margins is None:
        return []
    return [_link_margins(study), _inertia_margins(study)]


def _link_margins(study: StudyFields) -> Section:
    links = by_score(study)
    margins = [link.margins for link in links if link.margins is not None]
    columns = {
        "Link": [f"{link.from_bus}-{link.to_bus}" for link in links],
        "Stable to (ms)": [_proved_limit(1000 * each.delay) for each in margins],
        "Unstable at (ms)": [_found_limit(1000 * each.delay_upper) for each in margins],
        "Stable to gain x": [_proved_limit(each.gain) for each in margins],
        "Unstable at gain x": [_found_limit(each.gain_upper) for each in margins],
    }
    words = (
        "The delay, and the factor on the gain, up to which the nominal grid is proved stable as "
        "one link changes, beside the values that were found to make it unstable."
    )
    needed = [
        f"The gain of link {link.from_bus}-{link.to_bus} is proved safe down to "
        f"{percent(each.least_gain, ROUND_CEILING)} of its value, and not to zero."
        for link, each in zip(links, margins, strict=True)
        if each.gain and each.least_gain > 0
    ]
    return Section("Margins in delay and gain", [words], columns, needed)


def _proved_limit(value: float) -> str:
    if value == 0:
        return "unknown"
    return "any" if math.isinf(value) else rounded(value, 3, ROUND_FLOOR)


def _found_limit(value: float) -> str:
    return "none found" if math.isinf(value) else rounded(value, 3, ROUND_CEILING)


def _inertia_margins(study: StudyFields) -> Section:
    varying, constant = study.radius, study.constant_radius
    if constant.upper == 0:
        words = "The nominal grid with the links has a pole that does not decay, so it has none."
        return Section("Margin in inertia", [words])
    paragraphs = [
        "The stability radius says how far all machines' inertias may differ from nominal, each on "
        f"its own, with the links in service at a delay of {1000 * study.damping.delay:g} ms and "
        "all other data nominal. Each bound has a checked certificate and holds for every such "
        "grid, not only for samples."
    ]
    points = [
        f"If inertia is constant: {_proved(constant)}.",
        f"If inertia may change at any speed, even in step with a swing: {_proved(varying)}.",
    ]
    if varying.limiting and varying.lower < 0.99:
        buses = study.model.machines.bus[list(varying.limiting)]
        points[1] += f" The machines at {named('bus', buses)} limit this most."
    if (upper := min(varying.upper, constant.upper)) < 0.999:
        found = percent(upper, ROUND_CEILING)
        points.append(f"Constant changes of up to {found} were found that make the grid unstable.")
    return Section("Margin in inertia", paragraphs, points=points)


def _proved(radius: StabilityRadius) -> str:
    if radius.certificate is None:
        return "unknown, as no margin was proved (a longer time limit may help)"
    stopped = "" if radius.converged else " (the search stopped early, so more may hold)"
    return f"stable within ±{percent(radius.lower)}{stopped}"
