"""Controllers to start a search from, so that the user need not supply one.

Every form can guess a controller for a crossover. That seldom stabilises an unstable plant which
needs an unstable controller, and seldom lies near the optimum when there are many parameters. So a
`FixedOrder` controller also starts from observer-based designs for the first plant, reduced.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg

from ctrlrobust.design.forms import FullForm, Hint, tustin
from ctrlrobust.design.full_order import (
    StandardPlant,
    central_controller,
    hinf_controller,
    reductions,
    truncations,
)
from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measured import closed_loops
from ctrlrobust.design.measures.channel import Channel, Realization
from ctrlrobust.design.plants import Plants, Ports
from ctrlrobust.design.problem import Problem
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.hinf import bilinear
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.types import Matrix, Vector

# The loop gains of the guesses: from barely there to enough for an unstable pole.
_GAINS = (0.03, 3.0)
_MATRIX_GAINS = (0.03, 100.0)  # a free matrix often has its best minimum at a high gain
# Noise and a price on the controls make any problem regular. The first size leaves a regular one as
# it is. The others give a singular one a controller of moderate gain, which survives reduction.
_REGULARIZATIONS = (1e-4, 1e-2, 0.3)
# With unmodelled dynamics, each constant D scaling gives a first step of D-K iteration.
_D_SCALINGS, _SCALED_REGULARIZATION = (0.03, 0.1, 0.3, 3.0, 10.0), 1e-3
# With more plant states than this for each of the controller's, the reduced design is little
# better than a guess, and the Riccati equations would take longer than the search.
_MOST_REDUCTION = 12
_JITTER = 0.4  # in logarithms, of those sizes and scalings: another rng gives other starts
_LEAK = 1e-4  # of the slowest dynamics: the Riccati equations need a weight's integrators to decay
_FAR_FASTER = 1e3  # the ratio of speeds from which a mode counts as instantaneous
_LEAST_DECAY = 1e-7  # of the fastest pole: an integrator needs some to have a Gramian
_BILINEAR_STEP = 2.0  # `bilinear` is Tustin's map for this time step


def given_start(problem: Problem, guess: Vector) -> Vector | None:
    """Return the user's start, completed from a guess; None if there is none."""
    start = np.array([slot.start for slot in problem.form.slots])
    if np.isnan(start).all():
        return None
    return problem.variables(np.where(np.isnan(start), problem.values(guess), start))


def guesses(problem: Problem, plants: Plants, rng: np.random.Generator) -> Iterator[Vector]:
    """Yield controllers without end, each for a random crossover on the first plant."""
    ports, (controls, measurements) = problem.ports, problem.form.shape
    open_loop = closed_loops(plants[[0]].stacks[0][1], np.zeros((ports.driven, ports.sensed)))
    low, high = problem.span[0] / 3, problem.span[1] * (1 if ports.wiring.dt else 3)
    gains = _MATRIX_GAINS if isinstance(problem.form, FullForm) else _GAINS
    while True:
        frequencies = np.exp(rng.uniform(math.log(low), math.log(high), 32))
        responses = -open_loop.response(
            np.zeros(1, dtype=int), frequencies[None], np.arange(measurements), np.arange(controls)
        )[0]
        for frequency, response in zip(frequencies, responses, strict=True):
            gain = math.exp(rng.uniform(*np.log(gains)))
            yield problem.variables(problem.form.guess(Hint(frequency, gain, response, rng)))


def riccati_starts(problem: Problem, plants: Plants, rng: np.random.Generator) -> Iterator[Vector]:
    """Yield a few starts, or none for a controller that has another structure."""
    form = problem.form
    if not isinstance(form, FullForm) or not 0 < plants.states[0] <= _MOST_REDUCTION * form.order:
        return
    is_h2 = problem.measures[0].norm == "h2"
    variants = [(size, 1.0) for size in _REGULARIZATIONS]
    if problem.measures[0].has_dynamics:
        variants += [(_SCALED_REGULARIZATION, scaling) for scaling in _D_SCALINGS]
    for size, scaling in variants * np.exp(rng.uniform(-_JITTER, _JITTER, (len(variants), 2))):
        with suppress(np.linalg.LinAlgError, ValueError):
            plant, D22 = _regular_plant(problem, plants, size)
            plant = _scaled(plant, problem.ports, scaling)
            K = central_controller(plant, math.inf) if is_h2 else hinf_controller(plant)
            for each in reductions(plant, K, form.order) if K else ():
                packed = _for_the_plant(each, D22, bool(form.dt))
                if np.isfinite(packed).all():
                    yield problem.variables(form.slowest_first(packed).ravel())


