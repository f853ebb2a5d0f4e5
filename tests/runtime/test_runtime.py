import math

import pytest

from ctrlrobust import MissingExtraError, ModelError
from ctrlrobust.runtime.imports import require_extra
from ctrlrobust.runtime.limits import Deadline
from ctrlrobust.runtime.notices import progress_bar


def test_deadlines():
    assert Deadline(0).expired
    assert Deadline().remaining == math.inf
    with pytest.raises(ModelError, match="time_limit"):
        Deadline(math.nan)


def test_a_missing_extra_gives_the_install_command():
    with pytest.raises(MissingExtraError, match=r'pip install "ctrlrobust\[qics\]"'):
        require_extra("not_installed_anywhere", "qics", "The entropy bound")


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_is_shown_off_a_terminal_only_when_asked(progress, shown, capsys):
    with progress_bar(progress, "Sampling", total=1) as bar:
        bar.update()
    assert ("Sampling" in capsys.readouterr().err) == shown
