"""Lists of contingencies, from .con files, tables or Python, as the outages of each case."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pypower.idx_brch import BR_STATUS, F_BUS, T_BUS
from pypower.idx_bus import BASE_KV, BUS_AREA, BUS_I, ZONE
from pypower.idx_gen import GEN_BUS, GEN_STATUS

from ctrlrobust.errors import CaseFileError, ModelError
from ctrlrobust.grid.case import Case
from ctrlrobust.grid.outages import Outage, branch_name, circuits, unit_ids
from ctrlrobust.grid.readers.files import read_bytes, read_text
from ctrlrobust.grid.readers.psse.con import Bus, Element, Listed, Singles, is_con, parse_con
from ctrlrobust.grid.readers.spreadsheet import Column, Layout, UserTable, table_from_file
from ctrlrobust.grid.readers.workbook import is_workbook
from ctrlrobust.runtime.notices import warn

type ContingencySource = (
    str | PathLike[str] | Mapping[Any, Any] | Sequence[str | PathLike[str]] | ArrayLike
)
type _Refusal = Callable[[str, int | None], Exception]  # from a message and a line

#: The most contingencies of a study. Each needs a power flow and the poles of a closed loop.
MAX_CONTINGENCIES = 10_000
#: The largest list that is read. It has room for that many with several elements each.
MAX_BYTES = 5_000_000

_FROM = "frombus", "busfrom", "fbus", "frombusnumber", "frombusno", "ibus", "bus1", "busa", "from"
_TO = "tobus", "busto", "tbus", "tobusnumber", "tobusno", "jbus", "bus2", "busb", "to"
_PLANT = "generatorbus", "genbus", "machinebus", "unitbus", "bus", "busnumber", "busno"
_CIRCUIT = "circuit", "ckt", "circuitid", "cktid", "circuitno", "circuitnumber", "cct", "circ"
_UNIT = "unit", "unitid", "machineid", "genid", "generatorid", "machid"
_NAME = "name", "contingency", "contingencyname", "contingencyid", "label", "outage", "event"
# Such a column must not be passed over like a remark, or half a contingency would be judged.
_SECOND_ELEMENT = tuple(
    f"{name}2" for name in (*_FROM, *_TO, *_PLANT[:2], *_CIRCUIT) if name != "bus"
)
_LAYOUT = Layout(
    "contingencies",
    {
        "name": Column(_NAME, text=True),
        "kind": Column(("type", "kind", "elementtype", "element"), text=True),
        "from_bus": Column((*_FROM, "frombus1", "from1"), thousands=True),
        "to_bus": Column((*_TO, "tobus1", "to1"), thousands=True),
        "third_bus": Column(("thirdbus", "kbus", "bus3", "lastbus"), thousands=True),
        "circuit": Column(_CIRCUIT, text=True),
        "bus": Column(_PLANT, thousands=True),
        "generator": Column(("generator", "gen", "machine"), text=True),
        "unit": Column(_UNIT, text=True),
        "id": Column(("id", "lineid", "branchid", "elementid", "identifier"), text=True),
        "second": Column(_SECOND_ELEMENT, text=True),
    },
    example="name,from_bus,to_bus,circuit,generator_bus,unit",
    headless=("from_bus", "to_bus"),
)
_WITH_CIRCUIT = "from_bus", "to_bus", "circuit"
_KINDS = {
    **dict.fromkeys(("branch", "line", "transformer", "xfmr", "circuit", "tie"), "branch"),
    **dict.fromkeys(("generator", "gen", "machine", "unit"), "generator"),
    "bus": "bus",
}
_GROUP_COLUMNS = {"AREA": BUS_AREA, "ZONE": ZONE, "KV": BASE_KV}


def load_contingencies(
    sources: Mapping[str, ContingencySource], cases: Sequence[Case]
) -> tuple[tuple[Outage, ...], ...]:
    """Return the same contingencies for each case. ``sources`` are keyed by their arguments.

    An element must exist in at least one case. In the others there is nothing to take out.
    """
    indices = [_CaseIndex(case) for case in cases]
    rows: list[list[Outage]] = []  # of each contingency, its outage in each case
    names, seen = Counter[str](), set()
    for argument, source in sources.items():
        for entries, refusal in _read(source, argument):
            if not entries:
                raise refusal("There is no contingency.", None)
            for listed in _expanded(entries, indices, refusal):
                outages = _resolved(listed, indices, refusal)
                if (key := (listed.name, *(each[2:] for each in outages))) in seen:
                    continue
                seen.add(key)
                names[outages[0].name] += 1
                if (count := names[outages[0].name]) > 1:
                    name = f"{outages[0].name} ({count})"
                    outages = [each._replace(name=name, phrase=f"after {name}") for each in outages]
                rows.append(outages)
                if len(rows) > MAX_CONTINGENCIES:
                    limit = f"There are more than the limit of {MAX_CONTINGENCIES:,} contingencies."
                    raise refusal(f"{limit} Split the list, and judge each part.", None)
    return tuple(zip(*rows, strict=True))


def _read(source: Any, argument: str) -> Iterator[tuple[Sequence[Listed | Singles], _Refusal]]:
    """Yield the entries of each file, or of the data, with the way to refuse one."""
    paths = [source] if isinstance(source, str | PathLike) else source
    if (
        isinstance(paths, list | tuple)
        and paths
        and all(isinstance(p, str | PathLike) for p in paths)
    ):
        for path in map(Path, paths):
            yield _from_file(path), lambda words, line, p=path: CaseFileError(words, p, line)  # type: ignore[misc]
        return
    try:
        entries = _from_python(source)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{argument} must be the path of a .con, CSV or .xlsx file; branches such as "
            '[(7, 8), (8, 9, "2")]; or names with their branches and generators, such as '
            '{"tower": [(7, 8, "1"), (7, 8, "2")], "unit": [(3, "1")]}.'
        ) from error
    yield entries, lambda words, _: ModelError(f"{argument}: {words}")


def _from_file(path: Path) -> Sequence[Listed | Singles]:
    if len(content := read_bytes(path)) > MAX_BYTES:
        raise CaseFileError(f"The list is larger than the limit of {MAX_BYTES / 1e6:g} MB.", path)
    if not is_workbook(content):
        text, suffix = read_text(path), path.suffix.lower()
        if suffix == ".con" or (suffix != ".csv" and is_con(text)):
            return parse_con(text, path)
        if re.match(r"\s*\d+\s*([,;\t ])\s*\d+\s*\1\s*\d+\s*\n", text + "\n"):
            return _from_table(table_from_file(path, replace(_LAYOUT, headless=_WITH_CIRCUIT)))
    return _from_table(table_from_file(path, _LAYOUT))


def _from_table(table: UserTable) -> list[Listed]:
    """Rows with the same name are one contingency."""
    words = {key: list(map(_one_line, cells)) for key, cells in table.words.items()}
    if "second" in words:
        raise table.error("Give each element a row of its own, and repeat the contingency's name.")
    if "id" in words and "name" not in words and next(iter(table.headings)) == "id":
        words["name"] = words.pop("id")  # in the first column it names the row, and not a circuit
    names = words.get("name", [])
    found: dict[str | int, Listed] = {}
    for row in range(len(table.lines)):
        if any(names) and not names[row]:
            raise table.error(
                "This row has no name. Repeat the name in each row of a contingency.", row
            )
        name = names[row] if any(names) else None
        cells = defaultdict(str, {key: column[row] for key, column in words.items()})
        buses = {}
        for key, column in table.columns.items():
            if not np.isnan(bus := column[row]):
                if not 0 <= bus < 1e15 or bus % 1:
                    raise table.error(f"{key} is {bus:.15g}, which is no bus number.", row)
                buses[key] = int(bus)
        try:
            elements = _row_elements(buses, cells, table.lines[row])
        except ValueError as error:
            raise table.error(str(error), row) from None
        found.setdefault(name or row, Listed(name)).elements.extend(elements)
    return list(found.values())


def _one_line(cell: str) -> str:
    """Turn line breaks, fixed spaces and control characters into single spaces."""
    return " ".join("".join(k if k.isprintable() else " " for k in cell).split())


def _row_elements(buses: dict[str, int], cells: Mapping[str, str], line: int) -> list[Element]:
    """Return a row's branch, its generator, or both."""
    kind = _KINDS.get(cells["kind"].casefold())
    if cells["kind"] and kind is None:
        raise ValueError(f"The type {cells['kind'][:40]!r} is not branch, generator or bus.")
    ends: tuple[int, ...] = tuple(
        buses[key] for key in ("from_bus", "to_bus", "third_bus") if buses.get(key)
    )
    plant, unit, circuit = buses.get("bus"), cells["unit"], cells["circuit"] or cells["id"]
    if len(ends) == 1 and kind != "branch":
        if plant is not None:  # "bus" is the branch's first end, or the row repeats it
            ends, plant = tuple(dict.fromkeys((plant, *ends))), None
        if len(ends) == 1 and (kind or unit or cells["generator"]):
            plant, ends = min(ends), ()
    if plant is not None:
        unit = unit or cells["generator"]
    elif cells["generator"].isdecimal():
        plant = int(cells["generator"])
    if len(ends) == 1 or (kind == "branch" and not ends) or (not ends and plant is None):
        raise ValueError("This row needs from_bus and to_bus, or else generator_bus.")
    if ends and kind in ("generator", "bus"):
        raise ValueError(f"A {kind} has one bus, but this row names {len(ends)}.")
    elements = [Element("branch", ends, circuit or None, line)] if ends else []
    if plant is not None:
        label = unit or (None if ends else circuit) or None
        elements.append(Element("bus" if kind == "bus" else "generator", (plant,), label, line))
    return elements


