"""From the names that a goal is given to the ports of the closed loop."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ctrlrobust.design.plants import Ports
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Indices
from ctrlrobust.models.interconnection import Signals, find_signals


class NamedPort(NamedTuple):
    """An input or an output of the closed loop, which is ``sign`` times one of its ports."""

    name: str
    port: int
    sign: float = 1.0


def find_inputs(ports: Ports, given: Signals) -> list[NamedPort]:
    """Find inputs of the plant. The name of a measurement stands for its reference."""
    wiring = ports.wiring
    measured = [] if wiring.drawing else [wiring.outputs[i] for i in wiring.measurements]
    return [
        NamedPort(wiring.inputs[i], ports.inputs([i])[0]) if is_own else references(ports)[i]
        for is_own, i in _among(given, wiring.inputs, measured, "input")
    ]


def find_outputs(ports: Ports, given: Signals) -> list[NamedPort]:
    """Find outputs of the plant. The name of a control stands for what the controller sends."""
    wiring = ports.wiring
    controls = [wiring.inputs[i] for i in wiring.controls]
    return [
        NamedPort(wiring.outputs[i], ports.outputs([i])[0])
        if is_own
        else NamedPort(controls[i], ports.efforts[i])
        for is_own, i in _among(given, wiring.outputs, controls, "output")
    ]


def references(ports: Ports) -> list[NamedPort]:
    """Return r in ``u = K (r - y)``, for each measurement; or a diagram's own inputs."""
    if (drawing := ports.wiring.drawing) is not None:
        return find_inputs(ports, drawing.inputs)
    names = [ports.wiring.outputs[i] for i in ports.wiring.measurements]
    names = [f"the reference of {name}" for name in names] if names[1:] else ["the reference"]
    return [NamedPort(name, port, -1.0) for name, port in zip(names, ports.noises, strict=True)]


def responses(ports: Ports) -> list[NamedPort]:
    """Return the measurements, or a diagram's own outputs."""
    wiring = ports.wiring
    return find_outputs(ports, wiring.drawing.outputs if wiring.drawing else wiring.measurements)


def _among(
    given: Signals, own: tuple[str, ...], others: list[str], kind: str
) -> list[tuple[bool, int]]:
    """Look each signal up among the plant's ``own`` of this kind, and then among the others."""
    signals: Any = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    found: list[tuple[bool, int]] = []
    for signal in signals or [given]:
        is_other = isinstance(signal, str) and not _names(signal, own) and _names(signal, others)
        indices = find_signals(signal, others if is_other else own, f"{kind}s", required=True)
        found += [(not is_other, i) for i in indices]
    if len(set(found)) < len(found):
        raise ModelError(f"{kind}s must name each {kind} only once: {given!r}.")
    return found


def _names(name: str, labels: Iterable[str]) -> bool:
    return any(label.partition("[")[0] == name.partition("[")[0] for label in labels)


def listed(signals: list[NamedPort]) -> str:
    names = [signal.name for signal in signals]
    shown = ", ".join(names if len(names) <= 3 else [names[0], "...", names[-1]])
    return shown if len(names) == 1 else f"({shown})"


class BreakPoints(NamedTuple):
    """Signals to which the inputs ``injected`` are added, as outputs ``before`` and ``after`` that.

    The sum at a plain plant's control is no output.
    """

    names: list[str]
    before: Indices
    after: Indices | None
    injected: Indices

    @property
    def name(self) -> str:
        return listed([NamedPort(name, 0) for name in self.names])


def break_points(ports: Ports, given: Signals, argument: str) -> BreakPoints:
    """Find signals of a diagram, or measurements and controls of a plain plant."""
    wiring, count = ports.wiring, len(ports.wiring.measurements)
    if wiring.drawing is not None:
        labels = wiring.inputs[: wiring.controls[0]]
        found = np.array(find_signals(given, labels, argument, required=True))
        after = ports.outputs(found + wiring.measurements[0] - len(labels))
        return BreakPoints(
            [labels[i] for i in found], ports.outputs(found), after, ports.inputs(found)
        )
    labels = (
        *(wiring.outputs[i] for i in wiring.measurements),
        *(wiring.inputs[i] for i in wiring.controls),
    )
    found = np.array(find_signals(given, labels, argument, required=True))
    return BreakPoints(
        [labels[i] for i in found],
        np.r_[ports.outputs(wiring.measurements), ports.efforts][found],
        ports.noisy_measurements[found] if found.max() < count else None,
        np.r_[ports.noises, ports.inputs(wiring.controls)][found],
    )
