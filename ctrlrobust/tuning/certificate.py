"""The proof that a controller meets its goals on every plant of an uncertain system."""

from dataclasses import dataclass
from typing import Any, Self

from ctrlrobust.lmi.certificates.base import Certificate
from ctrlrobust.lmi.certificates.iqc import IQCCertificate


class ProvedClaim(str):
    """A sentence that knows the proof from which it was written. Edited, it is a plain string."""

    proof: Certificate

    def __new__(cls, text: str, proof: Certificate) -> Self:
        claim = super().__new__(cls, text)
        claim.proof = proof
        return claim

    def __reduce__(self) -> tuple[Any, ...]:
        return ProvedClaim, (str(self), self.proof)


@dataclass(frozen=True, eq=False, repr=False)
class TuningCertificate(Certificate):
    """A proof for each goal of a design. Print it for what they claim.

    Attributes
    ----------
    claims : tuple of str
        What is proved, of every constant value of the parameters and all unmodelled dynamics.
    proofs : tuple
        The certificate of each claim. Its ``system`` is the part of the uncertain closed loop
        that the goal is about, with the goal's weight.
    """

    claims: tuple[str, ...]
    proofs: tuple[Certificate, ...]

    def verify(self, *, exact: bool = False) -> bool:
        """Check every proof again, with no solver.

        Parameters
        ----------
        exact : bool
            Whether to check in integer arithmetic alone. By default the check is in floating
            point, with a bound on every rounding error.

        Returns
        -------
        bool
            True only if all the proofs hold, and each claim is the one that its proof makes.
        """
        pairs = zip(self.claims, self.proofs, strict=False)
        return 0 < len(self.claims) == len(self.proofs) and all(
            isinstance(claim, ProvedClaim) and claim.proof is proof and proof.verify(exact=exact)
            for claim, proof in pairs
        )

    def __getstate__(self) -> tuple[tuple[str, ...], tuple[Certificate, ...]]:
        return self.claims, self.proofs

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):  # version 0.2 stored plain strings
            state = (
                tuple(map(ProvedClaim, state["claims"], state["proofs"], strict=True)),
                state["proofs"],
            )
        vars(self).update(claims=state[0], proofs=state[1])

    def __str__(self) -> str:
        claims = [claim for claim in self.claims if not claim.startswith("the loop is stable")]
        varies = any(isinstance(proof, IQCCertificate) for proof in self.proofs)
        which = "constant in time" + " unless they have a rate" * varies
        return (
            f"Proved for every plant of the model, with parameters that are {which}: "
            f"{'; '.join(['the loop is stable', *claims])}."
        )

    def __repr__(self) -> str:
        return f"<TuningCertificate: {'; '.join(self.claims)}>"
