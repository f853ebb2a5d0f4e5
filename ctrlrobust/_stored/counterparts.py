"""The former homes of the classes of `counterparts`."""

MOVED: list[tuple[str, str, str]] = [
    ("counterparts.affine", "conic.sparse_affine", "Affine:SparseAffine"),
    ("counterparts.program", "conic.model", "Program:ConeModel"),
]
