"""Write files so that a failure never leaves half of one behind."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ctrlrobust.errors import ModelError


def require_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `write_atomically` would fail on, and leave nothing behind."""
    with _draft(path) as (draft, _):
        draft.touch()


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Replace the file at ``path`` in one step, or leave it as it was."""
    with _draft(path) as (draft, target):
        with draft.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


@contextmanager
def _draft(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Yield a free name beside the target, and the target with its links resolved."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.parent / f".{secrets.token_hex(8)}.tmp"
    try:
        if os.fspath(path).endswith(("/", os.sep)) or (target.exists() and not target.is_file()):
            raise ModelError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        if not target.parent.is_dir():
            raise ModelError(f"Cannot write {path}: the folder {target.parent} does not exist.")
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ModelError(f"Cannot write {path}: {error.strerror}.") from error
