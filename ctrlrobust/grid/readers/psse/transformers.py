"""The transformers of a .raw file, as MATPOWER's branches and buses.

In PSS/E each winding is an ideal ratio at its bus, the impedance lies between the ratios, and the
magnetising admittance is a shunt at the first bus.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from pypower.idx_bus import NONE, PQ

from ctrlrobust.grid.network import JUMPER
from ctrlrobust.grid.readers.psse.records import RawFile, Record

# The status that opens the first, the second and the third winding alone.
_OPEN_WINDING = (4, 2, 3)
_Factors = list[tuple[float, complex]]

# The control modes of a winding that shifts the phase. Its table is then one of angles.
_PHASE_SHIFTERS = (3, 5)
# A table that reaches beyond these cannot be one of ratios, whatever the control mode says.
_RATIOS = (0.5, 1.5)


class Corrections:
    """The tables of a file, by their number."""

    def __init__(self, raw: RawFile) -> None:
        self._tables = dict(_tables(raw))

    def factor(self, winding: Record, ratio: float) -> complex:
        """Return the factor for a winding at its present ratio. Tables end flat."""
        if not self._tables or not (table := self._tables.get(winding["TAB"])):
            return 1
        points, factors = zip(*sorted(table, key=lambda entry: entry[0]), strict=True)
        of_angles = points[0] < _RATIOS[0] or points[-1] > _RATIOS[1]
        at = winding["ANG"] if of_angles or abs(winding["COD"]) in _PHASE_SHIFTERS else ratio
        return complex(np.interp(at, points, factors))


def _tables(raw: RawFile) -> Iterator[tuple[float, _Factors]]:
    """Yield each table. From version 34 the factors are complex, and may take several lines."""
    records = raw.sections["impedance correction"]
    lines = [[record.number(k, 0) for k in range(len(record.fields))] for record in records]
    if raw.version < 34:
        for number, *pairs in lines:
            entries = zip(pairs[::2], pairs[1::2], strict=False)
            yield number, [(point, complex(factor)) for point, factor in entries if factor]
        return
    tables: list[list[float]] = []
    for line in lines:
        if tables and len(line) % 3 == 0:  # it lacks the table's number
            tables[-1] += line
        else:
            tables.append(line)
    for number, *rest in tables:
        triples = zip(rest[::3], rest[1::3], rest[2::3], strict=False)
        yield number, [(point, complex(a, b)) for point, a, b in triples if a or b]


@dataclass
class Transformers:
    """Rows for the bus and branch tables, and each magnetising admittance with its bus."""

    star_points: list[list[float]] = field(default_factory=list)
    branches: list[list[float]] = field(default_factory=list)
    circuits: list[str] = field(default_factory=list)  # of each branch
    shunts: list[tuple[float, complex]] = field(default_factory=list)


def transformers(raw: RawFile) -> Transformers:
    """Convert every transformer. Star points are numbered after the file's buses."""
    found = Transformers()
    last_bus, corrections = max(raw.buses), Corrections(raw)
    for head, impedances, *windings in _groups(raw):
        buses = [raw.bus_of(head, end) for end in "IJK"[: len(windings)]]
        ratios = [_ratio(head, *each) for each in zip(windings, buses, strict=True)]
        status, numbers = head["STAT"], [bus["I"] for bus in buses]
        if len(windings) == 2:
            series = _impedance(head, impedances, 1, raw.base_mva) * ratios[1] ** 2
            series *= corrections.factor(windings[0], ratios[0])
            ratio, closed = ratios[0] / ratios[1], [status != 0]
            found.branches.append(_branch(numbers, series, ratio, windings[0], closed[0]))
        else:
            star = last_bus + len(found.star_points) + 1
            closed = [status not in (0, opening) for opening in _OPEN_WINDING]
            z12, z23, z31 = (_impedance(head, impedances, k, raw.base_mva) for k in (1, 2, 3))
            legs = []
            for k, opposite in enumerate((z23, z31, z12)):
                leg = (z12 + z23 + z31) / 2 - opposite
                leg *= corrections.factor(windings[k], ratios[k])
                found.branches.append(
                    _branch([numbers[k], star], leg, ratios[k], windings[k], closed[k])
                )
                if closed[k] and abs(buses[k]["IDE"]) != NONE:
                    legs.append((leg, _inner_voltage(buses[k], windings[k], ratios[k])))
            found.star_points.append(_star_point(star, buses[0], legs))
        found.circuits += [head.label("CKT", "1")] * len(closed)
        if closed[0]:
            shunt = _magnetising(head, impedances, windings[0], buses[0], raw.base_mva)
            found.shunts.append((numbers[0], shunt))
    return found


