"""The plants of a design: which signals close the loop, and their matrices in stacks."""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any, NamedTuple

import control
import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import ComplexArray, Indices, Mask, Matrix, Vector
from ctrlrobust.models import Parameter
from ctrlrobust.models.interconnection import Signals, find_signals
from ctrlrobust.models.systems import as_system, sampling_time
from ctrlrobust.runtime.parallel import map_chunks
from ctrlrobust.runtime.storage import StoresFields

_LARGEST_STACK = 128  # enough to batch well, and a usual design still has several tasks
_FEWEST_FREQUENCIES = 8  # to show a slope at the low end, and a crossover
_STACK_WORK = 2e6  # in states cubed


class Drawing(NamedTuple):
    """A diagram's tunable blocks, as (name, inputs, outputs), and its own inputs and outputs.

    Its plant's inputs are added to the named signals, or are controls. Its outputs are those
    signals, any other outputs of the diagram, the sums after the additions, and the measurements.
    """

    blocks: list[tuple[str, list[str], list[str]]]
    inputs: list[int]
    outputs: list[int]


@dataclass(frozen=True)
class Wiring:
    """The signals that all the plants share, and those that the controller uses.

    ``timebase`` is python-control's ``dt``, which may be True or None. ``unstable_poles`` counts
    those of each measured plant. ``schedule`` is the parameter that the controller measures.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    controls: list[int]
    measurements: list[int]
    timebase: float | None
    unstable_poles: int = 0
    drawing: Drawing | None = None
    schedule: Parameter | None = None

    @classmethod
    def of(cls, sys: control.StateSpace, controls: Signals, measurements: Signals) -> "Wiring":
        if not (sys.ninputs and sys.noutputs):
            raise ModelError("Feedback needs a plant with at least one input and one output.")
        return cls(
            tuple(sys.input_labels),
            tuple(sys.output_labels),
            find_signals(controls, sys.input_labels, "controls", required=True),
            find_signals(measurements, sys.output_labels, "measurements", required=True),
            sys.dt,
        )

    @classmethod
    def unnamed(cls, inputs: int, outputs: int, dt: float) -> "Wiring":
        """Return the wiring of plain matrices, all of whose signals the controller uses."""
        return cls(("u",) * inputs, ("y",) * outputs, [*range(inputs)], [*range(outputs)], dt)

    @property
    def dt(self) -> float:
        """The time step: 0 in continuous time, and 1 for ``dt=True``."""
        return float(self.timebase or 0)

    def points(self, systems: Iterable[control.StateSpace]) -> Vector | None:
        """Return each plant's value of the scheduling parameter, if there is one."""
        if self.schedule is None:
            return None
        name = self.schedule.name
        values = [getattr(sys, "params", {}).get(name) for sys in systems]
        if None in values:
            raise ModelError(
                f"The controller is scheduled on {name}, so each plant needs its value of {name}. "
                f'Pass the uncertain model, plants from its at({{"{name}": value}}), or pairs '
                "(value, plant)."
            )
        return np.array(values, dtype=float)

    def require(self, sys: control.StateSpace, name: str) -> control.StateSpace:
        """Return ``sys`` if one controller fits both it and the first plant."""
        found = sys.ninputs, sys.noutputs, sampling_time(sys)
        same_time = sys.dt is None or math.isclose(found[2], self.dt, rel_tol=1e-5)
        if found[:2] != (len(self.inputs), len(self.outputs)) or not same_time:
            raise ModelError(
                f"{name} has {found[0]} inputs, {found[1]} outputs and dt={found[2]:g}, but the "
                f"controller is for {len(self.inputs)}, {len(self.outputs)} and dt={self.dt:g}."
            )
        return sys


