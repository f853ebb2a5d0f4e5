"""The worst H2 norm over a few real parameters, by Taylor polynomials on ever smaller boxes.

No semidefinite program is solved. On each box, the remainder of the Taylor polynomial gives the
shape of the margin, and the room up to the target gives its size: a box whose plants are far from
the worst can afford a wide margin, and so may be large.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ctrlrobust.linalg.polynomials import PolynomialMatrix
from ctrlrobust.linalg.types import EPS, Matrix, Vector, symmetric
from ctrlrobust.lmi.certificates.cover import Ranges
from ctrlrobust.lmi.certificates.polynomial_h2 import (
    BoxExpansion,
    BoxSignals,
    ParametricPlant,
    PolynomialPiece,
    RemainderMargins,
)
from ctrlrobust.runtime.limits import Deadline

DEGREES = {1: 4, 2: 4, 3: 3, 4: 2, 5: 1, 6: 1}
"""For each number of parameters, the degree that keeps the Bernstein coefficients to hundreds."""

# The share by which the bound exceeds an attained norm, from so many boxes on. A tight bound is
# tried while it is cheap, and the last share is still within the 3% that is promised.
_GAPS = {0: 0.001, 16: 0.005, 64: 0.01, 400: 0.019, 2000: 0.029}
_MOST_BOXES = 6000  # about two minutes at 40 states; then the bound gives way
_MOST_BOXES_OF_MANY = 600  # for more than four parameters, for which no gap is promised
_HURRIED_GROWTH = 1.02  # of the bound, for each box that fails once time or boxes run short
_HURRIED_BOXES = 1500  # after these, the bound has grown beyond any use
_UNHURRIED_SHARE = 0.5  # of the time: the rest must prove whatever is still open
_FLOOR = 0.02  # of the room: the part of the margin that is spread over all states
_SPENT = 0.95  # of the room, on the margin of the Lyapunov inequality
_SPENT_IF_STRUCK = 0.7  # less, if the impulse's own inequality needs a margin too
_EVEN = 0.1  # of its mean eigenvalue, added to a margin, whose own remainder points elsewhere
_UNREACHED = 1e-8  # of the largest balanced state: stands in for one that no impulse reaches
_WIDTH_WEIGHT = 1e-3  # keeps a wide range from being passed over for ever
_ROUNDING = 1e-6  # the room that the check of the cost gets
_NARROWEST = 2.0**-40  # of a range: a box this small fails by rounding


def prove_parametric_h2(
    plant: ParametricPlant,
    attained: float,
    attained_in: Callable[[Ranges], float],
    deadline: Deadline,
    tolerance: float = 0.0,
) -> list[PolynomialPiece] | None:
    """Return checked pieces that cover the unit box, if some are found.

    ``attained_in`` searches a box for a worse plant, and returns the largest norm found so far. No
    bound nearer to that than the share ``tolerance`` is sought.
    """
    count = len(plant.plant.channels)
    most = _MOST_BOXES if count <= 4 else _MOST_BOXES_OF_MANY
    unhurried = deadline.share(_UNHURRIED_SHARE)
    boxes = deque([Ranges.within(np.ones(count))])
    pieces: list[PolynomialPiece] = []
    tried, given_way = 0, 1.0
    while boxes:
        deadline.tick()
        ranges = boxes.popleft()
        is_hopeless = given_way > _HURRIED_GROWTH**_HURRIED_BOXES or math.isinf(attained)
        if deadline.expired or is_hopeless or ranges.radius.min() < _NARROWEST:
            return None
        gap = max(tolerance, *(gap for boxes_done, gap in _GAPS.items() if tried >= boxes_done))
        tried += 1
        try:
            box = _Box(BoxExpansion(plant, ranges, DEGREES[count]))
            if box.norm > attained:
                attained = attained_in(ranges)
            piece = box.prove(attained * (1 + gap) * given_way)
            shares = box.shares
        except np.linalg.LinAlgError:  # unstable or ill posed at the centre, or nearly so
            attained, piece, shares = attained_in(ranges), None, ranges.radius
            given_way *= _HURRIED_GROWTH
        if piece is not None:
            pieces.append(piece)
            continue
        boxes += ranges.halves(int(np.argmax(shares)))
        if tried > most or unhurried.expired:
            given_way *= _HURRIED_GROWTH
    return pieces


class _Box:
    """The search for the margins of one box.

    Attributes
    ----------
    norm
        That of the plant at the centre.
    shares
        How much each parameter has to do with the failure of `prove`.
    """

    def __init__(self, expansion: BoxExpansion) -> None:
        if expansion.schur.unstable_eigenvalue is not None:
            raise np.linalg.LinAlgError
        self.expansion, self.shares = expansion, expansion.ranges.radius
        self.P = expansion.lyapunov(np.zeros(expansion.schur.T.shape))
        cost = expansion.allowance(self.P).map(np.trace)
        self.norm, self.costs = math.sqrt(abs(cost.at_center)), cost.bernstein()

    def prove(self, bound: float) -> PolynomialPiece | None:
        """Return a checked piece within a bound, if the widest margin that it affords serves."""
        box = self.expansion
        room = bound**2 - self.costs.max()
        floor = self._floor() * _FLOOR * max(room, EPS**0.5 * bound**2)
        # States are measured by what they cost, so the margin's own polynomial is as smooth as P.
        metric = self.P.at_center + box.solve(floor)
        none = np.zeros((_free_channels(box.free),) * 2)
        shape = self._margins(box.energy_form(self.P, none), box.free, metric, floor)
        if room <= 0:
            return None

        extra = box.lyapunov(shape.source, with_output=False)
        prices = box.allowance(extra, with_output=False).map(np.trace).bernstein()
        factor = (_SPENT if box.struck.mismatch is None else _SPENT_IF_STRUCK) * room / prices.max()
        energy, P = shape.times(factor), self.P + extra * factor
        form = box.energy_form(P, energy.mismatch)
        if not _is_negative(form):
            self._margins(form, box.free, metric, floor)
            return None

        W, impulse = box.allowance(P), RemainderMargins(np.zeros((0, 0)), np.zeros((0, 0)))
        cost = W.map(np.trace).bernstein().max()
        if box.struck.mismatch is not None:
            inputs, none = np.eye(len(W.at_center)), np.zeros((_free_channels(box.struck),) * 2)
            shape = self._margins(
                box.impulse_form(P, W, none),
                box.struck,
                cost * inputs,
                _FLOOR * (bound**2 - cost) / len(inputs) * inputs,
            )
            impulse = shape.times(_SPENT * (bound**2 - cost) / np.trace(shape.source))
            cost += np.trace(impulse.source)
        proved = min(math.sqrt(abs(cost)) * (1 + _ROUNDING), bound)
        piece = PolynomialPiece(box.ranges, proved, box.degree, energy, impulse)
        return piece if piece.holds_on(box) else None

    def _floor(self) -> Matrix:
        """Return a diagonal weight that costs about one, of which each state has a like share."""
        box = self.expansion
        B = np.hstack([*box.impulse.change.terms.values()])
        reach = np.diag(box.schur.controllability(B @ B.T))
        units = box.schur.scaling**2
        reach = np.abs(reach) + _UNREACHED * units * ((reach / units).max() or 1.0)
        return np.diag(1 / (len(reach) * reach))

    def _margins(
        self, form: PolynomialMatrix, signals: BoxSignals, metric: Matrix, floor: Matrix
    ) -> RemainderMargins:
        """Return margins like the root of the sum of the squares of a form's remainders.

        The root is taken in variables in which ``metric`` is the identity, and in which each entry
        of ``w - δ z`` is in units of what the box can make of it. This also sets `shares`.
        """
        size, root = len(metric), np.linalg.cholesky(metric).T
        basis = scipy.linalg.solve_triangular(root, np.eye(size))
        if signals.mismatch is not None:
            basis, spread = _with_mismatch(basis, signals.mismatch)
        powers, terms = zip(*form.terms.items(), strict=True)
        is_remainder = np.sum(powers, axis=1) > self.expansion.degree
        remainders = symmetric(basis.T @ np.array(terms)[is_remainder] @ basis)
        shares = (remainders**2).sum(axis=(1, 2)) @ np.array(powers)[is_remainder]
        # The radius decides where there is no remainder, but the cost varies too much.
        self.shares = shares / (shares.max() or 1.0) + _WIDTH_WEIGHT * self.expansion.ranges.radius
        stacked = remainders.reshape(-1, len(basis))
        values, vectors = np.linalg.eigh(stacked.T @ stacked)
        values = np.sqrt(np.abs(values))
        total = (vectors * (values + _EVEN * values.mean())) @ vectors.T
        source = root.T @ total[:size, :size] @ root + floor
        if signals.mismatch is None:
            return RemainderMargins(symmetric(source), np.zeros((0, 0)))
        # The mismatch needs a floor as the source does, or rounding would decide in a small box.
        least = np.linalg.eigvalsh(basis[:size, :size].T @ floor @ basis[:size, :size])[0]
        mismatch = (total[size:, size:] + abs(least) * np.eye(len(spread))) / np.outer(
            spread, spread
        )
        # The Bernstein coefficients of the mismatch's square fall short by about half of this.
        for slope in [*signals.mismatch.terms.values()][1:]:
            moved = slope @ basis[:, :size] @ root
            source += 2 * moved.T @ mismatch @ moved
        return RemainderMargins(symmetric(source), symmetric(mismatch))


def _with_mismatch(basis: Matrix, mismatch: PolynomialMatrix) -> tuple[Matrix, Vector]:
    """Extend a basis of the source to w. Also return how far each entry of the mismatch varies."""
    size, center = len(basis), mismatch.at_center
    to_w = np.linalg.inv(center[:, size:])
    along = np.vstack([basis, -to_w @ center[:, :size] @ basis])
    slopes = np.sum([*mismatch.terms.values()][1:], axis=0)  # each has rows of its own
    spread, passed = np.linalg.norm(slopes @ along, axis=1), np.abs(slopes[:, size:] @ to_w)
    spread = spread + passed @ spread
    for _ in range(len(spread)):
        spread = np.where(spread > 0, spread, passed @ spread)
    # A channel that nothing reaches stays zero. In small units, it cannot disturb the others.
    spread = np.where(spread > 0, spread, _UNREACHED * spread.min(initial=1, where=spread > 0))
    return np.hstack([along, np.vstack([np.zeros((size, len(to_w))), to_w * spread])]), spread


def _free_channels(signals: BoxSignals) -> int:
    return 0 if signals.mismatch is None else len(signals.mismatch.at_center)


def _is_negative(form: PolynomialMatrix) -> bool:
    """Try the corners of the box, which is much quicker than the check."""
    try:
        np.linalg.cholesky(-symmetric(form.at_corners()))
    except np.linalg.LinAlgError:
        return False
    return True
