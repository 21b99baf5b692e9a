"""What makes a job's step, or a share of its work, a Prefect task."""

import errno
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from prefect import Task, get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.states import State
from prefect.utilities.annotations import opaque

from trueup import __version__
from trueup.errors import StoreError, TrueupError

F = TypeVar("F", bound=Callable[..., Any])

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


class _Step(Task[..., Any]):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Else Prefect would walk through every calibration and table in search of futures.
        return super().__call__(*map(opaque, args), **kwargs)


def step(function: F, name: str | None = None) -> F:
    """A task that is neither cached nor persisted, and is tried again after a passing fault.

    So a step must bear repeating. Its arguments are all that it depends on.
    """
    task = _Step(
        function,
        name=name or function.__name__,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(RETRY_DELAYS),
        retry_delay_seconds=RETRY_DELAYS,
        retry_condition_fn=_should_retry,
    )
    return cast(F, task)


def log(message: str) -> None:
    """Note progress in the log of the present run."""
    get_run_logger().info("%s", sendable(message))


def sendable(text: str) -> str:
    """Text with the bytes of a file name that is not UTF-8 spelt out."""
    return text.encode(errors="backslashreplace").decode()


class Shipment:
    """A share on its way to a worker, with what that must have in common with the flow.

    It is no dataclass, because Dask and Prefect would then take it apart and build it again.
    """

    def __init__(self, share: Any, folder: Path, version: str, only_host: str | None) -> None:
        self.share, self.folder, self.version = share, folder, version
        #: The flow's machine, if the ledger cannot be shared with any other.
        self.only_host = only_host

    def confirm(self) -> None:
        """Raise if this worker would compute or store otherwise than the flow would."""
        host = socket.gethostname()
        if self.version != __version__:
            raise TrueupError(
                f"The Dask worker on {host} has trueup {__version__}, and this machine has "
                f"{self.version}. Install the same version everywhere, and restart the workers."
            )
        if not (self.folder / "trueup.toml").is_file():
            raise StoreError(
                f"The Dask worker on {host} does not see the store at {self.folder}. "
                "Mount the store and the input files at the same paths on every worker."
            )
        if self.only_host not in (None, host):
            raise StoreError(
                f"The Dask worker on {host} cannot share a SQLite ledger with {self.only_host}. "
                "Move the ledger to PostgreSQL, or keep the workers on one machine."
            )


def share_task(run_share: Callable[..., Any], tasks: type) -> Task[..., Any]:
    """The task for one share of a job, which reaches a worker as a `Shipment`.

    In the flow's own process each step of the share is one of `tasks`. On a worker they are plain
    calls, because Prefect keeps the results of nested tasks until the outer one ends, and memory
    would then grow with the file.
    """

    def run(share: Any) -> Any:
        if not isinstance(share, Shipment):
            return run_share(share, tasks)
        share.confirm()
        return run_share(share.share)

    run.__doc__ = run_share.__doc__
    return cast(Task[..., Any], step(run, run_share.__name__))
