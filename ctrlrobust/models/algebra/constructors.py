"""Build uncertain systems as python-control builds known ones."""

from typing import Any

import control
import numpy as np

from ctrlrobust.checks import as_count
from ctrlrobust.errors import ModelError
from ctrlrobust.models.algebra import operations
from ctrlrobust.models.algebra.operations import Operand
from ctrlrobust.models.blocks import DynamicBlock
from ctrlrobust.models.interconnection import Labels
from ctrlrobust.models.lft.reduction import reduced
from ctrlrobust.models.lft.transformation import LFT, product, side_by_side
from ctrlrobust.models.lft.unknowns import Unknown, as_name
from ctrlrobust.models.rational.ratios import Ratio, realize_ratios
from ctrlrobust.models.rational.realization import as_entries, realize
from ctrlrobust.models.systems import Timebase, as_timebase, common_timebase, names_of
from ctrlrobust.models.uncertain import UncertainSystem


def ss(
    A: Any,
    B: Any = None,
    C: Any = None,
    D: Any = 0,
    dt: Timebase = None,
    *,
    mass: Any = None,
    inputs: Labels = None,
    outputs: Labels = None,
    states: Labels = None,
    name: str | None = None,
) -> UncertainSystem:
    """Return the system ``x' = A x + B u``, ``y = C x + D u``, whose entries may be uncertain.

    The result is exact for any rational dependence on the parameters, and repeats each of them as
    seldom as a search can manage. ``ss(sys, inputs=...)`` names the signals of an existing system,
    and ``ss(matrix)`` is a static gain.

    Parameters
    ----------
    A, B, C, D : array_like
        Matrices of numbers and functions of `Parameter`. A number D fills the matrix.
    dt : float or True, optional
        The sampling time. Time is continuous by default.
    mass : array_like, optional
        A matrix E, which may be uncertain too, for ``E x' = A x + B u``. It must be invertible.
    inputs, outputs, states : str or sequence of str, optional
        The names of the signals, as in `control.ss`.
    name : str, optional
        The name of the system.

    Returns
    -------
    UncertainSystem
        It has a block for each parameter, in alphabetical order.

    Raises
    ------
    ModelError
        If shapes do not fit, two parameters share a name, or ``mass`` is singular in the ranges.

    See Also
    --------
    tf, Dynamics, delay

    Examples
    --------
    >>> from ctrlrobust import Parameter
    >>> m, c, k = Parameter("m", 2, 4), Parameter("c", 0.8, 1.2), Parameter("k", 1, 3)
    >>> plant = ss([[0, 1], [-k / m, -c / m]], [[0], [1 / m]], [[1, 0]], 0)
    >>> [(block.name, block.shape) for block in plant.blocks]
    [('c', (1, 1)), ('k', (1, 1)), ('m', (1, 1))]
    """
    names: dict[str, Any] = {"inputs": inputs, "outputs": outputs, "states": states, "name": name}
    dt = as_timebase(dt)
    if B is None and C is None and mass is None:
        return _renamed(A, dt, names)
    if B is None or C is None:
        raise ModelError("ss takes one system, or the matrices A, B, C and D.")
    matrix, n = _system_matrix(A, B, C, D)
    lft = realize(matrix)
    if mass is not None:
        E = reduced(realize(_shaped(mass, "mass", n, n)))
        inverse = E.inverse("The model is ill posed: mass is singular at the nominal values.")
        operations.require_well_posed(inverse, "mass")
        lft = product(side_by_side([inverse, LFT.constant(np.eye(len(matrix) - n))]), lft)
    return operations.system_of(lft.with_states([None] * n, 0 if dt is None and n else dt), **names)


