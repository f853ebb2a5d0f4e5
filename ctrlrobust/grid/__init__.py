"""Power grids: case files, classical and detailed models, and HVDC studies."""

from ctrlrobust.grid.case import Case, MachineData
from ctrlrobust.grid.classical.model import SwingModel
from ctrlrobust.grid.classical.swing import swing_model
from ctrlrobust.grid.detailed.model import DetailedModel, detailed_model
from ctrlrobust.grid.hvdc.comparison import ModeShift
from ctrlrobust.grid.hvdc.fields import Alternative, Link
from ctrlrobust.grid.hvdc.results import HVDCPlacement, HVDCStudy
from ctrlrobust.grid.hvdc.siting import hvdc_placement
from ctrlrobust.grid.hvdc.study import hvdc_study
from ctrlrobust.grid.hvdc.verdict import ConditionDamping, ContingencyDamping, DampingVerdict
from ctrlrobust.grid.linear import LinearGrid
from ctrlrobust.grid.links.dynamics import LinkModel
from ctrlrobust.grid.links.margins import LinkMargins, link_margins
from ctrlrobust.grid.links.ringdown import RingDown
from ctrlrobust.grid.links.simulation import simulate_fault
from ctrlrobust.grid.machines import Machines
from ctrlrobust.grid.modes import Mode
from ctrlrobust.grid.readers.load import load_case
from ctrlrobust.grid.readers.tables import load_links

__all__ = [
    "Alternative",
    "Case",
    "ConditionDamping",
    "ContingencyDamping",
    "DampingVerdict",
    "DetailedModel",
    "HVDCPlacement",
    "HVDCStudy",
    "LinearGrid",
    "Link",
    "LinkMargins",
    "LinkModel",
    "MachineData",
    "Machines",
    "Mode",
    "ModeShift",
    "RingDown",
    "SwingModel",
    "detailed_model",
    "hvdc_placement",
    "hvdc_study",
    "link_margins",
    "load_case",
    "load_links",
    "simulate_fault",
    "swing_model",
]