def _groups(raw: RawFile) -> list[list[Record]]:
    """Return the records of each transformer: four for two windings, five for three."""
    records, groups, at = raw.sections["transformer"], [], 0
    while at < len(records):
        count = 5 if records[at]["K"] else 4
        if at + count > len(records):
            raise records[at].error(f"This transformer needs {count} lines.")
        head, impedances, *windings = records[at : at + count]
        for code, choices in {"CW": (1, 2, 3), "CZ": (1, 2, 3), "CM": (1, 2)}.items():
            if head[code] not in choices:
                raise head.error(f"{code} is {head[code]:g}, but must be from 1 to {choices[-1]}.")
        windings = [raw.read_as(each, "winding") for each in windings]
        groups.append([head, raw.read_as(impedances, "impedances"), *windings])
        at += count
    return groups


def _ratio(head: Record, winding: Record, bus: Record) -> float:
    """Return a winding's ratio in per unit of its bus's base voltage."""
    if head["CW"] == 2 and winding["WINDV"]:
        return _per_unit(winding, "WINDV", bus)
    return (winding["WINDV"] or 1.0) * (_per_unit(winding, "NOMV", bus) if head["CW"] == 3 else 1)


def _per_unit(winding: Record, name: str, bus: Record) -> float:
    """Return a voltage in kV as a multiple of the bus's base, for which zero stands."""
    if winding[name] and bus["BASKV"] <= 0:
        raise winding.error("This winding is given in kV, but its bus has no base voltage.")
    return winding[name] / bus["BASKV"] if winding[name] else 1.0


def _impedance(head: Record, impedances: Record, pair: int, base_mva: float) -> complex:
    """Return the impedance between two windings, on the system's base."""
    r, x = impedances[f"R{pair}"], impedances[f"X{pair}"]
    if head["CZ"] == 1:
        return complex(r, x)
    rating = impedances[f"SBASE{pair}"] or base_mva
    own = complex(r, x) if head["CZ"] == 2 else _from_test(impedances, r, x, rating)
    return own * base_mva / rating


def _magnetising(
    head: Record, impedances: Record, winding: Record, bus: Record, base_mva: float
) -> complex:
    """Return the magnetising admittance, on the system's base and the first bus's voltage."""
    if head["CM"] == 1:
        return complex(head["MAG1"], head["MAG2"])
    rating = impedances["SBASE1"] or base_mva
    own = _from_test(head, head["MAG1"], head["MAG2"], rating).conjugate()
    return own * rating / base_mva / _per_unit(winding, "NOMV", bus) ** 2


def _from_test(record: Record, watts: float, magnitude: float, rating: float) -> complex:
    """Split the per-unit magnitude of a short-circuit or no-load test by its loss."""
    loss = watts / 1e6 / rating
    if magnitude and abs(loss) > abs(magnitude):
        raise record.error(
            f"A loss of {watts:g} W is more than a magnitude of {magnitude:g} pu allows."
        )
    return complex(loss, math.sqrt(max(magnitude**2 - loss**2, 0)))


def _branch(
    ends: list[float], series: complex, ratio: float, winding: Record, closed: bool
) -> list[float]:
    rates = [winding[f"RATE{k}"] for k in (1, 2, 3)]
    return [*ends, series.real, series.imag, 0, *rates, ratio, winding["ANG"], closed]


def _inner_voltage(bus: Record, winding: Record, ratio: float) -> complex:
    """Return a bus's stored voltage as it is behind the winding's ideal ratio."""
    return cmath.rect(bus["VM"] / ratio, math.radians(bus["VA"] - winding["ANG"]))


def _star_point(number: float, first: Record, legs: list[tuple[complex, complex]]) -> list[float]:
    """Return the bus at which the closed legs, each an impedance and a voltage, meet.

    Its voltage follows from theirs. The file's VMSTAR and ANSTAR are not used: other programs than
    PSS/E leave them at 1 and 0, and a solved case would then seem not to balance.
    """
    admittances = [1 / (z if abs(z) > JUMPER else 1j * JUMPER) for z, _ in legs]
    current = sum(y * inner for y, (_, inner) in zip(admittances, legs, strict=True))
    voltage = current / sum(admittances) if sum(admittances) else 1
    polar = abs(voltage), math.degrees(cmath.phase(voltage))
    return [number, PQ if legs else NONE, 0, 0, 0, 0, first["AREA"], *polar, 1, first["ZONE"]]
