"""Output that appears whole or not at all."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from pypsa_upgrade.errors import UpgradeError


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """A draft to write a file or a folder to. It takes the place of `path` if all goes well."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise UpgradeError(f"Cannot write {path}: the folder {target.parent} does not exist")
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=target.parent) as folder:
        draft, old = Path(folder) / f"new{target.suffix}", Path(folder) / "old"
        yield draft
        if target.exists():
            if target.is_dir() != draft.is_dir():
                raise UpgradeError(
                    f"Cannot write {path}: it is a {'folder' if target.is_dir() else 'file'}"
                )
            shutil.copymode(target, draft)
        if target.is_dir():  # a folder cannot be replaced in one step
            target.rename(old)
        try:
            draft.replace(target)
        except BaseException:
            if old.exists():
                old.rename(target)
            raise
