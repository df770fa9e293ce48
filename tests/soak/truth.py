"""Keeps each seed's `Trial` in a folder, as long as the generator and the toolbox stay the same."""

import functools
import hashlib
import os
import pickle
from importlib.metadata import version
from pathlib import Path

from trial import Trial, toolbox_of

# The files here on which a truth depends.
SOURCES = [
    "traits/*",
    "sketch",
    "history",
    "controllers",
    "*_bench",
    "wiring",
    "plans",
    "criteria",
    "limits",
    "judge",
    "trial",
]


@functools.cache
def _digest(toolbox):
    files = (path for name in SOURCES for path in sorted(Path(__file__).parent.glob(f"{name}.py")))
    sources = [path.read_bytes() for path in files]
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
