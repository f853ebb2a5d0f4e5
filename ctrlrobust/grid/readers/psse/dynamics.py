"""The records of a .dyr file, and the classical machines that they reduce to."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from pypower.idx_gen import MBASE

from ctrlrobust.errors import CaseFileError
from ctrlrobust.grid.case import Case, DynamicRecord, MachineData, no_machine_data
from ctrlrobust.grid.dyr import is_load_model
from ctrlrobust.grid.machines import DEFAULTS, without_inertia
from ctrlrobust.grid.network import JUMPER
from ctrlrobust.grid.readers.psse.dyr_records import read_dyr_records
from ctrlrobust.grid.readers.psse.records import RawFile, Record
from ctrlrobust.grid.wording import counted, named

# The place of H among each machine model's parameters. D follows it, then Xd, Xq and xd'.
_ROUND_ROTORS = ("GENROU", "GENROE", "GENROA", "GENDCO", "GENTPF", "GENTPJ", "GENTPJ1", "GENTPJU1")
_WITH_SATURATION_FLAG = ("GENQEC", "GENQECU", "GENQEJ", "GENQEJU")
_INERTIA = {"GENCLS": 0, "GENTRA": 1, "GENSAL": 3, "GENSAE": 3}
_INERTIA |= dict.fromkeys(_ROUND_ROTORS + _WITH_SATURATION_FLAG, 4)
# How the names of models start that stand for no synchronous machine, or only go with such a one:
# converters and their controls, wind turbines, induction machines, compensators and batteries.
_STATIC = (
    *("REGC", "REGFM", "REEC", "REPC", "DERA", "PVG", "PVE", "WT", "GEWT", "CIMTR"),
    *("CSVGN", "CSTAT", "CSTCN", "SVSMO", "CBEST", "CSMES", "CDSMS"),
)
# A user model's code IC is 1 for a synchronous machine, and from this on for a renewable plant.
_RENEWABLE_CODES = 101
# A model of loads holds at a bus, or for an owner, a zone, an area or all. Of those that a load
# falls under, the first in this order is its own. Each names the load's field that it goes by.
_LOAD_SCOPES = {"IEELBL": "I", "IEELOW": "OWNER", "IEELZN": "ZONE", "IEELAR": "AREA", "IEELAL": ""}

type _Share = tuple[int, float, float]  # a bus, and shares of its active and reactive load


def with_dynamics(case: Case, raw: RawFile, path: Path) -> Case:
    """Return the case with the machine data of a .dyr file.

    A generator without a record has no inertia. One whose records are all unknown is left open.
    """
    generators = raw.sections["generator"]
    rows = {(r["I"], r.text(1).upper() or "1"): row for row, r in enumerate(generators)}
    data = no_machine_data(len(generators))
    described, static = np.zeros((2, len(generators)), bool)
    used = Counter[str]()
    ignored = set()
    strangers = []
    records, passed_over = read_dyr_records(path)
    for record in records:
        model = _model(record)
        row = _row(record, rows)
        if model in _INERTIA and row is None:
            strangers.append(record.number(0))
        elif model in _INERTIA and row is not None:
            if not np.isnan(data.H[row]):
                raise record.error("This generator has a machine model already.")
            _reduce(model, replace(record, place=f"{model}: "), generators[row], data, row)
            data.rating[row] = case.gen[row, MBASE]
            used[model] += 1
        else:
            ignored.add(model[:20])
        if row is not None:
            described[row] = True
            static[row] |= _is_static(record)
    if not used:
        raise CaseFileError(
            f"No generator of {case.name} has a record of {', '.join(_INERTIA)} here.", path
        )
    notes = tuple(_notes(used, data, ignored, strangers))
    loads = _loads_by_record(raw, records)
    dynamics = tuple(_parsed(record, rows, loads[k]) for k, record in enumerate(records))
    all_notes = (*case.notes, *passed_over, *notes)
    case = replace(case, machines=data, notes=all_notes, classical_notes=notes, dynamics=dynamics)
    if any(each["XT"] for each in generators):
        step_ups = [[complex(each["RT"], each["XT"]), each["GTAP"]] for each in generators]
        case = replace(case, step_ups=np.array(step_ups))
    case = without_inertia(case, static, "their models are not those of synchronous machines")
    return without_inertia(case, ~described, "the .dyr file has no record for them")


def _row(record: Record, rows: dict[tuple[float, str], int]) -> int | None:
    """Return the generator that a record names, if it is of a kind that names one."""
    if is_load_model(_model(record)) or record.text(1).upper() in ("USRBUS", "USRMSC"):
        return None
    return rows.get((record.number(0), record.text(2).upper()))


def _is_user_model(record: Record) -> bool:
    return record.text(1).upper() == "USRMDL"


def _model(record: Record) -> str:
    return record.text({"USRMDL": 3, "USRBUS": 2}.get(record.text(1).upper(), 1)).upper()


def _is_static(record: Record) -> bool:
    if _is_user_model(record) and record.number(4, 0) >= _RENEWABLE_CODES:
        return True
    return _model(record).startswith(_STATIC)


def _first_parameter(record: Record) -> int:
    """Return the field of a machine's first real parameter."""
    if _is_user_model(record):  # six numbers state its kind and sizes, and its integers follow
        return 10 + int(abs(record.number(6)))
    # PSS/E writes GENQEC's saturation flag first, and other programs last. Without it, the
    # record starts with T'do and the far shorter T"do.
    flagged = (
        _model(record) in _WITH_SATURATION_FLAG and record.number(4) > abs(record.number(3)) / 2
    )
    return 4 if flagged else 3


