"""Loops around a measured frequency response, and the test of stability that data allow.

The closed loop's poles are the zeros of ``χ = det(I + G K) det(sI - A_K)``, which has only the
plant's poles. The phase of χ along the boundary counts the unstable ones, by Nyquist's argument.
Below the data the plant is taken to keep its slope, and above them to roll off.
"""

import math
from typing import Any

import control
import numpy as np
import scipy.linalg

from ctrlrobust.design.loops import Loops, back_substitute, boundary
from ctrlrobust.design.plants import Ports, Stack, Wiring
from ctrlrobust.linalg.types import ComplexArray, Indices, Matrix, Vector

_PER_DECADE = 6  # beyond the data: a real pole of the controller turns the phase by 11° at most
_DECADES_BELOW, _DECADES_ABOVE = 6, 8
# What the data must show for the count to be trusted.
_LARGEST_TURN = math.pi / 2  # from one frequency to the next: half of what would be ambiguous
_LARGEST_LAG = math.pi / 4  # at the lowest frequency, from the phase that the slope implies
_LARGEST_DRIFT = 0.1  # of the phase over the lowest decade of the continuation
_ROLLED_OFF = 0.7  # the loop gain from the highest frequency on
# A resonance between two frequencies lifts the product of their gains at least nine times above
# that of their neighbours, and its peak may be far higher.
_BUMP, _NEGLIGIBLE = 4.0, 0.05  # that ratio, and a loop gain at which it does no harm


def closed_loops(stack: Stack, K: Matrix) -> Loops:
    """Close the loops of a stack of models, or of a measured plant."""
    return MeasuredLoop(stack, K) if stack.is_measured else Loops(stack, K)


def closed_response(
    sys: control.FrequencyResponseData, controller: control.StateSpace, wiring: Wiring
) -> control.FrequencyResponseData:
    """Return a measured response under ``u = r - K y``, at its positive frequencies."""
    omega, G = sys.omega[sys.omega > 0], np.moveaxis(sys.frdata[:, :, sys.omega > 0], -1, 0)
    K = np.zeros(G.mT.shape, dtype=complex)
    response = controller(boundary(omega, wiring.dt), squeeze=False)
    K[:, np.c_[wiring.controls], wiring.measurements] = np.moveaxis(response, -1, 0)
    closed = np.moveaxis(np.linalg.solve(np.eye(sys.noutputs) + G @ K, G), 0, -1)
    names = {"inputs": sys.input_labels, "outputs": sys.output_labels}
    return control.frd(closed, omega, dt=sys.dt, **names)


class _Data:
    """One measured plant, with its continuation to both ends of the axis.

    ``measured`` picks the data from ``frequencies`` and ``responses``.
    """

    def __init__(self, stack: Stack) -> None:
        wiring, table = stack.ports.wiring, np.asarray(stack.systems[0], dtype=complex)
        omega = table[:, 0].real
        G = table[:, 1:].reshape(len(table), len(wiring.outputs), len(wiring.inputs))
        below = np.logspace(-_DECADES_BELOW, 0, _DECADES_BELOW * _PER_DECADE, endpoint=False)
        above = omega[-1] * np.logspace(0, _DECADES_ABOVE, _DECADES_ABOVE * _PER_DECADE + 1)[1:]
        fading = omega[-1] / above
        if wiring.dt:
            nyquist = math.pi / wiring.dt
            above = np.geomspace(omega[-1], nyquist, 1 + len(above) * (omega[-1] < nyquist))[1:]
            fading = omega[-1] / above * np.linspace(1, 0, len(above) + 1)[1:]
        rows, columns = np.c_[wiring.measurements], wiring.controls
        lower = G[0] * below[:, None, None] ** _slopes(omega, np.abs(G))
        U, sizes, Vh = np.linalg.svd(G[0, rows, columns], full_matrices=False)
        slopes = _slopes(omega, np.linalg.svd(G[:, rows, columns], compute_uv=False))
        lower[:, rows, columns] = U * (sizes * below[:, None] ** slopes)[:, None, :] @ Vh
        self.integrators = int(np.maximum(-slopes, 0).sum())
        self.frequencies = np.concatenate([omega[0] * below, omega, above])
        self.measured = slice(len(below), len(below) + len(omega))
        self.responses = np.concatenate([lower, G, G[-1] * fading[:, None, None]])
        self.G = self.responses[:, rows, columns]
        self.plain: Any = Ports(wiring, 0).augment(self.responses, 0)


