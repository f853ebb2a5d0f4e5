"""The quadratic program behind one step of a minimax search."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ctrlrobust.linalg.types import Indices, Matrix, Vector

OBJECTIVE, LIMIT, WALL = range(3)
"""The roles of a row: the largest objective is lowered, the largest positive limit is penalised,
and a wall is a linear inequality that the step must keep."""

_STEPS_PER_SIZE = 30  # SciPy's default of 3 stops short on degenerate polyhedra


class MinimaxStep(NamedTuple):
    """A step, each row's multiplier, and the decrease that the linear model promises."""

    direction: Vector
    weights: Vector
    promised: float


def minimax_step(
    values: Vector, rows: Matrix, roles: Indices, penalty: float
) -> MinimaxStep | None:
    """Minimise ``‖y‖² / 2 + t + penalty * s`` over the linear models ``values + rows @ y``.

    The objectives stay below t, the limits below ``s >= 0``, and the walls below zero. Adding a
    square in the changes of t and s keeps either from promising much more than 1, which suits
    logarithms, and makes this a least-distance problem. Its dual is one of non-negative least
    squares. None means that rounding has defeated that.
    """
    is_objective, is_limit = roles == OBJECTIVE, roles == LIMIT
    top = values[is_objective].max()
    excess = values[is_limit].max(initial=0.0)
    reach = max(1.0, 2 * excess)
    stiffness = np.sqrt(penalty / reach)
    # The variables are y, 1 + t - top and stiffness * (reach + s - excess). A last row is s >= 0.
    count, size = rows.shape
    program = np.zeros((count + 1, size + 3))
    program[:-1, :size] = -rows
    program[:-1, size] = is_objective
    program[:-1, size + 1] = is_limit / stiffness
    program[:-1, -1] = values + is_objective * (1 - top) + is_limit * (reach - excess)
    program[-1, -2:] = 1 / stiffness, reach - excess
    radius = np.sqrt(1 + penalty * reach)  # the length of the solution, if y were zero
    program[:, -1] /= radius
    lengths = np.sqrt(np.einsum("ij,ij->i", program, program)) + 1e-300
    program /= lengths[:, None]
    last = np.zeros(size + 3)
    last[-1] = 1
    try:
        dual = nnls(program.T, last, maxiter=_STEPS_PER_SIZE * (count + size))[0]
    except RuntimeError, ValueError:
        return None
    residual = dual @ program - last
    if not residual[-1] < 0:
        return None
    scale = radius / -residual[-1]
    direction = scale * residual[:size]
    reached = values + rows @ direction
    relief = excess - reached[is_limit].max(initial=0.0)
    promised = top - reached[is_objective].max() + penalty * relief
    return MinimaxStep(direction, scale * (dual / lengths)[:-1], float(promised))
