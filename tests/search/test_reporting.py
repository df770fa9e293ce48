"""Progress on a real terminal, and in the log."""

import logging
import os
import sys
import threading
import time

import pytest
from grids import chain

from pypsa_upgrade.search import reporting, strategy


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    for wait in ("LOG_SECONDS", "QUIET_SECONDS", "REFRESH_SECONDS"):
        monkeypatch.setattr(reporting, wait, 0.001)


def search_for(steps):
    counted, done = iter(range(10**9)), threading.Event()

    def state():
        if (step := next(counted)) == steps:
            done.set()
        return f"step {step}"

    with reporting.reporting(state):
        assert done.wait(60)


def on_a_terminal(monkeypatch, steps):
    screen, device = pytest.importorskip("pty").openpty()
    pytest.importorskip("termios").tcsetwinsize(device, (24, 80))
    with os.fdopen(device, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        search_for(steps)
        print("end", end="", file=terminal, flush=True)
        shown = ""
        while not shown.endswith("end"):
            shown += os.read(screen, 4096).decode()
    os.close(screen)
    return shown


def test_terminal_gets_one_line_that_is_cleared(monkeypatch):
    shown = on_a_terminal(monkeypatch, 2)
    assert shown.startswith("\rstep 0\rstep 1\rstep 2")
    assert "\n" not in shown
    assert shown.split("\r")[-2].isspace()


def test_silenced_logger_shows_no_line(monkeypatch, caplog):
    caplog.set_level(logging.ERROR, "pypsa_upgrade")
    assert on_a_terminal(monkeypatch, 2) == "end"


def test_without_a_terminal_it_is_logged(caplog, capsys):
    caplog.set_level(logging.INFO, "pypsa_upgrade")
    search_for(1)
    assert caplog.messages[:2] == ["step 0", "step 1"]
    assert "\r" not in capsys.readouterr().err


@pytest.mark.parametrize(("time_limit", "hints"), [(None, 1), (600, 0)])
def test_a_stalled_search_without_a_limit_says_how_to_stop(monkeypatch, caplog, time_limit, hints):
    monkeypatch.setattr(reporting, "STALL_SECONDS", 0)
    caplog.set_level(logging.INFO, "pypsa_upgrade")

    def stalls(search):
        seen = len(caplog.messages)
        while len(caplog.messages) < seen + 5:
            time.sleep(0.01)

    with strategy.only(stalls):
        chain("pypsa", (4.0, 4.0), r=1.5, x=2.0, s_nom=5).upgrade.optimize(time_limit=time_limit)
    assert sum("Ctrl-C" in message for message in caplog.messages) == hints


def test_a_gain_starts_the_minute_anew(caplog):
    stall = reporting.Stall()
    for figures, seconds in (("gap 3%", 0), ("gap 3%", 59), ("gap 2%", 60), ("gap 2%", 119)):
        stall.note(figures, seconds)
    assert not caplog.messages
    stall.note("gap 2%", 120)
    assert "(gap 2%)" in caplog.text
