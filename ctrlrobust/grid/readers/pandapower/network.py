"""pandapower networks, with pandapower's bus indices as the bus numbers."""

import copy
import re
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
from pypower.idx_brch import F_BUS, T_BUS, TAP
from pypower.idx_bus import BUS_I, GS, PD, QD, VA, VM
from pypower.idx_dcline import c as DC
from pypower.idx_gen import GEN_BUS, MBASE, PG, PMAX, QG

from ctrlrobust.errors import MissingExtraError
from ctrlrobust.grid.case import Case, MachineData, no_machine_data
from ctrlrobust.grid.machines import without_inertia
from ctrlrobust.grid.readers.pandapower.geography import with_geodata
from ctrlrobust.grid.readers.quiet import quiet
from ctrlrobust.grid.readers.validation import HUGE, TableError, checked_case
from ctrlrobust.grid.wording import named
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix
from ctrlrobust.runtime.imports import require_extra

_UNSUPPORTED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")
_ASYMMETRIES = ("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")
# The words in a generator's free-text type that rule out a synchronous machine.
_STATIC_TYPE = re.compile(
    r"async|wind|solar|photovolt|batter|storage|statcom|converter|inverter"
    r"|(?<![a-z])(pv|wp|wt|wtg|dfig|bess|svc)(?![a-z])",
    re.IGNORECASE,
)
# Stored results are those of the present network if a new power flow is this close, in per unit.
_SAME_RESULT = 1e-4


def is_network(source: Any) -> bool:
    """Recognise a pandapower network without importing pandapower."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def import_extra(module: str = "pandapower") -> ModuleType:
    """Import a module that the pandapower extra brings."""
    return require_extra(module, "pandapower", "Reading a pandapower network")


def read_network(original: Any) -> Case:
    """Convert a network, which is left as it is."""
    net = copy.deepcopy(original)
    try:
        with quiet("pandapower"):
            return _case(net)
    except TableError, MissingExtraError:
        raise
    except Exception as error:  # pandapower has no error class of its own for bad data
        raise TableError(f"pandapower cannot convert the network: {error}") from error


def _case(net: Any) -> Case:
    for element in _UNSUPPORTED:
        if element in net and net[element].in_service.any():
            raise TableError(f"The network has a {element} in service, which is not supported.")
    solved = _solve(net)
    voltages = _private(net, "_ppc", "bus")[:, [VM, VA]].real if solved else None
    converter = import_extra("pandapower.converter.pypower")
    start = "results" if solved else "flat"
    tables = converter.to_ppc(net, init=start, mode="pf", voltage_depend_loads=True)
    if any(name in tables for name in _ASYMMETRIES):
        raise TableError("The network has an impedance that differs by direction.")

    bus, gen, branch = tables["bus"][:, :13], tables["gen"][:, :21], tables["branch"][:, :13].real
    if voltages is not None:  # the conversion puts generators at a limit back on their set points
        bus[:, [VM, VA]] = voltages[: len(bus)]
    dependence = _voltage_dependence(tables["bus"])
    change = (dependence * (bus[:, [VM]] ** [1, 2] - 1)).sum(axis=1)
    bus[:, [PD, QD]] += np.column_stack([change.real, change.imag])
    position = _private(net, "_pd2ppc_lookups", "bus")
    _add_conductances(bus, branch, tables)
    machines, static = _describe_generators(gen, net, solved)
    numbers = _bus_numbers(net, position, len(bus))
    for table, columns in [(bus, [BUS_I]), (gen, [GEN_BUS]), (branch, [F_BUS, T_BUS])]:
        table[:, columns] = numbers[table[:, columns].astype(int)]
    dcline = _dc_lines(net, numbers, position, solved)
    fields = {"baseMVA": net.sn_mva, "bus": bus, "gen": gen, "branch": branch, "dcline": dcline}
    if not 0 < (frequency := float(net.f_hz)) < HUGE:
        raise TableError(f"f_hz is {frequency:g}, but must be a positive number.")
    case = replace(
        checked_case(str(net.name or "network"), fields),
        frequency=frequency,
        machines=machines,
        notes=tuple(_notes(net, numbers, position)),
        voltage_dependence=dependence if dependence.any() else None,
    )
    return with_geodata(without_inertia(case, static, "their type says so"), net)


def _private(net: Any, name: str, key: str | None = None) -> Any:
    """Return what the conversion leaves in the network, and no public function returns."""
    try:
        if (value := net[name] if key is None else net[name][key]) is not None:
            return value
    except KeyError, TypeError:
        pass
    raise TableError(
        f"pandapower {import_extra().__version__} does not keep net.{name} as the reader needs it. "
        "Install a version from 3.3 to 3.5, or export the network with to_mpc and load that."
    )


def _solve(net: Any) -> bool:
    """Run pandapower's power flow with reactive limits, unless its results were got without."""
    pandapower = import_extra()

    def converges(*, limits: bool) -> bool:
        try:
            pandapower.runpp(net, numba=False, enforce_q_lims=limits)
        except pandapower.LoadflowNotConverged:
            return False
        return True

    stored = net.res_bus.vm_pu.dropna()
    if len(stored) and converges(limits=False):
        moved = abs(net.res_bus.vm_pu.reindex(stored.index) - stored)
        if (moved <= _SAME_RESULT).all():
            return True
    return converges(limits=True)


