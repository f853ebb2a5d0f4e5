"""Selection by a concave metric: enumeration, or a local search with an upper bound.

The bound comes from the relaxation that lets candidates be chosen in part. Any positive
semidefinite Y gives a plane that lies above the metric::

    log det W <= trace(Y W) - log det Y - n        λ_min(W) <= trace(Y W) / trace(Y)

Maximising that plane over the constraints is a selection LP, with scores from one Lyapunov
equation. The relaxation is solved only to find a good Y, so the bound holds even if it is not.

References
----------
Joshi and Boyd, *Sensor selection via convex optimization*.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ctrlrobust.conic.backends.cvxopt_dense import solve_cone_program
from ctrlrobust.errors import InconclusiveError
from ctrlrobust.linalg.types import Indices, Matrix, Vector, symmetric
from ctrlrobust.placement.additive import RatedSelection
from ctrlrobust.placement.constraints import RemainingChoice
from ctrlrobust.placement.relaxation import Relaxation, highest, largest
from ctrlrobust.placement.rules import NOTHING, Rules
from ctrlrobust.placement.search import SetValue, best_feasible, best_of, exchange, greedy
from ctrlrobust.placement.spectra import SpectralObjective, Spectrum
from ctrlrobust.runtime.limits import Deadline, OutOfTime, require_memory

_ROUNDS = 30  # each gives a true bound, and late ones improve it little
_ENTERING = 60  # in a round: each costs a Lyapunov equation and a variable of SLSQP
_CONVERGED = 1e-6  # far below the gap between the relaxation and any selection
_PROVED = 1e-9  # a gap that rounding in the Gramians explains
_ENUMERATION_SECONDS = 10.0  # what a proved optimum is worth; estimated, so alike on all machines


def select(
    objective: SpectralObjective,
    choice: RemainingChoice,
    scores: Vector,
    earlier: list[Indices],
    deadline: Deadline,
) -> RatedSelection:
    """Return a selection that no single exchange tried improves, with a bound on the optimum."""
    rules, metric = choice.rules, objective.spectra[0].metric
    require_memory(
        8.0
        * sum(s.base.nbytes for s in objective.spectra)
        * min(rules.size, 2 * rules.count + 100),
        f"metric={metric!r} on {objective.states:,} states",
        'Use metric="trace", or a weight of low rank.',
    )
    found = [best_feasible(scores[choice.free], rules, deadline)]
    solved_by = "greedy"
    is_forced = rules.count in (0, rules.size)
    if is_forced or _enumeration_seconds(objective, rules) <= _ENUMERATION_SECONDS:
        with suppress(OutOfTime):
            found = found if is_forced else _enumerate(objective, rules, deadline)
            solved_by = "enumeration"
    singular = -math.inf if metric == "logdet" else 0
    if solved_by == "enumeration" and (is_forced or objective.merit(found[0]).value > singular):
        bound = -math.inf
    else:
        found += [np.flatnonzero(np.isin(choice.free, selected)) for selected in earlier]
        improved, bound = _search(objective, rules, best_of(found, objective.merit)[0], deadline)
        found += improved
    best, ties = best_of(found, objective.merit)
    reached = objective.merit(best).value
    scale = 1 if metric == "logdet" else reached
    optimal = is_forced or bound - reached <= _PROVED * scale
    ties = choice.free[ties] if reached > singular else NOTHING
    return RatedSelection(
        choice.selection(best), reached, max(bound, reached), optimal, solved_by, ties=ties
    )


def _enumeration_seconds(objective: SpectralObjective, rules: Rules) -> float:
    """Estimate the time to try every selection, from the speed of NumPy on one core."""
    # Beyond this the counts overflow a float, and the answer is plain anyway.
    selections = min(math.comb(rules.size, rules.count), 10**12)
    batches = min(math.comb(rules.size - 1, rules.count - 1), 10**12)
    return sum(
        rules.size * (3e-4 + 3e-9 * len(s.sizes) ** 3)  # a Lyapunov equation for each candidate
        + batches * 2e-4  # the calls for the selections that differ in their last member
        + selections * (2e-6 + 2e-7 * s.order**2 + 1e-9 * s.order**3)  # their eigenvalues
        for s in objective.spectra
    )


def _enumerate(objective: SpectralObjective, rules: Rules, deadline: Deadline) -> list[Indices]:
    """Return the best selections: those that differ only by rounding, up to one a candidate."""
    leaders: list[tuple[SetValue, Indices]] = []
    record = SetValue(-math.inf, -math.inf)
    for first in combinations(range(rules.size - 1), rules.count - 1):
        deadline.check()
        head = np.array(first, dtype=np.intp)
        last = np.flatnonzero(rules.complete(head) & (np.arange(rules.size) > head.max(initial=-1)))
        merits = objective.merits(head, last) if last.size else []
        if merits and not record.beats(max(merits)):
            record = max(record, *merits)
            leaders += [(merit, np.append(head, i)) for merit, i in zip(merits, last, strict=True)]
            leaders = [each for each in leaders if not record.beats(each[0])][: rules.size]
    return [chosen for _, chosen in leaders]


def _search(
    objective: SpectralObjective, rules: Rules, feasible: Indices, deadline: Deadline
) -> tuple[list[Indices], float]:
    """Improve the greedy selection, then the one nearest to the relaxation's. Add the bound."""
    start, _ = best_of([feasible, greedy(objective, rules, feasible, deadline)], objective.merit)
    found, bound = [exchange(objective, rules, start, deadline)], math.inf
    with suppress(InconclusiveError):
        for latest, point in _relaxations(objective, rules, np.sort(found[0])):
            bound = min(bound, latest)
            deadline.tick()
            if deadline.expired:
                return found, bound
            shares = point.round(4)  # beyond that, they are the solver's noise
        nearest = best_feasible(shares, rules, deadline)
        if not np.isin(nearest, found[0]).all():
            found.append(exchange(objective, rules, nearest, deadline))
    return found, bound


