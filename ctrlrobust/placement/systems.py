"""The forms that a plant may take for placement: also sparse, a pyMOR model, or a graph."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import control
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, eigs, eigsh

from ctrlrobust.checks import as_array, as_matrix, as_number
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.lowrank import factorize
from ctrlrobust.linalg.types import EPS, Matrix
from ctrlrobust.models.interconnection import Partition
from ctrlrobust.models.systems import as_system, is_system, state_space
from ctrlrobust.models.uncertain import PolytopicSystem, UncertainSystem
from ctrlrobust.runtime.limits import fits_in_memory

DENSE_BYTES = 100.0
"""What a dense Gramian takes for each entry of A, with its Schur form and its residual."""

_SMALL_GRAPH = 100  # nodes up to which all eigenvalues cost less than ARPACK's one
_ARPACK_RESTARTS = 300  # enough unless the largest eigenvalues are clustered, as on a long path
SINGULAR_MASS = (
    "mass is singular, so some equations are algebraic. Eliminate their variables first: placement "
    "needs E x' = A x + B u with an invertible E."
)


@dataclass(frozen=True, eq=False)
class SparseSystem:
    """``mass x' = A x + B u`` and ``y = C x + D u`` in sparse matrices. No mass is the identity."""

    A: sp.csr_array
    B: sp.csr_array
    C: sp.csr_array
    D: sp.csr_array
    dt: Any = 0
    mass: sp.csr_array | None = None
    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None

    @property
    def nstates(self) -> int:
        """The number of states."""
        return int(self.A.shape[0])

    @property
    def input_labels(self) -> list[str]:
        """The names of the inputs; by default python-control's."""
        return list(self.inputs or (f"u[{i}]" for i in range(self.B.shape[1])))

    @property
    def output_labels(self) -> list[str]:
        """The names of the outputs; by default python-control's."""
        return list(self.outputs or (f"y[{i}]" for i in range(self.C.shape[0])))

    @property
    def can_be_dense(self) -> bool:
        """Whether this machine has the memory for the dense methods."""
        return fits_in_memory(DENSE_BYTES * self.nstates**2)

    def to_dense(self) -> control.StateSpace:
        """Return the same system, with the mass matrix divided out."""
        A, B = self.A.toarray(), self.B.toarray()
        if self.mass is not None:
            factors = factorize_mass(self.mass)
            A, B = factors.solve(A), factors.solve(B)
        names = {"inputs": self.inputs, "outputs": self.outputs}
        # python-control reserves the full stop, which the name of a graph's node may hold.
        legal = {k: [name.replace(".", "_") for name in v] for k, v in names.items() if v}
        unique = {kind: labels for kind, labels in legal.items() if len(set(labels)) == len(labels)}
        return state_space(A, B, self.C.toarray(), self.D.toarray(), self.dt, **unique)


type AnySystem = control.StateSpace | SparseSystem


def is_plant(item: Any) -> bool:
    """Tell a system, or a tuple of its matrices, from one matrix."""
    if isinstance(item, tuple | list) and item:
        first = item[0]
        if isinstance(first, tuple | list):
            return bool(first) and isinstance(first[0], tuple | list | np.ndarray)
        return getattr(first, "ndim", 0) == 2
    return is_system(item) or isinstance(item, SparseSystem) or _is_graph(item) or _is_pymor(item)


def as_any_system(item: Any, name: str, mass: Any = None) -> AnySystem:
    """Return a checked system, which is sparse if it came so or has a mass matrix."""
    system: AnySystem
    if isinstance(item, SparseSystem):
        system = item
    elif _is_graph(item):
        system = _from_graph(item, name)
    elif _is_pymor(item):
        system = _from_pymor(item, name)
    elif isinstance(item, tuple | list) and 2 <= len(item) <= 5 and sp.issparse(item[0]):
        system = _from_matrices(name, *item)
    else:
        system = as_system(item, name)
    return system if mass is None else _with_mass(system, mass, name)


