"""A designed finite-horizon law: step it, simulate it, or rewrite it as output feedback."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg

from ctrlrobust.checks import as_array, as_choice
from ctrlrobust.counterparts.purified.plant import Plant
from ctrlrobust.counterparts.purified.problem import LawProblem, Rows
from ctrlrobust.counterparts.sets import UncertaintySet
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.risk.guarantee import Guarantee
from ctrlrobust.runtime.results import Result, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ASCENT_STEPS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Result):
    """A closed-loop run. Arrays have a row for each step, after any axes that count runs.

    Attributes
    ----------
    states : ndarray
        ``x[0] ... x[T]``.
    inputs, outputs, disturbances : ndarray
        At the steps 0 to T - 1.
    cost : float or ndarray
    violation : float or ndarray
        The most by which a limit is exceeded, in its own units; negative if all hold with room.
    """

    states: Matrix
    inputs: Matrix
    outputs: Matrix
    disturbances: Matrix
    cost: Any
    violation: Any
    _plant: Plant

    def plot(self, ax: "Axes | None" = None, *, signals: str = "states") -> "Axes":
        """Draw one kind of signal over time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        signals : {"states", "inputs", "outputs", "disturbances"}

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        from ctrlrobust.counterparts.plot import trajectory

        signals = as_choice(signals, "signals", self._plant.labels)
        return trajectory(getattr(self, signals), self._plant, signals, ax)

    def __repr__(self) -> str:
        return f"Trajectory(cost={np.max(self.cost):.6g}, violation={np.max(self.violation):.3g})"


@dataclass(frozen=True, eq=False, repr=False)
class OutputFeedback(Result):
    """The law ``u[t] = offsets[t] + Σ gains[t, s] @ y[s]`` over s <= t, in the measurements y.

    Attributes
    ----------
    offsets : ndarray, shape (T, controls)
    gains : ndarray, shape (T, T, controls, measurements)
    """

    offsets: Matrix
    gains: Matrix

    def __repr__(self) -> str:
        return f"OutputFeedback(horizon={len(self.offsets)})"


class Controller:
    """A running purified-output law. It carries a model of the plant, fed by its own controls.

    Attributes
    ----------
    time : int
        The number of steps taken.
    """

    def __init__(self, plant: Plant, offsets: Matrix, gains: Matrix) -> None:
        self._plant, self._offsets, self._gains = plant, offsets, gains
        self.reset()

    def reset(self) -> None:
        """Go back to step 0."""
        self.time = 0
        self._model = np.zeros(self._plant.size("states"))
        self._purified: list[Matrix] = []

    def step(self, measurement: Any) -> Matrix:
        """Take the measurements of this step, and return its controls.

        Parameters
        ----------
        measurement : array_like
            The measured outputs, or a row of them for each of many runs.

        Returns
        -------
        ndarray
            The controls to apply now.
        """
        plant, t = self._plant, self.time
        if t == plant.horizon:
            raise ModelError(f"The law ends after {t} steps. Call reset() to start again.")
        y = np.atleast_1d(as_array(measurement, "measurement"))
        if y.shape[-1] != len(plant.measured):
            raise ModelError(f"measurement must have length {len(plant.measured)}, not {y.shape}.")
        stage = plant.stages[t]
        modelled = self._model @ stage.C[plant.measured].T
        self._purified.append(y - modelled)
        terms = (v @ H.T for v, H in zip(self._purified, self._gains[t], strict=False))
        correction = sum(terms, self._offsets[t])
        self._model = self._model @ stage.A.T + (correction - modelled @ plant.K.T) @ stage.B.T
        self.time += 1
        return np.asarray(correction - y @ plant.K.T)

    def __repr__(self) -> str:
        return f"Controller(time={self.time}, horizon={self._plant.horizon})"