class Plane(NamedTuple):
    """The function ``constant + offset + slopes @ z``. The last two terms are ``trace(Y W)``."""

    constant: float
    offset: float
    slopes: Vector


def _relaxations(
    objective: SpectralObjective, rules: Rules, start: Indices
) -> Iterator[tuple[float, Vector]]:
    """Yield upper bounds with the relaxed selections behind them, as candidates are priced in."""
    spectra, logdet = objective.spectra, objective.spectra[0].metric == "logdet"
    point = np.isin(np.arange(rules.size), start).astype(float)
    working = start
    duals = [_gradient(s, s.total(start)) for s in spectra]
    reached = -np.inf
    for _ in range(_ROUNDS):
        planes = [_plane(s, R) for s, R in zip(spectra, duals, strict=True)]
        bound, vertex = _highest(objective, planes, rules)
        if logdet:
            planes = [_refitted(p, vertex, s.order) for p, s in zip(planes, spectra, strict=True)]
            bound = min(bound, _highest(objective, planes, rules)[0])
        yield bound, point
        entering = largest(vertex.reduced + vertex.point, rules.count + _ENTERING)
        settled = bound - reached <= _CONVERGED * (spectra[0].order if logdet else bound)
        if settled or (reached > -np.inf and np.isin(np.flatnonzero(vertex.point), working).all()):
            return
        kept = np.flatnonzero((point > 1e-6) | (vertex.point > 0))
        working = np.union1d(np.union1d(kept, start), entering)
        stacks = [s.stack(working) for s in spectra]
        z = _interior((9 * point[working] + vertex.point[working]) / 10, rules.count)
        solve = _best_logdet if logdet else _best_min_eig
        z, duals = solve(objective, stacks, rules.restrict(working), z)
        if not duals:
            return
        point = np.zeros(rules.size)
        point[working] = z
        merits = [s.size(_mix(s, W, z)) for s, W in zip(spectra, stacks, strict=True)]
        reached = float(objective.combine(np.array(merits))[int(logdet)])


def _interior(z: Vector, count: int) -> Vector:
    return 0.99 * z + 0.01 * count / len(z)


def _mix(spectrum: Spectrum, stack: Matrix, z: Vector) -> Matrix:
    return spectrum.base + np.tensordot(z, stack, 1)


def _gradient(spectrum: Spectrum, W: Matrix) -> Matrix:
    """Return R such that ``Y = R R'`` touches the metric at W."""
    R = spectrum.whitener(W)
    if spectrum.metric == "logdet":
        return R
    return R @ np.linalg.svd(R / spectrum.units[:, None])[2][:1].T


def _plane(spectrum: Spectrum, R: Matrix) -> Plane:
    """Return the plane of ``Y = R R'``, raised by what rounding in the Gramians could hide."""
    constant = 0.0
    if spectrum.metric == "logdet":
        constant = 2 * (np.log(spectrum.units).sum() - np.linalg.slogdet(R)[1]) - spectrum.order
    else:
        R = R / np.linalg.norm(R / spectrum.units[:, None])
    Y = R @ R.T
    offset = float(np.vdot(Y, spectrum.base) + spectrum.rounding * np.trace(Y))
    return Plane(constant, offset, spectrum.slopes(Y))


def _refitted(plane: Plane, vertex: Relaxation, order: int) -> Plane:
    """Rescale Y to the multiple whose log-determinant plane is lowest at the vertex."""
    factor = order / float(plane.offset + plane.slopes @ vertex.point)
    return Plane(
        plane.constant - order * np.log(factor), plane.offset * factor, plane.slopes * factor
    )


def _highest(
    objective: SpectralObjective, planes: list[Plane], rules: Rules
) -> tuple[float, Relaxation]:
    """Bound the mean or the least of the planes over the constraints."""
    slopes = np.array([plane.slopes for plane in planes])
    heights = np.array([plane.constant + plane.offset for plane in planes])
    if not objective.worst:
        slopes = slopes.mean(axis=0, keepdims=True)
        heights = heights.mean(keepdims=True)
    return highest(slopes, heights, rules)


