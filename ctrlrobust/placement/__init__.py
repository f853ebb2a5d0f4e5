"""Where to put actuators, sensors and links, judged by Gramians."""

from ctrlrobust.placement.constraints import Budget, Forbid, Quota, Require, TerminalLimit
from ctrlrobust.placement.place import actuator_scores, place_actuators, place_links, place_sensors
from ctrlrobust.placement.result import LinkPlacement, Placement

__all__ = [
    "Budget",
    "Forbid",
    "LinkPlacement",
    "Placement",
    "Quota",
    "Require",
    "TerminalLimit",
    "actuator_scores",
    "place_actuators",
    "place_links",
    "place_sensors",
]