def _from_python(source: Any) -> list[Listed]:
    if hasattr(source, "keys") and "from_bus" in source.keys():  # noqa: SIM118  (a data frame)
        columns = [source[key] for key in _WITH_CIRCUIT if key in source.keys()]  # noqa: SIM118
        source = zip(
            *np.broadcast_arrays(*(np.array(c, object, ndmin=1) for c in columns)), strict=True
        )
    if not isinstance(source, Mapping):
        return [Listed(None, [_python_element(each)]) for each in source]
    listed = []
    for name, elements in source.items():
        is_one = isinstance(next(iter(elements), None), Real)
        listed.append(
            Listed(str(name), list(map(_python_element, [elements] if is_one else elements)))
        )
        if not listed[-1].elements:
            raise ValueError
    return listed


def _python_element(given: Iterable[Any]) -> Element:
    first, second, *rest = given
    is_generator = isinstance(second, str) and not rest
    buses = [first] if is_generator else [first, second]
    if rest[1:] or any(isinstance(bus, str) or bus % 1 for bus in buses):
        raise ValueError
    label = second if is_generator else str(rest[0]) if rest else None
    return Element("generator" if is_generator else "branch", tuple(map(int, buses)), label)


def _plain(label: str) -> str:
    """Spell an identifier one way: '1 ', 01 and 1.0 are all 1."""
    label = label.strip("'\" ").upper()
    return str(int(found[1])) if (found := re.fullmatch(r"(\d{1,9})(?:[.,]0*)?", label)) else label


