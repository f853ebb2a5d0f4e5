"""Convex programs whose constraints are known through samples.

References
----------
Calafiore and Campi, *The scenario approach to robust control design*.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_choice, as_count, as_probability, as_vector
from ctrlrobust.conic.checked.precision import count_violations
from ctrlrobust.errors import ModelError
from ctrlrobust.risk import theorems
from ctrlrobust.risk.bounds import FIRST_STEP_PER_VARIABLE
from ctrlrobust.risk.estimate import RiskEstimate, estimate_risk
from ctrlrobust.risk.guarantee import Guarantee
from ctrlrobust.risk.theorems import Removal
from ctrlrobust.scenario.programs import assumptions, discarding, fast
from ctrlrobust.scenario.programs.constraints import Constraint, Equality
from ctrlrobust.scenario.programs.problem_data import ProblemData
from ctrlrobust.scenario.programs.results import FastSolution, ScenarioSolution, Tradeoff
from ctrlrobust.scenario.programs.samples import as_samples
from ctrlrobust.scenario.programs.support import CascadeStage, confirm
from ctrlrobust.scenario.programs.working_set import WorkingSetSolver


class ScenarioProgram:
    """Minimise ``c @ x`` subject to constraints that depend on an uncertain scenario.

    Enforcing the constraints of independent samples gives a solution that most new scenarios
    satisfy too, whatever their distribution. Every result says how many, in its ``guarantee``.

    Parameters
    ----------
    c : array_like, shape (d,)
        The cost.
    constraints : callable
        Maps an array of ``N`` samples to a `Linear`, `SecondOrderCone` or `Semidefinite`
        constraint for each, or to a list of such. It is called on parts of the samples, some more
        than once, so a scenario's constraints must depend on its own sample alone.
    bounds : (low, high), optional
        Limits on ``x``: numbers or vectors, with None or infinity for no limit.
    fixed : constraint or list of constraints, optional
        Those that do not depend on the scenario, `Equality` included.
    scale : float or array_like, optional
        The typical size of each variable, which sets the tolerances. By default it is estimated
        from the coefficients, which can mislead where they span many orders within one row.

    Examples
    --------
    The narrowest band ``centre ± width`` that holds a new measurement:

    >>> from ctrlrobust.scenario import Linear
    >>> def inside(y):
    ...     return Linear([[-1, -1], [1, -1]], np.column_stack([-y, y]))
    >>> band = ScenarioProgram([0, 1], inside)
    >>> solution = band.solve(np.random.default_rng(0).uniform(3, 5, 2000))
    >>> solution.x.round(2), len(solution.support)
    (array([4., 1.]), 2)
    >>> solution.guarantee
    Guarantee(epsilon=0.00832, beta=1e-06, samples=2000)
    """

    def __init__(
        self,
        c: ArrayLike,
        constraints: Callable[[Any], Constraint | Sequence[Constraint]],
        *,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        fixed: Constraint | Equality | Sequence[Constraint | Equality] = (),
        scale: ArrayLike | None = None,
    ) -> None:
        self._statement = ProblemData.checked(c, constraints, bounds, fixed, scale)

    @property
    def dimension(self) -> int:
        """The number of variables, as `sample_size` wants it."""
        return len(self._statement.c)

    def __repr__(self) -> str:
        return f"ScenarioProgram(dimension={self.dimension})"

    def solve(
        self,
        samples: ArrayLike,
        *,
        beta: float = 1e-6,
        discard: int = 0,
        method: str = "cascade",
        bound: str = "prior",
        executor: Executor | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> ScenarioSolution:
        """Return the optimum over all samples, or over all but ``discard`` of them.

        Parameters
        ----------
        samples : array_like
            Independent scenarios along the first axis.
        beta : float
            One minus the confidence of the guarantee.
        discard : int
            How many scenarios to give up for a lower cost, at a higher risk.
        method : {"cascade", "minmax", "greedy"}
            How to choose them. The cascade removes ``d`` at a time, the support set among them,
            and its guarantee counts ``discard`` as the next multiple of ``d``, unless the scenarios
            move only the right-hand sides of at most ``d`` linear inequalities. ``"minmax"`` is for
            constraints ``f(x, scenario) <= t`` and the cost ``t``: it spends the remainder on
            lowering ``t``, which gives up ``d - 1`` more scenarios at no charge, and nothing is
            rounded up. ``"greedy"`` removes the most costly scenario each time, which takes far
            more solves and has a weaker guarantee.
        bound : {"prior", "posterior"}
            Whether the guarantee counts the variables, or the support scenarios found. Choose
            before seeing the samples; see `posterior_violation_level`.
        executor : concurrent.futures.Executor, optional
            Where to build and check the constraints, in chunks. The result does not depend on it.
        time_limit : float, optional
            Seconds after which to give up. It is looked at between chunks and between solves.
        progress : bool, optional
            Whether to show a progress bar; by default, only for long work that someone watches.

        Returns
        -------
        ScenarioSolution
            The optimum, its support set, the discarded scenarios and the guarantee.

        Raises
        ------
        InfeasibleError
            If no point satisfies all the samples.
        ModelError
            If the cost has no lower limit, a sample gives invalid constraints, or the program
            is not of the form that ``"minmax"`` needs.
        InconclusiveError
            If no optimum could be confirmed, or time ran out.
        """
        samples = as_samples(samples)
        beta = as_probability(beta, "beta")
        N = len(samples)
        d = self.dimension
        discard = _as_discard(discard, samples)
        method = as_choice(method, "method", ("cascade", "minmax", "greedy"))
        if as_choice(bound, "bound", ("prior", "posterior")) == "posterior" and discard:
            raise ModelError('bound="posterior" does not cover discarding. Use one or the other.')
        if method == "minmax":
            assumptions.cost_variable(self._statement)
            _require_enough_to_lower(N, d, discard)

        with self._statement.scaled(samples, executor, time_limit, progress) as scaled:
            solver = WorkingSetSolver(*scaled)
            last, removal, degenerate = self._discard(solver, discard, method)
            if bound == "posterior" and not degenerate:
                last = confirm(solver, last)
        solver.require_resolved(last.optimum)
        if discard and removal is Removal.IRREGULAR:
            theorems.warn_of_irregular(method)
        if bound == "posterior":
            guarantee = theorems.posterior_guarantee(N, beta, d, len(last.support), degenerate)
        else:
            guarantee = theorems.discarding_guarantee(N, beta, d, discard, removal)
        return self._solution(solver, last, degenerate, guarantee)

    def tradeoff(
        self,
        samples: ArrayLike,
        *,
        discard: int,
        beta: float = 1e-6,
        method: str = "cascade",
        executor: Executor | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> Tradeoff:
        """Return the curve of cost against risk, for up to ``discard`` discarded scenarios.

        The cascade gives a point for each multiple of ``d``, and ``"greedy"`` one for each number.
        The points share ``beta``, so the guarantee survives picking one by its cost.

        Parameters
        ----------
        samples : array_like
            Independent scenarios along the first axis.
        discard : int
            The most scenarios to give up.
        beta : float
            One minus the confidence with which all the guarantees hold together.
        method : {"cascade", "greedy"}
            How to choose the scenarios; see `solve`.
        executor, time_limit, progress
            As for `solve`.

        Returns
        -------
        Tradeoff
            A solution for each number of discards, from none upwards.
        """
        samples = as_samples(samples)
        beta = as_probability(beta, "beta")
        N = len(samples)
        d = self.dimension
        discard = _as_discard(discard, samples)
        is_greedy = as_choice(method, "method", ("cascade", "greedy")) == "greedy"
        counts = range(0, discard + 1, 1 if is_greedy else d)
        scheme = discarding.greedy if is_greedy else discarding.cascade
        solutions: list[ScenarioSolution] = []
        degenerate = False
        with self._statement.scaled(samples, executor, time_limit, progress) as scaled:
            solver = WorkingSetSolver(*scaled)
            for stage in scheme(solver, counts[-1]):
                degenerate |= stage.degenerate
                if (count := len(stage.removed)) == counts[len(solutions)]:
                    removal = Removal.IRREGULAR if degenerate else Removal.CASCADE
                    guarantee = theorems.discarding_guarantee(
                        N, beta / len(counts), d, count, Removal.GREEDY if is_greedy else removal
                    )
                    solutions.append(self._solution(solver, stage, degenerate, guarantee))
        solver.require_resolved(stage.optimum)
        if degenerate and not is_greedy and len(counts) > 1:
            theorems.warn_of_irregular(method)
        return Tradeoff(tuple(solutions), beta)

    def solve_fast(
        self,
        samples: ArrayLike,
        anchor: ArrayLike,
        *,
        beta: float = 1e-6,
        first: int | None = None,
        executor: Executor | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> FastSolution:
        """Optimise on the first samples, then move towards ``anchor`` until all are satisfied.

        This is FAST. For many variables it reaches a given risk with far fewer samples than
        `solve`, at a somewhat higher cost; `fast_sample_sizes` says how many.

        Parameters
        ----------
        samples : array_like
            Independent scenarios along the first axis, in the order drawn.
        anchor : array_like, shape (d,)
            A point that satisfies every possible scenario, such as zero control. It is checked
            on the samples; beyond them it is an assumption.
        first : int, optional
            How many samples to optimise on; by default 20 for each variable.
        beta, executor, time_limit, progress
            As for `solve`.

        Returns
        -------
        FastSolution
            The detuned point, a bound on what detuning has cost, and the guarantee.
        """
        samples = as_samples(samples)
        beta = as_probability(beta, "beta")
        c, d = self._statement.c, self.dimension
        anchor = as_vector(anchor, "anchor", d)
        first = as_count(FIRST_STEP_PER_VARIABLE * d if first is None else first, "first", d)
        if first > len(samples):
            raise ModelError(
                f"FAST optimises on the first {first} samples, but there are only {len(samples)}. "
                "Draw as many as fast_sample_sizes says, or pass a smaller first=."
            )
        with self._statement.scaled(samples, executor, time_limit, progress) as (fixed, scenarios):
            fast.require_anchor(anchor / scenarios.scale, fixed, scenarios)
            solver = WorkingSetSolver(fixed, replace(scenarios, samples=samples[:first]))
            optimum = solver.optimum()
            step = fast.detune(optimum, anchor / scenarios.scale, scenarios)
        solver.require_resolved(optimum)
        first_x = self._statement.unscaled(optimum.x, scenarios.scale)
        x = (1 - step) * first_x + step * anchor
        guarantee = theorems.fast_guarantee(first, len(samples) - first, beta, d)
        return FastSolution(
            x, float(c @ x), first_x, step, max(float(c @ (x - first_x)), 0.0), guarantee
        )

    def validate(
        self,
        x: ArrayLike,
        samples: ArrayLike,
        *,
        beta: float = 1e-6,
        executor: Executor | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> RiskEstimate:
        """Estimate the risk of any point ``x`` on fresh ``samples``, with exact limits.

        Only the scenarios' constraints count, not the bounds or the fixed ones.

        Parameters
        ----------
        x : array_like, shape (d,)
            The point.
        samples : array_like
            Independent scenarios that played no part in choosing ``x``.
        beta : float
            One minus the confidence of the limits.
        executor, time_limit, progress
            As for `solve`.

        Returns
        -------
        RiskEstimate
            The number of violations, and Clopper-Pearson limits on the risk.
        """
        x = as_vector(x, "x", self.dimension)
        samples = as_samples(samples)
        N = len(samples)
        beta = as_probability(beta, "beta")
        with self._statement.scaled(samples, executor, time_limit, progress) as (_, scenarios):
            violations = sum(map(count_violations, scenarios.margins(x / scenarios.scale)))
        return estimate_risk(violations, N, beta, "point")

    def _discard(
        self, solver: WorkingSetSolver, discard: int, method: str
    ) -> tuple[CascadeStage, Removal, bool]:
        """Return the last stage, which theorem covers it, and whether any stage was degenerate."""
        remainder = discard % self.dimension
        if method == "greedy":
            stages = list(discarding.greedy(solver, discard))
        elif method == "minmax" and remainder:
            assumptions.require_epigraph(self._statement, solver.scenarios)
            stages = list(discarding.cascade(solver, discard - remainder))
        else:
            stages = list(discarding.cascade(solver, discard))
        last = stages[-1]
        degenerate = any(stage.degenerate for stage in stages)

        if method == "greedy":
            removal = Removal.GREEDY if len(last.removed) == discard else Removal.IRREGULAR
        elif degenerate:
            removal = Removal.IRREGULAR
        elif method == "minmax":
            removal = Removal.MINMAX
            if remainder:
                last = discarding.lower_level(solver, last, self.dimension + remainder)
            last = replace(last, removed=discarding.violated(solver, last.optimum, last.removed))
        elif remainder and assumptions.only_limits_vary(solver.scenarios):
            removal = Removal.LIMITS
        else:
            removal = Removal.CASCADE
        return last, removal, degenerate

    def _solution(
        self, solver: WorkingSetSolver, stage: CascadeStage, degenerate: bool, guarantee: Guarantee
    ) -> ScenarioSolution:
        x = self._statement.unscaled(stage.optimum.x, solver.scenarios.scale)
        discarded = np.array(sorted(stage.removed), dtype=int)
        cost = float(self._statement.c @ x)
        guarantee = replace(guarantee, discarded=len(discarded))
        return ScenarioSolution(x, cost, stage.support, discarded, degenerate, guarantee)


def _require_enough_to_lower(samples: int, dimension: int, discard: int) -> None:
    if discard % dimension and samples < discard + dimension:
        raise ModelError(
            f'method="minmax" needs at least discard + {dimension} = {discard + dimension} '
            f"samples, but there are only {samples}. Discard fewer, or draw more."
        )


def _as_discard(discard: int, samples: np.ndarray) -> int:
    discard = as_count(discard, "discard")
    if discard >= len(samples):
        raise ModelError(f"discard must be below the {len(samples)} samples, not {discard}.")
    return discard
