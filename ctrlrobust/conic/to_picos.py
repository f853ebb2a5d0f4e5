"""Cone constraints as PICOS constraints: for the user's model, and for QICS."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ctrlrobust.conic import Solution, solve_picos
from ctrlrobust.conic.backends.cvxopt_sparse import to_cvxopt
from ctrlrobust.conic.sparse_affine import SparseAffine
from ctrlrobust.linalg.types import Vector
from ctrlrobust.runtime.imports import require_extra

type Members = Sequence[tuple[str, SparseAffine]]
"""The name of each cone, and the array that must lie in it."""


def solve_with_qics(members: Members, size: int, c: Vector) -> Solution:
    """Minimise ``c @ x`` over a program with exponential cones, which CVXOPT lacks."""
    import picos

    require_qics()
    x = picos.RealVariable("x", size)
    problem = picos.Problem()
    problem.minimize = picos.Constant(c).T * x
    problem.add_list_of_constraints(list(to_picos(members, size, {x: np.arange(size)})))
    solution = solve_picos(problem, "qics")
    return (
        Solution(solution.status, np.ravel(x.np2d), solution.value) if solution.found else solution
    )


def require_qics() -> None:
    require_extra("qics", "qics", "The exponential cone of the entropy set, which CVXOPT lacks,")


def to_picos(members: Members, size: int, columns: dict[Any, Any]) -> Iterator[Any]:
    """Yield the PICOS constraints of some cones. ``columns`` places each PICOS variable in x."""
    for cone, member in members:
        linear = cone in ("zero", "nonnegative")
        for part in [member] if linear else (member[k] for k in range(len(member))):
            yield _constraint(cone, _expression(part, size, columns))


def _expression(member: SparseAffine, size: int, columns: dict[Any, Any]) -> Any:
    from picos.expressions import AffineExpression

    linear = member.widened(size)
    slopes = {(variable,): linear[:, places] for variable, places in columns.items()}
    terms = {key: to_cvxopt(slope) for key, slope in slopes.items() if slope.nnz}
    shape = (*member.shape, 1)[:2]  # a matrix is symmetric, so its order of entries is no matter
    return AffineExpression(
        "counterpart", shape, {(): to_cvxopt(member.constant.reshape(-1, 1)), **terms}
    )


def _constraint(cone: str, member: Any) -> Any:
    import picos

    if cone == "second-order":
        return member << picos.soc()
    if cone == "exponential":
        return member << picos.expcone()
    if cone == "semidefinite":
        return member >> 0
    return member == 0 if cone == "zero" else member >= 0
