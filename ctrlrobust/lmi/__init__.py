"""Robust stability and robust feedback, with certificates that can be checked again."""

from ctrlrobust.lmi.analysis.certificate import LyapunovCertificate
from ctrlrobust.lmi.analysis.decay import decay_rate
from ctrlrobust.lmi.analysis.radius import robust_stability, stability_radius
from ctrlrobust.lmi.analysis.results import DecayRate, RobustStability, StabilityRadius
from ctrlrobust.lmi.dissipation.certificates import (
    FeedbackCertificate,
    GainCertificate,
    PolytopeCertificate,
)
from ctrlrobust.lmi.feedback import (
    MaxRadiusFeedback,
    RobustFeedback,
    max_radius_feedback,
    robust_feedback,
)

__all__ = [
    "DecayRate",
    "FeedbackCertificate",
    "GainCertificate",
    "LyapunovCertificate",
    "MaxRadiusFeedback",
    "PolytopeCertificate",
    "RobustFeedback",
    "RobustStability",
    "StabilityRadius",
    "decay_rate",
    "max_radius_feedback",
    "robust_feedback",
    "robust_stability",
    "stability_radius",
]
