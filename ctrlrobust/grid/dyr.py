"""What a .dyr file holds beyond classical machines. None of this needs ANDES."""

import re
from collections import Counter
from collections.abc import Iterable
from importlib.util import find_spec

import numpy as np
from pypower.idx_gen import GEN_BUS, GEN_STATUS, MBASE, PG

from ctrlrobust.grid.case import Case, DynamicRecord
from ctrlrobust.grid.wording import counted, named

# Models of loads end in these letters, and name a load in the way that others name a generator.
_LOAD_MODEL = re.compile(r"USRLOD|(?!GEN)\w{4}(BL|OW|ZN|AR|AL)(U\d)?")


def is_load_model(name: str) -> bool:
    """Return whether a model describes loads, or relays that shed them."""
    return bool(_LOAD_MODEL.fullmatch(name))


def andes_installed() -> bool:
    """Return whether ANDES can be imported, without importing it."""
    try:
        return find_spec("andes") is not None
    except ImportError, ValueError:
        return False


def detailed_records(case: Case) -> list[DynamicRecord]:
    """Return the records of generators in service, other than those of classical machines."""
    return [
        record
        for record in case.dynamics
        if record.row is not None
        and case.gen[record.row, GEN_STATUS] > 0
        and record.model != "GENCLS"
    ]


def has_detailed_models(case: Case) -> bool:
    """Return whether a classical model would drop something from the case's .dyr file."""
    return bool(detailed_records(case))


def dropped_by_classical(case: Case) -> tuple[str, ...]:
    """Say which models of the .dyr file a classical model lacks, if any."""
    if not (records := detailed_records(case)):
        return ()
    counts = Counter(record.model for record in records).most_common()
    return (
        f"The classical model drops the dynamics of {', '.join(f'{n} {m}' for m, n in counts)}, "
        f"which belong to {units(case, (record.row for record in records))}.",
    )


def units(case: Case, rows: Iterable[int | None]) -> str:
    """Name some generators, given as rows of ``gen``, with their buses and their size.

    That is their output, or the rating of compensators and condensers, which have none.
    """
    gen = case.gen[sorted({row for row in rows if row is not None})]
    megawatts = np.abs(gen[:, PG]).sum()
    size = f"with {megawatts:.0f} MW"
    if megawatts < 0.5:
        size = f"rated {gen[:, MBASE].sum():.0f} MVA"
    return f"{counted(len(gen), 'unit')} {size}, at {named('bus', gen[:, GEN_BUS])}"