def _slopes(frequencies: Vector, sizes: Matrix) -> Matrix:
    """Return the whole powers of the frequency that some gains follow over the first octave."""
    count = min(int(np.searchsorted(frequencies, 2 * frequencies[0])) + 1, len(frequencies))
    logarithms = np.log(sizes[:count].reshape(count, -1) + 1e-300)
    fitted = np.polyfit(np.log(frequencies[:count]), logarithms, 1)[0]
    return np.asarray(np.round(fitted).reshape(sizes.shape[1:]))


class MeasuredLoop(Loops):
    """One measured plant under a controller, which has a response only at ``frequencies``.

    Its entry of ``growths`` is the number of unstable poles, or -1 if there are none. ``poles`` has
    just an estimate of the slowest real one, by which a search keeps it from crossing the origin.
    """

    def __init__(self, stack: Stack, K: Matrix) -> None:
        self.stack, self.K, self.ports, self.derived = stack, K, stack.ports, {}
        wiring = self.ports.wiring
        self.dt = wiring.dt
        if _Data not in stack.derived:
            stack.derived[_Data] = _Data(stack)
        self._data: _Data = stack.derived[_Data]
        self.frequencies = self._data.frequencies[self._data.measured]
        self.rounding = np.zeros(1)
        if not np.isfinite(K).all():
            raise np.linalg.LinAlgError("The controller overflows.")

        m, p = len(wiring.controls), len(wiring.measurements)
        points = boundary(self._data.frequencies, self.dt)
        self._controller = np.tile(K[:m, :p] + 0j, (len(points), 1, 1))
        chi = np.ones(len(points), dtype=complex)
        if self.ports.order:
            A, (units, _) = scipy.linalg.matrix_balance(K[m:, p:], permute=False, separate=True)
            T, U = scipy.linalg.schur(A, "complex", check_finite=False)
            states = back_substitute(T, U.conj().T @ (K[m:, :p] / units[:, None]), points)
            self._controller += _product((K[:m, p:] * units @ U)[None], states)
            factors = points[:, None] - np.diag(T)
            chi = (factors / (np.abs(factors[self._data.measured.start]) + 1e-300)).prod(axis=1)
        self._L = _product(self._data.G, self._controller)
        difference = self._L + np.eye(p)
        chi *= difference[:, 0, 0] if p == 1 else np.linalg.det(difference)
        phases = np.angle(chi)
        self._turns = (np.diff(phases) + math.pi) % (2 * math.pi) - math.pi

        # In units of π: each stable pole of the loop adds a half, or on the unit circle a whole.
        expected = self.ports.order * (1 if self.dt else 0.5) + self._data.integrators / 2
        self._count = wiring.unstable_poles + expected - self._turns.sum() / math.pi
        if not math.isfinite(self._count):
            raise np.linalg.LinAlgError("The controller has a pole at a measured frequency.")
        # A pole too slow for even the continuation to place it counts as unstable.
        lag, drift = math.pi * (self._count - round(self._count)), self._turns[:_PER_DECADE].sum()
        self._is_settled = abs(lag) <= _LARGEST_LAG and abs(drift) <= _LARGEST_DRIFT
        self.growths = np.array([abs(round(self._count)) or (-1.0 if self._is_settled else 1.0)])

        # A secant of χ below the data finds a real pole that is slower than they reach.
        ends = [0, self._data.measured.start - _PER_DECADE]
        omega = self._data.frequencies[ends]
        lowest, higher = chi[ends] * (omega / omega[1]) ** self._data.integrators
        rate = omega[1] * min(abs(lowest) / (abs(higher - lowest) + 1e-300), 10)
        self.poles = self.eigenvalues = np.full((1, 1), -rate + 0j)

    def __len__(self) -> int:
        return 1

    def pole_gradients(self, which: Indices, pole: Indices) -> ComplexArray:
        """The slow pole is proportional to χ at the lowest frequency."""
        driven, sensed = self.K.shape
        G = self._response(np.zeros(1, dtype=int), np.arange(sensed), np.arange(driven))[0]
        return np.tile(-self.poles[0] * G.T.ravel(), (len(which), 1))

    def doubt(self) -> str:
        """Where the data are too few for the count of unstable poles to be trusted, if anywhere."""
        data, omega = self._data, self._data.frequencies
        first, last = data.measured.start, data.measured.stop - 1
        gains = np.abs(np.linalg.eigvals(self._L)).max(axis=1)
        plant = np.linalg.svd(data.G, compute_uv=False)[:, 0] + 1e-300
        turned = np.einsum("kij,kij->k", data.G[1:], data.G[:-1].conj()).real < 0
        is_bump = np.zeros(len(turned), dtype=bool)
        is_bump[1:-1] = plant[1:-2] / plant[:-3] * plant[2:-1] / plant[3:] > _BUMP
        hides_peak = turned & is_bump & (np.maximum(gains[1:], gains[:-1]) > _NEGLIGIBLE)
        for k in np.flatnonzero(hides_peak | (np.abs(self._turns) > _LARGEST_TURN))[::-1]:
            if first <= k < last:
                what = "the plant has a resonance" if hides_peak[k] else "1 + G K turns by over 90°"
                return (
                    f"are too coarse between {omega[k]:.4g} and {omega[k + 1]:.4g} rad/s, where "
                    f"{what}. Measure more frequencies there, or limit the peak of S"
                )
        if last + 1 < len(omega) and (gain := gains[last:].max()) > _ROLLED_OFF:
            return (
                f"end at {omega[last]:.4g} rad/s, and the loop gain is up to {gain:.3g} from there "
                "on. Measure at higher frequencies, or limit the controller's gain with Effort"
            )
        if not self._is_settled or (np.abs(self._turns[:first]) > _LARGEST_TURN).any():
            return (
                f"start at {omega[first]:.4g} rad/s, where the loop has not yet reached its "
                "low-frequency asymptote. Measure at lower frequencies"
            )
        if round(self._count) < 0:
            return (
                "encircle -1 as only those of an unstable plant can. Give the number of its "
                "unstable poles as unstable_poles"
            )
        return ""

    def sweep(self, rows: Indices, columns: Indices) -> ComplexArray:
        """Return a part of the response at all the ``frequencies``."""
        return self._sweep(rows, columns, self._data.measured)

    def far_below(self, rows: Indices, columns: Indices) -> tuple[Vector, ComplexArray]:
        """Return two frequencies, a thousandth and a hundredth of the lowest, and a part there."""
        first = self._data.measured.start
        chosen = slice(first - 3 * _PER_DECADE, first - _PER_DECADE, _PER_DECADE)
        return self._data.frequencies[chosen], self._sweep(rows, columns, chosen)

    def _sweep(self, rows: Indices, columns: Indices, chosen: slice) -> ComplexArray:
        m, p = self._controller.shape[1:]
        rows = np.where(rows < p, rows, rows - self.ports.order)
        columns = np.where(columns < m, columns, columns - self.ports.order)
        P, difference = self._data.plain[chosen], self._L[chosen] + np.eye(p)
        sensed = P[:, :p, columns]
        sensed = sensed / difference if p == 1 else np.linalg.solve(difference, sensed)
        driven = _product(self._controller[chosen], sensed)
        return np.asarray(P[:, rows[:, None], columns] + _product(P[:, rows, :m], driven))

    def nearest(self, frequencies: Matrix) -> Indices:
        """Return the places of the measured frequencies that are nearest to some others."""
        return np.searchsorted(np.sqrt(self.frequencies[1:] * self.frequencies[:-1]), frequencies)

    def response(
        self, which: Indices, frequencies: Matrix, rows: Indices, columns: Indices
    ) -> ComplexArray:
        """Return a part of the response at the measured frequencies that are nearest."""
        places = self._data.measured.start + self.nearest(frequencies.ravel())
        G = self._response(places, rows, columns)
        return G.reshape(*frequencies.shape, len(rows), len(columns))

    def _response(self, places: Indices, rows: Indices, columns: Indices) -> ComplexArray:
        M, n = self.ports.augment(self._data.responses[places], 0), self.ports.order
        driven, sensed = slice(n, n + len(self.K)), slice(n, n + self.K.shape[1])
        gain = np.linalg.solve(np.eye(len(self.K)) - self.K @ M[:, sensed, driven], self.K + 0j)
        M = M + M[:, :, driven] @ gain @ M[:, sensed]
        points = boundary(self._data.frequencies[places], self.dt)[:, None, None]
        states = np.linalg.solve(points * np.eye(n) - M[:, :n, :n], M[:, :n, n + columns])
        return np.asarray(M[:, n + rows[:, None], n + columns] + M[:, n + rows, :n] @ states)


def _product(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """Multiply long stacks of tiny matrices, several times faster than ``@`` does."""
    return np.asarray(sum(left[:, :, k, None] * right[:, None, k] for k in range(right.shape[1])))