class _CaseIndex:
    """Finds a case's elements by their buses and identifiers."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.bus_rows = {int(bus): row for row, bus in enumerate(case.bus[:, BUS_I])}
        self.ends = case.branch[:, [F_BUS, T_BUS]].astype(int).tolist()
        self.circuits, self.units = (
            [*map(_plain, ids)] for ids in (circuits(case), unit_ids(case))
        )
        self._at: dict[int, list[int]] = defaultdict(list)
        for row, ends in enumerate(self.ends):
            for bus in set(ends):
                self._at[bus].append(row)

    def number(self, bus: Bus) -> int | None:
        """Return a bus's number, or None if the case has no such bus, or several of that name."""
        if isinstance(bus, int):
            return bus if bus in self.bus_rows else None
        wanted, found = " ".join(bus.upper().split()), []
        for name, row in zip(self.case.bus_names, self.case.bus, strict=False):
            own = " ".join(name.upper().split())
            kilovolts = wanted.removeprefix(own).strip() if own and wanted.startswith(own) else "x"
            is_level = (
                re.fullmatch(r"\d+\.?\d*", kilovolts)
                and abs(float(kilovolts) - row[BASE_KV]) < 0.051
            )
            if not kilovolts or is_level:
                found.append(int(row[BUS_I]))
        if not found and re.fullmatch(r"\d{1,15}", wanted):  # a number in quotes, and no name
            return self.number(int(wanted))
        return found[0] if len(found) == 1 else None

    def choices(self, element: Element) -> dict[str, tuple[int, ...]]:
        """Return the rows that the element may mean, by their identifier."""
        buses = [number for bus in element.buses if (number := self.number(bus)) is not None]
        if len(set(buses)) < len(element.buses):
            return {}
        if element.kind == "bus":
            return {"": (self.bus_rows[buses[0]],)}
        found: dict[str, tuple[int, ...]] = defaultdict(tuple)
        if element.kind == "generator":
            for row in np.flatnonzero(self.case.gen[:, GEN_BUS] == buses[0]).tolist():
                found[self.units[row]] += (row,)
            return dict(found)
        for row in self._at[buses[0]]:
            other = sum(self.ends[row]) - buses[0]
            if buses[1:] == [other]:
                found[self.circuits[row]] += (row,)
            elif buses[2:] and {b for k in self._at[other] for b in self.ends[k]} == {
                *buses,
                other,
            }:
                # A three-winding transformer is three branches to a star point of its own.
                legs = (row,) if element.kind == "winding" else tuple(self._at[other])
                found[self.circuits[row]] += legs
        return dict(found)

    def singles(self, rule: Singles) -> Iterator[Element]:
        """Yield the elements in service that a rule of a .con file covers."""
        case, inside = self.case, np.ones(len(self.case.bus), bool)
        if rule.group in _GROUP_COLUMNS:
            inside = np.isclose(case.bus[:, _GROUP_COLUMNS[rule.group]], rule.number)
        if rule.kind == "generator":
            for row, gen in enumerate(case.gen):
                if gen[GEN_STATUS] > 0 and inside[self.bus_rows[int(gen[GEN_BUS])]]:
                    yield Element("generator", (int(gen[GEN_BUS]),), self.units[row], rule.line)
            return
        skipped = {
            row for k in rule.skipped for row in self.choices(k).get(_plain(k.label or "1"), ())
        }
        for row, ends in enumerate(self.ends):
            within = sum(inside[self.bus_rows[bus]] for bus in ends)
            is_covered = within == (1 if rule.kind == "tie" else 2) and ends[0] != ends[1]
            if is_covered and case.branch[row, BR_STATUS] > 0 and row not in skipped:
                yield Element("branch", tuple(ends), self.circuits[row], rule.line)


