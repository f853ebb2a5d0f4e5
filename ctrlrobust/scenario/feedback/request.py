"""A checked call of `scenario_feedback`, and the steps that both methods share."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ctrlrobust.errors import InfeasibleError
from ctrlrobust.linalg.spectrum import growth, name_eigenvalue, uncontrollable_eigenvalues
from ctrlrobust.linalg.types import EPS, Indices, Mask
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.scenario.feedback.goal import Goal
from ctrlrobust.scenario.feedback.outcomes import Workers
from ctrlrobust.scenario.feedback.plants import Plants
from ctrlrobust.scenario.feedback.sources import Supply, warn_of_repeats


@dataclass(frozen=True, eq=False)
class Request:
    """What to design, from which plants. ``epsilon`` is None for the best that they support."""

    supply: Supply
    goal: Goal
    epsilon: float | None
    beta: float
    discard: int
    design_samples: int | None
    workers: Workers
    deadline: Deadline
    _seen: list[tuple[Indices, Indices]] = field(default_factory=list)

    def note(self, fingerprints: Indices, labels: Sequence[int] | Indices) -> None:
        """Remember plants that were used, for `warn_of_repeats`."""
        self._seen.append((fingerprints, np.asarray(labels, dtype=int)))

    def warn_of_repeats(self) -> None:
        """Warn once if any two of the plants used so far are the same."""
        if self._seen:
            warn_of_repeats(*map(np.concatenate, zip(*self._seen, strict=True)))


def refuse_fixed_modes(plants: Plants, goal: Goal, structure: Mask, discard: int) -> None:
    """Raise `InfeasibleError` if too many plants have a bad pole that no such gain can move."""
    found = []
    for i in range(len(plants)):
        if (reason := _fixed_mode(plants[i : i + 1], goal, structure)) is not None:
            found.append(f"The plant of scenario {plants.labels[i]} has {reason}")
        if len(found) > discard:
            others = f" At least {discard} other scenarios are like it." if discard else ""
            raise InfeasibleError(
                f"{found[0]}, so no gain makes it {goal.claim}.{others} Add an actuator or a "
                "sensor for that mode, or, if such plants are rare, raise discard."
            )


def _fixed_mode(plant: Plants, goal: Goal, structure: Mask) -> str | None:
    A, inputs, measured = plant.A[0], structure.any(axis=1), structure.any(axis=0)
    C = plant.C[0] if goal.output_feedback else np.eye(len(A))
    noise = 32 * EPS * np.abs(np.linalg.eigvals(A)).max()
    for poles, fault in (
        (uncontrollable_eigenvalues(A, plant.B[0][:, inputs]), "uncontrollable"),
        (uncontrollable_eigenvalues(A.T, C[measured].T), "unobservable"),
    ):
        bad = (growth(poles, goal.discrete) >= -noise) | (goal.shortfalls(poles) > 0).any(axis=-1)
        if bad.any():
            return f"an {fault} mode at {name_eigenvalue(complex(poles[bad][0]))}"
    return None
