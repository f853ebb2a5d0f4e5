"""Convert what users call a system to a checked `control.StateSpace`, and build new ones."""

import math
import re
from collections.abc import Sequence
from typing import Any, ClassVar

import control
import numpy as np
import scipy.linalg
import scipy.signal

from ctrlrobust.checks import as_array, as_matrix, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.spectrum import minimal_realization
from ctrlrobust.linalg.types import EPS, ComplexArray, Matrix, Vector
from ctrlrobust.runtime.storage import storable

type SystemLike = Any
"""A StateSpace, a TransferFunction, a SciPy LTI system, or a tuple (A, B[, C[, D[, dt]]])."""

type Timebase = float | bool | None
"""python-control's ``dt``: 0, a sampling time, True for any sampling time, or None for either."""

type Entries = Sequence[Sequence[tuple[Vector, Vector]]]
"""The numerator and the monic denominator of each entry, the numerator no longer than the other."""

type Matrices = tuple[Matrix, Matrix, Matrix, Matrix]

# Rounding moves a root of multiplicity k by its k-th root, so k roots within this share of each
# other may be one. That is enough for k = 8.
_CLUSTER = 0.05
_ROOT_ROUNDING = 1e4 * EPS


class FrozenStateSpace(control.StateSpace):  # type: ignore[misc]
    """A StateSpace that a model owns. It cannot be changed, and a copy of it is an ordinary one."""

    def __init__(self, sys: control.StateSpace) -> None:
        matrices = [np.array(getattr(sys, letter), dtype=float) for letter in "ABCD"]
        super().__init__(*matrices, sys.dt, remove_useless_states=False, **names_of(sys))
        for letter in "ABCD":
            getattr(self, letter).flags.writeable = False
        self._is_frozen = True

    def __setattr__(self, key: str, value: Any) -> None:
        if key in ("A", "B", "C", "D", "dt") and vars(self).get("_is_frozen"):
            raise AttributeError(
                f"{key} belongs to an uncertain model, which cannot change. Change a copy(), and "
                f"build a new model from that."
            )
        super().__setattr__(key, value)

    def __reduce__(self) -> Any:
        return storable(self).__reduce__()


class Immutable:
    """Lets the attributes in ``_FIXED`` be set once, so that no model changes under a proof."""

    _FIXED: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, key: str, value: Any) -> None:
        if key in self._FIXED and key in vars(self):
            raise AttributeError(f"{key} cannot change. Build a new {type(self).__name__}.")
        super().__setattr__(key, value)


def as_system(sys: SystemLike, name: str = "sys") -> control.StateSpace:
    """Return ``sys`` as a state-space model with finite matrices.

    A StateSpace comes back as the same object: read it, and never write to its arrays.
    """
    if isinstance(sys, control.TransferFunction):
        sys = realize_transfer_function(sys, name)
    elif isinstance(sys, tuple | list) and 2 <= len(sys) <= 5:
        sys = _from_matrices(name, *sys)
    elif isinstance(sys, scipy.signal.lti | scipy.signal.dlti):
        sys = _from_scipy(sys, name)
    if not isinstance(sys, control.StateSpace):
        if hasattr(sys, "nominal") and hasattr(sys, "sample"):
            raise ModelError(
                f"{name} must be one known system, but it is uncertain. Pass its nominal, or a "
                f"plant from its at or sample."
            )
        if hasattr(sys, "improper"):
            raise sys.improper()
        raise ModelError(
            f"{name} must be a linear system such as control.ss(A, B, C, D), a transfer function "
            f"or a tuple (A, B, C, D), not {type(sys).__name__}."
        )
    for letter in "ABCD":
        matrix = getattr(sys, letter)
        if not np.isfinite(matrix).all():
            as_array(matrix, f"The matrix {letter} of {name}")
    return sys


def is_system(value: Any) -> bool:
    """Tell a system of python-control or SciPy from an array."""
    return isinstance(value, control.InputOutputSystem) or hasattr(value, "to_ss")


def is_discrete(sys: control.StateSpace) -> bool:
    """Tell whether ``sys`` is in discrete time; ``dt=None`` counts as continuous."""
    return bool(sys.dt)


