"""Keeping every core busy: threads that work ahead, and a pool of processes."""

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from queue import SimpleQueue
from typing import Any, Self, TypeVar

A = TypeVar("A")
T = TypeVar("T")
_SERVE = "import sys; sys.path[:] = sys.argv[1:]; from trueup.jobs.parallel import serve; serve()"


def read_ahead(
    work: Callable[[A], T],
    items: Iterable[A],
    threads: int = 2,
    is_large: Callable[[A], bool] = lambda _: False,
) -> Iterator[T]:
    """`map(work, items)`, in order, with a few items worked on ahead of their turn.

    One fewer is ahead while the items are large, to save memory.
    Arrow, NumPy and hashing all release the interpreter's lock.
    """
    with ThreadPoolExecutor(threads, "trueup") as pool:
        ahead: deque[Future[T]] = deque()
        try:
            for item in items:
                # The context carries the flow run, so that a step is still a task of it.
                ahead.append(pool.submit(copy_context().run, work, item))
                while len(ahead) > threads - is_large(item):
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            for future in ahead:
                future.cancel()


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pool:
    """Workers for functions without side effects. A call that fails there is made again here.

    So a worker's death loses nothing, and an error is raised with its own traceback.
    `multiprocessing` would either fork, which is unsafe beside Arrow's and Prefect's threads, or
    run the caller's script again in each worker. These workers import only what they are sent.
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

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Make a call as soon as a worker is free. Several threads may do so at once."""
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
