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
from functools import partial

import numpy as np

from ctrlrobust.design.plants import Plants
from ctrlrobust.design.regulator import fixed_modes
from ctrlrobust.errors import CtrlRobustError, InconclusiveError, InfeasibleError
from ctrlrobust.linalg.types import Indices, Matrix, Vector, symmetric, unit_diagonal
from ctrlrobust.risk.bounds import sample_size
from ctrlrobust.risk.guarantee import Guarantee, rounded_up
from ctrlrobust.risk.holdout import Holdout
from ctrlrobust.risk.theorems import prior_guarantee
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.runtime.notices import warn
from ctrlrobust.scenario.feedback import direct
from ctrlrobust.scenario.feedback.evaluation import Test, Verdicts
from ctrlrobust.scenario.feedback.holdout import Sampling
from ctrlrobust.scenario.feedback.lmi.coordinates import (
    ProgramUnits,
    UnitChoices,
    is_definite,
    natural_units,
)
from ctrlrobust.scenario.feedback.lmi.inequalities import CommonLyapunovLMIs, dimension
from ctrlrobust.scenario.feedback.results import ScenarioDesign, make_design
from ctrlrobust.scenario.feedback.sources import Recorded, require_recorded
from ctrlrobust.scenario.feedback.specification import Specification
from ctrlrobust.scenario.programs.problem_data import ProblemData
from ctrlrobust.scenario.programs.program import ScenarioProgram
from ctrlrobust.scenario.programs.working_set import WorkingSetSolver

# How far a plant's true cost may exceed the solver's bound before that counts as a failure.
_SOLVER_SLACK = 1e-3
_ROUNDING = 1e-9  # relative: covers computing the same cost another way
_TRIAL_PLANTS = 200  # on which the direct method is tried, to explain a failure
_FAST = "the theorem of Carè, Garatti and Campi for FAST, with the cost bound as what is detuned"


def design(sampling: Sampling, spec: Specification) -> ScenarioDesign:
    """Solve the program on as many scenarios as the a-priori bound asks for."""
    scalings, spent = _choose_units(sampling, spec)
    variables = dimension(spec)
    removed = math.ceil(sampling.discard / variables) * variables
    if sampling.epsilon is None:
        needed, purpose = variables + removed + 1, f"for any guarantee on {variables} variables"
    else:
        needed = sample_size(sampling.epsilon, sampling.beta, variables, discarded=removed)
        purpose = f"for epsilon={sampling.epsilon:g} and beta={sampling.beta:g}"
    source = sampling.source
    require_recorded(
        source.remaining + spent,
        needed + spent,
        purpose + ' with method="lmi"',
        'Record more, or leave epsilon out. fast=True and method="direct" take fewer.',
    )
    scenarios = source.peek(source.remaining if isinstance(source, Recorded) else needed)
    solution = _solve(sampling, spec, scalings, sampling.draw(len(scenarios)))
    # Discarding from a degenerate program has a weaker bound than the one that was planned for.
    epsilon = max(sampling.epsilon or 0.0, solution.guarantee.epsilon)
    if sampling.epsilon and epsilon > sampling.epsilon * (1 + _ROUNDING):
        warn(
            f"The program is degenerate, so discarding guarantees epsilon={rounded_up(epsilon)} "
            f'and not the {sampling.epsilon:g} asked for. Use method="direct", or discard none.'
        )
    guarantee = replace(solution.guarantee, epsilon=epsilon)
    result = make_design(
        "lmi",
        solution.K,
        solution.cost,
        guarantee,
        spec,
        scenarios,
        solution.verdicts,
        held_out=False,
    )
    return replace(result, lyapunov=solution.lyapunov)


def design_fast(
    sampling: Sampling, spec: Specification, rng: np.random.Generator
) -> ScenarioDesign:
    """Solve the program on few scenarios, then raise its bound to the worst fresh plant's cost."""
    if isinstance(sampling.source, Recorded):
        sampling.source.shuffle(rng)
    scalings, spent = _choose_units(sampling, spec)
    variables = dimension(spec)
    usual = 20 * variables
    if sampling.epsilon is not None:
        usual = min(usual, sample_size(sampling.epsilon, sampling.beta, variables))
    plan = sampling.plan(usual, variables, variables, spent)
    designer = _FirstStep(sampling, spec, scalings, sampling.draw(plan.design))
    passed = sampling.examine(plan, designer)
    assert designer.solution is not None
    K, bound, guarantee = designer.solution.K, designer.solution.cost, passed.guarantee
    if not (passed.attempt or guarantee.discarded):
        guarantee = replace(guarantee, samples=plan.design + guarantee.samples, theorem=_FAST)
    cost = max(bound, passed.level())
    result = make_design(
        "lmi", K, cost, guarantee, spec, passed.held_out, passed.verdicts, held_out=True
    )
    return replace(result, lyapunov=designer.solution.lyapunov, suboptimality=cost - bound)


@dataclass(frozen=True, eq=False)
class _Solution:
    K: Matrix
    cost: float
    lyapunov: Matrix
    guarantee: Guarantee
    verdicts: Verdicts


@dataclass(eq=False)
class _FirstStep:
    """The program of FAST, which takes in the plants that a failed try turns up."""

    sampling: Sampling
    spec: Specification
    scalings: UnitChoices
    plants: Plants
    solution: _Solution | None = None

    def optimize(self) -> Test:
        self.solution = _solve(self.sampling, self.spec, self.scalings, self.plants)
        return partial(self.spec.judge, self.solution.K)

    def learn(self, plants: Plants) -> None:
        self.plants = self.plants + plants


