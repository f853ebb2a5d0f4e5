"""``method="lmi"``: one Lyapunov matrix for all the plants, by a convex scenario program."""

import math
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace

import numpy as np

from ctrlrobust.errors import CtrlRobustError, InconclusiveError, InfeasibleError
from ctrlrobust.linalg.types import Indices, Matrix, Vector, symmetric, unit_diagonal
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.runtime.notices import warn
from ctrlrobust.scenario.bounds import sample_size
from ctrlrobust.scenario.feedback import direct, holdout
from ctrlrobust.scenario.feedback.frames import Frame, is_definite, natural_frames
from ctrlrobust.scenario.feedback.lmis import CommonLyapunov, dimension
from ctrlrobust.scenario.feedback.outcomes import Outcomes
from ctrlrobust.scenario.feedback.plants import Plants
from ctrlrobust.scenario.feedback.request import Request, refuse_fixed_modes
from ctrlrobust.scenario.feedback.results import ScenarioDesign, package
from ctrlrobust.scenario.feedback.sources import Recorded, require_recorded
from ctrlrobust.scenario.guarantee import Guarantee, rounded_up
from ctrlrobust.scenario.program import ScenarioProgram
from ctrlrobust.scenario.statement import Statement
from ctrlrobust.scenario.theorems import prior_guarantee
from ctrlrobust.scenario.working_set import WorkingSetSolver

# How far a plant's true cost may exceed the solver's bound before that counts as a failure.
_SOLVER_SLACK = 1e-3
_ROUNDING = 1e-9
_TRIAL_PLANTS = 200  # on which the direct method is tried, to explain a failure
_FAST = "the theorem of Carè, Garatti and Campi for FAST, with the cost bound as what is detuned"


def design(request: Request) -> ScenarioDesign:
    """Solve the program on as many scenarios as the a-priori bound asks for."""
    frames, spent = _choose_frames(request)
    variables = dimension(request.goal)
    removed = math.ceil(request.discard / variables) * variables
    if request.epsilon is None:
        needed, purpose = variables + removed + 1, f"for any guarantee on {variables} variables"
    else:
        needed = sample_size(request.epsilon, request.beta, variables, discarded=removed)
        purpose = f"for epsilon={request.epsilon:g} and beta={request.beta:g}"
    supply = request.supply
    require_recorded(
        supply.remaining + spent,
        needed + spent,
        purpose + ' with method="lmi"',
        'Record more, or leave epsilon out. fast=True and method="direct" take fewer.',
    )
    scenarios = supply.take(supply.remaining if isinstance(supply, Recorded) else needed)
    solution = _solve(request, frames, request.workers.stack(scenarios))
    request.note(solution.outcomes.fingerprints, scenarios.labels)
    # Discarding from a degenerate program has a weaker bound than the one that was planned for.
    epsilon = max(request.epsilon or 0.0, solution.guarantee.epsilon)
    if request.epsilon and epsilon > request.epsilon * (1 + _ROUNDING):
        warn(
            f"The program is degenerate, so discarding guarantees epsilon={rounded_up(epsilon)} "
            f'and not the {request.epsilon:g} asked for. Use method="direct", or discard none.'
        )
    guarantee = replace(solution.guarantee, epsilon=epsilon)
    result = package(
        "lmi", solution.K, solution.cost, guarantee, request.goal, scenarios, solution.outcomes,
        held_out=False,
    )  # fmt: skip
    return replace(result, lyapunov=solution.lyapunov)


def design_fast(request: Request, rng: np.random.Generator) -> ScenarioDesign:
    """Solve the program on few scenarios, then raise its bound to the worst fresh plant's cost."""
    if isinstance(request.supply, Recorded):
        request.supply.shuffle(rng)
    (frames, spent), variables = _choose_frames(request), dimension(request.goal)
    usual = 20 * variables
    if request.epsilon is not None:
        usual = min(usual, sample_size(request.epsilon, request.beta, variables))
    plan = holdout.plan(request, usual, variables, variables, spent)
    plants = request.workers.stack(request.supply.take(plan.design))
    request.note(plants.fingerprints(), plants.labels)
    designer = _FirstStep(request, frames, plants)
    verdict = holdout.examine(request, plan, designer)
    assert designer.solution is not None
    bound, count = designer.solution.cost, len(verdict.held_out)
    guarantee = Guarantee(
        verdict.epsilon, request.beta, count, holdout.THEOREM, discarded=verdict.discarded
    )
    if verdict.first_try and not verdict.discarded:
        guarantee = replace(guarantee, samples=plan.design + count, theorem=_FAST)
    cost = max(bound, verdict.cost)
    result = package(
        "lmi", verdict.K, cost, guarantee, request.goal, verdict.held_out, verdict.outcomes,
        held_out=True,
    )  # fmt: skip
    return replace(result, lyapunov=designer.solution.lyapunov, suboptimality=cost - bound)


@dataclass(frozen=True, eq=False)
class _Solution:
    K: Matrix
    cost: float
    lyapunov: Matrix
    guarantee: Guarantee
    outcomes: Outcomes


@dataclass(eq=False)
class _FirstStep:
    """The program of FAST, which takes in the plants that a failed try turns up."""

    request: Request
    frames: list[Frame]
    plants: Plants
    solution: _Solution | None = None

    def optimise(self) -> Matrix:
        self.solution = _solve(self.request, self.frames, self.plants)
        return self.solution.K

    def learn(self, plants: Plants) -> None:
        self.plants = Plants.join([self.plants, plants])


