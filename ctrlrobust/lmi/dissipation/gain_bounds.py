"""Upper bounds on the H2 and H∞ norms of all the plants of a model."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.optimize import brentq

from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.types import EPS, Matrix, Vector, symmetric
from ctrlrobust.lmi.analysis.loop import Loop
from ctrlrobust.lmi.analysis.proof import RETREATS
from ctrlrobust.lmi.analysis.study import Study
from ctrlrobust.lmi.arithmetic import Enclosure
from ctrlrobust.lmi.dissipation.affine import Affine
from ctrlrobust.lmi.dissipation.certificates import GainCertificate
from ctrlrobust.lmi.dissipation.frames import Frame, is_near
from ctrlrobust.lmi.dissipation.game import Game, balanced_weights
from ctrlrobust.lmi.dissipation.inequality import Multiplier, Region, dissipation, impulse_energy
from ctrlrobust.lmi.dissipation.plant import Model, Plant, plants_of
from ctrlrobust.lmi.dissipation.program import MARGINS, Program, multiplier_unknowns, value_of
from ctrlrobust.lmi.dissipation.weights import state_weights
from ctrlrobust.models import FullBlock, UncertainSystem
from ctrlrobust.models.systems import is_discrete, sampling_time
from ctrlrobust.runtime.limits import Deadline


def h2_by_riccati(
    system: Model, level: float, deadline: Deadline
) -> tuple[GainCertificate | None, bool]:
    """Bound the H2 norm by a game without a control. Also tell whether the bound is the least."""
    (plant,), sys = plants_of(system, level), system.nominal
    (x, z, _), (_, w, u) = plant.rows, plant.columns
    floor = 1e-8 * state_weights(sys.A, sys.B, sys.C.T @ sys.C)
    region = Region.of_decay(0, sampling_time(sys))
    game = Game(plant.without_inputs(), region, np.eye(sys.noutputs), floor)
    game.floor = game.fitted_floor(sys.B, 1e-8)
    plays = list(game.climb(level, deadline))
    if not plays or plays[-1].level < level:
        return None, False
    push = np.zeros(w.stop - w.start)  # how large w can be at the moment of an impulse
    for channel in plant.channels:
        push[channel.w] = level * np.linalg.norm(plant.matrix[z, u][channel.z])
    play = game.improve(plays[-1], np.hstack([sys.B, plant.matrix[x, w] * push]), deadline)
    # The optimum of a stiff plant may leave no room for rounding, where the start still does.
    for strict, least in (
        (strict, each is play) for each in (play, plays[-1]) for strict in game.strict_plays(each)
    ):
        energy = strict.scalings.multiplier
        for W, impulse in _impulse_bounds(plant, strict.P, energy, deadline):
            proof = _h2_certificate(system, level, strict.P, W, energy, impulse)
            if proof._holds():
                return proof, least and play.converged and not push.any()
    return None, False


def hinf_by_frequency(
    system: Model, level: float, attained: float, deadline: Deadline
) -> GainCertificate | None:
    """Find the bound γ at which one more block, from y to ``u / γ``, leaves a radius of one."""
    best: tuple[float, Study] | None = None
    room = 1e-3 if plants_of(system, level)[0].channels else 1e-6

    @cache
    def surplus(log_bound: float) -> float:
        nonlocal best
        study = Study(Loop.of(_with_performance(system, level, math.exp(log_bound))), deadline)
        radius = study.optimise(0.3, start=best[1].search.multipliers if best else None)
        if radius > 1 + room / 2 and (best is None or log_bound < best[0]):
            best = log_bound, study
        return math.log(np.clip(radius, 1e-3, 1e3) / (1 + room))

    low = math.log(attained)
    for step in (0.01, 0.5, 2, 5, 10):
        if deadline.expired:
            break
        if surplus(high := math.log(attained) + step) > 0:
            if surplus(low) < 0:
                brentq(surplus, low, high, xtol=room / 4, maxiter=20, disp=False)
            break
        low = high
    if best is None:
        return None
    bounds = (math.exp(best[0]) / (1 - retreat) for retreat in RETREATS[:6])
    proofs = (_prove_hinf(system, level, bound, best[1], deadline) for bound in bounds)
    return next(filter(None, proofs), None)


def program_size(system: Model, level: float) -> tuple[int, list[int]]:
    """Return the number of unknowns of `bound_by_program`, and the orders of its inequalities."""
    plants, (n, m) = plants_of(system, level), system.nominal.B.shape
    unknowns = (n * (n + 1) + m * (m + 1)) // 2 + 2 * multiplier_unknowns(plants[0].channels)
    return unknowns, [n] + [plants[0].matrix.shape[1]] * len(plants)


def guess_storage(system: Model, lyapunov: Matrix) -> Matrix:
    """Return the nominal observability Gramian, made definite by a common Lyapunov matrix."""
    sys = system.nominal
    gramian = Lyapunov(sys.A, is_discrete(sys)).observability(sys.C.T @ sys.C)
    share = (np.diag(gramian) / np.diag(lyapunov)).max(initial=0) or 1.0
    return gramian + 1e-3 * share * lyapunov


def bound_by_program(
    system: Model, level: float, h2: bool, guess: Matrix, attained: float, deadline: Deadline
) -> Iterator[GainCertificate]:
    """Yield checked bounds, solving again in the coordinates of each answer until it settles."""
    margins = list(MARGINS)
    for count in range(5):
        proof = _solve(system, level, h2, guess, attained, margins[0], deadline)
        if proof is None:
            return
        settled, guess, attained = is_near(proof.P, guess), proof.P, proof.bound
        if proof._holds():
            yield proof
            if settled:
                return
        elif (settled or count) and len(margins) > 1:
            margins.pop(0)


def _solve(
    system: Model,
    level: float,
    h2: bool,
    guess: Matrix,
    attained: float,
    margin: float,
    deadline: Deadline,
) -> GainCertificate | None:
    sys, program = system.nominal, Program()
    frame = Frame.around(guess, plants_of(system, 0)[0])
    plants = [plant.in_coordinates(*frame) for plant in plants_of(system, level)]
    region, weight = Region.of_decay(0, sampling_time(sys)), np.eye(sys.noutputs)
    inputs, first, many = np.eye(sys.ninputs), plants[0], len(plants) > 1
    P = program.symmetric(np.eye(sys.nstates))
    program.require(Affine.of(1e-6 * np.eye(sys.nstates)) - P)
    multiplier = program.multiplier(first.channels, _guess_multiplier(first, impulse=False))
    if h2:
        W = program.symmetric(attained**2 * inputs)
        impulse = program.multiplier(first.channels, _guess_multiplier(first, impulse=True))
        for plant in plants:
            energy = dissipation(plant.without_inputs(), region, P, multiplier, weight)
            program.require(energy, on_demand=many)
            program.require(impulse_energy(plant, P, impulse, W), on_demand=many)
    else:
        W = program.number(attained**2).times(inputs)
        for plant in plants:
            program.require(dissipation(plant, region, P, multiplier, weight, W), on_demand=many)
    program.require(-W)
    solution = program.minimize(W.inner(inputs / attained**2), margin, deadline)
    if not solution.found:
        return None
    x = solution.x
    storage, found = frame.restore(P.at(x)), value_of(multiplier, x)
    if h2:
        return _h2_certificate(system, level, storage, W.at(x), found, value_of(impulse, x))
    return GainCertificate(system, level, storage, math.sqrt(abs(W.at(x)[0, 0])), {"hinf": found})


def _guess_multiplier(plant: Plant, impulse: bool, P: Matrix | None = None) -> Vector:
    """Guess the diagonal of a multiplier, for P or for a plant whose P is near the identity."""
    (x, z, y), (_, w, u), matrix = plant.rows, plant.columns, plant.matrix
    left, direct = matrix[x, w], (matrix[y, w] ** 2).sum(axis=0)
    stored = ((left if P is None else P @ left) * left).sum(axis=0)
    if impulse:
        read, push = (matrix[z, u] ** 2).sum(axis=1), matrix[x, u]
        pull = (stored + direct) * np.vdot(push, push if P is None else P @ push)
        return stored + direct + balanced_weights(plant.channels, pull, read + 1e-6 * read.sum())
    slack = np.abs(np.diag(matrix[x, x]) - plant.discrete)
    slack = slack + (1e-12 * slack.max(initial=0) or 1)
    weights = balanced_weights(
        plant.channels, (1 / slack) @ left**2, matrix[z, x] ** 2 @ (1 / slack)
    )
    return weights + direct + plant.discrete * stored


def _impulse_bounds(
    plant: Plant, P: Matrix, energy: Multiplier, deadline: Deadline
) -> Iterator[tuple[Matrix, Multiplier]]:
    """Yield matrices W that bound the energy of an impulse, each with its multiplier."""
    (_, z, _), (_, w, u) = plant.rows, plant.columns
    p, m = w.stop - w.start, u.stop - u.start
    if plant.matrix[z, u].any():
        program, B = Program(), plant.matrix[: plant.states, u]
        guess = _guess_multiplier(plant.at_unit_level(), True, P)
        size = float(np.vdot(B, P @ B) + guess.min() * (plant.matrix[z, u] ** 2).sum())
        W, unknown = program.symmetric(size * np.eye(m)), program.multiplier(plant.channels, guess)
        program.require(impulse_energy(plant, Affine.of(P), unknown, W))
        for margin in MARGINS:
            solution = program.minimize(W.inner(np.eye(m) / size), margin, deadline)
            if solution.found:
                yield W.at(solution.x), value_of(unknown, solution.x)
        return
    # The impulse does not reach the blocks, so the larger their multiplier, the better.
    multiplier, of = energy.times(2.0**60), Enclosure.of
    form = impulse_energy(plant, of(P), [*map(of, multiplier)], of(np.zeros((m, m))))[p:, p:]
    least = symmetric(form.value)
    yield (
        least + np.diag(1e-9 * np.diag(least) + 4 * m * form.error.diagonal() + 1e-250),
        multiplier,
    )


def _h2_certificate(
    system: Model, level: float, P: Matrix, W: Matrix, energy: Multiplier, impulse: Multiplier
) -> GainCertificate:
    bound = math.sqrt(abs(np.trace(W))) * (1 + 4 * (len(W) + 8) * EPS)
    return GainCertificate(system, level, P, bound, {"energy": energy, "impulse": impulse}, W)


def _with_performance(system: Model, level: float, bound: float) -> UncertainSystem:
    """Return the system whose radius exceeds one if its H∞ norm is below ``bound`` at a level."""
    sys = system.nominal
    if not level or not isinstance(system, UncertainSystem):
        system = UncertainSystem(sys, [])
    blocks = [type(block)(level * block.left, block.right) for block in system.blocks]
    feedthrough = np.block(
        [
            [level * system.feedthrough, system.right_input / bound],
            [level * system.left_output, sys.D / bound],
        ]
    )
    return UncertainSystem(sys, [*blocks, FullBlock(sys.B / bound, sys.C)], feedthrough=feedthrough)


def _prove_hinf(
    system: Model, level: float, bound: float, earlier: Study, deadline: Deadline
) -> GainCertificate | None:
    """Prove the radius of one, and divide that proof by the multiplier of the last block."""
    study = Study(Loop.of(_with_performance(system, level, bound)), deadline)
    study.optimise(0.3, start=earlier.search.multipliers)
    if (proof := study.prove_level(1.0)) is None:
        return None
    scale, places = proof.S[-1, -1], study.loop.structure.slices[:-1]
    parts = [(proof.S[place, place] / scale, proof.G[place, place] / scale) for place in places]
    multiplier = Multiplier.of_blocks(plants_of(system, level)[0].channels, parts)
    certificate = GainCertificate(system, level, proof.P / scale, bound, {"hinf": multiplier})
    return certificate if certificate._holds(appeal=study.search.level > 1.005) else None