def _voltage_dependence(bus: Matrix) -> ComplexArray:
    """Return the load of constant current and of constant impedance, as pandapower shares it."""
    column = import_extra("pandapower.pypower.idx_bus")
    active = bus[:, [PD]] * bus[:, [column.CID_P, column.CZD_P]]
    reactive = bus[:, [QD]] * bus[:, [column.CID_Q, column.CZD_Q]]
    return np.asarray(active + 1j * reactive, complex)


def _add_conductances(bus: Matrix, branch: Matrix, tables: dict[str, Any]) -> None:
    """Move iron losses and leakage, for which MATPOWER's branches have no column, to the buses."""
    if "branch_g" in tables:
        half = tables["branch_g"][tables["internal"]["branch_is"]].real * tables["baseMVA"] / 2
        np.add.at(bus[:, GS], branch[:, F_BUS].astype(int), half / branch[:, TAP] ** 2)
        np.add.at(bus[:, GS], branch[:, T_BUS].astype(int), half)


def _describe_generators(gen: Matrix, net: Any, solved: bool) -> tuple[MachineData, Mask]:
    """Fill in what the conversion omits. Return the ratings, and which have a static type."""
    data, static = no_machine_data(len(gen)), np.zeros(len(gen), bool)
    gen[:, MBASE] = net.sn_mva
    for element, (first, last) in _private(net, "_gen_order").items():
        running = _private(net, "_is_elements", element)
        rows = slice(first, last)
        own = net[element][running]
        if solved and element != "xward":
            gen[rows, [PG, QG]] = net[f"res_{element}"].loc[own.index, ["p_mw", "q_mvar"]]
        if "max_p_mw" in own:
            gen[rows, PMAX] = own.max_p_mw.astype(float).fillna(np.inf)
        if element == "gen":
            data.rating[rows] = own.sn_mva.astype(float).where(lambda rating: rating > 0)
            static[rows] = [bool(_STATIC_TYPE.search(str(kind))) for kind in own["type"]]
        if element == "xward":
            data.H[rows] = 0
    gen[:, MBASE] = np.where(np.isnan(data.rating), gen[:, MBASE], data.rating)
    return data, static


def _bus_numbers(net: Any, position: Indices, buses: int) -> Indices:
    """Number the converted buses. Those that switches fuse take a machine's index, or the lowest.

    Buses that the conversion adds, such as star points, are numbered after all others.
    """
    numbers = net.bus.index.max() + 1 + np.arange(buses)
    preferred = np.r_[np.sort(net.bus.index)[::-1], net.gen.bus, net.ext_grid.bus].astype(int)
    for index in preferred[position[preferred] < buses]:
        numbers[position[index]] = index
    return numbers


def _dc_lines(net: Any, numbers: Indices, position: Indices, solved: bool) -> Matrix:
    ends = position[net.dcline[["from_bus", "to_bus"]].to_numpy(int)]
    running = net.dcline.in_service.to_numpy(bool) & (ends < len(numbers)).all(axis=1)
    lines = net.dcline[running]
    table = np.zeros((len(lines), DC["LOSS1"] + 1))
    table[:, [DC["F_BUS"], DC["T_BUS"]]] = numbers[ends[running]]
    table[:, DC["BR_STATUS"]] = 1
    table[:, [DC["VF"], DC["VT"]]] = lines[["vm_from_pu", "vm_to_pu"]]
    power = lines.p_mw.to_numpy(float)
    loss = (lines.loss_mw + lines.loss_percent / 100 * abs(power)).to_numpy(float)
    # A negative schedule is sent from the far end, so the losses come off what arrives here.
    table[:, DC["PF"]] = np.where(power > 0, power, power + loss)
    table[:, DC["LOSS0"]] = loss
    table[:, DC["PT"]] = table[:, DC["PF"]] - loss
    for end, name in {"F": "from", "T": "to"}.items():
        limits = lines.reindex(columns=[f"min_q_{name}_mvar", f"max_q_{name}_mvar"]).to_numpy(float)
        columns = [DC[f"QMIN{end}"], DC[f"QMAX{end}"]]
        table[:, columns] = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
    if solved:
        results = net.res_dcline.loc[lines.index, ["q_from_mvar", "q_to_mvar"]]
        table[:, [DC["QF"], DC["QT"]]] = -results.to_numpy(float)
    return table


def _notes(net: Any, numbers: Indices, position: Indices) -> list[str]:
    notes = []
    if (grids := net.ext_grid.bus[net.ext_grid.in_service]).size:
        notes.append(
            f"The external grid at {named('bus', grids)} counts as a machine, unless its H is "
            "given as infinite."
        )
    if net.sgen.in_service.any():
        notes.append("Static generators are netted against the load.")
    if "controller" in net and net.controller.in_service.any():
        notes.append("Controllers are not run: taps and set points stay as they are.")
    absent = np.setdiff1d(net.bus.index[net.bus.in_service], numbers)
    if (fused := absent[position[absent] < len(numbers)]).size:
        notes.append(f"Closed switches merge {named('bus', fused)} into other buses.")
    if (dead := absent[position[absent] >= len(numbers)]).size:
        notes.append(f"Left out, because no slack supplies them: {named('bus', dead)}.")
    return notes