def signal_names(sys: AnySystem, dual: bool) -> list[str]:
    """Return the names of the inputs, or for sensors the outputs."""
    names, count = (
        (sys.output_labels, sys.C.shape[0]) if dual else (sys.input_labels, sys.B.shape[1])
    )
    if len(names) == count:
        return list(names)
    return [f"{'y' if dual else 'u'}[{i}]" for i in range(count)]  # they were not unique


def wired(sys: Any, dual: bool, wiring: Matrix, names: list[str]) -> Any:
    """Return a plant, model or sampler with only the chosen inputs, or for sensors outputs."""
    if isinstance(sys, SparseSystem):
        M = sp.csr_array(wiring)
        if dual:
            return replace(sys, C=M.T @ sys.C, D=M.T @ sys.D, outputs=names)
        return replace(sys, B=sys.B @ M, D=sys.D @ M, inputs=names)
    if isinstance(sys, PolytopicSystem):
        return PolytopicSystem(wired(vertex, dual, wiring, names) for vertex in sys.vertices)
    if isinstance(sys, UncertainSystem):
        return sys._changed(partial(_wired_parts, dual, wiring, names))
    if not isinstance(sys, control.StateSpace):
        return partial(draw_wired, sys, dual, wiring, names)
    others = sys.input_labels if dual else sys.output_labels
    if dual:
        B, C, D = sys.B, wiring.T @ sys.C, wiring.T @ sys.D
    else:
        B, C, D = sys.B @ wiring, sys.C, sys.D @ wiring
    inputs, outputs = (others, names) if dual else (names, others)
    labels = {"states": sys.state_labels, "inputs": inputs, "outputs": outputs}
    sizes = len(B), B.shape[1], len(C)
    unique = {k: v for (k, v), size in zip(labels.items(), sizes, strict=True) if len(v) == size}
    return state_space(sys.A, B, C, D, sys.dt, **unique)


def _wired_parts(dual: bool, wiring: Matrix, names: list[str], parts: Partition) -> Partition:
    parts = parts._replace(nominal=wired(parts.nominal, dual, wiring, names))
    if dual:
        return parts._replace(left_output=wiring.T @ parts.left_output)
    return parts._replace(right_input=parts.right_input @ wiring)


def draw_wired(
    sampler: Any, dual: bool, wiring: Matrix, names: list[str], rng: np.random.Generator
) -> Any:
    """Draw a plant, and keep the chosen signals."""
    return wired(as_any_system(sampler(rng), "The sampler's plant"), dual, wiring, names)


def factorize_mass(mass: sp.csr_array) -> Any:
    """Return the factors of a mass matrix that is invertible to working precision."""
    factors = factorize(mass)
    if factors is None:
        raise ModelError(SINGULAR_MASS)
    # Each pivot is compared with its own column, so that the states' units play no part.
    columns = np.empty(mass.shape[0])
    columns[factors.perm_c] = abs(mass).max(axis=0).toarray().ravel()
    if (np.abs(factors.U.diagonal()) <= 32 * EPS * columns).any():
        raise ModelError(SINGULAR_MASS)
    return factors


def as_sparse(
    value: Any, name: str, rows: int | None = None, columns: int | None = None
) -> sp.csr_array:
    """Return a sparse copy of a finite real matrix. A flat list is read as by `as_matrix`."""
    if not sp.issparse(value) or value.ndim == 1:
        return sp.csr_array(as_matrix(value, name, rows, columns))
    matrix = sp.csr_array(value, copy=True)
    matrix.data = as_array(
        matrix.data, f"The list of stored entries of {name[0].lower()}{name[1:]}"
    )
    if rows not in (None, matrix.shape[0]) or columns not in (None, matrix.shape[1]):
        wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise ModelError(f"{name} must have shape ({wanted}), but its shape is {matrix.shape}.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _from_matrices(
    name: str, A: Any, B: Any, C: Any = None, D: Any = 0, dt: Any = 0
) -> SparseSystem:
    A = as_sparse(A, f"The matrix A of {name}")
    states = A.shape[0]
    if A.shape[1] != states:
        raise ModelError(f"The matrix A of {name} must be square, but its shape is {A.shape}.")
    B = as_sparse(B, f"The matrix B of {name}", rows=states)
    C = as_sparse(sp.eye_array(states) if C is None else C, f"The matrix C of {name}", None, states)
    shape = C.shape[0], B.shape[1]
    if D is None or np.isscalar(D):
        D = np.full(shape, D) if D else sp.csr_array(shape)
    if dt is not None and dt is not True and dt is not False:
        dt = as_number(dt, f"The time step of {name}", at_least=0)
    return SparseSystem(A, B, C, as_sparse(D, f"The matrix D of {name}", *shape), dt)


