"""A job's steps as Prefect tasks, with retries, logs and a summary artifact."""

import errno
from collections.abc import Callable
from typing import Any

from prefect import get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.states import State

from trueup.flows.artifact import as_markdown
from trueup.tasks.runner import P, Runner, Summary, T

RETRY_DELAYS = [1.0, 5.0, 25.0]
"""Seconds to wait before each further try of a step."""

_PASSING_ERRNOS = {errno.EAGAIN, errno.EBUSY, errno.EIO, errno.ESTALE}


def is_passing(error: BaseException | None) -> bool:
    """Whether the fault, or what caused it, may be gone in a moment. Bad input never is."""
    if error is None:
        return False
    if isinstance(error, TimeoutError | ConnectionError) and not isinstance(error, BrokenPipeError):
        return True
    if isinstance(error, OSError) and error.errno in _PASSING_ERRNOS:
        return True
    if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return True
    # SQLAlchemy marks a dropped connection, whatever the database.
    return getattr(error, "connection_invalidated", False) or is_passing(error.__cause__)


def _should_retry(task: Any, task_run: Any, state: State[Any]) -> bool:
    return isinstance(state.data, BaseException) and is_passing(state.data)


def as_task(body: Callable[..., Any], named_after: Callable[..., Any]) -> Any:
    """`body` as a task that keeps no result, and is tried again after a passing fault."""
    return task(
        name=named_after.__name__,
        description=named_after.__doc__,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(RETRY_DELAYS),
        retry_delay_seconds=RETRY_DELAYS,
        retry_condition_fn=_should_retry,
    )(body)


def _sendable(text: str) -> str:
    """Text with the bytes of a file name that is not UTF-8 spelt out."""
    return text.encode(errors="backslashreplace").decode()


class TaskRunner(Runner):
    """Runs each step as a task of the current flow run."""

    def __init__(self, job: str) -> None:
        self.job = job
        self.flow_run = flow_run.id

    def step(self, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        # Tables go round Prefect, not through it: it would walk every argument looking for
        # futures, and hold every result until the flow ends, so memory would grow with the file.
        arguments: list[Any] = [args, kwargs]
        results: list[T] = []

        def step() -> None:
            results.append(function(*arguments[0], **arguments[1]))

        try:
            as_task(step, function)()
        finally:
            arguments.clear()
        return results.pop()

    def log(self, message: str) -> None:
        get_run_logger().info("%s", _sendable(message))

    def report(self, summary: Summary) -> None:
        for notice in summary.get("notices", ()):
            get_run_logger().warning("%s", _sendable(notice))
        create_markdown_artifact(
            _sendable(as_markdown(self.job, summary)),
            key=f"trueup-{self.job}",
            description=f"Summary of trueup {self.job}",
        )
