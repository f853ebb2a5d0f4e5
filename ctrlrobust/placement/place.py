"""Score and choose actuators, sensors or links."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import Seed
from ctrlrobust.linalg.types import Vector
from ctrlrobust.models.systems import SystemLike
from ctrlrobust.placement.candidates import Groups, Links, grouped
from ctrlrobust.placement.constraints import Constraint
from ctrlrobust.placement.family import Model, PlantFamily
from ctrlrobust.placement.joint import JointCriterion
from ctrlrobust.placement.pipeline import (
    PlacementRequest,
    cost_criterion,
    cost_fields,
    is_worst,
    place,
    remaining_choice,
    scored_plant,
)
from ctrlrobust.placement.plants import GramianOptions
from ctrlrobust.placement.regulator import CostOptions
from ctrlrobust.placement.result import JointPlacement, LinkPlacement, Placement
from ctrlrobust.placement.systems import wired
from ctrlrobust.runtime.limits import blas_threads
from ctrlrobust.runtime.notices import counted_deadline

type PlantsLike = (
    SystemLike | Sequence[SystemLike] | Model | Callable[[np.random.Generator], SystemLike]
)
type Metric = Literal["trace", "logdet", "min_eig", "lqr", "kalman"]
type Across = Literal["mean", "worst"]
type Method = Literal["lp", "dual", "distributed"]


def place_actuators(
    sys: PlantsLike,
    count: int,
    *,
    groups: Groups | None = None,
    metric: Metric = "trace",
    weight: ArrayLike | None = None,
    output_weight: ArrayLike | None = None,
    effort: ArrayLike | None = None,
    disturbance: ArrayLike | None = None,
    horizon: float | None = None,
    band: tuple[float, float] | None = None,
    mass: ArrayLike | None = None,
    constraints: Constraint | Iterable[Constraint] = (),
    across: Across = "mean",
    samples: int | None = None,
    rng: Seed = 0,
    regularization: float = 0.0,
    method: Method = "lp",
    network: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Placement:
    """Choose the ``count`` inputs with the largest Gramian, or the least closed-loop cost.

    Parameters
    ----------
    sys : system, list of systems, UncertainSystem, PolytopicSystem or callable
        The plant, whose inputs are the candidates; the plant at several operating points; an
        uncertain model, whose unknowns are constant; or a function that draws a plant from a
        `numpy.random.Generator`. A plant may also be sparse, a pyMOR model or a graph, as in
        `actuator_scores`.
    count : int
        How many candidates to choose.
    groups, weight, output_weight, horizon, band, mass : optional
        As in `actuator_scores`.
    metric : {"trace", "logdet", "min_eig", "lqr"}
        The first three maximise the trace, log-determinant or smallest eigenvalue of ``L W L'``,
        where W is the controllability Gramian, ``L' L = weight`` and L has full row rank. A Gramian
        that is singular to working precision has the values ``-inf`` and 0. ``"lqr"`` minimises
        ``trace(E' P E)``, the cost of the optimal regulator with ``Q = weight``; the plant may then
        be unstable. The trace is maximised exactly. The others are searched, unless the problem is
        small, and ``bound`` says how far off that can be.
    effort : float or array_like, optional
        For ``"lqr"``, the weight R of the inputs: a number, or a value for each candidate. With
        groups it may also be a matrix on all inputs that does not couple the groups. 1 by default.
    disturbance : float or array_like, optional
        For ``"lqr"``, the matrix E through which white noise, or an impulse, enters the states.
        The identity by default.
    constraints : sequence, optional
        Any of `Quota`, `Require`, `Forbid` and `Budget`.
    across : {"mean", "worst"}
        With several plants, whether their mean or the worst of them counts. The worst plant of an
        uncertain model is searched for, inside its ranges too.
    samples : int, optional
        How many plants to take from a sampler, or for an uncertain model's mean. By default 64,
        falling to 16 for large plants, and four times as many for a sampler's worst.
    rng : int or numpy.random.Generator, optional
        The seed or the generator of those draws.
    regularization : float
        This multiple of the identity is added to ``L W L'`` for ``"logdet"`` and ``"min_eig"``.
    method : {"lp", "dual", "distributed"}
        How the trace is maximised: centrally, by dual ascent, or by agents that talk only to their
        neighbours. All three reach the same optimum.
    network : networkx.Graph, list of graphs or ctrlrobust.multiagent.Network, optional
        Who talks to whom, with one node for each candidate. A well-connected one by default.
    time_limit : float, optional
        Seconds after which the search stops, with the best selection so far and its bound.
    progress : bool, optional
        Whether to show a progress bar for a long search.

    Returns
    -------
    Placement
        The chosen inputs, with a bound on what any other choice reaches.

    Raises
    ------
    InfeasibleError
        If no selection meets the constraints, or for ``"lqr"`` none can stabilise the plant.
    InconclusiveError
        If no such selection was found, though there may be one.

    Warns
    -----
    CtrlRobustWarning
        If a selection by a Gramian leaves a mode uncontrollable. The message names the mode.

    Examples
    --------
    >>> import control, numpy as np
    >>> from ctrlrobust.placement import Quota
    >>> A = [[-1, 1, 0], [1, -4, 1], [0, 1, -2]]
    >>> rooms = control.ss(A, np.eye(3), np.eye(3), 0, inputs=["attic", "hall", "cellar"])
    >>> place_actuators(rooms, 2).labels
    ['attic', 'cellar']
    >>> place_actuators(rooms, 2, constraints=[Quota(["attic", "cellar"], at_most=1)])
    Placement([attic, hall] of 3, trace=0.9, optimal by lp, margin=0.4)
    >>> place_actuators(rooms, 1, metric="lqr", effort=0.1).labels
    ['attic']
    """
    family = PlantFamily(sys, mass, is_worst(across), samples, rng)
    request = PlacementRequest(
        count=count,
        metric=metric,
        constraints=constraints,
        gramian=GramianOptions(weight, output_weight, horizon, band, dual=False),
        effort=effort,
        disturbance=disturbance,
        regularization=regularization,
        method=method,
        network=network,
        time_limit=time_limit,
        progress=progress,
    )
    return Placement(**place(family, grouped(family.signals(dual=False), groups), request))


def place_sensors(
    sys: PlantsLike,
    count: int,
    *,
    groups: Groups | None = None,
    metric: Metric = "trace",
    weight: ArrayLike | None = None,
    input_weight: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    disturbance: ArrayLike | None = None,
    horizon: float | None = None,
    band: tuple[float, float] | None = None,
    mass: ArrayLike | None = None,
    constraints: Constraint | Iterable[Constraint] = (),
    across: Across = "mean",
    samples: int | None = None,
    rng: Seed = 0,
    regularization: float = 0.0,
    method: Method = "lp",
    network: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Placement:
    """Choose the ``count`` outputs with the largest Gramian, or the least estimation error.

    This is `place_actuators` for the dual system ``(A', C')``, and takes the same options.

    Parameters
    ----------
    sys : system, list of systems, UncertainSystem, PolytopicSystem or callable
        The plants, whose outputs are the candidates.
    count : int
        How many candidates to choose.
    metric : {"trace", "logdet", "min_eig", "kalman"}
        The first three measure the observability Gramian. ``"kalman"`` minimises ``trace(Q Σ)``,
        where Σ is the covariance of the Kalman filter's error; in discrete time, before the
        measurement update, as in `control.dlqe`.
    weight : array_like, optional
        For a Gramian, the covariance of the initial state, or of noise on the states. For
        ``"kalman"``, the weight Q of the error. The identity by default.
    input_weight : array_like, optional
        The covariance of noise on the inputs, in place of a Gramian's ``weight`` or of
        ``disturbance``.
    noise : float or array_like, optional
        For ``"kalman"``, the intensity V of the sensors' noise, in the forms of ``effort``.
    disturbance : float or array_like, optional
        For ``"kalman"``, the matrix E through which white noise of unit intensity enters the
        states. The identity by default.
    groups, horizon, band, mass, constraints, across, samples, rng, regularization : optional
        As in `place_actuators`.
    method, network, time_limit, progress : optional
        As in `place_actuators`.

    Returns
    -------
    Placement
        Its ``system`` keeps all inputs and the chosen outputs.

    Examples
    --------
    >>> import control, numpy as np
    >>> tanks = control.ss([[-1, 0], [1, -0.5]], [[1], [0]], np.eye(2), 0, outputs=["top", "low"])
    >>> place_sensors(tanks, 1).system.output_labels
    ['low']
    """
    family = PlantFamily(sys, mass, is_worst(across), samples, rng)
    request = PlacementRequest(
        count=count,
        metric=metric,
        constraints=constraints,
        gramian=GramianOptions(weight, input_weight, horizon, band, dual=True),
        effort=noise,
        disturbance=disturbance,
        regularization=regularization,
        method=method,
        network=network,
        time_limit=time_limit,
        progress=progress,
    )
    return Placement(**place(family, grouped(family.signals(dual=True), groups), request))


def place_links(
    sys: PlantsLike,
    count: int,
    *,
    pairs: ArrayLike | None = None,
    metric: Metric = "trace",
    weight: ArrayLike | None = None,
    output_weight: ArrayLike | None = None,
    effort: ArrayLike | None = None,
    disturbance: ArrayLike | None = None,
    horizon: float | None = None,
    band: tuple[float, float] | None = None,
    mass: ArrayLike | None = None,
    constraints: Constraint | Iterable[Constraint] = (),
    across: Across = "mean",
    samples: int | None = None,
    rng: Seed = 0,
    regularization: float = 0.0,
    method: Method = "lp",
    network: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> LinkPlacement:
    """Choose ``count`` links, each of which injects at one input what it draws from another.

    The link (i, j) has the column ``B[:, i] - B[:, j]``. These columns are never formed, so a
    million candidates cost little more than one. The options are those of `place_actuators`.

    Parameters
    ----------
    sys : system, list of systems, UncertainSystem, PolytopicSystem or callable
        The plants, whose inputs are the terminals.
    count : int
        How many links to choose.
    pairs : array_like, shape (candidates, 2), optional
        The terminals of each candidate, by index or name. By default all pairs with ``i < j``.
    constraints : sequence, optional
        `TerminalLimit`, and those of `place_actuators`. A link is named by its index, by a pair of
        terminals, or by its label ``"a->b"``.
    metric, weight, output_weight, effort, disturbance, horizon, band, mass : optional
        As in `place_actuators`.
    across, samples, rng, regularization, method, network, time_limit, progress : optional
        As in `place_actuators`.

    Returns
    -------
    LinkPlacement
        The chosen links, with a bound on what any other choice reaches.

    Examples
    --------
    >>> import control, numpy as np
    >>> from ctrlrobust.placement import TerminalLimit
    >>> A = np.diag([-1, -2, -3, -9]) + 0.3
    >>> sys = control.ss(A, np.eye(4), np.eye(4), 0, inputs=list("abcd"))
    >>> place_links(sys, 2).labels
    ['a->b', 'a->d']
    >>> place_links(sys, 2, constraints=[TerminalLimit(1)]).pairs.tolist()
    [[0, 3], [1, 2]]
    """
    family = PlantFamily(sys, mass, is_worst(across), samples, rng)
    request = PlacementRequest(
        count=count,
        metric=metric,
        constraints=constraints,
        gramian=GramianOptions(weight, output_weight, horizon, band, dual=False),
        effort=effort,
        disturbance=disturbance,
        regularization=regularization,
        method=method,
        network=network,
        time_limit=time_limit,
        progress=progress,
    )
    terminals = family.signals(dual=False)
    links = Links(terminals, pairs)
    fields = place(family, links, request)
    return LinkPlacement(
        **fields,
        pairs=links.pairs[fields["selected"]],
        candidate_pairs=links.pairs,
        terminal_labels=terminals.names,
    )


def place_actuators_and_sensors(
    sys: PlantsLike,
    actuators: int,
    sensors: int,
    *,
    weight: ArrayLike | None = None,
    output_weight: ArrayLike | None = None,
    effort: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    disturbance: ArrayLike | None = None,
    input_weight: ArrayLike | None = None,
    actuator_groups: Groups | None = None,
    sensor_groups: Groups | None = None,
    actuator_constraints: Constraint | Iterable[Constraint] = (),
    sensor_constraints: Constraint | Iterable[Constraint] = (),
    mass: ArrayLike | None = None,
    across: Across = "mean",
    samples: int | None = None,
    rng: Seed = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> JointPlacement:
    """Choose inputs and outputs together, for the least cost of the LQG controller.

    The cost is the mean of ``x' Q x + u' R u`` under white noise: the squared H2 norm of the loop.
    In discrete time the controller uses the measurements up to the previous step.

    Parameters
    ----------
    sys : system, list of systems, UncertainSystem, PolytopicSystem or callable
        The plants, whose inputs and outputs are the candidates.
    actuators, sensors : int
        How many of each to choose.
    weight, output_weight, effort, disturbance : optional
        Q, R and E, as in `place_actuators` with ``metric="lqr"``.
    noise, input_weight : optional
        As in `place_sensors` with ``metric="kalman"``.
    actuator_groups, sensor_groups, actuator_constraints, sensor_constraints : optional
        The ``groups`` and the ``constraints`` of each kind.
    mass, across, samples, rng, time_limit, progress : optional
        As in `place_actuators`.

    Returns
    -------
    JointPlacement
        ``actuators``, ``sensors``, their cost, and a cost that no other pair undercuts.

    Raises
    ------
    InfeasibleError
        If no selection meets the constraints, or none can stabilise the plant.
    InconclusiveError
        If no such selection was found, though there may be one.

    Examples
    --------
    >>> import control, numpy as np
    >>> A = [[0.5, 1, 0], [0, -1, 1], [0, 0, -2]]
    >>> both = place_actuators_and_sensors(control.ss(A, np.eye(3), np.eye(3), 0), 1, 1)
    >>> both.actuators.labels, both.sensors.labels, both.optimal
    (['u[0]'], ['y[0]'], True)
    """
    family = PlantFamily(sys, mass, is_worst(across), samples, rng)
    options = CostOptions(weight, output_weight, disturbance, input_weight, family.states)
    inputs = grouped(family.signals(dual=False), actuator_groups)
    outputs = grouped(family.signals(dual=True), sensor_groups)
    acting = remaining_choice(inputs, actuators, "actuators", actuator_constraints)
    sensing = remaining_choice(outputs, sensors, "sensors", sensor_constraints)
    joint = JointCriterion(
        cost_criterion(family, inputs, acting, options, False, effort),
        cost_criterion(family, outputs, sensing, options, True, noise),
        len(inputs),
    )
    with (
        blas_threads(max(member.system.nstates for member in family.members)),
        counted_deadline(time_limit, progress, "Placing") as deadline,
    ):
        found, members, values = family.select(joint, deadline)
        parts = zip(joint.sides, joint.split(found.selected), joint.split(found.ties), strict=True)
        first, second = (
            Placement(
                **cost_fields(
                    family, side, replace(found, selected=own, ties=ties), members, values
                ),
                metric="lqg",
            )
            for side, own, ties in parts
        )
    system = wired(first.system, True, *outputs.wiring(second.selected))
    return JointPlacement(first, second, found.objective, found.bound, found.optimal, system)


def actuator_scores(
    sys: PlantsLike,
    *,
    groups: Groups | None = None,
    weight: ArrayLike | None = None,
    output_weight: ArrayLike | None = None,
    horizon: float | None = None,
    band: tuple[float, float] | None = None,
    mass: ArrayLike | None = None,
) -> Vector:
    """Score each input by the energy of its impulse response, ``trace(weight @ W_i)``.

    ``W_i`` is the controllability Gramian of input i alone. The score equals ``b_i' P b_i`` with
    ``A' P + P A + weight = 0``, so one Lyapunov equation serves all inputs.

    Parameters
    ----------
    sys : system, or a list of them
        The plant, whose inputs are the candidates; a list, an uncertain model or a sampler gives
        the mean over its plants. Besides python-control's systems it may be a tuple
        ``(A, B[, C[, D[, dt]]])`` of SciPy sparse matrices, a pyMOR ``LTIModel`` or a networkx
        graph. A large sparse plant stays sparse if its weight has low rank, and there is no horizon
        or band.
    groups : list or dict, optional
        Actuators made of several inputs, each a list of indices or names. The keys of a dictionary
        name them.
    weight : array_like, optional
        A positive semidefinite weight on the states, or its diagonal. The identity by default.
    output_weight : array_like, optional
        A weight Q on the outputs instead, which means ``weight = C' Q C``; D plays no part.
    horizon : float, optional
        Count the energy up to this time, or over this many steps in discrete time. The plant may
        then have integrators or be unstable.
    band : (low, high), optional
        Count only the energy between these frequencies, in rad/s.
    mass : array_like or sparse matrix, optional
        The invertible E of ``E x' = A x + B u``, or its diagonal.

    Returns
    -------
    ndarray
        One score for each input, or for each group.

    Raises
    ------
    ModelError
        If the horizon is infinite and an eigenvalue is not stable. The message names it.

    Examples
    --------
    >>> import control, numpy as np
    >>> actuator_scores(control.ss(np.diag([-1, -2]), np.eye(2), np.eye(2), 0))
    array([0.5 , 0.25])
    """
    family = PlantFamily(sys, mass, worst=False)
    candidates = grouped(family.signals(dual=False), groups)
    options = GramianOptions(weight, output_weight, horizon, band, False, family.states)
    scores = [scored_plant(each, options).scores(candidates).values for each in family.members]
    return np.array(scores).mean(axis=0)