def tf(
    num: Any,
    den: Any = None,
    dt: Timebase = None,
    *,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> UncertainSystem:
    """Return the transfer function ``num / den``, whose coefficients may be uncertain.

    No pole is cancelled. A formula in ``s = control.tf("s")``, such as ``k / (tau * s + 1)``, gives
    the same system.

    Parameters
    ----------
    num, den : array_like
        Numbers and functions of `Parameter`, from the highest power down. For several inputs or
        outputs, ``num[i][j]`` leads from input j to output i, and ``den`` is nested alike or is
        one polynomial for all entries.
    dt : float or True, optional
        The sampling time. Time is continuous by default.
    inputs, outputs : str or sequence of str, optional
        The names of the signals, as in `control.tf`.
    name : str, optional
        The name of the system.

    Returns
    -------
    UncertainSystem
        It has a block for each parameter, in alphabetical order.

    Raises
    ------
    ModelError
        If it is improper, or the first coefficient of ``den`` can vanish.

    See Also
    --------
    ss, Dynamics, delay

    Examples
    --------
    >>> from ctrlrobust import Parameter
    >>> lag = tf([Parameter("gain", 1, 3)], [Parameter("tau", 0.5, 1.5), 1])
    >>> lag.at({"tau": 0.5}).poles().real
    array([-2.])
    """
    names: dict[str, Any] = {"inputs": inputs, "outputs": outputs, "name": name}
    dt = as_timebase(dt)
    if den is None:
        if isinstance(num, str):
            return control.tf(num) if dt is None else control.tf(num, dt=dt)  # type: ignore[no-any-return]
        return _renamed(num, dt, names)
    nums, dens = _polynomials(num, "num"), _polynomials(den, "den")
    shape = len(nums), len(nums[0])
    if (len(dens), len(dens[0])) == (1, 1):
        dens = [dens[0] * shape[1]] * shape[0]
    if (len(dens), len(dens[0])) != shape:
        raise ModelError(
            f"num has {shape[0]} rows of {shape[1]} polynomials, but den has {len(dens)} of "
            f"{len(dens[0])}."
        )
    if dt is None and any(len(entry) > 1 for row in (*nums, *dens) for entry in row):
        dt = 0
    entries = [
        [Ratio.of(*pair, dt) for pair in zip(*row, strict=True)]
        for row in zip(nums, dens, strict=True)
    ]
    if shape == (1, 1):
        return operations.of_ratio(entries[0][0], **names)
    return operations.system_of(realize_ratios(entries, dt), **names)


class Dynamics(UncertainSystem):
    """Unmodelled dynamics: any stable linear system whose peak gain is at most the level.

    Multiply it by a stable, proper weight whose gain says how large the error may be at each
    frequency. It is an `UncertainSystem` whose nominal value is zero, and fits continuous and
    discrete time.

    With ``time_varying=True`` it may vary in time, but it is still linear: the algebra takes
    ``D * a + D * b`` for ``D * (a + b)``. Where a diagram uses it only once, that proof also holds
    for a nonlinear operator. For a nonlinear function that is used more often, see `Nonlinearity`.

    Parameters
    ----------
    name : str
        What results call it. Dynamics with the same name and shape are the same system.
    shape : (int, int)
        Its numbers of outputs and inputs.

    See Also
    --------
    fit_weight : a weight that covers given plants.

    Examples
    --------
    A lag that is right to 20% at low frequencies, and unknown above 10 rad/s:

    >>> weight = control.tf([0.1, 0.2], [0.05, 1])
    >>> plant = control.tf(1, [1, 1]) * (1 + weight * Dynamics("delta"))
    >>> [block.name for block in plant.blocks]
    ['delta']
    """

    def __init__(self, name: str, shape: tuple[int, int] = (1, 1)) -> None:
        sizes = [as_count(size, "shape", 1) for size in np.array(shape, dtype=object).flat]
        if len(sizes) not in (1, 2):
            raise ModelError(f"shape must be (outputs, inputs), not {shape!r}.")
        unknown = Unknown(DynamicBlock, as_name(name), (sizes[0], sizes[-1]))
        system = UncertainSystem._of_lft(
            LFT.of_unknown(unknown), [unknown], name=name.replace(".", "_")
        )
        vars(self).update(vars(system))


def _renamed(value: Any, dt: Timebase, names: dict[str, Any]) -> UncertainSystem:
    """Return any operand as an uncertain system, with the names that are given replaced."""
    operand = Operand(value, "sys")
    known = value.nominal if isinstance(value, UncertainSystem) else value
    kept = names_of(known) if isinstance(known, control.InputOutputSystem) else {}
    if not isinstance(known, control.StateSpace):
        kept.pop("states", None)
    kept |= {key: given for key, given in names.items() if given is not None}
    lft = operand.lft
    lft = LFT(lft.A, lft.B, lft.C, lft.D, lft.diagonal, common_timebase(lft.dt, dt))
    system = UncertainSystem._of_lft(lft, lft.unknowns, **kept)
    if isinstance(value, UncertainSystem):
        system._crossed, system._keeps_loops = value._crossed, value._keeps_loops
        system._exact = value._exact
    return system


def _system_matrix(A: Any, B: Any, C: Any, D: Any) -> tuple[Any, int]:
    """Return ``[[A, B], [C, D]]`` and the number of states."""
    A = as_entries(A, "A")
    if not A.size:
        return _shaped(D, "D", None, None), 0
    n = len(np.atleast_2d(A))
    A, B, C = _shaped(A, "A", n, n), _shaped(B, "B", n, None), _shaped(C, "C", None, n)
    D = as_entries(D, "D")
    shape = len(C), B.shape[1]
    D = np.full(shape, D) if D.ndim == 0 else _shaped(D, "D", *shape)
    return np.block([[A, B], [C, D]]), n


def _shaped(value: Any, name: str, rows: int | None, columns: int | None) -> Any:
    """Return a matrix. A flat list is a column if it has ``rows`` entries, else a row."""
    entries = as_entries(value, name)
    is_column = entries.ndim == 1 and len(entries) == rows and columns in (None, 1)
    matrix = entries[:, None] if is_column else np.atleast_2d(entries)
    wanted = rows or len(matrix), columns or matrix.shape[-1]
    if matrix.shape != wanted:
        raise ModelError(f"{name} must have shape {wanted}, but its shape is {entries.shape}.")
    return matrix


def _polynomials(value: Any, name: str) -> list[list[Any]]:
    """Return one polynomial, or nested lists of them, as rows of polynomials."""

    def is_list(item: Any) -> bool:
        return isinstance(item, list | tuple) or np.ndim(item) > 0

    if not (is_list(value) and len(value) and is_list(value[0])):
        value = [[value]]
    if not all(is_list(row) and len(row) == len(value[0]) > 0 for row in value):
        raise ModelError(f"{name} must be a polynomial, or rows of equally many polynomials.")
    rows = [[np.atleast_1d(as_entries(entry, name)) for entry in row] for row in value]
    if any(entry.ndim > 1 or not entry.size for row in rows for entry in row):
        raise ModelError(f"Each polynomial in {name} must be a flat list of coefficients.")
    return rows