def _with_mass(system: AnySystem, mass: Any, name: str) -> SparseSystem:
    if isinstance(system, control.StateSpace):
        A, B, C, D = map(sp.csr_array, (system.A, system.B, system.C, system.D))
        system = SparseSystem(
            A, B, C, D, system.dt, None, system.input_labels, system.output_labels
        )
    if system.mass is not None:
        raise ModelError(f"{name} has a mass matrix of its own, so leave mass out.")
    states = system.nstates
    if not sp.issparse(mass) and np.shape(mass) == (states,):
        mass = sp.diags_array(as_array(mass, "mass"))
    return replace(system, mass=as_sparse(mass, "mass", states, states))


def _is_pymor(item: Any) -> bool:
    return type(item).__module__.startswith("pymor.") and hasattr(item, "to_abcde_matrices")


def _from_pymor(model: Any, name: str) -> SparseSystem:
    if model.parametric:
        raise ModelError(
            f"{name} is a parametric pyMOR model. Pass its matrices for given parameters, "
            "from to_abcde_matrices(mu=...)."
        )
    A, B, C, D, E = model.to_abcde_matrices()
    system = _from_matrices(name, A, B, C, D, model.sampling_time)
    return system if E is None else _with_mass(system, E, name)


def _is_graph(item: Any) -> bool:
    networkx = sys.modules.get("networkx")  # without it there is no graph, and it loads slowly
    return networkx is not None and isinstance(item, networkx.Graph)


def _from_graph(graph: Any, name: str) -> SparseSystem:
    """Return the discrete system of network control, with an input and an output at each node.

    Its A is the weighted adjacency matrix over one plus its spectral radius, which makes it stable.
    An edge from u to v lets u drive v.
    """
    import networkx

    if not len(graph):
        raise ModelError(f"{name} is a graph with no nodes.")
    try:
        weights = networkx.to_scipy_sparse_array(graph, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f'Every "weight" of an edge of {name} must be a number: {error}'
        ) from error
    adjacency = as_sparse(weights.T, f"The adjacency matrix of {name}")
    names = [str(node) for node in graph]
    if len(set(names)) < len(names):
        raise ModelError(f"Two nodes of {name} have the same name when written as text.")
    identity = sp.eye_array(len(names), format="csr")
    A = adjacency / (1 + _spectral_radius(adjacency, not graph.is_directed()))
    return SparseSystem(A, identity, identity, sp.csr_array(A.shape), True, None, names, names)


def _spectral_radius(matrix: sp.csr_array, symmetric: bool) -> float:
    order = matrix.shape[0]
    if not matrix.nnz:
        return 0.0
    # A directed graph's eigenvalues may be defective, and those of a dense matrix's triangular
    # parts are then exact where ARPACK's are not.
    dense_is_possible = fits_in_memory(DENSE_BYTES * order**2)
    if order > _SMALL_GRAPH and (symmetric or not dense_is_possible):
        start = np.random.default_rng(0).uniform(0.5, 1.5, order)
        restarts = _ARPACK_RESTARTS if dense_is_possible else None
        try:
            largest = (eigsh if symmetric else eigs)(matrix, 1, v0=start, maxiter=restarts)[0]
            return float(np.abs(largest).max())
        except ArpackError as error:
            if not dense_is_possible:
                raise ModelError(
                    "The graph's spectral radius was not found. Pass its system as matrices."
                ) from error
    dense: Matrix = matrix.toarray()
    return float(
        np.abs((scipy.linalg.eigvalsh if symmetric else scipy.linalg.eigvals)(dense)).max()
    )
