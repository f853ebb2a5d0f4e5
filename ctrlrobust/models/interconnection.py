"""Plants with their uncertainty pulled out, and the loops that can be closed around them."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import control
import numpy as np
import scipy.linalg

from ctrlrobust.checks import as_matrix, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.parts import coupled_parts
from ctrlrobust.linalg.types import EPS, Matrix
from ctrlrobust.models.systems import (
    as_system,
    common_timebase,
    is_system,
    names_of,
    state_space,
)

_LISTED = 12  # names in an error

type Signals = int | str | slice | Iterable[int | str] | None
"""Inputs or outputs by index or by name; None for all of them."""

type Labels = str | Sequence[str] | None
"""New names for signals; None for python-control's defaults."""


class Partition(NamedTuple):
    """A plant with the extra input w and output z that ``w = Δ z`` connects::

    x' = A x     + left w        + B u
    z  = right x + feedthrough w + right_input u
    y  = C x     + left_output w + D u
    """

    nominal: control.StateSpace
    left: Matrix
    right: Matrix
    right_input: Matrix
    left_output: Matrix
    feedthrough: Matrix


def portable(sys: control.StateSpace) -> Callable[[], control.StateSpace]:
    """Return a function that rebuilds ``sys``. Unlike a StateSpace, it can be pickled."""
    return partial(state_space, sys.A, sys.B, sys.C, sys.D, sys.dt, **names_of(sys))


def system_matrix(sys: control.StateSpace) -> Matrix:
    """Return ``[[A, B], [C, D]]``."""
    return np.block([[sys.A, sys.B], [sys.C, sys.D]])


def partition(sys: control.StateSpace, rows: int = 0, columns: int = 0) -> Partition:
    """Split a plant whose first ``rows`` inputs and ``columns`` outputs belong to Δ."""
    B, C, D = sys.B, sys.C, sys.D
    nominal = state_space(
        sys.A,
        B[:, rows:],
        C[columns:],
        D[columns:, rows:],
        sys.dt,
        states=sys.state_labels,
        inputs=sys.input_labels[rows:],
        outputs=sys.output_labels[columns:],
        name=names_of(sys)["name"],
    )
    return Partition(
        nominal,
        B[:, :rows],
        C[:columns],
        D[:columns, rows:],
        D[columns:, :rows],
        D[:columns, :rows],
    )


def solve_loop(loop: Matrix, signal: Matrix, fault: str) -> Matrix:
    """Return ``(I - loop)⁻¹ signal``, or raise ``fault`` if that algebraic loop is ill posed.

    Only signals that feed each other can cancel. So each such set is solved and judged by itself,
    and a gain between two sets may have any size, as it does in SI units.
    """
    if not loop.any():
        return signal
    solved = np.array(signal, dtype=np.result_type(loop, signal, float))
    done = np.zeros(len(loop), dtype=bool)
    for part in coupled_parts(loop)[::-1]:
        solved[part] += loop[part][:, done] @ solved[done]
        done[part] = True
        if (own := loop[part][:, part]).any():
            d = balance(own)
            own = rescale(own, d)
            difference = np.eye(len(own)) - own
            if scipy.linalg.svdvals(difference)[-1] <= 4 * EPS * max(1.0, np.abs(own).max()):
                raise ModelError(fault)
            solved[part] = d[:, None] * np.linalg.solve(difference, solved[part] / d[:, None])
    return solved


def find_signals(
    signals: Any, labels: Sequence[str], name: str, *, required: bool = False
) -> list[int]:
    """Return the indices of signals given by index or by name.

    As in python-control, the base name ``"u"`` stands for ``"u[0]"``, ``"u[1]"`` and so on, and
    ``"u[1:3]"`` for some of them. If ``required``, an empty choice is an error.
    """
    if signals is None or isinstance(signals, slice):
        return list(range(len(labels))[signals or slice(None)])
    indices = []
    signals = signals.tolist() if isinstance(signals, np.ndarray) else signals
    is_several = isinstance(signals, Iterable) and not isinstance(signals, str)
    for signal in signals if is_several else [signals]:
        whole = isinstance(signal, Integral) and not isinstance(signal, bool)
        if isinstance(signal, str) and signal in labels:
            indices.append(list(labels).index(signal))
        elif isinstance(signal, str) and (members := _members(signal, labels)):
            indices.extend(members)
        elif whole and -len(labels) <= int(signal) < len(labels):
            indices.append(int(signal) % len(labels))
        else:
            shown = ", ".join(labels[:_LISTED]) + ", ..." * (len(labels) > _LISTED)
            raise ModelError(
                f"{name} holds {signal!r}, which is no index or name of the {len(labels)} "
                f"signals: {shown}."
            )
    if required and not indices:
        raise ModelError(f"{name} must name at least one signal, but it is {signals!r}.")
    if len(set(indices)) < len(indices):
        raise ModelError(f"{name} lists a signal twice: {signals!r}.")
    return indices