def reduced_starts(problem: Problem, plants: Plants) -> Iterator[Vector]:
    """Yield reductions of the user's larger controller: by itself, and within the first loop."""
    form = problem.form
    if not isinstance(form, FullForm) or form.larger_start is None:
        return
    candidates = reduced_alone(form.larger_start, form.shape, form.order, form.dt)[1:]
    with suppress(np.linalg.LinAlgError, ValueError):
        if plants.states[0]:
            plant, D22 = _regular_plant(problem, plants, _REGULARIZATIONS[0])
            K = _without_fast_modes(form.larger_start, form.shape, form.order, form.dt)
            K = Realization.of_packed(_for_the_plant(K, -D22, False), form.shape)
            if len(K.A) and np.linalg.eigvals(plant.closed(K).A).real.max() < 0:
                reduced = reductions(plant, K, form.order)
                candidates += [_for_the_plant(each, D22, bool(form.dt)) for each in reduced]
    for packed in candidates:
        yield problem.variables(form.slowest_first(packed).ravel())


def reduced_alone(packed: Matrix, shape: tuple[int, int], order: int, dt: float) -> list[Matrix]:
    """Reduce a controller without regard to a loop: with its other states at rest, and truncated.

    It is balanced with its poles moved left of the boundary. Those that had to move lie nearest to
    it, and so are kept.
    """
    K = _without_fast_modes(packed, shape, order, dt)
    reduced = [K]
    if len(K.A) > order:
        poles = np.linalg.eigvals(K.A)
        shift = max(1.01 * poles.real.max() + _LEAST_DECAY * (np.abs(poles).max() or 1), 0.0)
        solver = Lyapunov(A := K.A - shift * np.eye(len(K.A)))
        gramians = solver.controllability(K.B @ K.B.T), solver.observability(K.C.T @ K.C)
        reduced = truncations(K._replace(A=A), *gramians, order)[::-1]
        reduced = [each._replace(A=each.A + shift * np.eye(order)) for each in reduced]
    return [tustin(each.packed(), shape, _BILINEAR_STEP * bool(dt)) for each in reduced]


def _without_fast_modes(
    packed: Matrix, shape: tuple[int, int], order: int, dt: float
) -> Realization:
    """Return a controller in continuous time, with modes far faster than the rest at rest.

    A nearly optimal H∞ controller has such a mode, whose large gain would mislead the balancing.
    """
    K = Realization.of_packed(packed, shape)
    A, B, C, D = K = Realization(*bilinear(*K)) if dt else K
    speeds = np.sort(np.abs(np.linalg.eigvals(A)))
    gaps = 1 + np.flatnonzero(speeds[1:] > _FAR_FASTER * speeds[:-1])
    if not gaps.size or (n := gaps[-1]) < order:
        return K
    units = balance(A)
    T, U, _ = scipy.linalg.schur(
        rescale(A, units), sort=lambda x, y: math.hypot(x, y) < speeds[n] / 2
    )
    B, C = U.T @ (B / units[:, None]), C * units @ U
    at_rest = -np.linalg.solve(T[n:, n:], B[n:])
    return Realization(T[:n, :n], B[:n] + T[:n, n:] @ at_rest, C[:, :n], D + C[:, n:] @ at_rest)


