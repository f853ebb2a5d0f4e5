"""``method="lmi"``: one Lyapunov matrix for all the plants, by a convex scenario program."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ctrlrobust.errors import CtrlRobustError, InconclusiveError, InfeasibleError
from ctrlrobust.linalg.balancing import rescale
from ctrlrobust.linalg.riccati import solve_riccati
from ctrlrobust.linalg.types import Indices, Matrix, Vector, symmetric, unit_diagonal
from ctrlrobust.runtime.limits import require_memory
from ctrlrobust.scenario.bounds import sample_size
from ctrlrobust.scenario.feedback import direct, holdout
from ctrlrobust.scenario.feedback.goal import Goal, state_units, typical_rate
from ctrlrobust.scenario.feedback.lmis import CommonLyapunov, dimension
from ctrlrobust.scenario.feedback.outcomes import Outcomes
from ctrlrobust.scenario.feedback.plants import Plants
from ctrlrobust.scenario.feedback.request import Request, refuse_fixed_modes
from ctrlrobust.scenario.feedback.results import ScenarioDesign, package
from ctrlrobust.scenario.feedback.sources import Recorded, require_recorded
from ctrlrobust.scenario.guarantee import Guarantee
from ctrlrobust.scenario.program import ScenarioProgram

# The least share of the disturbance that every state gets, so that stability is strict.
_EXCITATION = 1e-6
# How far a plant's true cost may exceed the solver's bound before that counts as a failure.
_SOLVER_SLACK = 1e-3
_ROUNDING = 1e-9
_FAST = "the theorem of Carè, Garatti and Campi for FAST, with the cost bound as what is detuned"


def design(request: Request) -> ScenarioDesign:
    """Solve the program on as many scenarios as the a-priori bound asks for."""
    frame = _frame(request)
    variables = dimension(request.goal)
    removed = math.ceil(request.discard / variables) * variables
    if request.epsilon is None:
        needed, purpose = variables + removed + 1, f"for any guarantee on {variables} variables"
    else:
        needed = sample_size(request.epsilon, request.beta, variables, discarded=removed)
        purpose = f"for epsilon={request.epsilon:g} and beta={request.beta:g}"
    supply = request.supply
    require_recorded(
        supply.remaining + frame.set_aside,
        needed + frame.set_aside,
        purpose + ' with method="lmi"',
        'Record more, or leave epsilon out. fast=True and method="direct" take fewer.',
    )
    scenarios = supply.take(supply.remaining if isinstance(supply, Recorded) else needed)
    solution = frame.solve(request, request.workers.stack(scenarios))
    request.note(solution.outcomes.fingerprints, scenarios.labels)
    guarantee = replace(solution.guarantee, epsilon=request.epsilon or solution.guarantee.epsilon)
    result = package(
        "lmi", solution.K, solution.cost, guarantee, request.goal, scenarios, solution.outcomes,
        held_out=False,
    )  # fmt: skip
    return replace(result, lyapunov=solution.lyapunov)


def design_fast(request: Request, rng: np.random.Generator) -> ScenarioDesign:
    """Solve the program on few scenarios, then raise its bound to the worst fresh plant's cost."""
    if isinstance(request.supply, Recorded):
        request.supply.shuffle(rng)
    frame, variables = _frame(request), dimension(request.goal)
    usual = 20 * variables
    if request.epsilon is not None:
        usual = min(usual, sample_size(request.epsilon, request.beta, variables))
    plan = holdout.plan(request, usual, variables, variables, frame.set_aside)
    plants = request.workers.stack(request.supply.take(plan.design))
    request.note(plants.fingerprints(), plants.labels)
    designer = _FirstStep(request, frame, plants)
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


@dataclass(frozen=True, eq=False)
class _Frame:
    """Units of the states, inputs and time in which the program's variables are near one.

    ``goal`` is the user's, with a little more disturbance if some state would have next to none.
    """

    goal: Goal
    states: Vector
    inputs: Vector
    rate: float
    set_aside: int = 0

    def solve(self, request: Request, plants: Plants) -> _Solution:
        """Solve the program, and check its answer against the plants' true costs and poles."""
        lmis = CommonLyapunov(self._scaled_goal())
        samples = np.concatenate([plants.A * self.states, plants.B * self.inputs], axis=2)
        program = ScenarioProgram(lmis.objective(), lmis, fixed=lmis.fixed())
        try:
            found = program.solve(
                samples / (self.rate * self.states[:, None]),
                beta=request.beta,
                discard=request.discard,
                executor=request.workers.executor,
                time_limit=None if math.isinf(left := request.deadline.remaining) else left,
                progress=request.workers.progress,
            )
        except (InfeasibleError, InconclusiveError) as error:
            if request.deadline.expired:
                raise
            raise _explain(error, request, plants) from error
        K, Y = self._gain(*lmis.matrices(found.x))
        bound = float(np.sum((self.goal.Q + K.T @ self.goal.R @ K) * Y))
        outcomes = request.workers.assess(plants, K, request.goal)
        cost = _checked_cost(bound, outcomes, found.discarded, plants)
        scaled, size = unit_diagonal(Y)
        lyapunov = symmetric(np.linalg.inv(scaled)) / np.outer(size, size)
        return _Solution(K, cost, lyapunov, found.guarantee, outcomes)

    def _scaled_goal(self) -> Goal:
        goal = self.goal
        return replace(
            goal,
            Q=goal.Q * np.outer(self.states, self.states),
            R=goal.R * np.outer(self.inputs, self.inputs),
            disturbance=goal.disturbance / (math.sqrt(self.rate) * self.states[:, None]),
            decay=goal.decay / self.rate,
        )

    def _gain(self, Y: Matrix, L: Matrix) -> tuple[Matrix, Matrix]:
        """Return K and Y in the user's units."""
        if np.linalg.eigvalsh(Y)[0] <= 0:
            raise InconclusiveError(
                'The solver\'s Lyapunov matrix is not positive definite. Use method="direct".'
            )
        K = self.inputs[:, None] * np.linalg.solve(Y, L.T).T / self.states
        return K, Y * np.outer(self.states, self.states)


