"""Starting a job for a command: as a flow run, or as a direct call."""

import os
from importlib import import_module
from typing import Any
from urllib.parse import urlsplit

from trueup.errors import TrueupError
from trueup.flows.server import configured_server
from trueup.tasks.runner import Summary


def run_job(job: str, *, direct: bool = False, **parameters: Any) -> Summary:
    """Run a job through its flow if a server is configured, and otherwise at once.

    A job named ``x`` is the function ``x`` in both ``tasks/x.py`` and ``flows/x.py``.
    """
    if not direct:
        if configured_server() is not None:
            return run_flow(job, **parameters)
        if job in ("calibrate", "correct", "reprocess"):
            refuse_cluster_without_server(parameters.get("store"))
    return getattr(import_module(f"trueup.tasks.{job}"), job)(**parameters)


def refuse_cluster_without_server(store: str | None) -> None:
    """With no Prefect server configured, raise if the store's settings name a Dask cluster."""
    from trueup.settings.file import load_settings

    if scheduler := load_settings(store).dask:
        raise TrueupError(
            f"trueup.toml names the Dask scheduler {scheduler}, whose workers report to a Prefect "
            "server, but none is configured. Set PREFECT_API_URL to one that they can reach, or "
            "give the command the option --direct to work in one process."
        )


def run_flow(job: str, **parameters: Any) -> Summary:
    """Run a job's flow, on the configured server or else on a temporary one."""
    # The command reports faults itself. Prefect's log, with its tracebacks, goes to the server.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    _check_server()
    return getattr(import_module(f"trueup.flows.{job}"), job)(**parameters)


def _check_server() -> None:
    from prefect import get_client
    from prefect.settings import get_current_settings

    url = get_current_settings().api.url
    if not url:
        return
    try:
        with get_client(sync_client=True) as client:
            fault = client.api_healthcheck()
    except Exception as error:  # a malformed URL or a refused key, each with a type of its own
        fault = error
    if fault is not None:
        host = urlsplit(url).netloc.rpartition("@")[2]  # never show a password
        raise TrueupError(
            f"The Prefect server configured at {host or 'PREFECT_API_URL'} does not answer "
            f"({type(fault).__name__}), so nothing was done. Start it, unset PREFECT_API_URL, "
            "or give the command the option --direct."
        )
