"""One plant's least quadratic cost, as a function of the actuators that it has.

With the candidates chosen in the shares z, the Riccati equation holds ``G = Σ z_i B_i B_i' / r_i``,
and the cost is ``trace(P W)``, for the covariance W of the disturbance. It is convex in z, and its
gradient is a trace score. The Kalman filter's error is the same function of the dual plant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctrlrobust.checks import as_array, as_symmetric, as_vector
from ctrlrobust.errors import CtrlRobustError, InconclusiveError, InfeasibleError, ModelError
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.riccati import solve_riccati
from ctrlrobust.linalg.riccati_doubling import solve_by_doubling
from ctrlrobust.linalg.riccati_update import input_savings
from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.linalg.types import Indices, Matrix, Vector, square_root, symmetric
from ctrlrobust.models.fixed_modes import fixed_mode
from ctrlrobust.models.regions import PoleRegion
from ctrlrobust.models.specification import as_directions
from ctrlrobust.models.systems import is_discrete
from ctrlrobust.placement.candidates import Candidates
from ctrlrobust.placement.family import Member
from ctrlrobust.placement.plants import dense_system, state_weight

_BATCH_ENTRIES = 40_000  # of the matrices that are solved together: about what a cache holds


class InputWeights(NamedTuple):
    """The weight of each candidate's inputs, once all the inputs are mixed by ``whitener``."""

    each: Vector
    whitener: Matrix | None = None


def as_effort(
    value: Any, name: str, candidates: Candidates, signals: int, count: int
) -> InputWeights:
    """Check a number, a value for each candidate, or the weight of the signals in their groups."""
    array = as_array(1 if value is None else value, name)
    if array.ndim == 2 and array.shape[0] == array.shape[1]:
        diagonal = np.diag(array)
        if np.count_nonzero(array) == np.count_nonzero(diagonal):
            # The R of the chosen inputs, as the design takes it, will do if it treats them alike.
            array = diagonal[0] if len(array) == count and not np.ptp(diagonal) else diagonal
    groups = candidates.groups
    if groups is not None and array.ndim and len(array) == signals and array.size != len(groups):
        matrix = as_symmetric(
            np.diag(array) if array.ndim == 1 else array, name, signals, "definite"
        )
        whitener = np.zeros(matrix.shape)
        for group in groups:
            own = np.ix_(group, group)
            whitener[own] = np.linalg.inv(np.linalg.cholesky(matrix[own])).T
            matrix[own] = 0
        if not matrix[np.ix_(*[np.concatenate(groups)] * 2)].any():
            return InputWeights(np.ones(len(groups)), whitener)
    if array.ndim == 2 and min(array.shape) > 1:
        raise ModelError(
            f"{name} must not couple one candidate with another. Pass a number, or a value for "
            "each candidate; signals whose weights are coupled belong in one of the groups."
        )
    each = as_vector(array, name, len(candidates))
    if (each <= 0).any():
        worst = int(each.argmin())
        raise ModelError(f"{name} must be positive, but {candidates[worst]!r} has {each[worst]:g}.")
    return InputWeights(each)


@dataclass(frozen=True)
class CostOptions:
    """The user's weights, not yet checked, and how many states they are for if not all."""

    weight: Any
    output_weight: Any
    disturbance: Any
    input_weight: Any
    states: int | None

    def matrices(self, sys: Any) -> tuple[Matrix, Matrix]:
        """Return the weight Q of the states, and the covariance W of what disturbs them."""
        Q = state_weight(self.weight, self.output_weight, "output_weight", sys.C, self.states)
        if not Q.any():
            raise ModelError("The weight is zero, so there is no cost to place by.")
        if self.disturbance is None:
            return Q, state_weight(None, self.input_weight, "input_weight", sys.B.T, self.states)
        if self.input_weight is not None:
            raise ModelError("Pass disturbance or input_weight, not both.")
        states = self.states or sys.nstates
        E = as_array(self.disturbance, "disturbance")
        E = as_directions(E if E.ndim else E * np.eye(states), "disturbance", states)
        return Q, np.pad(E @ E.T, (0, sys.nstates - states))


