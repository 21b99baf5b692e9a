from pathlib import Path

import pytest

from trueup.flows.launch import configured_server

URL = "http://127.0.0.1:1/api"  # only read from settings; nothing connects to it
PROFILES = f'[profiles.team]\nPREFECT_API_URL = "{URL}"\n[profiles.alone]\n'


@pytest.mark.parametrize(
    ("env", "files", "expected"),
    [
        ({}, {}, None),
        ({"PREFECT_API_URL": URL}, {}, URL),
        ({}, {"profiles.toml": f'active = "team"\n{PROFILES}'}, URL),
        ({}, {"profiles.toml": f'active = "alone"\n{PROFILES}'}, None),
        ({"PREFECT_PROFILE": "team"}, {"profiles.toml": f'active = "alone"\n{PROFILES}'}, URL),
        ({"PREFECT_API_URL": ""}, {"profiles.toml": f'active = "team"\n{PROFILES}'}, None),
        ({}, {".env": f"PREFECT_API_URL={URL}"}, URL),
        ({}, {"prefect.toml": f'api.url = "{URL}"'}, URL),
        ({}, {"pyproject.toml": f'[tool.prefect.api]\nurl = "{URL}"'}, URL),
    ],
)
def test_the_server_is_found_where_prefect_finds_it(workdir, monkeypatch, env, files, expected):
    from prefect.settings import Settings

    monkeypatch.delenv("PREFECT_API_URL")
    for name, value in {"PREFECT_HOME": str(workdir), **env}.items():
        monkeypatch.setenv(name, value)
    for name, text in files.items():
        Path(name).write_text(text)
    assert configured_server() == expected
    assert (Settings().api.url or None) == expected
