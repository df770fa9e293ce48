"""Keeps each seed's `Trial` in a folder, as long as the generator and the toolbox stay the same."""

import functools
import hashlib
import os
import pickle
from importlib.metadata import version
from pathlib import Path

from trial import Trial, toolbox_of

PLANNING = ("test_*.py", "verdicts.py")  # the files here on which no truth depends


@functools.cache
def _digest(toolbox):
    files = sorted(Path(__file__).parent.rglob("*.py"))
    sources = [path.read_bytes() for path in files if not any(map(path.match, PLANNING))]
    stack = [version(package) for package in (toolbox, "pandas", "numpy")]
    return hashlib.sha256(repr([sources, stack]).encode()).hexdigest()[:12]


def kept_trial(seed, folder):
    path = Path(folder, _digest(toolbox_of(seed)), f"{seed}.pickle")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(Trial(seed)))
        draft.replace(path)
    return pickle.loads(path.read_bytes())
