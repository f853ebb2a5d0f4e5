"""Infinite-horizon purified-output laws with a few taps, under H∞ specifications.

References
----------
Ben-Tal, El Ghaoui and Nemirovski, *Robust Optimization*.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import control
import numpy as np

from ctrlrobust.checks import as_count
from ctrlrobust.counterparts.purified.gains import (
    PeakGain,
    WeightedChannel,
    as_filter,
    band_peak,
    closed_loop_labels,
    part_of,
)
from ctrlrobust.counterparts.purified.infeasible import must_shrink
from ctrlrobust.counterparts.purified.plant import Channels
from ctrlrobust.counterparts.purified.taps import AffineResponse, Minimax, minimax, moving_sum
from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.linalg.spectrum import name_eigenvalue, unstable_eigenvalue
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.models.interconnection import close_loop, partition
from ctrlrobust.models.systems import SystemLike, as_system, state_space
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.notices import counted_deadline
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.runtime.storage import StoresFields

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class PurifiedHinf(StoresFields, Result):
    """The law ``u[t] = -K y[t] + Σ taps[s] @ v[t - s]`` in the purified outputs v.

    Attributes
    ----------
    controller : control.StateSpace
        The whole law ``u = controller * y``, K included, from the measurements to the controls.
        It carries their names, for `control.interconnect`.
    closed_loop : control.StateSpace
        From the disturbances to the plant's outputs and the controls.
    taps : ndarray, shape (taps, controls, measurements)
    peaks : ndarray
        The gain of each specification, computed from ``closed_loop``.
    cost : float
        The largest of the minimised gains. If all have limits, the largest ratio to its limit.
    """

    controller: control.StateSpace
    closed_loop: control.StateSpace
    taps: Matrix
    peaks: Vector
    cost: float
    _channels: list[WeightedChannel] = field(kw_only=True)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the gain of each specification over its band, with its limit.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        from ctrlrobust.counterparts.plot import gains

        return gains(self.closed_loop, self._channels, ax)

    def _table(self) -> Table:
        peaks = [(f"peak gain {k}", peak) for k, peak in enumerate(self.peaks)]
        rows = [("taps", len(self.taps)), ("cost", self.cost), *peaks]
        return Table("Time-invariant purified-output controller", rows)

    def __repr__(self) -> str:
        return f"PurifiedHinf(taps={len(self.taps)}, cost={self.cost:.6g})"


def purified_hinf(
    sys: SystemLike,
    taps: int,
    specifications: PeakGain | Iterable[PeakGain] | None = None,
    *,
    controls: Any,
    measurements: Any = None,
    K: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> PurifiedHinf:
    """Design a time-invariant purified-output law that minimises and limits peak gains.

    Every choice of taps keeps the loop stable, and the closed loop is affine in them. So any number
    of H∞ specifications, on any channels and bands, make one convex problem.

    Parameters
    ----------
    sys : system
        In discrete time, and stable under K.
    taps : int
        How many of the latest purified outputs the law uses.
    specifications : PeakGain or sequence of PeakGain, optional
        Those with ``at_most`` are limits, and the largest of the others is minimised. By default
        the gain from all disturbances to all outputs is minimised.
    controls, measurements : indices or names
        As in `purified_control`.
    K : array_like or system, optional
        The feedback ``u = -K y`` on the measurements that stabilises an unstable plant.
    time_limit : float, optional
        Seconds after which to give up, with an `InconclusiveError`.
    progress : bool, optional
        Whether to count the steps on a bar. By default only for long work at a terminal.

    Returns
    -------
    PurifiedHinf
        Its cost is within 0.01% of the best for that many taps.

    Raises
    ------
    SpecificationError
        An `InfeasibleError` that says how far the disturbances must shrink.

    Examples
    --------
    >>> import control
    >>> sys = control.ss(0.9, [[1, 1]], 1, 0, dt=1, inputs=["u", "d"], outputs="y")
    >>> design = purified_hinf(sys, 4, [PeakGain("y"), PeakGain("u", at_most=0.5)], controls="u")
    >>> design.peaks.round(3)
    array([5. , 0.5])
    """
    sys = as_system(sys)
    k = as_count(taps, "taps", 1)
    channels = Channels.of(sys, controls, measurements)
    channels.check(sys)
    if not sys.dt:
        sys = control.ss(sys, dt=True)
    given = PeakGain() if specifications is None else specifications
    wanted = [
        WeightedChannel.of(gain, sys, channels, f"specifications[{index}]")
        for index, gain in enumerate(given if np.iterable(given) else [given])  # type: ignore[arg-type]
    ]
    if not wanted or not len(channels.measurements):
        raise ModelError("specifications and measurements must not be empty.")
    shape = k, len(channels.controls), len(channels.measurements)
    stabilizer = as_filter(0 if K is None else K, sys, "K", *shape[1:])
    loop = _closed(sys, channels, -stabilizer)
    if (pole := unstable_eigenvalue(loop.A, True)) is not None:
        raise ModelError(
            f"sys has an eigenvalue at {name_eigenvalue(pole)}{'' if K is None else ' under K'}, "
            "which taps cannot move. Pass a K for which u = -K y stabilises it."
        )
    with blas_threads(), counted_deadline(time_limit, progress, "Taps") as deadline:
        responses = [AffineResponse(loop, channels, each, k) for each in wanted]
        best = _best_taps(responses, shape, deadline)
        model = part_of(loop, channels.measurements, channels.controls)
        law = moving_sum(best, sys.dt).feedback(model) - stabilizer
        return _checked(sys, channels, law, best, wanted)


def _closed(
    sys: control.StateSpace, channels: Channels, law: control.StateSpace
) -> control.StateSpace:
    """Close ``u = law * y + input``. All inputs remain, and the controls join the outputs."""
    picked = np.eye(sys.ninputs)[channels.controls]
    C = np.vstack([sys.C, np.zeros((len(picked), sys.nstates))])
    extended = state_space(sys.A, sys.B, C, np.vstack([sys.D, picked]), sys.dt)
    inputs, outputs = channels.controls.tolist(), channels.measurements.tolist()
    return close_loop(partition(extended), law, inputs, outputs, sign=1).nominal


def _best_taps(
    responses: list[AffineResponse], shape: tuple[int, int, int], deadline: Deadline
) -> Matrix:
    free = [response for response in responses if response.limit is None]
    limited = [response for response in responses if response.limit is not None]
    if free:
        unit = max(response.open_gain for response in free) or 1.0
        best = minimax([(r, unit) for r in free], limited, shape, deadline)
        if isinstance(best, Minimax):
            return best.taps
    if limited:
        nearest = minimax([(r, r.limit or 1.0) for r in limited], [], shape, deadline)
        if isinstance(nearest, Minimax):
            ratio = max(r.peak(nearest.taps)[0] / (r.limit or 1.0) for r in limited)
            if nearest.bound > 1 + 1e-7:
                failure = f"No law with {shape[0]} tap{'s' * (shape[0] > 1)} meets the limits"
                raise must_shrink(1 / ratio, failure)
            if not free and ratio <= 1:
                return nearest.taps
    raise InconclusiveError("The solver found no taps. The limits may be only just feasible.")


def _checked(
    sys: control.StateSpace,
    channels: Channels,
    law: control.StateSpace,
    taps: Matrix,
    wanted: list[WeightedChannel],
) -> PurifiedHinf:
    """Close the real loop, and recompute from it all that is promised."""
    outputs, disturbances = closed_loop_labels(sys, channels)
    loop = _closed(sys, channels, law)
    d = channels.disturbances
    loop = state_space(
        loop.A, loop.B[:, d], loop.C, loop.D[:, d], sys.dt, inputs=disturbances, outputs=outputs
    )
    if unstable_eigenvalue(loop.A, True) is not None:
        raise InconclusiveError("Rounding makes the loop unstable. Pass a K that damps it more.")
    peaks = np.array([band_peak(each.error(loop), each.band).norm for each in wanted])
    limits = np.array([each.limit or np.inf for each in wanted])
    if not (peaks <= limits * (1 + 1e-7)).all():
        raise InconclusiveError("Rounding breaks a limit in the loop. Pass a K that damps it more.")
    cost = peaks[np.isinf(limits)].max() if np.isinf(limits).any() else (peaks / limits).max()
    controller = state_space(
        law.A,
        law.B,
        law.C,
        law.D,
        sys.dt,
        inputs=[sys.output_labels[i] for i in channels.measurements],
        outputs=[sys.input_labels[i] for i in channels.controls],
    )
    return PurifiedHinf(controller, loop, taps, peaks, float(cost), _channels=wanted)
