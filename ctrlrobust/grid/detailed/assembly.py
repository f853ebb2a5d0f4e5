"""An ANDES system for a network and its devices' block diagrams, at a solved power flow.

Each diagram is written out in ANDES's model language, and ANDES turns that into the code of the
equations and their Jacobian. Diagrams that read alike share one model. The code is generated once
in a process and stays in memory: ANDES prints nothing, and its own folder is never used.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pypower.idx_brch import BR_B, BR_R, BR_X, SHIFT, TAP
from pypower.idx_bus import BS, GS

from ctrlrobust.grid.classical.sampler import SteadyState
from ctrlrobust.grid.detailed.diagram import BlockDiagram
from ctrlrobust.grid.detailed.signals import Operand, Signal, Variable
from ctrlrobust.grid.network import JUMPER, EnergisedNetwork
from ctrlrobust.grid.powerflow import NoOperatingPoint
from ctrlrobust.grid.readers.quiet import quiet
from ctrlrobust.runtime.imports import require_extra

_PURPOSE = "A detailed grid model"
_GROUP = "Undefined"  # ANDES's group for models that share no interface with its own
_SERIES_OFFSET = 1e-8  # ANDES's branch equations add this to r and x
_generated: dict[object, Any] = {}


class NotInitialised(NoOperatingPoint):
    """The devices have no steady state at an operating point."""


@contextmanager
def silence() -> Iterator[None]:
    """Keep ANDES's log, warnings and floating-point complaints from the user."""
    require_extra("andes", "andes", _PURPOSE)
    with quiet("andes"), np.errstate(all="ignore"):
        yield


def assemble(state: SteadyState, diagrams: Iterable[BlockDiagram]) -> Any:
    """Return an ``andes.System``, to which events can be added before `initialise`."""
    andes = require_extra("andes", "andes", _PURPOSE)
    system = andes.System(default_config=True, no_output=True, no_undill=True)
    system.config.mva = state.network.base_mva
    for number, voltage in zip(state.network.numbers.tolist(), state.voltage, strict=True):
        system.add("Bus", {"idx": number, "v0": abs(voltage), "a0": np.angle(voltage)})
    _add_branches(system, state.network)
    alike = defaultdict(list)
    for diagram in diagrams:
        written = _Written(diagram)
        alike[written.text].append(written)
    for k, (text, group) in enumerate(alike.items()):
        model = _new_model(system, f"BlockDiagram{k}", text, [each.diagram for each in group])
        for each in group:
            system.add(model.class_name, {"idx": each.diagram.name} | each.data)
    return system


def initialise(system: Any, name: str) -> None:
    """Start a system at rest, with its Jacobians, or raise `NotInitialised`."""
    try:
        for model in system.models.values():
            if model.n:
                _generate_code(model)
        system.setup()
        # The buses hold a solved power flow already, and every diagram knows its steady state.
        flow = system.PFlow
        flow.init()
        flow.x_sol, flow.y_sol, flow.converged = system.dae.x.copy(), system.dae.y.copy(), True
        system.TDS.init()
    except Exception as error:  # ANDES has no error class of its own
        raise NotInitialised(f"ANDES cannot initialise {name}: {error!r}.") from error
    if not system.TDS.test_ok:
        raise NotInitialised(f"ANDES does not reproduce the steady state of {name}.")


def addresses(system: Any, devices: Iterable[str], name: str) -> Any:
    """Return the place of each device's variable among ANDES's states, or its algebraic ones."""
    return np.asarray(system.groups[_GROUP].get(f"x_{name}", list(devices), "a"), np.intp)


def _add_branches(system: Any, network: EnergisedNetwork) -> None:
    base = network.base_mva
    ends = network.numbers[network.ends].tolist()
    for k, (branch, (start, end)) in enumerate(zip(network.branch, ends, strict=True)):
        r, x = branch[BR_R], branch[BR_X]
        series = {
            "r": r - _SERIES_OFFSET,
            "x": (x if np.hypot(r, x) >= JUMPER else JUMPER) - _SERIES_OFFSET,
            "b": branch[BR_B],
        }
        ratio = {"tap": branch[TAP] or 1.0, "phi": np.radians(branch[SHIFT])}
        system.add("Line", {"idx": k, "bus1": start, "bus2": end, "Sn": base} | series | ratio)
    for number, (g, b) in zip(network.numbers.tolist(), network.bus[:, [GS, BS]], strict=True):
        if g or b:
            system.add("Shunt", {"bus": number, "Sn": base, "g": g / base, "b": b / base})