def sampling_time(sys: control.StateSpace) -> float:
    """Return the time step: 0 in continuous time, and 1 for ``dt=True``."""
    return float(sys.dt or 0)


def as_timebase(dt: Any) -> Timebase:
    """Return a valid ``dt``."""
    if dt is None or isinstance(dt, bool | np.bool_):
        return dt if dt is None else bool(dt) or 0
    return as_number(dt, "dt", at_least=0) or 0


def common_timebase(
    first: Timebase, second: Timebase, names: tuple[str, str] = ("one system", "another")
) -> Timebase:
    """Return the ``dt`` of two connected systems, by python-control's rules."""
    if first is None or (first is True and second):
        return second
    if second is None or (second is True and first):
        return first
    if first is not True and second is not True and math.isclose(first, second, rel_tol=1e-5):
        return first
    raise ModelError(
        f"The sample times differ: {names[0]} has dt = {first}, but {names[1]} has dt = {second}. "
        f"They must be the same. Discretise a continuous part first."
    )


def has_own_name(sys: control.InputOutputSystem) -> bool:
    """Tell whether the user named a system. python-control numbers the others."""
    return not re.match(r"sys\[\d*\]", sys.name)


def names_of(sys: control.InputOutputSystem) -> dict[str, Any]:
    """Return the keywords that give another system the name and the signals of this one."""
    return {
        "states": sys.state_labels,
        "inputs": sys.input_labels,
        "outputs": sys.output_labels,
        "name": sys.name if has_own_name(sys) else None,
    }


def with_matrices(sys: control.StateSpace, **matrices: Matrix) -> control.StateSpace:
    """Return a copy of ``sys`` with some of A, B, C and D replaced, and its names and dt kept."""
    A, B, C, D = (matrices.get(letter, getattr(sys, letter)) for letter in "ABCD")
    return state_space(A, B, C, D, sys.dt, **names_of(sys))


def state_space(
    A: Matrix, B: Matrix, C: Matrix, D: Matrix, dt: float | None = 0, **names: Any
) -> control.StateSpace:
    """Build a system that keeps every state, whatever python-control's global defaults say."""
    names = {key: value for key, value in names.items() if value is not None}
    return control.StateSpace(A, B, C, D, dt, remove_useless_states=False, **names)


def _from_matrices(
    name: str, A: Any, B: Any, C: Any = None, D: Any = 0, dt: float | None = 0
) -> control.StateSpace:
    A = as_matrix(A, f"The matrix A of {name}")
    if A.shape[0] != A.shape[1]:
        raise ModelError(f"The matrix A of {name} must be square, but its shape is {A.shape}.")
    B = as_matrix(B, f"The matrix B of {name}", rows=len(A))
    C = np.eye(len(A)) if C is None else as_matrix(C, f"The matrix C of {name}", columns=len(A))
    D = as_array(D, f"The matrix D of {name}")
    shape = len(C), B.shape[1]
    D = np.full(shape, D) if D.ndim == 0 else as_matrix(D, f"The matrix D of {name}", *shape)
    try:
        return state_space(A, B, C, D, dt)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} is not a valid system: {error}") from error


def _from_scipy(sys: Any, name: str) -> control.StateSpace:
    if isinstance(sys, scipy.signal.StateSpace):
        return _from_matrices(name, sys.A, sys.B, sys.C, sys.D, sys.dt or 0)
    ratio = sys.to_tf()
    nums = [[as_array(num, f"A polynomial of {name}")] for num in np.atleast_2d(ratio.num)]
    dens = [[as_array(ratio.den, f"A polynomial of {name}")]] * len(nums)
    return realize_transfer_function(control.tf(nums, dens, sys.dt or 0), name)


