"""The former homes of the classes of `grid`."""

MOVED: list[tuple[str, str, str]] = [
    ("grid.rotors", "grid.classical.rotors", "Rotors"),
    ("grid.sampling", "grid.classical.sampler", "Grid:NetworkLinearization SwingSampler"),
    ("grid.study.comparison", "grid.hvdc.comparison", "ModeShift"),
    ("grid.study.plant", "_stored.linked_grid", "LinkedGrid"),
    ("grid.hvdc.links", "_stored.linked_grid", "LinkedGrid"),
    ("grid.hvdc.weights", "grid.conditions", "CostWeights"),
    ("grid.study.results", "grid.hvdc.fields", "Link"),
    ("grid.hvdc.results", "grid.hvdc.fields", "Alternative Link"),
]
