"""Linear and integer programs, through the HiGHS that SciPy ships.

HiGHS has absolute tolerances near 1e-7 and drops coefficients below 1e-9: scale the data first.
"""

import math
from typing import Any, Literal

import numpy as np
from scipy import optimize

from ctrlrobust.conic.solution import Solution, Status
from ctrlrobust.linalg.types import Vector

type Rows = tuple[Any, Vector]
"""A dense or sparse matrix and its right-hand side."""

_INFEASIBLE, _UNBOUNDED, _UNDECIDED = 2, 3, 4  # SciPy's codes


def solve_linear_program(
    c: Vector,
    *,
    linear: Rows | None = None,
    equality: Rows | None = None,
    bounds: tuple[Vector | float, Vector | float] = (-math.inf, math.inf),
    method: Literal["highs", "highs-ds", "highs-ipm"] = "highs",
    tolerance: float = 1e-9,
    time_limit: float = math.inf,
) -> Solution:
    """Minimise ``c @ x`` subject to ``G x <= h``, ``A x = b`` and bounds, at a vertex."""
    G, h = linear or (None, None)
    A, b = equality or (None, None)
    box = np.column_stack([np.broadcast_to(side, len(c)) for side in bounds])
    options = {
        "primal_feasibility_tolerance": tolerance,
        "dual_feasibility_tolerance": tolerance,
        "time_limit": time_limit,
    }
    result = optimize.linprog(c, G, h, A, b, box, method, options=options)
    if result.status in (_INFEASIBLE, _UNDECIDED):  # presolve may take unbounded for infeasible
        result = optimize.linprog(c, G, h, A, b, box, method, options=options | {"presolve": False})
    if result.status != 0:
        return _failure(result)
    return Solution(
        "optimal",
        result.x,
        value=result.fun,
        bound=result.fun,
        linear_duals=-result.ineqlin.marginals,
        equality_duals=-result.eqlin.marginals,
    )


def solve_integer_program(
    c: Vector,
    *,
    linear: Rows | None = None,
    equality: Rows | None = None,
    bounds: tuple[Vector | float, Vector | float] = (0, 1),
    integer: Any = True,
    presolve: bool = False,
    time_limit: float = math.inf,
) -> Solution:
    """Minimise ``c @ x`` with whole numbers where the mask ``integer`` says so.

    No relative gap is allowed, but HiGHS keeps an absolute one of 1e-6. Out of time, the status is
    ``"inaccurate"`` with the best point and bound so far. Presolve is off unless asked for,
    because in HiGHS 1.12 it can cut off the optimum and still report success.
    """
    constraints = []
    if linear:
        constraints.append(optimize.LinearConstraint(linear[0], ub=linear[1]))
    if equality:
        constraints.append(optimize.LinearConstraint(equality[0], equality[1], equality[1]))
    result = optimize.milp(
        c,
        integrality=np.broadcast_to(integer, len(c)).astype(int),
        bounds=optimize.Bounds(*bounds),
        constraints=constraints,
        options={"mip_rel_gap": 0, "presolve": presolve, "time_limit": time_limit},
    )
    if result.x is None:
        return _failure(result)
    return Solution(
        "optimal" if result.status == 0 else "inaccurate",
        result.x,
        value=result.fun,
        bound=result.fun if result.mip_dual_bound is None else result.mip_dual_bound,
        reason=result.message,
    )


def _failure(result: optimize.OptimizeResult) -> Solution:
    """Say why there is no point. SciPy gives a model that HiGHS refuses the code of infeasible."""
    if result.status == _INFEASIBLE and "model error" in result.message.lower():
        return Solution(
            "unknown",
            reason="HiGHS refused the model, as it does when a coefficient reaches 1e15 or a "
            "limit 1e20. Rescale the data.",
        )
    if result.status == _INFEASIBLE:
        return Solution("infeasible", reason=result.message)
    status: Status = "unbounded" if result.status == _UNBOUNDED else "unknown"
    return Solution(status, reason=result.message)
