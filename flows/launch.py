"""Starting a job for a command: as a flow run, or as a direct call."""

import os
from importlib import import_module
from typing import Any
from urllib.parse import urlsplit

from trueup.errors import TrueupError
from trueup.flows.server import configured_server, describe_fault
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
    import httpx
    from prefect.exceptions import Abort, Pause
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    _check_server()
    flow = getattr(import_module(f"trueup.flows.{job}"), job)
    try:
        # With Prefect's five, a command whose server has gone would hang for minutes.
        with temporary_settings(set_defaults={PREFECT_CLIENT_MAX_RETRIES: 2}):
            return flow(**parameters)
    except httpx.HTTPError as error:
        cause = f"The Prefect server {describe_fault(error)}"
    except (Abort, Pause):
        cause = "The run was cancelled or paused in Prefect"
    raise TrueupError(
        f"{cause}. What the job had committed is kept. Run it again to finish it and see its "
        "summary; the option --direct leaves Prefect out."
    )


def _check_server() -> None:
    from prefect import get_client
    from prefect.settings import (
        PREFECT_CLIENT_MAX_RETRIES,
        get_current_settings,
        temporary_settings,
    )

    settings = get_current_settings()
    if not (url := settings.api.url):
        return
    try:
        with (
            temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 1}),
            get_client(sync_client=True) as client,
        ):
            client.read_flows(limit=1)  # /health would answer whatever the password
            if settings.client.server_version_check_enabled:
                client.raise_for_api_version_mismatch_once()
    except Exception as error:  # a malformed URL or a refused key, each with a type of its own
        host = urlsplit(url).netloc.rpartition("@")[2]  # never show a password
        raise TrueupError(
            f"The Prefect server configured at {host or 'PREFECT_API_URL'} "
            f"{describe_fault(error)}, so nothing was done. Put that right, unset "
            "PREFECT_API_URL, or give the command the option --direct."
        ) from None
