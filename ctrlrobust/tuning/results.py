"""What `tune` returns, and the error that it raises when the goals are not met."""

from concurrent.futures import Executor
from dataclasses import dataclass
from textwrap import fill
from typing import TYPE_CHECKING, Any

import control

from ctrlrobust.checks import Seed
from ctrlrobust.design.assessment import Judge
from ctrlrobust.design.measured import closed_response
from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.plants import Plants
from ctrlrobust.errors import InconclusiveError
from ctrlrobust.models.systems import SystemLike
from ctrlrobust.models.uncertain import as_uncertain, closed_like
from ctrlrobust.risk.guarantee import Guarantee
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.runtime.storage import StoresFields
from ctrlrobust.scenario.feedback.sources import PlantsLike
from ctrlrobust.tuning import plot
from ctrlrobust.tuning.certificate import TuningCertificate
from ctrlrobust.tuning.validation import TuningValidation, count_violations

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLOTTED = 24
"""The plants of a goal's plot: enough to show the spread."""


@dataclass(frozen=True, eq=False, repr=False)
class GoalResult(StoresFields):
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
    parameters : dict
        The parameters by name, the fixed ones too.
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
        False if the search ran out of time or of iterations, so that a better controller may lie
        nearby. What is reported holds all the same.
    """

    controller: control.StateSpace
    parameters: dict[str, Any]
    formula: str
    value: float
    goals: tuple[GoalResult, ...]
    converged: bool
    guarantee: Guarantee | None = None
    certificate: TuningCertificate | None = None
    _judge: Judge
    _level: float

    def closed_loop(self, sys: SystemLike) -> Any:
        """Close the loop ``u = r - K y`` around a plant.

        Parameters
        ----------
        sys : system, UncertainSystem or PolytopicSystem
            With the inputs and outputs of the plants that the controller was tuned for.

        Returns
        -------
        system
            Of the same kind, with the same inputs and outputs. The inputs at the controls are r.
        """
        wiring = self._judge.ports.wiring
        if isinstance(sys, control.FrequencyResponseData):
            wiring.require(sys, "sys")
            return closed_response(sys, self.controller, wiring)
        wiring.require(as_uncertain(sys).nominal, "sys")
        return closed_like(
            sys, self.controller, inputs=wiring.controls, outputs=wiring.measurements
        )

    def validate(
        self,
        plants: PlantsLike,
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
        plants : sequence of systems, callable, UncertainSystem or PolytopicSystem
            Recorded plants, a sampler, or a model to sample.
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
        return count_violations(
            self._judge, self._level, plants, samples, beta, rng, executor, progress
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
        return promises + ["The search was cut short."] * (not self.converged)

    def __str__(self) -> str:
        width = max(len(goal.name) for goal in self.goals)
        lines = ["K = " + self.formula.replace("\n", "\n    ") + ", for u = -K y"]
        lines += [f"  {g.name:{width}}  {g._shown():7} {g._role()}" for g in self.goals]
        return "\n".join([*lines, *(fill(remark, 100) for remark in self._remarks())])

    def __repr__(self) -> str:
        return f"<TunedController: K = {' '.join(self.formula.split())}; value {self.value:.5g}>"

    def _table(self) -> Table:
        rows = [
            ("K, for u = -K y", self.formula),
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
