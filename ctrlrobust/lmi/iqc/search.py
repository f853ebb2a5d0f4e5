"""The search for multipliers: cutting planes in frequency, and then a Riccati equation.

By the KYP lemma, a storage function exists if the multipliers' form is negative at every frequency.
That is a small program in the coefficients on a few frequencies. Those where its answer fails are
added, first from a grid and then from a Hamiltonian matrix, which misses none.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ctrlrobust.conic.backends.stacked_lmis import LMIStack, central_path, stacked
from ctrlrobust.errors import InconclusiveError, ModelError
from ctrlrobust.linalg.balancing import balance, power_of_two, rescale
from ctrlrobust.linalg.hinf import Response, between, bilinear, crossings
from ctrlrobust.linalg.lyapunov import Lyapunov
from ctrlrobust.linalg.riccati import hamiltonian, solve_riccati
from ctrlrobust.linalg.types import ComplexArray, Matrix, Vector, symmetric
from ctrlrobust.linalg.verified import Enclosure
from ctrlrobust.lmi.certificates.iqc import IQCCertificate
from ctrlrobust.lmi.certificates.iqc_loop import OperatorLoop
from ctrlrobust.lmi.certificates.iqc_multipliers import Basis, FilteredPlant
from ctrlrobust.models.uncertain import UncertainSystem
from ctrlrobust.runtime.limits import Deadline

TIERS = 4
"""How many choices of filters there are."""

_DEAR = 1500  # coefficients times free inputs
_REMEMBERED = 12  # frequencies, from one search to the next
_BEYOND_POLES = 20.0  # the filters reach so far beyond the plant's slowest and fastest poles
_GRID_PER_DECADE = 25
_FIRST_CUTS = 600  # divided by the squared order of a frequency's inequality, but at least 10
_ROUNDS = 25  # most searches take under five
_NO_MARGIN = 1e-9  # the solver's accuracy
_FREE_RANGE = 100.0  # of a coefficient of either sign, where the others are about 1
_MOST_ENTRIES = 1e7  # in the program's matrices; it then takes a second for each iteration


class Prover:
    """Proves levels and gains of one model. It remembers what mattered and what failed.

    It tries the first ``tiers`` choices of filters. ``is_dear`` says that a search took seconds.
    """

    def __init__(self, system: UncertainSystem, time_varying: bool, deadline: Deadline) -> None:
        self.system, self.time_varying, self.deadline = system, time_varying, deadline
        self.reason = "No multiplier was found."
        self.tiers = TIERS
        self.is_dear = False
        self._cuts: Vector = np.zeros(0)
        self._failures: dict[tuple[int, bool], tuple[float, float]] = {}  # a level and a gain

    def prove(self, level: float, gain: float | None = None) -> IQCCertificate | None:
        """Try ever richer multipliers. Raise `OutOfTime` at the deadline."""
        states = None
        for from_zero in False, True:
            try:
                loop = OperatorLoop.of(
                    self.system,
                    level,
                    self.time_varying,
                    performance=gain is not None,
                    from_zero=from_zero,
                )
            except ModelError as error:
                self.reason = str(error)
                continue
            if loop.states != states and (proof := self._prove(loop, level, gain, from_zero)):
                return proof
            states = loop.states
        return None

    def _prove(
        self, loop: OperatorLoop, level: float, gain: float | None, from_zero: bool
    ) -> IQCCertificate | None:
        schur = Lyapunov(loop.A, loop.discrete)
        if schur.unstable_eigenvalue is not None:
            self.reason = "The loop is not stable with its blocks at their nominal values."
            return None
        algebraic = None
        if (instant := loop.algebraic_part()) is not None:
            found = _CuttingPlanes(FilteredPlant(instant, Basis(), None, Enclosure), np.zeros(0))
            if (solution := next(found.solutions(self.deadline), None)) is None:
                self.reason = "An algebraic loop could not be proved to have one solution."
                return None
            algebraic = solution.coefficients
        self.reason = "No multiplier was found."
        units = 1 / schur.scaling
        open_loop = schur.observability(np.diag(units**2))
        sizes = set()
        for tier, basis in enumerate(_bases(schur)[: self.tiers]):
            plant = FilteredPlant(loop, basis, gain, Enclosure)
            if (plant.states, plant.count) in sizes:
                continue
            sizes.add((plant.states, plant.count))
            least, largest = self._failures.get((tier, from_zero), (math.inf, 0.0))
            if level >= least and (gain or math.inf) <= largest:
                continue
            planes = _CuttingPlanes(plant, self._cuts)
            self.is_dear |= plant.count * plant.inputs > _DEAR
            for coefficients, P in planes.solutions(self.deadline):
                certificate = IQCCertificate(
                    system=self.system,
                    level=level,
                    time_varying=self.time_varying,
                    bound=gain,
                    from_zero=from_zero,
                    poles=np.array(basis.poles),
                    chain=basis.chain,
                    taps=basis.taps,
                    degree=basis.degree,
                    coefficients=coefficients,
                    P=P,
                    open_loop=open_loop,
                    algebraic=algebraic,
                )
                if certificate._holds():
                    self._cuts = planes.remembered
                    return certificate
            self._cuts = planes.remembered
            self._failures[tier, from_zero] = level, gain or math.inf
        return None


def _bases(schur: Lyapunov) -> list[Basis]:
    """Return the choices of filters, cheapest first. They follow the plant's own time scales."""
    poles = schur.eigenvalues.astype(complex)
    speeds = np.abs(np.log(poles[np.abs(poles) > 1e-3]) if schur.discrete else poles)
    if not speeds.size:
        speeds = np.ones(1)

    def spread(reach: float, ratio: float, most: int) -> tuple[float, ...]:
        low, high = speeds.min() / reach, speeds.max() * reach
        if schur.discrete:
            low, high = min(low, 0.5), min(high, 1.0)
        rates = np.geomspace(low, high, min(math.ceil(math.log(high / low, ratio)) + 1, most))
        return tuple((np.exp(-rates) if schur.discrete else rates).tolist())

    few = Basis(spread(_BEYOND_POLES / 4, 3, 8), chain=1, taps=8, degree=1)
    many = Basis(spread(_BEYOND_POLES, 2, 14), chain=1 if schur.discrete else 4, taps=30, degree=2)
    return [Basis(), few, few._replace(degree=2), many]


