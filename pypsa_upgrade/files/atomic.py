"""Output that appears whole or not at all."""

import os
import secrets
import shutil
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
    with _draft_folder(target.parent) as folder:
        draft, old = folder / f"new{target.suffix}", folder / "old"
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


@contextmanager
def _draft_folder(parent: Path) -> Iterator[Path]:
    """Not tempfile's, which is private: on Windows, what is moved out of it stays so."""
    folder = parent / f".draft-{secrets.token_hex(4)}"
    folder.mkdir(0o777 if os.name == "nt" else 0o700)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
