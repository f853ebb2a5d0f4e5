"""The sizes, names and time base of an uncertain system, spelled as in python-control."""

from typing import TYPE_CHECKING, Any

import control

from ctrlrobust.errors import ModelError
from ctrlrobust.models.systems import FrozenStateSpace, Timebase, with_matrices

_ONE_PLANT = "Pass its nominal, or a plant from its at or sample."
_BODE = f"For a family of responses, call its plot_bode or plot_step. {_ONE_PLANT}"
# What python-control's functions first ask of a system, and what to do instead.
_ADVICE = {
    **dict.fromkeys(("isctime", "isdtime"), f"For c2d, call its discretize. {_BODE}"),
    **dict.fromkeys(("plot_phase", "plot_magnitude", "frequency_response", "response"), _BODE),
    **dict.fromkeys(("A", "B", "C", "D", "poles", "zeros", "dcgain", "damp"), _ONE_PLANT),
    "state_index": "Connect it by ctrlrobust's interconnect or feedback.",
}


class _NotOneSystem(ModelError, AttributeError):
    """An attribute that only a known system has. ``hasattr`` still answers False."""


class NamedSignals:
    """Answers for the nominal system."""

    nominal: control.StateSpace

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _ADVICE:
                raise _NotOneSystem(
                    f"This system is uncertain, but python-control's functions and {name!r} need "
                    f"one known system. {_ADVICE[name]}"
                )
            return object.__getattribute__(self, name)  # raises the usual error

    @property
    def nstates(self) -> int:
        """The number of states."""
        return int(self.nominal.nstates)

    @property
    def ninputs(self) -> int:
        """The number of inputs."""
        return int(self.nominal.ninputs)

    @property
    def noutputs(self) -> int:
        """The number of outputs."""
        return int(self.nominal.noutputs)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.noutputs, self.ninputs

    @property
    def dt(self) -> Timebase:
        """The sampling time: 0 in continuous time."""
        dt: Timebase = self.nominal.dt
        return dt

    @property
    def name(self) -> str:
        """The name of the system."""
        return str(self.nominal.name)

    @property
    def state_labels(self) -> list[str]:
        """The names of the states."""
        return list(self.nominal.state_labels)

    @property
    def input_labels(self) -> list[str]:
        """The names of the inputs."""
        return list(self.nominal.input_labels)

    @property
    def output_labels(self) -> list[str]:
        """The names of the outputs."""
        return list(self.nominal.output_labels)

    def update_names(self, **names: Any) -> None:
        """Rename the system or its signals in place, as python-control's method does.

        Parameters
        ----------
        **names
            Any of ``name``, ``inputs``, ``outputs`` and ``states``.
        """
        if names:
            renamed = with_matrices(self.nominal)
            try:
                renamed.update_names(**names)
            except (TypeError, ValueError) as error:
                raise ModelError(f"The names are not valid: {error}") from error
            vars(self)["nominal"] = FrozenStateSpace(renamed)
