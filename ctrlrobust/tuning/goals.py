"""What a controller is tuned for. Each goal serves as the objective or as a hard limit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ctrlrobust.checks import as_band, as_choice, as_number
from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.measures.channel import Channel, Realization
from ctrlrobust.design.measures.energy import Energy
from ctrlrobust.design.measures.peak import DiskMargin, PeakGain
from ctrlrobust.design.measures.poles import LeastOfModes, UserPoles
from ctrlrobust.design.plants import Ports, Signals, as_signals
from ctrlrobust.errors import ModelError
from ctrlrobust.linalg.types import ComplexArray, Indices, Vector
from ctrlrobust.models.systems import SystemLike
from ctrlrobust.tuning.weights import as_weight, fit_weight, is_one

Band = tuple[float, float] | None

_USUAL_DAMPING = 0.05  # the scale of a damping's score where no limit gives one


class Goal(ABC):
    """Something to ask of the closed loop."""

    @abstractmethod
    def _measures(self, ports: Ports, rate: float) -> list[Measure]:
        """Return its figures for a loop whose slow dynamics have about this rate."""


def _in_band(band: tuple[float, float], dt: float) -> str:
    """Name a band, and refuse one that a sampled loop does not have."""
    low, high = as_band(band, step=dt)
    return "" if band == (0, math.inf) else f" from {low:.4g} to {high:.4g} rad/s"


class _Norm(Goal):
    """A weighted norm of a part of the closed loop."""

    _norm = "hinf"

    def __init__(self, weight: Any, at_most: float | None, band: Band) -> None:
        self._weight = as_weight(weight, "weight")
        self._band = (0.0, math.inf) if band is None else as_band(band)
        self.at_most = None if at_most is None else as_number(at_most, "at_most", above=0)

    @abstractmethod
    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        """Return the part's name, rows and columns."""

    def _offset(self, size: int, dt: float) -> Realization | None:
        return None

    def _measures(self, ports: Ports, rate: float) -> list[Measure]:
        dt = ports.wiring.dt
        part, rows, columns = self._part(ports)
        weight, terms = fit_weight(self._weight, "weight", len(rows), dt, self._band)
        channel = Channel(rows, columns, weight, self._offset(len(rows), dt), self._band, terms)
        kind, norm = (Energy, "H2 norm") if self._norm == "h2" else (PeakGain, "peak")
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
        added to it.
    outputs : name, index or list of them, optional
        By default the outputs that are not measurements.
    weight : float, array_like or system
        Multiplies the outputs. A number or a single transfer function applies to each. It must be
        stable, but may have integrators and undamped poles, and may be improper. The loop has to
        cancel those, or the norm is infinite.
    at_most : float, optional
        The limit.
    band : (float, float), optional
        Only these frequencies count, in radians per unit of time.
    """

    def __init__(
        self,
        inputs: Signals = None,
        outputs: Signals = None,
        *,
        weight: Any = 1,
        at_most: float | None = None,
        band: Band = None,
    ) -> None:
        super().__init__(weight, at_most, band)
        self._inputs, self._outputs = inputs, outputs

    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        wiring = ports.wiring
        inputs = self._chosen(self._inputs, wiring.inputs, wiring.controls, "input")
        outputs = self._chosen(self._outputs, wiring.outputs, wiring.measurements, "output")
        name = f"{_listed(inputs, wiring.inputs)} -> {_listed(outputs, wiring.outputs)}"
        return name, ports.outputs(outputs), ports.inputs(inputs)

    def _chosen(
        self, given: Signals, labels: tuple[str, ...], in_loop: list[int], kind: str
    ) -> list[int]:
        if given is not None:
            return as_signals(given, labels, f"{kind}s", kind)
        if len(in_loop) == len(labels):
            raise ModelError(
                f"{type(self).__name__}() takes the {kind}s that the controller does not use, and "
                "there are none. Tell tune the controls and measurements, name the goal's inputs "
                "and outputs, or use Sensitivity, Complementary or Effort."
            )
        return [i for i in range(len(labels)) if i not in in_loop]


def _listed(chosen: list[int], labels: tuple[str, ...]) -> str:
    names = [labels[i] for i in chosen]
    shown = ", ".join(names if len(names) <= 3 else [names[0], "...", names[-1]])
    return shown if len(names) == 1 else f"({shown})"


class H2(Hinf):
    """The H2 norm of the closed loop between some of the plant's signals.

    Parameters
    ----------
    inputs, outputs, weight, at_most, band
        As for `Hinf`.
    """

    _norm = "h2"


class _LoopShape(_Norm):
    def __init__(self, *, weight: Any = 1, at_most: float | None = None, band: Band = None) -> None:
        super().__init__(weight, at_most, band)


class Sensitivity(_LoopShape):
    """The peak of ``weight · S``, where ``S = (I + G K)⁻¹``.

    Parameters
    ----------
    weight, at_most, band
        As for `Hinf`.
    """

    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        return "S", ports.noisy_measurements, ports.noises


class Complementary(_LoopShape):
    """The peak of ``weight · T``, where ``T = G K (I + G K)⁻¹``.

    Parameters
    ----------
    weight, at_most, band
        As for `Hinf`.
    """

    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        return "T", ports.outputs(ports.wiring.measurements), ports.noises


class Effort(_LoopShape):
    """The peak of ``weight · K S``, the gain from noise or references to the controls.

    Parameters
    ----------
    weight, at_most, band
        As for `Hinf`.
    """

    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        return "K S", ports.efforts, ports.noises


class Tracking(_Norm):
    """A norm of ``weight · (T - model)``: how far the response to a reference is from a model's.

    Parameters
    ----------
    model : system
        The stable response that is wanted. A single transfer function applies to each loop, and
        so also asks for decoupling.
    weight, at_most, band
        As for `Hinf`.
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
    ) -> None:
        super().__init__(weight, at_most, band)
        self._model = as_weight(model, "model")
        self._norm = as_choice(norm, "norm", ("hinf", "h2"))

    def _part(self, ports: Ports) -> tuple[str, Indices, Indices]:
        return "(T - model)", ports.outputs(ports.wiring.measurements), ports.noises

    def _offset(self, size: int, dt: float) -> Realization:
        model, terms = fit_weight(self._model, "model", size, dt)  # the loop's own part is -T
        if terms or self._model[4].size:
            raise ModelError("model must be stable and proper, as the closed loop is.")
        model = model.repeated(size) if model.D.size == 1 else model
        if len(model.D) != size:
            raise ModelError(f"model must have {size} outputs, one for each measurement.")
        return model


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
    at : {"both", "input", "output"}
        Where the factors enter the plant. "both" asks for the margin at each in turn.

    References
    ----------
    Seiler, Packard and Gahinet, *An introduction to disk margins*.
    """

    def __init__(
        self,
        gain: float | None = None,
        phase: float | None = None,
        *,
        at: Literal["both", "input", "output"] = "both",
    ) -> None:
        self.gain = None if gain is None else as_number(gain, "gain (in dB)", above=0)
        self.phase = None
        if phase is not None:
            self.phase = as_number(phase, "phase (in degrees)", above=0, below=180)
        self._at = as_choice(at, "at", ("both", "input", "output"))

    def _measures(self, ports: Ports, rate: float) -> list[Measure]:
        for_gain = 2 * math.tanh((self.gain or 0) * math.log(10) / 40)
        limit = max(for_gain, 2 * math.tan(math.radians(self.phase or 0) / 2)) or None
        wiring = ports.wiring
        places = {
            "input": (ports.efforts, ports.inputs(wiring.controls)),
            "output": (ports.outputs(wiring.measurements), ports.noises),
        }
        is_single = len(wiring.controls) == len(wiring.measurements) == 1
        chosen = list(places) if self._at == "both" else [self._at]
        measures: list[Measure] = []
        for place in chosen[: 1 if is_single else 2]:
            rows, columns = places[place]  # this part is -T, and S - I / 2 = I / 2 - T
            half = Realization.static(np.eye(len(rows)) / 2)
            measures.append(
                DiskMargin(
                    name="disk margin" + ("" if is_single else f" at the {place}s"),
                    limit=limit,
                    variables=len(rows) - 1,
                    channel=Channel(rows, columns, Realization.static(np.eye(1)), half),
                    dt=wiring.dt,
                )
            )
        return measures

    def __repr__(self) -> str:
        return f"Margins({_given(gain=self.gain, phase=self.phase)})"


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
        return f"Poles({_given(decay=self.decay, damping=self.damping)})"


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


def _given(**settings: float | None) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in settings.items() if value is not None)
