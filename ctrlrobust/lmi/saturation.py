"""The region of attraction of a saturated loop, and the anti-windup gain that makes it largest."""

from collections.abc import Callable
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_array
from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.linalg.spectrum import name_eigenvalue, unstable_eigenvalue
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.lmi.certificates.region import SaturatedLoop
from ctrlrobust.lmi.regional.results import AntiWindup, AttractionRegion
from ctrlrobust.lmi.regional.search import largest_region
from ctrlrobust.models.algebra.connections import append
from ctrlrobust.models.algebra.nonlinear import saturation
from ctrlrobust.models.systems import (
    SystemLike,
    as_system,
    common_timebase,
    is_discrete,
    state_space,
)
from ctrlrobust.models.uncertain import UncertainSystem, as_uncertain, require_may_vary
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.notices import counted_deadline

_NO_STATE = "controller has no state to wind up. Use attraction_region on its loop."


def attraction_region(
    sys: UncertainSystem,
    *,
    points: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> AttractionRegion:
    """Prove an ellipsoid of states from which a saturated loop returns to rest.

    Among the ellipsoids that the generalised sector condition proves, this finds the one that holds
    the largest multiple of some points. The loop's inputs are zero.

    Parameters
    ----------
    sys : UncertainSystem
        A closed loop with `saturation` or `deadzone` blocks, in continuous or discrete time. The
        proof holds for all values of its other blocks, however fast they vary. Of unequal limits,
        the nearer one counts.
    points : array_like, optional
        States that the region should reach towards, one in each row, in the order of
        ``sys.nominal``. By default, the unit vectors.
    time_limit : float, optional
        Seconds after which the best region so far is returned. It is checked between solves.
    progress : bool, optional
        Whether to count the steps on a bar. By default only for long work at a terminal.

    Returns
    -------
    AttractionRegion
        ``x' P x <= 1`` holds ``scale`` times each point, and has a ``certificate``. If nothing is
        proved, ``scale`` is 0 and ``reason`` says why.

    See Also
    --------
    anti_windup : The gain that makes this region largest.

    Examples
    --------
    An input of at most 1 can bring ``x' = x + u`` back only from ``|x| < 1``:

    >>> from ctrlrobust import feedback, saturation
    >>> loop = feedback(control.ss(1, 1, 1, 0) * saturation(-1, 1), 3)
    >>> region = attraction_region(loop)
    >>> round(region.scale, 2), region.certificate.verify(exact=True)
    (1.0, True)
    """
    system = _as_blocks(sys, "sys")
    if not SaturatedLoop.of(system).is_dead_zone.any():
        raise ModelError(
            "sys has no saturation or dead zone, so its stability does not depend on the state. "
            "Put cr.saturation in the loop, or use robust_stability."
        )
    rows = _as_points(points, system.nstates, system.nstates)
    with counted_deadline(time_limit, progress, "Region of attraction") as deadline:
        return _region(lambda _: system, np.zeros((system.nstates, 0)), rows, deadline)[0]


def anti_windup(
    plant: UncertainSystem | SystemLike,
    controller: SystemLike,
    limits: ArrayLike,
    *,
    points: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> AntiWindup:
    """Find the static anti-windup gain that gives the largest proved region of attraction.

    The controller reads the error ``r - y``, and its output v saturates on its way to the plant.
    The gain E adds ``E (sat(v) - v)`` to the controller's state equation, so it changes nothing
    until an actuator saturates.

    Parameters
    ----------
    plant : system or UncertainSystem
        Without the saturation, in continuous or discrete time.
    controller : system
        It must stabilise the plant in negative feedback, and have states. E is in its realisation.
    limits : float, (low, high) or array_like
        One size for all actuators, or one for each; or the pair of the lower and upper limits, each
        a number or a list; or a pair for each actuator.
    points : array_like, optional
        States that the region should reach towards, one in each row: the plant's states and then
        the controller's, which are zero if left out. By default, the plant's unit vectors.
    time_limit, progress
        As for `attraction_region`.

    Returns
    -------
    AntiWindup
        The ``gain``, the ``controller`` that includes it, and the ``region``.

    Raises
    ------
    ModelError
        If the controller does not stabilise the nominal plant.
    InconclusiveError
        If no gain with a proved region was found.

    Examples
    --------
    >>> plant, pi = control.ss(1.2, 1, 1, 0, True), control.ss(1, 0.05, 1, 1, True)
    >>> design = anti_windup(plant, pi, 1, points=[[1, 1], [1, -1]])
    >>> round(design.gain.item(), 2), round(design.region.scale, 2)
    (0.09, 1.92)
    """
    if np.isscalar(controller):
        raise ModelError(_NO_STATE)
    model, K = _as_blocks(plant, "plant"), as_system(controller, "controller")
    (p, m), n = model.shape, model.nstates
    if K.D.shape != (m, p):
        raise ModelError(
            f"controller must read the plant's {p} outputs and drive its {m} inputs, but it has "
            f"{K.ninputs} inputs and {K.noutputs} outputs."
        )
    if not K.nstates:
        raise ModelError(_NO_STATE)
    if SaturatedLoop.of(model).is_dead_zone.any():
        raise ModelError("plant has a saturation or a dead zone already. Give it only as limits.")
    rows = _as_points(points, n + K.nstates, n)
    loop = _WindupLoop(model, K, *_as_limits(limits, m))
    linear = loop(np.zeros((K.nstates, 0))).nominal
    if (pole := unstable_eigenvalue(linear.A, is_discrete(linear))) is not None:
        raise ModelError(
            f"Even without saturation the loop has a pole at {name_eigenvalue(pole)}. The "
            f"controller must stabilise the plant in negative feedback."
        )
    with counted_deadline(time_limit, progress, "Anti-windup") as deadline:
        region, gain = _region(loop, np.eye(n + K.nstates)[:, n:], rows, deadline)
    if not region:
        raise InconclusiveError(f"No anti-windup gain was found. {region.reason}")
    gain = loop.by_actuator(gain)
    return AntiWindup(gain=gain, controller=loop.controller(gain), region=region)


def _region(
    loop_with: Callable[[Matrix], UncertainSystem],
    entry: Matrix,
    points: Matrix,
    deadline: Deadline,
) -> tuple[AttractionRegion, Matrix]:
    system = loop_with(no_gain := np.zeros((entry.shape[1], 0)))
    if (pole := unstable_eigenvalue(system.nominal.A, is_discrete(system.nominal))) is not None:
        reason = f"For small signals the loop has a pole at {name_eigenvalue(pole)}."
    else:
        with blas_threads(system.nstates):
            found = largest_region(loop_with, entry, points, deadline)
        reason = "The time ran out." if deadline.expired else ""
        if found is not None:
            proof = found.certificate
            fields: dict[str, Any] = {
                "P": proof.P,
                "certificate": proof,
                "points": points,
                "system": proof.system,
            }
            return AttractionRegion(scale=found.scale, reason=reason, **fields), found.gain
        reason = reason or (
            "No quadratic Lyapunov function was found, even for small signals. If the loop has "
            "other blocks, robust_stability tells whether it has one."
        )
    empty = AttractionRegion(
        scale=0.0, P=None, certificate=None, points=points, system=system, reason=reason
    )
    return empty, no_gain


class _WindupLoop:
    """Closes the loop from r to y, for a gain with a column for each channel of a dead zone."""

    def __init__(
        self, plant: UncertainSystem, K: control.StateSpace, low: Vector, high: Vector
    ) -> None:
        self.K, self.dt = K, common_timebase(plant.nominal.dt, K.dt, ("plant", "controller"))
        (p, m), self.outputs = plant.shape, plant.output_labels
        clipped = saturation(low, high)
        # Actuators with the same limits share a block, so the channels are in another order.
        self._actuators = np.abs(clipped.right_input).argmax(axis=1)
        both = np.vstack([np.eye(m)] * 2) * clipped - np.eye(2 * m, m, -m)
        y, excess, r = np.vsplit(np.eye(2 * p + m), [p, p + m])
        # From (v, r) to (r - y, sat(v) - v, y).
        self._open = np.vstack([r - y, excess, y]) * append(
            append(plant, np.eye(m)) * both, np.eye(p)
        )

    def __call__(self, gain: Matrix) -> UncertainSystem:
        m, p = self.K.D.shape
        K = self.controller(self.by_actuator(gain))
        closed = self._open.closed_loop(K, inputs=range(m), outputs=range(p + m), sign=1)
        return closed[p + m :, m:].feedback(
            np.zeros((p, p)), inputs=[f"r[{k}]" for k in range(p)], outputs=self.outputs
        )

    def by_actuator(self, gain: Matrix) -> Matrix:
        """Put the columns in the order of the actuators. A gain without columns is zero."""
        ordered = np.zeros(self.K.C.T.shape)
        ordered[:, self._actuators[: gain.shape[1]]] = gain
        return ordered

    def controller(self, gain: Matrix) -> control.StateSpace:
        """Return the controller with the further inputs ``sat(v) - v``."""
        K = self.K
        D = np.hstack([K.D, np.zeros((K.noutputs, K.noutputs))])
        names = [*K.input_labels, *(f"windup[{k}]" for k in range(K.noutputs))]
        return state_space(
            K.A, np.hstack([K.B, gain]), K.C, D, self.dt, inputs=names, outputs=K.output_labels
        )


def _as_blocks(value: Any, name: str) -> UncertainSystem:
    system = as_uncertain(value, name, nonlinear=True)
    if not isinstance(system, UncertainSystem):
        raise ModelError(
            f"{name} is a polytope, which cannot hold a saturation. Write it with Parameter."
        )
    require_may_vary(system, signals=False)
    return system


def _as_points(points: ArrayLike | None, states: int, least: int) -> Matrix:
    """Return rows of states. Rows of only the first ``least`` are filled up with zeros."""
    if not states:
        raise ModelError("The loop has no states.")
    rows = np.eye(least or states) if points is None else np.atleast_2d(as_array(points, "points"))
    if rows.ndim != 2 or rows.shape[1] not in (least, states) or not rows.any():
        sizes = " or ".join(map(str, dict.fromkeys([least, states])))
        raise ModelError(
            f"points must hold states that are not all zero, one in each row of {sizes} entries, "
            f"but it has the shape {rows.shape}."
        )
    return np.pad(rows, [(0, 0), (0, states - rows.shape[1])])


def _as_limits(limits: ArrayLike, inputs: int) -> tuple[Vector, Vector]:
    """Return the lower and the upper limits. Their signs tell the accepted forms apart."""
    if (
        isinstance(limits, tuple | list)
        and len(limits) == 2
        and np.ndim(limits[0]) != np.ndim(limits[1])
    ):
        limits = np.broadcast_arrays(*limits)
    given = as_array(limits, "limits")
    pairs = [(-given, given)] if given.ndim < 2 else []
    pairs += [tuple(each) for each in (given, given.T) if each.ndim in (1, 2) and len(each) == 2]
    for low, high in pairs:
        if np.size(low) in (1, inputs) and (low < 0).all() and (high > 0).all():
            return np.broadcast_to(low, inputs), np.broadcast_to(high, inputs)
    raise ModelError(
        f"limits must be a positive size or a pair (low, high) with low < 0 < high, for all of the "
        f"plant's {inputs} inputs or for each, not {limits!r}. Measure them from the "
        f"operating point."
    )
