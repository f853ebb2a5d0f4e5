"""The error for specifications that no law meets."""

import math

from ctrlrobust.errors import InfeasibleError


class SpecificationError(InfeasibleError):
    """No law of the family meets the specifications.

    Attributes
    ----------
    scale : float
        They can be met if the uncertainty shrinks about its center to this share of its size.
        Zero if no shrinking is enough.
    """

    def __init__(self, message: str, scale: float = 0.0) -> None:
        super().__init__(message)
        self.scale = scale


def must_shrink(scale: float, failure: str) -> SpecificationError:
    """Return the error for specifications that hold only with this share of the uncertainty."""
    if scale <= 0:
        return SpecificationError(
            f"{failure}, however far the disturbance set shrinks. Relax them."
        )
    step = 10 ** (math.floor(math.log10(scale)) - 3)
    share = 100 * math.floor(scale / step * (1 + 1e-12)) * step
    return SpecificationError(
        f"{failure}. The disturbance set must shrink to {share:.4g}% of its size.", scale
    )
