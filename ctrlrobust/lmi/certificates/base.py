"""The check that every certificate shares."""

import numpy as np

from ctrlrobust.runtime.results import Result

# What a field raises if it has the wrong type or shape, or is not finite.
_MALFORMED = ArithmeticError, AttributeError, LookupError, TypeError, ValueError


class Certificate(Result):
    """A proof that can be checked apart from the search that found it."""

    def verify(self, *, exact: bool = False) -> bool:
        """Check the proof again, from the model's matrices and with no solver.

        Parameters
        ----------
        exact : bool
            By default the check is in floating point, with a bound on every rounding error, and
            integers decide only what that leaves open. If true it is all in integer arithmetic,
            which is slow beyond a few hundred states.

        Returns
        -------
        bool
            True only if the proof holds.
        """
        return self._holds(exact=exact, exact_fallback=True)

    def _holds(self, *, exact: bool = False, exact_fallback: bool = False) -> bool:
        """Check the proof. A search does without the exact fallback: it wants room to spare."""
        try:
            with np.errstate(all="ignore"):
                return self._check(exact, exact_fallback)
        except _MALFORMED:
            return False

    def _check(self, exact: bool, exact_fallback: bool) -> bool:
        """Rebuild the inequalities from what is claimed, and tell whether they all hold."""
        raise NotImplementedError
