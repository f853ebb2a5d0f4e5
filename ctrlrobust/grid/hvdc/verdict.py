"""Whether the links meet the damping criterion: nominally, in each condition and in samples."""

from dataclasses import dataclass

from ctrlrobust.runtime.results import Result


@dataclass(frozen=True)
class ConditionDamping(Result):
    """The least damping ratio in the band in one operating condition, with nominal inertia.

    Attributes
    ----------
    name : str
        The operating point, the loading and the open branch.
    open_loop, closed_loop : float
        Without the links, and with them at the worst delay.
    stable : bool
        Whether the grid with links has no new unstable pole.
    frequency : float or None
        That of the mode whose damping is ``closed_loop``, in Hz.
    outside : (float, float) or None
        The frequency and the damping ratio of the weakest mode outside the band, with the links.
    stable_without_links : bool
        Whether the grid without links has no such pole.
    contingency : str or None
        The name of its outage, if it has one.
    """

    name: str
    open_loop: float
    closed_loop: float
    stable: bool
    frequency: float | None = None
    outside: tuple[float, float] | None = None
    stable_without_links: bool = True
    contingency: str | None = None


@dataclass(frozen=True)
class ContingencyDamping(Result):
    """How the links fare after one contingency, in its worst operating point and loading.

    Attributes
    ----------
    name : str
        The contingency's name in its file, or else its elements.
    status : str
        ``"met"``, ``"not met"``, ``"unstable"`` or ``"no operating point"``.
    damping, frequency : float or None
        The least damping ratio in the band, at the worst delay, and that mode's frequency in Hz.
        Both are None without an operating point. With no mode in the band, they are 1 and None.
    open_loop : float or None
        The least damping ratio in the band without the links, in the same condition.
    condition : str
        That operating point and loading.
    note : str
        What else the contingency does, which mode is unstable, or why there is no operating point.
    """

    name: str
    status: str
    damping: float | None
    frequency: float | None
    open_loop: float | None
    condition: str
    note: str


@dataclass(frozen=True, kw_only=True)
class DampingVerdict(Result):
    """Whether the links meet the damping criterion.

    The three figures are the least damping ratio in the band, which is 1 if no mode lies there.

    Attributes
    ----------
    band : (float, float)
        The criterion's frequencies, in Hz.
    required : float
        The damping ratio that it asks for.
    open_loop : float
        On the nominal grid, without the links.
    closed_loop : float
        On the nominal grid with the links, at the worst delay that is common to them.
    guaranteed : float
        On a new sampled grid, with the risk and the confidence of the study's guarantee.
    unstable_samples : int
        How many of the held-out grids are unstable. One is enough to miss the criterion.
    delay : float
        That worst delay, in seconds.
    breaches : tuple of str
        How else the nominal grid fails, in plain sentences: by a mode that escapes from the band,
        one outside it that falls noticeably and ends below the criterion, or a new unstable pole.
    unstable_poles : tuple of float
        The real poles, in 1/s, that do not decay without the links either. They are not counted.
    conditions : tuple of ConditionDamping
        The figures for each operating point, loading and outage, if there are several.
    failed_conditions : tuple of str
        The conditions that have no operating point. One is enough to miss the criterion.
    contingencies : tuple of ContingencyDamping
        A row for each outage, the worst first.
    frequency : float or None
        That of the mode whose damping is ``closed_loop``, in Hz.
    missed_samples : int or None
        How many of the held-out grids miss the criterion, the unstable ones included.
    met_without_links : bool
        Whether the grid passes all the same tests with no link at all.
    explanation : tuple of str
        For a miss: its mode, the grids in which it occurs, and what would help.
    """

    band: tuple[float, float]
    required: float
    open_loop: float
    closed_loop: float
    guaranteed: float
    unstable_samples: int
    delay: float
    breaches: tuple[str, ...]
    unstable_poles: tuple[float, ...]
    conditions: tuple[ConditionDamping, ...]
    failed_conditions: tuple[str, ...]
    contingencies: tuple[ContingencyDamping, ...] = ()
    frequency: float | None = None
    missed_samples: int | None = None
    met_without_links: bool = False
    explanation: tuple[str, ...] = ()

    @property
    def met_nominally(self) -> bool:
        """Whether the nominal grid meets the criterion at every delay, with no breach."""
        return self.closed_loop >= self.required and not self.breaches

    @property
    def met(self) -> bool:
        """Whether, besides, it is guaranteed, and every condition has been solved and meets it."""
        listed = all(each.stable and each.closed_loop >= self.required for each in self.conditions)
        promised = self.guaranteed >= self.required and not self.unstable_samples
        return self.met_nominally and listed and promised and not self.failed_conditions
