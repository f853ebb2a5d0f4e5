"""State feedback that is guaranteed for every plant of an uncertain system or a polytope."""

import math
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import control
import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import Seed, as_count, as_flag, as_number, as_rng
from ctrlrobust.design.ascent import worst_plant
from ctrlrobust.errors import CtrlRobustError, InconclusiveError, ModelError
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.lmi.certificates.constant_feedback import ConstantFeedbackCertificate
from ctrlrobust.lmi.certificates.performance import FeedbackCertificate
from ctrlrobust.lmi.certificates.specification import FeedbackSpecification, as_specification
from ctrlrobust.lmi.lft.parametric import as_parametric
from ctrlrobust.lmi.lft.plant import Model, dynamic_blocks
from ctrlrobust.lmi.performance.lower_bounds import h2_and_slope
from ctrlrobust.lmi.plot import plot_poles
from ctrlrobust.lmi.riccati.default_weights import default_weights, natural_level
from ctrlrobust.lmi.synthesis.constant import ConstantSynthesis
from ctrlrobust.lmi.synthesis.design import (
    FeedbackSynthesis,
    max_radius_design,
    quadratic_design,
    require_movable_modes,
    require_suitable,
)
from ctrlrobust.models.cost_loop import cost_loop
from ctrlrobust.models.systems import SystemLike, state_space
from ctrlrobust.models.uncertain import PolytopicSystem, as_uncertain, closed_like, require_may_vary
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.notices import counted_deadline, warn
from ctrlrobust.runtime.results import Result, Table
from ctrlrobust.scenario.feedback.results import Validation
from ctrlrobust.scenario.feedback.validation import validate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# One Lyapunov matrix is tried first on small plants, where it is cheap, and on large ones, where a
# proof for constant parameters is dear. Between, only if that proof's bound is loose.
_MIDDLE_SIZES, _LOOSE = range(13, 60), 1.1


