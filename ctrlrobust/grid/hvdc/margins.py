"""The margins of the closed loop: in the machines' inertia, and in each link's delay and gain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import control
import numpy as np

from ctrlrobust.grid.hvdc.links import ControlledLinks
from ctrlrobust.grid.links.margins import LinkMargins, link_margins
from ctrlrobust.grid.links.plants import uncertain_inertia
from ctrlrobust.grid.model import GridModel
from ctrlrobust.lmi import StabilityRadius
from ctrlrobust.lmi.verdicts import radius_of
from ctrlrobust.runtime.notices import counted_deadline


@dataclass(frozen=True, eq=False)
class StudyMargins:
    """The radii for inertia that varies in time and that is constant, and each link's margins."""

    varying: StabilityRadius
    constant: StabilityRadius
    links: Sequence[LinkMargins | None]

    @classmethod
    def of(cls, results: Sequence[Any]) -> "StudyMargins":
        """Collect the results of `margin_proofs`."""
        constant, varying, *links = results
        if constant.lower < varying.lower:  # out of time, but the other proof covers constants too
            constant = replace(constant, lower=varying.lower, certificate=varying.certificate)
        return cls(varying, constant, [margin for (margin,) in links])

    @classmethod
    def unknown(cls, links: int) -> "StudyMargins":
        """Return margins that claim nothing."""
        return cls(_unknown(time_varying=True), _unknown(time_varying=False), [None] * links)


def margin_proofs(
    model: GridModel,
    links: ControlledLinks,
    loop: control.StateSpace,
    time_limit: float | None,
    progress: bool | None,
) -> list[Callable[[], Any]]:
    """Return the proofs, the longest first. Each radius has the time limit; the links share it."""
    systems = [each.system() for each in links.controllers]
    radius = partial(_radius, model, loop, time_limit, progress)
    count = len(systems)
    share = None if time_limit is None else time_limit / count
    of_link = partial(link_margins, model.linear.at(np.unique(links.pairs)), links.model)
    return [
        partial(radius, time_varying=False),
        partial(radius, time_varying=True),
        *(partial(of_link, links.pairs, systems, which=k, time_limit=share) for k in range(count)),
    ]


def _radius(
    model: GridModel,
    loop: control.StateSpace,
    time_limit: float | None,
    progress: bool | None,
    *,
    time_varying: bool,
) -> StabilityRadius:
    system = uncertain_inertia(model, loop)
    if np.linalg.eigvals(system.nominal.A).real.max() >= 0:
        return replace(_unknown(time_varying=time_varying), upper=0.0, converged=True)
    with counted_deadline(time_limit, progress, "Stability radius") as deadline:
        return radius_of(system, time_varying, deadline)


def _unknown(*, time_varying: bool) -> StabilityRadius:
    return StabilityRadius(lower=0.0, upper=np.inf, time_varying=time_varying)
