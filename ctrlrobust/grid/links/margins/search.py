"""Close in on each margin from both sides: a crossing that was found, and a proof up to it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from ctrlrobust.checks import as_count
from ctrlrobust.errors import ModelError
from ctrlrobust.grid.linear import NEGLIGIBLE, LinearGrid
from ctrlrobust.grid.links.dynamics import LinkModel, as_pairs
from ctrlrobust.grid.links.feedback import Controllers, diagonal_controller
from ctrlrobust.grid.links.margins.crossings import Crossings
from ctrlrobust.grid.links.margins.exclusion import Exclusion
from ctrlrobust.grid.links.margins.loop import BaseLoop
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.runtime.limits import Deadline, blas_threads
from ctrlrobust.runtime.results import Result, Table

# The proofs end here: far beyond any communication delay in seconds, and at 40 dB.
_LONGEST_DELAY, _LARGEST_GAIN = 2.0, 100.0
_GAP = 0.01  # a proof ends this fraction short of the crossing, where its boxes would become points
_TURN = 8  # steps that each proof takes before the next has its turn
# A proof ends after this many steps, some seconds' work. It is then held back by a near miss.
_STEPS = 2000


@dataclass(frozen=True, repr=False)
class LinkMargins(Result):
    """How far one link's delay and gain may move, with the other links in service.

    The delays are exact, not approximated. A real unstable pole that the grid has without links
    does not count as an instability.

    Attributes
    ----------
    delay : float
        The grid is proved stable with every delay of this link from the shortest of the range up
        to this one, in seconds. It is 0 if nothing was proved.
    delay_upper : float
        A delay at which a pole was found on the imaginary axis; infinite if there is none.
    gain : float
        The grid is proved stable with every factor on this link's gain from `least_gain` up to
        this one. It is 0 if nothing was proved.
    gain_upper : float
        The least factor above 1 at which a pole was found on the axis; infinite if there is none.
    least_gain : float
        It is 0 if the link may be switched off, and 1 if no smaller factor was proved.
    delay_range : (float, float)
        The proofs hold for all delays of the other links in this range, and those of the gain for
        this link's too. It is the link model's, or its shortest delay if the grid is not stable
        with all of them.
    """

    delay: float
    delay_upper: float
    gain: float
    gain_upper: float
    least_gain: float
    delay_range: tuple[float, float]

    @property
    def description(self) -> str:
        """The margins, in a plain sentence."""
        return "; ".join(f"{name} {words}" for name, words in self._rows()).capitalize() + "."

    def _rows(self) -> list[tuple[str, str]]:
        delay = f"proved up to {1000 * self.delay:.4g} ms" if self.delay else "not proved"
        if self.delay_upper < np.inf:
            delay += f", unstable at {1000 * self.delay_upper:.4g} ms"
        gain = (
            f"proved from {self.least_gain:.3g} to {self.gain:.3g}" if self.gain else "not proved"
        )
        if self.gain_upper < np.inf:
            gain += f", unstable at {self.gain_upper:.3g}"
        return [("delay", delay), ("gain factor", gain)]

    def __repr__(self) -> str:
        return f"LinkMargins({'; '.join(' '.join(row) for row in self._rows())})"

    def _table(self) -> Table:
        return Table("Margins of a link", self._rows())


def link_margins(
    grid: LinearGrid,
    link: LinkModel,
    pairs: ArrayLike,
    controllers: Controllers,
    *,
    which: int | None = None,
    time_limit: float | None = 60.0,
) -> tuple[LinkMargins, ...]:
    """Prove each link's delay margin and gain margins, for any delays of the other links.

    A proof shows, band by band over all frequencies, that no pole crosses the imaginary axis. It
    ends within 1% of a crossing, at a delay of 2 s or at a factor of 100.

    Parameters
    ----------
    grid : LinearGrid
        The grid, with the links' buses among its terminals.
    link : LinkModel
        The links' dynamics and the range of their delays.
    pairs : sequence of (int, int)
        The buses ``(from_bus, to_bus)`` of each link.
    controllers : sequence of control.LTI or float
        Each link's ``C(s)`` in MW/Hz.
    which : int, optional
        The position of the only link whose margins are wanted.
    time_limit : float, optional
        In seconds. What was proved by then is returned.

    Returns
    -------
    tuple of LinkMargins
        One for each link, or for the one that was asked for.
    """
    deadline, pairs = Deadline(time_limit), as_pairs(pairs)
    links = range(len(pairs))
    if which is not None and as_count(which, "which") not in links:
        raise ModelError(f"which must be below the number of links, {len(pairs)}, not {which}.")
    wanted = links if which is None else [which]
    controller = diagonal_controller(controllers, len(pairs))
    with blas_threads():
        loop = BaseLoop.of(grid, link, pairs, controller)
        shortest = (link.delay[0], link.delay[0])
        if not _stable(loop, grid):
            return tuple(LinkMargins(0.0, link.delay[0], 0.0, 1.0, 1.0, shortest) for _ in wanted)
        crossings = Crossings(loop)
        delays = link.delay
        if any(_Delay(loop, crossings, k, delays).found <= delays[1] for k in links):
            delays = shortest
        searches = [
            [kind(loop, crossings, k, delays) for kind in (_Delay, _MoreGain, _LessGain)]
            for k in wanted
        ]
        if loop.accurate:
            _in_turns([search.steps() for each in searches for search in each], deadline)
    return tuple(_margins(*each) for each in searches)


class _Search:
    """One margin of one link: the nearest crossing that was found, and the proof towards it."""

    upwards = True

    def __init__(
        self, loop: BaseLoop, crossings: Crossings, link: int, delays: tuple[float, float]
    ) -> None:
        self.crossings, self.link, self.delays, self._links = crossings, link, delays, loop.links
        box = np.array([[0, *[1] * loop.links, *[end] * loop.links] for end in delays], float)
        column = self._widen(box)
        self.start = float(box[int(not self.upwards), column])
        self.found = np.inf if self.upwards else 0.0
        self._proof = Exclusion(loop, box, column, self.upwards)
        for own, others in {(own, others) for own in delays for others in delays}:
            self._try(np.where(np.arange(loop.links) == link, own, others))

    @property
    def proved(self) -> float | None:
        """The value as far as which the grid is proved stable, if that is beyond the start."""
        return None if self._proof.reached == self.start else self._proof.reached

    def steps(self) -> Iterator[None]:
        """Advance the proof, and now and then look for a crossing where it is held back."""
        for step, _ in enumerate(islice(self._proof.steps(), _STEPS), 1):
            if step % (4 * _TURN) == 0 and self._proof.obstacle is not None:
                self._try(self._proof.obstacle[-self._links :])
            yield

    def _try(self, delays: Vector) -> None:
        values = np.r_[self.found, self._crossings(delays)]
        self.found = float(values.min() if self.upwards else values.max())
        if 0 < self.found < np.inf:
            self._proof.end_at(self.found + _GAP * (self.start - self.found))

    def _widen(self, box: Matrix) -> int:
        """Let one column of the box span the values to be proved, and return that column."""
        raise NotImplementedError

    def _crossings(self, delays: Vector) -> Vector:
        raise NotImplementedError


class _Delay(_Search):
    def _widen(self, box: Matrix) -> int:
        column = 1 + self._links + self.link
        box[1, column] = max(_LONGEST_DELAY, 2 * self.delays[1])
        return column

    def _crossings(self, delays: Vector) -> Vector:
        return self.crossings.delays(self.link, delays)


class _MoreGain(_Search):
    def _widen(self, box: Matrix) -> int:
        box[1, 1 + self.link] = _LARGEST_GAIN
        return 1 + self.link

    def _crossings(self, delays: Vector) -> Vector:
        factors = self.crossings.gains(self.link, delays)
        return factors[factors > 1]


class _LessGain(_Search):
    upwards = False

    def _widen(self, box: Matrix) -> int:
        box[0, 1 + self.link] = 0
        return 1 + self.link

    def _crossings(self, delays: Vector) -> Vector:
        factors = self.crossings.gains(self.link, delays)
        return factors[factors < 1]


def _margins(delay: _Search, more: _Search, less: _Search) -> LinkMargins:
    least = 1.0 if less.proved is None else less.proved
    largest = more.proved or float(less.proved is not None)
    return LinkMargins(delay.proved or 0.0, delay.found, largest, more.found, least, delay.delays)


def _in_turns(proofs: Sequence[Iterator[None]], deadline: Deadline) -> None:
    while proofs and not deadline.expired:
        proofs = [each for each in proofs if deadline.expired or list(islice(each, _TURN))]


def _stable(loop: BaseLoop, grid: LinearGrid) -> bool:
    """Whether the loop's only growing poles are real, and no more than the grid's own real ones."""
    growing = loop.poles[loop.poles.real > NEGLIGIBLE]
    if not growing.size or (abs(growing.imag) > NEGLIGIBLE).any():
        return not growing.size
    own = np.linalg.eigvals(grid.A)
    return len(growing) <= int(np.sum((own.real > NEGLIGIBLE) & (abs(own.imag) <= NEGLIGIBLE)))