@dataclass(frozen=True)
class Ports(StoresFields):
    """Where each signal lies among the inputs and outputs of a plant that takes a static gain.

    The controller's states join the plant's, and ``[[D, C], [B, A]]`` of the controller is then a
    static gain from the `sensed` outputs to the `driven` inputs. The other inputs are the plant's
    own, then noise on the measurements. The other outputs are the plant's own, then the controls.
    Last come the ``open_inputs`` and ``open_outputs`` of any unmodelled dynamics that are left out
    of the loop, which a plant's matrices have after its own.
    """

    wiring: Wiring
    order: int
    open_inputs: int = 0
    open_outputs: int = 0

    @cached_property
    def driven(self) -> int:
        return len(self.wiring.controls) + self.order

    @cached_property
    def sensed(self) -> int:
        return len(self.wiring.measurements) + self.order

    def inputs(self, chosen: Indices | Sequence[int]) -> Indices:
        return self.driven + np.array(chosen, dtype=int)

    def outputs(self, chosen: Indices | Sequence[int]) -> Indices:
        return self.sensed + np.array(chosen, dtype=int)

    @property
    def noises(self) -> Indices:
        return self.driven + len(self.wiring.inputs) + np.arange(len(self.wiring.measurements))

    @property
    def noisy_measurements(self) -> Indices:
        return np.arange(len(self.wiring.measurements))

    @property
    def efforts(self) -> Indices:
        return self.sensed + len(self.wiring.outputs) + np.arange(len(self.wiring.controls))

    @property
    def from_dynamics(self) -> Indices:
        return self.noises[-1] + 1 + np.arange(self.open_inputs)

    @property
    def to_dynamics(self) -> Indices:
        return self.efforts[-1] + 1 + np.arange(self.open_outputs)

    def augment(self, systems: Matrix, states: int) -> Matrix:
        """Turn a stack of ``[[A, B], [C, D]]`` into the same for these ports."""
        wiring, n, total = self.wiring, states, states + self.order
        controls, measurements = n + np.array(wiring.controls), n + np.array(wiring.measurements)
        rows = np.r_[
            :n,
            total + self.noisy_measurements,
            total + self.sensed + np.arange(len(wiring.outputs)),
            total + self.to_dynamics,
        ]
        columns = np.r_[
            :n,
            total + np.arange(len(controls)),
            total + self.inputs(range(len(wiring.inputs))),
            total + self.from_dynamics,
        ]
        source_rows = np.r_[:n, measurements, n : systems.shape[1]]
        source_columns = np.r_[:n, controls, n : systems.shape[2]]
        height, width = self.efforts[-1] + self.open_outputs, self.noises[-1] + self.open_inputs
        M = np.zeros((len(systems), total + height + 1, total + width + 1), systems.dtype)
        M[:, rows[:, None], columns] = systems[:, source_rows[:, None], source_columns]
        own = np.arange(self.order)
        M[:, n + own, total + len(controls) + own] = 1
        M[:, total + len(measurements) + own, n + own] = 1
        M[:, total + self.noisy_measurements, total + self.noises] = 1
        M[:, total + self.efforts, total + np.arange(len(controls))] = 1
        M[:, :, total : total + len(controls)] *= -1  # u = -K y
        return M


@dataclass(frozen=True, eq=False)
class Stack:
    """Plants with equally many states, as ``[[A, B], [C, D]]``, and their numbers in the design."""

    systems: Matrix
    states: int
    labels: Indices
    ports: Ports
    point: float | None = None  # the value of the scheduling parameter, which they share

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def is_measured(self) -> bool:
        """Whether it is one frequency response, as `packed` writes that, in place of models."""
        return np.iscomplexobj(self.systems)

    @cached_property
    def derived(self) -> dict[object, Any]:
        """What the loops and the measures have worked out from the plants alone."""
        return {}

    @property
    def A(self) -> Matrix:
        return self.systems[:, : self.states, : self.states]

    @property
    def B(self) -> Matrix:
        return self.systems[:, : self.states, self.states :]

    @property
    def C(self) -> Matrix:
        return self.systems[:, self.states :, : self.states]

    @property
    def D(self) -> Matrix:
        return self.systems[:, self.states :, self.states :]

    @cached_property
    def augmented(self) -> Matrix:
        return self.ports.augment(self.systems, self.states)

    def __getitem__(self, chosen: Indices | list[int]) -> "Stack":
        return replace(self, systems=self.systems[chosen], labels=self.labels[chosen])

    @cached_property
    def has_feedthrough(self) -> bool:
        wiring = self.ports.wiring
        return bool(self.D[:, wiring.measurements][:, :, wiring.controls].any())

    @cached_property
    def poles(self) -> ComplexArray:
        return continuous(np.linalg.eigvals(self.A), self.ports.wiring.dt)


