"""The H2 norm of a channel: from its Gramians, or by quadrature over a band."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ctrlrobust.design.loops import Loops
from ctrlrobust.design.measured import MeasuredLoop
from ctrlrobust.design.measures.base import Reading, Slopes
from ctrlrobust.design.measures.norm import ChannelNorm
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.types import ComplexArray, Mask, Matrix, Vector

# On a panel no longer than its distance from the nearest pole, 8 nodes give about 1e-10.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TAIL = 1e10  # this far above the fastest pole, that part of the integral is left out


@dataclass(eq=False, kw_only=True)
class Energy(ChannelNorm):
    """The root of the integral of the squared Frobenius norm over the band, divided by π."""

    norm = "h2"

    def read(self, loops: Loops, variables: Vector) -> Reading:
        if isinstance(loops, MeasuredLoop):
            return _Trapezoids(self, loops)
        has_gramians = self.channel.is_whole_axis and not self.channel.terms
        return _Gramians(self, loops) if has_gramians else _Quadrature(self, loops)

    def feedthrough(self, open_loops: Loops) -> Mask | None:
        if self.dt or self.channel.band[1] < math.inf or open_loops.stack.is_measured:
            return None
        driven, sensed = open_loops.K.shape
        powers = tuple(term for term in self.channel.terms if term.is_polynomial)
        D = replace(self.channel, terms=powers).realize(open_loops, np.arange(len(open_loops))).D
        if D[:, sensed:, driven:].any():
            raise ModelError(
                f"The {self.name} is infinite, because that channel has a direct feedthrough. "
                "Give it a strictly proper weight, or a band."
            )
        wiring = open_loops.ports.wiring
        to_outputs = D[:, sensed:, : len(wiring.controls)].any(axis=(0, 1))
        return np.outer(to_outputs, D[:, : len(wiring.measurements), driven:].any(axis=(0, 2)))


class _EnergyReading(Reading):
    def __init__(self, measure: Energy, loops: Loops) -> None:
        self._channel, self._loops = measure.channel, loops
        self._squares = np.full(len(loops), math.inf)
        for i in np.flatnonzero(measure.channel.is_finite(loops)).tolist():
            self._squares[i] = self._square(i)
        self.scores = measure.score(np.sqrt(self._squares))

    def _square(self, i: int) -> float:
        raise NotImplementedError

    def _half_gradient(self, i: int) -> Matrix:
        raise NotImplementedError

    def slopes(self, floor: float) -> Slopes:
        which = np.flatnonzero(self.scores > floor)
        gradients = np.zeros((len(which), self._loops.K.size))
        for row, i in enumerate(which.tolist()):
            gradients[row] = self._half_gradient(i).ravel() / (self._squares[i] + 1e-300)
        return Slopes(self.scores[which], gradients, which, np.zeros(len(which)))


class _Gramians(_EnergyReading):
    def __init__(self, measure: Energy, loops: Loops) -> None:
        self._systems = measure.channel.realize(loops, np.arange(len(loops)))
        self._solved: dict[int, tuple[Lyapunov, Matrix]] = {}
        super().__init__(measure, loops)

    def _square(self, i: int) -> float:
        driven, sensed = self._loops.K.shape
        A, B, C, D = (matrices[i] for matrices in self._systems)
        B, C, D = B[:, driven:], C[sensed:], D[sensed:, driven:]
        schur = Lyapunov(A, self._loops.dt > 0)
        if schur.unstable_eigenvalue is not None or (D.any() and not schur.discrete):
            return math.inf
        P = schur.controllability(B @ B.T)
        self._solved[i] = schur, P
        square = float(np.sum(C @ P * C) + np.sum(D**2))
        return square if square >= 0 else math.inf  # rounding has won

    def _half_gradient(self, i: int) -> Matrix:
        driven, sensed = self._loops.K.shape
        A, B, C, D = (matrices[i] for matrices in self._systems)
        Bu, Bw, Cy, Cz = B[:, :driven], B[:, driven:], C[:sensed], C[sensed:]
        Dyw, Dzu, Dzw = D[:sensed, driven:], D[sensed:, :driven], D[sensed:, driven:]
        schur, P = self._solved[i]
        reach = Bu.T @ schur.observability(Cz.T @ Cz)
        if schur.discrete:
            return (reach @ A + Dzu.T @ Cz) @ P @ Cy.T + (reach @ Bw + Dzu.T @ Dzw) @ Dyw.T
        return (reach + Dzu.T @ Cz) @ P @ Cy.T + reach @ Bw @ Dyw.T


class _Quadrature(_EnergyReading):
    def _rule(self, i: int) -> tuple[Vector, Vector]:
        loops = self._loops
        poles = np.concatenate([loops.poles[i], self._channel.own_poles(loops.dt)])
        low, high = self._channel.band
        top = math.pi / loops.dt if loops.dt else _TAIL * np.abs(poles).max(initial=low)
        edges = _panels(poles, low, min(high, top))
        halves = np.diff(edges)[:, None] / 2
        nodes = edges[:-1, None] + halves * (1 + _NODES)
        return nodes.ravel(), (halves * _WEIGHTS).ravel() * (loops.dt or 1) / math.pi

    def _square(self, i: int) -> float:
        nodes, weights = self._rule(i)
        G = self._channel.response(self._loops, np.array([i]), nodes[None])[0]
        return float(weights @ (np.abs(G) ** 2).sum(axis=(1, 2)))

    def _half_gradient(self, i: int) -> Matrix:
        nodes, weights = self._rule(i)
        # The few nodes next to an unbounded pole hold the same integrand; those far out hold none.
        clear = self._channel.clear_of_poles(self._loops, np.array([i]), nodes[None])[0]
        weights = np.where(clear < nodes / 2, 0, weights)
        G, left, right = self._channel.factors(self._loops, np.full(len(nodes), i), nodes)
        return np.tensordot(weights, (left.mT @ G.conj() @ right.mT).real, axes=1)


class _Trapezoids(_Quadrature):
    """The integral over the measured frequencies."""

    _loops: MeasuredLoop

    def _rule(self, i: int) -> tuple[Vector, Vector]:
        nodes, _ = self._channel.sweep(self._loops)
        edges = np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
        return nodes, np.diff(edges) * (self._loops.dt or 1) / math.pi

    def _square(self, i: int) -> float:
        _, G = self._channel.sweep(self._loops)
        return float(self._rule(i)[1] @ (np.abs(G) ** 2).sum(axis=(1, 2)))


def _panels(poles: ComplexArray, low: float, high: float) -> Vector:
    """Halve the band until no panel is longer than the distance from its middle to a pole."""
    edges = np.array([low, high])
    while True:
        middles = (edges[:-1] + edges[1:]) / 2
        distances = np.abs(1j * middles[:, None] - poles).min(axis=1, initial=math.inf)
        too_long = np.diff(edges) > np.maximum(distances, 1e-14 * middles)
        if not too_long.any():
            return edges
        edges = np.sort(np.concatenate([edges, middles[too_long]]))