def realize_transfer_function(
    sys: control.TransferFunction, name: str, *, merge: bool = True
) -> control.StateSpace:
    """Convert with every pole kept. Without ``merge``, poles of several entries may repeat.

    `control.ss` takes other states when Slycot is installed, and then drops the poles that a zero
    cancels, unstable ones too. This form depends on the coefficients alone.
    """
    entries: list[list[tuple[Matrix, Matrix]]] = [[] for _ in range(sys.noutputs)]
    for i, j in np.ndindex(sys.noutputs, sys.ninputs):
        num, den = (
            np.trim_zeros(as_array(polynomials[i, j], f"A polynomial of {name}"), "f")
            for polynomials in (sys.num_array, sys.den_array)
        )
        if len(num) > len(den) or not len(den):
            raise ModelError(
                f"{name} is improper, so it has no state-space form: a numerator has degree "
                f"{len(num) - 1}, and its denominator {len(den) - 1}. Add a fast pole."
            )
        entries[i].append((num / den[0], den / den[0]))
    form = _companion_form(entries)
    A, B, C, D = _without_duplicates(form, entries) if merge else form
    return state_space(A, B, C, D, sys.dt, **names_of(sys) | {"states": None})


def _companion_form(entries: Entries) -> Matrices:
    """Return controller or observer forms, one for each denominator of a column or of a row.

    For one input and one output, this is what `control.ss` gives without Slycot.
    """
    by_columns = _controller_form(list(zip(*entries, strict=True)))
    if len(entries) == len(entries[0]) == 1:
        return by_columns
    A, B, C, D = _controller_form(entries)
    return (A.T, C.T, B.T, D.T) if len(A) < len(by_columns[0]) else by_columns


def _without_duplicates(form: Matrices, entries: Entries) -> Matrices:
    """Merge the states that several entries have in common.

    Two integrators where the plant has one could not be stabilised. A pole that a zero cancels in
    its own entry stays, unconnected, if no other entry has it.
    """
    if len(entries) == len(entries[0]) == 1 or not len(form[0]):
        return form
    A, B, C = minimal_realization(*form[:3])
    if len(A) == len(form[0]):
        return form
    roots = [np.roots(den).astype(complex) for row in entries for _, den in row]
    size = max(float(np.abs(poles).max(initial=0)) for poles in roots)
    present = np.linalg.eigvals(A).astype(complex)
    for poles in roots:
        if (lost := _missing(poles, present, size)).size:
            A = scipy.linalg.block_diag(A, *map(_real_block, lost))
            present = np.concatenate([present, lost, lost[lost.imag > 0].conj()])
    if len(A) >= len(form[0]):
        return form
    hidden = len(A) - len(B)
    return A, np.pad(B, [(0, hidden), (0, 0)]), np.pad(C, [(0, 0), (0, hidden)]), form[3]


def _controller_form(columns: Entries) -> Matrices:
    D = np.zeros((len(columns[0]), len(columns)))
    parts = []
    for j, column in enumerate(columns):
        shared: dict[tuple[float, ...], Matrix] = {}
        for i, (num, den) in enumerate(column):
            padded = np.pad(num, (len(den) - len(num), 0))
            D[i, j] = padded[0]
            C = shared.setdefault(tuple(den), np.zeros((len(column), len(den) - 1)))
            C[i] = padded[1:] - padded[0] * den[1:]
        for coefficients, C in shared.items():
            n = C.shape[1]
            A, B = np.eye(n, k=-1), np.zeros((n, len(columns)))
            A[:1], B[:1, j] = np.negative(coefficients[1:]), 1
            parts.append((A, B, C))
    As, Bs, Cs = zip(*parts, strict=True)
    return scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs), D


def _missing(poles: ComplexArray, present: ComplexArray, size: float) -> ComplexArray:
    """Return the poles, one of each conjugate pair, that find no partner among those present."""
    free = list(present)
    lost = []
    for pole in poles:
        multiplicity = (np.abs(poles - pole) <= _CLUSTER * abs(pole) + _ROOT_ROUNDING * size).sum()
        reach = abs(pole) if abs(pole) > _ROOT_ROUNDING * size else size
        tolerance = reach * _ROOT_ROUNDING ** (1 / (multiplicity + 1)) + _ROOT_ROUNDING * size
        distances = np.abs(np.array(free) - pole)
        if distances.min(initial=np.inf) <= tolerance:
            free.pop(int(np.argmin(distances)))
        elif pole.imag >= 0:
            lost.append(pole)
    return np.array(lost, dtype=complex)


def _real_block(pole: complex) -> Matrix:
    if not pole.imag:
        return np.array([[pole.real]])
    return np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
