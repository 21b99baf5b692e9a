"""Calling a function in other processes, one for each core.

`multiprocessing` would either fork, which is unsafe beside Arrow's and Prefect's threads, or run
the caller's script again in each worker. These workers import only what they are sent.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Self, TypeVar

T = TypeVar("T")
_SERVE = "import sys; sys.path[:] = sys.argv[1:]; from trueup.tasks.pool import serve; serve()"


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pool:
    """Workers for functions without side effects. A call that fails there is made again here.

    So a worker's death loses nothing, and an error is raised with its own traceback.
    """

    def __init__(self, size: int) -> None:
        command = [sys.executable, "-c", _SERVE, *sys.path]
        env = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        pipe = subprocess.PIPE
        self._workers = [
            subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=env)
            for _ in range(size)
        ]
        self._idle: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(size)

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        """Start a call as soon as a worker is free."""
        return self._threads.submit(self._call, function, arguments)

    def _call(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        worker = self._idle.get()
        assert worker.stdin
        assert worker.stdout
        try:
            worker.stdin.write(pickle.dumps((function, arguments), 5))
            worker.stdin.flush()
            return pickle.load(worker.stdout)
        except Exception:
            worker.kill()  # its pipe may hold half an answer
            worker.wait()
            return function(*arguments)
        finally:
            self._idle.put(worker)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.kill()
            with suppress(OSError), worker:  # closes its pipes, and waits for it
                pass


def serve() -> None:
    """A worker's life: answer calls until the pipe closes."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        function, arguments = pickle.load(sys.stdin.buffer)
        answers.write(pickle.dumps(function(*arguments), 5))
        answers.flush()
