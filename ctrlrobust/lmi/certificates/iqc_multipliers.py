"""The multipliers of each kind of operator, written once for the search and for the check.

A multiplier filters an operator's signals, and is a quadratic form in the results whose integral
over all time is not negative. The forms are linear in coefficients that lie in a cone. The filters
join the plant's states, and signals of which only bounds are known join its free inputs.

References
----------
Megretski and Rantzer, *System analysis via integral quadratic constraints*.
Zames and Falb, *Stability conditions for systems with monotone and slope-restricted
nonlinearities*.
Mancera and Safonov, *All stability multipliers for repeated MIMO nonlinearities*.
Seuret and Gouaisbaut, *Wirtinger-based integral inequality: application to time-delay systems*.
Park, Ko and Jeong, *Reciprocally convex approach to stability of systems with time-varying delays*.
"""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, cast

import numpy as np

from ctrlrobust.linalg.types import Indices, Vector
from ctrlrobust.linalg.verified import Enclosure, Exact, VerifiedMatrix
from ctrlrobust.lmi.certificates.iqc_loop import OUTWARDS, Operator, OperatorLoop
from ctrlrobust.lmi.lft.plant import SignalMaps

# Each of these keeps the search near a second. Beyond them, a class is narrowed.
_SCALING_ORDER = 8  # rows of a dynamic D scaling
_LIFTED_ORDER = 14  # rows of the D scaling of a parameter's lifted states
_KERNEL_STATES = 160  # in the filters of all Zames-Falb multipliers
_KRASOVSKII_COPIES = 2  # of all varying delays; each takes five free inputs
_DELAY_LAGS = 3.0, 20.0  # poles over the longest delay: near its corner, and well beyond
_COUPLED_COPIES = 2  # of one nonlinearity, up to which kernels also join different copies


class Basis(NamedTuple):
    """The choice of filters.

    Attributes
    ----------
    poles
        Of lags with unit gain, slowest first: as decay rates, or in discrete time as values of z.
    chain
        How many equal lags a Zames-Falb kernel may have in series.
    taps
        How many samples a Zames-Falb kernel may shift either way, in discrete time.
    degree
        The highest power of a slow parameter that multiplies states: 0, 1 or 2. Unless it is
        0, a varying delay gets its richer multipliers too.
    """

    poles: tuple[float, ...] = ()
    chain: int = 1
    taps: int = 0
    degree: int = 0


