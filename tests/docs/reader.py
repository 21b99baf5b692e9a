"""Someone who types a page's examples in order, and checks that they do what it shows."""

import glob
import io
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import tomllib
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

import httpx
import typer.main

from benchmarks.running import RunningService
from tests.broker import Broker
from tests.commands import trueup
from tests.programs import require, wait_for
from trueup import Store
from trueup.cli import app
from trueup.settings.file import load_settings

ID = r"\b[0-9a-f]{16}\b"
#: No example may be run against a machine or a disk that the test has not set up.
ELSEWHERE = re.compile(r"example\.org|s3://|tcp://|localhost|:4200|:1883\b|:8765\b|/mnt/")


class Reader(ExitStack):
    """`stand_ins` maps what a page makes up, such as an id or an address, to the test's own."""

    def __init__(self, stand_ins):
        super().__init__()
        self.stand_ins, self.output, self.names = dict(stand_ins), "", {}
        self.service = self.broker = None
        self.environment = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        }

    def follow(self, block):
        if block.excuse:
            {"sh": parse_commands, "toml": parse_settings}[block.kind](block.text)
        elif block.kind not in ("csv", "diagram"):
            getattr(self, block.kind)(block.text)

    def local(self, text):
        for made_up, own in self.stand_ins.items():
            text = text.replace(made_up, own)
        assert not ELSEWHERE.search(text), text
        return text

    def sh(self, text):
        self.output = ""
        for line in commands(text):
            if line.startswith(("curl", "mosquitto", "trueup serve")):
                self.serve()
            status = re.search(r"# exits (\d)", line)
            self.output += self.command(self.local(line), int(status[1]) if status else 0)

    def command(self, line, status):
        program, *arguments = shlex.split(line, comments=True)
        if program == "cd":
            os.chdir(*arguments)
        elif line.startswith("trueup serve"):
            assert arguments == ["serve"], "the service is started without options"
        elif program == "trueup" and not {"|", "<", ">"} & set(arguments):
            found = [name for each in arguments for name in sorted(glob.glob(each)) or [each]]
            return trueup(*found, status=status).output
        elif line.endswith("&"):
            running = subprocess.Popen([require(program), *arguments[:-1]], env=self.env())
            self.callback(running.wait)
            self.callback(running.terminate)
        else:
            return self.shell(line, program, status)
        return ""

    def shell(self, line, program, status):
        if program != "trueup":
            require(program)
        before = program == "mosquitto_pub" and readings()
        line = re.sub("^curl", "curl --fail-with-body --noproxy '*'", line)
        line = line.replace("tail -f", "cat")  # which ends
        bash = ["bash", "-o", "pipefail", "-c", line]
        done = subprocess.run(bash, env=self.env(), capture_output=True, text=True, timeout=300)
        assert done.returncode == status, f"{line}\n{done.stdout}{done.stderr}"
        if program == "mosquitto_pub":
            wait_for(lambda: readings() > before, 30)
        return done.stdout + done.stderr

    def env(self):
        return os.environ | self.environment

    def serve(self):
        """Start the service with the page's settings, on ports of the test's own."""
        if self.service:
            return
        settings = Path("trueup-store/trueup.toml")
        text = settings.read_text() if settings.exists() else ""
        settings.parent.mkdir(exist_ok=True)
        self.service = RunningService(settings.parent, 0)
        port = httpx.URL(self.service.url).port
        if "mqtt" in tomllib.loads(text):
            broker = self.enter_context(Broker(Path("broker").absolute()))
            text = text.replace("[mqtt]", f"[mqtt]\nport = {broker.port}")
            for client in ("mosquitto_pub", "mosquitto_sub"):
                (broker.folder / client).write_text(f"-p {broker.port}\n")
            self.environment["XDG_CONFIG_HOME"] = str(broker.folder)
        settings.write_text(f"{text}\n[http]\nport = {port}\n")
        self.stand_ins = {"localhost:8765": f"127.0.0.1:{port}", **self.stand_ins}
        self.enter_context(self.service)

    def python(self, text):
        with redirect_stdout(io.StringIO()) as printed:
            exec(self.local(text), self.names)
        self.output = printed.getvalue()

    def toml(self, text):
        parse_settings(text := self.local(text))
        Path("trueup-store").mkdir(exist_ok=True)
        if not self.service:
            Path("trueup-store/trueup.toml").write_text(text)

    def json(self, text):
        Path("example.json").write_text(text)
        assert json.loads(trueup("inspect", "example.json", "--json").stdout)["rows"]

    def text(self, text):
        """Each line shown is in the last output. An id hashes floats, so it varies by machine."""
        output = [" ".join(line.split()) for line in self.output.splitlines()]
        for line in (" ".join(line.split()) for line in text.splitlines() if line.strip()):
            parts = [".*".join(map(re.escape, part.split("…"))) for part in re.split(ID, line)]
            found = next(
                filter(None, (re.fullmatch(f"({ID})".join(parts), o) for o in output)), None
            )
            assert found, f"{line!r} is not in:\n{self.output}"
            for shown, own in zip(re.findall(ID, line), found.groups(), strict=True):
                self.stand_ins |= {shown: own, shown[:8]: own[:8]}


def readings():
    with Store(create=False) as store:
        return sum(channel.readings for channel in store.status())


def commands(text):
    lines = (line.strip() for line in text.replace("\\\n", " ").splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def parse_commands(text):
    for line in commands(text):
        program, *arguments = shlex.split(line, comments=True)
        if program == "trueup":
            command = typer.main.get_command(app).commands[arguments[0]]
            command.make_context(arguments[0], arguments[1:])


def parse_settings(text):
    assert tomllib.loads(text)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "trueup.toml").write_text(text)
        load_settings(folder)