def _parsed(
    record: Record, rows: dict[tuple[float, str], int], loads: list[_Share]
) -> DynamicRecord:
    first = {"USRMDL": 10, "USRBUS": 9}.get(record.text(1).upper(), 3)
    values: list[float | str] = []
    for position in range(first, len(record.fields)):
        try:
            values.append(record.number(position))
        except CaseFileError:
            values.append(record.text(position))
    bus, row = int(record.number(0)), _row(record, rows)
    return DynamicRecord(_model(record), bus, row, tuple(values), first > 3, tuple(loads))


def _loads_by_record(raw: RawFile, records: list[Record]) -> defaultdict[int, list[_Share]]:
    """Return, by a record's place in the file, the loads that follow it."""
    places = {
        (model, record.number(0) if _LOAD_SCOPES[model] else 0, record.text(2).upper()): k
        for k, record in enumerate(records)
        if (model := _model(record)) in _LOAD_SCOPES
    }
    at_bus: defaultdict[int, dict[int | None, complex]] = defaultdict(lambda: defaultdict(complex))
    for load in raw.sections["load"] if places else ():
        keys = [
            (model, abs(load[field]) if field else 0, name)
            for model, field in _LOAD_SCOPES.items()
            for name in (load.text(1).upper() or "1", "*")
        ]
        if load["STATUS"]:
            V = raw.bus_of(load, "I")["VM"]
            P = load["PL"] + load["IP"] * V + load["YP"] * V**2
            Q = load["QL"] + load["IQ"] * V - load["YQ"] * V**2
            place = next((places[key] for key in keys if key in places), None)
            at_bus[raw.number_of(load, "I")][place] += complex(P, Q)
    found = defaultdict(list)
    for bus, parts in at_bus.items():
        total, even = sum(parts.values(), 0j), 1 / len(parts)
        for place, part in parts.items():
            active = part.real / total.real if total.real else even
            reactive = part.imag / total.imag if total.imag else even
            if place is not None:
                found[place].append((bus, active, reactive))
    return found


def _reduce(model: str, record: Record, generator: Record, data: MachineData, row: int) -> None:
    at, classical = _first_parameter(record) + _INERTIA[model], model == "GENCLS"
    H, D = record.number(at), record.number(at + 1)
    xd = generator["ZX"] if classical else record.number(at + 4)
    ra = generator["ZR"]
    if min(H, D, xd) < 0:
        raise record.error(f"No machine has H = {H:g}, D = {D:g} and xd' = {xd:g}.")
    if generator["MBASE"] < 0:
        raise generator.error(f"No machine has a base of {generator['MBASE']:g} MVA.")
    if generator["XT"]:  # a step-up transformer that is no branch of the network
        turns = generator["GTAP"] ** 2
        xd, ra = (xd + generator["XT"]) * turns, (ra + generator["RT"]) * turns
    data.H[row] = H or np.inf
    data.xd[row] = max(xd, JUMPER)
    data.ra[row] = ra
    # A detailed machine is damped by its windings, which the classical one lacks.
    data.D[row] = D if D or classical else np.nan


def _notes(
    used: Counter[str], data: MachineData, ignored: set[str], strangers: list[float]
) -> Iterator[str]:
    if detailed := [f"{count} {model}" for model, count in used.items() if model != "GENCLS"]:
        yield (
            f"Detailed machines ({', '.join(detailed)}) are reduced to classical ones in a "
            "classical model, and keep only their H, D, xd' and resistance."
        )
    if undamped := int(np.sum(np.isnan(data.D) & (data.H > 0))):
        yield (
            f"The .dyr file leaves the damping of {counted(undamped, 'machine')} to windings and "
            f"controls (D = 0). Unless D is given, {DEFAULTS['D']:g} pu stands in for them."
        )
    if ignored:
        yield f"In a classical model, these models are left out: {', '.join(sorted(ignored))}."
    if strangers:
        yield f"Machine records for {named('bus', strangers)} match no generator and are left out."
