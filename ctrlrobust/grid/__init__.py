"""Power grids: case files, swing models and HVDC studies."""

from ctrlrobust.grid.case import Case, MachineData
from ctrlrobust.grid.machines import Machines
from ctrlrobust.grid.modes import Mode
from ctrlrobust.grid.readers.load import load_case
from ctrlrobust.grid.readers.tables import load_links
from ctrlrobust.grid.swing import SwingModel, swing_model

__all__ = [
    "Case",
    "MachineData",
    "Machines",
    "Mode",
    "SwingModel",
    "load_case",
    "load_links",
    "swing_model",
]
