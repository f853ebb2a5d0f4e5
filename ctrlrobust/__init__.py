"""Uncertain models, controller tuning, robustness proofs and actuator placement for python-control.

The models, the main functions and the errors are named here. The rest is in the packages `lmi`,
`tuning`, `placement`, `scenario`, `counterparts`, `wasserstein`, `multiagent` and `grid`. Each
loads on first use, so importing ctrlrobust takes no time.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ctrlrobust import _stored
from ctrlrobust.errors import (
    CaseFileError,
    CtrlRobustError,
    CtrlRobustWarning,
    InconclusiveError,
    InfeasibleError,
    MissingExtraError,
    ModelError,
)

__version__ = "0.3.0.dev0"

_stored.register()

__all__ = [
    "CaseFileError",
    "ComplexBlock",
    "CtrlRobustError",
    "CtrlRobustWarning",
    "Dynamics",
    "FullBlock",
    "InconclusiveError",
    "InfeasibleError",
    "MissingExtraError",
    "ModelError",
    "Nonlinearity",
    "Parameter",
    "PolytopicSystem",
    "ScalarBlock",
    "UncertainSystem",
    "actuator_scores",
    "append",
    "counterparts",
    "deadzone",
    "delay",
    "feedback",
    "fit_weight",
    "grid",
    "interconnect",
    "lmi",
    "multiagent",
    "place_actuators",
    "place_sensors",
    "placement",
    "robust_feedback",
    "robust_stability",
    "saturation",
    "scenario",
    "scenario_feedback",
    "ss",
    "stability_radius",
    "tf",
    "tune",
    "tuning",
    "wasserstein",
]

_HOMES = {
    "lmi": ("robust_feedback", "robust_stability", "stability_radius"),
    "models": (
        "ComplexBlock",
        "Dynamics",
        "FullBlock",
        "Nonlinearity",
        "Parameter",
        "PolytopicSystem",
        "ScalarBlock",
        "UncertainSystem",
        "append",
        "deadzone",
        "delay",
        "feedback",
        "fit_weight",
        "interconnect",
        "saturation",
        "ss",
        "tf",
    ),
    "placement": ("actuator_scores", "place_actuators", "place_sensors"),
    "scenario": ("scenario_feedback",),
    "tuning": ("tune",),
}

if TYPE_CHECKING:
    from ctrlrobust import (
        counterparts,
        grid,
        lmi,
        multiagent,
        placement,
        scenario,
        tuning,
        wasserstein,
    )
    from ctrlrobust.lmi import robust_feedback, robust_stability, stability_radius
    from ctrlrobust.models import (
        ComplexBlock,
        Dynamics,
        FullBlock,
        Nonlinearity,
        Parameter,
        PolytopicSystem,
        ScalarBlock,
        UncertainSystem,
        append,
        deadzone,
        delay,
        feedback,
        fit_weight,
        interconnect,
        saturation,
        ss,
        tf,
    )
    from ctrlrobust.placement import actuator_scores, place_actuators, place_sensors
    from ctrlrobust.scenario import scenario_feedback
    from ctrlrobust.tuning import tune
else:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        if name in __all__:
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
