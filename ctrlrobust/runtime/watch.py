"""A deadline that also drives a progress bar, for searches of unknown length."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.runtime.notices import progress_bar


class _Watch(Deadline):
    """A search asks for the time before each solve, so each question counts as a step."""

    def __init__(self, time_limit: float | None, bar: Any) -> None:
        super().__init__(time_limit)
        self._bar = bar

    @property
    def expired(self) -> bool:
        self._bar.update()
        return super().expired


@contextmanager
def watch(time_limit: float | None, progress: bool | None, description: str) -> Iterator[Deadline]:
    """Yield the deadline of ``time_limit``, and count the steps that consult it on a bar."""
    with progress_bar(progress, description) as bar:
        yield _Watch(time_limit, bar)
