"""Worst-case H2 and H∞ norms of an uncertain system or a polytope, and robust performance."""

from typing import Any, Literal

from ctrlrobust.checks import as_band, as_flag, as_number
from ctrlrobust.conic.lmi import require_solvable
from ctrlrobust.errors import ModelError
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.lmi.margin import bound_margin
from ctrlrobust.lmi.mu.peaks import WHOLE_AXIS, Band
from ctrlrobust.lmi.norms import bound_norm
from ctrlrobust.lmi.performance.results import RobustPerformance, WorstCaseNorm
from ctrlrobust.lmi.performance.upper_bounds import program_size
from ctrlrobust.models import PolytopicSystem, UncertainSystem
from ctrlrobust.models.systems import SystemLike, sampling_time
from ctrlrobust.models.uncertain import as_uncertain, require_may_vary
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.notices import counted_deadline

_ADVICE = "An UncertainSystem needs no such program, and takes hundreds of states."


def worst_case_h2(
    sys: Model | SystemLike,
    *,
    level: float = 1.0,
    time_varying: bool = True,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> WorstCaseNorm:
    """Bound the H2 norm from the inputs to the outputs, over all perturbations up to a level.

    The square of the norm is the energy of the impulse responses, summed over the inputs, as in
    `control.norm`. Choose the channel with the model's ``select``.

    Parameters
    ----------
    sys : UncertainSystem or PolytopicSystem
        In continuous or discrete time.
    level : float
        The bound on each block's norm, or the scaling of a polytope about its centre.
    time_varying : bool
        If true, the bound holds however fast the blocks change. If false it holds for constant
        blocks only, and is often far smaller: the ranges of real parameters are split until it is
        within 3% of a norm that is attained. A polytope is written with parameters for that, if it
        is a box or has at most five vertices; any other has the first kind of bound.
    time_limit : float, optional
        Seconds after which the best bounds so far are returned. It is checked between solves.
    progress : bool, optional
        Whether to count the steps on a bar. By default only for long work at a terminal.

    Returns
    -------
    WorstCaseNorm
        The proved ``upper`` with its ``certificate``, and the attained ``lower``.

    Examples
    --------
    The lag ``1 / (s + a)`` has the norm ``1 / √(2 a)``. With a between 2 and 4:

    >>> import control
    >>> worst_case_h2(UncertainSystem.from_intervals(control.ss(-3, 1, 1, 0), 1))
    <WorstCaseNorm: H2 at level 1: 0.5 attained, at most 0.5 (nominal 0.40825)>
    """
    with counted_deadline(time_limit, progress, "H2 norm") as deadline:
        return _worst_case(_with_signals(sys), "H2", level, time_varying, WHOLE_AXIS, deadline)


def worst_case_hinf(
    sys: Model | SystemLike,
    *,
    level: float = 1.0,
    time_varying: bool = True,
    band: tuple[float, float] | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> WorstCaseNorm:
    """Bound the H∞ norm from the inputs to the outputs, over all perturbations up to a level.

    For perturbations that vary in time, the bound is on the L2 gain. Choose the channel with the
    model's ``select``.

    Parameters
    ----------
    sys, level, time_varying, time_limit, progress
        As for `worst_case_h2`.
    band : (float, float), optional
        Bound the gain only between these frequencies, in radians per unit of time. Stability is
        still proved. This needs ``time_varying=False`` and an `UncertainSystem`.

    Returns
    -------
    WorstCaseNorm
        The proved ``upper`` with its ``certificate``, and the attained ``lower``.

    Examples
    --------
    The lag ``1 / (s + a)`` has the norm ``1 / a``. With a between 2 and 4:

    >>> import control
    >>> worst_case_hinf(UncertainSystem.from_intervals(control.ss(-3, 1, 1, 0), 1))
    <WorstCaseNorm: Hinf at level 1: 0.5 attained, at most 0.5 (nominal 0.33333)>
    """
    model = _with_signals(sys, nonlinear=band is None)
    band = WHOLE_AXIS if band is None else _as_band(band, model, time_varying)
    with counted_deadline(time_limit, progress, "Hinf norm") as deadline:
        return _worst_case(model, "H∞", level, time_varying, band, deadline)


def robust_performance(
    sys: UncertainSystem | SystemLike,
    *,
    gain: float | None = None,
    time_varying: bool = False,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> RobustPerformance:
    """Bound the level of uncertainty up to which a system is stable and its gain is small.

    By default the H∞ norm must stay below ``1 / level``. That level is ``1 / μ``, for the blocks
    and one more for performance. So if the outputs are weighted such that a norm of one is the
    specification, a level above one means that every plant meets it.

    Parameters
    ----------
    sys : UncertainSystem
        In continuous or discrete time. Choose the channel with its ``select``.
    gain : float, optional
        A fixed bound on the norm, in place of ``1 / level``.
    time_varying : bool
        By default the blocks are constant, as μ assumes. If true, the proof is one quadratic
        storage function, and bounds the L2 gain however fast the blocks change.
    time_limit, progress
        As for `worst_case_h2`.

    Returns
    -------
    RobustPerformance
        The proved level ``lower`` with its ``certificate``, and ``upper`` with its
        ``perturbation``. Both are 0 if the nominal system is unstable or exceeds ``gain``.

    See Also
    --------
    worst_case_hinf : The largest norm at a given level.

    Examples
    --------
    The norm of ``1 / (s + 3 + δ)`` reaches 1 at δ = -2:

    >>> import control
    >>> lag = UncertainSystem.from_intervals(control.ss(-3, 1, 1, 0), 1)
    >>> margin = robust_performance(lag, gain=1)
    >>> round(margin.lower, 1), round(margin.upper, 1), margin.certificate.verify(exact=True)
    (2.0, 2.0, True)
    """
    model = _with_signals(sys)
    if isinstance(model, PolytopicSystem):
        raise ModelError(
            "robust_performance needs blocks, but sys is a PolytopicSystem. Use worst_case_hinf."
        )
    gain = None if gain is None else as_number(gain, "gain", above=0)
    if time_varying := as_flag(time_varying, "time_varying"):
        require_may_vary(model, signals=True)
    with (
        blas_threads(2 * model.nominal.nstates),
        counted_deadline(time_limit, progress, "Robust performance") as deadline,
    ):
        return bound_margin(model, gain, time_varying, deadline)


def _worst_case(
    model: Model,
    norm: Literal["H2", "H∞"],
    level: float,
    time_varying: bool,
    band: Band,
    deadline: Deadline,
) -> WorstCaseNorm:
    level = as_number(level, "level", at_least=0)
    if time_varying := as_flag(time_varying, "time_varying"):
        require_may_vary(model, signals=True)
    if isinstance(model, PolytopicSystem) and level:
        require_solvable(*program_size(model, level), deadline, _ADVICE)
    return bound_norm(model, norm, level, time_varying, deadline, band)


def _as_band(band: Any, model: Model, time_varying: bool) -> Band:
    low, high = as_band(band, step=sampling_time(model.nominal))
    if time_varying or isinstance(model, PolytopicSystem):
        raise ModelError(
            "band needs an UncertainSystem and time_varying=False: a plant that varies in time has "
            "no frequency response. Otherwise, multiply the system by a band-pass weight."
        )
    return low, high


def _with_signals(sys: Model | SystemLike, *, nonlinear: bool = False) -> Model:
    model = as_uncertain(sys, nonlinear=nonlinear)
    if not model.nominal.D.size:
        raise ModelError(
            f"A norm needs an input and an output, but sys has {model.nominal.ninputs} inputs and "
            f"{model.nominal.noutputs} outputs."
        )
    return model
