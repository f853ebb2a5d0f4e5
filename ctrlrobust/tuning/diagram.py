"""A block diagram with tunable blocks, as one plant under one block-diagonal controller.

Every named signal becomes an output of that plant, and an input that is added to the signal.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from ctrlrobust.design.plants import Drawing, Wiring
from ctrlrobust.errors import ModelError
from ctrlrobust.models.algebra.connections import read_connections, wired
from ctrlrobust.models.uncertain import UncertainSystem


class Diagram:
    """A loop with blocks still to be tuned, as `ctrlrobust.interconnect` returns it for `tune`.

    Attributes
    ----------
    blocks : dict
        The tunable blocks by name.
    signals : list of str
        The names that a goal may use: those of the parts' outputs, and of the diagram's inputs.
    input_labels, output_labels : list of str
        The diagram's own inputs and outputs.
    """

    blocks: dict[str, Any]
    signals: list[str]
    input_labels: list[str]
    output_labels: list[str]
    _plant: UncertainSystem
    _drawing: Drawing

    def __init__(self) -> None:
        raise ModelError("Draw a Diagram with ctrlrobust.interconnect, from tunable blocks.")

    def _fits(self, wiring: Wiring) -> bool:
        return self._drawing == wiring.drawing and self._plant.input_labels == list(wiring.inputs)

    def __repr__(self) -> str:
        blocks = ", ".join(f"{name} = {block!r}" for name, block in self.blocks.items())
        return f"<Diagram of {blocks}; signals {', '.join(self.signals)}>"


def drawn(syslist: Sequence[Any], *connections: Any, **options: Any) -> Diagram:
    """Do what `ctrlrobust.interconnect` does, for parts of which some are tunable."""
    tunable = {k: part for k, part in enumerate(syslist) if hasattr(part, "_interconnect")}
    if any(isinstance(part, Diagram) for part in syslist):
        raise ModelError("A diagram cannot be a part of another. List its own parts in its place.")
    parts = [part._stand_in() if k in tunable else part for k, part in enumerate(syslist)]
    blocks = [(parts[k].name, parts[k].input_labels, parts[k].output_labels) for k in tunable]
    if twice := [
        name for name, count in Counter(block[0] for block in blocks).items() if count > 1
    ]:
        raise ModelError(f"Two tunable blocks are called {twice[0]!r}. Give each its own name.")
    dt, _ = options.pop("dt", None), options.pop("states", None)
    ports, read = read_connections(parts, *connections, **options)
    # Which of all the parts' inputs and outputs are those of the tunable blocks.
    is_tunable = [k in tunable for k in range(len(ports))]
    sensed = np.flatnonzero(np.repeat(is_tunable, [port.ninputs for port in ports]))
    driven = np.flatnonzero(np.repeat(is_tunable, [port.noutputs for port in ports]))
    (m, p), external = read.connect_map.shape, read.ninputs
    signals = _signal_names(ports, read.input_labels)
    count = len(signals)

    # One more part passes the plant's inputs through. Each signal is written as the matrix that
    # gives it from the outputs of all the parts, which are zero for a tunable block.
    passing = np.eye(count + len(driven))
    outputs, added, controls = np.split(np.eye(p + len(passing)), [p, p + count])
    before = outputs - np.eye(p)[:, driven] @ controls  # the search applies u = -K y
    after = np.vstack([before, np.zeros_like(added[:external])]) + added
    inputs = read.connect_map @ after[:p] + read.input_map @ after[p:]
    own = read.output_map @ np.vstack([after[:p], inputs])
    unnamed = [k for k, label in enumerate(read.output_labels) if label not in signals]
    labels = [*signals, *(read.output_labels[k] for k in unnamed)]
    output_map = np.vstack([before, after[p:], own[unnamed], after, inputs[sensed]])
    plant = wired(
        [*parts, passing],
        np.vstack([inputs, np.zeros((len(passing), p + len(passing)))]),
        np.vstack([np.zeros((m, len(passing))), passing]),
        np.pad(output_map, [(0, 0), (0, m + len(passing))]),
        dt=dt,
        inputs=signals + [f"{each} from {name}" for name, _, sent in blocks for each in sent],
        outputs=labels
        + [f"after {signal}" for signal in signals]
        + [f"{each} into {name}" for name, heard, _ in blocks for each in heard],
    )
    diagram = object.__new__(Diagram)
    diagram.blocks = {block[0]: part for block, part in zip(blocks, tunable.values(), strict=True)}
    diagram.signals, diagram._plant = signals, plant
    diagram.input_labels, diagram.output_labels = read.input_labels, read.output_labels
    diagram._drawing = Drawing(
        blocks, list(range(p, count)), [labels.index(label) for label in read.output_labels]
    )
    return diagram


def _signal_names(ports: Sequence[control.InputOutputSystem], inputs: list[str]) -> list[str]:
    """Name the parts' outputs, with the part's name where two are alike, and then the inputs."""
    labels = [(port.name, label) for port in ports for label in port.output_labels]
    uses = Counter([*(label for _, label in labels), *inputs])
    return [label if uses[label] == 1 else f"{name}_{label}" for name, label in labels] + inputs
