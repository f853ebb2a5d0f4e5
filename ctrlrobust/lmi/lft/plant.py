"""An uncertain system or a polytope, as the plain matrices that the inequalities are written on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import control
import numpy as np

from ctrlrobust.linalg.coordinates import Coordinates
from ctrlrobust.linalg.types import Mask, Matrix, Vector
from ctrlrobust.linalg.verified import Exact, VerifiedMatrix
from ctrlrobust.lmi.lft.related import whole_matrix
from ctrlrobust.models import PolytopicSystem, UncertainSystem
from ctrlrobust.models.blocks import BlockKind
from ctrlrobust.models.interconnection import system_matrix
from ctrlrobust.models.structure import BlockChannels
from ctrlrobust.models.systems import is_discrete

type Model = UncertainSystem | PolytopicSystem


class SignalMaps[Form: VerifiedMatrix](NamedTuple):
    """Each signal, as the matrix that gives it from the free ones, ``(x, w, d)``.

    ``change`` is x' in continuous time, and ``x⁺ - x`` in discrete time, which keeps the digits
    of a plant that is sampled fast.
    """

    x: Form
    w: Form
    d: Form
    change: Form
    z: Form
    y: Form
    states: int

    def at(self, values: Form) -> "SignalMaps[Form]":
        """Return the maps from other variables, given the free signals in terms of those."""
        return self._edited(lambda signal: signal @ values)

    def from_rest(self) -> "SignalMaps[Form]":
        """Return the maps from ``(w, d)`` alone, for a state of zero."""
        return self._edited(lambda signal: signal[:, self.states :])

    def _edited(self, edit: Callable[[Form], Form]) -> "SignalMaps[Form]":
        x, w, d, change, z, y = map(edit, (self.x, self.w, self.d, self.change, self.z, self.y))
        return SignalMaps(x, w, d, change, z, y, self.states)


@dataclass(frozen=True, eq=False)
class PartitionedPlant:
    """The map from ``(x, w, u)`` to ``(x', z, y)``, with ``w = Δ z``.

    Attributes
    ----------
    matrix
        ``[[A, left, B], [right, feedthrough, right_input], [C, left_output, D]]``.
    level
        Multiplies w, so that every block is bounded by one. With a ``center`` it scales the
        distance from that centre instead.
    gain
        Closes the first inputs as ``u = -gain x``. The others are the disturbances d.
    dynamic
        The indices of the blocks that may have states of their own. These bound the energy of w
        by that of z up to each time, and not w by z at each time.
    coordinates
        Better states, in which `signals` gives its maps. Only for one plant with no ``gain``.
    """

    matrix: Matrix
    states: int
    channels: tuple[BlockChannels, ...]
    discrete: bool
    gain: Matrix
    level: float = 1.0
    center: Matrix | None = None
    dynamic: tuple[int, ...] = ()
    coordinates: Coordinates | None = None

    @property
    def columns(self) -> tuple[slice, slice, slice]:
        """Where x, w and u lie."""
        return _thirds(self.states, sum(len(c.w) for c in self.channels), self.matrix.shape[1])

    @property
    def rows(self) -> tuple[slice, slice, slice]:
        """Where x', z and y lie."""
        return _thirds(self.states, sum(len(c.z) for c in self.channels), self.matrix.shape[0])

    @property
    def nominal(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """A, B, C and D, with w held at zero."""
        (x, _, y), u = self.rows, self.columns[2]
        return self.matrix[x, x], self.matrix[x, u], self.matrix[y, x], self.matrix[y, u]

    def reached_at_once(self) -> Mask:
        """Return which entries of w the inputs can move, for some Δ, before any state moves."""
        return self.reached_from(self.columns[2])

    def reached_from(self, columns: slice) -> Mask:
        """Return which entries of w depend, for some Δ, on x or on u."""
        z, w = self.rows[1], self.columns[1]
        linked = np.zeros((w.stop - w.start, z.stop - z.start), dtype=bool)
        for channel in self.channels:
            place = (channel.w, channel.z) if channel.scalar else np.ix_(channel.w, channel.z)
            linked[place] = True
        pattern = self.matrix != 0
        reached = linked @ pattern[z, columns].any(axis=1)
        for _ in range(len(reached)):
            reached = reached | linked @ (pattern[z, w] @ reached)
        return np.asarray(reached)

    def has_direct_term(self) -> bool:
        """Tell whether, in continuous time, some Δ lets the input reach the output at once."""
        y, (_, w, u) = self.rows[2], self.columns
        through_blocks = self.matrix[y, w][:, self.reached_at_once()]
        return not self.discrete and bool(self.matrix[y, u].any() or through_blocks.any())

    def impulse_enters_dynamics(self) -> bool:
        """Tell whether, in continuous time, a dynamic block reads an impulse: infinite energy."""
        reached = self.reached_at_once()
        return not self.discrete and any(reached[self.channels[k].w].any() for k in self.dynamic)

    def signals[Form: VerifiedMatrix](self, kind: type[Form]) -> SignalMaps[Form]:
        """Return the signals of the closed loop, computed in the given arithmetic."""
        n, (states, blocks, inputs) = self.states, self.columns
        E, matrix = self._lifted(kind)
        free = np.eye(inputs.stop - len(self.gain))
        x, w, d = free[states], free[blocks], free[blocks.stop :]
        outputs = matrix @ kind.of(np.vstack([x, self.level * w, -self.gain @ x, d]))
        change, z, y = (outputs[part] for part in self.rows)
        state = kind.of(x) if E is None else E @ kind.of(x)
        return SignalMaps(state, kind.of(w), kind.of(d), change, z, y, n)

    def _lifted[Form: VerifiedMatrix](self, kind: type[Form]) -> tuple[Form | None, Form]:
        """Return the E of the `Coordinates`, if any, and the matrix that gives the change of x."""
        n = self.states
        if self.coordinates is not None:
            top, bottom = self.matrix[:n], self.matrix[n:]
            E, A, B, C = self.coordinates.exactly(top[:, :n], top[:, n:], bottom[:, :n])
            whole = Exact.block([[A - E if self.discrete else A, B], [C, Exact.of(bottom[:, n:])]])
            return cast(Form, E.lifted(kind.of)), cast(Form, whole.lifted(kind.of))
        matrix = kind.of(self.matrix)
        if self.center is not None and self.level != 1:
            matrix = kind.of(self.center) + (matrix - kind.of(self.center)) * self.level
        if self.discrete:
            matrix = matrix - kind.of(_padded(np.eye(n), self.matrix.shape))
        return None, matrix

    def at_unit_level(self) -> "PartitionedPlant":
        """Fold the level into the matrix. This rounds, so it serves searches and not proofs."""
        matrix: Matrix
        if self.center is not None:
            matrix = self.center + self.level * (self.matrix - self.center)
        else:
            matrix = self.matrix.copy()
            matrix[:, self.columns[1]] *= self.level
        return replace(self, matrix=matrix, level=1.0, center=None)

    def in_coordinates(self, T: Matrix, inverse: Matrix) -> "PartitionedPlant":
        """Return the plant at unit level, in the states ξ with ``x = T ξ``."""
        plant = self.at_unit_level()
        n = self.states
        matrix = plant.matrix
        hold = self.discrete * np.eye(n)
        matrix[:n, :n] -= hold
        matrix[:n] = inverse @ matrix[:n]
        matrix[:, :n] = matrix[:, :n] @ T
        matrix[:n, :n] += hold
        return replace(plant, gain=self.gain @ T)

    def with_outputs(self, outputs: Matrix) -> "PartitionedPlant":
        """Replace y by ``outputs @ (x, u)``."""
        n, width = self.states, self.columns[1].stop - self.states
        rows = np.hstack([outputs[:, :n], np.zeros((len(outputs), width)), outputs[:, n:]])
        kept = self.rows[1].stop
        return self._edited(lambda matrix: np.vstack([matrix[:kept], rows]))

    def with_disturbance(self, E: Matrix) -> "PartitionedPlant":
        """Add inputs that enter x' through E."""
        columns = _padded(E, (len(self.matrix), E.shape[1]))
        return self._edited(lambda matrix: np.hstack([matrix, columns]))

    def without_inputs(self) -> "PartitionedPlant":
        """Set u to zero."""
        return self._edited(lambda matrix: matrix[:, : self.columns[1].stop])

    def transposed(self) -> "PartitionedPlant":
        """Return the dual plant. Under constant blocks its transfer function is the transpose."""
        channels = tuple(BlockChannels(z, w, scalar) for w, z, scalar in self.channels)
        return replace(self._edited(np.transpose), channels=channels)

    def around(self, center: Vector, radius: Vector) -> "PartitionedPlant":
        """Return the plant whose blocks at unit level are ``(Δ - center) / radius``. This rounds.

        Both have an entry for each block, in units of the level. Only a scalar has a centre.
        """
        plant = self.at_unit_level()
        z, w = self.rows[1], self.columns[1]
        Delta, scale = self.block_diagonal(center), self.on_z(radius)
        algebraic_loop = np.eye(len(scale)) - plant.matrix[z, w] @ Delta
        fed_back = Delta @ np.linalg.solve(algebraic_loop, plant.matrix[z])
        matrix = plant.matrix + plant.matrix[:, w] @ fed_back
        matrix[z] = scale @ matrix[z]
        return replace(plant, matrix=matrix)

    def block_diagonal(self, values: Vector) -> Matrix:
        """Return the Δ in which each scalar block has its value, and each other block is zero."""
        Delta = np.zeros(self.matrix[self.rows[1], self.columns[1]].T.shape)
        for channel, value in zip(self.channels, values, strict=True):
            if channel.scalar:
                Delta[channel.w, channel.z] = value
        return Delta

    def on_z(self, values: Vector) -> Matrix:
        """Return the diagonal matrix that multiplies the z of each block by its value."""
        diagonal = np.zeros(self.rows[1].stop - self.states)
        for channel, value in zip(self.channels, values, strict=True):
            diagonal[channel.z] = value
        return np.diag(diagonal)

    def doubled(self) -> "PartitionedPlant":
        """Return the plant that carries the real and the imaginary part of complex signals."""
        p, q = (part[1].stop - self.states for part in (self.columns, self.rows))
        channels = tuple(
            BlockChannels(np.append(c.w, c.w + p), np.append(c.z, c.z + q), c.scalar)
            for c in self.channels
        )

        def double(matrix: Matrix) -> Matrix:
            return np.block([[twice(matrix[i, j]) for j in self.columns] for i in self.rows])

        return replace(
            self._edited(double), states=2 * self.states, channels=channels, gain=twice(self.gain)
        )

    def _edited(self, edit: Callable[[Matrix], Matrix]) -> "PartitionedPlant":
        center = None if self.center is None else edit(self.center)
        return replace(self, matrix=edit(self.matrix), center=center)


def plants_of(model: Model, level: float) -> list[PartitionedPlant]:
    """Return the plants that an inequality must hold for: one, or one for each vertex."""
    if level == 0:
        return [_certain(model.nominal)]
    if isinstance(model, PolytopicSystem):
        center = system_matrix(model.nominal)
        return [replace(_certain(v), center=center, level=level) for v in model.vertices]
    channels, matrix = model._structure.channels, whole_matrix(model)
    plant = replace(_certain(model.nominal), matrix=matrix, channels=channels, level=level)
    return [replace(plant, dynamic=dynamic_blocks(model))]


def dynamic_blocks(model: Model) -> tuple[int, ...]:
    """Return the indices of the complex and the dynamic blocks: a real one of those has states."""
    if isinstance(model, PolytopicSystem):
        return ()
    real = BlockKind.REAL_SCALAR, BlockKind.REAL_FULL
    return tuple(k for k, kind in enumerate(model._structure.kinds) if kind not in real)


def twice(matrix: Matrix) -> Matrix:
    """Return two copies of a matrix on a diagonal."""
    return np.kron(np.eye(2), matrix)


def _certain(sys: control.StateSpace) -> PartitionedPlant:
    return PartitionedPlant(
        system_matrix(sys), sys.nstates, (), is_discrete(sys), np.zeros((0, sys.nstates))
    )


def _thirds(first: int, second: int, total: int) -> tuple[slice, slice, slice]:
    return slice(0, first), slice(first, first + second), slice(first + second, total)


def _padded(corner: Matrix, shape: tuple[int, ...]) -> Matrix:
    padded = np.zeros(shape)
    padded[: corner.shape[0], : corner.shape[1]] = corner
    return padded
