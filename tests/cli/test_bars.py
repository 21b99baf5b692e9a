import os
import subprocess
import sys

import pytest

from tests.commands import feed, save, trueup
from trueup.cli import bars

AT_ONCE = "from trueup.cli import bars, main; bars.PATIENCE = 0; main()"


def test_a_terminal_gets_a_bar_and_stdout_stays_clean(workdir):
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    command = [sys.executable, "-c", AT_ONCE, "correct", save("f.csv", feed()), "--out", "-"]
    env = os.environ | {"TERM": "xterm"}
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, env=env, text=True)
    shown = os.read(screen, 1 << 16).decode()
    os.close(terminal)
    os.close(screen)
    assert "Correcting" in shown
    assert "5/5" in shown
    assert len(done.stdout.splitlines()) == 6


def test_a_pipe_gets_none(workdir, monkeypatch):
    monkeypatch.setattr(bars, "PATIENCE", 0)
    assert "Correcting" not in trueup("correct", save("f.csv", feed())).output
