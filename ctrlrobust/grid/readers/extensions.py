"""What a MATPOWER structure holds beside its main tables: plant types, switches, storage, DC grids.

The tables of switches and storage are those of PowerModels, and the DC grids those of
PowerModelsACDC and MatACDC.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pypower.idx_brch import BR_STATUS, F_BUS, T_BUS
from pypower.idx_bus import BUS_I
from pypower.idx_gen import PMAX, PMIN

from ctrlrobust.grid.case import Case, Converter
from ctrlrobust.grid.machines import without_inertia
from ctrlrobust.grid.readers.acdc import Columns, dc_grid_converters
from ctrlrobust.grid.readers.validation import (
    HUGE,
    TableError,
    checked_case,
    plausible,
    real_numbers,
    refuse_rows,
)
from ctrlrobust.grid.wording import counted

# MATPOWER's codes for plants that are no synchronous machine: batteries and other stores, fuel
# cells, solar, wind, DC ties, compensators and dispatchable loads.
_STATIC_TYPES = {"ba", "es", "fw", "fc", "pv", "wt", "ws", "w1", "w2", "w3", "w4", "dc", "sv", "dl"}
_STATIC_FUELS = {"wind", "solar", "ess", "dl", "pv", "battery", "storage"}
# Solar heat and some stores drive a synchronous machine, which only the type shows.
_TURBINE_TYPES = {"cp", "st", "ps", "ce", "sc"}

_LOSSES = "status LossA LossB LossCrec LossCinv"
# The columns of each table, by the width from which they apply. An underscore is not used.
_COLUMNS = {
    "switch": ["f_bus t_bus _ _ state _ status"],
    "storage": ["storage_bus ps qs _ _ _ _ _ _ _ _ _ _ _ _ _ status"],
    "busdc": ["busdc_i _ Pdc Vdc"],
    "branchdc": ["fbusdc tbusdc r _ _ _ _ _ status"],
    "convdc": [
        "busdc_i busac_i type_dc type_ac P_g Q_g _ Vtar rtf _ transformer _ _ _ rc _ reactor "
        f"basekVac _ _ _ {_LOSSES} _ _ _ _ _ _ Qacmax Qacmin",
        f"busdc_i type_dc type_ac P_g Q_g Vtar rtf _ _ rc _ basekVac _ _ _ {_LOSSES}",
    ],
}
# MatACDC's converters name no AC bus, because its DC buses do.
_MATACDC_BUSES = ["busdc_i busac_i _ Pdc Vdc"]
_OTHER_NAMES = {"dcbus": "busdc", "dcconv": "convdc", "dcbranch": "branchdc"}
_READ = {"baseMVA", "bus", "gen", "branch", "dcline", "genfuel", "gentype", "dcpol", "pol"}
# Fields that hold costs, names, limits or results, and so cannot change the network.
_DESCRIPTIVE = {"version", "areas", "order", "success", "et", "iterations", "f", "x", "raw", "om"}
_DESCRIPTIVE |= {"reserves", "if", "softlims", "mu", "var", "lin", "nle", "nli", "qdc", "nlc"}
_DESCRIPTIVE_WORDS = ("cost", "name", "current", "contingenc", "coord", "time_elapsed", "base")


def extended_case(
    name: str, fields: Mapping[str, Any], columns: Mapping[str, list[str]] | None = None
) -> Case:
    """Return the case of a MATPOWER structure. ``columns`` are those that its comments name."""
    case = _with_plant_types(checked_case(name, fields), fields)
    names = fields.get("bus_name")
    if isinstance(names, list | tuple) and len(names) == len(case.bus):
        case = replace(case, bus_names=tuple(str(each).strip() for each in names))
    tables = _Tables(fields, columns or {})
    for add in (_with_switches, _with_storage, _with_dc_grids):
        case = add(case, tables)
    if unread := [str(key) for key, value in fields.items() if tables.may_matter(key, value)]:
        note = (
            f"These tables are left out, though they may change the network: {', '.join(unread)}."
        )
        case = replace(case, notes=(*case.notes, note))
    return case


class _Tables:
    """The further tables of a structure, by the names of their columns."""

    def __init__(self, fields: Mapping[str, Any], columns: Mapping[str, list[str]]) -> None:
        self.fields, self.columns = fields, columns

    def read(self, table: str, layouts: Sequence[str] = ()) -> Columns:
        """Return the columns that are used. A table that is absent has them without rows."""
        key = next((key for key in self.fields if _OTHER_NAMES.get(key, key) == table), table)
        values = np.atleast_2d(real_numbers(self.fields.get(key, ()), key))
        choices = [layout.split() for layout in layouts or _COLUMNS[table]]
        if not values.size:
            return dict.fromkeys(choices[0], np.zeros(0))
        fitting = [names for names in choices if len(names) <= values.shape[1]]
        stated = self.columns.get(key, [])
        if len(stated) == values.shape[1] and {*choices[-1]} <= {*stated, "_"}:
            fitting = [[name if name in choices[0] else "_" for name in stated]]
        if values.ndim != 2 or not fitting:
            raise TableError(f"The {key} table needs at least {len(choices[-1])} columns.", key)
        found = dict(zip(fitting[0], values.T, strict=False))
        found.pop("_", None)
        for name, column in found.items():
            usable = (abs(column) < HUGE) & plausible(column)
            if name in ("Qacmin", "Qacmax"):
                usable |= np.isinf(column)
            refuse_rows(~usable, key, column, f"{name} holds {{}}")
        return found

    def may_matter(self, key: Any, value: Any) -> bool:
        """Return whether a field is a table that is neither read nor known to be descriptive."""
        if key in {*_READ, *_COLUMNS, *_OTHER_NAMES, *_DESCRIPTIVE}:
            return False
        if any(word in str(key).lower() for word in _DESCRIPTIVE_WORDS):
            return False
        if isinstance(value, np.ndarray):
            return value.size > 1
        return isinstance(value, list | tuple | dict) and len(value) > 0


def _with_plant_types(case: Case, fields: Mapping[str, Any]) -> Case:
    labels = {}
    for name in ("gentype", "genfuel"):
        given = fields.get(name, ())
        cells = (
            np.ravel(np.array(given, object)) if isinstance(given, Sequence | np.ndarray) else ()
        )
        texts = [str(cell).strip().lower() for cell in cells]
        if texts and len(texts) != len(case.gen):
            note = (
                f"{name} is not used: it has {len(texts)} entries for {len(case.gen)} generators."
            )
            case = replace(case, notes=(*case.notes, note))
        labels[name] = texts if len(texts) == len(case.gen) else [""] * len(case.gen)
    static = [
        kind in _STATIC_TYPES or (fuel in _STATIC_FUELS and kind not in _TURBINE_TYPES)
        for kind, fuel in zip(labels["gentype"], labels["genfuel"], strict=True)
    ]
    case = without_inertia(case, np.array(static, bool), "their gentype or genfuel says so")
    loads = (case.gen[:, PMIN] < 0) & (case.gen[:, PMAX] == 0)
    return without_inertia(case, loads, "they are dispatchable loads (PMIN < 0 and PMAX = 0)")


def _check_buses(case: Case, table: str, buses: np.ndarray) -> None:
    unknown = ~np.isin(buses, case.bus[:, BUS_I])
    refuse_rows(unknown, table, buses, "bus {} is not in the bus table")


def _with_switches(case: Case, tables: _Tables) -> Case:
    """Add each switch as a branch without impedance."""
    switches = tables.read("switch")
    branches = np.zeros((len(switches["state"]), case.branch.shape[1]))
    for column, name in {F_BUS: "f_bus", T_BUS: "t_bus"}.items():
        _check_buses(case, "switch", switches[name])
        branches[:, column] = switches[name]
    branches[:, BR_STATUS] = (switches["state"] > 0) & (switches["status"] > 0)
    if not len(branches):
        return case
    note = f"The switch table adds {counted(len(branches), 'branch')}, open or closed as it says."
    return replace(case, branch=np.vstack([case.branch, branches]), notes=(*case.notes, note))


def _with_storage(case: Case, tables: _Tables) -> Case:
    """Add each store at its schedule, which the table states as a load."""
    storage = tables.read("storage")
    _check_buses(case, "storage", storage["storage_bus"])
    rows = zip(*(storage[name] for name in ("storage_bus", "ps", "qs", "status")), strict=True)
    stores = [Converter(int(bus), -float(P), -float(Q)) for bus, P, Q, on in rows if on > 0]
    return _with_converters(case, stores, "The storage")


def _with_dc_grids(case: Case, tables: _Tables) -> Case:
    converters = tables.read("convdc")
    if not len(converters["status"]):
        return case
    buses = tables.read("busdc", () if "busac_i" in converters else _MATACDC_BUSES)
    name = "pol" if "pol" in tables.fields else "dcpol"
    poles = real_numbers(tables.fields.get(name, 2), name).ravel().tolist()
    if poles not in ([1], [2]):
        raise TableError(f"{name}, the number of poles, must be 1 or 2.", name)
    found = dc_grid_converters(case, buses, converters, tables.read("branchdc"), poles[0])
    return _with_converters(case, found, "The DC grid")


def _with_converters(case: Case, converters: list[Converter], subject: str) -> Case:
    if not converters:
        return case
    fed = sum(each.P for each in converters if each.P > 0)
    drawn = -sum(each.P for each in converters if each.P < 0)
    note = (
        f"{subject} is modelled as {counted(len(converters), 'converter')} of constant power, "
        f"drawing {drawn:.0f} MW and feeding in {fed:.0f} MW."
    )
    return replace(case, converters=(*case.converters, *converters), notes=(*case.notes, note))
