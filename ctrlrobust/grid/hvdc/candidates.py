"""Which pairs of buses a link may join, and how much power it may move."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pypower.idx_bus import BASE_KV
from pypower.idx_dcline import c as DC
from pypower.idx_gen import GEN_BUS

from ctrlrobust.checks import as_count, as_flag, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.case import Case, machine_data
from ctrlrobust.grid.model import GridModel
from ctrlrobust.grid.network import energised_network
from ctrlrobust.grid.readers.tables import TableSource, load_links
from ctrlrobust.grid.wording import counted, named
from ctrlrobust.linalg.types import Indices, Vector

# The default rating is this share of all machines' rating, which is what one large unit has, and
# at most that of a large converter, in MW.
_RATING_SHARE, _LARGE_CONVERTER = 0.05, 1000.0


@dataclass(frozen=True, eq=False)
class LinkCandidates:
    """The links that may be chosen, as positions among a model's terminals."""

    pairs: Indices
    count: int  # how many to choose
    limits: Vector  # on the links that end at each terminal
    ratings: Vector  # in MW, for each candidate
    reversible: bool  # whether either end may hold the controller
    description: str


@dataclass(frozen=True, eq=False, kw_only=True)
class CandidateRules:
    """The options of `hvdc_placement` that say where links may go."""

    links: int | None
    candidates: TableSource | None
    existing: bool
    terminal_limit: int | Mapping[int, int] | None
    min_rating: float
    min_length: float
    max_length: float | None
    min_kv: float
    max_kv: float | None
    rating: float | None

    def __post_init__(self) -> None:
        if self.links is not None:
            as_count(self.links, "links", 1)
        for name in ("min_rating", "min_length", "min_kv"):
            as_number(getattr(self, name), name, at_least=0)
        for name in ("max_length", "max_kv", "rating"):
            if getattr(self, name) is not None:
                as_number(getattr(self, name), name, above=0)
        if as_flag(self.existing, "existing") and self.candidates is not None:
            raise ModelError("Use the existing DC lines or a list of candidates, not both.")

    def buses(self, cases: Sequence[Case]) -> tuple[Indices | None, Indices | None, list[str]]:
        """Return the terminals, the given pairs of buses, and notes. None stands for the default.

        A bus that is not energised in one of the later cases is no terminal.
        """
        terminals, pairs = self._buses_of(cases[0])
        notes = []
        for case in cases[1:]:
            if terminals is None:
                first = energised_network(cases[0])
                terminals = np.unique(first.numbers[first.gen_bus[first.synchronous]])
            if not (dead := np.setdiff1d(terminals, energised_network(case).numbers)).size:
                continue
            fault = f"{case.name} has no supply at {named('bus', dead)}"
            notes.append(f"{fault}, so no link may end there.")
            terminals = np.setdiff1d(terminals, dead)
            if pairs is not None:
                pairs = pairs[np.isin(pairs, terminals).all(axis=1)]
                terminals = np.unique(pairs)
            if len(terminals) < 2 or (pairs is not None and len(pairs) < (self.links or 1)):
                raise ModelError(
                    f"{fault}, which leaves too few candidate links. List candidates between buses "
                    "that every case has, such as the high-voltage side of an idle plant."
                )
        return terminals, pairs, notes

    def _buses_of(self, case: Case) -> tuple[Indices | None, Indices | None]:
        pairs = None if self.candidates is None else load_links(self.candidates, case)
        if self.existing:
            pairs = _dc_lines(case)[0]
        if not self._voltages:
            return None if pairs is None else np.unique(pairs), pairs

        network = energised_network(case)
        kilovolts = network.bus[:, BASE_KV]
        if not kilovolts.any():
            raise ModelError(f"{case.name} states no bus voltages in kV. List candidates instead.")
        in_range = (self.min_kv <= kilovolts) & (kilovolts <= (self.max_kv or math.inf))
        terminals = np.sort(network.numbers[in_range])
        if pairs is not None:
            pairs = pairs[np.isin(pairs, terminals).all(axis=1)]
            terminals = np.unique(pairs)
        if len(terminals) < 2:
            levels = ", ".join(f"{level:g}" for level in np.unique(kilovolts))
            raise ModelError(
                f"No candidate link has {self._voltages} at both ends. The voltage levels of "
                f"{case.name} are {levels} kV."
            )
        return terminals, pairs

    def apply(self, model: GridModel, given: Indices | None, said: list[str]) -> LinkCandidates:
        """Apply the other rules to the pairs that `buses` gave, or else to all pairs."""
        pairs, notes = self._allowed_pairs(model, given)
        notes += said
        limits, limit_note = _terminal_limits(model, None if self.existing else self.terminal_limit)
        count = self.links or (len(pairs) if self.existing else 1)
        _require_room(model, count, pairs, limits)
        description = " ".join(notes if self.existing else [*notes, limit_note])
        ratings = self._ratings(model, pairs)
        return LinkCandidates(pairs, int(count), limits, ratings, given is None, description)

    @property
    def _voltages(self) -> str:
        return _between(self.min_kv, self.max_kv or math.inf, " kV")

    def _allowed_pairs(self, model: GridModel, given: Indices | None) -> tuple[Indices, list[str]]:
        buses = model.terminals
        pairs: Indices
        if given is None:
            pairs = np.column_stack(np.triu_indices(len(buses), 1))
            kind = f"of {self._voltages}" if self._voltages else "with machines"
            notes = [f"Any two buses {kind} may be linked."]
        else:
            pairs = np.searchsorted(buses, given)
            notes = [
                f"Only the {counted(len(pairs), 'existing DC line')} may be used."
                if self.existing
                else f"Only the {counted(len(pairs), 'listed link')} may be built."
            ]
        if not len(pairs):
            raise ModelError(
                f"{model.case.name} has machines at {named('bus', buses)} only, and a link needs "
                "two terminals. List candidates between other buses."
            )
        if least := self.min_rating:
            ratings = bus_ratings(model)[pairs].min(axis=1)
            if not (ratings >= least).any():
                raise ModelError(
                    f"No candidate has {least:g} MVA of machines at both ends; the best has "
                    f"{ratings.max():.4g} MVA. Lower min_rating."
                )
            pairs = pairs[ratings >= least]
            notes.append(f"Each terminal needs machines of at least {least:g} MVA at its bus.")
        if self.min_length or self.max_length is not None:
            pairs, said = _within_length(model, pairs, self.min_length, self.max_length or math.inf)
            notes += said
        return pairs, notes

    def _ratings(self, model: GridModel, pairs: Indices) -> Vector:
        usual = min(_RATING_SHARE * model.machines.rating.sum(), _LARGE_CONVERTER)
        ratings = np.full(len(pairs), float(self.rating or f"{usual:.2g}"))
        if self.existing and self.rating is None:
            lines, spare = _dc_lines(model.case)
            spare = (model.terminals[pairs][:, None] == lines).all(axis=2) @ spare
            ratings = np.where((spare > 0) & (spare < math.inf), spare, ratings)
        return ratings


