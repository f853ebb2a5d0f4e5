"""Values for the blocks of an uncertain system: given by the user, or drawn at random."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import control
import numpy as np

from ctrlrobust.checks import as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.blocks import Block, ComplexBlock
from ctrlrobust.models.interconnection import Partition
from ctrlrobust.models.lft.assembly import lft_of_system
from ctrlrobust.models.lft.discretization import tustin
from ctrlrobust.models.lft.transformation import LFT, product, side_by_side
from ctrlrobust.models.lft.unknowns import Range, Unknown
from ctrlrobust.models.systems import (
    Timebase,
    as_system,
    common_timebase,
    is_system,
    sampling_time,
    state_space,
)

Value = Matrix | LFT
"""All of a block's part of Δ, or one copy of a block that is a system."""

_SAMPLE_ORDER = 2  # two all-pass factors and a sign reach every phase at any one frequency
_BAND_MARGIN = 3.0  # a loop crosses over a little beyond its outermost poles, at most


def in_order(
    values: Mapping[Any, Any],
    blocks: Sequence[Block],
    ranges: Mapping[str, Range],
    gains: Mapping[str, float],
) -> list[Any]:
    """Turn physical values, given by name, into one value per block. The rest are nominal.

    ``gains`` holds the nominal gain of each nonlinearity, whose value is a linear gain.
    """
    names = block_names(blocks)
    for name in values:
        if name not in names and name not in ranges:
            known = list(dict.fromkeys([*ranges, *names]))
            raise ModelError(f"There is no unknown named {name!r}. The names are {known}.")
    deltas: list[Any] = []
    for name, block in zip(names, blocks, strict=True):
        if name not in values:
            deltas.append(np.zeros(getattr(block, "value_shape", block.shape)))
        elif name in ranges:
            deltas.append(ranges[name].delta(as_number(values[name], name), name))
        elif name in gains:
            if callable(values[name]):
                raise ModelError(f"at takes a gain for {name!r}. For a function, use to_nonlinear.")
            deltas.append(as_number(values[name], name) - gains[name])
        else:
            deltas.append(values[name])
    return deltas


def by_names(
    values: Sequence[Value],
    blocks: Sequence[Block],
    ranges: Mapping[str, Range],
    gains: Mapping[str, float],
    dt: Timebase,
) -> dict[str, Any]:
    """Turn one value per block into physical values by name: `in_order` undone."""
    physical: dict[str, Any] = {name: values.nominal for name, values in ranges.items()}
    for name, block, value in zip(block_names(blocks), blocks, values, strict=True):
        if isinstance(value, LFT):
            physical[name] = state_space(value.A, value.B, value.C, value.D, value.dt)
        elif isinstance(block, ComplexBlock):
            gain = LFT.constant(value[: block.value_shape[0], : block.value_shape[1]])
            physical[name] = state_space(gain.A, gain.B, gain.C, gain.D, dt)
        elif name in ranges:
            physical[name] = ranges[name].value(float(value[0, 0]))
        elif name in gains:
            physical[name] = gains[name] + float(value[0, 0])
        else:
            physical[name] = value
    return physical


def block_names(blocks: Sequence[Block]) -> list[str]:
    """Return each block's name, or ``"blocks[k]"`` where it has none of its own."""
    names = [block.name for block in blocks]
    return [
        name if name and names.count(name) == 1 else f"blocks[{k}]" for k, name in enumerate(names)
    ]


def as_values(deltas: Any, blocks: Sequence[Block], sys: control.StateSpace) -> list[Value]:
    """Check one value per block."""
    if isinstance(deltas, str) or not (isinstance(deltas, Sequence) or np.ndim(deltas)):
        raise ModelError(f"deltas must be a list with one value per block, not {deltas!r}.")
    if len(deltas) != len(blocks):
        raise ModelError(
            f"deltas must hold one value for each of the {len(blocks)} blocks, "
            f"but it holds {len(deltas)}."
        )
    return [_as_value(deltas[k], block, sys, f"deltas[{k}]") for k, block in enumerate(blocks)]


def uniform_in_value(Delta: Matrix, unknown: Unknown, level: float) -> Matrix:
    """Map a uniform δ to the δ of a uniform physical value, for a nominal value off the middle."""
    values, name = cast(Range, unknown.range), str(unknown.name)
    if level * abs(values.skew) >= 1:
        raise ModelError(
            f"{name!r} becomes infinite at level {1 / abs(values.skew):g}, because its nominal "
            f"value is off the middle of its range. Sample at a lower level."
        )
    share = (1 + Delta[0, 0] / level) / 2
    value = (1 - share) * values.value(-level) + share * values.value(level)
    return values.delta(value, name) * np.eye(len(Delta))


def random_dynamics(gain: Matrix, sys: control.StateSpace, rng: np.random.Generator) -> LFT:
    """Return ``gain`` times a random all-pass system, which has that gain at every frequency.

    The poles are real, and log-uniform over the frequencies of the poles of ``sys``.
    """
    step = sampling_time(sys)
    poles = np.linalg.eigvals(sys.A).astype(complex)
    if step:
        poles = np.log(poles[poles != 0]) / step
    speeds = np.abs(poles)
    speeds = speeds[speeds > 1e-8 * speeds.max(initial=0)]  # smaller ones are integrators
    if not speeds.size:
        speeds = np.array([0.1 / step if step else 1.0])
    low, high = np.log([speeds.min() / _BAND_MARGIN, speeds.max() * _BAND_MARGIN])
    value = LFT.constant(gain)
    for pole in np.exp(rng.uniform(low, high, size=_SAMPLE_ORDER)):
        direction = rng.standard_normal((1, gain.shape[1]))
        B = np.sqrt(2 * pole) * direction / np.linalg.norm(direction)
        factor = LFT.constant(np.block([[-pole, B], [-B.T, np.eye(B.size)]])).with_states([None], 0)
        value = product(value, tustin(factor, step, sys.dt) if step else factor)
    return value


def with_dynamics(plant: Partition, values: Sequence[Value], blocks: Sequence[Block]) -> LFT:
    """Close a plant through Δ, where some blocks are systems. Their states come last."""
    sys = plant.nominal
    Delta = side_by_side(
        [
            value.repeated(block._repeats) if isinstance(value, LFT) else LFT.constant(value)
            for value, block in zip(values, blocks, strict=True)
        ]
    )
    matrix = np.block(
        [
            [sys.A, plant.left, sys.B],
            [plant.right, plant.feedthrough, plant.right_input],
            [sys.C, plant.left_output, sys.D],
        ]
    )
    return LFT.constant(matrix).with_states(sys.state_labels, sys.dt).closed_through(Delta)


def _as_value(value: Any, block: Block, sys: control.StateSpace, name: str) -> Value:
    if not is_system(value):
        is_zero = isinstance(block, ComplexBlock) and np.isscalar(value) and value == 0
        return np.zeros(block.shape) if is_zero else block._matrix(value, name)
    if not isinstance(block, ComplexBlock):
        raise ModelError(f"{name} is a system, but its block {block!r} is a real constant.")
    value = as_system(value, name)
    if value.D.shape != block.value_shape:
        raise ModelError(
            f"{name} must have the shape {block.value_shape} (outputs, inputs), but its shape is "
            f"{value.D.shape}."
        )
    if not value.nstates:
        return block._matrix(value.D, name)
    common_timebase(sys.dt, value.dt, ("the plant", name))
    lft = lft_of_system(value)
    return lft.system_matrix().with_states([None] * value.nstates, lft.dt)
