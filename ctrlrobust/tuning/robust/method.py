"""Tune against the worst cases and prove the result. What a proof finds goes back to the search."""

import math
from dataclasses import replace

import numpy as np

from ctrlrobust.design.measures.base import Proof
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.tuning.certificate import ProvedClaim, TuningCertificate
from ctrlrobust.tuning.outcome import Outcome, shortfall
from ctrlrobust.tuning.results import TunedController, UnmetGoalsError
from ctrlrobust.tuning.robust.analyses import NotProvable, UncertainLoop
from ctrlrobust.tuning.robust.exchange import SLACK, Exchange, ModelPlant
from ctrlrobust.tuning.task import TuningTask

_ATTEMPTS = 4  # at a proof, each with more plants or more room than the last
_SPEED_PRICE = 4e-3  # as much as a proof's least gap: rounding spoils the proofs of stiff loops
_TUNING_SHARE = 0.5  # of the time: without a proof there is no result


def tune_robustly(
    task: TuningTask, models: list[UncertainSystem], rng: np.random.Generator, deadline: Deadline
) -> TunedController:
    """Return a controller whose goals are proved for every plant of every model.

    A model with nonlinear or varying blocks is tuned on its frozen members, and proved as it is.
    """
    task = replace(task, effort=replace(task.effort, speed_price=_SPEED_PRICE))
    nonlinear = [m if any(u.needs_multipliers for u in m._unknowns) else None for m in models]
    frozen = [
        m if whole is None else m.frozen() for m, whole in zip(models, nonlinear, strict=True)
    ]
    exchange = Exchange(task, frozen, rng)
    attempts: list[_Attempt] = []
    for _ in range(_ATTEMPTS):
        try:
            outcome = exchange.tune(deadline.share(_TUNING_SHARE))
        except UnmetGoalsError:
            if not any(attempt.is_proved for attempt in attempts):
                raise
            break
        attempts.append(_Attempt(exchange, nonlinear, outcome, deadline))
        if deadline.expired or not attempts[-1].can_improve:
            break
    if proved := [attempt for attempt in attempts if attempt.is_proved]:
        return min(proved, key=lambda attempt: attempt.level).design()
    raise attempts[-1].error()


class _Attempt:
    """The proofs for one controller. The exchange learns the worst plants that they come upon."""

    def __init__(
        self,
        exchange: Exchange,
        nonlinear: list[UncertainSystem | None],
        outcome: Outcome,
        deadline: Deadline,
    ) -> None:
        judge = outcome.problem.judge(outcome.x)
        self._measures, self._objectives = judge.measures, judge.objectives
        attained = outcome.scores.table.max(axis=1)
        rows = [row for row, measure in enumerate(judge.measures) if measure.depends_on_plant]
        self._proofs: dict[int, list[Proof]] = {}
        self._stability: list[Proof] = []
        left, cases = len(rows) * len(exchange.models), []
        self._out_of_time = False
        only_checked = set()
        for model, whole in zip(exchange.models, nonlinear, strict=True):
            loop, proofs = UncertainLoop(model, judge, whole), []
            includes_stability = False
            for row in rows:
                share, left = deadline.share(1 / left), left - 1
                half = share.share(0.5)  # from which on a proof's own stages may be cut short
                measure, variables = judge.measures[row], judge.variables[row]
                try:
                    proof = measure.prove(loop.seen_by(measure), variables, attained[row], share)
                except NotProvable:
                    proof = None
                    only_checked.add(row)
                is_loose = proof is not None and proof.bound > attained[row] + 2 * SLACK
                self._out_of_time |= share.expired or (half.expired and is_loose)
                if proof is not None:
                    proofs.append(proof)
                    self._proofs.setdefault(row, []).append(proof)
                    includes_stability |= not measure.opening
            # Any proof with all the loops closed includes this one.
            if not includes_stability or only_checked:
                proofs.append(loop.bound_poles(0.0, False, deadline))
                self._stability.append(proofs[-1])
            cases += [
                ModelPlant(model, p.perturbation) for p in proofs if p.perturbation is not None
            ]
        self._proofs = {row: p for row, p in self._proofs.items() if row not in only_checked}
        has_worse = exchange.add(cases)
        self._outcome = exchange.outcome()
        self._unproved = [row for row in rows if row not in self._proofs]
        self._bounds = self._outcome.scores.table.max(axis=1)
        for row, proofs in self._proofs.items():
            self._bounds[row] = max(proof.bound for proof in proofs)
        excesses = self._bounds[judge.objectives :]
        self.level = float(self._bounds[: judge.objectives].max())
        is_stable = all(proof.certificate is not None for proof in self._stability)
        self.is_proved = bool(is_stable and self.level < math.inf and (excesses <= 0).all())
        if self.is_proved:
            gap = self.level - attained[: judge.objectives].max()
            self.can_improve = has_worse and gap > 2 * SLACK
        else:
            self.can_improve = has_worse or exchange.tighten(excesses)

    def design(self) -> TunedController:
        """Return the controller with its certificate."""
        stated = [[("the loop is stable", proof) for proof in self._stability]]
        for row, proofs in self._proofs.items():
            measure = self._measures[row]
            values = (float(measure.value(np.array(proof.bound))) for proof in proofs)
            stated.append(list(zip(map(measure.claim, values), proofs, strict=True)))
        claims = tuple(
            ProvedClaim(text + f" on model {number}" * (len(group) > 1), proof.certificate)
            for group in stated
            for number, (text, proof) in enumerate(group)
        )
        design = self._outcome.design(self._bounds)
        goals = (replace(g, proved=row not in self._unproved) for row, g in enumerate(design.goals))
        certificate = TuningCertificate(claims, tuple(claim.proof for claim in claims))
        converged = design.converged and not self._out_of_time
        return replace(design, goals=tuple(goals), certificate=certificate, converged=converged)

    def error(self) -> UnmetGoalsError:
        """Return the error that says which proofs are missing."""
        findings = [proof.reason for proof in self._stability if proof.certificate is None]
        for row, goal in enumerate(self._outcome.design(self._bounds).goals):
            if self._bounds[row] == math.inf and row in self._proofs:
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
