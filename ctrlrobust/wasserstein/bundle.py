"""The decision update: subgradient steps that remember earlier subgradients.

The expected cost under a worst-case distribution is convex in the decision and never above the
certificate, so its tangent is a cut that lies below the certificate everywhere. Each step minimises
the highest cut plus a quadratic term, within the box. With one cut that is a projected subgradient
step; more cuts resolve kinks, and the quadratic term learns the curvature from update to update.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctrlrobust._stored import former_names
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import EPS, Matrix, Vector
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.wasserstein.distribution import WorstCase
from ctrlrobust.wasserstein.proximal import ProximalStep, proximal_step

_BOLDNESS = 1e3  # the stopping test tries a step this many times as long as the decision's scale


class Trial(NamedTuple):
    """A decision with its worst case, and the subgradient that this gives."""

    x: Vector
    worst: WorstCase
    subgradient: Vector
    steepness: Vector  # the mean size of the points' own subgradients

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.worst.upper + self.worst.lower + self.steepness.sum()))


class Memory(NamedTuple):
    """What one descent passes on to the next."""

    metric: Matrix | None
    steepness: Vector


class Space(NamedTuple):
    """The box of decisions, and a curvature that the cost is known to have on it."""

    low: Vector
    high: Vector
    curvature: Matrix


class BundleResult(NamedTuple):
    """The best trial, and whether no worthwhile step from it is left."""

    trial: Trial
    memory: Memory
    converged: bool


def descend(
    evaluate: Callable[[Vector, Matrix], Trial],
    best: Trial,
    space: Space,
    memory: Memory,
    tolerance: float,
    deadline: Deadline,
) -> BundleResult:
    """Lower the certificate from ``best``."""
    metric, steepness = memory
    cuts, first_scale, converged = [best], best.worst.scale or 1.0, False
    patience = 40 + 10 * len(best.x)
    for iteration in range(1, 6 * patience):
        steepness = np.maximum(steepness, best.steepness)
        scale = best.worst.scale or first_scale
        natural = np.diag(scale / _reach(best.x, scale, steepness, space) ** 2)
        softest = space.curvature + natural / _BOLDNESS
        if metric is None or iteration % patience == 0:  # Kinks can distort it beyond repair.
            metric = space.curvature + natural
        move, gain, used = _model_step(cuts, best, metric, space)
        enough = _negligible(best, scale, tolerance)
        converged = gain <= enough and _model_step(cuts, best, softest, space).gain <= enough
        if converged or deadline.expired:
            break
        unmeasurable = enough / _BOLDNESS + 4 * (best.worst.upper - best.worst.lower)
        if gain <= min(unmeasurable, enough):  # Only the metric holds the step back.
            metric = softest / 2 + metric / 10
            continue
        trial = _finite_trial(evaluate, best, move, space)
        _require_convex(best, trial)
        metric = _bfgs(metric, trial.x - best.x, trial.subgradient - best.subgradient)
        recent = np.arange(len(cuts)) >= len(cuts) - 2 * len(best.x) - 5
        cuts = [cut for cut, kept in zip(cuts, used | recent, strict=True) if kept] + [trial]
        if trial.worst.upper < best.worst.upper - 0.9 * gain:  # The cuts alone predicted well.
            metric = space.curvature + metric / 4
        if trial.worst.upper < best.worst.upper:
            best, steepness = trial, steepness / 2
        if best.worst.upper < -1e20 * first_scale:
            raise ModelError("The worst-case cost falls without limit. Pass bounds=(low, high).")
    memory = Memory(metric if converged or deadline.expired else None, steepness)
    tight = best.worst.converged or best.worst.upper - best.worst.lower <= tolerance * scale
    return BundleResult(best, memory, bool(converged and tight))


def _negligible(best: Trial, scale: float, tolerance: float) -> float:
    """Return the gain that is not worth a step.

    It is relative to the part of the cost that the decision moves, so that a large constant does
    not blur the decision, and it is never below the uncertainty of the certificate.
    """
    moved = float(best.steepness @ abs(best.x))
    noise = best.worst.upper - best.worst.lower + 16 * EPS * moved
    return tolerance * min(max(moved, scale / 1000), scale) + noise


def _reach(x: Vector, scale: float, steepness: Vector, space: Space) -> Vector:
    """Return how far each variable must move to matter, in its own units."""
    reach = np.divide(scale, steepness, out=np.ones_like(x), where=steepness > 0)
    width = np.where(space.high > space.low, space.high - space.low, np.inf)
    return np.clip(np.minimum(np.maximum(reach, 1e-6 * abs(x)), width), 1e-100, 1e100)


def _finite_trial(
    evaluate: Callable[[Vector, Matrix], Trial], best: Trial, move: Vector, space: Space
) -> Trial:
    """Take the move, shortened for as long as it leaves the cost's domain or goes wild."""
    ceiling = best.worst.upper + 1e6 * (best.worst.scale or np.inf)
    for fraction in 0.25 ** np.arange(40):
        trial = evaluate(np.clip(best.x + fraction * move, space.low, space.high), best.worst.shift)
        if trial.finite and trial.worst.lower < ceiling:
            return trial
    return best


def _require_convex(one: Trial, other: Trial) -> None:
    """Check that each trial's cut lies below the other's certificate."""
    for cut, trial in (one, other), (other, one):
        move = trial.x - cut.x
        excess = cut.worst.lower + cut.subgradient @ move - trial.worst.upper
        size = cut.worst.scale + trial.worst.scale + cut.steepness @ (abs(move) + abs(cut.x))
        if excess > 1e-4 * size:
            raise ModelError(
                "The cost is not convex in the decision, or decision_gradient is not its gradient: "
                f"at {trial.x} it is {excess:.3g} below its tangent from {cut.x}."
            )


def _model_step(cuts: list[Trial], best: Trial, metric: Matrix, space: Space) -> ProximalStep:
    """Return the step that the cuts and the metric suggest from the best decision."""
    slopes = np.array([cut.subgradient for cut in cuts])
    heights = np.array([cut.worst.lower + cut.subgradient @ (best.x - cut.x) for cut in cuts])
    drops = np.maximum(best.worst.lower - heights, 0)
    return proximal_step(slopes, drops, metric, space.low - best.x, space.high - best.x)


def _bfgs(metric: Matrix, move: Vector, change: Vector) -> Matrix:
    """Fit the metric to the change in subgradient, with Powell's damping to keep it definite."""
    expected = metric @ move
    assumed, seen = move @ expected, move @ change
    if not assumed > 0:
        return metric
    if seen < 0.2 * assumed:
        blend = 0.8 * assumed / (assumed - seen)
        change, seen = blend * change + (1 - blend) * expected, 0.2 * assumed
    return metric + np.outer(change, change / seen) - np.outer(expected, expected / assumed)


__getattr__ = former_names(__name__)