def _expanded(
    entries: Sequence[Listed | Singles], indices: Sequence[_CaseIndex], refusal: _Refusal
) -> Iterator[Listed]:
    """Spell out the rules, and open unnamed parallel circuits one at a time."""
    for entry in entries:
        if isinstance(entry, Singles):
            if entry.group == "SUBSYSTEM":
                warn("No .sub file is read, so a SUBSYSTEM of the contingencies is the whole case.")
            if not (elements := [each for index in indices for each in index.singles(entry)]):
                raise refusal(
                    f"There is no such element in {entry.group} {entry.number:g}.", entry.line
                )
            yield from (Listed(None, [each]) for each in elements)
            continue
        element = entry.elements[0]
        labels = []
        if entry.name is None and element.kind == "branch" and element.label is None:
            labels = [
                label
                for index in indices
                for label, rows in index.choices(element).items()
                if index.case.branch[rows[0], BR_STATUS] > 0
            ]
        others = entry.elements[1:]
        yield from [Listed(None, [replace(element, label=k), *others]) for k in labels] or [entry]


def _resolved(listed: Listed, indices: Sequence[_CaseIndex], refusal: _Refusal) -> list[Outage]:
    """Return a contingency's outage in each case."""
    rows: list[dict[str, list[int]]] = [defaultdict(list) for _ in indices]
    names = []
    for element in listed.elements:
        choices = [index.choices(element) for index in indices]
        known = list(dict.fromkeys(label for each in choices for label in each))
        if element.kind == "bus" or (element.kind == "generator" and element.label is None):
            labels = known  # without an identifier, the whole plant
        elif element.label is None:
            labels = known if len(known) == 1 else ["1"]  # PSS/E's default
        else:
            labels = [_plain(element.label)]
        if not known or not set(labels) <= set(known):
            raise refusal(_missing(element, labels, known, indices), element.line)
        for own, each in zip(rows, choices, strict=True):
            kind = "branch" if element.kind == "winding" else element.kind
            own[kind] += [row for label in labels for row in each.get(label, ())]
        names.append(_element_name(element, labels[0] if len(labels) == 1 else None))
    name = listed.name or " and ".join(names)
    is_branch = listed.name is None and all(each.kind == "branch" for each in listed.elements)
    phrase = f"after {name}" if listed.name else f"with {name} {'open' if is_branch else 'out'}"
    kinds = "branch", "generator", "bus"
    return [Outage(name, phrase, *(tuple(sorted({*own[k]})) for k in kinds)) for own in rows]


def _element_name(element: Element, label: str | None) -> str:
    if element.kind == "bus":
        return f"bus {element.buses[0]}"
    if element.kind == "generator":
        return f"{'the plant' if label is None else f'generator {label}'} at bus {element.buses[0]}"
    return branch_name(element.buses, label)


def _missing(
    element: Element, labels: list[str], known: list[str], indices: Sequence[_CaseIndex]
) -> str:
    where = indices[0].case.name + " has no" if len(indices) == 1 else "No case has a"
    for bus in element.buses:
        if all(index.number(bus) is None for index in indices):
            what = f"bus {bus}" if isinstance(bus, int) else f"single bus named {bus[:40]!r}"
            return f"{where} {what}."
    if element.kind == "generator":
        what = f"generator{f' {labels[0][:40]}' if known else ''} at bus {element.buses[0]}"
    else:
        what = branch_name(element.buses, None) + (
            f" with circuit {labels[0][:40]}" if known else ""
        )
    return f"{where} {what}." + (f" The identifiers there are {', '.join(known)}." if known else "")
