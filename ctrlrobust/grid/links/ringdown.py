"""What a simulated fault shows."""

from dataclasses import dataclass

from ctrlrobust.linalg.types import Matrix, Vector
from ctrlrobust.runtime.results import Result, Table


@dataclass(frozen=True, eq=False, repr=False)
class RingDown(Result):
    """The response to a fault, and one mode's damping in it; see `simulate_fault`.

    Attributes
    ----------
    bus : int
        The bus of the fault.
    duration, dip : float
        The fault's length in seconds, and about the fraction of the voltage that it takes away.
    time : ndarray
        In seconds.
    link_power : ndarray
        A row for each link, in MW.
    speeds : ndarray
        A row for each of the model's machines: its deviation from the nominal frequency, in Hz.
    frequency, damping : float
        The mode's frequency in Hz and its damping ratio, as measured; NaN if it was not found.
    predicted_frequency, predicted_damping : float
        The same in the linear model.
    saturated : bool
        Whether a link's order reached its rating.
    failure : str or None
        Why nothing was measured, if so.
    """

    bus: int
    duration: float
    dip: float
    time: Vector
    link_power: Matrix
    speeds: Matrix
    frequency: float
    damping: float
    predicted_frequency: float
    predicted_damping: float
    saturated: bool
    failure: str | None

    @property
    def peak_power(self) -> Vector:
        """The largest power of each link, in MW."""
        return abs(self.link_power).max(axis=1)

    @property
    def description(self) -> str:
        """The fault and what followed, in plain sentences."""
        fault = (
            f"In a nonlinear simulation, a fault at bus {self.bus} takes about {self.dip:.0%} of "
            f"the voltage for {1000 * self.duration:g} ms."
        )
        predicted = f"{self.predicted_damping:.2%} at {self.predicted_frequency:.3f} Hz"
        outcome = self.failure or (
            f"The grid rings down with a damping of {self.damping:.2%} at {self.frequency:.3f} Hz."
        )
        limit = " A link reaches its rating." if self.saturated else ""
        return f"{fault}{limit} {outcome} The linear model predicts {predicted}."

    def __repr__(self) -> str:
        measured = "not measured" if self.failure else f"{self.damping:.2%}"
        return (
            f"RingDown(fault at bus {self.bus}, {self.predicted_frequency:.3f} Hz: damping "
            f"{measured}, predicted {self.predicted_damping:.2%})"
        )

    def _table(self) -> Table:
        rows = [
            ("frequency (Hz)", self.frequency, self.predicted_frequency),
            ("damping (%)", 100 * self.damping, 100 * self.predicted_damping),
        ]
        return Table(f"Fault at bus {self.bus}", rows, ("", "simulated", "linear"))