class _Solution(NamedTuple):
    coefficients: Vector
    P: Matrix


class _CuttingPlanes:
    """One filtered plant, in units in which its signals and coefficients are all about 1.

    Frequencies are those of `Response`. ``remembered`` holds the last ones that were added.
    """

    def __init__(self, plant: FilteredPlant[Enclosure], known: Vector) -> None:
        self.plant, self.remembered = plant, known
        n, discrete = plant.states, plant.loop.discrete
        self._A, self._B = np.hsplit(plant.change.value + discrete * plant.x.value, [n])
        d = balance(self._A)
        schur = Lyapunov(rescale(self._A, d), discrete)
        self._response = Response(schur, self._B / d[:, None], np.diag(d), np.zeros(self._B.shape))
        self._grid = np.union1d(self._first_grid(), known)
        self._inputs: Vector = np.ones(plant.inputs)
        signals = self._signals(self._grid)
        self._inputs = self._input_sizes(signals)
        self._on_grid = signals * self._inputs
        sizes = np.abs(plant.rows.value @ self._on_grid).max(axis=(0, 2), initial=0)
        self._units = self._coefficient_units(sizes)
        spaced = np.linspace(
            0, len(self._grid) - 1, max(_FIRST_CUTS // (2 * plant.inputs or 1) ** 2, 10)
        )
        self._cuts = np.union1d(self._grid[spaced.astype(int)], known)

    def solutions(self, deadline: Deadline) -> Iterator[_Solution]:
        """Yield what may be proofs, until the program has no answer or the rounds are used up."""
        plant = self.plant
        for _ in range(_ROUNDS):
            deadline.check()
            deadline.tick()
            if (coefficients := self._optimized()) is None:
                return
            Q = symmetric(plant.form(coefficients).value)
            if not plant.states:
                yield _Solution(coefficients, np.zeros((0, 0)))
                return
            if self._cut_where_positive(Q):
                continue
            for share in 0.3, 0.01:
                P, suspects = self._storage(Q, share)
                if P is not None:
                    yield _Solution(coefficients, P)
                elif len(suspects):
                    self._extend_grid(suspects)
                    if self._cut_where_positive(Q):
                        break
            else:
                return

    def _first_grid(self) -> Vector:
        poles = self._response.poles
        if not poles.size:
            return np.zeros(1)
        low, high = np.abs(poles).min() / 100, np.abs(poles).max() * 100
        parts: list[Vector] = [
            np.array([0, math.inf]),
            np.geomspace(low, high, int(_GRID_PER_DECADE * math.log10(high / low))),
        ]
        sharp = poles[poles.imag > -5 * poles.real]
        parts += [np.abs(sharp.imag + offset * sharp.real) for offset in (-2, -0.7, 0, 0.7, 2)]
        if self.plant.loop.discrete:
            parts.append(np.tan(np.linspace(0, np.pi / 2, 8 * self.plant.basis.taps + 16)[:-1]))
        return np.unique(np.concatenate(parts))

    def _signals(self, frequencies: Vector) -> ComplexArray:
        """Return the states and the free inputs in terms of the latter, at each frequency."""
        response, m = self._response, self.plant.inputs
        modes = np.array([response.resolve(frequency, response.B) for frequency in frequencies])
        states = np.tensordot(modes, response.C, (1, 1)).swapaxes(1, 2)
        identities = np.broadcast_to(np.eye(m), (len(frequencies), m, m))
        return np.concatenate([states, identities], axis=1) * self._inputs

    def _input_sizes(self, signals: ComplexArray) -> Vector:
        """Return sizes of the free inputs at which none is far below what the others make of it."""
        gains = np.zeros((self.plant.inputs,) * 2)
        for places, source in self.plant.sources:
            gains[places] = np.abs(source.value @ signals).max(axis=(0, 1), initial=0)
        own = self.plant.loop.matrix.shape[1] - self.plant.loop.states
        loop, sizes = gains[:own, :own], np.zeros(len(gains))
        sizes[:own] = balance(loop)
        gains[:own] /= np.abs(np.linalg.eigvals(rescale(loop, sizes[:own]))).max(initial=1.0)
        for _ in gains:  # the multipliers' own inputs have no size but what they are given
            sizes = np.maximum(sizes, gains @ sizes)
        return power_of_two(sizes)

    def _coefficient_units(self, sizes: Vector) -> Vector:
        """Return the size of each coefficient at which its form is about 1.

        The positive part counts, if there is one: a free input makes the other look too large.
        """
        k, a, b, sign = self.plant.terms
        largest, positive = np.zeros((2, self.plant.count))
        np.maximum.at(largest, k, sizes[a] * sizes[b])
        np.maximum.at(positive, k, sizes[a] * sizes[b] * sign)
        largest = np.where(positive > 0, positive, largest)
        units = 1 / np.where(largest > 0, largest, 1.0)
        for block in self.plant.definite:
            roots = np.sqrt(units[np.diag(block)])
            units[block[block >= 0]] = np.outer(roots, roots)[block >= 0]
        for plus, minus in self.plant.inequalities:  # what is bounded by another is no larger
            units[minus] = np.minimum(units[minus], units[plus[0]])
        return units

    def _weights(self, rows: ComplexArray) -> Matrix:
        """Return at each frequency a scale for each free input, so that margins are relative."""
        k, a, b, _ = self.plant.terms
        sizes = np.abs(rows)
        largest = (sizes[:, a] * sizes[:, b] * self._units[k, None]).max(axis=1, initial=1e-12)
        return np.asarray(1 / np.sqrt(largest))

    def _forms(self, frequencies: Vector) -> ComplexArray:
        """Return the form of each scaled coefficient, as (coefficients, frequencies, ...)."""
        k, a, b, sign = self.plant.terms
        rows = self.plant.rows.value @ self._signals(frequencies)
        rows = (rows * self._weights(rows)[:, None]).swapaxes(0, 1)
        products = rows[a, :, :, None].conj() * rows[b, :, None]
        gather = csr_array((sign * self._units[k], (k, range(len(k)))), (self.plant.count, len(k)))
        forms = (gather @ products.reshape(len(k), -1)).reshape(-1, *products.shape[1:])
        return np.asarray(forms.real if self.plant.inputs == 1 else forms)

    def _optimized(self) -> Vector | None:
        """Return coefficients with about the largest margin at the cuts; None if there is none."""
        plant, count = self.plant, self.plant.count
        if not plant.inputs:
            return np.ones(count)
        if not 0 < count * len(self._cuts) * plant.inputs**2 <= _MOST_ENTRIES:
            return None
        forms = self._forms(self._cuts)
        margin = np.broadcast_to(np.eye(plant.inputs), (1, *forms.shape[1:]))
        cuts = LMIStack(np.zeros_like(forms[0]), np.concatenate([forms, margin]))
        coefficients = None
        for point in central_path(-np.eye(count + 1)[-1], [cuts, *self._cone]):
            value = point.x[-1]
            if point.infeasibility <= 100 * _NO_MARGIN and value + point.gap < _NO_MARGIN:
                break
            if value > _NO_MARGIN and point.gap < 10 * value:
                tops = np.linalg.eigvalsh(cuts.apply(np.append(point.x[:-1], 0)))
                if tops.max() < -value / 2 and plant.admits(point.x[:-1] * self._units):
                    coefficients = point.x[:-1] * self._units
                    if point.gap < value / 2:
                        break
        return coefficients

    @cached_property
    def _cone(self) -> list[LMIStack]:
        """Return the cone, and bounds that fix the coefficients' scale."""
        plant, count = self.plant, self.plant.count
        unit = np.eye(count + 1)
        lmis: list[tuple[Matrix, Matrix]] = [
            (np.zeros(block.shape), -unit[:, block] * (block >= 0)) for block in plant.definite
        ]
        mass = sum((unit[np.diag(block)].sum(axis=0) for block in plant.definite), 0 * unit[0])
        is_free = np.arange(count + 1) < count
        rows = []
        for block in plant.definite:
            is_free[block] = False
        for plus, minus in plant.inequalities:
            rows.append(
                (0.0, self._units[minus] @ unit[minus] / self._units[plus[0]] - unit[plus[0]])
            )
            mass = mass + unit[plus[0]] * (not minus)
            is_free[plus] = False
        scale = math.sqrt(mass.sum())
        rows += [(-1.0, mass / scale), (0.5, -mass / scale), (-1.0, unit[-1])]
        rows += [(-1.0, sign * row / _FREE_RANGE) for row in unit[is_free] for sign in (-1, 1)]
        constants, slopes = map(np.array, zip(*rows, strict=True))
        linear = LMIStack(-constants[:, None, None], slopes.T[:, :, None, None])
        return [linear, stacked(lmis)] if lmis else [linear]

    def _cut_where_positive(self, Q: Matrix) -> bool:
        """Add the grid's local peaks at which the form is not negative. Tell whether any is."""
        weighted = self._on_grid * self._weights(self.plant.rows.value @ self._on_grid)[:, None]
        tops = np.linalg.eigvalsh(weighted.conj().mT @ (Q @ weighted))[:, -1]
        limit = tops[np.isin(self._grid, self._cuts)].max() / 4  # keep some of the margin
        padded = np.pad(tops, 1, constant_values=-np.inf)
        is_peak = (tops >= padded[:-2]) & (tops >= padded[2:]) & (tops > limit)
        worst = np.argsort(-np.where(is_peak, tops, -np.inf), kind="stable")[: is_peak.sum()]
        new = np.setdiff1d(self._grid[worst[: len(self._cuts)]], self._cuts)
        self._cuts = np.union1d(self._cuts, new)
        self.remembered = np.append(self.remembered, new)[-_REMEMBERED:]
        return bool(len(new))

    def _extend_grid(self, frequencies: Vector) -> None:
        new = np.setdiff1d(frequencies, self._grid)
        if len(new):
            order = np.argsort(np.concatenate([self._grid, new]))
            self._grid = np.concatenate([self._grid, new])[order]
            self._on_grid = np.concatenate([self._on_grid, self._signals(new)])[order]

    def _storage(self, Q: Matrix, share: float) -> tuple[Matrix | None, Vector]:
        """Return P with a share of the margin to spare, or else frequencies that may forbid it."""
        n = self.plant.states
        sizes = np.abs(self._on_grid).max(axis=(0, 2))
        diagonal = np.abs(np.diag(Q))
        unreached = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        d = power_of_two(np.where(sizes > 0, sizes, unreached))
        signals, Q = self._on_grid / d[:, None], Q * d * d[:, None]
        with suppress(np.linalg.LinAlgError, InconclusiveError):
            roots = np.linalg.inv(np.linalg.cholesky(signals.conj().mT @ signals))
            forms = roots @ signals.conj().mT @ (Q @ signals) @ roots.conj().mT
            Q = Q - share * np.linalg.eigvalsh(forms).max() * np.eye(len(Q))
            B: Matrix
            A, B = rescale(self._A, d[:n]), self._B * d[n:] / d[:n, None]
            if self.plant.loop.discrete:
                A, B, C, D = bilinear(A, B, *np.hsplit(np.eye(len(Q)), [n]))
                Q = np.hstack([C, D]).T @ Q @ np.hstack([C, D])
            weights = Q[:n, :n], Q[n:, n:], Q[:n, n:]
            if (found := solve_riccati(A, B, *weights)) is not None:
                return symmetric(found.P / d[:n] / d[:n, None]), np.zeros(0)
            ends = crossings(hamiltonian(A, B, *weights))
            return None, np.array([*ends, *between(np.unique([0, *ends, math.inf]))])
        return None, np.zeros(0)
