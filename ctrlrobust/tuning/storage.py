"""A tuned controller's judge as plain data, so that its pickle names no internal class.

The measures are not stored. They are made again from the goals.
"""

from typing import Any

from ctrlrobust.design.assessment import Judge
from ctrlrobust.design.plants import Drawing, Ports, Wiring
from ctrlrobust.tuning.goals import controller_decay, measures_of


def stored_judge(judge: Judge) -> dict[str, Any] | Judge:
    """Return arrays and public objects. A judge from a pickle of version 0.2 has no goals."""
    if judge.source is None:
        return judge
    wiring = judge.ports.wiring
    return {
        "coefficients": [judge.K, *judge.slopes],
        "wiring": vars(wiring) | {"drawing": wiring.drawing and tuple(wiring.drawing)},
        "order": judge.ports.order,
        "variables": judge.variables,
        "source": judge.source,
        "pinned": [getattr(measure, "pinned", None) for measure in judge.measures],
        "patterns": [measure.opening and measure.opening.pattern for measure in judge.measures],
    }


def restored_judge(stored: dict[str, Any] | Judge) -> Judge:
    """Undo `stored_judge`."""
    if isinstance(stored, Judge):
        return stored
    drawing, source = stored["wiring"]["drawing"], stored["source"]
    wiring = Wiring(**stored["wiring"] | {"drawing": drawing and Drawing(*drawing)})
    ports, (objectives, limits) = Ports(wiring, stored["order"]), source["goals"]
    measures, count = measures_of(objectives, limits, ports, source["rate"])
    measures += controller_decay(source["stable_states"], source["rate"])
    for measure, pinned, pattern in zip(
        measures, stored["pinned"], stored["patterns"], strict=True
    ):
        if pinned is not None:
            vars(measure)["pinned"] = pinned
        if measure.opening is not None:
            measure.opening.pattern = pattern
    K, *slopes = stored["coefficients"]
    return Judge(K, ports, measures, stored["variables"], count, tuple(slopes), source)
