"""Convert what users call a system to a checked `control.StateSpace`, and build new ones."""

import math
import re
from typing import Any, ClassVar

import control
import numpy as np
import scipy.signal

from ctrlrobust.checks import as_array, as_matrix, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.models.companion import companion_form, without_duplicates
from ctrlrobust.runtime.storage import storable

type SystemLike = Any
"""A StateSpace, a TransferFunction, a SciPy LTI system, or a tuple (A, B[, C[, D[, dt]]])."""

type Timebase = float | bool | None
"""python-control's ``dt``: 0, a sampling time, True for any sampling time, or None for either."""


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
    """Convert with every pole kept. Without ``merge``, poles of several entries may repeat."""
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
    form = companion_form(entries)
    A, B, C, D = without_duplicates(form, entries) if merge else form
    return state_space(A, B, C, D, sys.dt, **names_of(sys) | {"states": None})
