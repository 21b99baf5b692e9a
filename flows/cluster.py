"""A job's shares as Prefect tasks on the Dask cluster that the store's settings name."""

import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from prefect.settings import get_current_settings

from trueup import __version__
from trueup.errors import StoreError, TrueupError
from trueup.flows.launch import refuse_cluster_without_server
from trueup.flows.runner import as_task
from trueup.settings.file import load_settings, store_folder
from trueup.tasks.runner import T
from trueup.tasks.sharing import Workers

PATIENCE = 10.0
"""Seconds to wait for the scheduler, and then for its first worker."""

_OR_ALONE = "or give the command the option --direct to work in one process"


@contextmanager
def cluster(store: str | None) -> Iterator[Workers | None]:
    """The workers of the store's `dask` scheduler, or None if it names none."""
    folder = store_folder(store).absolute()
    settings = load_settings(folder)
    if not settings.dask:
        yield None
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
        yield _DaskWorkers(runner, max(1, len(client.nthreads())), folder, only_host)


class _DaskWorkers(Workers):
    def __init__(self, runner: Any, count: int, folder: Path, only_host: str | None) -> None:
        self._runner, self.count = runner, count
        self._place = folder, only_host, __version__

    def run(self, calls: Sequence[partial[T]]) -> list[T]:
        # In a partial, the arguments are hidden from Prefect, which would walk and rebuild them.
        futures = [
            self._runner.submit(
                as_task(_on_worker, call.func), {"call": call, "place": self._place}
            )
            for call in calls
        ]
        for future in futures:  # so that nothing is still writing when a fault is reported
            future.wait()
        try:
            # A call's own fault comes back as its state. What is raised here is the cluster's.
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


def _on_worker(call: partial[T], place: tuple[Path, str | None, str]) -> T:
    """Make the call, unless this worker would compute or store otherwise than the flow would."""
    (folder, only_host, version), host = place, socket.gethostname()
    if version != __version__:
        raise TrueupError(
            f"The Dask worker on {host} has trueup {__version__}, and this machine has {version}. "
            "Install the same version everywhere, and restart the workers."
        )
    if not (folder / "trueup.toml").is_file():
        raise StoreError(
            f"The Dask worker on {host} does not see the store at {folder}. "
            "Mount the store and the input files at the same paths on every worker."
        )
    if only_host not in (None, host):
        raise StoreError(
            f"The Dask worker on {host} cannot share a SQLite ledger with {only_host}. "
            "Move the ledger to PostgreSQL, or keep the workers on one machine."
        )
    return call()