def _levels(objective: SpectralObjective) -> Matrix:
    """Return the map from epigraph variables to the plants' levels: one for all, or one each."""
    plants = len(objective.spectra)
    return np.ones((plants, 1)) if objective.worst else np.eye(plants)


def _padded_rows(rules: Rules, extra: int) -> tuple[Matrix, Vector, Matrix]:
    """Return ``G x <= h`` and the count's row, for x made of z and ``extra`` more variables."""
    G, h, _ = rules.inequalities()
    size = np.maximum(np.abs(h), 1)
    rows = np.pad(
        np.vstack([G.toarray() / size[:, None], np.ones(rules.size)]), [(0, 0), (0, extra)]
    )
    return rows[:-1], h / size, rows[-1:]


def _best_logdet(
    objective: SpectralObjective, stacks: list[Matrix], rules: Rules, z: Vector
) -> tuple[Vector, list[Matrix]]:
    """Maximise the log-determinant on a working set; return z and each plant's factor of Y."""
    pairs = list(zip(objective.spectra, stacks, strict=True))
    size = len(z)

    def volumes(z: Vector) -> Vector:
        return np.array([s.size(_mix(s, W, z)).volume for s, W in pairs])

    def gradients(z: Vector) -> Matrix:
        factors = (s.whitener(_mix(s, W, z)) for s, W in pairs)
        return np.array([np.tensordot(W, R @ R.T) for W, R in zip(stacks, factors, strict=True)])

    G, h, count = _padded_rows(rules, int(objective.worst))
    constraints = [{"type": "eq", "fun": lambda x: count @ x - rules.count, "jac": lambda x: count}]
    if len(h):
        constraints.append({"type": "ineq", "fun": lambda x: h - G @ x, "jac": lambda x: -G})
    start, bounds = z, [(0.0, 1.0)] * size
    cost, slope = (lambda x: -volumes(x).mean()), (lambda x: -gradients(x).mean(axis=0))
    if objective.worst:
        start = np.append(z, volumes(z).min())
        bounds = [*bounds, (-np.inf, np.inf)]
        cost, slope = (lambda x: -x[-1]), (lambda x: np.append(np.zeros(size), -1))
        constraints.append(
            {
                "type": "ineq",
                "fun": lambda x: volumes(x[:-1]) - x[-1],
                "jac": lambda x: np.column_stack([gradients(x[:-1]), -np.ones(len(pairs))]),
            }
        )
    found = optimize.minimize(
        cost,
        start,
        jac=slope,
        method="SLSQP",
        bounds=bounds,
        constraints=constraints,
        options={"ftol": 1e-9, "maxiter": 150},
    ).x[:size]
    z = np.clip(found, 0, 1) if np.isfinite(found).all() else z
    return z, [s.whitener(_mix(s, W, z)) for s, W in pairs]


def _best_min_eig(
    objective: SpectralObjective, stacks: list[Matrix], rules: Rules, z: Vector
) -> tuple[Vector, list[Matrix]]:
    """Maximise the smallest eigenvalue on a working set; return z and each plant's factor of Y.

    Each LMI is written in coordinates in which the Gramian at the given z is the identity.
    """
    spectra = objective.spectra
    levels = _levels(objective)
    whiteners = [s.whitener(_mix(s, W, z)) for s, W in zip(spectra, stacks, strict=True)]
    smallest = np.array([s.smallest(R) for s, R in zip(spectra, whiteners, strict=True)])
    levels *= smallest.min() if objective.worst else smallest
    lmis = []
    for s, W, R, level in zip(spectra, stacks, whiteners, levels, strict=True):
        identity = (R.T / s.units**2) @ R
        floor = s.base + s.rounding * np.eye(s.order)
        terms = np.concatenate([-R.T @ W @ R, level[:, None, None] * identity])
        lmis.append((symmetric(-R.T @ floor @ R), symmetric(terms)))
    G, h, count = _padded_rows(rules, levels.shape[1])
    box = np.eye(len(z), G.shape[1])
    solution = solve_cone_program(
        np.append(0 * z, -levels.sum(axis=0) / levels.sum()),
        linear=(np.vstack([G, box, -box]), np.concatenate([h, np.ones(len(z)), 0 * z])),
        semidefinite=lmis,
        equality=(count, rules.low[:1]),
        tolerance=1e-7,
    )
    if not solution.found:
        return z, []
    factors = []
    for R, Z in zip(whiteners, solution.semidefinite_duals, strict=True):
        eigenvalues, vectors = np.linalg.eigh(Z)
        factors.append(R @ vectors * np.sqrt(np.maximum(eigenvalues, 1e-30)))
    return np.clip(solution.x[: len(z)], 0, 1), factors
