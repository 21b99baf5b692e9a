"""Where a flow's shares run: in its own process, or on the Dask cluster of the store's settings."""

import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prefect import Task
from prefect.settings import get_current_settings

from trueup import __version__
from trueup.errors import TrueupError
from trueup.flows.launch import refuse_cluster_without_server
from trueup.settings.file import load_settings, store_folder
from trueup.tasks.steps import Shipment

PATIENCE = 10.0
"""Seconds to wait for the scheduler, and then for its first worker."""

_OR_ALONE = "or give the command the option --direct to work in one process"


@dataclass(frozen=True)
class Workers:
    """A task runner on `count` workers, or with none, the flow's own thread."""

    count: int = 0
    runner: Any = None
    folder: Path = Path()
    only_host: str | None = None

    def map(self, task: Task[..., Any], shares: Sequence[Any]) -> list[Any]:
        """Run a `share_task` on each share, and give the results in order once all have ended."""
        if self.runner is None:
            # Not on another thread, which Ctrl-C could not stop. Its steps are the flow's tasks.
            return [task.fn(share) for share in shares]
        sent = (Shipment(share, self.folder, __version__, self.only_host) for share in shares)
        futures = [self.runner.submit(task, {"share": each}) for each in sent]
        for future in futures:  # so that nothing is still writing when a fault is reported
            future.wait()
        try:
            # A share's own fault comes back as its state. What is raised here is the cluster's.
            for future in futures:
                future.wrapped_future.result()
        except Exception as error:
            raise TrueupError(
                f"The Dask cluster could not finish the job ({type(error).__name__}: {error}). "
                "What was committed is kept. See that the scheduler is up, and that the workers "
                "reach the Prefect server and have enough memory and this machine's versions of "
                "trueup, Prefect and Dask; then run the job again to finish it."
            ) from None
        return [future.result() for future in futures]


@contextmanager
def workers_of(store: str | None, alone: bool = False) -> Iterator[Workers]:
    """The workers of the store's `dask` scheduler; none if it names none, or the job is `alone`."""
    folder = store_folder(store).absolute()
    settings = load_settings(folder)
    if alone or not settings.dask:
        yield Workers()
        return
    named = f"{folder / 'trueup.toml'} names the Dask scheduler {settings.dask}"
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise TrueupError(
            f"{named}, but the extra 'dask' is not installed. "
            f"Run pip install 'trueup[dask]', {_OR_ALONE}."
        ) from None
    if not get_current_settings().api.url:
        refuse_cluster_without_server(store)
    with ExitStack() as stack:
        runner = DaskTaskRunner(address=settings.dask, client_kwargs={"timeout": PATIENCE})
        stack.enter_context(runner)
        try:
            client = runner.client
        except (OSError, ValueError) as error:
            raise TrueupError(
                f"{named}, which does not answer ({error}), so nothing was done. "
                f"Start it, correct the setting, {_OR_ALONE}."
            ) from None
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError:
            raise TrueupError(
                f"{named}, which has no workers, so nothing was done. "
                f"Start one with `dask worker {settings.dask}`, {_OR_ALONE}."
            ) from None
        only_host = None if settings.store.ledger else socket.gethostname()
        yield Workers(max(1, len(client.nthreads())), runner, folder, only_host)
