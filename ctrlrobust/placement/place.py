"""Score and choose actuators, sensors or links."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.linalg.types import Vector
from ctrlrobust.models.systems import SystemLike
from ctrlrobust.placement.candidates import Groups, Links, grouped
from ctrlrobust.placement.constraints import Constraint
from ctrlrobust.placement.pipeline import PlacementRequest, place
from ctrlrobust.placement.plants import GramianOptions
from ctrlrobust.placement.problem import as_plants
from ctrlrobust.placement.result import LinkPlacement, Placement

type Metric = Literal["trace", "logdet", "min_eig"]
type Across = Literal["mean", "worst"]
type Method = Literal["lp", "dual", "distributed"]


def place_actuators(
    sys: SystemLike | Sequence[SystemLike],
    count: int,
    *,
    groups: Groups | None = None,
    metric: Metric = "trace",
    weight: ArrayLike | None = None,
    output_weight: ArrayLike | None = None,
    horizon: float | None = None,
    band: tuple[float, float] | None = None,
    mass: ArrayLike | None = None,
    constraints: Constraint | Iterable[Constraint] = (),
    across: Across = "mean",
    regularization: float = 0.0,
    method: Method = "lp",
    network: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Placement:
    """Choose the ``count`` inputs whose controllability Gramian W is largest.

    Parameters
    ----------
    sys : system, or a list of them
        The plant, whose inputs are the candidates; or the plant at several operating points. It may
        also be sparse, a pyMOR model or a graph, as in `actuator_scores`.
    count : int
        How many candidates to choose.
    groups, weight, output_weight, horizon, band, mass : optional
        As in `actuator_scores`.
    metric : {"trace", "logdet", "min_eig"}
        What is maximised: the trace, log-determinant or smallest eigenvalue of ``L W L'``, where
        ``L' L = weight`` and L has full row rank. The trace is maximised exactly. The others are
        maximised by greedy selection with exchange, and ``bound`` says how far off that can be.
        A Gramian that is singular to working precision has the values ``-inf`` and 0.
    constraints : sequence, optional
        Any of `Quota`, `Require`, `Forbid` and `Budget`.
    across : {"mean", "worst"}
        With several plants, whether the mean or the least of their metrics is maximised.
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
        If no selection meets the constraints.
    InconclusiveError
        If time runs out before any selection that meets them is found.

    Warns
    -----
    CtrlRobustWarning
        If the selection leaves a mode uncontrollable. The message names the mode.

    Examples
    --------
    >>> import control, numpy as np
    >>> from ctrlrobust.placement import Quota
    >>> A = [[-1, 1, 0], [1, -3, 1], [0, 1, -2]]
    >>> rooms = control.ss(A, np.eye(3), np.eye(3), 0, inputs=["attic", "hall", "cellar"])
    >>> place_actuators(rooms, 2).labels
    ['attic', 'cellar']
    >>> place_actuators(rooms, 2, constraints=[Quota(["attic", "cellar"], at_most=1)])
    Placement([attic, hall] of 3, trace=1.16667, optimal by lp, margin=0.5)
    """
    request = PlacementRequest(
        count, constraints, metric, across, regularization, method, network, time_limit, progress
    )
    plants, signals = as_plants(
        sys, mass, GramianOptions(weight, output_weight, horizon, band, dual=False), metric
    )
    return Placement(**place(plants, grouped(signals, groups), request))


def place_sensors(
    sys: SystemLike | Sequence[SystemLike],
    count: int,
    *,
    groups: Groups | None = None,
    metric: Metric = "trace",
    weight: ArrayLike | None = None,
    input_weight: ArrayLike | None = None,
    horizon: float | None = None,
    band: tuple[float, float] | None = None,
    mass: ArrayLike | None = None,
    constraints: Constraint | Iterable[Constraint] = (),
    across: Across = "mean",
    regularization: float = 0.0,
    method: Method = "lp",
    network: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Placement:
    """Choose the ``count`` outputs whose observability Gramian is largest.

    This is `place_actuators` for the dual system ``(A', C')``, and takes the same options.

    Parameters
    ----------
    sys : system, or a list of them
        The plant, whose outputs are the candidates.
    count : int
        How many candidates to choose.
    weight : array_like, optional
        The covariance of the initial state, or of noise on the states. The identity by default.
    input_weight : array_like, optional
        The covariance Q of noise on the inputs instead, which means ``weight = B Q B'``.
    groups, metric, horizon, band, mass, constraints, across, regularization : optional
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
    request = PlacementRequest(
        count, constraints, metric, across, regularization, method, network, time_limit, progress
    )
    plants, signals = as_plants(
        sys, mass, GramianOptions(weight, input_weight, horizon, band, dual=True), metric
    )
    return Placement(**place(plants, grouped(signals, groups), request))


def place_links(
    sys: SystemLike | Sequence[SystemLike],
    count: int,
    *,
    pairs: ArrayLike | None = None,
    metric: Metric = "trace",
    weight: ArrayLike | None = None,
    output_weight: ArrayLike | None = None,
    horizon: float | None = None,
    band: tuple[float, float] | None = None,
    mass: ArrayLike | None = None,
    constraints: Constraint | Iterable[Constraint] = (),
    across: Across = "mean",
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
    sys : system, or a list of them
        The plant, whose inputs are the terminals.
    count : int
        How many links to choose.
    pairs : array_like, shape (candidates, 2), optional
        The terminals of each candidate, by index or name. By default all pairs with ``i < j``.
    constraints : sequence, optional
        `TerminalLimit`, and those of `place_actuators`. A link is named by its index, by a pair of
        terminals, or by its label ``"a->b"``.
    metric, weight, output_weight, horizon, band, mass, across, regularization : optional
        As in `place_actuators`.
    method, network, time_limit, progress : optional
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
    request = PlacementRequest(
        count, constraints, metric, across, regularization, method, network, time_limit, progress
    )
    plants, terminals = as_plants(
        sys, mass, GramianOptions(weight, output_weight, horizon, band, dual=False), metric
    )
    links = Links(terminals, pairs)
    fields = place(plants, links, request)
    return LinkPlacement(
        **fields,
        pairs=links.pairs[fields["selected"]],
        candidate_pairs=links.pairs,
        terminal_labels=terminals.names,
    )


def actuator_scores(
    sys: SystemLike,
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
        The plant, whose inputs are the candidates; a list gives the mean over its plants. Besides
        python-control's systems it may be a tuple ``(A, B[, C[, D[, dt]]])`` of SciPy sparse
        matrices, a pyMOR ``LTIModel`` or a networkx graph. A large sparse plant stays sparse if its
        weight has low rank, and there is no horizon or band.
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
    plants, signals = as_plants(
        sys, mass, GramianOptions(weight, output_weight, horizon, band, dual=False)
    )
    candidates = grouped(signals, groups)
    return np.array([plant.scores(candidates).values for plant in plants]).mean(axis=0)