def _members(signal: str, labels: Sequence[str]) -> list[int]:
    """Return the signals that a base name, or a slice of one, stands for."""
    sliced = re.fullmatch(r"(.+)\[(\d*):(\d*)\]", signal)
    base, start, stop = sliced.groups() if sliced else (signal, "", "")
    numbered = [re.fullmatch(rf"{re.escape(base)}\[(\d+)\]", label) for label in labels]
    return [
        k
        for k, match in enumerate(numbered)
        if match and float(start or 0) <= int(match[1]) < float(stop or "inf")
    ]


def select(plant: Partition, inputs: Signals, outputs: Signals) -> Partition:
    """Keep some of the inputs u and outputs y."""
    sys = plant.nominal
    j = find_signals(inputs, sys.input_labels, "inputs")
    i = find_signals(outputs, sys.output_labels, "outputs")
    nominal = state_space(
        sys.A,
        sys.B[:, j],
        sys.C[i],
        sys.D[i][:, j],
        sys.dt,
        states=sys.state_labels,
        inputs=[sys.input_labels[k] for k in j],
        outputs=[sys.output_labels[k] for k in i],
        name=names_of(sys)["name"],
    )
    return plant._replace(
        nominal=nominal, right_input=plant.right_input[:, j], left_output=plant.left_output[i]
    )


def close_loop(
    plant: Partition, controller: Any, inputs: Signals, outputs: Signals, sign: float
) -> Partition:
    """Apply ``u = r + sign K x`` for a matrix, or ``u = r + sign K(s) y`` for a system."""
    sys = plant.nominal
    sign = as_number(sign, "sign")
    driven = np.eye(sys.ninputs)[:, find_signals(inputs, sys.input_labels, "inputs")]
    K, reads_states = _as_controller(controller, sys, driven.shape[1], outputs)
    # Each signal is written as the matrix that gives it from the vector (x, ξ, w, r).
    sizes = [sys.nstates, K.nstates, plant.left.shape[1], sys.ninputs]
    x, xi, w, r = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    y_free = sys.C @ x + plant.left_output @ w
    if reads_states:
        measured = x
        direct = np.zeros_like(sys.B)
    else:
        read = find_signals(outputs, sys.output_labels, "outputs")
        measured, direct = y_free[read], sys.D[read]
    require_fit(K.D.shape, (driven.shape[1], len(measured)))
    u = solve_loop(
        sign * driven @ K.D @ direct,
        r + sign * driven @ (K.C @ xi + K.D @ measured),
        "The loop is ill posed: the direct terms of the plant and the controller cancel.",
    )
    motion = np.vstack(
        [sys.A @ x + plant.left @ w + sys.B @ u, K.A @ xi + K.B @ (measured + direct @ u)]
    )
    z = plant.right @ x + plant.feedthrough @ w + plant.right_input @ u
    y = y_free + sys.D @ u
    state = np.vstack([x, xi])
    nominal = state_space(
        motion @ state.T,
        motion @ r.T,
        y @ state.T,
        y @ r.T,
        common_timebase(sys.dt, K.dt, ("the plant", "controller")),
        states=_joint_labels(sys.state_labels, K.state_labels),
        inputs=sys.input_labels,
        outputs=sys.output_labels,
    )
    return Partition(nominal, motion @ w.T, z @ state.T, z @ r.T, y @ w.T, z @ w.T)


def require_fit(shape: tuple[int, ...], wanted: tuple[int, int]) -> None:
    """Check the numbers of a controller's outputs and inputs."""
    if shape != wanted:
        raise ModelError(
            f"controller must have {wanted[1]} inputs and {wanted[0]} outputs, but it has "
            f"{shape[1]} and {shape[0]}. Choose its signals with inputs= and outputs=."
        )


def _as_controller(
    controller: Any, sys: control.StateSpace, inputs: int, outputs: Signals
) -> tuple[control.StateSpace, bool]:
    """Return the controller as a system, and whether it reads the states."""
    if not is_system(controller):
        gain = as_matrix(controller, "controller", rows=inputs)
        if outputs is None and gain.shape[1] != sys.nstates:
            raise ModelError(
                f"A gain feeds back the states, so controller must have shape "
                f"({inputs}, {sys.nstates}), but its shape is {gain.shape}. To feed back outputs, "
                f"list them with outputs=."
            )
        empty = np.zeros((0, 0)), np.zeros((0, gain.shape[1])), np.zeros((inputs, 0))
        return state_space(*empty, gain, None), outputs is None
    K = as_system(controller, "controller")
    if not K.nstates and not (sys.dt is None or (sys.dt is True and K.dt)):
        return state_space(K.A, K.B, K.C, K.D, None), False  # a gain suits any sampling time
    return K, False


def _joint_labels(plant: list[str], controller: list[str]) -> list[str]:
    while set(plant) & set(controller):
        controller = [f"controller_{label}" for label in controller]
    return plant + controller
