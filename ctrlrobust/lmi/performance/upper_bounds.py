"""Upper bounds on the H2 and H∞ norms of all the plants of a model.

References
----------
Scherer, *Mixed H2/H∞ control*.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ctrlrobust.conic.lmi import MARGINS, LMIProgram, is_affordable
from ctrlrobust.conic.matrix_affine import MatrixAffine
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.types import EPS, Matrix, symmetric
from ctrlrobust.linalg.verified import Enclosure
from ctrlrobust.lmi.certificates.dissipation import Multiplier, dissipation, impulse_energy
from ctrlrobust.lmi.certificates.performance import GainCertificate
from ctrlrobust.lmi.lft.conditioning import ConditionedSystem
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.lft.plant import Model, PartitionedPlant, plants_of
from ctrlrobust.lmi.mu.analysis import MuAnalysis
from ctrlrobust.lmi.mu.kyp import BACKOFFS
from ctrlrobust.lmi.riccati.guaranteed_cost import GameRiccati, SaddlePoint, output_energy_game
from ctrlrobust.lmi.sdp.coordinates import StateTransform, is_near
from ctrlrobust.lmi.sdp.multipliers import (
    add_multiplier,
    guess_multiplier,
    multiplier_unknowns,
    value_of,
)
from ctrlrobust.models import ComplexBlock, ScalarBlock, UncertainSystem
from ctrlrobust.models.regions import LMIRegion
from ctrlrobust.models.systems import is_discrete, sampling_time
from ctrlrobust.runtime.limits import Deadline

_H2_FLOOR = 1e-8  # the share of the cost that is added to make P definite: below any digit shown
_SCALING_SHARE = 0.3  # of the time left, for each step of a bisection that takes about five
_POLISH_SECONDS = 1.0  # the H∞ bound is within 0.1% of the solver's, so that is rarely worth more


def quadratic_proofs(
    model: Model,
    level: float,
    h2: bool,
    attained: float,
    lyapunov: Matrix,
    deadline: Deadline,
    *,
    with_solver: bool = True,
) -> list[GainCertificate]:
    """Return checked bounds, the least first. ``lyapunov`` proves the model stable.

    The route that needs no cone solver comes first, and the solver improves on it where it can.
    """
    attained, proof, final = attained or 1e-12, None, False
    if (isinstance(model, UncertainSystem) or not level) and model.nominal.nstates:
        if h2:
            proof, final = h2_by_riccati(model, level, deadline)
        else:
            proof = hinf_by_frequency(model, level, attained, deadline)
    if not with_solver:
        return [] if proof is None else [proof]
    size = program_size(model, level)
    if proof is not None:
        polish = deadline if h2 else Deadline(min(deadline.remaining, _POLISH_SECONDS))
        if final or proof.bound < attained * (1 + 1e-5) or not is_affordable(*size, polish):
            return [proof]
    elif isinstance(model, UncertainSystem) and not is_affordable(*size, deadline):
        return []
    guess = proof.P if proof else guess_storage(model, lyapunov)
    found = bound_by_program(model, level, h2, guess, attained, deadline)
    return sorted(filter(None, [proof, *found]), key=lambda proof: proof.bound)


def in_own_states(model: ConditionedSystem, proof: GainCertificate) -> GainCertificate | None:
    """Turn a proof about the rounded system into one about the system itself, if it holds there."""
    if model.coordinates is None:
        return proof
    P = symmetric(model.coordinates.restore(proof.P))
    own = replace(proof, system=model.system, P=P, _coordinates=model.coordinates, _inner=proof.P)
    return own if own.verify() else None


class H2Bound(NamedTuple):
    """A checked bound, if one was found, and whether no multiplier gives a smaller one."""

    certificate: GainCertificate | None = None
    is_optimal: bool = False


def h2_by_riccati(system: Model, level: float, deadline: Deadline) -> H2Bound:
    """Bound the H2 norm by the Riccati equation of a game without a control."""
    (plant,) = plants_of(system, level)
    sys = system.nominal
    game = output_energy_game(plant, _H2_FLOOR)
    saddles = list(game.continue_in_level(level, deadline))
    if not saddles or saddles[-1].level < level:
        return H2Bound()

    through_blocks = _impulse_through_blocks(plant, level)
    optimum = game.improve(saddles[-1], np.hstack([sys.B, through_blocks]), deadline)
    if proof := _prove_h2(system, level, game, optimum, deadline):
        return H2Bound(proof, is_optimal=optimum.converged and not through_blocks.any())
    # The optimum of a stiff plant may leave no room for rounding, where the start still does.
    return H2Bound(_prove_h2(system, level, game, saddles[-1], deadline))


def _impulse_through_blocks(plant: PartitionedPlant, level: float) -> Matrix:
    """Return, for each entry of w, how far an impulse can move the state by way of its block."""
    (x, z, _), (_, w, u) = plant.rows, plant.columns
    sizes = np.zeros(w.stop - w.start)
    for channel in plant.channels:
        sizes[channel.w] = level * np.linalg.norm(plant.matrix[z, u][channel.z])
    return plant.matrix[x, w] * sizes


def _prove_h2(
    system: Model, level: float, game: GameRiccati, saddle: SaddlePoint, deadline: Deadline
) -> GainCertificate | None:
    """Pad a solution of the game until its certificate survives rounding."""
    (plant,) = plants_of(system, level)
    for strict in game.strict_saddles(saddle):
        energy = strict.scalings.multiplier
        for W, impulse in _impulse_bounds(plant, strict.P, energy, deadline):
            proof = _h2_certificate(system, level, strict.P, W, energy, impulse)
            if proof._holds():
                return proof
    return None


def hinf_by_frequency(
    system: Model, level: float, attained: float, deadline: Deadline
) -> GainCertificate | None:
    """Find the bound γ at which one more block, from y to ``u / γ``, leaves a radius of one."""
    return _tightest(system, lambda ease: (level, attained * ease), deadline)


def margin_by_frequency(
    system: UncertainSystem, gain: float | None, ceiling: float, deadline: Deadline
) -> GainCertificate | None:
    """Likewise find the level, below a ceiling, at which the bound is ``gain`` or ``1 / level``."""
    return _tightest(system, lambda ease: (ceiling / ease, gain or ease / ceiling), deadline)


def _tightest(
    system: Model, claim: Callable[[float], tuple[float, float]], deadline: Deadline
) -> GainCertificate | None:
    """Prove the level and the bound ``claim(ease)``, for as small an ease above one as possible."""
    best: tuple[float, MuAnalysis] | None = None
    room = 1e-3 if plants_of(system, claim(1)[0])[0].channels else 1e-6

    @cache
    def surplus(log_ease: float) -> float:
        nonlocal best
        loop = MDelta.of(_with_performance(system, *claim(math.exp(log_ease))))
        analysis = MuAnalysis(loop, deadline, best[1].search.multipliers if best else None)
        radius = analysis.optimize(_SCALING_SHARE)
        if radius > 1 + room / 2 and (best is None or log_ease < best[0]):
            best = log_ease, analysis
        return math.log(np.clip(radius, 1e-3, 1e3) / (1 + room))

    low = 0.0
    for high in (0.01, 0.5, 2, 5, 10):
        if deadline.expired:
            break
        if surplus(high) > 0:
            if surplus(low) < 0:
                brentq(surplus, low, high, xtol=room / 4, maxiter=20, disp=False)
            break
        low = high
    if best is None:
        return None
    claims = (claim(math.exp(best[0]) / (1 - backoff)) for backoff in BACKOFFS[:6])
    proofs = (_prove_hinf(system, level, bound, best[1], deadline) for level, bound in claims)
    return next(filter(None, proofs), None)


def program_size(system: Model, level: float) -> tuple[int, list[int]]:
    """Return the number of unknowns of `bound_by_program`, and the orders of its inequalities."""
    plants = plants_of(system, level)
    (n, m) = system.nominal.B.shape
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
        settled = is_near(proof.P, guess)
        guess = proof.P
        attained = proof.bound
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
    sys = system.nominal
    program = LMIProgram()
    transform = StateTransform.around(guess, plants_of(system, 0)[0])
    plants = [plant.in_coordinates(*transform) for plant in plants_of(system, level)]
    region = LMIRegion.of_decay(0, sampling_time(sys))
    weight = np.eye(sys.noutputs)
    inputs = np.eye(sys.ninputs)
    first = plants[0]
    many = len(plants) > 1
    P = program.symmetric(np.eye(sys.nstates))
    program.require(MatrixAffine.of(1e-6 * np.eye(sys.nstates)) - P)
    multiplier = add_multiplier(program, first.channels, guess_multiplier(first, impulse=False))
    if h2:
        W = program.symmetric(attained**2 * inputs)
        impulse = add_multiplier(program, first.channels, guess_multiplier(first, impulse=True))
        for plant in plants:
            energy = dissipation(plant.without_inputs(), region, P, multiplier, weight)
            program.require(energy, on_demand=many)
            program.require(impulse_energy(plant, P, impulse, multiplier, W), on_demand=many)
    else:
        W = program.number(attained**2).times(inputs)
        for plant in plants:
            program.require(dissipation(plant, region, P, multiplier, weight, W), on_demand=many)
    program.require(-W)
    solution = program.minimize(W.inner(inputs / attained**2), margin, deadline)
    if not solution.found:
        return None
    x = solution.x
    storage = transform.restore(P.at(x))
    found = value_of(multiplier, x)
    if h2:
        return _h2_certificate(system, level, storage, W.at(x), found, value_of(impulse, x))
    return GainCertificate(system, level, storage, math.sqrt(abs(W.at(x)[0, 0])), {"hinf": found})


def _impulse_bounds(
    plant: PartitionedPlant, P: Matrix, energy: Multiplier, deadline: Deadline
) -> Iterator[tuple[Matrix, Multiplier]]:
    """Yield matrices W that bound the energy of an impulse, each with its multiplier."""
    (_, z, _), (_, w, u) = plant.rows, plant.columns
    p, m = w.stop - w.start, u.stop - u.start
    if plant.matrix[z, u].any():
        program = LMIProgram()
        B = plant.matrix[: plant.states, u]
        guess = guess_multiplier(plant.at_unit_level(), True, P)
        size = float(np.vdot(B, P @ B) + guess.min() * (plant.matrix[z, u] ** 2).sum())
        W = program.symmetric(size * np.eye(m))
        unknown = add_multiplier(program, plant.channels, guess)
        known = [*map(MatrixAffine.of, energy)]
        program.require(impulse_energy(plant, MatrixAffine.of(P), unknown, known, W))
        for margin in MARGINS:
            solution = program.minimize(W.inner(np.eye(m) / size), margin, deadline)
            if solution.found:
                yield W.at(solution.x), value_of(unknown, solution.x)
        return
    # The impulse does not reach the blocks, so the larger their multiplier, the better.
    multiplier = energy.times(2.0**60)
    of = Enclosure.of
    none = of(np.zeros((m, m)))
    form = impulse_energy(plant, of(P), [*map(of, multiplier)], [*map(of, energy)], none)[p:, p:]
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
    # A `Multiplier` gives a repeated complex block one scale, as if it were a full one.
    blocks = [
        (ScalarBlock if is_scalar else ComplexBlock)(level * block.left, block.right)
        for block, is_scalar in zip(system.blocks, system._structure.scalar, strict=True)
    ]
    feedthrough = np.block(
        [
            [level * system.feedthrough, system.right_input / bound],
            [level * system.left_output, sys.D / bound],
        ]
    )
    blocks.append(ComplexBlock(sys.B / bound, sys.C))
    return UncertainSystem(sys, blocks, feedthrough=feedthrough)


def _prove_hinf(
    system: Model, level: float, bound: float, earlier: MuAnalysis, deadline: Deadline
) -> GainCertificate | None:
    """Prove the radius of one, and divide that proof by the multiplier of the last block."""
    loop = MDelta.of(_with_performance(system, level, bound))
    analysis = MuAnalysis(loop, deadline, earlier.search.multipliers)
    analysis.optimize(_SCALING_SHARE)
    if (proof := analysis.prove_level(1.0)) is None:
        return None
    scale, places = proof.S[-1, -1], analysis.loop.structure.slices[:-1]
    parts = [(proof.S[place, place] / scale, proof.G[place, place] / scale) for place in places]
    multiplier = Multiplier.of_blocks(plants_of(system, level)[0].channels, parts)
    certificate = GainCertificate(system, level, proof.P / scale, bound, {"hinf": multiplier})
    return certificate if certificate._holds(exact_fallback=analysis.search.level > 1.005) else None
