"""Tell an instability of the user's plant from one of an approximant, or of the cover of its error.

A proof about the approximant and its cover holds for the true delay. A destabilising perturbation
need not: it may be a value of the cover that no delay has, or a pole of the approximant alone.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import control
import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.balancing import balance, rescale
from ctrlrobust.linalg.hinf import hinf_norm
from ctrlrobust.linalg.spectrum import growth, unstable_eigenvalue
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.models.algebra.delays import DelayLoop, has_delays, true_delays, with_delay_order
from ctrlrobust.models.lft.unknowns import Unknown
from ctrlrobust.models.systems import names_of, sampling_time
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline

_HIGHEST_ORDER = 64  # good up to a lag of about 100 rad
_MOST_CHANNELS = 24  # an uncertain delay takes one for each order, and a proof then takes minutes
_WORTH_AN_ORDER = 1.1  # the factor on a bound that repays a model twice the size
_STARTS = 4  # of the least stable poles, for Newton's method
_NEWTON_STEPS = 50  # a double root gains only one bit with each
_ACCURACY = 1e-10  # of a root
_FIRST_STEP = 1e-5  # beyond a perturbation that only just destabilises the approximant
_TIGHT = 3e-4  # the relative width at which the search for the least factor ends


class Witness(NamedTuple):
    """Values that destabilise the true plant: those that were found, times a factor."""

    factor: float
    perturbation: list[Any]
    frequency: float


def why_unconfirmed(model: Model) -> str:
    """Say that a model can be unstable where no true plant was found to be, and what to try."""
    advice = "A higher order in delay(order=...) may decide it."
    if isinstance(model, UncertainSystem) and any(u.covers_hold for u in model._unknowns):
        advice = "Sample the rational part alone, and add delays and Dynamics in discrete time."
    return (
        "An approximant of a delay or a hold, with the cover of its error, can be unstable, but no "
        f"unstable plant of the true model was found. {advice}"
    )


def has_covers(model: Model) -> bool:
    """Tell whether some blocks only cover the error of an approximant."""
    return isinstance(model, UncertainSystem) and any(map(_is_cover, model._unknowns))


def refinements[M: Model](system: M, deadline: Deadline) -> Iterator[M | UncertainSystem]:
    """Yield a model, and then the same with ever higher orders. All have their blocks in order."""
    yield system
    if not isinstance(system, UncertainSystem):
        return
    orders = re.findall(r"order=(\d+)", " ".join(str(u.name) for u in system._unknowns))
    order = max(map(int, orders), default=4)
    while has_delays(system) and (order := 2 * order) <= _HIGHEST_ORDER and not deadline.expired:
        finer = with_delay_order(system, order)
        if finer is None or len(finer.feedthrough) > max(_MOST_CHANNELS, len(system.feedthrough)):
            return
        new = {_role(unknown): unknown for unknown in finer._unknowns}
        roles = [*map(_role, system._unknowns)]
        if len(roles) != len(new) or set(roles) != set(new):
            return
        unknowns = [new[role] for role in roles]
        yield UncertainSystem._of_lft(finer._lft(), unknowns, **names_of(finer.nominal))


def bound_with_true_delays[R: Any](
    model: Model,
    analyse: Callable[[Any], R],
    level: Callable[[R], float],
    looseness: Callable[[R], float],
    deadline: Deadline,
) -> tuple[R, bool]:
    """Analyse performance at the order that is needed, and tell whether the perturbation stands.

    A result has the fields ``system`` and ``perturbation``. If that destabilises, a witness must
    lie within ``level(result)``. The less its ``looseness``, the better it is.
    """
    best: R | None = None
    for finer in refinements(model, deadline):
        found = analyse(finer)
        if finer is not model and isinstance(finer, UncertainSystem):
            found = replace(found, perturbation=portable(found.perturbation, finer))
        if _is_false_alarm(model, found.system, found.perturbation, level(found)):
            continue
        if finer is model or math.isinf(looseness(found)):
            return best or found, True
        # The first order that is stable at all is seldom accurate, so go on while that gains.
        if best is not None and looseness(best) < _WORTH_AN_ORDER * looseness(found):
            return min(best, found, key=looseness), True
        best = found
    return best or found, best is not None


def portable(perturbation: Any, model: UncertainSystem) -> Any:
    """Give each real scalar as a number, which suits the model at every order."""
    if perturbation is None:
        return None
    values = zip(perturbation, model._structure.scalar, strict=True)
    return [float(np.ravel(value)[0]) if is_scalar else value for value, is_scalar in values]


def size_of(system: UncertainSystem, perturbation: Any) -> float:
    """Return the largest norm among the values of the blocks that are no covers."""
    sizes = [
        hinf_norm(v.A, v.B, v.C, v.D, discrete=bool(v.dt)).norm
        if isinstance(v, control.StateSpace)
        else np.linalg.norm(np.atleast_2d(v), 2)
        for v, unknown in zip(perturbation, system._unknowns, strict=True)
        if not _is_cover(unknown)
    ]
    return float(max(sizes, default=0))


def _is_false_alarm(given: Model, analysed: Any, perturbation: Any, level: float) -> bool:
    """Tell whether a perturbation destabilises a model, but leads to no witness within a level."""
    if not (isinstance(given, UncertainSystem) and has_covers(given)) or perturbation is None:
        return False
    if not _is_unstable(analysed, perturbation):
        return False
    size = size_of(given, perturbation)
    return find_witness(given, analysed, perturbation, level / size if size else 1) is None


def _is_unstable(model: UncertainSystem, perturbation: Any) -> bool:
    """Tell whether a plant of a model is unstable or ill posed."""
    try:
        return unstable_eigenvalue(model.at(perturbation).A, bool(model.dt)) is not None
    except ModelError:
        return True


def find_witness(
    given: UncertainSystem, analysed: UncertainSystem, perturbation: Any, most: float = 1.0
) -> Witness | None:
    """Drop the covers from a perturbation, and enlarge the rest until the true plant is unstable.

    ``analysed`` is the model that the perturbation destabilises: one of the `refinements` of
    ``given``, perhaps without the integrators of its weights. The factor is at most ``most``.
    """
    kept = [float(not _is_cover(unknown)) for unknown in given._unknowns]
    values = portable(perturbation, analysed)

    def at(factor: float) -> Witness | None:
        scaled = [
            value * factor if keep else np.zeros(unknown.shape)
            for value, keep, unknown in zip(values, kept, given._unknowns, strict=True)
        ]
        frequency = _unstable_frequency(given, analysed, scaled, values)
        return None if frequency is None else Witness(factor, scaled, frequency)

    stable, step, found = 1.0, _FIRST_STEP, at(1.0)
    while found is None and stable < most and any(kept):
        factor = min(1 + step, most)
        if (found := at(factor)) is None:
            stable, step = factor, 8 * step
    while found is not None and found.factor > stable * (1 + _TIGHT):
        middle = (stable + found.factor) / 2
        if (nearer := at(middle)) is None:
            stable = middle
        found = nearer or found
    return found


def _unstable_frequency(
    given: UncertainSystem, analysed: UncertainSystem, values: list[Any], covered: list[Any]
) -> float | None:
    """Return the frequency of an unstable pole of the true plant, if one is found."""
    try:
        plant = analysed.at(values)
    except ModelError:
        return math.inf
    step = sampling_time(plant)
    loop = true_delays(given, given.parameter_values(values)) if has_delays(given) else None
    # A range that reaches a delay of zero ends there, and the approximant shows that.
    if loop is None or (loop.delays < 0).any():
        pole = unstable_eigenvalue(plant.A, bool(step))
        return None if pole is None else abs(np.angle(pole) / step if step else pole.imag)
    starts = _least_stable(plant)
    with suppress(ModelError):
        starts += _least_stable(analysed.at(covered))
    for start in starts:
        root = _root_near(loop, start)
        # A root on the axis counts only if it is the start: it might be a weight's integrator.
        if root is not None and (root.real > _ACCURACY * abs(start) or root == start == 0):
            return abs(root.imag)
    return None


def _least_stable(plant: control.StateSpace) -> list[complex]:
    poles = np.linalg.eigvals(plant.A) + 0j
    poles = poles[poles.imag >= 0]
    return list(
        poles[np.argsort(-growth(poles, False) / np.where(poles, np.abs(poles), 1))][:_STARTS]
    )


def _root_near(loop: DelayLoop, start: complex) -> complex | None:
    """Find a characteristic root by Newton's method on the determinant of the loop's equations."""
    sys, k = loop.system, len(loop.delays)
    n, d = sys.nstates, balance(sys.A, sys.B[:, :k], sys.C[:k])
    M = np.block([[rescale(sys.A, d), sys.B[:, :k] / d[:, None]], [sys.C[:k] * d, sys.D[:k, :k]]])
    lags, is_state = np.append(np.zeros(n), loop.delays), np.arange(n + k) < n
    s = start
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            delayed = M * np.exp(-s * lags)
            equations = np.diag(np.where(is_state, s, 1)) - delayed
            try:
                change = 1 / np.trace(
                    np.linalg.solve(equations, np.diag(is_state) + delayed * lags)
                )
            except np.linalg.LinAlgError:  # singular, so this is a root
                return s
            s -= complex(change)
            if not np.isfinite(s) or abs(change) <= _ACCURACY * abs(start):
                return s if np.isfinite(s) else None
    return None


def _is_cover(unknown: Unknown) -> bool:
    return unknown.covers_delay or unknown.covers_hold


def _role(unknown: Unknown) -> Any:
    """Return what an unknown has in common with its counterpart at another order."""
    return re.sub(r", order=\d+", "", str(unknown.name)) if unknown.covers_delay else unknown
