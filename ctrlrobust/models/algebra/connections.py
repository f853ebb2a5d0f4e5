"""Block diagrams of uncertain and known systems."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import control
import numpy as np

from ctrlrobust.checks import as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.algebra import operations
from ctrlrobust.models.algebra.operations import Connection, Operand
from ctrlrobust.models.interconnection import Labels
from ctrlrobust.models.lft.transformation import LFT, State, side_by_side
from ctrlrobust.models.operators import ALGEBRA
from ctrlrobust.models.systems import as_timebase, common_timebase, has_own_name
from ctrlrobust.models.uncertain import UncertainSystem


def feedback(
    sys1: Any,
    sys2: Any = 1,
    sign: float = -1,
    *,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> UncertainSystem:
    """Close a loop as `control.feedback` does, where either path may be uncertain.

    Parameters
    ----------
    sys1 : system, array_like or Parameter
        The forward path. ``feedback(1, L)`` is the sensitivity of the loop L.
    sys2 : system, array_like or Parameter
        The feedback path. A scalar acts on every loop of a square system.
    sign : float
        -1 for negative feedback, and 1 for positive.
    inputs, outputs : str or sequence of str, optional
        The names of the result's signals.
    name : str, optional
        The name of the result.

    Returns
    -------
    UncertainSystem
        From the input to the output of ``sys1``, whose states come first.

    Examples
    --------
    >>> from ctrlrobust import Parameter
    >>> loop = Parameter("k", 1, 3) * control.tf(1, [1, 0])
    >>> feedback(1, loop).at({"k": 3}).poles().real
    array([-3.])
    """
    forward, back = Operand(sys1, "sys1"), Operand(sys2, "sys2")
    connect = partial(operations.feedback, sign=as_number(sign, "sign"))
    return operations.connected(connect, [forward, back], inputs=inputs, outputs=outputs, name=name)


def append(
    *systems: Any, inputs: Labels = None, outputs: Labels = None, name: str | None = None
) -> UncertainSystem:
    """Put systems side by side, unconnected, as `control.append` does.

    Parameters
    ----------
    *systems : system, array_like or Parameter
        The entries of the diagonal.
    inputs, outputs : str or sequence of str, optional
        The names of the result's signals. By default they keep their names, if those all differ.
    name : str, optional
        The name of the result.

    Returns
    -------
    UncertainSystem
        With the inputs, outputs and states of all the systems, in their order.

    Examples
    --------
    >>> from ctrlrobust import Dynamics
    >>> append(Dynamics("valve 1"), Dynamics("valve 2")).shape
    (2, 2)
    """
    operands = _as_operands(systems, "systems")
    ports = [_ports(operand) for operand in operands]
    if inputs is None:
        inputs = _if_distinct([label for port in ports for label in port.input_labels])
    if outputs is None:
        outputs = _if_distinct([label for port in ports for label in port.output_labels])

    def connect(*parts: Operand) -> Connection:
        return Connection(side_by_side([part.lft for part in parts]))

    return operations.connected(connect, operands, inputs=inputs, outputs=outputs, name=name)


ALGEBRA.update(feedback=feedback, append=append)


def interconnect(
    syslist: Sequence[Any],
    connections: Any = None,
    inplist: Any = None,
    outlist: Any = None,
    **options: Any,
) -> Any:
    """Connect systems by the names of their signals, as `control.interconnect` does.

    python-control reads the description, so all its forms work. Algebraic loops are solved.

    Parameters
    ----------
    syslist : sequence of systems
        Uncertain and known linear systems, and junctions from `control.summing_junction`. Name the
        signals of an uncertain one with ``ss(sys, inputs=..., outputs=...)``. The controllers of
        `ctrlrobust.tuning` may be among them, as blocks to be tuned.
    connections : list, optional
        Which outputs feed each input. By default, those that have its name.
    inplist, outlist : list, optional
        The signals that become the result's inputs and outputs.
    **options
        Any other keyword of `control.interconnect`, such as ``inputs``, ``outputs`` and ``name``.

    Returns
    -------
    UncertainSystem or Diagram
        With the states of all the systems, in their order. With tunable blocks, a
        `ctrlrobust.tuning.Diagram` for `ctrlrobust.tune`.

    Examples
    --------
    >>> from ctrlrobust import Parameter, tf
    >>> plant = tf(Parameter("k", 1, 3), [1, 0], inputs="u", outputs="y")
    >>> junction = control.summing_junction(["r", "-y"], "u")
    >>> interconnect([plant, junction], inputs="r", outputs="y").nominal.A
    array([[-2.]])
    """
    if not isinstance(syslist, list | tuple):
        raise ModelError(f"syslist must be a list of systems, not {type(syslist).__name__}.")
    for part in syslist:
        if hasattr(part, "_interconnect"):  # a tunable block, which `ctrlrobust.tuning` connects
            return part._interconnect(syslist, connections, inplist, outlist, **options)
    dt, states = options.pop("dt", None), options.pop("states", None)
    _, diagram = read_connections(syslist, connections, inplist, outlist, **options)
    return wired(
        syslist,
        diagram.connect_map,
        diagram.input_map,
        diagram.output_map,
        dt=dt,
        inputs=diagram.input_labels,
        outputs=diagram.output_labels,
        states=states,
        name=options.get("name"),
    )


def read_connections(
    syslist: Sequence[Any], *connections: Any, **options: Any
) -> tuple[list[control.NonlinearIOSystem], control.InterconnectedSystem]:
    """Return stand-ins for the systems, and python-control's diagram of those."""
    ports = [_ports(operand) for operand in _as_operands(syslist, "syslist")]
    try:
        return ports, control.interconnect(ports, *connections, **options)
    except (TypeError, ValueError, IndexError) as error:
        raise ModelError(f"The systems cannot be connected: {error}") from error