def _dc_lines(case: Case) -> tuple[Indices, Vector]:
    """Return the DC lines in service, parallel ones as one, and the MW they can spare each way."""
    ends = case.dcline[:, [DC["F_BUS"], DC["T_BUS"]]].astype(np.intp)
    live = np.isin(ends, energised_network(case).numbers).all(axis=1)
    usable = (case.dcline[:, DC["BR_STATUS"]] > 0) & live & (ends[:, 0] != ends[:, 1])
    if not usable.any():
        raise ModelError(f"{case.name} has no DC line in service. Place new links instead.")
    ends, lines = ends[usable], case.dcline[usable]
    flow = lines[:, DC["PF"]]
    spare = np.minimum(lines[:, DC["PMAX"]] - flow, flow - lines[:, DC["PMIN"]]).clip(min=0)
    _, first, group = np.unique(np.sort(ends), axis=0, return_index=True, return_inverse=True)
    return ends[first], np.bincount(group.ravel(), spare).astype(float)


def _terminal_limits(model: GridModel, limit: int | Mapping[int, int] | None) -> tuple[Vector, str]:
    """Return how many links may end at each terminal, and a sentence that says so."""
    limits = np.full(len(model.terminals), np.inf)
    if limit is None:
        return limits, "Any number of links may end at a bus."
    if not isinstance(limit, Mapping):
        limits[:] = most = as_count(limit, "terminal_limit", 1)
        return limits, f"At most {counted(most, 'link')} may end at a bus."
    for bus, most in limit.items():
        model.case.rows(as_count(bus, "A bus in terminal_limit"))
        limits[model.terminals == bus] = as_count(most, f"terminal_limit[{bus}]")
    listed = ", ".join(f"{most} at bus {bus}" for bus, most in limit.items()) or "none"
    return limits, f"Limits on the links that end at a bus: {listed}."


def _require_room(model: GridModel, links: int, pairs: Indices, limits: Vector) -> None:
    """Refuse more links than the candidates, or their terminals, can hold."""
    asked = f"{counted(links, 'link')} cannot fit in {model.case.name}"
    degrees = np.bincount(pairs.ravel(), minlength=len(limits))
    room = int(np.minimum(degrees, limits).sum()) // 2
    if links <= room:
        return
    if room == len(pairs):
        raise ModelError(f"{asked}: it has only {counted(room, 'candidate link')}. Ask for fewer.")
    raise ModelError(
        f"{asked}: its {counted(int((degrees > 0).sum()), 'terminal bus')} have room for at most "
        f"{room} under the terminal limit. Ask for fewer, or raise terminal_limit."
    )


def bus_ratings(model: GridModel) -> Vector:
    """Return the machines' total rating at each terminal; infinite at an infinite bus."""
    machines, case = model.machines, model.case
    ratings = (model.terminals[:, None] == machines.bus) @ machines.rating
    ratings[np.isin(model.terminals, case.gen[np.isinf(machine_data(case).H), GEN_BUS])] = np.inf
    return ratings


def _within_length(
    model: GridModel, pairs: Indices, shortest: float, longest: float
) -> tuple[Indices, list[str]]:
    case, buses = model.case, model.terminals
    lengths = case.distance(buses[:, None], buses)[pairs[:, 0], pairs[:, 1]]
    unit = " km" if case.geographic else ""
    wanted = f"{_between(shortest, longest, unit)} long"
    notes = [f"A link must be {wanted}."]
    if (unplaced := buses[np.isnan(case.distance(buses, buses))]).size:
        notes.append(f"Without coordinates, {named('bus', unplaced)} can take no link.")
    kept = (shortest <= lengths) & (lengths <= longest)
    if not kept.any():
        known = lengths[~np.isnan(lengths)]
        notes[0] = f"No candidate link is {wanted}."
        if known.size:
            notes.append(f"The lengths range from {known.min():.4g} to {known.max():.4g}{unit}.")
        raise ModelError(" ".join(notes))
    return pairs[kept], notes


def _between(low: float, high: float, unit: str) -> str:
    limits = [f"at least {low:g}{unit}"] if low else []
    if high < np.inf:
        limits.append(f"at most {high:g}{unit}")
    return " and ".join(limits)
