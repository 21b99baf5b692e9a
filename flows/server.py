"""Whether a Prefect server is configured, found without the seconds it takes to import Prefect."""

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
