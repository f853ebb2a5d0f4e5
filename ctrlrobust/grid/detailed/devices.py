"""Wire up the devices of every unit and the loads, and say what was changed or left out."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pypower.idx_bus import PD, VM
from pypower.idx_gen import MBASE, QG

from ctrlrobust.grid.case import Case, DynamicRecord, machine_data
from ctrlrobust.grid.classical.rotors import unit_labels
from ctrlrobust.grid.classical.sampler import SteadyState
from ctrlrobust.grid.detailed.diagram import BlockDiagram, Unusable
from ctrlrobust.grid.detailed.families import MODELS
from ctrlrobust.grid.detailed.families.shunts import exponential_load
from ctrlrobust.grid.detailed.unit import Buses, Ties, Unit, identifier
from ctrlrobust.grid.dyr import is_load_model, units
from ctrlrobust.grid.machines import Machines
from ctrlrobust.grid.wording import counted, named

#: The power of the voltage that each kind of load follows. "file" is what the case's files say,
#: and an impedance where they say nothing.
LOAD_MODELS = {"file": 2, "impedance": 2, "current": 1, "power": 0}

# The roles in the order in which they are drawn, each with the one whose signals it needs.
_NEEDS = {
    "machine": None,
    "voltage compensator": "machine",
    "exciter": "machine",
    "stabiliser": "exciter",
    "governor": "machine",
    "static compensator": None,
    "converter": None,
    "electrical control": "converter",
    "torque control": "electrical control",
    "drive train": "electrical control",
    "aerodynamics": "drive train",
    "pitch control": "aerodynamics",
    "plant control": "electrical control",
}
_SOURCES = {role for role, needs in _NEEDS.items() if needs is None}
_UNKNOWN = "it is not among the supported models"


@dataclass(frozen=True, eq=False)
class Device:
    """A record of the .dyr file, with its block diagram."""

    record: DynamicRecord
    diagram: BlockDiagram


def device_name(role: str, row: int) -> str:
    """Name the device that has a role, such as ``"exciter"``, on a row of ``gen``."""
    return f"{role} {row}"


class WiredGrid:
    """The block diagrams of a case in one steady state. Each unit succeeds or fails on its own.

    Attributes
    ----------
    devices : list of Device
        Those of the generating units.
    diagrams : list of BlockDiagram
        Theirs, and those of the loads.
    stated_loads : set of str
        What in the case's files the loads follow.
    """

    def __init__(
        self,
        case: Case,
        generators: Machines,
        state: SteadyState,
        loads: tuple[str, str],
        turbines: str,
        loading: float = 1.0,
    ) -> None:
        self.case, self.state, self.loads, self.turbines = case, state, loads, turbines
        self.buses, self._ties = Buses(case, state), Ties()
        self.devices: list[Device] = []
        self._load_diagrams: list[BlockDiagram] = []
        # For each change, the records that it concerns.
        self._changes: dict[str, list[DynamicRecord]] = defaultdict(list)
        self._draw_units(generators)
        self._draw_loads(loading)
        self.diagrams = [device.diagram for device in self.devices] + self._load_diagrams

    def substitutions(self) -> tuple[str, ...]:
        """Say how the model differs from the file."""
        return tuple(f"{change}: {self._extent(its)}." for change, its in self._changes.items())

    def assumptions(self) -> Iterator[str]:
        """Say which models there are, which of their fields are idle, and which limits moved."""
        counts = sorted(Counter(device.record.model for device in self.devices).items())
        listed = ", ".join(f"{count} {name}" for name, count in counts)
        yield f"Device models ({listed}), linearised about the AC power flow. {self._about_loads()}"
        if self.turbines == "power":
            yield "A turbine's torque is its power divided by its speed, as in PSS/E."
        if remarks := [
            f"In {name}, {text}." for name, _ in counts if (text := MODELS[name].remark)
        ]:
            yield " ".join(["Some fields do not act on small swings.", *remarks])
        moved = defaultdict(list)
        for device in self.devices:
            if device.diagram.limit_moved:
                moved[device.record.model].append(device.record)
        for name, records in moved.items():
            extent = self._extent(records)
            yield f"The operating point exceeds a limit of {name}, which is moved there: {extent}."

    # Generating units

    def _draw_units(self, generators: Machines) -> None:
        self._data = {
            row: generators[np.array([k])] for k, row in enumerate(generators.row.tolist())
        }
        self._labels = dict(zip(self._data, unit_labels(generators.bus), strict=True))
        self._drawn: dict[int, dict[str, str]] = {row: {} for row in self._data}
        offered = self._records_by_role()
        self._units = dict(self._new_units(offered))
        for role in _NEEDS:
            if role == "governor":
                self._offer_shafts({record.row for record in offered[role]})
            if role == "plant control":
                self._draw_joint_controls(offered["joint control"])
            for record in offered[role]:
                self._draw_on_unit(role, record)
            if role == "machine":
                self._draw_stand_ins()
        self._drop_idle_compensators()
        described = {record.row for record in self.case.dynamics}
        for row, drawn in self._drawn.items():
            if not drawn:
                lacking = "a usable model" if row in described else "a record in the .dyr file"
                change = f"Without {lacking}, generation is netted against the load"
                self._changes[change].append(self._bare_record(row))

    def _records_by_role(self) -> defaultdict[str, list[DynamicRecord]]:
        offered = defaultdict(list)
        for record in self.case.dynamics:
            model = MODELS.get(record.model)
            if model and model.role == "load":
                if not record.loads:
                    self._leave_out(record, "no load in service falls under it")
            elif model and model.role == "joint control":
                offered[model.role].append(record)
            elif is_load_model(record.model):
                self._leave_out(record, "it is not among the supported models of loads")
            elif record.row is None:
                self._leave_out(record, "no generator has its bus and ID" if model else _UNKNOWN)
            elif record.row in self._data and model:
                offered[model.role].append(record)
            elif record.row in self._data:
                self._leave_out(record, _UNKNOWN)
        return offered

    def _new_units(self, offered: dict[str, list[DynamicRecord]]) -> Iterator[tuple[int, Unit]]:
        """Yield each unit. Those on one bus keep the differences in Q that the case stores."""
        network, output = self.state.network, self.state.output
        sources = [record.row for role in _SOURCES for record in offered[role]]
        modelled = network.synchronous | np.isin(network.gen_rows, np.array(sources, int))
        stored = network.gen[:, QG] / network.base_mva
        surplus = network.total(modelled * (output.imag - stored))
        shared = stored + (surplus / network.total(1.0 * modelled).clip(min=1))[network.gen_bus]
        self._output = output.real + 1j * np.where(modelled, shared, output.imag)
        given = machine_data(self.case).rating
        for (row, data), power in zip(self._data.items(), self._output, strict=True):
            # An inverter's data is on its machine base, however unlikely that is as a rating.
            stated = not data.H[0] and np.isnan(given[row]) and self.case.gen[row, MBASE] > 0
            rating = float(self.case.gen[row, MBASE] if stated else data.rating[0])
            yield row, Unit(self.buses, int(data.bus[0]), rating, complex(power), self._ties)

    def _draw_on_unit(self, role: str, record: DynamicRecord) -> None:
        assert record.row is not None
        row = record.row
        if reason := self._obstacle(role, row):
            self._leave_out(record, reason)
            return
        unit = copy.copy(self._units[row])  # so that a failure leaves no loose wires
        diagram = BlockDiagram(device_name(role, row), record.model, self._labels[row])
        replaced = self._machine_data(diagram, record, unit) if role == "machine" else {}
        if self._draw(diagram, record, unit, replaced):
            self._units[row], self._drawn[row][role] = unit, record.model
            self.devices.append(Device(record, diagram))

    def _obstacle(self, role: str, row: int) -> str | None:
        """Say why a unit cannot take a device in this role, if it cannot."""
        drawn, H, needs = self._drawn[row], self._data[row].H[0], _NEEDS[role]
        if role in drawn or (needs is None and _SOURCES & set(drawn)):
            return f"the unit has a model of its {role if needs else 'source'} already"
        if needs is None and (role == "machine") != bool(H):
            return f"the unit is given {'an' if H else 'no'} inertia"
        if needs and needs not in drawn:
            return f"the unit has no model of its {needs}"
        if role == "exciter" and drawn["machine"] == "GENCLS":
            return "a classical machine has no field winding"
        if role == "governor" and np.isinf(H):
            return "an infinite bus keeps its speed"
        return None

    def _machine_data(self, d: BlockDiagram, record: DynamicRecord, unit: Unit) -> dict[str, Any]:
        """Take the values that the user may have replaced from the case, not from the record.

        The case's xd' and ra include a step-up transformer, which a detailed machine is put behind.
        """
        assert record.row is not None
        data = self._data[record.row]
        xd, ra = float(data.xd[0]), float(data.ra[0])
        values: dict[str, Any] = {"H": float(data.H[0]), "turbines": self.turbines}
        if record.model == "GENCLS":
            return values | {"D": float(data.D[0]), "Xd1": xd, "ra": ra}
        if self.case.step_ups is not None and self.case.step_ups[record.row, 0].imag:
            impedance, ratio = (
                complex(self.case.step_ups[record.row, 0]),
                abs(self.case.step_ups[record.row, 1]),
            )
            unit.step_up(d, impedance, ratio)
            xd, ra = xd / ratio**2 - impedance.imag, max(ra / ratio**2 - impedance.real, 0.0)
        if not np.isnan(damping := machine_data(self.case).D[record.row]):
            values["D"] = float(damping)
        stated = dict(zip(MODELS[record.model].fields, record.values, strict=False)).get("Xd1")
        if isinstance(stated, float) and not math.isclose(xd, stated, rel_tol=1e-5):
            d.differences.append("keeps its record's reactances, and not the xd' that was given")
        return values | {"ra": ra}

    def _draw_stand_ins(self) -> None:
        for row, data in self._data.items():
            if data.H[0] and not self._drawn[row]:
                self._draw_on_unit("machine", record := self._bare_record(row))
                change = "A classical machine stands in for one without a usable model"
                self._changes[change].append(record)

    def _drop_idle_compensators(self) -> None:
        """A voltage compensator is drawn before its exciter, which may then be missing."""
        for device in list(self.devices):
            row = device.record.row
            if (
                MODELS[device.record.model].role == "voltage compensator"
                and row is not None
                and "exciter" not in self._drawn[row]
            ):
                self.devices.remove(device)
                self._leave_out(device.record, "the unit has no model of its exciter")

    def _bare_record(self, row: int) -> DynamicRecord:
        return DynamicRecord("GENCLS", int(self._data[row].bus[0]), row, (0.0, 0.0))

    def _offer_shafts(self, governed: set[int | None]) -> None:
        for row, unit in self._units.items():
            if row not in governed and "machine" in self._drawn[row]:
                name = identifier(self.case.unit_ids[row]) if self.case.unit_ids else "1"
                self._ties.shafts[float(self._data[row].bus[0]), name] = unit

    def _draw_joint_controls(self, records: list[DynamicRecord]) -> None:
        for record in records:
            diagram = BlockDiagram(f"joint control {record.bus}", record.model, str(record.bus))
            if record.bus in self._ties.orders:
                self._leave_out(record, "its bus has such a control already")
            elif record.bus not in self.buses:
                self._leave_out(record, "its bus is not energised")
            elif self._draw(diagram, record, self._at_bus(record.bus, 0j), {}):
                self.devices.append(Device(record, diagram))

    # Loads

    def _draw_loads(self, loading: float) -> None:
        """Draw the loads, less generation without a model, and DC converters at constant power."""
        network = self.state.network
        netted = np.where([bool(drawn) for drawn in self._drawn.values()], 0, self._output)
        numbers = network.numbers.tolist()
        rest = dict(zip(numbers, (network.load - network.total(netted)).tolist(), strict=True))
        self.stated_loads: set[str] = set()
        if "file" in self.loads:
            for bus, load in self._draw_stated_loads(loading):
                rest[bus] -= load
        for bus, fed in zip(numbers, network.converters.tolist(), strict=True):
            self._draw_load(bus, rest[bus], *(LOAD_MODELS[kind] for kind in self.loads))
            self._draw_load(bus, -fed, 0, 0)

    def _draw_stated_loads(self, loading: float) -> Iterator[tuple[int, complex]]:
        """Draw the loads whose behaviour the files state, and yield their buses and powers."""

        def part(load: complex) -> complex:
            active, reactive = (kind == "file" for kind in self.loads)
            return complex(active * load.real, reactive * load.imag)

        network, covered = self.state.network, set()
        whole = dict(zip(network.numbers.tolist(), network.load.tolist(), strict=True))
        for record in self.case.dynamics:
            for bus, active, reactive in record.loads:
                diagram = BlockDiagram(f"load {len(self._load_diagrams)}", record.model, str(bus))
                if bus not in self.buses:
                    continue
                load = complex(active * whole[bus].real, reactive * whole[bus].imag)
                if not self._draw(diagram, record, self._at_bus(bus, -part(load)), {}):
                    break
                self._load_diagrams.append(diagram)
                self.stated_loads.add(f"the {record.model} records")
                covered.add(bus)
                yield bus, part(load)
        if self.case.voltage_dependence is not None:
            numbers, scale = network.numbers, loading * network.bus[:, VM] / network.base_mva
            currents = scale * self.case.voltage_dependence[self.case.rows(numbers), 0]
            for bus, load in zip(numbers.tolist(), currents.tolist(), strict=True):
                if load and bus not in covered:
                    self._draw_load(bus, part(load), 1, 1)
                    self.stated_loads.add("the case's parts of constant current")
                    yield bus, part(load)

    def _draw_load(self, bus: int, load: complex, active: int, reactive: int) -> None:
        if load:
            diagram = BlockDiagram(f"load {len(self._load_diagrams)}", "Load")
            exponential_load(diagram, self._at_bus(bus, -load), active, reactive)
            self._load_diagrams.append(diagram)

    def _about_loads(self) -> str:
        otherwise = "of constant impedance"
        if self.stated_loads:
            sources = " and ".join(sorted(self.stated_loads))
            otherwise = f"as {sources} say, and otherwise {otherwise}"
        active, reactive = (otherwise if k == "file" else f"of constant {k}" for k in self.loads)
        if active == reactive:
            return f"Loads are {active}."
        return f"Active loads are {active}, and reactive loads {reactive}."

    # Any record

    def _at_bus(self, number: int, output: complex) -> Unit:
        return Unit(self.buses, number, self.case.base_mva, output, self._ties)

    def _draw(
        self, diagram: BlockDiagram, record: DynamicRecord, unit: Unit, replaced: dict[str, Any]
    ) -> bool:
        """Draw a record's diagram, or note why that cannot be done."""
        model = MODELS[record.model]
        try:
            fields = model.read(record.values)
            vars(fields).update(replaced)
            model.draw(diagram, fields, unit)
        except Unusable as reason:
            return self._leave_out(record, str(reason))
        except ZeroDivisionError, ValueError, OverflowError:
            return self._leave_out(record, "its equations have no value at this operating point")
        if any(record.values[len(model.fields) :]):
            diagram.differences.append(f"has more than its {len(model.fields)} values")
        for difference in dict.fromkeys(diagram.differences):
            self._changes[f"{record.model} {difference}"].append(record)
        return True

    def _leave_out(self, record: DynamicRecord, reason: str) -> bool:
        self._changes[f"{record.model} is left out, because {reason}"].append(record)
        return False

    def _extent(self, records: list[DynamicRecord]) -> str:
        """Give the size of some records' devices, in the terms of their kind."""
        if not any(each.row is None or is_load_model(each.model) for each in records):
            return units(self.case, [each.row for each in records])
        records = list({id(each): each for each in records}.values())
        extent = counted(len(records), "record")
        if loads := [load for each in records for load in each.loads]:
            buses, shares, _ = zip(*loads, strict=True)
            megawatts = self.case.bus[self.case.rows(buses), PD] @ shares
            return f"{extent} for {megawatts:.0f} MW of load"
        numbers = [each.bus for each in records if each.bus]
        at_buses = numbers and not any(each.model[4:6] in ("OW", "ZN", "AR") for each in records)
        return f"{extent}, at {named('bus', numbers)}" if at_buses else extent
