"""The former homes of the classes of `grid`."""

MOVED: list[tuple[str, str, str]] = [
    ("grid.rotors", "grid.classical.rotors", "Rotors"),
    ("grid.sampling", "grid.classical.sampler", "Grid:NetworkLinearization SwingSampler"),
    ("grid.study.comparison", "grid.hvdc.comparison", "ModeShift"),
    ("grid.study.plant", "grid.hvdc.links", "LinkedGrid"),
    ("grid.study.results", "grid.hvdc.results", "Link"),
]
