"""The former homes of the classes of `counterparts` and `wasserstein`."""

MOVED: list[tuple[str, str, str]] = [
    ("counterparts.affine", "conic.sparse_affine", "Affine:SparseAffine"),
    ("counterparts.program", "conic.model", "Program:ConeModel"),
    ("counterparts.purified.problem", "counterparts.purified.problem", "Problem:LawProblem"),
    (
        "counterparts.purified.specification",
        "counterparts.purified.specification",
        "Limits:TrajectoryLimits",
    ),
    ("wasserstein.bundle", "wasserstein.bundle", "Descent:BundleResult"),
]