class Plants:
    """A list of numbered plants, in stacks that NumPy can work on at once.

    ``points`` holds each plant's value of the parameter on which a controller is scheduled.
    """

    def __init__(
        self,
        matrices: Sequence[Matrix],
        labels: Iterable[int],
        ports: Ports,
        points: Vector | None = None,
    ) -> None:
        self.matrices, self.ports, self.points = list(matrices), ports, points
        self.labels = np.array(list(labels), dtype=int)

    def __reduce__(self) -> tuple[Any, ...]:
        return Plants, (self.matrices, self.labels, self.ports, self.points)

    @classmethod
    def of(cls, systems: Iterable[control.StateSpace], ports: Ports, first: int = 0) -> "Plants":
        """Number some systems from ``first`` on, and check that the controller fits them."""
        systems = list(systems)
        numbered = enumerate(systems, first)
        matrices = [packed(ports.wiring.require(sys, f"Plant {label}")) for label, sys in numbered]
        return cls(
            matrices, range(first, first + len(matrices)), ports, ports.wiring.points(systems)
        )

    @classmethod
    def of_matrices(cls, systems: Iterable[Sequence[Any]], dt: float, first: int = 0) -> "Plants":
        """Number some (A, B, C, D) from ``first`` on. State feedback needs no C and D."""
        blocks = [[[A, B]] if C is None else [[A, B], [C, D]] for A, B, C, D in systems]
        states, inputs = np.shape(blocks[0][0][1])
        matrices: list[Matrix] = [np.block(rows) for rows in blocks]
        ports = Ports(Wiring.unnamed(inputs, len(matrices[0]) - states, dt), 0)
        return cls(matrices, range(first, first + len(matrices)), ports)

    @classmethod
    def join(cls, parts: Sequence["Plants"]) -> "Plants":
        matrices = [M for part in parts for M in part.matrices]
        labels = np.concatenate([part.labels for part in parts])
        points = [part.points for part in parts if part.points is not None]
        return cls(matrices, labels, parts[0].ports, np.concatenate(points) if points else None)

    def __len__(self) -> int:
        return len(self.matrices)

    def __getitem__(self, which: Indices | Sequence[int]) -> "Plants":
        points = None if self.points is None else self.points[which]
        return Plants([self.matrices[i] for i in which], self.labels[which], self.ports, points)

    def __add__(self, other: "Plants") -> "Plants":
        return Plants.join([self, other])

    def fingerprints(self) -> Indices:
        """Return a 64-bit digest of each plant, by which repeated ones are found."""
        digests = (blake2b(M.tobytes(), digest_size=8).digest() for M in self.matrices)
        return np.frombuffer(b"".join(digests), dtype=np.uint64)

    def gathered(
        self, function: Callable[[Stack], Sequence[Any]], executor: Executor | None
    ) -> list[Any]:
        """Apply a function to each stack, and join its arrays, whose last axis is the plant."""
        places, stacks = zip(*self.stacks, strict=True)
        results = list(map_chunks(function, stacks, executor if stacks[1:] else None))
        order = np.argsort(np.concatenate(places))
        return [np.concatenate(parts, axis=-1)[..., order] for parts in zip(*results, strict=True)]

    def stacked(self) -> Stack:
        """Return plants that all have the same order as one stack."""
        return Stack(np.array(self.matrices), int(self.states[0]), self.labels, self.ports)

    @cached_property
    def states(self) -> Indices:
        outputs = len(self.ports.wiring.outputs) + self.ports.open_outputs
        orders = np.array([len(M) for M in self.matrices], dtype=int) - outputs
        return np.where(self.measured, 0, orders)

    @cached_property
    def measured(self) -> Mask:
        """Which of the plants are frequency responses."""
        return np.array([M.dtype.kind == "c" for M in self.matrices], dtype=bool)

    @cached_property
    def stacks(self) -> list[tuple[Indices, Stack]]:
        """Each stack with its plants' places in the list. No executor has a say in the split."""
        stacks: list[tuple[Indices, Stack]] = [
            (np.array([i]), Stack(self.matrices[i][None], 0, self.labels[[i]], self.ports))
            for i in np.flatnonzero(self.measured)
        ]
        for states in np.unique(self.states[~self.measured]).tolist():
            alike = np.flatnonzero((self.states == states) & ~self.measured)
            size = int(np.clip(_STACK_WORK / (states + 1) ** 3, 1, _LARGEST_STACK))
            size = size if self.points is None else 1  # each has a gain of its own
            for places in np.split(alike, range(size, len(alike), size)):
                systems = np.array([self.matrices[i] for i in places])
                stacks.append((places, Stack(systems, states, self.labels[places], self.ports)))
        if (points := self.points) is not None:
            return [(at, replace(stack, point=float(points[at[0]]))) for at, stack in stacks]
        return stacks