class _Text(NamedTuple):
    """A model in ANDES's language: all that the devices which share it have in common."""

    parameters: tuple[str, ...]
    #: Its own variables: name, kind, equation, and the parameter that is a state's time constant.
    own: tuple[tuple[str, str, str, str], ...]
    #: Those of others: name, the owner's model or group, name there, kind, and the added term.
    linked: tuple[tuple[str, str, str, str, str], ...]


class _Written:
    """A diagram's `text`, and the `data` that its parameters and links have."""

    def __init__(self, diagram: BlockDiagram) -> None:
        self.diagram = diagram
        self._numbers: dict[str, float] = {}
        self._links: dict[tuple[str | int, str], tuple[str, Variable]] = {}
        self._formulas: dict[int, str] = {}
        terms = defaultdict(list)
        for variable, right, _ in diagram.terms:
            terms[self._write(variable)].append(self._write(right))
        own = tuple(
            (
                name := self._write(variable),
                variable.kind,
                " + ".join([self._write(right), *terms[name]]),
                self._write(float(T)) if variable.kind == "state" else "",
            )
            for variable, right, T in diagram.equations
        )
        linked = tuple(
            (name, *self._source(variable), variable.kind, " + ".join(terms[name]))
            for name, variable in self._links.values()
        )
        self.text = _Text(tuple(self._numbers), own, linked)
        self.data = self._numbers | {f"{name}_of": v.owner for name, v in self._links.values()}

    @staticmethod
    def _source(variable: Variable) -> tuple[str, str]:
        if isinstance(variable.owner, int):
            return "Bus", variable.name
        return _GROUP, f"x_{variable.name}"

    def _write(self, operand: Operand) -> str:
        if isinstance(operand, Variable):
            if operand.owner == self.diagram.name:
                return f"x_{operand.name}"
            link = f"link{len(self._links)}", operand
            return self._links.setdefault((operand.owner, operand.name), link)[0]
        if isinstance(operand, Signal):
            if (key := id(operand)) not in self._formulas:
                self._formulas[key] = operand.form.format(*map(self._write, operand.operands))
            return self._formulas[key]
        if isinstance(operand, int):
            return f"({operand:d})"
        name = f"k{len(self._numbers)}"
        self._numbers[name] = operand
        return name


def _new_model(system: Any, name: str, text: _Text, diagrams: list[BlockDiagram]) -> Any:
    """Give a system the ANDES model that a text defines."""
    from andes import core
    from andes.core.service import VarService

    class DiagramModel(core.ModelData, core.Model):  # type: ignore[misc]
        def __init__(self) -> None:
            core.ModelData.__init__(self)
            for parameter in text.parameters:
                setattr(self, parameter, core.NumParam())
            for link, *_ in text.linked:
                setattr(self, f"{link}_of", core.IdxParam())
            core.Model.__init__(self, system, None)
            self.flags.tds, self.text = True, text
            for link, owner, source, kind, term in text.linked:
                external = core.ExtState if kind == "state" else core.ExtAlgeb
                indexer = getattr(self, f"{link}_of")
                setattr(self, link, external(owner, source, indexer, e_str=term or None))
            for variable, kind, equation, T in text.own:
                if kind == "state":
                    setattr(self, variable, core.State(e_str=equation, t_const=getattr(self, T)))
                elif kind == "algebraic":
                    setattr(self, variable, core.Algeb(e_str=equation))
                else:
                    setattr(self, variable, VarService(v_str=equation))

        def v_numeric(self, **_: Any) -> None:
            for k, (variable, *_rest) in enumerate(text.own):
                starts = [diagram.equations[k].variable.value for diagram in diagrams]
                getattr(self, variable).v[:] = starts

    DiagramModel.__name__ = name
    model = system.models[name] = DiagramModel()
    setattr(system, name, model)
    system.groups[_GROUP].add_model(name, model)
    return model


def _generate_code(model: Any) -> None:
    if (key := getattr(model, "text", model.class_name)) not in _generated:
        symbols = model.syms
        symbols.generate_symbols()
        symbols.generate_subs_expr()
        symbols.generate_observables()
        symbols.generate_equations()
        symbols.generate_services()
        symbols.generate_jacobians()
        symbols.generate_init()
        _generated[key] = model.calls
    model.calls = _generated[key]
