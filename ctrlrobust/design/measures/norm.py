"""What the H2 and H∞ norms of a channel share."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measured import MeasuredLoop
from ctrlrobust.design.measures import plot
from ctrlrobust.design.measures.base import Analyses, Measure, Proof
from ctrlrobust.design.measures.channel import Channel
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.runtime.limits import Deadline

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, kw_only=True)
class ChannelNorm(Measure):
    """A norm of a channel. It is infinite where the loop does not cancel an unbounded weight."""

    channel: Channel
    dt: float

    norm: ClassVar[Literal["h2", "hinf"]]
    needs_model = False

    def remark(self, value: float) -> str:
        if value < math.inf or not self.channel.terms:
            return ""
        if self.integrators:
            return "the loop has too few integrators to cancel those of the weight"
        if self.channel.terms[0].is_polynomial:
            return "the weight is improper, and this part of the loop does not roll off as fast"
        return "the loop has no zeros that cancel the undamped poles of the weight"

    def frequencies(self) -> list[float]:
        return self.channel.frequencies(self.dt)

    @property
    def channels(self) -> list[Channel]:
        return [self.channel]

    @property
    def integrators(self) -> int:
        return self.channel.integrators(self.dt)

    def can_be_finite(self, loops: Loops) -> bool:
        return bool(self.channel.is_finite(loops).all())

    def prove(
        self, loop: Analyses, variables: Vector, attained: float, deadline: Deadline
    ) -> Proof:
        proof = loop.bound_norm(self.channel, variables, self.norm, deadline)
        return proof._replace(bound=float(self.score(np.array(proof.bound))))

    def plot(self, ax: "Axes", loops: list[Loops], variables: Vector) -> None:
        if isinstance(loops[0], MeasuredLoop):
            frequencies = loops[0].frequencies
        else:
            frequencies = plot.frequencies(loops[0], self.frequencies(), self.channel.band)
        units = np.exp(np.append(0, variables))
        gains = []
        for loop in loops:
            G = self.channel.plain_response(loop, np.zeros(1, dtype=int), frequencies[None])[0]
            order = 2 if self.norm == "hinf" else None
            gains.append(np.linalg.norm(G * (units[:, None] / units), order, axis=(1, 2)))
        self._draw(ax, frequencies, np.array(gains))
        if not self.channel.is_whole_axis:
            ax.axvspan(*np.clip(self.channel.band, *frequencies[[0, -1]]), **plot.BAND)
        ax.set_xlabel("Frequency (rad/s)")

    def _draw(self, ax: "Axes", frequencies: Vector, gains: Matrix) -> None:
        for number, curve in enumerate(gains):
            ax.loglog(frequencies, curve, **plot.style(number, len(gains)))
        ax.set_ylabel("Gain")
