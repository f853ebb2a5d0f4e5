"""What a controller is tuned for. Each goal serves as the objective or as a hard limit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from ctrlrobust.checks import as_band, as_choice, as_flag, as_number
from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.measures.channel import Channel, Realization
from ctrlrobust.design.measures.energy import Energy
from ctrlrobust.design.measures.peak import DiskMargin, HinfNorm
from ctrlrobust.design.measures.poles import ControllerDecay, LeastOfModes, UserPoles
from ctrlrobust.design.openings import Opening
from ctrlrobust.design.plants import Ports, Wiring
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import ComplexArray, Indices, Vector
from ctrlrobust.models.interconnection import Signals
from ctrlrobust.models.systems import SystemLike
from ctrlrobust.tuning.signals import (
    BreakPoints,
    break_points,
    find_inputs,
    find_outputs,
    listed,
    references,
    responses,
)
from ctrlrobust.tuning.weights import as_weight, fit_weight, is_one

Band = tuple[float, float] | None

_USUAL_DAMPING = 0.05  # the scale of a damping's score where no limit gives one


class Goal(ABC):
    """Something to ask of the closed loop."""

    _at: Signals = None
    _open: Signals = None

    @abstractmethod
    def _measures(self, ports: Ports, rate: float) -> list[Measure]:
        """Return its figures for a loop whose slow dynamics have about this rate."""


def measures_of(
    objectives: Sequence[Goal], limits: Sequence[Goal], ports: Ports, rate: float
) -> tuple[list[Measure], int]:
    """Return the figures of all the goals, and how many of them are objectives."""
    wanted = [each.as_objective() for goal in objectives for each in _opened(goal, ports, rate)]
    required = []
    for goal in limits:
        required += _opened(goal, ports, rate)
        if required[-1].limit is None:
            raise ModelError(f"{goal!r} in subject_to sets no limit. Give it one, such as at_most.")
    return wanted + required, len(wanted)


def controller_decay(states: Sequence[int], rate: float) -> list[Measure]:
    """Return the limit that keeps these states of the controller stable, if there are any."""
    name = "decay rate of the controller"
    return [ControllerDecay(name=name, limit=0.0, states=list(states), scale=rate)] * bool(states)


def _opened(goal: Goal, ports: Ports, rate: float) -> list[Measure]:
    """Return a goal's figures, each with the signals cut that the goal wants open."""
    measures = goal._measures(ports, rate)
    if goal._open is None:
        return measures
    cut = break_points(ports, goal._open, "open")
    for each in measures:
        rows, columns = each.path
        each.name += f" with {cut.name} open"
        each.opening = Opening(cut.name, cut.before, cut.injected, rows, columns, rate)
    return measures


def _loop(goal: Goal, ports: Ports, symbol: str) -> tuple[str, BreakPoints]:
    """Return where a goal breaks the loop, and the name of a transfer function there."""
    wiring = ports.wiring
    if goal._at is None:
        _require_one_loop(goal, wiring)
        sides = ports.outputs(wiring.measurements), ports.noisy_measurements, ports.noises
        return _sized(symbol, ports), BreakPoints([], *sides)
    points = break_points(ports, goal._at, "at")
    if goal._open is not None and {*points.names} & {
        *break_points(ports, goal._open, "open").names
    }:
        raise ModelError(f"{goal!r} has no loop at {points.name}, because open cuts it there.")
    return f"{symbol} at {points.name}" + ", all at once" * (len(points.names) > 1), points


def _require_one_loop(goal: Goal, wiring: Wiring) -> None:
    """Refuse to guess at which of a diagram's loops a goal is meant."""
    drawing = wiring.drawing
    if drawing and (drawing.blocks[1:] or len(wiring.controls) < len(wiring.measurements)):
        signals = ", ".join(
            wiring.inputs[: drawing.inputs[0] if drawing.inputs else -len(wiring.controls)]
        )
        raise ModelError(
            f"{goal!r} is ambiguous, because the diagram has several tunable blocks or loops. "
            f"Say where it applies, with at= one of {signals}."
        )


