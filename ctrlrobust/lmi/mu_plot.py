"""The structured singular value μ against frequency."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_array, as_flag
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.spectrum import name_eigenvalue
from ctrlrobust.linalg.types import Vector
from ctrlrobust.lmi.lft.m_delta import MDelta
from ctrlrobust.lmi.lft.related import with_performance_block
from ctrlrobust.lmi.mu.analysis import MuAnalysis
from ctrlrobust.lmi.mu.dg_scalings import DGScalings, ResponseStack, ScalingParameters
from ctrlrobust.lmi.mu.fixed_frequency import smallest_real_singular, smallest_singular
from ctrlrobust.lmi.mu.interior_point import ScalingProgram
from ctrlrobust.lmi.mu.peaks import GainCurve, ResponseCache
from ctrlrobust.lmi.mu.poles import failure_is_no_result
from ctrlrobust.lmi.mu.upper_bound import NORM_ORDERS, ScalingSearch
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.imports import axes
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.runtime.storage import StoresFields

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 80  # smooth on a page; the resonances are added to these
_BEYOND_POLES = 30.0  # this far past the slowest and the fastest pole, the response has settled
_SLOWEST = 1e-5  # of the middle pole: a slower one is a weight's leaking integrator
# Real μ is zero at most frequencies, and the scalings then grow without end. They stop at this
# share of the gain with balanced channels, which a plot cannot tell from zero.
_NEGLIGIBLE = 1e-3
_MOST_UNKNOWNS = 400  # of the scalings, for the interior-point method
_CENTERINGS = 20  # about five settle a bound that is not zero
_SETTLED = 0.9995  # the ratio of two bounds in a row


@dataclass(frozen=True, eq=False, repr=False)
class MuBounds(StoresFields, Result):
    """Bounds on μ at some frequencies. They say nothing of the frequencies in between.

    Attributes
    ----------
    omega : ndarray
        The frequencies, ascending, in radians per unit of time.
    lower, upper : ndarray
        The bounds at each.
    """

    omega: Vector
    lower: Vector
    upper: Vector

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw both bounds against frequency.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        ax, shown = axes(ax), (self.omega > 0) & (self.omega < math.inf)
        ax.semilogx(self.omega[shown], self.upper[shown], label="upper bound")
        ax.semilogx(self.omega[shown], self.lower[shown], "--", label="lower bound")
        ax.set(xlabel="frequency (rad per unit of time)", ylabel="μ", ylim=(0, None))
        ax.legend()
        return ax

    def _rows(self) -> list[tuple[str, float]]:
        return [
            ("largest lower bound", float(self.lower.max())),
            ("largest upper bound", float(self.upper.max())),
            ("at the frequency", float(self.omega[self.upper.argmax()])),
        ]

    def __repr__(self) -> str:
        return "<MuBounds: peak from {:.4g} to {:.4g} (frequency {:.4g})>".format(
            *(figure for _, figure in self._rows())
        )

    def _table(self) -> Table:
        return Table(f"μ at {len(self.omega)} frequencies", self._rows())


def mu_bounds(
    sys: UncertainSystem, omega: ArrayLike | None = None, *, performance: bool = False
) -> MuBounds:
    """Bound the structured singular value μ at each of some frequencies, to see where it peaks.

    μ is the reciprocal of the least level at which constant blocks put a pole at that frequency.
    A grid can miss a peak, so this proves nothing: `stability_radius` and `robust_performance` do.

    Parameters
    ----------
    sys : UncertainSystem
        With a stable nominal system, in continuous or discrete time.
    omega : array_like, optional
        The frequencies, in radians per unit of time. By default they span the poles, and include
        that of the smallest destabilising blocks that a search finds.
    performance : bool
        Whether to add a complex block from the outputs to the inputs, for robust performance.

    Returns
    -------
    MuBounds
        With real blocks alone, μ is often zero but at single frequencies.

    Examples
    --------
    A lag whose pole is ``-2 + δ`` fails at δ = 2, at the frequency zero:

    >>> import control
    >>> mu_bounds(UncertainSystem.from_intervals(control.ss(-2, 1, 1, 0), 1))
    <MuBounds: peak from 0.5 to 0.5 (frequency 0)>
    """
    if not isinstance(sys, UncertainSystem):
        raise ModelError(f"mu_bounds needs an UncertainSystem, not a {type(sys).__name__}.")
    system = with_performance_block(sys) if as_flag(performance, "performance") else sys
    if not system.blocks:
        raise ModelError("sys has no uncertain block, so its μ is zero.")
    loop = MDelta.of(system).conditioned()
    if (pole := loop.schur.unstable_eigenvalue) is not None:
        raise ModelError(
            f"The nominal system has a pole at {name_eigenvalue(pole)}, and μ means nothing unless "
            "it is stable. Close the loop first."
        )
    with blas_threads(len(loop.A)):
        if omega is None:
            return _on_usual_grid(loop)
        frequencies = _as_frequencies(omega, loop.dt)
        return MuBounds(frequencies, *_bound_mu(loop, np.array([*map(loop.on_axis, frequencies)])))


def _as_frequencies(omega: ArrayLike, dt: float) -> Vector:
    frequencies = np.sort(as_array(omega, "omega", infinite=True).ravel())
    nyquist = math.pi / dt if dt else math.inf
    if not (frequencies.size and 0 <= frequencies[0] <= frequencies[-1] <= nyquist):
        raise ModelError(f"omega must hold frequencies from 0 to {nyquist:g}, not {omega!r}.")
    return frequencies


def _on_usual_grid(loop: MDelta) -> MuBounds:
    """Span the poles, and add the frequency at which the smallest blocks found destabilise."""
    sizes = np.abs(loop.response.poles) if loop.A.size else np.ones(1)
    sizes = sizes[sizes > _SLOWEST * np.sort(sizes)[len(sizes) // 2]]
    grid = np.geomspace(sizes.min() / _BEYOND_POLES, sizes.max() * _BEYOND_POLES, _POINTS)
    resonances = loop.response.resonances()
    grid = np.union1d([0, *grid], resonances[(resonances > grid[0]) & (resonances < grid[-1])])

    analysis = MuAnalysis(loop, Deadline())
    worst = analysis.destabilize(analysis.optimize(1.0), 1.0)
    critical = [] if worst is None else [loop.on_axis(loop.frequency_of(worst.pole))]
    grid = np.union1d(grid, critical)
    lower, upper = _bound_mu(loop, grid)
    if worst is not None:
        at = np.isin(grid, critical)
        lower[at] = np.maximum(lower[at], 1 / worst.level)
    return MuBounds(loop.from_axis(grid), lower, np.maximum(upper, lower))


def _bound_mu(loop: MDelta, frequencies: Vector) -> tuple[Vector, Vector]:
    """Return a lower and an upper bound at each frequency, as `Response` counts it."""
    parameters = ScalingParameters(loop.structure, constant=True)
    responses = ResponseCache(loop, needs_skew=True)
    start, unlimited = responses.first_multipliers(), Deadline()
    # Repeated real scalars have many scalings, on which a quasi-Newton descent is slow.
    is_repeated = parameters.pairs[0].size and parameters.size <= _MOST_UNKNOWNS
    program = ScalingProgram(loop.structure) if is_repeated else None
    lower, upper = np.zeros((2, len(frequencies)))
    for k, frequency in enumerate(frequencies.tolist()):
        search = ScalingSearch(responses, parameters, start, (frequency, frequency))
        search.scan(unlimited)
        enough = _NEGLIGIBLE * search.gain
        for p in NORM_ORDERS if program is None else NORM_ORDERS[:1]:
            search.improve(p, unlimited, enough)
        if program is not None:
            _center(search, program, enough)
        upper[k] = search.gain
        lower[k] = min(_attained(search, frequency), search.gain)
    return lower, upper


def _center(search: ScalingSearch, program: ScalingProgram, enough: float) -> None:
    """Take the scalings with the most room at the present bound, which then falls, and repeat."""
    samples = search.responses.samples(search.curve.grid, search.multipliers.T, Deadline())
    for _ in range(_CENTERINGS):
        if (gain := search.gain) <= enough:
            return
        with failure_is_no_result():
            found = program.fit(ResponseStack(samples.left / gain), search.multipliers, 1).scalings
            found = DGScalings(found.T, gain * found.G)
            if samples.squared_gains(found).max() < gain**2:
                search.multipliers, search.curve = found, GainCurve()
                search.scan(Deadline())
        if search.gain > _SETTLED * gain:
            return


def _attained(search: ScalingSearch, frequency: float) -> float:
    """Return the reciprocal size of a Δ that closes the loop, from the scalings' worst signals."""
    loop = search.responses.loop
    structure, M = loop.structure, loop.response(frequency)
    levels = [math.inf]
    for _, _, w, z in search.signals(peaks=1):
        direction, found = structure.steepest(np.outer(w, z.conj())), None
        if any(structure.is_complex):
            found = smallest_singular(M, structure, direction, Deadline())
        elif frequency in (0, math.inf):  # elsewhere a real Δ closes the loop only by chance
            factors = M.real, np.eye(len(M))
            found = smallest_real_singular(factors, structure, direction.real, Deadline())
        if found is not None:
            levels.append(found.level)
    return 1 / min(levels)
