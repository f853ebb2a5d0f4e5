import pytest

import ctrlrobust as cr


@pytest.fixture(scope="session")
def new_england():
    return cr.grid.hvdc_study("case39", links=3, rng=0, time_limit=None)