class FilteredPlant[Form: VerifiedMatrix]:
    """A loop with the filters of its multipliers. Signals are maps from (states, free inputs).

    Attributes
    ----------
    x, change, rows
        The states, their change as in `SignalMaps`, and the signals that the forms read.
    terms
        The form is the sum of ``sign * coefficients[k] * rows[a] * rows[b]`` over the columns
        ``(k, a, b, sign)``. No pair ``(a, b)`` appears twice.
    definite, inequalities
        The cone: matrices of coefficients' indices that must be positive definite, where -1 is
        a zero, and sums ``(plus, minus)`` of coefficients in which ``plus`` must be the larger.
    sources
        For each set of free inputs, a signal that is about as large. Only the search reads them.
    """

    def __init__(
        self, loop: OperatorLoop, basis: Basis, gain: float | None, kind: type[Form]
    ) -> None:
        limit = 1.0 if loop.discrete else math.inf
        if not all(0 < pole < limit for pole in basis.poles) or basis.degree > 2:
            raise ValueError("The filters are not stable, or the degree is too high.")
        self.loop, self.basis, self.kind = loop, basis, kind
        # A first pass, on signals without entries, counts the states and the free inputs.
        self._build(gain, None)
        self.states, self.inputs = self._states, self._inputs
        self._identity = kind.of(np.eye(self.states + self.inputs))
        self._build(gain, self.states)
        self.x = self._identity[: self.states]
        self.change = self._stacked([self._changes[start] for start in sorted(self._changes)])
        self.rows = self._stacked(self._rows)
        self.terms: Indices = np.array(self._terms, dtype=int).reshape(-1, 4).T

    @property
    def signals(self) -> SignalMaps[Form]:
        """The maps from which the growth of the storage is formed."""
        none = self.x[:0]
        return SignalMaps(self.x, none, none, self.change, none, none, self.states)

    def form(self, coefficients: Vector) -> Form:
        """Return the matrix of the multipliers' form, less the supply."""
        k, a, b, sign = self.terms
        middle = np.zeros((self._row_count,) * 2)
        middle[a, b] = sign * coefficients[k]
        return self.rows.T @ (self.kind.of(middle) @ self.rows)

    def admits(self, coefficients: Vector) -> bool:
        """Tell whether coefficients lie in the cone. This is exact."""
        if np.shape(coefficients) != (self.count,) or np.iscomplexobj(coefficients):
            return False
        exact = [Fraction(float(value)) for value in coefficients]
        return all(
            sum(exact[k] for k in plus) >= sum(exact[k] for k in minus)
            for plus, minus in self.inequalities
        ) and all(
            self.kind.of(np.append(coefficients, 0)[block]).is_positive() for block in self.definite
        )

    def _build(self, gain: float | None, first_input: int | None) -> None:
        self._first_input = first_input
        self._states = self._inputs = self._row_count = self.count = 0
        self._changes: dict[int, Form] = {}
        self._rows: list[Form] = []
        self._terms: list[tuple[int, int, int, int]] = []
        self.definite: list[Indices] = []
        self.inequalities: list[tuple[list[int], list[int]]] = []
        self.sources: list[tuple[Indices, Form]] = []
        loop, n = self.loop, self.loop.states
        _, self._x = self._new_states(n)
        _, self._u = self._new_inputs(loop.matrix.shape[1] - n)
        whole = self.kind.of(loop.matrix) @ self._stacked([self._x, self._u])
        self._motion, self._outputs = whole[:n], whole[n:]
        self._set_motion(0, self._x, self._motion)
        for op in loop.operators:
            z, w = self._outputs[op.z.ravel()], self._u[op.w.ravel()]
            for k, own in enumerate(op.w):
                size = 2.0 if op.kind == "delay" else max(-op.low, op.high)
                self.sources.append((own, self._outputs[op.z[k]] * size))
            {
                "number": self._number,
                "gain": self._gain,
                "slope": self._slope,
                "sector": self._sector,
                "delay": self._delay,
            }[op.kind](op, z, w)
        if gain is not None:
            rows, columns = loop.channels
            y, d = self._outputs[columns:], self._u[rows:]
            self._bounded(y, d * gain, 1)
            self.sources.append((np.arange(rows, loop.matrix.shape[1] - n), y * (1 / gain)))

    # The kinds of operator.

    def _gain(self, op: Operator, z: Form, w: Form) -> None:
        """Bound a norm. A time-invariant operator commutes with any filter."""
        zs, ws = self._with_lags(op, z, w) if not op.rate else ([z], [w])
        self._bounded(self._stacked(zs) * op.high, self._stacked(ws), len(op.w) * len(zs))

    def _number(self, op: Operator, z: Form, w: Form) -> None:
        """Use D and G scalings on every pair of signals ``(s, δ s)``."""
        if not op.rate:
            zs, ws = self._with_lags(op, z, w)
        elif math.isfinite(op.rate) and self.basis.degree and self.loop.states:
            zs, ws = self._lifted(op, z, w)
        else:
            zs, ws = [z], [w]
        self._real(self._stacked(zs), self._stacked(ws), op.high)

    def _lifted(self, op: Operator, z: Form, w: Form) -> tuple[list[Form], list[Form]]:
        """Return pairs ``(s, δ s)`` for a slow parameter, among them states f, δ f and δ² f.

        For f, a small plant lends its own states, and a large one takes lags of z.
        """
        loop, degree, copies, n = self.loop, self.basis.degree, len(op.w), self.loop.states
        slow = sum(o.kind == "number" and 0 < o.rate < math.inf for o in loop.operators)
        order = _LIFTED_ORDER if slow == 1 else _SCALING_ORDER
        if degree * loop.matrix.shape[1] - copies <= order:
            A, B = (self.kind.of(part) for part in np.hsplit(loop.matrix[:n], [n]))
            drivers = [self._u]
            for _ in range(degree):
                drivers.append(self._free(drivers[-1] * op.high))
            fs = self._powers(op, A, B, self._x, drivers)
            # Since z = C x + D u, each power of δ times w follows from the next ones of x and u.
            reads, own = self.kind.of(loop.matrix[n + op.z.ravel()]), op.w.ravel()
            for f, driver, before in zip(fs[1:], drivers[1:], drivers[:-1], strict=True):
                self._zero(reads @ self._stacked([f, driver]) - before[own])
            others = np.delete(np.arange(_length(self._u)), own)
            early = [driver[others] for driver in drivers[:-1]]
            return [*fs[:-1], *early[:-1], drivers[-2]], [*fs[1:], *early[1:], drivers[-1]]
        degree = min(degree, 1 + (4 * copies <= order))
        if not (poles := self._spread(max(order // copies // degree - 1, 1))):
            return [z], [w]
        gains = [1 - pole if loop.discrete else pole for pole in poles]
        lags = np.diag(poles) if loop.discrete else -np.diag(poles)
        A, B = (self.kind.of(np.kron(M, np.eye(copies))) for M in (lags, np.c_[gains]))
        start, f = self._new_states(len(poles) * copies)
        self._set_motion(start, f, A @ f + B @ z)
        drivers = [z, w, *(self._free(w * op.high) for _ in range(degree - 1))]
        fs = self._powers(op, A, B, f, drivers)
        return [*fs[:-1], *drivers[:-1]], [*fs[1:], *drivers[1:]]

    def _powers(self, op: Operator, A: Form, B: Form, f: Form, drivers: list[Form]) -> list[Form]:
        """Return f, δ f, ... as states, given ``f' = A f + B s`` and the drivers s, δ s, ...

        ``(δ f)' = A δ f + B δ s + δ' f``, where ``δ' f`` is a free input that the rate bounds.
        """
        fs, drifting, drifts = [f], [], list[Form]()
        motion = A @ f + B @ drivers[0]
        for power, driver in enumerate(drivers[1:], 1):
            if not self.loop.discrete:
                drifting.append(fs[-1] * power)
            else:  # δ₊² - δ² = (δ₊ - δ) (δ₊ + δ)
                drifting.append(motion if power == 1 else motion * 2 - drifts[0])
            drifts.append(self._free(drifting[-1] * op.rate))
            start, lifted = self._new_states(_length(f))
            motion = A @ lifted + B @ driver + drifts[-1]
            self._set_motion(start, lifted, motion)
            fs.append(lifted)
        self._real(self._stacked(drifting), self._stacked(drifts), op.rate)
        return fs

    def _sector(self, op: Operator, z: Form, w: Form) -> None:
        """Use the circle criterion on each copy, and Popov's term for a fixed function."""
        p, q = self._add_rows(z * op.high - w), self._add_rows(w - z * op.low)
        for i in range(len(op.w)):
            self._nonnegative(p[i], q[i], 1)
        self._popov(op, w)

    def _slope(self, op: Operator, z: Form, w: Form) -> None:
        """Use Zames-Falb multipliers, with kernels that are not negative and have unit mass.

        With ``p = high z - w`` and ``q = w - low z``, q is the slope of a convex function F of p.
        By Young's inequality ``p[i](t) q[j](t + τ) <= F(p[i]) + F*(q[j])``, with equality for
        ``i = j`` and ``τ = 0``. For an odd function the product's negative has that bound too.
        """
        signals = z * op.high - w, w - z * op.low
        p, q = map(self._add_rows, signals)
        pairs, copies = [(p, q)], range(len(op.w))
        for late_p, late_q in zip(*(self._kernels(signal) for signal in signals), strict=True):
            pairs += [(self._add_rows(late_p), q), (p, self._add_rows(late_q))]
        own = [self._nonnegative(p[i], q[i], 1) for i in copies]
        by_row: list[list[int]] = [[] for _ in copies]
        by_column: list[list[int]] = [[] for _ in copies]
        for (a, b), i, j in itertools.product(pairs, copies, copies):
            is_static = a is p and b is q
            if (i != j) if is_static else (i == j or len(copies) <= _COUPLED_COPIES):
                made = [self._nonnegative(a[i], b[j], -1)]
                if op.odd:  # the same product, in the other order, is another entry
                    made.append(self._nonnegative(b[j], a[i], 1))
                by_row[i] += made
                by_column[j] += made
        for i in copies:
            sums = {tuple(by_row[i]), tuple(by_column[i])}
            self.inequalities += [([own[i]], list(each)) for each in sorted(sums) if each]
        self._popov(op, w)

    def _popov(self, op: Operator, w: Form) -> None:
        """Add ``w z'`` with either sign: for a fixed function it integrates to zero."""
        for i, (channel,) in enumerate(op.z):
            if not op.rate and self.loop.states and self.loop.is_smooth(channel):
                a, b = self._add_rows(w[[i]]), self._add_rows(self._derivative([channel]))
                self._terms.append((self._coefficient(), a[0], b[0], 1))

    def _delay(self, op: Operator, z: Form, w: Form) -> None:
        """Bound the change ``w = z(t - h) - z(t)``, and the delayed signal ``z + w``.

        By Cauchy and Schwarz, w is no larger than the longest delay times z'. By a change of
        variables, ``z + w`` is no larger than ``z / sqrt(1 - rate)``. Where z has no derivative,
        lags of z have one, and their changes are more free inputs.
        """
        loop, copies, longest, rate = self.loop, len(op.w), op.high, op.rate
        if loop.discrete:
            self._bounded((z - self._lag(z, 0.0)) * longest, w, copies)
            # So many samples in a row can read one and the same sample of z.
            often = math.floor(OUTWARDS / (1 - rate)) + (rate > 0) if rate < 1 else math.inf
            self._bounded(z * (OUTWARDS * math.sqrt(min(often, longest + 1))), z + w, copies)
            return
        zs, ws = [z], [w]
        if loop.states and all(map(loop.is_smooth, op.z.ravel().tolist())):
            slope = self._derivative(op.z.ravel())
            self._bounded(slope * longest, w, copies)
            delayed = sum(other.w.size for other in loop.operators if other.kind == "delay")
            if self.basis.degree and delayed <= _KRASOVSKII_COPIES:
                self._krasovskii(op, z, z + w, slope)
        elif loop.states and rate < 1:
            slopes = []
            for pole in np.divide(_DELAY_LAGS[: 1 + bool(self.basis.degree)], longest).tolist():
                zs.append(self._lag(z, pole))
                ws.append(self._free(zs[-1] * 2))
                slopes.append((z - zs[-1]) * pole * longest)
            self._bounded(self._stacked(slopes), self._stacked(ws[1:]), copies * len(slopes))
        if rate < 1:
            z, w = self._stacked(zs), self._stacked(ws)
            self._bounded(z * (OUTWARDS / math.sqrt(1 - rate)), z + w, copies * len(zs))

    def _krasovskii(self, op: Operator, z: Form, late: Form, slope: Form) -> None:
        """State what a Lyapunov-Krasovskii functional knows of the last stretch of z.

        The stretch of length H is cut at ``t - h``. Wirtinger's inequality bounds the energy of z'
        on each part from below, by the part's ends and its mean, and the reciprocally convex lemma
        joins the two. The integrals of z over the near part and over all, divided by H, are
        states. Each is driven by a free input, from which the signal that truly drives it follows.

        These are not convex in w. So the loop is closed by lengthening the delay from zero, which
        is continuous because z has a derivative.
        """
        copies, inverse = len(op.w), 1 / op.high

        def integral() -> tuple[Form, Form]:
            start, state = self._new_states(copies)
            change = self._free(z * 2) - state * 2
            self._changes[start] = change * inverse
            return state, change

        whole, change = integral()
        oldest = z - change
        self._balanced([(z, z, 1), (oldest, oldest, -1)])
        for pole in np.divide(_DELAY_LAGS[:1], op.high).tolist():  # the whole delay is constant
            first, second = self._lag(z, pole), self._lag(oldest, pole)
            self._balanced([(first, first, 1), (second, second, -1)])
        if math.isfinite(op.rate):
            near, change = integral()
            drift = change - z + late  # h' times the delayed signal
            self._real(late, drift, op.rate)
            self._balanced([(z, z, 1), (late - drift, late, -1)])
        else:
            near = self._free(z)
        means = self._free(z), self._free(z)
        shares = near - means[0] * 0.5, means[1] * 0.5 - (whole - near)  # (h / H - 1 / 2) means
        self._real(self._stacked(means), self._stacked(shares), 0.5)
        root = math.sqrt(3) / OUTWARDS
        parts = [
            signal
            for new, old, mean in ((z, late, means[0]), (late, oldest, means[1]))
            for signal in (new - old, (new + old - mean * 2) * root)
        ]
        R, half = self._symmetric(copies), 2 * copies
        weight = np.kron(np.eye(4, dtype=int), R + 1) - 1
        weight[:half, half:] = np.reshape([self._coefficient() for _ in range(half**2)], (half, -1))
        weight[half:, :half] = weight[:half, half:].T
        self.definite.append(weight)
        above = self._add_rows(slope * (OUTWARDS * op.high))
        below = self._add_rows(self._stacked(parts))
        self._weigh(R, above, above, 1)
        self._weigh(weight, below, below, -1)

    # The forms.

    def _bounded(self, source: Form, result: Form, copies: int) -> None:
        """State that ``result`` is no larger than ``source``, in any mixture of their copies."""
        self._scaled(self._add_rows(source), self._add_rows(result), copies)

    def _scaled(self, source: Indices, result: Indices, copies: int) -> None:
        self.definite.append(D := self._symmetric(copies))
        for rows, sign in (source, 1), (result, -1):
            for entry in rows.reshape(copies, -1).T:
                self._weigh(D, entry, entry, sign)

    def _balanced(self, products: list[tuple[Form, Form, int]]) -> None:
        """State that a sum of signed products integrates to zero, with any symmetric weight."""
        weight = self._symmetric(_length(products[0][0]))
        for a, b, sign in products:
            self._weigh(weight, self._add_rows(a), self._add_rows(b), sign)

    def _symmetric(self, order: int) -> Indices:
        matrix = np.zeros((order, order), dtype=int)
        for i, j in itertools.combinations_with_replacement(range(order), 2):
            matrix[i, j] = matrix[j, i] = self._coefficient()
        return matrix

    def _weigh(self, weight: Indices, left: Indices, right: Indices, sign: int) -> None:
        entries = np.ndenumerate(weight)
        self._terms += [
            (int(k), int(left[i]), int(right[j]), sign) for (i, j), k in entries if k >= 0
        ]

    def _real(self, z: Form, w: Form, bound: float) -> None:
        """State that w is z times one real number, of at most this size."""
        source, result = self._add_rows(z * bound), self._add_rows(w)
        self._scaled(source, result, len(source))
        for i, j in itertools.combinations(range(len(source)), 2):
            k = self._coefficient()
            self._terms += [(k, source[i], result[j], 1), (k, source[j], result[i], -1)]

    def _zero(self, signal: Form) -> None:
        """State that a signal is zero: its product with any state or free input so far is."""
        first = self._first_input or 0
        free = [self._unit_rows(0, self._states), self._unit_rows(first, self._inputs)]
        for a, b in itertools.product(self._add_rows(signal), self._add_rows(self._stacked(free))):
            self._terms.append((self._coefficient(), a, b, 1))

    def _nonnegative(self, a: int, b: int, sign: int) -> int:
        k = self._coefficient()
        self._terms.append((k, a, b, sign))
        self.inequalities.append(([k], []))
        return k

    def _coefficient(self) -> int:
        self.count += 1
        return self.count - 1

    def _add_rows(self, signal: Form) -> Indices:
        self._rows.append(signal)
        self._row_count += _length(signal)
        return np.arange(self._row_count - _length(signal), self._row_count)

    # The filters.

    def _with_lags(self, op: Operator, z: Form, w: Form) -> tuple[list[Form], list[Form]]:
        poles = self._spread(min(_SCALING_ORDER // len(op.w) - 1, len(self.basis.poles) // 2))
        return [z, *(self._lag(z, pole) for pole in poles)], [w, *(self._lag(w, p) for p in poles)]

    def _kernels(self, signal: Form) -> list[Form]:
        """Return a signal behind each kernel: chains of lags, and of delays by one sample."""
        channels = sum(op.w.size for op in self.loop.operators if op.kind == "slope")
        room = max(_KERNEL_STATES // (2 * channels), 4)
        taps = min(self.basis.taps, room // 2) if self.loop.discrete else 0
        poles = self._spread(room - taps)
        chain = min(self.basis.chain, (room - taps) // max(len(poles), 1))
        outputs = []
        for pole, length in [(0.0, taps), *((pole, chain) for pole in poles)]:
            late = signal
            for _ in range(length):
                outputs.append(late := self._lag(late, pole))
        return outputs

    def _spread(self, count: int) -> list[float]:
        """Return up to so many of the poles, evenly from among them."""
        poles, count = self.basis.poles, min(max(count, 0), len(self.basis.poles))
        return [poles[(2 * k + 1) * len(poles) // (2 * count)] for k in range(count)]

    def _lag(self, signal: Form, pole: float) -> Form:
        """Return a signal behind a lag. Its kernel's mass is exactly 1, however the pole rounds."""
        start, state = self._new_states(_length(signal))
        self._changes[start] = (signal - state) * (1 - pole if self.loop.discrete else pole)
        return state

    def _set_motion(self, start: int, state: Form, motion: Form) -> None:
        self._changes[start] = motion - state if self.loop.discrete else motion

    def _derivative(self, channels: Sequence[int] | Indices) -> Form:
        n = self.loop.states
        return self.kind.of(self.loop.matrix[n:, :n][channels]) @ self._motion

    def _free(self, source: Form) -> Form:
        places, signal = self._new_inputs(_length(source))
        self.sources += [(places[k : k + 1], source[[k]]) for k in range(len(places))]
        return signal

    def _new_states(self, count: int) -> tuple[int, Form]:
        self._states += count
        return self._states - count, self._unit_rows(self._states - count, count)

    def _new_inputs(self, count: int) -> tuple[Indices, Form]:
        start, self._inputs = self._inputs, self._inputs + count
        return start + np.arange(count), self._unit_rows((self._first_input or 0) + start, count)

    def _unit_rows(self, start: int, count: int) -> Form:
        if self._first_input is None:
            return self.kind.of(np.zeros((count, 0)))
        return self._identity[start : start + count]

    def _stacked(self, signals: Sequence[Form]) -> Form:
        return self.kind.block([[signal] for signal in [self._unit_rows(0, 0), *signals]])


def _length(signal: VerifiedMatrix) -> int:
    return len(signal.value if isinstance(signal, Enclosure) else cast(Exact, signal).integers)
