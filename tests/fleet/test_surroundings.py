"""A fleet without a console, without its parent, and in folders that people have opened."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from grids import chain

from pypsa_upgrade import plan_many
from pypsa_upgrade.fleet.jobs import Job

FLEET = """
import fcntl, os, sys, time
from pypsa_upgrade import plan_many

def grid(path=sys.argv[1]):
    with open(path, "a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        print(os.getpid(), file=file, flush=True)
        time.sleep(600)

plan_many([grid], workers=1, progress=False)
"""


def soon(condition):
    deadline = time.monotonic() + 120
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return met


@pytest.mark.once
def test_worker_ends_with_its_killed_parent(tmp_path):
    fcntl, path = pytest.importorskip("fcntl"), tmp_path / "lock"
    path.touch()

    def is_released():
        with path.open() as file:
            try:
                return not fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False

    with subprocess.Popen([sys.executable, "-c", FLEET, path], stderr=subprocess.DEVNULL) as parent:
        worker = soon(path.read_text)
        parent.kill()
    assert worker
    if not soon(is_released):
        os.kill(int(worker), signal.SIGKILL)
        pytest.fail("The worker is still running")


@pytest.mark.once
def test_fleet_needs_no_console_and_no_room_for_its_results(tmp_path, monkeypatch, caplog):
    network = chain("pypsa")
    (tmp_path / Job(0, network, {}).file_names()[0]).mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", None)
        patch.setattr(sys, "stdout", None)
        table = plan_many([network], results=tmp_path, workers=1)
    assert table.cost.tolist() == [10]
    assert "The plan of grid 0 is not saved" in caplog.text


def test_folder_is_the_same_grid_after_finder_has_shown_it(tmp_path):
    (tmp_path / "buses.csv").write_text("name\na\n")
    before = Job("grid", Path(tmp_path), {}).file_names()
    (tmp_path / ".DS_Store").write_bytes(b"\0\0\0\1Bud1")
    assert Job("grid", tmp_path, {}).file_names() == before
