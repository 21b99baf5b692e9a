import re
import tomllib
from pathlib import Path

import pytest

from tests.commands import trueup
from trueup.settings.file import Settings, load_settings

PATH = Path("trueup-store/trueup.toml")


def test_the_template_changes_nothing_and_its_defaults_are_the_real_ones(workdir):
    trueup("init")
    assert load_settings(None) == Settings()
    lines = [line[2:] for line in PATH.read_text().splitlines() if re.match(r"# .*[^.]$", line)]
    shown = tomllib.loads("\n".join(lines))
    assert shown["http"]["host"] == "127.0.0.1"
    assert (
        Settings.model_validate({n: shown[n] for n in ("level", "http", "service")}) == Settings()
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[http]\nprot = 1", r"'prot' in \[http\]: did you mean 'port'"),
        ("[http]\nport = 'x'", r"port.* in \[http\]"),
        ("[htp]", "did you mean 'http'"),
        ("[mqtt]\nhost = 'h'\npassword = 'hunter2'", "'password'"),
    ],
)
def test_a_mistyped_setting_is_named_and_the_file_is_kept(workdir, text, words):
    trueup("init")
    PATH.write_text(text)
    message = trueup("init", status=2).stderr
    assert re.search(words, message)
    assert "hunter2" not in message
    assert PATH.read_text() == text
