"""The configured Prefect server, known without the seconds it takes to import Prefect."""

import os
import tomllib
from pathlib import Path
from typing import Any

_URL = "PREFECT_API_URL"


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