@dataclass(eq=False)
class _FirstStep:
    """The program of FAST, which takes in the plants that a failed try turns up."""

    request: Request
    frame: _Frame
    plants: Plants
    solution: _Solution | None = None

    def optimise(self) -> Matrix:
        self.solution = self.frame.solve(self.request, self.plants)
        return self.solution.K

    def learn(self, plants: Plants) -> None:
        self.plants = Plants.join([self.plants, plants])


def _frame(request: Request) -> _Frame:
    """Take the units from one plant's optimal regulator.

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
    A, B = pilot.A[0], pilot.B[0]
    units = state_units(A, B, goal)
    states, inputs, rate = _natural_sizes(A, B, goal.blurred(units, _EXCITATION), units)
    excited = _is_definite(goal.W / np.outer(states, states))
    frame = _Frame(goal, states, inputs, 1.0 if goal.discrete else rate)
    if not excited:
        blurred = goal.blurred(states, _EXCITATION)
        frame = replace(frame, goal=replace(goal, disturbance=blurred.disturbance))
    if isinstance(supply, Recorded) and excited and _is_definite(unit_diagonal(goal.Q)[0]):
        return frame
    supply.take(1)
    return replace(frame, set_aside=1)


def _natural_sizes(A: Matrix, B: Matrix, goal: Goal, units: Vector) -> tuple[Vector, Vector, float]:
    """Return the spread of each state and input under the LQR, and the speed of its poles."""
    A, B, squares = rescale(A, units), B / units[:, None], np.outer(units, units)
    regulator = solve_riccati(A, B, goal.Q * squares, goal.R, discrete=goal.discrete)
    if regulator is None:
        inputs = np.sqrt(np.sum(goal.Q * squares) / np.diag(goal.R))
        return units, inputs, typical_rate(np.linalg.eigvals(A).astype(complex), goal.discrete)
    X = regulator.closed_loop.controllability(goal.W / squares)
    # An input that the regulator hardly uses may still be needed for the other plants.
    idle = 1e-2 * np.sum(goal.Q * squares * X) / np.diag(goal.R)
    inputs = np.sqrt(np.diag(regulator.K @ X @ regulator.K.T) + idle)
    rate = typical_rate(regulator.closed_loop.eigenvalues, goal.discrete)
    return units * np.sqrt(np.diag(X)), inputs, rate


def _is_definite(matrix: Matrix) -> bool:
    spectrum = np.linalg.eigvalsh(matrix)
    return bool(spectrum[0] > _EXCITATION * spectrum.mean())


def _checked_cost(bound: float, outcomes: Outcomes, discarded: Indices, plants: Plants) -> float:
    """Return the bound, if need be raised by the solver's tolerance to cover each kept plant."""
    levels = outcomes.levels
    levels[discarded] = 0
    worst = int(np.argmax(levels))
    if levels[worst] > bound * (1 + _SOLVER_SLACK):
        raise InconclusiveError(
            f"The solver's gain does not keep its promise on scenario {plants.labels[worst]}: the "
            'program is too ill-conditioned. Use method="direct", which needs no solver.'
        )
    return max(bound, float(levels[worst])) * (1 + _ROUNDING)


def _explain(error: CtrlRobustError, request: Request, plants: Plants) -> CtrlRobustError:
    """Find out why the program has no solution, and whether the direct method would have one."""
    goal = request.goal
    free = np.ones(goal.gain_shape, dtype=bool)
    refuse_fixed_modes(plants[:2000], goal, free, 0)
    advice = "Narrow the uncertainty" + (", or ask for less decay or damping" * goal.limits_poles)
    try:
        trial = direct.Designer(
            request, direct.Options(free, None, 10 * len(plants) + 2000), plants, 0,
            np.random.default_rng(0),
        )  # fmt: skip
        cost = trial.level(trial.optimise())
        advice = (
            'Use method="direct", which needs no common Lyapunov matrix: it finds a gain that '
            f"serves all of them, at a worst cost of {cost:.4g}. Or n{advice[1:]}"
        )
    except CtrlRobustError:
        advice += (
            '. A short run of method="direct" found no gain for all of them either, but with '
            "discard it can give up a few plants that no gain serves"
        )
    if isinstance(error, InfeasibleError):
        return InfeasibleError(
            f"No gain has one Lyapunov matrix that proves all {len(plants)} scenarios "
            f"{goal.claim}. {advice}."
        )
    return InconclusiveError(
        f"The solver found no Lyapunov matrix for all {len(plants)} scenarios, and no proof that "
        f"there is none. {advice}."
    )
