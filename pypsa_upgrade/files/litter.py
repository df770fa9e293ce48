"""The files that Finder, Explorer and Dolphin leave in any folder that they show."""

from pathlib import Path

NAMES = {".ds_store", "thumbs.db", "desktop.ini", ".directory", ".localized"}


def contents(folder: Path) -> list[Path]:
    """Without those files. On a foreign disk, macOS keeps a file's attributes in `._name`."""
    return [
        path
        for path in sorted(folder.iterdir())
        if not (path.is_file() and (path.name.lower() in NAMES or path.name.startswith("._")))
    ]
