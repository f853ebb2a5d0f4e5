"""What `tune` returns, and the error that it raises when the goals are not met."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from textwrap import fill
from typing import TYPE_CHECKING, Any

import control
import numpy as np

from ctrlrobust.checks import Seed
from ctrlrobust.design.assessment import Judge
from ctrlrobust.design.measured import closed_response
from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.plants import Plants
from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.models.systems import SystemLike, with_matrices
from ctrlrobust.models.uncertain import PolytopicSystem, UncertainSystem, as_uncertain, closed_like
from ctrlrobust.risk.guarantee import Guarantee
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.runtime.storage import StoresFields
from ctrlrobust.scenario.feedback.sources import PlantsLike
from ctrlrobust.tuning import arguments, plot
from ctrlrobust.tuning.certificate import TuningCertificate
from ctrlrobust.tuning.robust.analyses import UncertainLoop
from ctrlrobust.tuning.robust.worst_cases import WorstCases
from ctrlrobust.tuning.storage import restored_judge, stored_judge
from ctrlrobust.tuning.validation import TuningValidation, count_violations

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOOSE = 0.05  # a bound this far from the worst plant found is shown beside it

PLOTTED = 24
"""The plants of a goal's plot: enough to show the spread."""


@dataclass(frozen=True, eq=False, repr=False)
class GoalResult(StoresFields, Result):
    """One figure of the closed loop that a goal asks for.

    Attributes
    ----------
    name : str
        What the figure is, such as ``"peak of weighted S"``.
    value : float
        Its worst value over the plants. With a certificate, the bound that is proved. With a
        guarantee, the plants that were discarded do not count.
    attained : float
        The worst value that a plant was found to have. It differs from `value` only by a bound's
        slack.
    limit : float or None
        The goal's limit: the most for a norm, and the least for a margin, a decay rate or a
        damping ratio.
    met : bool
        Whether the loops are stable and `value` keeps the limit.
    is_objective : bool
        Whether the goal was in ``minimize``.
    plant : int
        The number of the worst plant, counted from 0.
    proved : bool or None
        With ``robust=True``, whether `value` is proved for every plant. If not, it was checked on
        the worst plants found. None for any other design.
    """

    name: str
    value: float
    attained: float
    limit: float | None
    met: bool
    is_objective: bool
    plant: int
    _judge: Judge
    _row: int
    _plants: Plants
    proved: bool | None = None

    def __getstate__(self) -> dict[str, Any]:
        plants = self._plants.matrices, self._plants.labels, self._plants.points
        return super().__getstate__() | {"_judge": stored_judge(self._judge), "_plants": plants}

    def __setstate__(self, state: dict[str, Any]) -> None:
        judge, plants = restored_judge(state["_judge"]), state["_plants"]
        if isinstance(plants, tuple):  # version 0.2 stored the object itself
            plants = Plants(plants[0], plants[1], judge.ports, plants[2])
        super().__setstate__(state | {"_judge": judge, "_plants": plants})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the figure against its limit, for the worst plant and some of the others.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The poles for `Poles`, and otherwise a curve against frequency.
        """
        title = f"{self.name}: {self._shown()}"
        return plot.goal(ax, self._judge, self._row, self._plants, title)

    @property
    def _measure(self) -> Measure:
        return self._judge.measures[self._row]

    def _shown(self) -> str:
        return self._measure.shown(self.value)

    def _role(self) -> str:
        larger = self._measure.larger_is_better
        words = ["maximised" if larger else "minimised"] if self.is_objective else []
        if self.limit is not None:
            words.append(f"at {'least' if larger else 'most'} {self.limit:.4g}")
        words += ["MISSED"] * (not self.met)
        if self.proved and not math.isclose(self.value, self.attained, rel_tol=_LOOSE):
            words.append(f"a bound: the worst plant found has {self.attained:.4g}")
        words += ["checked on the worst plants found, with no proof"] * (self.proved is False)
        remark = self._measure.remark(self.value)
        return ", ".join(words) + (f" ({remark})" if remark else "")

    def __repr__(self) -> str:
        return f"<GoalResult: {self.name} is {self._shown()}; {self._role()}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TunedController(StoresFields, Result):
    """A tuned controller, and what it achieves. Print it for a summary.

    Attributes
    ----------
    controller : control.StateSpace
        K in ``u = -K y``. Its signals have the names of the plant's measurements and controls.
        If it is scheduled it is an `UncertainSystem`, whose ``at({"V": 2})`` is K at that value.
    blocks : dict
        For a diagram, each tunable block by its name, with its signals and its sign as drawn.
    parameters : dict
        The parameters by name, the fixed ones too. Those of a block are named like ``"inner.kp"``.
    formula : str
        The controller in its usual form.
    value : float
        The figure of ``minimize``, or of its worst goal if it has several. For one plant it is
        attained, and for a list it is that of the worst plant. With a guarantee or a certificate
        it is the bound that is promised.
    goals : tuple of GoalResult
        Each figure of ``minimize``, and then of ``subject_to``.
    guarantee : Guarantee or None
        The promise for a new plant, if the plants were random.
    certificate : TuningCertificate or None
        The proof, with ``robust=True``.
    converged : bool
        False if the search or a proof ran out of time or of iterations, so that a better controller
        or bound may lie nearby. What is reported holds all the same.
    """

    controller: Any
    parameters: dict[str, Any]
    formula: str
    value: float
    goals: tuple[GoalResult, ...]
    converged: bool
    guarantee: Guarantee | None = None
    certificate: TuningCertificate | None = None
    _judge: Judge
    _level: float
    blocks: dict[str, Any] = field(default_factory=dict)
    _plant: Any = None
    _is_unbounded: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_judge": stored_judge(self._judge)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"blocks": {}} | state | {"_judge": restored_judge(state["_judge"])})

    def _model(self, sys: Any) -> Any:
        """Return the plant to close a loop around: the design's own, unless another is given."""
        if sys is None and self._plant is None:
            raise ModelError(
                "The controller was not tuned for one model, so it needs to be told the plant: "
                "pass a system, such as one of those that it was tuned for."
            )
        wiring = self._judge.ports.wiring
        sys = self._plant if sys is None else arguments.for_design(sys, wiring)
        is_measured = isinstance(sys, control.FrequencyResponseData)
        wiring.require(sys if is_measured else as_uncertain(sys, nonlinear=True).nominal, "sys")
        return sys

    def _judge_for(self, sys: Any) -> Judge:
        """Freeze a scheduled controller if the plant is a known one."""
        judge = self._judge
        if not judge.slopes or isinstance(sys, UncertainSystem):
            return judge
        return replace(judge, K=judge.gain(Plants.of([sys], judge.ports).stacks[0][1]), slopes=())

    def cost_loop(self, sys: SystemLike | None = None) -> Any:
        """Return the weighted part of the closed loop whose norm is `value`.

        One more call, `ctrlrobust.lmi.worst_case_h2` or `ctrlrobust.lmi.worst_case_hinf` with
        ``time_varying=False``, then proves that norm for a whole model. A goal's band is left out.

        Parameters
        ----------
        sys : system, UncertainSystem or Diagram, optional
            As for `closed_loop`.

        Returns
        -------
        control.StateSpace or UncertainSystem
            Of the kind of ``sys``. Of several objectives, it is the first.
        """
        sys = self._model(sys)
        judge, model = self._judge_for(sys), as_uncertain(sys, nonlinear=True)
        measure = judge.measures[0]
        if not (measure.channels and isinstance(model, UncertainSystem)):
            raise ModelError(
                "cost_loop needs a norm as the objective, and a system or an UncertainSystem as "
                f"the plant. Use closed_loop for the {measure.name} of this one."
            )
        is_linear = not any(unknown.needs_multipliers for unknown in model._unknowns)
        cases = WorstCases(model if is_linear else model.frozen(), np.random.default_rng(0))
        loop = UncertainLoop(cases, judge, None if is_linear else model).seen_by(measure)
        part = loop.channel(measure.channels[0], judge.variables[0])
        return part if isinstance(sys, UncertainSystem) else with_matrices(part.nominal)

    def closed_loop(self, sys: SystemLike | None = None) -> Any:
        """Close the loop ``u = r - K y`` around a plant.

        Parameters
        ----------
        sys : system, UncertainSystem, PolytopicSystem or Diagram, optional
            With the inputs and outputs of the plants that the controller was tuned for. By default
            the one plant or model that it was tuned for.

        Returns
        -------
        system
            Of the same kind, with the same inputs and outputs. The inputs at the controls are r.
            For a diagram, the system from its inputs to its outputs.
        """
        sys, wiring = self._model(sys), self._judge.ports.wiring
        K = self._judge_for(sys).controller
        if isinstance(sys, control.FrequencyResponseData):
            return closed_response(sys, K, wiring)
        loop = closed_like(sys, K, inputs=wiring.controls, outputs=wiring.measurements)
        if wiring.drawing is None:
            return loop
        own = as_uncertain(loop, nonlinear=True).select(
            inputs=wiring.drawing.inputs, outputs=wiring.drawing.outputs
        )
        return own if isinstance(loop, UncertainSystem) else with_matrices(own.nominal)

    def validate(
        self,
        plants: PlantsLike | None = None,
        *,
        samples: int | None = None,
        beta: float = 1e-6,
        rng: Seed = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> TuningValidation:
        """Estimate how often the controller fails on fresh plants, with exact confidence limits.

        A plant violates if its loop is unstable, misses a limit or does worse than `value`. The
        confidence limits hold only if the plants played no part in the tuning. A sampler's never
        did, even with the same ``rng``.

        Parameters
        ----------
        plants : sequence of systems, callable, UncertainSystem or PolytopicSystem, optional
            Recorded plants, a sampler, or a model to sample. By default the uncertain model that
            the controller was tuned for.
        samples : int, optional
            How many plants to try: by default all the recorded ones, or 2000 from a sampler.
        beta : float
            One minus the confidence.
        rng, executor, progress
            As for `tune`.

        Returns
        -------
        TuningValidation
            The number of violations, exact limits on the risk, and each plant's figures.
        """
        wiring = self._judge.ports.wiring
        if plants is None and not isinstance(self._plant, UncertainSystem | PolytopicSystem):
            raise ModelError("validate needs plants, as the design was not for an uncertain model.")
        given = self._plant if plants is None else arguments.for_design(plants, wiring)
        return count_violations(
            self._judge,
            self._level,
            arguments.with_values(given, wiring.schedule),
            samples,
            beta,
            rng,
            executor,
            progress,
        )

    def plot(self) -> "list[Axes]":
        """Plot every goal against its limit, in one figure.

        Returns
        -------
        list of matplotlib.axes.Axes
            One for each of `goals`.
        """
        panels = plot.panels(len(self.goals))
        return [goal.plot(ax) for goal, ax in zip(self.goals, panels, strict=True)]

    def _remarks(self) -> list[str]:
        promises = [str(each) for each in (self.guarantee, self.certificate) if each is not None]
        if any(goal._plants.measured.any() for goal in self.goals):
            unstable = self._judge.ports.wiring.unstable_poles
            promises.append(
                "The figures hold at the measured frequencies. Stability is Nyquist's test on "
                f"those, for a plant with unstable_poles={unstable}."
            )
        schedule = self._judge.ports.wiring.schedule
        if schedule is not None and schedule.rate and self.certificate is not None:
            promises.append(f"The proof lets {schedule.name} vary at a rate of {schedule.rate:g}.")
        elif schedule is not None:
            promises.append(
                f"All figures are for a frozen {schedule.name}, one that does not vary."
            )
        if self._is_unbounded:
            promises.append(
                "Nothing limits the speed of the loop, so the search stopped at an arbitrary gain. "
                "Add a limit on Effort, or the plant's delay or fast lags."
            )
        work = "The search" if self.certificate is None else "The search or a proof"
        return promises + [f"{work} was cut short."] * (not self.converged)

    def __str__(self) -> str:
        width = max(len(goal.name) for goal in self.goals)
        lines = ["K = " + self.formula.replace("\n", "\n    ") + ", for u = -K y"]
        lines = [self.formula] if self.blocks else lines
        lines += [f"  {g.name:{width}}  {g._shown():7} {g._role()}" for g in self.goals]
        return "\n".join([*lines, *(fill(remark, 100) for remark in self._remarks())])

    def __repr__(self) -> str:
        formula = self.formula.replace("\n", "; ") if self.blocks else f"K = {self.formula}"
        return f"<TunedController: {' '.join(formula.split())}; value {self.value:.5g}>"

    def _table(self) -> Table:
        rows = [
            ("blocks" if self.blocks else "K, for u = -K y", self.formula),
            *self.parameters.items(),
            *((goal.name, f"{goal._shown()}: {goal._role()}") for goal in self.goals),
            ("promise", " ".join(self._remarks()) or None),
        ]
        return Table("Tuned controller", rows)


class UnmetGoalsError(InconclusiveError):
    """No controller was found that meets the goals. The message says which, and by how much.

    The search is local, so such a controller may still exist.

    Attributes
    ----------
    design : TunedController
        The best that was found. Its ``goals`` show what it misses, and it promises nothing.
    """

    def __init__(self, message: str, design: TunedController) -> None:
        super().__init__(message, design)
        self.design = design

    def __str__(self) -> str:
        return f"{self.args[0]} The error's design holds that controller."
