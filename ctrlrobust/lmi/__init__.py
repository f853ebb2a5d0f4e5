"""Robust stability and robust feedback, with certificates that can be checked again."""

from ctrlrobust.lmi.analysis.certificate import LyapunovCertificate
from ctrlrobust.lmi.analysis.decay import decay_rate
from ctrlrobust.lmi.analysis.radius import robust_stability, stability_radius
from ctrlrobust.lmi.analysis.results import DecayRate, RobustStability, StabilityRadius

__all__ = [
    "DecayRate",
    "LyapunovCertificate",
    "RobustStability",
    "StabilityRadius",
    "decay_rate",
    "robust_stability",
    "stability_radius",
]