@dataclass(frozen=True, eq=False, repr=False)
class RobustFeedback(Result):
    """A gain, with the proof of what it guarantees.

    Attributes
    ----------
    K : numpy.ndarray
        The gain of ``u = -K x``.
    cost : float
        A bound on the cost of every plant.
    level : float
        The size of the uncertainty that is covered.
    certificate : FeedbackCertificate or ConstantFeedbackCertificate
        The proof, with ``verify()``. The first kind has one Lyapunov matrix, ``certificate.P``.
    time_varying : bool
        Whether the guarantee is for perturbations that vary in time, or for constant ones.
    """

    K: Matrix
    cost: float
    level: float
    certificate: FeedbackCertificate | ConstantFeedbackCertificate
    _: KW_ONLY
    time_varying: bool = True

    @property
    def controller(self) -> control.StateSpace:
        """K as a static system from the states to the inputs, for negative feedback."""
        plant, (m, n) = self.certificate.system.nominal, self.K.shape
        empty = np.zeros((0, 0)), np.zeros((0, n)), np.zeros((m, 0))
        names = {"inputs": plant.state_labels, "outputs": plant.input_labels}
        return state_space(*empty, self.K, plant.dt, **names)

    @cached_property
    def attained(self) -> float:
        """The largest cost that a search finds among constant plants. ``cost`` is no lower."""
        with blas_threads(self.K.shape[1]):
            return worst_plant(self.cost_loop(), h2_and_slope, Deadline(), self.level).value ** 2

    def __repr__(self) -> str:
        claim = f"cost at most {self.cost:.6g} at level {self.level:.6g}"
        return f"<RobustFeedback: {claim}{self._proviso}>"

    @property
    def _proviso(self) -> str:
        return "" if self.time_varying else ", for constant parameters"

    def _table(self) -> Table:
        wanted = self.certificate.specification
        rows = [
            ("K", self.K),
            ("cost at most", self.cost),
            ("decay rate", wanted.decay or None),
            ("damping ratio", wanted.damping or None),
            ("H∞ norm below", wanted.hinf),
            ("input limit", wanted.input_limit),
        ]
        return Table(
            f"Robust feedback u = -K x, proved at level {self.level:.4g}{self._proviso}", rows
        )

    def closed_loop(self, sys: SystemLike | Model | None = None) -> Any:
        """Close the loop ``u = r - K x`` around any plant with the same states.

        Parameters
        ----------
        sys : system, UncertainSystem or PolytopicSystem, optional
            By default the plants that the gain was designed for. If those have unknown dynamics,
            a plant from their ``at`` or ``sample`` has more states, and K does not read those.

        Returns
        -------
        control.StateSpace, UncertainSystem or PolytopicSystem
            From r to the outputs, as the same kind of model as ``sys``.
        """
        designed = self.certificate.system
        sys = designed if sys is None else sys
        hidden = (
            as_uncertain(sys).nominal.nstates - self.K.shape[1] if dynamic_blocks(designed) else 0
        )
        return closed_like(sys, np.pad(self.K, [(0, 0), (0, max(hidden, 0))]))

    def cost_loop(self, sys: SystemLike | Model | None = None) -> Any:
        """Return the closed loop whose squared H2 norm is the cost.

        Parameters
        ----------
        sys : system, UncertainSystem or PolytopicSystem, optional
            As in `closed_loop`.

        Returns
        -------
        control.StateSpace, UncertainSystem or PolytopicSystem
            From the disturbance, which enters through E, to z with ``z' z = x' Q x + u' R u``.
        """
        wanted, sys = (
            self.certificate.specification,
            self.certificate.system if sys is None else sys,
        )
        return cost_loop(sys, self.K, wanted.Q, wanted.R, wanted.disturbance)

    def validate(
        self,
        plants: Any = None,
        *,
        samples: int | None = None,
        beta: float = 1e-6,
        rng: Seed = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Validation:
        """Count the plants on which the gain is unstable, or misses its cost, decay or damping.

        On the plants that it was designed for, the proof says that there are none. This is for
        others: wider ranges, recorded plants, or a more detailed model with the same states.

        Parameters
        ----------
        plants : sequence of systems, callable, UncertainSystem or PolytopicSystem, optional
            By default those of the design, at its level.
        samples, beta, rng, executor, progress
            As in `ctrlrobust.scenario.validate`.

        Returns
        -------
        ctrlrobust.scenario.Validation
            The number of violations, exact limits on the risk, and each plant's cost.
        """
        wanted, model = self.certificate.specification, self.certificate.system
        if plants is None:
            plants = model if self.level == 1 else _at_level(model, self.level)
        found: Validation = validate(
            self.K,
            plants,
            wanted.Q,
            wanted.R,
            cost=self.cost,
            samples=samples,
            beta=beta,
            disturbance=wanted.disturbance,
            decay=wanted.decay,
            damping=wanted.damping,
            rng=rng,
            executor=executor,
            progress=progress,
        )
        return found

    def plot(self, ax: "Axes | None" = None, *, samples: int = 200, rng: Seed = 0) -> "Axes":
        """Draw the closed-loop poles of sampled plants, and the region proved to hold them all.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        samples : int
            How many plants to draw at random.
        rng : int or numpy.random.Generator, optional
            The seed or the generator.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        return plot_poles(self.certificate, as_count(samples, "samples"), as_rng(rng), ax)


@dataclass(frozen=True, eq=False, repr=False)
class MaxRadiusFeedback(RobustFeedback):
    """The gain that is proved to withstand the most uncertainty. It extends `RobustFeedback`.

    Attributes
    ----------
    ceiling : float
        A level at which the method was shown to have no solution; infinity if there is none.
    """

    ceiling: float

    @property
    def radius(self) -> float:
        """The level up to which the closed loop is proved stable: the same as ``level``."""
        return self.level

    def __repr__(self) -> str:
        ceiling = f", no gain proves {self.ceiling:.6g}" if self.ceiling < math.inf else ""
        return f"<MaxRadiusFeedback: radius {self.radius:.6g}{ceiling}>"


def robust_feedback(
    sys: Model | SystemLike,
    Q: ArrayLike,
    R: ArrayLike,
    *,
    level: float = 1.0,
    time_varying: bool = True,
    decay: float = 0.0,
    damping: float = 0.0,
    hinf: float | None = None,
    regulated: tuple[ArrayLike, ArrayLike] | None = None,
    input_limit: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    disturbance: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> RobustFeedback:
    """Design the state feedback ``u = -K x`` with the least guaranteed quadratic cost.

    From the state x, the integral (or sum) of ``x' Q x + u' R u`` is at most ``x' P x``. The gain
    minimises ``cost``, a bound on ``trace(E' P E)`` for every perturbation up to ``level``, where E
    is ``disturbance``. With no uncertainty and no options it is the gain of `control.lqr` or
    `control.dlqr`.

    Parameters
    ----------
    sys : UncertainSystem, PolytopicSystem or system
        The plants, in continuous or discrete time.
    Q, R : array_like
        The weights: Q positive semidefinite, R positive definite. A number stands for that
        multiple of the identity.
    level : float
        The bound on each block's norm, or the scaling of a polytope about its centre.
    time_varying : bool
        If true, one matrix P covers all the plants, however they vary in time. If false, the
        parameters are constant and each plant has its own P, which often costs far less.
    decay : float
        The state decays at least as fast as ``exp(-decay t)``, where ``t = k dt`` in discrete
        time. With ``time_varying``, the cost is bounded even with the weight ``exp(2 decay t)``.
    damping : float
        The least damping ratio of the poles, for every constant perturbation.
    hinf : float, optional
        A bound on the H∞ norm from a disturbance that enters through E to the output whose
        square is ``x' Q x + u' R u``.
    regulated : (C, D), optional
        Makes ``C x + D u`` the output that ``hinf`` bounds.
    input_limit : float or array_like, optional
        A bound on the size of each input at all times, in the undisturbed response from
        ``x0``. An entry may be infinite. It needs one P, whatever ``time_varying`` says.
    x0 : array_like, optional
        A state; or a matrix S, for every state ``S v`` with ``‖v‖ <= 1``. By default E.
    disturbance : float or array_like, optional
        The matrix E, with a row for each state, or a multiple of the identity. 1 by default.
    time_limit : float, optional
        Seconds after which the best design so far is returned. It is checked between solves.
    progress : bool, optional
        Whether to count the steps on a bar. By default only for long work at a terminal.

    Returns
    -------
    RobustFeedback
        ``K``, ``cost`` and ``certificate``. The certificate has been verified.

    Raises
    ------
    InfeasibleError
        If no input moves a mode that must move, which the message names; or if a dual
        certificate shows that the inequalities have no solution. That certificate is taken next
        to a solution of slightly easier requirements.
    InconclusiveError
        If neither a gain nor such a proof could be checked.
    ModelError
        If an argument is not valid, or the semidefinite program would be too large.

    See Also
    --------
    max_radius_feedback : The gain that withstands the most uncertainty.

    Examples
    --------
    >>> import control
    >>> from ctrlrobust import UncertainSystem
    >>> sys = control.ss([[0, 1], [2, -1]], [[0], [1]], [[1, 0]], 0)
    >>> plant = UncertainSystem.from_intervals(sys, [[0, 0], [1, 0]], [[0], [0.3]])
    >>> design = robust_feedback(plant, 1, 1, decay=0.5)
    >>> design.certificate.verify(exact=True)
    True
    >>> bool(design.closed_loop().at([1, -1]).poles().real.max() < -0.5)
    True
    >>> robust_feedback(plant, 1, 1, decay=0.5, time_varying=False).cost < design.cost
    True
    """
    model = as_uncertain(sys)
    level = as_number(level, "level", at_least=0)
    time_varying = as_flag(time_varying, "time_varying")
    if time_varying:
        require_may_vary(model, signals=True)
    wanted = as_specification(
        model.nominal,
        Q,
        R,
        decay=decay,
        damping=damping,
        hinf=hinf,
        regulated=regulated,
        input_limit=input_limit,
        x0=x0,
        disturbance=disturbance,
    )
    with (
        blas_threads(2 * model.nominal.nstates),
        counted_deadline(time_limit, progress, "Gain") as deadline,
    ):
        if time_varying:
            proof: Any = quadratic_design(model, wanted, level, deadline)
        else:
            proof = _for_constant_parameters(model, level, wanted, deadline)
    return RobustFeedback(proof.K, proof.cost, level, proof, time_varying=time_varying)


def _for_constant_parameters(
    model: Model, level: float, wanted: FeedbackSpecification, deadline: Deadline
) -> FeedbackCertificate | ConstantFeedbackCertificate:
    """Design for the worst plants. One Lyapunov matrix serves too, where it proves a lower cost."""

    require_suitable(model, level, wanted)
    require_movable_modes(model, level, wanted)
    parametric = as_parametric(model, level) if level and wanted.input_limit is None else None
    if parametric is None or (wanted.is_riccati and not wanted.decay and not parametric[0].blocks):
        return quadratic_design(model, wanted, level, deadline)

    def quadratic_if_any() -> FeedbackCertificate | None:
        with suppress(CtrlRobustError):
            return quadratic_design(model, wanted, level, deadline.share(0.5))
        return None

    is_first = model.nominal.nstates not in _MIDDLE_SIZES
    rival = quadratic_if_any() if is_first else None
    synthesis, found = ConstantSynthesis(*parametric, wanted, deadline.share(0.9)), None
    try:
        found = synthesis.design(model, level, rival.cost if rival else math.inf)
    except InconclusiveError:
        if not (rival := rival if is_first else quadratic_if_any()):
            raise
    if found and not is_first and found.cost > _LOOSE * synthesis.attained:
        rival = quadratic_if_any()
    proofs: list[Any] = [proof for proof in (rival, found) if proof]
    return min(proofs, key=lambda proof: proof.cost)  # type: ignore[no-any-return]


def _at_level(model: Model, level: float) -> Model:
    """Return the model whose own ranges are those of a level."""
    if isinstance(model, PolytopicSystem):
        count = len(model.vertices)
        return PolytopicSystem(map(model.at, level * np.eye(count) + (1 - level) / count))
    parts = model._partition()
    scaled = {name: level * getattr(parts, name) for name in ("left", "left_output", "feedthrough")}
    return model._rebuilt(parts._replace(**scaled))


def max_radius_feedback(
    sys: Model,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    *,
    decay: float = 0.0,
    damping: float = 0.0,
    hinf: float | None = None,
    regulated: tuple[ArrayLike, ArrayLike] | None = None,
    input_limit: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    disturbance: ArrayLike | None = None,
    tolerance: float = 0.005,
    max_level: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> MaxRadiusFeedback:
    """Find the state feedback that maximises the proved stability radius of the closed loop.

    This is `robust_feedback` at the largest level that has a solution, and it takes the same
    requirements. The largest radius is often approached only as the gain grows without bound:
    a wider ``tolerance``, or an ``input_limit``, gives a gain that is fit to use.

    Parameters
    ----------
    sys : UncertainSystem or PolytopicSystem
        The plants.
    Q, R : array_like, optional
        Weights that choose among the gains with the same radius. By default they follow the
        units of the states and inputs.
    decay, damping, hinf, regulated, input_limit, x0, disturbance
        As in `robust_feedback`. They hold at the radius that is returned.
    tolerance : float
        The share of the largest radius that may be given up.
    max_level : float, optional
        Where the search stops, since enough gain may overcome any level. By default that is where
        the uncertainty is 1000 times as large as the plant, and reaching it gives a warning.
    time_limit : float, optional
        Seconds after which the best design so far is returned.
    progress : bool, optional
        Whether to count the steps on a bar. By default only for long work at a terminal.

    Returns
    -------
    MaxRadiusFeedback
        ``K``, ``radius``, ``ceiling`` and a verified ``certificate``.

    Examples
    --------
    No gain survives the level at which the actuator can fail entirely:

    >>> import control
    >>> from ctrlrobust import UncertainSystem
    >>> plant = UncertainSystem.from_intervals(control.ss(1, 1, 1, 0), 0, 0.25)
    >>> design = max_radius_feedback(plant)
    >>> 3.98 <= design.radius < 4 <= design.ceiling
    True
    """
    model = as_uncertain(sys)
    require_may_vary(model, signals=True)
    tolerance = as_number(tolerance, "tolerance", at_least=1e-4, below=1)
    if hinf is not None and regulated is None and (Q is None or R is None):
        raise ModelError("hinf needs an output to bound. Give Q and R, or regulated.")
    default_Q, default_R = default_weights(model.nominal)
    wanted = as_specification(
        model.nominal,
        default_Q if Q is None else Q,
        default_R if R is None else R,
        decay=decay,
        damping=damping,
        hinf=hinf,
        regulated=regulated,
        input_limit=input_limit,
        x0=x0,
        disturbance=disturbance,
    )
    top = 1000 * natural_level(model)
    top = top if max_level is None else as_number(max_level, "max_level", above=0)
    with (
        blas_threads(2 * model.nominal.nstates),
        counted_deadline(time_limit, progress, "Gain") as deadline,
    ):
        proof, ceiling = max_radius_design(
            FeedbackSynthesis(model, wanted, deadline), top, tolerance
        )
    if max_level is None and proof.level == top:
        warn(
            f"The search stopped at level {top:.3g} without finding a limit, so the gain is "
            f"probably far too large. Pass max_level or input_limit."
        )
    return MaxRadiusFeedback(proof.K, proof.cost, proof.level, proof, ceiling)
