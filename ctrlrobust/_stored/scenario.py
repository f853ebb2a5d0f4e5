"""The former homes of the classes of `scenario`."""

MOVED: list[tuple[str, str, str]] = [
    ("scenario.cones", "conic.checked.cones", "Rows:LinearCone Lorentz Matrices"),
    (
        "scenario.constraints",
        "scenario.programs.constraints",
        "Equality Linear SecondOrderCone Semidefinite",
    ),
    ("scenario.feedback.goal", "scenario.feedback.specification", "Goal:Specification"),
    ("scenario.feedback.plants", "scenario.feedback.batch", "Shape"),
    ("scenario.guarantee", "scenario.theory.guarantee", "Guarantee"),
    ("scenario.program", "scenario.programs.program", "ScenarioProgram"),
    ("scenario.results", "scenario.programs.results", "FastSolution ScenarioSolution Tradeoff"),
    ("scenario.risk", "scenario.theory.risk", "RiskEstimate"),
    ("scenario.statement", "scenario.programs.problem_data", "Statement:ProblemData"),
]