@dataclass(frozen=True, eq=False, repr=False)
class PurifiedControl(Result):
    """The law ``u[t] = -K y[t] + offsets[t] + Σ gains[t, s] @ v[s]`` over s <= t.

    The purified output v is the measurement y less that of a model that starts at zero and has no
    disturbance.

    Attributes
    ----------
    cost : float
        The expected cost, or a bound on the worst.
    offsets : ndarray, shape (T, controls)
    gains : ndarray, shape (T, T, controls, measurements)
    epsilon : float
        The risk that a limit fails; zero for a design over a set.
    guarantee : Guarantee or None
        The promise of a design by scenarios.
    """

    cost: float
    offsets: Matrix
    gains: Matrix
    epsilon: float
    guarantee: Guarantee | None
    _problem: LawProblem = field(kw_only=True)
    _region: UncertaintySet = field(kw_only=True)

    def controller(self) -> Controller:
        """Return a controller at step 0, to be run with ``u = controller.step(y)``.

        Returns
        -------
        Controller
            A new one at each call, with its own memory.
        """
        return Controller(self._problem.plant, self.offsets, self.gains)

    def simulate(self, disturbances: Any = None, *, x0: Any = None) -> Trajectory:
        """Run the controller against the plant.

        Parameters
        ----------
        disturbances : array_like, optional
            A row for each step, or a stack of such for many runs. By default the nominal ones.
        x0 : array_like, optional
            By default the nominal one.

        Returns
        -------
        Trajectory
            The signals, their cost and how far they exceed the limits.
        """
        plant = self._problem.plant
        controller = self.controller()
        x, d = self._causes(disturbances, x0)
        states, inputs, outputs = [x], [], []
        for stage, now in zip(plant.stages, np.moveaxis(d, -2, 0), strict=True):
            y = states[-1] @ stage.C.T + now @ stage.F.T
            inputs.append(controller.step(y[..., plant.measured]))
            outputs.append(y + inputs[-1] @ stage.D.T)
            states.append(states[-1] @ stage.A.T + inputs[-1] @ stage.B.T + now @ stage.E.T)
        signals = np.concatenate([*states, *inputs, *outputs], axis=-1)
        limits, objective = self._problem.limits, self._problem.objective
        values, costs = (_apply(part.rows, signals) for part in (limits, objective))
        excess = np.maximum(values - limits.high, limits.low - values)
        x, u, y = (np.stack(history, axis=-2) for history in (states, inputs, outputs))
        violation = excess.max(axis=-1, initial=-np.inf)
        return Trajectory(x, u, y, d, objective.of_rows(costs)[()], violation, plant)

    def worst_case(self, of: str = "cost") -> Trajectory:
        """Simulate at the disturbance that is worst for the ``"cost"`` or for the ``"limits"``.

        The search is over the design's set, safe set or scenarios. For a quadratic cost it is
        local, so the trajectory's cost is a lower bound on the worst.

        Parameters
        ----------
        of : {"cost", "limits"}

        Returns
        -------
        Trajectory
            The run at that disturbance.
        """
        problem = self._problem
        if as_choice(of, "of", ("cost", "limits")) == "cost":
            xi = self._costliest()
        elif not problem.limits.count:
            raise ModelError("This design has no limits. Ask for of='cost'.")
        else:
            offsets, slopes = self._closed(problem.limited)
            excess = np.concatenate([offsets - problem.high, problem.low - offsets])
            slopes = np.vstack([slopes, -slopes])[np.isfinite(excess)]
            points = self._region.maximizer(slopes)
            xi = points[np.argmax(excess[np.isfinite(excess)] + (points * slopes).sum(axis=1))]
        causes = problem.cause.center + problem.cause.shape @ xi
        n = problem.plant.size("states")
        return self.simulate(causes[n:].reshape(len(self.offsets), -1), x0=causes[:n])

    def output_feedback(self) -> OutputFeedback:
        """Return the law in the measurements themselves that gives the same closed loop.

        Returns
        -------
        OutputFeedback
            Its offsets and gains, by step.
        """
        T, _, m, p = self.gains.shape
        loop = np.eye(T * m) + self._H @ self._problem.purified.control
        right = np.column_stack([self.offsets.ravel(), self._H])
        law = scipy.linalg.solve_triangular(loop, right, lower=True, unit_diagonal=True)
        gains = law[:, 1:] - np.kron(np.eye(T), self._problem.plant.K)
        return OutputFeedback(law[:, 0].reshape(T, m), gains.reshape(T, m, T, p).swapaxes(1, 2))

    def envelope(self, signals: str = "states") -> tuple[Matrix, Matrix]:
        """Return the lowest and highest value of each signal at each step.

        Parameters
        ----------
        signals : {"states", "inputs", "outputs"}

        Returns
        -------
        low, high : ndarray
            A row for each step, over all disturbances in the design's set.
        """
        problem = self._problem
        places = problem.plant.positions(
            as_choice(signals, "signals", ("states", "inputs", "outputs"))
        )
        offsets, slopes = problem.signals.under(*self._corrections())
        low, high = (sign * self._region.support(sign * slopes[places]) for sign in (-1, 1))
        return offsets[places] + low, offsets[places] + high

    def plot(self, ax: "Axes | None" = None, *, signals: str = "states") -> "Axes":
        """Draw the nominal signals inside their `envelope`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        signals : {"states", "inputs", "outputs"}

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        from ctrlrobust.counterparts.plot import envelope

        return envelope(*self.envelope(signals), self.simulate().plot(ax, signals=signals))

    @property
    def _H(self) -> Matrix:
        return self.gains.swapaxes(1, 2).reshape(self.offsets.size, -1)

    def _corrections(self) -> tuple[Vector, Matrix]:
        purified = self._problem.purified
        return self.offsets.ravel() + self._H @ purified.free, self._H @ purified.noise

    def _closed(self, rows: Rows) -> tuple[Vector, Matrix]:
        """Return scaled rows as functions of ξ, from the gains that the controller really uses."""
        (nominal, response) = self._corrections()
        units = self._problem.units
        return rows.under(nominal / units, response / units[:, None])

    def _costliest(self) -> Vector:
        objective = self._problem.objective
        (offsets, slopes) = self._closed(self._problem.costed)
        points = self._region.maximizer(np.vstack([slopes, -slopes]))
        for _ in range(_ASCENT_STEPS if objective.kind == "quadratic" else 0):
            before = points
            points = self._region.maximizer((offsets + points @ slopes.T) @ slopes)
            if np.allclose(before, points, atol=1e-7):
                break
        return points[np.argmax(objective.of_rows(offsets + points @ slopes.T))]

    def _causes(self, disturbances: Any, x0: Any) -> tuple[Matrix, Matrix]:
        plant, center = self._problem.plant, self._problem.cause.center
        n = plant.size("states")
        shape = (plant.horizon, plant.size("disturbances"))
        x = center[:n] if x0 is None else np.atleast_1d(as_array(x0, "x0"))
        d = center[n:] if disturbances is None else as_array(disturbances, "disturbances")
        if d.shape[-2:] != shape and d.shape[-1:] == center[n:].shape:
            d = d.reshape(*d.shape[:-1], *shape)
        if d.shape[-2:] != shape or x.shape not in ((n,), (*d.shape[:-2], n)):
            raise ModelError(
                f"disturbances must have the shape {shape} and x0 the length {n}, "
                f"but their shapes are {d.shape} and {x.shape}."
            )
        return np.broadcast_to(x, (*d.shape[:-2], n)), d

    def _table(self) -> Table:
        rows = [
            ("horizon", len(self.offsets)),
            ("cost", self.cost),
            ("risk that a limit fails", self.epsilon),
            ("guarantee", self.guarantee),
        ]
        return Table("Purified-output law", rows)

    def __repr__(self) -> str:
        risk = f", epsilon={self.epsilon:.3g}" if self.epsilon else ""
        return f"PurifiedControl(horizon={len(self.offsets)}, cost={self.cost:.6g}{risk})"


def _apply(rows: Any, signals: Matrix) -> Matrix:
    flat = signals.reshape(-1, signals.shape[-1])
    return np.asarray((flat @ rows.T).reshape(*signals.shape[:-1], rows.shape[0]))
