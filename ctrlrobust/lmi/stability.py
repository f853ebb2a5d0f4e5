"""The stability radius, stability at one level and the decay rate, for blocks or a polytope."""

import math

import numpy as np

from ctrlrobust.checks import as_flag, as_number
from ctrlrobust.lmi.blocks.decay import bound_decay
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.mu.realization import block_values
from ctrlrobust.lmi.polytope.analysis import polytope_decay
from ctrlrobust.lmi.results import DecayRate, RobustStability, StabilityRadius
from ctrlrobust.lmi.verdicts import radius_of, stability_of
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.systems import SystemLike
from ctrlrobust.models.uncertain import UncertainSystem, as_uncertain, require_may_vary
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.notices import counted_deadline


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
    system = as_uncertain(sys, "sys", nonlinear=True)
    if time_varying := as_flag(time_varying, "time_varying"):
        require_may_vary(system, signals=False)
    with counted_deadline(time_limit, progress, "Stability radius") as deadline:
        return radius_of(system, time_varying, deadline)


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
    system = as_uncertain(sys, "sys", nonlinear=True)
    level = as_number(level, "level", at_least=0)
    if time_varying := as_flag(time_varying, "time_varying"):
        require_may_vary(system, signals=False)
    with counted_deadline(time_limit, progress, "Robust stability") as deadline:
        return stability_of(system, level, time_varying, deadline)


def decay_rate(
    sys: UncertainSystem | PolytopicSystem | SystemLike,
    *,
    level: float = 1.0,
    time_limit: float | None = None,
) -> DecayRate:
    """Bound the slowest exponential decay of the state over all blocks up to a level.

    The guaranteed rate α holds however fast the blocks change: ``x' P x`` falls at least as fast
    as ``exp(-2 α t)``. In discrete time t is ``k dt``, and ``dt=True`` counts as 1.

    Parameters
    ----------
    sys : UncertainSystem or PolytopicSystem
        In continuous or discrete time. A plain system counts as one without blocks.
    level : float
        The bound on the norm of every block.
    time_limit : float, optional
        Seconds after which to return the best bounds so far.

    Returns
    -------
    DecayRate
        The guaranteed rate ``lower`` with its ``certificate``, and the rate ``upper`` that a
        constant ``perturbation`` attains.

    Examples
    --------
    >>> import control
    >>> from ctrlrobust import UncertainSystem
    >>> sys = control.ss([[-1, 2], [-3, -4]], [[0], [1]], [[1, 0]], 0)
    >>> decay_rate(sys)
    <DecayRate at level 1: 2.5 proved; at most 2.5>
    >>> round(decay_rate(UncertainSystem.from_intervals(sys, [[0.2, 0], [0, 0]])).lower, 2)
    2.37
    """
    deadline = Deadline(time_limit)
    system = as_uncertain(sys, "sys")
    level = as_number(level, "level", at_least=0)
    require_may_vary(system, signals=False)
    if isinstance(system, PolytopicSystem):
        return polytope_decay(system, level, deadline)
    loop = MDelta.of(system).conditioned()
    if not loop.A.size:
        none = block_values(loop, np.zeros(loop.D.shape), 0.0)
        return DecayRate(lower=math.inf, upper=math.inf, level=level, perturbation=none)
    with blas_threads(len(loop.A)):
        return bound_decay(loop, level, deadline)
