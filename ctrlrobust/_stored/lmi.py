"""The former homes of the classes of `lmi`."""

from importlib import import_module
from typing import Any

MOVED: list[tuple[str, str, str]] = [
    ("lmi.analysis.bands", "lmi.certificates.bands", "BandCertificate BandProof"),
    ("lmi.analysis.certificate", "lmi.certificates.lyapunov", "LyapunovCertificate"),
    ("lmi.analysis.loop", "lmi.lft.m_delta", "Loop:MDelta"),
    ("lmi.analysis.loop", "_stored.lmi", "Structure:_RealStructure"),
    ("lmi.analysis.results", "lmi.results", "DecayRate RobustStability StabilityRadius"),
    (
        "lmi.dissipation.certificates",
        "lmi.certificates.performance",
        "FeedbackCertificate GainCertificate PolytopeCertificate",
    ),
    ("lmi.dissipation.inequality", "lmi.certificates.dissipation", "Multiplier"),
    (
        "lmi.dissipation.specification",
        "lmi.certificates.specification",
        "Specification:FeedbackSpecification",
    ),
]


class _RealStructure:
    """Becomes a `BlockStructure`. In version 0.1 every block was real, and padded to a square."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        module = import_module("ctrlrobust.models.structure")
        scalar, full = module.BlockKind.REAL_SCALAR, module.BlockKind.REAL_FULL
        kinds = tuple(scalar if is_scalar else full for is_scalar in state["scalar"])
        vars(self).update(shapes=state["shapes"], kinds=kinds, padded=True)
        self.__class__ = module.BlockStructure
