"""System programs that some tests start, and waiting for them."""

import os
import shutil
import socket
import time
from glob import glob

import pytest


def require(name):
    """The program's path. Without it the test is skipped, except in CI, which installs it."""
    places = [os.environ.get("PATH", ""), "/usr/sbin", *sorted(glob("/usr/lib/postgresql/*/bin"))]
    if path := shutil.which(name, path=os.pathsep.join(places)):
        return path
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)
