"""[channel.qc] as users write it."""

import pytest

from trueup.errors import InputError
from trueup.quality.settings import QualityTests
from trueup.settings.file import load_settings


@pytest.fixture
def read(tmp_path):
    def read(text, channel=("a", "x")):
        (tmp_path / "trueup.toml").write_text(f"[[channel]]\n[channel.qc]\n{text}")
        return load_settings(tmp_path).quality_tests(*channel)

    return read


@pytest.mark.parametrize(
    ("short", "full"),
    [
        ("gross_range = [0, 100]", "gross_range = {fail = [0, 100]}"),
        ("gross_range = {min = 0}", "gross_range_test = {fail_span = [0, inf]}"),
        ("spike = 5", "spike = {suspect_threshold = 5.0}"),
        ("spike = [5, 9]", "[channel.qc.spike]\nsuspect = 5\nfail = 9"),
        ('rate_of_change = "5/h"', 'rate_of_change = {suspect = 5, per = "1h"}'),
        ('rate_of_change = "2 / s"', "rate_of_change = {threshold = 2}"),
        ('flat_line = "3600s"', "flat_line = {suspect_threshold = 3600}"),
        ("excursion = 4", 'excursion = {suspect = 4, window = "3d"}'),
        (
            'agree = {with = "b", absolute = 5, relative = "70%"}',
            'agree = {quantity = "b", suspect = {absolute = 5, relative = 0.7}}',
        ),
    ],
)
def test_spellings_mean_the_same_and_survive_json(read, short, full):
    tests = read(short)
    assert tests.model_dump() == read(full).model_dump()
    assert QualityTests.model_validate_json(tests.model_dump_json()) == tests


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("gross_range = [9, 1]", "gross_range.fail = [9, 1] cannot be used: the low end comes"),
        ("gross_range = 5", "write two numbers"),
        ("gross_range = {suspect = [0, 9], fail = [1, 8]}", "suspect lies beyond fail"),
        ("spike = -1", "spike.suspect = -1 cannot be used"),
        ("spike = nan", "finite"),
        ("spike = true", "no default thresholds"),
        ("spike = {}", "give a threshold"),
        ("spike = {suspct = 1}", "did you mean 'suspect'?"),
        ("spikes = 1", "did you mean 'spike'?"),
        ("rate_of_change = 5", 'as "5/h"'),
        ('rate_of_change = "fast/h"', 'as "5/h"'),
        ('rate_of_change = ["5/h", "9/min"]', "same length of time"),
        ("flat_line = 5", "with its unit"),
        ('flat_line = ["1d", "6h"]', "suspect lies beyond fail"),
        ("agree = {absolute = 5}", "name the twin"),
        ('agree = {quantity = "b", relative = 70}', '"70%"'),
        ('agree = {quantity = "b", relative = "high"}', '"70%"'),
        ("[[channel]]\nspike = 5", "belongs under [channel.qc]"),
        ('quantity = "x"', "belongs above [channel.qc]"),
    ],
)
def test_a_fault_is_named_with_its_place(read, text, words):
    with pytest.raises(InputError, match=r"trueup\.toml.*block") as error:
        read(text)
    assert words in str(error.value)


def test_a_later_block_replaces_or_turns_off_a_test(read):
    text = (
        'spike = [1, 2]\nexcursion = 3\nflat_line = "1h"\n'
        '[[channel]]\nquantity = "y"\nqc = {spike = 5, excursion = false}'
    )
    assert read(text).names == ["spike", "flat_line", "excursion"]
    assert read(text, ("a", "y")) == QualityTests(spike=5, flat_line="1h")
    assert read("") is None


@pytest.mark.parametrize(
    ("names", "channel", "twin"),
    [
        ({"quantity": "b"}, ("pa", "a"), ("pa", "b")),
        ({"quantity": "b"}, ("pa", "b"), None),
        ({"quantity": ["a", "b"]}, ("pa", "b"), ("pa", "a")),
        ({"quantity": ["a", "b"]}, ("pa", "rh"), None),
        ({"instrument": "spare"}, ("pa", "a"), ("spare", "a")),
    ],
)
def test_the_twin_is_another_quantity_or_another_instrument(names, channel, twin):
    assert QualityTests(agree=names | {"absolute": 5}).twin(channel) == twin
