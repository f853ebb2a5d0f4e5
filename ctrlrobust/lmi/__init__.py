"""Robust stability and robust feedback, with certificates that can be checked again."""

from ctrlrobust.lmi.analysis.bands import BandCertificate
from ctrlrobust.lmi.analysis.certificate import LyapunovCertificate
from ctrlrobust.lmi.analysis.decay import decay_rate
from ctrlrobust.lmi.analysis.radius import robust_stability, stability_radius
from ctrlrobust.lmi.analysis.results import DecayRate, RobustStability, StabilityRadius
from ctrlrobust.lmi.counterpart import robust_lmi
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
from ctrlrobust.lmi.worst_case import WorstCaseNorm, worst_case_h2, worst_case_hinf

__all__ = [
    "BandCertificate",
    "DecayRate",
    "FeedbackCertificate",
    "GainCertificate",
    "LyapunovCertificate",
    "MaxRadiusFeedback",
    "PolytopeCertificate",
    "RobustFeedback",
    "RobustStability",
    "StabilityRadius",
    "WorstCaseNorm",
    "decay_rate",
    "max_radius_feedback",
    "robust_feedback",
    "robust_lmi",
    "robust_stability",
    "stability_radius",
    "worst_case_h2",
    "worst_case_hinf",
]
