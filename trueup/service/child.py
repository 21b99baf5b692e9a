"""A process of the service: logged, never left behind, and restarted if that is wanted."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress

from trueup.service import tether

_LONGEST_PAUSE = 60.0


class Child:
    """Keeps ``python -m ARGUMENTS`` running, from `start` to `stop`; or runs it just once."""

    def __init__(
        self, name: str, arguments: list[str], env: Mapping[str, str], restart: bool = True
    ) -> None:
        python = [sys.executable, "-P"]  # -P: a file in the current folder shadows no module
        self._command = [*python, "-S", tether.__file__, *python, "-u", "-m", *arguments]
        self._env, self._restart = env, restart
        self._log = logging.getLogger(f"trueup.service.{name}")
        self._stopping, self._gently = threading.Event(), True
        self._thread = threading.Thread(target=self._keep_running, name=name, daemon=True)

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def start(self) -> None:
        self._thread.start()

    def stop(self, wait: bool = True) -> None:
        self._stopping.set()
        if wait and self.running:
            self._thread.join()

    def kill(self) -> None:
        """Stop it with no time to clean up."""
        self._gently = False
        self.stop()

    def _keep_running(self) -> None:
        pause = 1.0
        while not self._stopping.is_set():
            began = time.monotonic()
            try:
                self._run_once()
            except OSError as error:
                self._log.error("It could not be started: %s", error)
            if self._stopping.is_set() or not self._restart:
                return
            if time.monotonic() - began > _LONGEST_PAUSE:
                pause = 1.0
            self._log.warning("It has stopped, and starts again in %g s.", pause)
            self._stopping.wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _run_once(self) -> None:
        # A session of its own: Ctrl-C reaches only the service, which stops things in order.
        with subprocess.Popen(
            self._command,
            env=self._env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        ) as process:
            assert process.stdin is not None
            self._log.info("Started.", extra={"process_group": process.pid})
            relay = threading.Thread(target=self._relay, args=[process], daemon=True)
            relay.start()
            while process.poll() is None and not self._stopping.wait(0.2):
                pass
            if self._gently:
                with suppress(BrokenPipeError):
                    os.write(process.stdin.fileno(), b".")
            else:
                process.stdin.close()
            process.wait()
            with suppress(ProcessLookupError, PermissionError):  # if the tether itself was killed
                os.killpg(process.pid, signal.SIGKILL)
            relay.join()

    def _relay(self, process: subprocess.Popen[bytes]) -> None:
        for line in process.stdout or ():
            if text := line.decode(errors="replace").rstrip():
                # Prefect and uvicorn put the level near the start of a line.
                named = (n for n in ("CRITICAL", "ERROR", "WARNING") if n in text[:30])
                self._log.log(getattr(logging, next(named, "INFO")), "%s", text)
