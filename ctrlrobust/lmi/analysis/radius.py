"""The stability radius, and stability at one level."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.lmi.analysis.cover import Cover
from ctrlrobust.lmi.analysis.loop import Loop
from ctrlrobust.lmi.analysis.proof import prove_nominal
from ctrlrobust.lmi.analysis.results import RobustStability, StabilityRadius
from ctrlrobust.lmi.analysis.study import Study, share
from ctrlrobust.lmi.analysis.tightness import best_possible_level, tightness_factor
from ctrlrobust.models.checks import as_number
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.systems import SystemLike
from ctrlrobust.models.uncertain import UncertainSystem, as_uncertain
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.notices import progress_bar, warn

_CONVERGED = 1.01
_TIGHT = 1.003
_COMFORTABLE = 1.05  # a level with this much room is easy to prove
_ILL_CONDITIONED = (
    "No proof survives rounding: the poles are too near the stability boundary, or too sensitive. "
    "A better conditioned realisation, such as a modal one, may help."
)


def stability_radius(
    sys: UncertainSystem | PolytopicSystem | SystemLike,
    *,
    time_varying: bool = True,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> StabilityRadius:
    """Bound the level of uncertainty at which a system loses stability, from both sides.

    Parameters
    ----------
    sys : UncertainSystem or PolytopicSystem
        In continuous or discrete time. At level ρ every block has a norm of at most ρ.
    time_varying : bool
        If true, the proof is one quadratic Lyapunov function, and holds however fast the blocks
        change. If false it holds for constant blocks only, and the bound is often much larger.
    time_limit : float, optional
        Seconds after which to return the best bounds so far. They are still proved.
    progress : bool, optional
        Whether to show progress. By default only long work at a terminal or notebook does.

    Returns
    -------
    StabilityRadius
        ``lower`` with its ``certificate``, and ``upper`` with its ``perturbation``. Both are 0 if
        the nominal system is not stable, and infinite if the blocks cannot move a pole.

    Examples
    --------
    A spring whose stiffness is ``2 + δ`` fails at δ = -2, but one that is pumped at the right
    moments can fail earlier:

    >>> import control
    >>> from ctrlrobust import FullBlock, UncertainSystem
    >>> sys = control.ss([[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], 0)
    >>> spring = UncertainSystem(sys, [FullBlock([0, -1], [1, 0])])
    >>> radius = stability_radius(spring)
    >>> radius
    <StabilityRadius: 1.323 proved (time-varying); unstable at 2 (frequency 0)>
    >>> radius.certificate.verify(exact=True)
    True
    >>> round(stability_radius(spring, time_varying=False).lower, 1)
    2.0
    """
    deadline, system = Deadline(time_limit), as_uncertain(sys, "sys")
    time_varying = _as_flag(time_varying, "time_varying")
    if isinstance(system, PolytopicSystem):
        from ctrlrobust.lmi.polytope import polytope_radius

        return polytope_radius(system, time_limit=time_limit)
    loop = Loop.of(system)
    labels = tuple(block.name or f"block {k}" for k, block in enumerate(system.blocks))
    with blas_threads(len(loop.A)), progress_bar(progress, "Stability radius") as bar:
        radius = _radius(Study(loop, deadline), time_varying, partial(_show, bar))
    shares = radius.sensitivity if radius.sensitivity.size else np.zeros(len(labels))
    return replace(radius, time_varying=time_varying, labels=labels, sensitivity=shares)


def robust_stability(
    sys: UncertainSystem | PolytopicSystem | SystemLike,
    *,
    level: float = 1.0,
    time_varying: bool = True,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> RobustStability:
    """Decide whether a system is stable for all blocks up to a level.

    This stops as soon as it has an answer, so it is quicker than `stability_radius`.

    Parameters
    ----------
    sys : UncertainSystem or PolytopicSystem
        In continuous or discrete time. A plain system counts as one without blocks.
    level : float
        The bound on the norm of every block.
    time_varying, time_limit, progress
        As for `stability_radius`.

    Returns
    -------
    RobustStability
        ``status`` is "stable" with a ``certificate``, "unstable" with a ``perturbation``, or
        "unknown" with a ``reason``.

    Examples
    --------
    >>> import control
    >>> from ctrlrobust import UncertainSystem
    >>> sys = control.ss([[0, 1], [-2, -1]], [[0], [1]], [[1, 0]], 0)
    >>> spring = UncertainSystem.from_intervals(sys, [[0, 0], [1, 0]])
    >>> [robust_stability(spring, level=level).status for level in (1, 1.5, 3)]
    ['stable', 'unknown', 'unstable']
    >>> robust_stability(spring, level=1.5, time_varying=False).status
    'stable'
    """
    deadline, system = Deadline(time_limit), as_uncertain(sys, "sys")
    level = as_number(level, "level", at_least=0)
    time_varying = _as_flag(time_varying, "time_varying")
    if isinstance(system, PolytopicSystem):
        from ctrlrobust.lmi.polytope import polytope_stability

        return polytope_stability(system, level=level, time_limit=time_limit)
    loop = Loop.of(system)
    with blas_threads(len(loop.A)), progress_bar(progress, "Robust stability") as bar:
        return _stability(Study(loop, deadline), level, time_varying, partial(_show, bar))


def _radius(study: Study, time_varying: bool, report: Callable[[float], None]) -> StabilityRadius:
    loop, factor = study.loop, tightness_factor(study.loop)
    if not study.is_stable:
        if study.hunt.is_only_stiff():
            return _unproved(StabilityRadius(lower=0.0, upper=math.inf, tightness=factor))
        return StabilityRadius(
            lower=0.0, upper=0.0, lyapunov_upper=0.0, tightness=factor, converged=True,
            **_nominal_witness(loop),
        )  # fmt: skip
    if loop.is_open():
        if proof := prove_nominal(loop, math.inf):
            return StabilityRadius(
                lower=math.inf, upper=math.inf, certificate=proof, tightness=factor, converged=True
            )
        return _unproved(StabilityRadius(lower=0.0, upper=math.inf, tightness=factor))
    study.optimise(0.7 if time_varying else 0.1, report=report)
    certificate: Any = study.prove_radius()
    search, lower = study.search, 0.0 if certificate is None else certificate.level
    study.destabilise(search, _TIGHT * lower, 0.7 if time_varying else 0.05)
    reachable = study.hunt.level
    if search.scanned and reachable > _TIGHT * lower:
        deadline = share(study.deadline, 0.8 if time_varying else 0.02)
        reachable = min(reachable, best_possible_level(search, _TIGHT * lower, deadline))
    lyapunov_upper = max(factor * reachable, lower)
    if not time_varying and certificate is not None and study.hunt.level > _TIGHT * lower:
        cover = Cover(study, certificate)
        certificate = cover.prove(math.inf, report)
        search, lower = cover.limiting, certificate.level
        reachable = cover.best_possible_level(_TIGHT * lower)
    radius = StabilityRadius(
        lower=lower,
        upper=study.hunt.level,
        certificate=certificate,
        lyapunov_upper=min(lyapunov_upper, study.hunt.level),
        tightness=factor,
        converged=reachable <= _CONVERGED * lower,
        sensitivity=search.sensitivity() if search.scanned else np.zeros(0),
        **_witness(study),
    )
    return _unproved(radius) if certificate is None else radius


def _stability(
    study: Study, level: float, time_varying: bool, report: Callable[[float], None]
) -> RobustStability:
    loop, answer = study.loop, partial(RobustStability, level=level)
    if not study.is_stable:
        if study.hunt.is_only_stiff():
            return answer(status="unknown", reason=_ILL_CONDITIONED)
        pole = name_eigenvalue(loop.schur.unstable_eigenvalue or 0j)
        reason = f"The nominal system has a pole at {pole}."
        return answer(status="unstable", reason=reason, **_nominal_witness(loop))
    certificate: Any = None
    if level and loop.D.size:
        study.optimise(0.6 if time_varying else 0.1, enough=_COMFORTABLE * level, report=report)
        certificate = study.prove_level(level)
    if certificate is None and (not level or loop.is_open()):
        certificate = prove_nominal(loop, math.inf if level else 0.0)
        if certificate is None:
            return answer(status="unknown", reason=_ILL_CONDITIONED)
    if certificate is None:
        study.destabilise(study.search, level, 0.9 if time_varying else 0.1)
        study.hunt.try_exactly(level)
    if certificate is None and study.hunt.level > level:
        certificate = study.prove_radius()
        if not time_varying and certificate is not None and certificate.level < level:
            certificate = Cover(study, certificate).prove(level, report)
    if certificate is not None and certificate.level >= level:
        return answer(status="stable", certificate=certificate, reason="The proof was checked.")
    if study.hunt.level <= level:
        reason = f"Constant blocks of norm {study.hunt.level:.4g} destabilise it."
        return answer(status="unstable", reason=reason, **_witness(study))
    return answer(status="unknown", reason=_why_unknown(study, certificate, time_varying))


def _why_unknown(study: Study, certificate: Any, time_varying: bool) -> str:
    if certificate is None:
        return "The time ran out." if study.deadline.expired else _ILL_CONDITIONED
    found = f"only at {study.hunt.level:.4g}" if study.hunt.best else "at no level"
    reason = f"Stability is proved up to {certificate.level:.4g}; instability was found {found}."
    if study.deadline.remaining < math.inf:
        reason += " A longer time_limit may decide it."
    return reason + " If the blocks are constant, pass time_varying=False." * time_varying


def _witness(study: Study) -> dict[str, Any]:
    loop, best = study.loop, study.hunt.best
    if best is None:
        return {}
    blocks = loop.structure.split(best.level * best.direction)
    return {"perturbation": blocks, "frequency": loop.frequency_of(best.pole)}


def _nominal_witness(loop: Loop) -> dict[str, Any]:
    blocks = loop.structure.split(np.zeros(loop.D.shape))
    pole = loop.schur.unstable_eigenvalue or 0j
    return {"perturbation": blocks, "frequency": loop.frequency_of(pole)}


def _unproved(radius: StabilityRadius) -> StabilityRadius:
    warn(f"The lower bound is 0, although the nominal poles look stable. {_ILL_CONDITIONED}")
    return radius


def _show(bar: Any, level: float) -> None:
    bar.set_postfix_str(f"level about {level:.4g}", refresh=False)
    bar.update()


def _as_flag(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
