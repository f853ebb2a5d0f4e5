"""Remove the integrators of weights, where the loop cancels them for every value of the blocks.

Let λ be the pole: 0, or 1 in discrete time. If ``ℓ' [A - λ, left, B] = 0``, nothing drives the mode
``ℓ' x``, and one state is a function of the others. That is so if the controller integrates.

If an uncertain plant has it, the mode is driven by some channels w₂ whose inputs z₂ vanish in every
steady state. Time-invariant blocks commute with the filter ``(s - μ) / (s - λ)``, so they may read
z₂ through that filter, and write through its inverse, whose state is ``p = w₂ / (s - λ)``. The mode
is then a function of p. A weight at the input is treated in the same way on the transposed system.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ctrlrobust.linalg.balancing import balance, power_of_two, rescale
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.parts import coupled_parts
from ctrlrobust.linalg.spectrum import growth
from ctrlrobust.linalg.types import Indices, Mask, Matrix, Vector
from ctrlrobust.lmi.lft.plant import Model
from ctrlrobust.lmi.lft.related import from_matrix, whole_matrix
from ctrlrobust.models.structure import BlockChannels
from ctrlrobust.models.systems import is_discrete
from ctrlrobust.models.uncertain import UncertainSystem

# A singular value of a balanced matrix that counts as zero: a few thousand roundings. A leak that
# anyone intends is far larger.
_SINGULAR = 1e-12
_QUIET = 1e-10  # likewise for a steady value, whose error grows with the spread of the poles
_CANCELLED = 1e-13  # an entry this small beside the terms that were summed to give it is zero
_AGREEMENT = 1e-5  # of the peak: a response near a triple pole on the boundary has few more digits
_UNDAMPED = 1e-9  # the damping ratio of a pair of poles that was meant to have none


NOT_CANCELLED = (
    "The loop cancels the weight's integrators only while the blocks are constant. If they are, "
    "pass time_varying=False."
)


def without_integrators[M: Model](
    model: M, level: float, time_varying: bool
) -> tuple[M | UncertainSystem, bool]:
    """Return the model whose norms to bound, and whether it stands for blocks that may vary."""
    if not isinstance(model, UncertainSystem):
        return model, True
    if time_varying and level:
        varying = cancel_integrators(model, time_varying=True)
        constant = cancel_integrators(varying)
        return constant, constant is varying
    return cancel_integrators(model), True


def cancel_integrators(system: UncertainSystem, *, time_varying: bool = False) -> UncertainSystem:
    """Return a system with a stable nominal plant, the same blocks and the same responses.

    Return the system itself if it is stable, or if there is no such system. A mode on a feedback
    path through a block is never removed: it belongs to the loop, which is then unstable. Undamped
    pairs are removed too, but only if nothing drives them or nothing sees them.
    """
    discrete = is_discrete(system.nominal)
    schur = Lyapunov(system.nominal.A, discrete)
    if schur.unstable_eigenvalue is None:
        return system
    structure = system._layout
    channels = [
        BlockChannels(w, z, len(w) == len(z) == repeats)
        for (w, z, _), repeats in zip(structure.channels, structure.repeats, strict=True)
    ]
    plant = _Plant(whole_matrix(system), system.nstates, channels, discrete)
    looped = plant.states_on_loops()
    if not _is_stable(system.nominal.A[np.ix_(looped, looped)], discrete):
        return system
    plant, poles = plant.with_exact_integrators(), schur.eigenvalues
    is_undamped = np.abs(growth(poles, discrete)) < _UNDAMPED * np.abs(poles - discrete)
    for pole in [float(discrete), *poles[is_undamped & (poles.imag > 0)].tolist()]:
        may_move = not time_varying and not pole.imag
        while not plant.is_stable and (smaller := plant.reduced(pole, may_move)):
            plant = smaller
    if not plant.is_stable:
        return system
    found = from_matrix(system, plant.matrix, plant.states)
    return found if _responses_agree(system, found) else system


class _Plant(NamedTuple):
    """The map from ``(x, w, u)`` to ``(x', z, y)``. Here every repeated number is ``scalar``."""

    matrix: Matrix
    states: int
    channels: list[BlockChannels]
    discrete: bool

    @property
    def is_stable(self) -> bool:
        return _is_stable(self.matrix[: self.states, : self.states], self.discrete)

    @property
    def T(self) -> "_Plant":
        channels = [BlockChannels(z, w, scalar) for w, z, scalar in self.channels]
        return self._replace(matrix=self.matrix.T, channels=channels)

    def states_on_loops(self) -> Mask:
        """Return which states lie on a path that leaves a block and comes back to it."""
        n = self.states
        blocks = n + np.arange(len(self.channels))
        sources = np.append(np.arange(n), np.repeat(blocks, [len(c.w) for c in self.channels]))
        targets = np.append(np.arange(n), np.repeat(blocks, [len(c.z) for c in self.channels]))
        rows, columns = np.nonzero(self.matrix[: len(targets), : len(sources)])
        size = n + len(self.channels)
        graph = csr_array((np.ones(len(rows)), (targets[rows], sources[columns])), (size, size))
        component = connected_components(graph, connection="strong")[1]
        return np.isin(component[:n], component[n:])

    def with_exact_integrators(self) -> "_Plant":
        """Give each integrator of a weight a state of its own, by the staircase algorithm.

        Rounding spreads a triple pole by 1e-5, and what is left of it might pass for stable.
        """
        n, pole, looped = self.states, float(self.discrete), self.states_on_loops()
        matrix = self._balanced().matrix
        for part in coupled_parts(matrix[:n, :n]):
            size = np.abs(matrix[np.ix_(part, part)]).max() or 1.0
            while part.size and not looped[part].any():
                _, values, Vh = np.linalg.svd(matrix[np.ix_(part, part)] - pole * np.eye(len(part)))
                if values[-1] > _SINGULAR * size:
                    break
                matrix[part], last = Vh @ matrix[part], part[-1]
                matrix[:, part] = matrix[:, part] @ Vh.T
                matrix[part, last] = pole * (part == last)
                part = part[:-1]
        return self._replace(matrix=matrix)

    def reduced(self, pole: complex, may_move: bool) -> "_Plant | None":
        """Remove some modes at a pole, if possible without filters around the blocks."""
        for moves in (False, True)[: 1 + may_move]:
            if smaller := self._balanced()._without_undriven(pole, moves):
                return smaller
            if smaller := self.T._balanced()._without_undriven(pole, moves):
                return smaller.T
        return None

    @property
    def _size(self) -> float:
        """What rounding errors in A are relative to, once it is balanced."""
        return float(np.abs(self.matrix[: self.states, : self.states]).max()) or 1.0

    def _balanced(self) -> "_Plant":
        """Balance each coupled part of A, and drive each as strongly as the fastest one moves."""
        n = self.states
        A, B = np.hsplit(np.abs(self.matrix[:n]), [n])
        parts, d = coupled_parts(A), np.ones(n)
        for part in parts:
            d[part] = balance(A[np.ix_(part, part)] * (1 - np.eye(len(part))))
        size = max(rescale(A, d)[np.ix_(part, part)].max() for part in parts) or 1.0
        w, u = np.hsplit(B, [sum(len(channel.w) for channel in self.channels)])
        for part in reversed(parts):
            others = np.delete(A[part] * d, part, axis=1)
            couplings = ((M / d[part, None]).max(initial=0) for M in (others, u[part], w[part]))
            d[part] *= power_of_two(np.array(next(filter(None, couplings), size) / size))
        matrix = self.matrix.copy()
        matrix[:n] /= d[:, None]
        matrix[:, :n] *= d
        return self._replace(matrix=matrix)

    def _without_undriven(self, pole: complex, moves: bool) -> "_Plant | None":
        n = self.states
        shifted: Any = (
            self.matrix[: n + sum(len(channel.z) for channel in self.channels)] + 0 * pole
        )
        shifted[:n, :n] -= pole * np.eye(n)
        quiet = self._quiet_channels(shifted) if moves else None
        kept = self._in_units(shifted, np.eye(shifted.shape[1]) if quiet is None else quiet.kept)
        modes = _null_space((shifted[:n] @ kept).T).T
        if not len(modes):
            return None
        plant = self
        if quiet is not None:
            plant = self._with_filters(shifted, quiet._replace(kept=kept), pole.real)
            modes = np.hstack([modes, -_product(modes, shifted[:n] @ quiet.to_w)])
        if pole.imag:
            modes = np.vstack([modes.real, modes.imag])
        return plant._constrained(modes, np.flatnonzero(~self.states_on_loops()))

    def _in_units(self, shifted: Any, kept: Matrix) -> Matrix:
        """Scale some combinations of (x, w, u), the states first, so that x' is about one."""
        n = self.states
        sizes = np.abs(_product(shifted[:n], kept)).max(axis=0)
        sizes[:n] = self._size
        return np.asarray(kept / np.where(sizes > 0, sizes, 1))

    def _quiet_channels(self, shifted: Matrix) -> "_Quiet":
        """Find the combinations of channels that no steady state excites, whatever the blocks."""
        n = self.states
        sizes = np.linalg.norm(shifted[n:, :n], axis=1)
        units = 1 / np.where(sizes > 0, sizes, 1)
        quiet = self._split(np.zeros((len(units), 0)), units)
        while True:
            scaled = _product(shifted, self._in_units(shifted, quiet.kept))
            steady = _flushed(_normalized(scaled[n:], 1) @ _null_space(scaled[:n]), _QUIET)
            excited = steady * (units * np.linalg.norm(scaled[n:], axis=1))[:, None]
            found = self._split(np.hstack([quiet.excited, excited]), units)
            if len(found.from_z) == len(quiet.from_z):
                return quiet
            quiet = found

    def _split(self, excited: Matrix, units: Vector) -> "_Quiet":
        """Split each block into what some values of z, in ``units``, excite, and the rest."""
        n, width = self.states, self.matrix.shape[1]
        on_w, on_z = np.eye(width)[:, n:], np.eye(len(units))
        inputs = on_w[:, sum(len(channel.w) for channel in self.channels) :]
        kept, parts = [np.eye(width, n), inputs], []
        for w, z, scalar in self.channels:
            if not scalar:
                if excited[z].any():
                    kept.append(on_w[:, w])
                else:
                    parts.append((on_w[:, w], on_w[:, w].T, on_z[:, z], on_z[z]))
                continue
            U, values, _ = np.linalg.svd(_normalized(excited[z], 0))
            U, rank = _flushed(U, _CANCELLED), int((values > _QUIET).sum())
            basis, dual = U / units[z, None], U.T * units[z]
            kept.append(on_w[:, w] @ basis[:, :rank])
            to, back = basis[:, rank:], dual[rank:]
            parts.append((on_w[:, w] @ to, back @ on_w[:, w].T, on_z[:, z] @ to, back @ on_z[z]))
        empty = on_w[:, :0], on_w[:, :0].T, on_z[:, :0], on_z[:0]
        to_w, from_w, to_z, from_z = zip(empty, *parts, strict=True)
        return _Quiet(
            excited,
            np.hstack(kept),
            np.hstack(to_w),
            np.vstack(from_w),
            np.hstack(to_z),
            np.vstack(from_z),
        )

    def _with_filters(self, shifted: Matrix, quiet: "_Quiet", pole: float) -> "_Plant":
        """Put the filters around the quiet channels. Their states p follow x."""
        n, count = self.states, len(quiet.from_w)
        rate = self._typical_rate(pole)
        # z₂ = L (s - λ) x + N w₂, so its integral is L x + N p.
        z = _product(quiet.from_z, shifted[n:])
        motion, target = shifted[:n] @ quiet.kept, z @ quiet.kept
        L = np.linalg.lstsq(motion.T, target.T, _SINGULAR)[0].T
        L = np.where(_flushed(_normalized(L, 1), _CANCELLED), L, 0)
        N = _product(
            _product(np.hstack([np.eye(len(z)), -L]), np.vstack([z, shifted[:n]])), quiet.to_w
        )
        matrix = np.insert(self.matrix, [n] * count, -rate * self.matrix @ quiet.to_w, axis=1)
        matrix[n : len(shifted), : n + count] += rate * quiet.to_z @ np.hstack([L, N])
        filters = np.insert(quiet.from_w, [n] * count, (pole - rate) * np.eye(count), axis=1)
        return self._replace(matrix=np.vstack([matrix[:n], filters, matrix[n:]]), states=n + count)

    def _typical_rate(self, pole: float) -> float:
        """Return ``λ - μ``: the geometric mean distance of the loop's poles, to keep its scale."""
        looped = np.flatnonzero(self.states_on_loops())
        distances = np.abs(np.linalg.eigvals(self.matrix[np.ix_(looped, looped)]) - pole)
        rate = float(np.exp(np.log(distances).mean())) if looped.size else 1.0
        return min(rate, 1.0) if self.discrete else rate

    def _constrained(self, modes: Matrix, free: Indices) -> "_Plant | None":
        """Use ``modes @ x = 0`` to drop as many states, from those that are free."""
        n = self.states
        if not free.size or np.linalg.matrix_rank(modes[:, free], _SINGULAR) < len(modes):
            return None
        order = scipy.linalg.qr(modes[:, free], mode="r", pivoting=True)[1]
        dropped = free[order[: len(modes)]]
        rest = np.delete(np.arange(n), dropped)
        embedding = np.delete(np.eye(self.matrix.shape[1]), dropped, axis=1)
        embedding[dropped, : len(rest)] = -_product(
            np.linalg.inv(modes[:, dropped]), modes[:, rest]
        )
        matrix = _product(np.delete(self.matrix, dropped, axis=0), embedding)
        return self._replace(matrix=matrix, states=len(rest))


class _Quiet(NamedTuple):
    """The quiet channels w₂ and z₂, as maps to and from ``(x, w, u)`` and z.

    The columns of ``kept`` span the ``(x, w, u)`` with w₂ = 0, and those of ``excited`` the values
    of z that steady states have been seen to take.
    """

    excited: Matrix
    kept: Matrix
    to_w: Matrix
    from_w: Matrix
    to_z: Matrix
    from_z: Matrix


def _responses_agree(given: UncertainSystem, found: UncertainSystem) -> bool:
    """Compare two systems under random blocks, in case a rank was misjudged."""
    Delta = given._layout.sample(np.random.default_rng(0)) / 2
    shift = float(is_discrete(given.nominal))
    rates = np.abs(np.linalg.eigvals(found.nominal.A) - shift)
    points = shift + (1 + 1j) * np.geomspace(min(rates, default=1), max(rates, default=1), 5)

    def responses(system: UncertainSystem) -> Any:
        sys = system._perturbed(Delta)
        d = balance(sys.A, sys.B, sys.C)
        shifted = points[:, None, None] * np.eye(len(d)) - rescale(sys.A, d)
        return sys.C * d @ np.linalg.solve(shifted, (sys.B / d[:, None])[None]) + sys.D

    expected = responses(given)
    return bool(np.abs(responses(found) - expected).max() <= _AGREEMENT * np.abs(expected).max())


def _is_stable(A: Matrix, discrete: bool) -> bool:
    return not A.size or Lyapunov(A, discrete).unstable_eigenvalue is None


def _normalized(matrix: Any, axis: int) -> Any:
    """Give each column, or with axis 1 each row, a length of one."""
    lengths = np.linalg.norm(matrix, axis=axis, keepdims=True)
    return matrix / np.where(lengths > 0, lengths, 1)


def _null_space(matrix: Any) -> Any:
    """Return a basis, for a matrix whose norm is about one."""
    _, values, Vh = np.linalg.svd(matrix)
    return _flushed(Vh[(values > _SINGULAR).sum() :].conj().T, _CANCELLED)


def _flushed(values: Any, least: float) -> Any:
    """Clear the rounding errors from numbers of which the largest are about one."""
    return np.where(np.abs(values) <= least, 0, values)


def _product(left: Any, right: Any) -> Any:
    """Multiply, and clear the entries that have cancelled, which would pass for couplings."""
    product = left @ right
    return np.where(np.abs(product) <= _CANCELLED * (np.abs(left) @ np.abs(right)), 0, product)
