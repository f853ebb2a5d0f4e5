"""Goals on a step response."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

from ctrlrobust.checks import as_number
from ctrlrobust.design.measures.base import Measure
from ctrlrobust.design.measures.step import LargestValue, Overshoot, RiseTime, SettlingTime
from ctrlrobust.design.plants import Ports
from ctrlrobust.errors import ModelError
from ctrlrobust.models.interconnection import Signals
from ctrlrobust.tuning.goals import Goal, given_settings
from ctrlrobust.tuning.signals import (
    NamedPort,
    find_inputs,
    find_outputs,
    listed,
    references,
    responses,
)


class Step(Goal):
    """The overshoot, settling time and rise time of a step response.

    They are relative to the response's final value, as in `control.step_info`, and hold at every
    instant; in a sampled loop, at every sample. As the objective, ``Step()`` minimises the
    settling time.

    Parameters
    ----------
    inputs : name, index or list of them, optional
        Where the step enters, as for `Hinf`. By default at the reference r of ``u = K (r - y)``.
    outputs : name, index or list of them, optional
        By default the measurements. Each output is paired with the input in its place, or with
        the only one, and by default with its own reference.
    overshoot : float, optional
        The most, as a fraction: 0.05 is 5%. Less than 1e-6 counts as none.
    settling : float, optional
        The time from which the response must stay ``within`` its band.
    rise : float, optional
        The longest time from 10% to 90% of the final value.
    within : float
        The half width of that band, as a fraction of the final value.
    open
        As for `Hinf`.

    Examples
    --------
    >>> Step(overshoot=0.05, settling=0.6)
    Step(overshoot=0.05, settling=0.6)
    """

    def __init__(
        self,
        inputs: Signals = None,
        outputs: Signals = None,
        *,
        overshoot: float | None = None,
        settling: float | None = None,
        rise: float | None = None,
        within: float = 0.02,
        open: Signals = None,
    ) -> None:
        self._inputs, self._outputs, self._open = inputs, outputs, open
        self.overshoot = None
        if overshoot is not None:
            self.overshoot = as_number(overshoot, "overshoot (a fraction)", at_least=0, below=1)
        self.settling = None if settling is None else as_number(settling, "settling", above=0)
        self.rise = None if rise is None else as_number(rise, "rise", above=0)
        self._within = as_number(within, "within (a fraction)", at_least=1e-6, below=1)

    def _measures(self, ports: Ports, rate: float) -> list[Measure]:
        measures: list[Measure] = []
        for where, path in _paths(ports, self._pairs(ports)):
            if self.overshoot is not None:
                measures.append(Overshoot(name=f"overshoot{where}", limit=self.overshoot, **path))
            if self.settling is not None or (self.overshoot is None and self.rise is None):
                name = f"settling time to {100 * self._within:g}%{where}"
                measures.append(
                    SettlingTime(name=name, limit=self.settling, within=self._within, **path)
                )
            if self.rise is not None:
                measures.append(RiseTime(name=f"rise time{where}", limit=self.rise, **path))
        return measures

    def _pairs(self, ports: Ports) -> list[tuple[NamedPort, NamedPort]]:
        measured = responses(ports)
        outputs = measured if self._outputs is None else find_outputs(ports, self._outputs)
        inputs = references(ports) if self._inputs is None else find_inputs(ports, self._inputs)
        is_paired = ports.wiring.drawing is None  # a diagram's inputs need not be references
        own = dict(zip(measured, references(ports), strict=True)) if is_paired else {}
        if self._inputs is None and own.keys() >= set(outputs):
            return [(own[output], output) for output in outputs]
        if len(inputs) == 1 and (self._outputs is not None or len(outputs) == 1):
            return list(product(inputs, outputs))
        if None in (self._inputs, self._outputs) or len(inputs) != len(outputs):
            raise ModelError(
                f"{self!r} is ambiguous: it has the inputs {listed(inputs)} and the outputs "
                f"{listed(outputs)}. Name one input, or one for each output, and the outputs."
            )
        return list(zip(inputs, outputs, strict=True))

    def __repr__(self) -> str:
        limits = given_settings(overshoot=self.overshoot, settling=self.settling, rise=self.rise)
        return f"Step({limits})"


class StepPeak(Goal):
    """The largest magnitude that a signal reaches after a unit step, at any instant.

    Each output has a figure for a step in each input.

    Parameters
    ----------
    inputs : name, index or list of them, optional
        Where the step enters, as for `Hinf`: at a control it is a load. By default at the
        reference r of ``u = K (r - y)``.
    outputs : name, index or list of them, optional
        By default the measurements. The name of a control stands for the controller's output.
    at_most : float, optional
        The limit.
    open
        As for `Hinf`.
    """

    def __init__(
        self,
        inputs: Signals = None,
        outputs: Signals = None,
        *,
        at_most: float | None = None,
        open: Signals = None,
    ) -> None:
        self._inputs, self._outputs, self._open = inputs, outputs, open
        self.at_most = None if at_most is None else as_number(at_most, "at_most", above=0)

    def _measures(self, ports: Ports, rate: float) -> list[Measure]:
        inputs = references(ports) if self._inputs is None else find_inputs(ports, self._inputs)
        outputs = responses(ports) if self._outputs is None else find_outputs(ports, self._outputs)
        return [
            LargestValue(name=f"step peak{where}", limit=self.at_most, **path)
            for where, path in _paths(ports, product(inputs, outputs))
        ]

    def __repr__(self) -> str:
        return f"StepPeak({given_settings(at_most=self.at_most)})"


def _paths(
    ports: Ports, pairs: Iterable[tuple[NamedPort, NamedPort]]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the words and the ports of each path. A single loop's own response needs no words."""
    usual = None if ports.wiring.drawing else (references(ports), responses(ports))
    for source, target in pairs:
        where = "" if ([source], [target]) == usual else f" of {source.name} -> {target.name}"
        yield where, {"row": int(target.port), "column": int(source.port), "sign": source.sign}