def _in_band(band: tuple[float, float], dt: float) -> str:
    """Name a band, and refuse one that a sampled loop does not have."""
    low, high = as_band(band, step=dt)
    return "" if band == (0, math.inf) else f" from {low:.4g} to {high:.4g} rad/s"


class _Norm(Goal):
    """A weighted norm of a part of the closed loop."""

    _norm = "hinf"

    def __init__(self, weight: Any, at_most: float | None, band: Band, open: Signals) -> None:
        self._open = open
        self._weight = as_weight(weight, "weight")
        self._band = (0.0, math.inf) if band is None else as_band(band)
        self.at_most = None if at_most is None else as_number(at_most, "at_most", above=0)

    @abstractmethod
    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        """Return the part's name, rows and columns."""

    def _offset(self, ports: Ports, size: int) -> Realization | None:
        return None

    def _measures(self, ports: Ports, rate: float) -> list[Measure]:
        dt = ports.wiring.dt
        part, rows, columns = self._part(ports)
        weight, terms = fit_weight(self._weight, "weight", len(rows), dt, self._band)
        channel = Channel(rows, columns, weight, self._offset(ports, len(rows)), self._band, terms)
        kind, norm = (Energy, "H2 norm") if self._norm == "h2" else (HinfNorm, "peak")
        part = "weighted " * (not is_one(self._weight)) + part + _in_band(self._band, dt)
        return [kind(name=f"{norm} of {part}", limit=self.at_most, channel=channel, dt=dt)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_kind" in state:  # version 0.2 stored the class of the measure
            self._norm = vars(self).pop("_kind").norm
        for name in {"_weight", "_model"} & state.keys():
            setattr(self, name, tuple(state[name]))

    def __repr__(self) -> str:
        limit = "" if self.at_most is None else f"at_most={self.at_most:g}"
        return f"{type(self).__name__}({limit})"


class Hinf(_Norm):
    """The H∞ norm of the closed loop between some of the plant's signals.

    Parameters
    ----------
    inputs : name, index or list of them, optional
        By default the inputs that are not controls. A control stands for a disturbance that is
        added to it, and the name of a measurement for its reference. In a diagram, any signal
        stands for a disturbance that is added to it, and the default is the diagram's inputs.
    outputs : name, index or list of them, optional
        By default the outputs that are not measurements. The name of a control stands for the
        controller's output. In a diagram any signal, as it is before such a disturbance, and by
        default the diagram's outputs.
    weight : float, array_like or system
        Multiplies the outputs. A number or a single transfer function applies to each. It must be
        stable, but may have integrators and undamped poles, and may be improper. The loop has to
        cancel those, or the norm is infinite.
    at_most : float, optional
        The limit.
    band : (float, float), optional
        Only these frequencies count, in radians per unit of time.
    open : name or list of names, optional
        Signals that are cut for this goal, such as that of an outer loop. What is left between the
        goal's own signals must be stable.
    """

    def __init__(
        self,
        inputs: Signals = None,
        outputs: Signals = None,
        *,
        weight: Any = 1,
        at_most: float | None = None,
        band: Band = None,
        open: Signals = None,
    ) -> None:
        super().__init__(weight, at_most, band, open)
        self._inputs, self._outputs = inputs, outputs

    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        wiring = ports.wiring
        sources, targets = self._inputs, self._outputs
        if wiring.drawing is not None:
            sources = wiring.drawing.inputs if sources is None else sources
            targets = wiring.drawing.outputs if targets is None else targets
        inputs = find_inputs(ports, self._chosen(sources, wiring.inputs, wiring.controls, "input"))
        outputs = find_outputs(
            ports, self._chosen(targets, wiring.outputs, wiring.measurements, "output")
        )
        rows, columns = (np.array([each.port for each in side]) for side in (outputs, inputs))
        return f"{listed(inputs)} -> {listed(outputs)}", rows, columns

    def _chosen(
        self, given: Signals, labels: tuple[str, ...], in_loop: list[int], kind: str
    ) -> Signals:
        if given is not None:
            return given
        if len(in_loop) == len(labels):
            raise ModelError(
                f"{type(self).__name__}() takes the {kind}s that the controller does not use, and "
                "there are none. Tell tune the controls and measurements, name the goal's inputs "
                "and outputs, or use Sensitivity, Complementary or Effort."
            )
        return [i for i in range(len(labels)) if i not in in_loop]


class H2(Hinf):
    """The H2 norm of the closed loop between some of the plant's signals.

    Parameters
    ----------
    inputs, outputs, weight, at_most, band, open
        As for `Hinf`.
    """

    _norm = "h2"


def _sized(name: str, ports: Ports, of_controls: bool = False) -> str:
    """Say so if the loop's transfer function is a matrix, whose largest singular value counts."""
    columns = len(ports.wiring.measurements)
    rows = len(ports.wiring.controls) if of_controls else columns
    return name if rows == columns == 1 else f"{name} ({rows}×{columns}, all loops at once)"


class _LoopShape(_Norm):
    def __init__(
        self,
        *,
        weight: Any = 1,
        at_most: float | None = None,
        band: Band = None,
        at: Signals = None,
        open: Signals = None,
    ) -> None:
        super().__init__(weight, at_most, band, open)
        self._at = at


class Sensitivity(_LoopShape):
    """The peak of ``weight · S``, where ``S = (I + G K)⁻¹``.

    Parameters
    ----------
    weight, at_most, band, open
        As for `Hinf`.
    at : name or list of names, optional
        The signal at which the loop is broken. By default the controller's input, which a diagram
        with several tunable blocks does not have.
    """

    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        name, points = _loop(self, ports, "S")
        return name, points.before if points.after is None else points.after, points.injected

    def _offset(self, ports: Ports, size: int) -> Realization | None:
        is_output = _loop(self, ports, "S")[1].after is not None
        return None if is_output else Realization.static(np.eye(size))  # S = I - T


class Complementary(_LoopShape):
    """The peak of ``weight · T``, where ``T = G K (I + G K)⁻¹``.

    Parameters
    ----------
    weight, at_most, band, open
        As for `Hinf`.
    at
        As for `Sensitivity`.
    """

    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        name, points = _loop(self, ports, "T")
        return name, points.before, points.injected


class Effort(_LoopShape):
    """The peak of ``weight · K S``, the gain from noise or references to the controls.

    Parameters
    ----------
    weight, at_most, band, open
        As for `Hinf`.
    at
        As for `Sensitivity`.
    """

    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        if (drawing := ports.wiring.drawing) and drawing.blocks[1:]:
            raise ModelError(
                f"{self!r} is ambiguous, because the diagram has several tunable blocks. Name the "
                'signals of the effort, as in Hinf("r", "u", at_most=10).'
            )
        name, points = _loop(self, ports, "K S")
        name = _sized("K S", ports, of_controls=True) if self._at is None else name
        return name, ports.efforts, points.injected


class Tracking(_Norm):
    """A norm of ``weight · (T - model)``: how far the response to a reference is from a model's.

    Parameters
    ----------
    model : system
        The stable response that is wanted. A single transfer function applies to each loop, and
        so also asks for decoupling.
    weight, at_most, band, open
        As for `Hinf`.
    at
        As for `Sensitivity`. By default, T is a diagram's own response, from its inputs to its
        outputs.
    norm : {"hinf", "h2"}
        With ``"h2"`` and the weight ``1 / s``, the figure is the root of the integrated squared
        difference between the step responses.
    """

    def __init__(
        self,
        model: SystemLike,
        *,
        weight: Any = 1,
        at_most: float | None = None,
        band: Band = None,
        norm: Literal["hinf", "h2"] = "hinf",
        at: Signals = None,
        open: Signals = None,
    ) -> None:
        super().__init__(weight, at_most, band, open)
        self._at = at
        self._model = as_weight(model, "model")
        self._norm = as_choice(norm, "norm", ("hinf", "h2"))

    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        drawing = ports.wiring.drawing
        if drawing is None or self._at is not None:
            name, points = _loop(self, ports, "(T - model)")
            return name, points.before, points.injected
        if len(drawing.inputs) != len(drawing.outputs) or not drawing.inputs:
            raise ModelError(
                f"{self!r} is ambiguous, because the diagram does not have one input for each of "
                "its outputs. Give it only the references and what follows them, or name a loop "
                "with at=. Other goals can still use every signal."
            )
        path = f"{listed(references(ports))} -> {listed(responses(ports))}"
        return f"({path} - model)", ports.outputs(drawing.outputs), ports.inputs(drawing.inputs)

    def _offset(self, ports: Ports, size: int) -> Realization:
        model, terms = fit_weight(self._model, "model", size, ports.wiring.dt)
        if terms or self._model[4].size:
            raise ModelError("model must be stable and proper, as the closed loop is.")
        model = model.repeated(size) if model.D.size == 1 else model
        if len(model.D) != size:
            raise ModelError(f"model must have {size} outputs, one for each measurement.")
        is_response = ports.wiring.drawing is not None and self._at is None  # a loop's part is -T
        return model._replace(C=-model.C, D=-model.D) if is_response else model


class Margins(Goal):
    """Disk-based gain and phase margins.

    The loop stays stable for any factor ``(1 + δ / 2) / (1 - δ / 2)`` with ``|δ| < α``. The goal's
    figure is that disk margin α, which the objective maximises. With several loops each has a
    factor of its own, and all vary at once; α is then a lower bound, from constant scalings.

    Parameters
    ----------
    gain : float, optional
        The least gain margin in decibels, up and down.
    phase : float, optional
        The least phase margin in degrees. The disk covers the more demanding of the two.
    at : {"both", "input", "output"}, name or list of names
        Where the factors enter the plant. "both" asks for the margin at each in turn. Or the
        signals that they multiply, which a diagram with several tunable blocks needs.
    one_at_a_time : bool
        With several loops, vary the factor of one while the others stay closed and nominal. Each
        loop then has a figure of its own.
    open
        As for `Hinf`.

    References
    ----------
    Seiler, Packard and Gahinet, *An introduction to disk margins*.
    """

    _one_at_a_time = False  # for a goal that was stored without it

    def __init__(
        self,
        gain: float | None = None,
        phase: float | None = None,
        *,
        at: Signals = "both",
        one_at_a_time: bool = False,
        open: Signals = None,
    ) -> None:
        self.gain = None if gain is None else as_number(gain, "gain (in dB)", above=0)
        self.phase = None
        if phase is not None:
            self.phase = as_number(phase, "phase (in degrees)", above=0, below=180)
        self._at, self._open = at, open
        self._one_at_a_time = as_flag(one_at_a_time, "one_at_a_time")

    def _measures(self, ports: Ports, rate: float) -> list[Measure]:
        for_gain = 2 * math.tanh((self.gain or 0) * math.log(10) / 40)
        limit = max(for_gain, 2 * math.tan(math.radians(self.phase or 0) / 2)) or None
        wiring = ports.wiring
        places = {
            "input": (ports.efforts, ports.inputs(wiring.controls)),
            "output": (ports.outputs(wiring.measurements), ports.noises),
        }
        names = {
            "input": [wiring.inputs[i] for i in wiring.controls],
            "output": [wiring.outputs[i] for i in wiring.measurements],
        }
        is_single = len(wiring.controls) == len(wiring.measurements) == 1
        parts, at = [], self._at
        if (
            isinstance(at, str)
            and at in ("both", *places)
            and not (wiring.drawing and at in wiring.inputs)
        ):
            chosen = list(places) if at == "both" else [at]
            if not self._one_at_a_time:
                _require_one_loop(self, wiring)
        else:
            chosen, (where, points) = [], _loop(self, ports, "")
            parts = [(where, points.before, points.injected)]
            if self._one_at_a_time:
                each = zip(
                    points.names, points.before[:, None], points.injected[:, None], strict=True
                )
                parts = [(f" at {name}", row, column) for name, row, column in each]
        for place in chosen[: 1 if is_single else 2]:
            rows, columns = places[place]  # this part is -T, and S - I / 2 = I / 2 - T
            if self._one_at_a_time and not is_single:
                parts += [
                    (f" at {name}", rows[[k]], columns[[k]]) for k, name in enumerate(names[place])
                ]
            else:
                parts.append(("" if is_single else f" at the {place}s", rows, columns))
        one = Realization.static(np.eye(1))
        return [
            DiskMargin(
                name=f"disk margin{where}",
                limit=limit,
                variables=len(rows) - 1,
                channel=Channel(rows, columns, one, Realization.static(np.eye(len(rows)) / 2)),
                dt=wiring.dt,
            )
            for where, rows, columns in parts
        ]

    def __repr__(self) -> str:
        return f"Margins({given_settings(gain=self.gain, phase=self.phase)})"


class Poles(Goal):
    """The least decay rate or damping ratio of the closed loop's poles.

    As the objective, ``Poles()`` maximises the decay rate, and ``Poles(damping=0.1)`` maximises
    the damping, beyond 0.1 if it can. A discrete pole z counts as ``log(z) / dt``.

    Parameters
    ----------
    decay : float, optional
        The least decay rate: minus the real part.
    damping : float, optional
        The least damping ratio, between 0 and 1.
    band : (float, float), optional
        Only the poles whose imaginary part lies here count, in radians per unit of time. No mode
        escapes by leaving: an oscillation that the plant has in the band counts wherever it ends.
    max_loss : float, optional
        Excuses an oscillation that misses the limit in the open loop too, if the controller costs
        it no more than this. The goal's figure includes that allowance.
    """

    def __init__(
        self,
        decay: float | None = None,
        damping: float | None = None,
        *,
        band: Band = None,
        max_loss: float | None = None,
    ) -> None:
        self.decay = None if decay is None else as_number(decay, "decay", at_least=0)
        self.damping = None
        if damping is not None:
            self.damping = as_number(damping, "damping", at_least=0, below=1)
        self._band = None if band is None else as_band(band)
        self._max_loss = None if max_loss is None else as_number(max_loss, "max_loss", at_least=0)
        if max_loss is not None and (decay is None) == (damping is None):
            raise ModelError("max_loss needs a limit on either decay or damping, and not on both.")

    def _measures(self, ports: Ports, rate: float) -> list[Measure]:
        where = _in_band(self._band, ports.wiring.dt) if self._band else ""
        figures = []
        if self.decay is not None or self.damping is None:
            figures.append(("decay rate", self.decay, self.decay or rate))
        if self.damping is not None:
            figures.append(("damping", self.damping, self.damping or _USUAL_DAMPING))
        return [
            LeastOfModes(
                name=name + where,
                limit=limit,
                is_damping=name == "damping",
                scale=scale,
                band=self._band,
                max_loss=self._max_loss,
            )
            for name, limit, scale in figures
        ]

    def __repr__(self) -> str:
        return f"Poles({given_settings(decay=self.decay, damping=self.damping)})"


class PoleFunction(Goal):
    """The largest of a score for each pole, which is at most zero as a limit. Internal.

    ``function(poles, k)`` gets the poles of plant number k in the s-plane, and returns the scores
    and their slopes: a move ds of a pole changes its score by ``Re(slope * ds)``. A score of minus
    infinity ignores the pole, and scores should change by about 1 where it matters. Where all the
    goals are of this kind, stability is up to them.
    """

    def __init__(
        self, function: Callable[[ComplexArray, int], tuple[Vector, ComplexArray]]
    ) -> None:
        self._function = function

    def _measures(self, ports: Ports, rate: float) -> list[Measure]:
        return [UserPoles(name="score of the poles", limit=0.0, function=self._function)]


def given_settings(**settings: float | None) -> str:
    """Write the keywords that have a value, for a goal's repr."""
    return ", ".join(f"{name}={value:g}" for name, value in settings.items() if value is not None)
