"""Tune PID, lead-lag and fixed-order controllers, with a guarantee or a certificate."""

from ctrlrobust.tuning.certificate import TuningCertificate
from ctrlrobust.tuning.controllers.classical import PI, PID, LeadLag
from ctrlrobust.tuning.controllers.custom import Custom
from ctrlrobust.tuning.controllers.diagonal import Diagonal
from ctrlrobust.tuning.controllers.fixed_order import FixedOrder
from ctrlrobust.tuning.controllers.scheduled import Scheduled
from ctrlrobust.tuning.design import tune
from ctrlrobust.tuning.diagram import Diagram
from ctrlrobust.tuning.goals import (
    H2,
    Complementary,
    Effort,
    Hinf,
    Margins,
    Poles,
    Sensitivity,
    Tracking,
)
from ctrlrobust.tuning.results import GoalResult, TunedController, UnmetGoalsError
from ctrlrobust.tuning.step_goals import Step, StepPeak
from ctrlrobust.tuning.validation import TuningValidation

__all__ = [
    "H2",
    "PI",
    "PID",
    "Complementary",
    "Custom",
    "Diagonal",
    "Diagram",
    "Effort",
    "FixedOrder",
    "GoalResult",
    "Hinf",
    "LeadLag",
    "Margins",
    "Poles",
    "Scheduled",
    "Sensitivity",
    "Step",
    "StepPeak",
    "Tracking",
    "TunedController",
    "TuningCertificate",
    "TuningValidation",
    "UnmetGoalsError",
    "tune",
]
