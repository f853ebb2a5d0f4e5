"""The former homes of the classes of `scenario`."""

MOVED: list[tuple[str, str, str]] = [
    ("scenario.cones", "conic.checked.cones", "Rows:LinearCone Lorentz Matrices"),
    (
        "scenario.constraints",
        "scenario.programs.constraints",
        "Equality Linear SecondOrderCone Semidefinite",
    ),
    ("scenario.feedback.goal", "scenario.feedback.specification", "Goal:Specification"),
    ("scenario.feedback.batch", "scenario.feedback.scenarios", "Shape"),
    ("scenario.feedback.plants", "scenario.feedback.scenarios", "Shape"),
    ("scenario.guarantee", "risk.guarantee", "Guarantee"),
    ("scenario.program", "scenario.programs.program", "ScenarioProgram"),
    ("scenario.results", "scenario.programs.results", "FastSolution ScenarioSolution Tradeoff"),
    ("scenario.risk", "risk.estimate", "RiskEstimate"),
    ("scenario.statement", "scenario.programs.problem_data", "Statement:ProblemData"),
    (
        "scenario.theory.bounds",
        "risk.bounds",
        "binomial_limits fast_sample_sizes fast_violation_level max_discarded "
        "posterior_violation_level sample_size violation_level",
    ),
    ("scenario.theory.guarantee", "risk.guarantee", "Guarantee"),
    ("scenario.theory.risk", "risk.estimate", "RiskEstimate"),
    ("scenario.theory.theorems", "risk.theorems", "Removal"),
]