def _choose_units(sampling: Sampling, spec: Specification) -> tuple[UnitChoices, int]:
    """Take the units from the first plant, and return how many plants that has used up.

    Units change no optimum, but they do shape the tie-break and the added disturbance. Where
    either may matter, that plant must not also be a scenario of the program.
    """
    source = sampling.source
    order = spec.shape.states * (2 if spec.discrete else 1) * (2 if spec.damping else 1)
    require_memory(
        50.0 * order**2 * dimension(spec) ** 2,
        f'method="lmi" with {spec.shape.states} states, and so {dimension(spec):,} variables,',
        'Use method="direct", which handles hundreds of states.',
    )
    scalings = natural_units(source.peek().load(sampling.workers.ports).stacked(), spec)
    harmless = scalings.first.spec is spec and is_definite(unit_diagonal(spec.Q)[0])
    if isinstance(source, Recorded) and harmless:
        return scalings, 0
    return scalings, len(source.take(1))


def _solve(
    sampling: Sampling, spec: Specification, scalings: UnitChoices, plants: Plants
) -> _Solution:
    """Solve the program, in other units if the solver fails in the first."""
    scaling = scalings.first
    try:
        return _solve_in(scaling, sampling, spec, plants)
    except CtrlRobustError as error:
        if sampling.deadline.expired or isinstance(error.__cause__, BrokenExecutor):
            raise
        # Infeasibility is proved within a range of sizes, which mixing narrows.
        if (isinstance(error, InfeasibleError) and not scaling.mixes) or not scalings.others:
            raise _explain(error, sampling, spec, plants) from error
    second, *others = scalings.others
    return _solve(sampling, spec, UnitChoices(second, iter(others)), plants)


def _solve_in(
    scaling: ProgramUnits, sampling: Sampling, spec: Specification, plants: Plants
) -> _Solution:
    """Solve the program, and check its answer against the plants' true costs and poles."""
    lmis = CommonLyapunovLMIs(scaling.scaled_spec(), scaling.rate)
    x, discarded, guarantee = _optimum(lmis, scaling.samples(plants.stacked()), sampling)
    Y, L = lmis.matrices(x)
    if np.linalg.eigvalsh(Y)[0] <= 0:
        raise InconclusiveError("The solver's Lyapunov matrix is not positive definite.")
    squares = np.outer(scaling.states, scaling.states)
    unmix = np.linalg.inv(scaling.mixing)
    K = scaling.inputs[:, None] * (np.linalg.solve(Y, L.T).T @ unmix) / scaling.states
    Y = scaling.mixing @ Y @ scaling.mixing.T
    bound = float(np.sum((spec.Q + K.T @ spec.R @ K) * Y * squares))
    verdicts = spec.judge(K, plants)
    cost = _checked_cost(bound, verdicts, discarded, plants)
    return _Solution(K, cost, symmetric(np.linalg.inv(Y)) / squares, guarantee, verdicts)


def _optimum(
    lmis: CommonLyapunovLMIs, samples: Matrix, sampling: Sampling
) -> tuple[Vector, Indices, Guarantee]:
    """Return the program's solution, the scenarios that it discards, and its guarantee."""
    executor, progress = sampling.workers.executor, sampling.workers.progress
    limit = sampling.deadline.remaining
    if sampling.discard:
        found = ScenarioProgram(lmis.objective(), lmis, fixed=lmis.fixed(), scale=1).solve(
            samples,
            beta=sampling.beta,
            discard=sampling.discard,
            executor=executor,
            time_limit=limit,
            progress=progress,
        )
        return found.x, found.discarded, found.guarantee
    # The a-priori bound needs no support set, and finding one can take longer than the optimum.
    statement = ProblemData.checked(lmis.objective(), lmis, None, lmis.fixed(), scale=1)
    with statement.scaled(samples, executor, limit, progress) as (fixed, scenarios):
        x = statement.unscaled(WorkingSetSolver(fixed, scenarios).optimum().x, scenarios.scale)
    return x, np.zeros(0, dtype=int), prior_guarantee(len(samples), sampling.beta, len(x))


def _checked_cost(bound: float, verdicts: Verdicts, discarded: Indices, plants: Plants) -> float:
    """Return the bound, if need be raised by the solver's tolerance to cover each kept plant."""
    levels = verdicts.levels
    levels[discarded] = 0
    worst = int(np.argmax(levels))
    if levels[worst] > bound * (1 + _SOLVER_SLACK):
        raise InconclusiveError(
            f"The solver's gain does not keep its promise on scenario {plants.labels[worst]}."
        )
    return max(bound, float(levels[worst])) * (1 + _ROUNDING)


def _explain(
    error: CtrlRobustError, sampling: Sampling, spec: Specification, plants: Plants
) -> CtrlRobustError:
    """Find out why the program has no solution, and whether the direct method would have one."""
    free = np.ones(spec.gain_shape, dtype=bool)
    examined = plants[range(min(len(plants), 2000))]
    direct.refuse_fixed_modes(fixed_modes(examined, spec.cost, spec.poles, free), spec, 0)
    ease = "the uncertainty"
    if spec.limits_poles:
        ease += ", or ask for less decay or damping"
    few = plants[range(min(len(plants), _TRIAL_PLANTS))]
    options = direct.Options(free, None, 10 * len(few) + 2000)
    terms = Holdout.of_samples(len(plants), sampling.beta)
    trial = direct.GainDesigner(sampling, spec, options, few, terms, np.random.default_rng(0))
    try:
        failures = trial.optimize()(plants).failed.sum()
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
