"""Where to put actuators, sensors and links, judged by Gramians or by closed-loop cost."""

from ctrlrobust.placement.constraints import Budget, Forbid, Quota, Require, TerminalLimit
from ctrlrobust.placement.place import (
    actuator_scores,
    place_actuators,
    place_actuators_and_sensors,
    place_links,
    place_sensors,
)
from ctrlrobust.placement.result import JointPlacement, LinkPlacement, Placement

__all__ = [
    "Budget",
    "Forbid",
    "JointPlacement",
    "LinkPlacement",
    "Placement",
    "Quota",
    "Require",
    "TerminalLimit",
    "actuator_scores",
    "place_actuators",
    "place_actuators_and_sensors",
    "place_links",
    "place_sensors",
]