def _goal_channel(problem: Problem) -> Channel:
    """Stack the norms that have the first one's inputs, as in a mixed-sensitivity design."""
    ports = problem.ports
    norms = [
        (channel.with_stable_weight(ports.wiring.dt, _LEAK * problem.span[0]), each.limit or 1.0)
        for each in problem.measures
        for channel in each.channels
    ]
    if not norms:  # the four-block problem, whose controller has good margins
        both = np.r_[ports.noisy_measurements, ports.efforts]
        columns = np.r_[ports.noises, ports.inputs(ports.wiring.controls)]
        return Channel(both, columns, Realization.static(np.eye(1)))
    first = norms[0][0]
    if first.offset is not None:
        return first
    rows, weights = [], []
    for channel, limit in norms:
        if channel.offset is None and np.array_equal(channel.columns, first.columns):
            A, B, C, D = channel.full_weight
            rows.append(channel.rows)
            weights.append((A, B, C / limit, D / limit))
    weight = Realization(*(scipy.linalg.block_diag(*parts) for parts in zip(*weights, strict=True)))
    return Channel(np.concatenate(rows), first.columns, weight)


def _regular_plant(problem: Problem, plants: Plants, size: float) -> tuple[StandardPlant, Matrix]:
    """Return the goals' plant in continuous time, and apart from it the feedthrough from u to y."""
    ports, (m, p) = problem.ports, problem.form.shape
    open_loop = Loops(plants[[0]].stacks[0][1], np.zeros((ports.driven, ports.sensed)))
    A, B, C, D = (M[0] for M in _goal_channel(problem).realize(open_loop, np.zeros(1, dtype=int)))
    # The controller's own states, and their ports, are no part of the plant.
    states = np.r_[: plants.states[0], plants.states[0] + ports.order : len(A)]
    rows, columns = np.r_[:p, ports.sensed : len(C)], np.r_[:m, ports.driven : B.shape[1]]
    system = Realization(
        A[np.ix_(states, states)],
        B[np.ix_(states, columns)],
        C[np.ix_(rows, states)],
        D[np.ix_(rows, columns)],
    )
    rate, dt = math.sqrt(problem.span[0] * problem.span[1]), ports.wiring.dt
    if dt:
        system, rate = Realization(*bilinear(*system)), math.tan(rate * dt / 2)
    A, B, C, D = system

    # Each added signal is sized by the response amid the dynamics, off the axis to avoid a pole.
    G = np.abs(system.response(np.array(rate * (0.3 + 1j))))
    G += 1e-9 * G.max() + 1e-100
    of_u, of_y = np.linalg.norm(G[p:, :m], axis=0), np.linalg.norm(G[:p, m:], axis=1)
    scale = max(np.linalg.norm(G[p:, m:]), np.linalg.norm(of_y[:, None] * of_u / G[:p, :m], -2))
    price, noise = size * np.diag(of_u), size * np.diag(of_y)
    # A disturbance at the controls and a price on the measurements reach any mode on the axis.
    push, watch = size * scale * np.diag(1 / of_u), size * scale * np.diag(1 / of_y)
    B2, C2 = B[:, :m], C[:p]
    plant = StandardPlant(
        A=A,
        B1=np.hstack([B[:, m:], np.zeros((len(A), p)), B2 @ push]),
        B2=B2,
        C1=np.vstack([C[p:], np.zeros((m, len(A))), watch @ C2]),
        C2=C2,
        D11=np.pad(D[p:, m:], (0, m + p)),
        D12=np.vstack([D[p:, :m], price, np.zeros((p, m))]),
        D21=np.hstack([D[:p, m:], noise, np.zeros((p, m))]),
    )
    return plant, D[:p, :m]


def _scaled(plant: StandardPlant, ports: Ports, scaling: float) -> StandardPlant:
    """Apply a D scaling to the ports of the unmodelled dynamics, which come first."""
    rows = np.where(np.arange(len(plant.C1)) < ports.open_outputs, scaling, 1)[:, None]
    columns = np.where(np.arange(plant.B1.shape[1]) < ports.open_inputs, 1 / scaling, 1)
    return plant._replace(
        B1=plant.B1 * columns,
        C1=rows * plant.C1,
        D11=rows * plant.D11 * columns,
        D12=rows * plant.D12,
        D21=plant.D21 * columns,
    )


def _for_the_plant(K: Realization, D22: Matrix, discrete: bool) -> Matrix:
    """Return the packed controller that acts on the real plant as K does on the one without D22."""
    packed = K.packed()
    direct = np.pad(D22, (0, len(K.A)))
    packed = np.linalg.solve(np.eye(len(packed)) + packed @ direct, packed)
    return tustin(packed, K.D.shape, _BILINEAR_STEP * discrete)
