"""Tune against the worst cases and prove the result. What a proof finds goes back to the search."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from ctrlrobust.design.measures.poles import ControllerDecay
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.tuning.certificate import TuningCertificate
from ctrlrobust.tuning.outcome import Outcome, shortfall
from ctrlrobust.tuning.results import TunedController, UnmetGoalsError
from ctrlrobust.tuning.robust.closed_loop import UncertainLoop
from ctrlrobust.tuning.robust.exchange import SLACK, Case, Exchange
from ctrlrobust.tuning.robust.proofs import Proof, prove, require_provable
from ctrlrobust.tuning.task import Task

_ATTEMPTS = 4  # at a proof, each with more plants or more room than the last
_SPEED_PRICE = 4e-3  # as much as a proof's least gap: rounding spoils the proofs of stiff loops
_TUNING_SHARE = 0.5  # of the time: without a proof there is no result


def tune_robustly(
    task: Task, models: list[UncertainSystem], rng: np.random.Generator, deadline: Deadline
) -> TunedController:
    """Return a controller whose goals are proved for every plant of every model."""
    task = replace(task, effort=replace(task.effort, speed_price=_SPEED_PRICE))
    exchange = Exchange(task, models, rng)
    for measure, model in product(exchange.problem.measures, models):
        require_provable(measure, model)
    attempts: list[_Attempt] = []
    for _ in range(_ATTEMPTS):
        try:
            outcome = exchange.tune(deadline.share(_TUNING_SHARE))
        except UnmetGoalsError:
            if not any(attempt.is_proved for attempt in attempts):
                raise
            break
        attempts.append(_Attempt(exchange, outcome, deadline))
        if deadline.expired or not attempts[-1].can_improve:
            break
    if proved := [attempt for attempt in attempts if attempt.is_proved]:
        return min(proved, key=lambda attempt: attempt.level).design()
    raise attempts[-1].error()


class _Attempt:
    """The proofs for one controller. The exchange learns the worst plants that they come upon."""

    def __init__(self, exchange: Exchange, outcome: Outcome, deadline: Deadline) -> None:
        judge = outcome.problem.judge(outcome.x)
        self._measures, self._objectives = judge.measures, judge.objectives
        attained = outcome.scores.table.max(axis=1)
        # The controller's own poles are the same for every plant.
        rows = [row for row, m in enumerate(judge.measures) if not isinstance(m, ControllerDecay)]
        self._proofs: dict[int, list[Proof]] = {row: [] for row in rows}
        left, cases = len(rows) * len(exchange.models), []
        self._out_of_time = False
        for model in exchange.models:
            loop = UncertainLoop(model.model, judge)
            for row in rows:
                share = deadline.share(1 / left)
                proof = prove(judge.measures[row], judge.variables[row], attained[row], loop, share)
                self._proofs[row].append(proof)
                self._out_of_time |= share.expired
                left -= 1
                if proof.perturbation is not None:
                    cases.append(Case(model, model.completed(proof.system, proof.perturbation)))
        self._bounds = attained.copy()
        self._bounds[rows] = [max(proof.score for proof in self._proofs[row]) for row in rows]
        excesses = self._bounds[judge.objectives :]
        self.level = float(self._bounds[: judge.objectives].max())
        self.is_proved = bool(self.level < math.inf and (excesses <= 0).all())
        has_worse = exchange.add(cases)
        self._outcome = exchange.outcome()
        if self.is_proved:
            gap = self.level - attained[: judge.objectives].max()
            self.can_improve = has_worse and gap > 2 * SLACK
        else:
            self.can_improve = has_worse or exchange.tighten(excesses)

    def design(self) -> TunedController:
        """Return the controller with its certificate."""
        claims, certificates = [], []
        for row, proofs in self._proofs.items():
            measure = self._measures[row]
            for number, proof in enumerate(proofs):
                assert proof.certificate is not None
                claim = measure.claim(float(measure.value(np.array(proof.score))))
                claims.append(claim + f" on model {number}" * (len(proofs) > 1) + proof.proviso)
                certificates.append(proof.certificate)
        certificate = TuningCertificate(tuple(claims), tuple(certificates))
        return replace(self._outcome.design(self._bounds), certificate=certificate)

    def error(self) -> UnmetGoalsError:
        """Return the error that says which proofs are missing."""
        findings = []
        for row, goal in enumerate(self._outcome.design(self._bounds).goals):
            if self._bounds[row] == math.inf:
                reason = next(p.reason for p in self._proofs[row] if p.certificate is None)
                findings.append(f"For the {goal.name}: {reason}")
            elif not (goal.met or goal.is_objective):
                findings.append(f"As far as is proved, {shortfall(goal)}.")
        advice = "Relax a limit, bound the controller's gain with Effort, or narrow the ranges."
        return UnmetGoalsError(
            f"The best controller found has no certificate. {' '.join(findings)} "
            + ("Raise time_limit." if self._out_of_time else advice),
            self._outcome.design(),
        )
