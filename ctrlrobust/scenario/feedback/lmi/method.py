"""``method="lmi"``: one Lyapunov matrix for all the plants, by a convex scenario program.

References
----------
Calafiore and Campi, *The scenario approach to robust control design*.
Carè, Garatti and Campi, *FAST: an algorithm for the scenario approach with reduced sample
    complexity*.
"""

import math
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace

import numpy as np

from ctrlrobust.errors import CtrlRobustError, InconclusiveError, InfeasibleError
from ctrlrobust.linalg.types import Indices, Matrix, Vector, symmetric, unit_diagonal
from ctrlrobust.risk.bounds import sample_size
from ctrlrobust.risk.guarantee import Guarantee, rounded_up
from ctrlrobust.risk.theorems import prior_guarantee
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.runtime.notices import warn
from ctrlrobust.scenario.feedback import holdout
from ctrlrobust.scenario.feedback.batch import PlantBatch
from ctrlrobust.scenario.feedback.direct import method as direct
from ctrlrobust.scenario.feedback.evaluation import Outcomes
from ctrlrobust.scenario.feedback.lmi.coordinates import (
    ProgramUnits,
    UnitChoices,
    is_definite,
    natural_units,
)
from ctrlrobust.scenario.feedback.lmi.inequalities import CommonLyapunovLMIs, dimension
from ctrlrobust.scenario.feedback.problem import DesignProblem, refuse_fixed_modes
from ctrlrobust.scenario.feedback.results import ScenarioDesign, make_design
from ctrlrobust.scenario.feedback.sources import Recorded, require_recorded
from ctrlrobust.scenario.programs.problem_data import ProblemData
from ctrlrobust.scenario.programs.program import ScenarioProgram
from ctrlrobust.scenario.programs.working_set import WorkingSetSolver

# How far a plant's true cost may exceed the solver's bound before that counts as a failure.
_SOLVER_SLACK = 1e-3
_ROUNDING = 1e-9  # relative: covers computing the same cost another way
_TRIAL_PLANTS = 200  # on which the direct method is tried, to explain a failure
_FAST = "the theorem of Carè, Garatti and Campi for FAST, with the cost bound as what is detuned"


def design(problem: DesignProblem) -> ScenarioDesign:
    """Solve the program on as many scenarios as the a-priori bound asks for."""
    scalings, spent = _choose_units(problem)
    variables = dimension(problem.spec)
    removed = math.ceil(problem.discard / variables) * variables
    if problem.epsilon is None:
        needed, purpose = variables + removed + 1, f"for any guarantee on {variables} variables"
    else:
        needed = sample_size(problem.epsilon, problem.beta, variables, discarded=removed)
        purpose = f"for epsilon={problem.epsilon:g} and beta={problem.beta:g}"
    source = problem.source
    require_recorded(
        source.remaining + spent,
        needed + spent,
        purpose + ' with method="lmi"',
        'Record more, or leave epsilon out. fast=True and method="direct" take fewer.',
    )
    scenarios = source.take(source.remaining if isinstance(source, Recorded) else needed)
    solution = _solve(problem, scalings, problem.workers.stack(scenarios))
    problem.note(solution.outcomes.fingerprints, scenarios.labels)
    # Discarding from a degenerate program has a weaker bound than the one that was planned for.
    epsilon = max(problem.epsilon or 0.0, solution.guarantee.epsilon)
    if problem.epsilon and epsilon > problem.epsilon * (1 + _ROUNDING):
        warn(
            f"The program is degenerate, so discarding guarantees epsilon={rounded_up(epsilon)} "
            f'and not the {problem.epsilon:g} asked for. Use method="direct", or discard none.'
        )
    guarantee = replace(solution.guarantee, epsilon=epsilon)
    result = make_design(
        "lmi",
        solution.K,
        solution.cost,
        guarantee,
        problem.spec,
        scenarios,
        solution.outcomes,
        held_out=False,
    )
    return replace(result, lyapunov=solution.lyapunov)


def design_fast(problem: DesignProblem, rng: np.random.Generator) -> ScenarioDesign:
    """Solve the program on few scenarios, then raise its bound to the worst fresh plant's cost."""
    if isinstance(problem.source, Recorded):
        problem.source.shuffle(rng)
    scalings, spent = _choose_units(problem)
    variables = dimension(problem.spec)
    usual = 20 * variables
    if problem.epsilon is not None:
        usual = min(usual, sample_size(problem.epsilon, problem.beta, variables))
    plan = holdout.plan(problem, usual, variables, variables, spent)
    plants = problem.workers.stack(problem.source.take(plan.design))
    problem.note(plants.fingerprints(), plants.labels)
    designer = _FirstStep(problem, scalings, plants)
    holdout_result = holdout.examine(problem, plan, designer)
    assert designer.solution is not None
    bound = designer.solution.cost
    count = len(holdout_result.held_out)
    guarantee = holdout_result.guarantee(problem.beta)
    if holdout_result.first_try and not holdout_result.discarded:
        guarantee = replace(guarantee, samples=plan.design + count, theorem=_FAST)
    cost = max(bound, holdout_result.cost)
    result = make_design(
        "lmi",
        holdout_result.K,
        cost,
        guarantee,
        problem.spec,
        holdout_result.held_out,
        holdout_result.outcomes,
        held_out=True,
    )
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

    problem: DesignProblem
    scalings: UnitChoices
    plants: PlantBatch
    solution: _Solution | None = None

    def optimize(self) -> Matrix:
        self.solution = _solve(self.problem, self.scalings, self.plants)
        return self.solution.K

    def learn(self, plants: PlantBatch) -> None:
        self.plants = PlantBatch.join([self.plants, plants])


