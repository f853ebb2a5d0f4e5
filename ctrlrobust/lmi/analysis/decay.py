"""The guaranteed decay rate."""

import math

import numpy as np
from scipy.optimize import brentq

from ctrlrobust.linalg.spectrum import growth
from ctrlrobust.linalg.types import Matrix
from ctrlrobust.lmi.analysis.certificate import LyapunovCertificate
from ctrlrobust.lmi.analysis.loop import Loop
from ctrlrobust.lmi.analysis.perturbation import Hunt
from ctrlrobust.lmi.analysis.proof import RETREATS, prove, prove_nominal
from ctrlrobust.lmi.analysis.results import DecayRate
from ctrlrobust.lmi.analysis.study import Study, share
from ctrlrobust.models.checks import as_number
from ctrlrobust.models.polytope import PolytopicSystem
from ctrlrobust.models.systems import SystemLike
from ctrlrobust.models.uncertain import UncertainSystem, as_uncertain
from ctrlrobust.runtime.limits import Deadline, blas_threads

_FASTEST_CONTRACTION = 1e-8  # per sample: a deadbeat system has no finite rate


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
    deadline, system = Deadline(time_limit), as_uncertain(sys, "sys")
    level = as_number(level, "level", at_least=0)
    if isinstance(system, PolytopicSystem):
        from ctrlrobust.lmi.polytope import polytope_decay

        return polytope_decay(system, level=level, time_limit=time_limit)
    loop = Loop.of(system)
    if not loop.A.size:
        none = loop.structure.split(np.zeros(loop.D.shape))
        return DecayRate(lower=math.inf, upper=math.inf, level=level, perturbation=none)
    with blas_threads(len(loop.A)):
        return _decay_rate(loop, level, deadline)


def _decay_rate(loop: Loop, level: float, deadline: Deadline) -> DecayRate:
    hunt, poles = Hunt(loop, share(deadline, 0.2)), loop.schur.eigenvalues
    nominal = np.zeros(loop.D.shape), complex(poles[np.argmax(growth(poles, loop.discrete))])
    candidates = [nominal, hunt.slowest(level, nominal[0]) or nominal]
    Delta, upper = _slowest(loop, candidates)
    certificate, highest = None, upper
    if loop.discrete:
        highest = min(upper, -math.log(_FASTEST_CONTRACTION) / loop.dt)
    if upper > 0 and (not level or not loop.D.size):
        proofs = (prove_nominal(loop, 0.0, (1 - r) * highest) for r in RETREATS)
        certificate = next(filter(None, proofs), None)
    elif upper > 0 and loop.schur.unstable_eigenvalue is None:
        certificate, study = _fastest_proof(loop, level, highest, deadline)
        study.destabilise(study.search, 1.002 * level)
        if study.hunt.best is not None:
            hunt.deadline = deadline
            candidates.append(hunt.slowest(level, level * study.hunt.best.direction) or nominal)
            Delta, upper = _slowest(loop, candidates)
    return DecayRate(
        lower=-math.inf if certificate is None else certificate.decay,
        upper=upper,
        level=level,
        certificate=certificate,
        perturbation=loop.structure.split(Delta),
    )


def _fastest_proof(
    loop: Loop, level: float, highest: float, deadline: Deadline
) -> tuple[LyapunovCertificate | None, Study]:
    """Find the shift at which the radius falls to the level, and prove just less than that."""
    best, rate = Study(loop, deadline), 0.0
    radii = {0.0: best.optimise(0.3)}
    room = 5 * best.search.tolerance + RETREATS[0]
    if radii[0.0] <= level:
        return None, best

    def surplus(decay: float) -> float:
        nonlocal best, rate
        if decay not in radii:
            radii[decay] = 0.0
            if deadline.remaining > 3 * best.proof_seconds:
                study = Study(loop.shifted(decay), deadline)
                if study.is_stable:
                    radii[decay] = study.optimise(0.3, start=best.search.multipliers)
                if radii[decay] > level * (1 + room / 2) and decay > rate:
                    best, rate = study, decay
        return min(radii[decay] / level, 10) - 1 - room

    room = min(room, (radii[0.0] / level - 1) / 2)
    highest *= 1 - RETREATS[0]
    if surplus(highest) < 0:
        brentq(
            surplus, 0, highest, xtol=1e-9 * highest, rtol=room / 2 + 1e-9, maxiter=40, disp=False
        )
    for retreat in (0.0, *RETREATS[1:7]) if rate else ():
        decay = (1 - retreat) * rate
        if proof := prove(loop, best.search.multipliers, level, room / 2, decay):
            return proof, best
        if deadline.expired:
            break
    return None, best


def _slowest(loop: Loop, candidates: list[tuple[Matrix, complex]]) -> tuple[Matrix, float]:
    """Return the blocks whose pole decays most slowly, and its rate."""

    def rate(pole: complex) -> float:
        if loop.discrete:
            return 0.0 - math.log(abs(pole)) / loop.dt if pole else math.inf
        return 0.0 - pole.real

    Delta, pole = min(candidates, key=lambda candidate: rate(candidate[1]))
    return Delta, rate(pole)