def as_plant(sys: Any, name: str) -> Any:
    """Return a state-space model, or a measured frequency response, once it is checked."""
    if not isinstance(sys, control.FrequencyResponseData):
        return as_system(sys, name)
    omega, step = np.asarray(sys.omega, dtype=float), sampling_time(sys)
    if not (np.isfinite(sys.frdata).all() and np.isfinite(omega).all() and (omega >= 0).all()):
        raise ModelError(f"{name} must have finite responses, at frequencies of at least 0 rad/s.")
    if len(np.unique(omega)) < len(omega) or np.count_nonzero(omega) < _FEWEST_FREQUENCIES:
        raise ModelError(
            f"The data of {name} are too few or repeated: stability can be judged only from "
            f"at least {_FEWEST_FREQUENCIES} positive frequencies, each given once."
        )
    if omega.max() * step > math.pi * (1 + 1e-9):
        raise ModelError(
            f"{name} has data at {omega.max():.4g} rad/s, above its Nyquist frequency of "
            f"{math.pi / step:.4g} rad/s. Give the frequencies in rad/s, and leave those out."
        )
    return sys


def packed(sys: control.StateSpace) -> Matrix:
    """Return ``[[A, B], [C, D]]``.

    A measured response becomes a complex table, with a row for each positive frequency in
    ascending order: that frequency, and then the entries of the response.
    """
    if isinstance(sys, control.FrequencyResponseData):
        table = np.column_stack([sys.omega + 0j, sys.frdata.reshape(-1, len(sys.omega)).T])
        return np.asarray(table[np.argsort(sys.omega)[np.count_nonzero(sys.omega == 0) :]])
    n = sys.nstates
    M = np.empty((n + sys.noutputs, n + sys.ninputs))
    M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:] = sys.A, sys.B, sys.C, sys.D
    return M


def continuous(eigenvalues: ComplexArray | Matrix, dt: float) -> ComplexArray:
    """Map poles to the s-plane. A pole at z = 0 goes far to the left."""
    poles = np.asarray(eigenvalues, dtype=complex)
    if not dt:
        return poles
    return np.asarray(np.log(np.where(np.abs(poles) < 1e-16, 1e-16, poles) + 0.0j) / dt)
