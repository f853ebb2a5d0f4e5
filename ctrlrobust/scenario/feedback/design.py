"""Design a feedback gain from samples of an uncertain plant."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import Seed, as_choice, as_count, as_flag, as_matrix, as_probability
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Mask
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.parallel import as_executor
from ctrlrobust.scenario.feedback import direct
from ctrlrobust.scenario.feedback.evaluation import Workers
from ctrlrobust.scenario.feedback.holdout import USUAL_RISK, Sampling
from ctrlrobust.scenario.feedback.lmi import method as convex
from ctrlrobust.scenario.feedback.results import ScenarioDesign
from ctrlrobust.scenario.feedback.sources import DESIGN, PlantsLike, as_source, model_of
from ctrlrobust.scenario.feedback.specification import Specification, as_specification


def scenario_feedback(
    plants: PlantsLike,
    Q: ArrayLike,
    R: ArrayLike,
    *,
    epsilon: float | Literal["auto"] | None = None,
    beta: float = 1e-6,
    method: Literal["direct", "lmi"] = "direct",
    structure: ArrayLike | None = None,
    output_feedback: bool = False,
    disturbance: ArrayLike | None = None,
    decay: float = 0.0,
    damping: float = 0.0,
    discard: int = 0,
    fast: bool = False,
    initial: ArrayLike | None = None,
    design_samples: int | None = None,
    max_evaluations: int | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> ScenarioDesign:
    """Design one gain for a random plant, with a guarantee for plants that are yet to be seen.

    With confidence ``1 - beta``, a new plant is stabilised by ``u = -K x`` with cost at most
    ``cost``, except with probability ``epsilon``. The cost is ``trace(E' P E)``, where E is
    ``disturbance`` and P solves the closed loop's Lyapunov equation with ``Q + K' R K``.

    Parameters
    ----------
    plants : sequence of systems, callable, UncertainSystem or PolytopicSystem
        Recorded plants, a function from a `numpy.random.Generator` to a system, or a model to
        sample. The plants must be independent draws, and agree in shape, ``dt`` and the meaning
        of their states. A model's `Dynamics` are drawn as random stable systems. Their states are
        hidden: ``Q``, ``disturbance`` and K refer to the nominal plant's states alone.
    Q, R : array_like
        The weights on the states (semidefinite) and on the inputs (definite). A number stands
        for that multiple of the identity.
    epsilon : float or "auto", optional
        The risk. By default, or with "auto", it is 0.05 for a sampler, and the least that recorded
        plants support.
    beta : float
        One minus the confidence.
    method : {"direct", "lmi"}
        ``"direct"`` minimises the worst true cost over the gain, by a local search, and takes its
        guarantee from held-out scenarios. ``"lmi"`` finds the global optimum of a convex bound
        with one Lyapunov matrix for all plants; it is more conservative.
    structure : array_like of bool, optional
        Which entries of K are free; the others are zero. Only for ``"direct"``.
    output_feedback : bool
        Use ``u = -K y``, with each plant's own C and D. Only for ``"direct"``.
    disturbance : array_like, optional
        The matrix E, with a row for each state. The default is the identity.
    decay, damping : float
        Also promise that every pole s has ``Re s <= -decay`` and a damping ratio of at least
        ``damping``. In discrete time ``s = log(z) / dt``.
    discard : int
        How many of the costliest scenarios to give up for a lower cost. The same ``epsilon`` then
        takes more scenarios.
    fast : bool
        Solve the convex program on few scenarios, then raise its cost bound to cover fresh ones.
        This takes far fewer plants when ``epsilon`` is small. Only for ``"lmi"``.
    initial : array_like, optional
        A gain to start the search from. Only for ``"direct"``.
    design_samples : int, optional
        How many scenarios to optimise on, with ``"direct"`` or ``fast``. It affects the cost and
        the time taken, but not the truth of the guarantee.
    max_evaluations : int, optional
        About how many closed loops one search may evaluate, at one Schur decomposition each.
        Unlike ``time_limit``, it gives the same result on every machine. The default comes to
        about a minute at most, below a few hundred states. Only for ``"direct"``.
    rng : int or numpy.random.Generator, optional
        Seeds the sampler, or the split of recorded plants.
    executor : concurrent.futures.Executor, optional
        Draws and checks the plants, in chunks. It has no effect on the result.
    time_limit : float, optional
        Seconds after which optimisation stops. ``"direct"`` then tests its best gain so far on
        the held-out scenarios, which takes further time.
    progress : bool, optional
        Show progress bars. By default they appear for long work at a terminal or in a notebook.

    Returns
    -------
    ScenarioDesign
        The gain, its cost bound and the guarantee.

    Raises
    ------
    ModelError
        If a scenario is faulty, which the message names, or the recorded plants are too few.
    InfeasibleError
        If the method provably has no solution for these scenarios.
    InconclusiveError
        If no gain was found, or none passed the held-out scenarios.

    See Also
    --------
    ctrlrobust.scenario.validate : Estimate a gain's risk on fresh plants.

    Examples
    --------
    >>> import control
    >>> def pendulum(rng):
    ...     length, mass = rng.uniform(0.8, 1.2, size=2)
    ...     A, B = [[0, 1], [9.81 / length, 0]], [[0], [1 / (mass * length**2)]]
    ...     return control.ss(A, B, [[1, 0]], 0)
    >>> design = scenario_feedback(pendulum, Q=1, R=1, rng=0)
    >>> design.guarantee
    Guarantee(epsilon=0.05, beta=1e-06, samples=270)
    >>> bool(design.closed_loop(design.held_out[0]).poles().real.max() < 0)
    True
    """
    deadline = Deadline(time_limit)
    method = as_choice(method, "method", ("direct", "lmi"))
    epsilon = None if epsilon is None or epsilon == "auto" else as_probability(epsilon, "epsilon")
    beta = as_probability(beta, "beta")
    discard = as_count(discard, "discard")
    fast = as_flag(fast, "fast")
    if design_samples is not None:
        design_samples = as_count(design_samples, "design_samples", 1)
    if max_evaluations is not None:
        max_evaluations = as_count(max_evaluations, "max_evaluations", 1)
    executor = as_executor(executor)
    progress = None if progress is None else as_flag(progress, "progress")

    source, search_rng = as_source(plants, rng, DESIGN)
    spec = as_specification(source.shape, Q, R, disturbance, output_feedback, decay, damping)
    if epsilon is None and math.isinf(source.remaining):
        epsilon = USUAL_RISK
    workers = Workers.for_gain(source.shape, executor, progress)
    advice = str(spec.poles), 'method="direct" and discard'
    sampling = Sampling(source, epsilon, beta, discard, design_samples, workers, deadline, *advice)
    options = _direct_options(spec, structure, initial, max_evaluations)
    _refuse_mismatch(method, sampling, spec, options, fast)

    with blas_threads(spec.shape.states):
        if method == "direct":
            design = direct.design(sampling, spec, options, search_rng)
        elif fast:
            design = convex.design_fast(sampling, spec, search_rng)
        else:
            design = convex.design(sampling, spec)
    sampling.warn_of_repeats()
    return replace(design, K=design.K[:, : spec.stated_gain_shape[1]], _model=model_of(plants))


def _direct_options(
    spec: Specification,
    structure: ArrayLike | None,
    initial: ArrayLike | None,
    max_evaluations: int | None,
) -> direct.Options:
    mask = spec.padded(_as_structure(structure, spec))
    if initial is None:
        return direct.Options(mask, None, max_evaluations)
    start = spec.padded(as_matrix(initial, "initial", *spec.stated_gain_shape))
    if start[~mask].any():
        entry = np.argwhere(~mask & (start != 0))[0].tolist()
        raise ModelError(f"initial must be zero where structure is, but it is not at {entry}.")
    return direct.Options(mask, start, max_evaluations)


def _as_structure(structure: ArrayLike | None, spec: Specification) -> Mask:
    if structure is None:
        return np.ones(spec.stated_gain_shape, dtype=bool)
    pattern = as_matrix(structure, "structure", *spec.stated_gain_shape)
    if not np.isin(pattern, (0, 1)).all():
        raise ModelError("structure must hold only True (a free entry of K) and False (a zero).")
    if not pattern.any():
        raise ModelError("structure leaves no entry of K free. To assess K = 0, use validate.")
    return pattern.astype(bool)


def _refuse_mismatch(
    method: str, sampling: Sampling, spec: Specification, options: direct.Options, fast: bool
) -> None:
    """Refuse an option that the method would have to ignore."""
    if method == "direct":
        if fast:
            raise ModelError('fast=True is for method="lmi". The direct method needs no more.')
        return
    if spec.shape.hidden:
        raise ModelError(
            'method="lmi" feeds back every state, but the plant has unmodelled dynamics (Dynamics, '
            "a ComplexBlock or a delay's cover), whose states no gain can read. "
            'Use method="direct".'
        )
    for name, used in {
        "structure": not options.structure.all(),
        "output_feedback": spec.output_feedback,
        "initial": options.initial is not None,
        "max_evaluations": options.max_evaluations is not None,
    }.items():
        if used:
            raise ModelError(
                f'{name} needs method="direct". With method="lmi", the gain is the optimum of a '
                "convex program over all state feedbacks."
            )
    if fast and sampling.discard:
        raise ModelError('fast=True cannot discard. Drop one of the two, or use method="direct".')
    if sampling.design_samples and not fast:
        raise ModelError(
            'design_samples needs fast=True or method="direct". Otherwise epsilon and beta fix '
            "the number of scenarios."
        )