def _choose_units(problem: DesignProblem) -> tuple[UnitChoices, int]:
    """Take the units from the first plant, and return how many plants that has used up.

    Units change no optimum, but they do shape the tie-break and the added disturbance. Where
    either may matter, that plant must not also be a scenario of the program.
    """
    spec, source = problem.spec, problem.source
    order = spec.shape.states * (2 if spec.discrete else 1) * (2 if spec.damping else 1)
    require_memory(
        50.0 * order**2 * dimension(spec) ** 2,
        f'method="lmi" with {spec.shape.states} states, and so {dimension(spec):,} variables,',
        'Use method="direct", which handles hundreds of states.',
    )
    pilot = source.peek().stack()
    scalings = natural_units(pilot.A[0], pilot.B[0], spec)
    harmless = scalings.first.spec is spec and is_definite(unit_diagonal(spec.Q)[0])
    if isinstance(source, Recorded) and harmless:
        return scalings, 0
    return scalings, len(source.take(1))


def _solve(problem: DesignProblem, scalings: UnitChoices, plants: PlantBatch) -> _Solution:
    """Solve the program, in other units if the solver fails in the first."""
    scaling = scalings.first
    try:
        return _solve_in(scaling, problem, plants)
    except CtrlRobustError as error:
        if problem.deadline.expired or isinstance(error.__cause__, BrokenExecutor):
            raise
        # Infeasibility is proved within a range of sizes, which mixing narrows.
        if (isinstance(error, InfeasibleError) and not scaling.mixes) or not scalings.others:
            raise _explain(error, problem, plants) from error
    second, *others = scalings.others
    return _solve(problem, UnitChoices(second, iter(others)), plants)


def _solve_in(scaling: ProgramUnits, problem: DesignProblem, plants: PlantBatch) -> _Solution:
    """Solve the program, and check its answer against the plants' true costs and poles."""
    lmis = CommonLyapunovLMIs(scaling.scaled_spec(), scaling.rate)
    x, discarded, guarantee = _optimum(lmis, scaling.samples(plants), problem)
    Y, L = lmis.matrices(x)
    if np.linalg.eigvalsh(Y)[0] <= 0:
        raise InconclusiveError("The solver's Lyapunov matrix is not positive definite.")
    squares = np.outer(scaling.states, scaling.states)
    unmix = np.linalg.inv(scaling.mixing)
    K = scaling.inputs[:, None] * (np.linalg.solve(Y, L.T).T @ unmix) / scaling.states
    Y = scaling.mixing @ Y @ scaling.mixing.T
    bound = float(np.sum((problem.spec.Q + K.T @ problem.spec.R @ K) * Y * squares))
    outcomes = problem.workers.assess(plants, K, problem.spec)
    cost = _checked_cost(bound, outcomes, discarded, plants)
    return _Solution(K, cost, symmetric(np.linalg.inv(Y)) / squares, guarantee, outcomes)


def _optimum(
    lmis: CommonLyapunovLMIs, samples: Matrix, problem: DesignProblem
) -> tuple[Vector, Indices, Guarantee]:
    """Return the program's solution, the scenarios that it discards, and its guarantee."""
    executor, progress = problem.workers.executor, problem.workers.progress
    limit = problem.deadline.remaining
    if problem.discard:
        found = ScenarioProgram(lmis.objective(), lmis, fixed=lmis.fixed(), scale=1).solve(
            samples,
            beta=problem.beta,
            discard=problem.discard,
            executor=executor,
            time_limit=limit,
            progress=progress,
        )
        return found.x, found.discarded, found.guarantee
    # The a-priori bound needs no support set, and finding one can take longer than the optimum.
    statement = ProblemData.checked(lmis.objective(), lmis, None, lmis.fixed(), scale=1)
    with statement.scaled(samples, executor, limit, progress) as (fixed, scenarios):
        x = statement.unscaled(WorkingSetSolver(fixed, scenarios).optimum().x, scenarios.scale)
    return x, np.zeros(0, dtype=int), prior_guarantee(len(samples), problem.beta, len(x))


def _checked_cost(
    bound: float, outcomes: Outcomes, discarded: Indices, plants: PlantBatch
) -> float:
    """Return the bound, if need be raised by the solver's tolerance to cover each kept plant."""
    levels = outcomes.levels
    levels[discarded] = 0
    worst = int(np.argmax(levels))
    if levels[worst] > bound * (1 + _SOLVER_SLACK):
        raise InconclusiveError(
            f"The solver's gain does not keep its promise on scenario {plants.labels[worst]}."
        )
    return max(bound, float(levels[worst])) * (1 + _ROUNDING)


def _explain(error: CtrlRobustError, problem: DesignProblem, plants: PlantBatch) -> CtrlRobustError:
    """Find out why the program has no solution, and whether the direct method would have one."""
    spec = problem.spec
    free = np.ones(spec.gain_shape, dtype=bool)
    refuse_fixed_modes(plants[:2000], spec, free, 0)
    ease = "the uncertainty"
    if spec.limits_poles:
        ease += ", or ask for less decay or damping"
    few = plants[:_TRIAL_PLANTS]
    options = direct.Options(free, None, 10 * len(few) + 2000)
    trial = direct.DirectDesigner(problem, options, few, 0, np.random.default_rng(0))
    try:
        failures = problem.workers.assess(plants, trial.optimize(), spec).failed.sum()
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
            f"{spec.poles}. {advice}."
        )
    return InconclusiveError(
        f"The solver found no Lyapunov matrix for all {len(plants)} scenarios that passes the "
        f"checks, and no proof that there is none. {advice}."
    )