def _choose_frames(request: Request) -> tuple[list[Frame], int]:
    """Take the units from the first plant, and return how many plants that has used up.

    Units change no optimum, but they do shape the tie-break and the added disturbance. Where
    either may matter, that plant must not also be a scenario of the program.
    """
    goal, supply = request.goal, request.supply
    order = goal.shape.states * (2 if goal.discrete else 1) * (2 if goal.damping else 1)
    require_memory(
        50.0 * order**2 * dimension(goal) ** 2,
        f'method="lmi" with {goal.shape.states} states, and so {dimension(goal):,} variables,',
        'Use method="direct", which handles hundreds of states.',
    )
    pilot = supply.peek().stack()
    frames = natural_frames(pilot.A[0], pilot.B[0], goal)
    harmless = frames[0].goal is goal and is_definite(unit_diagonal(goal.Q)[0])
    if isinstance(supply, Recorded) and harmless:
        return frames, 0
    return frames, len(supply.take(1))


def _solve(request: Request, frames: list[Frame], plants: Plants) -> _Solution:
    """Solve the program, in other units if the solver fails in the first."""
    frame, *others = frames
    try:
        return _solve_in(frame, request, plants)
    except CtrlRobustError as error:
        if request.deadline.expired or isinstance(error.__cause__, BrokenExecutor):
            raise
        # Infeasibility is proved within a range of sizes, which mixing narrows.
        if (isinstance(error, InfeasibleError) and not frame.mixes) or not others:
            raise _explain(error, request, plants) from error
    return _solve(request, others, plants)


def _solve_in(frame: Frame, request: Request, plants: Plants) -> _Solution:
    """Solve the program, and check its answer against the plants' true costs and poles."""
    lmis = CommonLyapunov(frame.scaled_goal(), frame.rate)
    x, discarded, guarantee = _optimum(lmis, frame.samples(plants), request)
    Y, L = lmis.matrices(x)
    if np.linalg.eigvalsh(Y)[0] <= 0:
        raise InconclusiveError("The solver's Lyapunov matrix is not positive definite.")
    squares, unmix = np.outer(frame.states, frame.states), np.linalg.inv(frame.mixing)
    K = frame.inputs[:, None] * (np.linalg.solve(Y, L.T).T @ unmix) / frame.states
    Y = frame.mixing @ Y @ frame.mixing.T
    bound = float(np.sum((request.goal.Q + K.T @ request.goal.R @ K) * Y * squares))
    outcomes = request.workers.assess(plants, K, request.goal)
    cost = _checked_cost(bound, outcomes, discarded, plants)
    return _Solution(K, cost, symmetric(np.linalg.inv(Y)) / squares, guarantee, outcomes)


def _optimum(
    lmis: CommonLyapunov, samples: Matrix, request: Request
) -> tuple[Vector, Indices, Guarantee]:
    """Return the program's solution, the scenarios that it discards, and its guarantee."""
    executor, progress = request.workers.executor, request.workers.progress
    limit = None if math.isinf(request.deadline.remaining) else request.deadline.remaining
    if request.discard:
        found = ScenarioProgram(lmis.objective(), lmis, fixed=lmis.fixed(), scale=1).solve(
            samples, beta=request.beta, discard=request.discard, executor=executor,
            time_limit=limit, progress=progress,
        )  # fmt: skip
        return found.x, found.discarded, found.guarantee
    # The a-priori bound needs no support set, and finding one can take longer than the optimum.
    statement = Statement.checked(lmis.objective(), lmis, None, lmis.fixed(), scale=1)
    with statement.scaled(samples, executor, limit, progress) as (fixed, scenarios):
        x = statement.unscaled(WorkingSetSolver(fixed, scenarios).optimum().x, scenarios.scale)
    return x, np.zeros(0, dtype=int), prior_guarantee(len(samples), request.beta, len(x))


def _checked_cost(bound: float, outcomes: Outcomes, discarded: Indices, plants: Plants) -> float:
    """Return the bound, if need be raised by the solver's tolerance to cover each kept plant."""
    levels = outcomes.levels
    levels[discarded] = 0
    worst = int(np.argmax(levels))
    if levels[worst] > bound * (1 + _SOLVER_SLACK):
        raise InconclusiveError(
            f"The solver's gain does not keep its promise on scenario {plants.labels[worst]}."
        )
    return max(bound, float(levels[worst])) * (1 + _ROUNDING)


def _explain(error: CtrlRobustError, request: Request, plants: Plants) -> CtrlRobustError:
    """Find out why the program has no solution, and whether the direct method would have one."""
    goal = request.goal
    free = np.ones(goal.gain_shape, dtype=bool)
    refuse_fixed_modes(plants[:2000], goal, free, 0)
    ease = "the uncertainty" + ", or ask for less decay or damping" * goal.limits_poles
    few = plants[:_TRIAL_PLANTS]
    options = direct.Options(free, None, 10 * len(few) + 2000)
    trial = direct.Designer(request, options, few, 0, np.random.default_rng(0))
    try:
        failures = request.workers.assess(plants, trial.optimise(), goal).failed.sum()
        advice = (
            'Use method="direct", which needs no common Lyapunov matrix: a short run finds a gain '
            f"that serves all {f'but {failures} ' if failures else ''}of them. Or narrow {ease}"
        )
    except CtrlRobustError:
        advice = (
            f'Narrow {ease}. A short run of method="direct" found no gain for all of them either, '
            "but with discard it can give up a few plants that no gain serves"
        )
    if isinstance(error, InfeasibleError):
        return InfeasibleError(
            f"No gain has one Lyapunov matrix that proves all {len(plants)} scenarios "
            f"{goal.claim}. {advice}."
        )
    return InconclusiveError(
        f"The solver found no Lyapunov matrix for all {len(plants)} scenarios that passes the "
        f"checks, and no proof that there is none. {advice}."
    )
