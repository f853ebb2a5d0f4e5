"""The way between a list of blocks and a plant's stacked matrices."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import control
import numpy as np

from ctrlrobust.checks import as_count
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.blocks import Block, ComplexBlock, FullBlock, ScalarBlock, read_only
from ctrlrobust.models.interconnection import Partition, system_matrix
from ctrlrobust.models.lft.transformation import LFT
from ctrlrobust.models.lft.unknowns import Unknown
from ctrlrobust.models.structure import diagonal_slices
from ctrlrobust.models.systems import state_space


class BlockPlace(NamedTuple):
    """A block's kind, and the rows and the columns of Δ that it takes."""

    kind: type[Block]
    w: slice
    z: slice
    name: str | None = None
    repeats: int = 1

    def filled(self, parts: Partition) -> Block:
        """Return the block that enters this plant here."""
        repeats: dict[str, Any] = (
            {"repeats": self.repeats} if issubclass(self.kind, ComplexBlock) else {}
        )
        return self.kind(
            parts.left[:, self.w],
            parts.right[self.z],
            right_input=parts.right_input[self.z],
            left_output=parts.left_output[:, self.w],
            name=self.name,
            **repeats,
        )


def as_blocks(blocks: Any) -> tuple[Block, ...]:
    """Return one block, or several, as a tuple."""
    blocks = tuple(blocks) if isinstance(blocks, Iterable) else (blocks,)
    for k, block in enumerate(blocks):
        if not isinstance(block, FullBlock | ScalarBlock | ComplexBlock):
            raise ModelError(
                f"blocks[{k}] must be a FullBlock or a ScalarBlock or a ComplexBlock, "
                f"not {type(block).__name__}."
            )
    return blocks


def as_slots(structure: Any) -> list[BlockPlace]:
    """Read a number as a repeated scalar, and a pair as a full block."""
    if not isinstance(structure, Iterable):
        raise ModelError(f"structure must be a list with one entry per block, not {structure!r}.")
    kinds: list[type[Block]] = []
    shapes = []
    for k, entry in enumerate(structure):
        sizes = [as_count(size, f"structure[{k}]", 1) for size in np.array(entry, object).flat]
        if len(sizes) not in (1, 2):
            raise ModelError(f"structure[{k}] must be a number or (rows, columns), not {entry!r}.")
        kinds.append(ScalarBlock if len(sizes) == 1 else FullBlock)
        shapes.append((sizes[0], sizes[-1]))
    return [
        BlockPlace(kind, *place) for kind, place in zip(kinds, diagonal_slices(shapes), strict=True)
    ]


def gather(blocks: Sequence[Block], field: str, size: int, signal: str) -> Matrix:
    """Stack one matrix of every block, for ``size`` signals, with zeros where a block has none."""
    on_left = field.startswith("left")
    parts = [np.zeros((size, 0) if on_left else (0, size))]
    for k, block in enumerate(blocks):
        part = getattr(block, field)
        shape = (size, block.shape[0]) if on_left else (block.shape[1], size)
        if part is not None and part.shape != shape:
            raise ModelError(
                f"blocks[{k}].{field} must have shape {shape}, with a "
                f"{'row' if on_left else 'column'} for each {signal} of sys, but its shape "
                f"is {part.shape}."
            )
        parts.append(np.zeros(shape) if part is None else part)
    return read_only(np.concatenate(parts, axis=int(on_left)))


def lft_of_system(sys: control.StateSpace) -> LFT:
    """Return a known system as an LFT."""
    return LFT.constant(system_matrix(sys)).with_states(_own_labels(sys), sys.dt)


def lft_of_partition(parts: Partition, diagonal: Sequence[Unknown]) -> LFT:
    """Return a plant, and what lies on the diagonal of its Δ, as an LFT."""
    sys = parts.nominal
    matrix = LFT(
        parts.feedthrough,
        np.hstack([parts.right, parts.right_input]),
        np.vstack([parts.left, parts.left_output]),
        system_matrix(sys),
        tuple(diagonal),
    )
    return matrix.with_states(_own_labels(sys), sys.dt)


def split_lft(
    lft: LFT, order: Sequence[Unknown], **names: Any
) -> tuple[Partition, list[BlockPlace]]:
    """Return the plant of an LFT, and one block for each of its unknowns."""
    places = [k for unknown in order for k in lft.copies[unknown]]
    matrix = lft.restricted([*lft.states, *places]).system_matrix()
    if not all(np.isfinite(getattr(matrix, letter)).all() for letter in "ABCD"):
        raise ModelError("The model's matrices overflow. Take other units.")
    n, (p, m) = len(lft.states), lft.shape
    if names.get("states") is None:
        names["states"] = _distinct_labels(lft.labels)
    for key, count in ("inputs", m), ("outputs", p), ("states", n):
        names[key] = _as_labels(names.get(key), key, count)
    M = matrix.D
    try:
        nominal = state_space(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], lft.dt, **names)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The names are not valid: {error}") from error
    counts = [len(lft.copies[unknown]) for unknown in order]
    shapes = [(r * u.shape[0], r * u.shape[1]) for u, r in zip(order, counts, strict=True)]
    slots = [
        BlockPlace(unknown.block_type(count), *place, unknown.name, count)
        for unknown, count, place in zip(order, counts, diagonal_slices(shapes), strict=True)
    ]
    left, left_output = np.vsplit(matrix.C, [n])
    right, right_input = np.hsplit(matrix.B, [n])
    return Partition(nominal, left, right, right_input, left_output, matrix.A), slots


def _own_labels(sys: control.StateSpace) -> list[str | None]:
    return [None if re.fullmatch(r"x\[\d+\]", label) else label for label in sys.state_labels]


def _distinct_labels(labels: Sequence[str | None]) -> list[str]:
    """Number the states that have no name, and those whose name is taken."""
    distinct: dict[str, None] = {}
    for k, label in enumerate(labels):
        label = label or f"x[{k}]"
        while label in distinct:
            label = f"{label}_{k}"
        distinct[label] = None
    return list(distinct)


def _as_labels(labels: Any, key: str, count: int) -> list[str] | None:
    """Return the names of ``count`` signals. One name for several is their base name."""
    if labels is None or (isinstance(labels, int) and labels == count):
        return None
    if isinstance(labels, str):
        return [labels] if count == 1 else [f"{labels}[{k}]" for k in range(count)]
    names = list(labels) if isinstance(labels, Iterable) else [labels]
    if not all(isinstance(label, str) for label in names) or {len(names), len(set(names))} != {
        count
    }:
        raise ModelError(f"{key} must be {count} different names, not {labels!r}.")
    return names
