"""What a result was made from, so that a reviewer can make it again."""

import hashlib
import os
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import ctrlrobust

# The arguments of the study and of the command that may name files.
_FILES = (
    "case",
    "dynamics",
    "machines",
    "coordinates",
    "candidates",
    "outage_list",
    "contingencies",
    "design",
)


def provenance(arguments: Mapping[str, Any], command: str | None = None) -> dict[str, Any]:
    """Return the version, the seed, the command, and each input with the digest of its file.

    A bundled case has no digest. Nothing is known of data that was not passed as a path.
    """
    inputs = []
    for role in _FILES:
        given = arguments.get(role)
        for source in given if isinstance(given, list | tuple) else [given]:
            if isinstance(source, str | os.PathLike):
                path = os.fspath(source)
                inputs.append({"role": role, "path": path, "sha256": _digest(path)})
    seed = arguments.get("rng")
    return {
        "version": ctrlrobust.__version__,
        "seed": int(seed) if isinstance(seed, Integral) else None,
        "command": command,
        "inputs": inputs,
    }


def _digest(path: str) -> str | None:
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
