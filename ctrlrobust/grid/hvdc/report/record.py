"""A study as plain data: the format of ``--json``.

Within one format version keys may be added, but none is removed or changes its meaning.
"""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from ctrlrobust.grid.case import Case
from ctrlrobust.grid.hvdc.comparison import ModeShift
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.hvdc.fields import Link, PlacementFields, StudyFields
from ctrlrobust.grid.hvdc.report.figures import bus_details
from ctrlrobust.grid.links.ringdown import RingDown
from ctrlrobust.grid.modes import Mode
from ctrlrobust.lmi import StabilityRadius

FORMAT_VERSION = 1


def placement_record(result: PlacementFields) -> dict[str, Any]:
    """Describe the case, the links and the assumptions."""
    model, case, placement = result.model, result.model.case, result.placement
    return {
        "format_version": FORMAT_VERSION,
        "case": {
            "name": case.name,
            "buses": len(case.bus),
            "machines": len(model.machines),
            "base_mva": float(case.base_mva),
            "frequency": float(case.frequency),
            "network": getattr(model, "network", "ac"),
        },
        "links": [_link(link, case) for link in result.links],
        "placement": {
            "candidates": len(placement.scores),
            "objective": _finite(placement.objective),
            "bound": _finite(placement.bound),
            "optimal": bool(placement.optimal),
            "margin": _finite(placement.margin),
            "goal": "given" if result.given else "score" if result.band is None else "damping",
            "trace_links": _plain(result.trace_links),
            "expected_damping": result.expected_damping,
            "weak_modes": [_weak_mode(mode) for mode in result.weak_modes],
            "for_samples": result.for_samples,
            "ranking": [
                {"links": _plain(links), "damping": merit} for links, merit in result.ranking
            ],
        },
        "assumptions": list(result.assumptions),
        "model": model.kind,
        "caveats": list(result.caveats),
        "alternatives": [_plain(asdict(other)) for other in result.alternatives],
        "substitutions": [
            {"change": change, "units": units, "cases": list(cases)}
            for change, units, cases in result.substitutions
        ],
        "provenance": _plain(result.provenance),
    }


def study_record(study: StudyFields) -> dict[str, Any]:
    """Add the verdict, the costs, the guarantee, the margins and the modes."""
    guarantee, verdict, link = study.design.guarantee, study.damping, study.link_model
    damping = _plain(asdict(verdict))
    return placement_record(study) | {
        "contingencies": damping.pop("contingencies"),
        "cost": {
            "open_loop": _finite(study.open_loop_cost),
            "closed_loop": _finite(study.design.cost),
        },
        "guarantee": {
            "epsilon": float(guarantee.epsilon),
            "beta": float(guarantee.beta),
            "samples": int(guarantee.samples),
            "discarded": int(guarantee.discarded),
            "statement": str(guarantee),
            "converged": bool(study.design.converged),
        },
        "radius": _radius(study.radius),
        "constant_radius": _radius(study.constant_radius),
        "modes": [_mode(shift) for shift in study.modes],
        "link_model": {
            "pll": link.pll,
            "converter_lag": link.converter_lag,
            "delay": list(link.delay),
        },
        "uncertainty": dict(study.uncertainty),
        "damping": damping
        | {
            "met": verdict.met,
            "met_nominally": verdict.met_nominally,
            "statement": study.damping_guarantee,
        },
        "simulation": study.simulation and _simulation(study.simulation),
    }


def _link(link: Link, case: Case) -> dict[str, Any]:
    controller = None
    if link.gain is not None:
        num, den = Compensator(link.gain, link.washout, link.stages).polynomials()
        controller = {"num": num.tolist(), "den": den.tolist()}
    record = dict(_plain(asdict(link)), controller=controller)
    for end, bus in (("from", link.from_bus), ("to", link.to_bus)):
        record[f"{end}_name"], record[f"{end}_kv"] = bus_details(case, bus)
    return record


def _simulation(run: RingDown) -> dict[str, Any]:
    """Keep the figures, and leave out the time series."""
    return {
        name: _plain(value)
        for name, value in vars(run).items()
        if not isinstance(value, np.ndarray)
    }


def _radius(radius: StabilityRadius) -> dict[str, Any]:
    return {
        "lower": _finite(radius.lower),
        "upper": _finite(radius.upper),
        "converged": bool(radius.converged),
    }


def _mode(shift: ModeShift) -> dict[str, Any]:
    return {
        "inter_area": shift.before.inter_area,
        "groups": [list(side) for side in shift.before.groups],
        "frequency": {"open_loop": shift.before.frequency, "closed_loop": shift.frequency},
        "damping": {"open_loop": shift.before.damping, "closed_loop": shift.damping},
        "least_damping": shift.least_damping,
        "least_frequency": shift.least_frequency,
        "worse": shift.worse,
    }


def _weak_mode(mode: Mode) -> dict[str, Any]:
    return {"frequency": mode.frequency, "damping": mode.damping, "groups": _plain(mode.groups)}


def _plain(value: Any) -> Any:
    """Turn tuples into lists and infinities into None, at any depth."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return _finite(value) if isinstance(value, float) else value


def _finite(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
