"""Selection by agents, one for each candidate, that find the constraints' prices among them."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.linalg.types import Indices, Matrix, Vector
from ctrlrobust.placement.additive import RatedSelection, describe
from ctrlrobust.placement.constraints import RemainingChoice
from ctrlrobust.placement.exact import maximize
from ctrlrobust.placement.integer import Incumbent
from ctrlrobust.placement.rules import Rules
from ctrlrobust.runtime.limits import Deadline


def negotiate(
    scores: Vector,
    choice: RemainingChoice,
    method: Any,
    network: Any,
    deadline: Deadline,
    progress: bool | None,
) -> RatedSelection:
    """Return the selection that the agents agree on."""
    from ctrlrobust.multiagent.agents import Agents
    from ctrlrobust.multiagent.selection import select

    rules = choice.rules
    everyone = np.arange(len(scores))
    required = np.isin(everyone, choice.required)
    free = scipy.sparse.eye_array(len(scores), format="csr")[choice.free]
    held = slice(None)
    if isinstance(network, Agents):  # on MPI ranks, each speaks for its own candidates only
        if network.size != len(scores):
            raise ModelError(
                f"network has {network.size} agents, but there are {len(scores)} candidates. "
                "There must be one node for each."
            )
        held = slice(network.held.start, network.held.stop)

    def settle(scores: Vector, count: int, rows: Matrix, lower: Vector, upper: Vector) -> Indices:
        matrix = scipy.sparse.csc_array(np.vstack([np.ones(len(scores)), rows]))
        low = np.append(count, np.maximum(lower, 0))
        high = np.append(count, np.minimum(upper, rows.sum(axis=1) + 1))
        shortlist = Rules(matrix, low, high, (rules.names[0], *[""] * len(rows)))
        outcome = maximize(scores[None], np.zeros(1), shortlist, deadline)
        if outcome.gap:
            raise InconclusiveError("The agents' exact finish ran out of time. Raise time_limit.")
        return outcome.chosen

    found = select(
        scores[held],
        rules.count + len(choice.required),
        method=method,
        network=network,
        rows=(rules.matrix @ free)[1:, held],
        lower=np.where(rules.low > 0, rules.low, -np.inf)[1:],
        upper=rules.high[1:],
        required=required[held],
        forbidden=(~required & ~np.isin(everyone, choice.free))[held],
        settle=settle,
        progress=progress,
    )
    chosen = np.flatnonzero(np.isin(choice.free, found.selected))
    if not rules.admit(chosen):
        raise InconclusiveError('The agents\' selection breaks a constraint. Use method="lp".')
    decision = describe(scores[None], choice, Incumbent(chosen, found.gap, method), deadline)
    return replace(decision, history=found.history)
