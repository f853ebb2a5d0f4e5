"""Robust stability and robust feedback, with certificates that can be checked again."""

from ctrlrobust.lmi.certificates.band_h2 import BandH2Certificate
from ctrlrobust.lmi.certificates.bands import BandCertificate
from ctrlrobust.lmi.certificates.constant_feedback import ConstantFeedbackCertificate
from ctrlrobust.lmi.certificates.iqc import IQCCertificate
from ctrlrobust.lmi.certificates.lyapunov import LyapunovCertificate
from ctrlrobust.lmi.certificates.performance import (
    FeedbackCertificate,
    GainCertificate,
    PolytopeCertificate,
)
from ctrlrobust.lmi.certificates.pieces import PiecewiseCertificate
from ctrlrobust.lmi.certificates.piecewise_h2 import PiecewiseH2Certificate
from ctrlrobust.lmi.certificates.region import RegionCertificate
from ctrlrobust.lmi.counterpart import robust_lmi
from ctrlrobust.lmi.feedback import (
    MaxRadiusFeedback,
    RobustFeedback,
    max_radius_feedback,
    robust_feedback,
)
from ctrlrobust.lmi.iqc.periodic import PeriodicSignal, PiecewiseLinear
from ctrlrobust.lmi.mu_plot import MuBounds, mu_bounds
from ctrlrobust.lmi.performance.results import RobustPerformance, WorstCaseNorm
from ctrlrobust.lmi.regional.results import AntiWindup, AttractionRegion
from ctrlrobust.lmi.results import DecayRate, RobustStability, StabilityRadius
from ctrlrobust.lmi.saturation import anti_windup, attraction_region
from ctrlrobust.lmi.solve import solve_lmi
from ctrlrobust.lmi.stability import decay_rate, robust_stability, stability_radius
from ctrlrobust.lmi.worst_case import robust_performance, worst_case_h2, worst_case_hinf

__all__ = [
    "AntiWindup",
    "AttractionRegion",
    "BandCertificate",
    "BandH2Certificate",
    "ConstantFeedbackCertificate",
    "DecayRate",
    "FeedbackCertificate",
    "GainCertificate",
    "IQCCertificate",
    "LyapunovCertificate",
    "MaxRadiusFeedback",
    "MuBounds",
    "PeriodicSignal",
    "PiecewiseCertificate",
    "PiecewiseH2Certificate",
    "PiecewiseLinear",
    "PolytopeCertificate",
    "RegionCertificate",
    "RobustFeedback",
    "RobustPerformance",
    "RobustStability",
    "StabilityRadius",
    "WorstCaseNorm",
    "anti_windup",
    "attraction_region",
    "decay_rate",
    "max_radius_feedback",
    "mu_bounds",
    "robust_feedback",
    "robust_lmi",
    "robust_performance",
    "robust_stability",
    "solve_lmi",
    "stability_radius",
    "worst_case_h2",
    "worst_case_hinf",
]
