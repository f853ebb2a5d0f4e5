"""Make the optimum unique: of all optimal points, take the one of least Euclidean norm.

The scenario theorems need a rule that does not depend on which scenarios were drawn or on their
order, and a solver's own choice depends on both. Here the optimal face is identified first, so a
program whose optimum is unique already pays one rank test, and its optimum does not move.
"""

import numpy as np
import scipy.linalg

from ctrlrobust.conic.checked.cones import LinearCone
from ctrlrobust.conic.checked.precision import GAP, Precision, size
from ctrlrobust.conic.checked.program import CheckedPoint, FiniteProgram
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.optimize.least_distance import least_distance


def least_optimum(program: FiniteProgram, point: CheckedPoint, scale: Vector) -> Vector:
    """Return the optimum with the least ``‖scale * x‖``, given any one optimum."""
    x = point.x
    if program.cones and _is_pinned(program, x):
        return x
    directions, face = _optimal_face(program, point)
    if not directions.size:
        return x
    for _ in range(3):  # a start far from the answer leaves rounding that another step removes
        moved = x + _step_to_least(face, directions, x, x - point.x, scale)
        if not _is_as_good(program, moved, point.x):
            break
        x, shrunk = moved, size(moved) < size(x) / 100
        if not shrunk:
            break
    return x


def _is_pinned(program: FiniteProgram, x: Vector) -> bool:
    """Tell whether the tight cones alone leave no step, which spares a look at the slack ones."""
    tight = program.precision.tight(x)
    near = [cones[k] for cones in program.batches for k in np.flatnonzero(cones.margin(x) < tight)]
    held = np.vstack([program.c, program.A, *(cone.face(x, tight)[0] for cone in near)])
    return not _free_directions(held, program.precision).size


def _free_directions(held: Matrix, precision: Precision) -> Matrix:
    _, values, directions = scipy.linalg.svd(
        held, full_matrices=len(held) < held.shape[1], lapack_driver="gesvd"
    )
    rank = np.count_nonzero(values > min(precision.violation, precision.margin))
    return np.asarray(directions[rank:].T)


def _is_as_good(program: FiniteProgram, x: Vector, optimum: Vector) -> bool:
    as_cheap = program.c @ (x - optimum) <= GAP / 10 * size(program.c @ optimum)
    return bool(as_cheap and program.violation(x) <= program.precision.feasible(optimum))


def _optimal_face(program: FiniteProgram, point: CheckedPoint) -> tuple[Matrix, FiniteProgram]:
    """Return a basis of the steps that keep the cost, and the constraints that remain on a step."""
    x, rows, precision = point.x, program.rows, program.precision
    if program.cones:  # an interior-point method ends in the face's relative interior
        faces = [cone.face(x, precision.tight(x)) for cone in (rows, *program.cones)]
    else:  # the simplex method ends at a vertex, where only the multipliers tell
        priced = point.linear_duals * np.linalg.norm(rows.slope, axis=1) > precision.margin
        faces = [(rows.slope[priced], LinearCone(rows.slack(x), rows.slope)[~priced])]
    held = np.vstack([program.c, program.A, *(normals for normals, _ in faces)])
    remaining = FiniteProgram.unconstrained(x).adding(rest for _, rest in faces)
    return _free_directions(held, precision), remaining


def _step_to_least(
    face: FiniteProgram, directions: Matrix, x: Vector, taken: Vector, scale: Vector
) -> Vector:
    """Return the step along ``directions``, beyond the one ``taken``, that shortens x the most."""
    Q, R = np.linalg.qr(scale[:, None] * directions)
    position = Q.T @ (scale * x)
    length = np.linalg.norm(position)
    if length == 0:
        return np.zeros_like(x)
    # In the coordinates v of a step ``basis @ (v - position)``, the task is to minimise ‖v‖ <= 1.
    basis = length * scipy.linalg.solve_triangular(R, directions.T, trans="T").T
    position /= length
    origin = taken - basis @ position
    nearest = FiniteProgram.unconstrained(np.zeros_like(position)).adding(
        type(cone)(cone.slack(origin), cone.slope @ basis) for cone in (face.rows, *face.cones)
    )
    v = _least_distance(nearest.rows, position)
    if any(cone.margin(v) < 0 for cone in nearest.cones):
        solution = nearest.solve_cones(quadratic=np.eye(len(v)))
        v = solution.x if solution.found else position
    return basis @ (v - position)


def _least_distance(rows: LinearCone, feasible: Vector) -> Vector:
    """Return the shortest v that satisfies ``rows``, exactly, by non-negative least squares."""
    # The known point must stay feasible despite rounding, or a face of one point would be empty.
    h = np.maximum(rows.offset, rows.slope @ feasible) + 1e-14
    if not h.size:
        return np.zeros_like(feasible)
    found = least_distance(-rows.slope, -h)
    # The known point has length one, so an answer that is much longer is rounding.
    return found[0] if found is not None and found[0] @ found[0] < 3 else feasible
