"""A polytope as a system with parameters, so that the proofs for constant ones apply to it.

A polytope whose vertices are the corners of a box has that box's parameters. Any other is
``V0 + t0 (V1 - V0 + t1 (V2 - V1 + ...))``. Each t lies between 0 and 1.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ctrlrobust.linalg.types import EPS, Matrix
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.models.algebra.constructors import ss
from ctrlrobust.models.interconnection import system_matrix
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.rational.expressions import Parameter
from ctrlrobust.models.uncertain import UncertainSystem

_MOST_VERTICES = 5  # of a polytope that is no box: the proofs suit up to four parameters


class ParametricPolytope(NamedTuple):
    """The plants of a polytope at some level, as a system at level 1."""

    system: UncertainSystem
    level: float
    vertices: int
    is_box: bool

    @classmethod
    def of(
        cls, model: PolytopicSystem, level: float, *, with_outputs: bool = True
    ) -> "ParametricPolytope | None":
        """Return None if it takes many parameters. Without the outputs, they are the states."""
        n, dt = model.nominal.nstates, model.nominal.dt
        rows = slice(None if with_outputs else n)
        center = system_matrix(model.nominal)[rows]
        vertices = np.array([system_matrix(each)[rows] for each in model.vertices])
        vertices = vertices if level == 1 else center + level * (vertices - center)
        edges = _edges_of_box(vertices)
        if edges is None and len(vertices) > _MOST_VERTICES:
            return None
        steps = np.diff(vertices, axis=0) if edges is None else edges
        change: Any = 0
        for k, step in reversed([*enumerate(steps)]):
            share = Parameter(f"t{k}", 0, 1)
            change = share * (step + change) if edges is None else share * step + change
        M = vertices[0] + change
        C, D = (M[n:, :n], M[n:, n:]) if with_outputs else (np.eye(n), 0)
        return cls(ss(M[:n, :n], M[:n, n:], C, D, dt), level, len(vertices), edges is not None)

    def weights(self, perturbation: Any) -> list[float]:
        """Turn values of the system's blocks into the argument of the polytope's ``at``."""
        values = self.system.parameter_values(perturbation)
        count = (self.vertices - 1).bit_length() if self.is_box else self.vertices - 1
        t = np.array([values.get(f"t{k}", 0.5) for k in range(count)])
        if self.is_box:
            weights = np.prod([*itertools.product(*zip(1 - t, t, strict=True))], axis=1)
        else:
            weights = np.cumprod([1, *t]) * np.append(1 - t, 1)
        return [float(w) for w in self.level * weights + (1 - self.level) / self.vertices]


def as_parametric(model: Model, level: float) -> tuple[UncertainSystem, float] | None:
    """Return a system and a level that hold the same A and B; None if it takes many parameters."""
    if not isinstance(model, PolytopicSystem):
        return model, level
    found = ParametricPolytope.of(model, level, with_outputs=False)
    return None if found is None else (found.system, 1.0)


def _edges_of_box(vertices: Matrix) -> Matrix | None:
    """Return the edges, if the vertices are a box's corners in the order of `itertools.product`."""
    count = (len(vertices) - 1).bit_length()
    if len(vertices) != 2**count:
        return None
    edges = vertices[2 ** np.arange(count)[::-1]] - vertices[0]
    corners = np.array(list(itertools.product((0.0, 1), repeat=count)))
    misfit = np.abs(vertices[0] + np.tensordot(corners, edges, 1) - vertices)
    return edges if (misfit <= 16 * count * EPS * np.abs(vertices).max(axis=0)).all() else None
