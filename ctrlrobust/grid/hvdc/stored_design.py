"""The links and controllers of an earlier study, which are judged again and not tuned."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ctrlrobust.errors import CaseFileError, ModelError
from ctrlrobust.grid.hvdc.compensator import Compensator
from ctrlrobust.grid.hvdc.criterion import DampingCriterion
from ctrlrobust.grid.hvdc.designs import Attempt
from ctrlrobust.grid.hvdc.links import ControlledLinks
from ctrlrobust.grid.hvdc.report.record import FORMAT_VERSION
from ctrlrobust.grid.hvdc.results import HVDCPlacement, HVDCStudy
from ctrlrobust.grid.hvdc.sampling import Seeds
from ctrlrobust.grid.hvdc.siting import SitingProblem
from ctrlrobust.grid.hvdc.uncertainty import Default, DefaultRange
from ctrlrobust.grid.readers.files import parse_json, read_text
from ctrlrobust.runtime.limits import Deadline

type DesignSource = str | PathLike[str] | Mapping[str, Any] | HVDCStudy

# The arguments that choose links, each with the value that leaves it unused.
_CHOOSING = {
    **dict.fromkeys(("candidates", "goal", "max_length", "max_kv")),
    **dict.fromkeys(("existing", "min_rating", "min_length", "min_kv"), 0),
}
# Where the record holds each argument.
_STORED = {
    "pll": ("link_model", "pll"),
    "converter_lag": ("link_model", "converter_lag"),
    "delay": ("link_model", "delay"),
    "band_hz": ("damping", "band"),
    "min_damping": ("damping", "required"),
    "inertia": ("uncertainty", "inertia"),
    "damping": ("uncertainty", "damping"),
    "loading": ("uncertainty", "loading"),
}


@dataclass(frozen=True, eq=False)
class StoredDesign:
    """Links with their controllers and ratings, and the arguments that their study had."""

    pairs: list[tuple[int, int]]
    controllers: tuple[Compensator, ...]
    ratings: list[float | None]
    settings: dict[str, Any]

    @classmethod
    def load(cls, source: DesignSource) -> "StoredDesign":
        """Read a study, its ``to_dict()``, or the file of its JSON."""
        path = Path(source) if isinstance(source, str | PathLike) else None
        record: Any = source.to_dict() if isinstance(source, HVDCPlacement) else source
        if path is not None:
            record = parse_json(read_text(path), path, "the JSON of a study")
        try:
            return cls._of(record)
        except ValueError as error:
            if path is None:
                raise ModelError(f"design is not a study: {error}.") from error
            raise CaseFileError(f"This is not the JSON of a study: {error}.", path) from error

    @classmethod
    def _of(cls, record: Any) -> "StoredDesign":
        links = record.get("links") if isinstance(record, Mapping) else None
        if not (isinstance(links, list) and links and all(isinstance(k, Mapping) for k in links)):
            raise ValueError('it has no list "links"')
        if (version := record.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise ValueError(f"its format version is {version!r}, and not {FORMAT_VERSION}")
        pairs = [(_bus(link, "from_bus"), _bus(link, "to_bus")) for link in links]
        if len({frozenset(pair) for pair in pairs if pair[0] != pair[1]}) < len(pairs):
            raise ValueError("each link must join two buses that no other link joins")
        ratings = [link.get("rating") and _number(link["rating"], "a rating") for link in links]
        settings = {
            name: record[section][key]
            for name, (section, key) in _STORED.items()
            if isinstance(record.get(section), Mapping) and record[section].get(key) is not None
        }
        if isinstance(band := settings.get("band_hz"), list):  # JSON has null for infinity
            settings["band_hz"] = tuple(math.inf if end is None else end for end in band)
        if settings.get("band_hz") == DampingCriterion().band:  # giving it would narrow the scores
            del settings["band_hz"]
        return cls(pairs, tuple(map(_controller, links)), ratings, settings)

    def with_defaults(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return a study's arguments with these links, and these settings where none is given."""
        given = [
            name
            for name, unused in _CHOOSING.items()
            if (arguments[name] is not None if unused is None else arguments[name])
        ]
        if given or arguments["links"] not in (None, len(self.pairs)):
            raise ModelError(
                f"The design fixes its {len(self.pairs)} link{'s' * (len(self.pairs) > 1)}, so "
                f"{(given or ['links'])[0]} has no effect. Leave it out."
            )
        defaults = {
            name: value
            for name, value in self.settings.items()
            if arguments[name] is None or isinstance(arguments[name], Default | DefaultRange)
        }
        if arguments["network"] == "lossless":  # it has no loading
            defaults.pop("loading", None)
        fixed = {"links": len(self.pairs), "candidates": self.pairs, "terminal_limit": None}
        return arguments | defaults | fixed

    def on(self, problem: SitingProblem, rating: float | None) -> "GivenLinks":
        """Put the links into a grid. A ``rating`` replaces their own."""
        sited = problem.as_given()
        ratings = dict(zip(self.pairs, self.ratings, strict=True))
        links = tuple(
            replace(link, rating=rating or ratings[link.from_bus, link.to_bus] or link.rating)
            for link in sited.links
        )
        notes = ["The links and their controllers are those of an earlier study, unchanged."]
        if "delay" not in self.settings:
            notes.append("It states no PLL, lag or delay, so those below are not its own.")
        sited = replace(sited, links=links, assumptions=(*sited.assumptions, " ".join(notes)))
        return GivenLinks(
            ControlledLinks(problem.link, np.array(self.pairs), self.controllers), sited
        )