def wired(
    syslist: Sequence[Any],
    connect_map: Matrix,
    input_map: Matrix,
    output_map: Matrix,
    dt: Any,
    **names: Any,
) -> UncertainSystem:
    """Connect systems by the three matrices of a `control.InterconnectedSystem`."""
    operands, dt = _as_operands(syslist, "syslist"), as_timebase(dt)
    ports = [_ports(operand) for operand in operands]

    def connect(*members: Operand) -> Connection:
        pairs = zip(members, ports, strict=True)
        parts = side_by_side([_prefixed(member.lft, port) for member, port in pairs])
        p, m = parts.shape
        # An output of the diagram may be an input of a part, so pass the inputs through as well.
        both = side_by_side([parts, LFT.constant(np.eye(m))])
        both = both.between(np.eye(p + m), np.tile(np.eye(m), (2, 1)))
        lft = both.closed(np.hstack([connect_map, np.zeros((m, m))]))
        lft = lft.between(output_map, input_map)
        return Connection(replace(lft, dt=common_timebase(lft.dt, dt)))

    return operations.connected(connect, operands, **names)


def _as_operands(systems: Sequence[Any], name: str) -> list[Operand]:
    if not systems:
        raise ModelError(f"{name} is empty. Pass at least one system.")
    return [Operand(system, f"{name}[{k}]") for k, system in enumerate(systems)]


def _ports(operand: Operand) -> control.NonlinearIOSystem:
    """Return a stand-in that has a system's name and signals, and nothing else."""
    outputs, inputs = operand.lft.shape
    value = operand.value
    names: dict[str, Any] = {"inputs": inputs, "outputs": outputs}
    if isinstance(value, UncertainSystem | control.InputOutputSystem):
        names = {"inputs": value.input_labels, "outputs": value.output_labels, "name": value.name}
    return control.NonlinearIOSystem(None, lambda *_: np.zeros(outputs), dt=None, **names)


def _prefixed(lft: LFT, port: control.NonlinearIOSystem) -> LFT:
    """Put the name of a system before those of its states, as python-control does."""
    if not has_own_name(port):
        return lft
    diagonal = list(lft.diagonal)
    for number, (place, label) in enumerate(zip(lft.states, lft.labels, strict=True)):
        diagonal[place] = State(f"{port.name}_{label or f'x[{number}]'}")
    return replace(lft, diagonal=tuple(diagonal))


def _if_distinct(labels: list[str]) -> list[str] | None:
    return labels if len(set(labels)) == len(labels) else None
