"""Starting a job for a command: as a flow run if a server is configured, else as a direct call.

Nothing here imports Prefect, which takes seconds, until a flow is really run.
"""

import os
import tomllib
from importlib import import_module
from pathlib import Path
from typing import Any, cast
from urllib.parse import urlsplit

from trueup.errors import TrueupError
from trueup.jobs import Job, S

_URL = "PREFECT_API_URL"


def run_job(job: Job[S], direct: bool = False) -> S:
    """Run a job through its flow if a server is configured, and otherwise at once."""
    if not direct:
        if configured_server() is not None:
            return run_flow(job)
        if job.shared:
            refuse_cluster_without_server(vars(job)["store"])
    return job.run()


def refuse_cluster_without_server(store: str | None) -> None:
    """With no Prefect server configured, raise if the store's settings name a Dask cluster."""
    from trueup.settings.file import load_settings

    if scheduler := load_settings(store).dask:
        raise TrueupError(
            f"trueup.toml names the Dask scheduler {scheduler}, whose workers report to a Prefect "
            "server, but none is configured. Set PREFECT_API_URL to one that they can reach, or "
            "give the command the option --direct to work in one process."
        )


def run_flow(job: Job[S]) -> S:
    """Run a job's flow, on the configured server or else on a temporary one."""
    # The command reports faults itself. Prefect's log, with its tracebacks, goes to the server.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    import httpx
    from prefect.exceptions import Abort, Pause
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

    _check_server()
    flow = getattr(import_module(f"trueup.flows.{job.name}"), job.name)
    parameters = {name: value for name, value in vars(job).items() if name != "flow_run"}
    try:
        # With Prefect's five, a command whose server has gone would hang for minutes.
        with temporary_settings(set_defaults={PREFECT_CLIENT_MAX_RETRIES: 2}):
            return cast(S, flow(**parameters).record)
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


def configured_server() -> str | None:
    """The server's URL, from the places where Prefect looks and in Prefect's order."""
    for source in (os.environ, _dotenv()):
        if _URL in source:
            return source[_URL] or None
    return (
        _look_up(Path("prefect.toml"), "api", "url")
        or _look_up(Path("pyproject.toml"), "tool", "prefect", "api", "url")
        or _from_profile()
    )


def describe_fault(error: BaseException) -> str:
    """What the server did, as "the server ...". The error's own text may hold a password."""
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status in (401, 403):
        return "refuses the credentials (see PREFECT_API_AUTH_STRING or PREFECT_API_KEY)"
    if status in (404, 405):
        return f"answers with status {status} (its URL usually ends in /api)"
    if status:
        return f"answers with status {status}"
    if str(error).startswith("Found incompatible versions"):  # a plain RuntimeError
        return "is of another major version than the Prefect installed here"
    return f"does not answer ({type(error).__name__})"


def _dotenv() -> dict[str, str | None]:
    if not Path(".env").is_file():
        return {}
    from dotenv import dotenv_values

    try:
        return dotenv_values(".env")
    except (OSError, ValueError):
        return {}


def _from_profile() -> str | None:
    home = Path(os.environ.get("PREFECT_HOME") or "~/.prefect").expanduser()
    path = Path(os.environ.get("PREFECT_PROFILES_PATH") or home / "profiles.toml")
    active = os.environ.get("PREFECT_PROFILE") or _look_up(path, "active")
    return _look_up(path, "profiles", active, _URL) if active else None


def _look_up(path: Path, *keys: str) -> str | None:
    """Text from a TOML file. A file that cannot be read configures nothing."""
    try:
        value: Any = tomllib.loads(path.read_text(encoding="utf-8"))
        for key in keys:
            value = value[key]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return value if isinstance(value, str) and value else None
