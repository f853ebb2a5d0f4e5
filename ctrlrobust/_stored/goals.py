"""The former homes of the goals and measures of `tuning`."""

MOVED: list[tuple[str, str, str]] = [
    ("tuning.assessment", "design.assessment", "Judge Scores"),
    ("tuning.measures.channel", "design.measures.channel", "Channel Leak Realization"),
    ("tuning.measures.energy", "design.measures.energy", "Energy"),
    ("tuning.measures.peak", "design.measures.peak", "DiskMargin PeakGain"),
    (
        "tuning.measures.poles",
        "design.measures.poles",
        "ControllerDecay Growth LeastOfModes UserPoles",
    ),
    ("tuning.measures.structured", "design.measures.structured", "StructuredPeak"),
]
