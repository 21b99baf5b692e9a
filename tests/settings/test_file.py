import pytest

from trueup import InputError
from trueup.settings.file import load_settings
from trueup.times import parse_duration, parse_time


def settings(folder, text):
    (folder / "trueup.toml").write_text(text)
    return load_settings(folder)


def test_later_blocks_override_earlier_ones_and_options_override_both(tmp_path):
    loaded = settings(
        tmp_path,
        """
        [[channel]]
        model = "poly:2"
        deviations = true
        [[channel]]
        instrument = "co-*"
        quantity = "co"
        model = "offset"
        """,
    )
    assert loaded.fit_options("co-1", "no2", {}) == {"model": "poly:2", "deviations": True}
    chosen = loaded.fit_options("co-1", "co", {"deviations": False, "model": None})
    assert chosen == {"model": "offset", "deviations": False}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('timzone = "UTC"', "'timzone': did you mean 'timezone'"),
        ('[[channel]]\n[[channel]]\nmodle = "line"', "'modle' in .* block 2: did you mean 'model'"),
        ('model = "line"', "'model' belongs in a"),
        ('[channel]\nmodel = "line"', "two pairs of brackets"),
        ("level = 95", "level = 95"),
        ('[[channel]]\nvalid_for = "3m"', "valid_for = '3m'"),
        ("level = ", "not valid TOML"),
    ],
)
def test_a_mistyped_setting_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"trueup.toml.*{message}"):
        settings(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "zone", "message"),
    [
        ("2026-03-01T12:00", None, "no offset"),
        ("2026-03-29T02:30", "Europe/Rome", "skip or repeat"),
        ("2026-10-25T02:30", "Europe/Rome", "skip or repeat"),
        ("01/03/2026", None, "not a time"),
        ("2026-03-01", "Rome", "Unknown time zone"),
    ],
)
def test_a_time_is_never_guessed(text, zone, message):
    with pytest.raises(InputError, match=message):
        parse_time(text, "--valid-from", zone)


@pytest.mark.parametrize("text", ["90", "6m", "0d", "-1d", "99999y"])
def test_a_duration_needs_a_clear_unit_and_a_sensible_size(text):
    with pytest.raises(InputError, match="90d"):
        parse_duration(text, "--valid-for")
