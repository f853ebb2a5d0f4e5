"""Feedback gains from samples of an uncertain plant, with a probabilistic guarantee."""

from ctrlrobust.scenario.feedback.design import scenario_feedback
from ctrlrobust.scenario.feedback.results import ScenarioDesign, Validation
from ctrlrobust.scenario.feedback.validation import validate

__all__ = ["ScenarioDesign", "Validation", "scenario_feedback", "validate"]
