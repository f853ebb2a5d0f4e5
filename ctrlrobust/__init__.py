"""Actuator placement, robust stability proofs and scenario design for python-control."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": "CtrlRobustError ModelError CaseFileError InfeasibleError InconclusiveError "
    "MissingExtraError CtrlRobustWarning",
    "models": "UncertainSystem PolytopicSystem FullBlock ScalarBlock",
    "placement": "actuator_scores place_actuators place_sensors",
    "lmi": "stability_radius robust_stability robust_feedback",
    "scenario": "scenario_feedback",
}
_PACKAGES = ("counterparts", "grid", "lmi", "multiagent", "placement", "scenario", "wasserstein")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