@dataclass(eq=False)
class Regulator:
    """The plant ``(A, B)`` with the weights Q and W; for sensors ``(A', C')`` with the two swapped.

    ``offset`` is added to every cost.
    """

    name: str
    dual: bool
    discrete: bool
    A: Matrix
    B: Matrix
    Q: Matrix
    W: Matrix
    candidates: Candidates
    effort: Vector
    offset: float = 0.0

    def __post_init__(self) -> None:
        self._costs: dict[bytes, float] = {}

    @classmethod
    def of(
        cls,
        member: Member,
        dual: bool,
        options: CostOptions,
        candidates: Candidates,
        effort: InputWeights,
    ) -> "Regulator":
        """Return the regulator problem of a plant, or for the dual its filter problem."""
        sys = dense_system(member.system, member.name)
        Q, W = options.matrices(sys)
        A, B, Q, W = (sys.A.T, sys.C.T, W, Q) if dual else (sys.A, sys.B, Q, W)
        B = B if effort.whitener is None else B @ effort.whitener
        return cls(member.name, dual, is_discrete(sys), A, B, Q, W, candidates, effort.each)

    @property
    def seconds(self) -> float:
        """What one equation takes on a typical core. It is counted, so alike on all machines."""
        return 4e-5 + 4e-7 * len(self.A) ** 2 + 5e-9 * len(self.A) ** 3

    def columns(self, chosen: Indices) -> Matrix:
        """Return these candidates' inputs, in units in which their weight is the identity."""
        sizes = np.repeat(np.sqrt(self.effort[chosen]), self.candidates.widths(chosen))
        return np.asarray(self.B @ self.candidates.wiring(chosen)[0] / sizes)

    def authority(self, selections: Sequence[Indices]) -> Matrix:
        """Return the matrix G of each selection."""
        return np.array([B @ B.T for B in map(self.columns, selections)])

    def shared_authority(self, shares: Vector) -> Matrix:
        """Return the matrix G when each candidate is chosen in part."""
        return symmetric(self.candidates.excitation(self.B, shares / self.effort))

    def batches[T](self, items: Sequence[T]) -> list[Sequence[T]]:
        """Split selections into as many as are best solved together."""
        size = max(_BATCH_ENTRIES // self.A.size, 1)
        return [items[start : start + size] for start in range(0, len(items), size)]

    def solve(self, G: Matrix) -> Matrix:
        """Return P for each G of a stack; NaN where no stabilising solution is found."""
        P = solve_by_doubling(self.A, G, self.Q, self.discrete)
        for k in np.flatnonzero(np.isnan(P[:, 0, 0])):
            P[k] = self._by_schur(square_root(G[k]).T)
        return P

    def cost_of(self, P: Matrix) -> Vector:
        """Return the cost of a solution, or of each in a stack. Without one it is infinite."""
        costs = np.tensordot(P, self.W) + self.offset
        return np.where(np.isnan(costs), np.inf, np.maximum(costs, 0))

    def costs(self, selections: Sequence[Indices]) -> Vector:
        """Return the cost of each selection, which lists its candidates in ascending order."""
        new = [chosen for chosen in selections if chosen.tobytes() not in self._costs]
        for batch in self.batches(new):
            costs = self.cost_of(self.solve(self.authority(batch))).tolist()
            self._costs.update(zip((chosen.tobytes() for chosen in batch), costs, strict=True))
        return np.array([self._costs[chosen.tobytes()] for chosen in selections])

    def confirm(self, chosen: Indices, is_best: bool) -> float:
        """Return a selection's cost to full accuracy, or raise if it does not stabilise the plant.

        Rounding in G can seem to reach a mode that the inputs themselves do not.
        """
        B = self.columns(chosen)
        cost = self._costs[chosen.tobytes()] = float(self.cost_of(self._by_schur(B)))
        if cost == np.inf:
            raise self.failure(B, "The best selection" + " found" * (not is_best), is_best)
        return cost

    def _by_schur(self, B: Matrix) -> Matrix:
        B = B if B.size else np.zeros((len(B), 1))
        found = solve_riccati(self.A, B, self.Q, np.eye(B.shape[1]), discrete=self.discrete)
        return np.full(self.A.shape, np.nan) if found is None else found.P

    def closed_loop(self, G: Matrix, P: Matrix) -> Matrix:
        """Return the state matrix under the optimal gain."""
        return np.linalg.solve(np.eye(len(P)) + G @ P, self.A) if self.discrete else self.A - G @ P

    def slopes(self, G: Matrix, P: Matrix) -> Vector:
        """Return how fast each candidate's share lowers the cost: its score by the weight P L P."""
        F = self.closed_loop(G, P)
        L = Lyapunov(F, self.discrete).controllability(self.W)
        pull = P @ F if self.discrete else P
        return self.candidates.scores(self.B, symmetric(pull @ L @ pull.T)) / self.effort

    def savings(self, G: Matrix, P: Matrix, added: Indices) -> Vector | None:
        """Estimate what each of ``added`` saves; None if the closed loop's modes do not tell."""
        widths = self.candidates.widths(added)
        saved = input_savings(
            self.closed_loop(G, P), G, P, self.W, self.columns(added), self.discrete
        )
        return None if saved is None else np.add.reduceat(saved, np.cumsum(widths) - widths)

    def failure(self, B: Matrix, who: str, is_proved: bool) -> CtrlRobustError:
        """Return the error that says why these inputs, which ``who`` names, give no solution."""
        region = PoleRegion(0, 0, float(self.discrete))
        owner = "" if self.name == "sys" else f" of {self.name}"
        mode = fixed_mode(self.A, B, self.Q, region)
        if mode is not None:
            finding = (
                f"{who} leaves the mode at {name_eigenvalue(mode.eigenvalue)}{owner}, which is not "
                f"stable, {'unobservable' if self.dual else 'uncontrollable'}"
            )
            if is_proved:
                return InfeasibleError(
                    f"{finding}, so every cost is infinite. Allow more or other candidates."
                )
            return InconclusiveError(
                f"{finding}. Raise count, or Require a candidate that reaches it."
            )
        mode = fixed_mode(self.A.T, square_root(self.Q).T, self.W, region)
        if mode is not None:
            missing = "disturbance does not excite" if self.dual else "weight does not see"
            return ModelError(
                f"The {missing} the mode at {name_eigenvalue(mode.eigenvalue)}{owner}, so the "
                "Riccati equation has no stabilising solution. Let it do so a little, or remove "
                "that mode from the model."
            )
        return InconclusiveError(
            f"{who} has no Riccati solution{owner.replace(' of', ' in', 1)} that could be checked. "
            "A mode that is not stable may be nearly beyond its reach."
        )