@dataclass(eq=False)
class GivenLinks:
    """The search that has nothing to find."""

    links: ControlledLinks
    sited: HVDCPlacement
    converged: bool = True

    def design(self, deadline: Deadline) -> Attempt:
        """Return the links as they are."""
        return Attempt(self.links, is_final=True, expects_to_meet=False)

    def learn(self, seeds: Seeds) -> None:
        """Change nothing."""

    def placement(self) -> HVDCPlacement:
        """Describe the links."""
        return self.sited


def _number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e15:
        raise ValueError(f"{name} must be a number, but is {value!r:.40}")
    return float(value)


def _bus(link: Mapping[str, Any], key: str) -> int:
    if (bus := _number(link.get(key), f"a link's {key}")) % 1:
        raise ValueError(f"a link's {key} is {bus:g}, which is no bus number")
    return int(bus)


def _controller(link: Mapping[str, Any]) -> Compensator:
    name = f"link {link['from_bus']}-{link['to_bus']}"
    if link.get("gain") is None:
        raise ValueError(f"{name} has no gain. A placement alone has no controllers to judge")
    stages = link.get("stages") or []
    if not isinstance(stages, list) or any(not isinstance(s, list) or len(s) != 2 for s in stages):
        raise ValueError(f"the stages of {name} must be pairs [T1, T2]")
    washout = link.get("washout")
    controller = Compensator(
        _number(link["gain"], f"the gain of {name}"),
        None if washout is None else _number(washout, f"the washout of {name}"),
        tuple((_number(a, f"T1 of {name}"), _number(b, f"T2 of {name}")) for a, b in stages),
    )
    if min([1 if washout is None else washout, *(lag for _, lag in controller.stages)]) <= 0:
        raise ValueError(f"the washout and the lags of {name} must be positive")
    if isinstance(stated := link.get("controller"), Mapping):
        for key, own in zip(("num", "den"), controller.polynomials(), strict=True):
            other = stated.get(key)
            is_list = isinstance(other, list) and len(other) == len(own)
            if not (is_list and np.allclose([_number(x, key) for x in other], own, 1e-6, 0)):  # type: ignore[union-attr]
                raise ValueError(
                    f'the "controller" of {name} is not the one that its gain, washout and stages '
                    'give. If you changed those, delete "controller"'
                )
    return controller
