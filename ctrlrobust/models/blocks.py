"""The blocks of a norm-bounded uncertainty: where each one enters, and what values it takes."""

from enum import Enum
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_array, as_count, as_matrix
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix


def read_only(matrix: Matrix) -> Matrix:
    """Lock an array that a model owns, so that nothing changes the model behind a proof."""
    matrix.flags.writeable = False
    return matrix


class BlockKind(Enum):
    """The values that a block takes, which decide the multipliers that are valid for it.

    A number δ times the identity commutes with every matrix, so it admits a full D scaling. A real
    one is also its own adjoint, so it admits a G scaling. The other kinds admit only ``D = d I``
    and ``G = 0``. A 1×1 block is therefore a real scalar only if it is real.

    A stable system takes any complex value at one frequency, so dynamic blocks are complex ones.
    """

    REAL_SCALAR = "real scalar"
    REAL_FULL = "real full"
    COMPLEX_SCALAR = "complex scalar"
    COMPLEX_FULL = "complex full"


class Block:
    """What all blocks share."""

    def __init__(
        self,
        left: ArrayLike,
        right: ArrayLike | None,
        *,
        right_input: ArrayLike | None = None,
        left_output: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        left = as_array(left, "left")
        self.left = read_only(as_matrix(left[:, None] if left.ndim == 1 else left, "left"))
        if right is None and right_input is not None:
            right = np.zeros((len(as_matrix(right_input, "right_input")), len(self.left)))
        self.right = read_only(as_matrix(right, "right"))
        rows, columns = self.shape
        if not rows or not columns:
            raise ModelError(f"A block must not be empty, but its shape would be {self.shape}.")
        if right_input is not None:
            right_input = read_only(as_matrix(right_input, "right_input", rows=columns))
        if left_output is not None:
            output = as_array(left_output, "left_output")
            output = output[:, None] if output.ndim == 1 and rows == 1 else output
            left_output = read_only(as_matrix(output, "left_output", columns=rows))
        self.right_input: Matrix | None = right_input
        self.left_output: Matrix | None = left_output
        if name is not None and not isinstance(name, str):
            raise ModelError(f"name must be a string or None, not {name!r}.")
        self.name = name

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(
                f"A block's {name} cannot be changed, since proofs refer to it. Make a new block."
            )
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, read_only(value) if isinstance(value, np.ndarray) else value)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of Δ."""
        return self.left.shape[1], self.right.shape[0]

    @property
    def _kind(self) -> BlockKind:
        raise NotImplementedError

    @property
    def _repeats(self) -> int:
        """How many copies of one unknown lie on the diagonal of Δ."""
        return 1

    def __repr__(self) -> str:
        name = f" {self.name!r}" if self.name else ""
        return f"<{type(self).__name__}{name} {self.shape[0]}×{self.shape[1]}>"

    def _entering(
        self, left: Matrix, right: Matrix, right_input: Matrix, left_output: Matrix
    ) -> Self:
        """Return the same unknown in another plant, where it may be repeated more or less often."""
        return type(self)(
            left, right, right_input=right_input, left_output=left_output, name=self.name
        )

    def _matrix(self, value: Any, name: str) -> Matrix:
        """Return a value of this block as the matrix Δ."""
        return as_matrix(value, name, *self.shape)


class FullBlock(Block):
    """An unknown real matrix Δ of bounded spectral norm, which adds ``left @ Δ @ right`` to A.

    Parameters
    ----------
    left : array_like, shape (states, p)
        Where Δ acts. A flat list is a column.
    right : array_like, shape (q, states), or None
        What Δ reads. A flat list is a row. With ``right_input``, None stands for zeros.
    right_input : array_like, shape (q, inputs), optional
        Adds ``left @ Δ @ right_input`` to B.
    left_output : array_like, shape (outputs, p), optional
        Adds ``left_output @ Δ @ right`` to C, and ``left_output @ Δ @ right_input`` to D.
    name : str, optional
        What results call this block.

    Examples
    --------
    >>> FullBlock([0, 1], [[0.3, 0], [0, 0.1]], name="spring and damper")
    <FullBlock 'spring and damper' 1×2>
    """

    @property
    def _kind(self) -> BlockKind:
        return BlockKind.REAL_SCALAR if self.shape == (1, 1) else BlockKind.REAL_FULL


class ScalarBlock(Block):
    """An unknown real number δ of bounded size, which adds ``δ * left @ right`` to A.

    Parameters
    ----------
    left : array_like, shape (states, r)
        Where δ acts. A flat list is a column.
    right : array_like, shape (r, states), or None
        What δ reads. A flat list is a row. With ``right_input``, None stands for zeros.
    right_input : array_like, shape (r, inputs), optional
        Adds ``δ * left @ right_input`` to B.
    left_output : array_like, shape (outputs, r), optional
        Adds ``δ * left_output @ right`` to C, and ``δ * left_output @ right_input`` to D.
    name : str, optional
        What results call this block.

    Examples
    --------
    >>> ScalarBlock(np.eye(2), [[0, 1], [-1, 0]], name="spin")
    <ScalarBlock 'spin' 2×2>
    """

    def __init__(
        self,
        left: ArrayLike,
        right: ArrayLike | None,
        *,
        right_input: ArrayLike | None = None,
        left_output: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(left, right, right_input=right_input, left_output=left_output, name=name)
        if self.shape[0] != self.shape[1]:
            raise ModelError(
                f"A ScalarBlock is δ times the identity, so left needs as many columns as right "
                f"has rows, but their shapes are {self.left.shape} and {self.right.shape}. "
                f"Use a FullBlock for a rectangular Δ."
            )

    @property
    def _kind(self) -> BlockKind:
        return BlockKind.REAL_SCALAR

    @property
    def _repeats(self) -> int:
        return self.shape[0]

    def _matrix(self, value: Any, name: str) -> Matrix:
        array = as_array(value, name)
        identity = np.eye(self.shape[0])
        if array.size == 1 or (
            array.shape == self.shape and np.array_equal(array, array[0, 0] * identity)
        ):
            return array.flat[0] * identity
        raise ModelError(
            f"{name} is the value of a ScalarBlock, so it must be a number or a multiple of the "
            f"{len(identity)}×{len(identity)} identity."
        )


class ComplexBlock(Block):
    """An unknown complex matrix Δ of bounded spectral norm, which adds ``left @ Δ @ right`` to A.

    It stands for uncertainty in both gain and phase. A real plant is stable for all such Δ exactly
    if it is for all stable systems Δ(s) of that peak gain. So a value of this block, in
    `UncertainSystem.at` and in results, is a stable real system or a real matrix.
    Only `decay_rate` tells the two apart: it takes Δ for a complex matrix, with no poles.

    Parameters
    ----------
    left : array_like, shape (states, repeats * p)
        Where Δ acts. A flat list is a column.
    right : array_like, shape (repeats * q, states), or None
        What Δ reads. A flat list is a row. With ``right_input``, None stands for zeros.
    repeats : int
        The block is this many copies of one p×q unknown, on a diagonal. A complex number times
        the r×r identity has ``repeats=r``.
    right_input : array_like, shape (repeats * q, inputs), optional
        Adds ``left @ Δ @ right_input`` to B.
    left_output : array_like, shape (outputs, repeats * p), optional
        Adds ``left_output @ Δ @ right`` to C, and ``left_output @ Δ @ right_input`` to D.
    name : str, optional
        What results call this block.

    Examples
    --------
    >>> ComplexBlock(np.eye(2), np.eye(2), repeats=2, name="actuators").value_shape
    (1, 1)
    """

    def __init__(
        self,
        left: ArrayLike,
        right: ArrayLike | None,
        *,
        repeats: int = 1,
        right_input: ArrayLike | None = None,
        left_output: ArrayLike | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(left, right, right_input=right_input, left_output=left_output, name=name)
        self.repeats = as_count(repeats, "repeats", 1)
        if self.shape[0] % self.repeats or self.shape[1] % self.repeats:
            raise ModelError(
                f"repeats={self.repeats} must divide the columns of left and the rows of right, "
                f"but there are {self.shape[0]} and {self.shape[1]}."
            )

    @property
    def value_shape(self) -> tuple[int, int]:
        """The rows and columns of the unknown that is repeated."""
        return self.shape[0] // self.repeats, self.shape[1] // self.repeats

    @property
    def _kind(self) -> BlockKind:
        return BlockKind.COMPLEX_SCALAR if self.value_shape == (1, 1) else BlockKind.COMPLEX_FULL

    @property
    def _repeats(self) -> int:
        return self.repeats

    def _entering(
        self, left: Matrix, right: Matrix, right_input: Matrix, left_output: Matrix
    ) -> Self:
        return type(self)(
            left,
            right,
            repeats=left.shape[1] // self.value_shape[0],
            right_input=right_input,
            left_output=left_output,
            name=self.name,
        )

    def _matrix(self, value: Any, name: str) -> Matrix:
        if np.iscomplexobj(value):
            raise ModelError(
                f"{name} is complex, but the plant must stay real. Pass a stable system that takes "
                f"this value at the frequency of interest, as a result's perturbation does."
            )
        return np.kron(np.eye(self.repeats), as_matrix(value, name, *self.value_shape))


class DynamicBlock(ComplexBlock):
    """An unknown stable system Δ(s) of bounded peak gain: the block behind a `Dynamics`.

    It takes the arguments of `ComplexBlock`. The two differ only in how fast the plant decays,
    because a system has poles of its own and a complex number has none.
    """


class Bounds(NamedTuple):
    """What is known of a function φ with ``φ(0) = 0``.

    Its slopes lie between ``low`` and ``high``; unless ``is_slope``, only ``φ(v) / v`` does. With
    ``limits`` it is known exactly: it is the dead zone ``v - clip(v, *limits)``.
    """

    low: float
    high: float
    is_slope: bool
    odd: bool
    limits: tuple[float, float] | None = None

    @property
    def nominal(self) -> float:
        """The gain at level 0: zero if the bounds hold it, and otherwise their middle."""
        return 0.0 if self.low <= 0 <= self.high else (self.low + self.high) / 2

    def at_level(self, level: float) -> tuple[float, float]:
        """Return the bounds on ``φ(v) - nominal v``, which always hold zero."""
        return level * (self.low - self.nominal), level * (self.high - self.nominal)

    def __str__(self) -> str:
        kind = "slopes" if self.is_slope else "a sector"
        return f"{kind} in [{self.low:g}, {self.high:g}]{', odd' * self.odd}"


class NonlinearBlock(ScalarBlock):
    """One function, less its nominal gain, on each channel: the block behind a `Nonlinearity`.

    A number as its value stands for the linear function of that gain.
    """


class DelayBlock(DynamicBlock):
    """A true delay, less the identity, on each channel."""
