"""The network of a .raw or .rawx file, as MATPOWER's tables."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from pypower.idx_brch import BR_R, BR_X
from pypower.idx_bus import BS, GS, PD, QD, VM

from ctrlrobust.grid.case import Case, Converter
from ctrlrobust.grid.machines import without_inertia
from ctrlrobust.grid.readers.psse.dclines import dc_lines, multi_terminal_converters
from ctrlrobust.grid.readers.psse.dynamics import with_dynamics
from ctrlrobust.grid.readers.psse.raw import read_raw_file
from ctrlrobust.grid.readers.psse.rawx import read_rawx_file
from ctrlrobust.grid.readers.psse.records import RawFile, Record
from ctrlrobust.grid.readers.psse.transformers import Transformers, transformers
from ctrlrobust.grid.readers.validation import ASSUMED_FREQUENCY, checked_case
from ctrlrobust.linalg.types import ComplexArray, Matrix

# ANDES's branch equations add this to r and x. Doing the same gives ANDES's eigenvalues exactly.
_SERIES_OFFSET = 1e-8
# The values of WMOD. All but the last mark a renewable plant; these two derive its reactive power.
_LIMITED_BY_POWER_FACTOR, _AT_POWER_FACTOR, _INFEED = 2, 3, 4
# The modes of a FACTS device with a series element.
_CONTROLS_FLOW, _BYPASSED, _CONSTANT_IMPEDANCE = 1, 2, 3
# What an induction machine typically absorbs, in Mvar for each MW: a power factor of 0.9.
_MAGNETISING_SHARE = 0.5
_ANY = (-math.inf, math.inf)


def read_raw(path: Path, dynamics: Path | None) -> Case:
    """Read a PSS/E case, with the machines of its .dyr file if there is one."""
    raw = read_rawx_file(path) if path.suffix.lower() == ".rawx" else read_raw_file(path)
    generators, windings = raw.sections["generator"], transformers(raw)
    tables = {
        "baseMVA": raw.base_mva,
        "bus": _with_limits([*map(_bus, raw.buses.values()), *windings.star_points], 1.1, 0.9),
        "gen": [_generator(record, raw) for record in generators],
        "branch": _branches(raw, windings),
        "dcline": dc_lines(raw),
    }
    case = _with_loads_and_shunts(checked_case(path.stem, tables), raw, windings)
    stars = len(windings.star_points)
    case = replace(
        case,
        frequency=raw.heading["BASFRQ"] if raw.heading["BASFRQ"] > 0 else 60.0,
        notes=(*raw.notes, *_notes(raw), *device_notes(raw)),
        source_impedance=np.array([complex(each["ZR"], each["ZX"]) for each in generators]),
        converters=(*multi_terminal_converters(raw), *device_converters(raw)),
        bus_names=(*(bus.label("NAME") for bus in raw.buses.values()), *[""] * stars),
        circuits=_circuits(raw, windings),
        unit_ids=tuple(each.label("ID", "1") for each in generators),
    )
    renewable = np.array([0 < each.get("WMOD") < _INFEED for each in generators], bool)
    if dynamics is not None:
        case = with_dynamics(case, raw, dynamics)
    return without_inertia(case, renewable, "WMOD marks them as renewable plants")


def _notes(raw: RawFile) -> Iterator[str]:
    if any(line["MDC"] for line in raw.sections["two-terminal DC"][::3]):
        yield (
            "Line-commutated converters absorb the reactive power that the stored state shows, or "
            "else that of their least firing or extinction angle."
        )
    if any(multi_terminal_converters(raw)):
        yield "Multi-terminal DC lines are modelled as their converters' scheduled power."
    if any(map(_regulates_remotely, raw.sections["generator"])):
        yield "Generators that regulate a remote bus hold their own bus's voltage instead."
    if raw.heading["BASFRQ"] <= 0:
        yield ASSUMED_FREQUENCY


def _bus(record: Record) -> list[float]:
    """Return a row of ``bus``, still without loads and shunts."""
    rest = [record[name] for name in ("AREA", "VM", "VA", "BASKV", "ZONE")]
    return [abs(record["I"]), abs(record["IDE"]), 0, 0, 0, 0, *rest]


def _ends(record: Record, raw: RawFile) -> list[float]:
    return [raw.number_of(record, end) for end in "IJ"]


def _line(record: Record, raw: RawFile) -> list[float]:
    """Return a row of ``branch``. Up to version 26, it may be a transformer."""
    values = [record[name] for name in ("R", "X", "B", "RATE1", "RATE2", "RATE3")]
    tap = [record.get("RATIO") or 1, record.get("ANGLE")]
    return [*_ends(record, raw), *values, *tap, record["STAT"] != 0]


def _branches(raw: RawFile, windings: Transformers) -> Matrix:
    """Return the lines, the transformers, the switching devices, then series FACTS devices."""
    lines = [_line(record, raw) for record in raw.sections["branch"]]
    plain = [0] * 6  # no charging, ratings, ratio or angle
    switches = [
        [*_ends(record, raw), 0, record["X"], *plain, record["STAT"] != 0]
        for record in raw.sections["switching device"]
    ]
    series = [[start, end, z.real, z.imag, *plain, 1] for start, end, z in device_branches(raw)]
    branch = _with_limits([*lines, *windings.branches, *switches, *series], -360, 360)
    branch[:, [BR_R, BR_X]] += _SERIES_OFFSET
    return branch


def _circuits(raw: RawFile, windings: Transformers) -> tuple[str, ...]:
    """Return the identifier of each of the `_branches`. A FACTS device has none."""
    lines, switches = (
        [record.label("CKT", "1") for record in raw.sections[section]]
        for section in ("branch", "switching device")
    )
    return (*lines, *windings.circuits, *switches, *("FACTS" for _ in device_branches(raw)))


def _with_limits(rows: list[list[float]], *limits: float) -> Matrix:
    return np.array([[*row, *limits] for row in rows], float).reshape(-1, 13)


def _generator(record: Record, raw: RawFile) -> list[float]:
    """Return a row of ``gen``."""
    bus = raw.bus_of(record, "I")
    P, Q, high, low = (record[name] for name in ("PG", "QG", "QT", "QB"))
    if record.get("WMOD") in (_LIMITED_BY_POWER_FACTOR, _AT_POWER_FACTOR) and record["WPF"]:
        reactive = P * math.tan(math.acos(min(abs(record["WPF"]), 1)))
        high, low = abs(reactive), -abs(reactive)
        if record["WMOD"] == _AT_POWER_FACTOR:
            high = low = reactive if record["WPF"] > 0 else -reactive
    voltage = bus["VM"] if _regulates_remotely(record) else record["VS"]
    rating = record["MBASE"] or raw.base_mva
    return [
        abs(bus["I"]),
        P,
        Q,
        high,
        low,
        voltage,
        rating,
        record["STAT"],
        record["PT"],
        record["PB"],
    ]


def _regulates_remotely(generator: Record) -> bool:
    return generator["IREG"] not in (0, generator["I"])


def _with_loads_and_shunts(case: Case, raw: RawFile, windings: Transformers) -> Case:
    def by_bus(parts: Iterable[tuple[float, complex]]) -> ComplexArray:
        total = np.zeros(len(case.bus), complex)
        listed = list(parts)
        np.add.at(total, case.rows([bus for bus, _ in listed]), [amount for _, amount in listed])
        return total

    loads = [(raw.number_of(load, "I"), load) for load in raw.sections["load"] if load["STATUS"]]
    current = by_bus((bus, complex(load["IP"], load["IQ"])) for bus, load in loads)
    impedance = by_bus((bus, complex(load["YP"], -load["YQ"])) for bus, load in loads)
    bus = case.bus.copy()
    load = by_bus(_constant_loads(raw, loads)) + current * bus[:, VM] + impedance * bus[:, VM] ** 2
    shunt = by_bus(_shunts(raw)) + by_bus(windings.shunts) * raw.base_mva
    bus[:, [PD, QD, GS, BS]] = np.column_stack([load.real, load.imag, shunt.real, shunt.imag])
    dependence = np.column_stack([current, impedance])
    return replace(case, bus=bus, voltage_dependence=dependence if dependence.any() else None)


def _constant_loads(
    raw: RawFile, loads: list[tuple[int, Record]]
) -> Iterator[tuple[float, complex]]:
    """Yield each bus with a load of constant power in MVA, less its distributed generation."""
    for number, bus in raw.buses.items():
        yield number, complex(bus.get("PL"), bus.get("QL"))
    for at, load in loads:
        yield at, complex(load["PL"], load["QL"])
        if load.get("DGENF"):
            yield at, -complex(load["DGENP"], load["DGENQ"])


def _shunts(raw: RawFile) -> Iterator[tuple[float, complex]]:
    """Yield each bus with an admittance, in MVA at 1 pu."""
    for number, bus in raw.buses.items():
        yield number, complex(bus.get("GL"), bus.get("BL"))
    for shunt in raw.sections["fixed shunt"]:
        if shunt["STATUS"]:
            yield raw.number_of(shunt, "I"), complex(shunt["GL"], shunt["BL"])
    for shunt in raw.sections["switched shunt"]:
        if shunt.get("STAT", 1):
            yield raw.number_of(shunt, "I"), 1j * shunt["BINIT"]
    for line in raw.sections["branch"]:
        for end in "IJ" if line["STAT"] else "":
            yield abs(line[end]), complex(line[f"G{end}"], line[f"B{end}"]) * raw.base_mva


def device_converters(raw: RawFile) -> Iterator[Converter]:
    """Yield the injections of the devices in service."""
    for device in _facts(raw):
        bus, room = raw.number_of(device, "I"), abs(device["SHMX"])
        if room:
            yield Converter(bus, 0.0, 0.0, (-room, room), device["VSET"])
        if device["J"] and device["MODE"] not in (_BYPASSED, _CONSTANT_IMPEDANCE):
            # What the series element adds to the reactive power shows only in a stored state.
            P, Q = device["PDES"], device["QDES"]
            yield Converter(bus, -P, -Q, None if room else _ANY)
            yield Converter(raw.number_of(device, "J"), P, Q)
    for machine in raw.sections["induction machine"]:
        if machine["STAT"]:
            P = -machine["PSET"]
            number = raw.number_of(machine, "I")
            yield Converter(number, P, -_MAGNETISING_SHARE * abs(P), (-math.inf, 0.0))


def device_branches(raw: RawFile) -> Iterator[tuple[float, float, complex]]:
    """Yield the buses and the impedance of each series element that is a plain branch."""
    for device in _facts(raw):
        if device["J"] and device["MODE"] in (_BYPASSED, _CONSTANT_IMPEDANCE):
            start, end = (raw.number_of(device, name) for name in "IJ")
            bypassed = device["MODE"] == _BYPASSED
            yield start, end, 0j if bypassed else complex(device["SET1"], device["SET2"])


def device_notes(raw: RawFile) -> Iterator[str]:
    """Say what these devices are reduced to."""
    if devices := _facts(raw):
        yield "FACTS devices keep the power that they exchange, or their series impedance."
    if any(each["J"] and each["MODE"] > _CONSTANT_IMPEDANCE for each in devices):
        yield "FACTS devices in modes 4 to 8 are taken to carry their desired flow, PDES and QDES."
    if any(machine["STAT"] for machine in raw.sections["induction machine"]):
        yield "Induction machines keep their power, and have no inertia."
    if raw.sections["GNE"]:
        yield "The file's GNE data is left out."


def _facts(raw: RawFile) -> list[Record]:
    return [device for device in raw.sections["FACTS"] if device["MODE"]]
